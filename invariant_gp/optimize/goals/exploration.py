"""The goal of learning a landscape everywhere, to within the tolerance."""

from functools import cached_property

from torch import Tensor

from invariant_gp.optimize.goals.convergence import BARRIER_TOLERANCE
from invariant_gp.optimize.goals.minimum import Minimum
from invariant_gp.optimize.goals.proposals import CANDIDATES
from invariant_gp.support.arrays import Z_95


class Survey(Minimum):
    """Calculates where the standard deviation is largest, until all 95% intervals are narrow."""

    _starts_at_baseline_optimum = False

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV that suits barriers."""
        return BARRIER_TOLERANCE

    def warn(self) -> None:
        """Give the space's warnings only, since the lowest point may well lie on a bound."""
        self.space.warn_about(self.best)

    @cached_property
    def _targets(self) -> Tensor:
        """The encoded points `n x D` at which the model must be certain."""
        return self.space.sample(CANDIDATES, self.seed)

    def _is_certain(self, tolerance: float, pending: Tensor) -> bool:
        return Z_95 * float(self.model.predict(self._targets)[1].max()) <= tolerance

    def _mean(self, x: Tensor) -> Tensor:
        return self.model.mean_at(x)[:, 0]
