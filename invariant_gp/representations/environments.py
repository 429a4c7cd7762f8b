"""Fixed features of all atoms' surroundings. No isometry or exchange of like atoms changes them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.representations.fourier import Tables
from invariant_gp.representations.pairs import PairFeatures, image_shifts
from invariant_gp.representations.placements import image_squares

TERMS = "pairs", "angles", "density", "local"
DEGREES = slice(1, 4), slice(4, 9), slice(9, 16)  # of the harmonics with l = 1, 2 and 3
PARITY = torch.tensor([1.0] + [-1.0] * 3 + [1.0] * 5 + [-1.0] * 7, dtype=torch.float64)
RADIAL = 3  # functions for each kind of neighbour
DENSITY_WAVES, LOCAL_WAVES = 96, 256  # random waves that stand for two RBF kernels
DENSITY_LENGTH, POWER_LENGTH = 1.5, 3.0  # those kernels' length scales

# The expected energy: a weak Morse potential and a wall for all pairs, in bond lengths and eV.
DEPTH, REST, STIFFNESS, WALL = 0.15, 1.08, 3.5, 0.03
BOND_DEPTH, BOND_STIFFNESS = 4.0, 2.2  # of a molecule's own bonds, in eV and per angstrom


class Neighbours(NamedTuple):
    """Each pair within the cutoff once, in a batch whose atoms are numbered through."""

    first: Tensor
    second: Tensor
    vectors: Tensor  # from the first to the second


class Environments(Tables):
    """All positions `... x 3N`, in angstroms, to features `... x F` in which energy is near linear.

    The first is the expected energy. The `TERMS` follow: sums of pair potentials; sums of each
    atom's power spectrum; random waves on its densities; and on both. Any `site` comes last.

    Args:
        kinds: `N` integers from 0, equal for atoms that may be exchanged.
        cell: A reduced cell, very long along any axis that is not periodic.
        radial: The splines, and the bond length of each pair of kinds, in `triu` order.
        roots: `C x J x K`: for each of those pairs, the splines' likeliest combinations.
        bonds: `k x 3`: the two atoms and the length of each of a molecule's bonds.
        site: An invariant map of the fractional site `x @ to_site - origin`, if there is one.
        to_site: `3N x d`.
        origin: `d`.
    """

    kinds: Tensor
    cell: Tensor
    shifts: Tensor
    channels: Tensor
    roots: Tensor
    bonds: Tensor
    to_site: Tensor
    origin: Tensor
    density_waves: Tensor
    local_waves: Tensor
    radial: PairFeatures
    site: nn.Module
    sizes: list[int]

    def __init__(
        self,
        kinds: np.ndarray,
        cell: np.ndarray,
        radial: PairFeatures,
        roots: Tensor,
        bonds: np.ndarray,
        site: nn.Module | None = None,
        to_site: np.ndarray | None = None,
        origin: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__()
        count, random = int(kinds.max()) + 1, np.random.default_rng(0)
        channels = np.zeros((count, count), dtype=int)
        channels[np.triu_indices(count)] = np.arange(len(roots))
        densities = RADIAL * count
        powers = len(DEGREES) * densities * (densities + 1) // 2
        lengths = np.repeat([DENSITY_LENGTH, POWER_LENGTH], [densities, powers])[:, None]
        sizes = [roots.shape[0] * roots.shape[2], count * powers]
        sizes += [count * DENSITY_WAVES, count * LOCAL_WAVES]
        self._store(
            kinds=kinds,
            cell=cell,
            shifts=image_shifts(cell, radial.cutoff) @ cell,
            channels=np.maximum(channels, channels.T),
            radial=radial,
            roots=roots,
            bonds=bonds,
            to_site=np.zeros((3 * len(kinds), 0)) if to_site is None else to_site,
            origin=np.asarray(origin),
            density_waves=random.normal(size=(densities, DENSITY_WAVES)) / DENSITY_LENGTH,
            local_waves=random.normal(size=(densities + powers, LOCAL_WAVES)) / lengths,
            sizes=sizes,
            **({} if site is None else {"site": site}),
        )

    @property
    def columns(self) -> dict[str, slice]:
        """Where each of the `TERMS`, and the `site`, is among the features."""
        ends = np.cumsum([1, *self.sizes]).tolist()
        return dict(zip([*TERMS, "site"], map(slice, ends, [*ends[1:], None]), strict=True))

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the features."""
        rows = x.reshape(-1, 3 * len(self.kinds))
        pairs = self._neighbours(rows)
        distances, channels = pairs.vectors.norm(dim=1), self._channels(pairs)
        owners = pairs.first // len(self.kinds)
        expected = self._bond_energy(rows).index_add(0, owners, self._expected(distances, channels))
        slots = owners * len(self.roots) + channels
        splines = self.radial.summed(distances, 1.0, slots, len(rows) * len(self.roots))
        moments = self._moments(pairs, len(rows))
        descriptors = _descriptors(moments, moments)
        densities = descriptors[..., : len(self.density_waves)]
        by_atom = [
            descriptors[..., len(self.density_waves) :],
            _waves(densities @ self.density_waves),
            _waves(descriptors @ self.local_waves),
        ]
        parts = [expected[:, None], self._whitened(splines), *map(self._by_kind, by_atom)]
        return torch.cat([*parts, self._site(rows)], 1).reshape(*x.shape[:-1], -1)

    def slopes(self, x: Tensor, atoms: Tensor) -> Tensor:
        """The derivatives `3k x F` at one point `3N` by the positions of `k` atoms.

        The work grows with `k N`, where autograd's would with `F N`.
        """
        pairs, count = self._neighbours(x[None]), len(self.kinds)
        moments = self._moments(pairs, 1)[0]
        places = torch.full((count,), len(atoms)).index_put_((atoms,), torch.arange(len(atoms)))
        changes = [self._changes(pairs, places, len(atoms), axis) for axis in torch.eye(3).to(x)]
        splines, moved = (
            torch.stack(parts, 1).flatten(0, 1) for parts in zip(*changes, strict=True)
        )
        descriptors = _descriptors(moments, moments)
        turned = _descriptors(moved, moments, is_slope=True)
        densities = len(self.density_waves)
        by_atom = [
            turned[..., densities:],
            _wave_slopes(descriptors[..., :densities], turned[..., :densities], self.density_waves),
            _wave_slopes(descriptors, turned, self.local_waves),
        ]
        directions = torch.eye(3 * count).to(x).view(count, 3, -1)[atoms].flatten(0, 1)
        expected = torch.autograd.functional.jacobian(lambda z: self(z)[0], x) @ directions.T
        site = torch.autograd.functional.jvp(
            self._site, x.expand_as(directions).clone(), directions
        )
        parts = [expected[:, None], self._whitened(splines), *map(self._by_kind, by_atom)]
        return torch.cat([*parts, site[1]], 1)

    def _changes(
        self, pairs: Neighbours, places: Tensor, count: int, axis: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How the splines' sums and all moments change as each of `count` atoms takes a step.

        Their `places` number those atoms, and give all others the spare place `count`.
        """
        channels, atoms = self._channels(pairs), len(self.kinds)
        distances = pairs.vectors.norm(dim=1)
        stretches = pairs.vectors @ axis / distances
        terms = torch.autograd.functional.jvp(
            lambda v: self._expansion(v, channels), pairs.vectors, axis.expand_as(pairs.vectors)
        )[1]
        splines, moments = [], []
        for mover, sign in ((places[pairs.second], 1), (places[pairs.first], -1)):
            slots, size = mover * len(self.roots) + channels, (count + 1) * len(self.roots)
            splines.append(self.radial.summed(distances, sign * stretches, slots, size, True))
            offset = pairs._replace(
                first=mover * atoms + pairs.first, second=mover * atoms + pairs.second
            )
            moments.append(self._gathered(offset, sign * terms, count + 1))
        return torch.add(*splines).view(count + 1, -1)[:count], torch.add(*moments)[:count]

    def _neighbours(self, rows: Tensor) -> Neighbours:
        count = len(self.kinds)
        first, second = torch.triu_indices(count, count)
        positions = rows.view(len(rows), count, 3)
        with torch.no_grad():
            offsets = positions[:, second] - positions[:, first]
            cells = (offsets @ self.cell.inverse()).round() @ self.cell
            is_near = image_squares(offsets - cells, self.shifts) < self.radial.cutoff**2 - 1e-6
            # An atom pairs with half of its own images. The shifts are in lexical order.
            is_near[:, first == second, : len(self.shifts) // 2 + 1] = False
            row, pair, image = is_near.nonzero(as_tuple=True)
        first, second, flat = (
            row * count + first[pair],
            row * count + second[pair],
            rows.view(-1, 3),
        )
        vectors = flat.index_select(0, second) - flat.index_select(0, first)
        return Neighbours(first, second, vectors + (self.shifts[image] - cells[row, pair]))

    def _channels(self, pairs: Neighbours) -> Tensor:
        count = len(self.kinds)
        return self.channels[self.kinds[pairs.first % count], self.kinds[pairs.second % count]]

    def _taper(self, distances: Tensor) -> Tensor:
        return (1 - (distances / self.radial.cutoff) ** 2) ** 3

    def _expected(self, distances: Tensor, channels: Tensor) -> Tensor:
        q = distances / self.radial.bonds[channels]
        decay = torch.exp(-STIFFNESS * (q - REST))
        return (DEPTH * decay * (decay - 2) + WALL * q**-12) * self._taper(distances)

    def _bond_energy(self, rows: Tensor) -> Tensor:
        positions, (first, second) = rows.view(len(rows), -1, 3), self.bonds[:, :2].long().T
        stretches = (positions[:, first] - positions[:, second]).norm(dim=-1) - self.bonds[:, 2]
        return (BOND_DEPTH * torch.expm1(-BOND_STIFFNESS * stretches) ** 2).sum(1)

    def _expansion(self, vectors: Tensor, channels: Tensor) -> Tensor:
        """`P x 3 x 16`: each pair's radial functions times its spherical harmonics."""
        distances = vectors.norm(dim=1)
        q = distances / self.radial.bonds[channels]
        exponents = torch.stack([-4 * (q - 1), -1.5 * (q - 1), -(((q - 1.4) / 0.4) ** 2)], 1)
        radial = exponents.exp() * self._taper(distances)[:, None]
        return radial[:, :, None] * _harmonics(vectors / distances[:, None])[:, None]

    def _moments(self, pairs: Neighbours, batch: int) -> Tensor:
        return self._gathered(pairs, self._expansion(pairs.vectors, self._channels(pairs)), batch)

    def _gathered(self, pairs: Neighbours, terms: Tensor, batch: int) -> Tensor:
        """`batch x N x 3S x 16`: for each atom, the sums of terms over each kind of neighbour."""
        count, kinds = len(self.kinds), len(self.channels)
        empty, flat = (
            terms.new_zeros(batch * count * kinds, terms.shape[1:].numel()),
            terms.flatten(1),
        )
        ahead = empty.index_add(0, pairs.first * kinds + self.kinds[pairs.second % count], flat)
        behind = empty.index_add(0, pairs.second * kinds + self.kinds[pairs.first % count], flat)
        shape = batch, count, RADIAL * kinds, len(PARITY)
        return ahead.view(shape) + behind.view(shape) * PARITY

    def _whitened(self, splines: Tensor) -> Tensor:
        sums = splines.reshape(-1, *self.roots.shape[:2])
        return torch.einsum("bcj,cjk->bck", sums, self.roots).flatten(1)

    def _by_kind(self, by_atom: Tensor) -> Tensor:
        return (nn.functional.one_hot(self.kinds).T.to(by_atom) @ by_atom).flatten(1)

    def _site(self, rows: Tensor) -> Tensor:
        return self.site(rows @ self.to_site - self.origin) if self.to_site.numel() else rows[:, :0]


def _descriptors(first: Tensor, second: Tensor, is_slope: bool = False) -> Tensor:
    """Each atom's densities and power spectrum; or their slope, if `first` is that of `second`."""
    rows, columns = torch.triu_indices(first.shape[-2], first.shape[-2])
    products = [first[..., degree] @ second[..., degree].mT for degree in DEGREES]
    powers = [(p + p.mT if is_slope else p)[..., rows, columns] for p in products]
    return torch.cat([first[..., 0], *powers], -1)


def _phases(count: int) -> Tensor:
    return torch.arange(count).double() * math.pi * (3 - math.sqrt(5))  # evenly spread


def _waves(angles: Tensor) -> Tensor:
    return math.sqrt(2 / angles.shape[-1]) * torch.cos(angles + _phases(angles.shape[-1]))


def _wave_slopes(descriptors: Tensor, slopes: Tensor, frequencies: Tensor) -> Tensor:
    return _waves(descriptors @ frequencies + math.pi / 2) * (slopes @ frequencies)


def _harmonics(units: Tensor) -> Tensor:
    """Real ones `P x 16` up to l = 3, scaled so that each degree's products sum to Legendre's."""
    x, y, z = units.T.contiguous()
    xy, squares, five, root = x * y, x * x - y * y, 5 * z * z, math.sqrt
    second = [xy, y * z, x * z, squares / 2]
    third = [
        root(5 / 8) * y * (squares + 2 * x * x),
        root(5 / 8) * x * (squares - 2 * y * y),
        root(15) * xy * z,
        root(15 / 4) * squares * z,
        root(3 / 8) * y * (five - 1),
        root(3 / 8) * x * (five - 1),
        z * (five - 3) / 2,
    ]
    first = [torch.ones_like(x), x, y, z]
    return torch.stack([*first, *(root(3) * h for h in second), 0.3 * five - 0.5, *third], 1)
