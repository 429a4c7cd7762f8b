"""Ways of bonding that no force points towards, and that a search must therefore try.

Pulling a defect's neighbours together follows ShakeNBreak: Mosquera-Lois, Kavanagh, Walsh and
Scanlon, npj Comput. Mater. 9, 25 (2023).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from ase import Atoms
from scipy.spatial.transform import Rotation
from torch import Tensor

from invariant_gp.atomistic.spaces.hosts import bond_lengths

SHELL_FACTOR = 1.2  # atoms are bonded within this multiple of the shortest or the usual bond length
MAX_OPEN_COORDINATION = 6  # a host with more neighbours is close-packed, and does not rebond
MAX_COVALENT_NEIGHBOURS = 4  # an atom with more neighbours is taken to have no directional bonds
# Two neighbours of a vacancy may pair up within this many bond lengths. The carbon atoms around a
# vacancy in a SiC sheet are 2.0 apart.
MAX_PAIR_DISTANCE = 2.3


class Trial(NamedTuple):
    """A structure `3N` to calculate once.

    Attributes:
        kind: What it tries, as a plural noun for the result's `checks`.
        held: `k x 3N` unit directions that keep its new bond while the model relaxes the rest. With
            None it is calculated as it is.
        ceiling: It is skipped if even its lower bound is this far above the best, in eV.
        is_like: Says which of `n x 3N` calculations have tried the same. By default, those nearby.
    """

    kind: str
    point: Tensor
    held: Tensor | None = None
    ceiling: float = np.inf
    is_like: Callable[[Tensor], Tensor] | None = None


def neighbours_of(host: Atoms, atom: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices `k` of an atom's first shell, and the vectors `k x 3` to them."""
    vectors = host.get_distances(atom, range(len(host)), mic=True, vector=True)
    lengths = np.linalg.norm(vectors, axis=1)
    shell = np.flatnonzero(
        (lengths > 0) & (lengths < SHELL_FACTOR * lengths[lengths > 0].min(initial=np.inf))
    )
    return shell, vectors[shell]


def stretch_of(count: int, first: int, second: int, vector: np.ndarray) -> Tensor:
    """The unit direction `3N` in which two of `count` atoms move apart along a vector."""
    direction = np.zeros((count, 3))
    direction[first], direction[second] = -vector, vector
    return torch.tensor(direction.ravel() / np.linalg.norm(direction))


def unbonded_pairs(host: Atoms, missing: int) -> list[tuple[int, int, np.ndarray, float]]:
    """The pairs of a vacancy's neighbours that could bond.

    Each is two indices, the vector between the atoms, and its length in excess of a bond's.
    """
    shell, arms = neighbours_of(host, missing)
    pairs = []
    for i, j in zip(*np.triu_indices(len(shell), 1), strict=True):
        vector, bond = arms[j] - arms[i], bond_lengths(*host.numbers[shell[[i, j]]])
        if SHELL_FACTOR * bond < (length := np.linalg.norm(vector)) < MAX_PAIR_DISTANCE * bond:
            pairs.append((int(shell[i]), int(shell[j]), vector, float(length - bond)))
    return pairs if len(shell) <= MAX_OPEN_COORDINATION else []


def distinct_atoms(molecule: Atoms) -> list[np.ndarray]:
    """The indices of each set of a molecule's atoms that have the same element and surroundings."""
    marks = np.column_stack([molecule.numbers, np.sort(molecule.get_all_distances(), axis=1)])
    firsts = (np.abs(marks[:, None] - marks).max(2) < 0.1).argmax(1)
    return [np.flatnonzero(firsts == first) for first in np.unique(firsts)]


def facing(molecule: Atoms, atom: int, below: Atoms, top: int, normal: np.ndarray) -> np.ndarray:
    """The molecule's positions `k x 3` with an atom pointing at a slab's atom `top`, in contact."""
    arms = molecule.positions - molecule.positions.mean(0)
    is_central = np.linalg.norm(arms[atom]) < 0.1  # then the molecule lies flat
    outward = np.linalg.svd(arms)[2][-1] if is_central else arms[atom]
    arms = Rotation.align_vectors(-normal, outward)[0].apply(arms - arms[atom])
    contacts = bond_lengths(molecule.numbers, below.numbers[top])
    sideways = np.linalg.norm(arms - np.outer(arms @ normal, normal), axis=1)
    heights = np.sqrt((contacts**2 - sideways**2).clip(0)) - arms @ normal
    return below.positions[top] + arms + heights.max() * normal
