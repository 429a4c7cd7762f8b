"""Default kernels and likelihoods. Every prior is relative to the cell or to the data's spread."""

import math
from functools import partial
from typing import TypeVar

import torch
from botorch.utils.constraints import LogTransformedInterval
from gpytorch import Module, settings
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import NormalPrior
from torch import Size, Tensor

from invariant_gp.kernels.broken import BrokenSymmetryKernel
from invariant_gp.kernels.lattice import LatticeKernel
from invariant_gp.kernels.matern import BlockMaternKernel
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.kernels.separable import SeparableKernel
from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.representations.maps import Column, JointEmbedding
from invariant_gp.symmetry.group import CrystalGroup

# Variances relative to the data's. Their ratio keeps float64 Cholesky factors well defined.
NOISE_FLOOR = {torch.float64: 1e-8, torch.float32: 1e-4}
MAX_SIGNAL = 1e3

M = TypeVar("M", bound=Module)


def likelihood(batch: Size, dtype: torch.dtype = torch.float64) -> GaussianLikelihood:
    """Learned noise, from none to all of the variance."""
    bounds = LogTransformedInterval(NOISE_FLOOR[dtype], 2.0)
    result = GaussianLikelihood(batch_shape=batch, noise_constraint=bounds).double()
    with_prior(result.noise_covar, "raw_noise", math.log(1e-4), 4.0).raw_noise.data.fill_(
        math.log(1e-2)
    )
    return result


def small_fixed_noise(dtype: torch.dtype) -> settings.min_fixed_noise:
    """A context in which GPyTorch accepts known noise down to our floor."""
    return settings.min_fixed_noise(NOISE_FLOOR[dtype] / 4, NOISE_FLOOR[dtype] / 4)


def orbifold(embedding: JointEmbedding, batch: Size) -> OrbifoldKernel:
    """Matern 5/2 on the embedding, with length scales near the features' spreads."""
    base = BlockMaternKernel(embedding.blocks, embedding.spreads, batch_shape=batch)
    return OrbifoldKernel(embedding, with_prior(base, "raw_lengthscale", 0.0, 1.0))


def spectral(
    group: CrystalGroup,
    nu: float,
    num_functions: int,
    widths: list[float],
    batch: Size,
    kind: type[SpectralKernel] = SpectralKernel,
) -> Kernel:
    """A spectral kernel, times Matern 5/2 on any further columns of the given widths."""
    size = group.domain.size
    kernel = kind(
        group,
        nu,
        num_functions,
        batch_shape=batch,
        active_dims=range(group.dim) if widths else None,
        lengthscale_constraint=LogTransformedInterval(1e-2 * size, 1e2 * size),
    )
    with_prior(kernel, "raw_lengthscale", math.log(size / 2), 1.5)
    if not widths:
        return kernel
    columns = JointEmbedding(list(enumerate(map(Column, widths), group.dim)))
    return SeparableKernel(kernel, orbifold(columns, batch))


def scaled(kernel: Kernel, variance: float = 1.0) -> ScaleKernel:
    """The kernel times a learned variance, which starts at the given one."""
    bounds = LogTransformedInterval(1e-10, MAX_SIGNAL)
    result = ScaleKernel(
        kernel, batch_shape=kernel.batch_shape, outputscale_constraint=bounds
    ).double()
    return with_prior(result, "raw_outputscale", math.log(variance), 3.0)


def with_broken_symmetry(kernel: Kernel, group: CrystalGroup, widths: list[float]) -> Kernel:
    """Add a term that is only lattice-periodic, and small unless the data say otherwise."""
    term = spectral(group, 1.5, 1024, widths, kernel.batch_shape, LatticeKernel)
    return BrokenSymmetryKernel(kernel, scaled(term, 1e-2))


def with_prior(module: M, parameter: str, mean: float, deviation: float) -> M:
    """Start a raw parameter at `mean`, under a normal prior that survives pickling."""
    getattr(module, parameter).data.fill_(mean)
    getter, setter = partial(_get, name=parameter), partial(_set, name=parameter)
    module.register_prior(f"{parameter}_prior", NormalPrior(mean, deviation), getter, setter)
    return module


def _get(module: Module, name: str) -> Tensor:
    return getattr(module, name)


def _set(module: Module, value: Tensor, name: str) -> None:
    getattr(module, name).data.copy_(value)
