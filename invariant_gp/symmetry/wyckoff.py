"""Wyckoff lines and planes, and the symmetry that remains on them."""

import itertools
import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from invariant_gp.errors import SymmetryError
from invariant_gp.symmetry.group import CrystalGroup

TERM = re.compile(r"([+-])(?:(\d*)\*?([xyz])|(\d+/[1-9]\d*|\d*\.\d+|\d+))")


class Position(NamedTuple):
    """The fractional points `origin + free @ axes`. The `k x d` axes are lattice vectors."""

    axes: np.ndarray
    origin: np.ndarray


def position_through(group: CrystalGroup, point: np.ndarray, projector: np.ndarray) -> Position:
    """The position through a point, along the directions that a `d x d` projector keeps."""
    rank = round(np.trace(projector))
    if rank == group.dim:
        return Position(np.eye(rank), np.zeros(rank))
    indices = np.array(list(itertools.product(range(3, -4, -1), repeat=group.dim)))
    vectors = indices @ group.primitive.basis
    vectors = vectors[np.abs(vectors @ projector.T - vectors).max(1) < 1e-6]
    vectors = vectors[vectors @ 0.01 ** np.arange(group.dim) > 1e-9]  # one of each opposite pair
    axes = vectors[:0]
    lengths = np.linalg.norm(vectors @ group.cell.numpy(), axis=1).round(6)
    for vector in vectors[lengths.argsort(kind="stable")]:
        if np.linalg.matrix_rank([*axes, vector], tol=1e-6) > len(axes):
            axes = np.vstack([axes, vector])
    return Position(axes, (point - point @ np.linalg.pinv(axes) @ axes).round(14) + 0.0)


def site_projector(group: CrystalGroup, point: np.ndarray) -> np.ndarray:
    """The mean of the rotations that fix a point, which projects onto the ways it can move."""
    rotations = group.rotations.numpy()
    offsets = rotations @ point + group.translations.numpy() - point
    return rotations[np.abs(offsets - offsets.round()).max(1) < 1e-7].mean(0)


def parse_wyckoff(text: str, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """`axes` (`k x d`) and `origin` such that `"x, 2x, 1/4"` is `origin + free @ axes`."""
    entries = re.sub(r"[\s()]", "", text.lower().replace("\u2212", "-")).split(",")
    entries = [entry if entry.startswith(("+", "-")) else f"+{entry}" for entry in entries]
    if len(entries) != dim or any(TERM.sub("", entry) for entry in entries):
        raise SymmetryError(
            f"Cannot read the Wyckoff position {text!r}. Give {dim} entries, each a sum of "
            "fractions and whole multiples of x, y and z, as in 'x, 2x, 1/4'."
        )
    axes, origin = np.zeros((3, dim)), np.zeros(dim)
    for column, entry in enumerate(entries):
        for sign, multiple, letter, constant in TERM.findall(entry):
            if letter:
                axes["xyz".index(letter), column] += int(sign + (multiple or "1"))
            else:
                origin[column] += Fraction(sign + constant)
    axes = axes[axes.any(1)]
    if not len(axes) or np.linalg.matrix_rank(axes) < len(axes):
        raise SymmetryError(f"{text!r} needs at least one free coordinate, all independent.")
    # A rounded 0.333 would miss the axis that it stands for, and lose its symmetry.
    simple = (origin * 24).round() / 24
    return axes, np.where(np.abs(origin - simple) < 5e-4, simple, origin)


def stabilizer(group: CrystalGroup, axes: np.ndarray, origin: np.ndarray) -> CrystalGroup:
    """The operations that map `origin + free @ axes` onto itself, as they act on `free`."""
    inverse = np.linalg.pinv(axes)
    reach = int(np.abs(axes).sum(0).max()) + 1
    shifts = np.array(list(itertools.product(range(-reach, reach + 1), repeat=group.dim)))
    rotations, translations = [], []
    for R, t in zip(group.rotations.numpy(), group.translations.numpy(), strict=True):
        turned = axes @ R.T
        if np.allclose(turned @ inverse @ axes, turned):
            offsets = (R @ origin + t - origin) % 1 + shifts
            along = offsets @ inverse
            for shift in along[np.abs(along @ axes - offsets).max(1) < 1e-5]:
                rotations.append((turned @ inverse).T)
                translations.append(shift)
    vectors = axes @ group.cell.numpy()
    return CrystalGroup(rotations, translations, np.linalg.cholesky(vectors @ vectors.T))
