"""The CSV log of a search, from which it resumes, and the files beside it."""

import csv
import hashlib
import io
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import ase.io
import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from invariant_gp.errors import FileFormatError
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.running.loop import MAX_INITIAL_FAILURES
from invariant_gp.optimize.running.stores import Entry, Store
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.support.files import PathLike, as_cell_text, exclusive, replacing
from invariant_gp.support.jobs import Outcome

MAX_ERROR_LENGTH = 500  # characters of an error message in the log, to keep its lines readable
# The format number in the signature file. Formats 4 and 5 leave the signature as it is: they add
# only the columns of properties, and the log of observations.
VERSION = 3
OBSERVATIONS_SUFFIX = ".observations.csv"  # added to the log's name for the log of observations
PROPERTY_PREFIX = "property."  # begins the name of each property's column
# Signatures before format 3 lack the constraints, and their detected group may have had too much
# symmetry. The values in those logs still hold, so these entries are not compared.
UNRELIABLE_BEFORE_3 = "the constraints", "the group"

logger = logging.getLogger("invariant_gp")


@contextmanager
def open_journal(path: PathLike | None, space: SearchSpace) -> Iterator[Store]:
    """The log at a path, which no other search can use meanwhile; without a path, no log."""
    if path is None:
        yield Store(space)
        return
    with exclusive(path):
        yield _journal_of_any_release(path, space)


def _journal_of_any_release(path: PathLike, space: SearchSpace) -> "Journal":
    """Open a log in the space that it began in, even if the same arguments now give another."""
    try:
        return Journal(path, space)
    except FileFormatError:
        for earlier in space.earlier_forms():
            with suppress(FileFormatError):
                journal = Journal(path, earlier)
                logger.warning("%s goes on in the space that it began in: %r", path, earlier)
                return journal
        raise


def logged_structures(path: Path) -> list[Atoms]:
    """The calculated structures of any search's log, and of its observations."""
    observations = Path(f"{path}{OBSERVATIONS_SUFFIX}")
    found = logged_structures(observations) if observations.exists() else []
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        header, *rows = csv.reader(file)
    width = header.index("value")
    for row in (row for row in rows if row[-1:] == ["ok"]):
        evaluation = Evaluation(np.array(row[:width], dtype=float), float(row[width]))
        if (atoms := _structure_in(Path(f"{path}.structures"), evaluation)) is not None:
            found.append(atoms)
    return found


def _structure_in(folder: Path, evaluation: Evaluation) -> Any:
    """The `Atoms` that are saved in a folder for a logged evaluation, or None."""
    path = next(folder.glob(f"[0-9]*-{_key(evaluation)}.traj"), None)
    return path and ase.io.read(path, format="traj", do_not_split_by_at_sign=True)


class Journal(Store):
    """Appends one line for each evaluation. `status` comes last, so it marks a complete line."""

    is_lasting = True

    def __init__(self, path: PathLike, space: SearchSpace) -> None:
        self.path, self.space = Path(path), space
        self.header = [*space.columns, "value", "gradient", "error", "status"]
        self.signature_path = Path(f"{path}.space.json")
        self.structures = Path(f"{path}.structures")
        self._logged = self.resume()  # a wrong log is refused before a baseline is learned

    def read(self) -> list[Entry]:
        """The log's entries. Initial failures that point to a faulty set-up are marked `void`."""
        logged = list(map(self.scored, self._logged))
        false_start = next((i for i, e in enumerate(logged) if e.ok), len(logged))
        if false_start < min(MAX_INITIAL_FAILURES, len(logged)):
            false_start = 0
        if false_start:
            logger.warning(
                "The log's first %d evaluations all failed, and do not count. The first: %s",
                false_start,
                logged[0].error,
            )
        void = [Entry(None, "void")] * false_start
        return void + [Entry.of(self.space, e) for e in logged[false_start:]]

    def finish(self, entry: Entry, outcome: Outcome) -> Evaluation:
        """Log a job's outcome, and return its evaluation."""
        self.append(evaluation := super().finish(entry, outcome))
        return evaluation

    def with_kept(self, observations: list[Evaluation]) -> list[Evaluation]:
        """Keep the observations in a second log. They replace earlier ones at the same points."""
        path = Path(f"{self.path}{OBSERVATIONS_SUFFIX}")
        if not observations and not path.exists():
            return []
        second, points = Journal(path, self.space), {e.point.tobytes() for e in observations}
        kept = [e for e in second._logged if e.point.tobytes() not in points]
        if observations:
            with replacing(path) as second.path:
                second._write(second.header)
                for evaluation in kept + observations:
                    second.append(evaluation)
        return kept + observations

    def resume(self) -> list[Evaluation]:
        """Read the logged evaluations, and leave the file ready for appending."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if f"{','.join(self.header)}\n".encode().startswith(content):
            self._write_signature()
            self.path.write_bytes(b"")
            self._write(self.header)
            return []
        lines = content.splitlines(keepends=True)
        csv.field_size_limit(max(csv.field_size_limit(), len(content)))  # an array is one field
        header, *rows = (next(csv.reader([line.decode("utf-8-sig", "replace")])) for line in lines)
        self.header[-3:-3] = [name for name in header if name.startswith(PROPERTY_PREFIX)]
        if header != self.header:
            raise FileFormatError(
                f"{self.path} is not a log of this search, whose columns are "
                f"{', '.join(self.header)}. Give another path."
            )
        unfinished = not content.endswith((b"\n", b"\r"))
        torn = unfinished and bool(rows) and not self._is_whole(rows[-1])
        numbered = enumerate(rows[:-1] if torn else rows, 2)
        evaluations = [self._parse(row, line) for line, row in numbered if any(row)]
        self._check_signature()
        if torn:
            logger.warning("%s: removing the half-written last line %r.", self.path, lines[-1])
            os.truncate(self.path, len(content) - len(lines[-1]))
        elif unfinished:
            self._write([])
        return [self._with_structure(evaluation) for evaluation in evaluations]

    def append(self, evaluation: Evaluation) -> None:
        """Put one evaluation on the disk: its line, and then any structure."""
        gradient, error = evaluation.gradient, " ".join(evaluation.error.split())
        slopes = "" if gradient is None else f"[{' '.join(map(repr, gradient.tolist()))}]"
        status = "ok" if evaluation.ok else "failed"
        text = as_cell_text(error[:MAX_ERROR_LENGTH])
        properties = {_column(name): value for name, value in (evaluation.properties or {}).items()}
        if new := [name for name in properties if name not in self.header]:
            self._add_columns(new)
        cells = [
            json.dumps(properties[n].tolist()) if n in properties else ""
            for n in self._property_columns
        ]
        self._write([*evaluation.point.tolist(), evaluation.value, *cells, slopes, text, status])
        if evaluation.atoms is not None and _structure_in(self.structures, evaluation) is None:
            self.structures.mkdir(exist_ok=True)
            number = len(list(self.structures.glob("[0-9]*.traj"))) + 1
            with replacing(self.structures / f"{number:04d}-{_key(evaluation)}.traj") as temporary:
                ase.io.write(temporary, evaluation.atoms, format="traj")

    @property
    def _property_columns(self) -> list[str]:
        """The names of the log's columns that hold properties."""
        return self.header[len(self.space.columns) + 1 : -3]

    def _add_columns(self, names: list[str]) -> None:
        """Rewrite the file in one step, with empty cells for new properties."""
        _, *rows = csv.reader(self.path.read_text("utf-8-sig", "replace").splitlines())
        self.header[-3:-3] = names
        widened = [[*row[:-3], *[""] * len(names), *row[-3:]] for row in rows if any(row)]
        with replacing(self.path) as temporary, temporary.open("w", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([self.header, *widened])

    def _write_signature(self, version: int = VERSION) -> None:
        self.has_free_energies = version >= 3
        with replacing(self.signature_path) as temporary:
            temporary.write_text(json.dumps(self.space.signature | {"format": version}))

    def _check_signature(self) -> None:
        """Raise if the log is another search's. A log of format 1 is trusted, and then signed."""
        if not self.signature_path.exists():
            return self._write_signature(version=2)
        try:
            written = dict(json.loads(self.signature_path.read_text()))
        except (ValueError, TypeError):
            raise FileFormatError(f"{self.signature_path} is damaged. Delete it.") from None
        own, version = self.space.signature, written.pop("format", 2)
        self.has_free_energies, names = version >= 3, sorted(own.keys() | written.keys())
        if version < 3 and not self.space.is_group_supplied:
            names = [name for name in names if not name.startswith(UNRELIABLE_BEFORE_3)]
        if differing := [name for name in names if not _same(name, own, written)]:
            raise FileFormatError(
                f"{self.path} is the log of another search, which differs in: "
                f"{', '.join(differing)}. Give another path; a search of atoms may take this one "
                f"as `observations`. If its values do hold for this search, delete "
                f"{self.signature_path}."
            )

    def _with_structure(self, evaluation: Evaluation) -> Evaluation:
        if (atoms := _structure_in(self.structures, evaluation)) is None:
            return evaluation
        return evaluation._replace(atoms=atoms, calls=atoms.info.get("calculator_calls", 1))

    def _is_whole(self, row: list[str]) -> bool:
        return len(row) == len(self.header) and row[-1] in ("ok", "failed")

    def _parse(self, row: list[str], line: int) -> Evaluation:
        try:
            if not self._is_whole(row):
                raise ValueError(f"expected {len(self.header)} fields that end in ok or failed")
            *point, value = row[: len(self.space.columns) + 1]
            *cells, slopes, error, status = row[len(point) + 1 :]
            properties = {
                unquote(name.removeprefix(PROPERTY_PREFIX)): np.array(json.loads(cell), dtype=float)
                for name, cell in zip(self._property_columns, cells, strict=True)
                if cell
            }
            gradient = np.array(slopes.strip("[]").split(), dtype=float) if slopes else None
            number = float(value) if status == "ok" else np.nan
            error = re.sub(r"^'(?=[=+@-])", "", error)
            return Evaluation(
                np.array(point, dtype=float), number, gradient, error, properties=properties or None
            )
        except ValueError as cause:
            raise FileFormatError(f"{self.path}, line {line}: {cause}. Fix or delete it.") from None

    def _write(self, row: list) -> None:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(row)
        with self.path.open("ab") as file:
            file.write(line.getvalue().encode(errors="replace"))
            file.flush()
            os.fsync(file.fileno())


def _column(name: str) -> str:
    """A property's name without line breaks, which would split the header."""
    escaped = re.sub(r"[%\x00-\x1f\x85\u2028\u2029]", lambda found: quote(found[0]), name)
    return PROPERTY_PREFIX + escaped


def _key(evaluation: Evaluation) -> str:
    """A hash of the point and value that names a structure, so lines may be deleted or moved."""
    numbers = np.append(evaluation.point, evaluation.value).astype(np.float32)
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:8]


def _same(name: str, *signatures: dict[str, object]) -> bool:
    """Equality of an entry of two signatures, up to the rounding in structure files."""
    a, b = (signature.get(name) for signature in signatures)
    if not isinstance(a, list) or not isinstance(b, list):
        return bool(a == b)
    if np.shape(a) != np.shape(b):
        return False
    offsets = np.subtract(a, b)
    if name == "the structure":  # positions, equal up to lattice vectors; then 3 rows of the cell
        offsets[:-3] = find_mic(offsets[:-3], a[-3:], np.any(a[-3:], 1))[0]
    return np.allclose(offsets, 0, atol=1e-3)
