"""The exact invariant GP."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.utils.types import DEFAULT
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import AddedLossTerm
from linear_operator import to_linear_operator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from invariant_gp._arrays import ArrayLike, in_chunks, sobol
from invariant_gp.kernels.base import Slopes, slope_covariance
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.lattice import translation_group
from invariant_gp.means import ConditionedMean
from invariant_gp.models import priors
from invariant_gp.models.base import Predictor
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.transforms import check_keeps_coordinates
from invariant_gp.representations.embedding import OrbifoldEmbedding, crystal_embedding
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.invariance import asymmetric_share


class InvariantGP(Predictor, SingleTaskGP):
    """A `SingleTaskGP` that is exactly invariant under a crystal group. `fit` trains one.

    Args:
        train_X: `batch x n x D`: `d` fractional coordinates, then any further columns in any
            units. The model is float64 unless this is a float32 tensor.
        train_Y: `batch x n x m`, or `batch x n`.
        group: A group, or its embedding.
        train_Yvar: Known noise variances, shaped like `train_Y`. By default noise is learned.
        likelihood: As in BoTorch.
        covar_module: Replaces the default kernel. Making it invariant is then up to you.
        mean_module: Replaces the constant mean; see `OrbifoldMean`.
        outcome_transform: As in BoTorch; by default `Standardize`.
        input_transform: As in BoTorch, but refused if it changes the fractional coordinates.
        kernel: `"orbifold"` or `"spectral"`.
        nu: The spectral kernel's smoothness.
        symmetry_breaking: Add a term that is only lattice-periodic, with a learned amplitude.
        train_gradients: `n x d` or `n x D` Cartesian gradients (minus the forces), in units of
            Y per cell unit, with NaN where unknown. For one output and no batch.
    """

    covar_module: Kernel

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        group: CrystalGroup | OrbifoldEmbedding | JointEmbedding,
        train_Yvar: ArrayLike = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
        *,
        kernel: str = "orbifold",
        nu: float = 2.5,
        symmetry_breaking: bool = False,
        train_gradients: ArrayLike = None,
    ) -> None:
        crystal, dim = _crystal_of(group)
        single = isinstance(train_X, Tensor) and train_X.dtype == torch.float32
        X, Y, Yvar = training_data(train_X, train_Y, train_Yvar, dim, train_X if single else None)
        batch = self.get_batch_dimensions(X, Y)[1]
        if input_transform is not None:
            check_keeps_coordinates(input_transform, X, dim)
        if crystal is None and (kernel != "orbifold" or symmetry_breaking):
            raise ValueError("kernel and symmetry_breaking need one group, not a composed space.")
        if covar_module is None:
            inputs = X if input_transform is None else input_transform.to(X)(X)
            widths = _widths(inputs)[crystal.dim if crystal else dim :]
            covar_module = _default_kernel(group, kernel, nu, widths, X.shape[-2], batch)
            if symmetry_breaking and crystal is not None:
                covar_module = priors.with_broken_symmetry(covar_module, crystal, widths)
        elif kernel != "orbifold" or symmetry_breaking:
            raise ValueError("Give either covar_module, or kernel and symmetry_breaking.")
        if outcome_transform is DEFAULT:
            # BoTorch takes a spread below 1e-8 for constant data, whatever the units.
            least = 8 * torch.finfo(Y.dtype).eps * float(Y.detach().abs().amax(-2).min()) + 1e-30
            outcome_transform = Standardize(Y.shape[-1], batch_shape=X.shape[:-2], min_stdv=least)
        floor = priors.NOISE_FLOOR[X.dtype]
        if Yvar is not None and isinstance(outcome_transform, Standardize):
            spread = Y.detach().var(-2, keepdim=True, correction=0)
            Yvar = Yvar.maximum(floor * torch.where(spread > 0, spread, 1))
        if Yvar is None and likelihood is None:
            likelihood = priors.likelihood(batch, X.dtype)
        with priors.small_fixed_noise(X.dtype):
            super().__init__(
                X,
                Y,
                Yvar,
                likelihood,
                covar_module,
                mean_module,
                outcome_transform,
                input_transform,
            )
        self.group, self.input_dim, self.metadata = crystal, X.shape[-1], {}
        self.kernel_name, self.nu, self.symmetry_breaking = kernel, nu, symmetry_breaking
        if train_gradients is not None:
            if batch or mean_module is not None or input_transform is not None:
                raise ValueError(
                    "Gradients need one output, no batch, and the default mean and inputs."
                )
            self._observe_gradients(X, gradient_data(train_gradients, X, dim))

    def _observe_gradients(self, X: Tensor, gradients: Tensor) -> None:
        # Derivatives are taken over natural lengths, so that one noise level suits all columns.
        lengths = X.new_tensor(_widths(X))
        if self.group is not None:
            lengths[: self.group.dim] = self.group.domain.size
        rows, axes = (~gradients.isnan()).nonzero(as_tuple=True)
        if len(rows):
            slopes = Slopes(X[rows].detach(), (self.directions() * lengths[:, None])[axes])
            self.condition_prior(
                slopes, (gradients * lengths)[rows, axes] / self._output_scale()[0]
            )

    def condition_prior(self, slopes: Slopes, targets: Tensor) -> None:
        """Fold observed derivatives of the standardised output into the mean and the kernel."""
        kernel = ConditionedKernel(self.covar_module, slopes, targets).to(targets)
        self.covar_module = priors.with_prior(kernel, "raw_noise", -6.0, 4.0)
        self.mean_module = ConditionedMean(kernel).to(targets)
        self.register_added_loss_term("gradients")
        self.update_added_loss_term("gradients", _GradientEvidence(kernel))

    def broken_symmetry_share(self) -> float:
        """The share of the posterior mean's variance that breaks the symmetry, from 0 to 1.

        It is zero unless the model was built with `symmetry_breaking=True`. Further columns
        take the training data's values, and several outputs give the largest share.
        """
        if self.group is None:
            raise ValueError("This model has no single crystal group.")
        dim, X = self.group.dim, self.eval().train_inputs[0].reshape(-1, self.input_dim)
        x = torch.cat([sobol(512, dim).to(X), X[torch.arange(512) % len(X), dim:]], 1)
        return asymmetric_share(lambda points: self.predict(points)[0], self.group, x)

    @property
    def noise_std(self) -> Tensor:
        """The standard deviation `m` of the observation noise, in the data's units."""
        return self.likelihood.noise.detach().mean(-1).sqrt() * self._output_scale()

    @property
    def _like(self) -> Tensor:
        return self.train_targets

    def _grid_group(self, shape: tuple[int, ...]) -> CrystalGroup:
        group = super()._grid_group(shape)
        return translation_group(group) if self.symmetry_breaking else group

    def _output_scale(self) -> Tensor:
        transform = getattr(self, "outcome_transform", None)
        if transform is not None and not isinstance(transform, Standardize):
            raise ValueError(
                f"With {type(transform).__name__}, use `posterior`: it is not Gaussian."
            )
        return self._like.new_ones(self.num_outputs) if transform is None else transform.stdvs[0]

    @torch.no_grad()
    def training_system(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor `batch x n x n` of the targets' covariance, and the weights."""
        X = self.eval().train_inputs[0]
        with settings.debug(False):
            marginal = self.likelihood(self.forward(X), X)
        factor = psd_safe_cholesky(marginal.covariance_matrix)
        return factor, torch.cholesky_solve((self.train_targets - marginal.mean)[..., None], factor)

    def _condition(
        self, prior: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], rows: Tensor, cost: int
    ) -> tuple[Tensor, Tensor]:
        """Scaled posterior moments, from the prior mean, variance and covariance with the data."""
        if self.batch_shape:
            raise ValueError("This model is a batch of models. Use `posterior`.")
        factor, weights = self.training_system()

        def moments(chunk: Tensor) -> Tensor:
            mean, variance, cross = prior(chunk)
            explained = (
                torch.linalg.solve_triangular(factor, cross.mT, upper=False).square().sum(-2)
            )
            pair = torch.stack([mean + (cross @ weights)[..., 0], variance - explained])
            return pair.reshape(2, self.num_outputs, len(chunk)).permute(2, 0, 1)

        mean, variance = in_chunks(moments, rows, cost).unbind(1)
        return mean * self._output_scale(), variance * self._output_scale() ** 2

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def prior(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            rows = self.transform_inputs(rows)
            rows = rows.expand(*self._aug_batch_shape, *rows.shape)
            cross = self.covar_module(rows, self.train_inputs[0]).to_dense()
            return self.mean_module(rows), self.covar_module(rows, diag=True), cross

        mean, variance = self._condition(prior, x, min(self.train_targets.numel() + 128, 1024))
        offset = self.outcome_transform.means[0] if hasattr(self, "outcome_transform") else 0
        return mean + offset, variance

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        def prior(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            given = Slopes(*rows.unbind(1))
            slopes = Slopes(*given.of(self.transform_inputs))
            variance = slope_covariance(self.covar_module, slopes, slopes).diagonal(0, -2, -1)
            cross = slope_covariance(self.covar_module, slopes, self.train_inputs[0])
            return slopes.of(self.mean_module)[1], variance, cross

        return self._condition(prior, torch.stack([x, directions], 1), 2048)

    def _get_test_prior_mean_and_covariances(
        self, train_inputs: list[Tensor], test_inputs: list[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        # GPyTorch would join the training points to every batch, and embed them all again.
        (X,), (x,) = train_inputs, test_inputs
        batch = torch.broadcast_shapes(X.shape[:-2], x.shape[:-2])
        n, q = X.shape[-2], x.shape[-2]
        mean = self.mean_module(x).expand(*batch, q)
        cross = self.covar_module(x, X).to_dense().expand(*batch, q, n)
        own = self.covar_module(x.expand(*batch, *x.shape[-2:]))
        return mean, own, to_linear_operator(cross), batch, torch.Size([q]), MultivariateNormal


class _GradientEvidence(AddedLossTerm):
    def __init__(self, kernel: ConditionedKernel) -> None:
        self.kernel = kernel

    def loss(self, *params: Any) -> Tensor:
        return self.kernel.log_evidence()


def _crystal_of(group: Any) -> tuple[CrystalGroup | None, int]:
    """The crystal group of a group or an embedding, and the least number of input columns."""
    if isinstance(group, CrystalGroup):
        return group, group.dim
    if isinstance(group, OrbifoldEmbedding | JointEmbedding):
        return group.group, group.input_dim
    raise TypeError(f"group must be a CrystalGroup, as from `space_group`; got {group!r}.")


def _widths(X: Tensor) -> list[float]:
    rows = X.detach().flatten(0, -2)
    return [width or 1.0 for width in (rows.amax(0) - rows.amin(0)).tolist()]


def _default_kernel(
    group: Any, name: str, nu: float, widths: list[float], num_points: int, batch: torch.Size
) -> Kernel:
    if name == "spectral":
        size = min(max(512, 2 * num_points), 2048)
        return priors.scaled(
            priors.spectral(getattr(group, "group", group), nu, size, widths, batch)
        )
    if name != "orbifold":
        raise ValueError(
            f"kernel must be 'orbifold' or 'spectral' (or 'auto' in `fit`); got {name!r}."
        )
    if nu != 2.5:
        raise ValueError("nu is the spectral kernel's smoothness. Add kernel='spectral'.")
    embedding = group if isinstance(group, JointEmbedding) else crystal_embedding(group, widths)
    return priors.scaled(priors.orbifold(embedding, batch))
