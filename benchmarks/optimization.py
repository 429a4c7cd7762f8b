"""Evaluations to come within 2% of the optimum, and regret curves."""

import itertools
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize

import invariant_gp as igp
from benchmarks import peers
from benchmarks.common import ROOT, publish
from benchmarks.problems import PROBLEMS
from invariant_gp._arrays import sobol

SEEDS, BUDGET, GOAL, FLOOR = 20, 50, 0.02, 0.01
OURS = "invariant-gp"
KERNELS = {"stock": peers.stock, "periodic": peers.periodic, "group averaging": peers.averaged}
METHODS = [OURS, "random", *KERNELS]


def box(space):
    ends = [(p.low, p.high) for p in space.parameters.values() if isinstance(p, igp.Real)]
    return np.array([(0, 1)] * (space.dim - len(ends)) + ends, dtype=float).T


def reference(problem):
    """The optimum, by polishing the best of many points, and the median value."""
    space, objective = PROBLEMS[problem]()
    points = space.sample(1024, seed=0).numpy()
    values = np.array([objective(x) for x in points])
    bounds = [
        ends if b else (None, None) for ends, b in zip(box(space).T, space.bounded, strict=True)
    ]
    starts = points[values.argsort()[:8]]
    best = min(minimize(objective, x, method="Nelder-Mead", bounds=bounds).fun for x in starts)
    return best, np.median(values)


def values_of(problem, method, seed):
    """Yield the values of one search, for as long as they are asked for."""
    space, objective = PROBLEMS[problem]()
    if method == OURS:
        optimizer = igp.Optimizer(space, seed=seed)
        while True:
            point = optimizer.ask()
            optimizer.tell(point, value := objective(space.encode(point).numpy()))
            yield value
    torch.manual_seed(seed)
    group, (low, high) = next(iter(space.parameters.values())).group, box(space)
    cube, values = sobol(space.dim + 2, space.dim, seed), []
    while True:
        if method == "random":
            cube = torch.cat([cube[: len(values)], torch.rand(1, space.dim).double()])
        elif len(values) == len(cube):
            kernel = KERNELS[method](group, space.dim)
            cube = torch.cat([cube, peers.suggest(kernel, cube, values, our_tolerances=True)])
        values.append(objective(low + (high - low) * cube[len(values)].numpy()))
        yield values[-1]


def regrets(problem, method, seed, best, typical):
    torch.set_num_threads(1)
    curve, least = np.full(BUDGET, FLOOR), np.inf
    for i, value in zip(range(BUDGET), values_of(problem, method, seed), strict=False):
        if (least := min(least, (value - best) / (typical - best))) <= FLOOR:
            break
        curve[i] = least
    return curve


def needed(curves):
    """The median number of evaluations to reach the goal; one over the budget if it is missed."""
    return np.median((np.array(curves) > GOAL).sum(1) + 1)


def main():
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        references = dict(zip(PROBLEMS, pool.map(reference, PROBLEMS), strict=True))
        runs = {
            key: [pool.submit(regrets, *key, seed, *references[key[0]]) for seed in range(SEEDS)]
            for key in itertools.product(PROBLEMS, METHODS)
        }
        curves = {}
        for key, futures in runs.items():
            curves[key] = [future.result() for future in futures]
            print(*key, needed(curves[key]), sep=": ", flush=True)

    counts = np.array([[needed(curves[p, m]) for m in METHODS] for p in PROBLEMS])
    rows = [
        [problem, *(f"{n:g}" if n <= BUDGET else f"over {BUDGET}" for n in row)]
        for problem, row in zip(PROBLEMS, counts, strict=True)
    ]
    ratios = np.median(counts / counts[:, :1], 0)
    rows.append(["median ratio to ours", *(f"{ratio:.1f}" for ratio in ratios)])
    publish("optimization", ["Problem", *METHODS], rows)

    figure = Figure(figsize=(11, 6), layout="constrained")
    for problem, ax in zip(
        PROBLEMS, figure.subplots(2, 3, sharex=True, sharey=True).flat, strict=True
    ):
        for method in METHODS:
            low, middle, high = np.percentile(curves[problem, method], [25, 50, 75], axis=0)
            steps = np.arange(1, BUDGET + 1)
            ax.plot(steps, middle, label=method, lw=2.5 if method == OURS else 1.2)
            ax.fill_between(steps, low, high, alpha=0.12)
        ax.axhline(GOAL, color="black", ls=":", lw=1)
        ax.set(title=problem, yscale="log", ylim=(FLOOR, 2), xlabel="evaluations", ylabel="regret")
        ax.label_outer()
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(ROOT / "docs" / "figures" / "regret.png", dpi=110)


if __name__ == "__main__":
    main()
