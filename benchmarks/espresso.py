"""Quantum ESPRESSO's pw.x, with Debian's pseudopotentials, as a function of atoms."""

import subprocess
import tempfile
from pathlib import Path

import ase.io

import invariant_gp as igp

PSEUDOS = {symbol: f"{symbol}.pz-vbc.UPF" for symbol in ("Al", "B", "H", "Si")}
PSEUDOS |= {"As": "As.pz-bhs.UPF", "Mg": "Mg.pz-n-vbc.UPF"}


def run(atoms, cutoff, kpts, shifted=True, **settings):
    """The last structure with its results, and the log."""
    usual = {"pseudo_dir": "/usr/share/espresso/pseudo", "disk_io": "none", "ecutwfc": cutoff}
    usual |= {"occupations": "smearing", "smearing": "mv", "degauss": 0.03, "conv_thr": 1e-7}
    usual |= {"tprnfor": True, "mixing_beta": 0.4}
    with tempfile.TemporaryDirectory() as folder:
        offset = (1, 1, int(kpts[2] > 1)) if shifted else (0, 0, 0)
        options = {"input_data": usual | settings, "pseudopotentials": PSEUDOS, "kpts": kpts}
        ase.io.write(Path(folder, "in.pwi"), atoms, koffset=offset, **options)
        subprocess.run("pw.x -in in.pwi > out.pwo 2>&1", shell=True, cwd=folder, check=False)
        return igp.read_output(Path(folder, "out.pwo")), Path(folder, "out.pwo").read_text()


def pw(cutoff, kpts, **settings):
    """Single points."""
    return lambda atoms: run(atoms, cutoff, kpts, **settings)[0]
