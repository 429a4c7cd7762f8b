"""The time and memory of a suggestion on the learned potential, against a step of ASE's GPMin."""

import time

import numpy as np
from ase.build import fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import GPMin

import invariant_gp as igp
from benchmarks.common import QUICK, apart, chosen, peak_memory, publish, quieten

CALCULATIONS = 15
WIDTHS = {"O on Pt(111), 37 atoms, 19 free": 3, "O on Pt(111), 401 atoms, 201 free": 10}


def ours(space, structures):
    optimizer = igp.Optimizer(space)
    for atoms in structures:
        optimizer.tell(atoms)
    return optimizer.ask


def gpmin(_, structures):
    """One training and one descent. GPMin gets the free atoms alone, which makes it far faster."""
    free = slice(len(structures[0]) // 2, None)
    positions = [atoms.positions[free].ravel() for atoms in structures]
    energies = [atoms.get_potential_energy() for atoms in structures]
    results = [
        np.append(energy, -atoms.get_forces()[free])
        for energy, atoms in zip(energies, structures, strict=True)
    ]
    peer = GPMin(structures[0][free], logfile=None)
    peer.prior.set_constant(max(energies))

    def step():
        peer.train(np.array(positions), np.array(results))
        peer.relax_model(positions[np.argmin(energies)])

    return step


def measure(job):
    """The seconds that a method takes to choose the next calculation, and the peak GiB."""
    method, width = job
    quieten()
    slab = fcc111("Pt", (width, width, 4), vacuum=8)
    slab.constraints, slab.pbc = [FixAtoms(range(len(slab) // 2))], True
    space = igp.Adsorption(slab, "O", flexible=True)
    structures = [space.atoms(space.decode(x)) for x in space.sample(CALCULATIONS, seed=0)]
    for atoms in structures:
        atoms.calc = EMT()
        atoms.get_forces()
    step, start = method(space, structures), time.process_time()
    step()
    return time.process_time() - start, peak_memory()


def main():
    rows = []
    for name in chosen(WIDTHS, QUICK):
        runs = apart(measure, [(method, WIDTHS[name]) for method in (ours, gpmin)])
        cells = [f"{seconds:.2g} s, {memory:.2f} GiB" for seconds, memory in runs]
        rows.append([name, *cells, f"{runs[0][0] / runs[1][0]:.2g}"])
    publish("suggestion", ["Space", "Ours", "`GPMin`", "Our time over the peer's"], rows)


if __name__ == "__main__":
    main()
