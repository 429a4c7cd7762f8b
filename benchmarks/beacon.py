"""BEACON (`ase-gpatom`) from our starts. It has no rule to stop, so this counts its first touch."""

import contextlib
import io
import itertools
import tempfile
from functools import partial
from types import SimpleNamespace

import numpy as np

from benchmarks.common import chosen, kept, main, publish
from benchmarks.relaxed import FMAX, PROBLEMS, TOLERANCE, space_of
from benchmarks.searchers import Counted

BUDGET = 20
SMALL = "H on Al(100)", "C in Si", "Cu on Au(110)"  # its fingerprints take too long on the others


class Touched(BaseException):
    """It has calculated a relaxed structure that is as low as ours."""


def first_touch(problem):
    from gpatom.beacon import beacon
    from gpatom.gpfp import atoms_gp_interface, fingerprint, gp, hpfitter, prior

    host, guest, calculator = PROBLEMS[problem]()
    space, goal = space_of(host, guest, flexible=True), kept("relaxed", problem, "ours", 0)[1]
    starts = itertools.cycle(space.atoms(space.decode(x)) for x in space.sample(32, seed=0))
    counter = Counted(calculator)

    def watched(atoms):
        atoms.calc = counter
        force = np.linalg.norm(atoms.get_forces(), axis=1).max()
        if atoms.get_potential_energy() < goal + TOLERANCE and force < FMAX:
            raise Touched
        return atoms.get_potential_energy(), atoms.get_forces(apply_constraint=False)

    repulsion = prior.CalculatorPrior(prior.RepulsivePotential(prefactor=10, rc=0.9))
    model = atoms_gp_interface.Model(
        gp=gp.GaussianProcess(prior=repulsion, hp={"scale": 1000, "weight": 100, "ratio": 0.001}),
        fp=fingerprint.FingerPrint(fp_args={"aweight": 1.0}),
        hp_optimizer=hpfitter.HpFitInterface(),
    )
    generator = SimpleNamespace(get=lambda: next(starts).copy())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                beacon.BEACON(
                    Counted(watched),
                    model,
                    beacon.InitatomsGenerator(generator, nbest=1, realfmax=FMAX),
                    surropt=beacon.SurrogateOptimizer(fmax=0.02, relax_steps=25),
                    acq=beacon.LowerBound(),
                    checker=beacon.Checker(),
                    ndft=BUDGET,
                    nsur=3,
                ).run()
        except Touched:
            return counter.calls
    return BUDGET + 1


def compute(quick):
    for problem in chosen(SMALL, quick):
        if kept("relaxed", problem, "ours", 0):
            kept("beacon", problem, compute=partial(first_touch, problem))


def report():
    touches = {problem: calls for problem in SMALL if (calls := kept("beacon", problem))}
    rows = [
        ["Ours, until it stops", *(kept("relaxed", p, "ours", 0)[0] for p in touches)],
        ["BEACON, first touch", *(f"over {BUDGET}" if n > BUDGET else n for n in touches.values())],
    ]
    publish("beacon", ["", *touches], rows)


if __name__ == "__main__":
    main(compute, report)
