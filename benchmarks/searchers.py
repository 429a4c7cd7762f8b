"""Ways to search a space. Each calls `calculate(atoms)` until that raises `Finished`."""

import contextlib
import tempfile
from unittest import mock

import numpy as np
import torch
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms, FixBondLengths, FixSymmetry
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

import invariant_gp as igp
from benchmarks import peers
from invariant_gp.models import priors
from invariant_gp.spaces.atoms.calculation import Calculation
from invariant_gp.structures.results import results_of


class Finished(BaseException):
    """The goal is reached, or the budget is spent."""


def ours(space, calculate, seed, forces=True, **options):
    optimizer = igp.Optimizer(space, seed=seed, **options)
    while True:
        point = optimizer.ask()
        atoms = calculate(space.atoms(point))
        optimizer.tell(*([atoms] if forces else [point, atoms.get_potential_energy()]))


def without_pairs(space, calculate, seed):
    """The orbifold kernel alone, with the same start, collisions and forces."""

    def orbifold_alone(term, *_):
        return [priors.scaled(term)]

    with mock.patch.object(priors, "with_bonds", orbifold_alone):
        ours(space, calculate, seed)


def without_orbifold(space, calculate, seed):
    with_bonds = priors.with_bonds
    with mock.patch.object(priors, "with_bonds", lambda *parts: with_bonds(*parts)[1:]):
        ours(space, calculate, seed)


class Counted(Calculator):
    """Counts the structures that a calculator, or a function of atoms, is asked for."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, calculator, stress=False):
        super().__init__()
        self._calculation, self.calls = Calculation(calculator, stress, None, parallel=False), 0

    def calculate(self, atoms, *_):
        self.atoms, self.calls = atoms.copy(), self.calls + 1
        outcome = self._calculation(atoms.copy())
        if outcome.error:
            raise RuntimeError(outcome.error)
        self.results = results_of(outcome.returned)
        self.results["free_energy"] = self.results["energy"]


def at_bond_length(space, seed):
    """Random points whose closest pair is about one bond long, or as long as any is."""
    x = space.clear_sample(2048, seed)
    misfit = (space.pairs.clearance(x) - 1).abs()
    x = x[misfit <= max(0.1, misfit.quantile(0.05))]
    return x[torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))]


def relax(space, calculate, x, force):
    """ASE's BFGS on what the space lets vary."""
    atoms = space.atoms(space.decode(x))
    atoms.calc, moving = Through(calculate), atoms
    if isinstance(space, igp.CrystalParameters):
        atoms.constraints = [FixSymmetry(atoms, symprec=1e-5)]
        moving = FrechetCellFilter(atoms)
    else:
        guest = range(len(space.host), len(atoms))
        bonds = [(i, j) for i in guest for j in guest if i < j]
        rigid = [FixBondLengths(bonds, tolerance=1e-9)] if bonds else []
        atoms.constraints = [FixAtoms(range(len(space.host))), *rigid]
    with contextlib.suppress(RuntimeError):  # a rigid body's constraint may fail to converge
        BFGS(moving, logfile=None).run(force, steps=80)
    return atoms


def bfgs(space, calculate, seed):
    for x in at_bond_length(space, seed):
        relax(space, calculate, x, 0.05)


def tamed(space, calculate, x, best):
    """A value for peers that know no collisions. Those cost them no calculation."""
    x = space.clamp(x)
    if space.clearance(x[None]) < 0:
        return np.arcsinh(10.0)
    energy = calculate(space.atoms(space.decode(x))).get_potential_energy()
    return np.arcsinh(min((energy - best) / space.pairs.energy_unit, 10.0))


def stock(space, calculate, seed, best):
    """BoTorch's `SingleTaskGP` and LogEI, on the primitive cell."""
    torch.manual_seed(seed)
    cube, values = space._to_cube(at_bond_length(space, seed)[: space.dim + 2]), []
    for _ in range(60):
        if len(values) == len(cube):
            cube = torch.cat([cube, peers.suggest(None, cube, values)])
        values.append(tamed(space, calculate, space._from_cube(cube[len(values)]), best))


def boss(space, calculate, seed, best):
    """BOSS, with periodic kernels on the primitive cell, and told every value's images."""
    from boss.bo.bo_main import BOMain

    def objective(rows):
        x = space._from_cube(torch.tensor(np.ravel(rows)))
        images = space._to_cube(space.images(x[None])[0])
        images = torch.where(space.bounded, images, images % 1).numpy()
        images = images[np.unique(images.round(3), axis=0, return_index=True)[1]]
        return images, np.full((len(images), 1), tamed(space, calculate, x, best))

    np.random.seed(seed)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        search = BOMain(
            objective,
            np.array([[0.0, 1.0]] * space.dim),
            kernel=["rbf" if bounded else "stdp" for bounded in space.bounded],
            yrange=[0, 3],
            noise=1e-6,
            initpts=5,
            inittype="random",
            iterpts=45,
            minfreq=0,
            updatefreq=2,
            updaterestarts=1,
        )
        search.run(space._to_cube(at_bond_length(space, seed)[:5]).numpy())
