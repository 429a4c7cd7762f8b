"""Groups from their symbols. The tables are gemmi's."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import cache

import gemmi
import numpy as np
import spglib

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.symmetry.detection import LINE_GROUPS, WALLPAPER_GROUPS, call_spglib
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_matrix
from invariant_gp.symmetry.operations import STRAIN_TOLERANCE, change_basis, symmetrize_cell

WALLPAPER_ALIASES = {
    "p211": "p2", "p1m1": "pm", "p1g1": "pg", "c1m1": "cm", "pmm": "p2mm", "pmg": "p2mg",
    "pgg": "p2gg", "cmm": "c2mm", "p4m": "p4mm", "p4g": "p4gm", "p6m": "p6mm",
}  # fmt: skip


def space_group(symbol: str | int, cell: ArrayLike = None) -> CrystalGroup:
    """One of the 230 space groups, in any setting that gemmi knows.

    Args:
        symbol: A number, or a short or full Hermann-Mauguin symbol such as `"P6_3/mmc"` or
            `"Pbnm"`. Append `:1` or `:2` for the origin choice; without it, groups that have
            two take origin 1 and warn. Rhombohedral or hexagonal axes follow from the cell.
        cell: `(a, b, c, alpha, beta, gamma)` with angles in degrees, or a `3 x 3` matrix whose
            rows are lattice vectors. By default the simplest cell that fits, with a = 1.
    """
    name, _, choice = _normalize(symbol).partition(":")
    entry = _find_space_group(name, symbol)
    settings = {s.ext.lower(): s for s in gemmi.spacegroup_table() if s.hm == entry.hm}
    matrix = None if cell is None else cell_matrix(cell, 3)
    if choice:
        if choice not in settings:
            options = " or ".join(f":{key.upper()}" for key in settings if key.isalnum())
            raise SymmetryError(f"{entry.hm} has no setting :{choice}. Use {options or 'none'}.")
        entry = settings[choice]
    elif "r" in settings and matrix is not None and _fits(settings["r"], matrix):
        entry = settings["r"]
    elif "2" in settings:
        warnings.warn(
            f"{_display_name(entry).removesuffix(':1')} has two origin choices; using origin 1. "
            "Append ':1' or ':2' to the symbol (2 has an inversion centre at the origin).",
            SymmetryWarning,
            stacklevel=2,
        )
    if matrix is None:
        matrix = np.eye(3) if _fits(entry, np.eye(3)) else cell_matrix((1, 1, 1, 90, 90, 120), 3)
    try:
        return CrystalGroup(
            *operations_of(entry), matrix, name=_display_name(entry), number=entry.number
        )
    except SymmetryError as error:
        table = gemmi.spacegroup_table()
        fitting = [s.xhm() for s in table if s.number == entry.number and _fits(s, matrix)]
        advice = f" Settings that fit this cell: {', '.join(fitting)}." if fitting else ""
        raise SymmetryError(
            f"{error}{advice} `CrystalGroup.from_structure` takes any cell, primitive ones too."
        ) from None


def standard_group(number: int) -> CrystalGroup:
    """`space_group(number)`, with origin choice 1 and no warning where there are two choices."""
    has_two = gemmi.find_spacegroup_by_number(number).ext in ("1", "2")
    return space_group(f"{number}:1" if has_two else number)


def wallpaper_group(symbol: str | int, cell: ArrayLike = None) -> CrystalGroup:
    """One of the 17 wallpaper groups.

    Args:
        symbol: A number, or a short or full symbol such as `"p4g"` or `"p4gm"`.
        cell: `(a, b, gamma)` with gamma in degrees, or a `2 x 2` matrix whose rows are lattice
            vectors. Hexagonal cells may have 60 or 120 degrees. By default the simplest cell
            that fits, with a = 1.
    """
    names = list(WALLPAPER_GROUPS)
    name = _find_in(names, WALLPAPER_ALIASES, symbol, "wallpaper group")
    entry = gemmi.SpaceGroup(WALLPAPER_GROUPS[name])
    rotations, translations = operations_of(entry)
    rotations, translations = rotations[:, :2, :2], translations[:, :2]
    hexagonal = entry.crystal_system_str() in ("trigonal", "hexagonal")
    matrix = cell_matrix((1, 1, 120 if hexagonal else 90) if cell is None else cell, 2)
    if hexagonal and matrix[0] @ matrix[1] > 1e-6 * matrix[0] @ matrix[0]:
        rotations, translations = change_basis(rotations, translations, np.array([[1, 0], [1, 1]]))
    return CrystalGroup(rotations, translations, matrix, name=name, number=names.index(name) + 1)


def line_group(symbol: str | int, cell: ArrayLike = 1.0) -> CrystalGroup:
    """One of the two groups of the line: `"p1"`, or `"p1m"` with mirrors. `cell` is the period."""
    name = _find_in(LINE_GROUPS, {"pm": "p1m", "p-1": "p1m"}, symbol, "line group")
    order = LINE_GROUPS.index(name) + 1
    return CrystalGroup([[[1]], [[-1]]][:order], [[0]] * order, cell, name=name, number=order)


def setting_of(group: CrystalGroup) -> str | None:
    """The tabulated setting that has exactly these operations; None on other axes or origins."""
    own = operation_set(group.rotations.numpy(), group.translations.numpy())
    if group.dim == 3:
        table = (s for s in gemmi.spacegroup_table() if s.number == group.number)
        return next((s.xhm() for s in table if operation_set(*operations_of(s)) == own), None)
    try:
        standard = (line_group if group.dim == 1 else wallpaper_group)(group.name, group.cell)
    except SymmetryError:
        return None
    same = operation_set(standard.rotations.numpy(), standard.translations.numpy()) == own
    return group.name if same else None


def operation_set(rotations: np.ndarray, translations: np.ndarray) -> set[tuple[float, ...]]:
    """Operations in a form that compares equal whatever their order and rounding."""
    rows = np.column_stack(
        [rotations.reshape(len(rotations), -1), (24 * translations).round(2) % 24]
    )
    return set(map(tuple, rows.round(2).tolist()))


def operations_of(entry: gemmi.SpaceGroup) -> tuple[np.ndarray, np.ndarray]:
    """Rotations `g x 3 x 3` and translations `g x 3` of one of gemmi's settings."""
    seitz = np.array([operation.float_seitz() for operation in entry.operations()])
    return seitz[:, :3, :3], seitz[:, :3, 3]


def _normalize(symbol: str | int) -> str:
    text = re.sub(r"(\d)[\u0304\u0305]", r"-\1", str(symbol))  # an overbar
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"[\s_{}]", "", text).lower()


def _find_in(names: list[str], aliases: dict[str, str], symbol: str | int, kind: str) -> str:
    known = {name: name for name in names} | aliases
    known |= {str(number): name for number, name in enumerate(names, 1)}
    if _normalize(symbol) not in known:
        raise _unknown(symbol, kind, [*names, *aliases], len(names))
    return known[_normalize(symbol)]


def _find_space_group(name: str, symbol: str | int) -> gemmi.SpaceGroup:
    if name.isdecimal():
        entry = gemmi.find_spacegroup_by_number(int(name)) if 1 <= int(name) <= 230 else None
    else:
        entry = gemmi.find_spacegroup_by_name(name) if name[:1].isalpha() else None
        entry = entry or _full_symbols().get(name)
    if entry is None:
        names = [_display_name(s).partition(":")[0] for s in gemmi.spacegroup_table()]
        raise _unknown(symbol, "space group", names, 230)
    return entry


@cache
def _full_symbols() -> dict[str, gemmi.SpaceGroup]:
    types = [call_spglib(spglib.get_spacegroup_type, hall) for hall in range(530, 0, -1)]
    return {
        _normalize(t.international_full): gemmi.find_spacegroup_by_ops(
            gemmi.symops_from_hall(t.hall_symbol)
        )
        for t in types
    }


def _unknown(symbol: str | int, kind: str, names: Iterable[str], count: int) -> SymmetryError:
    known = {_normalize(name): name for name in names}
    nearest = difflib.get_close_matches(_normalize(symbol), known, n=4, cutoff=0.3)
    matches = f" Nearest symbols: {', '.join(known[key] for key in nearest)}." if nearest else ""
    return SymmetryError(f"Unknown {kind} {symbol!r}.{matches} Numbers run from 1 to {count}.")


def _fits(entry: gemmi.SpaceGroup, cell: np.ndarray) -> bool:
    return symmetrize_cell(cell, operations_of(entry)[0])[1] <= STRAIN_TOLERANCE


def _display_name(entry: gemmi.SpaceGroup) -> str:
    """The symbol as spglib writes it, with the setting where that is not the usual one."""
    parts = entry.hm.split()
    if entry.monoclinic_unique_axis() == "b" and len(parts) == 4:
        parts = parts[::2]
    name = "".join(re.sub(r"^([2346])([1-5])(?=/|$)", r"\1_\2", part) for part in parts)
    return name + (f":{entry.ext}" if entry.ext in "12R" else "")
