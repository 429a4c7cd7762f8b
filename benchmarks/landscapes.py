"""Barriers beside NEB, stacking faults beside a grid, the stopping rule, and baselines."""

import contextlib
import sys
import time
import warnings
from functools import cache, partial

import numpy as np
import torch
from ase.build import bulk, fcc100, fcc110, fcc111, fcc211, graphene, hcp0001
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS

import invariant_gp as igp
from benchmarks import search, searchers
from benchmarks.common import kept, percent, publish
from benchmarks.problems import PROBLEMS, chgnet, periodic, rutile
from invariant_gp.support.arrays import sobol

SEEDS, BUDGET = 5, 12
TUNING = {
    "Cu on Cu(100)": lambda: (igp.Adsorption(fcc100("Cu", (3, 3, 3), vacuum=8), "Cu"), EMT()),
    "Pt on Pt(111)": lambda: (igp.Adsorption(fcc111("Pt", (3, 3, 3), vacuum=8), "Pt"), EMT()),
    "Cu on Au(110)": PROBLEMS["Cu on Au(110)"],
    "O on Cu(211)": PROBLEMS["O on Cu(211)"],
    "Na on MoS2": PROBLEMS["Na on MoS2"],
    "H in Pd": lambda: (igp.Interstitial(bulk("Pd", cubic=True).repeat(2), "H"), chgnet()),
    "Li in rutile": lambda: (igp.Interstitial(rutile().repeat((1, 1, 2)), "Li"), chgnet()),
}


def adatom(guest, surface, metal, layers):
    return igp.Adsorption(surface(metal, (3, 3, layers), vacuum=8), guest), EMT()


def solute(guest, metal):
    return igp.Interstitial(bulk(metal, cubic=True).repeat(2), guest), EMT()


HELD_OUT = {
    "Pd on Ag(100)": partial(adatom, "Pd", fcc100, "Ag", 3),
    "Ni on Al(111)": partial(adatom, "Ni", fcc111, "Al", 3),
    "Ni on Ni(110)": partial(adatom, "Ni", fcc110, "Ni", 4),
    "Ag on Pt(110)": partial(adatom, "Ag", fcc110, "Pt", 4),
    "Cu on Ag(211)": partial(adatom, "Cu", fcc211, "Ag", 4),
    "N on Ni(211)": partial(adatom, "N", fcc211, "Ni", 4),
    "C in Ag": partial(solute, "C", "Ag"),
    "O in Al": partial(solute, "O", "Al"),
    "Ni in Au": partial(solute, "Ni", "Au"),
}
SYSTEMS = {name: cache(build) for name, build in (TUNING | HELD_OUT).items()}


def neb(space, calculator, ends, images, force):
    """The highest energy on a climbing-image band between two structures, and its calculations."""
    energies = []
    calculate = search.calculating(space, calculator, energies)
    band = [ends[0].copy() for _ in range(images + 1)] + [ends[1].copy()]
    for image in band:
        image.constraints = [FixAtoms(range(len(space.host)))]
        image.calc = searchers.Through(calculate)
    chain = NEB(band, climb=True, method="improvedtangent")
    chain.interpolate(apply_constraint=False)
    BFGS(chain, logfile=None).run(force, steps=200)
    top = max(image.get_potential_energy() for image in band)
    return top, len(energies) - 2  # it is given the ends


def true_barrier(name):
    """NEB on the hops that crossing the cell takes, which a long exploration proposes.

    The barrier is from a tightly converged band of 5 images. The cost is that of the cheapest band
    of 3 or 5 images, converged to 0.05 eV per angstrom, that comes as close as we must.
    """
    space, calculator = SYSTEMS[name]()
    result = igp.explore(calculator, space, budget=24, seed=99)
    limiting = int(result.travel["hop"].iloc[0])
    calculate, tops, costs, floors = search.calculating(space, calculator, []), [], [], []
    for hop in result.landscape.hops[: limiting + 1]:
        ends = [searchers.relax(space, calculate, x, 0.005) for x in hop.path[[0, -1]]]
        floors += [end.get_potential_energy() for end in ends]
        tops.append(neb(space, calculator, ends, 5, 0.005)[0])
        trials = [neb(space, calculator, ends, images, 0.05) for images in (3, 5)]
        costs.append(
            min([calls for top, calls in trials if abs(top - tops[-1]) < 0.01] or [trials[1][1]])
        )
    return {"barrier": tops[-1] - min(floors), "limiting": costs[-1], "all": sum(costs)}


def barrier_history(name, seed):
    """The barrier and its interval after each calculation, and the time of an analysis."""
    (space, calculator), history, suggestions = SYSTEMS[name](), [], []
    optimizer = igp.Optimizer(space, seed=seed, acquisition="explore")
    calculate = search.calculating(space, calculator, [])
    for _ in range(BUDGET):
        started = time.process_time()
        point = optimizer.ask()
        suggestions.append(time.process_time() - started)
        optimizer.tell(calculate(space.atoms(point)))
        started, result = time.process_time(), optimizer.result()
        history.append(result.travel[["barrier", "low", "high"]].iloc[0].tolist())
    assert len(result.minima) and len(result.barriers) == len(result.paths)
    return {
        "history": history,
        "analysis": (time.process_time() - started) / np.mean(suggestions[1:]),
    }


def barriers(names=TUNING, table="barriers"):
    rows = []
    for name in names:
        truth = kept("neb", name, compute=partial(true_barrier, name))
        runs = [
            kept("barrier", name, s, compute=partial(barrier_history, name, s))
            for s in range(SEEDS)
        ]
        barrier, low, high = np.array([run["history"] for run in runs]).transpose(2, 0, 1)
        off = ~(np.abs(barrier - truth["barrier"]) <= max(0.01, 0.03 * truth["barrier"]))
        needed = np.median([np.flatnonzero(np.append(True, row))[-1] + 1 for row in off])
        held = (low - 1e-3 <= truth["barrier"]) & (truth["barrier"] <= high + 1e-3)
        count = f"{needed:g}" if needed <= BUDGET else f"over {BUDGET}"
        analysis = np.median([run["analysis"] for run in runs])
        costs = [truth["limiting"], truth["all"]]
        rows.append(
            [
                name,
                f"{truth['barrier']:.3f}",
                count,
                *costs,
                f"{held[:, 3:].mean():.0%}",
                f"{analysis:.1f}",
            ]
        )
    header = ["System", "Barrier (eV)", "Ours", "NEB, limiting hop", "NEB, with all lower hops"]
    publish(table, [*header, "Intervals that hold it", "Analysis, in suggestions"], rows)


def other_barriers():
    barriers(HELD_OUT, "other barriers")


def boron_nitride():
    lower = periodic(graphene("BN", a=2.51, vacuum=8))
    return igp.Stacking(lower, lower, gap=3.3)


SLABS = {
    "Cu(111)": lambda: (igp.Stacking(fcc111("Cu", (1, 1, 8), vacuum=8)), EMT()),
    "Al(100)": lambda: (igp.Stacking(fcc100("Al", (1, 1, 8), vacuum=8)), EMT()),
    "Ni(110)": lambda: (igp.Stacking(fcc110("Ni", (1, 1, 10), vacuum=8)), EMT()),
    "Mg basal": lambda: (igp.Stacking(hcp0001("Mg", (1, 1, 6), vacuum=8, periodic=True)), chgnet()),
    "hBN bilayer": lambda: (boron_nitride(), chgnet()),
}


def fault_errors(name):
    """The largest error at 100 other shifts, over their range. No seed changes it."""
    space, calculator = SLABS[name]()
    shifts, truth = sobol(100, 2, seed=7).numpy(), []
    for shift in shifts:
        search.calculating(space, calculator, truth)(space.atoms(shift))
    model = igp.explore(calculator, space, budget=16, progress=False).model
    return float(np.abs(model.predict(shifts)[0].numpy() - truth).max() / np.ptp(truth))


def faults():
    errors = [np.median(kept("fault", name, compute=partial(fault_errors, name))) for name in SLABS]
    publish("faults", ["Surface", *SLABS], [["Largest error", *map(percent, errors)]])


def stopped(problem, seed):
    space, calculator = PROBLEMS[problem]()
    result = igp.minimize(calculator, space, 24, seed, tolerance=search.allowance(space))
    is_right = result.fun <= search.optimum(problem) + search.allowance(space)
    return [result.converged, bool(is_right), len(result.history)]


def stopping(seeds=2):
    runs = np.array(
        [kept("stop", p, s, compute=partial(stopped, p, s)) for s in range(seeds) for p in PROBLEMS]
    )
    claims = runs[runs[:, 0] == 1]
    row = [len(runs), len(claims), f"{claims[:, 1].mean():.0%}", f"{np.median(claims[:, 2]):g}"]
    publish("stopping", ["Runs", "Claimed to converge", "Rightly", "After, median"], [row])


@cache
def other_checkpoint(problem):
    return PROBLEMS[problem]()[0].cheap_model(chgnet("r2scan"))


def noise_model(problem, seed):
    """Each seed needs its own, since a baseline's optimum is the search's first point."""
    space, _ = PROBLEMS[problem]()
    x = space.clear_sample(40, seed=seed)
    return igp.fit(x, torch.randn(len(x), generator=torch.Generator().manual_seed(seed)), space)


BASELINES = {
    "good": lambda problem, seed: other_checkpoint(problem),
    "useless": noise_model,
}


def with_baseline(problem, kind, seed):
    (space, calculator), seen = PROBLEMS[problem](), []
    goal = search.optimum(problem) + search.allowance(space)
    with contextlib.suppress(searchers.Finished):
        calculate = search.calculating(space, calculator, seen, goal, 30)
        searchers.ours(space, calculate, seed, baseline=BASELINES[kind](problem, seed))
    return len(seen)


def baselines():
    def median(problem, kind):
        runs = [
            kept("baseline", problem, kind, s, compute=partial(with_baseline, problem, kind, s))
            for s in range(search.SEEDS)
        ]
        return f"{np.median(runs):g}"

    def without(problem):
        return f"{np.median([len(search.run(problem, 'ours', s)) for s in range(search.SEEDS)]):g}"

    problems = "Marcasite", "Rutile", "H on rutile(110)", "H2O on MgO(100)"
    rows = [[p, without(p), *(median(p, kind) for kind in BASELINES)] for p in problems]
    header = ["Problem", "No baseline", "Another CHGNet checkpoint", "A fit to noise"]
    publish("baseline", header, rows)


PARTS = {part.__name__: part for part in (faults, barriers, other_barriers, stopping, baselines)}

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
