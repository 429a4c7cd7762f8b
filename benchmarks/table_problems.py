"""Tables of crystals with a computed property, and the rows that every method is given."""

import ast
import tarfile
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

from benchmarks.common import kept, real_data

SEEDS, SIZES, TESTS = range(5), (100, 800), 250
ROWS, POOL, FIRST_CALLS, CALLS, BEST_SHARE = 2000, 1000, 10, 50, 0.02


class Problem(NamedTuple):
    """A column of a table. `sign` is 1 where the highest value is the best, and -1 otherwise."""

    file: str
    column: str
    log: bool
    sign: int


TUNING = {
    "Bulk modulus": Problem("elastic_tensor.csv.gz", "K_VRH", True, 1),
    "Shear modulus": Problem("elastic_tensor.csv.gz", "G_VRH", True, 1),
    "Formation energy": Problem(
        "formation_energies.csv.gz", "formation_energy_per_atom", False, -1
    ),
}
HELD_OUT = {
    "Last phonon peak": Problem("phonon_dielectric_mp.csv", "last phdos peak", True, 1),
    "Dielectric constant": Problem("phonon_dielectric_mp.csv", "eps_electronic", True, 1),
    "Superconducting Tc": Problem("jarvis_supercon", "prop", False, -1),  # holds minus Tc, in K
    "Perovskite formation energy": Problem("perovskites", "e_form", False, -1),
}
PROBLEMS = TUNING | HELD_OUT


def read(file):
    """A table, the text of each row's structure, and its format."""
    path = real_data("crystals") / file
    if file == "jarvis_supercon":
        frame = pd.concat(pd.read_csv(path / f"{part}.csv") for part in ("train", "val", "test"))
        return frame, list(frame["cif"]), "cif"
    if file == "perovskites":
        frame = pd.read_csv(path / "cmr_perovskite_data_total.csv")
        with tarfile.open(path / "CMR.tar.gz") as bundle:
            texts = {m.name: bundle.extractfile(m).read().decode() for m in bundle if m.isfile()}
        return frame, [texts[f"CMR/{name}"] for name in frame["id"]], "cif"
    citations = 0 if file == "phonon_dielectric_mp.csv" else 1
    frame = pd.read_csv(path, skiprows=citations).dropna(subset="structure")
    if "poscar" in frame:
        return frame, list(frame["poscar"]), "poscar"
    return frame, list(frame["structure"]), "dict"


def parsed(text, form):
    """The lattice, elements and positions alone: some tables also give their sites' forces."""
    if form == "dict":
        structure = Structure.from_dict(ast.literal_eval(text))
    else:
        structure = Structure.from_str(text, form)
    elements = [site.specie.symbol for site in structure]
    return Structure(structure.lattice, elements, structure.frac_coords)


def fixed_rows(count, most):
    return np.sort(np.random.default_rng(2024).permutation(count)[:most])


def distinct(structures):
    """The rows that match no earlier kept row of the same reduced formula."""
    matcher, groups = StructureMatcher(), defaultdict(list)
    for row, structure in enumerate(structures):
        group = groups[structure.composition.reduced_formula]
        if not any(matcher.fit(structure, structures[other]) for other in group):
            group.append(row)
    return sorted(row for group in groups.values() for row in group)


@cache
def table(file):
    """At most `ROWS` fixed rows and their structures, less the duplicates."""
    frame, texts, form = read(file)
    sample = fixed_rows(len(frame), ROWS)
    structures = [parsed(texts[row], form) for row in sample]
    rows = kept("tables", "distinct", file, compute=lambda: distinct(structures))
    return frame.iloc[sample[rows]], [structures[row] for row in rows]


def load(name):
    """Distinct pymatgen structures, and their values. All row numbers refer to these."""
    problem = PROBLEMS[name]
    frame, structures = table(problem.file)
    values = frame[problem.column].to_numpy(float, copy=True)
    return structures, np.log10(values) if problem.log else values


def split(count, size, seed):
    """Training rows and test rows. A seed has the same test rows at every size.

    The superconductors are 1,006 without their duplicates, which leaves 756 in place of 800.
    """
    order = np.random.default_rng(seed).permutation(count)
    return order[TESTS : TESTS + size], order[:TESTS]


def screening_pool(name):
    """The rows to screen, and the sign that makes the best value the highest."""
    return fixed_rows(len(load(name)[1]), POOL), PROBLEMS[name].sign


def first_rows(count, seed):
    """Every method's first calls, as positions in a pool of `count` crystals."""
    return np.random.default_rng(seed).permutation(count)[:FIRST_CALLS]


def best_found(gains, called):
    """How many of the pool's best, ties included, were called. `gains` are values times sign."""
    least = np.sort(gains)[-round(BEST_SHARE * len(gains))]
    return int((gains[called] >= least).sum())
