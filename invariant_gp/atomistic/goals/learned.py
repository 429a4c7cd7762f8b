"""What all goals on the learned potential share: the model, and which calculations have relaxed."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.stress import warn_if_stress_is_opposite
from invariant_gp.atomistic.potential import AtomicGP
from invariant_gp.atomistic.potential.training import fit_potential, log_evidence
from invariant_gp.atomistic.spaces.learned import PotentialSpace
from invariant_gp.optimize.acquisition import log_expected_improvement
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.record import Record


class PotentialGoal(Goal):
    """A goal that relaxes structures on the model, and calculates the relaxed structures."""

    space: PotentialSpace
    _same_minimum: float  # the distance within which a calculation can confirm a minimum

    def __init__(self, record: Record, seed: int) -> None:
        super().__init__(record, seed)
        has_own_acquisition = record.acquisition is not log_expected_improvement
        uses_acquisition = has_own_acquisition and not record.explores
        if record.sign < 0 or record.checks_symmetry or uses_acquisition:
            raise ValueError(
                "This search relaxes on its model, so it takes no maximize, check_symmetry or "
                "acquisition. Leave those out."
            )
        if record.baseline is not None and not record.evaluations:
            self.space.check_baseline(record.baseline)

    @cached_property
    def model(self) -> AtomicGP:
        """The learned potential: a model of the energy of any structure in the space."""
        record, gradients = self.record, self.space.gradients(self.record.required_successes)
        model = fit_potential(self.space, record.points, record.values, gradients, record.baseline)
        return model.requires_grad_(False)

    @cached_property
    def is_relaxed(self) -> Tensor:
        """Whether each of the `n` successes has all forces under `fmax`."""
        gradients = self.space.gradients(self.record.successes)
        return self.space.largest_force(self.record.points, gradients) < self.record.fmax

    @cached_property
    def best(self) -> Evaluation:
        """The lowest relaxed calculation, unless another one is lower by half the tolerance."""
        lowest = super().best
        ceiling = lowest.value + max(self.usual_tolerance, self.record.tolerance or 0) / 2
        relaxed = compress(self.record.successes, self.is_relaxed)
        rivals = [e for e in relaxed if e.value <= ceiling and self.record.allows(e)]
        return min(rivals, key=lambda e: e.value, default=lowest)

    def confirming_calculations(self, points: Tensor) -> Tensor:
        """For `m x D` stationary points, a success in their basin with small forces, or -1."""
        if not len(points) or not self.record.successes:
            return torch.full((len(points),), -1)
        gaps = self.space.distance(points, self.record.points)
        misfits = (self.model.potential()(points)[:, None] - self.record.values).abs()
        fits = self.is_relaxed & (gaps < self._same_minimum) & (misfits < self._agreement)
        return nearest_fitting(gaps, fits)

    def warn(self) -> None:
        """Give the usual warnings, and one if the stress seems to have the wrong sign."""
        super().warn()
        space, record = self.space, self.record

        def evidence(successes: Sequence[Evaluation]) -> float:
            return log_evidence(space, record.points, record.values, space.gradients(successes))

        warn_if_stress_is_opposite(space, record.successes, evidence)

    @property
    def usual_tolerance(self) -> float:
        """The difference in eV below which two of the space's structures count as equally good."""
        return self.space.resolution

    @property
    def _agreement(self) -> float:
        """By how many eV a calculation may differ from a prediction that it confirms."""
        return self.space.resolution / 2


def nearest_fitting(gaps: Tensor, fits: Tensor) -> Tensor:
    """For each row of `m x n` distances, the nearest column that `fits`, or -1 if none does."""
    return torch.where(fits.any(1), gaps.masked_fill(~fits, torch.inf).argmin(1), -1)
