"""Conditioning on the training data, from one cached Cholesky factor."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator import to_linear_operator
from linear_operator.operators import MatmulLinearOperator
from torch import Tensor

from invariant_gp.models import priors
from invariant_gp.models.base import of_outputs
from invariant_gp.support.arrays import cholesky
from invariant_gp.support.caches import one_pass, remembered


class ConditionedGP(SingleTaskGP):
    """A `SingleTaskGP` whose posterior follows the package's rule for caches.

    GPyTorch's own goes stale when a hyperparameter is set, and maps the training points again
    with every batch.
    """

    def training_system(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor `batch x n x n` of the targets' covariance, and the weights."""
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
        """What the data add to a prior mean, and `V` such that they take `V.mT @ V` off its spread.

        `cross` gives the prior covariance `... x q x n` with the training points.
        """
        factor, weights = self.training_system()
        covariance = cross(unexpanded(self.train_inputs[0]))
        return (covariance @ weights)[..., 0], _solve_lower(factor, covariance.mT)

    def __call__(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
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
        posterior_transform: Any = None,
    ) -> Any:
        """As BoTorch's, which fails on some of several standardised outputs."""
        if not output_indices or self.num_outputs == 1:
            return super().posterior(X, None, observation_noise, posterior_transform)
        joint = super().posterior(X, None, observation_noise).distribution
        sizes = self.num_outputs, X.shape[-2]  # the outputs follow each other, and are independent
        blocks = joint.covariance_matrix.unflatten(-1, sizes).unflatten(-3, sizes)
        outputs = [
            MultivariateNormal(joint.mean[..., i], to_linear_operator(blocks[..., i, :, i, :]))
            for i in output_indices
        ]
        return of_outputs(outputs, X, posterior_transform)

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
    def _has_known_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)


def unexpanded(X: Tensor) -> Tensor:
    """Points with each batch axis that merely repeats them, as fantasies do, cut to length 1."""
    for axis in range(X.ndim - 2):
        if X.stride(axis) == 0:
            X = X.narrow(axis, 0, 1)
    return X


def _solve_lower(factor: Tensor, columns: Tensor) -> Tensor:
    if factor.ndim > 2 or columns.ndim == 2:
        return torch.linalg.solve_triangular(factor, columns, upper=False)
    # A batched solve would copy the one factor for every member.
    side_by_side = columns.movedim(-2, 0)
    solved = torch.linalg.solve_triangular(factor, side_by_side.flatten(1), upper=False)
    return solved.reshape(side_by_side.shape).movedim(0, -2)


def _joined(old: Tensor, new: Tensor, event_axes: int) -> Tensor:
    """Concatenate along the first of the last `event_axes`, and broadcast those before."""
    batch = torch.broadcast_shapes(old.shape[:-event_axes], new.shape[:-event_axes])
    parts = [part.expand(*batch, *part.shape[-event_axes:]) for part in (old, new)]
    return torch.cat(parts, -event_axes)
