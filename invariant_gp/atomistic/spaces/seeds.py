"""Known structures that a search of a chemical system starts from."""

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ase import Atoms
from ase.build import bulk
from ase.collections import dcdft
from ase.data import chemical_symbols
from ase.spacegroup import crystal

from invariant_gp.atomistic.codes.earlier import is_search
from invariant_gp.atomistic.spaces.compositions import Compositions
from invariant_gp.atomistic.spaces.hosts import CRYSTAL_SYMPREC, host_atoms
from invariant_gp.io.crystals import read_crystals
from invariant_gp.structures.conversion import as_atoms, formula_of
from invariant_gp.structures.prototypes import substitutions
from invariant_gp.structures.sites import PymatgenStructure
from invariant_gp.symmetry.detection import symmetry_dataset

# Alpha-Mn, and alpha-S with its S8 rings, for which ASE has only simpler stand-ins. Each entry is
# the space group, its origin choice, the lattice lengths in angstroms, and the sites.
LARGE_GROUND_STATES = {
    "Mn": (217, 1, [8.91, 8.91, 8.91], [
        (0, 0, 0), (0.318, 0.318, 0.318), (0.357, 0.357, 0.035), (0.090, 0.090, 0.282),
    ]),
    "S": (70, 2, [10.46, 12.87, 24.49], [
        (0.8559, 0.9527, 0.9514), (0.7072, 0.9797, 0.0041),
        (0.7840, 0.0302, 0.0762), (0.7860, 0.9079, 0.1295),
    ]),
}  # fmt: skip


def ground_states_of(symbol: str) -> list[Atoms]:
    """An element's known crystals, molecular ones too, with one of each space group.

    They are ASE's: those of the Delta test (Lejaeghere et al., Science 351, aad3000, 2016), and
    those of `ase.build.bulk`.
    """
    known = []
    if symbol in LARGE_GROUND_STATES:
        number, origin, cell, sites = LARGE_GROUND_STATES[symbol]
        known.append(
            crystal(symbol * len(sites), sites, spacegroup=number, setting=origin, cell=cell)
        )
    if dcdft.has(symbol):
        known.append(dcdft[symbol])
    with suppress(ValueError, RuntimeError):  # it builds only the simple lattices
        known.append(bulk(symbol))
    groups = [symmetry_dataset(atoms, CRYSTAL_SYMPREC).number for atoms in known]
    return [known[groups.index(group)] for group in dict.fromkeys(groups)]


def read_seeds(seeds: Any) -> Iterator[Atoms]:
    """The structures in one or several `Atoms`, pymatgen structures, files or folders."""
    is_one = isinstance(seeds, str | os.PathLike | Atoms | PymatgenStructure)
    for seed in [seeds] if is_one else seeds:
        if is_search(seed):
            raise ValueError(
                f"{seed} holds a search's results. Give it as observations, or --start."
            )
        is_path = isinstance(seed, str | os.PathLike)
        for structure in read_crystals(seed)["atoms"] if is_path else [seed]:
            if (atoms := as_atoms(structure)).info.get("partly_occupied"):
                raise ValueError(
                    f"The seed {formula_of(atoms)}{f' in {seed}' * is_path} has partly occupied "
                    "sites. Give an ordered one."
                )
            yield host_atoms(atoms, periodic_axes=0)


def substituted(prototype: Atoms, compositions: Compositions) -> list[Atoms]:
    """The prototype with the system's elements on its sites, in every way that is in the system."""
    old, found = list(dict.fromkeys(prototype.symbols)), []
    most_distinct = min(len(old), len(compositions.elements))
    for new in itertools.product(compositions.elements, repeat=len(old)):
        if len(set(new)) == most_distinct:  # an element fills two kinds of site only if it must
            choices = {symbol: [chemical_symbols[z]] for symbol, z in zip(old, new, strict=True)}
            found += substitutions(prototype, choices)
    if fitting := [atoms for atoms in found if compositions.units_of(atoms.numbers) is not None]:
        return fitting
    raise ValueError(
        f"The seed {prototype.symbols.formula:hill} has no composition of {compositions.name}, "
        "whichever of its elements are put on the sites. Leave it out."
    )
