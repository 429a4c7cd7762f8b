"""Where the rows lie once equivalent points coincide, and which rows repeat each other."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from invariant_gp.kernels.base import Slopes
from invariant_gp.models.data import Data
from invariant_gp.models.dense.defaults import column_widths, crystal_of
from invariant_gp.models.outliers.screen import GROSS_ERROR, OUTLYING_SCORE, robust_deviation
from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.symmetry.group import CrystalGroup

# More points than this are not folded into the fundamental domain: they lie so densely that their
# symmetry images add nothing.
MAX_FOLDED_POINTS = 20_000
PLACE_TOLERANCE = 1e-3  # of the fundamental domain's size; tables round points to a few digits
COPY_TOLERANCE = 1e-4  # robust standard deviations; closer values are copies of one calculation
MIN_REPEATS = 40  # rows that are needed to measure how much repeated measurements scatter


def places_and_tangents(group: Any, data: Data) -> tuple[Tensor, Tensor]:
    """Coordinates `n x F` in which equivalent points coincide, and their derivatives `n x D x F`.

    The derivatives are along the axes of the data's gradients. Without gradients, `D` is 0.
    """
    x, crystal = data.x, crystal_of(group)[0]
    steps = torch.eye(x.shape[1]).to(x)
    if crystal is None:
        place = partial(_embedded, group.embedding if isinstance(group, EmbeddedSpace) else group)
    else:
        place = partial(_folded, crystal, x.new_tensor(column_widths(x)))
        steps[: crystal.dim, : crystal.dim] = crystal.cell.inverse()
    places = place(x).detach()
    if data.slopes is None:
        return places, places[:, None][:, :0]
    return places, torch.stack([Slopes(x, step.expand_as(x)).of(place)[1] for step in steps], 1)


def _embedded(embedding: Any, x: Tensor) -> Tensor:
    spreads = x.new_tensor(embedding.spreads).repeat_interleave(torch.tensor(embedding.blocks))
    return embedding(x) / spreads


def _folded(group: CrystalGroup, widths: Tensor, x: Tensor) -> Tensor:
    sites, further = x[:, : group.dim], (x / widths)[:, group.dim :]
    sites = group.project(sites) if len(x) <= MAX_FOLDED_POINTS else sites % 1
    return torch.cat([group.to_cartesian(sites) / group.domain.size, further], 1)


def representatives(places: Tensor, data: Data) -> tuple[Tensor, Tensor]:
    """For each row, the row that represents it, and whether a repeated measurement confirms it.

    Many rows at one place would fill a whole neighbourhood. So their median row represents all
    that agree with it, and a row that disagrees represents itself. An exact copy, as in a
    symmetrised table, is no second measurement and confirms nothing.
    """
    rows = torch.arange(len(places))
    magnitudes = [] if data.slopes is None else [data.slopes.nan_to_num(0).norm(dim=1)]
    invariants = torch.column_stack([data.Y, *magnitudes])
    medians = _median_rows(places, invariants.nansum(1))
    if not (is_repeat := medians != rows).any():
        return rows, is_repeat

    gaps = (invariants - invariants[medians]).abs()
    spread = robust_deviation(invariants - invariants.nanmedian(0).values)
    scatter = robust_deviation(gaps[is_repeat]) * (is_repeat.sum() >= MIN_REPEATS)
    agrees = ~(gaps > (GROSS_ERROR * spread).maximum(OUTLYING_SCORE * scatter)).any(1)
    confirms = agrees & (gaps > COPY_TOLERANCE * spread).any(1)
    return medians.where(agrees, rows), torch.isin(rows, medians[confirms])


def _median_rows(places: Tensor, values: Tensor) -> Tensor:
    """For each of `n` rows, the row with the median value among those at its place."""
    rounded = (places / PLACE_TOLERANCE).round()
    factors = torch.rand(places.shape[1], generator=torch.Generator().manual_seed(0)).to(places)
    hashes = (rounded * factors).sum(1)  # one number sorts far faster than a row of them
    _, labels, counts = hashes.unique(return_inverse=True, return_counts=True)
    if len(counts) == len(places):
        return torch.arange(len(places))
    by_value = values.argsort()
    by_place_then_value = by_value[labels[by_value].argsort(stable=True)]
    middles = counts.cumsum(0) - counts // 2 - 1
    return by_place_then_value[middles][labels]
