"""Random invariant functions, as BoTorch sample paths."""

import math
import warnings
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from botorch.sampling.pathwise import (
    GeneralizedLinearPath,
    draw_kernel_feature_paths,
    draw_matheron_paths,
)
from botorch.sampling.pathwise.features import KernelEvaluationMap, gen_kernel_features
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from linear_operator import to_dense
from scipy import stats
from torch import Size, Tensor, nn

from invariant_gp.errors import TruncationWarning
from invariant_gp.kernels.lattice import LatticeKernel, translation_group
from invariant_gp.kernels.matern import SmoothMaternKernel
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier.cores import Features
from invariant_gp.models.interpolation import interpolated
from invariant_gp.models.paths import NUM_FEATURES, SeriesPath, SummedPath, own_paths
from invariant_gp.models.spectra import (
    MAX_FUNCTIONS,
    MAX_TAIL_SHARE,
    MIN_FUNCTIONS,
    TARGET_TAIL_SHARE,
    Spectrum,
    waves_of,
)
from invariant_gp.models.trainable import TrainableSample
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.transform import grid_shape
from invariant_gp.support.arrays import ArrayLike, as_points, in_chunks, is_plain
from invariant_gp.support.caches import one_pass
from invariant_gp.support.isolation import quiet_numerics, seeded, with_autograd
from invariant_gp.symmetry.group import CrystalGroup

MIN_SHORTCUT_POINTS = 50_000  # points from which an FFT, a grid's orbits or interpolation save time


class Samples(nn.Module):
    """Fixed random functions: points `... x D` to values `num_samples x ...`.

    They are differentiable, give the same values at every call, and cost time linear in the
    number of points. Several outputs add a last axis. `samples[0]` is one function, whose values
    have no first axis; a slice gives some of the functions, and iterating gives each in turn.
    """

    _scales: Tensor | None = None  # the weights' prior standard deviations; None for a posterior

    def __init__(
        self,
        paths: nn.Module,
        input_dim: int,
        group: CrystalGroup | None = None,
        count: int = 1,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        self.paths, self.input_dim, self._group = paths.requires_grad_(False), input_dim, group
        self._chosen: range | int = range(count)
        self._tolerance = tolerance

    def __len__(self) -> int:
        if isinstance(self._chosen, int):
            raise TypeError("This is one function. Call it on points.")
        return len(self._chosen)

    @property
    def group(self) -> CrystalGroup | None:
        """The group that the functions are known to have, with their cell; or None."""
        return self._group

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice) -> "Samples":
        part = Samples(self.paths, self.input_dim, self._group, tolerance=self._tolerance)
        if isinstance(self._chosen, int):
            raise TypeError("This is one function. Call it on points.")
        part._chosen, part._scales = self._chosen[index], self._scales
        return part

    def trainable(self) -> TrainableSample:
        """One function of the prior as a new module, whose parameters are its coefficients."""
        if not isinstance(self._chosen, int):
            raise TypeError("Choose one function to train, as in `samples[0].trainable()`.")
        if self._scales is None or self._group is None:
            raise TypeError("Only a function from `sample_prior` has coefficients to train.")
        paths: Any = self.paths
        weights = paths.weight[self._chosen].detach()
        scales = self._scales.to(weights)
        coefficients = (weights / scales).nan_to_num()  # a scale may be too small for a float
        return TrainableSample(paths.feature_map, scales, coefficients, self._group)

    def forward(self, x: ArrayLike) -> Tensor:
        """Evaluate at fractional points."""
        like = next(buffer for buffer in self.buffers() if buffer.is_floating_point())
        points = as_points(x, self.input_dim, like=like)
        values = self._by_row(points.reshape(-1, self.input_dim)).movedim(1, 0)
        values = values.reshape(len(values), *points.shape[:-1], *values.shape[2:])
        return values[self._chosen if isinstance(self._chosen, int) else list(self._chosen)]

    def _by_row(self, rows: Tensor) -> Tensor:
        group = self._group
        is_large = len(rows) >= MIN_SHORTCUT_POINTS
        has_shortcut = is_large and not rows.requires_grad and is_plain(rows)
        if not has_shortcut or group is None or group.dim != self.input_dim:
            return self._directly(rows)
        if isinstance(self.paths, SeriesPath) and group.dim <= 3:
            return self.paths.by_fft(rows, group)
        if len(group.rotations) > 1 and grid_shape(rows.numpy(force=True) % 1):
            labels = group.orbit_labels(rows)
            members = torch.empty(int(labels.max()) + 1, dtype=torch.long)
            members[labels] = torch.arange(len(rows))
            return self._directly(rows[members])[labels]
        if self._tolerance and group.dim <= 3:
            return interpolated(self._directly, rows, group, self._tolerance)
        return self._directly(rows)

    def _directly(self, rows: Tensor) -> Tensor:
        @one_pass()
        def evaluate(chunk: Tensor) -> Tensor:
            return self.paths(chunk).movedim(-1, 0)

        is_summed = any(isinstance(path, SummedPath) for path in self.paths.modules())
        return in_chunks(evaluate, rows, NUM_FEATURES // (8 if is_summed else 1))


@with_autograd()
def sample_prior(
    group: CrystalGroup,
    num_samples: int = 1,
    seed: int = 0,
    *,
    lengthscale: float | None = None,
    nu: float = 2.5,
    kernel: str | Kernel = "orbifold",
    spectrum: Spectrum | None = None,
) -> Samples:
    """Draw random invariant functions of zero mean and unit variance.

    Args:
        group: The group.
        num_samples: The number of functions.
        seed: The same seed gives the same functions. Global random state is left alone.
        lengthscale: In the cell's units. By default 0.4 times the fundamental domain's size.
        nu: The smoothness: 0.5, 1.5, 2.5 or `math.inf`; for the Fourier kernels any number > 0.
        kernel: `"orbifold"` for random features through the embedding; `"spectral"` for random
            Fourier coefficients; `"lattice"` for functions that are only periodic, with a law
            that is invariant. Or any invariant GPyTorch kernel of your own on fractional points,
            which brings its own length scale and variance.
        spectrum: In place of `lengthscale`, `nu` and `kernel`, the power of each wave, up to a
            factor. It is a function of a tensor of wave numbers `k = 2 pi / wavelength`, in
            inverse cell units.
    """
    if spectrum is not None:
        has_other_options = lengthscale is not None or nu != 2.5
        if has_other_options or kernel not in ("orbifold", "spectral") or num_samples < 1:
            raise ValueError("With a spectrum, give num_samples and no lengthscale, nu or kernel.")
        basis, shares = waves_of(group, spectrum)
        with seeded(seed):
            normals = torch.randn(num_samples, len(shares), dtype=torch.float64)
        return _series(basis, shares.sqrt(), normals, group)
    if isinstance(kernel, Kernel):
        if lengthscale is not None or nu != 2.5 or num_samples < 1:
            raise ValueError(
                "With a kernel of your own, give num_samples and no lengthscale or nu."
            )
        with seeded(seed):
            return _prior_samples(own_paths(kernel, group, num_samples), group)
    lengthscale = 0.4 * group.domain.size if lengthscale is None else lengthscale
    if not 0 < lengthscale < math.inf or num_samples < 1:
        raise ValueError(
            f"lengthscale and num_samples must be positive; got {lengthscale} and {num_samples}."
        )
    covariance: Kernel
    if kernel == "orbifold":
        if nu not in (0.5, 1.5, 2.5, math.inf):
            raise ValueError(
                f"nu={nu} needs kernel='spectral'; this one takes 0.5, 1.5, 2.5 or inf."
            )
        closed_forms = {math.inf: RBFKernel, 2.5: SmoothMaternKernel}
        base = closed_forms[nu]() if nu in closed_forms else MaternKernel(nu)
        covariance = OrbifoldKernel(group, base)
    elif kernel in ("spectral", "lattice"):
        kind = SpectralKernel if kernel == "spectral" else LatticeKernel
        base = covariance = _kernel_resolving(kind, group, nu, lengthscale)
    else:
        raise ValueError(f"kernel must be 'orbifold', 'spectral' or 'lattice'; got {kernel!r}.")
    base.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    with seeded(seed):
        features = gen_kernel_features(covariance, group.dim, NUM_FEATURES)
        weights = torch.randn(num_samples, features.num_outputs, dtype=torch.float64)
    if isinstance(covariance, SpectralKernel):
        symmetry = translation_group(group) if kernel == "lattice" else group
        return _series(covariance.basis, covariance.spectrum.detach().sqrt(), weights, symmetry)
    return _prior_samples(SummedPath(features, weights), group)


def _series(basis: FourierBasis, scales: Tensor, normals: Tensor, group: CrystalGroup) -> Samples:
    """The Fourier series of `S x m` standard normal coefficients, times `m` scales."""
    path = SeriesPath(Features(basis, None), normals * scales)
    return _prior_samples(path, group, scales.flatten())


def _prior_samples(
    paths: GeneralizedLinearPath, group: CrystalGroup, scales: Tensor | None = None
) -> Samples:
    samples = Samples(paths, group.dim, group, len(paths.weight))
    samples._scales = torch.ones_like(paths.weight[0]) if scales is None else scales
    return samples


def _kernel_resolving(
    kind: type[SpectralKernel], group: CrystalGroup, nu: float, lengthscale: float
) -> SpectralKernel:
    """A Fourier kernel with enough functions for a length scale. Warns if that takes too many.

    Under the Matern spectrum, `lambda l^2 / d` has the distribution `F(d, 2 nu)`, and for infinite
    `nu` that of `chi^2(d) / d`. By Weyl's law the count of functions grows as `lambda^(d/2)`.
    """
    kernel, dim = kind(group, nu, MIN_FUNCTIONS), group.dim
    unit = lengthscale**-2
    law = stats.chi2(dim, scale=unit) if nu == math.inf else stats.f(dim, 2 * nu, scale=dim * unit)
    shortfall = law.isf(TARGET_TAIL_SHARE) / float(kernel.basis.eigenvalues[-1])
    if shortfall > 1:
        count = len(kernel.basis.eigenvalues) * min(shortfall, MAX_FUNCTIONS) ** (dim / 2)
        kernel = kind(group, nu, math.ceil(min(count, MAX_FUNCTIONS)))
    if (tail := law.sf(float(kernel.basis.eigenvalues[-1]))) > MAX_TAIL_SHARE:
        warnings.warn(
            f"{len(kernel.basis.eigenvalues)} functions miss {tail:.0%} of the variance at "
            f"lengthscale={lengthscale:g} and nu={nu:g}, so the samples are too smooth. "
            "Raise either, or use kernel='orbifold'.",
            TruncationWarning,
            stacklevel=4,
        )
    return kernel


@with_autograd()
def sample_posterior(
    model: InvariantGP | FourierGP,
    num_samples: int = 1,
    seed: int = 0,
    *,
    tolerance: float | None = None,
) -> Samples:
    """Draw functions from a model's posterior, in the data's units.

    Args:
        model: A trained model. Later changes to it do not change the samples.
        num_samples: The number of functions.
        seed: The same seed gives the same functions. Global random state is left alone.
        tolerance: An error that is allowed, as a share of a sample's spread, such as 1e-3. At
            50,000 points or more, a sample is then interpolated where it is smooth enough.
    """
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"tolerance must be a positive share of the spread; got {tolerance}.")
    if num_samples < 1:
        raise ValueError(f"num_samples must be positive; got {num_samples}.")
    # BoTorch's default splits one Sobol sequence among the outputs, which biases each of them.
    normals = partial(torch.randn, dtype=torch.float64)

    def prior_sampler(**arguments: object) -> GeneralizedLinearPath:
        path = draw_kernel_feature_paths(
            **arguments, num_features=NUM_FEATURES, weight_generator=normals
        )
        if path.weight.ndim > 2 or path.output_transform is not None:
            return path
        return SummedPath(path.feature_map, path.weight, path.bias_module, path.input_transform)

    with seeded(seed), quiet_numerics(), torch.no_grad():
        paths = draw_matheron_paths(model.eval(), Size([num_samples]), prior_sampler)
    if isinstance(model, FourierGP) and model.num_outputs == 1:
        paths = SeriesPath(paths.feature_map, paths.weight)
    for part in paths.modules():
        if isinstance(part, KernelEvaluationMap) and part.output_transform is None:
            part.output_transform = to_dense  # lazy operators do not work under `torch.func`
    is_invariant = isinstance(model, FourierGP) or model.is_invariant
    group = model.group if is_invariant else None
    return Samples(deepcopy(paths), model.input_dim, group, num_samples, tolerance)


def joint_samples(model: Any, x: Tensor, count: int, seed: int = 0) -> Tensor:
    """Exact draws `count x n` from a model's posterior at points `n x D`."""
    with torch.no_grad():
        posterior = model.posterior(x).distribution
        variances, axes = torch.linalg.eigh(posterior.covariance_matrix)
    generator = torch.Generator().manual_seed(seed)
    normals = torch.randn(count, len(x), dtype=x.dtype, generator=generator)
    return posterior.mean + normals * variances.clamp(min=0).sqrt() @ axes.T
