"""Sums of radial functions over pairs of atoms: invariant, because distances are."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.representations.fourier import Tables
from invariant_gp.representations.placements import Placement, image_squares
from invariant_gp.structures.sites import site_kinds
from invariant_gp.support.arrays import ArrayLike, in_chunks
from invariant_gp.support.caches import once
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.orbits import primitive_orbits


class Span(NamedTuple):
    """The range of radial splines, in angstroms. They end at the `cutoff`.

    Their knots are evenly spaced below the `knee`, and geometrically spaced above it.
    """

    cutoff: float
    knee: float


BOND_SPAN = Span(6.0, 0.5)  # for pair potentials between atoms
FIELD_SPAN = Span(4.0, 0.15)  # for a field around nuclei, which needs finer knots near zero
# For a field that also has many plane waves. The splines then fit only what is too sharp for the
# waves, close to the nuclei.
CORE_SPAN = Span(2.5, 0.1)
BOND_CUTOFF = BOND_SPAN.cutoff  # angstrom
NUM_SPLINES = 40  # per radial function; more resolve finer detail, but each is another feature
MORSE_STIFFNESS = 3.5  # `a` in `morse`, per bond length; a larger one gives a narrower well
# The minimum of the Morse potential, in bond lengths. It exceeds 1 because in a crystal the
# farther neighbours pull a bond shorter than the minimum.
MORSE_EQUILIBRIUM = 1.08
# The rate at which a neighbour's density decays, per bond length, as in embedded-atom potentials.
DENSITY_DECAY = 2.5

# Six times the factors of 1, t, t^2 and t^3 in each of the four cubic B-splines on one interval.
SPLINE_COEFFICIENTS = (1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1)


class PairFeatures(Tables):
    """`phi_cj(x) = sum over pairs in channel c of B_j(r)`: points `... x D` to `... x (C J)`.

    The `B_j` are cubic B-splines in `log(1 + r / knee)` that end at the cutoff. Each pair touches
    only four of them, and periodic images count as pairs.

    Args:
        placement: Gives the atoms' positions, in a reduced cell.
        pairs: `P x 2` indices of atoms.
        channels: `P`: which of the `C` unknown radial functions each pair has.
        shifts: `S x 3`: the images that may come within the cutoff; see `image_shifts`.
        weights: `P`: how often each pair counts.
        bonds: The `C` usual bond lengths in angstroms, if the function is an energy. None for a
            field, whose pairs are a point and a nucleus.
        energy_unit: The features describe an energy divided by this, as for an energy per atom.
        span: Where the splines lie.
    """

    pairs: Tensor
    channels: Tensor
    shifts: Tensor
    weights: Tensor
    bonds: Tensor
    num_channels: int
    cutoff: float
    knee: float
    is_energy: bool
    energy_unit: float

    def __init__(
        self,
        placement: nn.Module,
        pairs: np.ndarray,
        channels: np.ndarray,
        shifts: np.ndarray,
        weights: np.ndarray | None = None,
        bonds: np.ndarray | None = None,
        energy_unit: float = 1.0,
        span: Span = BOND_SPAN,
    ) -> None:
        super().__init__()
        count, is_energy = int(channels.max()) + 1, bonds is not None
        self.placement = placement
        self._store(
            pairs=pairs,
            channels=channels,
            shifts=shifts.astype(float),
            weights=np.ones(len(pairs)) if weights is None else weights,
            bonds=np.ones(count) if bonds is None else bonds,
            num_channels=count,
            cutoff=span.cutoff,
            knee=span.knee,
            is_energy=is_energy,
            energy_unit=float(energy_unit),
        )

    @property
    def radii(self) -> Tensor:
        """Where each of the `J` splines peaks, in angstroms."""
        return self.knee * torch.expm1(
            self._spacing * (torch.arange(NUM_SPLINES) - 1).to(self.bonds)
        )

    @property
    def taper(self) -> Tensor:
        """`J` coefficients that fall smoothly from 1 to 0 at the cutoff."""
        return (1 - (self.radii / self.cutoff) ** 2) ** 3

    @property
    def _spacing(self) -> float:
        return math.log1p(self.cutoff / self.knee) / NUM_SPLINES

    def forward(self, x: Tensor) -> Tensor:
        """The features `... x (C J)` at `... x D` points."""
        rows = x.reshape(-1, x.shape[-1])
        cost = len(self.pairs) * (len(self.shifts) + 6) + self.num_channels * NUM_SPLINES
        features = in_chunks(self._features, rows, cost)
        return features.reshape(*x.shape[:-1], self.num_channels * NUM_SPLINES)

    def dissimilarity(self, first: Tensor, second: Tensor) -> Tensor:
        """`n x m`: how much the radial distributions of `n` and `m` crystals differ, from 0 to 2.

        It is `2 |a - b| / (|a| + |b|)` for their features per atom, `a` and `b`, in which a pair
        has the weight `(1 - (r / cutoff)^2) / r`. A strain of 1% gives about 0.1.
        """
        weights = (1 - (self.radii / self.cutoff) ** 2) / self.radii.clamp(min=self.knee)
        a, b = (features * weights.repeat(self.num_channels) for features in (first, second))
        gaps = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return 2 * gaps / (a.norm(dim=1)[:, None] + b.norm(dim=1)).clamp(min=1e-12)

    def clearance(self, x: Tensor) -> Tensor:
        """The shortest pair distance at each of `n x D` points, in bond lengths (fields: in Å)."""

        def least(rows: Tensor) -> Tensor:
            relative = self._squares(rows).amin(2) / self.bonds[self.channels] ** 2
            return relative.amin(1).clamp(min=1e-30).sqrt()

        return in_chunks(least, x, len(self.pairs) * len(self.shifts))

    def nearest(self, x: Tensor) -> Tensor:
        """The shortest distance in each of the `C` channels over `n x D` points, in angstroms."""
        squares = in_chunks(
            lambda rows: self._squares(rows).amin(2), x, len(self.pairs) * len(self.shifts)
        )
        shortest = squares.amin(0).clamp(min=0).sqrt()
        return torch.stack([shortest[self.channels == c].min() for c in range(self.num_channels)])

    def stretches(self, x: Tensor) -> Tensor:
        """All pairs' lengths `n x P x S` at a few points `n x D`, in bond lengths."""
        return self._squares(x).clamp(min=0).sqrt() / self.bonds[self.channels, None]

    def _squares(self, x: Tensor) -> Tensor:
        """Squared distances `n x P x S`."""
        positions, cell = self.placement(x)
        first, second = self.pairs.T
        offsets = positions[:, second] - positions[:, first]
        squares = image_squares((offsets - offsets.round()) @ cell, self.shifts @ cell)
        if (itself := first == second).any():
            return squares.masked_fill(itself[:, None] & ~self.shifts.any(1), 1e6)
        return squares

    def splines(self, distances: Tensor) -> Tensor:
        """`n x J`: the splines at `n` distances within the cutoff."""
        rows = torch.arange(len(distances))
        return self.summed(distances, 1.0, rows, len(rows))

    def _features(self, x: Tensor) -> Tensor:
        squares = self._squares(x)
        near = (squares < self.cutoff**2 * (1 - 1e-9)).flatten().nonzero()[:, 0]
        distances = squares.flatten()[near].clamp(min=1e-30).sqrt()
        row, pair = near // squares.shape[1:].numel(), near // len(self.shifts) % len(self.pairs)
        owners = row * self.num_channels + self.channels[pair]
        sums = self.summed(distances, self.weights[pair], owners, len(x) * self.num_channels)
        return sums.reshape(len(x), self.num_channels * NUM_SPLINES)

    def summed(
        self,
        distances: Tensor,
        weights: ArrayLike,
        owners: Tensor,
        count: int,
        slopes: bool = False,
    ) -> Tensor:
        """`count x J`: each owner's weighted sum of the splines, or their slopes, at distances."""
        knots = torch.log1p(distances / self.knee) / self._spacing
        intervals = knots.detach().long()
        t = knots - intervals
        padded = NUM_SPLINES + 3  # the three splines that would reach past the cutoff are cut off
        slots, sums = owners * padded + intervals, t.new_zeros(count * padded)
        for offset, (a, b, c, d) in enumerate(SPLINE_COEFFICIENTS):
            if slopes:
                values = (b + t * (2 * c + 3 * t * d)) / (self._spacing * (self.knee + distances))
            else:
                values = a + t * (b + t * (c + t * d))
            sums.index_add_(0, slots + offset, weights * values / 6)
        return sums.view(count, padded)[:, :NUM_SPLINES]


class Densities(nn.Module):
    """Atomic densities, for many-body effects that pair sums miss: `... x D` to `... x C`.

    Each is the square root of a channel's sum of exponentials, as in embedded-atom potentials.
    """

    weights: Tensor

    def __init__(self, pairs: PairFeatures) -> None:
        super().__init__()
        self.pairs = pairs
        decays = torch.exp(-DENSITY_DECAY * (pairs.radii / pairs.bonds[:, None] - 1))
        self.register_buffer("weights", decays * pairs.taper, persistent=False)
        self.blocks, self.spreads = [pairs.num_channels], [1.0]

    def forward(self, x: Tensor) -> Tensor:
        """The densities `... x C` at `... x D` points."""
        features = once(self.pairs, x, lambda: self.pairs(x)).unflatten(-1, self.weights.shape)
        return ((features * self.weights).sum(-1) + 1e-2).sqrt()  # smooth where there are no pairs


def morse(stretches: Tensor) -> Tensor:
    """The Morse potential `u (u - 2)`, `u = exp(-a (q - q0))`, at `q` bond lengths; depth 1."""
    decay = torch.exp(-MORSE_STIFFNESS * (stretches - MORSE_EQUILIBRIUM))
    return decay * (decay - 2)


def image_shifts(cell: np.ndarray, cutoff: float) -> np.ndarray:
    """The integer shifts `S x 3` that can bring a vector of the centred cell within the cutoff."""
    spacings = 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)
    reach = np.floor(cutoff / spacings + 0.5).astype(int)
    shifts = np.array(list(itertools.product(*(range(-n, n + 1) for n in reach))))
    # Seen along the axes that need no shifts, the rest of the cell lies within a circle.
    across = cell - cell @ np.linalg.pinv(cell[reach == 0]) @ cell[reach == 0]
    corners = np.array(list(itertools.product([-0.5, 0.5], repeat=3))) @ across
    radius = np.linalg.norm(corners, axis=1).max()
    return shifts[np.linalg.norm(shifts @ across, axis=1) < cutoff + radius]


def probe_placement(group: CrystalGroup, host: np.ndarray, input_dim: int = 3) -> Placement:
    """A probe atom at a point's first three columns, then the host atoms; in the primitive cell."""
    axes = np.zeros((input_dim, 1 + len(host), 3))
    axes[:3, 0] = np.linalg.inv(group.primitive.basis)
    return Placement(np.vstack([np.zeros(3), host]), axes, group.lattice.cell.copy())


def nuclear_features(
    group: CrystalGroup, input_dim: int = 3, span: Span = FIELD_SPAN
) -> PairFeatures | None:
    """Radial functions around each species' nuclei; None if the group knows no atoms."""
    if group.atoms is None or group.dim != 3:
        return None
    kinds = site_kinds(group.atoms)
    nuclei = primitive_orbits(group, group.atoms.get_scaled_positions(), kinds)
    pairs = np.column_stack([np.zeros_like(nuclei.sources), 1 + np.arange(len(nuclei.sources))])
    placement = probe_placement(group, nuclei.positions, input_dim)
    shifts = image_shifts(group.lattice.cell, span.cutoff)
    return PairFeatures(placement, pairs, kinds[nuclei.sources], shifts, span=span)
