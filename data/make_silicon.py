"""Compute silicon's valence density and write silicon.cube. Needs `pip install pyscf`."""

from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.io.cube import write_cube
from pyscf.pbc import dft, gto

GRID = 36

atoms = bulk("Si", "diamond", a=5.431)
cell = gto.Cell(
    a=atoms.cell[:],
    atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
    basis="gth-dzvp",
    pseudo="gth-pbe",
    mesh=[GRID] * 3,
).build()
kpoints = cell.make_kpts([4, 4, 4])  # centred on Gamma, so the mesh keeps the point group
scf = dft.KRKS(cell, kpoints, xc="pbe")
scf.kernel()
assert scf.converged

nodes = np.indices([GRID] * 3).reshape(3, -1).T / GRID @ cell.lattice_vectors()
orbitals = dft.numint.eval_ao_kpts(cell, nodes, kpoints)
density = dft.numint.KNumInt().eval_rho(cell, orbitals, scf.make_rdm1(), hermi=1)
print(f"{density.mean() * cell.vol:.4f} electrons")

with Path(__file__).with_name("silicon.cube").open("w") as file:
    write_cube(file, atoms, density.reshape([GRID] * 3), comment="Si valence density, e/bohr^3")
