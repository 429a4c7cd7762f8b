"""The spectral GP in weight space: exact, at a cost linear in the number of points."""

import math
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import GeneralizedLinearPath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from invariant_gp._arrays import cholesky, in_chunks
from invariant_gp._caches import remembered
from invariant_gp.kernels.base import Slopes
from invariant_gp.models import priors
from invariant_gp.models.base import Predictor, set_batch_shape
from invariant_gp.models.fourier.fantasies import series_gp
from invariant_gp.models.fourier.statistics import Statistics, product_basis
from invariant_gp.models.transforms import fixed_standardize
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.transform import ModeBox, inverse_fourier_transform
from invariant_gp.symmetry.group import CrystalGroup

DIRECT_LIMIT = 2000  # above this many points, a non-uniform FFT beats summing the basis


class FourierGP(Predictor, Model, FantasizeMixin):
    """The GP with a `SpectralKernel`, held as a posterior over its coefficients.

    Get one from `fit` on large data, or from `fit_chunks`: the constructor is internal. It keeps
    sufficient statistics instead of the points, and serves as a BoTorch model.

    Attributes:
        truncated: Whether more basis functions would still have helped. The residual variance
            then counts as part of the function, and so widens the intervals.
    """

    group: CrystalGroup
    moments: Tensor
    projections: Tensor
    squares: Tensor
    num_points: Tensor

    def __init__(
        self,
        group: CrystalGroup,
        products: FourierBasis,
        statistics: Statistics,
        size: int,
        nu: float,
    ) -> None:
        super().__init__()
        self.group, self.input_dim, self.metadata, self.nu = group, group.dim, {}, nu
        self.kernel_name, self.truncated = "spectral", False
        batch = statistics.scale.shape
        self.covar_module = priors.scaled(priors.spectral(group, nu, 1, [], batch))
        self.covar_module.base_kernel.basis = products.first(size)
        self.likelihood = priors.likelihood(batch)
        self.products = products.first(len(product_basis(group, self.basis).eigenvalues))
        moments = statistics.moments[: len(self.products.eigenvalues)]
        statistics = statistics._replace(
            moments=moments, projections=statistics.projections[:, :size]
        )
        for name, value in statistics._asdict().items():
            self.register_buffer(name, value.clone())

    @property
    def basis(self) -> FourierBasis:
        """The `m` basis functions."""
        return self.covar_module.base_kernel.basis

    @property
    def num_outputs(self) -> int:
        """The number `k` of outputs."""
        return len(self.scale)

    @property
    def batch_shape(self) -> torch.Size:
        """Always empty."""
        return torch.Size()

    @property
    def output_scale(self) -> Tensor:
        """What each of the `k` outputs is divided by."""
        return self.scale

    @property
    def noise(self) -> Tensor:
        """The variance `k` of the standardised residuals: noise, and what the basis cannot hold."""
        return self.likelihood.noise[:, 0] + self.known_noise

    @property
    def noise_std(self) -> Tensor:
        """The standard deviation `k` of the observation noise, in the data's units."""
        return (self.noise.detach() * self.scale**2 - self.unresolved).clamp(min=0).sqrt()

    def _prior_variances(self) -> Tensor:
        return self.covar_module.outputscale[:, None] * self.covar_module.base_kernel.spectrum[:, 0]

    @property
    def _gram(self) -> Tensor:
        def compute() -> Tensor:
            size = len(self.basis.eigenvalues)
            return ModeBox(self.products, self.group).gram(self.moments, size).to(self.moments)

        return remembered(self.products, "gram", compute, self.moments)

    @torch.no_grad()
    def _solve(self) -> tuple[Tensor, Tensor, Tensor]:
        """For coefficients over their prior deviations: mean, covariance root, and its pivots."""
        scales = (self._prior_variances() / self.noise[:, None]).sqrt()
        precision = (scales[:, :, None] * self._gram).mul_(scales[:, None, :])
        precision.diagonal(0, 1, 2).add_(1)
        norms = precision.diagonal(0, 1, 2).sqrt()  # so that any jitter is relative
        factor = cholesky(precision.div_(norms[:, :, None]).div_(norms[:, None, :]))
        del precision
        root = _inverse_lower(factor).div_(norms[:, None, :])
        targets = scales * self.projections / self.noise[:, None].sqrt()
        mean = torch.cholesky_solve((targets / norms)[..., None], factor)[..., 0] / norms
        return mean, root, factor.diagonal(0, 1, 2) * norms

    def log_evidence(self) -> Tensor:
        """The log marginal likelihood of the standardised data, with exact first derivatives."""
        mean, root, pivots = self._solve()
        variances, noise = self._prior_variances(), self.noise
        with torch.no_grad():
            misfit = (self.squares - (self.projections * mean * variances.sqrt()).sum(1)) / noise
            value = -(
                misfit + self.num_points * torch.log(2 * math.pi * noise)
            ) / 2 - pivots.log().sum(1)
            resolved = 1 - root.norm(dim=1).square()
            by_variance = (mean.square() - resolved) / 2
            by_noise = (misfit - mean.square().sum(1) - self.num_points + resolved.sum(1)) / 2
        linear = (by_variance * variances.log()).sum() + (by_noise * noise.log()).sum()
        return value.sum() + linear - linear.detach()

    def _weights(self) -> tuple[Tensor, Tensor]:
        """`coefficients`, less the data's mean."""

        def compute() -> tuple[Tensor, Tensor]:
            mean, root, _ = self._solve()
            deviations = self._prior_variances().sqrt() * self.scale[:, None]
            return mean * deviations, root.mul_(deviations[:, None])

        return remembered(self, "weights", compute)

    @property
    def unresolved(self) -> Tensor:
        """The variance `k`, in the data's units, that truncation adds to every prediction."""
        return self.truncated * self.likelihood.noise[:, 0].detach() * self.scale**2

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The posterior mean `k x m` of the coefficients, and `R` with covariance `R.mT @ R`."""
        mean, root = self._weights()
        return mean + self.offset[:, None] * (self.basis.eigenvalues == 0), root

    def _variance_coefficients(self) -> list[Tensor]:
        """The posterior variance is itself an invariant function, within the product basis."""

        def compute() -> list[Tensor]:
            box = ModeBox(self.products, self.group)
            return [box.quadratic_form(root.T @ root) for root in self._weights()[1]]

        return remembered(self, "variance", compute)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at `batch x q x d` points, as for any BoTorch model.

        As there, a tensor of `observation_noise` holds variances of the *standardised* outputs.
        """
        mean, root = self.coefficients()
        values = self.basis(X)
        unit = self.scale**2 if isinstance(observation_noise, Tensor) else self.noise_std**2
        added = (self.unresolved + observation_noise * unit).expand(
            *values.shape[:-1], self.num_outputs
        )
        outputs = []
        for i in output_indices or range(self.num_outputs):
            spread = values @ root[i].T
            covariance = to_linear_operator(spread @ spread.mT) + DiagLinearOperator(added[..., i])
            outputs.append(MultivariateNormal(values @ mean[i], covariance))
        joint = (
            MultitaskMultivariateNormal.from_independent_mvns(outputs)
            if outputs[1:]
            else outputs[0]
        )
        posterior = GPyTorchPosterior(joint)
        return (
            posterior
            if posterior_transform is None
            else posterior_transform(posterior=posterior, X=X)
        )

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Model:
        """This model, having also seen `batch x n x d` points with `batch x n x k` values.

        As in BoTorch, `noise` holds variances of the *standardised* outputs. The result is a
        `FourierGP`, unless it is a batch or must be differentiable, as fantasies are.
        """
        X = X.expand(*Y.shape[:-1], -1)
        usual = (self.noise_std / self.scale) ** 2
        noise = (usual if noise is None else noise).expand_as(Y)
        unresolved = self.unresolved / self.scale**2
        weights = self.noise.detach() / (noise + unresolved).clamp(min=priors.NOISE_FLOOR[X.dtype])
        fantasy = Y.ndim > 2 or X.requires_grad or Y.requires_grad
        # The outputs share their Gram matrix, and so must weight a point alike.
        if fantasy or not torch.allclose(weights, weights[..., :1]):
            transform = fixed_standardize(self.offset, self.scale)
            return series_gp(self.basis, *self._weights(), unresolved, transform, X, Y, noise)
        model, weights, z = deepcopy(self), weights[:, 0], (Y - self.offset) / self.scale
        model.moments += weights @ self.products(X)
        model.projections += weights * z.T @ self.basis(X)
        model.squares += weights @ z**2
        model.num_points += len(X)
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of some of the outputs."""
        model = deepcopy(self)
        for parameter in model.parameters():
            parameter.data = parameter.data[idcs]
        for name in ("projections", "squares", "offset", "scale", "known_noise"):
            setattr(model, name, getattr(self, name)[idcs])
        set_batch_shape(model.covar_module, torch.Size([len(idcs)]))
        return model

    def mean_on_grid(self, shape: tuple[int, ...]) -> Tensor:
        """The posterior mean on a regular grid, by one FFT. `predict_grid` adds the deviation."""
        self._grid_group(shape)
        grids = [
            inverse_fourier_transform(self.basis, mean, shape) for mean in self.coefficients()[0]
        ]
        return torch.stack(grids, -1).squeeze(-1)

    def predict_grid(self, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation on a regular grid over the cell, starting at 0."""
        mean = self.mean_on_grid(shape)
        grids = [
            inverse_fourier_transform(self.products, c, shape)
            for c in self._variance_coefficients()
        ]
        return mean, (torch.stack(grids, -1).clamp(min=0) + self.unresolved).sqrt().squeeze(-1)

    @property
    def _like(self) -> Tensor:
        return self.scale

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(x) <= DIRECT_LIMIT or x.requires_grad:
            mean, variance = self._linear_moments(self.basis, x)
            return mean + self.offset, variance + self.unresolved
        narrow, wide = ModeBox(self.basis, self.group), ModeBox(self.products, self.group)
        mean = torch.stack([narrow.synthesize(x, c) for c in self._weights()[0]], 1)
        variance = torch.stack([wide.synthesize(x, c) for c in self._variance_coefficients()], 1)
        return mean.to(x) + self.offset, variance.to(x).clamp(min=0) + self.unresolved

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.stack([x, directions], 1)
        return self._linear_moments(lambda chunk: Slopes(*chunk.unbind(1)).of(self.basis)[1], rows)

    def _linear_moments(self, features: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        weights, root = self._weights()

        def moments(chunk: Tensor) -> Tensor:
            values = features(chunk)
            return torch.stack([values @ weights.T, (values @ root.mT).square().sum(-1).T], 1)

        mean, variance = in_chunks(moments, rows, len(self.basis.waves) // 8).unbind(1)
        return mean, variance


@DrawMatheronPaths.register(FourierGP)
def _draw_coefficients(
    model: FourierGP, *, sample_shape: torch.Size, **_: Any
) -> GeneralizedLinearPath:
    mean, root = model.coefficients()
    normals = torch.randn(*sample_shape, *mean.shape, dtype=mean.dtype, device=mean.device)
    weights = mean + torch.einsum("...ki,kij->...kj", normals, root)
    return GeneralizedLinearPath(model.basis, weights.squeeze(-2))


def _inverse_lower(factor: Tensor) -> Tensor:
    """Invert lower triangles by halves, skipping the zeros that a general solve works through."""
    half = factor.shape[-1] // 2
    if half < 128:
        return torch.linalg.solve_triangular(
            factor, torch.eye(factor.shape[-1]).to(factor), upper=False
        )
    inverse = torch.zeros_like(factor)
    top = inverse[..., :half, :half] = _inverse_lower(factor[..., :half, :half])
    bottom = inverse[..., half:, half:] = _inverse_lower(factor[..., half:, half:])
    inverse[..., half:, :half] = -bottom @ (factor[..., half:, :half] @ top)
    return inverse
