"""Oracles that share no code with the package, and a few conveniences."""

import itertools
import math
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import spglib
import torch
from ase.build import make_supercell

import invariant_gp as igp

ROOT = Path(__file__).parents[1]
DATA = ROOT / "data"
ALL_GROUPS = [(2, n) for n in range(1, 18)] + [(3, n) for n in range(1, 231)]


def rand(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def close(actual, expected, tolerance=1e-10):
    actual, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (actual, expected))
    torch.testing.assert_close(actual, expected.expand_as(actual), rtol=0, atol=tolerance)


def rmse(model, x, truth):
    return float((model.predict(x)[0] - truth).square().mean().sqrt())


def numbered_group(dim, number, cell=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*two origin choices")
        return (igp.wallpaper_group if dim == 2 else igp.space_group)(number, cell)


@cache
def _hall_numbers():
    return {spglib.get_spacegroup_type(hall).number: hall for hall in range(530, 0, -1)}


def spglib_operations(dim, number):
    """The standard setting's operations from spglib's tables. The package uses gemmi's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        hall = _hall_numbers()[number] if dim == 3 else _wallpaper_hall(number)
        table = spglib.get_symmetry_from_database(hall)
    rotations, translations = table["rotations"][:, :dim, :dim], table["translations"][:, :dim]
    return torch.tensor(rotations).double(), torch.tensor(translations)


def _wallpaper_hall(number):
    symbols = ["P 1", "P 2", "P -2x", "P -2xb", "C -2x", "P 2 -2", "P 2 -2a", "P 2 -2ab", "C 2 -2"]
    symbols += ["P 4", "P 4 -2", "P 4 -2ab", "P 3", 'P 3 -2"', "P 3 -2", "P 6", "P 6 -2"]
    halls = {spglib.get_spacegroup_type(hall).hall_symbol: hall for hall in range(1, 531)}
    return halls[symbols[number - 1]]


def images(group, x, reach):
    """Every image `n x k x d` of points within `reach` cells, by brute force."""
    shifts = torch.tensor(list(itertools.product(range(-reach, reach + 1), repeat=group.dim)))
    moved = (torch.einsum("gij,nj->ngi", group.rotations, x) + group.translations) % 1
    return (moved[:, :, None] + shifts).flatten(1, 2)


def image_distances(group, x, y, reach):
    """`n x m x k` distances from points to every image of others."""
    return ((x[:, None, None] % 1 - images(group, y, reach)) @ group.cell).norm(dim=-1)


def bumps(group, center=(0.13, 0.31, 0.22), width=0.25):
    """A smooth invariant function of unit size: a Gaussian summed over an orbit."""
    sites = images(group, torch.tensor([center[: group.dim]], dtype=torch.float64), 2)[0]
    width = width * float(group.cell.norm(dim=1).min())

    def total(x):
        offsets = (torch.as_tensor(x)[..., None, : group.dim] % 1 - sites) @ group.cell
        return torch.exp(-offsets.square().sum(-1) / (2 * width**2)).sum(-1)

    reference = total(rand(200, group.dim))
    return lambda x: (total(x) - reference.mean()) / reference.std()


def cartesian_gradient(function, group, x):
    """By autograd. Further columns keep their plain derivatives."""
    x = x.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(function(x).sum(), x)
    if group is None:
        return slopes
    return torch.cat([slopes[:, : group.dim] @ group.cell.inverse().T, slopes[:, group.dim :]], 1)


def hexagonal_energy(x):
    """A closed form with p3m1 symmetry on a 120 degree cell. Its minimum is -3, at (1/3, 2/3)."""
    u, v = 2 * math.pi * np.asarray(x)[:2] - 2 * math.pi * np.array([1, 2]) / 3
    return -(math.cos(u) + math.cos(v) + math.cos(u - v))


@cache
def alloys():
    """The 63 EMT alloys of `data/`. Callers share the table, and must not change it."""
    return igp.read_crystals(DATA / "alloys.extxyz")


def redescribed(atoms, seed=0):
    """The same crystal in a skew supercell, turned, shifted, and with its atoms shuffled."""
    random = np.random.default_rng(seed)
    multiple = np.triu(random.integers(-2, 3, (3, 3)), 1) + np.diag(random.integers(1, 3, 3))
    other = make_supercell(atoms, multiple)
    other.rotate(random.uniform(0, 360), random.normal(size=3), rotate_cell=True)
    other.translate(random.normal(0, 5, 3))
    return other[random.permutation(len(other))]
