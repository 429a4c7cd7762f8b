"""The last structure in the logs that ASE reads wrongly or not at all: pw.x, ABINIT and CP2K."""

import re
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.io.espresso import label_to_symbol
from ase.stress import full_3x3_to_voigt_6_stress

from invariant_gp.atomistic.results import with_results
from invariant_gp.structures.espresso import UNITS

NUMBER = r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?"


def parse_espresso(text: str) -> Atoms:
    """A pw.x log's last energy (marked `!!` for a hybrid functional), with its structure."""
    energy = list(re.finditer(rf"^!+\s+total energy\s+=\s*({NUMBER})", text, re.M))[-1]
    before, after = text[: energy.start()], text[energy.end() :]
    atoms, rydberg, bohr = espresso_structure(before), UNITS["Ry"], UNITS["Bohr"]
    results: dict[str, object] = {"energy": float(energy[1]) * rydberg}
    if "Forces acting on atoms" in after:  # the total comes first, and then any contributions
        rows = re.findall(r"atom\s+\d+ type\s+\d+\s+force =(.*)", after)[: len(atoms)]
        results["forces"] = numbers(" ".join(rows)).reshape(len(atoms), 3) * rydberg / bohr
    if stress := re.search(r"total\s+stress.*\n((?:.*\n){3})", after):
        matrix = numbers(stress[1]).reshape(3, 6)[:, :3]
        results["stress"] = -full_3x3_to_voigt_6_stress(matrix) * rydberg / bohr**3
    moments = re.findall(r"atom:?\s+\d+.*\bmagn[:=]\s*(\S+)", before)[-len(atoms) :]
    if len(moments) == len(atoms):
        results["magmoms"] = np.array(moments, dtype=float)
    return with_results(atoms, results)


def espresso_structure(text: str) -> Atoms:
    """The structure in a pw.x log's last summary, updated by any later steps of a relaxation."""
    count, bohr = int(last(r"number of atoms/cell\s*=\s*(\d+)", text)), UNITS["Bohr"]
    summary = text[text.rindex("celldm(1)") :]
    alat = numbers(summary[:60])[0] * bohr
    cell = alat * numbers(" ".join(re.findall(r" a\([123]\) = (.*)", summary)[:3])).reshape(3, 3)
    sites = re.findall(r"(\S+)\s+tau\(\s*\d+\) = (.*)", summary)[:count]
    positions = alat * numbers(" ".join(place for _, place in sites)).reshape(count, 3)
    lengths = {"alat": alat, "bohr": bohr, "angstrom": 1.0}
    if step := last(r"CELL_PARAMETERS\s*\((\w+).*\n((?:.*\n){3})", summary):
        cell = lengths[step[0]] * numbers(step[1]).reshape(3, 3)
    if step := last(rf"ATOMIC_POSITIONS\s*\((\w+).*\n((?:.*\n){{{count}}})", summary):
        frame = cell if step[0] == "crystal" else lengths[step[0]] * np.eye(3)
        positions = numbers(step[1]).reshape(count, 3) @ frame
    return Atoms([label_to_symbol(label) for label, _ in sites], positions, cell=cell, pbc=True)


def parse_abinit(text: str) -> Atoms:
    """The structure and results from ABINIT's final echo of its variables, which omits defaults."""
    echo = text[text.rindex("echo values of variables after computation") :]
    if re.search(r"^\W\s*etotal\d", echo, re.M):
        raise ValueError("it has several datasets")

    def variable(name: str, default: object = None) -> Any:
        found = re.search(rf"^.\s+{name}((?:\s+[-+]?\d[\d.E+-]*(?=\s))+)", echo, re.M)
        return np.array(found[1].split(), dtype=float) if found else default

    cell = variable("acell", np.ones(3))[:, None] * variable("rprim", np.eye(3)).reshape(3, 3)
    species = variable("znucl")[variable("typat").astype(int) - 1].round().astype(int)
    fractions = variable("xred", np.zeros(3)).reshape(len(species), 3)
    atoms = Atoms(species, scaled_positions=fractions, cell=cell * units.Bohr, pbc=True)
    results = {"energy": variable("etotal")[0] * units.Hartree}
    if (forces := variable("fcart")) is not None and variable("optforces", [1])[0]:
        results["forces"] = forces.reshape(-1, 3) * units.Hartree / units.Bohr
    if (stress := variable("strten")) is not None and variable("optstress", [1])[0]:
        results["stress"] = stress * units.Hartree / units.Bohr**3
    return with_results(atoms, results)


def parse_cp2k(text: str) -> Atoms:
    """The result of a CP2K single point. A relaxation's log does not give the final positions."""
    energies = re.findall(rf"ENERGY\| Total FORCE_EVAL.*\s({NUMBER})", text)
    if len(energies) != 1:
        raise ValueError("it does not hold exactly one single-point calculation")
    table = last(r"(?i)ATOMIC COORDINATES IN angstrom\s+Atom.*\s*\n((?: +\d.*\n)+)", text)
    if not table:
        raise ValueError("it lists no atoms. Set PRINT_LEVEL MEDIUM")
    rows = [row.split() for row in table.splitlines()]
    vectors = numbers(" ".join(re.findall(r" CELL\| Vector(.*)", text)[:3])).reshape(3, 4)
    # The lengths have more digits than the components.
    cell = vectors[:, :3] * (vectors[:, 3] / np.linalg.norm(vectors[:, :3], axis=1))[:, None]
    positions = np.array([row[4:7] for row in rows], dtype=float)
    atoms = Atoms([int(row[3]) for row in rows], positions, cell=cell, pbc=True)
    results: dict[str, object] = {"energy": float(energies[0]) * units.Hartree}
    old_style = last(r"ATOMIC FORCES in \[a\.u\.\]\s+#.*\n((?: +\d.*\n)+)", text)
    if forces := old_style or last(r"FORCES\| +Atom +x.*\n((?: FORCES\| +\d.*\n)+)", text):
        table = numbers(forces).reshape(len(atoms), -1)
        results["forces"] = table[:, :3] * units.Hartree / units.Bohr
    if stress := last(r"(?i)(?<!the )stress tensor \[(GPa|bar)\]\s*\n.*\n((?:.*\n){3})", text):
        unit = units.GPa if stress[0].lower() == "gpa" else units.bar
        results["stress"] = -full_3x3_to_voigt_6_stress(numbers(stress[1]).reshape(3, 3)) * unit
    return with_results(atoms, results)


def gpaw_results(text: str) -> dict[str, object]:
    """The free energy and any stress in a GPAW log, which ASE's reader leaves out."""
    step = text[text.rindex("Free energy:") :]
    results: dict[str, object] = {"free_energy": numbers(step)[0]}
    if stress := last(r"Stress tensor:\s*\n((?:.*\n){3})", step):
        results["stress"] = full_3x3_to_voigt_6_stress(numbers(stress).reshape(3, 3))
    return results


def numbers(text: str) -> np.ndarray:
    """All numbers in the text that have a decimal point, even if no space separates them."""
    return np.array(re.findall(NUMBER, text), dtype=float)


def last(pattern: str, text: str) -> Any:
    """The groups of the last match, as `re.findall` gives them; or an empty string."""
    return (re.findall(pattern, text) or [""])[-1]
