"""VASP's KPOINTS."""

import re

import numpy as np

from invariant_gp.atomistic.codes import kpoints


class KpointsFile:
    """What the text of a KPOINTS says. Its numbers are read only when they are needed.

    Attributes:
        kind: `mesh`, `length` for an automatic mesh, generating `vectors`, a `list` of points or a
            `path`; `cartesian` for vectors or a list in those coordinates; empty for no text.
    """

    def __init__(self, text: str) -> None:
        self._lines = [re.split("[!#]", line)[0].split() for line in text.splitlines()]
        count, style = ("".join(words[:1]) for words in [*self._lines, [], [], []][1:3])
        self._count, self._style = int(count) if count.isdecimal() else 0, style[:1].upper()
        kinds = {"L": "path", "C": "cartesian", "K": "cartesian"}
        if not self._count:
            kinds |= {"A": "length", "G": "mesh", "M": "mesh"}
        self.kind = kinds.get(self._style, "list" if self._count else "vectors") if text else ""

    @property
    def length(self) -> float:
        """The length parameter of an automatic mesh, in angstroms."""
        return float(self._numbers(3, 1)[0])

    @property
    def sizes(self) -> np.ndarray:
        """A mesh's numbers of points along the three reciprocal vectors."""
        if (sizes := self._numbers(3, 3).astype(int)).min() < 1:
            raise ValueError("The template's KPOINTS has a mesh of size 0. Give positive sizes.")
        return sizes

    @property
    def table(self) -> np.ndarray:
        """The fractional coordinates and the weight `n x 4` of each point of a mesh or a list."""
        if self._count:
            return np.array([self._numbers(3 + row, 4) for row in range(self._count)])
        if self.kind != "mesh":
            raise ValueError("The template's KPOINTS gives generating vectors. Give a Gamma mesh.")
        shifts = self._numbers(4, 3) if any(self._lines[4:5]) else np.zeros(3)
        return kpoints.mesh(self.sizes, shifts + (self._style == "M") * (self.sizes - 1) / 2)

    def _numbers(self, row: int, count: int) -> np.ndarray:
        try:
            return np.array(self._lines[row][:count], dtype=float).reshape(count)
        except (IndexError, ValueError):
            raise ValueError(
                f"The template's KPOINTS needs {count} numbers on line {row + 1}."
            ) from None


def mesh_text(comment: str, sizes: np.ndarray, style: str = "Gamma") -> str:
    """The text of a KPOINTS file for a mesh of these sizes."""
    return "{}\n0\n{}\n{} {} {}\n".format(comment, style, *sizes)
