"""Relaxed barriers and faults: calculations until each method stops by itself, and its error."""

import contextlib
from functools import cache, partial

import numpy as np
from ase import Atom
from ase.build import add_adsorbate, bulk, fcc100, fcc111, fcc211
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine
from ase.geometry import find_mic
from ase.mep import NEB
from ase.optimize import BFGS

import invariant_gp as igp
from benchmarks import espresso, problems
from benchmarks.common import chosen, gain_row, kept, main, percent, publish
from benchmarks.neb import ml_neb, relaxed
from benchmarks.problems import chgnet
from benchmarks.relaxed import code_of, held, space_of
from benchmarks.searchers import Counted

TOLERANCE, FMAX, BUDGET, SEEDS = 0.01, 0.05, 40, 3


def guest_hop(host, guest, *places):
    """The space with no ends given, and the two ends."""
    ends = [host + Atom(guest, place) for place in places]
    return partial(space_of, host, guest, flexible=True), *ends


def adatom_hop(slab, guest, height, first, second):
    places = []
    for site, offset in (first, second):
        add_adsorbate(covered := slab.copy(), guest, height, site, offset)
        places.append(covered.positions[-1])
    return guest_hop(held(slab), guest, *places)


def vacancy_hop(host, atom):
    """To the nearest atom of its element."""
    lengths = host.get_distances(atom, range(len(host)), mic=True)
    others = np.flatnonzero((host.numbers == host.numbers[atom]) & (lengths > 0))
    mover = others[lengths[others].argmin()]
    initial, final = host.copy(), host.copy()
    final.positions[mover] += host.get_distance(mover, atom, mic=True, vector=True)
    del initial[atom], final[atom]
    return partial(igp.Vacancy, host, host.symbols[atom]), initial, final


def exchange():
    slab = fcc100("Al", (3, 3, 3), vacuum=8)
    _, initial, final = adatom_hop(slab, "Al", 1.8, ("hollow", (0, 0)), ("hollow", (1, 1)))
    middle = (initial.positions[-1] + final.positions[-1]) / 2
    pushed = np.linalg.norm(slab.positions - middle, axis=1).argmin()
    final.positions[[pushed, -1]] = final.positions[-1].copy(), slab.positions[pushed]
    return None, initial, final


def along_a_step():
    slab = held(fcc211("Ag", (3, 3, 4), vacuum=8))
    rigid = igp.Adsorption(slab, "Cu")
    place = igp.minimize(EMT(), rigid, 8).atoms.positions[-1]
    return guest_hop(slab, "Cu", place, place + slab.cell[1] / 3)


def in_palladium():
    host = bulk("Pd", a=3.94).repeat(2)
    return guest_hop(host, "H", np.full(3, 1.97), np.full(3, 0.985))


def in_rutile():
    host = problems.rutile().repeat((1, 1, 3))
    return guest_hop(host, "Li", [2.31, 0, 0.74], [2.31, 0, 2.22])


def on_molybdenite():
    layer = problems.molybdenite()
    layer.constraints = [FixAtoms([0])]
    hollow = (layer.positions[0] - layer.positions[1]) * [1, 1, 0]  # opposite to a sulphur
    above = layer.positions[0] + [0, 0, 3.6]
    return guest_hop(layer, "Na", above, above + hollow)


# Each gives a hop and a calculator. The defaults were chosen on the first six alone.
TUNING = {
    "Pd on Ag(100)": lambda: (
        adatom_hop(
            fcc100("Ag", (3, 3, 3), vacuum=8), "Pd", 1.8, ("hollow", (0, 0)), ("hollow", (1, 0))
        ),
        EMT(),
    ),
    "Vacancy in Ni": lambda: (vacancy_hop(bulk("Ni", cubic=True).repeat(2), 0), EMT()),
    "Exchange on Al(100)": lambda: (exchange(), EMT()),
    "Li in rutile": lambda: (in_rutile(), chgnet()),
    "Vacancy in Mg": lambda: (vacancy_hop(bulk("Mg").repeat((3, 3, 1)), 0), chgnet()),
    "H on Al(100)": lambda: (
        guest_hop(
            held(fcc100("Al", (1, 1, 3), a=3.97, vacuum=4.5)), "H", [1.4, 0, 9.6], [0, 1.4, 9.6]
        ),
        espresso.pw(12, (4, 4, 1)),
    ),
}
HELD_OUT = {
    "Cu along Ag(211)'s step": lambda: (along_a_step(), EMT()),
    "Pt on Pt(111), fcc to hcp": lambda: (
        adatom_hop(fcc111("Pt", (3, 3, 3), vacuum=8), "Pt", 2.0, ("fcc", (0, 0)), ("hcp", (0, 0))),
        EMT(),
    ),
    "O vacancy in MgO": lambda: (
        vacancy_hop(bulk("MgO", "rocksalt", a=4.24).repeat(2), 1),
        chgnet(),
    ),
    "H in Pd, octahedral to tetrahedral": lambda: (in_palladium(), chgnet()),
    "Na on MoS2": lambda: (on_molybdenite(), chgnet()),
}
PROBLEMS = {name: cache(build) for name, build in (TUNING | HELD_OUT).items()}
SURFACES = {
    "Cu(111)": lambda: (fcc111("Cu", (1, 1, 8), vacuum=8), EMT()),
    "Al(100)*": lambda: (fcc100("Al", (1, 1, 8), vacuum=8), EMT()),
    "Mg basal*": lambda: (problems.slab(bulk("Mg"), (0, 0, 1), 3), chgnet()),
    "MgO(100)*": lambda: (problems.magnesia_100(2), chgnet()),
}


def band(initial, final, calculator, count, force):
    """The calculations of the inner images, and the highest energy."""
    images = [initial.copy() for _ in range(count + 1)] + [final.copy()]
    path = NEB(images, climb=True, method="improvedtangent")
    path.interpolate(mic=True, apply_constraint=True)
    for number, image in enumerate(images):
        image.calc = Counted(calculator)
        if 0 < number <= count and force < FMAX:  # the truth must not stay on a mirror
            image.rattle(0.02, seed=number)
    has_converged = BFGS(path, logfile=None, maxstep=0.1).run(force, steps=120)
    top = max(image.get_potential_energy() for image in images)
    return sum(
        image.calc.calls for image in images[1:-1]
    ), top if has_converged or force < FMAX else 1e9


def sella(initial, final, calculator):
    from sella import Constraints, Sella

    middle = initial.copy()
    middle.positions += find_mic(final.positions - initial.positions, initial.cell)[0] / 2
    middle.calc, constraints = Counted(calculator), Constraints(middle)
    with contextlib.suppress(Exception):  # it may wander off, or fail to factorise
        if Sella(middle, constraints=constraints, logfile=None).run(FMAX, steps=60):
            return middle.calc.calls, middle.get_potential_energy()
    return middle.calc.calls, 1e9


def peers(problem):
    """The true barrier; and each peer's calculations, with those of one end, and its barrier."""
    (_, initial, final), calculator = PROBLEMS[problem]()
    one_end = relaxed(initial, calculator, FMAX).calc.calls
    first, last = (relaxed(atoms, calculator, 0.01) for atoms in (initial, final))
    energies = first.get_potential_energy(), last.get_potential_energy()
    truth = band(first, last, calculator, 3, 0.01)[1] - energies[0]
    runs = {"Sella": sella(first, last, calculator)}
    for count in (1, 3, 5):
        runs["band"] = band(first, last, calculator, count, FMAX)
        if is_right(runs["band"][1] - energies[0], truth):
            break
    runs = {name: (calls + one_end, top - energies[0]) for name, (calls, top) in runs.items()}
    lift = max(energies[0] - energies[1], 0)
    return runs | {"truth": truth, "travel": truth + lift, "final": last.positions.tolist()}


def is_right(barrier, truth):
    return abs(barrier - truth) <= max(TOLERANCE, 0.03 * truth)


def by_ml_neb(problem, distances):
    """Its calculations, with those that relax one end, and its barrier."""
    (_, initial, final), calculator = PROBLEMS[problem]()
    (final := final.copy()).positions = kept("barriers", problem, "peers")["final"]
    first = relaxed(initial, calculator, FMAX)
    calls, barrier = ml_neb(first, final, calculator, distances)
    return calls + first.calc.calls, barrier


def given_ends(problem, seed):
    (_, initial, final), calculator = PROBLEMS[problem]()
    (final := final.copy()).positions = kept("barriers", problem, "peers")["final"]
    result = igp.explore(calculator, igp.Hop(initial, final), BUDGET, seed, tolerance=TOLERANCE)
    return result.calls, result.barriers["barrier"][0]


def no_ends(problem):
    (build, *_), calculator = PROBLEMS[problem]()
    result = igp.explore(calculator, build(), BUDGET, tolerance=TOLERANCE)
    dimensions = 3 if problem == "Vacancy in Mg" else 1  # its given hop leaves the basal plane
    return result.calls, result.travel["barrier"][dimensions]


def fault_error(name):
    """The largest at 8 random shifts, over the range."""
    slab, calculator = SURFACES[name]()
    space = igp.Stacking(slab, flexible=True)
    model = igp.explore(calculator, space, 25).model
    shifts, truths = np.vstack([[0, 0], np.random.default_rng(0).random((8, 2))]), []
    for shift in shifts:
        atoms = space.atoms(shift)
        atoms.constraints = [FixedLine(range(len(atoms)), [0, 0, 1])]
        truths.append(relaxed(atoms, calculator, 0.01).get_potential_energy())
    return float(np.abs(model.predict(shifts)[0].numpy() - truths).max() / np.ptp(truths))


def compute_peers(quick):
    for problem in chosen(PROBLEMS, quick):
        kept("barriers", problem, "peers", compute=partial(peers, problem))
        for distances in (True, False):
            kept(
                "barriers",
                problem,
                f"ML-NEB {distances}",
                compute=partial(by_ml_neb, problem, distances),
            )


def compute(quick):
    compute_peers(quick)
    for problem in chosen(PROBLEMS, quick):
        for seed in range(1 if quick else SEEDS):
            kept("barriers", problem, "hop", seed, compute=partial(given_ends, problem, seed))
        if PROBLEMS[problem]()[0][0] is not None:
            kept("barriers", problem, "network", compute=partial(no_ends, problem))
    for name in chosen(SURFACES, quick):
        kept("faults", name, compute=partial(fault_error, name))


def cell(run, truth):
    """Calculations, and in brackets the error in meV, in bold if that is too large."""
    if run is None:
        return ""
    error = f"{1e3 * (run[1] - truth):.0f}".replace("-0", "0") if abs(run[1]) < 1e3 else "failed"
    return f"{run[0]} ({error})" if is_right(run[1], truth) else f"{run[0]} (**{error}**)"


def report():
    rows, gains = [], {"hop": {}, "network": {}}
    for problem in PROBLEMS:
        known, network = (kept("barriers", problem, name) for name in ("peers", "network"))
        hops = [run for seed in range(SEEDS) if (run := kept("barriers", problem, "hop", seed))]
        if not hops:
            continue
        truth = known["truth"]
        learned = [run for d in (True, False) if (run := kept("barriers", problem, f"ML-NEB {d}"))]
        learned.sort(key=lambda run: (not is_right(run[1], truth), run[0]))
        others = [known["band"], known["Sella"], *learned[:1]]
        best = min([calls for calls, top in others if is_right(top, truth)] or [others[0][0]])
        gains["hop"][problem] = best / np.median([run[0] for run in hops])
        if network:
            gains["network"][problem] = best / network[0]
        cells = [", ".join(cell(run, truth) for run in hops), cell(network, known["travel"])]
        cells += [cell(run, truth) for run in [*others, None][:3]]
        code = code_of(PROBLEMS[problem]()[1])
        rows.append([problem + "*" * (problem in HELD_OUT), code, f"{truth:.3f}", *cells])
    header = [
        "Hop",
        "Calculator",
        "Barrier (eV)",
        "`Hop`",
        "No ends given",
        "Band",
        "Sella",
        "ML-NEB",
    ]
    rows.append(gain_row(gains["hop"], HELD_OUT, 8, "the best peer, `Hop`"))
    rows.append(gain_row(gains["network"], HELD_OUT, 8, "the best peer, no ends given"))
    publish("barriers", header, rows)
    errors = {name: error for name in SURFACES if (error := kept("faults", name)) is not None}
    publish("faults", ["Surface", *errors], [["Largest error", *map(percent, errors.values())]])


if __name__ == "__main__":
    main(compute, report)
