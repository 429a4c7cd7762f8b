"""What interpolated bands say: the gap or the Fermi level, and where to calculate next."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from invariant_gp.bands.data import Bands
from invariant_gp.models.bands.model import BandModel
from invariant_gp.support.arrays import grid_nodes

NODES = 30**3  # of the dense mesh, if all three axes were sampled
WINDOW = 2.0  # eV on either side of the Fermi level or the gap, where errors matter most
METALLIC = 1e-3  # eV; a smaller gap is none


class Edge(NamedTuple):
    """A band edge: its energy and deviation, and its fractional k-point."""

    energy: float
    std: float
    k: list[float]


class Zone:
    """A model's bands on a dense mesh over the Brillouin zone.

    Args:
        bands: The calculation.
        model: Its model.
        shape: The mesh. By default it has about 27,000 evenly spaced nodes.

    Attributes:
        k: The nodes `m x 3`, fractional.
        mean, std: The energies there, `spins x m x bands`.
    """

    def __init__(
        self, bands: Bands, model: BandModel, shape: tuple[int, ...] | None = None
    ) -> None:
        self.bands, self.model, self.shape = bands, model, shape or _even_mesh(model)
        self.k = grid_nodes(self.shape)
        self.mean, self.std = model.predict(self.k)

    @cached_property
    def edges(self) -> tuple[Edge, Edge] | None:
        """The valence-band maximum and the conduction-band minimum; None for a metal."""
        filled, count = self.bands.electrons, len(self.mean) * self.mean.shape[2]
        if filled is None or abs(filled - round(filled)) > 1e-6 or not 0 < filled < count:
            return None
        k = torch.cat([self.model.X, self.k])
        mean = torch.cat([self.model.Y, self.mean], 1)
        std = torch.cat([0 * self.model.Y, self.std], 1)
        mean, order = mean.transpose(0, 1).flatten(1).sort(1)
        std, top = std.transpose(0, 1).flatten(1).gather(1, order), round(filled) - 1
        valence = _edge(k, mean[:, top], std[:, top], sign=1)
        conduction = _edge(k, mean[:, top + 1], std[:, top + 1], sign=-1)
        # In a magnetic metal the two spins' levels cross the Fermi level, whatever their sum does.
        has_gap = conduction.energy - valence.energy > METALLIC
        is_crossed = (
            (self.mean.amin(1) < valence.energy) & (self.mean.amax(1) > conduction.energy)
        ).any()
        return (valence, conduction) if has_gap and not is_crossed else None

    @cached_property
    def fermi_level(self) -> float | None:
        """The valence-band maximum; or in a metal, the level that holds the electrons."""
        if self.edges:
            return self.edges[0].energy
        if self.bands.electrons is None:
            return self.bands.fermi_level
        levels = self.mean.flatten().sort().values
        return float(levels[min(round(self.bands.electrons * len(self.k)), len(levels) - 1)])

    def suggestions(self, count: int) -> Tensor:
        """The `count x 3` k-points most worth calculating: far apart, uncertain, and relevant."""
        doubt = self.std
        if (level := self.fermi_level) is not None:
            top = self.edges[1].energy if self.edges else level
            beyond = (level - self.mean).maximum(self.mean - top).clamp(min=0)
            doubt = doubt * torch.exp(-((beyond / WINDOW) ** 2))
        rows = np.unique(self.model.group.orbit_labels(self.k).numpy(), return_index=True)[1]
        k, scores, chosen = self.k[rows], doubt.square().sum((0, 2))[rows], []
        for _ in range(min(count, len(k))):
            chosen.append(int(scores.argmax()))
            gaps = self.model.group.distance(k[chosen[-1]], k)
            scores = scores * (1 - torch.exp(-((gaps / self.model.spacing) ** 2)))
        return (k[chosen] + 0.5) % 1 - 0.5


def kpoints_text(k: Tensor, code: str) -> str:
    """k-points as VASP's KPOINTS, pw.x's input or phonopy's QPOINTS."""
    heads = {
        "vasp": f"Further k-points\n{len(k)}\nReciprocal\n",
        "espresso": f"K_POINTS crystal\n{len(k)}\n",
        "phonopy": f"{len(k)}\n",
    }
    weight = "" if code == "phonopy" else " 1"
    return heads[code] + "".join(
        "{:.8f} {:.8f} {:.8f}".format(*point) + weight + "\n" for point in k.tolist()
    )


def _even_mesh(model: BandModel) -> tuple[int, ...]:
    """Multiples of 6, which hold the special points; and one node along an axis not sampled."""
    lengths, axes = model.group.cell.norm(dim=1), model.sampled_axes
    density = (min(NODES, 120 ** int(axes.sum())) / lengths[axes].prod()) ** (1 / axes.sum())
    return tuple((6 * (lengths * density / 6).round().clamp(min=1)).where(axes, 1).long().tolist())


def _edge(k: Tensor, band: Tensor, std: Tensor, sign: int) -> Edge:
    """The maximum of a band at `m` k-points, or for a `sign` of -1 its minimum.

    Its deviation is how far the extreme moves if the whole band shifts outwards by its own. So an
    edge on a calculated k-point is uncertain too, if a neighbour might pass it.
    """
    row = int((sign * band).argmax())
    deviation = (sign * band + std).max() - sign * band[row]
    centred = (k[row] + 0.5) % 1 - 0.5
    return Edge(float(band[row]), float(deviation), centred.round(decimals=4).tolist())
