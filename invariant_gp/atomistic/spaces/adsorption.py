"""An atom or a rigid molecule anywhere on a surface."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from ase import Atoms
from scipy.linalg import block_diag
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
    bond_lengths,
    detect,
    host_atoms,
)
from invariant_gp.atomistic.spaces.molecules import Body, Orientation, made_whole
from invariant_gp.atomistic.spaces.rigid import flexible_form_of
from invariant_gp.optimize.parameters import Real
from invariant_gp.optimize.space import SAME_POINT_DISTANCE, Point
from invariant_gp.representations.maps import JointEmbedding, harmonic_map
from invariant_gp.representations.pairs import BOND_CUTOFF, image_shifts
from invariant_gp.representations.placements import Moments, SurfacePlacement, turned
from invariant_gp.structures.sites import StructureLike, site_kinds
from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.detection import upright_slab
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.orbits import primitive_orbits

# The default range of `height`, in angstroms above where the adsorbate would touch the surface.
MIN_HEIGHT = -1.3  # reaches deep into a hollow site
MAX_BONDED_HEIGHT = 1.2  # for a single atom that chemisorbs
MAX_HEIGHT = 2.2  # for a molecule or a noble gas, which may only physisorb
HEADROOM = 1.5  # angstrom; kept free below the next periodic image of the slab
SITE_NAMES = {1: "top", 2: "bridge"}  # by the number of surface atoms that the adsorbate touches
MOLECULE_HARMONICS = 8  # of the plane group, in a molecule's features; more resolve finer detail
# An atom may sink below `MIN_HEIGHT` where the surface has a hole that is wide enough for it.
HOLE_TRIALS = 1024  # sites at which to look for a hole
RIM_RADIUS = 1.3  # bond lengths, sideways; the surface atoms this near a site form its rim
MIN_HOLE_CLEARANCE = 0.9  # bond lengths to the nearest atom, when level with the top of the rim
DEPTH_BELOW_RIM = 0.3  # angstrom; how far below the top of the rim the search then reaches


class Adsorption(GuestSpace):
    """An adsorbate on top of a slab whose surface is spanned by the cell vectors a and b.

    A point is a dict. `site` is the fractional position of the adsorbate's centre of mass in the
    slab's own cell. `height` is in angstroms above where it would touch the surface with usual
    bond lengths, so it follows steps and hollows. A molecule also has an `orientation`: the unit
    vector towards its last atom if it is linear, else a quaternion `(x, y, z, w)` that turns it.

    Args:
        slab: The cell to calculate in: a path, `Atoms` or a pymatgen structure.
        adsorbate: An element's symbol, or a structure that moves as a rigid body.
        flexible: Move every atom that the constraints leave free. A point is then the `N x 3`
            positions of all atoms, and each evaluation is one single-point calculation.
        relax: Relax the slab's free atoms at each point, with the adsorbate held. Without
            constraints the slab's centre of mass is held too.
        height: The lowest and highest `height`, if not the defaults, which suit most adsorbates.
        symprec: How far an atom may be from its symmetric position, in angstroms.
    """

    relative_name = "adsorption_energy"

    def __init__(
        self,
        slab: Any,
        adsorbate: Any,
        *,
        flexible: bool = False,
        relax: bool = False,
        height: tuple[float, float] | None = None,
        symprec: float = SYMPREC,
    ) -> None:
        self._settle(host_atoms(slab, 2), guest_atoms(adsorbate), relax)
        self._body, upright = Body(self.guest), upright_slab(self.host)
        found = detect(upright, symprec, relax, upward=True)
        found = for_magnetic_guests(found, self.guest)
        found = for_periodic_guests(found, 2, 2 * self._body.radius)
        if self._body.mirror is None:  # a mirror would give the other enantiomer
            found = found.where(np.linalg.det(found.rotations) > 0)
        self.group = found.plane_group()
        bonds = not self._body.size and self.guest.numbers[0] not in NOBLE_GASES
        self._build_placement(upright, found.group())
        max_height = MAX_BONDED_HEIGHT if bonds else MAX_HEIGHT
        heights = Real(*(height or (self._lowest_height(), max_height)))
        turning = {"orientation": Orientation(self._body)} if self._body.size else {}
        super().__init__(site=self.group, height=heights, **turning)
        self._announce()

    def _build_placement(self, upright: Atoms, group: CrystalGroup) -> None:
        positions = upright.cell.scaled_positions(upright.positions)
        sites = primitive_orbits(group, positions, site_kinds(upright))
        numbers, cell = upright.numbers[sites.sources], group.lattice.cell
        self._frame = np.vstack([group.cell[:2], group.cell[2] / group.cell[2].norm()])
        self._placement = SurfacePlacement(
            host=sites.positions,
            cell=cell.copy(),
            frame=self._frame,
            arms=self._body.arms,
            bonds=bond_lengths(self.guest.numbers[:, None], numbers),
            shifts=image_shifts(cell, BOND_CUTOFF) @ cell,
        )
        self._pair_up(self._placement, cell, numbers)
        self._surface_numbers = numbers
        self._lattice, levels = group.lattice, upright.positions @ self._frame[2]
        period = self.host.cell[2] @ self._frame[2] if self.host.pbc[2] else 0
        self._ceiling = levels.min() + period - HEADROOM if period else np.inf

    def _lowest_height(self) -> float:
        """The lowest height to search: `MIN_HEIGHT`, or lower if an atom fits into a hole."""
        if self._body.size:
            return MIN_HEIGHT
        placement, normal = self._placement, self._placement.frame[2]
        x = torch.nn.functional.pad(sobol(HOLE_TRIALS, 2), (0, 1))
        touching, host = placement.body(x)[:, 0], placement.host @ placement.cell
        offsets = host - touching[:, None]
        rises = offsets @ normal
        sideways = self._lattice.minimum_image(offsets - rises[..., None] * normal).norm(dim=-1)
        is_near = sideways < RIM_RADIUS * placement.bonds
        x[:, 2] = rises.masked_fill(~is_near, -torch.inf).amax(1).nan_to_num(neginf=0)
        fits = self.pairs.clearance(x) > MIN_HOLE_CLEARANCE  # level with the rim
        return min([MIN_HEIGHT, *(x[fits, 2] - DEPTH_BELOW_RIM).tolist()])

    def surface_atoms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The primitive slab's atoms: sites `H x 2`, heights in angstroms, and atomic numbers."""
        positions = self._placement.host @ self._placement.cell @ self._placement.frame.inverse()
        return positions[:, :2].numpy(), positions[:, 2].numpy(), self._surface_numbers

    def _summary(self) -> str:
        body, symmetry = self._body, ""
        if body.size:
            shape = (
                "linear" if body.size == 3 else "achiral" if body.mirror is not None else "chiral"
            )
            symmetry = f" ({shape}, symmetry number {body.order})"
        adsorbate, slab = self.guest.get_chemical_formula(), self.host.get_chemical_formula()
        return f"{adsorbate}{symmetry} on {slab}, {self.group.name}"

    def _geometry(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cell = torch.tensor(self.host.cell.array)
        # The model's cell is exactly symmetrised. Correct for its difference from the given cell.
        unstrained = x[:2] @ (cell[:2] - self._placement.frame[:2])
        body = self._placement.body(x[None])[0] + unstrained
        return torch.cat([torch.tensor(self.host.positions), body]), cell

    def _locate(self, atoms: Atoms) -> Tensor:
        body, normal = atoms.positions[len(self.host) :], self._frame[2]
        positions = made_whole(body, self._body.tree, atoms.cell, atoms.cell.any(1))
        center = self._body.shares @ positions
        if period := self.host.cell[2] @ normal:  # it may have been wrapped into the cell
            surface = float(self._placement.body(self.sample(1, seed=0))[0, 0].numpy() @ normal)
            center = center + np.round((surface - center @ normal) / period) * self.host.cell[2]
        site = np.linalg.solve(np.vstack([self.host.cell[:2], normal]).T, center)[:2]
        orientation = self._body.orientation(positions - self._body.shares @ positions)
        x = torch.tensor([*site, 0, *orientation])
        x[2] = (center - self._body.shares @ self._placement.body(x[None])[0].numpy()) @ normal
        return x

    @cached_property
    def embedding(self) -> JointEmbedding:
        """The invariant features. Pass them to `InvariantGP` in place of a group."""
        parts: list[Any] = [(at.start + i, m) for _, p, at in self.parts() for i, m in p.maps()]
        if not self._body.size:
            return JointEmbedding(parts, self.group)
        waves = harmonic_map(self.group, MOLECULE_HARMONICS)
        return JointEmbedding([*parts, (0, Moments(self._placement, self._body.kinds, waves))])

    @cached_property
    def strides(self) -> Tensor:
        """Steps that move the adsorbate's atoms by about one angstrom."""
        turning = [p.strides for name, p in self.parameters.items() if name == "orientation"]
        return torch.tensor(block_diag(self.group.cell.inverse(), 1, *turning))

    def sample(self, count: int, seed: int) -> Tensor:
        """Quasi-random encoded points `count x D`, with all orientations equally likely."""
        x = super().sample(count, seed)
        x[:, 3:] = x[:, 3:].clamp(-1 + 1e-12, 1 - 1e-12).erfinv()
        return self.clamp(torch.cat([x[:, :3], self.wrap(x)[:, 3:]], 1))

    def slack(self, x: Tensor) -> Tensor | float:
        """A penalty that holds the norm of the orientation at 1."""
        return (x[:, 3:].norm(dim=1) - 1) ** 2 if self._body.size else 0.0

    def clearance(self, x: Tensor, margin: bool = False) -> Tensor:
        """The clearance from the slab, the adsorbate's own images, and the next slab."""
        clearance = super().clearance(x, margin)
        if not len(x) or not (self._body.size or np.isfinite(self._ceiling)):
            return clearance
        body = self._placement.body(x)
        clearance = clearance.minimum(self._ceiling - (body @ self._placement.frame[2]).amax(1))
        if not len(shifts := self._own_images):
            return clearance
        gaps = ((body[:, :, None] - body[:, None])[..., None, :] + shifts).norm(dim=-1).amin(-1)
        bonds = torch.tensor(bond_lengths(self.guest.numbers[:, None], self.guest.numbers))
        return clearance.minimum((gaps / bonds).amin((1, 2)) - 1)

    @cached_property
    def _own_images(self) -> Tensor:
        """The Cartesian shifts of the molecule's images that it could touch."""
        shifts = (np.indices([5, 5]).reshape(2, -1).T - 2) @ self._frame[:2]
        reach = 2 * self._body.radius + bond_lengths(self.guest.numbers, self.guest.numbers).max()
        lengths = np.linalg.norm(shifts, axis=1)
        return torch.tensor(shifts[(lengths > 0) & (lengths < reach) & (self._body.size > 0)])

    def images(self, x: Tensor) -> Tensor:
        """`n x P x D`: encoded points under each rotation, which turns a molecule too."""
        images, (basis, rotations, _) = super().images(x), self.group.primitive
        frame = np.vstack([basis @ self._frame[:2], self._frame[2]])
        for i, rotation in enumerate(rotations if self._body.size and len(x) else []):
            cartesian = frame.T @ block_diag(rotation, 1) @ np.linalg.inv(frame).T
            images[:, i, 3:] = torch.tensor(self._body.turn(x[:, 3:].numpy(force=True), cartesian))
        return images

    def separation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m`: the farthest that an atom is from one of its kind, in units of 2 angstroms."""
        if not len(x1) or not len(x2):
            return x1.new_zeros(len(x1), len(x2))
        arms = [turned(self._placement.arms, x[:, 3:]) for x in (x1, x2)]
        first, second = (
            self._placement.body(x)[:, 0] - a[:, 0] for x, a in zip((x1, x2), arms, strict=True)
        )
        centers = self._lattice.minimum_image(first[:, None] - second)
        gaps = torch.cdist(
            centers[:, :, None] + arms[0][:, None],
            arms[1],
            compute_mode="donot_use_mm_for_euclid_dist",
        )
        unlike = torch.tensor(self._body.kinds[:, None] != self._body.kinds)
        return gaps.masked_fill(unlike, torch.inf).amin(-1).amax(-1) / DISTANCE_UNIT

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m`: the smallest `separation` between a point and any symmetry image of another."""
        images = self.images(x2)
        return self.separation(x1, images.flatten(0, 1)).view(len(x1), *images.shape[:2]).amin(2)

    def equivalents(self, x: Tensor) -> list[Point]:
        """The points, within the cell, that are equivalent to an encoded one."""
        images = self.images(x[None])[0]
        images = images[(self.separation(images, images) < 1e-6).byte().argmax(1).unique()]
        is_shift = (self.group.rotations == torch.eye(2)).flatten(1).all(1)
        shifts = torch.nn.functional.pad(self.group.translations[is_shift], (0, self.dim - 2))
        return [self.decode(point) for point in self.wrap(images[:, None] + shifts).flatten(0, 1)]

    def _neighbours(self, x: Tensor, symmetry: str) -> str:
        """The site's name and the atoms that the adsorbate touches, as in `bridge, 2 Cu`."""
        count = len(self._touching(x))
        name = SITE_NAMES.get(count, "hollow")
        if count == 3 and symmetry in ("3", "3m") and len(set(self.host.numbers)) == 1:
            name = self._stacking_name(x) + name
        return f"{name}, {super()._neighbours(x, symmetry)}"

    def _stacking_name(self, x: Tensor) -> str:
        """On close-packed layers: hcp if the second layer has an atom below the site, else fcc."""
        normal, host = self._placement.frame[2], self._placement.host @ self._placement.cell
        host = host[(host @ normal).argsort(descending=True)]
        if len(host) < 2:
            return ""
        offset = host[1] - x[:2] @ self._placement.frame[:2]
        sideways = self._lattice.minimum_image(offset - (offset @ normal) * normal).norm()
        return "hcp " if sideways < 2 * SAME_POINT_DISTANCE * DISTANCE_UNIT else "fcc "


@flexible_form_of(Adsorption)
class FlexibleAdsorption(FlexibleGuest):
    """The space that `Adsorption(..., flexible=True)` builds."""

    relative_name = Adsorption.relative_name

    def __init__(self, slab: StructureLike, adsorbate: StructureLike, **options: object) -> None:
        super().__init__(Adsorption, host_atoms(slab, 2), guest_atoms(adsorbate), options)
