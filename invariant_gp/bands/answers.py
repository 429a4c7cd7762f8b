"""The gap or Fermi level of interpolated bands, and the k-points to calculate next."""

import math
import statistics
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from invariant_gp.atomistic.codes import kpoints
from invariant_gp.bands.data import Bands
from invariant_gp.bands.model import BandModel
from invariant_gp.support.arrays import Z_95, grid_nodes

MESH_NODES = 30**3  # in the dense mesh, if the bands disperse along all three axes
ENERGY_WINDOW = 2.0  # eV on either side of the Fermi level or the gap, where errors matter most
MIN_GAP = 1e-3  # eV; a smaller gap counts as closed
K_POINT_TOLERANCE = 0.1  # in k-point spacings; band edges that are nearer lie at the same k-point
EDGE_REFINEMENTS = 2  # each searches around a band edge on a mesh that is three times finer
# A predicted level replaces the calculated band edge only if the model passes that edge by this
# many standard deviations.
EDGE_SIGNIFICANCE = 2.5
# The gap's standard deviation is raised until the second estimate, from `_cone_tip`, lies within
# this many of them. The 95% interval then holds it with a margin.
CONE_DEVIATIONS = 1.5
# Widens the error bar of a gap above the `trusted_bands`. Without the smooth sums over bands, an
# edge keeps more of its kink than the leave-one-out errors show.
UNTRUSTED_INFLATION = 1.5
# A GP rounds off the tip of a cone. So this share of a predicted edge's height above the calculated
# levels is added, in quadrature, to its standard deviation.
TIP_ERROR_SHARE = 0.3


class Edge(NamedTuple):
    """A band edge: its energy and standard deviation, and its fractional k-point."""

    energy: float
    std: float
    k: list[float]


class Gap(NamedTuple):
    """A band gap and its standard deviation. `is_direct` is None if the errors leave it open."""

    size: float
    std: float
    is_direct: bool | None
    valence: Edge
    conduction: Edge

    @property
    def may_be_closed(self) -> bool:
        """Whether the 95% interval holds zero."""
        return self.size < Z_95 * self.std + MIN_GAP


class Frontier(NamedTuple):
    """The highest filled and the lowest empty level, with standard deviations, at `m` k-points."""

    k: Tensor
    mean: Tensor  # 2 x m; the empty level has its sign changed, so that both edges are maxima
    std: Tensor


class Zone:
    """A model's bands on a dense mesh over the Brillouin zone.

    Args:
        bands: The calculation.
        model: Its model.
        shape: The mesh. By default it has about 27,000 evenly spaced nodes.

    Attributes:
        k: The nodes `m x 3`, fractional.
        mean, std: The energies at the nodes and their standard deviations, `spins x m x bands`.
    """

    def __init__(
        self, bands: Bands, model: BandModel, shape: tuple[int, ...] | None = None
    ) -> None:
        self.bands, self.model, self.shape = bands, model, shape or _even_mesh(model)
        self.k = grid_nodes(self.shape)
        self.mean, self.std = model.predict(self.k)

    @cached_property
    def gap(self) -> Gap | None:
        """The gap, which may be zero; None if bands surely overlap or the filling is unknown."""
        capacity = self.mean.shape[2] * len(self.mean) / max(len(self._filled), 1)
        is_whole = all(abs(n - round(n)) < 1e-6 and 0 <= n <= capacity for n in self._filled)
        if not is_whole or not 0 < sum(self._filled) < capacity * len(self._filled):
            return None
        known = self._frontier(self.model.X, self.model.Y, 0 * self.model.Y)
        if known.mean.amax(1).sum() > MIN_GAP:
            return None
        frontier = self._refined(self._frontier(self.k, self.mean, self.std))
        valence, conduction = (_edge(known, frontier, side) for side in (0, 1))
        size, std = conduction.energy - valence.energy, math.hypot(valence.std, conduction.std)
        narrowest = frontier.k[frontier.mean.sum(0).argmax()]
        std = max(std, (size - self._cone_tip(known, narrowest)) / CONE_DEVIATIONS)
        if sum(self._filled) / len(self.mean) >= self.model.trusted_bands:
            std *= UNTRUSTED_INFLATION
        if size + Z_95 * std < -MIN_GAP:
            return None
        gap = Gap(max(size, 0.0), std, None, valence, conduction)
        return gap if gap.may_be_closed else gap._replace(is_direct=self._is_direct(gap, frontier))

    @property
    def edges(self) -> tuple[Edge, Edge] | None:
        """The valence-band maximum and the conduction-band minimum; None for a metal."""
        return None if self.gap is None else (self.gap.valence, self.gap.conduction)

    @cached_property
    def fermi_levels(self) -> list[float]:
        """The valence-band maximum, or a metal's Fermi level: one per spin at a fixed moment."""
        if self.gap is not None:
            return [self.gap.valence.energy]
        if not self._filled:
            return [] if self.bands.fermi_level is None else [self.bands.fermi_level]
        pools = self.mean.reshape(len(self._filled), -1).sort().values
        return [
            float(levels[min(round(filled * len(self.k)), len(levels) - 1)])
            for levels, filled in zip(pools, self._filled, strict=True)
        ]

    @property
    def fermi_level(self) -> float | None:
        """The mean of the `fermi_levels`, if there are any."""
        return statistics.mean(self.fermi_levels) if self.fermi_levels else None

    @property
    def _filled(self) -> list[float]:
        """How many bands are filled: in all, or of each spin if the moment is fixed."""
        total, moment = self.bands.electrons, self.bands.moment
        if total is None:
            return []
        return [total] if moment is None else [(total + moment) / 2, (total - moment) / 2]

    def _frontier(self, k: Tensor, mean: Tensor, std: Tensor) -> Frontier:
        """The frontier of `spins x m x bands` levels and standard deviations at `m x 3` k."""
        if len(self._filled) == 1:  # the spins share their electrons
            mean, std = (part.transpose(0, 1).reshape(1, len(k), -1) for part in (mean, std))
        mean, order = mean.sort()
        mean = pad(pad(mean, (1, 0), value=-math.inf), (0, 1), value=math.inf)
        std = pad(std.gather(2, order), (1, 1))
        pools, tops = torch.arange(len(mean)), torch.tensor(self._filled).round().long()
        levels = torch.stack([mean[pools, :, tops], -mean[pools, :, tops + 1]])
        deviations = torch.stack([std[pools, :, tops], std[pools, :, tops + 1]])
        outermost, pool = levels.max(1, keepdim=True)
        return Frontier(k, outermost[:, 0], deviations.gather(1, pool)[:, 0])

    def _refined(self, frontier: Frontier) -> Frontier:
        """The frontier, with finer meshes around the highest filled and the lowest empty level."""
        steps = 5 * grid_nodes((5, 5, 5)) - 2
        offsets = steps * self.model.sampled_axes / torch.tensor(self.shape)
        for zoom in range(1, EDGE_REFINEMENTS + 1):
            k = (frontier.k[frontier.mean.argmax(1), None] + offsets / 3**zoom).flatten(0, 1)
            finer = self._frontier(k, *self.model.predict(k))
            parts = zip(frontier, finer, (0, 1, 1), strict=True)
            frontier = Frontier(*(torch.cat([old, new], axis) for old, new, axis in parts))
        return frontier

    def _cone_tip(self, known: Frontier, k: Tensor) -> float:
        """The vertical gap at k by a GP of its square, which is smooth even at a Dirac point."""
        squares = known.mean.sum(0).square()
        return float(
            BandModel(known.k, squares[:, None], self.model.group).predict(k)[0].clamp(min=0).sqrt()
        )

    def _is_direct(self, gap: Gap, frontier: Frontier) -> bool | None:
        """False if every vertical gap is wider; True if no other valley could hold an edge."""
        vertical = -frontier.mean.sum(0) - Z_95 * frontier.std.norm(dim=0)
        if vertical.min() > gap.size + Z_95 * gap.std + MIN_GAP:
            return False
        group, spacing = self.model.group, self.model.coverage.spacing
        if group.distance(gap.valence.k, gap.conduction.k) >= K_POINT_TOLERANCE * spacing:
            return None
        edges = frontier.mean.new_tensor([[gap.valence.energy], [-gap.conduction.energy]])
        is_rival = (frontier.mean + Z_95 * frontier.std > edges + MIN_GAP).any(0)
        rivals = frontier.k[is_rival] * self.model.sampled_axes
        has_other_valley = len(rivals) and group.distance(gap.valence.k, rivals).max() > spacing
        return None if has_other_valley else True

    def suggestions(self, count: int) -> Tensor:
        """The `count x 3` k-points most worth calculating: far apart, uncertain, and relevant."""
        std = self.std
        if (level := self.fermi_level) is not None:
            top = self.edges[1].energy if self.edges else level
            beyond = (level - self.mean).maximum(self.mean - top).clamp(min=0)
            std = std * torch.exp(-((beyond / ENERGY_WINDOW) ** 2))
        rows = np.unique(self.model.group.orbit_labels(self.k).numpy(), return_index=True)[1]
        k, scores, chosen = self.k[rows], std.square().sum((0, 2))[rows], []
        for _ in range(min(count, len(k))):
            chosen.append(int(scores.argmax()))
            gaps = self.model.group.distance(k[chosen[-1]], k)
            scores = scores * (1 - torch.exp(-((gaps / self.model.spacing) ** 2)))
        return (k[chosen] + 0.5) % 1 - 0.5


def kpoints_text(bands: Bands, k: Tensor) -> str:
    """A KPOINTS file, pw.x card or QPOINTS file with `m x 3` further k-points.

    Electrons need the calculation's own mesh for their density, so the new points have no weight.
    """
    weights = torch.ones_like(bands.X[:, 0]) if bands.weights is None else bands.weights
    rows = torch.cat([torch.column_stack([bands.X, weights])[weights > 0], pad(k, (0, 1))])
    if bands.code == "phonopy":
        header, rows = f"{len(k)}", k
    elif bands.code == "espresso":
        header = f"K_POINTS crystal\n{len(rows)}"
    else:
        header = f"The mesh, and further k-points\n{len(rows)}\nReciprocal"
    return "\n".join([header, *kpoints.rows(rows.numpy(), places=10), ""])


def _even_mesh(model: BandModel) -> tuple[int, ...]:
    """A mesh shape in multiples of 6, to include the special points; 1 along an unsampled axis."""
    lengths, axes = model.group.cell.norm(dim=1), model.sampled_axes
    density = (min(MESH_NODES, 120 ** int(axes.sum())) / lengths[axes].prod()) ** (1 / axes.sum())
    return tuple((6 * (lengths * density / 6).round().clamp(min=1)).where(axes, 1).long().tolist())


def _edge(known: Frontier, predicted: Frontier, side: int) -> Edge:
    """The valence-band maximum, or for a `side` of 1 the conduction-band minimum.

    It is the outermost calculated level, unless the model clearly passes that. Its standard
    deviation allows for any k-point that might pass it, and for a tip sharper than the model's.
    """
    mean, std = predicted.mean[side], predicted.std[side]
    calculated, row = known.mean[side].max(0)
    level, k = calculated, known.k[row]
    if (mean - EDGE_SIGNIFICANCE * std).max() > calculated:
        level, k = mean.max(), predicted.k[mean.argmax()]
    possible_excess = ((mean + std).max() - level).clamp(min=0)
    deviation = possible_excess.hypot(TIP_ERROR_SHARE * (level - calculated))
    centred = (k + 0.5) % 1 - 0.5
    return Edge(
        float(-level if side else level), float(deviation), centred.round(decimals=4).tolist()
    )
