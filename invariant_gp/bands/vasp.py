"""Eigenvalues from VASP's `vasprun.xml` and `EIGENVAL`."""

from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

from invariant_gp.atomistic.codes.convergence import has_converged
from invariant_gp.atomistic.codes.incar import Incar
from invariant_gp.bands.eigenvalues import (
    Eigenvalues,
    child,
    filled_bands,
    table,
    warn_of_no_convergence,
)

TRUNCATED_SYMBOLS = {"r": "Zr", "X": "Xe"}  # as VASP writes them
FILLING_TOLERANCE = 1e-3  # bands; the rounding error in a sum of printed occupations and weights


def read_vasprun(text: str) -> Eigenvalues:
    """The last step's eigenvalues, with those of any KPOINTS_OPT. ASE's reader fails on GW runs."""
    root = fromstring(text.encode())

    def setting(name: str, default: str = "") -> str:
        return root.findtext(f"parameters//*[@name='{name}']", default).strip()

    if not root.findall("calculation/eigenvalues/array/set"):
        raise ValueError("it has no eigenvalues")
    X, Y = _kpoints(root), _levels(child(root, "calculation/eigenvalues/array/set"))
    listed = root.find("kpoints/varray[@name='weights']")
    weights = None if listed is None else table(listed)[:, 0]
    for further in root.findall(".//eigenvalues_kpoints_opt")[-1:]:
        X = np.vstack([X, _kpoints(further)])
        more = _levels(child(further, "eigenvalues/array/set"))
        count = min(Y.shape[2], more.shape[2])
        Y = np.concatenate([Y[..., :count], more[..., :count]], 1)
        weights = None if weights is None else np.pad(weights, (0, more.shape[1]))
    if (corrected := int(root.findtext(".//*[@name='NBANDSGW']", "0"))) > 0:
        Y = Y[..., :corrected]  # the others are still those of DFT
    if int(setting("NELM", "60")) > 1 and not has_converged("vasp-xml", text):
        warn_of_no_convergence()

    atoms, is_spinor = _structure(root), "T" in setting("LNONCOLLINEAR") + setting("LSORBIT")
    moments = np.array(setting("MAGMOM").split(), dtype=float)
    _set_moments(atoms, moments, is_spinor, len(Y), setting("SAXIS", "0 0 1").split())
    stated = root.findall(".//i[@name='efermi']")
    fermi = float(stated[-1].text or "") if stated else None
    filled = filled_bands(float(setting("NELECT")), len(Y), is_spinor)
    moment = _fixed_moment(float(setting("NUPDOWN", "-1")), len(Y))
    return Eigenvalues(X, Y, atoms, fermi, filled, moment=moment, weights=weights)


def read_eigenval(text: str, path: Path, atoms: Atoms) -> Eigenvalues:
    """The eigenvalues of an EIGENVAL file, with the magnetic moments of any INCAR beside it."""
    lines = text.split("\n")
    spins, (electrons, count, bands) = int(lines[0].split()[3]), map(float, lines[5].split())
    rows = [line.split() for line in lines[6:] if line.strip()]
    if len(rows) != count * (bands + 1) or int(lines[0].split()[0]) != len(atoms):
        raise ValueError("it is cut short, or is not of this structure")
    blocks = [rows[start : start + int(bands) + 1] for start in range(0, len(rows), int(bands) + 1)]
    heads = np.array([block[0][:4] for block in blocks], dtype=float)
    columns = np.array([block[1:] for block in blocks], dtype=float).transpose(2, 0, 1)
    X, weights = heads[:, :3], heads[:, 3]
    Y, occupations = columns[1 : 1 + spins], columns[1 + spins :]

    incar = Incar(beside.read_text() if (beside := path.with_name("INCAR")).is_file() else "")
    is_spinor = incar.moments_per_atom == 3
    filled = filled_bands(incar.number("NELECT", electrons), spins, is_spinor)
    if len(occupations) and weights.sum() > 0:
        filled = _occupied(occupations, weights, electrons) or filled
    moments = np.array(incar.get("MAGMOM"), dtype=float)
    _set_moments(atoms, moments, is_spinor, spins, incar.get("SAXIS") or ["0", "0", "1"])
    moment = _fixed_moment(incar.number("NUPDOWN", -1), spins)
    return Eigenvalues(X, Y, atoms, None, filled, moment=moment, weights=weights)


def _occupied(occupations: np.ndarray, weights: np.ndarray, electrons: float) -> float | None:
    """The number of filled bands; None if it contradicts the header's rounded electron count."""
    filled = float(
        occupations.sum((0, 2)) @ weights / weights.sum() / max(round(occupations.max()), 1)
    )
    if min(abs(filled - electrons), abs(2 * filled - electrons)) >= 1:
        return None
    return round(filled) if abs(filled - round(filled)) < FILLING_TOLERANCE else filled


def _fixed_moment(nupdown: float, spins: int) -> float | None:
    return nupdown if spins == 2 and nupdown >= 0 else None


def _kpoints(parent: Element) -> np.ndarray:
    return table(child(parent, "kpoints/varray[@name='kpointlist']"))


def _levels(spins: Element) -> np.ndarray:
    return np.array([[table(k)[:, 0] for k in spin] for spin in spins])


def _structure(root: Element) -> Atoms:
    structure = child(root, ".//structure")
    rows = root.findall("atominfo/array[@name='atoms']/set/rc")
    symbols, kinds = ([(row[column].text or "").strip() for row in rows] for column in (0, 1))
    atoms = Atoms(
        [TRUNCATED_SYMBOLS.get(symbol, symbol) for symbol in symbols],
        scaled_positions=table(child(structure, "varray[@name='positions']")),
        cell=table(child(structure, "crystal/varray[@name='basis']")),
        pbc=True,
    )
    atoms.arrays["site_kinds"] = np.array(kinds, dtype=int)
    return atoms


def _set_moments(
    atoms: Atoms, moments: np.ndarray, is_spinor: bool, spins: int, axis: list[str]
) -> None:
    """Set the initial moments. VASP gives vector moments in a frame whose z is SAXIS."""
    if is_spinor and len(moments) == 3 * len(atoms):
        x, y, z = map(float, axis)
        turn = Rotation.from_euler("ZY", [np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)])
        atoms.arrays["initial_magmoms"] = turn.apply(moments.reshape(-1, 3))
    elif spins == 2 and len(moments) == len(atoms):
        atoms.arrays["initial_magmoms"] = moments
