"""The Dirichlet fundamental domain: a projector and a polytope."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.stats import qmc
from torch import Tensor

from invariant_gp.symmetry.lattice import Lattice, indices_within
from invariant_gp.symmetry.operations import Primitive, change_basis


class Facet(NamedTuple):
    """One facet of a Dirichlet domain.

    Attributes:
        vertices: Indices into the domain's vertices.
        normal: The outward Cartesian unit normal.
        partner: The index of the facet that it is glued to, possibly itself.
        rotation: `d x d`. The fractional operation `R x + t` maps this facet onto its partner.
        translation: `d`.
    """

    vertices: list[int]
    normal: Tensor
    partner: int
    rotation: Tensor
    translation: Tensor


class DirichletDomain:
    """The points closer to `center` than to any of its images. Get it as `group.domain`."""

    def __init__(self, primitive: Primitive, lattice: Lattice) -> None:
        self._lattice = lattice
        self._dim = len(lattice.cell)
        to_primitive = np.linalg.inv(lattice.cell)
        self._to_fractional = to_primitive @ primitive.basis
        cartesian = change_basis(primitive.rotations, primitive.translations, to_primitive)
        self._rotations, self._translations = cartesian

    def offsets(self, origins: Tensor, points: Tensor) -> Tensor:
        """Cartesian vectors `n x P x d` from origins to each rotation's nearest image of points."""
        rotations = points.new_tensor(self._rotations).flatten(0, 1)
        images = (points @ rotations.T).unflatten(-1, (-1, self._dim))
        return self._lattice.minimum_image(
            images + points.new_tensor(self._translations) - origins[..., None, :]
        )

    def project(self, points: Tensor) -> Tensor:
        """The image nearest to the centre of each Cartesian point `n x d`."""
        # A boundary point has several nearest images. A tiny generic shift of the centre picks one.
        nudge = 1e-10 * self.size * np.sin(np.exp(np.arange(1, self._dim + 1)))
        center = points.new_tensor(self._center + nudge)
        offsets = self.offsets(center, points)
        return center + offsets[torch.arange(len(points)), offsets.square().sum(-1).argmin(1)]

    @cached_property
    def size(self) -> float:
        """The lesser of `volume ** (1 / d)` and the shortest lattice vector: a natural length."""
        volume = self._lattice.volume / len(self._rotations)
        return min(volume ** (1 / self._dim), self._lattice.shortest)

    @cached_property
    def _center(self) -> np.ndarray:
        """A point near the cell's middle and far from its own images, so the domain is compact."""
        trials = (qmc.Halton(self._dim, scramble=False).random(256) + 0.5) % 1
        points = torch.tensor(trials @ self._lattice.cell)
        gaps = self.offsets(points, points).norm(dim=-1).numpy()
        gaps[:, np.abs(self._rotations - np.eye(self._dim)).max((1, 2)) < 1e-6] = np.inf
        best = points[(gaps.min(1) / self.size).round(6).argmax()]
        middle = torch.tensor(np.linalg.inv(self._to_fractional).sum(0) / 2)
        offsets = self.offsets(middle, best).numpy()
        distances = (np.linalg.norm(offsets, axis=1) / self.size).round(6)
        return middle.numpy() + offsets[distances.argmin()]

    @property
    def center(self) -> Tensor:
        """The centre `d`, fractional."""
        return torch.tensor(self._center @ self._to_fractional)

    @property
    def vertices(self) -> Tensor:
        """The vertices `v x d`, fractional."""
        return torch.tensor((self._center + self._corners) @ self._to_fractional)

    @property
    def volume(self) -> float:
        """The polytope's volume, in the cell's units."""
        corners = self._corners
        return float(np.ptp(corners) if self._dim == 1 else ConvexHull(corners).volume)

    @cached_property
    def facets(self) -> list[Facet]:
        """The facets, and the operations that glue them in pairs."""
        neighbours, rotation_of = self._neighbours
        lengths = np.linalg.norm(neighbours, axis=1)
        normals = neighbours / lengths[:, None]
        touches = np.abs(normals @ self._corners.T - lengths[:, None] / 2) < 1e-9 * self.size
        bounding = [i for i, on in enumerate(touches) if self._spans_facet(self._corners[on])]
        facets = []
        for i in bounding:
            # The operation that takes this neighbour back to the centre.
            rotation = self._rotations[rotation_of[i]].T
            shift = self._center - rotation @ (self._center + neighbours[i])
            partner = np.abs(neighbours[bounding] + rotation @ neighbours[i]).sum(1).argmin()
            R, t = change_basis(rotation, shift, np.linalg.inv(self._to_fractional))
            vertices, normal = np.flatnonzero(touches[i]).tolist(), torch.tensor(normals[i])
            operation = torch.tensor(R.round(12) + 0.0), torch.tensor(t)
            facets.append(Facet(vertices, normal, int(partner), *operation))
        return facets

    def _spans_facet(self, corners: np.ndarray) -> bool:
        if len(corners) < self._dim:
            return False
        return np.linalg.matrix_rank(corners - corners[0], tol=1e-7 * self.size) == self._dim - 1

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors to the centre's images that may bound the domain, and their rotations."""
        center = torch.tensor(self._center)
        nearest = self.offsets(center, center).numpy()
        # The domain lies in the Voronoi cell V, so these images lie in 2V, and shifts in 3V.
        facets = self._lattice.facet_vectors
        normals = facets / (facets**2).sum(1, keepdims=True)
        reach = 1.5 * np.linalg.norm(self._lattice.cell) + self.size
        shifts = indices_within(self._lattice.cell, reach) @ self._lattice.cell
        vectors = nearest[:, None] + shifts[(shifts @ normals.T).max(1) < 1.5 + 1e-6]
        keep = (vectors @ normals.T).max(-1) < 1 + 1e-6
        keep &= np.linalg.norm(vectors, axis=-1) > 1e-9 * self.size
        return vectors[keep], np.nonzero(keep)[0]

    @cached_property
    def _corners(self) -> np.ndarray:
        """Cartesian vertices, relative to the centre."""
        neighbours = self._neighbours[0] / self.size
        if self._dim == 1:
            ends = [neighbours[neighbours < 0].max(), neighbours[neighbours > 0].min()]
            return np.array(ends)[:, None] / 2 * self.size
        halfspaces = np.column_stack([neighbours, -(neighbours**2).sum(1) / 2])
        corners = HalfspaceIntersection(halfspaces, np.zeros(self._dim)).intersections
        coincide = np.abs(corners[:, None] - corners).max(-1) < 1e-8
        return corners[np.unique(coincide.argmax(1))] * self.size
