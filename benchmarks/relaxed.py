"""The best relaxed site: calculations until each method stops by itself, and how right it is."""

import contextlib
from functools import partial
from unittest import mock

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk, fcc100, fcc110, fcc111, fcc211, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.optimize import BFGS, GPMin
from scipy.spatial import Voronoi

import invariant_gp as igp
from benchmarks import espresso, problems
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.problems import chgnet, sevennet
from benchmarks.searchers import Counted
from invariant_gp.atomistic.potential.model import VARIANCES

TOLERANCE, FMAX, BUDGET = 0.025, 0.05, 40
SEEDS = {"EMT": 2, "CHGNet": 2, "pw.x": 1}
# A foundation potential's minima are kept within its usual error of the lowest, and three at most.
SHORTLIST, SHORTLIST_WINDOW, SAME_MINIMUM = 3, 0.3, 0.01


def held(slab):
    """With its lower half fixed, and periodic all round."""
    heights = slab.positions[:, 2]
    slab.constraints, slab.pbc = [FixAtoms(mask=heights < heights.mean() - 0.01)], True
    return slab


def silicon():
    return bulk("Si", a=5.46).repeat(2)


def zincite():
    return bulk("ZnO", "wurtzite", a=3.29, c=5.31, u=0.38).repeat((2, 2, 1))


# Each gives a host, a guest and a calculator. The defaults were chosen on the first half alone.
TUNING = {
    "O on Cu(211)": lambda: (held(fcc211("Cu", (3, 3, 4), vacuum=8)), "O", EMT()),
    "N on Pt(111)": lambda: (held(fcc111("Pt", (3, 3, 3), vacuum=8)), "N", EMT()),
    "CO on Cu(100)": lambda: (held(fcc100("Cu", (2, 2, 3), vacuum=8)), molecule("CO"), chgnet()),
    "O in Si": lambda: (silicon(), "O", chgnet()),
    "H in ZnO": lambda: (zincite(), "H", chgnet()),
    "H on rutile(110)": lambda: (held(problems.rutile_110()), "H", chgnet()),
    "H on Al(100)": lambda: (
        held(fcc100("Al", (1, 1, 4), a=3.97, vacuum=4.5)),
        "H",
        espresso.pw(14, (6, 6, 1)),
    ),
}
HELD_OUT = {
    "N on Pt(532)": lambda: (
        held(problems.slab(bulk("Pt", cubic=True), (5, 3, 2), 10)),
        "N",
        EMT(),
    ),
    "Cu on Au(110)": lambda: (held(fcc110("Au", (2, 3, 4), vacuum=8)), "Cu", EMT()),
    "H2O on MgO(100)": lambda: (held(problems.magnesia_100(2)), molecule("H2O"), chgnet()),
    "C in Si": lambda: (silicon(), "C", chgnet()),
    "H in Si": lambda: (bulk("Si", a=5.4, cubic=True), "H", espresso.pw(10, (2, 2, 2))),
}
PROBLEMS = TUNING | HELD_OUT


def space_of(host, guest, **options):
    is_slab = bool(host.constraints)
    return (igp.Adsorption if is_slab else igp.Interstitial)(host, guest, **options)


def code_of(calculator):
    return "pw.x" if callable(calculator) else type(calculator).__name__.removesuffix("Calculator")


def ours(problem, seed, **options):
    host, guest, calculator = PROBLEMS[problem]()
    space = space_of(host, guest, flexible=True)
    result = igp.minimize(calculator, space, BUDGET, seed, tolerance=TOLERANCE, **options)
    return result.calls, result.fun, result.converged


def without_orbifold_term(problem):
    with mock.patch.dict(VARIANCES, site=1e-12):
        return ours(problem, 0)


def relax(atoms, calculator, optimizer, nudge=True):
    """Its calculations and its energy. A start on a mirror is nudged off it."""
    atoms = atoms.copy()
    if nudge:
        atoms.positions[-1] += [0.02, 0.03, 0.01]
    atoms.calc = Counted(calculator)
    with contextlib.suppress(RuntimeError):  # GPMin gives up
        optimizer(atoms, logfile=None).run(FMAX, steps=30 if optimizer is GPMin else 150)
    is_relaxed = np.linalg.norm(atoms.get_forces(), axis=1).max() < FMAX
    return atoms.calc.calls, atoms.get_potential_energy(), bool(is_relaxed)


def enumerated_sites(space):
    """pymatgen's distinct adsorption sites, or the distinct Voronoi vertices, at our height."""
    host, group = space.host, space.group
    if group.dim == 2:
        from pymatgen.analysis.adsorption import AdsorbateSiteFinder
        from pymatgen.core import Structure

        structure = Structure(host.cell.array, host.numbers, host.get_scaled_positions())
        places = AdsorbateSiteFinder(structure, height=1.3).find_adsorption_sites()["all"]
    else:
        vertices = Voronoi(host.repeat(3).positions - host.cell.sum(0)).vertices
        fractions = host.cell.scaled_positions(vertices)
        places = vertices[((fractions >= -1e-6) & (fractions < 1)).all(1)]
    distinct = torch.zeros(0, group.dim, dtype=torch.float64)
    for site in torch.tensor(host.cell.scaled_positions(np.array(places))[:, : group.dim]):
        if not len(distinct) or group.distance(site, distinct).min() > 0.3:
            distinct = torch.cat([distinct, site[None]])
    others = space.likely(512, 0)[0, group.dim :]  # our own height and orientation
    return [space.atoms(space.decode(torch.cat([site, others]))) for site in distinct]


def better_optimizer(problem):
    """BFGS or `GPMin`, whichever relaxes our first start in fewer calculations."""

    def from_our_start(optimizer):
        host, guest, calculator = PROBLEMS[problem]()
        space = space_of(host, guest)
        return relax(space.atoms(space.decode(space.likely(512, 0)[0])), calculator, optimizer)

    runs = {
        optimizer: kept(
            "relaxed", problem, optimizer.__name__, compute=partial(from_our_start, optimizer)
        )
        for optimizer in (BFGS, GPMin)
    }
    return min(runs, key=lambda optimizer: (not runs[optimizer][2], runs[optimizer][0]))


def relax_surely(problem, atoms, calculator):
    calls, energy, is_relaxed = relax(atoms, calculator, better_optimizer(problem))
    return (calls, energy) if is_relaxed else relax(atoms, calculator, BFGS)[:2]


def one_start(problem):
    return kept("relaxed", problem, better_optimizer(problem).__name__)[:2]


def enumerated(problem):
    host, guest, calculator = PROBLEMS[problem]()
    runs = [relax_surely(problem, a, calculator) for a in enumerated_sites(space_of(host, guest))]
    return sum(calls for calls, _ in runs), min(energy for _, energy in runs)


def rigid_first(problem):
    host, guest, calculator = PROBLEMS[problem]()
    result = igp.minimize(calculator, space_of(host, guest), 25, tolerance=TOLERANCE)
    calls, energy = relax_surely(problem, Atoms(result.atoms), calculator)
    return result.calls + calls - 1, energy


def foundation_first(problem):
    """Relax every site with SevenNet, which is free, and then its best few with the truth."""
    host, guest, calculator = PROBLEMS[problem]()
    minima = enumerated_sites(space_of(host, guest))
    for atoms in minima:
        atoms.positions[-1] += [0.02, 0.03, 0.01]
        atoms.calc = Counted(sevennet())
        BFGS(atoms, logfile=None).run(FMAX, steps=150)
    minima.sort(key=Atoms.get_potential_energy)
    energies = np.array([atoms.get_potential_energy() for atoms in minima])
    is_distinct = np.diff(energies, prepend=-np.inf) > SAME_MINIMUM
    shortlist = np.flatnonzero(is_distinct & (energies < energies[0] + SHORTLIST_WINDOW))
    optimizer = better_optimizer(problem)
    runs = [relax(minima[n], calculator, optimizer, nudge=False) for n in shortlist[:SHORTLIST]]
    return sum(run[0] for run in runs), min(run[1] for run in runs)


PEERS = {"one start": one_start, "rigid": rigid_first, "enumerated": enumerated}


def compute_peers(quick):
    for problem in chosen(PROBLEMS, quick):
        for name, peer in PEERS.items():
            kept("relaxed", problem, name, compute=partial(peer, problem))
        if code_of(PROBLEMS[problem]()[2]) != "EMT":  # a foundation potential imitates DFT
            kept("relaxed", problem, "foundation", compute=partial(foundation_first, problem))


def compute(quick):
    compute_peers(quick)
    for seed in range(1 if quick else max(SEEDS.values())):
        for problem in chosen(PROBLEMS, quick):
            code = code_of(PROBLEMS[problem]()[2])
            if seed < SEEDS[code]:
                kept("relaxed", problem, "ours", seed, compute=partial(ours, problem, seed))
            if code != "pw.x" and not seed and problem in HELD_OUT:
                kept("relaxed", problem, "ablated", compute=partial(without_orbifold_term, problem))
            if code != "EMT" and not seed:
                helped = partial(ours, problem, seed, baseline=sevennet())
                kept("relaxed", problem, "baseline", compute=helped)


def cell(runs, best):
    """Calculations; and in brackets the meV by which a run missed, if over the tolerance."""

    def miss(energy):
        return "broke" if energy > 1e8 else f"{1e3 * (energy - best):.0f}"

    texts = [
        f"{calls}"
        + "+" * (rest == [False])
        + f" (**{miss(energy)}**)" * (energy - best > TOLERANCE)
        for calls, energy, *rest in runs
    ]
    return ", ".join(texts)


def report():
    rows, over_enumerating, over_best, over_foundation, is_right = [], {}, {}, {}, {}
    for problem in PROBLEMS:
        runs = {"ours": [kept("relaxed", problem, "ours", seed) for seed in range(9)]}
        others = ["ablated", *PEERS, "baseline", "foundation"]
        runs |= {name: [kept("relaxed", problem, name)] for name in others}
        runs = {name: list(filter(None, found)) for name, found in runs.items()}
        if not runs["ours"] or not runs["enumerated"]:
            continue
        best = min(run[1] for found in runs.values() for run in found)
        code = code_of(PROBLEMS[problem]()[2])
        rows.append(
            [problem + "*" * (problem in HELD_OUT), code, *(cell(r, best) for r in runs.values())]
        )
        own = np.median([run[0] for run in runs["ours"]])
        right = [runs[name][0][0] for name in PEERS if runs[name][0][1] - best <= TOLERANCE]
        over_enumerating[problem] = runs["enumerated"][0][0] / own
        over_best[problem] = min(right, default=runs["enumerated"][0][0]) / own
        if runs["baseline"] and runs["foundation"]:
            over_foundation[problem] = runs["foundation"][0][0] / runs["baseline"][0][0]
        for name, found in runs.items():
            is_right.setdefault(name, []).extend(run[1] - best <= TOLERANCE for run in found)
    header = [
        "Problem",
        "Calculator",
        "Ours",
        "No orbifold term",
        "One start",
        "Rigid, then relaxed",
        "Enumerated",
        "Ours with SevenNet",
        "SevenNet first",
    ]
    rows.append(["*Runs within 25 meV*", "", *(f"{sum(r)} of {len(r)}" for r in is_right.values())])
    rows.append(gain_row(over_enumerating, HELD_OUT, len(header), "enumerating"))
    rows.append(gain_row(over_best, HELD_OUT, len(header), "the cheapest peer that was right"))
    rows.append(gain_row(over_foundation, HELD_OUT, len(header), "SevenNet first, both with it"))
    publish("relaxed", header, rows)


if __name__ == "__main__":
    main(compute, report)
