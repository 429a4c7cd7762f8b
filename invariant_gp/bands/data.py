"""Calculated bands, and the group that they have in reciprocal space."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import spglib
import torch
from ase import Atoms
from torch import Tensor
from torch.nn.functional import pad

from invariant_gp.bands.coverage import Coverage, ZoneGroup
from invariant_gp.bands.model import CHECKED_BAND_SHARE, LEVEL_TOLERANCE
from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.detection import MIN_VACUUM, call_spglib, vacuum_widths
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.operations import symmetrize_cell

SYMPREC = 1e-3  # angstrom; the tolerance at which the crystal's symmetry is first detected
ROUGH_SYMPRECS = 0.01, 0.1  # angstrom: the tolerances of tools that reduce meshes, such as pymatgen
MIN_COVERAGE_GAIN = 1.25  # the factor by which an approximate symmetry must shorten the reach
MOMENT_TOLERANCE = 0.05  # Bohr magnetons; moments that differ by less count as equal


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
        moment: How many more bands of the first spin are filled than of the second, if the
            calculation fixed that and so has two Fermi levels; or None.
        spin_fermi_levels: Those two levels, if the file states them.
        weights: The `n` weights that the calculation gave its k-points; or None.
    """

    X: Tensor
    Y: Tensor
    group: CrystalGroup
    fermi_level: float | None = None
    atoms: Atoms | None = field(default=None, repr=False)
    electrons: float | None = None
    units: str = "eV"
    code: str = "vasp"
    moment: float | None = None
    spin_fermi_levels: tuple[float, ...] = ()
    weights: Tensor | None = field(default=None, repr=False)


def with_symmetry(bands: Bands) -> Bands:
    """Bands with their crystal's group, and with the k-points that exchanging the spins gives.

    K-points that cover the zone thinly may have been reduced by a symmetry that the structure
    has only approximately. That symmetry is then used, with a warning, if the bands obey it.
    """
    found = _at_tolerance(bands, SYMPREC)
    coverage = Coverage(found.X, found.group)
    for symprec in ROUGH_SYMPRECS if coverage.is_thin else ():
        if len(_rotations(bands, symprec)[0]) <= len(found.group.rotations):
            continue
        rough = _at_tolerance(bands, symprec)
        better = Coverage(rough.X, rough.group)
        if not better.has_holes and better.reach < coverage.reach / MIN_COVERAGE_GAIN:
            warnings.warn(
                f"The k-points cover the zone only under {len(rough.group.rotations)} operations, "
                f"which the structure has to within {symprec} angstrom. Using those.",
                SymmetryWarning,
                stacklevel=3,
            )
            return rough
    return found


def with_points(bands: Bands, X: Tensor, Y: Tensor) -> Bands:
    """Bands with further k-points, which have no weight."""
    weights = None if bands.weights is None else pad(bands.weights, (0, len(X)))
    return replace(bands, X=torch.cat([bands.X, X]), Y=torch.cat([bands.Y, Y], 1), weights=weights)


def _at_tolerance(bands: Bands, symprec: float) -> Bands:
    assert bands.atoms is not None
    rotations, swaps = _rotations(bands, symprec)
    cell = symmetrize_cell(bands.atoms.cell.array, np.concatenate([rotations, swaps]))[0]
    vacuum = [bool(width > MIN_VACUUM) for width in vacuum_widths(bands.atoms)]
    make_group = partial(
        ZoneGroup,
        cell=2 * np.pi * np.linalg.inv(cell).T,
        vacuum=vacuum,
        phonons=bands.units == "THz",
    )
    bands = replace(bands, group=_obeyed_group(rotations.mT, make_group, bands.X, bands.Y))
    return _with_spins_swapped(bands, torch.tensor(swaps[0].T)) if len(swaps) else bands


def _rotations(bands: Bands, symprec: float) -> tuple[np.ndarray, np.ndarray]:
    """The rotations `g x 3 x 3` that keep each spin's bands, and those that exchange the spins.

    Collinear spins keep time reversal. With vector moments, an operation of the magnetic group
    that includes time reversal acts as `k -> -R k`.
    """
    atoms = bands.atoms
    assert atoms is not None
    moments = atoms.get_initial_magnetic_moments()
    crystal = atoms.cell.array, atoms.get_scaled_positions(), site_kinds(atoms)
    if np.abs(moments).max() <= MOMENT_TOLERANCE:
        rotations = call_spglib(spglib.get_symmetry, crystal, symprec)["rotations"].astype(float)
        return np.unique(np.concatenate([rotations, -rotations]), axis=0), rotations[:0]
    options = {"symprec": symprec, "mag_symprec": MOMENT_TOLERANCE}
    found = call_spglib(spglib.get_magnetic_symmetry, (*crystal, moments), **options)
    rotations, flips = found["rotations"].astype(float), found["time_reversals"].astype(bool)
    if moments.ndim == 2:
        return np.unique(rotations * np.where(flips, -1, 1)[:, None, None], axis=0), rotations[:0]
    kept = np.unique(np.concatenate([rotations[~flips], -rotations[~flips]]), axis=0)
    return kept, rotations[flips & (len(bands.Y) == 2)]


def _with_spins_swapped(bands: Bands, rotation: Tensor) -> Bands:
    """Add k-points by `E_up(R k) = E_down(k)`, as in an altermagnet, unless most data break it."""
    X, images, swapped = bands.X, bands.X @ rotation.T, bands.Y.flip(0)
    labels, image_labels = bands.group.orbit_labels(torch.cat([X, images])).chunk(2)
    rows = torch.full((2 * len(X),), -1).index_put((labels,), torch.arange(len(X)))[image_labels]
    is_new = rows < 0
    differs = _differ(bands.Y[:, rows[~is_new]], swapped[:, ~is_new], bands.Y)
    if 2 * differs.sum() > len(differs):
        return bands
    return with_points(bands, images[is_new], swapped[:, is_new])


def _obeyed_group(
    rotations: np.ndarray, make_group: Callable[[np.ndarray], ZoneGroup], X: Tensor, Y: Tensor
) -> ZoneGroup:
    """The group of those rotations of k under which all equivalent k-points have equal levels."""
    is_obeyed = [agree(X, Y, X @ rotation.T, Y) for rotation in torch.tensor(rotations)]
    if all(is_obeyed):
        return make_group(rotations)
    try:
        group = make_group(rotations[is_obeyed])
    except SymmetryError:
        group = make_group(np.eye(3)[None])
    warnings.warn(
        f"The eigenvalues break the crystal's {make_group(rotations).name} in reciprocal space, as "
        f"magnetic order or an unconverged calculation does. Using {group.name}.",
        SymmetryWarning,
        stacklevel=5,
    )
    return group


def agree(X: Tensor, Y: Tensor, other_X: Tensor, other_Y: Tensor) -> bool:
    """Whether two sets of eigenvalues are the same at the k-points that both have."""
    known = {key: row for row, key in enumerate(_keys(X))}
    rows = torch.tensor([known.get(key, -1) for key in _keys(other_X)])
    return not _differ(Y[:, rows[rows >= 0]], other_Y[:, rows >= 0], Y).any()


def _differ(first: Tensor, second: Tensor, all_levels: Tensor) -> Tensor:
    """Whether `spins x n x bands` levels differ at each of their `n` k-points."""
    lower = slice(max(1, int(CHECKED_BAND_SHARE * first.shape[-1])))
    span = all_levels[..., lower].max() - all_levels[..., lower].min()
    return ((first - second)[..., lower].abs() > LEVEL_TOLERANCE * span).any(2).any(0)


def _keys(X: Tensor) -> list[tuple[int, ...]]:
    return list(map(tuple, ((X * 1e4 + 0.123).floor().long() % 10_000).tolist()))
