"""Checking training data."""

import torch
from torch import Tensor

from invariant_gp._arrays import ArrayLike, as_tensor


def training_data(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, dim: int, like: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Finite tensors `batch x n x D` (D >= dim), `batch x n x m`, and variances like the latter."""
    x = as_tensor(X, "X", like)
    y = as_tensor(Y, "y", x)
    if not x.numel() or not y.numel():
        raise ValueError("The training data are empty. Give at least one point and its value.")
    if x.ndim == 1:
        x = x[:, None] if dim == 1 else x[None]
    if x.ndim < 2 or x.shape[-1] < dim:
        raise ValueError(
            f"X must have shape `n x {dim}`, one row a point, with any further columns after the "
            f"{dim} fractional coordinates; got {tuple(x.shape)}."
        )
    given = y.shape
    y = torch.atleast_1d(y)
    y = y[..., None] if y.ndim == x.ndim - 1 else y
    if y.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"y must have one row for each row of X; got shapes {tuple(given)} and {tuple(x.shape)}."
        )
    if Yvar is None:
        return x, y, None
    variances = as_tensor(Yvar, "The noise variance", x)
    variances = variances[..., None] if variances.shape == y.shape[:-1] else variances
    if variances.shape not in ((), y.shape) or (variances < 0).any():
        raise ValueError(
            "The noise variance must be one number, or shaped like y, and not negative."
        )
    return x, y, variances.expand_as(y)


def gradient_data(gradients: ArrayLike, x: Tensor, dim: int) -> Tensor:
    """Gradients `n x D` for points `x`, with NaN for what was not observed."""
    values = as_tensor(gradients, "The gradient", x, allow_nan=True)
    values = values[:, None] if values.ndim == 1 and dim == 1 else values
    if values.ndim != 2 or len(values) != len(x) or values.shape[1] not in (dim, x.shape[1]):
        raise ValueError(
            f"Gradients must have shape {tuple(x.shape)}, with NaN where unknown; "
            f"got {tuple(values.shape)}."
        )
    return torch.nn.functional.pad(values, (0, x.shape[1] - values.shape[1]), value=torch.nan)
