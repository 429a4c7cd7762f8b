"""Calculations to come within 25 meV of the best site, or 5 meV an atom of the best crystal.

`python -m benchmarks.search bfgs ours` runs some methods only, and `report` none.
"""

import contextlib
import sys
import warnings
from functools import partial

import numpy as np
import torch

import invariant_gp as igp
from benchmarks import searchers
from benchmarks.common import kept, publish
from benchmarks.problems import HELD_OUT, PROBLEMS, TUNING
from invariant_gp.spaces.atoms.calculation import Calculation

SEEDS = 10
METHODS = {  # the searcher and its budget
    "ours": (searchers.ours, 30),
    "bfgs": (searchers.bfgs, 100),
    "no pairs": (searchers.without_pairs, 30),
    "no orbifold": (searchers.without_orbifold, 30),
    "values": (partial(searchers.ours, forces=False), 30),
    "boss": (searchers.boss, 30),
    "stock": (searchers.stock, 30),
}
VALUES_ALONE = "values", "boss", "stock"


def is_crystal(space):
    return isinstance(space, igp.CrystalParameters)


def allowance(space):
    return 0.005 * space.pairs.energy_unit if is_crystal(space) else 0.025


def calculating(space, calculator, energies, goal=-np.inf, budget=np.inf):
    """A function that calculates atoms, notes their energy, and ends a search when it is due."""
    calculation = Calculation(calculator, is_crystal(space), None, parallel=False)

    def calculate(atoms):
        atoms = calculation(atoms).returned
        energies.append(atoms.get_potential_energy())
        if energies[-1] <= goal or len(energies) >= budget:
            raise searchers.Finished
        return atoms

    return calculate


def optimum(problem):
    """The lowest of many converged relaxations that end within the space."""

    def compute():
        space, calculator = PROBLEMS[problem]()
        starts = torch.cat([space.likely(512, 99)[:6], searchers.at_bond_length(space, 99)[:14]])
        calculate, found = calculating(space, calculator, []), []
        for x in starts:
            atoms = searchers.relax(space, calculate, x, 0.02)
            with contextlib.suppress(ValueError):
                if space.contains(space.encode(space.point(atoms))[None]):
                    found.append(atoms.get_potential_energy())
        return sorted(found)

    return kept("optimum", problem, compute=compute)[0]


def energies(problem, method, seed):
    space, calculator = PROBLEMS[problem]()
    (searcher, budget), best, seen = METHODS[method], optimum(problem), []
    calculate = calculating(space, calculator, seen, best + allowance(space), budget)
    with contextlib.suppress(searchers.Finished):
        searcher(space, calculate, seed, *([best] if method in ("boss", "stock") else []))
    return seen


def run(problem, method, seed):
    """Its `energies`, which are calculated once."""
    return kept("search", method, problem, seed, compute=partial(energies, problem, method, seed))


def applies(problem, method):
    """BOSS's kernels know single sites. The comparison on values alone is of those."""
    space, _ = PROBLEMS[problem]()
    return method not in VALUES_ALONE or not is_crystal(space) and space.dim == 3


def needed(problem, method):
    """Each finished seed's calculations; one over the budget if it missed the goal."""
    goal = optimum(problem) + allowance(PROBLEMS[problem]()[0])
    runs = filter(None, (kept("search", method, problem, seed) for seed in range(SEEDS)))
    return [len(run) if run[-1] <= goal else METHODS[method][1] + 1 for run in runs]


def report():
    counts = {(p, m): needed(p, m) for p in PROBLEMS for m in METHODS}
    medians = {key: np.median(runs) for key, runs in counts.items() if runs}

    def cell(problem, method):
        median, budget = medians.get((problem, method)), METHODS[method][1]
        return "" if median is None else f"over {budget}" if median > budget else f"{median:g}"

    rows = [
        [
            p,
            type(PROBLEMS[p]()[1]).__name__.removesuffix("Calculator"),
            *(cell(p, m) for m in METHODS),
        ]
        for p in PROBLEMS
    ]
    rows.insert(len(TUNING), ["*Held out*"] + [""] * (1 + len(METHODS)))
    seeds = [min((len(counts[p, m]) for p in PROBLEMS if counts[p, m]), default=0) for m in METHODS]
    header = ["Problem", "Calculator", "Ours", "BFGS", "No pair term", "No orbifold term"]
    publish("search", [*header, "Ours, values", "BOSS", "Stock"], [*rows, ["*Seeds*", "", *seeds]])

    def ratios(problems, peer, own, wanted):
        found = [
            medians[p, peer] / medians[p, own]
            for p in problems
            if (p, peer) in medians and wanted(p)
        ]
        return f"{np.median(found):.1f} (least {min(found):.1f})" if found else ""

    def crystal(problem):
        return is_crystal(PROBLEMS[problem]()[0])

    claims = [
        ("Sites, to BFGS", 3, "bfgs", "ours", lambda p: not crystal(p)),
        (
            "The same where BFGS needs over 25",
            5,
            "bfgs",
            "ours",
            lambda p: not crystal(p) and medians[p, "bfgs"] > 25,
        ),
        ("Crystals, to BFGS", 2, "bfgs", "ours", crystal),
        ("Values alone, to BOSS", 3, "boss", "values", bool),
    ]
    rows = [
        [name, target, *(ratios(half, *rest) for half in (TUNING, HELD_OUT))]
        for name, target, *rest in claims
    ]
    publish(
        "search ratios",
        ["Times fewer calculations", "Target", "Tuning half", "Held-out half"],
        rows,
    )


def main(methods):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for seed in range(SEEDS):
        for method in filter(METHODS.__contains__, methods):
            for problem in filter(partial(applies, method=method), PROBLEMS):
                run(problem, method, seed)
    if "report" in methods:
        report()


if __name__ == "__main__":
    main([word.replace("-", " ") for word in sys.argv[1:]] or [*METHODS, "report"])
