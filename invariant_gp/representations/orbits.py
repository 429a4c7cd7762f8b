"""Crystals of any elements and space groups, each as the weighted set of its Wyckoff orbits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.representations.surroundings import BLOCKS, check_crystal, describe_atoms
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.sites import PymatgenStructure
from invariant_gp.support.progress import with_progress

# Features that differ by less count as equal. It corresponds to about 1e-4 Å in a bond length.
FEATURE_TOLERANCE = 1e-3
ATOMS_AT_ONCE = 200  # atoms described in one batch, so that their pairs fit the processor's cache
# Any direction without simple ratios serves to sort vectors so that equal ones lie side by side.
SORTING_AXIS = torch.arange(2.0, 2 + sum(BLOCKS), dtype=torch.float64).log()


class Orbits(NamedTuple):
    """The `M` orbits of `n` crystals, listed crystal by crystal.

    An orbit is a set of atoms with the same element and surroundings. No space group is detected,
    so a small distortion splits an orbit into parts with nearly equal features.

    Attributes:
        features: `M x F`: the element and the surroundings.
        weights: `M`: each orbit's share of its crystal's atoms.
        numbers: The `M` atomic numbers.
        sizes: How many orbits each of the `n` crystals has.
    """

    features: Tensor
    weights: Tensor
    numbers: Tensor
    sizes: Tensor

    @property
    def owner(self) -> Tensor:
        """For each orbit, the index of its crystal."""
        return torch.repeat_interleave(self.sizes)

    def averaged(self, values: Tensor) -> Tensor:
        """Each crystal's mean `... x n x F` over its atoms, of the orbits' `... x M x F` values."""
        sums = values.new_zeros(*values.shape[:-2], len(self.sizes), values.shape[-1])
        return sums.index_add(-2, self.owner, values * self.weights[:, None].to(values))

    def at(self, rows: Tensor) -> "Orbits":
        """The orbits of the crystals with these indices."""
        sizes = self.sizes[rows]
        shifts = self.sizes.cumsum(0)[rows] - sizes.cumsum(0)
        kept = torch.arange(int(sizes.sum())) + shifts.repeat_interleave(sizes)
        return Orbits(self.features[kept], self.weights[kept], self.numbers[kept], sizes)

    def chunks(self, size: int) -> Iterator["Orbits"]:
        """Runs of whole crystals, with about `size` orbits in each."""
        counts = (self.sizes.cumsum(0) // size).unique_consecutive(return_counts=True)[1]
        sizes = self.sizes.split(counts.tolist())
        totals = [int(part.sum()) for part in sizes]
        return map(Orbits, *(values.split(totals) for values in self[:3]), sizes)

    def merged(self, begins: Tensor) -> "Orbits":
        """Each run of consecutive orbits replaced by its mean. `begins` marks each run's start."""
        runs = begins.nonzero()[:, 0].diff(append=torch.tensor([len(begins)]))
        in_runs = self._replace(sizes=runs)
        weights = in_runs.averaged(torch.ones_like(self.weights)[:, None])
        features = in_runs.averaged(self.features) / weights
        return Orbits(features, weights[:, 0], self.numbers[begins], self.owner[begins].bincount())

    def first_equal(self) -> Tensor:
        """For each crystal, the index of its first duplicate, or else its own."""
        means = self.averaged(self.features)
        keys, order = (means @ SORTING_AXIS).sort()
        # Equal crystals' keys lie within the window, perhaps with others between them.
        ends = torch.searchsorted(keys, keys + FEATURE_TOLERANCE * SORTING_AXIS.norm()).tolist()
        firsts, points, rows = np.full(len(means), -1), means.numpy(), order.numpy()
        orbits = self.features.split(self.sizes.tolist())
        for start, end in enumerate(ends):
            if firsts[rows[start]] < 0:
                near = rows[start:end][firsts[rows[start:end]] < 0]
                equal = near[np.abs(points[near] - points[rows[start]]).max(1) < FEATURE_TOLERANCE]
                first_orbit = orbits[rows[start]]
                equal = np.array([r for r in equal if _have_equal_orbits(orbits[r], first_orbit)])
                firsts[equal] = equal.min()
        return torch.from_numpy(firsts)


def _have_equal_orbits(first: Tensor, second: Tensor) -> bool:
    """Whether every orbit of each crystal has one with equal features in the other crystal."""
    if first is second:
        return True
    is_equal = torch.cdist(first, second, p=torch.inf) < 2 * FEATURE_TOLERANCE
    return bool(is_equal.any(0).all() and is_equal.any(1).all())


def joined(parts: Iterable[Orbits]) -> Orbits:
    """The crystals of all parts, in their order."""
    return Orbits(*map(torch.cat, zip(*parts, strict=True)))


def is_structure(value: object) -> bool:
    """Whether this is one structure, or the path of one."""
    return isinstance(value, str | PathLike | Atoms | PymatgenStructure)


def as_crystals(structures: Any) -> list[Atoms]:
    """Checked copies of one or more structures. An error names the row, counted from 0."""
    if is_structure(structures):
        structures = [structures]
    elif hasattr(structures, "columns"):
        raise TypeError('Give the column of structures, as in table["atoms"], not the whole table.')
    crystals = []
    for row, item in enumerate(
        structures.values() if isinstance(structures, Mapping) else structures
    ):
        try:
            crystals.append(as_atoms(item))
            check_crystal(crystals[-1])
        except (TypeError, ValueError, OSError) as error:
            raise ValueError(f"The structure in row {row}: {str(error).rstrip('.')}.") from error
    if not crystals:
        raise ValueError("Give at least one structure.")
    return crystals


def orbits_of(crystals: Sequence[Atoms]) -> Orbits:
    """The orbits of structures that `as_crystals` gave."""
    totals = np.cumsum([len(atoms) for atoms in crystals])
    starts = np.unique(totals // ATOMS_AT_ONCE, return_index=True)[1].tolist()
    parts = [crystals[start:stop] for start, stop in pairwise([*starts, len(crystals)])]
    return joined(map(_orbits, with_progress(parts, [1] * len(parts), "Describing crystals")))


def _orbits(crystals: Sequence[Atoms]) -> Orbits:
    (numbers, occupancies, owner), features = describe_atoms(crystals)
    shares = occupancies / np.bincount(owner, occupancies)[owner]
    order = np.lexsort([features @ SORTING_AXIS.numpy(), numbers, owner])
    listed = (torch.from_numpy(values[order]) for values in (features, shares, numbers))
    atoms = Orbits(*listed, torch.from_numpy(np.bincount(owner)))  # type: ignore[call-arg]
    has_new_features = atoms.features.diff(dim=0).abs().amax(1) > FEATURE_TOLERANCE
    differs = has_new_features | (atoms.owner.diff() > 0)
    return atoms.merged(torch.cat([torch.tensor([True]), differs]))


class CrystalList:
    """Structures whose orbits are known, each with a row of `X` that stands for it in BoTorch.

    A row of `X` has the crystal's mean features, scaled to the unit cube. Its last column is the
    crystal's index over the number of crystals.
    """

    def __init__(self, structures: object) -> None:
        self._structures = as_crystals(structures)
        self._orbits = orbits_of(self._structures)
        self._means = means = self._orbits.averaged(self._orbits.features)
        low, high = means.aminmax(dim=0)
        scaled = (means - low) / (high - low).clamp(min=FEATURE_TOLERANCE)
        labels = torch.arange(len(means), dtype=means.dtype) / len(means)
        self.X = torch.cat([scaled, labels[:, None]], 1)

    def __len__(self) -> int:
        return len(self.X)

    def rows(self, X: Tensor) -> Tensor:
        """The positions `...` in the list of the crystals that `... x D` rows of `X` stand for."""
        if X.shape[-1:] == self.X.shape[1:]:
            rows = (X[..., -1] * len(self)).nan_to_num().round().long().clamp(0, len(self) - 1)
            if torch.allclose(self.X[rows].to(X), X, rtol=0, atol=1e-6):
                return rows
        raise ValueError(
            "These are not rows of this pool's X. Give them unchanged: use no input transform, "
            "and optimise with optimize_acqf_discrete."
        )
