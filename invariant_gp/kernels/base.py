"""What the kernels share: derivatives, sampling features, and cached fixed maps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import torch
from botorch.sampling.pathwise.features.maps import FeatureMap
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.priors import NormalPrior
from linear_operator import to_dense
from torch import Tensor, nn

from invariant_gp.support.arrays import is_plain, value_and_gradient
from invariant_gp.support.caches import once, remembered
from invariant_gp.support.isolation import with_autograd

MAX_CACHED_ROWS = 20_000  # inputs with more rows are not a training set, and are not cached
# Directional derivatives in one pass of autograd. Each evaluates its own copy of its point, which
# may be a whole structure, so this bounds the memory.
DIRECTIONS_AT_ONCE = 32
# The bound on a whitened hyperparameter, in prior standard deviations. It keeps a line search away
# from variances at which the Cholesky factorisation fails.
MAX_SIGMAS = 4.0

M = TypeVar("M", bound=Module)


class Slopes(NamedTuple):
    """Derivatives of a function along `m x D` directions, each at one of `n x D` points.

    `owners` gives each direction's row of `points`. Without it, each has a point of its own.
    """

    points: Tensor
    directions: Tensor
    owners: Tensor | None = None

    @property
    def owner_rows(self) -> Tensor:
        """The `m` rows of `points`, whether or not `owners` is given."""
        return torch.arange(len(self.points)) if self.owners is None else self.owners

    def at_owners(self, values: Tensor, axis: int = -2) -> Tensor:
        """Values with an axis over the `n` points, as values over the `m` derivatives."""
        return values if self.owners is None else values.index_select(axis, self.owners)

    def of(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """A row-wise function's `n` values and `m` derivatives, by its own `along` if any."""
        if isinstance(function, HasSlopes):
            return function.along(self)
        if self.owners is not None:
            chunks = zip(
                self.owners.split(DIRECTIONS_AT_ONCE),
                self.directions.split(DIRECTIONS_AT_ONCE),
                strict=True,
            )
            derivatives = [Slopes(self.points[rows], d).of(function)[1] for rows, d in chunks]
            return function(self.points), torch.cat(derivatives)
        with with_autograd():  # in inference mode the derivatives would silently be zero
            return torch.autograd.functional.jvp(
                function, self.points.detach().clone(), self.directions.detach().clone()
            )

    def of_scalar(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The directional derivatives of values `n x 1`, from one gradient at each point."""
        values, gradients = value_and_gradient(function, self.points)
        return values, (self.at_owners(gradients) * self.directions).sum(-1, keepdim=True)


@runtime_checkable
class HasSlopes(Protocol):
    """A function that computes its own directional derivatives, in place of autograd."""

    def along(self, slopes: Slopes) -> tuple[Tensor, Tensor]: ...


@runtime_checkable
class TakesSlopes(Protocol):
    """A kernel that can be conditioned on derivatives."""

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor: ...


@runtime_checkable
class HasMean(Protocol):
    """A kernel whose process has a mean."""

    def shift(self, at: Tensor | Slopes) -> Tensor | float: ...


def slope_covariance(kernel: Kernel, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
    """The covariance `... x n x m` of derivatives with other derivatives, or with values."""
    if isinstance(kernel, ScaleKernel):
        unscaled = slope_covariance(kernel.base_kernel, slopes, other)
        return kernel.outputscale[..., None, None] * unscaled
    if not isinstance(kernel, TakesSlopes):
        raise NotImplementedError(
            f"Gradients need this package's kernels, not {type(kernel).__name__}."
        )
    return kernel.slope_covariance(slopes, other)


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """A covariance as a tensor, without the cost of GPyTorch's lazy evaluation."""
    if kernel.active_dims is not None:
        return to_dense(kernel(x1, x2, diag=diag))
    return to_dense(kernel.forward(x1, x2, diag=diag))


def shift(kernel: Kernel, at: Tensor | Slopes) -> Tensor | float:
    """The prior mean of a kernel's process, or its derivatives; 0 for a kernel without a mean."""
    return kernel.shift(at) if isinstance(kernel, HasMean) else 0.0


def add_whitened(kernel: Kernel, **sizes: int) -> None:
    """Give a kernel raw parameters `batch x size`, each under a standard normal prior."""
    for name, size in sizes.items():
        raw = torch.zeros(*kernel.batch_shape, size, dtype=torch.float64)
        kernel.register_parameter(name, nn.Parameter(raw))
        kernel.register_constraint(name, Interval(-MAX_SIGMAS, MAX_SIGMAS, transform=None))
        with_prior(kernel, name, 0.0, 1.0)


def with_prior(module: M, parameter: str, mean: float, deviation: float) -> M:
    """Start a raw parameter at `mean`, under a normal prior that survives pickling."""
    getattr(module, parameter).data.fill_(mean)
    getter, setter = partial(_get, name=parameter), partial(_set, name=parameter)
    module.register_prior(f"{parameter}_prior", NormalPrior(mean, deviation), getter, setter)
    return module


def _get(module: Module, name: str) -> Tensor:
    return getattr(module, name)


def _set(module: Module, value: Tensor, name: str) -> None:
    getattr(module, name).data.copy_(value)


def held(**tensors: Tensor) -> Any:
    """Buffers in a submodule, where GPyTorch does not take them for batched parameters."""
    module = nn.Module()
    for name, tensor in tensors.items():
        module.register_buffer(name, tensor)
    return module


class KernelFeatures(FeatureMap):
    """Features whose inner products give a kernel: `kernel.sampling_features(x, *parts)`."""

    def __init__(self, kernel: Kernel, num_outputs: int, *parts: nn.Module) -> None:
        super().__init__()
        self.kernel, self.parts = kernel, nn.ModuleList(parts)
        self.num_outputs, self.batch_shape = num_outputs, kernel.batch_shape
        # BoTorch's ScaleKernel features wrap these two, and need modules to wrap.
        self.input_transform = nn.Identity()
        self.output_transform = nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        """Map `... x n x D` to `... x n x num_outputs`."""
        if self.kernel.active_dims is not None:
            x = x[..., self.kernel.active_dims]
        return self.kernel.sampling_features(x, *self.parts)


def weighted_sum(features: nn.Module, x: Tensor, weights: Tensor) -> Tensor:
    """`features(x) @ weights.T`, `n x S`, by the kernel's faster `sampling_sum` if it has one."""
    kernel = getattr(features, "kernel", None)
    if not hasattr(kernel, "sampling_sum") or kernel.active_dims is not None:  # type: ignore[union-attr]
        return features(x) @ weights.T
    return kernel.sampling_sum(x, features.output_transform(weights), *features.parts)  # type: ignore[union-attr,operator,misc]


class MappedKernel(Kernel):
    """A kernel on a fixed map of its inputs, which maps the training points only once."""

    @property
    def feature_map(self) -> nn.Module:
        """The map. It has no parameters, and kernels that share it share its cache."""
        raise NotImplementedError

    def _map(self, x: Tensor) -> Tensor:
        return once(self.feature_map, x, lambda: self.feature_map(x))

    def _map_training(self, x: Tensor) -> Tensor:
        module = self.feature_map
        if len(x) > MAX_CACHED_ROWS:
            return self._map(x)
        return once(module, x, lambda: remembered(module, "values", lambda: module(x), x))

    def _map_pair(self, x1: Tensor, x2: Tensor, diag: bool = False) -> tuple[Tensor, Tensor]:
        # GPyTorch passes the training points second.
        z2 = self._map(x2) if diag else self._map_training(x2)
        is_traced = x1.requires_grad or x2.requires_grad or x1.is_meta
        same = x1 is x2 if is_traced or not is_plain(x1) else torch.equal(x1, x2)
        return z2 if same else self._map(x1), z2

    def _map_slopes(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        module = self.feature_map
        if self.active_dims is not None:
            points, directions = (part[..., self.active_dims] for part in slopes[:2])
            slopes = Slopes(points, directions, slopes.owners)

        def compute() -> tuple[Tensor, Tensor]:
            if isinstance(module, HasSlopes):  # its `along` is faster than a cache lookup
                return slopes.of(module)
            return remembered(module, "slopes", lambda: slopes.of(module), *slopes[:2])

        return once(module, slopes.directions, compute)

    def _map_values(self, x: Tensor) -> Tensor:
        return self._map_training(x if self.active_dims is None else x[..., self.active_dims])

    def _rows(self, at: Tensor | Slopes) -> Tensor:
        return self._map_slopes(at)[1] if isinstance(at, Slopes) else self._map_values(at)

    # GPyTorch treats `active_dims` as batched when it indexes or expands, and scrambles it.
    def __getitem__(self, index: Any) -> Kernel:
        kernel = self._without_active_dims(super().__getitem__, index)
        if self.batch_shape:  # GPyTorch infers the new shape from parameters, if there are any
            kernel.batch_shape = torch.empty(self.batch_shape)[index].shape
        return kernel

    def expand_batch(self, *sizes: object) -> Kernel:
        """Expand the batch shape, as `Kernel.expand_batch` does."""
        return self._without_active_dims(super().expand_batch, *sizes)

    def _without_active_dims(self, method: Callable[..., Kernel], *args: object) -> Kernel:
        active_dims, self.active_dims = self._buffers["active_dims"], None
        try:
            kernel = method(*args)
        finally:
            self.active_dims = active_dims
        kernel.active_dims = active_dims
        return kernel
