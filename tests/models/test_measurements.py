"""What people measure: lattices of unknown size, images, and forces alone."""

import sys

import finufft
import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import invariant_gp as igp
from invariant_gp.plotting.elements import symmetry_elements
from invariant_gp.representations.transform import nufft_plan

CELL = np.array([[17.3, 3.1], [-4.2, 23.4]])
PIXELS = np.indices((160, 160)).reshape(2, -1).T.astype(float)


def waves(points, cell, amplitudes):
    phases = 2 * np.pi * points @ np.linalg.inv(cell)
    return sum(a * np.cos(phases @ h + sum(h) ** 2) for h, a in amplitudes.items())


def assert_same_lattice(found, cell, cells_across):
    change = found @ np.linalg.inv(cell)
    assert abs(np.linalg.det(change.round())) == pytest.approx(1)
    assert np.abs(change - change.round()).max() * cells_across < 0.02


@settings(max_examples=8)
@given(st.floats(0, 3), st.sampled_from([1e-10, 1.0, 1e6]), st.integers(0, 99))
@example(0.123046875, 1e-10, 32)  # the noise beside its weakest peak looks like a streak
def test_the_cell_of_single_counts_in_any_unit_and_at_any_angle(angle, unit, seed):
    cell = CELL @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    rates = 1 + waves(PIXELS, cell, {(2, 0): 0.3, (0, 2): 0.3, (1, 1): 0.2, (2, 1): 0.15})
    counts = np.random.default_rng(seed).poisson(rates)
    assert_same_lattice(igp.find_cell(unit * (PIXELS + 1e3), counts) / unit, cell, 8)


def test_a_weak_superlattice_of_scattered_points_in_space():
    cell = np.array([[4.0, 0, 0], [0.5, 3, 0], [0, 0.3, 5]])
    points = 30 * np.random.default_rng(0).random((60_000, 3))
    amplitudes = {(1, 0, 0): 1, (0, 1, 0): 1, (0, 0, 2): 1, (1, 0, 1): 0.08}
    assert_same_lattice(igp.find_cell(points, waves(points, cell, amplitudes)), cell, 10)


@pytest.mark.parametrize(("count", "seed"), [(5000, 0), (5000, 1), (5000, 2), (12_000, 2)])
def test_sparse_points_do_not_halve_a_cell_with_glides(count, seed):
    group = igp.wallpaper_group("p2gg", cell=(4, 5, 90))
    points = 80 * np.random.default_rng(seed).random((count, 2))
    values = igp.sample_prior(group, seed=seed)[0](group.to_fractional(points))
    assert_same_lattice(igp.find_cell(points, values), np.diag([4.0, 5.0]), 16)


@pytest.mark.parametrize("width", [0, 2, 6, 20])
def test_noise_has_no_lattice(width):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(160, 160)), width)
    with pytest.raises(igp.SymmetryError, match="lattice|repeat"):
        igp.find_cell(PIXELS, noise.ravel())


def test_stripes_and_too_few_cells_are_refused():
    with pytest.raises(igp.SymmetryError, match="only 1 of 2"):
        igp.find_cell(PIXELS, waves(PIXELS, CELL, {(1, 0): 1, (2, 0): 0.5}))
    with pytest.raises(igp.SymmetryError, match="under two cells"):
        igp.find_cell(PIXELS, waves(PIXELS, 6 * CELL, {(1, 0): 1, (0, 1): 1, (1, 1): 1}))


def test_the_elements_of_p4gm_are_those_of_the_tables():
    centres, lines = symmetry_elements(igp.wallpaper_group("p4gm"))
    assert (centres[0, 0][0], centres[0.5, 0.5][0], centres[0.5, 0][0]) == (4, 4, 2)
    for ends, is_mirror in lines:
        u, v = ends[0] + 0.123 * (ends[1] - ends[0])
        on_diagonal = min(abs((u + sign * v) % 1 - 0.5) for sign in (1, -1)) < 1e-9
        assert is_mirror == on_diagonal


@pytest.mark.parametrize(("known", "unit"), [(0, 1.0), (0, 1e-19), (1, 1e4), (5, 1.0)])
def test_forces_give_the_potential(known, unit, tmp_path):
    group = igp.wallpaper_group("p4mm", cell=(3, 3, 90))
    x, test = (
        torch.rand(230, 2, generator=torch.Generator().manual_seed(0)).double().split([30, 200])
    )

    def potential(points):
        u, v = (2 * torch.pi * points).T
        return unit * (7 + u.cos() + v.cos() + 0.5 * (2 * u).cos() * (2 * v).cos())

    forces = -torch.func.grad(lambda points: potential(points).sum())(x) / 3
    y = potential(x).where(torch.arange(30) < known, torch.nan) if known else None
    igp.save(igp.fit(x, y, group, forces=forces), tmp_path / "model.igp")
    mean, std = igp.load(tmp_path / "model.igp").predict(test)
    errors = (mean - potential(test) + (0 if known else potential(x)[0])).abs()
    assert errors.mean() < 0.02 * unit
    assert (errors < 2 * std).double().mean() > 0.9


@pytest.mark.parametrize("artefact", ["hum", "stripes", "hot pixels", "aliases"])
def test_artefacts_do_not_change_the_cell(artefact):
    cell = 4.5 * np.eye(2) if artefact == "aliases" else CELL
    values = np.exp(waves(PIXELS, cell, {(1, 0): 0.8, (0, 1): 0.8, (1, 1): 0.3}))
    values += np.random.default_rng(0).normal(0, 0.05, len(values))
    values += (artefact == "hum") * 0.05 * np.sin(0.9 * PIXELS[:, 1])
    values[::3001] += (artefact == "hot pixels") * 1e3
    kept = (PIXELS[:, 1] % 14 < 7) | (artefact != "stripes")
    assert_same_lattice(igp.find_cell(PIXELS[kept], values[kept]), cell, 8)


def test_the_cell_of_a_megapixel():
    points = np.indices((1024, 1024)).reshape(2, -1).T
    values = waves(points, CELL, {(1, 0): 1, (0, 1): 1})
    assert_same_lattice(igp.find_cell(points, values), CELL, 60)


@pytest.mark.parametrize(("platform", "threads"), [("linux", 4), ("darwin", 1)])
def test_finufft_starts_no_threads_on_macos(platform, threads, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(finufft, "Plan", lambda *_, nthreads: nthreads)
        patch.setattr(torch, "get_num_threads", lambda: 4)
        patch.setattr(sys, "platform", platform)
        assert nufft_plan(1, (8, 8)) == threads
