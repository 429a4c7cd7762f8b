"""VASP's INCAR, and what a search does with its tags. docs/codes.md lists them."""

import re
from collections.abc import Mapping

from invariant_gp.atomistic.codes import rules
from invariant_gp.atomistic.codes.inputs import Task
from invariant_gp.atomistic.codes.rules import (
    NEW_ATOMS,
    NEW_CELLS,
    RELAXING,
    VARYING_CELL,
    Rule,
    Settings,
    always,
    among,
    is_nonzero,
    is_on,
    other_than,
)
from invariant_gp.structures.espresso import KILOBAR
from invariant_gp.support.numbers import arithmetic

NUMBER = r"[-+]?\.?\d[-+.\ded]*"
LOGICAL = r"\.?(?:t|f|true|false)\.?"
# Tags with a value for each species, and a new species' default; "" if no default is safe.
BY_SPECIES = {"LDAUL": "-1", "LDAUU": "0", "LDAUJ": "0", "QUAD_EFG": "1", "NGYROMAG": "1"}
BY_SPECIES |= dict.fromkeys(["RWIGS", "ROPT", "POMASS", "ZVAL", "VCA", "VDW_ALPHA"], "")
BY_SPECIES |= dict.fromkeys(["VDW_C6", "VDW_R0", "VDW_C6AU", "VDW_R0AU"], "")
Q_MESH = "needs a k-mesh that it divides, and each cell has another. Remove it."


def _is_harmless_field(settings: Settings, task: Task) -> bool:
    return task.allows_field and _number(settings("IDIPOL")) == 3


def _number(value: str) -> float:
    return arithmetic(value.split()[0]) if value else 0.0


# In these rules, the value of the tag KPOINTS is the `kind` of the `KpointsFile`.
# fmt: off
VASP_RULES = [
    Rule("remove", VARYING_CELL, "PSTRESS"),  # the search adds the pressure's work itself
    Rule("remove", VARYING_CELL, "NGX NGY NGZ NGXF NGYF NGZF"),
    Rule("refuse", always, "IMAGES ICHAIN EFOR EFIELD_PEAD", rules.CANNOT_FOLLOW, is_nonzero),
    Rule("refuse", always, "KPOINTS",
         "is a path, which gives no energy. Give a mesh.",
         among("path")),
    Rule("refuse", always, "ICHARG",
         "fixes the density, so the forces are wrong. Remove it.",
         lambda value: _number(value) >= 10),
    Rule("refuse", always, "EFIELD",
         "breaks the search's symmetry. Remove it.",
         is_nonzero, unless=_is_harmless_field),
    Rule("refuse", RELAXING, "NSW",
         "allows no steps, and with --relax VASP must relax the atoms. Give a positive one.",
         lambda value: _number(value) < 1),
    Rule("refuse", RELAXING, "IBRION",
         "does not relax the atoms, as --relax needs. Set it to 1, 2 or 3.",
         other_than("", "1", "2", "3")),
    Rule("refuse", RELAXING, "ISIF",
         "changes the cell, which with --relax must stay as it is. Set it to 2.",
         lambda value: _number(value) > 2),
    Rule("refuse", VARYING_CELL, "KPOINTS",
         "is Cartesian, so it does not follow the cell. Give a Gamma mesh, or Reciprocal points.",
         among("cartesian")),
    Rule("refuse", NEW_ATOMS, "NELECT NBANDS M_CONSTR FERWE FERDO", rules.FOR_THESE_ATOMS),
    Rule("refuse", NEW_ATOMS, "NUPDOWN", rules.FOR_THESE_ATOMS, rules.is_unsigned),
    Rule("refuse", rules.NEW_ELEMENTS, "ENCUT", rules.SAME_CUTOFF, among("")),
    Rule("refuse", NEW_CELLS, "KPOINTS",
         "cannot follow a new cell. Give a mesh and the POSCAR that it is for, or KSPACING.",
         among("list", "vectors")),
    Rule("refuse", NEW_CELLS, "ISMEAR",
         "fixes the occupations, which suits no other cell. Set it to 0 or 1.",
         among("-2")),
    Rule("refuse", NEW_CELLS, "NKRED NKREDX NKREDY NKREDZ", Q_MESH, other_than("", "1")),
    Rule("refuse", NEW_CELLS, "EVENONLY ODDONLY", Q_MESH, is_on),
    Rule("refuse", NEW_CELLS, "LDIPOL LMONO LSOL LTRUNCATE KERNEL_TRUNCATION/LTRUNCATE",
         rules.NEEDS_VACUUM, is_on),
    Rule("refuse", NEW_CELLS, "IDIPOL", rules.NEEDS_VACUUM, is_nonzero),
    Rule("refuse", NEW_CELLS, "LSPIRAL",
         "has its QSPIRAL in one cell's reciprocal vectors. Remove both.",
         is_on),
    Rule("refuse", NEW_CELLS, "ICORELEVEL",
         "makes a core hole, which is meant for one atom of a large cell. Remove it.",
         among("2")),
    Rule("refuse", NEW_CELLS, "LVDW_ONECELL", rules.NEEDS_VACUUM,
         lambda value: any(map(is_on, value.split()))),
    Rule("refuse", NEW_CELLS, "EFERMI HFRCUT", rules.FOR_THIS_CELL,
         lambda value: bool(re.match(r"[-+.\d]", value)) and value not in ("-1", "0")),
    Rule("refuse", NEW_CELLS, "OCCEXT", rules.FOR_THESE_ATOMS, is_nonzero),
    Rule("warn", NEW_CELLS, "ISMEAR", rules.INEXACT_IN_METALS, among("-5", "-15")),
    Rule("warn", VARYING_CELL, "LATTICE_CONSTRAINTS",
         "has no effect on the search. With --crystal, hold lengths by --bound."),
]
# fmt: on


class Incar:
    """The statements of an INCAR, without its comments."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"\\[ \t]*\n", " ", text)
        lines = [re.split("[!#]", line)[0] for line in text.splitlines()]
        self._statements = [part.strip() for line in lines for part in line.split(";")]

    def get(self, tag: str) -> list[str]:
        """A tag's values, with `3*1` written out, and without any comment that follows them."""
        found = [s.partition("=")[2] for s in self._statements if _tag(s) == tag]
        words, values = (found or [""])[0].replace(",", " ").split(), list[str]()
        for word in words:
            if not (entry := re.fullmatch(rf"(?:(\d+)\*)?({NUMBER}|{LOGICAL})", word, re.I)):
                return values or [word]
            values += [entry[2]] * int(entry[1] or 1)
        return values

    def number(self, tag: str, default: float = 0.0) -> float:
        """A tag's first value."""
        return arithmetic(self.get(tag)[0]) if self.get(tag) else default

    def is_on(self, tag: str) -> bool:
        """Whether a logical tag is true."""
        return rules.is_on("".join(self.get(tag)).lower())

    @property
    def moments_per_atom(self) -> int:
        """How many numbers of MAGMOM each atom has: 3, 1, or 0 without spin."""
        if self.is_on("LNONCOLLINEAR") or self.is_on("LSORBIT"):
            return 3
        return int(self.number("ISPIN") == 2 or bool(self.get("MAGMOM")))

    @property
    def pressure(self) -> float:
        """The pressure that PSTRESS sets, in GPa."""
        return KILOBAR * self.number("PSTRESS")

    def tags_for(self, task: Task) -> dict[str, list[str]]:
        """The tags that make VASP do the task. A tag with no values is to be removed."""
        tags: dict[str, list[str]] = {tag: [] for tag in rules.removed(VASP_RULES, task)}
        if task.relaxes and not self.get("IBRION"):
            tags["IBRION"] = ["2"]  # the default is molecular dynamics
        if not task.relaxes and self.number("NSW"):
            tags["NSW"] = ["0"]
        if not task.relaxes and self.number("IBRION") > 3:
            tags["IBRION"] = ["-1"]
        if task.varies_cell:
            is_dynamics = self.number("IBRION", -1) == 0
            if self.number("ISIF", 0 if is_dynamics or self.is_on("LHFCALC") else 2) < 2:
                tags["ISIF"] = ["2"]  # for the stress
        return tags

    def replaced(self, tags: Mapping[str, list[str]]) -> str:
        """The text with these tags in place of its own."""
        kept = [s for s in self._statements if s and _tag(s) not in tags]
        new = [f"{tag} = {' '.join(values)}" for tag, values in tags.items() if values]
        return "\n".join(kept + new) + "\n"


def _tag(statement: str) -> str:
    return statement.partition("=")[0].strip().upper()
