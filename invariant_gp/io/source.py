"""Reading numbers from a text file line by line, with limits on sizes."""

import math
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from invariant_gp.errors import FileFormatError
from invariant_gp.support.files import BLOCK_BYTES, PathLike
from invariant_gp.support.files import opened as opened
from invariant_gp.support.numbers import floats

MAX_GRID_POINTS = 512**3  # which take 1 GiB in double precision
MAX_ASPECT_RATIO = 1e4  # longest over shortest cell vector; a more extreme cell is taken as damaged
MAX_VALUES_PER_LINE = 10  # in Fortran's formats; it bounds the zeros that may pad a last line
MAX_LINE_BYTES = 2**26  # generous, since a script may write a whole grid on one line


def check_grid(shape: Any, where: PathLike) -> tuple[int, ...]:
    """Refuse an impossible or oversized grid before any memory is taken."""
    sizes = tuple(int(size) for size in shape)
    if sizes != tuple(float(size) for size in shape):
        raise FileFormatError(f"{where}: a grid's sizes must be whole numbers.")
    if min(sizes) < 1 or math.prod(sizes) > MAX_GRID_POINTS:
        raise FileFormatError(
            f"{where}: a grid of {' x '.join(map(str, sizes))} is empty or above the limit of "
            f"{MAX_GRID_POINTS:,} points."
        )
    return sizes


class Lines:
    """A text file that counts the lines read, so that errors can name the line."""

    def __init__(self, stream: IO[bytes], path: PathLike) -> None:
        self._stream, self.path, self._number = stream, path, 0

    @property
    def place(self) -> str:
        """The file and the last line read."""
        return f"{self.path}, line {self._number}"

    def error(self, cause: str) -> FileFormatError:
        """An exception for the last line read."""
        return FileFormatError(f"{self.place}: {cause}")

    def __iter__(self) -> Iterator[str]:
        while line := self._rest_of_line():
            self._number += 1
            yield line.decode("utf-8-sig", "replace").strip()

    def _rest_of_line(self) -> bytes:
        if len(line := self._stream.readline(MAX_LINE_BYTES)) == MAX_LINE_BYTES:
            raise self.error(
                f"the next line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
            )
        return line

    def line(self) -> str:
        """The next line, which must exist."""
        for line in self:
            return line
        raise self.error("the file ends early. It is truncated.")

    def row(self, count: int) -> np.ndarray:
        """The next line that is not blank, as at least `count` numbers."""
        while not (line := self.line()):
            pass
        if len(values := self._parse([line.encode()])) < count:
            raise self.error(f"expected {count} numbers; got {line[:60]!r}.")
        return values

    def numbers(self, count: int) -> np.ndarray:
        """The next `count` numbers, over as many whole lines as they take."""
        parts, missing, tail = [np.empty(0)], count, b"\n"
        while missing > 0:
            # A number takes at least two bytes, so `missing` bytes cannot reach past the last one.
            block = self._stream.read(min(missing, BLOCK_BYTES))
            block += b"" if block.endswith(b"\n") else self._rest_of_line()
            lines = block.splitlines(keepends=True)
            self._number += len(lines)
            if not lines:
                raise self.error(f"{missing} of {count} values are missing. The file is truncated.")
            parts.append(self._parse(lines))
            missing, tail = missing - len(parts[-1]), (tail + b"".join(lines[-9:]))[-200:]
        # Surplus values are allowed only if they are zeros that pad the last line.
        if missing and (-missing >= MAX_VALUES_PER_LINE or parts[-1][missing:].any()):
            raise self.error(f"there are more than the {count} values that the header declares.")
        if tail[-1:].strip() and _is_last_number_cut(tail):
            raise self.error("the last number is cut short. The file is truncated.")
        return np.concatenate(parts)[:count]

    def _parse(self, lines: list[bytes]) -> np.ndarray:
        if (values := floats(b"".join(lines))) is not None:
            return values
        self._number -= len(lines)
        for line in lines:
            self._number += 1
            if floats(line) is None:
                break
        text = line.decode(errors="replace").strip()[:60]
        raise self.error(
            f"expected finite numbers; got {text!r}. The file is damaged or truncated."
        )


def _is_last_number_cut(tail: bytes) -> bool:
    """Whether the last number is shorter than those before it, which all have one width."""
    *widths, last = (len(number.lstrip(b"+-")) for number in tail.split()[-7:])
    return len(widths) == 6 and min(widths) == max(widths) > last


def check_cell(cell: np.ndarray, lines: Lines) -> None:
    """Refuse cell vectors that are nearly coplanar, or implausibly short, long or unequal."""
    lengths = np.linalg.norm(cell.clip(-1e9, 1e9), axis=1)
    plausible = lengths.min() > 1e-6 and lengths.max() < MAX_ASPECT_RATIO * lengths.min() < 1e12
    if not plausible or abs(np.linalg.det(cell)) < 1e-4 * lengths.prod():
        raise FileFormatError(
            f"{lines.path}: the vectors {cell.tolist()} do not form a plausible cell."
        )
