"""What the kernels share: derivatives, sampling features, and cached fixed maps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from botorch.sampling.pathwise.features.maps import FeatureMap
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor, nn


class Slopes(NamedTuple):
    """Derivatives of a function at points `n x D`, each along its own direction `n x D`."""

    points: Tensor
    directions: Tensor

    def of(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """A row-wise function's values and directional derivatives."""
        return torch.autograd.functional.jvp(function, self.points, self.directions)


def slope_covariance(kernel: Kernel, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
    """The covariance `... x n x m` of derivatives with other derivatives, or with values."""
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale[..., None, None] * slope_covariance(
            kernel.base_kernel, slopes, other
        )
    if not hasattr(kernel, "slope_covariance"):
        raise NotImplementedError(
            f"Gradients need this package's kernels, not {type(kernel).__name__}."
        )
    return kernel.slope_covariance(slopes, other)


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


class CachingKernel(Kernel):
    """A kernel with a cache that empties when its tables may have changed."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._cache: dict[str, Any] = {}

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._cache = {}
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._cache = {}
        super()._load_from_state_dict(*args)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}


class MappedKernel(CachingKernel):
    """A kernel on a fixed map of its inputs, which maps the training points only once."""

    def _map(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _map_pair(self, x1: Tensor, x2: Tensor, diag: bool = False) -> tuple[Tensor, Tensor]:
        # GPyTorch passes the training points second.
        z2 = self._map(x2) if diag else self._remember("values", x2, lambda: self._map(x2))
        same = x1 is x2 or not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2)
        return z2 if same else self._map(x1), z2

    def _map_slopes(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        if self.active_dims is not None:
            slopes = Slopes(*(part[..., self.active_dims] for part in slopes))
        return self._remember("slopes", torch.stack(slopes), lambda: slopes.of(self._map))

    def _map_values(self, x: Tensor) -> Tensor:
        x = x if self.active_dims is None else x[..., self.active_dims]
        return self._map_pair(x, x)[1]

    def _remember(self, slot: str, key: Tensor, compute: Callable[[], Any]) -> Any:
        if key.requires_grad or torch.is_inference_mode_enabled() or len(key) > 20_000:
            return compute()
        known, value = self._cache.get(slot, (None, None))
        if known is None or known.device != key.device or not torch.equal(known, key):
            value = compute()
            self._cache[slot] = key.clone(), value
        return value

    # GPyTorch treats `active_dims` as batched in these two, and scrambles it.
    def __getitem__(self, index: Any) -> Kernel:
        kernel = self._without_active_dims(super().__getitem__, index)
        if self.batch_shape:  # GPyTorch infers the new shape from parameters, if there are any
            kernel.batch_shape = torch.empty(self.batch_shape)[index].shape
        return kernel

    def expand_batch(self, *sizes: Any) -> Kernel:
        """Expand the batch shape, as `Kernel.expand_batch` does."""
        return self._without_active_dims(super().expand_batch, *sizes)

    def _without_active_dims(self, method: Callable[..., Kernel], *args: Any) -> Kernel:
        active_dims, self.active_dims = self._buffers["active_dims"], None
        try:
            kernel = method(*args)
        finally:
            self.active_dims = active_dims
        kernel.active_dims = active_dims
        return kernel
