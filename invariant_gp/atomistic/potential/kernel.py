"""A term of a learned potential that is linear in one block of the atoms' `Environments`."""

from collections import OrderedDict
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.kernels.base import Slopes
from invariant_gp.kernels.linear import LinearFeatureKernel
from invariant_gp.support.arrays import in_chunks
from invariant_gp.support.caches import once

MAX_CACHED_DERIVATIVES = 2**25  # numbers, or 256 MiB; one structure has up to a million
_derivatives: WeakKeyDictionary[PointFeatures, OrderedDict] = WeakKeyDictionary()


class FeatureBlock(nn.Module):
    """One of the blocks of `PointFeatures`, less an `origin`: points `... x 3N` to `... x J`.

    Within one evaluation of a kernel, all blocks share one evaluation of the features.
    """

    origin: Tensor

    def __init__(self, features: PointFeatures, name: str, origin: Tensor) -> None:
        super().__init__()
        self.features, self.columns = features, features.columns[name]
        self.register_buffer("origin", origin[self.columns], persistent=False)
        self.blocks, self.spreads = [len(self.origin)], [1.0]

    def forward(self, x: Tensor) -> Tensor:
        """The block's features `... x J` at `... x 3N` positions."""
        values = once(self.features, x, lambda: features_at(self.features, x))
        return values[..., self.columns] - self.origin

    def along(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The block's values `n x J`, and its derivatives `m x J` along the directions."""
        derivatives = once(
            self.features, slopes.directions, lambda: feature_slopes(self.features, slopes)
        )
        return self(slopes.points), derivatives[:, self.columns]


class EnvironmentKernel(LinearFeatureKernel):
    """`k(x, y) = phi(x) . phi(y)` for one `FeatureBlock` `phi`, so that its weights are N(0, 1)."""

    features: FeatureBlock

    def coefficient_covariance(self) -> Tensor:
        """The identity, as `J x 1 x 1` blocks."""
        return self.features.origin.new_ones(*self.features.origin.shape, 1, 1)

    def _weighted(self, rows: Tensor) -> Tensor:
        return rows


class CompositionKernel(LinearFeatureKernel):
    """`f(x) = c(x) . e`, for the end members' shares `c` and their unknown energies `e`.

    Args:
        shares: The block of the `M` shares.
        energies: The `M` prior means of `e`, in eV per atom. Being data, they are not saved.
        deviation: The prior standard deviation of each energy.
    """

    features: Any  # the `FeatureBlock`, with the `energies`

    def __init__(self, shares: FeatureBlock, energies: Tensor, deviation: float) -> None:
        super().__init__(shares)
        shares.register_buffer("energies", energies, persistent=False)
        self.variance = deviation**2

    def coefficient_covariance(self) -> Tensor:
        """The variance of each energy, as `M x 1 x 1` blocks."""
        return torch.full_like(self.features.origin, self.variance).view(-1, 1, 1)

    def shift(self, at: Tensor | Slopes) -> Tensor:
        """`c(x) . e` at the prior means, or its slopes, which are zero."""
        return self._rows(at) @ self.features.energies


def features_at(features: PointFeatures, x: Tensor) -> Tensor:
    """The features `... x F` of `... x 3N` points, a few structures at a time."""
    rows = x.reshape(-1, x.shape[-1])
    return in_chunks(features, rows, 100 * x.shape[-1]).view(*x.shape[:-1], -1)


def feature_slopes(features: PointFeatures, slopes: Slopes) -> Tensor:
    """The derivatives `m x F` of all features."""
    derivatives = slopes.points.new_zeros(len(slopes.directions), features.size)
    for owner, point in enumerate(slopes.points):
        rows = slopes.owner_rows == owner
        directions = slopes.directions[rows].unflatten(1, (-1, 3))
        if len(atoms := directions.any(2).any(0).nonzero()[:, 0]):
            jacobian = _cached_jacobian(features, point, atoms.tolist())
            derivatives[rows] = directions[:, atoms].flatten(1) @ jacobian
    return derivatives


@torch.inference_mode(False)
@torch.no_grad()
def _cached_jacobian(features: PointFeatures, point: Tensor, atoms: list[int]) -> Tensor:
    """The features' derivatives by these atoms' positions, cached for a search's later steps."""
    kept = _derivatives.setdefault(features, OrderedDict())
    key = point.numpy(force=True).tobytes()
    known = kept[key] = kept.pop(key, {})
    if missing := [atom for atom in atoms if atom not in known]:
        new = features.slopes(point.clone(), torch.tensor(missing)).split(3)
        known |= dict(zip(missing, new, strict=True))
        while 3 * features.size * sum(map(len, kept.values())) > MAX_CACHED_DERIVATIVES:
            kept.popitem(last=False)
    return torch.cat([known[atom] for atom in atoms])
