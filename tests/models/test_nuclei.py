import pytest
import torch
from ase.build import bulk

import invariant_gp as igp
from invariant_gp.kernels.base import Slopes, slope_covariance
from invariant_gp.kernels.pair import log_normal
from invariant_gp.kernels.radial import CORE_RADIUS_PRIOR, PEAK_DECAY_PRIOR
from invariant_gp.models.data import read_data
from invariant_gp.models.outliers import find_outliers
from invariant_gp.models.training import calibrate
from invariant_gp.scoring import split_by_orbit
from invariant_gp.support.arrays import grid_nodes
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


def test_a_cusp_with_one_neighbour_on_its_flank_is_no_outlier_even_without_the_atoms():
    x = rand(100, 3)
    assert not find_outliers(read_data(x, density(x), None, None, 3), BARE).any()


def test_atoms_that_explain_nothing_do_no_harm():
    x, test = rand(60, 3), rand(300, 3, seed=1)
    field = igp.sample_prior(BARE, kernel="spectral", lengthscale=1.5)
    errors = [rmse(igp.fit(x, field(x)[0], g), test, field(test)[0]) for g in (GROUP, BARE)]
    assert errors[0] < 1.2 * errors[1]


def test_a_cusp_is_not_carried_on_inside_the_nearest_point():
    x = rand(300, 3)
    x = x[GROUP.distance(x, NUCLEI).amin(1) > 0.35][:150]
    radii = GROUP.distance(x, NUCLEI)
    model = igp.fit(x, (torch.exp(-2 * radii) / radii**3).sum(1), GROUP)
    cores = log_normal(model.covar_module.kernels[1].base_kernel.raw_core, *CORE_RADIUS_PRIOR)
    assert cores.min() > 0.35 - 1e-6


def test_calibration_steepens_the_peaks_by_what_few_points_flatter():
    x, places = rand(36, 3), torch.tensor([[0.02, 0.0, 0.0], [0.5, 0.5, 0.5]], dtype=torch.float64)
    model = igp.InvariantGP(x, density(x), GROUP)
    peaked = model.covar_module.kernels[0].base_kernel
    before = peaked.factor(places).detach()
    calibrate(model, GROUP)
    near, far = (peaked.factor(places) / before)[:, 0]
    assert near > 1.2 > 1 > far
    close(log_normal(peaked.raw_decay, *PEAK_DECAY_PRIOR), PEAK_DECAY_PRIOR[0] / (1 + 1.8 / 6))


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


def rough_density(x):
    """With ripples on one nucleus, which none of the first 64 waves can hold."""
    ripples = torch.exp(-6 * GROUP.distance(x, NUCLEI[0])) * igp.FourierBasis(GROUP, 900)(x)[:, -1]
    return density(x) + 0.1 * ripples


def wavy_density(x):
    """With a wave that only the last doubling holds. That gains hundreds of nats by it."""
    return rough_density(x) + 3e-3 * igp.FourierBasis(GROUP, 50)(x)[:, -1]


@pytest.fixture(scope="module")
def large():
    x = rand(6000, 3)
    with pytest.warns(igp.TruncationWarning):
        return igp.fit(x, wavy_density(x), GROUP, max_functions=64)


@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_decide_whether_a_basis_is_truncated(seed):
    x = rand(6000, 3)
    y = rough_density(x) * (1 + 1e-13 * rand(6000, seed=seed))
    assert not igp.fit(x, y, GROUP, max_functions=64).truncated


def test_the_finite_rank_model_holds_cusps_with_few_waves(large):
    x, test = rand(6000, 3), rand(500, 3, seed=1)
    with pytest.warns(igp.TruncationWarning):
        waves_alone = igp.fit(x, wavy_density(x), BARE, max_functions=64)
    truth = wavy_density(test)
    assert rmse(large, test, truth) < rmse(waves_alone, test, truth) / 3


@pytest.mark.filterwarnings("ignore::invariant_gp.TruncationWarning")
def test_it_equals_the_dense_gp_with_the_same_kernels():
    x, test = rand(200, 3), rand(20, 3, seed=1)
    Y = torch.stack([density(x), density(x) ** 2], 1) + 0.003 * torch.randn(200, 2)
    model = igp.fit_chunks([(x, Y)], GROUP, max_functions=32)
    for parameter in model.parameters():  # away from the optimum, where all slopes vanish
        parameter.data += 0.3 * torch.rand_like(parameter)

    def kernel(a, b):
        return (model.covar_module(a, b) + model.cores.kernel(a, b)).to_dense()

    z = ((Y - model.offset) / model.scale).T
    covariance = kernel(x, x) + model.noise[:, None, None] * torch.eye(200)
    expected = torch.distributions.MultivariateNormal(0 * z, covariance).log_prob(z).sum()
    found, parameters = model.log_evidence(), list(model.parameters())
    close(found, expected, 1e-4)
    for ours, theirs in zip(
        *(torch.autograd.grad(e, parameters) for e in (found, expected)), strict=True
    ):
        close(ours, theirs, 1e-4)
    factor = torch.linalg.cholesky(covariance)  # on two threads, MKL can fail at a batched LU
    means = (kernel(test, x) @ torch.cholesky_solve(z[..., None], factor))[..., 0].T
    close(model.predict(test)[0], model.offset + model.scale * means, 1e-7)
    explained = kernel(test, x) @ torch.cholesky_solve(kernel(x, test), factor)
    variances = (kernel(test, test) - explained).diagonal(0, 1, 2).T * model.scale**2
    close(model.predict(test)[1], (variances + model.unresolved_at(test)).sqrt(), 1e-7)
    second = model.subset_output([1])
    close(second.predict(test)[0], model.predict(test)[0][:, 1])
    close(second.cores.kernel(test).to_dense(), model.cores.kernel(test).to_dense()[1:])


def test_its_cores_stay_wide_even_at_a_cusp(large):
    radii = log_normal(large.cores.kernel.base_kernel.raw_core, *CORE_RADIUS_PRIOR)
    close(radii.min(), 0.3, 1e-7)  # GPyTorch keeps bounds in float32


def test_its_intervals_are_wide_at_nuclei_and_narrow_between(large):
    near, far = large.predict([[0.03, 0.02, 0.0], [0.5, 0.5, 0.5]])[1]
    assert near > 10 * far


def test_its_transforms_equal_direct_sums(large):
    nodes = grid_nodes((14, 14, 14))
    direct = torch.cat([torch.stack(large.predict(part)) for part in nodes.split(1000)], 1)
    close(torch.stack(large.predict(nodes)), direct, 1e-7)
    close(torch.stack(large.predict_grid((14, 14, 14))).flatten(1), direct, 1e-7)
    series = igp.fourier_transform(large.basis, large.mean_on_grid((128, 128, 128)))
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


def test_more_points_lower_the_error_and_one_more_changes_it_little():
    x, test = rand(2001, 3), rand(500, 3, seed=1)
    y, truth = density(x), density(test)
    y += 1e-3 * y.std() * torch.randn(2001)  # so that the errors are more than rounding
    errors = [rmse(igp.fit(x[:n], y[:n], GROUP), test, truth) for n in (500, 2000, 2001)]
    assert errors[1] < errors[0]
    assert errors[2] < 1.15 * errors[1]


def test_of_too_many_points_those_that_matter_are_held(monkeypatch):
    for name, count in {
        "TRAINING_POINTS": 150,
        "MAX_HELD_POINTS": 300,
        "ADDED_PER_ROUND": 50,
    }.items():
        monkeypatch.setattr(f"invariant_gp.models.training.subsets.{name}", count)
    x = rand(2500, 3)
    y = rough_density(x)  # a plain density is fitted down to the noise floor by any 300 points
    model = igp.fit(x, y, GROUP)
    with monkeypatch.context() as patch:
        patch.setattr("invariant_gp.models.training.subsets.ADDED_PER_ROUND", 0)
        at_random = igp.fit(x, y, GROUP)
    assert len(model.train_targets) == 300
    assert rmse(model, x, y) < 0.8 * rmse(at_random, x, y)
    noisy = igp.fit(x, density(x) + 0.05 * density(x).std() * torch.randn(2500), GROUP)
    assert isinstance(noisy, igp.FourierGP)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_dense_model_has_the_series_of_the_finite_rank_one(outputs):
    x = rand(60, 3)
    model = igp.fit(x, torch.stack([density(x), -2 * density(x)], 1)[:, :outputs], GROUP)
    grid = model.mean_on_grid((60, 60, 60))
    close(model.mean_on_grid((6, 6, 6)), model.predict(grid_nodes((6, 6, 6)).view(6, 6, 6, 3))[0])
    mean, root = model.coefficients()
    assert not model.truncated
    assert mean.shape == root.shape[:2] == (outputs, len(model.basis.eigenvalues))
    close(mean[0], igp.fourier_transform(model.basis, grid.view(60, 60, 60, -1)[..., 0]), 2e-5)

    nodes, labels = GROUP.grid_orbits((32, 32, 32))
    with torch.no_grad():
        joint = model.posterior(nodes, [0]).distribution.covariance_matrix
    weights = model.basis(nodes)[:, :4] * labels.bincount()[:, None] / len(labels)
    expected = (weights.T @ joint @ weights).diagonal()
    close((root[0].T @ root[0]).diagonal()[:4] / expected, 1, 0.05)


def test_the_intervals_cover_at_all_electron_cusps(real_data):
    field = igp.read_field(real_data / "fields" / "MgO_slab_endpoint.cube")
    train, test = split_by_orbit(field.X, field.group, 1)
    model = igp.fit(field.X[train[:500]], field.Y[train[:500]], field.group)
    radii = field.group.distance(field.X[test], field.group.atoms.get_scaled_positions()).amin(1)
    mean, std = model.predict(field.X[near := test[radii < 0.7]])
    assert ((mean - field.Y[near]).abs() < 1.96 * std).double().mean() > 0.9
    mean, std = model.predict(field.X[vacuum := test[radii > 3][:1000]])
    assert ((mean - field.Y[vacuum]).abs() < 1.96 * std).double().mean() > 0.9
