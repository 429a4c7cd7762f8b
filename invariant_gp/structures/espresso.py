"""The input of Quantum ESPRESSO's pw.x. ASE's reader drops labels, and knows only `ibrav = 0`."""

import re
from fractions import Fraction
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian
from ase.geometry import cellpar_to_cell
from ase.io.espresso import label_to_symbol
from ase.units import create_units

from invariant_gp.structures.constraints import from_flags

UNITS = create_units("2006")  # as in pw.x, and in ASE's reader of its logs
CARD = re.compile(
    r"^[ \t]*(ATOMIC_\w+|K_POINTS|ADDITIONAL_K_POINTS|CELL_PARAMETERS|OCCUPATIONS|CONSTRAINTS"
    r"|HUBBARD|SOLVENTS)\b(?!\s*=)(.*)",
    re.M | re.I,
)
VALUE = r"""(?:'[^']*'|"[^"]*"|[^\s,]*[^\s,/])"""
# The primitive vectors of each `ibrav`, in halves of the conventional ones.
CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
}
SIMPLE = 1, 4, 5, 6, 8, 12, -12, 14


def is_pw_input(text: str) -> bool:
    """Whether text has pw.x's main namelist and atoms."""
    return all(re.search(rf"^\s*{word}", text, re.M | re.I) for word in ("&system", "ATOMIC_POS"))


class PwInput:
    """Its namelists as text without comments, and its cards.

    Attributes:
        namelists: All that comes before the first card.
        cards: By name in capitals: the option, and the lines.
    """

    def __init__(self, text: str) -> None:
        text = re.sub(r"""('[^'\n]*'|"[^"\n]*")|[!#].*""", lambda found: found[1] or "", text)
        self.namelists, *parts = CARD.split(text)
        self.cards = {
            name.upper(): (option.strip(" \t\r{}()"), list(filter(str.strip, body.splitlines())))
            for name, option, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        }

    def get(self, key: str, default: Any = None) -> Any:
        """A setting: a number if the default is one, and else its text."""
        if not (found := re.findall(_assignment(key), self.namelists, re.I)):
            return default
        return _number(found[-1]) if isinstance(default, int | float) else found[-1].strip("'\"")

    def drop(self, *keys: str) -> None:
        """Remove settings."""
        for key in keys:
            self.namelists = re.sub(rf"{_assignment(key)}[ \t]*,?", "", self.namelists, flags=re.I)

    def set(self, namelist: str, **values: object) -> None:
        """Replace or add settings, whose values are written as they are."""
        self.drop(*values)
        lines = "".join(f"\n   {key} = {value}" for key, value in values.items())
        if not re.search(rf"&{namelist}\b", self.namelists, re.I):
            empty = f"&{namelist.upper()}\n/\n"
            self.namelists = (
                self.namelists + empty if namelist == "ions" else empty + self.namelists
            )
        self.namelists = re.sub(
            rf"&{namelist}\b", lambda found: f"{found[0]}{lines}\n", self.namelists, flags=re.I
        )

    def __str__(self) -> str:
        lines = list(filter(str.strip, self.namelists.splitlines()))
        for name, (option, body) in self.cards.items():
            lines += [f"{name} {option}".strip(), *body]
        return "\n".join(lines) + "\n"

    @property
    def labels(self) -> list[str]:
        """The species, in order."""
        return [line.split()[0] for line in self.cards["ATOMIC_SPECIES"][1]]

    @property
    def alat(self) -> float:
        """The unit of length in angstroms, or 0 if none is stated."""
        return self.get("celldm(1)", 0.0) * UNITS["Bohr"] or self.get("A", 0.0)

    def atoms(self) -> Atoms:
        """The structure, with its labels, starting moments and constraints."""
        unit, lines = self.cards["ATOMIC_POSITIONS"]
        rows, cell = [line.split() for line in lines[: int(self.get("nat", 0))]], self._cell()
        lengths = {
            "angstrom": 1,
            "bohr": UNITS["Bohr"],
            "alat": self.alat or np.linalg.norm(cell[0]),
        }
        frames = {name: length * np.eye(3) for name, length in lengths.items()} | {"crystal": cell}
        if (frame := frames.get(unit.lower() or "alat")) is None:
            raise ValueError(f"its positions are in {unit}. List all atoms, in crystal or angstrom")
        positions = np.array([[_number(word) for word in row[1:4]] for row in rows]) @ frame
        labels = [row[0] for row in rows]
        atoms = Atoms(list(map(label_to_symbol, labels)), positions, cell=cell, pbc=True)
        kinds = np.array([self.labels.index(label) for label in labels])
        atoms.arrays |= {"species_labels": np.array(labels, "U16"), "site_kinds": kinds}
        if (moments := self._moments()[kinds]).any():
            atoms.set_initial_magnetic_moments(moments)
        flags = np.array([row[4:7] or [1, 1, 1] for row in rows], dtype=int) > 0
        atoms.constraints = from_flags(flags, FixCartesian)
        return atoms

    def _moments(self) -> np.ndarray:
        def by_species(key: str) -> np.ndarray:
            return np.array([self.get(f"{key}({i + 1})", 0.0) for i in range(len(self.labels))])

        sizes = by_species("starting_magnetization")
        if "t" not in self.get("noncolin", "").lower():
            return sizes * (self.get("nspin", 1) == 2)
        polar, azimuth = np.radians([by_species("angle1"), by_species("angle2")])
        axes = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        return (sizes * axes).T

    def _cell(self) -> np.ndarray:
        if ibrav := int(self.get("ibrav", 0)):
            return self.alat * self._bravais(ibrav)
        unit, lines = self.cards["CELL_PARAMETERS"]
        lengths = {"angstrom": 1.0, "bohr": UNITS["Bohr"]}
        length = lengths.get(unit.lower(), self.alat or UNITS["Bohr"])
        return length * np.array([[_number(word) for word in row.split()] for row in lines[:3]])

    def _bravais(self, ibrav: int) -> np.ndarray:
        """The cell in units of `alat`."""
        if ibrav not in (*SIMPLE, *CENTRED):
            raise ValueError(f"ibrav = {ibrav} is not supported. Give 0, and CELL_PARAMETERS")
        b = self.get("celldm(2)", 0.0) or self.get("B", 0.0) / self.alat or 1
        c = self.get("celldm(3)", 0.0) or self.get("C", 0.0) / self.alat or 1
        fourth = self.get("celldm(4)", 0.0)
        alpha = self.get("cosBC", fourth * (ibrav == 14))
        beta = self.get("cosAC", self.get("celldm(5)", 0.0))
        gamma = self.get("cosAB", self.get("celldm(6)", 0.0) if ibrav == 14 else fourth)
        if ibrav == 5:
            x, y, z = np.sqrt([(1 - gamma) / 2, (1 - gamma) / 6, (1 + 2 * gamma) / 3])
            return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
        angles = np.degrees(np.arccos([alpha, beta, -0.5 if ibrav == 4 else gamma]))
        halves = np.array(CENTRED.get(ibrav, 2 * np.eye(3)))
        return halves / 2 @ cellpar_to_cell([1, b, c, *angles])


def _assignment(key: str) -> str:
    name = re.escape(key).replace(r"\(", r"\s*\(\s*").replace(r"\)", r"\s*\)")
    return rf"(?<![\w/.'\"-]){name}\s*=\s*({VALUE})"


def _number(word: str) -> float:
    return float(Fraction(word) if "/" in word else word.lower().replace("d", "e"))
