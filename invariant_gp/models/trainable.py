"""A random invariant function whose coefficients can be optimised."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from invariant_gp.models.fourier.cores import Features
from invariant_gp.representations.transform import ModeBox
from invariant_gp.support.arrays import ArrayLike, as_points, in_chunks, is_plain, like_input
from invariant_gp.symmetry.group import CrystalGroup

MIN_MATRIX_FREE_POINTS = 4096  # from this many points, storing features for backward costs too much
CHUNK_POINTS = 512  # points per chunk, so that their features fit in the processor's cache

LinearMap = Callable[[Tensor], Tensor]


class TrainableSample(nn.Module):
    """`f(x) = sum over j of c_j s_j phi_j(x)`: fractional points `... x d` to values `...`.

    The features `phi_j` are invariant and fixed, and so are the scales `s_j`. So `f` is invariant
    for any coefficients. Its values have the dtype of the points.

    Attributes:
        coefficients: The `c_j`, its only parameter. They are standard normal under the prior, so
            `coefficients.square().sum() / 2` is minus their log density.
        group: The group, with its cell.
    """

    scales: Tensor

    def __init__(
        self, features: nn.Module, scales: Tensor, coefficients: Tensor, group: CrystalGroup
    ) -> None:
        super().__init__()
        self.group, self._features = group, _frozen(features)
        self.register_buffer("scales", scales.clone())
        self.coefficients = nn.Parameter(coefficients.clone())

    def forward(self, x: ArrayLike) -> Tensor:
        """Evaluate at fractional points."""
        points = as_points(x, self.group.dim, like=self.scales)
        rows, weights = points.reshape(-1, self.group.dim), self.scales * self.coefficients
        if len(rows) < MIN_MATRIX_FREE_POINTS or rows.requires_grad or not is_plain(rows):
            values = self._features(rows) @ weights
        else:
            values = _Linear.apply(weights, *self._maps_at(rows))
        return like_input(values.reshape(points.shape[:-1]), x)

    def _maps_at(self, rows: Tensor) -> tuple[LinearMap, LinearMap]:
        """The map from `m` weights to `n` values, and its transpose: by FFT, or once per orbit."""
        if isinstance(self._features, Features) and self.group.dim <= 3:
            box, x = ModeBox(self._features.basis, self.group), rows.double()
            return (
                lambda weights: box.synthesize(x, weights.double()).to(rows),
                lambda values: box.analyze(x, values.double()).to(rows),
            )
        labels = self.group.orbit_labels(rows.double())
        members = rows.new_empty(int(labels.max()) + 1, self.group.dim).index_put((labels,), rows)

        def synthesize(weights: Tensor) -> Tensor:
            return in_chunks(lambda x: self._features(x) @ weights, members, len(weights))[labels]

        def analyze(values: Tensor) -> Tensor:
            totals = labels.bincount(values)
            chunks = zip(members.split(CHUNK_POINTS), totals.split(CHUNK_POINTS), strict=True)
            return torch.stack([sums.to(x) @ self._features(x) for x, sums in chunks]).sum(0)

        return synthesize, analyze


class _Linear(torch.autograd.Function):
    """A linear map that autograd cannot see into. Its gradient is its transpose."""

    @staticmethod
    def forward(vector: Tensor, linear: LinearMap, transpose: LinearMap) -> Tensor:
        return linear(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.linear, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return _Linear.apply(upstream, ctx.transpose, ctx.linear), None, None

    @staticmethod
    def vmap(_: Any, axes: tuple, vectors: Tensor, *maps: LinearMap) -> tuple[Tensor, int]:  # type: ignore[override]
        return torch.stack([_Linear.apply(v, *maps) for v in vectors.unbind(axes[0])]), 0


def _frozen(features: nn.Module) -> nn.Module:
    """A copy whose hyperparameters are buffers, so that no optimiser changes them."""
    copy = deepcopy(features)
    for module in copy.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            delattr(module, name)
            module.register_buffer(name, parameter.detach())
    return copy
