"""Band structures on a dense k-mesh from pw.x, of which coarser meshes are a part."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import ase.io
from ase.build import bulk
from ase.spacegroup import crystal

from benchmarks.common import ROOT
from benchmarks.crystals import made
from benchmarks.espresso import PSEUDOS

MORE_PSEUDOS = {"Cu": "Cu.pz-d-rrkjus.UPF", "C": "C.pz-rrkjus.UPF", "Pb": "Pb.pz-d-van.UPF"}
MORE_PSEUDOS |= {"Au": "Au.pz-rrkjus_aewfc.UPF"}
CUBIC, HEXAGONAL = (24, 24, 24), (24, 24, 12)


def diboride():
    return made("MgB", [(0, 0, 0), (1 / 3, 2 / 3, 0.5)], 191, 3.05, 3.05, 3.47, 90, 90, 120)


def arsenic():
    cell = [3.75, 3.75, 10.44, 90, 90, 120]
    return crystal("As", [(0, 0, 0.228)], spacegroup=166, cellpar=cell, primitive_cell=True)


# The crystal, its cutoff in Ry, its bands and its mesh. The defaults were chosen on the first half.
TUNING = {
    "Si": (lambda: bulk("Si", a=5.4), 16, 16, CUBIC),
    "Al": (lambda: bulk("Al", a=3.97), 15, 12, CUBIC),
    "Cu": (lambda: bulk("Cu", a=3.56), 25, 16, CUBIC),
    "Mg": (lambda: bulk("Mg", a=3.13, c=5.08), 12, 14, HEXAGONAL),
    "MgB2": (diboride, 25, 16, HEXAGONAL),
}
HELD_OUT = {
    "AlAs": (lambda: bulk("AlAs", "zincblende", a=5.6), 16, 16, CUBIC),
    "Diamond": (lambda: bulk("C", a=3.53), 27, 16, CUBIC),
    "Pb": (lambda: bulk("Pb", a=4.88), 20, 18, CUBIC),
    "Au": (lambda: bulk("Au", a=4.05), 22, 16, CUBIC),
    "As": (arsenic, 16, 18, CUBIC),
}
MATERIALS = TUNING | HELD_OUT


def dense_bands(material):
    """The path of pw.x's XML file, which is calculated once."""
    target = ROOT / "build" / "bands" / f"{material}.xml"
    if target.exists():
        return target
    build, cutoff, count, mesh = MATERIALS[material]
    usual = {"pseudo_dir": "/usr/share/espresso/pseudo", "outdir": ".", "ecutwfc": cutoff}
    usual |= {"ecutrho": 8 * cutoff, "occupations": "smearing", "degauss": 0.01, "conv_thr": 1e-8}
    steps = [
        ({"calculation": "scf"}, [size // 3 for size in mesh]),
        ({"calculation": "nscf", "nbnd": count, "diago_full_acc": True}, mesh),
    ]
    with tempfile.TemporaryDirectory() as folder:
        for settings, kpts in steps:
            options = {"input_data": usual | settings, "pseudopotentials": PSEUDOS | MORE_PSEUDOS}
            ase.io.write(Path(folder, "in.pwi"), build(), kpts=kpts, **options)
            subprocess.run("pw.x -in in.pwi > out.pwo 2>&1", shell=True, cwd=folder, check=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(folder, "pwscf.xml"), target)
    return target
