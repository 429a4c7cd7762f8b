"""The phase that a crystal falls into once all its atoms and its cell are free."""

from functools import cached_property

import pandas as pd
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.goals.relaxation import Relaxation
from invariant_gp.atomistic.results import results_of, with_results
from invariant_gp.errors import SymmetryError
from invariant_gp.symmetry.detection import symmetrised

SYMPRECS = 0.16, 0.08, 0.04, 0.02, 0.01, 1e-4  # angstrom; loosest first, for the highest symmetry
MAX_SYMMETRISING_COST = 0.1  # the rise in energy allowed, as a share of the space's resolution


class Phases(Relaxation):
    """A relaxation whose minima are told apart by their space groups and energies."""

    @cached_property
    def atoms(self) -> Atoms:
        """The best calculation, symmetrised, with the results of the structure as calculated."""
        calculated = self.space.structure(self.best)
        return with_results(self._best_phase[0], results_of(calculated))

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The distinct phases: their `symmetry`, `energy_per_atom` and symmetrised `atoms`."""
        table = super().minima.copy()
        table.insert(0, "energy_per_atom", table["mean"] / self.space.host_size)
        table.insert(0, "symmetry", "")
        for row, x in enumerate(self.landscape.minimum_points):
            table.at[row, "atoms"], table.at[row, "symmetry"] = self._symmetrised(x)
        # A saddle is no phase. The lowest row stays in any case, as the best that is known.
        higher = self.landscape.minimum_points[1:]
        table = table[[True, *(not self.relaxations.is_saddle(x) for x in higher)]]
        steps = table.groupby("symmetry")["mean"].diff()
        return table[~(steps < self.space.resolution / 2)].reset_index(drop=True)

    @property
    def checks(self) -> list[str]:
        """What has been tested, beginning with whether the parent is stable in this cell."""
        parent, phase = self.space.group.name, self._best_phase[1]
        if not self.is_met(self.tolerance, self.record.told[:0]):
            verdict = f"The best phase so far is {phase}, from the parent {parent}."
        elif phase == parent:
            verdict = f"The parent {parent} is stable in this cell."
        else:
            verdict = f"The parent {parent} distorts to {phase}."
        return [verdict, *super().checks, "Distortions that need a larger cell were not tried."]

    @cached_property
    def _best_phase(self) -> tuple[Atoms, str]:
        """The model's lowest minimum if confirmed, or else the best calculation; and its group."""
        lowest = self.landscape.minimum_points[:1]
        row = int(self.confirming_calculations(lowest))
        is_confirmed = row >= 0 and self.record.values[row] - self.best.value < self.tolerance / 2
        return self._symmetrised(lowest[0] if is_confirmed else self.space.encoded([self.best])[0])

    def _symmetrised(self, x: Tensor) -> tuple[Atoms, str]:
        """A structure with the most symmetry that costs it hardly any energy, and that group."""
        given = self.space.atoms(self.space.decode(x))
        ceiling = self.relaxations.energies(x[None]) + MAX_SYMMETRISING_COST * self.space.resolution
        for symprec in SYMPRECS:
            try:
                atoms, name = symmetrised(given, symprec)
            except SymmetryError:
                continue
            if self.relaxations.energies(self.space.encode(atoms)[None]) <= ceiling:
                return atoms, name
        return given, "P1"
