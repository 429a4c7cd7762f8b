"""The CSV log of a search, from which it resumes."""

import csv
import io
import logging
import os
from pathlib import Path

import numpy as np

from invariant_gp._files import PathLike
from invariant_gp.errors import FileFormatError
from invariant_gp.optimization.surrogates import Evaluation

logger = logging.getLogger("invariant_gp")


class Journal:
    """Appends one line for each evaluation. `status` comes last, and so proves a line whole."""

    def __init__(self, path: PathLike, columns: list[str]) -> None:
        self.path, self.header = Path(path), [*columns, "value", "gradient", "error", "status"]

    def resume(self) -> list[Evaluation]:
        """Read what is there, and leave the file ready for appending."""
        content = self.path.read_bytes() if self.path.exists() else b""
        if ",".join(self.header).encode().startswith(content):
            self.path.write_bytes(b"")
            self._write(self.header)
            return []
        lines = content.splitlines(keepends=True)
        header, *rows = (next(csv.reader([line.decode("utf-8-sig", "replace")])) for line in lines)
        if header != self.header:
            raise FileFormatError(
                f"{self.path} is not a log of this search, whose columns are "
                f"{', '.join(self.header)}. Give another path."
            )
        unfinished = not content.endswith((b"\n", b"\r"))
        torn = unfinished and bool(rows) and not self._is_whole(rows[-1])
        numbered = enumerate(rows[:-1] if torn else rows, 2)
        evaluations = [self._parse(row, line) for line, row in numbered if any(row)]
        if torn:
            logger.warning("%s: removing the half-written last line %r.", self.path, lines[-1])
            os.truncate(self.path, len(content) - len(lines[-1]))
        elif unfinished:
            self._write([])
        return evaluations

    def append(self, evaluation: Evaluation) -> None:
        """Put one evaluation on the disk."""
        point, value, gradient, error = evaluation
        slopes = "" if gradient is None else f"[{' '.join(map(repr, gradient.tolist()))}]"
        status = "ok" if evaluation.ok else "failed"
        self._write([*point.tolist(), value, slopes, " ".join(error.split())[:500], status])

    def _is_whole(self, row: list[str]) -> bool:
        return len(row) == len(self.header) and row[-1] in ("ok", "failed")

    def _parse(self, row: list[str], line: int) -> Evaluation:
        try:
            if not self._is_whole(row):
                raise ValueError(f"expected {len(self.header)} fields that end in ok or failed")
            *point, value, slopes, error, status = row
            gradient = np.array(slopes.strip("[]").split(), dtype=float) if slopes else None
            number = float(value) if status == "ok" else np.nan
            return Evaluation(np.array(point, dtype=float), number, gradient, error)
        except ValueError as cause:
            raise FileFormatError(f"{self.path}, line {line}: {cause}. Fix or delete it.") from None

    def _write(self, row: list) -> None:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(row)
        with self.path.open("ab") as file:
            file.write(line.getvalue().encode(errors="replace"))
            file.flush()
            os.fsync(file.fileno())
