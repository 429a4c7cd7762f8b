"""Three valence densities that took no part in choosing the defaults. Needs `pip install pyscf`.

They are PBE with GTH pseudopotentials, at the Gamma point or on a coarse mesh: realistic fields,
but no converged ones.
"""

import numpy as np
from ase import Atoms
from ase.build import bulk, graphene
from ase.io.cube import write_cube

from benchmarks.common import RESULTS


def distorted_carbide():
    atoms = bulk("SiC", "zincblende", a=4.36)
    atoms.set_cell(
        atoms.cell @ np.array([[1.03, 0.02, 0], [0, 0.98, 0.03], [0, 0, 1]]), scale_atoms=True
    )
    atoms.positions[1] += [0.11, -0.06, 0.03]
    return atoms


def ice():
    """Two molecules related by a screw axis."""
    molecule = np.array([[0.21, 0.1, 0.17], [0.40, 0.2, 0.27], [0.09, 0.02, 0.36]])
    positions = np.vstack([molecule, molecule * [-1, 1, -1] + [0, 0.5, 0]])
    return Atoms("OH2OH2", scaled_positions=positions, cell=[4.0, 4.4, 3.9, 90, 98, 90], pbc=True)


STRUCTURES = {  # the atoms, the grid and the k-points
    "graphene slab": (lambda: graphene(vacuum=5.0), (24, 24, 96), (3, 3, 1)),
    "strained SiC": (distorted_carbide, (30, 30, 30), (2, 2, 2)),
    "polar ice": (ice, (40, 44, 40), (1, 1, 1)),
}


def computed_field(name):
    """The path of its cube file, which is computed on first use."""
    path = RESULTS / f"{name.replace(' ', '_')}.cube"
    if not path.exists():
        build, grid, mesh = STRUCTURES[name]
        atoms = build()
        density = valence_density(atoms, grid, mesh)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w") as file:
            write_cube(file, atoms, density, comment="valence density, e/bohr^3")
    return path


def valence_density(atoms, grid, mesh):
    from pyscf.pbc import dft, gto

    sites = list(zip(atoms.symbols, atoms.positions, strict=True))
    cell = gto.Cell(
        a=atoms.cell[:], atom=sites, basis="gth-dzvp", pseudo="gth-pbe", mesh=grid
    ).build()
    kpoints = cell.make_kpts(mesh)
    scf = dft.KRKS(cell, kpoints, xc="pbe")
    scf = scf.smearing(sigma=0.005)  # graphene has no gap
    scf.kernel()
    assert scf.converged
    nodes = np.indices(grid).reshape(3, -1).T / grid @ cell.lattice_vectors()
    orbitals = dft.numint.eval_ao_kpts(cell, nodes, kpoints)
    return dft.numint.KNumInt().eval_rho(cell, orbitals, scf.make_rdm1(), hermi=1).reshape(grid)
