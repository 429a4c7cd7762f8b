"""What the peers of the searches share."""

import contextlib
import math
import time

from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms, FixBondLengths, FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, GPMin

import invariant_gp as igp
from invariant_gp.atomistic.results import results_of
from invariant_gp.atomistic.spaces.calculation import Calculation


class Counted(Calculator):
    """Counts the structures that a calculator, or a function of atoms, is asked for."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, calculator, stress=False, most_calls=math.inf, seconds=math.inf):
        super().__init__()
        self._most_calls, self._deadline = most_calls, time.process_time() + seconds
        self._calculation, self.calls = Calculation(calculator, stress, None, parallel=False), 0

    def calculate(self, atoms, *_):
        if self.calls >= self._most_calls or time.process_time() > self._deadline:
            raise TimeoutError
        self.atoms, self.calls = atoms.copy(), self.calls + 1
        outcome = self._calculation(atoms.copy())
        if outcome.error:
            raise RuntimeError(outcome.error)
        self.results = results_of(outcome.returned)
        self.results["free_energy"] = self.results["energy"]


def relax_rigidly(space, calculator, x, optimizer=BFGS):
    """The calculations and the energy of a relaxation of what a rigid space lets vary."""
    atoms, is_crystal = space.atoms(space.decode(x)), isinstance(space, igp.CrystalParameters)
    atoms.calc, moving = Counted(calculator, is_crystal), atoms
    if is_crystal:
        atoms.constraints = [FixSymmetry(atoms, symprec=1e-5)]
        moving = FrechetCellFilter(atoms)
    else:
        guest = range(len(space.host), len(atoms))
        bonds = [(i, j) for i in guest for j in guest if i < j]
        rigid = [FixBondLengths(bonds, tolerance=1e-9)] if bonds else []
        atoms.constraints = [FixAtoms(range(len(space.host))), *rigid]
    with contextlib.suppress(RuntimeError):  # a rigid body's constraint may fail, or GPMin give up
        optimizer(moving, logfile=None).run(0.05, steps=15 if optimizer is GPMin else 80)
    energy = atoms.calc.results["energy"]
    try:
        is_inside = bool(space.contains(space.encode(space.point(atoms))[None]))
    except ValueError:
        is_inside = False
    return atoms.calc.calls, energy if is_inside else 1e9
