"""The container: a header and named arrays, read within limits and without running code."""

import io
import json
import zipfile
from typing import IO, Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from invariant_gp.errors import FileFormatError
from invariant_gp.support.files import unpacked_size

FORMAT = "invariant-gp model"
VERSION = 10  # the newest format version that this release can read
MAX_BYTES = 2**30  # unpacked; ten times the size of a finite-rank model of 16,000 functions

Header: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, Tensor]


def pack(header: Header, arrays: Arrays) -> bytes:
    """The bytes of a model file that holds this header and these arrays."""
    # The oldest version that can hold the model, so that older releases open it too.
    version = header.get("version", 2)
    text = json.dumps({"format": FORMAT, "version": version} | header)
    numbers: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in arrays.items()}
    content = io.BytesIO()
    np.savez_compressed(content, header=np.array(text), **numbers)
    return content.getvalue()


def unpack(file: IO[bytes]) -> tuple[Header, Arrays]:
    """The header and the arrays, with reals in float64."""
    unpacked_size(zipfile.ZipFile(file), MAX_BYTES)
    file.seek(0)
    with np.load(file, allow_pickle=False) as content:
        header = json.loads(content["header"].item())
        if header["format"] != FORMAT:
            raise FileFormatError("not a model file.")
        if header["version"] > VERSION:
            raise FileFormatError(
                f"format version {header['version']} is newer than this release's {VERSION}. "
                "Upgrade invariant-gp."
            )
        arrays = {name: torch.tensor(content[name]) for name in content.files if name != "header"}
    return header, {name: a.double() if a.is_floating_point() else a for name, a in arrays.items()}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays, each named `prefix.name`."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with `prefix.`, without it: the inverse of `prefixed`."""
    start = f"{prefix}."
    return {
        name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)
    }
