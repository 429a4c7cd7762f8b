"""`find_group` on prior samples with random origins, and on real data without their atoms."""

import time
from functools import partial

import numpy as np
import pandas as pd
import torch

import invariant_gp as igp
from benchmarks.common import FIELDS, kept, main, publish, real_data, real_field
from invariant_gp.models.group_finding.search import MIN_COVERAGE
from invariant_gp.symmetry.lattice import cell_parameters
from invariant_gp.symmetry.symbols import standard_group

NOISE, POINTS, SEEDS = 0.02, {2: 150, 3: 600}, {2: 4, 3: 1}
# Of every crystal system and centring. The defaults were chosen on seed 9, and on other groups.
SPACE_GROUPS = [1, 2, 4, 9, 12, 14, 19, 33, 36, 43, 62, 63, 70, 76, 88, 92, 99, 122, 136, 141]
SPACE_GROUPS += [148, 152, 160, 167, 176, 186, 194, 198, 205, 221]
HARD_CASES = {
    "nearly": "Wallpapers plus 3% or 10% of a p1 sample",
    "clustered": "In a patch of 0.1 or 0.3 a side",
    "counts": "40,000 Poisson counts of about one",
    "measured": "A cell that is off by 1% and a degree",
}
VERDICTS = "right", "too low", "too high, and said", "too high"
SURFACES = {"Al_111_gamma_EAM.csv": 2.8604, "Mg_basal_gamma_DFT.csv": 3.1922}


def judged(x, y, truth, cell=None, broken=0.0):
    """The verdict, the seconds and the symbol. The share `broken` lacks any higher group."""
    start = time.process_time()
    answer = igp.find_group(x, y, truth.cell if cell is None else cell)
    found = answer.group
    probes = torch.rand(
        4, truth.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(1)
    )
    strays = truth.distance(found.orbit(probes), probes[:, None]).max() / truth.lattice.shortest
    verdict = "right" if len(found.rotations) == len(truth.rotations) else "too low"
    if strays > 0.05:
        is_said = answer.coverage < MIN_COVERAGE or 0 < broken < 1.5 * answer.broken_at_most
        verdict = "too high, and said" if is_said else "too high"
    return verdict, time.process_time() - start, found.name


def of_sample(dim, number, seed):
    random = np.random.default_rng([seed, dim, number])
    group = igp.wallpaper_group(number) if dim == 2 else standard_group(number)
    origin, x = random.random(dim), random.random((POINTS[dim], dim))
    y = igp.sample_prior(group, seed=seed + 100 * number)[0](x - origin).numpy()
    rotations = group.rotations.numpy()
    moved = igp.CrystalGroup(
        rotations, group.translations + torch.tensor(origin - rotations @ origin), group.cell
    )
    return judged(x, y + NOISE * y.std() * random.normal(size=len(y)), moved)


def of_hard_case(kind, number, seed):
    random = np.random.default_rng([seed, number])
    group = igp.wallpaper_group(number)
    function = igp.sample_prior(group, seed=seed + 100 * number)[0]
    x = random.random(({"counts": 40_000}.get(kind, POINTS[2]), 2))
    if kind == "clustered":
        x = random.random(2) + x * (0.1, 0.3)[seed % 2]
    y = function(x).numpy()
    y = (y - y.mean()) / y.std()
    if kind == "counts":
        return judged(x, random.poisson(np.exp(y / 2) / np.exp(y / 2).mean()), group)
    if kind == "nearly":
        periodic, share = igp.wallpaper_group("p1", group.cell), (0.03, 0.1)[seed % 2]
        other = igp.sample_prior(periodic, seed=seed + number)[0](x).numpy()
        return judged(
            x,
            y + share * other / other.std(),
            periodic,
            broken=share * (1 - 1 / len(group.rotations)) ** 0.5,
        )
    y = y + NOISE * random.normal(size=len(y))
    if kind == "measured":
        a, b, gamma = cell_parameters((group.cell @ group.cell.T).numpy()).values()
        errors = random.choice([-1, 1], 3)
        return judged(
            x, y, group, [a + a * errors[0] / 100, b + b * errors[1] / 100, gamma + errors[2]]
        )
    return judged(x, y, group)


def of_real(name):
    if name in FIELDS:
        field = real_field(name)
        return judged(field.X, field.Y, field.group)
    table, length = pd.read_csv(real_data("surfaces") / name, comment="#"), SURFACES[name]
    return judged(
        table.iloc[:, :2], table.iloc[:, 2], igp.wallpaper_group("p3m1", (length, length, 60))
    )


def cases():
    samples = {
        "17 wallpaper groups, 4 samples each": [
            (2, n, s) for n in range(1, 18) for s in range(SEEDS[2])
        ],
        "30 space groups": [(3, n, s) for n in SPACE_GROUPS for s in range(SEEDS[3])],
    }
    runs = {name: {key: partial(of_sample, *key) for key in keys} for name, keys in samples.items()}
    for kind, name in HARD_CASES.items():
        keys = [(kind, number, seed) for number in range(1, 18) for seed in range(2)]
        runs[name] = {key: partial(of_hard_case, *key) for key in keys}
    for name, files in (("2 real fault surfaces", SURFACES), ("8 real fields", FIELDS)):
        runs[name] = {(file,): partial(of_real, file) for file in files}
    return runs


def compute(quick):
    for runs in cases().values():
        for key, run in list(runs.items())[: 1 if quick else None]:
            kept("groups", *key, compute=run)


def report():
    rows = []
    for name, runs in cases().items():
        if found := [run for key in runs if (run := kept("groups", *key))]:
            verdicts, seconds, _ = zip(*found, strict=True)
            counts = [verdicts.count(verdict) for verdict in VERDICTS]
            rows.append([name, *counts, f"{np.median(seconds):.1f}, {max(seconds):.1f}"])
    publish("groups", ["Data", *map(str.capitalize, VERDICTS), "Seconds: median, most"], rows)


if __name__ == "__main__":
    main(compute, report)
