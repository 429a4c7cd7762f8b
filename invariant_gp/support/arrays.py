"""Converting users' arrays to checked tensors, and small numerical utilities."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.func import debug_unwrap

from invariant_gp.support.isolation import with_autograd

ArrayLike: TypeAlias = Any  # a tensor, array, nested list or pandas object

Z_95 = 1.96  # standard deviations on either side of the mean that hold 95% of a Gaussian
MAX_JITTER = 1e-2  # relative to the largest variance; rounding alone never calls for more


def as_tensor(
    values: ArrayLike, name: str, like: Tensor | None = None, *, allow_nan: bool = False
) -> Tensor:
    """Convert to a finite tensor: float64, or the dtype and device of `like`."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            if np.iscomplexobj(array):
                raise TypeError("complex numbers")
            array = np.array(array, dtype=float, order="C")
            if np.ma.is_masked(values):
                array[values.mask] = np.nan
            values = torch.from_numpy(array)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of reals: {error}") from None
    if values.is_inference() and not torch.is_inference_mode_enabled():
        values = values.clone()  # autograd refuses the original
    if values.is_complex():
        raise ValueError(f"{name} is complex. Treat its real and imaginary parts separately.")
    tensor = values.double() if like is None else values.to(like)
    plain = debug_unwrap(tensor)  # under `vmap`, a check must look at the whole batch
    bad = plain.isinf() if allow_nan else ~plain.isfinite()
    if not tensor.is_meta and bad.any():
        first = bad.nonzero()[0].tolist()
        kinds = "infinite values" if allow_nan else "NaN or infinite values, or masked ones"
        raise ValueError(f"{name} has {kinds}, first at {first}. Remove or fix them.")
    return tensor


def unmasked(values: ArrayLike) -> ArrayLike:
    """The values with zeros for masked entries, for a caller that drops those entries itself."""
    return values.filled(0) if np.ma.isMaskedArray(values) else values


def as_points(x: ArrayLike, dim: int, name: str = "x", like: Tensor | None = None) -> Tensor:
    """Convert to a finite `... x dim` tensor. If `dim` is 1, a flat list is a list of points."""
    points = as_tensor(x, name, like)
    if dim == 1 and points.ndim <= 1 and points.shape != (1,):
        points = points[..., None]
    if points.shape[-1:] != (dim,):
        raise ValueError(
            f"{name} must have shape `... x {dim}`, one row per point; got {tuple(points.shape)}."
        )
    return points


def is_plain(tensor: Tensor) -> bool:
    """Whether a tensor is outside `vmap` and `torch.func.grad`, so that NumPy can read it."""
    return debug_unwrap(tensor) is tensor


def like_input(values: Tensor, x: ArrayLike) -> Tensor:
    """The values in the dtype of the input `x`, if `x` is a floating-point tensor."""
    return values.to(x.dtype) if isinstance(x, Tensor) and x.is_floating_point() else values


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, cost: int) -> Tensor:
    """Apply a row-wise function whose temporaries take `cost` numbers per row, in chunks."""
    size = max(1, 2**20 // max(cost, 1))
    first = function(rows[:size])
    if len(rows) <= size:
        return first
    if first.requires_grad:
        return torch.cat([first, *map(function, rows[size:].split(size))])
    # Small results kept between large temporaries would fragment the heap without bound.
    result = first.new_empty(len(rows), *first.shape[1:])
    result[:size] = first
    for start in range(size, len(rows), size):
        result[start : start + size] = function(rows[start : start + size])
    return result


@with_autograd()
def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A row-wise function's `n` values and `n x D` gradients, without a graph."""
    points = x.detach().clone().requires_grad_()
    values = function(points)
    return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def grid_nodes(shape: tuple[int, ...]) -> Tensor:
    """Fractional coordinates `prod(shape) x d` of a regular grid, in C order."""
    axes = [torch.arange(size, dtype=torch.float64) / size for size in shape]
    return torch.cartesian_prod(*axes).reshape(-1, len(shape))


def sobol(count: int, dim: int, seed: int = 0) -> Tensor:
    """Evenly spread points `count x dim` in the unit cube."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    return engine.draw(count + 1, dtype=torch.float64)[1:]  # the first has only float32 precision


def cholesky(matrices: Tensor) -> Tensor:
    """Cholesky factors of `... x n x n` covariances, with as little jitter as rounding requires.

    GPyTorch's version would warn, and a warning cannot be silenced for one thread alone.
    """
    factors, failed = torch.linalg.cholesky_ex(matrices)
    jitter = 10 * torch.finfo(matrices.dtype).eps
    while failed.any():
        if jitter > MAX_JITTER:
            raise torch.linalg.LinAlgError("A covariance matrix is not positive definite.")
        largest = matrices.detach().diagonal(0, -2, -1).amax(-1).clamp(min=1)
        identity = torch.eye(matrices.shape[-1]).to(matrices)
        matrices = matrices + (jitter * largest * (failed > 0))[..., None, None] * identity
        factors, failed = torch.linalg.cholesky_ex(matrices)
        jitter *= 30
    return factors
