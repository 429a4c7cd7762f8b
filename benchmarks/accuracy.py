"""Error and interval coverage from 200 random points of real fields."""

import numpy as np
import torch
from gpytorch.kernels import MaternKernel

import invariant_gp as igp
from benchmarks.common import FIELDS, ROOT, publish, real_data, real_field
from invariant_gp.models import priors
from invariant_gp.models.training import train
from invariant_gp.scoring import fit_periodic, periodic_features, scores, split_by_orbit

SEEDS = 10


def tuned_periodic(X, y, group):
    """The same sines and cosines, with what else helps us: Matern 5/2 and a low noise floor."""
    kernel = priors.scaled(MaternKernel(ard_num_dims=2 * group.dim))
    model = igp.InvariantGP(periodic_features(X, group.dim), y, group, covar_module=kernel)
    train(model)
    return lambda x: model.predict(periodic_features(x, group.dim))


def compare(group, X, y, count):
    bare = igp.CrystalGroup(group.rotations, group.translations, group.cell)
    errors, coverage = [], []
    for seed in range(SEEDS):
        rows, test = split_by_orbit(X, group, seed, count)
        x, values, test = X[rows], y[rows], test[:2000]
        models = [
            igp.fit(x, values, group).predict,
            igp.fit(x, values, bare).predict,
            igp.fit(x, values, group, kernel="spectral").predict,
            fit_periodic(x, values, group.dim),
            tuned_periodic(x, values, group),
        ]
        found = [scores(y[test], *predict(X[test])) for predict in models]
        errors.append([score["rmse"] / y.std() for score in found])
        coverage.append(found[0]["coverage"])
    errors = np.array(errors)
    gains = np.median(errors[:, 3:] / errors[:, :1], 0)
    cells = [f"{100 * error:.3g}%" for error in np.median(errors, 0)]
    return [*cells, *(f"{gain:.1f}" for gain in gains), f"{np.median(coverage):.0%}"]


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
    fields = {name: real_field(name) for name in FIELDS}
    fields["Si (data/silicon.cube)"] = igp.read_field(ROOT / "data" / "silicon.cube")
    fields["Ti"] = real_field("Ti_hcp.xsf")
    rows = [[name, f.group.name, *compare(f.group, f.X, f.Y, 200)] for name, f in fields.items()]
    for name, file, a in (("Mg", "Mg_basal_gamma_DFT", 3.1922), ("Al", "Al_111_gamma_EAM", 2.8604)):
        group = igp.wallpaper_group("p3m1", (a, a, 60))
        table = igp.read_table(real_data(f"surfaces/{file}.csv"), group)
        for count in (12, 60):
            rows.append(
                [f"{name} fault, {count} points", "p3m1", *compare(group, table.X, table.Y, count)]
            )
    header = [
        "Field",
        "Group",
        "Default",
        "Without atoms",
        "Spectral",
        "Periodic",
        "Tuned periodic",
    ]
    publish("accuracy", [*header, "Gain", "Gain on tuned", "Coverage"], rows)
    broken_symmetry()


if __name__ == "__main__":
    main()
