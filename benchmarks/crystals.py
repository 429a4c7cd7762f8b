"""A crystal's parameters from a given structure on pw.x, against its own `vc-relax`."""

import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal

import invariant_gp as igp
from benchmarks import espresso
from benchmarks.common import chosen, gain_row, kept, main, publish

TOLERANCE = 0.005  # eV per atom
LOOSE = {"press_conv_thr": 10.0, "etot_conv_thr": 1e-3, "forc_conv_thr": 5e-3}


def made(symbols, sites, number, *cell):
    return crystal(symbols, sites, spacegroup=number, cellpar=cell, primitive_cell=True)


def arsenic():
    return bulk("As", "rhombohedral", a=4.2, alpha=55, basis=[[0.235] * 3, [-0.235] * 3])


# Each starts a few percent from its minimum, as a measured or a borrowed structure does.
TUNING = {
    "Mg": (lambda: bulk("Mg", "hcp", a=3.21, c=5.21), 12, (8, 8, 5)),
    "As": (arsenic, 25, (4, 4, 4)),
    "Si, β-tin": (
        lambda: made("Si", [(0, 0, 0)], 141, 4.95, 4.95, 2.55, 90, 90, 90),
        18,
        (6, 6, 6),
    ),
}
HELD_OUT = {
    "AlAs, wurtzite": (lambda: bulk("AlAs", "wurtzite", a=4.1, c=6.4, u=0.385), 16, (3, 3, 2)),
    "MgB2": (
        lambda: made("MgB", [(0, 0, 0), (1 / 3, 2 / 3, 0.5)], 191, 3.15, 3.15, 3.6, 90, 90, 120),
        30,
        (6, 6, 4),
    ),
    "Si, lonsdaleite": (lambda: bulk("SiSi", "wurtzite", a=3.9, c=6.5, u=0.365), 16, (3, 3, 2)),
    "As, black": (
        lambda: made("As", [(0, 0.107, 0.072)], 64, 3.65, 11.0, 4.47, 90, 90, 90),
        20,
        (3, 3, 3),
    ),
    "SiAs, NiAs type": (
        lambda: made(
            ["Si", "As"], [(0, 0, 0), (1 / 3, 2 / 3, 0.25)], 194, 3.7, 3.7, 5.9, 90, 90, 120
        ),
        16,
        (4, 4, 3),
    ),
}
PROBLEMS = TUNING | HELD_OUT


def ours(problem, seed):
    build, cutoff, kpts = PROBLEMS[problem]
    atoms, calculator = build(), espresso.pw(cutoff, kpts, tstress=True)
    space = igp.CrystalParameters(atoms)
    result = igp.minimize(calculator, space, 25, seed, tolerance=TOLERANCE * len(atoms))
    return result.calls, result.fun / len(atoms), space.dim


def vc_relax(problem, **thresholds):
    """Its last run, with a fresh basis, gives the energy and is not counted."""
    build, cutoff, kpts = PROBLEMS[problem]
    atoms, log = espresso.run(build(), cutoff, kpts, calculation="vc-relax", **thresholds)
    return log.count("\n!") - 1, atoms.get_potential_energy() / len(atoms)


def compute(quick):
    for problem in chosen(PROBLEMS, quick):
        kept("crystals", problem, "usual", compute=lambda p=problem: vc_relax(p))
        kept("crystals", problem, "loose", compute=lambda p=problem: vc_relax(p, **LOOSE))
        kept("crystals", problem, "ours", compute=lambda p=problem: ours(p, 0))


def report():
    rows, gains, over_usual = [], {}, {}
    for problem in PROBLEMS:
        runs = [kept("crystals", problem, name) for name in ("ours", "usual", "loose")]
        if None in runs:
            continue
        best = min(run[1] for run in runs)
        right = [run[0] for run in runs[1:] if run[1] - best <= TOLERANCE] or [runs[2][0]]
        gains[problem] = min(right) / runs[0][0]
        over_usual[problem] = runs[1][0] / runs[0][0]
        cells = [f"{run[0]} ({np.round(1e3 * (run[1] - best), 1):g})" for run in runs]
        rows.append([problem + "*" * (problem in HELD_OUT), runs[0][2], *cells])
    header = ["Crystal", "Parameters", "Ours", "`vc-relax`", "With loose thresholds"]
    publish(
        "crystals",
        header,
        [*rows, gain_row(over_usual, HELD_OUT, 5, "`vc-relax`"), gain_row(gains, HELD_OUT, 5)],
    )


if __name__ == "__main__":
    main(compute, report)
