"""A covariance between crystals of any elements and space groups."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from invariant_gp.kernels.base import add_whitened
from invariant_gp.kernels.matern import MaternProfile, squared_distances
from invariant_gp.representations.orbits import CrystalList, Orbits
from invariant_gp.representations.surroundings import BLOCKS

# A log length scale is the sum of three normal parts, with these prior standard deviations.
COMMON_SIGMA = 1.0  # the part that all features share
BLOCK_SIGMA = 0.5  # the part that the features of one block share
FEATURE_SIGMA = 0.8  # the part that is each feature's own
# The prior means of the log variances of the orbit Matern, the mean Matern and the linear term.
LOG_VARIANCES = 0.0, -1.0, -2.0
LOG_VARIANCE_SIGMA = 1.5  # the prior standard deviation of each log variance
# The length scale before training, in units of the crystals' root-mean-square distance from their
# mean in feature space.
INITIAL_LENGTH_SCALE = 1.5
MIN_INITIAL_LENGTH_SCALE = 0.05  # in feature units; keeps it positive for nearly equal crystals
ORBITS_AT_ONCE = 256  # rows in a block of the covariance, which then fits the processor's cache


class OrbitCovariance(Kernel):
    """The kernel's formula and parameters, on `Orbits`. `CrystalKernel` documents it."""

    raw_scales: Tensor
    raw_variances: Tensor

    def __init__(self, orbits: Orbits, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        means = orbits.averaged(orbits.features)
        spread = means.var(0, correction=0).sum().sqrt()
        self.units: Any = nn.Module()  # GPyTorch would batch a kernel's own buffers
        self.units.register_buffer("centre", means.mean(0))
        initial_length = (INITIAL_LENGTH_SCALE * spread).clamp(min=MIN_INITIAL_LENGTH_SCALE)
        self.units.register_buffer("length", initial_length)
        scales_per_term = 1 + len(BLOCKS) + sum(BLOCKS)
        add_whitened(self, raw_scales=2 * scales_per_term, raw_variances=len(LOG_VARIANCES))

    def between(self, first: Orbits, second: Orbits) -> Tensor:
        """The covariance `batch x n x m` of two lists of crystals, in the features' precision."""
        variances = self._variances.to(first.features)[..., None, None]
        # Autograd keeps every block in memory, so under it small blocks would save nothing.
        width = ORBITS_AT_ONCE * (8 if torch.is_grad_enabled() else 2)
        height = width if torch.is_grad_enabled() else ORBITS_AT_ONCE
        columns = [(part, *self._scaled(part)) for part in second.chunks(width)]
        result = first.features.new_empty(*self.batch_shape, len(first.sizes), len(second.sizes))
        start = 0
        for rows in first.chunks(height):
            sites, means, trends = self._scaled(rows)
            blocks = [
                variances[0] * rows.averaged(part.averaged(_matern(their_sites, sites)).mT)
                + variances[1] * _matern(means, their_means)
                + variances[2] * trends @ their_trends.mT
                for part, their_sites, their_means, their_trends in columns
            ]
            result[..., start : start + len(rows.sizes), :] = torch.cat(blocks, -1)
            start += len(rows.sizes)
        return result

    def variances(self, crystals: Orbits) -> Tensor:
        """The diagonal `batch x n` of `between(crystals, crystals)`."""
        parts = crystals.chunks(ORBITS_AT_ONCE)
        return torch.cat([self.between(p, p).diagonal(0, -2, -1).clone() for p in parts], -1)

    @property
    def _variances(self) -> Tensor:
        """The variances of the kernel's three terms, `3 x batch`."""
        prior_logs = self.raw_variances.new_tensor(LOG_VARIANCES)
        logs = prior_logs + LOG_VARIANCE_SIGMA * self.raw_variances
        return logs.exp().movedim(-1, 0)

    def _scaled(self, crystals: Orbits) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs of the three terms, divided by their length scales."""
        raw = self.raw_scales.unflatten(-1, (2, 1, -1))
        common, blocks, own = raw.split([1, len(BLOCKS), sum(BLOCKS)], -1)
        blocks = blocks.repeat_interleave(torch.tensor(BLOCKS), -1)
        logs = COMMON_SIGMA * common + BLOCK_SIGMA * blocks + FEATURE_SIGMA * own
        of_orbits, of_means = (self.units.length * logs.exp()).to(crystals.features).unbind(-3)
        centred = crystals.features - self.units.centre.to(crystals.features)
        means = crystals.averaged(centred)
        return centred / of_orbits, means / of_means, means / of_orbits


class CrystalKernel(OrbitCovariance):
    """A kernel over the crystals of a pool, whatever their elements and space groups.

    A crystal is the set of its Wyckoff orbits `a`, each with a share `w_a` of the atoms and a
    vector `z_a` for its element and surroundings. With the mean `m = sum of w_a z_a`,

    `k(A, B) = s1 sum over a, b of w_a w_b Matern(z_a, z_b) + s2 Matern(m_A, m_B) + s3 m_A . m_B`.

    Each feature is centred, and has its own length scales. The variances `s` are learned, so it
    needs no `ScaleKernel`; their priors suit standardised values. Inputs are `batch x n x D` rows
    of `pool.X`, without any input transform. It is not differentiable in its inputs.

    Args:
        pool: A `CrystalPool` that holds all crystals, for training and for prediction.
        **kwargs: `batch_shape`, as for any kernel.
    """

    def __init__(self, pool: CrystalList, **kwargs: Any) -> None:
        if not isinstance(pool, CrystalList):
            raise TypeError(f"Give a CrystalPool of the structures; got {type(pool).__name__}.")
        super().__init__(pool._orbits, **kwargs)
        self._pool = pool

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `batch x n x m`, or its diagonal."""
        # BoTorch repeats the training rows in every batch, so each crystal is taken only once.
        (first, i), (second, j) = (self._pool.rows(x).unique(return_inverse=True) for x in (x1, x2))
        orbits = self._pool._orbits
        batch = torch.arange(self.batch_shape.numel()).view(*self.batch_shape, 1)
        if diag and torch.equal(x1, x2):
            return self.variances(orbits.at(first)).view(-1, len(first))[batch, i].to(x1)
        matrix = self.between(orbits.at(first), orbits.at(second)).view(-1, len(first), len(second))
        if diag:
            return matrix[batch, i, j].to(x1)
        return matrix[batch[..., None], i[..., None], j[..., None, :]].to(x1)


def _matern(a: Tensor, b: Tensor) -> Tensor:
    return MaternProfile.apply(squared_distances(a, b), 0)
