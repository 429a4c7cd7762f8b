import pytest
import torch
from ase.build import bulk

import invariant_gp as igp
from invariant_gp._arrays import grid_nodes
from invariant_gp.kernels.base import Slopes, slope_covariance
from tests.helpers import close, rand, rmse

GROUP = igp.CrystalGroup.from_structure(bulk("ZnS", "zincblende", a=5.4))
BARE = igp.CrystalGroup(GROUP.rotations, GROUP.translations, GROUP.cell)
NUCLEI = torch.tensor(GROUP.atoms.get_scaled_positions())


def density(x):
    """Cusps on both species, summed directly."""
    shifts = grid_nodes((5, 5, 5)) * 5 - 2
    distances = ((x[:, None, None] % 1 - NUCLEI[:, None] - shifts) @ GROUP.cell).norm(dim=-1)
    return torch.exp(-torch.tensor([[4.0], [3.0]]) * distances).sum((1, 2))


def test_radial_functions_cut_the_error_of_a_sharp_field():
    x, test = rand(100, 3), rand(300, 3, seed=1)
    with_atoms, without = (
        rmse(igp.fit(x, density(x), g), test, density(test)) for g in (GROUP, BARE)
    )
    assert with_atoms < without / 5


def test_atoms_that_explain_nothing_do_no_harm():
    x, test = rand(60, 3), rand(300, 3, seed=1)
    field = igp.sample_prior(BARE, kernel="spectral", lengthscale=1.5)
    errors = [rmse(igp.fit(x, field(x)[0], g), test, field(test)[0]) for g in (GROUP, BARE)]
    assert errors[0] < 1.2 * errors[1]


def test_the_product_rule_against_finite_differences():
    kernel = igp.InvariantGP(rand(5, 3), rand(5), GROUP).covar_module.requires_grad_(False)
    (x, y, dx, dy), step = rand(4, 6, 3, seed=2), 1e-5

    def slope(points):
        return (
            kernel(x + step * dx, points).to_dense() - kernel(x - step * dx, points).to_dense()
        ) / (2 * step)

    close(slope_covariance(kernel, Slopes(x, dx), y), slope(y), 1e-4)
    mixed = (slope(y + step * dy) - slope(y - step * dy)) / (2 * step)
    close(
        slope_covariance(kernel, Slopes(x, dx), Slopes(y, dy)),
        mixed,
        1e-4 * float(mixed.abs().max()),
    )


@pytest.fixture(scope="module")
def large():
    x = rand(6000, 3)
    rough = torch.exp(-6 * GROUP.distance(x, NUCLEI[0])) * igp.FourierBasis(GROUP, 900)(x)[:, -1]
    return igp.fit(x, density(x) + 0.1 * rough, GROUP, max_functions=64)


def test_the_finite_rank_model_holds_cusps_with_few_waves(large):
    x, test = rand(6000, 3), rand(500, 3, seed=1)
    with pytest.warns(igp.TruncationWarning):
        waves_alone = igp.fit(x, density(x), BARE, max_functions=64)
    assert rmse(large, test, density(test)) < rmse(waves_alone, test, density(test)) / 3


def test_its_intervals_are_wide_at_nuclei_and_narrow_between(large):
    near, far = large.predict([[0.03, 0.02, 0.0], [0.5, 0.5, 0.5]])[1]
    assert near > 10 * far


def test_its_transforms_equal_direct_sums(large):
    nodes = grid_nodes((14, 14, 14))
    direct = torch.cat([torch.stack(large.predict(part)) for part in nodes.split(1000)], 1)
    close(torch.stack(large.predict(nodes)), direct, 1e-7)
    close(torch.stack(large.predict_grid((14, 14, 14))).flatten(1), direct, 1e-7)
    series = igp.fourier_transform(large.basis, large.mean_on_grid((64, 64, 64)))
    close(large.coefficients()[0][0], series, 1e-5)


@pytest.mark.parametrize("kind", ["orbifold", "spectral", "lattice", "finite rank"])
def test_samples_at_many_points_are_those_at_few(kind, large):
    draw = (
        igp.sample_posterior(large)
        if kind == "finite rank"
        else igp.sample_prior(GROUP, kernel=kind)
    )
    nodes = grid_nodes((38, 38, 38))
    close(draw(nodes)[:, ::501], draw(nodes[::501]), 1e-8)
