"""Splitting a table into cells, with any usual encoding, delimiter, title lines or comments."""

import codecs
import csv
import io
import itertools
import logging
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from invariant_gp.errors import FileFormatError
from invariant_gp.support.files import PathLike, opened, replacing, unpacked_size

MAX_TABLE_BYTES = 2**29  # 512 MiB after decompression, since a table is read into memory whole
MAX_CELLS = 5 * 10**7  # one stray cell far from the rest can make a small file a huge table
# Thousands separators other than the point and the comma: apostrophes and kinds of space.
SPACERS = "' \u2019\u00a0\u202f\u2009"
# Unsigned numbers with thousands separators (GROUPED) and without them (PLAIN).
GROUPED = rf"[1-9]\d?\d?(?:(?:[,{SPACERS}]\d\d\d)+(?:\.\d*)?|(?:[.{SPACERS}]\d\d\d)+(?:,\d+)?)"
PLAIN = r"(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eEdD][-+\u2212]?\d+)?|\d{1,30}/0*[1-9]\d{0,30}"
NUMBER = re.compile(rf"[-+\u2212]?(?:{PLAIN}|{GROUPED})", re.ASCII)
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|VALUE|DIV|REF|NUM|NAME|##+"?\s*[,;\t]\s*-?\d)|!|%|//)')
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
DELIMITERS = ["\t", ";", ",", "|", " "]
SAMPLED_ROWS = 50  # only the first rows are searched for structures, to save time

logger = logging.getLogger("invariant_gp")

Rows = list[tuple[int, list[str]]]


@dataclass
class Sheet:
    """A table's text.

    Attributes:
        cells: Indexed by line number. Without a header, columns are named 1, 2 and so on.
        encoding: None where rows cannot be appended: in workbooks and gzipped files.
        counts_in: What messages call the index of the cells: "line" or "row".
    """

    path: PathLike
    cells: pd.DataFrame
    has_header: bool
    delimiter: str = ","
    encoding: str | None = None
    counts_in: str = "line"

    def error(self, line: object, cause: str) -> FileFormatError:
        """An exception that names the file and a line."""
        return FileFormatError(f"{self.path}, {self.counts_in} {line}: {cause}")

    def append(self, rows: list[dict[int, float]]) -> None:
        """Add rows, given by column position, in the file's own style. No other byte changes."""
        if self.encoding is None:
            raise ValueError(
                f"Appending could damage {self.path}. Paste the rows, or save the table as CSV."
            )
        with open(self.path, "rb") as file:
            content = file.read()
        text = content.decode(self.encoding)
        newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
        commas = self.cells.stack().str.fullmatch(r"-?\d+,\d+\S*").any()
        points = self.cells.stack().str.fullmatch(r"-?\d*\.\d+\S*").any()
        implies_decimal_comma = self.delimiter == ";" and not points
        decimal = "," if commas or implies_decimal_comma else "."
        added = io.StringIO("" if text.endswith(("\n", "\r")) else newline, newline="")
        added.seek(0, io.SEEK_END)
        writer = csv.writer(added, delimiter=self.delimiter, lineterminator=newline)
        for row in rows:
            blank, width = (
                ("-", max(row) + 1) if self.delimiter == " " else ("", self.cells.shape[1])
            )
            writer.writerow(
                f"{row[i]:.10g}".replace(".", decimal) if i in row else blank for i in range(width)
            )
        with replacing(self.path) as temporary:
            temporary.write_bytes(content + added.getvalue().encode(self.encoding))


def read_sheet(
    path: PathLike,
    is_known: Callable[[str], bool],
    is_unit: Callable[[str], bool],
    wanted: str | int | None = None,
) -> Sheet:
    """Split a text table, or a workbook's `wanted` sheet, into cells.

    `is_known` recognises the header's column names, and `is_unit` the units in a row below it.
    """
    sheet, rows = _rows(path, wanted, _delimiter)
    data = [(line, row) for line, row in rows if not COMMENT.match(row[0])]
    header_line, names = _header(
        [r for r in rows if not _is_row_of_units(r[1], is_unit, is_known)], data, is_known
    )
    if not names:
        header_line = next((line for line, row in data if _count_numbers(row)), 0) - 1
    data = [(line, row) for line, row in data if line > header_line]
    if header_line < 0:
        raise FileFormatError(f"{path} holds no table: no numbers, and no header.")
    if names and data and _is_row_of_units(data[0][1], is_unit, is_known):
        names = _with_units(names, data.pop(0)[1])
    _set_cells(sheet, names, data)
    for line, row in rows:
        is_later_comment = line > header_line and COMMENT.match(row[0])
        if is_later_comment and _count_numbers(row) >= max(sheet.cells.shape[1] - 1, 2):
            logger.warning("%s, line %d: skipping a row that is marked as a comment.", path, line)
    return sheet


def read_records(
    path: PathLike,
    is_entry: Callable[[str], bool],
    is_unit: Callable[[str], bool],
    wanted: str | int | None = None,
) -> Sheet:
    """Split a table of structures into cells. A data row has a cell that passes `is_entry`."""
    sheet, rows = _rows(path, wanted, partial(_delimiter_of_records, is_entry=is_entry))
    with_entries = (i for i, (_, row) in enumerate(rows[:SAMPLED_ROWS]) if any(map(is_entry, row)))
    first = next(with_entries, None)
    if first is None:
        raise FileFormatError(
            f"{path} holds no grid of a known format, and no column of structures or of paths that "
            "exist. A table of points needs --group: a symbol or auto with its --cell, or a "
            "structure file."
        )
    # The header is the row of text above the data with the most filled cells; of equals, the first.
    # Any rows before the header are titles.
    text_rows = [i for i, (_, row) in enumerate(rows[:first]) if not _count_numbers(row)]
    text_rows = [i for i in text_rows if len(rows[i][1]) >= _width(rows[first][1]) - 1]
    text_rows = [i for i in text_rows if not COMMENT.match(rows[i][1][0])] or text_rows[-1:]
    header = max(text_rows, key=lambda i: sum(map(bool, rows[i][1])), default=-1)
    names = [name.lstrip("# ") for name in rows[header][1]] if header >= 0 else []
    data: Rows = []
    for line, row in rows[header + 1 :]:
        if not "".join(row).strip("-"):
            continue
        if COMMENT.match(row[0]) and "\n" not in row[0]:
            logger.warning("%s, line %d: skipping a row that is marked as a comment.", path, line)
        elif not data and not any(map(is_entry, row)) and _is_row_of_units(row, is_unit, is_entry):
            names = _with_units(names, row)
        else:
            data.append((line, row))
    if names and all(len(row) == len(names) + 1 and row[0].isdecimal() for _, row in data):
        logger.warning("%s: the first column has no name, so it is read as row numbers.", path)
        names = ["index", *names]
    _set_cells(sheet, [name or str(number) for number, name in enumerate(names, 1)], data)
    return sheet


def _rows(
    path: PathLike, wanted: str | int | None, find_delimiter: Callable[[list[str]], str]
) -> tuple[Sheet, Rows]:
    """A sheet that has no cells yet, and the rows that are not blank."""
    with opened(path, MAX_TABLE_BYTES) as stream:
        content, zipped = stream.read(), not isinstance(stream, io.BufferedReader)
    if content.startswith(b"PK\x03\x04"):
        rows, delimiter, encoding = _workbook_rows(content, path, wanted), ";", None
    elif wanted is not None:
        raise ValueError(f"{path} is not a workbook, and has no sheets to choose from.")
    else:
        text, encoding = _decode(content, path)
        lines = list(io.StringIO(text.removeprefix("\ufeff"), newline=None))
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a CIF is one cell
        try:
            delimiter = find_delimiter(lines)
            rows = list(_split(lines, delimiter))
        except csv.Error as error:
            raise FileFormatError(f"{path}, {error}. Check its quotation marks.") from None
    sheet = Sheet(path, pd.DataFrame(), False, delimiter, None if zipped else encoding)
    return sheet, [(line, row) for line, row in rows if any(row)]


def _set_cells(sheet: Sheet, names: list[str], data: Rows) -> None:
    width = len(names) or max(_width(row) for _, row in data)
    if width * len(data) > MAX_CELLS:
        raise FileFormatError(f"{sheet.path} has more than the limit of {MAX_CELLS:,} cells.")
    for line, row in data:
        if any(row[width:]):
            raise sheet.error(
                line,
                f"there are {_width(row)} cells under {width} column names. Decimal commas need "
                "another delimiter, and text with spaces needs quotes.",
            )
    sheet.has_header = bool(names)
    sheet.cells = pd.DataFrame(
        [row[:width] + [""] * (width - len(row)) for _, row in data],
        index=[line for line, _ in data],
        columns=names or [str(i + 1) for i in range(width)],
        dtype=object,
    )


def _decode(content: bytes, path: PathLike) -> tuple[str, str]:
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    if not marked and b"\0" in content[:2]:
        marked = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    # A wrong guess of the code page can only misspell a name, never change a number.
    for encoding in marked[:1] or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a"), encoding
    raise FileFormatError(f"{path} is damaged, or is not a text table or an xlsx workbook.")


def _is_row_of_units(
    row: list[str], is_unit: Callable[[str], bool], is_known: Callable[[str], bool]
) -> bool:
    has_number = any(NUMBER.fullmatch(cell) for cell in row if cell != "1")  # 1 is a unit too
    if has_number or any(map(is_known, row)):
        return False
    filled = [cell for cell in row if cell not in ("", "-", "1")]
    return 2 * sum(map(is_unit, filled)) >= max(len(filled), 1) and "1" not in row[-1:]


def _with_units(names: list[str], units: list[str]) -> list[str]:
    pairs = itertools.zip_longest(names, [unit.strip("()[]-") for unit in units[: len(names)]])
    return [f"{name} ({unit})" if unit else name for name, unit in pairs]


def _workbook_rows(content: bytes, path: PathLike, wanted: str | int | None) -> Rows:
    import openpyxl  # slow to import, and only a workbook needs it

    try:
        unpacked_size(zipfile.ZipFile(io.BytesIO(content)), MAX_TABLE_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in book.worksheets}
    except Exception as error:  # damage surfaces anywhere from zlib to the XML parser
        cause = str(error).rstrip(".")
        raise FileFormatError(f"{path} is not a readable xlsx workbook: {cause}.") from error
    filled = [name for name, rows in sheets.items() if rows]
    if wanted is None and len(filled) < 2:
        return sheets[filled[0]] if filled else []
    choices = {str(i): rows for i, rows in enumerate(sheets.values())} | sheets
    if str(wanted) not in choices:
        raise FileFormatError(
            f"{path} has the sheets {', '.join(sheets)}. Choose one, with sheet= or --sheet."
        )
    return choices[str(wanted)]


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # the size that a file declares may be wrong
    rows, count = [], 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if (count := count + len(row)) > MAX_CELLS:
            raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
        if any(cells := ["" if cell is None else str(cell).strip() for cell in row]):
            rows.append((line, cells))
    return rows


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            # A unit in brackets belongs to the name before it.
            cells = re.findall(
                r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', re.sub(r"(?<=\S)\s+[#!]\s.*", "", line)
            )
            yield number, [cell.strip('"') for cell in cells]
        return
    start = 1  # the line on which the next row begins; a quoted cell may span many
    plain = (
        line.replace('"', "")
        if number == start and line[0] == "#" and COMMENT.match(line)
        else line
        for number, line in enumerate(lines, 1)
    )
    reader = csv.reader(plain, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield start, [cell.strip() for cell in row]
            start = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {start}: {error}") from None


def _delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most numbers; in a table with none yet, the most cells."""
    sample = [line.replace('"', "") for line in lines[:200] if line.strip()]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for _, row in _split(sample, delimiter)]
        numbers = sum(_count_numbers(row) for row in rows if row and not COMMENT.match(row[0]))
        return numbers, 0 if numbers or delimiter == " " or not rows else len(rows[-1]) - 1

    best = max(DELIMITERS, key=score)
    return best if any(score(best)) else " "


def _delimiter_of_records(lines: list[str], is_entry: Callable[[str], bool]) -> str:
    """The delimiter that gives the most rows with an entry; on a tie, with several cells."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = []
        with suppress(csv.Error):
            for _, row in itertools.islice(_split(lines, delimiter), SAMPLED_ROWS):
                rows += [row] * any(map(is_entry, row))
        return len(rows), sum(len(row) > 1 for row in rows)

    return max(DELIMITERS, key=score)


def _count_numbers(row: list[str]) -> int:
    return sum(NUMBER.fullmatch(cell) is not None for cell in row)


def _width(row: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell), default=0)


def _header(rows: Rows, data: Rows, is_known: Callable[[str], bool]) -> tuple[int, list[str]]:
    """The header's line number and names: the text row above the data with most known names."""
    numeric = [
        (line, row) for line, row in data[:200] if _count_numbers(row) > sum(map(bool, row)) / 2
    ]
    width = Counter(_width(row) for _, row in numeric).most_common(1)[0][0] if numeric else 2
    first = next((line for line, row in numeric if _width(row) >= min(width, 2)), None)
    candidates = []
    for line, row in rows[:200]:
        if first is not None and line >= first:
            break
        comment = COMMENT.match(row[0])
        names = [row[0].lstrip("#!%/ "), *row[1:]] if comment else row
        names = names[1:] if comment and not names[0] and len(names) > 1 else names
        known = sum(map(is_known, names))
        wide = len(names) >= width and sum(map(bool, names)) >= min(width, 2)
        is_plain_header = wide and not comment
        if not _count_numbers(names) and (known >= 2 or is_plain_header):
            # On a tie take the later line, since a title comes before the header. But a line with
            # two known names is surely a header, so of such lines take the first.
            candidates.append((known, not comment, -line if known >= 2 else line, line, names))
    return max(candidates)[3:] if candidates else (0, [])
