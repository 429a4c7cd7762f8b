"""Parsing a table's cells as numbers: thousands separators, decimal marks and summary rows."""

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
EXTREME_LABEL = re.compile(r"(min|max)(imum)?\W*", re.I)  # not in SUMMARY: it may label a site too
MAX_SUMMARY_ROWS = 6  # unlabelled summaries are sought only in this many rows at a table's end
MIN_SUMMARISED_ROWS = 3  # above a summary; with fewer, a data row could equal their mean by chance
# The largest difference between a summary and the exact statistic, as a share of the column's
# range. It caps the allowance for rounding, which is wide for a number with few digits.
MAX_SUMMARY_ERROR = 0.02

Cell = tuple[str, int, str]  # its column, its line and its text

logger = logging.getLogger("invariant_gp")


def numbers(sheet: Sheet, cells: pd.Series, allow_missing: bool) -> Tensor:
    """A column's `n` numbers. With `allow_missing`, blank and pending cells become NaN."""
    values = np.array([_number(cell) for cell in cells], dtype=float)
    for line, cell in cells[~np.isfinite(values)].items():
        if allow_missing and cell.lower() in PENDING:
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
    except ValueError:  # it has separators that do not match the table's
        return np.nan


def _thousands_separator(decimal_marks: set[str], grouped: list[Cell]) -> str | None:
    if decimal_marks == {"."}:
        return ","
    # Among decimal commas, 1.234 is more likely a typo than 1234, unless another cell clearly
    # uses the point as a thousands separator.
    points_group_digits = any("." in cell for *_, cell in grouped)
    return "." if decimal_marks == {","} and points_group_digits else None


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
    """Remove thousands separators from these columns, and refuse an ambiguous point or comma."""
    cells = [
        (n, line, c) for n in names for line, c in sheet.cells[n].items() if NUMBER.fullmatch(c)
    ]
    ambiguous = [entry for entry in cells if _is_ambiguous(entry[2])]
    certain = [entry for entry in cells if not _is_ambiguous(entry[2])]
    grouped = [entry for entry in certain if _is_grouped(entry[2])]
    decimal_marks = {_decimal_mark(cell) for *_, cell in certain} - {""}
    if separator := _thousands_separator(decimal_marks, grouped):
        grouped += [entry for entry in ambiguous if separator in entry[2]]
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
    """A number's last point or comma; empty if there is none, or if that mark occurs twice."""
    marks = re.findall("[.,]", cell)
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else ""


def drop_summaries(sheet: Sheet, inputs: list[str], value: str | None) -> None:
    """Leave out totals and means, with or without a label."""
    is_labelled = [any(map(SUMMARY.fullmatch, row)) for row in sheet.cells.to_numpy().tolist()]
    lines = list(sheet.cells.index[np.array(is_labelled, dtype=bool)])
    if value is not None:
        lines += _unlabelled_summary_lines(sheet.cells.drop(lines), [*inputs, value])
    for line in sorted(lines):
        logger.warning(
            "%s, line %d: leaving out a summary row, such as a total or a mean.", sheet.path, line
        )
    sheet.cells = sheet.cells.drop(lines)


def _unlabelled_summary_lines(table: pd.DataFrame, names: list[str]) -> list[int]:
    """The line numbers of the final rows that are each a statistic of all the data rows above."""
    table = table.loc[[NUMBER.fullmatch(cell) is not None for cell in table[names[-1]]]]
    values = np.array([[_number(cell) for cell in table[name]] for name in names]).T
    values[~np.isfinite(values) | (np.abs(values) > 1e150)] = np.nan
    for count in range(max(len(table) - MAX_SUMMARY_ROWS, MIN_SUMMARISED_ROWS), len(table)):
        rows = range(count, len(table))
        if all(_summarises(table.iloc[i], names, values[i], values[:count]) for i in rows):
            return list(table.index[count:])
    return []


def _summarises(
    row: pd.Series, names: list[str], row_values: np.ndarray, above: np.ndarray
) -> bool:
    """Whether a row is the sum, mean or an extreme of the rows `above`, to within rounding."""
    if np.isnan(above).any() or not np.ptp(above[:, -1]):
        return False
    statistics = [above.sum(0), above.mean(0)]
    if any(map(EXTREME_LABEL.fullmatch, row)) or np.isnan(row_values[:-1]).all():
        statistics += [above.min(0), above.max(0)]
    decimals = np.array([len(re.sub(r"^[^.,]*[.,]?", "", row[name])) for name in names])
    printing_error = 0.51 * 10.0**-decimals * len(above) ** 0.5
    rounding = np.minimum(printing_error, MAX_SUMMARY_ERROR * np.ptp(above, axis=0))
    tolerance = rounding + 1e-9 * np.abs(row_values)
    is_missing = np.isnan(row_values)
    return any(((np.abs(s - row_values) <= tolerance) | is_missing).all() for s in statistics)
