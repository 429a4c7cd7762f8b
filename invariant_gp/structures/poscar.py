"""VASP's structures, alone or as the head of a grid file."""

import io
import itertools
import re
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.vasp import read_vasp

from invariant_gp.support.numbers import floats

NUMBER = r"[-+]?\.?\d[\d.eEdD+-]*?"
VECTOR = rf"[ \t]*{NUMBER}(?:(?:[ \t]+|(?=-)){NUMBER}){{2}}(?:\s.*)?"
COUNTS = re.compile(r"\s*(\d+(?:\s+\d+)*)\s*(?:[!#].*)?")
MAX_LINE_LENGTH = 1000  # characters read of each header line, so that matching stays quick


class Layout(NamedTuple):
    """What a POSCAR's lines before the coordinates say."""

    labels: list[str]  # empty for VASP 4
    counts: list[int]
    mode: int  # the index of the line that says Selective, Direct or Cartesian
    first: int  # the index of the first atom's line

    @property
    def end(self) -> int:
        """The number of lines up to and including the last atom's."""
        return self.first + sum(self.counts)


def layout(lines: list[str]) -> Layout | None:
    """The header's layout; None without a title, a scale, three vectors, counts and a mode."""
    head = [line[:MAX_LINE_LENGTH].strip() for line in lines[:60]]
    if len(head) < 7 or not re.match(NUMBER, head[1]):
        return None
    if not all(re.fullmatch(VECTOR, line[:120]) for line in head[2:5]):
        return None
    labels, counts = list[str](), list[int]()
    for index, line in enumerate(head[5:], 5):
        if found := COUNTS.fullmatch(line):
            counts += map(int, found[1].split())
        elif counts:
            first = index + 1 + (line[:1] in tuple("Ss"))
            return Layout(labels, counts, index, first) if line[:1] in tuple("SsDdCcKk") else None
        elif line[:1].isalpha():
            labels += re.split("[!#]", line)[0].split()
        else:
            return None
    return None


def is_poscar(text: str) -> bool:
    """Whether text starts like a POSCAR."""
    return layout(text.split("\n", 60)) is not None


def parse_poscar(text: str) -> Atoms:
    """Parse a POSCAR. VASP 4's atoms get the dummy element X.

    Two columns are different species if their labels differ, or if they stand side by side.
    """
    lines = text.split("\n")
    if (found := layout(lines)) is None or len(lines) < found.end:
        raise ValueError("its header is damaged, or it has fewer atoms than it declares")
    # ASE would guess VASP 4's elements from the title, which may name others.
    labels = found.labels or [f"X{i}" for i in range(len(found.counts))]
    if len(labels) != len(found.counts):
        raise ValueError(f"it names {len(labels)} species, and counts {len(found.counts)}")
    tidy = ["title", lines[1], *(_tidy(line, "a cell vector") for line in lines[2:5])]
    tidy += [" ".join(map(_element, labels)), " ".join(map(str, found.counts))]
    tidy += lines[found.mode : found.first]
    tidy += [_tidy(line, f"atom {i}") for i, line in enumerate(lines[found.first : found.end], 1)]
    atoms = read_vasp(io.StringIO("\n".join(tidy) + "\n"))
    kinds = [label.partition("/")[0] for label in labels]  # VASP 6 appends the potential's hash
    species = _species(kinds)
    if len(set(species)) > len(set(atoms.numbers)) or not found.labels:
        atoms.arrays["site_kinds"] = species.repeat(found.counts)
    if len(set(species)) > len(set(kinds)):
        atoms.arrays["species_columns"] = np.arange(1, len(kinds) + 1).repeat(found.counts)
    if found.labels and kinds != list(map(_element, labels)):
        atoms.arrays["species_labels"] = np.array(kinds, "U16").repeat(found.counts)
    return atoms


def with_columns_merged(atoms: Atoms) -> Atoms:
    """A copy in which columns of one label are one species, whatever potentials they had."""
    merged = atoms.copy()
    if merged.arrays.pop("species_columns", None) is not None:
        labels = merged.arrays.get("species_labels", merged.numbers)
        merged.arrays["site_kinds"] = np.unique(labels, return_inverse=True)[1]
    return merged


def _species(labels: list[str]) -> np.ndarray:
    """An integer for each column. `Ni Ni` are two species, but `Mg O Mg O` is merely unsorted."""
    names = [
        f"{label} {number}"
        for label, run in itertools.groupby(labels)
        for number, _ in enumerate(run)
    ]
    return np.unique(names, return_inverse=True)[1]


def _element(label: str) -> str:
    """The element of a label such as Ti_sv, Ti2, H.75 or H1.25; X if there is none."""
    symbol = re.sub(r"[^A-Za-z].*", "", label).capitalize()
    return symbol if symbol in chemical_symbols else "X"


def _tidy(line: str, name: str) -> str:
    """A line's three numbers, which may touch, and any selective-dynamics flags, spaced for ASE."""
    words = re.sub(r"(?<=[\d.])-(?=\d*\.)", " -", re.split("[!#]", line)[0]).split()
    values = floats(" ".join(words[:3]).encode())
    if values is None or len(values) != 3:
        raise ValueError(f"{name} does not have three finite coordinates: {line.strip()[:60]!r}")
    flags = [word.strip(".")[:1].upper() for word in words[3:6]]
    return " ".join([*map(repr, values.tolist()), *flags])
