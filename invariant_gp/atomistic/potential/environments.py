"""Fixed features of all atoms' surroundings. No isometry or exchange of like atoms changes them."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from invariant_gp.atomistic.potential import soap
from invariant_gp.kernels.pair import PairKernel
from invariant_gp.representations.fourier import Tables
from invariant_gp.representations.pairs import PairFeatures, Span, morse
from invariant_gp.structures.batch import Crystals, Pairs
from invariant_gp.support.arrays import ArrayLike

BLOCKS = "expected", "pairs", "angles", "density", "local"
NEIGHBOURHOOD = Span(5.5, 0.5)  # angstrom: the cutoff, and where the knots' spacing turns geometric
# The number of eigenvectors kept of a pair potential's prior covariance. The others hold under a
# millionth of its variance.
PAIR_SHAPES = 20
# Random Fourier features approximate two RBF kernels. More of them are more exact, but slower.
DENSITY_WAVES = 96  # per species, for the kernel on an atom's densities
LOCAL_WAVES = 256  # per species, for the kernel on its densities and power spectrum
DENSITY_LENGTH = 1.5  # the RBF length scale of the densities, which have no unit
POWER_LENGTH = 3.0  # the RBF length scale of the power spectrum
MORSE_DEPTH = 0.15  # eV, of the Morse potential that the prior mean gives every pair
REPULSION_ENERGY = 0.03  # eV at one bond length; the prior mean's r^-12 wall keeps atoms apart
COMPLEX_STEP = 1e-20  # f'(x) = Im f(x + ih) / h loses no digits, however small h is
KIND_OFFSET = 1000  # is added to an atomic number for each further kind of the same element


class Environments(Tables):
    """Maps `n` `Crystals` of any sizes and compositions to a learned potential's features `n x F`.

    The features come in `BLOCKS`, each summed over the atoms or pairs of one species:

    - `expected`: one number, the prior mean. It is the energy of generic Morse potentials, plus
      the work `p V` against any pressure;
    - `pairs`: splines of the pair distances;
    - `angles`: each atom's power spectrum, as in `soap`;
    - `density`, `local`: random Fourier features `sqrt(2 / J) cos(w_j . d + b_j)` (Rahimi and
      Recht, 2007) of each atom's densities `d`, and of its densities and power spectrum.

    Args:
        elements: The `S` atomic numbers that may occur. Atoms of one element that must not be
            exchanged, such as those of opposite spins, differ by multiples of `KIND_OFFSET`.
        bond_lengths: Gives the distances in angstroms at which two arrays of elements touch.
        pressure: `p`, in eV/Å³.
        per_atom: Give the mean over the atoms, less that of isolated ones, in place of the sum.
    """

    elements: Tensor
    channels: Tensor  # S x S: the index of each pair of species
    roots: Tensor  # for each such pair, a root `J x K` of its splines' prior covariance
    density_waves: Tensor
    local_waves: Tensor
    pressure: Tensor
    radial: PairFeatures
    sizes: list[int]
    per_atom: bool

    def __init__(
        self,
        elements: np.ndarray,
        bond_lengths: Callable[[np.ndarray, np.ndarray], np.ndarray],
        pressure: float = 0.0,
        per_atom: bool = False,
    ) -> None:
        super().__init__()
        count, random = len(elements), np.random.default_rng(0)
        pairs = np.column_stack(np.triu_indices(count))
        channels = np.zeros((count, count), dtype=int)
        channels[*pairs.T] = np.arange(len(pairs))
        tables = pairs, np.arange(len(pairs)), np.zeros((1, 3))
        bonds = bond_lengths(*elements[pairs].T % KIND_OFFSET)
        radial = PairFeatures(nn.ModuleList(), *tables, bonds=bonds, span=NEIGHBOURHOOD)
        variances, axes = torch.linalg.eigh(PairKernel(radial).coefficient_covariance().detach())
        densities = soap.RADIAL_COUNT * count
        powers = len(soap.DEGREES) * densities * (densities + 1) // 2
        lengths = np.repeat([DENSITY_LENGTH, POWER_LENGTH], [densities, powers])[:, None]
        by_species = [count * size for size in (powers, DENSITY_WAVES, LOCAL_WAVES)]
        self._store(
            elements=torch.tensor(elements),
            channels=np.maximum(channels, channels.T),
            radial=radial,
            roots=(axes * variances.clamp(min=0).sqrt()[:, None])[..., -PAIR_SHAPES:].contiguous(),
            density_waves=random.normal(size=(densities, DENSITY_WAVES)) / DENSITY_LENGTH,
            local_waves=random.normal(size=(densities + powers, LOCAL_WAVES)) / lengths,
            pressure=np.array(float(pressure)),
            sizes=[len(pairs) * PAIR_SHAPES, *by_species],
            per_atom=per_atom,
        )

    def forward(self, crystals: Crystals) -> Tensor:
        """The features `n x F`."""
        kinds, pairs, channels = self._neighbours(crystals)
        count, owners = len(crystals.cells), crystals.owner[pairs.first]
        distances = pairs.vectors.norm(dim=1)
        energies, expansions = self._pair_terms(pairs.vectors, distances, channels)
        work = self.pressure * crystals.volumes if self.pressure else distances.new_zeros(count)
        expected = work.index_add(0, owners, energies)
        splines = self._splines(distances, channels, owners, count, 1.0)
        descriptors = soap.descriptors(self._moments(pairs, kinds, expansions))
        powers = descriptors[:, len(self.density_waves) :]
        blocks = [expected[:, None], splines, self._summed(powers, crystals.owner, kinds, count)]
        for frequencies in (self.density_waves, self.local_waves):
            waves = _wave_phases(descriptors, frequencies).cos()
            if self.per_atom:
                waves = waves - _wave_phases(0 * descriptors[:1], frequencies).cos()
            sums = self._summed(waves, crystals.owner, kinds, count)
            blocks.append(math.sqrt(2 / frequencies.shape[1]) * sums)
        features = torch.cat([block.flatten(1) for block in blocks], 1)
        return features / crystals.sizes[:, None] if self.per_atom else features

    def slopes(self, crystal: Crystals, atoms: Tensor, strains: Tensor) -> Tensor:
        """One crystal's derivatives `k x 3 x F` under `k` `Moves`, each along x, y and z.

        Only the pairs that an atom belongs to change as it moves. So the work grows with `k`,
        where that of autograd would with the number of features times the number of atoms.
        """
        kinds, pairs, channels = self._neighbours(crystal)
        terms = self._pair_terms(pairs.vectors, pairs.vectors.norm(dim=1), channels)[1]
        moments = self._moments(pairs, kinds, terms)
        rates = (pairs.second == atoms[:, None]).double() - (pairs.first == atoms[:, None]).double()
        rates += strains @ pairs.vectors.T  # k x P: how fast each pair's vector follows each move
        movers, members = rates.nonzero(as_tuple=True)
        moved, channels = Pairs._make(part[members] for part in pairs), channels[members]
        rates, distances = rates[movers, members, None], moved.vectors.norm(dim=1)

        energies, expansions = self._pair_slopes(moved.vectors, channels, rates)
        expected = (self.pressure * crystal.volumes * strains).index_add(0, movers, energies)
        splines = [
            self._splines(distances, channels, movers, len(atoms), stretching, slopes=True)
            for stretching in (rates * moved.vectors / distances[:, None]).T
        ]
        by_species = self._atom_slopes(moments, kinds, movers, moved, expansions, len(atoms))
        slopes = torch.cat([expected[..., None], torch.stack(splines, 1), *by_species], 2)
        return slopes / len(kinds) if self.per_atom else slopes

    def radial_distributions(self, crystals: Crystals) -> Tensor:
        """Per atom, the sums `n x (C J)` of the `J` splines over each of `C` pairs of species."""
        _, pairs, channels = self._neighbours(crystals)
        distances, count = pairs.vectors.norm(dim=1), len(crystals.cells)
        slots = crystals.owner[pairs.first] * len(self.roots) + channels
        sums = self.radial.summed(distances, 1.0, slots, count * len(self.roots))
        return sums.reshape(count, -1) / crystals.sizes[:, None]

    def closest(self, crystals: Crystals) -> Tensor:
        """The shortest pair of each of `n` crystals, in bond lengths."""
        _, pairs, channels = self._neighbours(crystals)
        stretches = pairs.vectors.norm(dim=1) / self.radial.bonds[channels]
        shortest = stretches.new_full((len(crystals.cells),), torch.inf)
        return shortest.scatter_reduce(0, crystals.owner[pairs.first], stretches, "amin")

    def _neighbours(self, crystals: Crystals) -> tuple[Tensor, Pairs, Tensor]:
        """Each atom's index among the `elements`, the pairs in range, and each pair's channel."""
        is_known, kinds = (crystals.numbers[:, None] == self.elements).max(1)
        if not is_known.all():
            raise ValueError(
                f"These features are for the atomic numbers {self.elements.tolist()}, and a "
                f"crystal holds {crystals.numbers[~is_known].unique().tolist()}."
            )
        pairs = crystals.neighbours(self.radial.cutoff)
        return kinds, pairs, self.channels[kinds[pairs.first], kinds[pairs.second]]

    def _pair_terms(
        self, vectors: Tensor, distances: Tensor, channels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each pair's expected energy `P` in eV, and its `R_n Y_lm`, `P x 3 x 16`."""
        stretches = distances / self.radial.bonds[channels]
        taper = (1 - (distances / self.radial.cutoff) ** 2) ** 3
        energies = (MORSE_DEPTH * morse(stretches) + REPULSION_ENERGY * stretches**-12) * taper
        radial = soap.radial_functions(stretches) * taper[:, None]
        harmonics = soap.harmonics(vectors / distances[:, None])
        return energies, radial[:, :, None] * harmonics[:, None]

    def _splines(
        self,
        distances: Tensor,
        channels: Tensor,
        owners: Tensor,
        count: int,
        weights: ArrayLike,
        slopes: bool = False,
    ) -> Tensor:
        """For `count` owners of pairs, the weighted sums of the splines or of their slopes."""
        slots, size = owners * len(self.roots) + channels, count * len(self.roots)
        sums = self.radial.summed(distances, weights, slots, size, slopes)
        by_channel = sums.reshape(count, *self.roots.shape[:2])
        return torch.einsum("bcj,cjk->bck", by_channel, self.roots).flatten(1)

    def _summed(self, terms: Tensor, owners: Tensor, kinds: Tensor, count: int) -> Tensor:
        """The sums `count x S x ...` of `m x ...` terms, by their `m` owners and species."""
        species, flat = len(self.elements), terms.flatten(1)
        sums = flat.new_zeros(count * species, flat.shape[1])
        sums.index_add_(0, owners * species + kinds, flat)
        return sums.view(count, species, *terms.shape[1:])

    def _moments(self, pairs: Pairs, kinds: Tensor, terms: Tensor) -> Tensor:
        """Each atom's moments `A x 3S x 16`, over its `S` species of neighbour."""
        return self._at_both_ends(pairs, kinds, terms).flatten(1, 2)

    def _at_both_ends(self, pairs: Pairs, kinds: Tensor, terms: Tensor) -> Tensor:
        """Sum `P x ... x 16` terms for each of the `A` atoms, by the species at the other end."""
        ahead = self._summed(terms, pairs.first, kinds[pairs.second], len(kinds))
        behind = self._summed(terms, pairs.second, kinds[pairs.first], len(kinds))
        return torch.addcmul(ahead, behind, soap.PARITY)

    def _pair_slopes(
        self, vectors: Tensor, channels: Tensor, rates: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The derivatives `P x 3` and `P x 3 x 3 x 16` of `_pair_terms` along x, y and z."""
        slopes = []
        for axis in torch.eye(3).to(rates):
            stepped = torch.complex(vectors, COMPLEX_STEP * rates * axis)
            terms = self._pair_terms(stepped, (stepped**2).sum(1).sqrt(), channels)
            slopes.append([term.imag / COMPLEX_STEP for term in terms])
        energies, expansions = (torch.stack(parts, 1) for parts in zip(*slopes, strict=True))
        return energies, expansions

    def _atom_slopes(
        self,
        moments: Tensor,
        kinds: Tensor,
        movers: Tensor,
        pairs: Pairs,
        expansions: Tensor,
        count: int,
    ) -> list[Tensor]:
        """The derivatives `count x 3 x ...` of the three blocks that are sums over atoms."""
        ends = movers * len(kinds) + torch.stack([pairs.first, pairs.second])
        affected, (first, second) = ends.unique(return_inverse=True)  # each a move and an atom
        owners, centres = affected // len(kinds), affected % len(kinds)
        renumbered = pairs._replace(first=first, second=second)
        changes = self._at_both_ends(renumbered, kinds[centres], expansions)
        changes = changes.transpose(1, 2).flatten(2, 3)
        changes = soap.descriptor_slopes(moments[centres, None], changes)
        descriptors, blocks = soap.descriptors(moments), [changes[..., len(self.density_waves) :]]
        for waves in (self.density_waves, self.local_waves):
            rates = -math.sqrt(2 / waves.shape[1]) * _wave_phases(descriptors, waves).sin()
            blocks.append(rates[centres, None] * (changes[..., : len(waves)] @ waves))
        sums = (self._summed(block, owners, kinds[centres], count) for block in blocks)
        return [block.transpose(1, 2).flatten(2) for block in sums]


def _wave_phases(descriptors: Tensor, frequencies: Tensor) -> Tensor:
    """`w_j . d + b_j`, `A x J`, of the first columns of `A x Q` descriptors, with uniform `b_j`."""
    phases = torch.arange(frequencies.shape[1]).double() * math.pi * (3 - math.sqrt(5))
    return torch.addmm(phases, descriptors[:, : len(frequencies)], frequencies)
