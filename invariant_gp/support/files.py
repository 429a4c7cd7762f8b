"""Opening files within limits, and writing them so that a crash never leaves half of one."""

import gzip
import logging
import os
import re
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeAlias

from filelock import FileLock, Timeout

from invariant_gp.errors import FileFormatError, SymmetryError

PathLike: TypeAlias = str | os.PathLike[str]

MAX_BYTES = 2**31  # the default limit on a file's unpacked size, which bounds the memory it takes
BLOCK_BYTES = 2**22  # bytes that are read from a stream at a time
# The largest ratio of unpacked to packed size. Tables of numbers shrink 3 to 30 times, whereas a
# zip bomb of one repeated byte shrinks 1,000 times.
MAX_COMPRESSION = 200
HARMLESS_BYTES = 2**26  # content up to this size is accepted at any compression ratio

logger = logging.getLogger("invariant_gp")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` in one step if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def opened(path: PathLike, limit: int = MAX_BYTES) -> Iterator[IO[bytes]]:
    """Open a file, gzipped or not, unless it holds more than `limit` bytes."""
    with open(path, "rb") as file:
        packed, stream = Path(path).stat().st_size, file
        try:
            check_expansion(packed, packed, limit)
            if file.read(2) == b"\x1f\x8b":
                file.seek(0)
                # The size that gzip declares wraps at 4 GiB, so count bytes without keeping them.
                size, stream = 0, gzip.GzipFile(fileobj=file)  # type: ignore[assignment]
                while block := stream.read(BLOCK_BYTES):
                    check_expansion(size := size + len(block), packed, limit)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise FileFormatError(f"{path} is truncated or damaged: {error}.") from None
        except FileFormatError as error:
            raise FileFormatError(f"{path}: {error}") from None
        stream.seek(0)
        yield stream


def unpacked_size(archive: zipfile.ZipFile, limit: int) -> int:
    """A zip's unpacked size in bytes. Raises if it is over the limit or absurdly compressed."""
    entries = archive.infolist()
    size = sum(entry.file_size for entry in entries)
    check_expansion(size, sum(entry.compress_size for entry in entries), limit)
    return size


def check_expansion(size: int, packed: int, limit: int) -> None:
    """Refuse content whose unpacked `size` is over `limit`, or far over its `packed` bytes."""
    if size > limit:
        raise FileFormatError(f"it holds more than the limit of {limit / 2**30:g} GiB.")
    if size > max(HARMLESS_BYTES, MAX_COMPRESSION * packed):
        raise FileFormatError(
            f"it unpacks past the limit of {MAX_COMPRESSION} times its size, unlike real data. "
            "If you trust it, unpack it first."
        )


@contextmanager
def exclusive(path: PathLike) -> Iterator[None]:
    """Lock a path, or raise if another search has it. Killing a process frees its lock."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(target.with_name(f".{target.name}.lock"), timeout=0))
        except Timeout:
            raise RuntimeError(
                f"Another search is using {path}. Wait for it to end, or give another path."
            ) from None
        except NotImplementedError:  # some clusters mount their scratch space without locks
            logger.warning("%s cannot be locked here. Run only one search on it at a time.", path)
        yield


def as_cell_text(text: str) -> str:
    """Quote text that a spreadsheet would run as a formula."""
    return re.sub(r"^(?=\s*[=+@-])", "'", text)


class _NoCrystal(FileFormatError, SymmetryError):
    """A file's cell, atoms or operations describe no crystal."""


@contextmanager
def as_file_error(source: object) -> Iterator[None]:
    """If `source` is a path, reraise a `SymmetryError` as also a `FileFormatError` naming it."""
    try:
        yield
    except SymmetryError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise _NoCrystal(f"{source}: {error}") from None
