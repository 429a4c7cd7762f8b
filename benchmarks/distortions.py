"""Defects that break their symmetry, and molecules: against BFGS from many rattled starts."""

from functools import partial

import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, graphene, molecule
from ase.optimize import BFGS
from scipy.spatial.transform import Rotation

import invariant_gp as igp
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.problems import chgnet, periodic
from benchmarks.relaxed import BUDGET, FMAX, TOLERANCE, cell, held
from benchmarks.searchers import Counted

SEEDS, STARTS = 3, 20
# ShakeNBreak's default: the two nearest neighbours, from 60% nearer to 60% farther in steps of 10%.
BOND_DISTORTIONS = np.linspace(-0.6, 0.6, 13)


def sheet(formula, a, size, buckling=0.0):
    return periodic(graphene(formula, a, thickness=buckling, size=(size, size, 1), vacuum=6))


def zincblende(formula, a):
    return bulk(formula, "zincblende", a=a).repeat(2)


def metal(surface, element, a):
    return held(surface(element, (2, 2, 3), a=a, vacuum=7))


# Each gives a host, and the index of the missing atom or the molecule. All are on CHGNet.
TUNING = {
    "Vacancy in graphene": lambda: (sheet("C2", 2.46, 4), 0),
    "C vacancy in a SiC sheet": lambda: (sheet("CSi", 3.09, 3), 0),
    "Si vacancy in a SiC sheet": lambda: (sheet("SiC", 3.09, 3), 0),
    "Vacancy in Si": lambda: (zincblende("Si2", 5.46), 0),
    "NH3 on Pt(111)": lambda: (metal(fcc111, "Pt", 3.97), molecule("NH3")),
    "HCO on Cu(100)": lambda: (metal(fcc100, "Cu", 3.62), molecule("HCO")),
    "H2S on Pd(100)": lambda: (metal(fcc100, "Pd", 3.94), molecule("SH2")),
    "CH3O on Cu(111)": lambda: (metal(fcc111, "Cu", 3.62), molecule("CH3O")),
}
HELD_OUT = {
    "Vacancy in silicene": lambda: (sheet("Si2", 3.87, 3, 0.45), 0),
    "Ga vacancy in GaAs": lambda: (zincblende("GaAs", 5.75), 0),
    "Cd vacancy in CdTe": lambda: (zincblende("CdTe", 6.6), 0),
    "CH3 on Ni(111)": lambda: (metal(fcc111, "Ni", 3.51), molecule("CH3")),
    "NH2 on Ni(100)": lambda: (metal(fcc100, "Ni", 3.51), molecule("NH2")),
}
PROBLEMS = TUNING | HELD_OUT


def space_of(problem):
    host, guest = PROBLEMS[problem]()
    if isinstance(guest, Atoms):
        return igp.Adsorption(host, guest, flexible=True)
    return igp.Vacancy(host, guest)


def shaken_vacancy(host, missing, number):
    """ShakeNBreak's starts, and after those plain rattles."""
    atoms, random = host.copy(), np.random.default_rng(number)
    bonds = host.get_distances(missing, range(len(host)), mic=True, vector=True)
    lengths = np.linalg.norm(bonds, axis=1)
    nearest = lengths.round(3).argsort(kind="stable")[1:3]
    rattle = random.normal(0, 0.1 * lengths[nearest[0]], atoms.positions.shape)
    if number < len(BOND_DISTORTIONS):
        rattle[nearest] = BOND_DISTORTIONS[number] * bonds[nearest]
    atoms.positions += rattle
    del atoms[missing]
    return atoms


def dropped_molecule(slab, guest, number):
    """Turned at random, above a random site, with its lowest atom 1.8 angstrom above the slab."""
    random, guest = np.random.default_rng(number), guest.copy()
    guest.positions = Rotation.random(rng=random).apply(guest.positions)
    guest.positions += random.random(2) @ slab.cell[:2]
    guest.positions[:, 2] += slab.positions[:, 2].max() + 1.8 - guest.positions[:, 2].min()
    return slab + guest


def has_broken(problem, atoms):
    host, guest = PROBLEMS[problem]()
    return isinstance(guest, Atoms) and np.any(
        atoms[len(host) :].get_all_distances(mic=True) > 1.5 * guest.get_all_distances()
    )


def by_bfgs(problem, number):
    """Its calculations, and its energy; which is infinite if the molecule has broken apart."""
    host, guest = PROBLEMS[problem]()
    atoms = (dropped_molecule if isinstance(guest, Atoms) else shaken_vacancy)(host, guest, number)
    atoms.calc = Counted(chgnet())
    BFGS(atoms, logfile=None).run(FMAX, steps=120)
    return atoms.calc.calls, 1e9 if has_broken(problem, atoms) else atoms.get_potential_energy()


def ours(problem, seed):
    result = igp.minimize(chgnet(), space_of(problem), BUDGET, seed, tolerance=TOLERANCE)
    return result.calls, 1e9 if has_broken(problem, result.atoms) else result.fun, result.converged


def compute_peers(quick):
    for problem in chosen(PROBLEMS, quick):
        for number in range(2 if quick else STARTS):
            kept("distortions", problem, "bfgs", number, compute=partial(by_bfgs, problem, number))


def compute(quick):
    compute_peers(quick)
    for seed in range(1 if quick else SEEDS):
        for problem in chosen(PROBLEMS, quick):
            kept("distortions", problem, "ours", seed, compute=partial(ours, problem, seed))


def report():
    rows, over_all, over_right, is_right = [], {}, {}, []
    for problem in PROBLEMS:
        own = [run for seed in range(SEEDS) if (run := kept("distortions", problem, "ours", seed))]
        peer = [run for n in range(STARTS) if (run := kept("distortions", problem, "bfgs", n))]
        if not own:
            continue
        best = min(run[1] for run in own + peer)
        right = sum(energy - best <= TOLERANCE for _, energy in peer)
        thirteen = sum(calls for calls, _ in peer[: len(BOND_DISTORTIONS)])
        per_right = sum(calls for calls, _ in peer) / max(right, 1)
        calls = np.median([run[0] for run in own])
        over_all[problem], over_right[problem] = thirteen / calls, per_right / calls
        is_right += [run[1] - best <= TOLERANCE for run in own]
        name, share = problem + "*" * (problem in HELD_OUT), f"{right} of {len(peer)}"
        rows.append([name, cell(own, best), thirteen, share, f"{per_right:.0f}"])
    header = ["Problem", "Ours", "BFGS, 13 starts", "Starts that are right", "Per right answer"]
    rows.append(["*Runs within 25 meV*", f"{sum(is_right)} of {len(is_right)}", "", "", ""])
    rows.append(gain_row(over_all, HELD_OUT, len(header), "13 starts"))
    rows.append(gain_row(over_right, HELD_OUT, len(header), "BFGS per right answer"))
    publish("distortions", header, rows)


if __name__ == "__main__":
    main(compute, report)
