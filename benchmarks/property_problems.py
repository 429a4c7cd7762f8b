"""Cheap properties of crystals, and the searches for them that the benchmark poses."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal

import invariant_gp as igp
from benchmarks.espresso import PSEUDOS

INDICES = np.indices((9, 9, 9)).reshape(3, -1).T - 4
RESOLUTION, PEAK_WIDTH = 0.5, 0.03  # the largest 1 / d that is measured, and a powder's broadening
P_LEVELS = {"Se": -9.5, "S": -10.3, "Ge": -6.4, "Pb": -5.8, "Cl": -12.3}  # eV, Harrison's table
P_ELECTRONS = {"Se": 4, "S": 4, "Ge": 2, "Pb": 2, "Cl": 5}


class Problem(NamedTuple):
    """A space, the function that measures properties, and the options of `minimize`."""

    space: object
    measure: Callable
    options: dict
    budget: int = 30


def intensities(atoms, indices):
    """`|F|^2` of each reflection, for point atoms with a Debye-Waller factor."""
    lengths = np.linalg.norm(indices @ atoms.cell.reciprocal(), axis=1)
    factors = np.exp(2j * np.pi * indices @ atoms.get_scaled_positions().T) @ atoms.numbers
    return np.abs(factors) ** 2 * np.exp(-4 * lengths**2)


def powder_pattern(atoms):
    """At 24 values of 1 / d. Its peaks move with the cell."""
    indices = INDICES[INDICES.any(1)]
    lengths = np.linalg.norm(indices @ atoms.cell.reciprocal(), axis=1)
    offsets = np.linspace(0.2, 1.4 * RESOLUTION, 24)[:, None] - lengths
    return np.exp(-((offsets / PEAK_WIDTH) ** 2) / 2) @ intensities(atoms, indices)


def tight_binding(atoms):
    """The gap and the valence width in eV, from p orbitals with Harrison's hopping integrals."""
    first, second, lengths, vectors = neighbor_list("ijdD", atoms, 4.5)
    along = np.einsum("pi,pj->pij", vectors, vectors) / lengths[:, None, None] ** 2
    strengths = 7.62 / lengths**2 / (1 + np.exp((lengths - 3.3) / 0.3))
    blocks = strengths[:, None, None] * (2.85 * along - 0.63 * np.eye(3))
    k = 2 * np.pi * np.indices((4, 4, 4)).reshape(3, -1).T / 4 @ atoms.cell.reciprocal()
    count = len(atoms)
    hamiltonians = np.zeros((count, count, len(k), 3, 3), dtype=complex)
    phases = np.exp(1j * vectors @ k.T)[..., None, None]
    np.add.at(hamiltonians, (first, second), phases * blocks[:, None])
    matrices = hamiltonians.transpose(2, 0, 3, 1, 4).reshape(-1, 3 * count, 3 * count)
    on_site = np.diag(np.repeat([P_LEVELS[symbol] for symbol in atoms.symbols], 3))
    levels = np.linalg.eigvalsh(matrices + on_site)
    filled = sum(P_ELECTRONS[symbol] for symbol in atoms.symbols) // 2
    top = levels[:, filled - 1].max()
    return {"gap": levels[:, filled].min() - top, "width": top - levels.min()}


def ionic_energy(atoms):
    """Screened charges of +2 and -1, with a wall."""
    first, second, lengths = neighbor_list("ijd", atoms, 9.0)
    charges = np.where(atoms.numbers == atoms.numbers.max(), 2.0, -1.0)
    screened = 14.4 * charges[first] * charges[second] * np.exp(-((lengths / 3.5) ** 2)) / lengths
    return {"ionic": (screened + np.exp(-(lengths - 2) / 0.5)).sum() / 2 / len(atoms)}


def emt(atoms):
    atoms.calc = EMT()
    results = {"forces": atoms.get_forces(), "stress": atoms.get_stress()}
    return results | {"energy": atoms.get_potential_energy(), "volume": atoms.get_volume()}


def espresso_gap(atoms):
    """The gap on a 2 x 2 x 2 mesh, with a small basis."""
    settings = {"pseudo_dir": "/usr/share/espresso/pseudo", "outdir": ".", "ecutwfc": 10}
    settings |= {"nbnd": 2 * len(atoms) + 2, "conv_thr": 1e-5}
    settings |= {"electron_maxstep": 30, "scf_must_converge": False}  # a closed gap never does
    with tempfile.TemporaryDirectory() as folder:
        options = {"input_data": settings, "pseudopotentials": PSEUDOS, "kpts": (2, 2, 2)}
        ase.io.write(Path(folder, "in.pwi"), atoms, **options)
        log = subprocess.check_output(["pw.x", "-in", "in.pwi"], cwd=folder, text=True)
    top, bottom = log.split("lowest unoccupied level (ev):")[-1].split()[:2]
    return {"gap": float(bottom) - float(top)}


def made(symbols, sites, number, *lengths):
    return crystal(symbols, sites, spacegroup=number, cellpar=[*lengths, 90, 90, 90])


def wyckoff(symbol, sites, spread=0.0, **lengths):
    """A prototype whose lengths are known to some share, and its atoms' positions not at all."""
    bounds = {n: ((1 - 0.6 * spread) * v, (1 + spread) * v) for n, v in lengths.items()}
    return igp.CrystalParameters.from_wyckoff(symbol, sites, bounds=bounds)


SPACES = {
    "Se": partial(wyckoff, "P3_121", {"Se": "3a"}, 0.2, a=4.37, c=4.96),
    "GeS": partial(wyckoff, "Pnma", {"Ge": "4c", "S": "4c"}, 0.1, a=10.47, b=3.64, c=4.3),
    "PbCl2": partial(wyckoff, "Pnma", {"Pb": "4c", "Cl": ["4c", "4c"]}, a=7.62, b=4.53, c=9.04),
    "TiO2": partial(wyckoff, "Pbcn", {"Ti": "4c", "O": "8d"}, 0.1, a=4.52, b=5.5, c=4.94),
    "rutile": partial(wyckoff, "P42/mnm", {"Ti": "2a", "O": "4f"}, 0.15, a=4.59, c=2.96),
    "CuAu": partial(wyckoff, "Pmma", {"Cu": "2e", "Au": "2f"}, 0.15, a=4.4, b=2.75, c=4.7),
}


def lead_chloride():
    sites = [(0.261, 0.25, 0.095), (0.857, 0.25, 0.074), (0.477, 0.25, 0.837)]
    return made("PbClCl", sites, 62, 7.62, 4.53, 9.04)


def strong_reflections(truth):
    """The distinct indices of an orthorhombic crystal that are measured and not absent."""
    lengths = np.linalg.norm(INDICES @ truth.cell.reciprocal(), axis=1)
    indices = INDICES[(INDICES >= 0).all(1) & (lengths > 0) & (lengths < RESOLUTION)]
    return indices[intensities(truth, indices) > 1e-6]


def matching(space, truth, pattern):
    measured = pattern(truth)

    def loss(properties):
        target = properties["pattern"].new_tensor(measured)
        return (properties["pattern"] - target).square().sum(-1) / target.square().sum()

    return Problem(space, lambda atoms: {"pattern": pattern(atoms)}, {"loss": loss})


def powder():
    truth = made("TiO", [(0, 0, 0), (0.305, 0.305, 0)], 136, 4.59, 4.59, 2.96)
    return matching(SPACES["rutile"](), truth, powder_pattern)


def indexed():
    truth = lead_chloride()
    return matching(
        SPACES["PbCl2"](), truth, partial(intensities, indices=strong_reflections(truth))
    )


def widest_gap(name):
    return Problem(SPACES[name](), tight_binding, {"loss": lambda p: -p["gap"]})


def given_bands(name, gap, width):
    options = {"loss": lambda p: (p["gap"] - gap) ** 2 + (p["width"] - width) ** 2}
    return Problem(SPACES[name](), tight_binding, options)


def densest_alloy():
    options = {"loss": lambda p: p["volume"], "limits": {"energy": (None, 1.0)}}
    return Problem(SPACES["CuAu"](), emt, options)


def front():
    return Problem(SPACES["GeS"](), tight_binding, {"pareto": {"gap": "max", "width": "max"}})


def strained_arsenide():
    cell = {"a": 3.96, "b": 3.96, "c": 5.6}
    bounds = {name: (0.93 * length, 1.07 * length) for name, length in cell.items()}
    sites = [(0, 0, 0), (0, 0.5, 0.26)]
    start = crystal(
        "AlAs", sites, spacegroup=44, cellpar=[3.9, 4.0, 5.6, 90, 90, 90], primitive_cell=True
    )
    space = igp.CrystalParameters(start, bounds=bounds)
    return Problem(space, espresso_gap, {"loss": lambda p: -p["gap"]}, budget=20)


TUNING = {
    "Rutile from its powder pattern": powder,
    "The widest gap of GeS": partial(widest_gap, "GeS"),
    "A given gap and width of Se": partial(given_bands, "Se", 1.9, 5.5),
    "The widest gap of PbCl2": partial(widest_gap, "PbCl2"),
}
HELD_OUT = {
    "PbCl2 from its intensities": indexed,
    "The densest CuAu under 1 eV": densest_alloy,
    "The front of gap and width, GeS": front,
    "The widest gap of strained AlAs, on pw.x": strained_arsenide,
}
PROBLEMS = TUNING | HELD_OUT

# A space and one number, for the error from 30 random structures.
REGRESSIONS = {
    "Gap of GeS": ("GeS", lambda atoms: tight_binding(atoms)["gap"]),
    "Gap of PbCl2": ("PbCl2", lambda atoms: tight_binding(atoms)["gap"]),
    "Valence width of PbCl2": ("PbCl2", lambda atoms: tight_binding(atoms)["width"]),
    "Ionic energy of TiO2": ("TiO2", lambda atoms: ionic_energy(atoms)["ionic"]),
    "A powder peak of PbCl2": ("PbCl2", lambda atoms: powder_pattern(atoms)[5]),
}
