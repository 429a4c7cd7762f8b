"""A crystal's structure from its formula: against random symmetric starts from PyXtal."""

from functools import partial
from typing import NamedTuple

import numpy as np
from ase.calculators.calculator import Calculator
from ase.constraints import FixSymmetry
from ase.filters import FrechetCellFilter
from ase.formula import Formula
from ase.optimize import BFGS
from ase.optimize.precon import PreconLBFGS
from ase.spacegroup import crystal
from ase.units import GPa

import invariant_gp as igp
from benchmarks import espresso
from benchmarks.common import chosen, gain_row, kept, main, publish
from benchmarks.problems import chgnet, sevennet

SEEDS, BUDGET, RIGHT = 3, 100, 0.010  # the last in eV per atom
STARTS, FINALISTS, MOST_STEPS = 40, 5, 150
OPTIMISERS = {"BFGS": BFGS, "PreconLBFGS": PreconLBFGS}


class Problem(NamedTuple):
    """A formula; its known phase, as `crystal` takes it; and the cutoff in Ry if on pw.x."""

    formula: str
    known: tuple
    pressure: float = 0.0
    max_atoms: int = 12
    cutoff: float = 0.0
    k_length: float = 16.0  # angstrom: the k-mesh's sizes over the reciprocal vectors' lengths


def hexagonal(a, c):
    return [a, a, c, 90, 90, 120]


ORIGIN, THIRDS = (0, 0, 0), (1 / 3, 2 / 3)
TUNING = {
    "TiO2": Problem("TiO2", ("TiO", [ORIGIN, (0, 0, 0.208)], 141, [3.8, 3.8, 9.7])),
    "Al2O3": Problem(
        "Al2O3", ("AlO", [(0, 0, 0.352), (0.306, 0, 0.25)], 167, hexagonal(4.8, 13.1))
    ),
    "SiO2 at 40 GPa": Problem(
        "SiO2", ("SiO", [ORIGIN, (0.306, 0.306, 0)], 136, [4.1, 4.1, 2.6]), 40
    ),
    "LiCoO2": Problem(
        "LiCoO2", ("LiCoO", [ORIGIN, (0, 0, 0.5), (0, 0, 0.24)], 166, hexagonal(2.84, 14.1))
    ),
    "ZnO": Problem("ZnO", ("ZnO", [(*THIRDS, 0), (*THIRDS, 0.38)], 186, hexagonal(3.28, 5.3))),
    "Ni3Al": Problem("Ni3Al", ("AlNi", [ORIGIN, (0, 0.5, 0.5)], 221, [3.56] * 3)),
    "FeS2": Problem("FeS2", ("FeS", [ORIGIN, (0.384,) * 3], 205, [5.4] * 3)),
    "Si, on pw.x": Problem("Si", ("Si", [ORIGIN], 227, [5.4] * 3), 0, 4, 14),
}
HELD_OUT = {
    "MgF2": Problem("MgF2", ("MgF", [ORIGIN, (0.303, 0.303, 0)], 136, [4.68, 4.68, 3.09])),
    "SrTiO3": Problem(
        "SrTiO3", ("SrTiO", [ORIGIN, (0.5, 0.5, 0.5), (0.5, 0.5, 0)], 221, [3.94] * 3)
    ),
    "MgCu2": Problem("MgCu2", ("MgCu", [ORIGIN, (0.625,) * 3], 227, [7.0] * 3)),
    "CaO at 90 GPa": Problem("CaO", ("CaO", [ORIGIN, (0.5, 0.5, 0.5)], 221, [2.6] * 3), 90),
    "AlAs, on pw.x": Problem("AlAs", ("AlAs", [ORIGIN, (0.25,) * 3], 216, [5.6] * 3), 0, 4, 14),
}
PROBLEMS = TUNING | HELD_OUT


class Counted(Calculator):
    """A problem's true calculator, which counts its calls."""

    implemented_properties, calls = ["energy", "free_energy", "forces", "stress"], 0

    def __init__(self, problem):
        super().__init__()
        self.cutoff, self.k_length = problem.cutoff, problem.k_length

    def calculate(self, atoms=None, *_):
        self.atoms, self.calls, copy = atoms.copy(), self.calls + 1, atoms.copy()
        copy.constraints = []
        if self.cutoff:
            mesh = np.ceil(self.k_length * copy.cell.reciprocal().lengths()).astype(int)
            copy = espresso.run(
                copy, self.cutoff, tuple(mesh.tolist()), shifted=False, tstress=True
            )[0]
        else:
            copy.calc = chgnet()
        energy = float(copy.calc.results.get("free_energy", 0) if self.cutoff else 0)
        energy = energy or float(copy.get_potential_energy())
        self.results = dict.fromkeys(["energy", "free_energy"], energy)
        self.results |= {"forces": copy.get_forces(), "stress": copy.get_stress()}


def relaxed(atoms, calculator, problem, optimiser="BFGS"):
    """The enthalpy for one atom after a relaxation that keeps the symmetry; inf if it fails."""
    atoms.calc, pressure = calculator, problem.pressure * GPa
    try:
        atoms.constraints = [FixSymmetry(atoms)]
        cell = FrechetCellFilter(atoms, scalar_pressure=pressure)
        if not OPTIMISERS[optimiser](cell, logfile=None).run(0.05, MOST_STEPS):
            return np.inf
        return float(atoms.get_potential_energy() + pressure * atoms.get_volume()) / len(atoms)
    except Exception:  # a random start may collapse, which costs the peer only its calls
        return np.inf


def known(name):
    symbols, sites, number, cell = (problem := PROBLEMS[name]).known
    cell = [*cell, 90, 90, 90][:6]
    atoms = crystal(symbols, sites, spacegroup=number, cellpar=cell, primitive_cell=True)
    return relaxed(atoms, Counted(problem), problem)


def random_start(problem, number):
    """A primitive cell from PyXtal, of a random group and size."""
    from pyxtal import pyxtal
    from pyxtal.symmetry import Group

    random, counts = np.random.default_rng(number), Formula(problem.formula).count()
    while True:
        group = Group(int(random.integers(1, 231)))
        units = random.integers(1, problem.max_atoms // sum(counts.values()) + 1)
        centring = {"P": 1, "R": 3, "F": 4}.get(group.symbol[0], 2)
        ions = [int(count * units * centring) for count in counts.values()]
        if group.check_compatible(ions)[0]:
            made = pyxtal()
            try:
                made.from_random(3, group, list(counts), ions, random_state=random, max_count=3)
            except RuntimeError:
                continue
            return made.to_pymatgen().get_primitive_structure().to_ase_atoms()


def from_random(name, optimiser, number):
    calculator = Counted(problem := PROBLEMS[name])
    return relaxed(random_start(problem, number), calculator, problem, optimiser), calculator.calls


def screened(name, seed):
    """Relax random starts on SevenNet, and the best few distinct ones with the truth."""
    calculator = Counted(problem := PROBLEMS[name])
    starts = [random_start(problem, seed * STARTS + number) for number in range(STARTS)]
    distinct = {round(relaxed(atoms, sevennet(), problem), 3): atoms for atoms in starts}
    best = [distinct[enthalpy] for enthalpy in sorted(distinct)[:FINALISTS]]
    return min(relaxed(atoms, calculator, problem) for atoms in best), calculator.calls


def ours(name, seed, has_baseline=False):
    problem = PROBLEMS[name]
    space = igp.CrystalParameters.from_formula(
        problem.formula, problem.max_atoms, pressure=problem.pressure
    )
    baseline = sevennet() if has_baseline else None
    result = igp.minimize(Counted(problem), space, BUDGET, seed, baseline=baseline, progress=False)
    phase = space.table(space.encode(result.x)[None])["symmetry"][0]
    return result.fun, result.calls, phase, result.converged


def compute(quick):
    """Seed by seed, so that a run which is stopped early has covered every problem."""
    for seed in range(1 if quick else SEEDS):
        for name in chosen(PROBLEMS, quick):
            kept("formulas", name, "known", compute=partial(known, name))
            kept("formulas", name, "ours", seed, compute=partial(ours, name, seed))
        for name in chosen(HELD_OUT | TUNING, quick):
            for number in range(seed * STARTS, (seed + 1) * STARTS, 4):
                for way in OPTIMISERS:
                    kept(
                        "formulas",
                        name,
                        way,
                        number,
                        compute=partial(from_random, name, way, number),
                    )
        for name in chosen(HELD_OUT | TUNING, quick):
            kept("formulas", name, "screened", seed, compute=partial(screened, name, seed))
            kept("formulas", name, "baseline", seed, compute=partial(ours, name, seed, True))


def report():
    rows, gains, gains_with_sevennet = [], {}, {}
    for name in PROBLEMS:
        methods = "ours", *OPTIMISERS, "baseline", "screened"
        numbers = range(SEEDS * STARTS)
        runs = {m: [r for n in numbers if (r := kept("formulas", name, m, n))] for m in methods}
        if not runs["ours"]:
            continue
        truth = min(kept("formulas", name, "known"), *(r[0] for rs in runs.values() for r in rs))

        def listed(method, runs=runs, truth=truth):
            misses = [(r[1], 1000 * (r[0] - truth), r[-1] is False) for r in runs[method]]
            return ", ".join(
                f"{n}"
                + ("+" if n == BUDGET else "?") * is_doubtful
                + f" ({m:.0f})" * (m > 1000 * RIGHT)
                for n, m, is_doubtful in misses
            )

        def cost(method, runs=runs, truth=truth):
            """Calls for each right answer, which is more than all calls if there was none."""
            right = sum(run[0] < truth + RIGHT for run in runs[method])
            return sum(run[1] for run in runs[method]) / max(right, 1), right, len(runs[method])

        tried = [cost(way) for way in OPTIMISERS if runs[way]]
        text = ""
        if tried:
            calls, right, starts = min(tried, key=lambda t: (not t[1], t[0] if t[1] else -t[2]))
            text = f"{'over ' * (not right)}{calls:.0f} ({right} of {starts})"
            gains[name] = calls / cost("ours")[0] * bool(cost("ours")[1])
        if runs["baseline"] and runs["screened"]:
            gains_with_sevennet[name] = cost("screened")[0] / cost("baseline")[0]
        phase = min(runs["ours"])[2]
        label = name + "*" * (name in HELD_OUT)
        rows.append([label, phase, listed("ours"), text, listed("baseline"), listed("screened")])
    header = [
        "Formula",
        "Our best",
        "Ours",
        "Random starts",
        "Ours with SevenNet",
        "SevenNet first",
    ]
    peers = {"random starts": gains, "SevenNet first, both with it": gains_with_sevennet}
    rows += [gain_row(found, HELD_OUT, len(header), peer) for peer, found in peers.items()]
    publish("formulas", header, rows)


if __name__ == "__main__":
    main(compute, report)
