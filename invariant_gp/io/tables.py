"""Reading and writing tables of points and values."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from pandas.api.types import is_numeric_dtype
from torch import Tensor

from invariant_gp.errors import FileFormatError
from invariant_gp.io import cells
from invariant_gp.io.columns import (
    ERRORS,
    VALUES,
    Columns,
    is_known,
    is_unit,
    length_unit,
    says_fractional,
)
from invariant_gp.io.columns import split_unit as split_unit
from invariant_gp.io.sheets import Sheet, read_sheet
from invariant_gp.support.files import PathLike, as_cell_text, replacing
from invariant_gp.symmetry.group import CrystalGroup

MAX_FRACTIONAL_COORDINATE = 1.5  # a coordinate of larger magnitude is more likely Cartesian

logger = logging.getLogger("invariant_gp")


@dataclass(frozen=True)
class Table:
    """The numbers of a table.

    Attributes:
        X: `n x D`: fractional coordinates, then the further columns.
        Y: The `n` values.
        std: Their `n` standard errors, or None.
        forces: `n x d` or `n x D` Cartesian forces with NaN where unknown, or None.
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
    _lines: np.ndarray  # n: the line in the file of each row of X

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
    sheet: str | int | None = None,
) -> Table:
    """Read a CSV, TSV, whitespace or xlsx table of at most 512 MiB.

    Columns are given by name, in any letter case, or by number from 1. Those not given are inferred
    from usual names. Whatever is ambiguous or broken raises `FileFormatError` with its line.
    Summary rows are left out. A message reports each such row and each guess.

    Args:
        path: The file.
        group: Gives the dimension `d`, and the cell for Cartesian coordinates.
        coordinates: The `d` coordinate columns; by default u, v, w or x, y, z.
        value: The values' column.
        std: The column of standard errors.
        forces: The `d` columns of Cartesian forces, in units of the value per cell unit; then,
            if known, those along all further columns.
        further: Input columns without symmetry, such as a height.
        cartesian: Whether the coordinates are Cartesian. By default they are if their names say
            so or carry a unit of length, as in `x (nm)`, which is converted to angstroms.
        values: `"required"` in every row; `"optional"`, which allows pending and failed rows; or
            `"ignored"`, which reads points only.
        sheet: Which sheet of a workbook, by its name or its position from 0.
    """
    if values not in ("required", "optional", "ignored"):
        raise ValueError(f"values must be 'required', 'optional' or 'ignored'; got {values!r}.")
    text = read_sheet(path, is_known, is_unit, sheet)
    roles = _assign_roles(Columns(text), group, coordinates, value, std, forces, further, values)
    cells.resolve_thousands(text, roles.all)
    cells.drop_summaries(text, roles.inputs, roles.value)

    def stacked(names: list[str], allow_missing: bool = False) -> Tensor:
        by_column = [cells.numbers(text, text.cells[name], allow_missing) for name in names]
        return torch.stack(by_column, 1)

    y, failed = _values(text, roles.value, values)
    written, known = stacked(roles.inputs), ~y.isnan()
    to_file = torch.eye(written.shape[1], dtype=torch.float64)
    if unit := _length_unit(text, roles.axes, written[:, : group.dim], cartesian):
        to_file[: group.dim, : group.dim] = group.cell / unit
    X = written @ to_file.inverse()
    errors = stacked([roles.std], True)[:, 0] if roles.std else None
    if errors is not None and (bad := known & ~(errors >= 0)).any():
        line = text.cells.index[int(bad.nonzero()[0])]
        raise text.error(line, f"the standard error in {roles.std!r} is missing or negative.")
    if values != "optional" and not len(X):
        raise FileFormatError(f"{path} has a header and no rows.")
    return Table(
        X[known],
        y[known],
        None if errors is None else errors[known],
        stacked(roles.forces, True)[known] if roles.forces else None,
        X[~known & ~failed],
        X[failed],
        roles.inputs,
        roles.value or "value",
        text,
        to_file,
        text.cells.index.to_numpy()[known.numpy()],
    )


class _Roles(NamedTuple):
    axes: list[str]
    further: list[str]
    forces: list[str]
    value: str | None
    std: str | None

    @property
    def inputs(self) -> list[str]:
        return self.axes + self.further

    @property
    def all(self) -> list[str]:
        return [*self.inputs, *self.forces, *filter(None, [self.value, self.std])]


def _assign_roles(
    columns: Columns,
    group: CrystalGroup,
    coordinates: Sequence[str],
    value: str | None,
    std: str | None,
    forces: Sequence[str],
    further: Sequence[str],
    values: str,
) -> _Roles:
    """Assign roles to the columns: first those that the caller named, then the inferred ones."""
    extra = [columns.take(name) for name in further]
    force_columns = [columns.take(name) for name in forces]
    axes = [columns.take(name) for name in coordinates]
    value, std = (None if name is None else columns.take(name) for name in (value, std))
    axes = axes or columns.coordinates(group.dim, has_value=value is None and values != "ignored")
    if len(axes) != group.dim or len(force_columns) not in (0, group.dim, group.dim + len(extra)):
        raise ValueError(
            f"{group.name} needs {group.dim} columns of coordinates, and as many of forces, "
            "or one more for each further column."
        )
    if values == "ignored":
        return _Roles(axes, extra, force_columns, None, None)
    std = std or columns.match(ERRORS, "standard errors")
    value = value or columns.match(VALUES, "values") or columns.last(values == "optional")
    if unused := columns.numeric():
        logger.warning("%s: not using the columns %s.", columns.sheet.path, ", ".join(unused))
    return _Roles(axes, extra, force_columns, value, std)


def _values(sheet: Sheet, name: str | None, values: str) -> tuple[Tensor, Tensor]:
    """Each row's value, NaN where it has none, and whether it failed."""
    if values == "ignored":
        return torch.zeros(len(sheet.cells)).double(), torch.zeros(len(sheet.cells)).bool()
    words = sheet.cells[name] if name else pd.Series("", sheet.cells.index)
    failed = np.array(
        [word.lower() in cells.FAILED and values == "optional" for word in words], bool
    )
    return cells.numbers(sheet, words.mask(failed, ""), values == "optional"), torch.tensor(failed)


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Write a CSV atomically."""
    with replacing(path) as temporary:
        as_text(table).to_csv(temporary, index=False, compression=None)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Quote column names and cells of text that a spreadsheet would run as formulas."""
    quoted = table.rename(columns=as_cell_text)
    if all(map(is_numeric_dtype, table.dtypes)):
        return quoted
    return quoted.map(lambda cell: as_cell_text(cell) if isinstance(cell, str) else cell)


def _length_unit(sheet: Sheet, axes: list[str], points: Tensor, cartesian: bool | None) -> float:
    """The Cartesian coordinates' unit in angstroms, or 0 for fractional ones."""
    units = set(map(length_unit, axes))
    if len(units) > 1:
        raise FileFormatError(f"{sheet.path}: the columns {', '.join(axes)} differ in their units.")
    unit = units.pop()
    looks_cartesian = unit or "cart" in axes[0].lower()
    if looks_cartesian if cartesian is None else cartesian:
        return unit or 1.0
    if cartesian is None and not says_fractional(axes[0]):
        advice = "--cartesian or --fractional; cartesian= in Python"
        if (outside := points.abs().amax(1) > MAX_FRACTIONAL_COORDINATE).any():
            raise sheet.error(
                sheet.cells.index[int(outside.nonzero()[0])],
                "this point lies far outside the cell. Say whether the coordinates are Cartesian "
                f"or fractional ({advice}).",
            )
        logger.warning("%s: taking %s as fractional (%s).", sheet.path, ", ".join(axes), advice)
    return 0.0
