"""VASP's INCAR, and what a search does with its tags. docs/codes.md lists them."""

import re
from collections.abc import Iterator, Mapping

from invariant_gp.atomistic.codes.inputs import Task
from invariant_gp.structures.espresso import KILOBAR
from invariant_gp.support.numbers import arithmetic

# Tags with a value for each species, and the one that a new species gets, if any is safe.
BY_SPECIES = {"LDAUL": "-1", "LDAUU": "0", "LDAUJ": "0", "QUAD_EFG": "1", "NGYROMAG": "1"}
BY_SPECIES |= dict.fromkeys(["RWIGS", "ROPT", "POMASS", "ZVAL", "VCA", "VDW_ALPHA"], "")
BY_SPECIES |= dict.fromkeys(["VDW_C6", "VDW_R0", "VDW_C6AU", "VDW_R0AU"], "")
FOR_THESE_ATOMS = "NELECT", "NBANDS", "NUPDOWN", "M_CONSTR", "FERWE", "FERDO"
NEVER_FOLLOWED = "IMAGES", "ICHAIN", "EFOR", "EFIELD_PEAD"
GRID_TAGS = "NGX", "NGY", "NGZ", "NGXF", "NGYF", "NGZF"


class Incar:
    """The statements of an INCAR, without its comments."""

    def __init__(self, text: str) -> None:
        text = re.sub(r"\\[ \t]*\n", " ", text)
        lines = [re.split("[!#]", line)[0] for line in text.splitlines()]
        self._statements = [part.strip() for line in lines for part in line.split(";")]

    def get(self, tag: str) -> list[str]:
        """A tag's values, with `3*1` written out, and without any words that follow numbers."""
        found = [s.partition("=")[2] for s in self._statements if _tag(s) == tag]
        words, values = (found or [""])[0].replace(",", " ").split(), list[str]()
        for word in words:
            if not (number := re.fullmatch(r"(?:(\d+)\*)?([-+]?\.?\d[-+.\deEdD]*)", word)):
                return values or [word]
            values += [number[2]] * int(number[1] or 1)
        return values

    def number(self, tag: str, default: float = 0.0) -> float:
        """A tag's first value."""
        return arithmetic(self.get(tag)[0]) if self.get(tag) else default

    def is_on(self, tag: str) -> bool:
        """Whether a logical tag is true."""
        return "".join(self.get(tag)).upper().lstrip(".").startswith("T")

    @property
    def moments_per_atom(self) -> int:
        """How many numbers of MAGMOM each atom has: 3, 1, or 0 without spin."""
        if self.is_on("LNONCOLLINEAR") or self.is_on("LSORBIT"):
            return 3
        return int(self.number("ISPIN") == 2 or bool(self.get("MAGMOM")))

    @property
    def pressure(self) -> float:
        """The pressure that it asks for, in GPa."""
        return KILOBAR * self.number("PSTRESS")

    def objections(self, task: Task) -> Iterator[str]:
        """What it says that the search cannot follow, each with its remedy."""
        if self.number("ICHARG") >= 10:
            yield "The template's ICHARG fixes the density, so the forces are wrong. Remove it."
        for tag in NEVER_FOLLOWED:
            if any(map(arithmetic, self.get(tag))):
                yield f"The search cannot follow the template's {tag}. Remove it."
        if self.number("EFIELD") and not (task.allows_field and self.number("IDIPOL") == 3):
            yield "The template's EFIELD breaks the search's symmetry. Remove it."
        for tag in FOR_THESE_ATOMS if task.changes_atoms else ():
            if self.get(tag) and not (tag == "NUPDOWN" and self.number(tag) < 0):
                yield f"The template's {tag} holds for other atoms than these. Remove it."
        if task.relaxes and self.number("NSW") < 1:
            yield "With --relax, VASP must relax the atoms. Give the template a positive NSW."
        if task.relaxes and self.number("IBRION", 2) not in (1, 2, 3):
            yield "With --relax, VASP must relax the atoms. Set the template's IBRION to 1, 2 or 3."
        if task.relaxes and self.number("ISIF") > 2:
            yield "With --relax, the cell must stay as it is. Set the template's ISIF to 2."

    def tags_for(self, task: Task) -> dict[str, list[str]]:
        """The tags that make VASP do the task. One without values is to be removed."""
        tags: dict[str, list[str]] = {}
        if task.relaxes and not self.get("IBRION"):
            tags["IBRION"] = ["2"]  # the default is molecular dynamics
        if not task.relaxes and self.number("NSW"):
            tags["NSW"] = ["0"]
        if not task.relaxes and self.number("IBRION") > 3:
            tags["IBRION"] = ["-1"]
        if task.varies_cell:
            tags |= {tag: [] for tag in ("PSTRESS", *GRID_TAGS)}  # the search adds the pressure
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
