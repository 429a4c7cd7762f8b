"""A generalised stacking-fault surface, relaxed along the normal."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.goals.flexible import FlexibleGoal
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training import train
from invariant_gp.optimize.goals.convergence import FAULT_TOLERANCE
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.support.arrays import Z_95
from invariant_gp.support.isolation import quiet_numerics

DESCENT_STEPS = 25  # L-BFGS steps in which each shift relaxes on the model
NORMAL_REACH = 1.0  # angstrom; atoms may relax this far, since moves along the normal are safe
MIN_SHIFTS = 6  # calculations before a search may stop; with fewer, the model misjudges its errors


class RelaxedFaults(FlexibleGoal):
    """A search that calculates the shift of least certain relaxed energy, until all are certain."""

    space: Any
    tables = ("faults",)

    @property
    def usual_tolerance(self) -> float:
        """The tolerance in eV, for the whole slab, that suits fault energies."""
        return FAULT_TOLERANCE * self.space.fault_unit

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""
        if len(self.record.successes) < MIN_SHIFTS:
            return False
        return Z_95 * float(self._on_grid[2].max()) <= tolerance

    @cached_property
    def landscape(self) -> Landscape:
        """The analysis of an `InvariantGP` of the relaxed energy, as a function of the shift."""
        with quiet_numerics(small=True):
            _, values, deviations = self._on_grid
            noise = (deviations**2).clamp(min=1e-8)[:, None]
            model = InvariantGP(self.space.shifts, values[:, None], self.space.rigid, noise)
            train(model)
        return Landscape(model)

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The stable faults, with `atoms` that the model has relaxed."""
        table = self.landscape.minima.copy()
        for row, atoms in enumerate(self._structures(self.landscape.minimum_points)):
            table.at[row, "atoms"] = atoms
        return table

    @cached_property
    def paths(self) -> list[list[Atoms]]:  # type: ignore[override]
        """The paths of sliding, with atoms that the model has relaxed."""
        return [self._structures(hop.path) for hop in self.landscape.hops]

    @cached_property
    def _on_grid(self) -> tuple[Tensor, Tensor, Tensor]:
        """The relaxed point `3N`, its energy and its standard deviation, for each of `n` shifts."""
        points, values = self._relaxed(self.space.starts)
        return points, values, self.model.differences(points, self.relaxations.lowest)[1]

    def _relaxed(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        reach = NORMAL_REACH if len(self.record.points) > 2 else self.relaxations.reach
        return self.relaxations.surface.descend(starts, DESCENT_STEPS, reach)

    def _structures(self, shifts: Tensor) -> list[Atoms]:
        starts = torch.stack([self.space.encode(shift.numpy()) for shift in shifts])
        return [self.space.atoms(self.space.decode(x)) for x in self._relaxed(starts)[0]]

    def _candidates(self) -> Iterator[Tensor]:
        points, _, deviations = self._on_grid
        yield from points[deviations.argsort(descending=True)]

    def _first_points(self) -> Tensor:
        return self.space.starts
