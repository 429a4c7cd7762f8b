"""An energy of all atoms: pair, three-body and many-body terms, and the orbifold term."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from invariant_gp.kernels.base import MappedKernel, held
from invariant_gp.kernels.matern import MaternProfile, squared_distances
from invariant_gp.representations.environments import TERMS, Environments

# The medians of the variances in eV², in the order of `EnvironmentKernel.terms`.
VARIANCES = {"pairs": 1.0, "angles": 0.01, "density": 0.25, "local": 0.04}
VARIANCES |= {"remainder": 0.01, "site": 0.002}
SITE_LENGTH = 1.5  # angstrom


class Rows(NamedTuple):
    """Values at `n` points, and then `m` derivatives at some of them, in terms of features."""

    values: Tensor  # n x F
    slopes: Tensor  # m x F
    owners: Tensor  # m: the row of `values` where each derivative is taken

    @classmethod
    def of_values(cls, features: Tensor) -> "Rows":
        """No derivatives."""
        return cls(features, features[:0].detach(), torch.zeros(0, dtype=torch.long))

    def part(self, columns: slice, length: Tensor | float = 1.0) -> "Rows":
        """Some of the features, in units of a length."""
        return Rows(self.values[:, columns] / length, self.slopes[:, columns] / length, self.owners)


class EnvironmentKernel(MappedKernel):
    """The covariance of energies, for all positions `... x n x 3N` in angstroms.

    Four terms are linear in the `Environments`. The remainder is Matern 5/2 on the local ones, so
    it can fit anything and stays invariant. The last is the orbifold kernel of a guest's site,
    which sees past the cutoff.

    Args:
        features: The map.
        origin: The `F` features of a reference. Measuring from it keeps rounding small.
        length: The remainder's length scale.
    """

    raw_variances: Tensor

    def __init__(self, features: Environments, origin: Tensor, length: float) -> None:
        super().__init__()
        self.features = features
        self.scales = held(origin=origin, length=origin.new_tensor(length))
        variances = origin.new_tensor(list(VARIANCES.values()))
        self.register_parameter("raw_variances", nn.Parameter(variances.log()))

    @property
    def feature_map(self) -> nn.Module:
        """The environments."""
        return self.features

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        a, b = self._map_pair(x1, x2, diag)
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (z.expand(*batch, -1, -1).reshape(-1, *z.shape[-2:]) for z in (a, b))
        blocks = [self.between(*map(Rows.of_values, pair)) for pair in zip(a, b, strict=True)]
        covariance = torch.stack(blocks).view(*batch, *blocks[0].shape)
        return covariance.diagonal(0, -2, -1) if diag else covariance

    def between(self, a: Rows, b: Rows) -> Tensor:
        """The covariance of two sets of values and derivatives."""
        return torch.tensordot(self.raw_variances.exp(), self.terms(a, b), 1)

    def terms(self, a: Rows, b: Rows) -> Tensor:
        """That of each term at unit variance, `6 x (n + m) x (n' + m')`."""
        columns, origin = self.features.columns, self.scales.origin
        left, right = (torch.cat([rows.values - origin, rows.slopes]) for rows in (a, b))
        linear = [left[:, columns[name]] @ right[:, columns[name]].T for name in TERMS]
        lengths = {"local": self.scales.length, "site": SITE_LENGTH}
        curved = [
            _matern(a.part(columns[name], length), b.part(columns[name], length))
            for name, length in lengths.items()
        ]
        return torch.stack([*linear, *curved])


def _matern(a: Rows, b: Rows) -> Tensor:
    """Matern 5/2 of unit length, and its derivatives by the chain rule."""
    squares = squared_distances(a.values, b.values)
    profile = [MaternProfile.apply(squares, order) for order in range(3)]
    along_a = (a.slopes * a.values[a.owners]).sum(1, keepdim=True) - a.slopes @ b.values.T
    along_b = (b.slopes * b.values[b.owners]).sum(1) - a.values @ b.slopes.T
    first, second = (part[a.owners][:, b.owners] for part in profile[1:])
    both = 4 * second * along_a[:, b.owners] * along_b[a.owners] - 2 * first * (
        a.slopes @ b.slopes.T
    )
    top = torch.cat([profile[0], 2 * profile[1][:, b.owners] * along_b], 1)
    return torch.cat([top, torch.cat([2 * profile[1][a.owners] * along_a, both], 1)])
