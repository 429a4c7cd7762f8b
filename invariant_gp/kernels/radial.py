"""A field as unknown radial functions on its nuclei, plus a remainder that is largest near them."""

import math

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from invariant_gp.kernels.base import (
    MAX_SIGMAS,
    KernelFeatures,
    MappedKernel,
    Slopes,
    add_whitened,
    evaluate,
    slope_covariance,
    weighted_sum,
)
from invariant_gp.kernels.linear import LinearFeatureKernel
from invariant_gp.kernels.pair import enveloped_matern, log_normal
from invariant_gp.representations.pairs import PairFeatures

# Log-normal priors. Each is a median, and the standard deviation of the logarithm. Lengths are in
# angstroms, and amplitudes in standard deviations of the data. The first four are `RadialKernel`'s.
AMPLITUDE_PRIOR = 1.0, 1.5  # the amplitude of a radial function at 1 angstrom
DECAY_PRIOR = 0.7, 0.5  # the distance over which that amplitude falls by a factor e
# The radius within which a radial function is flat, as a pseudo-density is.
CORE_RADIUS_PRIOR = 0.4, 0.7
SMOOTHNESS_PRIOR = 1.0, 0.5  # a radial function's length scale in log(r)
# The next four describe the factor `a(x)` of `PeakedKernel`.
PEAK_CORE_RADIUS = 0.3  # angstrom, fixed: a peak levels off within this distance of its nucleus
PEAK_HEIGHT_PRIOR = 1.0, 1.5  # the height of a peak at 1 angstrom from its nucleus
PEAK_DECAY_PRIOR = 0.6, 0.5  # the distance over which a peak falls by a factor e
FLOOR_PRIOR = 0.1, 1.5  # the value of `a(x)` far from all atoms
# Amplitudes saturate at this value. With larger variances the smallest would be lost in rounding.
MAX_AMPLITUDE = 100.0


class RadialKernel(LinearFeatureKernel):
    """`f(x) = sum over nuclei of g_s(r)`: crystallography's independent-atom model.

    Each `g_s` is a Matern 5/2 process in `log(r^2 + core^2) / 2`, under an exponential envelope. So
    it levels off within a learned core, and is never extrapolated steeply into a nucleus unless
    the data show a cusp.
    """

    features: PairFeatures
    raw_amplitude: Tensor
    raw_decay: Tensor
    raw_core: Tensor
    raw_core_constraint: Interval
    raw_smoothness: Tensor

    def __init__(self, nuclei: PairFeatures, **kwargs: object) -> None:
        super().__init__(nuclei, **kwargs)
        count = nuclei.num_channels
        add_whitened(
            self, raw_amplitude=count, raw_decay=count, raw_core=count, raw_smoothness=count
        )

    def keep_cores_above(self, radii: Tensor | float) -> None:
        """Bound the learned cores from below, in angstroms: for all species, or for each.

        With a core smaller than the distance to the nearest training point, a steep cusp would be
        extrapolated towards the nucleus, where no data constrain it.
        """
        log_ratios = (torch.as_tensor(radii).double() / CORE_RADIUS_PRIOR[0]).log()
        least = (log_ratios / CORE_RADIUS_PRIOR[1]).clamp(-MAX_SIGMAS, 0)
        if least.ndim:
            least = least.expand_as(self.raw_core).flatten()  # as BoTorch reads bounds
        self.register_constraint("raw_core", Interval(least, MAX_SIGMAS, transform=None))

    def heighten(self, factor: Tensor) -> None:
        """Multiply the amplitudes by a factor for each member of the batch."""
        shift = factor.log()[..., None] / AMPLITUDE_PRIOR[1]
        self.raw_amplitude.data.add_(shift).clamp_(max=MAX_SIGMAS)

    def coefficient_covariance(self) -> Tensor:
        """The splines' covariance `batch x C x J x J`: Matern 5/2 under an envelope."""
        radii = self.features.radii.hypot(log_normal(self.raw_core, *CORE_RADIUS_PRIOR))
        decay_length = log_normal(self.raw_decay, *DECAY_PRIOR)
        envelope = torch.exp((1 - radii) / decay_length) * self.features.taper
        knots = radii.log() / log_normal(self.raw_smoothness, *SMOOTHNESS_PRIOR)
        amplitude = log_normal(self.raw_amplitude, *AMPLITUDE_PRIOR)
        return enveloped_matern(knots, _capped(amplitude * envelope))


class PeakedKernel(MappedKernel):
    """`a(x) a(y) k(x, y)`, where `a` is a floor plus a learned exponential on each nucleus."""

    raw_peak: Tensor
    raw_decay: Tensor
    raw_floor: Tensor

    def __init__(self, base_kernel: Kernel, nuclei: PairFeatures) -> None:
        super().__init__(batch_shape=base_kernel.batch_shape)
        self.base_kernel, self.features = base_kernel, nuclei
        add_whitened(self, raw_peak=nuclei.num_channels, raw_decay=nuclei.num_channels, raw_floor=1)

    @property
    def feature_map(self) -> nn.Module:
        """The radial features, in which `a` is linear."""
        return self.features

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        a, b = map(self._factor, self._map_pair(x1, x2, diag))
        return evaluate(self.base_kernel, x1, x2, diag) * ((a * b)[..., 0] if diag else a * b.mT)

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The covariance of derivatives, by the product rule on `a(x) a(y) k(x, y)`."""
        base, (features, derivatives) = self.base_kernel, self._map_slopes(slopes)
        a, da = self._factor(features), self._peaks(derivatives)
        points = other.points if isinstance(other, Slopes) else other
        k, dk = evaluate(base, slopes.points, points), slope_covariance(base, slopes, points)
        if not isinstance(other, Slopes):
            return (da * k + a * dk) * self._factor(self._map_values(other)).mT
        features, derivatives = self._map_slopes(other)
        b, db = self._factor(features).mT, self._peaks(derivatives).mT
        kd = slope_covariance(base, other, slopes.points).mT
        dkd = slope_covariance(base, slopes, other)
        return (da * k + a * dk) * db + (da * kd + a * dkd) * b

    def sampling_features(self, x: Tensor, base_features: nn.Module) -> Tensor:
        """The base kernel's random features, times `a(x)`."""
        return self.factor(x) * base_features(x)

    def sampling_sum(self, x: Tensor, weights: Tensor, base_features: nn.Module) -> Tensor:
        """The weighted sum of the base kernel's random features, times `a(x)`."""
        return self.factor(x) * weighted_sum(base_features, x, weights)

    def factor(self, x: Tensor) -> Tensor:
        """The factor `a(x)`, `... x n x 1`, at `... x n x D` points."""
        return self._factor(self._map(x))

    def steepen(self, factor: float) -> None:
        """Divide the peaks' decay lengths by a factor. Their heights at 1 angstrom stay."""
        self.raw_decay.data.sub_(math.log(factor) / PEAK_DECAY_PRIOR[1]).clamp_(min=-MAX_SIGMAS)

    def heighten(self, factor: Tensor) -> None:
        """Multiply the peaks by a factor for each member of the batch."""
        shift = factor.log()[..., None] / PEAK_HEIGHT_PRIOR[1]
        self.raw_peak.data.add_(shift).clamp_(max=MAX_SIGMAS)

    def _factor(self, features: Tensor) -> Tensor:
        return log_normal(self.raw_floor, *FLOOR_PRIOR) + self._peaks(features)

    def _peaks(self, features: Tensor) -> Tensor:
        radii = (self.features.radii**2 + PEAK_CORE_RADIUS**2).sqrt()
        decay = log_normal(self.raw_decay, *PEAK_DECAY_PRIOR)
        peaks = torch.exp((1 - radii) / decay) * self.features.taper
        heights = log_normal(self.raw_peak, *PEAK_HEIGHT_PRIOR)
        return features @ _capped(heights * peaks).flatten(-2)[..., None]


def _capped(amplitudes: Tensor) -> Tensor:
    return amplitudes / (1 + amplitudes / MAX_AMPLITUDE)


@GenKernelFeatures.register(PeakedKernel)
def _features(kernel: PeakedKernel, **sizes: int) -> KernelFeatures:
    base = gen_kernel_features(kernel.base_kernel, **sizes)
    return KernelFeatures(kernel, base.num_outputs, base)
