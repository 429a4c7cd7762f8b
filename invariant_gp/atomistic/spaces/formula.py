"""The crystals of one formula, with the shorter points that its logs and model files store."""

from collections.abc import Iterable

import numpy as np
from ase import Atoms

from invariant_gp.atomistic.potential.cells import AnyCell
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.hosts import checked_pressure
from invariant_gp.atomistic.spaces.rigid import RigidSpace
from invariant_gp.atomistic.spaces.system import ChemicalSystem


class FormulaSpace(ChemicalSystem):
    """The space of `CrystalParameters.from_formula`: one formula at one pressure, without seeds.

    Its points have room for `max_atoms` only, and its model has no feature for the composition.

    Args:
        unit: The atoms of one formula unit, by element, with their moments and labels.
        max_atoms: The largest number of atoms in a primitive cell.
        groups: The space groups that candidates start in; by default all.
        pressure: In GPa.
    """

    _released_as = FlexibleSpace, RigidSpace

    def __init__(
        self, unit: Atoms, max_atoms: int, groups: Iterable[int | str] | None, pressure: float
    ) -> None:
        checked_pressure(pressure)
        super().__init__([unit], max_atoms, groups, pressure, ground_states=False)

    @property
    def _capacity(self) -> int:
        return self._max_atoms

    def _map(self, **tables: np.ndarray) -> AnyCell:
        return AnyCell.from_tables(**tables)

    @property
    def signature(self) -> dict[str, object]:
        """The settings that a log must match to be resumed. The space groups may differ."""
        return {name: part for name, part in super().signature.items() if name != "the end members"}
