"""Finding hyperparameters, and noticing when none explain the data."""

from invariant_gp.models.training.dense import (
    best_trained,
    calibrate,
    leave_one_out,
    log_posterior,
    train,
)
from invariant_gp.models.training.evidence import DECISIVE, log_prior, maximize
from invariant_gp.support.isolation import quiet_numerics

__all__ = [
    "DECISIVE",
    "best_trained",
    "calibrate",
    "leave_one_out",
    "log_posterior",
    "log_prior",
    "maximize",
    "quiet_numerics",
    "train",
]
