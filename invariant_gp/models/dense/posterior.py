"""The base of the dense GPs: conditioning on values and gradients, by cached Cholesky factors."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import AddedLossTerm
from linear_operator import to_linear_operator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from invariant_gp.kernels.base import Slopes, evaluate, slope_covariance
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.means import ConditionedMean
from invariant_gp.models import priors
from invariant_gp.models.base import Predictor, posterior_of_outputs, set_batch_shape
from invariant_gp.support.arrays import cholesky, in_chunks
from invariant_gp.support.caches import one_pass, remembered


class ConditionedGP(Predictor, SingleTaskGP):
    """A `SingleTaskGP` whose posterior follows the package's rule for caches.

    GPyTorch's cache goes stale when a hyperparameter is set, and GPyTorch embeds the training
    points again for every batch.
    """

    covar_module: Kernel
    _gradient_noise: priors.NoisePrior
    _paused: tuple[str, ...] = ()

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """As in PyTorch, but `train()` unfreezes a wholly frozen model, such as a search's."""
        learned = tuple(name for name, value in self.named_parameters() if value.requires_grad)
        self._paused = () if requires_grad else self._paused + learned
        return super().requires_grad_(requires_grad)

    def train(self, mode: bool = True) -> Self:
        """Set the mode. For training, undo a `requires_grad_(False)` on the whole model."""
        if mode and not any(value.requires_grad for value in self.parameters()):
            for name, value in self.named_parameters():
                value.requires_grad_(name in self._paused)
            self._paused = ()
        return super().train(mode)

    def training_system(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor `batch x n x n` of the targets' covariance `K`, and `K^-1 y`."""
        X, targets = self.train_inputs[0], self.train_targets

        def solve() -> tuple[Tensor, Tensor]:
            points = unexpanded(X)
            with one_pass():
                prior = self.mean_module(points), self.covar_module(points)
                marginal = self.likelihood(MultivariateNormal(*prior), points)
                factor = cholesky(marginal.covariance_matrix)
            return factor, torch.cholesky_solve((targets - marginal.mean)[..., None], factor)

        if self.training:
            return self.eval().training_system()
        known_noise = [self.likelihood.noise] if self._has_known_noise else []
        return remembered(self, "system", solve, X, targets, *known_noise)

    def explained(self, cross: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The posterior's update to the prior: mean `+ shift`, and covariance `- V.mT @ V`.

        Returns `(shift, V)`. `cross` gives the prior covariance `... x q x n` with the training
        points.
        """
        factor, weights = self.training_system()
        covariance = cross(unexpanded(self.train_inputs[0]))
        return (covariance @ weights)[..., 0], _solve_lower(factor, covariance.mT)

    def __call__(self, x: Tensor, **kwargs: object) -> MultivariateNormal:
        if self.training or settings.prior_mode.on():
            return super().__call__(x, **kwargs)
        x = x[:, None] if x.ndim == 1 else x
        with one_pass():
            shift, root = self.explained(lambda X: self.covar_module(x, X).to_dense())
            mean = self.mean_module(x) + shift
            if x.shape[-2] <= settings.max_eager_kernel_size.value():
                covariance = self.covar_module(x).to_dense() - root.mT @ root
                covariance = covariance.expand(*mean.shape, -1)
                return MultivariateNormal(mean, to_linear_operator(covariance))
        own = self.covar_module(x.expand(*mean.shape, -1))
        root = root.expand(*mean.shape[:-1], -1, -1)
        return MultivariateNormal(mean, own + MatmulLinearOperator(root.mT, -root))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: object = None,
    ) -> Any:
        """The posterior as BoTorch defines it, also for some of several standardised outputs."""
        if not output_indices or self.num_outputs == 1:
            return super().posterior(X, None, observation_noise, posterior_transform)
        joint = super().posterior(X, None, observation_noise).distribution
        sizes = self.num_outputs, X.shape[-2]  # the outputs follow each other, and are independent
        blocks = joint.covariance_matrix.unflatten(-1, sizes).unflatten(-3, sizes)
        outputs = [
            MultivariateNormal(joint.mean[..., i], to_linear_operator(blocks[..., i, :, i, :]))
            for i in output_indices
        ]
        return posterior_of_outputs(outputs, X, posterior_transform)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """A copy that has also seen these transformed points, values and noise variances."""
        data = [*self.eval().train_inputs, self.train_targets]
        model = deepcopy(self, {id(tensor): tensor for tensor in data})
        model.train_targets = _joined(self.train_targets, targets, 1)
        X = _joined(self.train_inputs[0], inputs, 2)
        model.train_inputs = (X.expand(*model.train_targets.shape, -1),)
        if noise is not None or self._has_known_noise:
            old = self.likelihood.noise.detach()
            new = old.mean(-1, keepdim=True) if noise is None else noise
            old = old.expand(*old.shape[:-1], self.train_targets.shape[-1])
            new = new.expand(*new.shape[:-1], targets.shape[-1])
            with priors.small_fixed_noise(X.dtype):
                floored = _joined(old, new, 1).clamp(min=priors.NOISE_FLOOR[X.dtype] / 2)
                model.likelihood = FixedNoiseGaussianLikelihood(floored)
        return model

    @property
    def _subset_batch_dict(self) -> dict[str, int]:
        """For BoTorch: the axis of each parameter that runs over the outputs."""
        return {name: len(self.batch_shape) for name, _ in self.named_parameters()}

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of some of the outputs."""
        model = super().subset_output(idcs)
        set_batch_shape(model.covar_module, model._aug_batch_shape)
        return model

    def condition_prior(self, slopes: Slopes, targets: Tensor) -> None:
        """Fold observed derivatives of the standardised output into the mean and the kernel."""
        kernel = ConditionedKernel(self.covar_module, slopes, targets).to(targets)
        self.covar_module = self._gradient_noise.on(kernel)
        self.mean_module = ConditionedMean(kernel).to(targets)
        self.register_added_loss_term("gradients")
        self.update_added_loss_term("gradients", _GradientEvidence(kernel))

    @property
    def noise_std(self) -> Tensor:
        """The standard deviation `m` of the observation noise, in the data's units."""
        return self.likelihood.noise.detach().mean(-1).sqrt() * self.output_scale

    @property
    def _like(self) -> Tensor:
        return self.train_targets

    @property
    def _has_known_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def output_scale(self) -> Tensor:
        """What each of the `m` outputs is divided by."""
        transform = getattr(self, "outcome_transform", None)
        if transform is not None and not isinstance(transform, Standardize):
            raise ValueError(
                f"With {type(transform).__name__}, use `posterior`: it is not Gaussian."
            )
        return self._like.new_ones(self.num_outputs) if transform is None else transform.stdvs[0]

    def mean_at(self, x: Tensor) -> Tensor:
        """The posterior mean `n x m` at points `n x D`, which must be validated already."""
        if self.num_outputs > 1 or hasattr(self, "input_transform") or self.batch_shape:
            return self._moments(x)[0]
        weights, X = self.training_system()[1], self.train_inputs[0]

        @one_pass()
        def mean(rows: Tensor) -> Tensor:
            return self.mean_module(rows)[:, None] + evaluate(self.covar_module, rows, X) @ weights

        return self._offset + in_chunks(mean, x, self._row_cost) * self.output_scale

    @property
    def _offset(self) -> Tensor | float:
        return self.outcome_transform.means[0] if hasattr(self, "outcome_transform") else 0.0

    @property
    def _row_cost(self) -> int:
        return min(self.train_targets.numel() + 128, 1024)

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def moments(rows: Tensor) -> Tensor:
            rows = self.transform_inputs(rows)
            if self._aug_batch_shape:
                rows = rows.expand(*self._aug_batch_shape, *rows.shape)
            shift, root = self.explained(lambda X: evaluate(self.covar_module, rows, X))
            variance = evaluate(self.covar_module, rows, rows, diag=True) - root.square().sum(-2)
            return torch.stack([self.mean_module(rows) + shift, variance])

        mean, variance = self._in_data_units(moments, x, self._row_cost)
        return mean + self._offset, variance

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        def moments(rows: Tensor) -> Tensor:
            return self._along(Slopes(*Slopes(*rows.unbind(1)).of(self.transform_inputs)))

        return self._in_data_units(moments, torch.stack([x, directions], 1), 2048)

    @one_pass()
    def _along(self, slopes: Slopes) -> Tensor:
        """The standardised posterior means and variances `2 x ... x m` of derivatives."""
        shift, root = self.explained(lambda X: slope_covariance(self.covar_module, slopes, X))
        variance = slope_covariance(self.covar_module, slopes, slopes).diagonal(0, -2, -1)
        mean = slopes.of(self.mean_module)[1] + shift
        return torch.stack([mean, variance - root.square().sum(-2)])

    def _in_data_units(
        self, moments: Callable[[Tensor], Tensor], rows: Tensor, cost: int
    ) -> tuple[Tensor, Tensor]:
        """Scale a function's means and variances `2 x outputs x n` to `n x outputs`, in chunks."""
        if self.batch_shape:
            raise ValueError("This model is a batch of models. Use `posterior`.")
        if self.training:
            self.eval()

        @one_pass()
        def by_row(chunk: Tensor) -> Tensor:
            return moments(chunk).reshape(2, self.num_outputs, len(chunk)).permute(2, 0, 1)

        scale = self.output_scale
        mean, variance = in_chunks(by_row, rows, cost).unbind(1)
        return mean * scale, variance * scale**2


class _GradientEvidence(AddedLossTerm):
    def __init__(self, kernel: ConditionedKernel) -> None:
        self.kernel = kernel

    def loss(self, *params: object) -> Tensor:
        return self.kernel.log_evidence()


def unexpanded(X: Tensor) -> Tensor:
    """Points with each batch axis that merely repeats them, as fantasies do, cut to length 1."""
    for axis in range(X.ndim - 2):
        if X.stride(axis) == 0:
            X = X.narrow(axis, 0, 1)
    return X


def _solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    if factor.ndim > 2 or columns.ndim == 2:
        return torch.linalg.solve_triangular(factor, columns, upper=False)
    # A batched solve would copy the shared factor for every member of the batch.
    side_by_side = columns.movedim(-2, 0)
    solved = torch.linalg.solve_triangular(factor, side_by_side.flatten(1), upper=False)
    return solved.reshape(side_by_side.shape).movedim(0, -2)


def _joined(old: Tensor, new: Tensor, event_axes: int) -> Tensor:
    """Concatenate along axis `-event_axes`, and broadcast the batch axes before it."""
    batch = torch.broadcast_shapes(old.shape[:-event_axes], new.shape[:-event_axes])
    parts = [part.expand(*batch, *part.shape[-event_axes:]) for part in (old, new)]
    return torch.cat(parts, -event_axes)
