"""One learned potential for all crystals of a chemical system, whatever their cells."""

from typing import Any

import torch
from torch import Tensor

from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.potential.kernel import feature_slopes
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.kernels.base import Slopes

ENERGY_WINDOW = 0.1  # eV per atom above the hull, at which a structure's force noise is doubled
# A move counts as forbidden by symmetry if the squared slope of the features along it is below this
# share of the largest.
MIN_SQUARED_SLOPE_SHARE = 1e-6
# No more structures' gradients are added once the model has this many components, since its cost is
# cubic in them. It matches the 3 * `MAX_TOTAL_ATOMS` force components of a flexible search.
MAX_SLOPES = 1200


class PeriodicGP(AtomicGP):
    """An `AtomicGP` of the enthalpy per atom, on points of `AnyCell`."""

    _remainder_length = 1.0  # about the distance between two unlike phases' mean features

    def _observed_slopes(self, X: Tensor, gradients: Tensor) -> tuple[Slopes, Tensor]:
        """The gradients along the moves that symmetry allows, of the lowest structures first.

        Invariant features have no slope along any other move, so their Jacobian spans just these.
        A shorter direction is a noisier observation, which is how high structures count for less.
        """
        heights = self._heights(X)
        weights = self.features.crystals(X).sizes / (1 + heights / ENERGY_WINDOW)
        directions, owners = [X[:0]], list[int]()
        for row in heights.argsort().tolist():
            known = torch.eye(X.shape[1]).to(X)[~gradients[row].isnan()]
            if len(known) and len(owners) < MAX_SLOPES:
                along = Slopes(X[row, None], known, torch.zeros(len(known), dtype=torch.long))
                jacobian = feature_slopes(self.features, along)[:, 1:]
                squares, axes = torch.linalg.eigh(jacobian @ jacobian.T)
                allowed = axes.T[squares > MIN_SQUARED_SLOPE_SHARE * squares.max()] @ known
                directions.append(weights[row] * allowed)
                owners += [row] * len(allowed)
        slopes = Slopes(X, torch.cat(directions), torch.tensor(owners, dtype=torch.long))
        return slopes, (slopes.directions * gradients[owners].nan_to_num()).sum(1)

    def _heights(self, X: Tensor) -> Tensor:
        """Each calculation's least height above the hull, over the pressures that are searched."""
        cells: Any = self.features.crystals
        crystals, shares = cells(X), cells.shares(X)
        works = cells.extra_pressures[:, None] * crystals.volumes / crystals.sizes
        heights = [values - Hull(shares, values)(shares) for values in self.train_targets + works]
        return torch.stack(heights).amin(0).clamp(min=0)
