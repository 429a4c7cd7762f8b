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
