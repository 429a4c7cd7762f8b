import numpy as np
import pytest
import torch

import invariant_gp as igp
from tests.helpers import bumps, rand

ORIGIN = torch.tensor([0.23, 0.61], dtype=torch.float64)


@pytest.mark.parametrize("name", ["p1", "pg", "p4gm", "p3m1", "p31m", "p6"])
def test_the_group_and_its_origin_are_found(name):
    group, x = igp.wallpaper_group(name), rand(150, 2)
    function = igp.sample_prior(group, seed=3)[0]
    y = function(x - ORIGIN)
    found = igp.find_group(x, y + 0.02 * y.std() * torch.randn(150), group.cell)
    assert found.group.name == group.name
    images = function(found.group.orbit(x[:20]) - ORIGIN)
    assert (images - y[:20, None]).abs().max() < 0.1 * y.std()
    assert found.rivals["log_evidence"].is_monotonic_decreasing


def test_a_translation_shorter_than_the_cell():
    group, x = igp.wallpaper_group("p1", (1.0, 1.3, 75)), rand(150, 2)
    y = igp.sample_prior(group)[0](x * torch.tensor([2, 1]))
    found = igp.find_group(x, y, group.cell * torch.tensor([[2], [1]])).group
    assert found.distance(x[0], x[0] + torch.tensor([0.5, 0])) < 1e-9


def test_noise_gets_no_symmetry():
    y = np.random.default_rng(0).normal(size=100)
    assert len(igp.find_group(rand(100, 2), y, (1, 1, 90)).group.rotations) == 1


def test_the_warning_of_a_fit_names_the_better_group():
    x = rand(120, 2)
    y = bumps(igp.wallpaper_group("p4"), width=0.15)(x)
    with pytest.warns(igp.SymmetryWarning, match="The data have p4,"):
        igp.fit(x, y, igp.wallpaper_group("p4mm"))


def test_too_few_points():
    with pytest.raises(ValueError, match="12 distinct points"):
        igp.find_group(rand(5, 2), rand(5), (1, 1, 90))


def test_a_symmetry_that_real_data_have_only_roughly(real_data):
    path = real_data / "surfaces" / "Mg_basal_gamma_DFT.csv"
    table = igp.read_table(path, igp.wallpaper_group("p1", (3.1922, 3.1922, 60)))
    assert igp.find_group(table.X, table.Y, (3.1922, 3.1922, 60)).group.name == "p3m1"


def test_a_distortion_of_a_few_hundredths_of_an_angstrom_is_not_forgiven(real_data):
    field = igp.read_field(real_data / "fields" / "Si_distorted_Imma.CHGCAR")
    assert igp.find_group(field.X, field.Y, field.group.cell).group.name == "Imma"


def test_a_symmetry_that_is_broken_by_a_tenth_is_said_to_be():
    group, x = igp.wallpaper_group("p4gm"), rand(150, 2)
    y = igp.sample_prior(group)[0](x)
    other = igp.sample_prior(igp.wallpaper_group("p1", group.cell), seed=1)[0](x)
    with pytest.warns(igp.SymmetryWarning, match="of the signal breaks"):
        found = igp.find_group(x, y / y.std() + 0.1 * other / other.std(), group.cell)
    assert 0.05 < found.broken < found.broken_at_most < 0.25
    assert igp.find_group(x, y, group.cell).broken_at_most < 0.03


def test_the_broken_share_is_what_the_group_s_average_leaves_out():
    group, x, grid = igp.wallpaper_group("pg"), rand(150, 2), rand(2000, 2)
    own = igp.sample_prior(group, seed=2)[0]
    other = igp.sample_prior(igp.wallpaper_group("p1", group.cell), seed=1)[0]

    def field(points):
        return own(points) / own(grid).std() + 0.12 * other(points) / other(grid).std()

    with pytest.warns(igp.SymmetryWarning, match="of the signal breaks"):
        found = igp.find_group(x, field(x) + 0.02 * torch.randn(150), group.cell)
    left_out = field(grid) - field(group.orbit(grid)).mean(1)
    assert found.broken == pytest.approx(float(left_out.std() / field(grid).std()), rel=0.2)


def test_a_small_patch_is_named():
    x = 0.1 * rand(150, 2)
    with pytest.warns(igp.SymmetryWarning, match="cover only"):
        igp.find_group(x, igp.sample_prior(igp.wallpaper_group("p1"))[0](x), (1, 1, 90))


def test_all_of_many_noisy_counts_are_used():
    group, x = igp.wallpaper_group("p4gm"), rand(40_000, 2)
    counts = torch.poisson((igp.sample_prior(group, kernel="spectral")[0](x) / 2).exp())
    found = igp.find_group(x, counts, group.cell).group
    assert (found.name, len(found.rotations)) == ("p4gm", 8)


def test_a_measured_cell_is_idealised():
    x = rand(150, 2)
    y = igp.sample_prior(igp.wallpaper_group("p6mm"))[0](x)
    group, _, _ = igp.find_group(x, y, (3.03, 2.97, 119))
    assert group.name == "p6mm"
    assert group.cell.norm(dim=1).tolist() == pytest.approx([3, 3], rel=0.01)


def test_a_constant_is_refused():
    with pytest.raises(ValueError, match="constant"):
        igp.find_group(rand(50, 2), np.full(50, 0.1), (1, 1, 90))


def test_a_cell_that_hides_a_threefold_axis_is_named():
    x, centred = rand(150, 2), np.diag([1, 3**0.5])
    u, v = 2 * np.pi * (x[:, 0] - x[:, 1]), 4 * np.pi * x[:, 1]
    with pytest.warns(igp.SymmetryWarning, match="primitive cell"):
        igp.find_group(x, u.cos() + v.cos() + (u + v).cos(), centred)


def test_a_group_is_found_under_inference_mode():
    with torch.inference_mode():
        x = rand(60, 2)
        y = torch.cos(2 * torch.pi * x).sum(1)
        assert igp.find_group(x, y, np.eye(2)).group.name == "p4mm"
