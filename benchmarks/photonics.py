"""The photonic tutorial's searches with the group, against the same searches in p1."""

from functools import cache, partial

import torch

import invariant_gp as igp
from benchmarks.common import ROOT, kept, main, publish

SEEDS, TARGET, STEPS, BUDGET = 5, 45.0, 100, 50
GROUPS = "p6mm", "p1"
# A mesh through M and K, without the points that time reversal repeats. It serves both groups.
MESH = torch.tensor([[i, j] for i in range(4) for j in range(6) if 0 < i < 3 or j < 4]).double() / 6


@cache
def solver():
    """The tutorial's first cell."""
    text = (ROOT / "tutorials" / "14_photonic_crystal.py").read_text()
    exec(text.split("# %%")[2], names := {})
    return names


def design(name, seed):
    """A random function, and its gap at a sharpness of the edges."""
    names = solver()
    group = igp.wallpaper_group(name, cell=names["group"].cell)
    shape = igp.sample_prior(group, seed=seed, spectrum=names["smooth"])[0].trainable()
    return shape, lambda edges=8: names["gap"](names["pattern"](shape(names["grid"]), edges), MESH)


def by_gradients(name, seed):
    shape, gap = design(name, seed)
    adam, gaps = torch.optim.Adam(shape.parameters(), lr=0.2), []
    while len(gaps) < STEPS and max(gaps, default=0) < TARGET:
        adam.zero_grad()
        (-(value := gap(min(1 + 7 * len(gaps) / 59, 8)))).backward()
        adam.step()
        gaps.append(value.item())
    return len(gaps), max(gaps)


def by_minimize(name, seed):
    shape, gap = design(name, seed)
    space = igp.Space(**{f"c{i}": igp.Real(-2, 2) for i in range(len(shape.coefficients))})
    optimizer, gaps = igp.Optimizer(space, seed=seed, maximize=True), []
    while len(gaps) < BUDGET and max(gaps, default=0) < TARGET:
        point = optimizer.ask()
        with torch.no_grad():
            shape.coefficients.copy_(torch.tensor(list(point.values())))
            gaps.append(gap().item())
        optimizer.tell(point, gaps[-1])
    return len(gaps), max(gaps)


METHODS = {"Gradients": by_gradients, "`minimize`": by_minimize}


def compute(quick):
    for seed in range(1 if quick else SEEDS):
        for label, method in METHODS.items():
            for name in GROUPS:
                kept("photonics", label, name, seed, compute=partial(method, name, seed))


def report():
    def listed(*key):
        runs = [run for seed in range(SEEDS) if (run := kept("photonics", *key, seed))]
        return ", ".join(f"{calls}" + f" ({gap:.0f}%)" * (gap < TARGET) for calls, gap in runs)

    sizes = ["Coefficients", *(len(design(name, 0)[0].coefficients) for name in GROUPS)]
    rows = [[label, *(listed(label, name) for name in GROUPS)] for label in METHODS]
    publish("photonics", ["Search", *GROUPS], [sizes, *rows])


if __name__ == "__main__":
    main(compute, report)
