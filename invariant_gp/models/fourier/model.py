"""The spectral GP in weight space: exact, at a cost linear in the number of points."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any, Self

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling.pathwise import GeneralizedLinearPath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from invariant_gp.kernels.base import Slopes
from invariant_gp.models import priors
from invariant_gp.models.base import Predictor, posterior_of_outputs, set_batch_shape
from invariant_gp.models.fourier import cores, weights
from invariant_gp.models.fourier.cores import Cores, CoreSums, Features
from invariant_gp.models.fourier.fantasies import series_gp
from invariant_gp.models.fourier.statistics import Statistics, product_basis
from invariant_gp.representations.fourier import FourierBasis, resize_buffers
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.representations.transform import ModeBox, inverse_fourier_transform
from invariant_gp.support.arrays import ArrayLike, in_chunks
from invariant_gp.support.caches import remembered
from invariant_gp.symmetry.group import CrystalGroup

MAX_DIRECT_POINTS = 2000  # above this many points, a non-uniform FFT beats summing the basis
# The Gram matrix counts as diagonal if all moments but the first are this small relative to it.
# On a complete grid they are only rounding errors.
ORTHOGONALITY_TOLERANCE = 1e-10


class FourierGP(Predictor, Model, FantasizeMixin):
    """The GP with a `SpectralKernel`, held as a posterior over its coefficients.

    Get one from `fit` on large data, or from `fit_chunks`: the constructor is internal. It keeps
    sufficient statistics instead of the points, and serves as a BoTorch model. If the group knows
    its atoms, there are radial functions on their nuclei beside the plane waves.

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
        nuclei: tuple[PairFeatures, CoreSums] | None = None,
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
        self.cores = None if nuclei is None else Cores(*nuclei, size)

    @property
    def features(self) -> Features:
        """All functions that the model is linear in."""
        return Features(self.basis, None if self.cores is None else self.cores.nuclei)

    @property
    def basis(self) -> FourierBasis:
        """The `m` plane-wave basis functions."""
        return self.covar_module.base_kernel.basis

    @property
    def num_outputs(self) -> int:
        """The number `k` of outputs."""
        return len(self.scale)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape, which is always empty."""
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

    @property
    def unresolved(self) -> Tensor:
        """The variance `k`, in the data's units, that truncation adds to predictions on average."""
        return self.truncated * self.likelihood.noise[:, 0].detach() * self.scale**2

    def unresolved_at(self, x: Tensor) -> Tensor:
        """The unresolved variance `... x k` at `... x d` points. It is largest at any nuclei."""
        if self.cores is None:
            return self.unresolved.expand(*x.shape[:-1], -1)
        shells = cores.shell_of(self.cores.nuclei, x.reshape(-1, self.input_dim))
        return self.cores.residuals[shells].view(*x.shape[:-1], self.num_outputs)

    def log_evidence(self) -> Tensor:
        """The log marginal likelihood of the standardised data, with exact first derivatives."""
        return weights.log_evidence(self._regression(), self.squares, self.num_points)

    def _regression(self) -> weights.Regression:
        kernel = self.covar_module
        variances = kernel.outputscale[:, None] * kernel.base_kernel.spectrum[:, 0]
        gram = remembered(self.products, "gram", self._wave_gram, self.moments)
        waves = weights.Regression(gram, self.projections, variances, self.noise)
        return waves if self.cores is None else self.cores.beside(waves)

    @property
    def is_diagonal(self) -> bool:
        """Whether the weights are independent, as on a complete grid, so nothing is factorised."""
        return self.cores is None and self._waves_are_orthogonal()

    def _waves_are_orthogonal(self) -> bool:
        return bool(self.moments[1:].abs().le(ORTHOGONALITY_TOLERANCE * self.moments[0]).all())

    def _wave_gram(self) -> Tensor:
        """`m x m`; or its diagonal alone, if the waves are orthogonal over the points."""
        size = len(self.basis.eigenvalues)
        if self._waves_are_orthogonal():
            return self.moments[0].expand(size)
        return ModeBox(self.products, self.group).gram(self.moments, size).to(self.moments)

    def weights(self) -> tuple[Tensor, Tensor]:
        """The coefficients of `features`, without the offset, and their covariance's root."""

        def compute() -> tuple[Tensor, Tensor]:
            regression = self._regression()
            mean, root, _ = weights.solve(regression)
            root = root[:, 0].diag_embed() if regression.gram.ndim == 1 else root
            deviations = regression.variances.sqrt() * self.scale[:, None]
            mean, root = mean * deviations, root.mul_(deviations[:, None])
            if regression.mixing is not None:
                size = len(self.basis.eigenvalues)
                mean[:, size:] = (regression.mixing @ mean[:, size:, None])[..., 0]
                root[..., size:] = root[..., size:] @ regression.mixing.mT
            return mean, root

        return remembered(self, "weights", compute)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The posterior mean `k x m` of the coefficients, and `R` with covariance `R.mT @ R`.

        They are the whole function's Fourier coefficients, its radial functions' included.
        """
        (mean, root), size = self.weights(), len(self.basis.eigenvalues)
        if self.cores is not None:
            to_cell = torch.tensor(self.group.primitive.basis).to(mean)
            series = cores.fourier_coefficients(self.cores.nuclei, self.basis, to_cell)
            mean, root = (part[..., :size] + part[..., size:] @ series for part in (mean, root))
        return mean + self.offset[:, None] * (self.basis.eigenvalues == 0), root

    def _variance_coefficients(self) -> Tensor:
        """The coefficients, in the product basis, of the plane waves' posterior variance."""

        def compute() -> Tensor:
            box = ModeBox(self.products, self.group)
            roots = self.weights()[1][..., : len(self.basis.eigenvalues)]
            return torch.stack([box.quadratic_form(r.T @ r) for r in roots])

        return remembered(self, "variance", compute)

    def load_state_dict(
        self, state_dict: Mapping[str, object], *args: object, **kwargs: object
    ) -> Any:
        """Take another model's whole state, which includes the statistics of its data."""
        if "moments" in state_dict and "cores.core_waves" not in state_dict:
            self.cores = None
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *args: object) -> None:  # type: ignore[override]
        resize_buffers(self, state, prefix)
        if self.cores is not None:
            resize_buffers(self.cores, state, f"{prefix}cores.")
        super()._load_from_state_dict(state, prefix, *args)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: object = None,
    ) -> GPyTorchPosterior:
        """The joint posterior at `batch x q x d` points, as for any BoTorch model.

        As in BoTorch, an `observation_noise` tensor holds variances of the *standardised* outputs.
        """
        (mean, root), values = self.weights(), self.features(X)
        unit = self.scale**2 if isinstance(observation_noise, Tensor) else self.noise_std**2
        added = self.unresolved_at(X) + observation_noise * unit
        added = added.expand(*values.shape[:-1], self.num_outputs)
        outputs = []
        for i in output_indices or range(self.num_outputs):
            spread = values @ root[i].T
            covariance = to_linear_operator(spread @ spread.mT) + DiagLinearOperator(added[..., i])
            outputs.append(MultivariateNormal(values @ mean[i] + self.offset[i], covariance))
        return posterior_of_outputs(outputs, X, posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Model:
        """This model, having also seen `batch x n x d` points with `batch x n x k` values.

        As in BoTorch, `noise` holds variances of the *standardised* outputs. The result is a
        `FourierGP`, unless it is a batch or must be differentiable, as fantasies are.
        """
        X = X.expand(*Y.shape[:-1], -1)
        usual = (self.noise_std / self.scale) ** 2
        noise = (usual if noise is None else noise).expand_as(Y)
        unresolved = self.unresolved_at(X) / self.scale**2
        weight = self.noise.detach() / (noise + unresolved).clamp(min=priors.NOISE_FLOOR[X.dtype])
        fantasy = Y.ndim > 2 or X.requires_grad or Y.requires_grad
        # The outputs share their Gram matrix, and so must weight a point alike.
        if fantasy or not torch.allclose(weight, weight[..., :1]):
            return series_gp(self, X, Y, noise)
        model, z = deepcopy(self), (Y - self.offset) / self.scale
        model._add_to_statistics(X, z, weight[:, 0])
        return model

    def _add_to_statistics(self, X: Tensor, z: Tensor, weight: Tensor) -> None:
        self.moments += weight @ self.products(X)
        self.projections += weight * z.T @ self.basis(X)
        self.squares += weight @ z**2
        self.num_points += len(X)
        if self.cores is not None:
            box = ModeBox(self.basis, self.group)
            added = cores.core_sums(self.cores.nuclei, box, X, weight, z)
            for name, value in added._asdict().items():
                getattr(self.cores, name).add_(value)

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of some of the outputs."""
        model = deepcopy(self)
        for parameter in model.parameters():
            parameter.data = parameter.data[idcs]
        for name in ("projections", "squares", "offset", "scale", "known_noise"):
            setattr(model, name, getattr(self, name)[idcs])
        if (own := model.cores) is not None:
            own.core_projections, own.residuals = own.core_projections[idcs], own.residuals[:, idcs]
        set_batch_shape(model, torch.Size([len(idcs)]))
        return model

    def mean_on_grid(self, shape: tuple[int, ...]) -> Tensor:
        """The posterior mean on a regular grid, by one FFT. `predict_grid` adds error bars."""
        mean, size = self.weights()[0], len(self.basis.eigenvalues)
        radial = partial(self.features.radial_sum, weights=mean)
        grids = self._wave_grids(shape, self.basis, mean[:, :size], radial)
        return (self.offset + grids).squeeze(-1)

    def predict_grid(
        self, shape: tuple[int, ...], further: ArrayLike = ()
    ) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation on a regular grid over the cell, starting at 0."""
        self._grid_group(shape, len(further))

        def added(x: Tensor) -> Tensor:
            return self._core_variances(x) + self.unresolved_at(x)

        variance = self._wave_grids(shape, self.products, self._variance_coefficients(), added)
        variance = variance if self.cores else variance + self.unresolved
        return self.mean_on_grid(shape), variance.clamp(min=0).sqrt().squeeze(-1)

    def _wave_grids(
        self,
        shape: tuple[int, ...],
        basis: FourierBasis,
        series: Tensor,
        of_cores: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """`shape x k`: each output's series by an FFT, plus `of_cores` if there are nuclei."""
        group = self._grid_group(shape)
        grids = torch.stack(
            [inverse_fourier_transform(basis, terms, shape) for terms in series], -1
        )
        if self.cores is None:
            return grids
        nodes, labels = group.grid_orbits(shape)
        return grids + of_cores(nodes.to(self.scale))[labels].view(grids.shape)

    def _core_variances(self, x: Tensor) -> Tensor:
        if self.cores is None:
            return x.new_zeros(len(x), self.num_outputs)
        box, size = ModeBox(self.basis, self.group), len(self.basis.eigenvalues)
        covariances = [root[:, size:].T @ root for root in self.weights()[1]]
        return torch.stack(
            [cores.core_variance(self.cores.nuclei, box, x, c) for c in covariances], 1
        )

    def mean_at(self, x: Tensor) -> Tensor:
        """The posterior mean `n x k` at points `n x d`, which must be validated already."""
        features, mean = self.features, self.weights()[0]
        if len(x) <= MAX_DIRECT_POINTS or x.requires_grad:
            return self.offset + in_chunks(lambda rows: features(rows) @ mean.T, x, mean.shape[1])
        return self.offset + features.by_fft(x, mean, self.group)

    @property
    def _like(self) -> Tensor:
        return self.scale

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(x) <= MAX_DIRECT_POINTS or x.requires_grad:
            mean, variance = self._linear_moments(self.features, x)
            return mean + self.offset, variance + self.unresolved_at(x)
        waves = Features(self.products, None).by_fft(x, self._variance_coefficients(), self.group)
        variance = (waves + self._core_variances(x)).clamp(min=0)
        return self.mean_at(x), variance + self.unresolved_at(x)

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        rows = torch.stack([x, directions], 1)
        return self._linear_moments(
            lambda chunk: Slopes(*chunk.unbind(1)).of(self.features)[1], rows
        )

    def _linear_moments(self, features: Any, rows: Tensor) -> tuple[Tensor, Tensor]:
        mean_weights, root = self.weights()

        def moments(chunk: Tensor) -> Tensor:
            values = features(chunk)
            return torch.stack([values @ mean_weights.T, (values @ root.mT).square().sum(-1).T], 1)

        mean, variance = in_chunks(moments, rows, len(self.basis.waves) // 8).unbind(1)
        return mean, variance


@DrawMatheronPaths.register(FourierGP)
def _draw_coefficients(
    model: FourierGP, *, sample_shape: torch.Size, **_: object
) -> GeneralizedLinearPath:
    mean, root = model.weights()
    normals = torch.randn(*sample_shape, *mean.shape, dtype=mean.dtype, device=mean.device)
    drawn = mean + torch.einsum("...ki,kij->...kj", normals, root)
    drawn[..., 0] += model.offset  # the first function is the constant
    return GeneralizedLinearPath(model.features, drawn.squeeze(-2))
