"""Fixed features of all atoms' surroundings. No isometry or exchange of like atoms changes them."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.atomistic.potential import soap
from invariant_gp.representations.fourier import Tables
from invariant_gp.representations.pairs import PairFeatures, image_shifts, morse
from invariant_gp.representations.placements import image_squares
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.support.isolation import with_autograd

BLOCKS = "expected", "pairs", "angles", "density", "local", "site"
DENSITY_WAVES, LOCAL_WAVES = 96, 256  # random Fourier features that stand for two RBF kernels
DENSITY_LENGTH, POWER_LENGTH = 1.5, 3.0  # those kernels' length scales
DEPTH, WALL = 0.15, 0.03  # eV: of the Morse potential and the r^-12 wall that all pairs start with
BOND_DEPTH, BOND_STIFFNESS = 4.0, 2.2  # of a molecule's own bonds, in eV and per angstrom
SKIN = 1.0  # angstrom; most atoms stay within half of it
COMPLEX_STEP = 1e-20  # f'(x) = Im f(x + ih) / h loses no digits, however small h is

_verlet_lists: WeakKeyDictionary[nn.Module, tuple[Tensor, ...]] = WeakKeyDictionary()


class Pairs(NamedTuple):
    """Each pair within the cutoff once, in a batch whose atoms are numbered through."""

    first: Tensor
    second: Tensor
    vectors: Tensor  # P x 3, from the first to the second, in angstroms
    channels: Tensor  # which pair of kinds each is


class Environments(Tables):
    """Maps all positions `... x 3N`, in angstroms, to a learned potential's features `... x F`.

    The features come in `BLOCKS`, each summed over the atoms or pairs of one kind:

    - `expected`: one number, the energy of generic Morse potentials, which is the prior mean;
    - `pairs`: splines of the pair distances;
    - `angles`: each atom's power spectrum, as in `soap`;
    - `density`, `local`: random Fourier features `sqrt(2 / J) cos(w_j . d + b_j)` (Rahimi and
      Recht, 2007) of each atom's densities `d`, and of its densities and power spectrum;
    - `site`: the orbifold embedding of a guest's site or of a shift, if there is one.

    Args:
        kinds: `N` integers from 0, equal for atoms that may be exchanged.
        cell: A reduced cell, very long along any axis that is not periodic.
        radial: The splines, and the bond length of each pair of kinds, in `triu` order.
        roots: `C x J x K`: for each of those pairs, a root of the splines' prior covariance.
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
    site: Any
    sizes: list[int]
    largest_growth = math.inf  # of a term's variance over its prior median, in training
    remainder_length: float | None = None  # in features; by default that of a move of one atom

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
        densities = soap.RADIAL * count
        powers = len(soap.DEGREES) * densities * (densities + 1) // 2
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

    def __deepcopy__(self, memo: dict[int, object]) -> "Environments":
        return self  # it never changes, and copies of a model then share its cached derivatives

    @property
    def columns(self) -> dict[str, slice]:
        """Where each of the `BLOCKS` is among the features."""
        starts = np.cumsum([0, 1, *self.sizes]).tolist()
        return dict(zip(BLOCKS, map(slice, starts, [*starts[1:], None]), strict=True))

    @property
    def size(self) -> int:
        """The number `F` of features."""
        return 1 + sum(self.sizes) + (sum(self.site.blocks) if self.to_site.numel() else 0)

    def forward(self, x: Tensor) -> Tensor:
        """The features `... x F` of all atoms at `... x 3N` positions."""
        rows = x.reshape(-1, x.shape[-1])
        pairs = self._pairs(rows)
        distances, structures = pairs.vectors.norm(dim=1), pairs.first // len(self.kinds)
        energies, expansions = self._pair_terms(pairs, distances)
        expected = self._explicit_energy(rows).index_add(0, structures, energies)
        splines = self._splines(pairs, structures, len(rows), 1.0)
        descriptors = soap.descriptors(self._moments(pairs, expansions, len(rows)))
        densities = len(self.density_waves)
        by_atom = [
            descriptors[..., densities:],
            _waves(descriptors[..., :densities] @ self.density_waves),
            _waves(descriptors @ self.local_waves),
        ]
        members = nn.functional.one_hot(self.kinds).T.to(rows)
        by_kind = [(members @ block).flatten(1) for block in by_atom]
        features = torch.cat([expected[:, None], splines, *by_kind, self._site(rows)], 1)
        return features.reshape(*x.shape[:-1], -1)

    def slopes(self, x: Tensor, atoms: Tensor) -> Tensor:
        """The derivatives `3k x F` at one point by the Cartesian positions of `k` atoms.

        Only the pairs that an atom belongs to change as it moves. So the work grows with `k`,
        where that of autograd would with the number of features times the number of atoms.
        """
        pairs = self._pairs(x[None])
        terms = self._pair_terms(pairs, pairs.vectors.norm(dim=1))[1]
        moments = self._moments(pairs, terms, 1)[0]
        rates = self._rates(x, pairs, atoms)
        movers, members = rates.nonzero(as_tuple=True)
        moved, rates = Pairs(*(part[members] for part in pairs)), rates[movers, members, None]
        energies, expansions = self._pair_slopes(moved, rates)
        rows = (3 * movers[:, None] + torch.arange(3)).flatten()
        columns = (3 * atoms[:, None] + torch.arange(3)).flatten()
        explicit, site = (part[columns] for part in self._explicit_slopes(x))
        expected = explicit.index_add(0, rows, energies.flatten())
        stretching = rates * nn.functional.normalize(moved.vectors)
        splines = [self._splines(moved, movers, len(atoms), s, True) for s in stretching.T]
        by_kind = self._environment_slopes(moments, movers, moved, expansions, len(atoms))
        return torch.cat(
            [expected[:, None], torch.stack(splines, 1).flatten(0, 1), *by_kind, site], 1
        )

    def _pairs(self, rows: Tensor) -> Pairs:
        """The neighbour list of `n x 3N` structures."""
        return self._pairs_within(rows, self.radial.cutoff)

    def _pairs_within(self, rows: Tensor, radius: float) -> Pairs:
        count, positions = len(self.kinds), rows.reshape(-1, 3)
        with torch.no_grad():
            first, second = self._candidates(positions.view(len(rows), count, 3))
            squares, cells = self._squares(positions.view(len(rows), count, 3), first, second)
            is_near = squares < radius**2 - 1e-6
            # An atom pairs with half of its own images. The shifts are in lexical order.
            is_near[:, first == second, : len(self.shifts) // 2 + 1] = False
            row, pair, image = is_near.nonzero(as_tuple=True)
        channels = self.channels[self.kinds[first[pair]], self.kinds[second[pair]]]
        first, second = row * count + first[pair], row * count + second[pair]
        vectors = positions.index_select(0, second) - positions.index_select(0, first)
        translations = self.shifts[image] - cells[row, pair] @ self.cell
        return Pairs(first, second, vectors + translations, channels)

    def _squares(self, positions: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances `n x P x S` to all images, and the cells `n x P x 3` taken off."""
        fractions = positions @ self.cell.inverse()
        offsets = fractions.index_select(1, second) - fractions.index_select(1, first)
        cells = offsets.round()
        return image_squares(offsets.sub_(cells) @ self.cell, self.shifts), cells

    def _candidates(self, positions: Tensor) -> Tensor:
        """The pairs `2 x P` that may be within the cutoff in any of `n x N x 3` structures.

        This is a Verlet list of the first structure ever seen, with all pairs of the atoms that
        have strayed from there.
        """
        if self not in _verlet_lists:
            pairs = torch.triu_indices(len(self.kinds), len(self.kinds))
            squares = self._squares(positions[:1], *pairs)[0][0].amin(1)
            _verlet_lists[self] = (
                positions[0].clone(),
                pairs,
                squares < (self.radial.cutoff + SKIN) ** 2,
            )
        reference, pairs, is_near = _verlet_lists[self]
        has_strayed = ((positions - reference).norm(dim=2) > SKIN / 2).any(0)
        return pairs[:, is_near | has_strayed[pairs[0]] | has_strayed[pairs[1]]]

    def _pair_terms(self, pairs: Pairs, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Each pair's expected energy `P` in eV, and its `R_n Y_lm`, `P x 3 x 16`."""
        stretches = distances / self.radial.bonds[pairs.channels]
        taper = (1 - (distances / self.radial.cutoff) ** 2) ** 3
        energies = (DEPTH * morse(stretches) + WALL * stretches**-12) * taper
        radial = soap.radial_functions(stretches) * taper[:, None]
        return energies, radial[:, :, None] * soap.harmonics(pairs.vectors / distances[:, None])[
            :, None
        ]

    def _explicit_energy(self, rows: Tensor) -> Tensor:
        """The Morse energies `n`, in eV, of a molecule's own bonds."""
        positions, (first, second) = rows.view(len(rows), -1, 3), self.bonds[:, :2].long().T
        vectors = positions[:, first] - positions[:, second]
        vectors = vectors - (vectors.detach() @ self.cell.inverse()).round() @ self.cell
        stretches = vectors.norm(dim=-1) - self.bonds[:, 2]
        return (BOND_DEPTH * torch.expm1(-BOND_STIFFNESS * stretches) ** 2).sum(1)

    def _splines(
        self, pairs: Pairs, owners: Tensor, count: int, weights: ArrayLike, slopes: bool = False
    ) -> Tensor:
        """For `count` owners of pairs, the weighted sums of the splines or of their slopes."""
        slots, size = owners * len(self.roots) + pairs.channels, count * len(self.roots)
        sums = self.radial.summed(pairs.vectors.norm(dim=1), weights, slots, size, slopes)
        by_channel = sums.reshape(count, *self.roots.shape[:2])
        return torch.einsum("bcj,cjk->bck", by_channel, self.roots).flatten(1)

    def _moments(self, pairs: Pairs, terms: Tensor, batch: int) -> Tensor:
        """Each atom's moments `batch x N x 3S x 16`, over its `S` kinds of neighbour."""
        count = len(self.kinds)
        sums = self._at_both_ends(pairs, pairs.first, pairs.second, terms, batch * count)
        return sums.view(batch, count, -1, len(soap.PARITY))

    def _at_both_ends(
        self, pairs: Pairs, first: Tensor, second: Tensor, terms: Tensor, count: int
    ) -> Tensor:
        """Sum `P x ... x 16` terms into the rows `first` and `second`, by the other end's kind."""
        kinds, flat = len(self.channels), terms.flatten(1)
        others = [self.kinds[atoms % len(self.kinds)] for atoms in (pairs.second, pairs.first)]
        ahead, behind = (
            flat.new_zeros(count * kinds, flat.shape[1]).index_add_(0, rows * kinds + other, flat)
            for rows, other in zip((first, second), others, strict=True)
        )
        shape = count, kinds, *terms.shape[1:]
        return torch.addcmul(ahead.view(shape), behind.view(shape), soap.PARITY)

    def _site(self, rows: Tensor) -> Tensor:
        return self.site(rows @ self.to_site - self.origin) if self.to_site.numel() else rows[:, :0]

    def _rates(self, x: Tensor, pairs: Pairs, atoms: Tensor) -> Tensor:
        """`k x P`: by how much each pair's vector follows a move of each of `k` atoms."""
        return (pairs.second == atoms[:, None]).double() - (pairs.first == atoms[:, None]).double()

    def _pair_slopes(self, pairs: Pairs, rates: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives `P x 3` and `P x 3 x 3 x 16` of `_pair_terms` along x, y and z."""
        slopes = []
        for axis in torch.eye(3).to(rates):
            vectors = torch.complex(pairs.vectors, COMPLEX_STEP * rates * axis)
            terms = self._pair_terms(pairs._replace(vectors=vectors), (vectors**2).sum(1).sqrt())
            slopes.append([term.imag / COMPLEX_STEP for term in terms])
        energies, expansions = (torch.stack(parts, 1) for parts in zip(*slopes, strict=True))
        return energies, expansions

    def _environment_slopes(
        self, moments: Tensor, movers: Tensor, pairs: Pairs, expansions: Tensor, count: int
    ) -> list[Tensor]:
        """The derivatives `3 count x ...` of the three blocks that are sums over atoms."""
        atoms, kinds, densities = len(self.kinds), len(self.channels), len(self.density_waves)
        ends = movers * atoms + torch.stack([pairs.first, pairs.second])
        affected, (first, second) = ends.unique(return_inverse=True)  # each a mover and a centre
        centres = affected % atoms
        changes = self._at_both_ends(pairs, first, second, expansions, len(affected))
        changes = soap.descriptor_slopes(
            moments[centres, None], changes.transpose(1, 2).flatten(2, 3)
        )
        descriptors = soap.descriptors(moments)

        def wave_slopes(frequencies: Tensor) -> Tensor:
            used = slice(len(frequencies))
            sines = _waves(descriptors[:, used] @ frequencies + math.pi / 2)
            return (changes[..., used] @ frequencies).mul_(sines[centres, None])

        slots = affected // atoms * kinds + self.kinds[centres]
        blocks = changes[..., densities:], *map(wave_slopes, [self.density_waves, self.local_waves])
        sums = [b.new_zeros(count * kinds, *b.shape[1:]).index_add_(0, slots, b) for b in blocks]
        return [s.view(count, kinds, 3, -1).transpose(1, 2).reshape(3 * count, -1) for s in sums]

    @with_autograd()
    def _explicit_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives at one point of `_explicit_energy`, `3N`, and of the site's features."""
        point = x.detach().clone()[None].requires_grad_()
        (energy,) = torch.autograd.grad(self._explicit_energy(point).sum(), point)
        if not (size := self._site(point).shape[1]):
            return energy[0], x.new_zeros(len(x), 0)
        copies = point.expand(size, -1)  # one for each feature, so that one pass gives them all
        return energy[0], torch.autograd.grad(self._site(copies).trace(), copies)[0].T


def _waves(angles: Tensor) -> Tensor:
    """Random Fourier features `sqrt(2 / J) cos(angle_j + b_j)`, with evenly spread phases `b_j`."""
    count = angles.shape[-1]
    phases = torch.arange(count).double() * math.pi * (3 - math.sqrt(5))
    return math.sqrt(2 / count) * torch.cos(angles + phases)
