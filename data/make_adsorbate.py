"""Compute an oxygen atom's energy and forces over Pt(111) with ASE's EMT."""

from pathlib import Path

import numpy as np
import pandas as pd
from ase import Atom
from ase.build import fcc111, fcc211
from ase.calculators.emt import EMT

HEIGHT = 1.6  # angstrom above the top layer
HERE = Path(__file__).parent

surface = fcc111("Pt", (1, 1, 4), vacuum=8.0, periodic=True)
surface.write(HERE / "pt111.vasp")
slab = surface.repeat((3, 3, 1))  # keeps the adsorbate away from its own images
slab.calc = EMT()
clean_energy = slab.get_potential_energy()

rows = []
for site in np.random.default_rng(0).random((600, 2)).round(6):
    x, y = site @ surface.cell[:2, :2]
    system = slab + Atom("O", (x, y, slab.positions[:, 2].max() + HEIGHT))
    system.calc = EMT()
    rows.append([*site, system.get_potential_energy() - clean_energy, *system.get_forces()[-1, :2]])

table = pd.DataFrame(rows, columns=["u", "v", "energy", "fx", "fy"])
table.to_csv(HERE / "o_on_pt111.csv", index=False, float_format="%.10g")

stepped = fcc211("Cu", (3, 3, 4), vacuum=8.0)
stepped.write(HERE / "cu211.vasp")
