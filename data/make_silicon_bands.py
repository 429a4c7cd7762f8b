"""Writes silicon_bands.xml.gz with pw.x, and prints the band gap from a dense line of k-points."""

import gzip
import subprocess
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk

SETTINGS = {"pseudo_dir": "/usr/share/espresso/pseudo", "outdir": ".", "ecutwfc": 16}
SETTINGS |= {"nbnd": 16, "diago_full_acc": True, "conv_thr": 1e-9}
GAMMA_TO_X = np.linspace([0, 0, 0, 1], [0.5, 0, 0.5, 1], 101)  # the last column is a weight


def run(folder, calculation, kpts):
    options = {"input_data": SETTINGS | {"calculation": calculation}, "kpts": kpts}
    pseudopotentials = {"Si": "Si.pz-vbc.UPF"}
    ase.io.write(folder / "in.pwi", bulk("Si", a=5.4), pseudopotentials=pseudopotentials, **options)
    return subprocess.check_output(["pw.x", "-in", "in.pwi"], cwd=folder, text=True)


with tempfile.TemporaryDirectory() as name:
    run(Path(name), "scf", (12, 12, 12))
    content = Path(name, "pwscf.xml").read_bytes()
    Path(__file__).with_name("silicon_bands.xml.gz").write_bytes(gzip.compress(content, mtime=0))
    log = run(Path(name), "nscf", GAMMA_TO_X)
print(*[line for line in log.splitlines() if "lowest unoccupied" in line])
