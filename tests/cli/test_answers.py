import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from matplotlib.image import imread

import invariant_gp as igp
from tests.helpers import rand


def test_the_group_of_a_table_is_found(run):
    x = rand(120, 2)
    y = igp.sample_prior(igp.wallpaper_group("p4gm"))[0](x - 0.17)
    pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "value": y}).to_csv("scan.csv", index=False)
    assert "p4gm" in run("info scan.csv --group auto --cell 3,3,90")
    run("fit scan.csv --group auto --cell 3,3,90 -o scan.igp")
    assert igp.load("scan.igp").group.name == "p4gm"
    assert "needs the --cell" in run("fit scan.csv --group auto", status=1)


def test_samples_leave_as_solids_and_tiles(run):
    facts = run("sample Ia-3d -o cell.stl --fraction 0.2 --grid 20 --json")
    assert facts["fraction"] == pytest.approx(0.2, rel=0.01)
    run("sample p31m -o tile.png --grid 96")
    tile = imread("tile.png")
    for axis in (0, 1):
        steps = np.abs(tile - np.roll(tile, 1, axis)).mean((1 - axis, 2))
        assert steps[0] <= 1.05 * steps[1:].max()


@pytest.mark.parametrize("group", ["cm", "c2mm", "p2mm"])
def test_a_tile_is_the_upright_cell_with_its_mirror(run, group):
    run(f"sample {group} --cell 5,3,90 -o tile.png --grid 60")
    tile = imread("tile.png")
    assert tile.shape[:2] == (36, 60)
    mirrored = np.roll(tile[:, ::-1], 1, axis=1)  # x -> -x
    assert np.abs(tile - mirrored).max() < 0.02  # one step of the colour map


def test_a_tile_of_an_oblique_cell_says_how_it_is_sheared(run, caplog):
    run("sample p1 --cell 3,3,93 -o tile.png --grid 16")
    assert "sheared by 3.0 degrees" in caplog.text


def test_a_hop_between_two_deleted_atoms_is_reported_without_empty_columns(run):
    for missing in (0, 27):
        atoms = bulk("Ni", cubic=True).repeat(2)
        del atoms[missing]
        atoms.write(f"{missing}.vasp")
    report = run("search 0.vasp --hop 27.vasp --calculator emt --folder hop")
    assert "()" not in report
    assert run("report hop --json")["barriers"][0]["barrier"] == pytest.approx(1.1, abs=0.02)


def test_the_bands_of_a_real_calculation(run, real_data):
    file = real_data / "bands" / "PbTe.vasprun.xml.gz"
    facts = run(f"bands {file} -o dense.bxsf --grid 12 --plot bands.png --suggest 3 --json")
    assert 0.7 < facts["gap"] <= 0.8675 and len(facts["suggested"]) == 3
    dense = igp.read_bands("dense.bxsf")
    assert dense.X.shape == (12**3, 3) and imread("bands.png").std() > 0
