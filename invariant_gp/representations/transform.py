"""Sums over an invariant basis by FFT: the Fourier transform, and what fast inference needs."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import ArrayLike, as_tensor, grid_nodes
from invariant_gp.symmetry.group import CrystalGroup

NUFFT_TOLERANCE = 1e-13  # the relative error asked of the non-uniform FFT; near float64 rounding
NUFFT_CHUNK_SIZE = 2**21  # points in one non-uniform FFT, which bounds its memory
# Points times waves. Below this, a direct sum takes less time than setting up an FFT.
MAX_DIRECT_TERMS = 2**20


def fourier_transform(
    basis: FourierBasis, field: ArrayLike | Callable[[Tensor], ArrayLike], origin: ArrayLike = 0.0
) -> Tensor:
    """The `m` coefficients `mean(field * e_i)` of a field's invariant part.

    Args:
        basis: The basis.
        field: Values `n_1 x ... x n_d` on a regular grid over one cell, without repeated end
            points; or a function from fractional points `n x d` to `n` values.
        origin: The fractional position of the grid's first node.
    """
    waves, terms, owners = _terms(basis, origin)
    needed = 2 * np.abs(waves).max(0) + 1
    if callable(field):
        shape = tuple(np.maximum(2 * needed, 24).tolist())
        nodes = grid_nodes(shape) + as_tensor(origin, "origin")
        field = as_tensor(field(nodes), "field").reshape(shape)
    values = as_tensor(field, "field").numpy(force=True)
    if values.ndim != len(needed) or (values.shape < needed).any():
        raise ValueError(
            f"This basis needs a grid of at least {tuple(needed.tolist())}; got {values.shape}. "
            "Use fewer functions or a finer grid."
        )
    spectrum = fft.ifftn(values)[tuple((waves % values.shape).T)]
    return torch.tensor(np.bincount(owners, (terms * spectrum).real))


def inverse_fourier_transform(
    basis: FourierBasis, coefficients: ArrayLike, shape: tuple[int, ...], origin: ArrayLike = 0.0
) -> Tensor:
    """The sum `basis(x) @ coefficients` on a regular grid of any `shape`, from `origin`."""
    waves, terms, owners = _terms(basis, origin)
    amounts = as_tensor(coefficients, "coefficients").numpy(force=True)
    if amounts.shape != basis.eigenvalues.shape or len(shape) != basis.input_dim:
        raise ValueError(
            f"Expected {len(basis.eigenvalues)} coefficients and {basis.input_dim} grid sizes; "
            f"got {amounts.shape} and {shape}."
        )
    spectrum = np.zeros(shape, dtype=complex)
    np.add.at(spectrum, tuple((waves % shape).T), terms * amounts[owners])
    return torch.tensor(fft.ifftn(spectrum, norm="forward", overwrite_x=True).real)


def _terms(basis: FourierBasis, origin: ArrayLike = 0.0) -> tuple[np.ndarray, ...]:
    """The basis as integer `waves`, complex `terms`, and the function that owns each row.

    A function is the real part of `sum(terms * exp(2 pi i waves.(x - origin)))` over its rows.
    """
    waves, phases = (table.double().numpy(force=True) for table in (basis.waves, basis.phases))
    phases = phases + 2 * np.pi * (waves * as_tensor(origin, "origin").numpy(force=True)).sum(1)
    owners = basis.owners.numpy(force=True)
    amplitudes = basis.amplitudes.numpy(force=True)[owners] * np.exp(1j * phases)
    return waves.astype(int), amplitudes, owners


def nufft_plan(kind: int, shape: tuple[int, ...], **options: Any) -> Any:
    """A `finufft.Plan` with as many threads as torch has; on macOS with one.

    On macOS the wheels of torch and finufft each bring an OpenMP runtime, and two runtimes crash
    in their worker threads. So finufft is imported only when needed, after torch, and starts none.
    """
    import finufft

    threads = 1 if sys.platform == "darwin" else torch.get_num_threads()
    return finufft.Plan(kind, shape, nthreads=threads, **options)


class ModeBox:
    """A basis laid out in a box of the primitive cell's Fourier modes, in 1 to 3 dimensions."""

    def __init__(
        self, basis: FourierBasis, group: CrystalGroup, tolerance: float = NUFFT_TOLERANCE
    ) -> None:
        self.basis, self._tolerance = basis, tolerance
        self._axes = group.primitive.basis
        self._waves, self._terms, self._owners = _terms(basis)
        modes = (self._waves @ self._axes.T).round().astype(int)
        self._shape = tuple((2 * np.abs(modes).max(0) + 1).tolist())
        self._middle = math.prod(self._shape) // 2
        # Positions in the flattened box, relative to its middle, add as the modes do.
        self._offsets = modes @ [math.prod(self._shape[i + 1 :]) for i in range(group.dim)]

    def analyze(self, x: Tensor, values: Tensor) -> Tensor:
        """`basis(x).T @ values` for points `n x d` and values `n`."""
        points, amounts = x.numpy(force=True) % 1, values.numpy(force=True)
        if len(points) * len(self._waves) < MAX_DIRECT_TERMS:
            return self.basis(x).T.to(values) @ values
        if shape := grid_shape(points):
            nodes = ((points - points[0]) * shape).round().astype(int) % shape
            grid = np.bincount(
                np.ravel_multi_index(tuple(nodes.T), shape), amounts, math.prod(shape)
            )
            sums = fft.ifftn(grid.reshape(shape), norm="forward")[tuple((self._waves % shape).T)]
            sums *= np.exp(2j * np.pi * self._waves @ points[0])
        else:
            plan, sums = self._plan(1), np.zeros(len(self._waves), dtype=complex)
            for rows in self._load_chunks(plan, points):
                sums += plan.execute(amounts[rows] + 0j).ravel()[self._middle + self._offsets]
        return torch.tensor(np.bincount(self._owners, (self._terms * sums).real))

    def synthesize(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """`basis(x) @ coefficients` for points `n x d` and `m` coefficients."""
        if len(x) * len(self._waves) < MAX_DIRECT_TERMS:
            return self.basis(x).to(coefficients) @ coefficients
        box = self._box(coefficients).reshape(self._shape)
        plan = self._plan(2)
        values = np.empty(len(x))
        for rows in self._load_chunks(plan, x.numpy(force=True) % 1):
            values[rows] = plan.execute(box).real
        return torch.from_numpy(values)

    def gram(self, moments: Tensor, size: int) -> Tensor:
        """`E.T @ diag(w) @ E` for the first `size` functions `E`, from `moments = analyze(x, w)`.

        Products of two functions must lie within the basis, so the eigenvalues of `E` may be at
        most a quarter of the basis's largest.
        """
        box = self._box(moments).conj()
        box = (box + box[::-1].conj()) / 2
        gram = np.zeros((size, size))
        for i, positions, terms, owners in self._products(size):
            gram[i, : i + 1] = np.bincount(owners, (terms * box[positions]).real)
        return torch.tensor(gram + np.tril(gram, -1).T)

    def quadratic_form(self, matrix: Tensor) -> Tensor:
        """The coefficients of the function `e(x) @ matrix @ e(x)`: the adjoint of `gram`."""
        box = np.zeros(math.prod(self._shape), dtype=complex)
        lower = (matrix.tril() + matrix.tril(-1)).numpy(force=True)
        for i, positions, terms, owners in self._products(len(matrix)):
            np.add.at(box, positions, terms * lower[i, owners])
        box = (box.conj() + box[::-1]) / 2
        return torch.tensor(
            np.bincount(self._owners, (self._terms * box[self._middle + self._offsets]).real)
        )

    def _products(self, size: int) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each i, the waves of `e_i e_j`, j <= i, up to an average over the group.

        Under that average any one wave of `e_i` stands for them all, which saves a factor of
        the group's order.
        """
        ends = np.searchsorted(self._owners, np.arange(size + 1))
        offsets = np.outer(self._offsets[: ends[-1]], [1, -1]).ravel() + self._middle
        terms = np.column_stack([self._terms, self._terms.conj()])[: ends[-1]].ravel() / 2
        owners = self._owners[: ends[-1]].repeat(2)
        for i, (start, end) in enumerate(zip(ends, ends[1:], strict=False)):
            factor, rows = self._terms[start] * (end - start), slice(2 * end)
            yield i, offsets[rows] + self._offsets[start], factor * terms[rows], owners[rows]

    def _box(self, coefficients: Tensor) -> np.ndarray:
        box = np.zeros(math.prod(self._shape), dtype=complex)
        amounts = self._terms * coefficients.numpy(force=True)[self._owners]
        np.add.at(box, self._middle + self._offsets, amounts)
        return box

    def _plan(self, kind: int) -> Any:
        return nufft_plan(kind, self._shape, eps=self._tolerance, isign=1)

    def _load_chunks(self, plan: Any, points: np.ndarray) -> Iterator[slice]:
        for start in range(0, len(points), NUFFT_CHUNK_SIZE):
            rows = slice(start, start + NUFFT_CHUNK_SIZE)
            angles = 2 * np.pi * (points[rows] @ np.linalg.inv(self._axes) % 1)
            plan.setpts(*np.ascontiguousarray(angles.T))
            yield rows


def grid_shape(points: np.ndarray) -> tuple[int, ...] | None:
    """The shape of a modest regular grid that has all points on its nodes, if there is one."""
    shape, sample = [], np.append(0, np.random.default_rng(0).integers(len(points), size=20_000))
    for column in (points - points[0]).T:
        gaps = np.diff(np.sort(column[sample] % 1), append=1)
        size = round(1 / gaps[gaps > 1e-9].min())
        if size > 4096 or np.abs(column * size - (column * size).round()).max() > 1e-11:
            return None
        shape.append(size)
    return tuple(shape) if math.prod(shape) <= max(2**22, 48 * len(points)) else None
