"""A crystal's parameters from a given structure, on a code whose basis changes with the cell."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase.units import GPa
from torch import Tensor

from invariant_gp.atomistic.goals.crystals import HARMONIC_STRAIN, CrystalMinimum
from invariant_gp.models.dense import InvariantGP
from invariant_gp.optimize.acquisition import log_expected_improvement
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals.convergence import (
    ATOM_TOLERANCE,
    MAX_CHANCE_OF_BETTER,
    chance_of_better,
)
from invariant_gp.optimize.goals.proposals import (
    BOUNDARY_PENALTY,
    CANDIDATES,
    CLIMBING_STEPS,
    RESTARTS,
    Proposals,
)
from invariant_gp.optimize.goals.surrogates import value_model
from invariant_gp.support.arrays import Z_95, sobol
from invariant_gp.support.isolation import seeded

STEP_GROWTH = 1.5  # after a step that lowered the energy, the next may be this many times as long
MIN_CALCULATIONS = 3  # before the model is trusted; two give a curvature along one line only
MIN_LOCAL_GAIN = 1e-3  # eV per atom; with less to gain near the best, the search turns global
PULAY_PRIOR_STD = 2 * GPa  # a wide prior on the Pulay stress; converged cutoffs leave a tenth of it
PULAY_ROUNDS = 4  # the most times that the Pulay stress is estimated and the model refitted
MAX_PULAY_STRESS = 1 * GPa  # a larger one draws the warning that the basis is too small
MAX_ENERGY_JUMP = 3e-3  # eV per atom; more noise in the energies draws the same warning


class Refinement(CrystalMinimum):
    """A local search around the best point so far, until the model expects no more gain there."""

    @cached_property
    def model(self) -> Any:
        """A model of the values so far, and of the stresses without their Pulay offset."""
        return self._fit[1]

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV, for the whole cell, that suits a crystal."""
        return ATOM_TOLERANCE * self.space.pairs.energy_unit

    def warn(self) -> None:
        """Give the usual warnings, and one if the plane-wave basis is too small to trust."""
        super().warn()
        pulay = self._fit[0]
        jumps = float(self.model.noise_std[0]) / self.space.pairs.energy_unit
        if abs(pulay) > MAX_PULAY_STRESS or jumps > MAX_ENERGY_JUMP:
            size = f"of {abs(pulay) / GPa:.1f} GPa " if pulay else ""
            warnings.warn(
                f"The basis is too small: energies jump by {1e3 * jumps:.1f} meV per atom as it "
                f"changes, and a Pulay stress {size}makes the stress disagree with them. The "
                "answer follows the energies. Raise the cutoff, or add k-points.",
                stacklevel=5,
            )

    @cached_property
    def _fit(self) -> tuple[float, InvariantGP]:
        """The Pulay stress, by which energies and stresses disagree, and a model without it."""
        successes = self.record.required_successes
        has_stress = all(e.gradient is not None and np.isfinite(e.gradient[0]) for e in successes)
        if len(successes) < MIN_CALCULATIONS or not has_stress:
            return 0.0, self._trained(0.0)
        # Started from zero, the model would explain a large offset as noise or as wiggles.
        model = self._trained(pulay := self._pulay_by_trapezoids())
        for _ in range(PULAY_ROUNDS):
            estimate, deviation = self._pulay_from_residuals(model, pulay)
            if abs(estimate - pulay) < deviation / 2:
                break
            pulay, model = estimate, self._trained(estimate)
        return (pulay, model) if abs(pulay) > Z_95 * deviation else (0.0, self._trained(0.0))

    @cached_property
    def _volumes(self) -> Tensor:
        return torch.tensor([self.space.structure(e).get_volume() for e in self.record.successes])

    def _pulay_by_trapezoids(self) -> float:
        """A first guess: the change in energy that the integrated slopes miss, per unit volume."""
        volumes, order = self._volumes.sort()
        ranked = [self.record.successes[i] for i in order]
        points, slopes = (
            np.nan_to_num([getattr(e, part) for e in ranked]) for part in ("point", "gradient")
        )
        expected = ((slopes[1:] + slopes[:-1]) / 2 * np.diff(points, axis=0)).sum(1)
        missed = np.diff([e.value for e in ranked]) - expected
        return float(missed.sum() / (volumes[-1] - volumes[0]).clamp(min=1e-9))

    def _pulay_from_residuals(self, model: InvariantGP, assumed: float) -> tuple[float, float]:
        """The Pulay stress and its standard deviation, by regressing the residuals on volume."""
        trend = (self._volumes - self._volumes.mean())[:, None] / model.output_scale
        factor, weights = model.training_system()
        precision = float(trend.T @ torch.cholesky_solve(trend, factor))
        pull = float(trend.T @ weights) + precision * assumed
        precision += PULAY_PRIOR_STD**-2
        return pull / precision, precision**-0.5

    def _trained(self, pulay: float) -> InvariantGP:
        corrected = [self.space.under_tension(e, pulay) for e in self.record.successes]
        return value_model(self.space, corrected, self.record.baseline).requires_grad_(False)

    def _slopes(self, evaluation: Evaluation) -> Tensor:
        return super()._slopes(self.space.under_tension(evaluation, self._fit[0]))

    def _downhill_step(self, tolerance: float) -> Tensor | None:
        return super()._downhill_step(self._widened_by_jumps(tolerance))

    def _widened_by_jumps(self, tolerance: float) -> float:
        """The tolerance plus the energy jumps due to the basis, since a smaller gain is noise."""
        return tolerance + Z_95 * float(self.model.noise_std[0])

    def _has_enough_data(self, pending: Tensor) -> bool:
        slopes = [e.gradient for e in self.record.successes if e.gradient is not None]
        complete_gradients = sum(np.isfinite(gradient).all() for gradient in slopes)
        has_enough = complete_gradients >= MIN_CALCULATIONS and not self.record.checks_symmetry
        return bool(has_enough) or super()._has_enough_data(pending)

    def _is_in_initial_design(self, pending: Tensor) -> bool:
        return not self.record.successes or len(self.record.told) < (self.record.num_initial or 1)

    def _fill(self, proposals: Proposals) -> Tensor:
        """A point within half the reach of the given structure, to fill a first batch."""
        (start,) = self.space.starts
        offsets = (sobol(CANDIDATES, self.space.dim, proposals.seed) - 0.5) * HARMONIC_STRAIN
        found = proposals.first_of(start + offsets @ self.space.strain_steps(start))
        return super()._fill(proposals) if found is None else found

    def _choose(self, proposals: Proposals, model: InvariantGP, best: float) -> Tensor:
        min_gain = MIN_LOCAL_GAIN * self.space.pairs.energy_unit
        none_pending = proposals.taken[:0]
        if self._has_enough_data(none_pending) and self._is_certain(min_gain, none_pending):
            return super()._choose(proposals, model, best)
        with seeded(proposals.seed):
            score = self.record.acquisition(model, best)
        found = proposals.leading(self._nearby(score, proposals.seed), 1)
        return found[0] if len(found) else super()._choose(proposals, model, best)

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        model, best, _ = self._surrogate
        better = best + self._widened_by_jumps(tolerance)
        proposals = self._proposals(pending, self.seed)
        candidates = self._nearby(log_expected_improvement(model, better), self.seed)
        return chance_of_better(model, better, candidates, proposals.leading) < MAX_CHANCE_OF_BETTER

    def _nearby(self, score: Any, seed: int) -> Tensor:
        """Points within reach of the best so far, with the highest score first."""
        space, centre = self.space, self.record.told[self.record.best]
        steps = self._reach * space.strain_steps(centre)

        def size(x: Tensor) -> Tensor:
            return ((x - centre) @ steps.inverse()).norm(dim=-1)

        def ranked(x: Tensor) -> Tensor:
            x = space.clamp(centre + (x - centre) / size(x).clamp(min=1)[:, None])
            with torch.no_grad():
                return x[score(x[:, None]).nan_to_num(-torch.inf).argsort(descending=True)]

        def penalised(x: Tensor) -> Tensor:
            return score(x) - BOUNDARY_PENALTY * (size(x[:, 0]) - 1).clamp(min=0) ** 2

        sizes = torch.logspace(-1, 0, CANDIDATES)[:, None]
        offsets = (2 * sobol(CANDIDATES, space.dim, seed) - 1) * sizes
        trials = ranked(centre + offsets @ steps)
        climbed = space.ascend(penalised, trials[:RESTARTS], CLIMBING_STEPS)
        return ranked(torch.cat([climbed, trials]))

    @cached_property
    def _reach(self) -> float:
        record = self.record
        if record.best == 0 or record.best < len(record.told) - 1:
            return HARMONIC_STRAIN
        newest = record.told[-1]
        gaps = (record.told[:-1] - newest) @ self.space.strain_steps(newest).inverse()
        return max(HARMONIC_STRAIN, STEP_GROWTH * float(gaps.norm(dim=1).min()))
