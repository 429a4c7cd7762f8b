"""Percolation in a periodic network: the levels at which paths through the crystal open."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Network(NamedTuple):
    """Edge e joins node `ends[e, 0]` to the image of node `ends[e, 1]` in cell `cells[e]`."""

    ends: np.ndarray  # E x 2
    cells: np.ndarray  # E x d integers

    def bottlenecks(self, levels: np.ndarray, source: int) -> list[int]:
        """The edges at which the network first percolates in 1, 2, ... dimensions.

        Edges are added in order of their `levels`, and paths start at the `source` node. The list
        is shorter than `d` if the network never percolates in all dimensions.
        """
        islands, found = _Islands(self.cells.shape[1]), list[int]()
        for edge in np.argsort(levels, kind="stable")[: np.isfinite(levels).sum()].tolist():
            first, second = self.ends[edge].tolist()
            islands.join(first, second, self.cells[edge])
            found += [edge] * (islands.dimension(source) - len(found))
            if len(found) == self.cells.shape[1]:
                break
        return found

    def pieces(self, nodes: Iterable[int]) -> list[tuple[list[int], int]]:
        """Each connected piece of these nodes, and in how many directions it is unbounded."""
        islands = _Islands(self.cells.shape[1])
        for (first, second), cell in zip(self.ends.tolist(), self.cells, strict=True):
            islands.join(first, second, cell)
        members: dict[int, list[int]] = {}
        for node in nodes:
            members.setdefault(islands.find(node)[0], []).append(node)
        return [(piece, islands.dimension(root)) for root, piece in members.items()]


class _Islands:
    """Union-find that keeps each node's cell, and the translations that each component spans."""

    def __init__(self, dim: int) -> None:
        self._home = np.zeros(dim, dtype=int)
        self._parents: dict[int, tuple[int, np.ndarray]] = {}
        self._spans: dict[int, list[np.ndarray]] = {}

    def dimension(self, node: int) -> int:
        return len(self._spans.get(self.find(node)[0], ()))

    def join(self, first: int, second: int, cell: np.ndarray) -> None:
        (root, here), (other, there) = self.find(first), self.find(second)
        offset = here + cell - there
        if root != other:
            self._parents[other] = root, offset
        spans = self._spans.setdefault(root, [])
        for translation in [offset] if root == other else self._spans.pop(other, []):
            if translation.any() and np.linalg.matrix_rank([*spans, translation]) > len(spans):
                spans.append(translation)

    def find(self, node: int) -> tuple[int, np.ndarray]:
        root, cell = node, self._home
        while root in self._parents:
            root, step = self._parents[root]
            cell = cell + step
        if root != node:
            self._parents[node] = root, cell
        return root, cell
