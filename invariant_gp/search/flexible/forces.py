"""Which forces a model over all atoms is given, so that its cost stays bounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.models.atomic import AtomicGP
from invariant_gp.models.training.atomic import fit_potential
from invariant_gp.spaces.atoms.flexible.space import FlexibleSpace
from invariant_gp.spaces.evaluations import Evaluation


def gradients_of(space: FlexibleSpace, evaluations: Sequence[Evaluation]) -> Tensor:
    """`n x 3N`, with NaN where unknown."""
    unknown = np.full(space.dim, np.nan)
    return torch.tensor(
        np.array([unknown if e.gradient is None else e.gradient for e in evaluations])
    )


def atomic_model(space: FlexibleSpace, successes: Sequence[Evaluation], baseline: Any) -> AtomicGP:
    """A trained model of the energies and the most telling forces. A baseline stays if it helps."""
    X, values = (
        space.encoded(successes),
        torch.tensor([e.value for e in successes], dtype=torch.float64),
    )
    return fit_potential(space, X, values, gradients_of(space, successes), baseline)
