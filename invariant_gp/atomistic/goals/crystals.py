"""A crystal's lowest parameters, with its calculated forces and stress as a check on the model."""

import torch
from ase.units import GPa
from torch import Tensor

from invariant_gp.atomistic.goals.stress import warn_if_stress_is_opposite
from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals.minimum import CONFIRMING_DISTANCE, Minimum
from invariant_gp.optimize.goals.surrogates import evidence_and_model
from invariant_gp.support.arrays import value_and_gradient

# The elastic modulus that turns slopes into an expected gain. It is about a metal's shear modulus,
# or 1 eV/Å² per atom. Most modes are stiffer, so the gain is rarely underestimated.
SOFT_MODULUS = 100 * GPa
HARMONIC_STRAIN = 0.06  # limits a step; at about this strain a crystal stops being harmonic
FINITE_DIFFERENCE_STRAIN = 1e-3  # the step with which the model's Hessian is taken


class CrystalMinimum(Minimum):
    """A search that continues while the calculated slopes imply a gain above the tolerance.

    A model that spans all the bounds may take those slopes for noise, and see nothing to gain.
    """

    space: CrystalParameters

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        return super().is_met(tolerance, pending) and self._downhill_step(tolerance) is None

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The encoded point `D` to calculate next, besides the `p x D` pending ones."""
        tolerance = self.record.tolerance
        if tolerance and self._has_enough_data(pending):
            step = self._downhill_step(tolerance)
            if step is not None and super().is_met(tolerance, pending):
                for x in self._proposals(pending, seed).leading(step[None], 1):
                    return x
        return super().propose(pending, seed)

    def warn(self) -> None:
        """Give the usual warnings, and one if the stress seems to have the wrong sign."""
        super().warn()
        warn_if_stress_is_opposite(
            self.space, self.record.successes, lambda some: evidence_and_model(self.space, some)[0]
        )

    def _downhill_step(self, tolerance: float) -> Tensor | None:
        """A new point downhill of the best, or None if the slopes imply too small a gain."""
        record, centre = self.record, self.record.told[self.record.best]
        if record.sign < 0 or self.space.bounds_touched(centre):
            return None
        # Where energies are noisy, the calculation with the least slopes need not be the lowest.
        is_near = self.space.distance(centre[None], record.points)[0] < CONFIRMING_DISTANCE
        is_as_good = is_near & ((record.values - self.best.value).abs() <= tolerance)
        rivals = [e for e, counts in zip(record.successes, is_as_good, strict=True) if counts]
        if min(map(self._harmonic_gain, rivals)) <= tolerance:
            return None
        found = self._proposals(record.told[:0], self.seed).leading(self._newton_step()[None], 1)
        return found[0] if len(found) else None

    def _harmonic_gain(self, evaluation: Evaluation) -> float:
        """The gain `|g|² / (2 C V)` in eV of a harmonic crystal of modulus `C` and volume `V`."""
        return float(self._slopes(evaluation).square().sum()) / (2 * self._stiffness(evaluation))

    def _stiffness(self, evaluation: Evaluation) -> float:
        return SOFT_MODULUS * self.space.structure(evaluation).get_volume()

    def _slopes(self, evaluation: Evaluation) -> Tensor:
        """The calculated derivatives `D` by strains of the cell and its bonds; 0 if unknown."""
        (x,) = self.space.encoded([evaluation])
        if evaluation.gradient is None:
            return torch.zeros_like(x)
        point = self.space.unflatten(evaluation.point)
        gradient = self.space.encode_gradient(evaluation.gradient, point)
        return self.space.strain_steps(x) @ gradient.nan_to_num()

    def _newton_step(self) -> Tensor:
        """Where the best calculation's slopes and the model's curvatures put the minimum, `D`."""
        centre = self.record.told[self.record.best]
        steps = self.space.strain_steps(centre)
        probes = centre + FINITE_DIFFERENCE_STRAIN * torch.cat([steps, -steps])
        gradients = value_and_gradient(lambda x: self.model.mean_at(x)[:, 0], probes)[1]
        ahead, behind = gradients.chunk(2)
        hessian = (ahead - behind) @ steps.T / (2 * FINITE_DIFFERENCE_STRAIN)
        curvatures, modes = torch.linalg.eigh((hessian + hessian.T) / 2)
        curvatures = curvatures.clamp(min=self._stiffness(self.best))
        strain = -modes @ (self._slopes(self.best) @ modes / curvatures)
        overshoot = max(1, float(strain.norm()) / HARMONIC_STRAIN)
        return self.space.clamp(centre + strain @ steps / overshoot)
