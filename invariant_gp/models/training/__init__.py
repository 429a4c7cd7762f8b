"""Training hyperparameters, choosing between models, and calibrating their error bars."""

from invariant_gp.models.training.dense import calibrate, train
from invariant_gp.support.isolation import quiet_numerics

__all__ = ["calibrate", "quiet_numerics", "train"]
