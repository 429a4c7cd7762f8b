"""Features of a crystal's parameters that are the same for all its descriptions.

Each module maps points `... x D` to `... x sum(blocks)`, and is a part of a `JointEmbedding`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from invariant_gp.representations.fourier import FourierBasis, Tables
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.representations.placements import StrainedPlacement
from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import indices_within
from invariant_gp.symmetry.normaliser import Normaliser

# These three sizes of `PooledOrbifold` trade detail against the cost of each evaluation.
MIN_HARMONICS = 16  # invariant Fourier functions that embed one atom's orbifold
NUM_LATTICE_WAVES = 8  # random Fourier features of the cell alone
NUM_JOINT_WAVES = 32  # random Fourier features of the cell and the atoms together
SHELL_RADII = np.geomspace(1.4, 5.5, 10)  # angstrom, from a short bond to the second neighbours
SHELL_WIDTH = 0.2  # the standard deviation of a shell in log(r): about the shells' spacing
# The largest 1 / d of a reflection, in 1/angstrom. The phases of finer reflections change too
# quickly with the positions to be learned.
RESOLUTION = 0.55
# A small cell goes beyond `RESOLUTION` to have about the first number of distinct reflections.
# No cell uses more than the second, which bounds the number of features.
REFLECTION_COUNT_RANGE = 8, 40
DAMPING_B = 6.0  # square angstroms: B in exp(-B / d^2), which damps as a Debye-Waller factor does
# A feature whose standard deviation is below this share of the largest is taken to be fixed by
# symmetry, and is dropped.
MIN_RELATIVE_SPREAD = 1e-6


class CrystalFeatures(Tables):
    """The features that vary over a sample of the points, with each block's spread."""

    kept: Tensor
    blocks: list[int]
    spreads: list[float]

    def forward(self, x: Tensor) -> Tensor:
        """The features `... x sum(blocks)` at `... x D` points."""
        rows = self._all_features(x.reshape(-1, x.shape[-1]))
        return rows[:, self.kept].reshape(*x.shape[:-1], len(self.kept))

    def _all_features(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _keep_varying_features(self, sample: Tensor, sizes: list[int] | None = None) -> None:
        spreads = self._all_features(sample).std(0)
        varies = spreads > MIN_RELATIVE_SPREAD * spreads.max() + 1e-12
        blocks = [block[block > 0] for block in (spreads * varies).split(sizes or len(spreads))]
        self._store(
            kept=varies.nonzero()[:, 0],
            input_dim=sample.shape[1],
            blocks=[len(block) for block in blocks if len(block)],
            spreads=[float(block.norm()) for block in blocks if len(block)],
        )


class PooledOrbifold(CrystalFeatures):
    """The orbifold embedding of all atoms, averaged over the group's normaliser.

    With `v(x)` the cell's shape and each species' sum of `rho` over its atoms, the features are
    `mean over n of cos(w_j . v(n x) + b_j)`. Their products approximate the RBF kernel on `v`,
    averaged over the normaliser (Raj et al., AISTATS 2017). On a polar axis, the origin is put on
    each orbit of one species in turn.

    Args:
        placement: Gives one atom of each of `A` orbits, in the tabulated setting of `group`.
        shares: `S x A`: each orbit's share of the atoms of each species.
        group: The space group.
        changes: The group's normaliser.
        sample: Typical points `n x D`, which set the scales.
    """

    basis: FourierBasis
    placement: StrainedPlacement
    shares: Tensor
    anchors: Tensor
    polar: Tensor
    rotations: Tensor
    translations: Tensor
    frequencies: Tensor

    def __init__(
        self,
        placement: StrainedPlacement,
        shares: np.ndarray,
        group: CrystalGroup,
        changes: Normaliser,
        sample: Tensor,
    ) -> None:
        super().__init__()
        anchors = np.flatnonzero(shares[(shares > 0).sum(1).argmin()])
        self._store(
            placement=placement,
            shares=shares,
            anchors=anchors if changes.polar.any() else anchors[:1],
            basis=FourierBasis.whole_shells(group, MIN_HARMONICS + 1),
            **changes._asdict(),
        )
        self._drop_repeats()
        shapes, sums = (part.flatten(0, 1) for part in self._descriptions(sample))
        damping = self.basis.eigenvalues[1:].rsqrt().repeat(len(shares))
        scales = [_scale(shapes).expand(shapes.shape[1]), damping * _scale(sums * damping)]
        generator = torch.Generator().manual_seed(0)
        size = shapes.shape[1] + sums.shape[1], NUM_LATTICE_WAVES + NUM_JOINT_WAVES
        frequencies = torch.randn(size, dtype=torch.float64, generator=generator)
        frequencies[shapes.shape[1] :, :NUM_LATTICE_WAVES] = 0
        self._store(frequencies=frequencies * torch.cat(scales)[:, None])
        self._keep_varying_features(sample, [NUM_LATTICE_WAVES, NUM_JOINT_WAVES])

    def _descriptions(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For `n x D` points, the `k` descriptions' cell shapes `n x k x 6` and sums of `rho`."""
        positions, cells = self.placement(x)
        pinned = positions[:, None] - (positions[:, self.anchors] @ self.polar.T)[:, :, None]
        images = pinned[:, :, None] @ self.rotations.mT + self.translations[:, None]
        sums = (self.shares @ self.basis(images)[..., 1:]).flatten(3).flatten(1, 2)
        axes = self.rotations.inverse().mT @ cells[:, None]
        lengths = axes.norm(dim=3)
        cosines = (axes * axes.roll(1, 2)).sum(3) / (lengths * lengths.roll(1, 2))
        return torch.cat([lengths.log(), cosines], 2).repeat(1, len(self.anchors), 1), sums

    def _drop_repeats(self) -> None:
        """Keep one of each set of normaliser maps that differ only by an operation of the group."""
        images = self.basis(sobol(1, 3) @ self.rotations.mT + self.translations[:, None])
        marks = torch.cat([images.flatten(1), self.rotations.flatten(1)], 1)
        is_repeat = (torch.cdist(marks, marks) < 1e-5).tril(-1).any(1)
        self.rotations = self.rotations[~is_repeat]
        self.translations = self.translations[~is_repeat]

    def _all_features(self, x: Tensor) -> Tensor:
        angles = torch.cat(self._descriptions(x), 2) @ self.frequencies
        phases = torch.arange(angles.shape[2]).to(angles) * math.pi * (3 - math.sqrt(5))
        return (angles + phases).cos().mean(1)


def _scale(rows: Tensor) -> Tensor:
    """The factor that gives `n x m` rows a spread of 1; or 0 if they are all the same."""
    spread = rows.std(0).norm()
    return torch.where(spread > 1e-9, 1 / spread, 0)


class Distances(CrystalFeatures):
    """For each pair of species, `sum over pairs of exp(-log(r / r_j)^2 / (2 w^2)) / r^2`.

    This is the pair's radial distribution function in ten shells. It fades out at the cutoff.
    """

    pairs: PairFeatures
    weights: Tensor

    def __init__(self, pairs: PairFeatures, sample: Tensor) -> None:
        super().__init__()
        radii = pairs.radii.clamp(min=0.5)[:, None]
        shells = torch.exp(-((radii / torch.tensor(SHELL_RADII)).log() / SHELL_WIDTH).square() / 2)
        self._store(pairs=pairs, weights=shells * (1 - (radii / pairs.cutoff) ** 2) ** 2 / radii**2)
        self._keep_varying_features(sample)

    def _all_features(self, x: Tensor) -> Tensor:
        return (self.pairs(x).unflatten(1, (-1, len(self.weights))) @ self.weights).flatten(1)


class Patterson(CrystalFeatures):
    """For species s and t, `Re F_s(h) conj F_t(h) exp(-B / d_h^2)` of the structure factors `F`.

    These are the Fourier coefficients of the partial Patterson functions. Reflections that the
    normaliser exchanges are summed.

    Args:
        placement: Gives the `N` atoms of a primitive cell.
        members: `S x N`: whether each atom is of each species.
        laue: The rotations `g x 3 x 3` of that cell's coordinates, with the inversion.
        changes: The rotations of the normaliser, one of each coset.
        sample: Typical points `n x D`.
    """

    placement: StrainedPlacement
    members: Tensor
    indices: Tensor
    classes: Tensor

    def __init__(
        self,
        placement: StrainedPlacement,
        members: np.ndarray,
        laue: np.ndarray,
        changes: np.ndarray,
        sample: Tensor,
    ) -> None:
        super().__init__()
        cell = placement(sample.mean(0, keepdim=True))[1][0].numpy()
        classes = _reflection_classes(np.linalg.inv(cell).T, laue, changes)
        self._store(
            placement=placement,
            members=members.astype(float),
            indices=np.array([h for members in classes for h in members], dtype=float),
            classes=np.eye(len(classes)).repeat(list(map(len, classes)), axis=0),
        )
        self._keep_varying_features(sample)

    def _all_features(self, x: Tensor) -> Tensor:
        positions, cells = self.placement(x)
        angles = 2 * math.pi * positions @ self.indices.T
        real, imaginary = self.members @ angles.cos(), self.members @ angles.sin()
        s, t = torch.triu_indices(len(self.members), len(self.members))
        damping = torch.exp(-DAMPING_B * (cells.inverse() @ self.indices.T).square().sum(1))
        products = real[:, s] * real[:, t] + imaginary[:, s] * imaginary[:, t]
        return (products * damping[:, None] @ self.classes).flatten(1)


def _reflection_classes(
    reciprocal: np.ndarray, laue: np.ndarray, changes: np.ndarray
) -> list[list[tuple[float, ...]]]:
    """The lowest reflections, one of each star, grouped into classes that `changes` exchange."""
    reciprocal_volume = abs(np.linalg.det(reciprocal))
    least_radius = (len(laue) * REFLECTION_COUNT_RANGE[0] * reciprocal_volume / 4) ** (1 / 3)
    indices = indices_within(reciprocal, max(RESOLUTION, least_radius))
    classes: list[list[tuple[float, ...]]] = []
    for h in indices[np.linalg.norm(indices @ reciprocal, axis=1).argsort(kind="stable")[1:]]:
        stars = sorted({max(map(tuple, (image @ laue).tolist())) for image in h @ changes})
        if stars not in classes:
            classes.append(stars)
        if len(classes) == REFLECTION_COUNT_RANGE[1]:
            break
    return classes
