"""BoTorch's linear sample paths, with faster ways to evaluate them."""

from contextlib import suppress
from copy import deepcopy
from typing import Any

import torch
from botorch.sampling.pathwise import GeneralizedLinearPath
from botorch.sampling.pathwise.features import gen_kernel_features
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from invariant_gp.errors import SymmetryError
from invariant_gp.kernels.base import held, weighted_sum
from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.graph import uniform_points
from invariant_gp.symmetry.group import CrystalGroup

NUM_FEATURES = 2048  # random features per path; more match the kernel better, at a linear cost
NUM_LANDMARKS = 2000  # Nystrom points in the fundamental domain, if random features fail
# Random features are rejected if they miss the kernel by more than this share of its variance,
# which is more than sampling error explains.
MAX_FEATURE_ERROR = 0.2


class SummedPath(GeneralizedLinearPath):
    """Weights `S x F` on a kernel's features, which are summed without being stored."""

    def forward(self, x: Tensor, **kwargs: object) -> Tensor:
        """The `S` samples' values `S x n` at `n x D` points."""
        values = weighted_sum(self.feature_map, x, self.weight).T
        return values if self.bias_module is None else values + self.bias_module(x)


class SeriesPath(GeneralizedLinearPath):
    """Weights `S x F` on `Features`: a Fourier series, and any radial part."""

    def by_fft(self, x: Tensor, group: CrystalGroup) -> Tensor:
        """The `S` samples' values `n x S` at many points `n x d`, by a non-uniform FFT."""
        return self.feature_map.by_fft(x, self.weight, group)


class LandmarkFeatures(nn.Module):
    """Nystrom's features of any kernel: exact at the landmarks, and smooth between them."""

    def __init__(self, kernel: Kernel, landmarks: Tensor) -> None:
        super().__init__()
        variances, axes = torch.linalg.eigh(kernel(landmarks).to_dense())
        kept = variances > 1e-10 * variances[-1]
        self.covariance, self.num_outputs = kernel, int(kept.sum())
        self.tables = held(landmarks=landmarks, whitening=axes[:, kept] / variances[kept].sqrt())

    def forward(self, x: Tensor) -> Tensor:
        """Map `n x d` to `n x num_outputs`."""
        return self.covariance(x, self.tables.landmarks).to_dense() @ self.tables.whitening


@torch.no_grad()
def own_paths(kernel: Kernel, group: CrystalGroup, count: int) -> SummedPath:
    """Prior samples of a copy of the user's kernel, which must be invariant."""
    if kernel.batch_shape:
        raise ValueError("Give one kernel, not a batch of them.")
    kernel, x = deepcopy(kernel).double().eval(), sobol(32, group.dim)
    covariance = kernel(x).to_dense()
    images = group.orbit(x[:2]).flatten(0, 1) + 1  # a lattice translation too
    changes = kernel(images, x).to_dense().view(2, -1, len(x)) - covariance[:2, None]
    if changes.abs().max() > 1e-4 * covariance.max():
        raise SymmetryError(
            f"This kernel is not invariant under {group.name}. Make it so, as with "
            "`OrbifoldKernel(group, kernel)`."
        )
    features = _random_features(kernel, x, covariance)
    features = features or LandmarkFeatures(kernel, uniform_points(group, NUM_LANDMARKS))
    return SummedPath(features, torch.randn(count, features.num_outputs, dtype=x.dtype))


def _random_features(kernel: Kernel, x: Tensor, covariance: Tensor) -> Any:
    """BoTorch's random features, or None unless they give the `covariance` of `n x d` points."""
    with suppress(NotImplementedError):
        features = gen_kernel_features(kernel, x.shape[1], NUM_FEATURES)
        error = (features(x) @ features(x).T - covariance).abs().max()
        if error < MAX_FEATURE_ERROR * covariance.max():
            return features
    return None
