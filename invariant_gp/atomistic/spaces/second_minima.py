"""Trial structures for a phase's second minimum, of which a smooth model gives no hint."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from invariant_gp.structures.batch import Crystals

# A phase of these elements may have a high-spin and a low-spin minimum, whose volumes differ by
# about a tenth, as in LiCoO2.
SPIN_ELEMENTS = {"Cr", "Mn", "Fe", "Co"}
SPIN_VOLUME_FACTORS = 0.91, 1.1
# These anions may pair up behind a barrier, as in marcasite FeS2.
PAIRING_ELEMENTS = "P", "As", "Sb", "S", "Se", "Te"
PAIRING_RANGE = 1.15, 1.7  # in bond lengths; a nearer pair is bonded, and a farther one cannot bond
LENGTH_TOLERANCE = 0.02  # angstrom; pairs this close in length are equivalent, and all are bonded


def trial_structures(phase: Atoms) -> Iterator[Atoms]:
    """The phase at the volumes of other spin states, and with its nearest anions bonded."""
    for factor in SPIN_VOLUME_FACTORS if SPIN_ELEMENTS & set(phase.symbols) else ():
        scaled = phase.copy()
        scaled.set_cell(phase.cell * factor ** (1 / 3), scale_atoms=True)
        yield scaled
    for symbol in PAIRING_ELEMENTS:
        if 0 < phase.symbols.count(symbol) < len(phase):
            yield from _paired(phase, atomic_numbers[symbol])


def _paired(phase: Atoms, element: int) -> Iterator[Atoms]:
    """The phase with the closest pairs of an element at their bond length, if they may bond."""
    bond = 2 * covalent_radii[element]
    pairs = Crystals.of([phase]).neighbours(PAIRING_RANGE[1] * bond)
    first, second, vectors = (part.numpy() for part in pairs)
    is_like = (phase.numbers[first] == element) & (phase.numbers[second] == element)
    lengths = np.linalg.norm(vectors, axis=1)
    if is_like.any() and (shortest := lengths[is_like].min()) > PAIRING_RANGE[0] * bond:
        is_closest, paired = is_like & (lengths < shortest + LENGTH_TOLERANCE), phase.copy()
        steps = vectors[is_closest] * (1 - bond / shortest) / 2
        np.add.at(paired.positions, first[is_closest], steps)
        np.subtract.at(paired.positions, second[is_closest], steps)
        yield paired
