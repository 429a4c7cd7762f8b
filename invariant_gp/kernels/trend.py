"""A known function with an unknown weight."""

import torch
from torch import Tensor, nn

from invariant_gp.kernels.base import Slopes, held
from invariant_gp.kernels.linear import LinearFeatureKernel


class TrendKernel(LinearFeatureKernel):
    """`f(x) = w trend(x)`, where `w` has the given mean and standard deviation.

    `trend` maps `... x D` to `... x 1`.
    """

    def __init__(self, trend: nn.Module, mean: float, deviation: float, **kwargs: object) -> None:
        super().__init__(trend, **kwargs)
        self.weight = held(moments=torch.tensor([mean, deviation**2], dtype=torch.float64))

    def coefficient_covariance(self) -> Tensor:
        """The prior variance of the one weight, `batch x 1 x 1 x 1`."""
        return self.weight.moments[1].expand(*self.batch_shape, 1, 1, 1)

    def shift(self, at: Tensor | Slopes) -> Tensor:
        """The trend, or its slopes, at the expected weight."""
        return self.weight.moments[0] * self._rows(at)[..., 0]


class Level(nn.Module):
    """The constant trend."""

    def forward(self, x: Tensor) -> Tensor:
        """Ones `... x 1`, with a derivative of zero."""
        return 0 * x[..., :1] + 1

    def along(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The constant's values `n x 1`, which are 1, and its derivatives `m x 1`, which are 0."""
        return self(slopes.points), 0 * slopes.directions[..., :1]
