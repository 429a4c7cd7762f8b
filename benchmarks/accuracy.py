"""Error and interval coverage from 200 random points of real fields."""

import time
import warnings
from functools import cache, partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import invariant_gp as igp
from benchmarks.common import FIELDS, ROOT, kept, percent, publish, real_data, real_field
from benchmarks.make_fields import STRUCTURES, computed_field
from benchmarks.peers import AveragedKernel
from invariant_gp.models import priors
from invariant_gp.models.training import calibrate, train
from invariant_gp.representations.embedding import crystal_embedding
from invariant_gp.scoring import fit_folded, fit_periodic, folding, split_by_orbit

SEEDS, POINTS, TESTS, NEAR = 10, 200, 2000, 0.7
OWN = "Si (`data/`)"


@cache
def field(name):
    if name in STRUCTURES:
        return igp.read_field(computed_field(name))
    return igp.read_field(ROOT / "data" / "silicon.cube") if name == OWN else real_field(name)


def tuned(kernel, inputs, X, y, group):
    """A peer's kernel with what else helps us: Matern 5/2 and a low noise floor."""
    model = igp.InvariantGP(inputs(X), y, group, covar_module=priors.scaled(kernel))
    train(model)
    return lambda x: model.predict(inputs(x))


def without_radial(X, y, group):
    model = igp.InvariantGP(X, y, crystal_embedding(group))
    train(model)
    calibrate(model, group)
    return model.predict


METHODS = {
    "default": lambda X, y, group: igp.fit(X, y, group).predict,
    "without radial": without_radial,
    "folded": fit_folded,
    "folded tuned": lambda X, y, g: tuned(MaternKernel(ard_num_dims=g.dim), folding(X, g), X, y, g),
    "averaged": lambda X, y, g: tuned(AveragedKernel(g), lambda x: x, X, y, g),
    "periodic": lambda X, y, group: fit_periodic(X, y, group.dim),
}


@cache
def split(name, seed, count):
    rows, test = split_by_orbit(field(name).X, field(name).group, seed, count)
    return rows.clone(), test[:TESTS].clone()


def trial(name, method, seed, count=POINTS, drawn=POINTS):
    """Errors over the spread, coverage overall and near nuclei, and seconds."""
    (rows, test), data = split(name, seed, drawn), field(name)
    X, y, group, started = data.X, data.Y, data.group, time.process_time()
    predict = METHODS[method](X[rows[:count]], y[rows[:count]], group)
    seconds = time.process_time() - started
    mean, std = predict(X[test])
    errors = (mean - y[test]).abs()
    covered = (errors <= 1.96 * std).double()
    near = group.distance(X[test], group.atoms.get_scaled_positions()).amin(1) < NEAR
    shares = errors.mean() / y.std(), errors.square().mean().sqrt() / y.std()
    return [*map(float, [*shares, covered.mean(), covered[near].mean()]), seconds]


def medians(name, method):
    runs = [
        kept("fields", method, name, s, compute=partial(trial, name, method, s))
        for s in range(SEEDS)
    ]
    return np.median(runs, 0)


def fields():
    rows, gains = [], {}
    for name in [*FIELDS, OWN, *STRUCTURES]:
        found = {method: medians(name, method) for method in METHODS}
        mae, rmse, overall, near, _ = found["default"]
        peers = [
            min(found["folded"][1], found["folded tuned"][1]),
            found["averaged"][1],
            found["periodic"][1],
        ]
        gains[name] = [
            found["without radial"][0] / mae,
            found["without radial"][1] / rmse,
            *(peers / rmse),
        ]
        errors = [percent(mae), percent(rmse)]
        label = f"{name}{'*' * (name in STRUCTURES)}, {field(name).group.name}"
        rows.append(
            [label, *errors, *(f"{g:.1f}" for g in gains[name]), f"{overall:.0%}, {near:.0%}"]
        )
    table = np.array(list(gains.values()))
    summaries = {"Geometric mean": np.exp(np.log(table).mean(0)), "Median": np.median(table, 0)}
    rows += [
        [f"*{name}*", "", "", *(f"{g:.1f}" for g in row), ""] for name, row in summaries.items()
    ]
    header = [
        "Field",
        "MAE",
        "RMSE",
        "Gain in MAE, no radial terms",
        "in RMSE",
        "Folded",
        "Averaged",
    ]
    publish("accuracy", [*header, "Periodic", "Coverage: all, near nuclei"], rows)


def across_the_switch(seeds=3):
    def cell(name, count):
        runs = [
            kept("switch", name, count, s, compute=partial(trial, name, "default", s, count, 2001))
            for s in range(seeds)
        ]
        mae, rmse, overall, near, seconds = np.median(runs, 0)
        return f"{percent(mae)}, {percent(rmse)}; {overall:.0%}, {near:.0%}; {seconds:.0f} s"

    rows = [[name, cell(name, 2000), cell(name, 2001)] for name in [*FIELDS, OWN]]
    header = ["MAE, RMSE; coverage; processor time", "2,000 points: dense", "2,001: finite rank"]
    publish("switch", header, rows)


def whole_grid():
    data = field("MgO slab")
    mean = igp.fit(data.X, data.Y, data.group).predict(data.X)[0]
    error = (mean - data.Y).square().mean().sqrt() / data.Y.std()
    publish("whole", ["Whole grid", "RMSE on it"], [["MgO slab, all-electron", percent(error)]])


def broken_symmetry():
    magnesium = igp.wallpaper_group("p3m1", (3.1922, 3.1922, 60))
    table = igp.read_table(real_data("surfaces/Mg_basal_gamma_DFT.csv"), magnesium)
    labels = magnesium.orbit_labels(table.X)
    means = (
        torch.zeros_like(table.Y).index_add(0, labels, table.Y)[labels] / labels.bincount()[labels]
    )
    cases = {
        "Mg stacking fault": (magnesium, table.X, table.Y, (table.Y - means).var() / table.Y.var())
    }

    platinum = igp.CrystalGroup.from_surface(ROOT / "data" / "pt111.vasp")
    table = igp.read_table(ROOT / "data" / "o_on_pt111.csv", platinum)
    lattice = igp.wallpaper_group("p1", platinum.cell)

    def defect(x):
        return torch.exp(-(lattice.distance(x, [0.7, 0.4]) ** 2) / (2 * 0.3**2))

    y = table.Y + defect(table.X)
    share = defect(platinum.orbit(table.X)).var(1, correction=0).mean() / y.var()
    cases["O on Pt(111) with a planted 1 eV bump"] = platinum, table.X[:200], y[:200], share
    rows = []
    for name, (group, X, y, direct) in cases.items():
        found = igp.fit(X, y, group, symmetry_breaking=True).broken_symmetry_share()
        rows.append([name, len(X), f"{100 * found:.3g}%", f"{100 * direct:.3g}%"])
    publish("broken", ["Data", "Points", "Reported share", "By averaging over orbits"], rows)


def main():
    warnings.simplefilter("ignore")
    fields()
    whole_grid()
    broken_symmetry()
    across_the_switch()


if __name__ == "__main__":
    main()
