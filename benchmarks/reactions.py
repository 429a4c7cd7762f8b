"""Surface reactions, in which a bond breaks or two atoms move: against a band and ML-NEB."""

from functools import cache, partial

import numpy as np
from ase import Atoms
from ase.build import fcc100, fcc111
from ase.calculators.emt import EMT
from ase.optimize import BFGS, FIRE

import invariant_gp as igp
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.neb import calculated, climbing_band, ml_neb, relaxed, true_barrier
from benchmarks.problems import sevennet
from benchmarks.relaxed import BUDGET, code_of, held

SEEDS, TOLERANCE, RIGHT = 3, 0.01, 0.025  # eV


def reaction(slab, symbols, before, after):
    """The two ends. A guest has `(u, v)` in the primitive surface cell, and a height."""
    cell, top = slab.info["adsorbate_info"]["cell"], slab.positions[:, 2].max()
    return [
        held(slab.copy()) + Atoms(symbols, [[*(np.array(uv) @ cell), top + h] for *uv, h in places])
        for places in (before, after)
    ]


def small(surface, element, a):
    return surface(element, (2, 2, 3), a=a, vacuum=7)


FCC, HCP = 1 / 3, 2 / 3
# Each gives the two ends and a calculator. The defaults were chosen on the first half alone.
TUNING = {
    "Two N hop on Cu(111)": lambda: (
        reaction(
            fcc111("Cu", (4, 3, 2), vacuum=7),
            "N2",
            [(FCC, FCC, 1.0), (FCC + 1, FCC + 1, 1.0)],
            [(HCP - 1, HCP - 1, 1.0), (HCP + 1, HCP + 1, 1.0)],
        ),
        EMT(),
    ),
    "H2 splits on Cu(100)": lambda: (
        reaction(
            small(fcc100, "Cu", 3.62),
            "H2",
            [(0.5, -0.145, 2.9), (0.5, 0.145, 2.9)],
            [(0.5, -0.5, 0.55), (0.5, 0.5, 0.55)],
        ),
        sevennet(),
    ),
    "OH splits on Cu(100)": lambda: (
        reaction(
            small(fcc100, "Cu", 3.62),
            "OH",
            [(0.5, 0.5, 1.1), (0.5, 0.5, 2.08)],
            [(0.5, 0.5, 0.8), (1.5, 0.5, 0.55)],
        ),
        sevennet(),
    ),
    "NH splits on Pd(111)": lambda: (
        reaction(
            small(fcc111, "Pd", 3.94),
            "NH",
            [(FCC, FCC, 1.1), (FCC, FCC, 2.13)],
            [(FCC, FCC, 1.0), (FCC + 1, FCC, 0.8)],
        ),
        sevennet(),
    ),
}
HELD_OUT = {
    "N2 splits on Cu(111)": lambda: (
        reaction(
            fcc111("Cu", (3, 3, 2), vacuum=7),
            "N2",
            [(0.8, 0.5, 1.9), (1.2, 0.5, 1.9)],
            [(FCC, FCC, 1.0), (FCC + 1, FCC, 1.0)],
        ),
        EMT(),
    ),
    "A Cu dimer hops on Ag(111)": lambda: (
        reaction(
            fcc111("Ag", (3, 3, 2), vacuum=7),
            "Cu2",
            [(FCC, FCC, 2.1), (FCC + 1, FCC, 2.1)],
            [(HCP, HCP, 2.1), (HCP + 1, HCP, 2.1)],
        ),
        EMT(),
    ),
    "SH splits on Cu(111)": lambda: (
        reaction(
            small(fcc111, "Cu", 3.62),
            "SH",
            [(FCC, FCC, 1.75), (FCC + 0.2, FCC, 3.0)],
            [(FCC, FCC, 1.6), (FCC + 1, FCC, 0.9)],
        ),
        sevennet(),
    ),
    "CH splits on Rh(100)": lambda: (
        reaction(
            small(fcc100, "Rh", 3.83),
            "CH",
            [(0.5, 0.5, 0.85), (0.5, 0.5, 1.96)],
            [(0.5, 0.5, 0.65), (1.5, 0.5, 0.6)],
        ),
        sevennet(),
    ),
}
PROBLEMS = TUNING | HELD_OUT


@cache
def relaxed_ends(problem):
    """Everybody gets both ends relaxed, and nobody is charged for that."""
    ends, calculator = PROBLEMS[problem]()

    def positions():
        return [relaxed(atoms, calculator, 0.01).positions.tolist() for atoms in ends]

    for atoms, places in zip(
        ends, kept("reactions", problem, "ends", compute=positions), strict=True
    ):
        atoms.positions = places
    return *ends, calculator


def ours(problem, seed):
    initial, final, calculator = relaxed_ends(problem)
    ends = [calculated(atoms, calculator) for atoms in (initial, final)]  # as ML-NEB gets them
    options = {"tolerance": TOLERANCE, "observations": ends}
    result = igp.explore(calculator, igp.Hop(initial, final), BUDGET, seed, **options)
    return result.calls - len(ends), result.barriers["barrier"][0], result.converged


PEERS = {
    "truth": true_barrier,
    "band 1": partial(climbing_band, count=1, optimizer=BFGS),
    "band 3, FIRE": partial(climbing_band, count=3, optimizer=FIRE),
    "ML-NEB, positions": partial(ml_neb, distances=False),
    "ML-NEB, distances": partial(ml_neb, distances=True),
}


def compute_peers(quick):
    for problem in chosen(PROBLEMS, quick):
        for name, peer in PEERS.items():
            kept("reactions", problem, name, compute=partial(peer, *relaxed_ends(problem)))


def compute(quick):
    compute_peers(quick)
    for seed in range(1 if quick else SEEDS):
        for problem in chosen(PROBLEMS, quick):
            kept("reactions", problem, "ours", seed, compute=partial(ours, problem, seed))


def cell(run, truth):
    """Calculations, and in brackets the meV by which a run missed, if it did."""
    calls, barrier, *converged = run
    error = "failed" if barrier > 1e3 else f"{1e3 * (barrier - truth):.0f}"
    miss = f" (**{error}**)" if abs(barrier - truth) > RIGHT else ""
    return f"{calls}{'+' if converged == [False] else ''}{miss}"


def cheapest_right(runs, truth):
    return min(runs, key=lambda run: (abs(run[1] - truth) > RIGHT, run[0]))


def report():
    rows, over_band, over_ml, is_right = [], {}, {}, []
    for problem in PROBLEMS:
        own = [run for seed in range(SEEDS) if (run := kept("reactions", problem, "ours", seed))]
        if not own:
            continue
        runs = {name: kept("reactions", problem, name) for name in PEERS}
        truth = runs["truth"][1]
        band = cheapest_right([runs[name] for name in PEERS if "ML-NEB" not in name], truth)
        learned = cheapest_right([runs[name] for name in PEERS if "ML-NEB" in name], truth)
        calls = np.median([run[0] for run in own])
        over_band[problem], over_ml[problem] = band[0] / calls, learned[0] / calls
        is_right += [abs(run[1] - truth) <= RIGHT for run in own]
        name, code = problem + "*" * (problem in HELD_OUT), code_of(PROBLEMS[problem]()[1])
        cells = ", ".join(cell(run, truth) for run in own), cell(band, truth), cell(learned, truth)
        rows.append([name, code, f"{truth:.3f}", *cells])
    header = ["Reaction", "Calculator", "Barrier (eV)", "Ours", "Climbing band", "ML-NEB"]
    rows.append(["*Runs within 25 meV*", "", "", f"{sum(is_right)} of {len(is_right)}", "", ""])
    rows.append(gain_row(over_band, HELD_OUT, len(header), "the band"))
    rows.append(gain_row(over_ml, HELD_OUT, len(header), "ML-NEB"))
    publish("reactions", header, rows)


if __name__ == "__main__":
    main(compute, report)
