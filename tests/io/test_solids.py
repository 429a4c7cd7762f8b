import numpy as np
import pytest
import torch
import trimesh

import invariant_gp as igp

CUBE = igp.space_group("P1", [2.0, 2, 2, 90, 90, 90])


@pytest.mark.parametrize(("name", "cells"), [("Ia-3d", 1), ("P6_122", (2, 1, 1))])
def test_a_solid_is_watertight_with_its_fraction_and_matching_faces(name, cells, tmp_path):
    group = igp.space_group(name)
    igp.write_solid(tmp_path / "a.stl", igp.sample_prior(group)[0], 0.3, cells, resolution=24)
    mesh, repeats = trimesh.load(tmp_path / "a.stl"), np.broadcast_to(cells, 3)
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert mesh.volume / group.cell.det().abs() / repeats.prod() == pytest.approx(0.3, rel=0.01)
    places = mesh.vertices @ group.cell.inverse().numpy() / repeats
    for axis in range(3):
        near, far = (
            torch.tensor(np.delete(places[abs(places[:, axis] - end) < 1e-5], axis, 1))
            for end in (0, 1)
        )
        assert len(near) == len(far) > 0 and torch.cdist(near, far).amin(1).max() < 1e-4


@pytest.mark.parametrize(("axes", "dimensions"), [(3, 0), (2, 1), (1, 2)])
def test_balls_rods_and_sheets(axes, dimensions, tmp_path):
    def waves(x):
        return (2 * torch.pi * x[:, :axes]).cos().sum(1)

    solid = igp.write_solid(tmp_path / "a.stl", waves, 0.1, group=CUBE, resolution=20)
    assert (solid.dimensions, solid.pieces) == (dimensions, 1)


def test_a_constant_has_no_solid(tmp_path):
    with pytest.raises(ValueError, match="constant"):
        igp.write_solid(tmp_path / "a.stl", lambda x: 0 * x[:, 0], group=CUBE)


def cosines(x):
    return (2 * torch.pi * x).cos().sum(1)


@pytest.mark.parametrize("fraction", [0.05, 0.7, 0.95])
def test_a_function_of_a_huge_range_gets_its_fraction(fraction, tmp_path):
    path = tmp_path / "a.stl"
    igp.write_solid(path, lambda x: (4 * cosines(x)).exp(), fraction, group=CUBE, resolution=20)
    mesh = trimesh.load(path)
    assert mesh.is_watertight and mesh.volume / 8 == pytest.approx(fraction, rel=0.01)


@pytest.mark.parametrize("fraction", [0.2, 0.8])
def test_a_mask_cannot_take_another_fraction(fraction, tmp_path):
    with pytest.raises(ValueError, match="plateaus"):
        igp.write_solid(
            tmp_path / "a.stl", lambda x: cosines(x) > 0, fraction, group=CUBE, resolution=20
        )


def test_too_many_triangles_are_refused_before_they_are_made(tmp_path):
    with pytest.raises(ValueError, match="too large"):
        igp.write_solid(tmp_path / "a.stl", lambda x: cosines(6 * x), cells=6, group=CUBE)
