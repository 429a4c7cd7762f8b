"""`read_bands`: eigenvalues from VASP, pw.x, phonopy and BXSF files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import torch
import yaml
from ase import Atoms
from ase.io.espresso import label_to_symbol
from scipy.spatial.transform import Rotation

from invariant_gp.bands.data import Bands, reciprocal_group
from invariant_gp.codes.incar import Incar
from invariant_gp.codes.parsers import espresso_structure, last, numbers
from invariant_gp.errors import FileFormatError
from invariant_gp.io import bxsf
from invariant_gp.io.fields import field_format
from invariant_gp.io.source import Lines
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.structures.espresso import UNITS
from invariant_gp.support.files import PathLike, opened

ON_A_LINE = 0.7  # the share of k-points that continue a straight line of small steps, in a path
HARTREE = UNITS["Hartree"]


class Eigenvalues(NamedTuple):
    """What a file says, before the group is known. The fields are those of `Bands`."""

    X: np.ndarray
    Y: np.ndarray
    atoms: Atoms
    fermi_level: float | None = None
    electrons: float | None = None
    units: str = "eV"
    code: str = "vasp"


def read_bands(path: PathLike, structure: Any = None) -> Bands:
    """Read the eigenvalues on a k-mesh, gzipped or not, with the group that they have.

    It takes `vasprun.xml`, `EIGENVAL`, pw.x's XML or log, BXSF, and phonopy's `mesh.yaml` or
    `qpoints.yaml`. The mesh may be shifted or reduced, and points of zero weight count as well.

    Args:
        path: The file.
        structure: The crystal, for a file without one. By default the POSCAR beside it.

    Raises:
        FileFormatError: If it is damaged, or holds only a path of k-points.
    """
    path = Path(path)
    if field_format(path) == "bxsf":
        return _read_bxsf(path)
    with opened(path) as stream:
        text = stream.read().decode("utf-8-sig", "replace").replace("\r\n", "\n")
    try:
        found = _parse(text, path, lambda: _structure_beside(path, structure))
        X, Y = torch.tensor(found.X), torch.tensor(found.Y).sort(-1).values
        if Y.ndim != 3 or X.shape != (Y.shape[1], 3) or not Y.isfinite().all():
            raise ValueError("it does not have finite eigenvalues for each k-point")
    except (
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
        SyntaxError,
        yaml.YAMLError,
    ) as error:
        raise FileFormatError(f"{path}: cannot read bands: {str(error).rstrip('.')}.") from None
    group = reciprocal_group(found.atoms, X, Y)
    if _is_path(group.to_cartesian(X).numpy()):
        raise FileFormatError(
            f"{path} holds only a path of k-points, which says nothing of the rest of the "
            "Brillouin zone. Give a calculation on a mesh."
        )
    return Bands(X, Y, group, found.fermi_level, found.atoms, *found[4:])


def _parse(text: str, path: Path, structure: Callable[[], Atoms]) -> Eigenvalues:
    if "<modeling>" in text[:2000]:
        return _vasprun(ElementTree.fromstring(text.encode()))
    if "<qes:espresso" in text[:2000]:
        return _espresso_xml(ElementTree.fromstring(text.encode()))
    if "Program PWSCF" in text:
        return _espresso_log(text)
    if re.search(r"^phonon:", text, re.M):
        return _phonopy(yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)), structure)
    if re.match(r"(\s+\d+){4}[ \t]*\n", text):
        return _eigenval(text, path, structure())
    raise ValueError("it is no vasprun.xml, EIGENVAL, pw.x output, BXSF or phonopy file")


def _structure_beside(path: Path, structure: Any) -> Atoms:
    names = "CONTCAR", "POSCAR", "CONTCAR.gz", "POSCAR.gz"
    beside = [
        file for name in names if (file := path.with_name(name)).is_file() and file.stat().st_size
    ]
    if structure is None and not beside:
        raise ValueError("it holds no crystal. Put its POSCAR beside it, or give `structure`")
    return as_atoms(beside[0] if structure is None else structure)


def _table(element: Any) -> np.ndarray:
    return np.array([row.text.split() for row in element], dtype=float)


def _vasprun(root: Any) -> Eigenvalues:
    def setting(name: str, default: str = "") -> str:
        return root.findtext(f"parameters//*[@name='{name}']", default).strip()

    # ASE's reader fails on GW runs, which have no total energy.
    structure = root.findall(".//structure")[-1]
    species = root.findall("atominfo/array[@name='atoms']/set/rc")
    atoms = Atoms(
        [row[0].text.strip() for row in species],
        scaled_positions=_table(structure.find("varray[@name='positions']")),
        cell=_table(structure.find("crystal/varray[@name='basis']")),
        pbc=True,
    )
    atoms.arrays["site_kinds"] = np.array([int(row[1].text) for row in species])
    if not (blocks := root.findall("calculation/eigenvalues/array/set")):
        raise ValueError("it has no eigenvalues")
    Y = np.array([[_table(k)[:, 0] for k in spin] for spin in blocks[-1]])
    is_spinor = "T" in setting("LNONCOLLINEAR") + setting("LSORBIT")
    moments = np.array(setting("MAGMOM").split(), dtype=float)
    _set_vasp_moments(atoms, moments, is_spinor, len(Y), setting("SAXIS", "0 0 1").split())
    stated = root.findall(".//i[@name='efermi']")
    fermi = float(stated[-1].text) if stated else None
    filled = _filled(float(setting("NELECT")), len(Y), is_spinor)
    return Eigenvalues(
        _table(root.find("kpoints/varray[@name='kpointlist']")), Y, atoms, fermi, filled
    )


def _set_vasp_moments(
    atoms: Atoms, moments: np.ndarray, is_spinor: bool, spins: int, axis: list[str]
) -> None:
    """Vector moments are given in a frame whose z is SAXIS."""
    if is_spinor and len(moments) == 3 * len(atoms):
        x, y, z = map(float, axis)
        turn = Rotation.from_euler("ZY", [np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        atoms.arrays["initial_magmoms"] = turn.apply(moments.reshape(-1, 3))
    elif spins == 2 and len(moments) == len(atoms):
        atoms.arrays["initial_magmoms"] = moments


def _filled(electrons: float, spins: int, is_spinor: bool) -> float:
    return electrons if is_spinor or spins == 2 else electrons / 2


def _eigenval(text: str, path: Path, atoms: Atoms) -> Eigenvalues:
    lines = text.split("\n")
    spins, (electrons, count, bands) = int(lines[0].split()[3]), map(float, lines[5].split())
    rows = [line.split() for line in lines[6:] if line.strip()]
    if len(rows) != count * (bands + 1) or int(lines[0].split()[0]) != len(atoms):
        raise ValueError("it is cut short, or is not of this structure")
    blocks = [rows[start : start + int(bands) + 1] for start in range(0, len(rows), int(bands) + 1)]
    X = np.array([block[0][:3] for block in blocks], dtype=float)
    Y = np.array([[row[1 : 1 + spins] for row in block[1:]] for block in blocks], dtype=float)
    incar = Incar(beside.read_text() if (beside := path.with_name("INCAR")).is_file() else "")
    weights = np.array([block[0][3] for block in blocks], dtype=float)
    filled = _filled(electrons, spins, is_spinor := incar.moments_per_atom == 3)
    if len(blocks[0][1]) > 1 + spins:  # the occupations show spinors even without the INCAR
        occupied = np.array([sum(float(row[-1]) for row in block[1:]) for block in blocks])
        filled = electrons if spins == 1 and weights @ occupied > 0.75 * electrons else filled
    moments = np.array(incar.get("MAGMOM"), dtype=float)
    _set_vasp_moments(atoms, moments, is_spinor, spins, incar.get("SAXIS") or ["0", "0", "1"])
    return Eigenvalues(X, Y.transpose(2, 0, 1), atoms, None, filled)


def _espresso_xml(root: Any) -> Eigenvalues:
    def vector(element: Any) -> np.ndarray:
        return np.array(element.text.split(), dtype=float)

    structure, bands = root.find("output/atomic_structure"), root.find("output/band_structure")
    labels = [atom.get("name") for atom in structure.find("atomic_positions")]
    cell, positions = (_table(structure.find(part)) for part in ("cell", "atomic_positions"))
    atoms = Atoms(
        map(label_to_symbol, labels), positions * UNITS["Bohr"], cell=cell * UNITS["Bohr"], pbc=True
    )
    atoms.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    X = np.array([vector(k) for k in bands.iterfind("ks_energies/k_point")]) @ cell.T
    Y = HARTREE * np.array([vector(levels) for levels in bands.iterfind("ks_energies/eigenvalues")])
    is_spinor, spins = bands.findtext("noncolin") == "true", 1 + (bands.findtext("lsda") == "true")
    if is_spinor and root.findtext("output/magnetization/do_magnetization") == "true":
        atoms.arrays["initial_magmoms"] = _starting_directions(root, labels)
    fermi = bands.findtext("fermi_energy") or bands.findtext("highestOccupiedLevel")
    return Eigenvalues(
        X / float(structure.get("alat")),
        Y.reshape(len(X), spins, -1).transpose(1, 0, 2),
        atoms,
        fermi and HARTREE * float(fermi),
        _filled(float(bands.findtext("nelec")), spins, is_spinor),
        code="espresso",
    )


def _starting_directions(root: Any, labels: list[str]) -> np.ndarray:
    """The moments `N x 3` that pw.x began with. Its mesh is reduced by their magnetic group."""
    moments = {}
    for species in root.iterfind("output/atomic_species/species"):
        size, polar, azimuth = (
            float(species.findtext(name, 0))
            for name in ("starting_magnetization", "spin_teta", "spin_phi")
        )
        moments[species.get("name")] = Rotation.from_euler("ZY", [azimuth, polar]).apply(
            [0, 0, np.sign(size)]
        )
    return np.array([moments[label] for label in labels])


def _espresso_log(text: str) -> Eigenvalues:
    ends = list(re.finditer(r"End of (?:self-consistent|band structure) calculation", text))
    if not ends or "JOB DONE" not in text:
        raise ValueError("it stops before its end")
    head, tail = text[: ends[-1].start()], text[ends[-1].end() :]
    if not (blocks := re.findall(r"k =(.*?)\(.*bands \(ev\):\s*\n((?:[-\d. ]+\n)+)", tail)):
        raise ValueError("it lists no eigenvalues. Give its XML file, or set verbosity = 'high'")
    atoms, spins = espresso_structure(head), 1 + ("SPIN DOWN" in tail)
    labels = re.findall(r"(\S+)\s+tau\(", head[head.rindex("celldm(1)") :])[: len(atoms)]
    atoms.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    if vectors := re.findall(r"magnetization :(.*)", head)[-len(atoms) :]:
        atoms.arrays["initial_magmoms"] = np.array(list(map(numbers, vectors)))
    alat = numbers(head[head.rindex("celldm(1)") :][:60])[0] * UNITS["Bohr"]
    X = (
        np.array([numbers(k) for k, _ in blocks[: len(blocks) // spins]])
        @ atoms.cell.array.T
        / alat
    )
    Y = np.array([numbers(levels) for _, levels in blocks]).reshape(spins, len(X), -1)
    fermi = last(r"(?:Fermi energy is|highest occupied.*:)\s+(-?[\d.]+)", tail)
    electrons = float(last(r"number of electrons\s*=\s*([\d.]+)", head))
    filled = _filled(electrons, spins, bool(re.search("Noncollinear|spin-orbit", head)))
    return Eigenvalues(
        _snapped(X), Y, atoms, float(fermi) if fermi else None, filled, code="espresso"
    )


def _snapped(X: np.ndarray) -> np.ndarray:
    """k-points that were printed to four places, put back on their mesh along each axis."""
    for column in X.T:
        fitting = (
            n for n in range(1, 129) if np.abs(n * column - (n * column).round()).max() < 4e-4 * n
        )
        if size := next(fitting, None):
            column[:] = (size * column).round() / size
    return X


def _phonopy(content: dict[str, Any], structure: Callable[[], Atoms]) -> Eigenvalues:
    if "points" in content:
        symbols, places = zip(
            *((p["symbol"], p["coordinates"]) for p in content["points"]), strict=True
        )
        atoms = Atoms(symbols, scaled_positions=places, cell=content["lattice"], pbc=True)
    else:
        atoms = structure()
    X = np.array([point["q-position"] for point in content["phonon"]], dtype=float)
    Y = np.array(
        [[band["frequency"] for band in point["band"]] for point in content["phonon"]], dtype=float
    )
    if Y.shape[1] != 3 * len(atoms):
        raise ValueError(
            f"it has {Y.shape[1]} modes, and the structure {len(atoms)} atoms. "
            "Give the primitive cell"
        )
    return Eigenvalues(X, Y[None], atoms, units="THz", code="phonopy")


def _read_bxsf(path: Path) -> Bands:
    """A band whose label comes again, or that lies below the one before, begins the second spin."""
    with opened(path) as stream:
        fermi = re.search(rb"Fermi Energy:\s*(\S+)", stream.read(2**16), re.I)
        stream.seek(0)
        contents: Any = bxsf.read(Lines(stream, path), 1e-3)
    fields = [contents.field(name, contents.group) for name in contents.grids]
    levels = torch.stack([field.Y for field in fields])
    falls = (levels.mean(1).diff() < 0).nonzero()[:, 0].tolist()
    spins = 2 if falls == [len(levels) / 2 - 1] else 1
    Y = levels.view(spins, -1, levels.shape[1]).mT.sort(-1).values
    return Bands(fields[0].X, Y, contents.group, float(fermi[1]) if fermi else None, units="")


def _is_path(points: np.ndarray) -> bool:
    """Whether Cartesian k-points follow a few straight lines, in steps far finer than a mesh's."""
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    continues = (np.linalg.norm(np.diff(steps, axis=0), axis=1) < 0.05 * lengths[1:]) & (
        lengths[1:] > 0
    )
    if len(points) < 6 or continues.mean() < ON_A_LINE:
        return False
    rows = np.flatnonzero(continues)[:: 1 + len(points) // 200] + 1
    gaps = np.linalg.norm(points[rows, None] - points, axis=2)
    # Within 2.5 of its own steps, a point has 5 on a line, and up to 21 on a plane mesh.
    around = (gaps < 2.5 * lengths[rows, None]).sum(1)
    return bool(np.median(around) < 9)
