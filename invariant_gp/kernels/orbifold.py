"""Any kernel, made invariant by the orbifold embedding."""

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures, gen_kernel_features
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from linear_operator import to_dense
from torch import Tensor, nn

from invariant_gp.kernels.base import KernelFeatures, MappedKernel, Slopes, weighted_sum
from invariant_gp.kernels.matern import (
    BlockMaternKernel,
    MaternProfile,
    SmoothMaternKernel,
    squared_distances,
)
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.support.arrays import like_input
from invariant_gp.symmetry.group import CrystalGroup


class OrbifoldKernel(MappedKernel):
    """`k(x, y) = base_kernel(rho(x), rho(y))`, for fractional points `... x n x d`.

    Its values have the dtype of the points, so it fits into a model of either precision.

    Args:
        group: A group, or its embedding `rho`.
        base_kernel: Any GPyTorch kernel on the embedding's `N` outputs, with length scales in
            the cell's units. By default Matern 5/2.
        **kwargs: `batch_shape` and `active_dims` as for any kernel. `ard_num_dims`,
            `lengthscale_prior` and `lengthscale_constraint` go to the default base kernel.
    """

    def __init__(
        self,
        group: CrystalGroup | OrbifoldEmbedding | JointEmbedding,
        base_kernel: Kernel | None = None,
        **kwargs: object,
    ) -> None:
        super().__init__(
            batch_shape=kwargs.get("batch_shape"), active_dims=kwargs.pop("active_dims", None)
        )
        self.embedding = group if isinstance(group, nn.Module) else OrbifoldEmbedding(group)
        if base_kernel is None:
            if kwargs.get("ard_num_dims"):
                kwargs["ard_num_dims"] = sum(self.embedding.blocks)
            base_kernel = SmoothMaternKernel(**kwargs).double()
            if "lengthscale_constraint" not in kwargs:
                base_kernel.lengthscale = torch.tensor(
                    self.embedding.spreads[0], dtype=torch.float64
                )
        elif kwargs.keys() - {"batch_shape"}:
            raise TypeError(
                f"Give {', '.join(kwargs.keys() - {'batch_shape'})} to the base kernel."
            )
        self.base_kernel = base_kernel.to(next(self.embedding.buffers(), torch.float64))

    @property
    def feature_map(self) -> nn.Module:
        """The orbifold embedding `rho`."""
        return self.embedding

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        if params.get("last_dim_is_batch"):
            raise NotImplementedError("Operations mix coordinates, so they cannot form a batch.")
        own = next(self.embedding.buffers(), x1).dtype
        z1, z2 = (z.to(own) for z in self._map_pair(x1, x2, diag))
        covariance = like_input(self._base_covariance(z1, z2, diag), x1)
        tail = covariance.shape[-1 if diag else -2 :]
        return covariance.expand(torch.broadcast_shapes(covariance.shape, self.batch_shape + tail))

    def _base_covariance(self, z1: Tensor, z2: Tensor, diag: bool) -> Tensor:
        if isinstance(self.base_kernel, BlockMaternKernel):  # it needs none of GPyTorch's checks
            return self.base_kernel.forward(z1, z2, diag)
        return to_dense(self.base_kernel(z1, z2, diag=diag))

    def slope_covariance(self, slopes: Slopes, other: Tensor | Slopes) -> Tensor:
        """The covariance of derivatives with values or derivatives, by the chain rule.

        For `k = kappa(s)` with `s = |a - b|^2` in length scales, the covariance with values is
        `2 kappa' (a - b).da`. The covariance with derivatives is
        `-2 kappa' da.db - 4 kappa'' ((a - b).da) ((a - b).db)`.
        """
        lengthscale = self.base_kernel.lengthscale
        a, da = (part / lengthscale for part in self._map_slopes(slopes))
        mapped = self._map_slopes(other) if isinstance(other, Slopes) else [self._map_values(other)]
        b = mapped[0] / lengthscale
        squares = squared_distances(a, b)
        along_a = (slopes.at_owners(a) * da).sum(-1, keepdim=True) - da @ b.mT
        first = 2 * slopes.at_owners(self._profile(squares, 1))
        if not isinstance(other, Slopes):
            return first * along_a
        db = mapped[1] / lengthscale
        along_b = slopes.at_owners(a @ db.mT - (other.at_owners(b) * db).sum(-1)[..., None, :])
        second = -4 * slopes.at_owners(self._profile(squares, 2)) * along_a
        bending = other.at_owners(second, -1) * along_b
        return torch.addcmul(bending, other.at_owners(-first, -1), da @ db.mT)

    def _profile(self, squares: Tensor, order: int) -> Tensor:
        base = self.base_kernel
        if base.active_dims is None and isinstance(base, RBFKernel):
            return (-0.5) ** order * torch.exp(-squares / 2)
        if base.active_dims is None and isinstance(base, MaternKernel) and base.nu == 2.5:
            return MaternProfile.apply(squares, order)
        raise NotImplementedError("Gradients need a Matern 5/2 or RBF base kernel.")

    def sampling_features(self, x: Tensor, base_features: nn.Module) -> Tensor:
        """The base kernel's random features, through the embedding."""
        return base_features(self._map(x))

    def sampling_sum(self, x: Tensor, weights: Tensor, base_features: nn.Module) -> Tensor:
        """The weighted sum of the base kernel's random features at `rho(x)`."""
        return weighted_sum(base_features, self._map(x), weights)


@GenKernelFeatures.register(OrbifoldKernel)
def _features(kernel: OrbifoldKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    base = gen_kernel_features(kernel.base_kernel, sum(kernel.embedding.blocks), num_outputs)
    return KernelFeatures(kernel, base.num_outputs, base)
