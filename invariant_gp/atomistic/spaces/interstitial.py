"""An atom anywhere in a crystal."""

from functools import cached_property
from typing import Any

import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.guest import FlexibleGuest
from invariant_gp.atomistic.spaces.guests import (
    DISTANCE_UNIT,
    GuestSpace,
    for_magnetic_guests,
    for_periodic_guests,
    guest_atoms,
)
from invariant_gp.atomistic.spaces.hosts import (
    NOBLE_GASES,
    SYMPREC,
    contact_lengths,
    detect,
    host_atoms,
)
from invariant_gp.atomistic.spaces.rigid import COLLISION_DISTANCE, flexible_form_of
from invariant_gp.representations.pairs import probe_placement
from invariant_gp.structures.sites import StructureLike, site_kinds
from invariant_gp.symmetry.orbits import primitive_orbits

# The collision distance is at most this share of the clearance in the largest void, so that the
# guest can pass between voids. In a close packing, a bottleneck has 0.82 of that clearance.
BOTTLENECK_RATIO = 0.72
MIN_PORE_RADIUS = 1.6  # bond lengths; a void this far from every atom is beyond any bond's reach


class Interstitial(GuestSpace):
    """One more atom in a host crystal. A point is its fractional position in the host's cell.

    Args:
        host: The cell to calculate in, usually a supercell: a path, `Atoms` or a `Structure`.
        guest: An element's symbol, or `Atoms` of one atom.
        flexible: Move every atom that the constraints leave free. A point is then the `N x 3`
            positions of all atoms, and each evaluation is one single-point calculation.
        relax: Relax the host's free atoms at each point, with the guest held. Without constraints
            the host's centre of mass is held too.
        symprec: How far an atom may be from its symmetric position, in angstroms.
    """

    _is_bare = True

    def __init__(
        self,
        host: Any,
        guest: Any,
        *,
        flexible: bool = False,
        relax: bool = False,
        symprec: float = SYMPREC,
    ) -> None:
        self._settle(host_atoms(host, 3), guest_atoms(guest), relax)
        if len(self.guest) != 1:
            raise ValueError(
                f"An interstitial is one atom; got {self.guest.get_chemical_formula()}."
            )
        found = for_magnetic_guests(detect(self.host, symprec, relax), self.guest)
        self.group = for_periodic_guests(found, 3, 0.0).group()
        super().__init__(site=self.group)
        sites = primitive_orbits(
            self.group, self.host.get_scaled_positions(), site_kinds(self.host)
        )
        placement = probe_placement(self.group, sites.positions)
        pairing = placement, self.group.lattice.cell, self.host.numbers[sites.sources]
        self._pair_up(*pairing)
        trials = self.sample(1024, seed=0)
        room = self.pairs.clearance(trials)
        self._pore = trials[room.argmax()][None] if room.max() > MIN_PORE_RADIUS else trials[:0]
        if len(self._pore) and self.guest.numbers[0] in NOBLE_GASES:
            self._pair_up(*pairing, contact_lengths)
        largest_clearance = float(self.pairs.clearance(trials).max())
        self._closest = min(COLLISION_DISTANCE, BOTTLENECK_RATIO * largest_clearance)
        self._announce()

    @property
    def starts(self) -> Tensor:
        """The centre of a pore, if any. Points near its walls say little of an unbonded guest."""
        return self._pore

    def _summary(self) -> str:
        return f"{self.guest.symbols} in {self.host.get_chemical_formula()}, {self.group.name}"

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cell = torch.tensor(self.host.cell.array)
        return torch.cat([torch.tensor(self.host.positions), x[None] @ cell]), cell

    def _locate(self, atoms: Atoms) -> Tensor:
        return torch.tensor(self.host.cell.scaled_positions(atoms.positions[-1:])[0])

    @cached_property
    def strides(self) -> Tensor:
        """The changes of the inputs that move the atom by one angstrom along each axis."""
        return self.group.cell.inverse()

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m` distances between orbits, in units of 2 angstroms."""
        return super().distance(x1, x2) * self.group.domain.size / DISTANCE_UNIT

    def separation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m` between points, if the group had its translations only."""
        return super().separation(x1, x2) * self.group.domain.size / DISTANCE_UNIT


@flexible_form_of(Interstitial)
class FlexibleInterstitial(FlexibleGuest):
    """The space that `Interstitial(..., flexible=True)` builds."""

    def __init__(self, host: StructureLike, guest: StructureLike, **options: object) -> None:
        super().__init__(Interstitial, host_atoms(host, 3), guest_atoms(guest), options)
