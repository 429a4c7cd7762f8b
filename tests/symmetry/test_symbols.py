import gemmi
import numpy as np
import pytest

import invariant_gp as igp
from invariant_gp.symmetry.symbols import setting_of
from tests.helpers import ALL_GROUPS, numbered_group, spglib_operations


def operation_set(rotations, translations):
    steps = (translations * 24).round().long() % 24
    return {
        (*R.long().flatten().tolist(), *t.tolist()) for R, t in zip(rotations, steps, strict=True)
    }


def test_every_group_has_spglibs_operations_and_number():
    for dim, number in ALL_GROUPS:
        group = numbered_group(dim, number)
        expected = operation_set(*spglib_operations(dim, number))
        assert operation_set(group.rotations, group.translations) == expected, group
        assert igp.CrystalGroup(group.rotations, group.translations, group.cell).number == number


def test_every_setting_that_gemmi_knows():
    for entry in gemmi.spacegroup_table():
        group = igp.space_group(entry.xhm())
        assert (group.number, len(group.rotations)) == (entry.number, len(entry.operations()))


@pytest.mark.parametrize(
    ("symbol", "number"),
    [
        *[(symbol, 194) for symbol in ("P6_3/mmc", "P 63/m m c", "P6₃/mmc", "194", np.int64(194))],
        *[("fm-3m", 225), ("Fm3m", 225), ("F 4/m -3 2/m", 225), ("P21/n", 14), ("Pbnm", 62)],
        ("Aea2", 41),
    ],
)
def test_symbols_as_people_type_them(symbol, number):
    assert igp.space_group(symbol).number == number


def test_plane_and_line_symbols():
    assert [igp.wallpaper_group(s).name for s in ("p4g", "cmm", 17)] == ["p4gm", "c2mm", "p6mm"]
    assert [len(igp.line_group(s, 2.0).rotations) for s in ("p1", "p1m")] == [1, 2]


def test_unknown_symbols_get_the_nearest():
    with pytest.raises(igp.SymmetryError, match="P6_3/mmc"):
        igp.space_group("P63/mmd")
    with pytest.raises(igp.SymmetryError, match="1 to 230"):
        igp.space_group(231)


def test_two_origins_warn_and_take_the_first():
    with pytest.warns(igp.SymmetryWarning, match="origin 1"):
        assert setting_of(igp.space_group("Fd-3m")) == "F d -3 m:1"
    assert len(igp.space_group("Fd-3m:2").orbit([1 / 8] * 3)) == 8


def test_axes_follow_from_the_cell():
    assert len(igp.space_group("R-3c", (5, 5, 5, 55, 55, 55)).rotations) == 12
    assert len(igp.space_group("R-3c", (5, 5, 13, 90, 90, 120)).rotations) == 36
    for angle, corner in ((60, [1 / 3, 1 / 3]), (120, [1 / 3, 2 / 3])):
        assert len(igp.wallpaper_group("p3m1", (2, 2, angle)).orbit(corner)) == 1


@pytest.mark.parametrize(
    ("symbol", "cell", "cause"),
    [
        ("P4/mmm", (3, 4, 5, 90, 90, 90), "a = b"),
        ("P6_3/mmc", (3, 3, 5, 90, 90, 90), "gamma = 120"),
        ("P21/c", (3, 4, 5, 90, 90, 100), "Settings that fit"),
        ("Fm-3m", (3, 3, 3, 60, 60, 60), "from_structure"),
        ("P1", (3, 3, 3, 1.5, 1.5, 1.5), "radians"),
    ],
)
def test_a_cell_in_the_wrong_setting_is_refused_with_the_constraint(symbol, cell, cause):
    with pytest.raises(igp.SymmetryError, match=cause):
        igp.space_group(symbol, cell)
