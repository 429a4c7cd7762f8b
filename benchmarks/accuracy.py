"""Error and interval coverage from 200 random points of real fields."""

import time
from functools import cache, partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import invariant_gp as igp
from benchmarks.common import (
    FIELDS,
    QUICK,
    ROOT,
    chosen,
    kept,
    main,
    percent,
    publish,
    real_data,
    real_field,
)
from benchmarks.make_fields import STRUCTURES, computed_field
from benchmarks.peers import AveragedKernel
from invariant_gp.models import priors
from invariant_gp.models.training import train
from invariant_gp.scoring import fit_folded, fit_periodic, folding, split_by_orbit

SIZES = 200, 500, 1000, 2000, 2001, 4000, 16_000
SEEDS, POINTS, TESTS, NEAR = 3, 200, 2000, 0.7
OWN = "Si (`data/`)"
NAMES = [*FIELDS, OWN, *STRUCTURES]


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


def without_atoms(group):
    return igp.CrystalGroup(group.rotations, group.translations, group.cell)


METHODS = {
    "default": lambda X, y, group: igp.fit(X, y, group).predict,
    "no nuclei": lambda X, y, g: igp.fit(X, y, without_atoms(g)).predict,
    "folded": fit_folded,
    "folded tuned": lambda X, y, g: tuned(MaternKernel(ard_num_dims=g.dim), folding(X, g), X, y, g),
    "averaged": lambda X, y, g: tuned(AveragedKernel(g), lambda x: x, X, y, g),
    "periodic": lambda X, y, group: fit_periodic(X, y, group.dim),
}
PEERS = list(METHODS)[2:]


@cache
def split(name, seed):
    """Shuffled rows of four fifths of the orbits, and some of the others."""
    rows, test = split_by_orbit(field(name).X, field(name).group, seed)
    return rows.clone(), test[:TESTS].clone()


def trial(name, method, seed, count=POINTS):
    """The mean error and the RMSE over the spread; coverage, overall and near nuclei; seconds."""
    (rows, test), data = split(name, seed), field(name)
    X, y, group, started = data.X, data.Y, data.group, time.process_time()
    predict = METHODS[method](X[rows[:count]], y[rows[:count]], group)
    seconds = time.process_time() - started
    mean, std = predict(X[test])
    errors = (mean - y[test]).abs()
    covered = (errors <= 1.96 * std).double()
    near = group.distance(X[test], group.atoms.get_scaled_positions()).amin(1) < NEAR
    shares = errors.mean() / y.std(), errors.square().mean().sqrt() / y.std()
    return [*map(float, [*shares, covered.mean(), covered[near].mean()]), seconds]


def medians(name, method, count=POINTS):
    seeds = range(1 if QUICK else SEEDS)
    runs = [
        kept("fields", method, name, count, s, compute=partial(trial, name, method, s, count))
        for s in seeds
    ]
    return np.nanmedian(runs, 0)


def label(name):
    return f"{name}{'*' * (name in STRUCTURES)}, {field(name).group.name}"


def beside_peers():
    rows, gains = [], {}
    for name in chosen(NAMES, QUICK):
        mae, rmse, overall, near, _ = medians(name, "default")
        peers = {method: medians(name, method)[1] for method in PEERS}
        best = min(peers, key=peers.get)
        gains[name] = peers[best] / np.array([rmse, medians(name, "no nuclei")[1]])
        errors, coverage = [percent(mae), percent(rmse)], f"{overall:.0%}, {near:.0%}"
        rows.append([label(name), *errors, coverage, best, *gains[name].round(1)])
    for title, names in (("Median", NAMES), ("Median of the held-out fields", STRUCTURES)):
        if found := [gains[name] for name in names if name in gains]:
            rows.append([f"*{title}*", "", "", "", "", *np.median(found, 0).round(1)])
    header = ["Field", "Mean error", "RMSE", "Coverage: all, near nuclei", "Best peer", "Gain"]
    publish("accuracy", [*header, "Without the nuclei"], rows)


def with_more_data():
    rows = []
    for name in chosen(NAMES, QUICK):
        found = np.array([medians(name, "default", count) for count in SIZES])
        rises = (found[1:, :2] / found[:-1, :2]).max(0) - 1
        worst = [f"{rises[0]:+.0%}, {rises[1]:+.0%}", f"{found[:, 3].min():.0%}"]
        rows.append([label(name), *map(percent, found[:, 1]), *worst])
    header = ["RMSE", *(f"{count:,}" for count in SIZES)]
    publish("sizes", [*header, "Worst step: mean error, RMSE", "Least coverage near nuclei"], rows)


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


def report():
    beside_peers()
    with_more_data()
    broken_symmetry()


if __name__ == "__main__":
    main(lambda quick: None, report)
