"""What a model says of its minima, and of the barriers between them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.landscapes.grids import relaxed
from invariant_gp.landscapes.hops import (
    IMAGES_PER_SIDE,
    SAME_POINT,
    Hop,
    HopNetwork,
    distinct,
    find_hops,
    low_sample,
)
from invariant_gp.landscapes.stationary import walk
from invariant_gp.models.dense.defaults import column_widths
from invariant_gp.models.sampling import joint_samples
from invariant_gp.spaces.parameters import Real
from invariant_gp.spaces.space import Point, Space, as_space
from invariant_gp.support.isolation import quiet_numerics

DRAWS = 400
NETWORK_DRAWS = 100  # each floods the network anew


class Landscape:
    """The minima of any fitted model of one output, the hops between them, and their barriers.

    Args:
        model: From `fit`, `load`, or a search.
        space: The space whose encoded points the model takes. By default the model's own; or its
            group, with further columns between the least and most that it was trained on.
        maximize: List maxima, and barriers down from them.
        feasible: Says whether a point counts.
    """

    def __init__(
        self,
        model: Any,
        space: Any = None,
        *,
        maximize: bool = False,
        feasible: Callable[[Point], bool] | None = None,
    ) -> None:
        self.model, self.space = model, as_space(space or model.space or _space_of(model))
        if model.num_outputs != 1 or model.input_dim != self.space.dim:
            raise ValueError(f"This needs a model of one output and {self.space.dim} columns.")
        self._sign, self._feasible = -1 if maximize else 1, feasible

    def energy(self, x: Tensor) -> Tensor:
        """The model's mean at encoded points `n x D`, negated if maxima are sought."""
        return self._sign * self.model.mean_at(x)[:, 0]

    def lowest_at(self, sites: Tensor) -> Tensor:
        """Sites `n x d`, completed to the points `n x D` of the best height and orientation."""
        return relaxed(self.energy, self.space, sites)

    @cached_property
    def minimum_points(self) -> Tensor:
        """The encoded points `n x D` of `minima`."""
        space = self.space
        with torch.no_grad(), quiet_numerics(small=True):
            starts = low_sample(self.energy, space, 2)
            if hasattr(self.model, "train_inputs"):
                known = self.model.train_inputs[0]
                # A point on a mirror could not leave it.
                nudges = 1e-3 * (
                    space.sample(len(known), seed=1) - space.sample(len(known), seed=2)
                )
                starts = torch.cat([(known + nudges)[self.energy(known).argsort()[:32]], starts])
            walks = walk(self.energy, space, space.clamp(starts), steps=80)
            found = space.wrap(walks.ends[walks.arrived])
            found = found[[self._allows(x) for x in found]]
            return distinct(space, found, self.energy(found)) if len(found) else found

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The distinct local minima, lowest first: the point, `mean`, `std` and `multiplicity`.

        With a site also its `symmetry`. With atoms also the `atoms`, and a guest's `neighbours`.
        """
        x = self.minimum_points
        mean, std = self.model.predict(x) if len(x) else (x[:, 0], x[:, 0])
        table = self._points(x).assign(mean=mean.numpy(), std=std.numpy())
        return pd.concat([table, self.space.describe(x)], axis=1)

    @cached_property
    def hops(self) -> list[Hop]:
        """The encoded paths of `barriers`."""
        with quiet_numerics(small=True):
            hops = find_hops(self.energy, self.space)
        return [hop for hop in hops if all(map(self._allows, self.space.wrap(hop.path)))]

    @cached_property
    def barriers(self) -> pd.DataFrame:
        """A row for each symmetry-distinct hop, lowest saddle first.

        It leads from the row `start` of `minima` up by `barrier`, to the saddle whose coordinates
        and value `saddle` follow, and down by `reverse` to an image of the row `end`. That lies
        `displacement` away, and `translation` primitive cells on, both in the site's fractional
        coordinates. The barrier's `std` and 95% interval, `low` to `high`, are from samples.
        """
        names = ["start", "end", "barrier", "std", "low", "high", "reverse", "saddle"]
        rows = [self._describe(i, hop) for i, hop in enumerate(self.hops)]
        table = pd.DataFrame(rows, columns=[*names, "displacement", "translation"])
        saddles = [self.space.wrap(hop.saddle) for hop in self.hops]
        return pd.concat([table, self._points(saddles)], axis=1)

    @cached_property
    def travel(self) -> pd.DataFrame:
        """The least `barrier`, above the lowest minimum, to travel in 1, 2 and 3 `dimensions`.

        `hop` is the row of `barriers` that limits it. NaN means that no such route was found.
        """
        dim = self.space.site_group.dim
        index = pd.RangeIndex(1, dim + 1, name="dimensions")
        table = pd.DataFrame(np.nan, index, ["barrier", "std", "low", "high", "hop"])
        if self.hops:
            network = HopNetwork(self.space, self.hops)
            values = torch.stack([hop.values for hop in self.hops]).numpy()
            limiting = network.limiting_hops(values[:, IMAGES_PER_SIDE])
            draws = self._draws[:NETWORK_DRAWS].numpy()
            passes = [tops[network.limiting_hops(tops)] for tops in draws.max(2)]
            heights = np.array(passes) - draws[:, :, [0, -1]].min((1, 2))[:, None]
            for i, hop in enumerate(limiting):
                barrier = values[hop, IMAGES_PER_SIDE] - values[network.lowest, 0]
                table.iloc[i] = [barrier, *_spread(heights[:, i], barrier), hop]
        return table.astype({"hop": "Int64"})

    @property
    def paths(self) -> list[list[Any]]:
        """For each row of `barriers`, nine `Atoms` (or points) with the saddle in the middle."""
        build = getattr(self.space, "atoms", lambda point: point)
        return [[build(self.space.decode(x)) for x in hop.path] for hop in self.hops]

    @cached_property
    def _draws(self) -> Tensor:
        """Joint samples `DRAWS x hops x 9` of the values along all paths."""
        points = torch.cat([hop.path for hop in self.hops])
        return self._sign * joint_samples(self.model, points, DRAWS).view(DRAWS, len(self.hops), -1)

    def _describe(self, index: int, hop: Hop) -> list[Any]:
        first, top, last = hop.values[[0, IMAGES_PER_SIDE, -1]].tolist()
        draws = self._draws[:, index]
        spread = _spread((draws.amax(1) - draws[:, 0]).numpy(), top - first)
        ends = [self.row_of(x) for x in hop.path[[0, -1]]]
        return [*ends, top - first, *spread, top - last, self._sign * top, *self._movement(hop)]

    def _movement(self, hop: Hop) -> tuple[tuple[float, ...], tuple[float, ...]]:
        if not self.space.has_site:
            return (), ()
        group = self.space.site_group
        sites, basis = hop.path[[0, -1], : group.dim].numpy(), group.primitive.basis
        cells = np.floor(
            sites @ np.linalg.inv(basis) + 1e-3
        )  # a site on a face is in the cell above
        moves = sites[1] - sites[0], (cells[1] - cells[0]) @ basis
        displacement, translation = (tuple((move.round(4) + 0.0).tolist()) for move in moves)
        return displacement, translation

    def row_of(self, x: Tensor) -> int | None:
        """The row of `minima` that an encoded point is an image of, if any."""
        gaps = self.space.distance(x[None], self.minimum_points)[0]
        return int(gaps.argmin()) if (gaps < 2 * SAME_POINT).any() else None

    def _allows(self, x: Tensor) -> bool:
        if self.space.clearance(x[None]) < 0:
            return False
        return self._feasible is None or bool(self._feasible(self.space.decode(x)))

    def _points(self, points: Any) -> pd.DataFrame:
        rows = [self.space.flatten(self.space.decode(x)) for x in points]
        return pd.DataFrame(rows, columns=self.space.columns, dtype=float)


def _spread(draws: np.ndarray, estimate: float) -> tuple[float, float, float]:
    """The deviation and 95% interval. A draw's highest point is biased up, so it is widened."""
    low, high = np.quantile(draws, [0.025, 0.975])
    return draws.std(), max(min(low, estimate - 1.96 * draws.std()), 0), max(high, estimate)


def _space_of(model: Any) -> Any:
    if model.group is None:
        raise ValueError("This model has no single group. Give the space that it was fitted on.")
    if model.input_dim == model.group.dim:
        return model.group
    further = model.train_inputs[0][:, model.group.dim :]
    ranges = zip(further.amin(0).tolist(), column_widths(further), strict=True)
    columns = {f"column{i}": Real(low, low + width) for i, (low, width) in enumerate(ranges, 1)}
    return Space(site=model.group, **columns)
