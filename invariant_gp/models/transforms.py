"""BoTorch input and outcome transforms, and a check that a transform keeps the invariance."""

from copy import deepcopy

import torch
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from torch import Tensor, nn

from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.group import CrystalGroup


class OrbifoldTransform(InputTransform):
    """Makes any BoTorch model invariant: `... x n x D` to `... x n x (N + D - d)`.

    The first `d` columns are fractional coordinates. They become the embedding, scaled alike
    on every axis into the unit cube that BoTorch's priors expect. Further columns follow
    unchanged. Do not normalise the coordinates before this transform.

    BoTorch's `draw_matheron_paths` miscounts the inputs after any transform that changes their
    number, unless the kernel has `active_dims`. So for paths, give it `active_dims=range(N)`.

    Args:
        group: A group, or its embedding.
    """

    def __init__(self, group: CrystalGroup | OrbifoldEmbedding) -> None:
        super().__init__()
        self.embedding = group if isinstance(group, nn.Module) else OrbifoldEmbedding(group)
        self.transform_on_train = self.transform_on_eval = self.transform_on_fantasize = True
        self.register_buffer("span", 2.5 * self.embedding(self.embedding.anchors).abs().max())

    def transform(self, X: Tensor) -> Tensor:
        """Apply the embedding."""
        dim = self.embedding.input_dim
        return torch.cat([self.embedding(X[..., :dim]) / self.span + 0.5, X[..., dim:]], -1)


def fixed_standardize(offset: Tensor, scale: Tensor) -> Standardize:
    """An outcome transform with `k` given means and standard deviations, in evaluation mode."""
    transform = Standardize(scale.numel())
    offset = offset.reshape(1, -1)
    scale = scale.reshape(1, -1)
    transform.means, transform.stdvs, transform._stdvs_sq = offset, scale, scale**2
    transform._is_trained = torch.tensor(True)
    return transform.eval()


class FixedScale(Standardize):
    """Subtracts the mean of the values `batch x n x m`, but divides by a given scale."""

    def __init__(self, Y: Tensor, scale: float) -> None:
        super().__init__(Y.shape[-1], batch_shape=Y.shape[:-2])
        self.means = Y.detach().mean(-2, keepdim=True)
        self.stdvs = torch.full_like(self.means, scale)
        self._stdvs_sq, self._is_trained = self.stdvs**2, torch.tensor(True)
        self.eval()

    def train(self, mode: bool = True) -> "FixedScale":
        """Stay in evaluation mode, so that `Standardize` never recomputes its mean and scale."""
        return super().train(False)


def check_keeps_coordinates(transform: InputTransform, X: Tensor, dim: int) -> None:
    """Refuse a transform that changes any of the first `dim` columns."""
    trial = deepcopy(transform).to(X).train()
    trial(X)
    probes = X.clone()
    probes[..., :dim] = 3 * sobol(X.shape[-2], dim).to(X) - 1
    result = trial.eval()(probes)[..., :dim]
    sites = probes[..., :dim]
    if result.shape != sites.shape or not torch.allclose(result, sites, 0, 1e-13):
        raise ValueError(
            f"{type(transform).__name__} changes the fractional coordinates, which would break the "
            f"invariance. They need no scaling: restrict it to the columns after the first {dim}."
        )
