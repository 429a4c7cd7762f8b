"""Bands near the Fermi level or the band edges, from coarse k-meshes: against BoltzTraP2."""

import resource
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import torch

import invariant_gp as igp
from benchmarks.common import chosen, kept, main, publish, timed
from benchmarks.make_bands import HELD_OUT, MATERIALS, dense_bands
from invariant_gp.support.arrays import grid_nodes

MESHES, MULTIPLIERS = (6, 8, 12), (5, 10, 20, 40)
WINDOW = 2.0  # eV


def split(material, size):
    """The bands, whether each k-point is on the coarse mesh, and whether each level is scored."""
    bands = igp.read_bands(dense_bands(material))
    rows = np.unique(bands.group.orbit_labels(bands.X), return_index=True)[1]
    bands = replace(bands, X=bands.X[rows], Y=bands.Y[:, rows])  # pw.x may miss some symmetry
    steps = bands.X * torch.tensor(MATERIALS[material][3]) * size / 24
    levels, filled = bands.Y[0], int(bands.electrons)
    edges = levels[:, filled - 1].max(), levels[:, filled].min()
    if edges[0] > edges[1] or filled != bands.electrons:
        edges = bands.fermi_level, bands.fermi_level
    is_given = (steps - steps.round()).abs().amax(1) < 1e-6
    return (
        bands,
        is_given,
        (levels > edges[0] - WINDOW) & (levels < edges[1] + WINDOW) & ~is_given[:, None],
    )


def rmse(errors):
    return 1e3 * float(errors.square().mean().sqrt())


def ours(material, size):
    bands, is_given, is_scored = split(material, size)
    mean, std = igp.fit_bands(bands.X[is_given], bands.Y[0, is_given], bands.group).predict(bands.X)
    errors = (mean - bands.Y[0])[is_scored]
    return (
        rmse(errors),
        float((errors.abs() < 1.96 * std[is_scored]).double().mean()),
        int(is_given.sum()),
    )


def boltztrap(material, size):
    """Its least error over the multipliers. Its bands are sorted afterwards, which helps it."""
    from BoltzTraP2 import fite, sphere

    bands, is_given, is_scored = split(material, size)
    k, cell = bands.X.numpy(), bands.atoms.cell.array.T
    data = SimpleNamespace(
        kpoints=k[is_given],
        ebands=bands.Y[0, is_given].numpy().T,
        mommat=None,
        get_lattvec=lambda: cell,
    )
    errors = []
    for multiplier in MULTIPLIERS:
        stars = sphere.get_equivalences(bands.atoms, None, multiplier * len(data.kpoints))
        levels = fite.getBands(k, stars, cell, fite.fitde3D(data, stars))[0]
        errors.append(rmse((torch.tensor(np.sort(levels.T)) - bands.Y[0])[is_scored]))
    return min(errors)


def seconds_and_memory():
    """To fit 100 free-electron bands on 300 k-points, and to predict 20 of them on a 48³ mesh."""
    group = igp.space_group("P4/mmm", (4, 4, 5, 90, 90, 90)).reciprocal()
    k = torch.quasirandom.SobolEngine(3, True, 0).draw(300).double() - 0.5
    waves = torch.cartesian_prod(*[torch.arange(-5.0, 6)] * 3)
    levels = (3.81 * ((k[:, None] + waves) @ group.cell).square().sum(2)).sort().values
    (fitting,) = timed(lambda: igp.fit_bands(k, levels[:, :100], group), repeats=1)
    model = igp.fit_bands(k, levels[:, :20], group)
    (predicting,) = timed(lambda: model.predict(grid_nodes((48, 48, 48))), repeats=1)
    return fitting, predicting, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def compute(quick):
    kept("bands", "speed", compute=seconds_and_memory)
    for material in chosen(MATERIALS, quick):
        for size in MESHES:
            kept("bands", material, size, "ours", compute=partial(ours, material, size))
            kept("bands", material, size, "BoltzTraP2", compute=partial(boltztrap, material, size))


def report():
    rows, gains = [], {}
    for material in MATERIALS:
        cells = []
        for size in MESHES:
            if own := kept("bands", material, size, "ours"):
                peer = kept("bands", material, size, "BoltzTraP2")
                gains[material, size] = peer / own[0]
                cells.append(f"{own[0]:.0f} against {peer:.0f}; {own[1]:.0%}")
        rows += [[material + "*" * (material in HELD_OUT), *cells]] if cells else []
    if found := [gain for (material, _), gain in gains.items() if material in HELD_OUT]:
        text = f"median {np.median(found):.1f}, least {min(found):.2f}"
        rows.append(["*Held out: times less error*", text, "", ""])
    publish("bands", ["Material", *(f"Mesh {size}" for size in MESHES)], rows)
    header = ["Fit 100 bands on 300 k-points", "Predict 20 on a 48³ mesh", "Peak memory"]
    publish(
        "bandspeed",
        header,
        ["{:.1f} s|{:.1f} s|{:.1f} GiB".format(*kept("bands", "speed")).split("|")],
    )


if __name__ == "__main__":
    main(compute, report)
