"""The paper's two numerical routes to the Fourier basis. `FourierBasis` is exact and faster."""

import math

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import eigsh
from torch import Tensor, nn

from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.representations.placements import image_squares
from invariant_gp.support.arrays import ArrayLike, as_points, grid_nodes, in_chunks
from invariant_gp.symmetry.graph import epsilon_net, image_pairs
from invariant_gp.symmetry.group import CrystalGroup


class GraphBasis:
    """Eigenfunctions of the orbit graph's Laplacian: `... x d -> ... x m`, constant first.

    An edge's weight sums a Gaussian over *all* nearby images of its end, a point's own
    included. That is the graph reflected in every mirror, so Neumann conditions hold there.
    Off the net, values follow from one more step of the walk (Nystrom's extension).

    Args:
        group: The group.
        num_functions: The number `m` of functions.
        num_points: The size of the epsilon-net.

    Attributes:
        eigenvalues: `m`, in inverse squared cell units.
    """

    def __init__(self, group: CrystalGroup, num_functions: int, num_points: int = 2000) -> None:
        self.group, self.net = group, epsilon_net(group, num_points)
        volume = group.lattice.volume / len(group.primitive.rotations)
        self.epsilon = 1.5 * (volume / num_points) ** (1 / group.dim)
        weights = self._weights(self.net)
        # Giving each point the volume it stands for keeps an uneven net from biasing the walk.
        self._masses = np.ones(num_points)
        for _ in range(20):
            self._masses = np.sqrt(self._masses / (weights @ self._masses))
        self._masses = self._masses / (weights @ self._masses)
        scale = diags_array(np.sqrt(self._masses / (weights @ self._masses)))
        start = np.random.default_rng(0).normal(size=num_points)
        decay, vectors = eigsh(scale @ weights @ scale, num_functions, which="LA", v0=start)
        decay = decay[::-1]
        vectors = vectors[:, ::-1] / np.sqrt(self._masses / self._masses.sum())[:, None]
        self._values = vectors * np.sign(vectors[0]) / decay
        # A step damps by exp(-lambda epsilon^2 / 2), of which 1 - L is the first-order term.
        self.eigenvalues = torch.tensor(-2 / self.epsilon**2 * np.log(decay)).clamp(min=0)

    def __call__(self, x: ArrayLike) -> Tensor:
        """Evaluate at fractional points `... x d`."""
        points = as_points(x, self.group.dim)

        def step(rows: Tensor) -> Tensor:
            walk = self._weights(rows) * self._masses
            return torch.tensor(walk @ self._values / walk.sum(1)[:, None])

        values = in_chunks(step, points.reshape(-1, self.group.dim), 256)
        return values.reshape(*points.shape[:-1], -1)

    def _weights(self, x: Tensor) -> csr_array:
        rows, columns, lengths = image_pairs(self.group, x, self.net, 4.5 * self.epsilon)
        weights = np.exp(-(lengths**2) / (2 * self.epsilon**2))
        return csr_array((weights, (rows, columns)), (len(x), len(self.net)))


class GalerkinBasis(nn.Module):
    """Eigenfunctions in the span of Gaussians on the embedding: `... x d -> ... x m`.

    Args:
        group: The group.
        num_functions: The number `m` of functions, constant first.
        num_centers: The number of Gaussians, centred on anchors.

    Attributes:
        eigenvalues: `m`, upper bounds on the exact ones, in inverse squared cell units.
    """

    centers: Tensor
    coefficients: Tensor
    eigenvalues: Tensor

    def __init__(self, group: CrystalGroup, num_functions: int, num_centers: int = 200) -> None:
        super().__init__()
        self.embedding = OrbifoldEmbedding(group)
        self.register_buffer("centers", self.embedding(self.embedding.anchors[:num_centers]))
        self.width = 0.7 * self.embedding.spreads[0]
        # Equal weights on a regular grid integrate smooth periodic functions spectrally.
        lengths = np.linalg.norm(group.lattice.cell, axis=1) / group.domain.size
        shape = tuple(math.ceil(length * (14 if group.dim > 2 else 60)) for length in lengths)
        nodes = grid_nodes(shape) @ torch.tensor(group.primitive.basis)
        _, first, counts = np.unique(
            group.orbit_labels(nodes), return_index=True, return_counts=True
        )
        nodes, roots = nodes[first], torch.tensor(counts / counts.sum()).sqrt()[:, None]

        _, norms, axes = torch.linalg.svd(roots * self._trial_functions(nodes), full_matrices=False)
        orthonormal = (axes.T / norms)[:, norms > 1e-7 * norms[0]]
        if orthonormal.shape[1] < num_functions:
            raise ValueError(
                f"Only {orthonormal.shape[1]} functions can be resolved; lower `num_functions`."
            )
        stiffness = 0
        for direction in group.cell.inverse():
            slopes = torch.autograd.functional.jvp(
                self._trial_functions, nodes, direction.expand_as(nodes)
            )[1]
            slopes = roots * slopes @ orthonormal
            stiffness = stiffness + slopes.T @ slopes
        eigenvalues, vectors = torch.linalg.eigh(stiffness)
        coefficients = orthonormal @ vectors[:, :num_functions]
        signs = (self._trial_functions(nodes[:1]) @ coefficients).sign()
        self.register_buffer("eigenvalues", eigenvalues[:num_functions].clamp(min=0))
        self.register_buffer("coefficients", coefficients * signs)

    def forward(self, x: ArrayLike) -> Tensor:
        """Evaluate at fractional points `... x d`."""
        return self._trial_functions(x) @ self.coefficients

    def _trial_functions(self, x: ArrayLike) -> Tensor:
        squares = image_squares(self.embedding(x), -self.centers)
        return nn.functional.pad(torch.exp(-squares / (2 * self.width**2)), (1, 0), value=1.0)
