"""The features of a space's points: the `Environments` of their crystals, and the space's own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.atomistic.potential.cells import AnyComposition, FixedCell
from invariant_gp.atomistic.potential.environments import BLOCKS, Environments
from invariant_gp.representations.fourier import Tables
from invariant_gp.support.isolation import with_autograd

BOND_DEPTH = 4.0  # eV, of the Morse potential that holds each of a molecule's own bonds
BOND_STIFFNESS = 2.2  # per angstrom: the exponent `a` in that potential, `D (1 - exp(-a dr))^2`
# Before model format 8, one module held all these buffers. Each key is the submodule that has them.
FORMER_TABLES = {
    "environments": ("channels", "roots", "density_waves", "local_waves", "pressure", "radial"),
    "crystals": ("kinds", "cell", "strain_length", "units"),
}


class PointFeatures(Tables):
    """Maps points `... x D` to a learned potential's features `... x F`.

    They are `environments(crystals(x))`, with a molecule's bonds in the expected energy. One more
    block, `site`, holds the orbifold embedding of a guest's site or of a shift, if there is one.
    The block `shares` before it holds the composition, if that varies.

    Args:
        environments: The features of any crystals.
        crystals: The map from points to crystals.
        bonds: `k x 3`: the two atoms and the length of each of a molecule's bonds.
        site: An invariant map of the fractional site `x @ to_site - origin`, if there is one.
        to_site: `3N x d`.
        origin: `d`.
    """

    environments: Environments
    crystals: FixedCell
    bonds: Tensor
    site: Any
    to_site: Tensor
    origin: Tensor

    def __init__(
        self,
        environments: Environments,
        crystals: FixedCell,
        bonds: np.ndarray | None = None,
        site: nn.Module | None = None,
        to_site: np.ndarray | None = None,
        origin: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__()
        self._store(
            environments=environments,
            crystals=crystals,
            bonds=np.zeros((0, 3)) if bonds is None else bonds,
            to_site=np.zeros((3 * len(crystals.kinds), 0)) if to_site is None else to_site,
            origin=np.asarray(origin),
            **({} if site is None else {"site": site}),
        )

    def __deepcopy__(self, memo: dict[int, object]) -> "PointFeatures":
        return self  # the features never change, so copies of a model can share cached derivatives

    @property
    def columns(self) -> dict[str, slice]:
        """Where each of the `BLOCKS`, the `shares` and the `site` are among the features."""
        starts = np.cumsum([0, 1, *self.environments.sizes, self.crystals.share_count]).tolist()
        places = map(slice, starts, [*starts[1:], None])
        return dict(zip([*BLOCKS, "shares", "site"], places, strict=True))

    @property
    def size(self) -> int:
        """The number `F` of features."""
        return self.columns["site"].start + (sum(self.site.blocks) if self.to_site.numel() else 0)

    def forward(self, x: Tensor) -> Tensor:
        """The features `... x F` at `... x D` points."""
        rows = x.reshape(-1, x.shape[-1])
        features = self.environments(self.crystals(rows))
        if len(self.bonds):
            features[:, 0] += self._bond_energy(rows)
        if isinstance(self.crystals, AnyComposition):
            features = torch.cat([features, self.crystals.shares(rows)], 1)
        if self.to_site.numel():
            features = torch.cat([features, self._site(rows)], 1)
        return features.reshape(*x.shape[:-1], -1)

    def slopes(self, x: Tensor, rows: Tensor) -> Tensor:
        """The derivatives `3k x F` at one point `D`, by the three entries of `k` of its rows."""
        atoms, strains, axes = self.crystals.moves(x, rows)
        slopes = axes @ self.environments.slopes(self.crystals(x[None]), atoms, strains)
        bonds, site = (part.unflatten(0, (-1, 3))[rows] for part in self._bond_and_site_slopes(x))
        slopes[..., 0] += bonds
        shares = slopes.new_zeros(len(rows), 3, self.crystals.share_count)
        return torch.cat([slopes, shares, site], 2).flatten(0, 1)

    def _bond_energy(self, x: Tensor) -> Tensor:
        """The Morse energies `n`, in eV, of a molecule's own bonds."""
        positions, (first, second) = x.view(len(x), -1, 3), self.bonds[:, :2].long().T
        vectors, cell = positions[:, first] - positions[:, second], self.crystals.cell
        vectors = vectors - (vectors.detach() @ cell.inverse()).round() @ cell
        stretches = vectors.norm(dim=-1) - self.bonds[:, 2]
        return (BOND_DEPTH * torch.expm1(-BOND_STIFFNESS * stretches) ** 2).sum(1)

    def _site(self, x: Tensor) -> Tensor:
        return self.site(x @ self.to_site - self.origin)

    @with_autograd()
    def _bond_and_site_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives at one point of `_bond_energy`, `D`, and of the site's features."""
        point = x.detach().clone()[None].requires_grad_()
        (energy,) = torch.autograd.grad(self._bond_energy(point).sum(), point)
        if not self.to_site.numel():
            return energy[0], x.new_zeros(len(x), 0)
        copies = point.expand(sum(self.site.blocks), -1)  # one pass then serves every feature
        return energy[0], torch.autograd.grad(self._site(copies).trace(), copies)[0].T

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: object) -> None:  # type: ignore[override]
        if f"{prefix}kinds" in state:
            upgrade_tables(state, prefix, self.environments.elements)
        super()._load_from_state_dict(state, prefix, *args)


def upgrade_tables(state: dict[str, Tensor], prefix: str, elements: Tensor) -> None:
    """Rename, in place, the tables under a prefix that were saved before model format 8."""
    state.setdefault(f"{prefix}pressure", torch.zeros((), dtype=torch.float64))
    for unused in ("shifts", "empty"):
        state.pop(prefix + unused, None)
    for part, names in FORMER_TABLES.items():
        for key in [key for key in state if key.startswith(tuple(prefix + n for n in names))]:
            state[f"{prefix}{part}.{key.removeprefix(prefix)}"] = state.pop(key)
        state[f"{prefix}{part}.elements"] = elements.clone()
