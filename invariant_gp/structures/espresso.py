"""The input of Quantum ESPRESSO's pw.x. ASE's reader drops labels, and knows only `ibrav = 0`."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian
from ase.io.espresso import label_to_symbol
from ase.units import create_units

from invariant_gp.structures import espresso_lattices as lattices
from invariant_gp.structures.constraints import from_flags
from invariant_gp.support.numbers import arithmetic

UNITS = create_units("2006")  # as in pw.x, and in ASE's reader of its logs
CARD = re.compile(
    r"^[ \t]*(ATOMIC_\w+|K_POINTS|ADDITIONAL_K_POINTS|CELL_PARAMETERS|OCCUPATIONS|CONSTRAINTS"
    r"|HUBBARD|SOLVENTS)\b(?!\s*=)(.*)",
    re.M | re.I,
)
VALUE = r"""(?:'[^']*'|"[^"]*"|[^\s,]*[^\s,/])"""
ITEM = r"(?:\d+\*)?[-+]?\.?\d[\d.eEdD+-]*"
# The arrays that are read here. Fortran fills them from a list, as in `celldm(1) = 7.2, 0, 1.2`.
LISTED_ARRAY = re.compile(
    r"(?<!\w)(celldm|starting_magnetization|angle1|angle2)\s*(?:\(\s*(\d+)[\s:\d]*\))?\s*="
    rf"\s*((?:,\s*)*{ITEM}(?:[\s,]+{ITEM})*)",
    re.I,
)
KILOBAR = 0.1  # GPa; pw.x and VASP take pressures in kilobars
LENGTHS = {"angstrom": 1.0, "bohr": UNITS["Bohr"]}


def is_pw_input(text: str) -> bool:
    """Whether text has pw.x's main namelist and atoms."""
    return all(re.search(rf"^\s*{word}", text, re.M | re.I) for word in ("&system", "ATOMIC_POS"))


class PwInput:
    """A pw.x input: its namelists as text without comments, and its cards.

    Attributes:
        namelists: All that comes before the first card.
        cards: The option and the lines of each card, by its name in capitals.
    """

    def __init__(self, text: str) -> None:
        text = re.sub(r"""('[^'\n]*'|"[^"\n]*")|[!#].*""", lambda found: found[1] or "", text)
        namelists, *parts = CARD.split(text)
        self.namelists = LISTED_ARRAY.sub(_element_by_element, namelists)
        self.cards = {
            name.upper(): (option.strip(" \t\r{}()"), list(filter(str.strip, body.splitlines())))
            for name, option, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True)
        }

    def get(self, key: str, default: Any = None) -> Any:
        """A setting: a number if the default is one, and else its text."""
        if not (found := re.findall(_assignment(key), self.namelists, re.I)):
            return default
        return arithmetic(found[-1]) if isinstance(default, int | float) else found[-1].strip("'\"")

    def is_on(self, key: str, default: bool = False) -> bool:
        """Whether a logical setting is true."""
        return self.get(key, str(default)).lower().lstrip(".").startswith("t")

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

    @property
    def pressure(self) -> float:
        """The pressure that `press` sets, in GPa."""
        return KILOBAR * self.get("press", 0.0)

    def atoms(self) -> Atoms:
        """The structure, with its labels, starting moments and constraints."""
        lines = self.cards["ATOMIC_POSITIONS"][1][: int(self.get("nat", 0))]
        place = self._by_space_group if self.get("space_group", 0) else self._as_listed
        cell, positions, rows = place([line.split() for line in lines])
        labels = [row[0] for row in rows]
        atoms = Atoms(list(map(label_to_symbol, labels)), positions, cell=cell, pbc=True)
        kinds = np.array([self.labels.index(label) for label in labels])
        atoms.arrays |= {"species_labels": np.array(labels, "U16"), "site_kinds": kinds}
        if (moments := self._moments()[kinds]).any():
            atoms.set_initial_magnetic_moments(moments)
        flags = np.array([row[4:7] or ["1"] * 3 for row in rows], dtype=int) > 0
        atoms.constraints = from_flags(flags, FixCartesian)
        if self.pressure:
            atoms.info["input_pressure"] = self.pressure
        return atoms

    def _as_listed(self, rows: list[list[str]]) -> tuple[np.ndarray, np.ndarray, list[list[str]]]:
        """The cell, the Cartesian positions in angstroms, and each atom's row of the card."""
        unit, cell = self.cards["ATOMIC_POSITIONS"][0].lower() or "alat", self._cell()
        lengths = LENGTHS | {"alat": self.alat or np.linalg.norm(cell[0])}
        if unit not in (*lengths, "crystal"):
            raise ValueError(f"its positions are in {unit}, which needs a space_group")
        frame = cell if unit == "crystal" else lengths[unit] * np.eye(3)
        return cell, np.array([list(map(arithmetic, row[1:4])) for row in rows]) @ frame, rows

    def _by_space_group(
        self, rows: list[list[str]]
    ) -> tuple[np.ndarray, np.ndarray, list[list[str]]]:
        """The cell, positions and rows as in `_as_listed`, with each row expanded to its orbit."""
        group = lattices.setting(
            int(self.get("space_group", 0)),
            unique_b=self.is_on("uniqueb"),
            origin=int(self.get("origin_choice", 1)),
            rhombohedral=self.is_on("rhombohedral", default=True),
        )
        shape = self._shape(lattices.ibrav_of(group))
        cell, conventional = (self.alat * axes for axes in lattices.cells_of(group, shape))
        positions, members = list[np.ndarray](), list[list[str]]()
        for label, *words in rows:
            site, flags = lattices.site_of(group, words)
            orbit = lattices.orbit(group, site, conventional, cell)
            positions.extend(orbit)
            members += [[label, "", "", "", *flags]] * len(orbit)
        return cell, np.array(positions), members

    def _moments(self) -> np.ndarray:
        def by_species(key: str) -> np.ndarray:
            return np.array([self.get(f"{key}({i + 1})", 0.0) for i in range(len(self.labels))])

        sizes = by_species("starting_magnetization")
        if not self.is_on("noncolin"):
            return sizes * (self.get("nspin", 1) == 2)
        polar, azimuth = np.radians([by_species("angle1"), by_species("angle2")])
        axes = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
        return (sizes * axes).T

    def _cell(self) -> np.ndarray:
        if ibrav := int(self.get("ibrav", 0)):
            return self.alat * lattices.bravais(ibrav, self._shape(ibrav))
        unit, lines = self.cards["CELL_PARAMETERS"]
        length = LENGTHS.get(unit.lower(), self.alat or UNITS["Bohr"])
        return length * np.array([list(map(arithmetic, row.split())) for row in lines[:3]])

    def _shape(self, ibrav: int) -> lattices.Shape:
        """The ratios and cosines that a lattice uses. pw.x ignores the others."""
        if not self.alat:
            raise ValueError("it states no lattice parameter. Give celldm(1) or A")
        used = {}
        for name, (index, key) in lattices.parameters_of(ibrav).items():
            by_name = self.get(key, 0.0) / (self.alat if key in "BC" else 1)
            used[name] = self.get(f"celldm({index})", by_name)
            if key in "BC" and used[name] <= 0:
                raise ValueError(f"its lattice needs celldm({index}) or {key}")
        return lattices.Shape(**used)


def _assignment(key: str) -> str:
    name = re.escape(key).replace(r"\(", r"\s*\(\s*").replace(r"\)", r"\s*\)")
    return rf"(?<![\w/.'\"-]){name}\s*=\s*({VALUE})"


def _element_by_element(found: re.Match[str]) -> str:
    """`a(1) = x, y` as `a(1)=x, a(2)=y`. Two commas in a row skip an element."""
    values: list[str] = []
    for item in re.split(r"\s*,\s*|\s+", found[3]):
        count, _, value = item.rpartition("*")
        values += [value] * int(count or 1)
    numbered = enumerate(values, int(found[2] or 1))
    return ", ".join(f"{found[1]}({index})={value}" for index, value in numbered if value)
