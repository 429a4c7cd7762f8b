"""The interface that dense and finite-rank models share."""

from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor

from invariant_gp.support.arrays import ArrayLike, as_points, as_tensor
from invariant_gp.symmetry.group import CrystalGroup


class Predictor:
    """Predictions in the data's units. With several outputs, results gain a last axis `m`.

    Attributes:
        group: The crystal group; None for a model of a search space with several symmetric parts.
        input_dim: The number `D` of input columns.
        metadata: Anything that JSON can hold, such as units. It is saved with the model.
        outliers: The rows of the data that `fit` left out as gross errors, counted from 0.
    """

    group: CrystalGroup | None
    input_dim: int
    metadata: dict[str, Any]
    outliers: np.ndarray = np.zeros(0, dtype=int)
    _file_kind = ""  # see `Saveable`
    space: Any = None  # the search space, if the model was built on one

    def predict(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation `...` of the noise-free function.

        `X` is `... x D`: fractional coordinates, then any further columns. Memory is bounded
        for any number of points. The results are differentiable if `X` requires gradients.
        The model of a search also takes its points, such as `result.x`, or a list of them.
        """
        points = self._as_inputs(X)
        with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
            mean, variance = self._moments(points.reshape(-1, self.input_dim))
            return _shaped(mean, variance, points.shape[:-1])

    @torch.no_grad()
    def predict_gradient(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation `... x D` of the gradient at `... x D` points.

        It is the Cartesian gradient, in units of y per cell unit: the force is its negative.
        Further columns get their plain partial derivatives.
        """
        points = self._as_inputs(X)
        rows = points.reshape(-1, self.input_dim)
        directions = self.directions().repeat(len(rows), 1)
        moments = self._slope_moments(rows.repeat_interleave(self.input_dim, 0), directions)
        return _shaped(*moments, points.shape)

    def predict_grid(
        self, shape: tuple[int, ...], further: ArrayLike = ()
    ) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation on a regular grid over the cell, starting at 0.

        Any `further` columns are held at the values given.
        """
        others = as_tensor(further, "further").reshape(1, -1)
        nodes, labels = self._grid_group(shape, others.numel()).grid_orbits(shape)
        moments = self.predict(torch.cat([nodes, others.expand(len(nodes), -1)], 1))
        mean, std = (values[labels].unflatten(0, shape) for values in moments)
        return mean, std

    @torch.no_grad()
    def differences(self, x: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation `n` of `f(x) - f(reference)`, at `n x D` points `x`."""
        joint = self.posterior(torch.cat([reference.view(1, -1), x])).distribution  # type: ignore[attr-defined]
        mean, covariance = joint.mean, joint.covariance_matrix
        variance = covariance.diagonal()[1:] + covariance[0, 0] - 2 * covariance[0, 1:]
        return mean[1:] - mean[0], variance.clamp(min=0).sqrt()

    def mean_at(self, x: Tensor) -> Tensor:
        """The posterior mean `n x m` at points `n x D`, which must be validated already."""
        return self._moments(x)[0]

    def _as_inputs(self, X: ArrayLike) -> Tensor:
        X = X if self.space is None else self.space.as_inputs(X)
        return as_points(X, self.input_dim, "X", self._like)

    def directions(self) -> Tensor:
        """`D x D`: row j is the change of the inputs for a unit step along Cartesian axis j."""
        steps = torch.eye(self.input_dim, dtype=torch.float64)
        if self.group is not None:
            steps[: self.group.dim, : self.group.dim] = self.group.cell.inverse()
        return steps.to(self._like)

    def _grid_group(self, shape: tuple[int, ...], further: int = 0) -> CrystalGroup:
        if self.group is None:
            raise ValueError("A grid needs a model of one group. Use `predict` for this one.")
        if self.input_dim != self.group.dim + further:
            count = self.input_dim - self.group.dim
            raise ValueError(
                f"This model has {count} further columns. Give their values as `further`."
            )
        if len(shape) != self.group.dim or min(shape) < 1:
            raise ValueError(f"The grid needs {self.group.dim} positive sizes; got {shape}.")
        return self.group

    @property
    def _like(self) -> Tensor:
        raise NotImplementedError

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance `n x m` at points `n x D`."""
        raise NotImplementedError

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance `n x m` of the derivatives along `n x D` directions."""
        raise NotImplementedError


def _shaped(mean: Tensor, variance: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    std = variance.clamp(min=torch.finfo(variance.dtype).tiny).sqrt()
    shape = (*shape, mean.shape[-1])
    return mean.reshape(shape).squeeze(-1), std.reshape(shape).squeeze(-1)


def set_batch_shape(module: torch.nn.Module, shape: torch.Size) -> None:
    """Tell all kernels in a module that their parameters now have this batch shape."""
    for part in module.modules():
        if isinstance(part, Kernel):
            part.batch_shape = shape


def posterior_of_outputs(outputs: list[MultivariateNormal], X: Tensor, transform: Any) -> Any:
    """BoTorch's posterior of independent outputs at `X`, under any posterior transform."""
    joint = (
        MultitaskMultivariateNormal.from_independent_mvns(outputs) if outputs[1:] else outputs[0]
    )
    posterior = GPyTorchPosterior(joint)
    return posterior if transform is None else transform(posterior=posterior, X=X)
