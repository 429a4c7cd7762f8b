"""From a table's cells to numbers: thousands, decimal marks, and rows that only summarise."""

import logging
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.io.sheets import GROUPED, NUMBER, Sheet

PENDING = {"", "-", "?", "nan", "na", "n/a", "#n/a", "null", "none", "pending"}
FAILED = {"failed", "fail"}
SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg|median|std|st\.? ?dev|count)\W*", re.I
)
EXTREME = re.compile(r"(min|max)(imum)?\W*", re.I)  # these may name a site as well
LAST_ROWS, LEAST_ABOVE = 6, 3  # where a summary without a label is sought, and of how many rows
CLOSE = 0.02  # of a column's range: however few its digits, a summary agrees this well

Cell = tuple[str, int, str]  # its column, its line and its text

logger = logging.getLogger("invariant_gp")


def numbers(sheet: Sheet, cells: pd.Series, may_lack: bool) -> Tensor:
    """A column's `n` numbers, with NaN where one `may_lack`."""
    values = np.array([_number(cell) for cell in cells], dtype=float)
    for line, cell in cells[~np.isfinite(values)].items():
        if may_lack and cell.lower() in PENDING:
            continue
        if cell.lower() in PENDING | FAILED:
            advice = "Fill it in, start the line with #, or for `fit` give --skip-pending"
            raise sheet.error(line, f"column {cells.name!r} has no number. {advice}.")
        raise sheet.error(line, f"{cell!r} in column {cells.name!r} is not a finite number.")
    return torch.tensor(values)


def _number(cell: str) -> float:
    if not NUMBER.fullmatch(cell):
        return np.nan
    text = cell.lower().replace(",", ".").replace("d", "e").replace("\u2212", "-")
    try:
        return float(Fraction(text) if "/" in text else text)
    except ValueError:  # its separators were not those of the table
        return np.nan


def _thousands_separator(decimal_marks: set[str], grouped: list[Cell]) -> str | None:
    if decimal_marks == {"."}:
        return ","
    # 1.234 among decimal commas is more often a slip than a thousand, unless others show it.
    is_shown = any("." in cell for *_, cell in grouped)
    return "." if decimal_marks == {","} and is_shown else None


def _require_one_mark(sheet: Sheet, cells: list[Cell], decimal_marks: set[str]) -> None:
    marks = sorted({_decimal_mark(cell) for *_, cell in cells} - {""})
    commas_are_decimal = bool(decimal_marks) or sheet.delimiter == ";"
    if len(marks) > 1 or (marks == [","] and not commas_are_decimal):
        by_mark = [[entry for entry in cells if _decimal_mark(entry[2]) == mark] for mark in marks]
        _, line, cell = min(by_mark, key=len)[0]
        raise sheet.error(
            line, f"{cell!r} is ambiguous. Use one decimal mark, and no thousands separators."
        )


def resolve_thousands(sheet: Sheet, names: list[str]) -> None:
    """Remove thousands separators from these columns, and refuse marks that could be either."""
    cells = [
        (n, line, c) for n in names for line, c in sheet.cells[n].items() if NUMBER.fullmatch(c)
    ]
    doubtful = [entry for entry in cells if _is_ambiguous(entry[2])]
    certain = [entry for entry in cells if not _is_ambiguous(entry[2])]
    grouped = [entry for entry in certain if _is_grouped(entry[2])]
    decimal_marks = {_decimal_mark(cell) for *_, cell in certain} - {""}
    if separator := _thousands_separator(decimal_marks, grouped):
        grouped += [entry for entry in doubtful if separator in entry[2]]
    else:
        _require_one_mark(sheet, cells, decimal_marks)
    for name, line, cell in grouped:
        kept = "" if _is_ambiguous(cell) else _decimal_mark(cell)
        sheet.cells.loc[line, name] = re.sub(rf"[^-+\u2212\d{kept}]", "", cell)
    if grouped:
        name, line, cell = grouped[0]
        logger.warning("%s", sheet.error(line, f"reading {cell} as {sheet.cells.loc[line, name]}."))


def _is_grouped(cell: str) -> bool:
    return bool(re.fullmatch(rf"[-+\u2212]?{GROUPED}", cell))


def _is_ambiguous(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", cell))


def _decimal_mark(cell: str) -> str:
    """The last point or comma, unless it repeats."""
    marks = re.findall("[.,]", cell)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""


def drop_summaries(sheet: Sheet, inputs: list[str], value: str | None) -> None:
    """Leave out totals and means, with or without a label."""
    is_labelled = [any(map(SUMMARY.fullmatch, row)) for row in sheet.cells.to_numpy().tolist()]
    lines = list(sheet.cells.index[np.array(is_labelled, dtype=bool)])
    if value is not None:
        lines += _computed_from_others(sheet.cells.drop(lines), [*inputs, value])
    for line in sorted(lines):
        logger.warning(
            "%s, line %d: leaving out a summary row, such as a total or a mean.", sheet.path, line
        )
    sheet.cells = sheet.cells.drop(lines)


def _computed_from_others(table: pd.DataFrame, names: list[str]) -> list[int]:
    """The last rows with a value, if every one of them summarises all the rows above those."""
    table = table.loc[[NUMBER.fullmatch(cell) is not None for cell in table[names[-1]]]]
    values = np.array([[_number(cell) for cell in table[name]] for name in names]).T
    values[~np.isfinite(values) | (np.abs(values) > 1e150)] = np.nan
    for count in range(max(len(table) - LAST_ROWS, LEAST_ABOVE), len(table)):
        rows = range(count, len(table))
        if all(_summarises(table.iloc[i], names, values[i], values[:count]) for i in rows):
            return list(table.index[count:])
    return []


def _summarises(row: pd.Series, names: list[str], own: np.ndarray, above: np.ndarray) -> bool:
    if np.isnan(above).any() or not np.ptp(above[:, -1]):
        return False
    statistics = [above.sum(0), above.mean(0)]
    if any(map(EXTREME.fullmatch, row)) or np.isnan(own[:-1]).all():
        statistics += [above.min(0), above.max(0)]
    decimals = np.array([len(re.sub(r"^[^.,]*[.,]?", "", row[name])) for name in names])
    rounding = np.minimum(0.51 * 10.0**-decimals * len(above) ** 0.5, CLOSE * np.ptp(above, axis=0))
    tolerance = rounding + 1e-9 * np.abs(own)
    return any(((np.abs(s - own) <= tolerance) | np.isnan(own)).all() for s in statistics)
