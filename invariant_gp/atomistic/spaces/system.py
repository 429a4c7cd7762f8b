"""All crystals of a chemical system or of one formula, up to a number of atoms in the cell."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from ase.stress import voigt_6_to_full_3x3_stress
from ase.units import GPa
from torch import Tensor

from invariant_gp.atomistic.codes.calculators import faults_for_new_cells
from invariant_gp.atomistic.potential.cells import AnyCell, AnyComposition
from invariant_gp.atomistic.potential.environments import Environments
from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.atomistic.potential.training import OTHER_PROPERTY_ADVICE
from invariant_gp.atomistic.results import reordered, results_of, with_results
from invariant_gp.atomistic.spaces.calculation import parts_of
from invariant_gp.atomistic.spaces.compositions import Compositions, end_members
from invariant_gp.atomistic.spaces.hosts import (
    checked_pressure,
    contact_lengths,
    crystal_lengths,
    usual_volume,
)
from invariant_gp.atomistic.spaces.learned import PotentialSpace
from invariant_gp.atomistic.spaces.random_crystals import derivative, prototypes
from invariant_gp.atomistic.spaces.seeds import ground_states_of, read_seeds, substituted
from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.space import Point
from invariant_gp.structures.batch import Crystals, reduced_cell
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.support.isolation import process_settings
from invariant_gp.symmetry.detection import symmetrised, symmetry_dataset
from invariant_gp.symmetry.symbols import space_group

MAX_CANDIDATE_ATOMS = 24  # in a larger cell, random candidates rarely hit the lowest phase
MAX_SEED_ATOMS = 40  # of each end member in a seed or an earlier calculation; alpha-S has 32
DEFAULT_MAX_ATOMS = 12  # for `max_atoms`; larger cells hold far more structures to search
EXTRA_ROWS = 7  # rows of a point after its atoms: 3 of strain, 3 of the cell, 1 of formula units
# In angstroms. A point holds the strain times this length, so that the strain of a cell of 12 atoms
# is as stiff as the displacement of an atom.
STRAIN_LENGTH = 4.0
SAME_PHASE_DISTANCE = 0.1  # the `distance` within which two crystals are one phase
# In bond lengths. A crystal with a nearer pair of atoms is rejected. It is low because cations
# under pressure come nearer than covalent atoms do.
COLLISION_DISTANCE = 0.6
START_VOLUME_FACTORS = 0.95, 1.35  # times a relaxed volume, as a random crystal needs more room
SYMPREC = 0.03  # angstrom; symmetrising a structure removes distortions up to this size
LOOSE_SYMPREC = 0.2  # angstrom; a supercell that is this near a smaller cell is relaxing into it
GROUP_CACHE_SIZE = 4096  # crystals; the stopping test compares about 1,000 again and again
MIN_VOLUME_FACTOR = 0.4  # times the usual volume; no crystal is denser at zero pressure
# A crystal counts as a gas above this multiple of the volume of packed van der Waals spheres.
MAX_VOLUME_FACTOR = 3.0  # solid hydrogen has 2.4
HALVING_PRESSURE = 50 * GPa  # halves the smallest allowed volume, as it does for the softest metals
COMMON_SHARE = 0.75  # the share of candidates that is drawn from `COMMON_GROUPS` only
# The space groups of most inorganic crystals.
COMMON_GROUPS = {2, 11, 12, 14, 15, 19, 33, 36, 55, 58, 61, 62, 63, 71, 88, 122, 123, 127, 129, 136}
COMMON_GROUPS |= {139, 140, 141, 148, 160, 164, 166, 167, 176, 186, 189, 191, 193, 194, 198, 205}
COMMON_GROUPS |= {216, 221, 223, 225, 227, 229}
# Scales the chance of drawing a pure element whose ground state is already a seed. Nearly every
# group can hold an element, so elements would otherwise be 40% of a binary's candidates.
ELEMENT_WEIGHT = 0.2
MAX_DRAWS = 200  # attempts per wanted candidate, after which `sample` returns fewer
# A range is searched at pressures evenly spaced in log(p + SOFT_MODULUS), since volumes then
# change in about even steps.
SOFT_MODULUS = 10 * GPa  # the bulk modulus of a soft solid
# The largest ratio of p + SOFT_MODULUS between neighbouring pressures. Interpolating between them
# then errs by 2 meV in lithium.
MAX_PRESSURE_RATIO = 1.6
MAX_PRESSURE = 1e6 * GPa  # a higher one was surely given in pascals
MAX_WINDOW = 1.0  # eV per atom; a wider window was surely given in meV


class ChemicalSystem(PotentialSpace):
    """All crystals that two or three end members can form, or those of one formula.

    `explore` finds their lower convex hull. Values are enthalpies in eV per atom, at the lowest
    pressure. A point is an array, which `atoms` and `point` convert.

    Args:
        system: Elements as in `"Li-Al"`, compounds as in `"MgO-SiO2"`, or one formula. There may
            be four elements in all.
        max_atoms: The largest number of atoms in a random candidate's primitive cell, up to 24.
        groups: The space groups that random candidates start in, by number or symbol; by default
            all. A candidate may relax to a higher symmetry.
        pressure: In GPa, or a range `(low, high)`.
        seeds: Uncalculated structures in any cell: `Atoms`, pymatgen's, files or folders. One of
            other elements is a prototype, which gets the system's elements and a scaled cell.
        window: Also find the metastable phases up to this many eV per atom above the hull, less
            the tolerance.
        moments: Each element's initial magnetic moment, as in `{"Fe": 4}`.
        ground_states: Whether the known crystals of the end members that are elements are seeds.
    """

    _varies_cell = True
    _released_as: tuple[type, ...] = ()
    resolution = _tolerance = 0.005  # eV per atom, about the error of a usual k-mesh

    def __init__(
        self,
        system: str | Sequence[Atoms],
        max_atoms: int = DEFAULT_MAX_ATOMS,
        groups: Iterable[int | str] | None = None,
        pressure: float | Sequence[float] = 0.0,
        *,
        seeds: Any = (),
        window: float = 0.0,
        moments: Mapping[str, float] | None = None,
        ground_states: bool = True,
    ) -> None:
        are_units = isinstance(system, list) and system and isinstance(system[0], Atoms)
        self._system = Compositions(system if are_units else end_members(system, moments))  # type: ignore[arg-type]
        self._check_sizes(max_atoms, window)
        self._max_atoms, self._window = int(max_atoms), float(window)
        self._pressures = _pressure_grid(pressure)
        self._pressure = float(self._pressures[0])
        self._all_units = self._system.up_to(self._max_atoms)
        self._groups, self._has_all_groups = self._feasible_groups(groups), groups is None
        self._template, self._members, self._units = self._system.template(self._capacity)
        super().__init__(len(self._template) + EXTRA_ROWS, prefix="positions_")
        elements = [m.symbols[0] for m in self._system.members if len(m) == 1 and ground_states]
        known = [atoms for symbol in elements for atoms in ground_states_of(symbol)]
        self._ground_states = self._seed_points(known)
        self._seeds = self._seed_points(read_seeds(seeds))

    @property
    def _capacity(self) -> int:
        """The atoms of each end member that a point has room for."""
        return MAX_SEED_ATOMS

    def _check_sizes(self, max_atoms: int, window: float) -> None:
        least, name = self._system.sizes.max(), self._system.names[self._system.sizes.argmax()]
        if max_atoms not in range(least, MAX_CANDIDATE_ATOMS + 1):
            raise ValueError(
                f"max_atoms must hold the {least} atoms of {name}, and be at most "
                f"{MAX_CANDIDATE_ATOMS}; got {max_atoms}. For a formula with more atoms, use "
                "from_wyckoff."
            )
        is_number = isinstance(window, Real) and not isinstance(window, bool)
        if not is_number or not 0 <= window <= MAX_WINDOW:
            raise ValueError(
                f"window is a height above the hull in eV per atom, as in 0.05; got {window!r}."
            )

    def _seed_points(self, structures: Iterable[Atoms]) -> Tensor:
        """The primitive cells of seeds, with the system's elements on any prototype's sites."""
        points = []
        for atoms in structures:
            _check_crystal(atoms)
            atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
            is_own = self._system.units_of(atoms.numbers) is not None
            for seed in [atoms] if is_own else substituted(atoms, self._system):
                points.append(self._ideal_point(seed))
                clearance = self.features.environments.closest(self.crystals(points[-1]))
                if clearance < COLLISION_DISTANCE:
                    raise ValueError(
                        f"The seed {seed.symbols.formula:hill} has atoms that overlap. Give its "
                        "lengths in angstroms."
                    )
        return torch.stack(points) if points else self.encoded([])

    def _feasible_groups(self, groups: Iterable[int | str] | None) -> list[int]:
        if groups is None:
            return list(range(1, 231))
        listed = [groups] if isinstance(groups, str) or not np.iterable(groups) else groups
        with process_settings, warnings.catch_warnings():
            warnings.simplefilter("ignore", SymmetryWarning)  # the choice of origin has no effect
            numbers = sorted({space_group(symbol).number or 1 for symbol in listed})
        sizes = [counts[counts > 0] for counts in self._all_units @ self._system.contents]
        if feasible := [n for n in numbers if any(map(prototypes(n).holds, sizes))]:
            return feasible
        raise ValueError(
            f"None of the groups {numbers} has Wyckoff positions for {self._system.name} within "
            f"{max(map(sum, sizes))} atoms. Allow more groups, or raise max_atoms."
        )

    def __repr__(self) -> str:
        ends = " to ".join(f"{p:g}" for p in dict.fromkeys(self._pressures[[0, -1]] / GPa))
        pressure = f", {ends} GPa" if self._pressures.any() else ""
        atoms = f"up to {max(self._all_units @ self._system.sizes)} atoms"
        groups = f"{len(self._groups)} space groups"
        return f"{type(self).__name__}({self._system.name}, {atoms}, {groups}{pressure})"

    def _bond_lengths(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return crystal_lengths(first, second, self._pressure)

    @cached_property
    def features(self) -> PointFeatures:
        """The invariant map that the model is built on."""
        elements, kinds = np.unique(self._template.numbers, return_inverse=True)
        environments = Environments(elements, self._bond_lengths, self._pressure, per_atom=True)
        tables = {"elements": elements, "kinds": kinds, "units": self._units}
        cell, length = self._template.cell.array, np.array(STRAIN_LENGTH)
        return PointFeatures(environments, self._map(**tables, cell=cell, strain_length=length))

    def _map(self, **tables: np.ndarray) -> AnyCell:
        """The map from points to crystals."""
        tables |= {"members": self._members, "sizes": self._system.sizes}
        return AnyComposition.from_tables(**tables, pressures=self._pressures)

    def _crystals(self, x: Tensor) -> Crystals:
        return self.features.crystals(x)

    @cached_property
    def starts(self) -> Tensor:
        """Some random symmetric crystals."""
        return self.sample(16, seed=0)

    def sample(self, count: int, seed: int, volume: Any = None) -> Tensor:
        """Up to `count` random symmetric crystals, around a `volume` in Å³ per atom."""
        random, found = np.random.default_rng(seed), self.encoded([])
        shares = self._all_shares.numpy()
        # `volume` is one number, or one for each composition.
        volumes = np.asarray(volume if volume is not None else 0.0)
        is_solid = (volumes > 0) & (volumes < shares @ self._gas_volumes)
        volumes = np.where(is_solid, volumes, shares @ self._usual_volumes)
        for _ in range(MAX_DRAWS):
            attempts = (self._draw_crystal(volumes, random) for _ in range(count))
            draws = [x for x in attempts if x is not None]
            if draws:
                x = torch.stack(draws)
                found = torch.cat([found, x[self.clearance(x) >= 0]])
            if len(found) >= count:
                break
            volumes *= 1.01  # some groups and formulas pack loosely
        return found[:count]

    def _draw_crystal(self, volumes: np.ndarray, random: np.random.Generator) -> Tensor | None:
        """One attempt at a random crystal, given each composition's volume in Å³ per atom."""
        row = random.choice(len(volumes), p=self._chances)
        counts = self._all_units[row] @ self._system.contents
        room = volumes[row] * counts.sum() * random.uniform(*START_VOLUME_FACTORS)
        common = [number for number in self._groups if number in COMMON_GROUPS]
        groups = common if common and random.random() < COMMON_SHARE else self._groups
        present = counts[counts > 0].tolist()
        crystal = prototypes(int(random.choice(groups))).draw(present, room, random)
        return crystal and self._encoded(*crystal, self._all_units[row])

    @cached_property
    def _chances(self) -> np.ndarray:
        """The chance of drawing each composition: higher for large cells, with more structures."""
        sizes = self._all_units @ self._system.sizes
        weights = sizes / np.bincount(sizes)[sizes]
        for is_present in (self._shares(self._ground_states) > 0).unique(dim=0).numpy():
            weights[((self._all_units > 0) == is_present).all(1)] *= ELEMENT_WEIGHT
        return weights / weights.sum()

    def _derivatives(self, parents: Tensor, count: int, seed: int) -> Tensor:
        """Up to `count` supercells of these crystals, with a few atoms exchanged or removed."""
        if not len(parents) or not self._has_all_groups:  # a derivative may lie in any group
            return self.encoded([])
        random, children, rows = np.random.default_rng(seed), [], []
        elements, all_counts = self._system.elements, self._all_units @ self._system.contents
        structures = [self.atoms(self.decode(x)) for x in parents]
        for row in random.integers(len(parents), size=count).tolist():
            if (child := derivative(structures[row], elements, all_counts, random)) is not None:
                children.append(child)
                rows.append(row)
        x = self.encode_all(children)
        is_new = self.distance(x, parents)[range(len(x)), rows] >= SAME_PHASE_DISTANCE
        return x[is_new & (self.clearance(x) >= 0)]

    def _encoded(self, positions: np.ndarray, cell: np.ndarray, units: np.ndarray) -> Tensor:
        """The point of atoms that are listed element by element."""
        rows = np.zeros((self.dim // 3, 3))
        rows[self._slots(units)] = positions
        rows[-4:-1], rows[-1, : len(units)] = cell, units
        return torch.from_numpy(rows).flatten()

    def _slots(self, units: np.ndarray) -> np.ndarray:
        """The rows of a point that hold the atoms of this many units of each end member."""
        return np.flatnonzero(self._units < units[self._members] - 0.5)

    def atoms(self, point: Point) -> Atoms:
        """The crystal at a point, as new `Atoms`."""
        crystal = self.crystals(x := self.encode(point))
        atoms = self._template[self._slots(x[-3:].numpy())]
        atoms.cell, atoms.positions = crystal.cells[0].numpy(), crystal.positions.numpy()
        return atoms

    def symmetrised(self, x: Tensor) -> Tensor:
        """The point of a crystal's ideal and reduced primitive cell."""
        return self._ideal_point(self.atoms(self.decode(x)))

    def _ideal_point(self, atoms: Atoms) -> Tensor:
        with suppress(SymmetryError):
            primitive = symmetrised(atoms, SYMPREC, primitive=True)[0]
            # A primitive cell may hold no whole formula units of the end members: for example,
            # A3B + AB3 can reduce to AB.
            is_whole = self._system.units_of(primitive.numbers) is not None
            atoms = primitive if is_whole else symmetrised(atoms, SYMPREC)[0]
        atoms.cell = reduced_cell(atoms).numpy()
        atoms.wrap()
        return self.encode(self._located(atoms)[0])

    def table(self, x: Tensor) -> pd.DataFrame:
        """Each crystal's space group, Wyckoff positions, atom count, Å³ per atom and formula."""
        rows = []
        for point in x:
            atoms = self.atoms(self.decode(point))
            found, count = symmetry_dataset(atoms, SYMPREC), len(atoms)
            firsts, sizes = np.unique(found.crystallographic_orbits, return_counts=True)
            sites = ", ".join(
                f"{atoms.symbols[first]} {size}{found.wyckoffs[first]}"
                for first, size in zip(firsts, sizes * len(found.std_types) // count, strict=True)
            )
            volume = atoms.get_volume() / count
            formula = self._system.formula(atoms.numbers)
            rows.append([found.international, found.number, sites, count, volume, formula])
        columns = ["symmetry", "number", "wyckoff", "size", "volume", "formula"]
        return pd.DataFrame(rows, columns=columns)

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m`: the relative difference of radial distributions; 0.1 is a strain of about 1%.

        Crystals of different compositions are farther apart by 1. So are near ones whose primitive
        cells differ in size: the distributions of polytypes, such as fcc and hcp, are nearly equal.
        A window asks for each polytype, so there the space groups must agree too, which is slower.
        """
        if not len(x1) or not len(x2):
            return x1.new_zeros(len(x1), len(x2))
        environments = self.features.environments
        first, second = self.crystals(x1), self.crystals(x2)
        radial = environments.radial_distributions(first)
        other = radial if x2 is x1 else environments.radial_distributions(second)
        gaps = environments.radial.dissimilarity(radial, other) + ~self._are_same_formula(x1, x2)
        is_near = gaps < 2 * SAME_PHASE_DISTANCE
        if x2 is x1:
            is_near.fill_diagonal_(False)
        is_other_polytype = torch.zeros_like(is_near)
        for label in (_primitive_sizes, _space_groups) if self._window else (_primitive_sizes,):
            rows, columns = label(first, is_near.any(1)), label(second, is_near.any(0))
            is_other_polytype |= rows[:, None] != columns
        return gaps + (is_near & is_other_polytype)

    def _are_same_formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        return ((self._shares(x1)[:, None] - self._shares(x2)).abs() < 1e-9).all(2)

    def misplacement(self, first: Point, second: Point) -> float:
        """The `distance` of two points, which is about what the atoms differ by in angstroms."""
        return float(self.distance(*self.encode_all([first, second])[:, None]))

    def clearance(self, x: Tensor, margin: bool = False) -> Tensor:
        """A margin for each of `n` points: negative for a collision, collapsed cell or gas."""
        if not len(x):
            return x[:, 0]
        crystals, shares = self.crystals(x), self._shares(x)
        usual, gas = (shares @ x.new_tensor(v) for v in (self._usual_volumes, self._gas_volumes))
        least = MIN_VOLUME_FACTOR * usual / (1 + self._pressures[-1] / HALVING_PRESSURE)
        volumes = crystals.volumes / crystals.sizes
        room = (volumes / least - 1).minimum(1 - volumes / gas)
        return (self.features.environments.closest(crystals) - COLLISION_DISTANCE).minimum(room)

    def is_gas(self, x: Tensor) -> Tensor:
        """Whether each of `n` points is so dilute that small forces do not imply a minimum."""
        return self.volumes(x) > self._shares(x) @ x.new_tensor(self._gas_volumes)

    def volumes(self, x: Tensor) -> Tensor:
        """The volumes of `n` points, in Å³ per atom."""
        crystals = self.crystals(x)
        return crystals.volumes / crystals.sizes

    def _shares(self, x: Tensor) -> Tensor:
        """The share `n x M` of each crystal's atoms that each end member supplies."""
        return self.features.crystals.shares(x)  # type: ignore[operator]

    @cached_property
    def _all_shares(self) -> Tensor:
        """The share `C x M` of each candidate composition's atoms that each end member supplies."""
        atoms = torch.tensor(self._all_units * self._system.sizes).double()
        return atoms / atoms.sum(1, keepdim=True)

    @cached_property
    def _usual_volumes(self) -> np.ndarray:
        """The likely volume of each end member, in Å³ per atom."""
        return self._packed_volumes(self._bond_lengths)

    @cached_property
    def _gas_volumes(self) -> np.ndarray:
        """Each end member's volume in Å³ per atom beyond which atoms or molecules lose contact."""
        return MAX_VOLUME_FACTOR * self._packed_volumes(contact_lengths)

    def _packed_volumes(self, diameters: Callable[..., np.ndarray]) -> np.ndarray:
        units = [member.numbers for member in self._system.members]
        return np.array([usual_volume(z, diameters(z, z) / 2) / len(z) for z in units])

    def largest_force(self, x: Tensor, gradients: Tensor) -> Tensor:
        """For each of `n` points, the largest force in eV/Å or virial per atom in eV.

        In a range of pressures, the virial is taken at the searched pressure where it is smallest.
        """
        forces = [self._largest_force_at(x, gradients, p) for p in self._extra_pressures]
        return torch.stack(forces).amin(0)

    @property
    def _extra_pressures(self) -> np.ndarray:
        """The searched pressures less the lowest, at which the values are given, in eV/Å³."""
        return self._pressures - self._pressure

    def _largest_force_at(self, x: Tensor, gradients: Tensor, extra_pressure: float) -> Tensor:
        return torch.maximum(*self._force_and_virial(x, gradients, extra_pressure))

    def _force_and_virial(
        self, x: Tensor, gradients: Tensor, extra_pressure: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        rows, is_filled = gradients.view(len(x), -1, 3), self.features.crystals.filled(x)
        forces = rows[:, :-EXTRA_ROWS].norm(dim=2).masked_fill(~is_filled, 0.0)
        works = extra_pressure * self.volumes(x)[:, None, None] * torch.eye(3)
        virials = (STRAIN_LENGTH * rows[:, -EXTRA_ROWS:-4] + works).abs().amax((1, 2))
        return is_filled.sum(1) * forces.amax(1), virials

    @property
    def _has_best(self) -> bool:  # type: ignore[override]
        return len(self._system.members) == 1

    @property
    def signature(self) -> dict[str, object]:
        """The settings that a log must match to be resumed. The groups and seeds may differ."""
        return {
            "the species": self._template.get_chemical_formula("all"),
            "the magnetic moments": self._template.get_initial_magnetic_moments().tolist(),
            "the pressure": [1e3 * self._pressure],
            "the end members": self._system.name,
        }

    def job(self, objective: Any, parallel: bool) -> Callable[[Any], Any]:
        """The calculation that a worker runs. It warns of settings that suit one cell only."""
        for part in parts_of(objective):
            for fault in faults_for_new_cells(part):
                warnings.warn(fault, stacklevel=3)
        return super().job(objective, parallel)

    def evaluation(
        self, point: Point, value: Any = None, gradient: object = None, error: str = ""
    ) -> Evaluation:
        """The record of a calculation. A bare number is refused: it may be per cell or per atom."""
        if not isinstance(point, Atoms) and isinstance(value, float | int) and math.isfinite(value):
            raise ValueError(
                "A number could be the energy of the cell or of one atom. Tell the calculated "
                "`space.atoms(point)`, with forces and stress."
            )
        return super().evaluation(point, value, gradient, error)

    def of_property(self) -> Any:
        """Always raises, since this space models only energies."""
        raise ValueError(f"A formula's space models energies only. {OTHER_PROPERTY_ADVICE}")

    def _share(self, atoms: Atoms) -> float:
        return 1 / len(atoms)

    @property
    def _lattice_columns(self) -> np.ndarray:
        return np.arange(self.dim) >= 3 * len(self._template)

    def _gradient(self, point: Point, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The gradient of the enthalpy per atom, at a point without strain."""
        rows = np.full((self.dim // 3, 3), np.nan)
        rows[self._slots(self.flatten(point)[-3:])] = forces.mean(0) - forces
        total = voigt_6_to_full_3x3_stress(stress) + self._pressure * np.eye(3)
        rows[-EXTRA_ROWS:-4] = self.atoms(point).get_volume() * total / STRAIN_LENGTH
        return rows.ravel() / len(forces)

    def _located(self, structure: Any) -> tuple[Point, Atoms]:
        atoms = structure if isinstance(structure, Atoms) else as_atoms(structure)
        if (units := self._system.units_of(atoms.numbers)) is None:
            raise ValueError(
                f"The structure is {atoms.symbols.formula:hill}, not whole formula units of "
                f"{self._system.name}."
            )
        if (units * self._system.sizes > self._capacity).any():
            remedy = ", or raise max_atoms" if self._capacity < MAX_CANDIDATE_ATOMS else ""
            raise ValueError(
                f"The structure {atoms.symbols.formula:hill} is too large: this space holds "
                f"{self._capacity} atoms of an end member. Give a smaller cell of it{remedy}."
            )
        _check_crystal(atoms)
        members = atoms.numbers == self._system.elements[:, None]
        spins = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
        if any((spins[own] @ spins[own].T < 0).any() for own in members):
            raise ValueError(
                "The structure is antiferromagnetic, and this search cannot follow that."
            )
        order, ordered = members.nonzero()[1], self._template[self._slots(units)]
        ordered.cell, ordered.positions = atoms.cell.array, atoms.positions[order]
        point = self.decode(self._encoded(ordered.positions, ordered.cell.array, units))
        return point, with_results(ordered, reordered(results_of(atoms), order))


def _primitive_sizes(crystals: Crystals, is_wanted: Tensor) -> Tensor:
    """The number of atoms in each wanted crystal's primitive cell; spglib is 50 times slower."""
    numbers, positions, cells, owner = (part.numpy(force=True) for part in crystals)
    sizes = np.zeros(len(cells), dtype=int)
    for row in np.flatnonzero(is_wanted):
        kinds = numbers[owner == row]
        fractions = positions[owner == row] @ np.linalg.inv(cells[row])
        shifts = fractions[kinds == kinds[0]] - fractions[0]
        offsets = fractions[:, None] - fractions + shifts[:, None, None]
        is_close = np.linalg.norm((offsets - offsets.round()) @ cells[row], axis=3) < LOOSE_SYMPREC
        is_translation = (is_close & (kinds[:, None] == kinds)).any(2).all(1)
        sizes[row] = len(kinds) // is_translation.sum()
    return torch.from_numpy(sizes)


def _space_groups(crystals: Crystals, is_wanted: Tensor) -> Tensor:
    """The numbers of the wanted crystals' space groups, to within `LOOSE_SYMPREC`."""
    numbers, positions, cells, owner = (part.numpy(force=True) for part in crystals)
    groups = torch.zeros(len(cells), dtype=torch.long)
    for row in np.flatnonzero(is_wanted):
        parts = numbers[owner == row], positions[owner == row], cells[row]
        groups[row] = _space_group(*(tuple(part.flat) for part in parts))
    return groups


@lru_cache(maxsize=GROUP_CACHE_SIZE)
def _space_group(numbers: tuple, positions: tuple, cell: tuple) -> int:
    """A crystal's group from flat tuples, which can be cached; 0 if its atoms overlap."""
    atoms = Atoms(numbers, np.reshape(positions, (-1, 3)), cell=np.reshape(cell, (3, 3)))
    with suppress(SymmetryError):
        return symmetry_dataset(atoms, LOOSE_SYMPREC).number
    return 0


def _pressure_grid(pressure: Any) -> np.ndarray:
    """The pressures in eV/Å³ at which to search, from one in GPa or from a range."""
    is_range = isinstance(pressure, list | tuple | np.ndarray) and np.ndim(pressure) > 0
    if is_range and len(pressure) != 2:
        raise ValueError(f"A range of pressures is (low, high), in GPa; got {pressure}.")
    low, high = map(checked_pressure, pressure if is_range else [pressure] * 2)
    if not 0 <= low <= high < MAX_PRESSURE:
        raise ValueError(
            f"The pressure must be zero or positive, in GPa, and a range must rise; got {pressure}."
        )
    ratio = (high + SOFT_MODULUS) / (low + SOFT_MODULUS)
    steps = math.ceil(math.log(ratio, MAX_PRESSURE_RATIO))
    return low + (low + SOFT_MODULUS) * (np.geomspace(1, ratio, steps + 1) - 1)


def _check_crystal(atoms: Atoms) -> None:
    if not np.isfinite(np.append(atoms.positions, atoms.cell)).all() or atoms.cell.rank < 3:
        raise ValueError("The structure needs a cell, and finite coordinates.")
    if not atoms.pbc.all():
        raise ValueError("The structure is not periodic along all three axes, as a crystal is.")
