"""Band gaps with their error bars, from coarse meshes of Hamiltonians whose true gap is known.

The form factors are those of Cohen and Bergstresser, Phys. Rev. 141, 789 (1966).
"""

import itertools
from functools import partial

import numpy as np
import torch
from ase.build import bulk, graphene
from ase.units import Bohr, Ry
from scipy.optimize import minimize

import invariant_gp as igp
from benchmarks.common import chosen, kept, main, publish
from invariant_gp.bands.answers import Zone
from invariant_gp.bands.data import Bands
from invariant_gp.support.arrays import grid_nodes

CUTOFF, TAPER = 22.0, 8.0  # of |k + G|^2 in (2 pi / a)^2; a sharp cutoff would make the bands jump
BANDS, STARTS = 14, 12
MESHES = {"6": (6, 0), "8": (8, 0), "8, shifted": (8, 0.5), "11": (11, 0)}


class Zincblende:
    """Form factors in Ry: symmetric at G^2 = 3, 8, 11, and antisymmetric at 3, 4, 11."""

    filled, axes = 4, np.ones(3)

    def __init__(self, a, symmetric, antisymmetric=(0, 0, 0)):
        self.atoms = bulk("GaAs", "zincblende", a=a)
        self.basis = a * self.atoms.cell.reciprocal().array
        waves = np.array(list(itertools.product(range(-5, 6), repeat=3))) @ self.basis
        self.waves = waves[(waves**2).sum(1) < 50]
        transfers = self.waves[:, None] - self.waves
        squares, phases = (transfers**2).sum(2).round(), np.pi / 4 * transfers.sum(2)
        even = sum(v * (squares == g) for g, v in zip((3, 8, 11), symmetric, strict=True))
        odd = sum(v * (squares == g) for g, v in zip((3, 4, 11), antisymmetric, strict=True))
        self.potential = Ry * (even * np.cos(phases) + 1j * odd * np.sin(phases))
        self.kinetic = Ry * (2 * np.pi * Bohr / a) ** 2

    def __call__(self, k):
        squares = ((((k + 0.5) % 1 - 0.5) @ self.basis + self.waves) ** 2).sum(1)
        used = squares < CUTOFF
        taper = np.sin(np.pi / 2 * ((CUTOFF - squares[used]) / TAPER).clip(max=1)) ** 2
        matrix = self.potential[used][:, used] * np.outer(taper, taper)
        return np.linalg.eigvalsh(matrix + np.diag(self.kinetic * squares[used]))[:BANDS]


class Honeycomb:
    """Graphene's pi bands by tight binding, with a second-neighbour hop and a mass, in eV."""

    filled, axes = 1, np.array([2, 2, 0])

    def __init__(self, second, mass):
        self.atoms, self.second, self.mass = graphene("BN", vacuum=8), second, mass
        self.atoms.pbc = True

    def __call__(self, k):
        size = abs(1 + np.exp(2j * np.pi * k[0]) + np.exp(-2j * np.pi * k[1]))
        return self.second * size**2 + np.array([-1, 1]) * np.hypot(2.7 * size, self.mass)


# The defaults were chosen on the first half.
TUNING = {
    "Si": partial(Zincblende, 5.43, (-0.21, 0.04, 0.08)),
    "GaAs": partial(Zincblende, 5.64, (-0.23, 0.01, 0.06), (0.07, 0.05, 0.01)),
    "InSb": partial(Zincblende, 6.48, (-0.20, 0.00, 0.04), (0.06, 0.05, 0.01)),
    "GaP": partial(Zincblende, 5.44, (-0.22, 0.03, 0.07), (0.12, 0.07, 0.02)),
    "Graphene": partial(Honeycomb, 0.0, 0.0),
    "Gapped honeycomb": partial(Honeycomb, 0.1, 0.4),
}
HELD_OUT = {
    "Ge": partial(Zincblende, 5.66, (-0.23, 0.01, 0.06)),
    "Sn": partial(Zincblende, 6.49, (-0.20, 0.00, 0.04)),
    "InAs": partial(Zincblende, 6.04, (-0.22, 0.00, 0.05), (0.08, 0.05, 0.03)),
    "GaSb": partial(Zincblende, 6.12, (-0.22, 0.00, 0.05), (0.06, 0.05, 0.01)),
    "AlSb": partial(Zincblende, 6.13, (-0.21, 0.02, 0.06), (0.06, 0.04, 0.02)),
    "Asymmetric graphene": partial(Honeycomb, 0.25, 0.0),
}
MATERIALS = TUNING | HELD_OUT


def on_mesh(model, size, shift):
    group = igp.CrystalGroup.from_structure(model.atoms).reciprocal()
    shape = np.maximum(size * model.axes, 1).astype(int)
    k = grid_nodes(tuple(shape.tolist())) + torch.tensor(shift / shape * (model.axes > 0))
    k = k[np.unique(group.orbit_labels(k), return_index=True)[1]]
    levels = torch.tensor(np.array([model(point) for point in k.numpy()]))
    return Bands(k, levels[None], group, electrons=model.filled)


def true_gap(material):
    """The gap, and whether it is direct: by Nelder and Mead from the best nodes of a fine mesh."""
    bands = on_mesh(model := MATERIALS[material](), 18, 0)

    def least(function):
        values = [function(levels) for levels in bands.Y[0].numpy()]
        options = {"method": "Nelder-Mead", "options": {"xatol": 1e-3, "fatol": 1e-4}}
        starts = bands.X.numpy()[np.argsort(values)[:STARTS]]
        return min(minimize(lambda k: function(model(k)), k, **options).fun for k in starts)

    top = model.filled - 1
    gap = least(lambda levels: levels[top + 1]) + least(lambda levels: -levels[top])
    return max(gap, 0.0), bool(np.diff(bands.Y[0].numpy())[:, top].min() < gap + 1e-3)


def found_gap(material, mesh):
    """Our gap, its deviation and whether it is direct, or None for a metal; and the mesh's own."""
    bands = on_mesh(model := MATERIALS[material](), *MESHES[mesh])
    own = float(bands.Y[0, :, model.filled].min() - bands.Y[0, :, model.filled - 1].max())
    gap = Zone(bands, igp.fit_bands(bands.X, bands.Y, bands.group)).gap
    return *(gap[:3] if gap else (None, None, None)), own


def compute(quick):
    for material in chosen(MATERIALS, quick):
        kept("gaps", "truth", material, compute=partial(true_gap, material))
        for mesh in MESHES:
            kept("gaps", "ours", material, mesh, compute=partial(found_gap, material, mesh))


def report():
    rows, scores, mistakes = [], [], 0
    for material in MATERIALS:
        runs = [kept("gaps", "ours", material, mesh) for mesh in MESHES]
        if None in runs:
            continue
        (truth, is_direct), cells = kept("gaps", "truth", material), []
        for gap, std, direct, own in runs:
            word = {True: ", d", False: ", i", None: ""}[direct]
            cells.append("metal" if gap is None else f"{gap:.3f} ± {std:.3f}{word}")
            if material in HELD_OUT:
                error = abs((gap or 0) - truth)
                scores.append(0 if error < 1e-3 else error / (std or 1e-9))
                mistakes += direct not in (None, is_direct) or (gap or 0) > own + 1e-9
        kind = "d" if is_direct else "i"
        rows.append([material + "*" * (material in HELD_OUT), f"{truth:.3f}, {kind}", *cells])
    if scores:
        inside = f"{sum(score < 1.96 for score in scores)} of {len(scores)} in the interval"
        worst = f"at worst {max(scores):.1f} deviations"
        rows.append(["*Held out*", "", inside, worst, f"{mistakes} wrong words", ""])
    publish("gaps", ["Material", "True gap (eV)", *(f"Mesh {mesh}" for mesh in MESHES)], rows)


if __name__ == "__main__":
    main(compute, report)
