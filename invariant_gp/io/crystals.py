"""Tables of crystals and their properties, from files of any usual format."""

import json
import logging
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import ase.db
import ase.io
import pandas as pd
from ase import Atoms

from invariant_gp.errors import FileFormatError
from invariant_gp.io import cells
from invariant_gp.io.columns import Columns, is_unit, key
from invariant_gp.io.sheets import MAX_TABLE_BYTES, Sheet, read_records
from invariant_gp.representations.surroundings import check_crystal
from invariant_gp.structures.cif import block_names
from invariant_gp.structures.conversion import as_structure, formula_of
from invariant_gp.structures.entries import from_entry, holds_structure, structure_file
from invariant_gp.support.files import PathLike, opened
from invariant_gp.support.progress import with_progress

STRUCTURE_FILE = re.compile(r".*\.(m?cif|vasp|poscar|pwi)(\.gz)?|.*(POS|CONT)CAR[^.]*(\.gz)?", re.I)
TRAJECTORY_FILE = re.compile(r".*\.(extxyz|xyz|traj)(\.gz)?", re.I)
PROPERTY_UNIT = re.compile(r"[kMG]?(Pa|bar|Hz)|THz|K|%|cm\^?-1|[\wÅµμ^²³]+/[\wÅ^²³() ]+")
# If several columns hold structures, the first with one of these names is taken.
STRUCTURE_COLUMN_NAMES = "structure", "final_structure", "atoms"
FOLDER_TABLE = "id_prop.csv"  # CGCNN's and ALIGNN's table of a folder's files and their values
SAMPLED_ROWS = 50  # only the first rows are searched for structures, to save time
BOOLEAN_WORDS = {"true": True, "false": False, "": math.nan, "nan": math.nan}
MAX_LISTED = 5  # unreadable rows or skipped files that one message names, to keep it short

Row = tuple[str, Any, dict[str, Any]]  # its place in a file, a reader of its structure, its cells

logger = logging.getLogger("invariant_gp")


def read_crystals(
    source: PathLike | Iterable[PathLike],
    *,
    column: str | None = None,
    sheet: str | int | None = None,
    skip_unreadable: bool = False,
) -> pd.DataFrame:
    """Read crystals with their properties. The column `atoms` holds ASE's structures.

    The rows are in the source's order, and counted from 0. Columns of numbers have NaN where a
    value is missing. No text is ever evaluated as code.

    Args:
        source: An extxyz file, a trajectory or an ASE database; a CIF or POSCAR, or a folder of
            them; matminer's JSON; or a CSV, TSV or xlsx table with a column of paths, of CIF or
            POSCAR text, or of pymatgen's dicts. Or a list of any of these.
        column: A table's column of structures, if it has several.
        sheet: Which sheet of a workbook, by its name or its position from 0.
        skip_unreadable: Warn of structures that cannot be read, in place of raising
            `FileFormatError`. The other rows keep their numbers in the index.
    """
    paths = [source] if isinstance(source, str | os.PathLike) else list(source)
    rows = [row for path in paths for row in _rows(Path(path), column, sheet)]
    if not rows:
        raise FileFormatError(f"There are no structures in {', '.join(map(str, paths))}.")
    structures, faults = {}, []
    for number, (place, read, _) in enumerate(with_progress(rows, [1] * len(rows), "Reading")):
        try:
            check_crystal(atoms := read())
            structures[number] = atoms
        except (ValueError, TypeError, OSError) as error:
            faults.append(f"Row {number} ({place}): {str(error).rstrip('.')}.")
    if faults:
        _report_unreadable(faults, is_fatal=not (skip_unreadable and structures))
    table = pd.DataFrame([columns for *_, columns in rows], index=range(len(rows)), dtype=object)
    table = table.loc[list(structures)].rename(columns={"atoms": "atoms_in_file"})
    failed = {
        name: [row for row, cell in table[name].items() if _is_failed(cell)] for name in table
    }
    for name in table:
        with suppress(FileFormatError):  # a column that is not all numbers stays text
            table[name] = numbers_of(table[name], paths[0])
    if "formula" not in table:
        table["formula"] = list(map(formula_of, structures.values()))
    table["atoms"] = pd.Series(structures, dtype=object)
    table.attrs["failed"] = {name: rows for name, rows in failed.items() if rows}
    return table


def numbers_of(column: pd.Series, path: PathLike) -> pd.Series:
    """A column as numbers, with NaN for missing and failed cells. Other text raises an error."""
    if all(isinstance(cell, Real) for cell in column):
        return pd.to_numeric(column)
    texts = ["" if cell is None or _is_failed(cell) else str(cell) for cell in column]
    if {text.lower() for text in texts} <= BOOLEAN_WORDS.keys():
        flags = [BOOLEAN_WORDS[text.lower()] for text in texts]
        return pd.to_numeric(pd.Series(flags, column.index))
    sheet = Sheet(path, pd.DataFrame({column.name: texts}, column.index, dtype=object), True)
    sheet.counts_in = "row"
    for row, text in sheet.cells[column.name].items():
        if re.fullmatch(r"0\d+", text):
            raise sheet.error(row, f"{text!r} in column {column.name!r} is a name, not a number.")
    cells.resolve_thousands(sheet, [column.name])
    values = pd.Series(cells.numbers(sheet, sheet.cells[column.name], True).numpy(), column.index)
    is_whole = all(re.fullmatch(r"-?\d{1,15}", text) for text in texts)
    return values.astype(int) if is_whole else values


def _is_failed(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in cells.FAILED


def _report_unreadable(faults: list[str], is_fatal: bool) -> None:
    count = f"{len(faults)} structure{'s' * (len(faults) > 1)}"
    if not is_fatal:
        return warnings.warn(f"Left out {count}. {' '.join(faults)}", stacklevel=3)
    raise FileFormatError(
        f"Cannot use {count}. {' '.join(faults[:MAX_LISTED])} Rows count from 0. To go on without "
        "them, give skip_unreadable=True or --skip-unreadable."
    )


def _rows(path: Path, column: str | None, sheet: str | int | None) -> Iterable[Row]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if path.is_dir():
        has_table = (path / FOLDER_TABLE).is_file()
        return _rows(path / FOLDER_TABLE, column, sheet) if has_table else _folder_rows(path)
    if STRUCTURE_FILE.fullmatch(path.name):
        return _file_rows(path)
    if TRAJECTORY_FILE.fullmatch(path.name) or path.suffix == ".db":
        return _ase_rows(path)
    if not re.search(r"\.jsonl?(\.gz)?$", path.name, re.I):
        is_entry = partial(holds_structure, folder=path.parent)
        return _table_rows(read_records(path, is_entry, _is_unit, sheet), column)
    content = _json(path)
    if isinstance(content, dict) and {"ids", "nextid"} <= content.keys():
        return _ase_rows(path)
    return _table_rows(_json_sheet(content, path), column)


def _is_unit(text: str) -> bool:
    return is_unit(text) or bool(PROPERTY_UNIT.fullmatch(text))


def _folder_rows(folder: Path) -> Iterator[Row]:
    others = []
    for path in sorted(folder.glob("[!.]*"), key=lambda path: _natural_order(path.name)):
        file = structure_file(path.name, folder) or path
        patterns = STRUCTURE_FILE, TRAJECTORY_FILE
        if file.is_file() and any(pattern.fullmatch(file.name) for pattern in patterns):
            for place, read, columns in _rows(file, None, None):
                yield place, read, {"file": str(file)} | columns
        else:
            others.append(path.name)
    if others:
        listed = ", ".join(others[:MAX_LISTED])
        message = "%s: skipped %d entries whose names do not look like structure files: %s."
        logger.warning(message, folder, len(others), listed)


def _natural_order(name: str) -> list[str]:
    """A sort key that puts 2.cif before 10.cif."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def _file_rows(path: Path) -> Iterator[Row]:
    """A row for the file, or for each block of a CIF that has several."""
    names = block_names(path)
    for block in range(len(names)) if len(names) > 1 else [None]:
        columns = {"file": str(path)} | ({} if block is None else {"block": names[block]})
        yield str(path), lambda block=block: as_structure(path, block).atoms, columns


def _ase_rows(path: Path) -> list[Row]:
    rows: list[Row] = []
    try:
        for atoms in _frames(path):
            results = getattr(atoms.calc, "results", {})
            listed = (atoms.info | results).items()
            columns: dict[str, Any] = {n: x for n, x in listed if isinstance(x, Real | str)}
            if isinstance(columns.get("energy"), Real) and len(atoms):
                columns.setdefault("energy_per_atom", columns["energy"] / len(atoms))
            rows.append((str(path), lambda atoms=atoms: as_structure(atoms).atoms, columns))
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        raise FileFormatError(
            f"{path} is damaged, at or after row {len(rows)}: {error!r}."
        ) from error
    return rows


def _frames(path: Path) -> Iterator[Atoms]:
    if TRAJECTORY_FILE.fullmatch(path.name):
        yield from ase.io.iread(path, do_not_split_by_at_sign=True)
        return
    for row in ase.db.connect(path.resolve()).select():
        atoms = row.toatoms()
        atoms.info = {**row.data, **row.key_value_pairs, "id": row.id}
        yield atoms


def _json(path: Path) -> Any:
    with opened(path, MAX_TABLE_BYTES) as file:
        content = file.read()
    try:
        if ".jsonl" in path.suffixes:
            return [json.loads(line) for line in content.splitlines() if line.strip()]
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"{path} is not valid JSON: {error}.") from None


def _json_sheet(content: Any, path: Path) -> Sheet:
    """A table from bare structures, or pandas' `split` (matminer's), `records` or `columns`."""
    is_entry = partial(holds_structure, folder=path.parent)
    try:
        if is_entry(content) or is_entry(content[0] if isinstance(content, list) else None):
            table = pd.DataFrame({"structure": content if isinstance(content, list) else [content]})
        elif isinstance(content, dict) and {"columns", "data"} <= content.keys():
            table = pd.DataFrame(content["data"], content.get("index"), content["columns"], object)
        else:
            table = pd.DataFrame(content, dtype=object)
    except (ValueError, TypeError, IndexError) as error:
        raise FileFormatError(f"{path} holds no table: {error}.") from None
    has_default_index = list(map(str, table.index)) == list(map(str, range(len(table))))
    table = table.reset_index(drop=has_default_index).rename(columns=str)
    return Sheet(path, table, True, counts_in="row")


def _table_rows(sheet: Sheet, column: str | None) -> Iterator[Row]:
    folder, names = Path(sheet.path).parent, list(sheet.cells.columns)
    if repeated := {name for name in names if names.count(name) > 1}:
        raise FileFormatError(f"{sheet.path} has several columns {min(repeated)!r}. Rename them.")
    name = _structure_column(sheet) if column is None else Columns(sheet).take(column)
    for line, row in zip(sheet.cells.index, sheet.cells.to_dict("records"), strict=True):
        place = f"{sheet.path}, line {line}" if sheet.counts_in == "line" else str(sheet.path)
        if not row[name] and any(cells.SUMMARY.fullmatch(str(cell)) for cell in row.values()):
            logger.warning("%s: leaving out a summary row, such as a total or a mean.", place)
            continue
        entry = row.pop(name)
        if file := structure_file(entry, folder):
            row = {"file": str(file)} | row if name.isdecimal() else {name: entry} | row
        yield place, partial(from_entry, entry, folder), row


def _structure_column(sheet: Sheet) -> str:
    is_entry = partial(holds_structure, folder=Path(sheet.path).parent)
    counts = sheet.cells.head(SAMPLED_ROWS).map(is_entry).sum()
    names = list(counts.index[counts > counts.max() / 2])
    if not names:
        raise Columns(sheet).error("no column holds structures, or the paths of any that exist.")
    usual_names = (name for usual in STRUCTURE_COLUMN_NAMES for name in names if key(name) == usual)
    name = next(usual_names, names[0])
    if len(names) > 1:
        message = "%s: taking the structures in %r, of %s. Choose with column= or --column."
        logger.warning(message, sheet.path, name, ", ".join(names))
    return name
