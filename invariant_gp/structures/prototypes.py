"""Other elements on the sites of a known structure."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from invariant_gp.structures.batch import Crystals
from invariant_gp.structures.conversion import occupancies

NEIGHBOUR_CUTOFF = 8.0  # angstrom; long enough to reach every atom's nearest neighbour
BOND_POWER = 12  # a pair that is 20% further apart than the bonds counts a tenth as much


def substitutions(prototype: Atoms, choices: Mapping[str, Sequence[str]]) -> list[Atoms]:
    """The prototype with every combination of the choices for its elements, in a scaled cell.

    A pair's stretch is its distance over the sum of its covalent radii. The scale keeps the
    prototype's mean stretch, in which the least stretched pairs, the bonds, count most.
    """
    _check(prototype, choices)
    neighbours = Crystals.of([prototype]).neighbours(NEIGHBOUR_CUTOFF)
    first, second, vectors = (part.numpy() for part in neighbours)
    lengths = np.linalg.norm(vectors, axis=1)

    def mean_stretch(numbers: np.ndarray) -> float:
        stretches = lengths / (covalent_radii[numbers[first]] + covalent_radii[numbers[second]])
        return np.average(stretches, weights=stretches**-BOND_POWER)

    crystals, stretch = [], mean_stretch(prototype.numbers)
    for chosen in itertools.product(*choices.values()):
        swaps = dict(zip(choices, chosen, strict=True))
        symbols = [swaps.get(symbol, symbol) for symbol in prototype.symbols]
        atoms = Atoms(symbols, prototype.positions, cell=prototype.cell, pbc=prototype.pbc)
        atoms.set_cell(atoms.cell.complete(), scale_atoms=False)
        atoms.set_cell(atoms.cell * stretch / mean_stretch(atoms.numbers), scale_atoms=True)
        crystals.append(atoms)
    return crystals


def _check(prototype: Atoms, choices: Mapping[str, Sequence[str]]) -> None:
    if any(list(mix.values()) != [1] for mix in occupancies(prototype)):
        raise ValueError("The prototype has partly occupied sites. Give an ordered one.")
    for old, new in choices.items():
        if old not in prototype.symbols:
            raise ValueError(f"The prototype {prototype.symbols} has no {old!r} to replace.")
        if not new or not all(atomic_numbers.get(symbol) for symbol in new):
            raise ValueError(f"The substitutes of {old} must be chemical symbols; got {new}.")
