"""GPyTorch means."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, Mean
from torch import Size, Tensor, nn

from invariant_gp.kernels.base import Slopes
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.support.arrays import like_input
from invariant_gp.symmetry.group import CrystalGroup


class OrbifoldMean(Mean):
    """`m(x) = base_mean(rho(x))`: fractional points `... x n x d` to `... x n`.

    Args:
        group: A group, or its embedding `rho`.
        base_mean: Any GPyTorch mean on the embedding's `N` outputs. By default a constant.
    """

    def __init__(
        self, group: CrystalGroup | OrbifoldEmbedding, base_mean: Mean | None = None
    ) -> None:
        super().__init__()
        self.embedding = group if isinstance(group, nn.Module) else OrbifoldEmbedding(group)
        base_mean = ConstantMean() if base_mean is None else base_mean
        self.base_mean = base_mean.to(self.embedding.weights)

    def forward(self, x: Tensor) -> Tensor:
        """The base mean at `rho(x)`, `... x n`, for `... x n x d` points."""
        return like_input(self.base_mean(self.embedding(x).to(self.embedding.weights)), x)


class ConditionedMean(ConstantMean):
    """A constant plus the mean that a kernel supplies, such as from its observed derivatives."""

    def __init__(self, kernel: Kernel, batch_shape: Size | None = None) -> None:
        super().__init__(batch_shape=batch_shape or Size())
        self._shift = kernel.shift  # not a submodule: the model owns the kernel's parameters

    def forward(self, x: Tensor) -> Tensor:
        """The prior mean `... x n` once the gradients have been seen, at `... x n x D` points."""
        return torch.add(super().forward(x), self._shift(x))

    def along(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The mean's values `... x n`, and its derivatives `... x m` along the slopes."""
        return self(slopes.points), torch.zeros_like(slopes.directions[:, 0]) + self._shift(slopes)
