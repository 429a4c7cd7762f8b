"""Calculated bands, and the group that they have in reciprocal space."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import spglib
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.models.bands.model import CHECKED, SAME_LEVEL
from invariant_gp.structures.conversion import site_kinds
from invariant_gp.symmetry.detection import call_spglib
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.operations import symmetrize_cell

SYMPREC = 1e-3  # angstrom
SAME_MOMENT = 0.05  # Bohr magnetons


@dataclass(frozen=True)
class Bands:
    """Eigenvalues at k-points, as `read_bands` gives them.

    Attributes:
        X: `n x 3` k-points, fractional in the reciprocal cell of `atoms`.
        Y: `spins x n x bands` eigenvalues in `units`, ascending.
        group: The point group on the reciprocal lattice, with time reversal where it holds.
        fermi_level: As the file states it, in `units`; or None.
        atoms: The crystal; or None, as for a BXSF file.
        electrons: How many bands are filled, summed over the spins of `Y`; or None.
        units: `eV`, `THz` for phonons, or empty for a BXSF file's own.
        code: Whose format further k-points are written in: `vasp`, `espresso` or `phonopy`.
    """

    X: Tensor
    Y: Tensor
    group: CrystalGroup
    fermi_level: float | None = None
    atoms: Atoms | None = field(default=None, repr=False)
    electrons: float | None = None
    units: str = "eV"
    code: str = "vasp"


def reciprocal_group(atoms: Atoms, X: Tensor, Y: Tensor) -> CrystalGroup:
    """The group of `spins x n x bands` eigenvalues at `n x 3` k-points of a crystal.

    Collinear spins keep time reversal, and the operations that keep every moment. With vector
    moments, an operation of the magnetic group that includes time reversal acts as `k -> -R k`.
    Operations that the data contradict are dropped, with a warning.
    """
    moments = atoms.get_initial_magnetic_moments()
    crystal = atoms.cell.array, atoms.get_scaled_positions(), site_kinds(atoms)
    if moments.ndim == 2 and np.abs(moments).max() > SAME_MOMENT:
        options = {"symprec": SYMPREC, "mag_symprec": SAME_MOMENT}
        found = call_spglib(spglib.get_magnetic_symmetry, (*crystal, moments), **options)
        rotations = found["rotations"] * np.where(found["time_reversals"], -1, 1)[:, None, None]
    else:
        signs = np.sign(moments) * (np.abs(moments) > SAME_MOMENT) if moments.ndim == 1 else 0
        kinds = 3 * crystal[2] + np.int_(signs) + 1
        rotations = call_spglib(spglib.get_symmetry, (*crystal[:2], kinds), SYMPREC)["rotations"]
        rotations = np.concatenate([rotations, -rotations])
    cell = symmetrize_cell(atoms.cell.array, rotations.astype(float))[0]
    return obeyed_group(np.unique(rotations, axis=0).mT, 2 * np.pi * np.linalg.inv(cell).T, X, Y)


def obeyed_group(rotations: np.ndarray, cell: np.ndarray, X: Tensor, Y: Tensor) -> CrystalGroup:
    """The group of those rotations of k under which all equivalent k-points have equal levels."""

    def of(kept: np.ndarray) -> CrystalGroup:
        return CrystalGroup(kept, np.zeros((len(kept), 3)), cell)

    levels = Y[..., : max(1, int(CHECKED * Y.shape[-1]))].transpose(0, 1).flatten(1)
    rows = {key: row for row, key in enumerate(_keys(X))}
    is_obeyed = np.ones(len(rotations), dtype=bool)
    for index, rotation in enumerate(torch.tensor(rotations).double()):
        images = np.array([rows.get(key, -1) for key in _keys(X @ rotation.T)])
        misfits = (levels[images] - levels)[torch.tensor(images >= 0)].abs()
        is_obeyed[index] = not (misfits > SAME_LEVEL * (levels.max() - levels.min())).any()
    if is_obeyed.all():
        return of(rotations)
    try:
        group = of(rotations[is_obeyed])
    except SymmetryError:
        group = of(np.eye(3)[None])
    warnings.warn(
        f"The eigenvalues break the crystal's {of(rotations).name} in reciprocal space, as "
        f"magnetic order or an unconverged calculation does. Using {group.name}.",
        SymmetryWarning,
        stacklevel=4,
    )
    return group


def _keys(X: Tensor) -> list[tuple[int, ...]]:
    return list(map(tuple, ((X * 1e4 + 0.123).floor().long() % 10_000).tolist()))
