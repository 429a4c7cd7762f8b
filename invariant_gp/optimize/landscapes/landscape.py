"""Tables of a model's minima, and of the barriers between them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.models.dense.defaults import column_widths
from invariant_gp.models.sampling import joint_samples
from invariant_gp.optimize.landscapes.grids import relaxed
from invariant_gp.optimize.landscapes.hops import Finder, Hop
from invariant_gp.optimize.landscapes.rigid import RigidFinder
from invariant_gp.optimize.parameters import Real
from invariant_gp.optimize.space import Point, Space, as_space
from invariant_gp.support import plugins
from invariant_gp.support.arrays import Z_95
from invariant_gp.support.isolation import quiet_numerics

POSTERIOR_DRAWS = 400  # samples for a barrier's 95% interval, which leaves 10 in each tail
NETWORK_DRAWS = 100  # samples for percolation barriers; fewer, as each needs a pass of the network


class Landscape:
    """The minima of any fitted model of one output, the hops between them, and their barriers.

    Args:
        model: From `fit`, `load`, or a search.
        space: The space whose encoded points the model takes. By default the model's own; or its
            group, with any further columns bounded by the range of the training data.
        maximize: List maxima, and barriers down from them.
        feasible: Says whether a point counts. The lowest feasible data point is listed as a
            minimum too, if the descent from it ends at an infeasible point.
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
        self._sign = -1 if maximize else 1
        self._finder: Finder
        if self.space._has_own_model:
            if maximize or feasible:
                raise ValueError("A landscape of all atoms takes no maximize or feasible.")
            self._finder = plugins.load(self.space._plugin).finder(model, self.space)
        else:
            known = getattr(model, "train_inputs", [self.space.encoded([])])[0]
            self._finder = RigidFinder(self.energy, self.space, known, feasible)

    @classmethod
    def of(cls, model: object, finder: Finder) -> Self:
        """A landscape that reuses the minima and hops that a search's `finder` has found."""
        landscape = cls(model, finder.space)
        landscape._finder = finder
        return landscape

    def energy(self, x: Tensor) -> Tensor:
        """The model's mean at encoded points `n x D`, negated if maxima are sought."""
        return self._sign * self.model.mean_at(x)[:, 0]

    def lowest_at(self, sites: Tensor) -> Tensor:
        """Sites `n x d`, completed to the points `n x D` of the best height and orientation."""
        return relaxed(self.energy, self.space, sites)

    @cached_property
    def minimum_points(self) -> Tensor:
        """The encoded points `n x D` of `minima`."""
        with quiet_numerics(small=True):
            return self._finder.minimum_points

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The distinct local minima, lowest first: the point, `mean`, `std` and `multiplicity`.

        A space with a site adds its `symmetry`. A space that builds atoms adds the `atoms`, and a
        guest's `neighbours`.
        """
        x = self.minimum_points
        mean, std = self.model.predict(x) if len(x) else (x[:, 0], x[:, 0])
        table = self.space.table(x).assign(mean=mean.numpy(), std=std.numpy())
        return pd.concat([table, self.space.describe(x)], axis=1)

    @cached_property
    def hops(self) -> list[Hop]:
        """The encoded paths of `barriers`."""
        with quiet_numerics(small=True):
            return self._finder.hops

    @cached_property
    def barriers(self) -> pd.DataFrame:
        """A row for each symmetry-distinct hop, lowest saddle first.

        A hop starts at row `start` of `minima`, rises by `barrier` to a saddle of value `saddle`,
        and falls by `reverse` to an image of row `end`. The site moves by `displacement`, into the
        primitive cell at `translation`; both are in its fractional coordinates. The barrier's `std`
        and 95% interval, `low` to `high`, are from samples. The last columns locate the saddle.
        """
        names = ["start", "end", "barrier", "std", "low", "high", "reverse", "saddle"]
        rows = [self._describe(i, hop) for i, hop in enumerate(self.hops)]
        table = pd.DataFrame(rows, columns=[*names, "displacement", "translation"])
        saddles = [self.space.wrap(hop.saddle)[None] for hop in self.hops]
        points = torch.cat([self.space.encoded([]), *saddles])
        return pd.concat([table, self.space.table(points)], axis=1)

    @cached_property
    def travel(self) -> pd.DataFrame:
        """The percolation `barrier`: the least that allows diffusion in so many `dimensions`.

        It counts from the lowest minimum. `hop` is the row of `barriers` that sets it, and NaN
        means that no such route was found.
        """
        sites = self._finder.sites
        index = pd.RangeIndex(
            1, 2 if sites is None else sites.site_group.dim + 1, name="dimensions"
        )
        table = pd.DataFrame(np.nan, index, ["barrier", "std", "low", "high", "hop"])
        if self.hops:
            values, limiting = self._values, self._finder.limiting_hops
            saddles, draws = values[:, values.shape[1] // 2], self._draws[:NETWORK_DRAWS].numpy()
            drawn = np.array([tops[limiting(tops)] for tops in draws.max(2)])
            drawn -= draws[:, :, 0].min(1, keepdims=True)
            for i, hop in enumerate(limiting(saddles)):
                barrier = saddles[hop] - values[:, 0].min()
                table.iloc[i] = [barrier, *_std_and_interval(drawn[:, i], barrier), hop]
        return table.astype({"hop": "Int64"})

    @cached_property
    def paths(self) -> list[list[Any]]:
        """Each hop's minimum-energy path: nine `Atoms` or points, with the saddle in the middle."""
        build = getattr(self.space, "atoms", lambda point: point)
        with quiet_numerics(small=True):
            paths = list(map(self._finder.path, self.hops))
        return [[build(self.space.decode(x)) for x in path] for path in paths]

    @property
    def _values(self) -> np.ndarray:
        return torch.stack([hop.values for hop in self.hops]).numpy()

    @cached_property
    def _draws(self) -> Tensor:
        """Joint samples `POSTERIOR_DRAWS x hops x k` of the values along all paths."""
        points = torch.cat([hop.path for hop in self.hops])
        samples = joint_samples(self.model, points, POSTERIOR_DRAWS)
        return self._sign * samples.view(POSTERIOR_DRAWS, len(self.hops), -1)

    def _describe(self, index: int, hop: Hop) -> list[Any]:
        first, top, last = hop.values[[0, len(hop.values) // 2, -1]].tolist()
        draws = self._draws[:, index]
        spread = _std_and_interval((draws.amax(1) - draws[:, 0]).numpy(), top - first)
        ends = [self.row_of(x) for x in hop.path[[0, -1]]]
        return [*ends, top - first, *spread, top - last, self._sign * top, *self._movement(hop)]

    def _movement(self, hop: Hop) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """A hop's displacement, and the lattice translation that it crosses, both fractional."""
        if self._finder.sites is None:
            return (), ()
        sites = self._finder.route(hop.path)[[0, -1]].numpy()
        basis = self._finder.sites.site_group.primitive.basis
        cells = np.floor(sites @ np.linalg.inv(basis) + 1e-3)  # a face belongs to the next cell
        moves = sites[1] - sites[0], (cells[1] - cells[0]) @ basis
        displacement, translation = (tuple((move.round(4) + 0.0).tolist()) for move in moves)
        return displacement, translation

    def row_of(self, x: Tensor) -> int | None:
        """The row of `minima` that an encoded point is an image of, if any."""
        return self._finder.row_of(x)


def _std_and_interval(draws: np.ndarray, estimate: float) -> tuple[float, float, float]:
    """The standard deviation and 95% interval of a barrier, from its draws.

    The highest point of a drawn path is biased upwards, so the interval is widened downwards.
    """
    low, high = np.quantile(draws, [0.025, 0.975])
    return draws.std(), max(min(low, estimate - Z_95 * draws.std()), 0), max(high, estimate)


def _space_of(model: Any) -> Any:
    if model.group is None:
        raise ValueError("This model has no single group. Give the space that it was fitted on.")
    if model.input_dim == model.group.dim:
        return model.group
    further = model.train_inputs[0][:, model.group.dim :]
    ranges = zip(further.amin(0).tolist(), column_widths(further), strict=True)
    columns = {f"column{i}": Real(low, low + width) for i, (low, width) in enumerate(ranges, 1)}
    return Space(site=model.group, **columns)
