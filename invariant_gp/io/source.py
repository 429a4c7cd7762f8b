"""Opening users' files within limits, and reading numbers from them line by line."""

import gzip
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from invariant_gp._files import PathLike
from invariant_gp.errors import FileFormatError

MAX_BYTES = 2**31
MAX_GRID_POINTS = 512**3
BLOCK = 2**22


@contextmanager
def opened(path: PathLike, limit: int = MAX_BYTES) -> Iterator[IO[bytes]]:
    """Open a file, gzipped or not, unless it holds more than `limit` bytes."""
    with open(path, "rb") as file:
        size, stream = Path(path).stat().st_size, file
        if file.read(2) == b"\x1f\x8b":
            file.seek(0)
            # The size that gzip declares wraps at 4 GiB, so count the bytes without keeping them.
            size, stream = 0, gzip.GzipFile(fileobj=file)  # type: ignore[assignment]
            try:
                while size <= limit and (block := stream.read(BLOCK)):
                    size += len(block)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise FileFormatError(f"{path} is truncated or damaged: {error}.") from None
        if size > limit:
            raise FileFormatError(f"{path} holds more than the limit of {limit / 2**30:g} GiB.")
        stream.seek(0)
        yield stream


def check_grid(shape: Any, where: PathLike) -> tuple[int, ...]:
    """Refuse an impossible or oversized grid before any memory is taken."""
    sizes = tuple(int(size) for size in shape)
    if min(sizes) < 1 or math.prod(sizes) > MAX_GRID_POINTS:
        raise FileFormatError(
            f"{where}: a grid of {' x '.join(map(str, sizes))} is empty or above the limit of "
            f"{MAX_GRID_POINTS:,} points."
        )
    return sizes


class Lines:
    """A text file that knows its place, so that errors can name it."""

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
        while line := self._stream.readline():
            self._number += 1
            yield line.decode("utf-8-sig", "replace").strip()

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
            # A number takes at least two bytes, so a block of this size cannot pass the last one.
            lines = self._stream.readlines(min(missing, BLOCK))
            self._number += len(lines)
            if not lines:
                raise self.error(f"{missing} of {count} values are missing. The file is truncated.")
            parts.append(self._parse(lines))
            missing, tail = missing - len(parts[-1]), (tail + b"".join(lines[-9:]))[-200:]
        if missing:
            raise self.error(f"there are more than the {count} values that the header declares.")
        if tail[-1:].strip() and _is_cut(tail):
            raise self.error("the last number is cut short. The file is truncated.")
        return np.concatenate(parts)

    def _parse(self, lines: list[bytes]) -> np.ndarray:
        if (values := _floats(b"".join(lines))) is not None:
            return values
        self._number -= len(lines)
        for line in lines:
            self._number += 1
            if _floats(line) is None:
                break
        text = line.decode(errors="replace").strip()[:60]
        raise self.error(
            f"expected finite numbers; got {text!r}. The file is damaged or truncated."
        )


def _floats(text: bytes) -> np.ndarray | None:
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError:
        # Fortran writes D for E, drops the E before three digits, and lets columns touch.
        text = re.sub(rb"(?<=\d)([+-]\d{3})(?![\d.])", rb"E\1", text.upper().replace(b"D", b"E"))
        try:
            values = np.array(re.sub(rb"(?<=\d)-", b" -", text).split(), dtype=float)
        except ValueError:
            return None
    return values if np.isfinite(values).all() else None


def _is_cut(tail: bytes) -> bool:
    """Whether the last number is shorter than those before it, which all have one width."""
    *widths, last = (len(number.lstrip(b"+-")) for number in tail.split()[-7:])
    return len(widths) == 6 and min(widths) == max(widths) > last
