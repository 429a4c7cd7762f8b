"""Measuring how invariant a function or a gridded field is."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from invariant_gp.support.arrays import ArrayLike, as_tensor, sobol
from invariant_gp.symmetry.group import CrystalGroup

# The most operations that a conventional cell has. A supercell may have thousands, and then a
# random sample of this size is checked.
MAX_OPERATIONS = 192


def invariance_error(
    function: Any, group: CrystalGroup, *, further: ArrayLike = (), num_points: int = 64
) -> float:
    """The largest `|f(g x) - f(x)|` at quasi-random points, divided by the spread of `f`.

    Every operation is tried, with lattice translations. An invariant function gives rounding
    error; one that ignores the group gives 1 or more.

    Args:
        function: Takes a float64 tensor `n x d` of fractional points and returns an array.
            For a model with `predict` or `posterior`, the mean is checked.
        group: The group.
        further: Values for any columns after the first `d`.
        num_points: The number of points `n`.
    """
    others = as_tensor(further, "further").reshape(1, -1).expand(num_points, -1)

    @torch.no_grad()
    def evaluate(points: Tensor) -> Tensor:
        x = torch.cat([points, others], dim=1)
        if hasattr(function, "predict"):
            values = function.predict(x)
        else:
            values = function.posterior(x).mean if hasattr(function, "posterior") else function(x)
        return as_tensor(values[0] if isinstance(values, tuple) else values, "The result")

    x = sobol(num_points, group.dim)
    reference = evaluate(x)
    shifts = (5 * sobol(num_points, group.dim, seed=1)).floor() - 2
    error = max(
        float((evaluate(x @ rotation.T + translation + shifts) - reference).abs().max())
        for rotation, translation in _operations(group)
    )
    spread = float((reference - evaluate(x.roll(1, 0))).square().mean().div(2).sqrt())
    return error / spread if spread > 1e-12 * reference.abs().max() else error


def asymmetric_share(function: Callable[[Tensor], Tensor], group: CrystalGroup, x: Tensor) -> float:
    """The share of a function's variance over points `n x D` that averaging over orbits removes."""
    points, others = x[:, : group.dim], x[:, group.dim :]
    images = [torch.cat([points @ R.to(x).T + t.to(x), others], 1) for R, t in _operations(group)]
    values = function(torch.stack(images))
    rounding = 1e-24 * float(values.square().mean()) + 1e-300
    total = values.var((0, 1), correction=0).clamp(min=rounding)
    return float((values.var(0, correction=0).mean(0) / total).max())


def grid_asymmetry(values: Tensor, group: CrystalGroup, origin: Tensor) -> float:
    """The root-mean-square part of a grid that breaks the symmetry, relative to its spread."""
    return float(
        np.sqrt(np.mean(np.square(operation_asymmetries(values, _operations(group), origin))))
    )


def operation_asymmetries(
    values: Tensor, operations: list[tuple[Tensor, Tensor]], origin: Tensor
) -> list[float]:
    """How much each operation changes a grid, relative to the grid's standard deviation.

    Operations that map nodes to nodes are tested directly. Others are tested on the strongest
    Fourier modes, and count only beyond what aliasing could explain: interpolating between
    nodes would report every cusp as asymmetry.
    """
    grid, shape = values.numpy(), np.array(values.shape)
    if np.ptp(grid) <= 1e-12 * np.abs(grid).max():
        return [0.0] * len(operations)
    nodes = np.random.default_rng(0).integers(shape, size=(20_000, len(shape)))
    squares, between_nodes = np.zeros(len(operations)), {}
    for i, (rotation, translation) in enumerate(operations):
        R, t = rotation.numpy(), (rotation @ origin + translation - origin).numpy()
        images = (nodes / shape @ R.T + t) * shape
        if np.abs(images - images.round()).max() < 0.01:
            moved = grid[tuple((images.round().astype(int) % shape).T)]
            squares[i] = np.mean((moved - grid[tuple(nodes.T)]) ** 2)
        else:
            between_nodes[i] = R, t
    if between_nodes:
        squares[list(between_nodes)] = _fourier_mismatches(grid, list(between_nodes.values()))
    return (np.sqrt(squares / 2) / grid.std()).tolist()


def _fourier_mismatches(
    grid: np.ndarray, operations: list[tuple[np.ndarray, np.ndarray]]
) -> list[float]:
    shape = np.array(grid.shape)
    spectrum = fft.fftn(grid, norm="forward")
    power = np.abs(spectrum) ** 2
    strongest = np.argpartition(power.ravel(), -min(2000, power.size))[-2000:]
    modes = (np.array(np.unravel_index(strongest, shape)).T + shape // 2) % shape - shape // 2
    # Modes beyond the Nyquist limit, which alias, are no stronger than the modes at that limit.
    aliasing = max(power.take(size // 2, axis).mean() for axis, size in enumerate(shape))
    squares = []
    for R, t in operations:
        images = modes @ R
        on_lattice = np.abs(images - images.round()).max(1) < 1e-6
        resolved = (2 * np.maximum(np.abs(images), np.abs(modes)) < shape).all(1)
        found = spectrum[tuple((images.round().astype(int) % shape).T)] * on_lattice
        expected = spectrum.flat[strongest] * np.exp(2j * np.pi * modes @ t)
        mismatch = (np.abs(found - expected)[resolved] ** 2).sum()
        squares.append(max(mismatch - 30 * aliasing * resolved.sum(), 0.0))
    return squares


def _operations(group: CrystalGroup) -> list[tuple[Tensor, Tensor]]:
    chosen = np.random.default_rng(0).permutation(len(group.rotations))[:MAX_OPERATIONS]
    return [(group.rotations[i], group.translations[i]) for i in chosen]
