"""Simulated and real micrographs: against the Fourier filter and geometric phase analysis."""

import itertools
import tempfile
from functools import partial
from pathlib import Path

import finufft
import numpy as np
import torch
from scipy import fft, ndimage

import invariant_gp as igp
from benchmarks.common import chosen, in_own_process, kept, main, percent, publish, real_data
from benchmarks.real_images import HELD_OUT, TUNING
from invariant_gp.io.images import read_image
from invariant_gp.symmetry.lattice import cell_parameters

DOSES = 1, 10, 100  # mean counts per pixel
SIZE, CELL, ATOM_WIDTH = 256, 30.0, 1.8  # pixels
ORDERS = 16  # of the reflections that the filter may pass
STRAINED_SIZE, STRAINED_CELL, STRAINED_GROUPS = 384, 16.0, (2, 11, 14)
MARGIN = 40  # pixels at the edge, where no strain is scored
MASKS = np.geomspace(0.02, 0.6, 14)  # radii, in the shortest reciprocal vector


def simulated(number, seed=0, size=SIZE, length=CELL, displacements=0.0):
    """The expected image of three orbits of Gaussian atoms, with mean 1; its group and cell."""
    random = np.random.default_rng([number, seed])
    unit = igp.wallpaper_group(number)
    cell = (
        unit.cell.numpy() * length * random.uniform(0.9, 1.1) / float(unit.cell.det().abs()) ** 0.5
    )
    angle = random.uniform(0, 2 * np.pi)
    cell = cell @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    x = (pixel_points((size, size)) - displacements) @ np.linalg.inv(cell) + random.random(2)
    image = np.full(len(x), 0.3)
    for height in (1.0, 0.7, 0.5):
        for atom in unit.orbit(random.random(2)).numpy():
            offsets = (x - atom + 0.5) % 1 - 0.5
            image += height * np.exp(-((offsets @ cell) ** 2).sum(1) / 2 / ATOM_WIDTH**2)
    return (image / image.mean()).reshape(size, size), unit, cell


def scan_errors(seed):
    """A drift of 4 pixels over the frame, and a wobble of 0.6 that lasts for a few scan lines."""
    random = np.random.default_rng(seed)
    lines = [ndimage.gaussian_filter1d(random.normal(size=(SIZE, 2)), w, axis=0) for w in (60, 2)]
    drift, wobble = (part - part.mean(0) for part in lines)
    return np.repeat(4 * drift / np.ptp(drift, axis=0) + 0.6 * wobble / wobble.std(0), SIZE, 0)


def planted(kind):
    """Displacements `pixels x 2` with strains of 1 to 3%."""
    points = pixel_points((STRAINED_SIZE,) * 2) - STRAINED_SIZE / 2
    if kind == "Waves":
        return np.sin(points @ [[0.030, -0.012], [0.011, 0.024]]) * [0.5, 0.4]
    if kind == "An inclusion":
        return 0.03 * points / (1 + ((points**2).sum(1, keepdims=True) / 50**2) ** 3) ** (1 / 3)
    normal = np.array([0.8, 0.6] if kind == "A slanted interface" else [0.0, 1.0])
    return 0.02 * 4 * np.logaddexp(0, points @ normal / 4)[:, None] * normal


PLANTED = "Waves", "An inclusion", "A slanted interface", "A horizontal interface"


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
    points, inverse = pixel_points(image.shape), np.linalg.inv(average.cell)
    x, followed = points @ inverse, (points - average.displacements.reshape(-1, 2)) @ inverse
    is_seen, group = ~np.isnan(image.ravel()), average.found.group
    is_test = is_test & np.isfinite(followed[:, 0])
    periodic = igp.CrystalGroup(np.eye(2)[None], np.zeros((1, 2)), group.cell)
    with torch.no_grad():
        mean, std = (part.numpy() for part in average.model.predict(followed[is_test]))

    def error(values):
        return float(np.sqrt(np.mean((values - truth.ravel()[is_test]) ** 2)))

    peers = [
        min(map(error, filtered(x[is_seen], image.ravel()[is_seen], x[is_test], g)))
        for g in (periodic, group)
    ]
    return [error(mean), *peers, float(np.mean(np.abs(mean - truth.ravel()[is_test]) < 1.96 * std))]


def on_simulated(number, dose, drifts):
    displacements = scan_errors(number) if drifts else 0.0
    expected, group, _ = simulated(number, seed=1, displacements=displacements)
    image = np.random.default_rng(number).poisson(dose * expected).astype(float)
    try:
        average = igp.fit_image(image)
    except igp.SymmetryError:
        return {"right": False}
    is_test = np.arange(image.size) % 7 == 0
    found = errors(average, image, dose * expected, is_test)
    return {"right": average.found.group.number == number, "errors": found}


def on_half_of_the_perovskite():
    image = read_image(real_data("images") / "perovskite_ADF.tif").pixels
    is_test = np.random.default_rng(0).random(image.size) < 0.5
    half = np.where(is_test.reshape(image.shape), np.nan, image)
    average = igp.fit_image(half)
    return average.found.group.name, errors(average, half, image, is_test)


def strain_of(gradient):
    """Of `rows x columns x 2 x 2` gradients: within the margin, and relative to its mean there."""
    inner = gradient[MARGIN:-MARGIN, MARGIN:-MARGIN]
    return (inner + inner.mT) / 2 - (inner + inner.mT).mean((0, 1)) / 2


def phase_analyses(image, cell):
    """The strain by GPA, for two shapes of mask, each radius, and each pair of strong spots."""
    flat, points = image - image.mean(), pixel_points(image.shape)
    indices = np.array([h for h in itertools.product(range(-4, 5), repeat=2) if h > (0, 0)])
    spots = indices @ np.linalg.inv(cell).T
    shifted = flat * np.exp(-2j * np.pi * spots @ points.T).reshape(-1, *image.shape)
    strongest = np.argsort([-np.abs(ndimage.uniform_filter(s, 48)).mean() for s in shifted])[:4]
    size = fft.next_fast_len(len(image) + 2 * MARGIN)
    spectra = fft.fft2(shifted[strongest].astype(np.complex64), (size, size))
    radii = np.hypot(*np.meshgrid(*[fft.fftfreq(size)] * 2)) / np.linalg.norm(spots, axis=1).min()
    for radius, power in itertools.product(MASKS, (2, 6)):
        mask = np.exp(-((radii / radius) ** power).clip(max=50) / 2).astype(np.float32)
        local = fft.ifft2(spectra * mask)[:, : len(image), : len(image)]
        by_x, by_row = ((np.gradient(local, axis=axis) / local).imag for axis in (2, 1))
        slopes = np.stack([by_x, -by_row], -1) / (-2 * np.pi)
        for pair in map(list, itertools.combinations(range(len(strongest)), 2)):
            if abs(np.linalg.det(indices[strongest[pair]])) > 0.5:
                inverse = np.linalg.inv(spots[strongest[pair]])
                yield strain_of(np.moveaxis(np.tensordot(inverse, slopes[pair], 1), 0, -2))


def on_planted(kind, number, dose):
    field = planted(kind)
    expected, _, cell = simulated(number, 1, STRAINED_SIZE, STRAINED_CELL, field)
    image = np.random.default_rng(number).poisson(dose * expected).astype(float)
    by_row, by_x = np.gradient(field.reshape(*image.shape, 2), axis=(0, 1))
    truth, average = (
        strain_of(np.stack([by_x, -by_row], -1)),
        igp.fit_image(image, region=np.s_[:, :]),
    )
    misses = strain_of(average.strain) - truth
    peer = min(np.sqrt(np.mean((strain - truth) ** 2)) for strain in phase_analyses(image, cell))
    coverage = np.mean(np.abs(misses) < 1.96 * average.strain_std)
    return [float(np.sqrt(np.mean(misses**2))), float(peer), float(coverage)]


def on_real(name):
    try:
        average = igp.fit_image(real_data("images") / name)
    except igp.SymmetryError as error:
        return {"refused": str(error)}
    cell, found = average.cell / average.pixel_size[0], average.found
    shares = dict(zip(found.rivals["group"], found.rivals["broken"], strict=True))
    facts = {"cell": list(cell_parameters(cell @ cell.T).values()), "group": found.group.name}
    return facts | {"shares": shares, "close": found.undecided}


def speed(size):
    """The command's seconds and GiB, on a tiled lattice with noise."""
    y, x = 2 * np.pi * np.indices((size, size), dtype=np.float32) / np.float32(21.3)
    rates = 5 * np.exp(np.cos(0.96 * x + 0.28 * y) + np.cos(0.96 * y - 0.28 * x + np.sin(y / 20)))
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "image.npy", np.random.default_rng(0).poisson(rates))
        return in_own_process("fit", path, "-o", Path(folder) / "image.igp")


SCANS = [(dose, False) for dose in DOSES] + [(10, True)]
SIDES = 1024, 4096


def compute(quick):
    kept("images", "half", compute=on_half_of_the_perovskite)
    for name in chosen(TUNING | HELD_OUT, quick):
        kept("images", "real", name, compute=partial(on_real, name))
    for scan, number in itertools.product(chosen(SCANS, quick), range(1, 4 if quick else 18)):
        kept("images", number, *scan, compute=partial(on_simulated, number, *scan))
    for key in itertools.product(*(chosen(x, quick) for x in (PLANTED, STRAINED_GROUPS, DOSES))):
        kept("images", "strain", *key, compute=partial(on_planted, *key))
    for side in chosen(SIDES, quick):
        kept("images", "speed", side, compute=partial(speed, side))


def report_simulated():
    rows = []
    for dose, drifts in SCANS:
        runs = [run for number in range(1, 18) if (run := kept("images", number, dose, drifts))]
        if runs:
            own, *peers, covered = np.array([r["errors"] for r in runs if "errors" in r]).T
            gains = [f"{np.median(peer / own):.2f}" for peer in peers]
            right = f"{sum(run['right'] for run in runs)} of {len(runs)}"
            name = f"{dose} per pixel" + ", with drift and wobble" * drifts
            rows.append([name, right, *gains, "" if drifts else percent(np.median(covered))])
    name, (own, *peers, _) = kept("images", "half")
    rows.append(["A perovskite, real", name, *(f"{peer / own:.2f}" for peer in peers), ""])
    publish("images", ["Counts", "Right group", "Gain", "Peer symmetrised", "Coverage"], rows)


def report_real():
    rows = []
    for name, (*cell, groups) in (TUNING | HELD_OUT).items():
        if not (run := kept("images", "real", name)):
            continue
        row = [f"`{name}`" + "*" * (name in HELD_OUT), " or ".join(groups.split())]
        if "refused" in run:
            rows.append([*row, "refused", "", "", ""])
            continue
        a, b, gamma = run["cell"]
        areas = [x * y * np.sin(np.radians(angle)) for x, y, angle in (cell, run["cell"])]
        is_right = np.allclose([*cell[:2], areas[0]], [*sorted([a, b]), areas[1]], rtol=0.03)
        listed = [f"{run['shares'][g]:.0%}" for g in groups.split() if g in run["shares"]]
        group = run["group"] if run["group"] in groups.split() else f"**{run['group']}**"
        lattice = f"{a:.2f}, {b:.2f}, {gamma:.1f}"
        row += [lattice if is_right else f"**{lattice}**", group, ", ".join(listed) or "not listed"]
        rows.append([*row, ", ".join(run["close"])])
    header = ["Image", "Ideal group", "Our cell", "Our group", "Ideal broken by", "Called close"]
    publish("real images", header, rows)


def report_strain():
    rows = []
    for kind in PLANTED:
        cells = []
        for dose in DOSES:
            runs = [r for n in STRAINED_GROUPS if (r := kept("images", "strain", kind, n, dose))]
            own, peer, covered = np.array(runs or [[np.nan] * 3]).T
            gain = f"{np.median(peer / own):.2f}, least {min(peer / own):.2f}"
            cells.append(f"{100 * np.median(own):.2f}%; {gain}; {percent(np.median(covered))}")
        rows.append([kind, *cells])
    publish("strain", ["Planted", *(f"{dose} per pixel" for dose in DOSES)], rows)


def report():
    report_simulated()
    report_real()
    report_strain()
    runs = {side: run for side in SIDES if (run := kept("images", "speed", side))}
    rows = [[f"{side}²", f"{seconds:.0f}", f"{gib:.1f}"] for side, (seconds, gib) in runs.items()]
    publish("image speed", ["Pixels", "Seconds", "GiB"], rows)


if __name__ == "__main__":
    main(compute, report)
