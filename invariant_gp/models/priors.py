"""Default kernels and likelihoods. Every prior is relative to the cell or to the data's spread."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from botorch.utils.constraints import LogTransformedInterval
from gpytorch import settings
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Size

from invariant_gp.kernels.base import with_prior
from invariant_gp.kernels.broken import BrokenSymmetryKernel
from invariant_gp.kernels.lattice import LatticeKernel
from invariant_gp.kernels.matern import BlockMaternKernel
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.kernels.pair import PairKernel
from invariant_gp.kernels.radial import PeakedKernel, RadialKernel
from invariant_gp.kernels.separable import SeparableKernel
from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.representations.maps import Column, JointEmbedding
from invariant_gp.representations.pairs import Densities, PairFeatures
from invariant_gp.support.isolation import process_settings
from invariant_gp.symmetry.group import CrystalGroup

# The smallest noise variance and the largest signal variance, relative to the data's variance.
# Their ratio keeps float64 Cholesky factors well defined.
NOISE_FLOOR = {torch.float64: 1e-8, torch.float32: 1e-4}
MAX_SIGNAL = 1e3

NON_RADIAL_SHARE = 0.1  # the share of a field's variance that radial functions should leave
ENERGY_LOG_STD = 2.0  # the prior standard deviation of the log of an energy term's variance
# The prior medians of the standard deviations of two terms of an energy.
REMAINDER_STD = 0.1  # eV; the orbifold term, which learns only what the other terms leave
MANY_BODY_STD = 0.5  # eV; the many-body term, on embedded-atom densities


class NoisePrior(NamedTuple):
    """A log-normal prior on a noise variance, with the value at which training starts."""

    start: float
    median: float
    log_std: float

    def on(self, module: Any) -> Any:
        """Set this prior and its starting value on a module's `raw_noise`."""
        with_prior(module, "raw_noise", math.log(self.median), self.log_std)
        module.raw_noise.data.fill_(math.log(self.start))
        return module


# Each pair holds the noise priors of the values and of the gradients. The first pair is for
# arbitrary data, and the second for calculated energies, which are precise to about 1 meV.
ANY_NOISE = NoisePrior(1e-2, 1e-4, 4.0), NoisePrior(math.exp(-6), math.exp(-6), 4.0)
CALCULATED_NOISE = NoisePrior(1e-6, 1e-6, 2.0), NoisePrior(1e-4, 1e-4, 2.0)


def likelihood(
    batch: Size, dtype: torch.dtype = torch.float64, prior: NoisePrior = ANY_NOISE[0]
) -> GaussianLikelihood:
    """A likelihood whose learned noise may explain from almost none to all of the variance."""
    bounds = LogTransformedInterval(NOISE_FLOOR[dtype], 2.0)
    result = GaussianLikelihood(batch_shape=batch, noise_constraint=bounds).double()
    prior._replace(start=max(prior.start, 2 * NOISE_FLOOR[dtype])).on(result.noise_covar)
    return result


@contextmanager
def small_fixed_noise(dtype: torch.dtype) -> Iterator[None]:
    """A context in which GPyTorch accepts known noise down to our floor."""
    with process_settings, settings.min_fixed_noise(NOISE_FLOOR[dtype] / 4, NOISE_FLOOR[dtype] / 4):
        yield


def orbifold(embedding: Any, batch: Size) -> OrbifoldKernel:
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


def scaled(kernel: Kernel, variance: float = 1.0, log_deviation: float = 3.0) -> ScaleKernel:
    """The kernel times a learned variance, whose prior median is `variance`."""
    bounds = LogTransformedInterval(1e-10, MAX_SIGNAL)
    result = ScaleKernel(
        kernel, batch_shape=kernel.batch_shape, outputscale_constraint=bounds
    ).double()
    return with_prior(result, "raw_outputscale", math.log(variance), log_deviation)


def with_broken_symmetry(kernel: Kernel, group: CrystalGroup, widths: list[float]) -> Kernel:
    """Add a term that is only lattice-periodic, and small unless the data say otherwise."""
    term = spectral(group, 1.5, 1024, widths, kernel.batch_shape, LatticeKernel)
    return BrokenSymmetryKernel(kernel, scaled(term, 1e-2))


def with_bonds(
    orbifold_term: Kernel, pairs: PairFeatures, scale: float, batch: Size
) -> list[Kernel]:
    """The terms of an energy: pair potentials, a many-body part, and the rest, which is small.

    Their priors are in eV, times `scale`, so they apply even to one value, which has no spread.
    """
    densities = Densities(pairs)
    return [
        scaled(orbifold_term, (scale * REMAINDER_STD) ** 2, ENERGY_LOG_STD),
        PairKernel(pairs, scale, batch_shape=batch),
        scaled(orbifold(densities, batch), (scale * MANY_BODY_STD) ** 2, ENERGY_LOG_STD),
    ]


def with_nuclei(
    orbifold_term: Kernel, nuclei: PairFeatures, scale: float, batch: Size
) -> list[Kernel]:
    """The terms of a field: the orbifold term, amplified at the nuclei, and radial functions."""
    peaked = scaled(PeakedKernel(orbifold_term, nuclei), scale**2 * NON_RADIAL_SHARE)
    return [peaked, scaled(RadialKernel(nuclei, batch_shape=batch), scale**2)]
