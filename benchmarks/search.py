"""Rigid hosts and wide searches of crystals: calculations until each method stops by itself."""

from functools import partial

import numpy as np
from ase.optimize import BFGS, GPMin

import invariant_gp as igp
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.problems import HELD_OUT, PROBLEMS
from benchmarks.searchers import relax_rigidly

SEEDS, STARTS, BUDGET = 2, 5, 30


def is_crystal(space):
    return isinstance(space, igp.CrystalParameters)


def allowance(space):
    return 0.005 * space.pairs.energy_unit if is_crystal(space) else 0.025


def ours(problem, seed):
    space, calculator = PROBLEMS[problem]()
    result = igp.minimize(calculator, space, BUDGET, seed, tolerance=allowance(space))
    return result.calls, result.fun


def from_our_starts(problem, optimizer):
    """One relaxation from each of our first few points."""
    space, calculator = PROBLEMS[problem]()
    starts = space.likely(512, 0)[:STARTS]
    return [relax_rigidly(space, calculator, x, optimizer) for x in starts]


def optimizers(problem):
    """`GPMin` takes no cell filter."""
    return [BFGS] if is_crystal(PROBLEMS[problem]()[0]) else [BFGS, GPMin]


def compute(quick):
    for problem in chosen(HELD_OUT, quick):
        for peer in optimizers(problem):
            kept("rigid", problem, peer.__name__, compute=partial(from_our_starts, problem, peer))
        for seed in range(SEEDS):
            kept("rigid", problem, seed, compute=partial(ours, problem, seed))


def cell(runs, goal):
    calls = np.median([calls for calls, _ in runs])
    return f"{calls:g} ({sum(energy <= goal for _, energy in runs)} of {len(runs)})"


def report():
    rows, gains = [], {}
    for problem in HELD_OUT:
        if None in (own := [kept("rigid", problem, seed) for seed in range(SEEDS)]):
            continue
        peers = [kept("rigid", problem, peer.__name__) for peer in optimizers(problem)]
        goal = min(run[1] for runs in [own, *peers] for run in runs)
        goal += allowance(PROBLEMS[problem]()[0])
        costs = [  # for one right answer, by restarting
            sum(calls for calls, _ in runs) / max(sum(energy <= goal for _, energy in runs), 1)
            for runs in [own, *peers]
        ]
        gains[problem] = min(costs[1:]) / costs[0]
        cells = [cell(runs, goal) for runs in [own, *peers]]
        rows.append([problem, *cells, *[""] * (3 - len(cells))])
    header = ["Problem", "Ours", "BFGS", "`GPMin`"]
    publish(
        "rigid", header, [*rows, gain_row(gains, HELD_OUT, 4, "the best peer, per right answer")]
    )


if __name__ == "__main__":
    main(compute, report)
