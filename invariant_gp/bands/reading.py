"""`read_bands`: eigenvalues from VASP, pw.x, phonopy and BXSF files."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import yaml
from ase import Atoms

from invariant_gp.bands import espresso, phonopy, vasp
from invariant_gp.bands.coverage import Coverage
from invariant_gp.bands.data import Bands, agree, with_points, with_symmetry
from invariant_gp.bands.eigenvalues import Eigenvalues
from invariant_gp.errors import FileFormatError
from invariant_gp.io import bxsf
from invariant_gp.io.fields import field_format
from invariant_gp.io.source import Lines
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.support.files import PathLike, opened
from invariant_gp.symmetry.group import CrystalGroup

PARSING_ERRORS = ValueError, LookupError, AttributeError, TypeError, SyntaxError, yaml.YAMLError
CELL_TOLERANCE = 1e-3  # angstrom; files whose cells differ by more cannot be joined


def read_bands(path: PathLike | Sequence[PathLike], structure: object = None) -> Bands:
    """Read the eigenvalues on a k-mesh, gzipped or not, with the group that they have.

    It takes `vasprun.xml`, `EIGENVAL`, pw.x's XML or log, BXSF, and phonopy's `mesh.yaml` or
    `qpoints.yaml`. The mesh may be shifted or reduced, and points of zero weight count as well.

    Args:
        path: The file; or a list of files that have the same crystal and settings.
        structure: The crystal, for a file without one. By default the POSCAR beside it.

    Raises:
        FileFormatError: If it is damaged, or holds only a path or a patch of k-points.
    """
    first, *others = map(Path, [path] if isinstance(path, str | os.PathLike) else path)
    if field_format(first) == "bxsf":
        if others:
            raise ValueError(f"{first} is a whole mesh, and takes no further files.")
        return _read_bxsf(first)
    bands = _read(first, structure)
    for other in others:
        bands = _joined(bands, _read(other, structure or bands.atoms), other)
    bands = with_symmetry(bands)
    if Coverage(bands.X, bands.group).has_holes:
        raise FileFormatError(
            f"{first} holds only a path or a patch of k-points, which says nothing of the rest of "
            "the Brillouin zone. Give a calculation on a mesh, or a list of both files."
        )
    return bands


def _read(path: Path, structure: object) -> Bands:
    """One file's bands, as yet without any symmetry."""
    with opened(path) as stream:
        text = stream.read().decode("utf-8-sig", "replace").replace("\r\n", "\n")
    try:
        found = _parse(text, path, structure)
        X, Y = torch.tensor(found.X), torch.tensor(found.Y).sort(-1).values
        if Y.ndim != 3 or X.shape != (Y.shape[1], 3) or not Y.isfinite().all():
            raise ValueError("it does not have finite eigenvalues for each k-point")
    except PARSING_ERRORS as error:
        raise FileFormatError(f"{path}: cannot read bands: {str(error).rstrip('.')}.") from None
    weights = None if found.weights is None else torch.tensor(found.weights)
    group = CrystalGroup(np.eye(3)[None], np.zeros((1, 3)), found.atoms.cell.reciprocal().array)
    return replace(Bands(group=group, **found._asdict()), X=X, Y=Y, weights=weights)


def _joined(bands: Bands, more: Bands, path: Path) -> Bands:
    """The k-points of two files, with the bands that both have. Added k-points have no weight."""
    ours, theirs = bands.atoms, more.atoms
    assert ours is not None and theirs is not None
    has_same_cell = np.abs(ours.cell - theirs.cell).max() < CELL_TOLERANCE
    is_alike = has_same_cell and np.array_equal(ours.numbers, theirs.numbers)
    if not is_alike or (len(bands.Y), bands.units) != (len(more.Y), more.units):
        raise FileFormatError(f"{path} has another crystal, cell or spins than the first file.")
    count = min(bands.Y.shape[2], more.Y.shape[2])
    Y, more_Y = bands.Y[..., :count], more.Y[..., :count]
    if not agree(bands.X, Y, more.X, more_Y):
        raise FileFormatError(
            f"{path} has other eigenvalues than the first file at the k-points that they share. "
            "Calculate both with the same settings."
        )
    return with_points(replace(bands, Y=Y), more.X, more_Y)


def _parse(text: str, path: Path, structure: object) -> Eigenvalues:
    if "<modeling>" in text[:2000]:
        return vasp.read_vasprun(text)
    if "<qes:espresso" in text[:2000]:
        return espresso.read_xml(text)
    if "Program PWSCF" in text:
        return espresso.read_log(text)
    if re.search(r"^phonon:", text, re.M):
        return phonopy.read_yaml(text, path, lambda: _structure_beside(path, structure))
    if re.match(r"(\s+\d+){4}[ \t]*\n", text):
        return vasp.read_eigenval(text, path, _structure_beside(path, structure))
    raise ValueError("it is not a vasprun.xml, EIGENVAL, pw.x output, BXSF or phonopy file")


def _structure_beside(path: Path, structure: object) -> Atoms:
    names = "CONTCAR", "POSCAR", "CONTCAR.gz", "POSCAR.gz"
    beside = [
        file for name in names if (file := path.with_name(name)).is_file() and file.stat().st_size
    ]
    if structure is None and not beside:
        raise ValueError("it holds no crystal. Put its POSCAR beside it, or give `structure`")
    return as_atoms(beside[0] if structure is None else structure)


def _read_bxsf(path: Path) -> Bands:
    """Read a BXSF file. A band that lies below the one before, halfway, begins the second spin."""
    with opened(path) as stream:
        fermi = re.search(rb"Fermi Energy:\s*(\S+)", stream.read(2**16), re.I)
        stream.seek(0)
        contents = bxsf.read(Lines(stream, path), 1e-3)
    assert contents.group is not None  # a BXSF file's group is always found from its values
    fields = [contents.field(name, contents.group) for name in contents.grids]
    levels = torch.stack([field.Y for field in fields])
    falls = (levels.mean(1).diff() < 0).nonzero()[:, 0].tolist()
    spins = 2 if falls == [len(levels) / 2 - 1] else 1
    Y = levels.view(spins, -1, levels.shape[1]).mT.sort(-1).values
    return Bands(fields[0].X, Y, contents.group, float(fermi[1]) if fermi else None, units="")
