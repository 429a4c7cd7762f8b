"""Bayesian optimisation: the lowest point of a space of a few parameters."""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.errors import BoundWarning
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training.units import warn_unless_energies
from invariant_gp.optimize.acquisition import log_expected_improvement
from invariant_gp.optimize.goals import checks
from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.goals.convergence import (
    MAX_CHANCE_OF_BETTER,
    SITE_TOLERANCE,
    chance_of_better,
)
from invariant_gp.optimize.goals.proposals import CANDIDATES, Proposals
from invariant_gp.optimize.goals.surrogates import Surrogate, negated, score_model, value_model
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.optimize.space import Space
from invariant_gp.support.isolation import seeded

# A search in D coordinates needs this many times D + 1 values and gradient components before it may
# stop. With fewer, the model misjudges its own errors.
MIN_DATA_PER_COORDINATE = 4
CONFIRMING_DISTANCE = 0.1  # by `Space.distance`; a calculation this near can confirm a minimum
# Where values are not energies, a confirming calculation must agree with the prediction to this
# share of the inliers' range.
AGREEMENT_SHARE = 0.02
INLIER_SHARE = 0.8  # this share of the values, the best ones, is taken to hold no outlier
# A value so many times farther from the best than the worst inlier spoils an unwarped model.
OUTLIER_RATIO = 20
# A baseline is learned in batches of so many calculations, since retraining its model costs more
# than a cheap calculation does.
BASELINE_BATCH = 3


class Minimum(Goal):
    """Proposes the peak of an acquisition function, and stops when nothing better is likely."""

    space: Space
    _starts_at_baseline_optimum = True  # whether the baseline's optimum is the first point

    @cached_property
    def model(self) -> InvariantGP:
        """A model of the values so far, in the objective's units and with its sign."""
        model = value_model(self.space, self.record.required_successes, self.record.baseline)
        return model.requires_grad_(False)

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The encoded point `D` to calculate next, besides the `p x D` pending ones."""
        proposals = self._proposals(pending, seed)
        if not len(proposals.taken) and (start := self._start(proposals)) is not None:
            return start
        if self._is_in_initial_design(pending):
            return self._fill(proposals)
        if (image := self._next_check(proposals.taken)) is not None:
            return image
        return self._acquire(proposals, pending)

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return self._has_enough_data(pending) and self._is_certain(tolerance, pending)

    def confirming_calculations(self, points: Tensor) -> Tensor:
        """For `m x D` minima, the index of the best success nearby; -1 if none there agrees."""
        record = self.record
        predicted = torch.tensor(self._predicted_minima()[1]["mean"].to_numpy())
        agrees = (predicted[:, None] - record.values).abs() <= self._agreement
        is_near = self.space.distance(points, record.points) < CONFIRMING_DISTANCE
        best = (record.sign * record.values).where(is_near, torch.inf).argmin(1)
        return best.where((is_near & agrees).any(1), -1)

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV that suits an adsorption or a formation energy."""
        return SITE_TOLERANCE

    def baseline_search(self) -> tuple[int, int, float | None]:
        """Learn a baseline from two batches per coordinate and four more, with no tolerance."""
        return 2 * self.space.dim + 4, BASELINE_BATCH, None

    def warn(self) -> None:
        """Give the space's warnings, and one if the best point lies on a bound."""
        if touched := self.space.bounds_touched(self.space.encoded([self.best])[0]):
            warnings.warn(
                f"The best point lies on {' and '.join(touched)}. Widen it, unless it is physical.",
                BoundWarning,
                stacklevel=5,
            )
        record = self.record
        if all(e.gradient is None for e in record.successes):
            warn_unless_energies(
                self.space, record.points, record.values, maximize=record.sign < 0, stacklevel=5
            )
        super().warn()

    @property
    def _agreement(self) -> float:
        """By how much a calculation may differ from a prediction that it confirms."""
        if self.space.energy_unit:
            return SITE_TOLERANCE
        values = np.sort((self.record.sign * self.record.values).numpy())
        usual = values[: 1 + int(INLIER_SHARE * len(values))]
        return AGREEMENT_SHARE * np.ptp(usual) + 1e-12 * np.abs(values).max()

    def _predicted_minima(self) -> tuple[Tensor, pd.DataFrame]:
        return self._warped_minima or super()._predicted_minima()

    @cached_property
    def _warped_minima(self) -> tuple[Tensor, pd.DataFrame] | None:
        """The minima of a model of warped values, if outliers spoil the plain one."""
        record = self.record
        excess = record.sign * record.values - (record.sign * record.values).min()
        if self.space.energy_unit or excess.max() <= OUTLIER_RATIO * excess.quantile(INLIER_SHARE):
            return None
        model, warp = score_model(
            self.space, record.successes, maximize=record.sign < 0, usual=INLIER_SHARE
        )
        landscape = Landscape(model, maximize=True, feasible=record.feasible)
        mean, std = warp.undo(*torch.tensor(landscape.minima[["mean", "std"]].to_numpy()).T)
        return landscape.minimum_points, landscape.minima.assign(mean=mean.numpy(), std=std.numpy())

    def _proposals(self, pending: Tensor, seed: int) -> Proposals:
        record = self.record
        return Proposals(self.space, record.told, record.ok, pending, record.feasible, seed)

    def _start(self, proposals: Proposals) -> Tensor | None:
        """The baseline's optimum, or else the point that the space starts from, if it has one."""
        if (cheap := self.record.baseline) is None or not self._starts_at_baseline_optimum:
            return proposals.first_of(self.space.starts)

        def score(x: Tensor) -> Tensor:
            return -self.record.sign * cheap.mean_at(x[:, 0])[:, 0]

        has_points = isinstance(cheap, InvariantGP)
        known = cheap.train_inputs[0] if has_points else self.space.sample(64, proposals.seed)
        return proposals.climb(score, known[score(known[:, None]).argmax()])

    def _fill(self, proposals: Proposals) -> Tensor:
        """A point of the initial design, for before there is a model."""
        return proposals.fill()

    def _is_in_initial_design(self, pending: Tensor) -> bool:
        """Whether the initial design goes on. Pair potentials or a baseline shorten it."""
        record = self.record
        has_prior = bool(self.space.energy_unit) or record.baseline is not None
        wanted = record.num_initial or (1 if has_prior else self.space.dim + 2)
        has_slopes = has_prior and any(e.gradient is not None for e in record.successes)
        varies = has_slopes or len(record.values.unique()) > 1
        return len(record.successes) + len(pending) < wanted or not varies

    def _next_check(self, taken: Tensor) -> Tensor | None:
        if not self.record.checks_symmetry:
            return None
        return checks.next_check(self.space, taken, self.record.points[0])

    def _has_enough_data(self, pending: Tensor) -> bool:
        """Whether there are enough data to trust the model's own error bars."""
        dim = self.space.dim
        numbers = sum(1 + (e.gradient is not None) * dim for e in self.record.successes)
        if numbers < MIN_DATA_PER_COORDINATE * (dim + 1) or self._is_in_initial_design(pending):
            return False
        return self._next_check(self.record.told) is None

    @cached_property
    def _surrogate(self) -> Surrogate:
        record = self.record
        model = negated(self.model) if record.sign > 0 else self.model
        return Surrogate(model, -record.sign * record.evaluations[record.best].value, 1.0)

    def _with_guesses(self, pending: Tensor) -> tuple[InvariantGP, float]:
        """The surrogate and its best score, conditioned on its mean at failed and pending points.

        This is the kriging believer of Ginsbourger, Le Riche and Carraro (2010). It removes the
        reason to go where an evaluation has failed or is pending.
        """
        model, best, _ = self._surrogate
        failed = self.record.told[~self.record.ok]
        if not len(unknown := torch.cat([failed, pending])):
            return model, best
        guesses = model.mean_at(unknown)
        best = max([best, *guesses[len(failed) :, 0].tolist()])
        return model.condition_on_observations(unknown, guesses), best

    def _acquire(self, proposals: Proposals, pending: Tensor) -> Tensor:
        return self._choose(proposals, *self._with_guesses(pending))

    def _choose(self, proposals: Proposals, model: InvariantGP, best: float) -> Tensor:
        with seeded(proposals.seed):
            score = self.record.acquisition(model, best)
        return proposals.climb(score, self.record.told[self.record.best])

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        """Whether it is unlikely that any point beats the best by more than the tolerance."""
        model, best, unit = self._surrogate
        better, proposals = best + unit * tolerance, self._proposals(pending, self.seed)
        score = log_expected_improvement(model, better)
        peaks = proposals.ascents(score, self.record.told[self.record.best])
        candidates = torch.cat([peaks, self.space.clear_sample(4 * CANDIDATES, self.seed)])
        return chance_of_better(model, better, candidates, proposals.leading) < MAX_CHANCE_OF_BETTER


class WarpedMinimum(Minimum):
    """Minimises an `OutlierWarp` of the values, for spaces where no prior explains huge ones."""

    @cached_property
    def _surrogate(self) -> Surrogate:
        record = self.record
        model, warp = score_model(self.space, record.successes, maximize=record.sign < 0)
        best = int(record.ok[: record.best].sum())
        return Surrogate(model, float(warp.scores[best]), abs(warp.slopes[best]))
