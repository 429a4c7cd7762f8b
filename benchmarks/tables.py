"""Fitting and screening tables of crystals, against trees and GPs on the usual descriptors."""

import statistics
import tempfile
import time
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from pymatgen.core import Composition
from sklearn.model_selection import KFold

import invariant_gp as igp
from benchmarks import table_peers as peers
from benchmarks.common import chosen, in_own_process, kept, main, percent, publish, real_data
from benchmarks.table_problems import (
    CALLS,
    HELD_OUT,
    PROBLEMS,
    SEEDS,
    SIZES,
    best_found,
    first_rows,
    load,
    parsed,
    read,
    screening_pool,
    split,
)

LEFT_OUT = "Na", "Ti", "Al", "N", "O"  # in turn, with all crystals that hold them
FEWEST_TESTS = 20
# The mean absolute errors on Matbench's leaderboard of January 2024, of all 16 entries.
LEADERBOARD = {
    "jdft2d": [33.19, 34.54, 36.17, 37.17, 39.85, 42.66, 43.42, 45.46]
    + [45.61, 46.13, 47.96, 49.02, 49.24, 50.04, 54.17, 67.29],
    "phonons": [28.76, 28.89, 29.54, 29.71, 33.12, 34.28, 37.46, 38.75]
    + [38.96, 46.58, 50.74, 55.11, 56.17, 57.76, 67.61, 324.0],
    "perovskites": [0.0269, 0.0288, 0.0288, 0.029, 0.032, 0.0342, 0.0352, 0.0376]
    + [0.0452, 0.0908, 0.0908, 0.2005, 0.2355, 0.4065, 0.566, 0.645],
}
MATBENCH_FOLDS = KFold(5, shuffle=True, random_state=18012019)


@cache
def pool_of(problem):
    structures, values = load(problem)
    return igp.CrystalPool(structures), values


def scored(pool, values, train, test):
    started = time.process_time()
    model = igp.fit(pool.X[train], values[train], pool)
    seconds = time.process_time() - started
    mean, std = (part.numpy() for part in model.predict(pool.X[test]))
    misses = np.abs(mean - values[test])
    return {"mae": misses.mean(), "coverage": np.mean(misses <= 1.96 * std), "seconds": seconds}


def errors(problem, size, seed):
    pool, values = pool_of(problem)
    return scored(pool, values, *split(len(values), size, seed))


def unseen(problem, element):
    """Trained on up to 800 crystals without the element, and tested on those with it."""
    pool, values = pool_of(problem)
    holds = np.array([element in pool.atoms(row).symbols for row in range(len(pool))])
    if holds.sum() < FEWEST_TESTS:
        return {"coverage": np.nan}
    train = np.random.default_rng(0).permutation(np.flatnonzero(~holds))[: max(SIZES)]
    return scored(pool, values, train, np.flatnonzero(holds))


def screened(problem, seed):
    (structures, values), (rows, sign) = load(problem), screening_pool(problem)
    pool, gains = igp.CrystalPool([structures[row] for row in rows]), sign * values[rows]
    first = [(row, gains[row]) for row in first_rows(len(rows), seed)]
    options = {"observations": first, "maximize": True, "progress": False}
    result = igp.minimize(lambda a: gains[a.info["row"]], pool, CALLS - len(first), seed, **options)
    return best_found(gains, result.history["row"].tolist())


def matbench_phonons():
    """The task's structures, found in its source table by value, formula and space group."""
    labels = pd.read_json(real_data("crystals/matbench_phonons.json.bz2"))
    frame, texts, form = read("phonon_dielectric_mp.csv")
    column, structures = "last phdos peak", []
    for peak, formula, group in labels[[column, "composition", "spg_num"]].to_numpy():
        rows = np.flatnonzero(np.abs(frame[column] - peak) < 1e-7)
        same_peak = [parsed(texts[row], form) for row in rows]
        matches = [s for s in same_peak if s.composition == Composition(formula)]
        if len(matches) > 1:
            matches = [s for s in matches if s.get_space_group_info(symprec=0.1)[1] == group]
        (structure,) = matches
        structures.append(structure)
    return structures, labels[column].to_numpy()


@cache
def matbench_task(task):
    if task == "jdft2d":
        table = igp.read_crystals(real_data("crystals/matbench_jdft2d.json"))
        return igp.CrystalPool(table["atoms"]), table["exfoliation_en"].to_numpy()
    if task == "phonons":
        structures, peaks = matbench_phonons()
        return igp.CrystalPool(structures), peaks
    frame, texts, form = read("perovskites")
    return igp.CrystalPool([parsed(text, form) for text in texts]), frame["e_form"].to_numpy()


def matbench(task, fold):
    pool, values = matbench_task(task)
    return scored(pool, values, *list(MATBENCH_FOLDS.split(values))[fold])


def fit_time(file, count):
    """`invariant-gp fit` on a CSV of so many CIFs or dicts, beside matminer's features alone."""
    problem = next(name for name, p in PROBLEMS.items() if p.file == file)
    frame, texts, _ = read(file)
    texts = list(frame["structure"]) if "poscar" in frame else texts
    table = pd.DataFrame({"structure": texts, "y": frame[PROBLEMS[problem].column].to_numpy()})
    with tempfile.TemporaryDirectory() as folder:
        table.sample(count, random_state=0).to_csv(path := Path(folder) / "t.csv", index=False)
        seconds, memory = in_own_process("fit", path, "-o", Path(folder) / "t.igp")
    each = peers.featurising_seconds(problem)
    return {"seconds": seconds, "memory": memory, "peer": count * (each["global"] + each["local"])}


@cache
def large_pool(count):
    """The formation energies' crystals, and beyond their number strained copies of them."""
    crystals, values = pool_of("Formation energy")
    structures = [crystals.atoms(row % len(crystals)) for row in range(count)]
    for row, atoms in enumerate(structures):
        atoms.set_cell(atoms.cell * (1 + 0.004 * (row // len(crystals))), scale_atoms=True)
    return igp.CrystalPool(structures), values


def suggestion_time(count, known):
    pool, values = large_pool(count)
    optimizer = igp.Optimizer(pool)
    for row in range(known):
        optimizer.tell(row, values[row])
    started = time.perf_counter()
    optimizer.ask()
    return time.perf_counter() - started


FITS = ("elastic_tensor.csv.gz", 1000), ("formation_energies.csv.gz", 1000), ("perovskites", 10_000)
SUGGESTIONS = (1000, 50), (1000, 200), (1000, 800), (50_000, 200), (50_000, 1900)


def compute(quick):
    def run(function, *choices):
        for key in product(*(chosen(choice, quick) for choice in choices)):
            kept("tables", "ours", function.__name__, *key, compute=lambda k=key: function(*k))

    run(errors, PROBLEMS, SIZES, SEEDS)
    run(screened, PROBLEMS, SEEDS)
    run(unseen, PROBLEMS, LEFT_OUT)
    run(matbench, LEADERBOARD, range(5))
    for function, cases in ((fit_time, FITS), (suggestion_time, SUGGESTIONS)):
        for case in chosen(cases, quick):
            run(function, *([part] for part in case))


def ours(function, *choices, key=None):
    """The mean of the results that are kept, or of their entry `key`."""
    found = [kept("tables", "ours", function.__name__, *case) for case in product(*choices)]
    return np.mean([x if key is None else x[key] for x in found if x is not None] or [np.nan])


def starred(problem):
    return problem + "*" * (problem in HELD_OUT)


def report():
    problems = [p for p in PROBLEMS if np.isfinite(ours(screened, [p], SEEDS))]
    rows = []
    for size in SIZES:
        gains = {}
        for problem in problems:
            theirs = [
                np.mean([peers.errors(problem, peer, size, s)["mae"] for s in SEEDS])
                for peer in peers.PEERS
            ]
            error, coverage = (
                ours(errors, [problem], [size], SEEDS, key=k) for k in ("mae", "coverage")
            )
            gains[problem] = min(theirs) / error
            numbers = [f"{x:.3g}" for x in (error, *theirs)]
            rows.append(
                [starred(problem), size, *numbers, f"{gains[problem]:.2f}", percent(coverage)]
            )
        held_out = [gain for problem, gain in gains.items() if problem in HELD_OUT] or [np.nan]
        summary = f"median {statistics.median(held_out):.2f}, least {min(held_out):.2f}"
        rows.append(["*Held out*", size, *[""] * (1 + len(peers.PEERS)), summary, ""])
    publish(
        "table errors", ["Property", "Crystals", "Ours", *peers.PEERS, "Gain", "Coverage"], rows
    )

    rows = []
    for problem in problems:
        theirs = [
            np.mean([peers.screened(problem, peer, s) for s in SEEDS]) for peer in peers.PEERS
        ]
        counts = [f"{count:.1f}" for count in (ours(screened, [problem], SEEDS), *theirs)]
        rows.append([starred(problem), *counts])
    publish("table screening", ["Property", "Ours", *peers.PEERS], rows)

    rows = []
    for problem in problems:
        shares = [ours(unseen, [problem], [element], key="coverage") for element in LEFT_OUT]
        rows.append([starred(problem), *(percent(x) if np.isfinite(x) else "" for x in shares)])
    publish("table elements", ["Coverage without", *LEFT_OUT], rows)

    rows = []
    for task, board in LEADERBOARD.items():
        error, coverage = (ours(matbench, [task], range(5), key=k) for k in ("mae", "coverage"))
        better = f"{sum(entry < error for entry in board)} of {len(board)}"
        rows.append([task, f"{error:.3g}", f"{board[0]:.3g}", better, percent(coverage)])
    publish(
        "matbench", ["Task", "Ours", "The best entry", "Entries that beat us", "Coverage"], rows
    )

    rows = []
    for file, count in FITS:
        seconds, memory, peer = (
            ours(fit_time, [file], [count], key=k) for k in ("seconds", "memory", "peer")
        )
        rows.append(
            [
                f"Read and fit {count:,} of `{file}`",
                f"{seconds:.0f}",
                f"{memory:.1f}",
                f"{peer / seconds:.1f}",
            ]
        )
    for count, known in SUGGESTIONS:
        seconds = ours(suggestion_time, [count], [known])
        rows.append([f"Suggest one of {count:,}, after {known:,} values", f"{seconds:.2g}", "", ""])
    publish("table speed", ["Job", "Seconds", "GiB", "Times faster than matminer's features"], rows)


if __name__ == "__main__":
    main(compute, report)
