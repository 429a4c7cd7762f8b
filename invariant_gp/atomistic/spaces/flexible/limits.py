"""How large a flexible search may be. This is checked first, since seeking symmetry is slow."""

import numpy as np
from ase import Atoms

from invariant_gp.structures.constraints import freedom

# Beyond any of these three sizes, one suggestion takes minutes.
MAX_FREE_ATOMS = 300  # atoms that the constraints allow to move
MAX_ATOMS = 600  # free and fixed atoms together
MAX_KINDS = 8  # kinds of atom, as `kinds_of` tells them apart
# An atom counts as a separate kind if its magnetic moment points against the largest moment, with a
# component above this share of that moment's size.
MIN_OPPOSED_MOMENT = 0.1


def kinds_of(atoms: Atoms, host_size: int) -> np.ndarray:
    """`N` integers that tell atoms apart by species, by spin's sign, and by being in a molecule."""
    moments = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    axis = moments[np.linalg.norm(moments, axis=1).argmax()]
    is_opposed = moments @ axis < -MIN_OPPOSED_MOMENT * axis @ axis
    in_molecule = (np.arange(len(atoms)) >= host_size) & (len(atoms) > host_size + 1)
    species = atoms.arrays.get("site_kinds", np.zeros(len(atoms), dtype=int))
    marks = [atoms.numbers, is_opposed, in_molecule, species]
    return np.unique(marks, axis=1, return_inverse=True)[1].ravel()


def check_size(atoms: Atoms, host_size: int | None = None, missing: int = 0) -> None:
    """Refuse too many atoms or kinds of atom. `missing` atoms will be removed, and do not count."""
    free = int(freedom(atoms).any((1, 2)).sum())
    if not free:
        raise ValueError("The constraints leave no atom free. Remove some.")
    if free - missing > MAX_FREE_ATOMS or len(atoms) - missing > MAX_ATOMS:
        raise ValueError(
            f"A flexible search takes up to {MAX_FREE_ATOMS} free atoms, and {MAX_ATOMS} in all; "
            f"this has {free - missing} and {len(atoms) - missing}. Fix in place those far from "
            "the guest, with `FixAtoms` or selective dynamics, or take a smaller cell."
        )
    if kinds_of(atoms, host_size or len(atoms)).max() >= MAX_KINDS:
        raise ValueError(f"A flexible search takes up to {MAX_KINDS} kinds of atom.")
