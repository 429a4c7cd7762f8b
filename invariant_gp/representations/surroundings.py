"""An atom's element and surroundings as a vector, whatever the elements are.

A feature depends only on the atom's element and, smoothly, on its neighbours within `CUTOFF`. So it
is the same in any cell, changes continuously as atoms move, and ignores the vacuum above a sheet.
A *reduced* distance is a distance over the sum of the two atoms' covalent radii.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from numpy.polynomial.legendre import leg2poly
from numpy.polynomial.polynomial import polyvander
from scipy.sparse import coo_array
from scipy.special import factorial

from invariant_gp.structures.batch import Crystals
from invariant_gp.structures.cif import MAX_TOTAL_OCCUPANCY
from invariant_gp.structures.conversion import occupancies

CUTOFF = 8.0  # Å; 1.5 times the longest bond, Cs-Cs
MIN_DISTANCE = 0.3  # Å; atoms that are closer are refused, unless they share a site
MAX_ATOMS = 20_000  # in one crystal; their pairs take about 2 GiB
MIN_VOLUME = 1.0  # Å³ per atom; diamond has 5.7, so less suggests a cell in the wrong unit
# Reduced distances. Partly occupied sites nearer than the first are alternatives and not
# neighbours. Their weight as neighbours rises linearly to 1 at the second.
SPLIT_SITE_RANGE = 0.5, 0.7
SELF_WEIGHT = 1e-6  # each atom is its own neighbour with this weight, so that all means exist
NEAREST_POWER = 24  # the exponent in the soft minimum of distances; a bond 10% longer counts 0.1
SHELL_WIDTH = 0.2  # the standard deviation of the first shell's Gaussian weight, in log(distance)
MIN_SHELL_WEIGHT = 1e-3  # a shell ends where its weight falls to this, so that it has few pairs
OUTER_SHELL_RADIUS = 1.8  # in nearest-neighbour distances; the shell's weight there is 1 / e
DENSITY_WIDTH = 2.4  # Å, about one bond: the width of the Gaussian that weights local densities
BOND_SOFTNESS = 0.37  # Å, as in bond valences: Brown and Altermatt, Acta Cryst. B41, 244 (1985)
RDF_CENTRES = 1.0, 1.2, 1.45, 1.75  # reduced distances at which neighbours are counted
RDF_WIDTH = 0.1  # the standard deviation of each count's Gaussian, in log(distance)
MAX_DEGREE = 6  # the highest l of Steinhardt's q_l; enough to tell fcc, hcp and bcc apart
ORDER_FLOOR = 2e-3  # added to q_l^2, so that q_l is smooth where symmetry makes it zero
DISTORTION_FLOOR = 1e-4  # added to the variance of log bond lengths, so that its root is smooth
COHESION_FLOOR = 20.0  # kJ/mol, added to atomisation enthalpies, since a noble gas has none
LOG_SCALED_PROPERTIES = "ionisation_energy", "polarisability", "mass", "molar_volume"

# The geometric features, with their standard deviations over some thousand inorganic crystals.
DENSITY_SPREADS = {"atoms": 0.35, "radii": 0.4, "mass": 0.5, "volumes": 0.3, "valence": 0.5}
DENSITY_SPREADS |= {"cohesion": 0.6}
BONDING_SPREADS = {"shortest": 0.25, "length": 0.25, "least_reduced": 0.08, "reduced": 0.09}
BONDING_SPREADS |= {"distortion": 0.07, "nearest": 0.6, "first_shell": 0.6, "outer_shell": 0.6}
BONDING_SPREADS |= {
    "valence": 0.6,
    "stiffness": 1.0,
    "frequency": 1.8,
    "ionicity": 0.23,
    "madelung": 0.14,
}
RDF_SPREAD = 0.6  # the standard deviation of each logarithmic count of neighbours
ORDER_SPREAD = 0.25  # the standard deviation of each order parameter q_l
NUM_PROPERTIES = 18  # the properties of each element in elements.csv
# The sizes of the blocks of features of one kind, in the order of `describe_atoms`.
BLOCKS = (
    *[NUM_PROPERTIES] * 4,
    len(DENSITY_SPREADS),
    len(BONDING_SPREADS),
    len(RDF_CENTRES),
    MAX_DEGREE,
)


class Occupants(NamedTuple):
    """An entry for each element on each site, `A` in all. `owner` is the index of its crystal."""

    numbers: np.ndarray
    occupancies: np.ndarray
    owner: np.ndarray


class _Bonds(NamedTuple):
    """`P` ordered pairs of atoms, with their distances in angstroms and as reduced distances."""

    centre: np.ndarray
    other: np.ndarray
    vectors: np.ndarray
    lengths: np.ndarray
    reduced: np.ndarray
    weights: np.ndarray  # the other atom's occupancy, tapered to zero at the cutoff

    def sums(self, terms: np.ndarray | float = 1.0) -> np.ndarray:
        """For each atom, the weighted sum of `P` terms over its neighbours."""
        return np.bincount(self.centre, self.weights * terms)

    def means(self, terms: np.ndarray) -> np.ndarray:
        """For each atom, the weighted mean of `P` or `P x F` terms."""
        if terms.ndim == 1:
            return self.sums(terms) / self.sums()
        shares = self.weights / self.sums()[self.centre]
        return coo_array((shares, (self.centre, np.arange(len(shares))))) @ terms

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """For each atom, the weighted sum of the `A x F` values of its neighbours."""
        return coo_array((self.weights, (self.centre, self.other))) @ values

    def shell(self, factors: np.ndarray) -> "_Bonds":
        """These bonds with their weights multiplied by `P` factors; those without weight dropped.

        An atom stays its own neighbour, so that no shell is empty.
        """
        weights = self.weights * np.where(self.lengths < CUTOFF, factors, 1)
        kept = np.flatnonzero(weights > 0)
        return _Bonds(*(part[kept] for part in self._replace(weights=weights)))


@cache
def elements() -> dict[str, np.ndarray]:
    """The elements' properties by name, indexed by atomic number. The file names their source."""
    path = Path(__file__).with_name("elements.csv")
    table = np.genfromtxt(path, delimiter=",", skip_header=1, names=True)
    return {name: np.append(np.nan, table[name]) for name in (table.dtype.names or ())[1:]}


@cache
def _standard_properties() -> np.ndarray:
    """The elements' properties as one matrix, standardised over the periodic table."""
    columns = [np.log(x) if name in LOG_SCALED_PROPERTIES else x for name, x in elements().items()]
    table = np.stack(columns, 1)
    return (table - table[1:].mean(0)) / table[1:].std(0)


def check_crystal(atoms: Atoms) -> None:
    """Refuse a structure that has no features, or whose features would mislead."""
    mixes, known = occupancies(atoms), len(elements()["mass"])
    count = sum(sum(mix.values()) for mix in mixes)
    if not count > 0:
        raise ValueError("it has no atoms")
    shares = [x for mix in atoms.info.get("occupancy", {}).values() for x in mix.values()]
    is_disordered = atoms.info.get("partly_occupied") or min(shares, default=1) < 1
    if is_disordered and not {"occupancies", "spacegroup_kinds"} & atoms.arrays.keys():
        raise ValueError("it has lost its partial occupancies. Read it from its CIF or from extxyz")
    for symbol in {symbol for mix in mixes for symbol in mix}:
        if not 0 < atomic_numbers.get(symbol, 0) < known:
            raise ValueError(f"it has a site of no known element from H to Lr, read as {symbol!r}")
    periodic = atoms.cell.array[atoms.pbc]
    if not len(periodic) or np.linalg.matrix_rank(periodic, 1e-3) < len(periodic):
        raise ValueError("it is not periodic. Give it a cell, and set its pbc")
    if atoms.pbc.all() and (room := atoms.cell.volume / count) < MIN_VOLUME:
        raise ValueError(f"it has {room:.2g} Å³ per atom. Give its cell in angstroms")
    if len(atoms) > MAX_ATOMS:
        raise ValueError(f"it has more than the limit of {MAX_ATOMS:,} atoms")
    site_occupancy = np.array([sum(mix.values()) for mix in mixes])
    first, second, _ = Crystals.of([atoms]).neighbours(MIN_DISTANCE)
    for i, j in zip(first.tolist(), second.tolist(), strict=True):
        if site_occupancy[i] + site_occupancy[j] > MAX_TOTAL_OCCUPANCY:
            raise ValueError(
                f"its atoms {i} and {j} are in one place. Remove one, or give their occupancies"
            )


def describe_atoms(structures: Sequence[Atoms]) -> tuple[Occupants, np.ndarray]:
    """The atoms of checked structures, and their features `A x F`, each of about unit spread."""
    atoms, crystals = _occupants(structures)
    bonds = _bonds(atoms, crystals)
    nearness = bonds.reduced**-NEAREST_POWER
    least_reduced = bonds.sums(nearness * bonds.reduced) / bonds.sums(nearness)
    relative = bonds.reduced / least_reduced[bonds.centre]
    nearest = bonds.shell(relative ** -(NEAREST_POWER / 2) - MIN_SHELL_WEIGHT)
    first = bonds.shell(np.exp(-0.5 * (np.log(relative) / SHELL_WIDTH) ** 2) - MIN_SHELL_WEIGHT)
    outer = bonds.shell(np.exp(-((relative / OUTER_SHELL_RADIUS) ** 4)) - MIN_SHELL_WEIGHT)

    own = _standard_properties()[atoms.numbers]
    differences = own[first.other] - own[first.centre]
    blocks = [
        own,
        first.means(differences),
        first.means(np.abs(differences)),
        outer.gathered(own) / outer.sums()[:, None],
        _densities(atoms, bonds),
        _bonding(atoms.numbers, nearest, first, outer),
        _radial_distribution(bonds),
        _order_parameters(first),
    ]
    return atoms, np.hstack(blocks)


def _occupants(structures: Sequence[Atoms]) -> tuple[Occupants, Crystals]:
    crystals = Crystals.of(structures)
    mixes = [mix for atoms in structures for mix in occupancies(atoms)]
    listed = [
        (site, atomic_numbers[symbol], share)
        for site, mix in enumerate(mixes)
        for symbol, share in mix.items()
        if share > 0
    ]
    sites, numbers, shares = map(np.array, zip(*listed, strict=True))
    crystals = crystals._replace(positions=crystals.positions[sites], owner=crystals.owner[sites])
    return Occupants(numbers, shares, crystals.owner.numpy()), crystals


def _bonds(atoms: Occupants, crystals: Crystals) -> _Bonds:
    first, second, vectors = (part.numpy() for part in crystals.neighbours(CUTOFF))
    radii, lengths = elements()["radius"][atoms.numbers], np.linalg.norm(vectors, axis=1)
    reduced = lengths / (radii[first] + radii[second])
    # Very close sites whose occupancies sum to at most 1 are alternatives, not neighbours.
    may_alternate = atoms.occupancies[first] + atoms.occupancies[second] <= MAX_TOTAL_OCCUPANCY
    coexist = np.where(may_alternate, np.interp(reduced, SPLIT_SITE_RANGE, (0, 1)), 1)
    taper = coexist * (1 - (lengths / CUTOFF) ** 4) ** 2
    forth = first, second, vectors, lengths, reduced, taper * atoms.occupancies[second]
    back = second, first, -vectors, lengths, reduced, taper * atoms.occupancies[first]
    each, ones = np.arange(len(radii)), np.ones(len(radii))
    self_pairs = (
        each,
        each,
        np.zeros((len(each), 3)),
        CUTOFF * ones,
        CUTOFF / 2 / radii,
        SELF_WEIGHT * ones,
    )
    bonds = _Bonds(*map(np.concatenate, zip(forth, back, self_pairs, strict=True)))
    return bonds.shell(np.ones(1))


def _densities(atoms: Occupants, bonds: _Bonds) -> np.ndarray:
    """The logarithms of the local densities of atoms, mass and the rest of `DENSITY_SPREADS`."""
    table = {name: values[atoms.numbers] for name, values in elements().items()}
    carried = {
        "atoms": np.ones(len(atoms.numbers)),
        "radii": table["radius"] ** 3,
        "mass": table["mass"],
        "volumes": table["molar_volume"],
        "valence": table["valence"],
        "cohesion": table["atomisation_enthalpy"] + COHESION_FLOOR,
    }
    amounts = np.stack([carried[name] for name in DENSITY_SPREADS], 1)
    around = bonds._replace(
        weights=bonds.weights * np.exp(-0.5 * (bonds.lengths / DENSITY_WIDTH) ** 2)
    )
    return np.log(amounts + around.gathered(amounts)) / list(DENSITY_SPREADS.values())


def _bonding(numbers: np.ndarray, nearest: _Bonds, first: _Bonds, outer: _Bonds) -> np.ndarray:
    """Bond lengths and coordination numbers, and simple models of the bonds' strength."""
    chi, mass = elements()["electronegativity"][numbers], elements()["mass"][numbers]
    logs = np.log(first.lengths)
    excess = outer.lengths * (1 - 1 / outer.reduced)  # length minus the sum of the radii
    stiffness = outer.lengths**-6.0
    charges = outer.means(chi[outer.other] - chi[outer.centre])
    features = {
        "shortest": np.log(nearest.means(nearest.lengths)),
        "length": first.means(logs),
        "least_reduced": np.log(nearest.means(nearest.reduced)),
        "reduced": np.log(first.means(first.reduced)),
        "distortion": np.sqrt(first.means(logs**2) - first.means(logs) ** 2 + DISTORTION_FLOOR),
        "nearest": np.log1p(nearest.sums()),
        "first_shell": np.log1p(first.sums()),
        "outer_shell": np.log1p(outer.sums()),
        "valence": np.log1p(outer.sums(np.exp(-excess / BOND_SOFTNESS))),
        "stiffness": np.log(outer.sums(stiffness) + CUTOFF**-6),
        "frequency": np.log(
            outer.sums(stiffness * (1 / mass[outer.centre] + 1 / mass[outer.other]))
            + CUTOFF**-6 / mass
        ),
        # Pauling's ionic character of a bond
        "ionicity": first.means(1 - np.exp(-((chi[first.other] - chi[first.centre]) ** 2) / 4)),
        "madelung": charges * outer.means(charges[outer.other] / outer.lengths),
    }
    return np.stack([features[name] / spread for name, spread in BONDING_SPREADS.items()], 1)


def _radial_distribution(bonds: _Bonds) -> np.ndarray:
    """The logarithms of the numbers of neighbours near each of `RDF_CENTRES`."""
    offsets = [np.log(bonds.reduced / centre) / RDF_WIDTH for centre in RDF_CENTRES]
    counts = [bonds.sums(np.exp(-0.5 * offset**2)) for offset in offsets]
    return np.log1p(np.stack(counts, 1)) / RDF_SPREAD


def _order_parameters(shell: _Bonds) -> np.ndarray:
    """`q_l = sqrt(mean of P_l(u . v))` over all pairs of bond directions, for `l` from 1 to 6.

    See Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784 (1983). The multinomial theorem turns
    the mean of `(u . v)^p` into a sum of squared means of monomials in `u`, which needs no pairs.
    """
    degrees = range(MAX_DEGREE + 1)
    exponents = np.array([e for e in product(degrees, repeat=3) if sum(e) <= MAX_DEGREE])
    x, y, z = (polyvander(axis / shell.lengths, MAX_DEGREE) for axis in shell.vectors.T)
    moments = shell.means(x[:, exponents[:, 0]] * y[:, exponents[:, 1]] * z[:, exponents[:, 2]])
    multinomials = factorial(exponents.sum(1)) / factorial(exponents).prod(1)
    legendre = [np.pad(leg2poly([0] * d + [1]), (0, MAX_DEGREE - d)) for d in degrees[1:]]
    squares = moments**2 * multinomials @ np.array(legendre).T[exponents.sum(1)]
    return np.sqrt(squares.clip(min=0) + ORDER_FLOOR) / ORDER_SPREAD
