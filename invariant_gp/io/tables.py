"""Tables of points and values: which column is what, and what its numbers are."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import torch
from ase.units import Bohr
from torch import Tensor

from invariant_gp._files import PathLike, as_cell_text, replacing
from invariant_gp.errors import FileFormatError
from invariant_gp.io.sheets import NUMBER, Sheet, read_sheet
from invariant_gp.symmetry.group import CrystalGroup

VALUES = r"value|energy|e|f|y|density|rho|potential|gamma|target|result"
ERRORS = r"(.*_)?(std|stdev|sd|se|sigma|err|error|stderr|uncertainty)"
LENGTHS = {"å": 1.0, "a": 1.0, "ang": 1.0, "angstrom": 1.0, "ångström": 1.0, "nm": 10, "bohr": Bohr}
PENDING = {"", "-", "?", "nan", "na", "n/a", "#n/a", "null", "none", "pending"}
FAILED = {"failed", "fail"}

logger = logging.getLogger("invariant_gp")


@dataclass(frozen=True)
class Table:
    """The numbers of a table.

    Attributes:
        X: `n x D`: fractional coordinates, then the further columns.
        Y: The `n` values.
        std: Their `n` standard errors, or None.
        forces: `n x d` Cartesian forces with NaN where unknown, or None.
        pending: The points `p x D` of rows without a value.
        failed: The points `f x D` of rows whose value is `failed`.
        columns: The names of `X`'s columns in the file.
        value_name: The name of the values' column.
    """

    X: Tensor
    Y: Tensor
    std: Tensor | None
    forces: Tensor | None
    pending: Tensor
    failed: Tensor
    columns: list[str]
    value_name: str
    _sheet: Sheet
    _to_file: Tensor  # D x D: from the columns of X to the numbers in the file

    def as_written(self, X: Tensor) -> pd.DataFrame:
        """Points `n x D` in the file's own column names, coordinates and units."""
        return pd.DataFrame((X @ self._to_file).numpy(), columns=self.columns)

    def append(self, X: Tensor) -> None:
        """Add points `n x D` to the file as rows without a value, atomically."""
        positions = [list(self._sheet.cells.columns).index(name) for name in self.columns]
        rows = self.as_written(X).to_numpy()
        self._sheet.append([dict(zip(positions, row, strict=True)) for row in rows])


def read_table(
    path: PathLike,
    group: CrystalGroup,
    *,
    coordinates: Sequence[str] = (),
    value: str | None = None,
    std: str | None = None,
    forces: Sequence[str] = (),
    further: Sequence[str] = (),
    cartesian: bool | None = None,
    values: str = "required",
) -> Table:
    """Read a CSV, TSV, whitespace or xlsx table of at most 512 MiB.

    Columns are given by name, in any letter case, or by number from 1. Those not given are inferred
    from usual names. Whatever is ambiguous or broken raises `FileFormatError` with its line.

    Args:
        path: The file.
        group: Gives the dimension `d`, and the cell for Cartesian coordinates.
        coordinates: The `d` coordinate columns; by default u, v, w or x, y, z.
        value: The values' column.
        std: The column of standard errors.
        forces: The `d` columns of Cartesian forces, in units of the value per cell unit.
        further: Input columns without symmetry, such as a height.
        cartesian: Whether the coordinates are Cartesian. By default they are if their names say
            so or carry a unit of length, as in `x (nm)`, which is converted to angstroms.
        values: `"required"` in every row; `"optional"`, which allows pending and failed rows; or
            `"ignored"`, which reads points only.
    """
    if values not in ("required", "optional", "ignored"):
        raise ValueError(f"values must be 'required', 'optional' or 'ignored'; got {values!r}.")
    sheet = read_sheet(path, _is_known)
    columns = _Columns(sheet)
    extra, pushes, axes = ([columns.take(n) for n in g] for g in (further, forces, coordinates))
    value, std = (None if name is None else columns.take(name) for name in (value, std))
    axes = axes or columns.coordinates(group.dim, has_value=value is None and values != "ignored")
    if len(axes) != group.dim or len(pushes) not in (0, group.dim):
        raise ValueError(f"{group.name} needs {group.dim} columns of coordinates, and of forces.")
    y, failed = torch.zeros(len(sheet.cells), dtype=torch.float64), np.zeros(len(sheet.cells), bool)
    if values != "ignored":
        std = std or columns.match(ERRORS, "standard errors")
        value = value or columns.match(VALUES, "values") or columns.last(values == "optional")
        words = sheet.cells[value] if value else pd.Series("", sheet.cells.index)
        failed = words.str.lower().isin(FAILED).to_numpy() & (values == "optional")
        y = _numbers(sheet, words.mask(failed, ""), may_lack=values == "optional")
        if unused := columns.numeric():
            logger.warning("%s: not using the columns %s.", path, ", ".join(unused))

    def stacked(names: list[str], may_lack: bool = False) -> Tensor:
        return torch.stack([_numbers(sheet, sheet.cells[name], may_lack) for name in names], 1)

    _check_decimal_marks(sheet, [*axes, *extra, *pushes, *filter(None, [value, std])])
    written, known = stacked(axes + extra), ~y.isnan()
    to_file = torch.eye(written.shape[1], dtype=torch.float64)
    if unit := _length_unit(sheet, axes, written[:, : group.dim], cartesian):
        to_file[: group.dim, : group.dim] = group.cell / unit
    X = written @ to_file.inverse()
    errors = stacked([std], True)[:, 0] if std and values != "ignored" else None
    if errors is not None and (bad := known & ~(errors >= 0)).any():
        line = sheet.cells.index[int(bad.nonzero()[0])]
        raise sheet.error(line, f"the standard error in {std!r} is missing or negative.")
    if values != "optional" and not len(X):
        raise FileFormatError(f"{path} has a header and no rows.")
    return Table(
        X[known],
        y[known],
        None if errors is None else errors[known],
        stacked(pushes, True)[known] if pushes else None,
        X[~known & ~torch.tensor(failed)],
        X[torch.tensor(failed)],
        axes + extra,
        value or "value",
        sheet,
        to_file,
    )


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a CSV atomically."""
    with replacing(path) as temporary:
        as_text(table).to_csv(temporary, index=False, compression=None)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Quote column names that a spreadsheet would run as formulas."""
    return table.rename(columns=as_cell_text)


def split_unit(name: str) -> tuple[str, str]:
    """`"Energy (eV)"` to `("Energy", "eV")`."""
    found = re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|\s/\s*(.*))", name)
    return (found[1], (found[2] or found[3] or "").strip()) if found else (name, "")


def _key(name: str) -> str:
    return re.sub(r"[\s.-]+", "_", split_unit(name.strip())[0].lower())


def _axis(name: str) -> str:
    return re.sub(r"^(frac|cart)[a-z]*_?(?=[a-z]$)|_?(frac|cart)[a-z]*$|^k_?", "", _key(name))


def _is_known(name: str) -> bool:
    return bool(re.fullmatch(f"{VALUES}|{ERRORS}", _key(name))) or _axis(name) in tuple("uvwxyz")


class _Columns:
    """Hands out a sheet's columns, each for one role."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.names = sheet, list(sheet.cells.columns)
        self.free = list(self.names)

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(
            f"{self.sheet.path}: {cause} The columns are: {', '.join(self.names)}."
        )

    def take(self, wanted: str) -> str:
        wanted = str(wanted)
        found = [n for n in self.free if n == wanted] or [
            n for n in self.free if _key(n) == _key(wanted)
        ]
        if not found and wanted.isdecimal():
            found = [n for n in self.names[int(wanted) - 1 : int(wanted)] if n in self.free]
        if len(found) != 1 or self.names.count(found[0]) > 1:
            raise self.error(f"{wanted!r} must name exactly one column that has no other role.")
        self.free.remove(found[0])
        return found[0]

    def match(self, pattern: str, role: str) -> str | None:
        found = [name for name in self.free if re.fullmatch(pattern, _key(name))]
        if len(found) > 1:
            raise self.error(f"both {found[0]!r} and {found[1]!r} could hold the {role}. Name one.")
        return self.take(found[0]) if found else None

    def numeric(self) -> list[str]:
        """The free columns, without labels, row numbers and unnamed blanks."""
        return [
            name
            for i, name in enumerate(self.names)
            if name in self.free and _key(name) not in ("", "id", "index", "unnamed:_0")
            if any(map(NUMBER.fullmatch, cells := self.sheet.cells.iloc[:200, i])) or not any(cells)
        ]

    def coordinates(self, dim: int, has_value: bool) -> list[str]:
        for letters in ("uvw", "xyz"):
            found = [[name for name in self.free if _axis(name) == letter] for letter in letters]
            if all(len(names) == 1 for names in found[:dim]):
                axes = [self.take(names[0]) for names in found[:dim]]
                if any(found[dim:]) and len(self.numeric()) > has_value:
                    raise self.error(
                        f"the group has {dim} dimensions, and the table seems to have more. Name "
                        "the coordinates, and any further column."
                    )
                return axes
        rest = self.numeric()
        unknown = [name for name in rest if not re.fullmatch(f"{VALUES}|{ERRORS}", _key(name))]
        named_value = any(re.fullmatch(VALUES, _key(name)) for name in rest)
        surplus = len(unknown) - dim
        if not 0 <= surplus <= (not named_value) and (
            self.sheet.has_header or has_value or surplus < 0
        ):
            raise self.error(
                f"cannot tell which {dim} columns are the coordinates. Name them and the value's "
                "column, or give their numbers."
            )
        return [self.take(name) for name in unknown[:dim]]

    def last(self, may_lack: bool) -> str | None:
        rest = self.numeric()
        if len(rest) > 1 or not (rest or may_lack):
            raise self.error("cannot tell which column holds the values. Name it.")
        return self.take(rest[0]) if rest else None


def _numbers(sheet: Sheet, cells: pd.Series, may_lack: bool) -> Tensor:
    numbers = np.full(len(cells), np.nan)
    for i, (line, cell) in enumerate(cells.items()):
        if NUMBER.fullmatch(cell):
            text = cell.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-")
            numbers[i] = Fraction(text) if "/" in text else float(text)
        if np.isfinite(numbers[i]) or may_lack and cell.lower() in PENDING:
            continue
        if cell.lower() in PENDING | FAILED:
            raise sheet.error(
                line, f"column {cells.name!r} has no number. Fill it in, or start the line with #."
            )
        raise sheet.error(line, f"{cell!r} in column {cells.name!r} is not a finite number.")
    return torch.tensor(numbers)


def _check_decimal_marks(sheet: Sheet, names: list[str]) -> None:
    """Refuse numbers in which a comma or a point could separate thousands."""
    cells = [(line, c) for name in names for line, c in sheet.cells[name].items()]
    commas = [(line, cell) for line, cell in cells if "," in cell and NUMBER.fullmatch(cell)]
    if not commas:
        return
    points = [(line, cell) for line, cell in cells if "." in cell]
    thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if points or thousands and sheet.delimiter != ";":
        line, cell = min(commas, points or commas, key=len)[0]
        raise sheet.error(
            line, f"{cell!r} is ambiguous. Use one decimal mark, and no thousands separators."
        )


def _length_unit(sheet: Sheet, axes: list[str], points: Tensor, cartesian: bool | None) -> float:
    """The Cartesian coordinates' unit in angstroms, or 0 for fractional ones."""
    units = {LENGTHS.get(split_unit(name)[1].lower()) for name in axes}
    if len(units) > 1:
        raise FileFormatError(f"{sheet.path}: the columns {', '.join(axes)} differ in their units.")
    unit, name = units.pop(), axes[0].lower()
    if cartesian is None and (unit or "cart" in name):
        cartesian = True
    fractional = "frac" in name or _axis(name) == "u"
    if cartesian is None and not fractional and (outside := points.abs().amax(1) > 1.5).any():
        raise sheet.error(
            sheet.cells.index[int(outside.nonzero()[0])],
            "this point lies far outside the cell. Say whether the coordinates are Cartesian "
            "or fractional (--cartesian or --fractional; cartesian= in Python).",
        )
    return (unit or 1.0) if cartesian else 0.0
