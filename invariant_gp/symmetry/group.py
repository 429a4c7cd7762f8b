"""A crystallographic group together with its cell."""

from __future__ import annotations

import warnings
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.structures.sites import Declared, StructureLike
from invariant_gp.support.arrays import ArrayLike, as_points, as_tensor, grid_nodes, in_chunks
from invariant_gp.support.files import as_file_error
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry import detection, operations
from invariant_gp.symmetry.domain import DirichletDomain
from invariant_gp.symmetry.lattice import Lattice, cell_matrix

# The multipliers of the hash in `orbit_labels`. They are drawn once, since `vmap` forbids draws.
HASH_FACTORS = torch.randint(2**62, (64,), generator=torch.Generator().manual_seed(0))


class CrystalGroup:
    """The operations `x -> R x + t` on fractional coordinates, with all lattice translations.

    Args:
        rotations: `g x d x d`, every operation in the cell, centring included.
        translations: `g x d`, fractional. Rounded values such as 0.3333 are made exact.
        cell: A `d x d` matrix whose rows are lattice vectors, or lengths followed by angles
            in degrees. It is symmetrised if that takes a strain below 0.1%, else refused.
        name: The symbol. By default spglib names the group.
        number: The number in the International Tables, to go with `name`.

    Attributes:
        dim: The dimension `d`.
        atoms: The `ase.Atoms` that the group was detected from, or None.
    """

    @with_autograd()
    def __init__(
        self,
        rotations: ArrayLike,
        translations: ArrayLike,
        cell: ArrayLike,
        *,
        name: str | None = None,
        number: int | None = None,
    ) -> None:
        R = as_tensor(rotations, "rotations").numpy(force=True)
        t = as_tensor(translations, "translations").numpy(force=True)
        if t.ndim != 2 or not t.size or R.shape != (*t.shape, t.shape[1]):
            raise SymmetryError(
                "rotations must be `g x d x d` and translations `g x d`; "
                f"got {R.shape} and {t.shape}."
            )
        self.dim: int = t.shape[1]
        given = cell_matrix(cell, self.dim)
        R = np.where(np.abs(R - R.round()) < 1e-6, R.round(), R) + 0.0
        keys = np.column_stack([R.reshape(len(R), -1).round(5) + 0.0, (t % 1).round(6) % 1])
        distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        R, t = R[distinct], t[distinct]
        self.primitive, t = operations.to_primitive(R, t, given)
        exact_cell, strain = operations.symmetrize_cell(given, R)
        if strain > operations.STRAIN_TOLERANCE:
            raise SymmetryError(
                f"The cell does not fit {name or 'the operations'}: "
                f"it needs {operations.describe_misfit(given, R)}."
            )
        self.rotations, self.translations = torch.tensor(R), torch.tensor(t)
        self.cell = torch.tensor(exact_cell)
        self.lattice = Lattice(self.primitive.basis @ exact_cell)
        self.atoms: Atoms | None = None
        if name is not None:
            self._identity = name, number

    @classmethod
    def from_structure(
        cls, structure: object, symprec: float = 1e-3, *, block: str | int | None = None
    ) -> CrystalGroup:
        """Detect a crystal's space group, on the structure's own axes and origin.

        A CIF's own operations are kept, unless it declares P1. A `SymmetryWarning` says if its
        atoms have a higher symmetry, or if a slightly looser `symprec` would find a higher one.

        Args:
            structure: A path (CIF, POSCAR or whatever else ASE reads), an `ase.Atoms` or a
                pymatgen `Structure`. Magnetic moments are ignored, and atoms with the same name
                count as the same species.
            symprec: How far an atom may be from its symmetric position, in angstroms.
            block: Which block of a CIF, or frame of another file: by name, or position from 0.
        """
        atoms, declared = _read(structure, block)
        with as_file_error(structure):
            if declared is not None:
                group = cls(*declared, atoms.cell.array)
                detection.warn_if_more_symmetric(atoms, symprec, group.name, len(group.rotations))
            else:
                detect = partial(detection.crystal_operations, atoms)
                *tables, name, number = detection.detect_and_warn(detect, symprec, itemgetter(3))
                group = cls(*tables, name=name, number=number)
        group.atoms = atoms
        return group

    @classmethod
    def from_surface(cls, slab: StructureLike, symprec: float = 1e-3) -> CrystalGroup:
        """Detect the wallpaper group that an adsorbate sees on a slab spanned by a and b.

        Every layer counts, so fcc(111) is p3m1 and tells fcc from hcp hollows. The arguments
        are those of `from_structure`.
        """
        detect = partial(detection.surface_operations, _read(slab)[0])
        return cls(*detection.detect_and_warn(detect, symprec, lambda found: cls(*found).name))

    def reciprocal(self, time_reversal: bool = True) -> CrystalGroup:
        """The group of a band or phonon dispersion, on the cell `2 pi inv(cell).T`.

        Bands repeat with the *primitive* reciprocal lattice. For a centred cell or a supercell
        the result therefore has other axes, and a warning says so.

        Args:
            time_reversal: Whether `E(-k) = E(k)`, which adds inversion.
        """
        cell = self.cell.numpy()
        rotations = self.rotations.numpy()
        if len(rotations) > len(self.primitive.rotations):
            cell, rotations = self.lattice.cell, self.primitive.rotations
            warnings.warn(
                "The cell is not primitive, so k-points refer to the primitive reciprocal cell. "
                "Convert Cartesian k-points with the new group's `to_fractional`.",
                SymmetryWarning,
                stacklevel=2,
            )
        rotations = np.concatenate([rotations, -rotations] if time_reversal else [rotations]).mT
        shifts = np.zeros(rotations.shape[:2])
        return CrystalGroup(rotations, shifts, 2 * np.pi * np.linalg.inv(cell).T)

    @cached_property
    def _identity(self) -> tuple[str, int | None]:
        return detection.identify(self.primitive, self.lattice.cell)

    @property
    def name(self) -> str:
        """The Hermann-Mauguin symbol."""
        return self._identity[0]

    @property
    def number(self) -> int | None:
        """The number in the International Tables; None above three dimensions."""
        return self._identity[1]

    @cached_property
    def domain(self) -> DirichletDomain:
        """The fundamental domain that `project` maps onto."""
        return DirichletDomain(self.primitive, self.lattice)

    def __repr__(self) -> str:
        return f"CrystalGroup({self.name!r}, dim={self.dim}, operations={len(self.rotations)})"

    def __deepcopy__(self, memo: dict[int, object]) -> CrystalGroup:
        return self  # a group never changes, and GPyTorch copies kernels often

    def to_cartesian(self, x: ArrayLike) -> Tensor:
        """Fractional `... x d` points to Cartesian ones, in the cell's units."""
        points = as_points(x, self.dim)
        return points @ self.cell.to(points)

    def to_fractional(self, r: ArrayLike) -> Tensor:
        """Cartesian `... x d` points, in the cell's units, to fractional ones."""
        points = as_points(r, self.dim, "r")
        return points @ self.cell.to(points).inverse()

    def project(self, x: ArrayLike) -> Tensor:
        """Send fractional `... x d` points to their orbit's one representative in `domain`."""
        points = as_points(x, self.dim)
        flat = self.to_cartesian(points.reshape(-1, self.dim) % 1)
        cost = len(self.primitive.rotations) * len(self.lattice.facet_vectors)
        return self.to_fractional(in_chunks(self.domain.project, flat, cost)).view(points.shape)

    def distance(self, x1: ArrayLike, x2: ArrayLike, *, diag: bool = False) -> Tensor:
        """The least Cartesian distance between orbits, in the cell's units.

        Args:
            x1: Fractional points `... x n x d`, or a single point.
            x2: Fractional points `... x m x d`, or a single point.
            diag: Pair the points row by row instead of each with each.

        Returns:
            `... x n x m`, like `torch.cdist`; with `diag`, `... x n`.
        """
        r1, r2 = (self.to_cartesian(as_points(x, self.dim) % 1) for x in (x1, x2))
        if r1.ndim > 1 and r2.ndim > 1:
            n, m = r1.shape[-2], r2.shape[-2]
            if not diag:
                r1, r2 = r1[..., :, None, :], r2[..., None, :, :]
            elif n != m and 1 not in (n, m):
                raise ValueError(f"diag=True needs equally many points; got {n} and {m}.")
        pairs = torch.stack(torch.broadcast_tensors(r1, r2), dim=-2)

        def least(pair: Tensor) -> Tensor:
            return self.domain.offsets(pair[:, 0], pair[:, 1]).norm(dim=-1).amin(-1)

        cost = len(self.primitive.rotations) * len(self.lattice.facet_vectors)
        return in_chunks(least, pairs.reshape(-1, 2, self.dim), cost).view(pairs.shape[:-2])

    def orbit(self, x: ArrayLike) -> Tensor:
        """The equivalent positions in the cell, in [0, 1).

        One point (shape `d`) gives its `k x d` distinct positions. Points `... x n x d` give
        `... x n x g x d`, one image for each operation, so that special positions repeat.
        """
        points = as_points(x, self.dim)
        rotations, translations = self.rotations.to(points), self.translations.to(points)
        images = (torch.einsum("gij,...j->...gi", rotations, points) + translations) % 1
        images = torch.where(images > 1 - 1e-12, 0.0, images)
        if points.ndim > 1:
            return images

        def first_equal(rows: Tensor) -> Tensor:
            gaps = ((rows[:, None] - images + 0.5) % 1 - 0.5).abs().amax(-1)
            return (gaps < 1e-6).byte().argmax(1)

        return images[in_chunks(first_equal, images, images.numel()).unique()]

    def orbit_labels(self, x: ArrayLike) -> Tensor:
        """Number the orbits of `n x d` points from 0, for example to split data by orbit.

        Points share a label if their images round to the same node of a grid of about 1e-7
        of the cell. For coordinates known less precisely, use `distance`.
        """
        basis, rotations, translations = (torch.tensor(a).double() for a in self.primitive)
        points = as_points(x, self.dim).detach().cpu().reshape(-1, self.dim) % 1 @ basis.inverse()
        # With an odd, highly composite number of nodes, simple fractions lie far from the values
        # at which rounding jumps, provided that the rounding offset is not exactly one half.
        nodes = 3**3 * 5**2 * 7 * 11 * 13 * 17
        mix = HASH_FACTORS[: self.dim]

        def least_hash(rows: Tensor) -> Tensor:
            images = (rows @ rotations.flatten(0, 1).T).view(len(rows), -1, self.dim)
            images = images.add_(translations).mul_(nodes).add_(0.5137).floor_()
            return (images.long().remainder_(nodes).mul_(mix)).sum(-1).amin(-1)

        return in_chunks(least_hash, points, translations.numel()).unique(return_inverse=True)[1]

    def grid_orbits(self, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """One node `k x d` for each orbit on a regular grid, and every node's orbit in C order."""
        nodes = grid_nodes(shape)
        labels = self.orbit_labels(nodes)
        return nodes[np.unique(labels.numpy(), return_index=True)[1]], labels


def _read(structure: object, block: str | int | None = None) -> tuple[Atoms, Declared | None]:
    """Read a structure. The readers are imported here, since a group from a symbol needs none."""
    from invariant_gp.structures import conversion, poscar

    atoms, declared = conversion.as_structure(structure, block)
    return poscar.with_columns_merged(atoms), declared
