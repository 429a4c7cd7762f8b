"""The base of adsorbates and interstitials: a guest, listed after all the atoms of a host."""

import re
from collections import Counter

import numpy as np
import pandas as pd
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import atomic_numbers, chemical_symbols
from torch import Tensor, nn

from invariant_gp.atomistic.codes.inputs import OWN_ARRAYS
from invariant_gp.atomistic.spaces.hosts import MOMENT_TOLERANCE, Operations, bond_lengths, joined
from invariant_gp.atomistic.spaces.molecules import bond_tree, made_whole
from invariant_gp.atomistic.spaces.rigid import RigidSpace
from invariant_gp.representations.pairs import BOND_CUTOFF, PairFeatures, image_shifts
from invariant_gp.structures.constraints import HoldCentre, collective, sliding
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.sites import StructureLike
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.symmetry.lattice import Lattice, reduction

DISTANCE_UNIT = 2.0  # angstrom; a guest that moves this far has covered a `distance` of 1
# A host atom is a neighbour of the guest if it is at most this many times as far as the nearest
# one. Distances are measured in bond lengths, so that different elements can be compared.
NEIGHBOUR_RATIO = 1.15
MAX_RELAXATION = 1.5  # angstrom; a host's atom that has moved farther belongs to another structure
PATH_PATTERN = re.compile(r"[./]|CAR")


class GuestSpace(RigidSpace):
    """A space whose first parameter is a guest's site."""

    def _settle(self, host: Atoms, guest: Atoms, relax: bool) -> None:
        self.host, self.guest, self.relax = host, guest, relax
        self._template = joined(host, guest)

    def _pair_up(
        self,
        placement: nn.Module,
        cell: np.ndarray,
        numbers: np.ndarray,
        lengths: ArrayLike = bond_lengths,
    ) -> None:
        """Pair each of the guest's atoms with each of the host's, of these atomic `numbers`."""
        pairs = np.indices([len(self.guest), len(numbers)]).reshape(2, -1).T
        species = np.column_stack([self.guest.numbers[pairs[:, 0]], numbers[pairs[:, 1]]])
        species, channels = np.unique(species, axis=0, return_inverse=True)
        self._partners = numbers[pairs[:, 1]]
        self.pairs = PairFeatures(
            placement,
            pairs + [0, len(self.guest)],
            channels.ravel(),
            image_shifts(cell, BOND_CUTOFF),
            bonds=lengths(*species.T),
        )

    def holding(self) -> list[object]:
        """The constraints that keep the guest at its point while the host relaxes."""
        held: list[object] = [FixAtoms(range(len(self.host), len(self._template)))]
        # Unless its centre is held, the host would slide until the guest sits in a well.
        if (slides := sliding(self.host)).any():
            held.append(HoldCentre(len(self.host), slides))
        return held

    def _misplacement(self, offsets: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm(offsets, axis=1)
        if self.relax:
            gaps[: len(self.host)] *= gaps[: len(self.host)] > MAX_RELAXATION
        return gaps

    def _describe(self, x: Tensor) -> pd.DataFrame:
        table = super()._describe(x)
        rows = zip(x, table["symmetry"], strict=True)
        return table.assign(neighbours=[self._neighbours(*row) for row in rows])

    def _neighbours(self, x: Tensor, symmetry: str) -> str:
        """The host's atoms that the guest touches, as in `3 Cu`."""
        counts = Counter(self._touching(x).tolist())
        return ", ".join(f"{count} {chemical_symbols[z]}" for z, count in sorted(counts.items()))

    def _touching(self, x: Tensor) -> np.ndarray:
        """The atomic number of each neighbour of the guest's most tightly bound atom."""
        lengths = self.pairs.stretches(x[None])[0].numpy().reshape(len(self.guest), -1)
        lengths = lengths[lengths.min(1).argmin()]
        of_one_atom = self._partners[: len(self._partners) // len(self.guest)]
        partners = of_one_atom.repeat(len(self.pairs.shifts))
        return partners[lengths < NEIGHBOUR_RATIO * lengths.min()]


def guest_atoms(guest: StructureLike) -> Atoms:
    """A guest from its symbol, or from a structure, in one piece and without a cell."""
    if isinstance(guest, str) and guest in atomic_numbers:
        return Atoms(guest)
    if isinstance(guest, str) and not PATH_PATTERN.search(guest):
        raise ValueError(
            f"{guest!r} is no element. For a molecule give Atoms, as from ase.build.molecule."
        )
    atoms = as_atoms(guest)
    if not len(atoms):
        raise ValueError("The guest has no atoms.")
    atoms.positions = made_whole(atoms.positions, bond_tree(atoms), atoms.cell, atoms.pbc)
    atoms.cell, atoms.pbc, atoms.info = np.zeros(3), False, {}
    atoms.constraints = collective(atoms)  # fixed positions refer to its own box: drop them
    for name in {*OWN_ARRAYS, "momenta"} & atoms.arrays.keys():
        del atoms.arrays[name]
    return atoms


def for_magnetic_guests(found: Operations, guest: Atoms) -> Operations:
    """Drop the operations that turn the host's magnetic moments relative to the guest's."""
    moments = guest.get_initial_magnetic_moments()
    if np.abs(moments).max() < MOMENT_TOLERANCE:
        return found
    found = found.where(found.keeps)
    if moments.ndim == 1:
        return found
    turned = moments @ found.cartesian * np.linalg.det(found.cartesian)[:, None, None]
    return found.where(np.abs(turned - moments).max((1, 2)) < MOMENT_TOLERANCE)


def for_periodic_guests(found: Operations, dim: int, size: float) -> Operations:
    """Drop the operations that the supercell breaks, if a guest of this size feels its images."""
    cell = found.cell[:dim]
    shortest = Lattice(np.linalg.cholesky((reduced := reduction(cell) @ cell) @ reduced.T)).shortest
    return found if shortest - size >= BOND_CUTOFF else found.where(found.fit_the_cell)
