"""Which forces a model over all atoms is given, so that its cost stays bounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.models.atomic import AtomicGP
from invariant_gp.spaces.atoms.flexible.space import FlexibleSpace
from invariant_gp.spaces.evaluations import Evaluation

MOST_ATOMS, FEWEST_ATOMS = 40, 4  # of one calculation
ALL_ATOMS = 560  # of all calculations together; the cost is their cube
NEWEST = 4  # so many calculations keep `MOST_ATOMS`, and so does the lowest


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
    gradients = _most_telling(space, X, values, gradients_of(space, successes))
    priors = dict.fromkeys([baseline, None])
    model = max(
        (AtomicGP(X, values, gradients, space.features, p) for p in priors), key=AtomicGP.learn
    )
    model.space = space
    return model


def _most_telling(space: FlexibleSpace, X: Tensor, values: Tensor, gradients: Tensor) -> Tensor:
    """Keep the forces on free atoms that are largest, or unlike those of the last calculation.

    Far from the guest they are small and stay as they were.
    """
    forces = gradients.view(len(X), -1, 3)
    sizes = torch.einsum("nij,bnj->bni", space.free, forces.nan_to_num()).norm(dim=2)
    changes = (forces - forces.roll(1, 0)).nan_to_num().norm(dim=2)
    is_free = space.free.any(2).any(1)
    ranks = (
        (sizes + changes * torch.where(is_free, 0.5, 0.05)).argsort(1, descending=True).argsort(1)
    )
    full = min(MOST_ATOMS, len(is_free))
    spare = (ALL_ATOMS - (NEWEST + 1) * full) // max(len(X) - NEWEST - 1, 1)
    counts = torch.full((len(X),), min(max(spare, FEWEST_ATOMS), full))
    counts[-NEWEST:] = counts[values.argmin()] = full
    return forces.masked_fill((ranks >= counts[:, None])[..., None], torch.nan).flatten(1)
