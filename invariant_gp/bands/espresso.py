"""Eigenvalues from pw.x's XML file and log."""

import re
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from ase import Atoms
from ase.io.espresso import label_to_symbol
from scipy.spatial.transform import Rotation

from invariant_gp.atomistic.codes.convergence import has_converged
from invariant_gp.atomistic.codes.parsers import espresso_structure, last, numbers
from invariant_gp.bands.eigenvalues import (
    Eigenvalues,
    child,
    filled_bands,
    table,
    vector,
    warn_of_no_convergence,
)
from invariant_gp.structures.espresso import UNITS

HARTREE, BOHR = UNITS["Hartree"], UNITS["Bohr"]


def read_xml(text: str) -> Eigenvalues:
    """The output section of `prefix.xml` or `data-file-schema.xml`."""
    root = fromstring(text.encode())
    structure, bands = child(root, "output/atomic_structure"), child(root, "output/band_structure")
    labels = [atom.attrib["name"] for atom in child(structure, "atomic_positions")]
    cell, positions = (table(child(structure, part)) for part in ("cell", "atomic_positions"))
    atoms = Atoms(map(label_to_symbol, labels), positions * BOHR, cell=cell * BOHR, pbc=True)
    atoms.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    points = bands.findall("ks_energies/k_point")
    X = np.array([vector(k) for k in points]) @ cell.T / float(structure.attrib["alat"])
    Y = HARTREE * np.array([vector(levels) for levels in bands.iterfind("ks_energies/eigenvalues")])
    is_spinor, spins = bands.findtext("noncolin") == "true", 1 + (bands.findtext("lsda") == "true")
    if is_spinor and root.findtext("output/magnetization/do_magnetization") == "true":
        atoms.arrays["initial_magmoms"] = _starting_directions(root, labels)
    is_fixed_density = root.findtext("input//calculation") in ("nscf", "bands")
    if not is_fixed_density and root.findtext("output//scf_conv/convergence_achieved") == "false":
        warn_of_no_convergence()
    fermi = bands.findtext("fermi_energy") or bands.findtext("highestOccupiedLevel")
    moment = root.findtext("input/bands/tot_magnetization", "-1")
    return Eigenvalues(
        X,
        Y.reshape(len(X), spins, -1).transpose(1, 0, 2),
        atoms,
        HARTREE * float(fermi) if fermi else None,
        filled_bands(vector(child(bands, "nelec"))[0], spins, is_spinor),
        code="espresso",
        moment=float(moment) if spins == 2 and _is_moment_fixed(float(moment)) else None,
        spin_fermi_levels=tuple(HARTREE * numbers(bands.findtext("two_fermi_energies", ""))),
        weights=np.array([k.attrib["weight"] for k in points], dtype=float),
    )


def _is_moment_fixed(total_magnetization: float) -> bool:
    return total_magnetization not in (-1, -10000)  # the defaults before and since version 7


def _starting_directions(root: Element, labels: list[str]) -> np.ndarray:
    """The moments `N x 3` that pw.x began with. Its mesh is reduced by their magnetic group."""
    moments = {}
    for species in root.iterfind("output/atomic_species/species"):
        size, polar, azimuth = (
            float(species.findtext(name, 0))
            for name in ("starting_magnetization", "spin_teta", "spin_phi")
        )
        moments[species.attrib["name"]] = Rotation.from_euler("ZY", [azimuth, polar]).apply(
            [0, 0, np.sign(size)]
        )
    return np.array([moments[label] for label in labels])


def read_log(text: str) -> Eigenvalues:
    """The last eigenvalues that pw.x printed."""
    ends = list(re.finditer(r"End of (?:self-consistent|band structure) calculation", text))
    if not ends or "JOB DONE" not in text:
        raise ValueError("it stops before its end")
    head, tail = text[: ends[-1].start()], text[ends[-1].end() :]
    if not (blocks := re.findall(r"k =(.*?)\(.*bands \(ev\):\s*\n((?:[-\d. ]+\n)+)", tail)):
        raise ValueError("it lists no eigenvalues. Give its XML file, or set verbosity = 'high'")
    atoms, spins = espresso_structure(head), 1 + ("SPIN DOWN" in tail)
    summary = head[head.rindex("celldm(1)") :]
    labels = re.findall(r"(\S+)\s+tau\(", summary)[: len(atoms)]
    atoms.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    if vectors := re.findall(r"magnetization :(.*)", head)[-len(atoms) :]:
        atoms.arrays["initial_magmoms"] = np.array(list(map(numbers, vectors)))
    elif "Noncollinear calculation" in head:
        raise ValueError(
            "it does not print the magnetic moments, which decide the symmetry. "
            "Give the run's XML file, prefix.xml in its outdir"
        )
    if "self-consistent" in ends[-1][0] and not has_converged("espresso-out", text):
        warn_of_no_convergence()
    alat = numbers(summary[:60])[0] * BOHR
    cartesian = np.array([numbers(k) for k, _ in blocks[: len(blocks) // spins]])
    X = cartesian @ atoms.cell.array.T / alat
    Y = np.array([numbers(levels) for _, levels in blocks]).reshape(spins, len(X), -1)
    fermi = last(r"(?:Fermi energy is|highest occupied.*:)\s+(-?[\d.]+)", tail)
    electrons = float(last(r"number of electrons\s*=\s*([\d.]+)", head))
    filled = filled_bands(electrons, spins, bool(re.search("Noncollinear|spin-orbit", head)))
    by_spin = last(r"number of electrons.*up:\s*([\d.]+), down:\s*([\d.]+)", head)
    weights = re.findall(r"wk =\s*([\d.]+)", head[head.rindex("number of k points") :])[: len(X)]
    return Eigenvalues(
        _snapped(X),
        Y,
        atoms,
        float(fermi) if fermi else None,
        filled,
        code="espresso",
        moment=float(by_spin[0]) - float(by_spin[1]) if by_spin else None,
        spin_fermi_levels=tuple(numbers(last(r"up/dw Fermi energies are(.*)", tail))),
        weights=np.array(weights, dtype=float) if len(weights) == len(X) else None,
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
