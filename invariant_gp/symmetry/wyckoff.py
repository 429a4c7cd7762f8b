"""Wyckoff lines and planes, and the symmetry that remains on them."""

import itertools
import re
from fractions import Fraction

import numpy as np

from invariant_gp.errors import SymmetryError
from invariant_gp.symmetry.group import CrystalGroup

TERM = re.compile(r"([+-])(?:(\d*)\*?([xyz])|(\d+/[1-9]\d*|\d*\.\d+|\d+))")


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
