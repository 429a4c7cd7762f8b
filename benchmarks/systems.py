"""Phase diagrams: against a search for each composition, and against SevenNet first."""

import resource
import statistics
import time
from functools import partial

import numpy as np
import torch
from ase.formula import Formula
from scipy.optimize import brentq

import invariant_gp as igp
from benchmarks.common import chosen, kept, main, publish
from benchmarks.formulas import Counted, Problem, random_start, relaxed
from benchmarks.problems import sevennet
from benchmarks.system_problems import BINARIES, ON_PW, POLYMORPHS, TERNARY, TRANSITION, TUNING
from invariant_gp.atomistic.potential.hull import Hull

SEEDS, BUDGET, RIGHT = 2, 200, 0.010  # the last in eV per atom
STARTS = 100  # that the peer relaxes on SevenNet
FINAL_WINDOW = 0.025  # eV per atom above SevenNet's hull, within which it relaxes them again
K_LENGTH = 32  # angstrom; at half of this, the k-mesh shifts magnesium's phases by up to 40 meV
SYSTEMS = BINARIES | {system.name: system for system in (TERNARY, ON_PW)}
ON_CHGNET = Problem("", ())


def calculator_of(name):
    return Counted(Problem("", (), cutoff=SYSTEMS[name].cutoff, k_length=K_LENGTH))


def shares(name, atoms):
    return [float(np.mean(atoms.symbols == symbol)) for symbol in name.split("-")]


def hull_of(phases):
    """From each phase's shares and enthalpy."""
    table = torch.tensor([[*at, value] for at, value in phases if np.isfinite(value)]).double()
    return Hull(table[:, :-1], table[:, -1])


def textbook(name):
    known = [atoms.copy() for atoms in SYSTEMS[name].known]
    return [(shares(name, a), relaxed(a, calculator_of(name), ON_CHGNET)) for a in known]


def ours(name, seed, has_baseline=False):
    space = igp.ChemicalSystem(name, SYSTEMS[name].max_atoms)
    options = {"baseline": sevennet() if has_baseline else None, "progress": False}
    result = igp.explore(calculator_of(name), space, BUDGET, seed, **options)
    stable = result.minima[result.minima["stable_pressures"].map(bool)]
    phases = [(shares(name, row.atoms), row.mean) for row in stable.itertuples()]
    return {"calls": result.calls, "converged": result.converged, "phases": phases}


def formulas_of(name):
    """Each reduced composition that the system's cells hold."""
    space = igp.ChemicalSystem(name, SYSTEMS[name].max_atoms)
    counts = np.unique(space._all_units // np.gcd.reduce(space._all_units, 1)[:, None], axis=0)
    elements = name.split("-")
    return ["".join(f"{e}{n}" for e, n in zip(elements, row, strict=True) if n) for row in counts]


def separate(name, formula):
    """Our own search of one formula, which gets the element's ground states too."""
    space = igp.ChemicalSystem(formula, SYSTEMS[name].max_atoms)
    result = igp.explore(Counted(ON_CHGNET), space, BUDGET // 2, progress=False)
    return {"calls": result.calls, "phases": [(shares(name, result.atoms), result.fun)]}


def sevennet_first(name):
    """Relax the ground states and random starts on SevenNet, and the lowest with the truth."""
    space, formulas = igp.ChemicalSystem(name, SYSTEMS[name].max_atoms), formulas_of(name)
    compounds = [formula for formula in formulas if len(Formula(formula).count()) > 1]
    starts = [space.atoms(space.decode(x)) for x in space._ground_states]
    for number in range(STARTS):
        problem = Problem(compounds[number % len(compounds)], (), max_atoms=space._max_atoms)
        starts.append(random_start(problem, number))
    cheap = [(shares(name, atoms), relaxed(atoms, sevennet(), ON_CHGNET)) for atoms in starts]
    is_crushed = space.clearance(space.encode_all(starts)) < 0  # SevenNet's energy is absurd there
    cheap = [(at, np.inf if bad else h) for (at, h), bad in zip(cheap, is_crushed, strict=True)]
    hull, lowest = hull_of(cheap), {}
    for atoms, (at, value) in sorted(zip(starts, cheap, strict=True), key=lambda pair: pair[1][1]):
        if value - float(hull(torch.tensor([at]).double())) < FINAL_WINDOW:
            lowest.setdefault((*np.round(at, 6), round(value / RIGHT * 2)), atoms)
    calculator = Counted(ON_CHGNET)
    phases = [(shares(name, a), relaxed(a, calculator, ON_CHGNET)) for a in lowest.values()]
    return {"calls": calculator.calls, "phases": phases}


def transition():
    """The pressure from rock salt to the CsCl type: ours, and by a root search over BFGS."""

    def difference(pressure):
        problem = Problem("", (), pressure)
        first, second = (relaxed(a.copy(), peer, problem) for a in TRANSITION.known)
        return first - second

    peer, (name, _, max_atoms, pressure, _) = Counted(ON_CHGNET), TRANSITION
    truth = brentq(difference, *pressure, xtol=0.1)
    space = igp.ChemicalSystem(name, max_atoms, pressure=pressure)
    result = igp.explore(Counted(ON_CHGNET), space, BUDGET, progress=False)
    stable = result.minima[result.minima["stable_pressures"].map(bool)]
    found = sorted(
        (ends, row.symmetry) for row in stable.itertuples() for ends in row.stable_pressures
    )
    return [result.calls, result.converged, found, truth, peer.calls]


def suggestion():
    """The median seconds for one after 200 calculations, with no test for stopping; and GiB."""
    optimizer, seconds = igp.Optimizer(space := igp.ChemicalSystem("Ni-Al", 8)), []
    calculator = Counted(ON_CHGNET)
    for batch in [5] * 40 + [1] * 5:
        started = time.process_time()
        points = optimizer.ask(batch)
        seconds.append(time.process_time() - started)
        for atoms in map(space.atoms, points):
            atoms.calc = calculator
            atoms.get_stress()
            optimizer.tell(atoms)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return statistics.median(seconds[-5:]), memory


def polymorphs():
    """The calls of a search of TiO2 with a window, and the known polymorphs that it confirms."""
    space = igp.ChemicalSystem("TiO2", window=0.04)
    result = igp.explore(Counted(ON_CHGNET), space, BUDGET, progress=False)
    confirmed, found = result.minima.query("confirmed"), {}
    for name, known in POLYMORPHS.items():
        height = relaxed(atoms := known.copy(), Counted(ON_CHGNET), ON_CHGNET) - result.fun
        gaps = space.distance(space.encode_all([atoms]), space.encode_all(confirmed["atoms"]))
        found[name] = height, bool(gaps.min() < 0.2)
    return [result.calls, result.converged, len(confirmed), found]


def jobs(quick):
    """Each result's key and its function. The peers come last, since they take longest."""
    for seed in range(1 if quick else SEEDS):
        for name in chosen(BINARIES if seed else SYSTEMS, quick):
            yield (name, "textbook"), partial(textbook, name)
            yield (name, "ours", seed), partial(ours, name, seed)
    if quick:
        return
    yield from (((job.__name__,), job) for job in (transition, polymorphs, suggestion))
    for name in BINARIES:
        yield (name, "sevennet"), partial(sevennet_first, name)
        yield (name, "baseline"), partial(ours, name, 0, has_baseline=True)
        for formula in formulas_of(name):
            yield (name, "separate", formula), partial(separate, name, formula)


def compute(quick):
    for key, job in jobs(quick):
        kept("systems", *key, compute=job)


def runs_of(name):
    """Each method's runs. Separate searches count as one, once all of them have ended."""
    runs = {
        "ours": [kept("systems", name, "ours", seed) for seed in range(SEEDS)],
        "separate": [],
        "baseline": [kept("systems", name, "baseline")],
        "sevennet": [kept("systems", name, "sevennet")],
    }
    if all(parts := [kept("systems", name, "separate", f) for f in formulas_of(name)]):
        calls, phases = sum(p["calls"] for p in parts), [p["phases"][0] for p in parts]
        runs["separate"] = [{"calls": calls, "phases": phases}]
    runs = {method: list(filter(None, own)) for method, own in runs.items()}
    all_runs = [run for own in runs.values() for run in own]
    phases = kept("systems", name, "textbook") + [p for run in all_runs for p in run["phases"]]
    probes = torch.tensor([at for at, _ in phases]).double()
    for run in all_runs:
        run["miss"] = float((hull_of(run["phases"])(probes) - hull_of(phases)(probes)).max())
    return runs


def described(run):
    is_doubtful = not run.get("converged", True)
    mark = ("+" if run["calls"] == BUDGET else "?") * is_doubtful
    return f"{run['calls']}{mark}" + f" ({1000 * run['miss']:.0f})" * (run["miss"] > RIGHT)


def report():
    rows = []
    for name in (name for name in SYSTEMS if kept("systems", name, "ours", 0)):
        label = name + ", on pw.x" * bool(SYSTEMS[name].cutoff) + "*" * (name not in TUNING)
        cells = [", ".join(map(described, own)) for own in runs_of(name).values()]
        rows.append([label, SYSTEMS[name].max_atoms, *cells])
    methods = ["Ours", "Separate searches", "Ours with SevenNet", "SevenNet first"]
    publish("systems", ["System", "Atoms", *methods], rows)
    publish("system tasks", ["Task", "Result"], list(_task_rows()))


def _task_rows():
    verdicts = {True: "converged", False: "not converged"}
    if found := kept("systems", "transition"):
        calls, converged, ranges, truth, peer_calls = found
        phases = ", ".join(f"{group} from {low:.1f}" for (low, _), group in ranges)
        peer = f"Given both phases, Brent's method over BFGS finds {truth:.1f} GPa in {peer_calls}."
        yield ["CaO, 0 to 100 GPa*", f"{phases} GPa; {calls} calls, {verdicts[converged]}. {peer}"]
    if found := kept("systems", "polymorphs"):
        calls, converged, count, known = found
        states = {True: "confirmed", False: "**missing**"}
        listed = ", ".join(
            f"{n} ({round(1000 * h)}) {states[is_in]}" for n, (h, is_in) in known.items()
        )
        text = f"{count} phases in {calls} calls, {verdicts[converged]}: {listed}"
        yield ["TiO2, within 40 meV per atom", text]
    if found := kept("systems", "suggestion"):
        yield [
            "A suggestion for Ni-Al after 200 calculations",
            "{:.1f} s, {:.1f} GiB".format(*found),
        ]


if __name__ == "__main__":
    main(compute, report)
