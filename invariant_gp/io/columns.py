"""Inferring the role and the unit of each column of a table from its name."""

import logging
import re
import unicodedata

from ase.units import Bohr

from invariant_gp.errors import FileFormatError
from invariant_gp.io.sheets import NUMBER, Sheet

VALUES = r"value|energy|e|f|y|density|rho|potential|gamma|target|result"
ERRORS = r"(.*_)?(std|stdev|sd|se|sigma|err|error|stderr|uncertainty)"
FORCES = r"f|forces?|g|grad(ient)?|de_?d?|sigma|std|err(or)?"
# Patterns for units of length, with the size of each unit in angstroms.
LENGTHS = {r"å|a|[aå]ng(s|str(o|ö|oe)ms?)?\.?|\$?\\aa\$?": 1.0, r"nm|nanomet(er|re)s?": 10.0}
LENGTHS |= {r"pm|picomet(er|re)s?": 0.01, r"bohrs?|a_?0|a\.?u\.?": Bohr}
FRACTIONS = r"frac.*|direct|crystal|reduced|scaled|r\.?l\.?u\.?|[-1]?"
# Units that need no brackets. A lower-case a is no unit but a lattice vector, as in x/a or shift_a.
BARE_UNIT = (
    r"A|(?i:å|[aå]ng(?:s|str(?:o|ö|oe)ms?)?|nm|pm|bohrs?|a0|a\.?u\.?"
    r"|(?:m?eV|Ha|hartree|Ry|m?J|kJ|kcal|e)(?:[/_].+)?(?<![/_ ]e))"
)
AXES = "uvw", "xyz", "abc", "123"

logger = logging.getLogger("invariant_gp")


def split_unit(name: str) -> tuple[str, str]:
    """`"Energy (eV)"`, `"Energy/eV"`, `"Energy in eV"` or `"Energy_eV"` to `("Energy", "eV")`."""
    name = unicodedata.normalize("NFC", name)
    if found := re.fullmatch(r"(.+?)\s*(?:[(\[{](.*)[)\]}]|\s/\s*(.*))", name):
        return found[1], (found[2] or found[3] or "").strip()
    found = re.fullmatch(rf"(.+?)(?:/|,\s*|\s+in\s+|[_ ])({BARE_UNIT})", name)
    # The A of shift_A is an axis.
    if found and (found[2] != "A" or _axis_of(found[1]) or "/" in name):
        return found[1], found[2]
    return name, ""


def is_unit(text: str) -> bool:
    """Whether a cell holds nothing but a unit."""
    return bool(
        re.fullmatch(rf"[(\[].*[)\]]|{BARE_UNIT}|(?i:frac\w*)", unicodedata.normalize("NFC", text))
    )


def length_unit(name: str) -> float | None:
    """The unit of length in a column's name, in angstroms."""
    unit = split_unit(name)[1].lower()
    return next((size for pattern, size in LENGTHS.items() if re.fullmatch(pattern, unit)), None)


def says_fractional(name: str) -> bool:
    """Whether a coordinate's name says that it is fractional."""
    unit = split_unit(name)[1].lower()
    by_name = "frac" in name.lower() or re.search(r"/[abc]\d?$", name)
    by_unit = unit and re.fullmatch(FRACTIONS, unit)
    return bool(by_name or by_unit) or axis(name) == "u"


def key(name: str) -> str:
    """A name without its unit, case and punctuation."""
    return re.sub(r"[\s.-]+", "_", split_unit(name.strip())[0].lower())


def axis(name: str) -> str:
    """The letter of a plain coordinate's name, such as `x`, `frac_x`, `x/a` or `kx`."""
    return re.sub(
        r"^(frac|cart)[a-z]*_?(?=[a-z]$)|_?(frac|cart)[a-z]*$|^k_?|/[abc]\d?$", "", key(name)
    )


def is_known(name: str) -> bool:
    """Whether a word is a usual name of a column."""
    return bool(re.fullmatch(f"{VALUES}|{ERRORS}", key(name))) or axis(name) in tuple("uvwxyz")


def _axis_of(name: str) -> tuple[str, str] | None:
    """Split a name such as `"shift_x"`, `"dx"` or `"x_shift"` into its stem and axis letter."""
    plain = re.sub(r"[\s.-]+", "_", name.lower())
    if found := re.fullmatch(r"([u-z])_(.+)", plain):
        return found[2], found[1]
    return (found[1], found[2]) if (found := re.fullmatch(r"(.*?)_?([u-zabc123])", plain)) else None


class Columns:
    """Assigns a sheet's columns to roles, such as coordinate or value, at most one role each."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.names = sheet, list(sheet.cells.columns)
        self.unclaimed = list(self.names)

    def error(self, cause: str) -> FileFormatError:
        """An exception that lists the columns."""
        return FileFormatError(
            f"{self.sheet.path}: {cause} The columns are: {', '.join(self.names)}."
        )

    def take(self, wanted: str) -> str:
        """Claim the column with this name, or this number from 1, and return its name."""
        wanted = str(wanted)
        exact = [n for n in self.unclaimed if n == wanted]
        found = exact or [n for n in self.unclaimed if key(n) == key(wanted)]
        if not found and wanted.isdecimal():
            found = [n for n in self.names[int(wanted) - 1 : int(wanted)] if n in self.unclaimed]
        if len(found) != 1 or self.names.count(found[0]) > 1:
            raise self.error(f"{wanted!r} must name exactly one column that has no other role.")
        self.unclaimed.remove(found[0])
        return found[0]

    def match(self, pattern: str, role: str) -> str | None:
        """Claim the one column whose name matches the pattern; None if there is no such column."""
        found = [name for name in self.unclaimed if re.fullmatch(pattern, key(name))]
        if len(found) > 1:
            raise self.error(f"both {found[0]!r} and {found[1]!r} could hold the {role}. Name one.")
        return self.take(found[0]) if found else None

    def numeric(self) -> list[str]:
        """The unclaimed columns, except those of text, those of row numbers and unnamed ones."""
        return [
            name
            for i, name in enumerate(self.names)
            if name in self.unclaimed and key(name) not in ("", "id", "index", "unnamed:_0")
            if any(map(NUMBER.fullmatch, cells := self.sheet.cells.iloc[:200, i])) or not any(cells)
        ]

    def coordinates(self, dim: int, has_value: bool) -> list[str]:
        """The `dim` coordinates: by name, or failing that by position."""
        for letters in ("uvw", "xyz"):
            found = [
                [name for name in self.unclaimed if axis(name) == letter] for letter in letters
            ]
            if all(len(names) == 1 for names in found[:dim]):
                axes = [self.take(names[0]) for names in found[:dim]]
                if any(found[dim:]) and len(self.numeric()) > has_value:
                    raise self.error(
                        f"the group has {dim} dimensions, and the table seems to have more. Name "
                        "the coordinates, and any further column."
                    )
                return axes
        return self._by_family(dim) or self._by_position(dim, has_value)

    def _by_family(self, dim: int) -> list[str]:
        """The one set of columns such as `shift_x, shift_y` or `a1, a2`, in whatever order."""
        families: dict[str, dict[str, str]] = {}
        for name in self.numeric():
            if (parts := _axis_of(key(name))) and not re.fullmatch(FORCES, parts[0]):
                families.setdefault(parts[0], {})[parts[1]] = name
        complete = [
            [family[letter] for letter in letters[:dim]]
            for family in families.values()
            for letters in AXES
            if family.keys() == set(letters[:dim])
        ]
        return [self.take(name) for name in complete[0]] if len(complete) == 1 and dim > 1 else []

    def _by_position(self, dim: int, has_value: bool) -> list[str]:
        rest = self.numeric()
        unknown = [name for name in rest if not re.fullmatch(f"{VALUES}|{ERRORS}", key(name))]
        named_value = any(re.fullmatch(VALUES, key(name)) for name in rest)
        surplus = len(unknown) - dim
        if not 0 <= surplus <= (not named_value) and (
            self.sheet.has_header or has_value or surplus < 0
        ):
            raise self.error(
                f"cannot tell which {dim} columns are the coordinates. Name them and the value's "
                "column, or give their numbers."
            )
        logger.warning(
            "%s: taking %s as the coordinates, in that order.",
            self.sheet.path,
            ", ".join(unknown[:dim]),
        )
        return [self.take(name) for name in unknown[:dim]]

    def last(self, allow_missing: bool) -> str | None:
        """Claim the only numeric column that is left, as the column of values."""
        rest = self.numeric()
        if len(rest) > 1 or not (rest or allow_missing):
            raise self.error("cannot tell which column holds the values. Name it.")
        return self.take(rest[0]) if rest else None
