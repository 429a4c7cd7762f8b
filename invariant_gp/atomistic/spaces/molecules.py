"""Rigid bodies: their shape, their own symmetry, and their orientation as a parameter."""

import itertools

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.transform import Rotation
from torch import Tensor

from invariant_gp.optimize.parameters import Parameter
from invariant_gp.representations.maps import Column, FourierMap

SYMMETRY_TOLERANCE = 0.03  # angstrom; how far from a like atom an operation may put an atom


def bond_tree(atoms: Atoms) -> list[tuple[int, int]]:
    """The `(parent, atom)` edges of the minimum spanning tree, breadth first from atom 0."""
    tree = minimum_spanning_tree(atoms.get_all_distances(mic=True))
    order, parents = breadth_first_order(tree, 0, directed=False)
    return [(int(parents[atom]), int(atom)) for atom in order[1:]]


def made_whole(
    positions: np.ndarray, tree: list[tuple[int, int]], cell: object, pbc: object
) -> np.ndarray:
    """The `k x 3` positions of a molecule that may have been wrapped, by following its bonds."""
    whole = positions.copy()
    for parent, atom in tree:
        whole[atom] = whole[parent] + find_mic(positions[atom] - positions[parent], cell, pbc)[0]
    return whole


class Body:
    """An atom or a molecule, about its centre of mass.

    Attributes:
        arms: `k x 3`, from the centre to each atom. A linear molecule is laid along z.
        kinds: Labels that distinguish its atoms by element, moment, charge and tag.
        size: The length of its orientation: 0 for an atom, 3 for an axis, or 4 for a quaternion.
        order: The number of its proper rotations, besides any about its own line.
        mirror: One of its improper operations, or None if it is chiral.
    """

    mirror: np.ndarray | None

    def __init__(self, atoms: Atoms) -> None:
        marks = atoms.get_initial_magnetic_moments(), atoms.get_initial_charges(), atoms.get_tags()
        rows = np.column_stack([atoms.numbers, *marks]).round(2) + 0.0
        self.kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        self.shares, self.tree = atoms.get_masses() / atoms.get_masses().sum(), bond_tree(atoms)
        self.arms = atoms.positions - self.shares @ atoms.positions
        axis = np.linalg.svd(self.arms)[2][0]
        along = self.arms @ axis
        if np.abs(self.arms - np.outer(along, axis)).max() < SYMMETRY_TOLERANCE / 10:
            along *= np.sign(along[-1]) or 1  # the axis points to the last atom
            self.arms, self.size = np.outer(along, [0, 0, 1]), 3 * (len(atoms) > 1)
            self.order = 1 + (self.size and self._is_symmetry(-np.eye(3)))
            self.mirror = np.diag([-1, 1, 1])
            return
        operations = list(filter(self._is_symmetry, self._trial_operations()))
        improper = [matrix for matrix in operations if np.linalg.det(matrix) < 0]
        self.size, self.order = 4, len(operations) - len(improper)
        self.mirror = improper[0] if improper else None

    @property
    def radius(self) -> float:
        """The longest arm, in angstroms."""
        return float(np.linalg.norm(self.arms, axis=1).max())

    def orientation(self, arms: np.ndarray) -> np.ndarray:
        """The orientation that best gives these `k x 3` arms."""
        if self.size == 4:
            return Rotation.align_vectors(arms, self.arms)[0].as_quat(canonical=True)
        axis = (self.arms[:, 2] @ arms)[: self.size]
        return axis / (np.linalg.norm(axis) or 1)

    def turn(self, orientations: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The orientations `n x size` of the body's images under a Cartesian operation."""
        if self.size < 4:
            return orientations @ matrix.T[: self.size, : self.size]
        turned = matrix @ Rotation.from_quat(orientations).as_matrix()
        proper = turned if np.linalg.det(matrix) > 0 else turned @ self.mirror
        return Rotation.from_matrix(proper).as_quat()

    def _trial_operations(self) -> list[np.ndarray]:
        """Candidate symmetries. Each is fixed by the images of two arms and by its handedness."""
        areas = np.linalg.norm(np.cross(self.arms[:, None], self.arms), axis=-1)
        pair = list(np.unravel_index(areas.argmax(), areas.shape))
        trials = []
        for other in map(list, itertools.permutations(range(len(self.arms)), 2)):
            is_alike = (self.kinds[other] == self.kinds[pair]).all()
            if is_alike and areas[other[0], other[1]] > 0.9 * areas.max():
                for sign in (1, -1):
                    rotation = Rotation.align_vectors(sign * self.arms[other], self.arms[pair])[0]
                    trials.append(sign * rotation.as_matrix())
        distinct = np.abs(np.array(trials)[:, None] - trials).max((2, 3)) < 0.1
        return [trials[i] for i in np.unique(distinct.argmax(1))]

    def _is_symmetry(self, matrix: np.ndarray) -> bool:
        gaps = np.linalg.norm((self.arms @ matrix.T)[:, None] - self.arms, axis=-1)
        matches = (gaps < SYMMETRY_TOLERANCE) & (self.kinds[:, None] == self.kinds)
        return bool(matches.any(1).all())


class Orientation(Parameter):
    """A unit axis `(x, y, z)` or quaternion `(x, y, z, w)`. Unlike angles, neither has poles."""

    def __init__(self, body: Body) -> None:
        self.shape, self.labels = (body.size,), [f"_{axis}" for axis in "xyzw"[: body.size]]
        self.origin = np.zeros(body.size)
        self.axes = np.eye(body.size)
        self.steps = np.eye(body.size)
        self._leverage = max(body.radius, 1.0) * (2 if body.size == 4 else 1)

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        return []  # an orientation has invariant features only jointly with the site

    def encode(self, value: np.ndarray) -> np.ndarray:
        if not value.any():
            raise ValueError("An orientation cannot be all zeros.")
        return value

    def wrap(self, x: Tensor) -> Tensor:
        return x / x.norm(dim=-1, keepdim=True)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.origin - 1, 2 * self.axes

    @property
    def strides(self) -> np.ndarray:
        return self.axes / self._leverage
