"""Formulas, and the compositions made of whole formula units of a few end members."""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from ase.formula import Formula

MAX_END_MEMBERS = 3  # a point has one row of three numbers for their counts
MAX_ELEMENTS = 4  # with more, random candidates rarely hit the lowest phase


class Compositions:
    """A composition is given by its `units`: the `M` numbers of each end member's formula units.

    Args:
        members: The atoms of each end member's formula unit, with their moments and labels.

    Attributes:
        elements: The `S` atomic numbers, in the order of their first mention.
        contents: `M x S`: the atoms of each element in each end member.
        name: As in `MgO-SiO2`.
    """

    def __init__(self, members: Sequence[Atoms]) -> None:
        self.members = members
        self.names = [member.symbols.formula.format("reduce") for member in members]
        self.name = "-".join(self.names)
        self.elements = np.array(list(dict.fromkeys(z for m in members for z in m.numbers)))
        self.contents = np.array([self.counts_of(member.numbers) for member in members])
        if len(self.elements) > MAX_ELEMENTS:
            raise ValueError(f"{self.name} has over {MAX_ELEMENTS} elements. Give fewer.")
        if len(members) > MAX_END_MEMBERS:
            raise ValueError(f"{self.name} has over {MAX_END_MEMBERS} end members. Give fewer.")
        if np.linalg.matrix_rank(self.contents) < len(members):
            raise ValueError(f"An end member of {self.name} is made of the others. Leave it out.")

    @property
    def sizes(self) -> np.ndarray:
        """The `M` numbers of atoms in the formula units."""
        return self.contents.sum(1)

    def counts_of(self, numbers: np.ndarray) -> np.ndarray:
        """The number of atoms of each of the `S` elements among these atomic numbers."""
        return (numbers == self.elements[:, None]).sum(1)

    def up_to(self, max_atoms: int) -> np.ndarray:
        """The units `C x M` of all cells that have at most `max_atoms` atoms."""
        units = np.array(list(itertools.product(*(range(max_atoms // n + 1) for n in self.sizes))))
        return units[units @ self.sizes <= max_atoms][1:]

    def units_of(self, numbers: np.ndarray) -> np.ndarray | None:
        """The `M` units that make up these atomic numbers, or None if no whole numbers do."""
        counts = self.counts_of(numbers)
        units = (counts @ np.linalg.pinv(self.contents)).round().astype(int).clip(min=0)
        is_whole = (units @ self.contents == counts).all() and counts.sum() == len(numbers) > 0
        return units if is_whole else None

    def formula(self, numbers: np.ndarray) -> str:
        """The reduced formula. An element that end members share comes last, as in MgSiO3."""
        counts = self.counts_of(numbers)
        counts //= np.gcd.reduce(counts)
        order = np.argsort((self.contents > 0).sum(0), kind="stable")
        parts = zip(self.elements[order], counts[order], strict=True)
        return "".join(f"{chemical_symbols[z]}{n if n > 1 else ''}" for z, n in parts if n)

    def template(self, capacity: int) -> tuple[Atoms, np.ndarray, np.ndarray]:
        """Up to `capacity` atoms of each end member, sorted by element.

        The two arrays give the index of each atom's end member, and that of its formula unit.
        """
        atoms, labels = self.members[0][:0], []
        for index, member in enumerate(self.members):
            units = capacity // len(member)
            atoms += member[np.arange(len(member)).repeat(units)]
            labels += [(index, unit) for unit in range(units)] * len(member)
        order = (atoms.numbers == self.elements[:, None]).nonzero()[1]
        atoms = atoms[order]
        atoms.cell, atoms.pbc, atoms.constraints, atoms.info = [20] * 3, True, [], {}
        return atoms, *np.array(labels)[order].T


def end_members(system: str, moments: Mapping[str, float] | None = None) -> list[Atoms]:
    """The formula unit of each part of a name such as `MgO-SiO2`, with initial magnetic moments."""
    formulas = system.replace("–", "-").split("-") if isinstance(system, str) else [system]
    members = [formula_unit(f.strip() if isinstance(f, str) else f) for f in formulas]
    if moments is not None and not (
        isinstance(moments, Mapping)
        and all(isinstance(m, Real) and np.isfinite(m) for m in moments.values())
    ):
        raise ValueError(f"Give one moment for each element, as in {{'Fe': 4}}; got {moments!r}.")
    if absent := set(moments or {}) - {s for member in members for s in member.symbols}:
        raise ValueError(f"There is a moment for {absent.pop()}, which {system} does not hold.")
    if moments:
        for member in members:
            member.set_initial_magnetic_moments([moments.get(s, 0.0) for s in member.symbols])
    return members


def formula_unit(formula: str) -> Atoms:
    """The atoms of a reduced formula, element by element."""
    try:
        counts = {symbol: n for symbol, n in Formula(formula).reduce()[0].count().items() if n}
    except (ValueError, TypeError, ZeroDivisionError, StopIteration, AssertionError):
        counts = {}
    if not counts:
        raise ValueError(f"Give a formula with whole numbers, as in 'Al2O3'; got {formula!r}.")
    if unknown := [symbol for symbol in counts if not atomic_numbers.get(symbol)]:
        raise ValueError(f"The formula {formula!r} has the unknown element {unknown[0]}.")
    return Atoms([symbol for symbol, count in counts.items() for _ in range(count)])
