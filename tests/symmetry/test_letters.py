import numpy as np
import pytest
import spglib
from ase.build import bulk

import invariant_gp as igp
from invariant_gp.symmetry.letters import label_of, wyckoff_positions
from tests.helpers import close, numbered_group


def test_the_230_groups_have_the_1731_positions_of_the_international_tables():
    assert sum(len(wyckoff_positions(numbered_group(3, n))) for n in range(1, 231)) == 1731


@pytest.mark.parametrize(
    ("symbol", "letter", "point"),
    [
        ("P42/mnm", "4f", [0.3, 0.3, 0]),
        ("P42/mnm", "4g", [0.3, -0.3, 0]),
        ("I4/mmm", "4e", [0, 0, 0.31]),
        ("P6_3/mmc", "6h", [0.17, 0.34, 0.25]),
        ("P3_121", "3a", [0.47, 0, 1 / 3]),
        ("Pnma", "4c", [0.1, 0.25, 0.3]),
        ("Fd-3m:2", "32e", [0.26, 0.26, 0.26]),
        ("Fd-3m:1", "48f", [0.3, 0, 0]),
    ],
)
def test_letters_name_the_tabulated_positions(symbol, letter, point):
    group = igp.space_group(symbol)
    space = igp.Space(site=igp.Site(group, letter))
    close(group.distance(space.decode(space.encode({"site": point}))["site"], point), 0, 1e-9)
    assert label_of(group, np.array(point, dtype=float)) == letter


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_letters_on_a_structures_own_axes_are_spglibs():
    atoms = bulk("CaF2", "fluorite", a=5.5)
    atoms.translate([0.3, 0.1, 0.7])
    group, positions = igp.CrystalGroup.from_structure(atoms), atoms.get_scaled_positions()
    letters = spglib.get_symmetry_dataset((atoms.cell, positions, atoms.numbers)).wyckoffs
    assert [label_of(group, position)[-1] for position in positions] == list(letters)


def test_a_fixed_point_or_a_plane_group_is_refused():
    with pytest.raises(igp.SymmetryError, match="fixed point"):
        igp.Site(igp.space_group("P42/mnm"), "2a")
    with pytest.raises(igp.SymmetryError, match="Give coordinates"):
        igp.Site(igp.wallpaper_group("p4mm"), "4d")
