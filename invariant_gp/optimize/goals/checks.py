"""A test, at the cost of one or two evaluations, that the objective has the group's symmetry."""

import warnings

import numpy as np
import torch
from torch import Tensor

from invariant_gp.errors import SymmetryWarning
from invariant_gp.optimize.parameters import Periodic
from invariant_gp.optimize.space import Space
from invariant_gp.symmetry.group import CrystalGroup

SAME_ORBIT_DISTANCE = 1e-6  # in the units of `Space.distance`; nearer points are symmetry images
# The values at two symmetry images may differ by this share of the range of all values. Converged
# calculations stay well below it.
MAX_IMAGE_MISMATCH = 0.02


def next_check(space: Space, taken: Tensor, first: Tensor) -> Tensor | None:
    """An image of the `first` point to evaluate, or None if all checks are among those `taken`."""
    images = []
    for _, parameter, at in space.parts():
        if isinstance(parameter, Periodic):
            group, moved = parameter.group, slice(at.start, at.start + parameter.group.dim)
            for i in _generators(group):
                images.append(first.clone())
                images[-1][moved] = group.rotations[i] @ first[moved] + group.translations[i]
    done = int((space.distance(first[None], taken) < SAME_ORBIT_DISTANCE).sum()) - 1
    return space.wrap(images[done]) if done < min(len(images), 2) else None


def warn_of_contradiction(space: Space, x: Tensor, values: Tensor) -> None:
    """Warn if the last of `n x D` points is an image of another, and their values differ."""
    images = space.distance(x[-1:], x)[0] < SAME_ORBIT_DISTANCE
    difference = float((values[images] - values[-1]).abs().max())
    spread = float(np.ptp(values.numpy()))
    if difference > max(MAX_IMAGE_MISMATCH * spread, 1e-9 * float(values.abs().max())):
        warnings.warn(
            f"The objective contradicts the group: {space.decode(x[-1])} and a symmetry image of "
            f"it differ by {difference:.3g}, where all values span {spread:.3g}. Unless that is "
            "noise, the group or its origin is wrong, and so is the model. A sliding energy does "
            "not have the slab's group: use `Stacking`.",
            SymmetryWarning,
            stacklevel=2,
        )


def _generators(group: CrystalGroup) -> list[int]:
    """Up to two operations that together generate as many rotations as any two do."""
    rotations = group.rotations.numpy()
    distinct = np.sort(np.unique(rotations.round(6) + 0.0, axis=0, return_index=True)[1]).tolist()
    chosen: list[int] = []
    while len(chosen) < 2 and _generated_order(rotations[chosen]) < len(distinct):
        chosen.append(max(distinct, key=lambda i: _generated_order(rotations[[*chosen, i]])))
    shifts = torch.where((group.rotations == torch.eye(group.dim)).all(2).all(1), 1, 0)
    centrings = (shifts * group.translations.any(1)).nonzero()[:, 0].tolist()
    return chosen + centrings[:1]


def _generated_order(generators: np.ndarray) -> int:
    elements, count = np.eye(generators.shape[1])[None], 0
    while len(elements) > count:
        count = len(elements)
        products = (elements[:, None] @ generators).reshape(-1, *elements.shape[1:])
        merged = np.concatenate([elements, products])
        elements = merged[np.unique(merged.round(5) + 0.0, axis=0, return_index=True)[1]]
    return count
