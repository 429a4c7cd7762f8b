import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import numpy as np
import pytest
from ase.build import add_adsorbate, bulk, fcc100, fcc111, fcc211, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine
from ase.filters import FrechetCellFilter
from ase.io import read
from ase.mep import NEB
from ase.optimize import BFGS
from ase.units import J, m

from tests.helpers import DATA, ROOT


def relaxed(atoms, cell=False):
    atoms.calc = EMT()
    BFGS(FrechetCellFilter(atoms) if cell else atoms, logfile=None).run(0.005)
    return atoms.get_potential_energy()


def adsorption_energy_by_bfgs():
    slab = fcc211("Cu", (3, 3, 4), vacuum=8)
    slab.constraints = [FixAtoms(mask=slab.positions[:, 2] < slab.positions[:, 2].mean())]
    reference, energies = relaxed(slab) + relaxed(molecule("O2")) / 2, []
    for across in np.arange(6) / 6:
        for along in (0.02, 0.18):
            covered = slab.copy()
            covered.append("O")
            covered.positions[-1] = [across, along, 0] @ slab.cell + [0, 0, slab[0].z + 1.2]
            energies.append(relaxed(covered))
    return min(energies) - reference


def bcc_above_fcc():
    bcc, fcc = (
        relaxed(bulk("Cu", lattice, a=a), True) for lattice, a in (("bcc", 2.9), ("fcc", 3.6))
    )
    return 1000 * (bcc - fcc)


def alloy_s_cube_by_bfgs():
    atoms = bulk("Cu", a=3.7, cubic=True)
    atoms[0].symbol = "Au"
    relaxed(atoms, cell=True)
    return atoms.cell.lengths()[0]


def unstable_fault_by_a_scan():
    slab = fcc111("Al", (1, 1, 8), vacuum=8)
    slab.calc = EMT()
    partial, scans = (slab.cell[0] + slab.cell[1]) / 3, []
    for sign in (1, -1):
        scans.append([])
        for share in (0, 0.45, 0.5, 0.55):
            atoms = slab.copy()
            atoms.positions[4:] += sign * share * partial
            atoms.constraints = [FixedLine(range(8), [0, 0, 1])]
            scans[-1].append(relaxed(atoms))
    area = np.linalg.norm(np.cross(*slab.cell[:2]))
    return min(np.ptp(scans, axis=1)) / area / (1e-3 * J / m**2)


def exchange_by_neb():
    initial = fcc100("Al", (3, 3, 3), vacuum=8)
    initial.constraints = [FixAtoms(range(9))]
    add_adsorbate(initial, "Al", 1.8, "hollow")
    final = initial.copy()
    final.positions[-1] = initial.positions[22]
    final.positions[22] = initial.positions[-1] + (initial.cell[0] + initial.cell[1]) / 3
    start, _, middle = relaxed(initial), relaxed(final), initial.copy()
    middle.positions, middle.calc = (initial.positions + final.positions) / 2, EMT()
    band = NEB([initial, middle, final], climb=True, method="improvedtangent")
    BFGS(band, logfile=None).run(0.01)
    return middle.get_potential_energy() - start


def volume_by_vc_relax():
    text = (DATA / "magnesium.pwi").read_text()
    text = text.replace("&control", "&control\ncalculation = 'vc-relax'")
    text = text.replace("ATOMIC_SPECIES", "&ions\n/\n&cell\n/\nATOMIC_SPECIES")
    with open("relax.pwo", "w") as log:
        subprocess.run("pw.x", input=text, text=True, stdout=log, check=True)
    return read("relax.pwo").get_volume() / 2


def stiffest_stable_alloy():
    table = [atoms.info for atoms in read(DATA / "alloys.extxyz", ":")]  # all of them, by stresses
    return max(row["bulk_modulus"] for row in table if row["formation_energy"] < -0.02)


# The number on each tutorial's last line, by another route; and how near it must be.
ANSWERS = {
    "0_your_own_gp": (lambda: 0, 0.1),  # twice the noise
    "1_charge_density": (lambda: 8, 0.005),
    "2_adsorption_site": (adsorption_energy_by_bfgs, 0.025),
    "3_crystal_parameters": (bcc_above_fcc, 2),
    "4_stacking_fault": (unstable_fault_by_a_scan, 4.5),  # twice the deviation that it prints
    "5_wallpapers": (lambda: 0, 1e-10),
    "6_networks_and_svms": (lambda: 0, 15),
    "7_diffusion_barrier": (exchange_by_neb, 0.01),
    "8_quantum_espresso": (volume_by_vc_relax, 0.7),  # the volume that costs 5 meV per atom is 1.0
    "9_diffraction": (lambda: np.hypot((0.477 - 0.261) * 7.62, (1.095 - 0.837) * 9.04), 0.05),
    "10_band_structure": (lambda: 0.5055, 0.01),  # data/make_silicon_bands.py prints it
    "11_band_gap": (lambda: 1.3, 0.03),
    "12_structure_prediction": (alloy_s_cube_by_bfgs, 0.02),
    "13_micrograph": (lambda: 0, 0.08),  # an average over the cells alone leaves 0.15
    "14_photonic_crystal": (lambda: 47.5, 2.5),  # the rods of MPB's manual
    "15_table_of_crystals": (stiffest_stable_alloy, 2),
}


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.stem)
def test_tutorial_draws_its_figures_and_ends_in_the_right_number(path, tmp_path, monkeypatch):
    if "espresso" in path.name and not shutil.which("pw.x"):
        pytest.skip("Quantum ESPRESSO is not installed")
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {"markdown", "code"}
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "tutorials" / "figures").mkdir(parents=True)
    environment = os.environ | {"MPLBACKEND": "agg"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    monkeypatch.chdir(tmp_path / "tutorials")
    output = subprocess.check_output([sys.executable, path], env=environment, text=True)
    number = re.search(r": (-?[\d.]+(e-\d+)?)", output.splitlines()[-1])[1]
    expected, tolerance = ANSWERS[path.stem]
    assert float(number) == pytest.approx(expected(), abs=tolerance)
    figures = re.findall(r"\]\((figures/.*png)\)", path.read_text())
    assert figures
    for figure in figures:
        assert (tmp_path / "tutorials" / figure).exists()
        assert (path.parent / figure).exists()
