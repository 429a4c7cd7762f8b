"""A finite space: a list of candidate crystals."""

import hashlib
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from ase import Atoms
from torch import Tensor

from invariant_gp.errors import SymmetryError
from invariant_gp.optimize.evaluations import Evaluation, Point
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.representations.orbits import (
    FEATURE_TOLERANCE,
    CrystalList,
    as_crystals,
    is_structure,
    joined,
    orbits_of,
)
from invariant_gp.representations.surroundings import CUTOFF
from invariant_gp.structures.batch import Crystals, reduced_cell
from invariant_gp.structures.conversion import formula_of
from invariant_gp.structures.prototypes import substitutions
from invariant_gp.support import plugins
from invariant_gp.support.jobs import is_calculator
from invariant_gp.symmetry.detection import symmetry_dataset

MAX_POOL = 200_000  # crystals; describing them takes about seven minutes and 3 GiB
SYMPREC = 0.01  # Å; spglib's tolerance for the check that duplicates have the same space group


class CrystalPool(CrystalList, SearchSpace):
    """Candidate crystals of any elements and space groups, for `minimize` and `Optimizer`.

    A point is a copy of one structure as `Atoms`, whose `info["row"]` is its position in the list,
    counted from 0. `tell` and `observations` also take that number, or the crystal in any cell.
    Duplicates keep their rows, but only the first of them is ever proposed.

    Args:
        structures: `n` ASE or pymatgen structures, or paths. The paths, the keys of a dict or the
            index of a pandas Series become the `label` in the tables of a result.

    Attributes:
        X: `n x D`: a row for each structure, as inputs for a BoTorch model with a `CrystalKernel`.
            Duplicates have equal rows.
    """

    columns = ["row", "checksum"]  # the checksum finds a logged crystal if the list changes

    def __init__(self, structures: Iterable[object]) -> None:
        listed: Any = structures if hasattr(structures, "__len__") else list(structures)
        _check_size(len(listed))
        super().__init__(listed)
        self._labels = _labels(listed)
        self._firsts = self._first_duplicates()
        self.X, self.dim = self.X[self._firsts], self.X.shape[1]

    @classmethod
    def from_prototype(
        cls, prototype: object, substitutes: Mapping[str, Sequence[str]]
    ) -> "CrystalPool":
        """Every distinct crystal that putting other elements on a prototype's sites gives.

        Each cell is scaled so that the bonds keep their ratio to the sums of the atoms' radii.
        That is a first guess, which a calculation should relax.

        Args:
            prototype: A structure, or its path.
            substitutes: For any element of the prototype, the elements that may replace it, as in
                `{"Sr": ["Ca", "Sr", "Ba"], "Ti": ["Ti", "Zr"]}`.
        """
        choices = {
            old: [new] if isinstance(new, str) else list(new) for old, new in substitutes.items()
        }
        _check_size(math.prod(map(len, choices.values())))
        pool = cls(substitutions(as_crystals(prototype)[0], choices))
        kept = pool._firsts.unique().tolist()
        return pool if len(kept) == len(pool) else cls([pool._structures[row] for row in kept])

    def __repr__(self) -> str:
        return f"CrystalPool({len(self)} crystals, {len(self._firsts.unique())} distinct)"

    def atoms(self, point: Point) -> Atoms:
        """A copy of the structure in a row."""
        atoms = self._structures[row := self._row(point)].copy()
        atoms.info["row"] = row
        return atoms

    def structure(self, evaluation: Evaluation) -> Atoms:
        """The crystal of an evaluation."""
        return self.unflatten(evaluation.point)

    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """A crystal's row in the pool, and the checksum of its structure."""
        if kind != "point":
            raise ValueError("A pool has no coordinates, and so takes no gradient.")
        return np.array([row := self._row(point), _checksum(self._structures[row])])

    def unflatten(self, entries: np.ndarray) -> Atoms:
        """The inverse of `flatten`."""
        return self.atoms(self._logged_row(entries))

    def encode(self, point: Point) -> Tensor:
        """A crystal's row `D` of `X`."""
        return self.X[self._row(point)].clone()

    def encoded(self, evaluations: Sequence[Evaluation]) -> Tensor:
        """The rows `n x D` of `X`."""
        return self.X[[self._logged_row(e.point) for e in evaluations]]

    def decode(self, x: Tensor) -> Atoms:
        """The crystal that a row `D` of `X` stands for."""
        return self.atoms(int(self.rows(x)))

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m` between rows of `X`: 0 for the same crystal, and otherwise 1."""
        return (self.rows(x1)[:, None] != self.rows(x2)).double()

    @property
    def signature(self) -> dict[str, object]:
        """Only the kind of space, since each line of a log names its own crystal."""
        return {"the kind of space": "CrystalPool"}

    def evaluation(
        self, point: Point, value: object = None, gradient: object = None, error: str = ""
    ) -> Evaluation:
        """The record of a crystal and its value; by default its calculated energy per atom."""
        results = getattr(getattr(point, "calc", None), "results", {})
        if value is ... and "energy" in results:
            value = results.get("free_energy", results["energy"]) / len(point)
        if isinstance(point, Integral) and self._labels and isinstance(self._labels[0], Integral):
            warnings.warn(
                "This integer is read as a position in the pool, counted from 0, and not as a "
                "label of your pandas index or dict. Give the structure itself instead.",
                stacklevel=3,
            )
        return super().evaluation(point, value, gradient, error)

    def job(self, objective: Any, parallel: bool) -> Callable[[Any], Any]:
        """The function that a worker calls: the objective, or a calculator's energy per atom."""
        if is_calculator(objective):
            return partial(plugins.load("calculations").energy_per_atom, objective, parallel)
        return super().job(objective, parallel)

    def table(self, x: Tensor) -> pd.DataFrame:
        """The `row`, any `label`, and the `formula` of `n x D` rows of `X`."""
        return self._table(self.rows(x).tolist())

    def history(self, evaluations: Sequence[Evaluation], outcomes: pd.DataFrame) -> pd.DataFrame:
        """The `row`, any `label`, and the `formula` of each evaluation, and then its `outcomes`."""
        return pd.concat(
            [self._table([self._logged_row(e.point) for e in evaluations]), outcomes], axis=1
        )

    def describe(self, x: Tensor) -> pd.DataFrame:
        """The `atoms` of `n x D` rows of `X`."""
        return pd.Series(dict(enumerate(map(self.decode, x))), dtype=object).to_frame("atoms")

    def _table(self, rows: list[int]) -> pd.DataFrame:
        labels = {} if self._labels is None else {"label": [self._labels[row] for row in rows]}
        formulas = [formula_of(self._structures[row]) for row in rows]
        return pd.DataFrame({"row": np.array(rows, dtype=int), **labels, "formula": formulas})

    def _logged_row(self, entries: np.ndarray) -> int:
        row, checksum = map(int, entries)
        if 0 <= row < len(self) and _checksum(self._structures[row]) == checksum:
            return row
        if checksum not in self._rows_by_checksum:
            raise ValueError(
                f"The log has a crystal that was in row {row}, and is not in this pool. Put it "
                "back, delete its line, or give another log."
            )
        return self._rows_by_checksum[checksum]

    @cached_property
    def _rows_by_checksum(self) -> dict[int, int]:
        return {_checksum(atoms): row for row, atoms in enumerate(self._structures)}

    def _row(self, point: Point) -> int:
        if isinstance(point, Integral):
            if not 0 <= int(point) < len(self):
                raise ValueError(f"The pool has the rows 0 to {len(self) - 1}; got {point}.")
            return int(point)
        if isinstance(point, Tensor):
            return int(self.rows(point))
        row: Any = point.info.get("row") if isinstance(point, Atoms) else None
        is_marked = isinstance(row, Integral) and 0 <= int(row) < len(self)
        if is_marked and point == self._structures[row]:
            return int(row)
        (atoms,) = as_crystals([point])
        if (equal := self._equal_row(atoms)) is not None:
            return equal
        if is_marked and np.array_equal(atoms.numbers, self._structures[row].numbers):
            return int(row)  # it has been relaxed since it was handed out
        raise ValueError(f"This {formula_of(atoms)} is not in the pool. Add it, or give its row.")

    def _equal_row(self, atoms: Atoms) -> int | None:
        """The first row that holds this crystal, in whatever cell."""
        crystal = orbits_of([atoms])
        gaps = (self._means - crystal.averaged(crystal.features)).abs().amax(1)
        near = (gaps < FEATURE_TOLERANCE).nonzero()[:, 0]
        is_equal = joined([crystal, self._orbits.at(near)]).first_equal()[1:] == 0
        rows = near[is_equal].tolist()
        exact = (row for row in rows if self._structures[row] == atoms)
        alike = (
            row
            for row in rows
            if _long_range_order(self._structures[row]) == _long_range_order(atoms)
        )
        return next(itertools.chain(exact, alike, rows), None)

    def _first_duplicates(self) -> Tensor:
        """For each row, the first row that holds the same crystal."""
        firsts, seen = self._orbits.first_equal(), dict[tuple, int]()
        for row in (firsts.bincount()[firsts] > 1).nonzero()[:, 0].tolist():
            key = int(firsts[row]), _long_range_order(self._structures[row])
            firsts[row] = seen.setdefault(key, row)
        return firsts


def _checksum(atoms: Atoms) -> int:
    """A hash of the structure. It has only 40 bits, so that no spreadsheet rounds it."""
    numbers = atoms.numbers, atoms.cell.array, atoms.positions, atoms.get_initial_magnetic_moments()
    rounded = np.concatenate(numbers, axis=None).round(4) + 0.0  # which turns -0.0 into 0.0
    mixes = str(list(atoms.arrays.get("occupancies", ()))).encode()
    return int(hashlib.sha256(rounded.astype("<f8").tobytes() + mixes).hexdigest()[:10], 16)


def _long_range_order(atoms: Atoms) -> tuple:
    """A key that tells apart crystals with equal features: long polytypes, and magnetic states."""
    magnetism = _magnetic_order(atoms)
    try:
        found = symmetry_dataset(Atoms(atoms, cell=reduced_cell(atoms).numpy()), SYMPREC)
    except SymmetryError:  # split sites may be too close for spglib
        return magnetism
    return found.number, len(found.std_types), magnetism


def _magnetic_order(atoms: Atoms) -> tuple:
    """The share of each initial moment, and a sum of `m_i . m_j` that tells orderings apart."""
    moments = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    if not moments.any():
        return ()
    values, counts = np.unique(moments.round(2), return_counts=True)
    first, second, vectors = (part.numpy() for part in Crystals.of([atoms]).neighbours(CUTOFF))
    nearness = (1 - np.linalg.norm(vectors, axis=1) / CUTOFF) ** 2
    correlation = nearness @ (moments[first] * moments[second]).sum(1) / len(atoms)
    return *values, *(counts / len(atoms)), correlation.round(3)


def _labels(structures: Any) -> list | None:
    if isinstance(structures, Mapping | pd.Series):
        labels = list(structures.keys())
        return None if labels == list(range(len(labels))) else labels
    are_paths = not is_structure(structures) and all(
        isinstance(s, str | PathLike) for s in structures
    )
    return list(map(str, structures)) if are_paths else None


def _check_size(count: int) -> None:
    if count > MAX_POOL:
        raise ValueError(f"A pool holds at most {MAX_POOL:,} crystals; got {count:,}. Split it.")
