"""The distorted phase of a symmetric crystal: against relaxing the cell from rattled starts."""

import contextlib
from functools import partial

import numpy as np
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.optimize.precon import PreconLBFGS

import invariant_gp as igp
from benchmarks import espresso
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.problems import chgnet
from benchmarks.relaxed import BUDGET, code_of
from benchmarks.searchers import Counted

TOLERANCE, FMAX = 0.002, 0.02  # eV per atom; eV/Å, without which soft modes stop short of that
SEEDS = {"EMT": 3, "CHGNet": 3, "pw.x": 2}
STARTS = {"EMT": 10, "CHGNet": 5, "pw.x": 2}  # for each optimiser
OPTIMIZERS = {"BFGS": BFGS, "PreconLBFGS": partial(PreconLBFGS, precon="Exp")}


def perovskite(symbols, a, tilts=False):
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    cubic = Atoms(symbols, scaled_positions=sites, cell=[a] * 3, pbc=True)
    return make_supercell(cubic, [[1, 1, 0], [-1, 1, 0], [0, 0, 2]]) if tilts else cubic


def on_pw(cutoff, mesh):
    return espresso.pw(cutoff, (mesh,) * 3, shifted=False, tstress=True)  # a shift breaks symmetry


# Each gives the parent and a calculator. The defaults were chosen on the first half alone.
TUNING = {
    "bcc Cu": lambda: (bulk("Cu", "bcc", a=2.86, cubic=True), EMT()),
    "CaTiO3, 20 atoms": lambda: (perovskite("CaTiO3", 3.9, tilts=True), chgnet()),
    "BaTiO3": lambda: (perovskite("BaTiO3", 4.03), chgnet()),
    "MgO, stable": lambda: (bulk("MgO", "rocksalt", a=4.24, cubic=True), chgnet()),
    "Simple cubic As": lambda: (bulk("AsAs", "rocksalt", a=5.35), on_pw(20, 4)),
}
HELD_OUT = {
    "SrZrO3, 20 atoms": lambda: (perovskite("SrZrO3", 4.18, tilts=True), chgnet()),
    "PbTiO3": lambda: (perovskite("PbTiO3", 3.97), chgnet()),
    "Cubic ZrO2": lambda: (bulk("ZrO2", "fluorite", a=5.14, cubic=True), chgnet()),
    "bcc Ti, 4 atoms": lambda: (make_supercell(bulk("Ti", "bcc", a=3.25), BURGERS), chgnet()),
    "Si, stable": lambda: (bulk("Si", a=5.45), on_pw(18, 3)),
}
BURGERS = [[0, 1, 1], [2, 1, 1], [0, 1, -1]]  # the cell in which bcc can shuffle into hcp
PROBLEMS = TUNING | HELD_OUT


def relaxed_from_a_rattle(problem, optimizer, number):
    """Its calculations, and its energy for each atom."""
    atoms, calculator = PROBLEMS[problem]()
    random = np.random.default_rng([number, list(OPTIMIZERS).index(optimizer)])
    atoms.set_cell(atoms.cell @ (np.eye(3) + random.normal(0, 0.01, (3, 3))), scale_atoms=True)
    atoms.positions += random.normal(0, 0.05, atoms.positions.shape)
    atoms.calc = Counted(calculator, stress=True, most_calls=120)
    with contextlib.suppress(RuntimeError, TimeoutError):  # a line search gives up, or never ends
        OPTIMIZERS[optimizer](FrechetCellFilter(atoms), logfile=None).run(fmax=FMAX)
    return atoms.calc.calls, atoms.calc.results.get("energy", 1e9) / len(atoms)


def ours(problem, seed):
    atoms, calculator = PROBLEMS[problem]()
    space = igp.CrystalParameters(atoms, flexible=True)
    result = igp.minimize(calculator, space, BUDGET, seed, tolerance=TOLERANCE * len(atoms))
    return result.calls, result.fun / len(atoms), result.converged, result.minima["symmetry"][0]


def compute_peers(quick):
    for problem in chosen(PROBLEMS, quick):
        for optimizer in OPTIMIZERS:
            for number in range(STARTS[code_of(PROBLEMS[problem]()[1])]):
                run = partial(relaxed_from_a_rattle, problem, optimizer, number)
                kept("phases", problem, optimizer, number, compute=run)


def compute(quick):
    compute_peers(quick)
    for seed in range(1 if quick else max(SEEDS.values())):
        for problem in chosen(PROBLEMS, quick):
            if seed < SEEDS[code_of(PROBLEMS[problem]()[1])]:
                kept("phases", problem, "ours", seed, compute=partial(ours, problem, seed))


def report():
    rows, gains, is_right = [], {}, []
    for problem in PROBLEMS:
        runs = {
            name: [run for n in range(10) if (run := kept("phases", problem, name, n))]
            for name in ["ours", *OPTIMIZERS]
        }
        best = min((run[1] for found in runs.values() for run in found), default=None)
        if not (own := runs.pop("ours")):
            continue
        cells, costs = [], []
        for found in runs.values():
            right = sum(energy - best <= TOLERANCE for _, energy in found)
            costs.append(sum(calls for calls, _ in found) / max(right, 1))
            cells.append(f"{costs[-1]:.0f} ({right} of {len(found)})")
        gains[problem] = min(costs) / np.median([run[0] for run in own])
        is_right += [run[1] - best <= TOLERANCE for run in own]
        ours_cell = ", ".join(
            f"{calls}{'' if converged else '+'}"
            + (f" (**{1e3 * (energy - best):.1f}**)" if energy - best > TOLERANCE else "")
            for calls, energy, converged, _ in own
        )
        name, code = problem + "*" * (problem in HELD_OUT), code_of(PROBLEMS[problem]()[1])
        rows.append([name, code, min(own, key=lambda run: run[1])[3], ours_cell, *cells])
    header = ["Parent", "Calculator", "Phase found", "Ours", *OPTIMIZERS]
    rows.append(
        ["*Runs within 2 meV per atom*", "", "", f"{sum(is_right)} of {len(is_right)}", "", ""]
    )
    rows.append(gain_row(gains, HELD_OUT, len(header), "the better peer, per right answer"))
    publish("phases", header, rows)


if __name__ == "__main__":
    main(compute, report)
