"""A crystal's free lattice and Wyckoff parameters."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from ase.data import atomic_numbers
from ase.geometry import cell_to_cellpar
from torch import Tensor

from invariant_gp.atomistic.results import results_of, rotated, with_results
from invariant_gp.atomistic.spaces.compositions import end_members
from invariant_gp.atomistic.spaces.descriptions import InvariantMaps
from invariant_gp.atomistic.spaces.flexible.cell import StrainedCrystal
from invariant_gp.atomistic.spaces.formula import FormulaSpace
from invariant_gp.atomistic.spaces.hosts import (
    CRYSTAL_SYMPREC,
    bond_lengths,
    checked_pressure,
    detect,
    host_atoms,
    species_channels,
    usual_volume,
)
from invariant_gp.atomistic.spaces.rigid import COLLISION_DISTANCE, RigidSpace, flexible_form_of
from invariant_gp.atomistic.spaces.system import DEFAULT_MAX_ATOMS
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.parameters import Real, Site
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.representations.pairs import BOND_CUTOFF, PairFeatures, image_shifts
from invariant_gp.representations.placements import StrainedPlacement, standard_cell
from invariant_gp.structures.constraints import freedom as freedom_of
from invariant_gp.structures.conversion import as_structure
from invariant_gp.structures.sites import StructureLike, site_kinds
from invariant_gp.symmetry.detection import crystal_operations
from invariant_gp.symmetry.freedom import LatticeFreedom, free_position, lattice_freedom
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.letters import label_of, lettered_position
from invariant_gp.symmetry.orbits import nearest_members, primitive_orbits
from invariant_gp.symmetry.symbols import space_group

MODEL_SYMPREC = 0.05  # angstrom; about how well a model places a minimum
GIVEN_LENGTH_FACTORS = 0.75, 1.3  # the default bounds, as multiples of a given lattice length
GIVEN_ANGLE_MARGIN = 20.0  # degrees; the default bounds lie this far either side of a given angle
# The default bounds on lengths in `from_wyckoff`, as multiples of a length guessed from the volume.
CUBIC_LENGTH_FACTORS = 0.7, 1.45
NONCUBIC_LENGTH_FACTORS = 0.5, 2.4  # wider, since the ratios of the axes are unknown too
DIFFERENCE_STEP = 1e-6  # of the finite differences in `strain_steps`
TYPICAL_BOND_LENGTH = 2.5  # angstrom; converts the displacements of atoms into strains of bonds
FINGERPRINT_UNIT = 3.0  # the difference of pair features that counts as a `distance` of 1
TYPICAL_POINTS = 64  # the size of the sample over which the features' spreads are measured

logger = logging.getLogger("invariant_gp")


class CrystalParameters(RigidSpace):
    """The parameters that a crystal's space group leaves free, starting at the given structure.

    A point is a dict. It holds the free lengths `a`, `b`, `c` (angstroms) and angles `alpha`,
    `beta`, `gamma` (degrees) of the cell as given, or of the conventional one where those cannot
    vary freely. It also holds, named by its element, the fractional position of one atom of each
    orbit that can move. In a polar crystal the first orbit fixes the origin.

    Args:
        structure: A path such as a CIF, `Atoms`, or a pymatgen structure.
        flexible: Every atom and the cell move, so that the search finds any distorted phase that
            fits the given cell. A point is then all positions and the strain.
        bounds: `(low, high)` for any lengths and angles, by name. By default lengths range from
            0.75 to 1.3 times the structure's, and angles 20 degrees either way. Equal bounds fix
            a parameter, such as a sheet's `c`.
        pressure: In GPa. The value is then the enthalpy.
        symprec: How far an atom may be from its symmetric position, in angstroms.
        oriented: The objective is known to tell apart descriptions of one crystal, as a signed
            polarisation or a length along a named axis does. By default other origins, mirror
            images, exchanged axes and exchanged orbits of one element get the same prediction,
            unless the data are explained better by telling them apart.
    """

    _varies_cell, _is_oriented = True, False

    def __init__(
        self,
        structure: StructureLike,
        *,
        flexible: bool = False,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        pressure: float = 0.0,
        symprec: float = CRYSTAL_SYMPREC,
        oriented: bool = False,
    ) -> None:
        self._is_oriented = oriented
        given, declared = as_structure(structure)
        atoms = host_atoms(given, 3)
        if (stated := atoms.info.get("input_pressure")) and not pressure:
            logger.warning("The input's press of %g GPa is not applied. Give `pressure=`.", stated)
        if declared:
            group = CrystalGroup(*declared, atoms.cell.array)
        else:
            group = detect(atoms, symprec).group()
        group.atoms = atoms
        freedom = lattice_freedom(group)
        ranges = {
            name: np.multiply(GIVEN_LENGTH_FACTORS, value)
            if len(name) == 1
            else _angles_about(value)
            for name, value in freedom.values.items()
        }
        self._build(atoms, group, freedom, ranges, bounds, pressure)
        given_clearance = float(self.pairs.clearance(self._given[None]))
        self._closest = min(COLLISION_DISTANCE, 0.9 * given_clearance)
        self._is_guess = False
        self._warn_of_held_atoms()

    @classmethod
    def from_wyckoff(
        cls,
        symbol: str | int,
        sites: Mapping[str, str | Sequence[str]],
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        pressure: float = 0.0,
        oriented: bool = False,
    ) -> Self:
        """A crystal of which only the symmetry is known, in its conventional cell.

        Args:
            symbol: As for `space_group`.
            sites: Each element's Wyckoff positions, as in `{"Ti": "2a", "O": ["4f", "4g"]}`.
            bounds: `(low, high)` for any lengths and angles. By default they are wide, around
                the volume that the atoms' sizes suggest.
            pressure: In GPa.
            oriented: As for the constructor.
        """
        unit = space_group(symbol)
        atoms = _atoms_on_wyckoff_positions(unit, sites)
        volume = usual_volume(atoms.numbers)
        length = (volume / float(unit.cell.det())) ** (1 / 3)
        operations = unit.rotations, unit.translations
        group = CrystalGroup(*operations, length * unit.cell, name=unit.name, number=unit.number)
        atoms.set_cell(group.cell.numpy(), scale_atoms=True)
        freedom = lattice_freedom(group)
        factors = CUBIC_LENGTH_FACTORS if len(freedom.values) == 1 else NONCUBIC_LENGTH_FACTORS
        ranges = {
            n: np.multiply(factors, length) if len(n) == 1 else (60, 125) for n in freedom.values
        }
        space = cls.__new__(cls)
        space._build(atoms, group, freedom, ranges, bounds, pressure, exact=True)
        space._is_guess, space._is_oriented = True, oriented
        return space

    @staticmethod
    def from_formula(
        formula: str,
        max_atoms: int = DEFAULT_MAX_ATOMS,
        groups: Iterable[int | str] | None = None,
        pressure: float = 0.0,
        *,
        moments: Mapping[str, float] | None = None,
    ) -> FormulaSpace:
        """All crystals of a composition, for structure prediction. Values are in eV per atom.

        Args:
            formula: Up to four elements, as in `"Al2O3"`. Only their ratio counts.
            max_atoms: The largest number of atoms in a primitive cell, up to 24.
            groups: The space groups that candidates start in, by number or symbol; by default all.
                A candidate may relax to a higher symmetry.
            pressure: In GPa. The value is then the enthalpy.
            moments: Each element's initial magnetic moment, as in `{"Fe": 4}`.
        """
        unit, *others = end_members(formula, moments)
        if others:
            raise ValueError(f"{formula} is not one formula. Use ChemicalSystem({formula!r}).")
        return FormulaSpace(unit, max_atoms, groups, pressure)

    @property
    def untested(self) -> list[str]:
        """What a search of this space cannot find."""
        name = self.group.name
        return [f"Lower symmetry than {name} was not tried: use flexible=True, or --flexible."]

    def _build(
        self,
        atoms: Atoms,
        group: CrystalGroup,
        freedom: LatticeFreedom,
        usual: dict[str, Any],
        bounds: Mapping[str, Any] | None,
        pressure: float,
        exact: bool = False,
    ) -> None:
        self._pressure = checked_pressure(pressure)
        ranges = _ranges(usual, bounds)
        if held := {name: (bounds or {})[name][0] for name in usual.keys() - ranges.keys()}:
            group, freedom = _with_lattice_held(held, atoms, group, freedom)
        self.group = group
        self._template = atoms
        self._freedom = freedom
        given = atoms.get_scaled_positions(wrap=False)
        orbits = primitive_orbits(group, given, site_kinds(atoms), 1e-6 if exact else None)
        members, positions = nearest_members(group, orbits, given)
        self._sources = orbits.sources[orbits.firsts]
        self._sites = self._free_sites(positions)
        super().__init__(**ranges, **{name: site for name, (_, site) in self._sites.items()})
        self._given = self._parameters(group.cell.numpy(), positions)

        basis = group.primitive.basis
        axes = np.zeros((self.dim, len(orbits.positions), 3))  # in the primitive cell
        for name, site, at in self.parts():
            if name in self._sites:
                orbit = orbits.sources == self._sites[name][0]
                along = site.axes @ np.linalg.inv(basis)
                axes[at, orbit] = np.einsum("aij,kj->kai", orbits.rotations[orbit], along)
        self._whole = self._placement(positions, axes[:, members] @ basis, np.eye(3))
        primitive = self._placement(orbits.positions, axes, basis)
        self._pair_up(primitive, orbits.sources, orbits.firsts)
        moments = atoms.get_initial_magnetic_moments().round(1).reshape(len(atoms), -1)
        marks = np.column_stack([site_kinds(atoms), moments])
        kinds = np.unique(marks, axis=0, return_inverse=True)[1]
        kinds = kinds.ravel()[orbits.sources]
        self._maps = InvariantMaps(group, self.pairs, orbits.sources, kinds, self._typical_points)
        self._labels = [label_of(group, positions[i]) for i in self._sources]
        self._announce()

    @cached_property
    def embedding(self) -> JointEmbedding:
        """The invariant features. For an energy, the pair terms hold the distances instead."""
        return self._embedding(is_pooled=not self._is_oriented)

    def _embedding(self, is_pooled: bool) -> JointEmbedding:
        if not is_pooled:
            return RigidSpace.embedding.func(self)  # type: ignore[attr-defined]
        maps = self._maps
        of_pairs = [] if self._is_energy else [maps.distances, maps.patterson]
        parts = [maps.orbifold, *of_pairs]
        return JointEmbedding([(0, part) for part in parts])

    @cached_property
    def _oriented(self) -> Self | None:  # type: ignore[override]
        return None if self._is_oriented else self._variant(_is_oriented=True)

    def _typical_points(self) -> Tensor:
        clear = self.clear_sample(TYPICAL_POINTS, seed=0)
        return clear if len(clear) > TYPICAL_POINTS / 8 else self.sample(TYPICAL_POINTS, seed=0)

    def _free_sites(self, positions: np.ndarray) -> dict[str, tuple[int, Site]]:
        """For each orbit that can move: its name, its first atom, and its parameter."""
        symbols = [self._template.symbols[i] for i in self._sources]
        sites, seen = {}, Counter[str]()
        for source, symbol in zip(self._sources.tolist(), symbols, strict=True):
            seen[symbol] += 1
            position = free_position(
                self.group, positions[source], pinned=source == self._sources[0]
            )
            if len(position.axes):
                name = symbol if symbols.count(symbol) == 1 else f"{symbol}{seen[symbol]}"
                is_general = len(position.axes) == 3
                sites[name] = source, Site(self.group, None if is_general else position)
        return sites

    def _placement(
        self, positions: np.ndarray, axes: np.ndarray, basis: np.ndarray
    ) -> StrainedPlacement:
        """The map that takes the given structure's point to these positions in the cell `basis`."""
        freedom, given = self._freedom, self._given.numpy()
        shape_axes = np.pad(freedom.axes, ((0, self.dim - len(freedom.axes)), (0, 0)))
        standard = standard_cell(torch.tensor(freedom.origin + given @ shape_axes)[None])[0].numpy()
        rotation = np.linalg.solve(freedom.combination @ standard, self.group.cell.numpy())
        return StrainedPlacement(
            positions - np.tensordot(given, axes, 1),
            axes,
            rotation,
            shape_origin=freedom.origin,
            shape_axes=shape_axes,
            combination=basis @ freedom.combination,
        )

    def _pair_up(
        self, primitive: StrainedPlacement, sources: np.ndarray, firsts: np.ndarray
    ) -> None:
        """Pair one atom of each orbit with all, weighted so as to give the energy of one atom."""
        pairs = np.array(list(itertools.product(firsts, range(len(sources)))))
        channels, species = species_channels(*self._template.numbers[sources][pairs].T)
        weights = np.bincount(sources)[sources[pairs[:, 0]]] / (2 * len(sources))
        x = self._given.repeat(2 ** len(self._freedom.axes), 1)
        ends = [(p.low, p.high) for p in self.parameters.values() if isinstance(p, Real)]
        x[:, self.bounded] = torch.tensor(list(itertools.product(*ends)), dtype=torch.float64)
        cells = primitive(torch.cat([self._given[None], x]))[1].numpy()
        volumes = np.abs(np.linalg.det(cells))
        # In smaller cells than these the atoms always collide, and very many images are needed.
        cells = [
            c * max(1, (0.4 * volumes[0] / v) ** (1 / 3))
            for c, v in zip(cells, volumes, strict=True)
            if v > 0.05 * volumes[0]
        ]
        shifts = np.unique(np.vstack([image_shifts(cell, BOND_CUTOFF) for cell in cells]), axis=0)
        bonds, count = bond_lengths(*species.T), len(self._template)
        self.pairs = PairFeatures(primitive, pairs, channels, shifts, weights, bonds, count)

    def _warn_of_held_atoms(self) -> None:
        moves = self._whole.axes.numpy() @ self._template.cell.array
        forbidden = moves - np.einsum("nij,dnj->dni", freedom_of(self._template), moves)
        if np.abs(forbidden).max() > 1e-6:
            logger.warning("The search moves atoms that the constraints hold, as symmetry allows.")

    def _summary(self) -> str:
        symbols = self._template.symbols[self._sources]
        sites = ", ".join(f"{s} on {label}" for s, label in zip(symbols, self._labels, strict=True))
        free = ", ".join(self.parameters)
        return f"{self.group.name} with {sites}; {self.dim} free parameters in {free}"

    @property
    def starts(self) -> Tensor:
        """The structure as given."""
        return self.encoded([]) if self._is_guess else self._given[None]

    @property
    def _lattice_columns(self) -> np.ndarray:
        return np.arange(len(self.columns)) < int(self.bounded.sum())

    def strain_steps(self, x: Tensor) -> Tensor:
        """`D x D` steps from an encoded point that each strain the crystal, or its bonds, by 1."""
        (positions,), (cell,) = self._whole(x[None])
        moved, cells = self._whole(x + DIFFERENCE_STEP * torch.eye(self.dim).double())
        strains = cell.inverse() @ (cells - cell)
        shifts = (moved - positions) @ cell / (TYPICAL_BOND_LENGTH * len(positions) ** 0.5)
        symmetric_strains = (strains + strains.mT) / 2
        changes = torch.cat([symmetric_strains.flatten(1), shifts.flatten(1)], 1) / DIFFERENCE_STEP
        return torch.linalg.cholesky(changes @ changes.T).inverse()

    def under_tension(self, evaluation: Evaluation, tension: float) -> Evaluation:
        """The evaluation with `tension`, in eV/Å³, added to its stress along all axes."""
        if evaluation.gradient is None or not tension:
            return evaluation
        point = self.unflatten(evaluation.point)
        stress = np.repeat([tension - self._pressure, 0], 3)
        change = self._gradient(point, np.zeros((len(self._template), 3)), stress)
        return evaluation._replace(gradient=evaluation.gradient + change)

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (positions,), (cell,) = self._whole(x[None])
        return positions @ cell, cell

    def _parameters(self, cell: np.ndarray, positions: np.ndarray) -> Tensor:
        shape = cell_to_cellpar(np.linalg.solve(self._freedom.combination, cell))
        lattice = (shape - self._freedom.origin) @ np.linalg.pinv(self._freedom.axes)
        sites = [site.encode(positions[source]) for source, site in self._sites.values()]
        return torch.tensor(np.concatenate([lattice, *sites]))

    def _locate(self, atoms: Atoms) -> Tensor:
        return self._parameters(atoms.cell.array, atoms.get_scaled_positions(wrap=False))

    def _aligned(self, atoms: Atoms) -> Atoms:
        """Undo a code's rotation of the cell, and the drift of a polar crystal as it relaxes."""
        positions, results = atoms.get_scaled_positions(wrap=False), results_of(atoms)
        first, polar = self._sources[0], self.group.rotations.numpy().mean(0)
        positions -= polar @ (
            positions[first] - self._whole(self._given[None])[0][0, first].numpy()
        )
        cell = self._geometry(self._parameters(atoms.cell.array, positions))[1].numpy()
        left, _, right = np.linalg.svd(np.linalg.solve(atoms.cell.array, cell))
        turn, aligned = left @ right, atoms.copy()
        aligned.cell = atoms.cell.array @ turn
        aligned.positions = positions @ aligned.cell.array
        return with_results(aligned, rotated(results, turn))

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m`. Two descriptions of one crystal have equal pairs, and so 0."""
        if not len(x1) or not len(x2):
            return x1.new_zeros(len(x1), len(x2))
        if self._is_oriented:
            return super().distance(x1, x2)
        # The absolute difference spreads a search's points better than `dissimilarity` does.
        offsets = self.pairs(x1)[:, None] - self.pairs(x2)
        by_pairs = (offsets * self.pairs.taper.repeat(self.pairs.num_channels)).norm(dim=-1)
        return super().distance(x1, x2).minimum(by_pairs / FINGERPRINT_UNIT)

    def _describe(self, x: Tensor) -> pd.DataFrame:
        """The table of the points, with the space group detected in each one's structure."""
        names = [
            crystal_operations(self.atoms(self.decode(point)), MODEL_SYMPREC)[3] for point in x
        ]
        return super()._describe(x).assign(symmetry=names)


flexible_form_of(CrystalParameters)(StrainedCrystal)


def _angles_about(angle: float) -> tuple[float, float]:
    lowest = max(angle - GIVEN_ANGLE_MARGIN, angle / 2)
    highest = min(angle + GIVEN_ANGLE_MARGIN, (angle + 180) / 2)
    return lowest, highest


def _ranges(defaults: dict[str, Any], bounds: Mapping[str, Any] | None) -> dict[str, Real]:
    if unknown := set(bounds or {}) - defaults.keys():
        raise ValueError(
            f"Cannot bound {', '.join(sorted(unknown))}: the free lattice parameters are "
            f"{', '.join(defaults)}. Atoms range over their whole Wyckoff positions."
        )
    given = defaults | dict(bounds or {})
    ranges = {name: Real(*ends) for name, ends in given.items() if ends[0] != ends[1]}
    angles = [real for name, real in ranges.items() if len(name) > 1]
    if any(real.low <= 0 for real in ranges.values()) or any(a.high >= 180 for a in angles):
        raise ValueError(f"Lengths must be positive, and angles between 0 and 180; got {bounds}.")
    return ranges


def _with_lattice_held(
    held: dict[str, float], atoms: Atoms, group: CrystalGroup, freedom: LatticeFreedom
) -> tuple[CrystalGroup, LatticeFreedom]:
    """Strain the atoms to these lengths and angles, which are then no longer free."""
    values = np.array([list(v.values()) for v in (freedom.values, freedom.values | held)])
    shapes = torch.tensor(freedom.origin + values @ freedom.axes)
    before, after = freedom.combination @ standard_cell(shapes).numpy()
    atoms.set_cell(after @ np.linalg.solve(before, group.cell.numpy()), scale_atoms=True)
    strained = CrystalGroup(
        group.rotations, group.translations, atoms.cell.array, name=group.name, number=group.number
    )
    is_held = np.array([name in held for name in freedom.values])
    return strained, freedom._replace(
        values={name: value for name, value in freedom.values.items() if name not in held},
        axes=freedom.axes[~is_held],
        origin=freedom.origin + values[1, is_held] @ freedom.axes[is_held],
    )


def _atoms_on_wyckoff_positions(
    group: CrystalGroup, sites: Mapping[str, str | Sequence[str]]
) -> Atoms:
    """Atoms at arbitrary, distinct points of their Wyckoff positions."""
    if not sites or any(symbol not in atomic_numbers for symbol in sites):
        raise ValueError(f"Give elements and their positions, as in {{'O': '4f'}}; got {sites}.")
    atoms, random = Atoms(cell=group.cell.numpy(), pbc=True), np.random.default_rng(0)
    for symbol, letters in sites.items():
        for letter in letters.replace(",", " ").split() if isinstance(letters, str) else letters:
            axes, origin = lettered_position(group, letter)
            orbit = group.orbit(origin + random.random(len(axes)) @ axes)
            if len(atoms) and group.distance(orbit[0], atoms.get_scaled_positions()).min() < 1e-6:
                raise ValueError(f"{letter} is a fixed point, and so holds one species only.")
            atoms += Atoms([symbol] * len(orbit), group.to_cartesian(orbit).numpy())
    return atoms
