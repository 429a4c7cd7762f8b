"""Cells and lattices in any dimension. Rows are lattice vectors."""

import itertools
from functools import cached_property

import numpy as np
import torch
from ase.geometry import cellpar_to_cell
from torch import Tensor

from invariant_gp.errors import SymmetryError
from invariant_gp.support.arrays import ArrayLike, as_tensor

PARAMETER_NAMES = {1: ["a"], 2: ["a", "b", "gamma"], 3: ["a", "b", "c", "alpha", "beta", "gamma"]}


def cell_matrix(cell: ArrayLike, dim: int) -> np.ndarray:
    """The `d x d` cell from a matrix, or from lengths followed by angles in degrees."""
    values = as_tensor(cell, "cell").numpy(force=True)
    names = PARAMETER_NAMES.get(dim, [])
    if values.ndim <= 1 and values.size == len(names):
        lengths, angles = np.split(values.ravel(), [dim])
        angles = np.concatenate([[90] * (3 - len(angles)), angles])
        is_solid = angles.sum() < 360 and 0 < 2 * angles.max() < angles.sum()
        if lengths.min() <= 0 or not is_solid:
            raise SymmetryError(f"No cell has ({', '.join(names)}) = {values.tolist()}.")
        if angles.min() < np.pi:
            raise SymmetryError(
                f"Cell angles are in degrees; {values.tolist()} looks like radians."
            )
        values = cellpar_to_cell([*lengths, *[1] * (3 - dim), *angles])[:dim, :dim]
    if values.shape != (dim, dim):
        parameters = f" or the parameters ({', '.join(names)})" if names else ""
        raise SymmetryError(
            f"cell must be a {dim} x {dim} matrix{parameters}; got shape {values.shape}."
        )
    if abs(np.linalg.det(values)) <= 1e-9 * np.linalg.norm(values, axis=1).prod():
        raise SymmetryError("The cell has no volume. Give linearly independent lattice vectors.")
    return values.copy()


def cell_parameters(metric: np.ndarray) -> dict[str, float]:
    """Lengths and angles (degrees) by name, from the metric `cell @ cell.T`, in up to 3D."""
    lengths = np.sqrt(np.diag(metric))
    degrees = np.degrees(np.arccos(np.clip(metric / np.outer(lengths, lengths), -1, 1)))
    pairs = list(itertools.combinations(range(len(metric)), 2))[::-1]
    values = [*lengths, *(degrees[pair] for pair in pairs)]
    return dict(zip(PARAMETER_NAMES[len(metric)], map(float, values), strict=True))


def integer_basis(generators: np.ndarray) -> np.ndarray:
    """A triangular basis of the lattice that integer rows span, by Euclid's algorithm."""
    rows, basis = generators.copy(), []
    for column in range(rows.shape[1]):
        while len(active := np.flatnonzero(rows[:, column])) > 1:
            pivot = active[np.abs(rows[active, column]).argmin()]
            others = active[active != pivot]
            rows[others] -= np.outer(rows[others, column] // rows[pivot, column], rows[pivot])
        basis.append(rows[active[0]] * np.sign(rows[active[0], column]))
        rows[active[0]] = 0
    return np.array(basis)


def reduction(cell: np.ndarray) -> np.ndarray:
    """The unimodular `U` for which `U @ cell` is short and nearly orthogonal (LLL)."""
    change, k = np.eye(len(cell)), 1
    while k < len(cell):
        for j in reversed(range(k)):
            r = np.linalg.qr((change @ cell).T).R
            change[k] -= np.round(r[j, k] / r[j, j] * (1 - 1e-9)) * change[j]
        r = np.linalg.qr((change @ cell).T).R
        if r[k, k] ** 2 + r[k - 1, k] ** 2 >= 0.999 * r[k - 1, k - 1] ** 2:
            k += 1
        else:
            change[[k - 1, k]] = change[[k, k - 1]]
            k = max(k - 1, 1)
    return change


def indices_within(cell: np.ndarray, radius: float) -> np.ndarray:
    """All integer rows `n` with `|n @ cell| <= radius`, built up axis by axis (Fincke-Pohst)."""
    r = np.linalg.qr(cell.T).R
    indices, room = np.zeros((1, 0), dtype=int), np.array([radius**2])
    for axis in reversed(range(len(cell))):
        center = -indices @ r[axis, axis + 1 :] / r[axis, axis]
        reach = np.sqrt(room.clip(0)) / abs(r[axis, axis])
        first = np.ceil(center - reach).astype(int)
        counts = np.floor(center + reach).astype(int) - first + 1
        parent = np.repeat(np.arange(len(counts)), counts)
        index = first[parent] + np.arange(len(parent)) - (counts.cumsum() - counts)[parent]
        room = room[parent] - (r[axis, axis] * (index - center[parent])) ** 2
        indices = np.column_stack([index, indices[parent]])
    return indices


class Lattice:
    """A lattice, given by a reduced `d x d` Cartesian basis."""

    def __init__(self, cell: np.ndarray) -> None:
        self.cell = cell
        self.volume = float(abs(np.linalg.det(cell)))

    @cached_property
    def facet_vectors(self) -> np.ndarray:
        """The lattice vectors whose bisectors bound the Voronoi cell."""
        dim = len(self.cell)
        reach = 2 if dim <= 6 else 1
        indices = np.indices([2 * reach + 1] * dim).reshape(dim, -1).T - reach
        vectors = indices @ self.cell
        squares, parity = (vectors**2).sum(1), indices % 2 @ 2 ** np.arange(dim)
        # Voronoi's criterion: v and -v are the only shortest vectors of their class modulo 2.
        least = np.full(2**dim, np.inf)
        np.minimum.at(least, parity, squares)
        shortest = squares <= least[parity] * (1 + 1e-13)
        return vectors[shortest & (np.bincount(parity[shortest])[parity] == 2)]

    @property
    def shortest(self) -> float:
        """The length of the shortest lattice vector."""
        return float(np.linalg.norm(self.facet_vectors, axis=1).min())

    def minimum_image(self, vectors: Tensor) -> Tensor:
        """The shortest lattice translates of Cartesian `... x d` vectors."""
        cell, facets = vectors.new_tensor(self.cell), vectors.new_tensor(self.facet_vectors)
        flat = vectors.reshape(-1, len(cell))
        flat = flat - (flat @ cell.inverse()).round() @ cell
        normals = facets / facets.square().sum(1, keepdim=True)
        rows = torch.arange(len(flat), device=flat.device)
        while len(rows):
            height, facet = (flat.detach()[rows] @ normals.T).max(1)
            outside = height > 0.5 + 1e-12
            rows = rows[outside]
            flat = flat.index_add(0, rows, -facets[facet[outside]])
        return flat.reshape(vectors.shape)
