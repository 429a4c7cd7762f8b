"""Writes alloys.extxyz: ordered alloys of seven metals, relaxed with ASE's EMT."""

import itertools
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import GPa

METALS = "Al", "Ni", "Cu", "Pd", "Ag", "Pt", "Au"
STRAIN = 1e-3


def relaxed(atoms):
    atoms.calc = EMT()
    BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-4)
    return atoms


def stress_slope(atoms, strain):
    """The stress in GPa for each unit of a strain, by central differences."""
    stresses = []
    for sign in (1, -1):
        strained = atoms.copy()
        strained.set_cell(atoms.cell @ (np.eye(3) + sign * STRAIN * strain), scale_atoms=True)
        stresses.append(EMT().get_stress(strained))
    return (stresses[0] - stresses[1]) / (2 * STRAIN * GPa)


def alloys():
    fcc = bulk("Cu", a=3.9, cubic=True)
    for first, second in itertools.permutations(METALS, 2):
        yield "L12", Atoms([first, *[second] * 3], fcc.positions, cell=fcc.cell, pbc=True)
    for pair in itertools.combinations(METALS, 2):
        yield "B2", bulk("".join(pair), "cesiumchloride", a=3.1)


pure = {metal: relaxed(bulk(metal)).get_potential_energy() for metal in METALS}
shear = np.array([[0, 0.5, 0], [0.5, 0, 0], [0, 0, 0]])
listed, table = list(alloys()), []
for row, index in enumerate(np.random.default_rng(0).permutation(len(listed))):
    prototype, atoms = listed[index]
    excess = relaxed(atoms).get_potential_energy() - sum(pure[symbol] for symbol in atoms.symbols)
    atoms.info = {"prototype": prototype, "formation_energy": round(excess / len(atoms), 4)}
    atoms.info["bulk_modulus"] = round(stress_slope(atoms, np.eye(3))[:3].mean() / 3, 1)
    if row < len(listed) // 3:  # the others are candidates
        atoms.info["shear_modulus"] = round(stress_slope(atoms, shear)[5], 1)
    atoms.calc, atoms.cell = None, atoms.cell.array.round(8) + 0.0
    table.append(atoms)
ase.io.write(Path(__file__).with_name("alloys.extxyz"), table)
