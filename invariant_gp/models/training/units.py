"""Noticing values that are not energies in eV, as the model of a space of atoms assumes."""

import warnings

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.models.training.dense import best_trained
from invariant_gp.models.training.evidence import DECISIVE_EVIDENCE

MIN_CHECKED_VALUES = 6  # fewer values cannot show whether they are energies
MAX_CHECKED_VALUES = 40  # so that the check costs little beside a large fit


def warn_unless_energies(
    space: EmbeddedSpace, X: Tensor, Y: Tensor, *, maximize: bool = False, stacklevel: int
) -> None:
    """Warn if values at `n x D` points are maximised, or fit a model without bonds far better."""
    if not space.energy_unit:
        return
    try:
        unitless = space.of_property()
    except ValueError:  # this space takes nothing but energies, so there is no other model
        return
    if maximize or _fits_far_better(unitless, space, X, Y):
        warnings.warn(
            "The values do not behave like energies in eV, which the model of this space assumes, "
            "so its error bars may be far off. For any other property or unit, such as a band "
            "gap, a stress or a misfit, give energy=False.",
            stacklevel=stacklevel + 1,
        )


def _fits_far_better(rival: EmbeddedSpace, space: EmbeddedSpace, X: Tensor, Y: Tensor) -> bool:
    if len(X) < MIN_CHECKED_VALUES:
        return False
    rows = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))[:MAX_CHECKED_VALUES]
    rival_evidence, evidence = (
        best_trained([InvariantGP(X[rows], Y[rows], form)])[0] for form in (rival, space)
    )
    return rival_evidence > evidence + DECISIVE_EVIDENCE
