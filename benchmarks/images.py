"""Simulated and real micrographs: against the Fourier filter, at its best resolution."""

from functools import partial

import finufft
import numpy as np
import torch

import invariant_gp as igp
from benchmarks.common import kept, main, percent, publish, real_data
from invariant_gp.images.average import average_image
from invariant_gp.io.images import read_image

DOSES = 1, 10, 100  # mean counts a pixel
SIZE, CELL, ATOM_WIDTH = 256, 30.0, 1.8  # pixels
ORDERS = 16  # of the reflections that the filter may pass


def simulated(number, seed=0, size=SIZE):
    """The expected image of three orbits of Gaussian atoms, with mean 1; and its group."""
    random = np.random.default_rng([number, seed])
    unit = igp.wallpaper_group(number)
    cell = unit.cell.numpy() * CELL * random.uniform(0.9, 1.1) / abs(float(unit.cell.det())) ** 0.5
    angle = random.uniform(0, 2 * np.pi)
    cell = cell @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    x = pixel_points((size, size)) @ np.linalg.inv(cell) + random.random(2)
    image = np.full(len(x), 0.3)
    for height in (1.0, 0.7, 0.5):
        for atom in unit.orbit(random.random(2)).numpy():
            offsets = (x - atom + 0.5) % 1 - 0.5
            image += height * np.exp(-((offsets @ cell) ** 2).sum(1) / 2 / ATOM_WIDTH**2)
    return (image / image.mean()).reshape(size, size), unit, cell


def pixel_points(shape):
    rows, columns = np.indices(shape).reshape(2, -1)
    return np.column_stack([columns, shape[0] - 1 - rows]).astype(float)


def filtered(x, y, at, group):
    """The Fourier filter's values at points, for each radius; averaged over a group's images."""
    images = (
        np.einsum("gij,nj->gni", group.rotations.numpy(), x) + group.translations.numpy()[:, None]
    )
    angles = np.ascontiguousarray(2 * np.pi * (images.reshape(-1, 2) % 1).T)
    values = np.tile(y - y.mean(), len(images)).astype(complex)
    sums = finufft.nufft2d1(*angles, values, (2 * ORDERS + 1,) * 2, isign=-1) / len(values)
    indices = np.indices(sums.shape).transpose(1, 2, 0) - ORDERS
    radii = np.linalg.norm(indices @ np.linalg.inv(group.cell.numpy()).T, axis=2)
    places = np.ascontiguousarray(2 * np.pi * (at % 1).T)
    for radius in np.linspace(0, radii[0].min(), 24)[2:]:
        yield y.mean() + finufft.nufft2d2(*places, sums * (radii <= radius), isign=1).real


def errors(average, image, truth, is_test):
    """The RMSE of ours, of the filter, and of the symmetrised filter; and our coverage."""
    x = pixel_points(image.shape) @ np.linalg.inv(average.cell)
    is_seen, at, group = ~np.isnan(image.ravel()), x[is_test], average.found.group
    periodic = igp.CrystalGroup(np.eye(2)[None], np.zeros((1, 2)), group.cell)
    with torch.no_grad():
        mean, std = (part.numpy() for part in average.model.predict(at))

    def error(values):
        return float(np.sqrt(np.mean((values - truth.ravel()[is_test]) ** 2)))

    peers = [
        min(map(error, filtered(x[is_seen], image.ravel()[is_seen], at, g)))
        for g in (periodic, group)
    ]
    return [error(mean), *peers, float(np.mean(np.abs(mean - truth.ravel()[is_test]) < 1.96 * std))]


def on_simulated(number, dose):
    expected, group, _ = simulated(number, seed=1)
    image = np.random.default_rng(number).poisson(dose * expected).astype(float)
    try:
        average = average_image(image)
    except igp.SymmetryError:
        return {"right": False}
    is_test = np.arange(image.size) % 7 == 0
    found = errors(average, image, dose * expected, is_test)
    order = len(group.primitive.rotations)
    return {"right": average.found.group.number == number, "errors": found, "order": order}


def on_real():
    image = read_image(real_data("images") / "perovskite_ADF.tif")
    is_test = np.random.default_rng(0).random(image.size) < 0.5
    half = np.where(is_test.reshape(image.shape), np.nan, image)
    average = average_image(half)
    return average.found.group.name, errors(average, half, image, is_test), float(image.std())


def compute(quick):
    kept("images", "real", compute=on_real)
    for dose in DOSES[1:2] if quick else DOSES:
        for number in range(1, 4 if quick else 18):
            kept("images", number, dose, compute=partial(on_simulated, number, dose))


def report():
    rows = []
    for dose in DOSES:
        if not (runs := [run for number in range(1, 18) if (run := kept("images", number, dose))]):
            continue
        own, plain, symmetrised, covered = np.array([r["errors"] for r in runs if "errors" in r]).T
        roots = np.sqrt([run["order"] for run in runs if "errors" in run])
        gains = [
            f"{np.median(gain):.2f}"
            for gain in (plain / own, plain / own / roots, symmetrised / own)
        ]
        right = f"{sum(run['right'] for run in runs)} of {len(runs)}"
        rows.append([f"{dose} a pixel", right, *gains, percent(np.median(covered))])
    name, (own, plain, symmetrised, _), _ = kept("images", "real")
    gains = [f"{gain:.2f}" for gain in (plain / own, plain / own / 2, symmetrised / own)]
    rows.append(["A perovskite, real", name, *gains, ""])
    header = [
        "Counts",
        "Right group",
        "Gain",
        "Over the root of the order",
        "Peer symmetrised",
        "Coverage",
    ]
    publish("images", header, rows)


if __name__ == "__main__":
    main(compute, report)
