"""CCP4 and MRC maps, through gemmi."""

import math
import shutil
import tempfile
from pathlib import Path
from typing import IO

import gemmi
import numpy as np
from ase import Atoms

from invariant_gp.errors import FileFormatError
from invariant_gp.io.grid import Contents
from invariant_gp.io.source import check_grid
from invariant_gp.support.files import PathLike
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.symbols import operations_of


def read(stream: IO[bytes], path: PathLike) -> Contents:
    """Read a map onto its whole cell, in a, b, c order, filled by the header's space group."""
    header = stream.read(1024)
    words = np.frombuffer(header[:40], ">i4" if header[212:213] == b"\x11" else "<i4")
    stored = math.prod(check_grid(words[:3], path))
    check_grid(words[7:], path)
    with tempfile.TemporaryDirectory() as folder:  # gemmi infers compression from a file's name
        copy = Path(folder) / "map"
        with copy.open("wb") as file:
            file.write(header)
            shutil.copyfileobj(stream, file)
        try:
            if copy.stat().st_size < stored:
                raise ValueError("it is shorter than its grid")
            density = gemmi.read_ccp4_map(str(copy))
            density.setup(math.nan)
        except (RuntimeError, ValueError, OSError) as error:
            cause = str(error).replace(str(copy), str(path))
            raise FileFormatError(f"{path} is truncated or damaged: {cause}.") from None
    values = np.array(density.grid.array, dtype=float)
    if (missing := np.isnan(values).mean()) > 0:
        raise FileFormatError(
            f"{path}: even with its symmetry, the map leaves {missing:.1%} of the cell empty. "
            "Write it over the whole cell or asymmetric unit."
        )
    cell = np.array(density.grid.unit_cell.orth.mat).T
    group = CrystalGroup(*operations_of(density.grid.spacegroup or gemmi.SpaceGroup("P1")), cell)
    # gemmi applies CCP4's start indices. MRC's own origin is used only if those are all zero.
    origin = [density.header_float(word) * (not words[4:7].any()) for word in (50, 51, 52)]
    return Contents({"map": values}, Atoms(cell=cell, pbc=True), origin, group=group)
