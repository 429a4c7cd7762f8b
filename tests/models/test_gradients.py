import math

import pytest
import torch

import invariant_gp as igp
from tests.helpers import DATA, bumps, cartesian_gradient, close, rand, rmse

GROUP = igp.wallpaper_group("p3m1", (2.8, 2.8, 60))
FIELD = bumps(GROUP, width=0.17)
X, TEST = rand(10, 2), rand(100, 2, seed=1)
KERNELS = pytest.mark.parametrize("kernel", ["orbifold", "spectral"])


@KERNELS
def test_a_gradient_acts_as_two_close_values_do(kernel):
    slopes = cartesian_gradient(FIELD, GROUP, X[:3])
    model = igp.InvariantGP(
        X[:3], FIELD(X[:3]), GROUP, kernel=kernel, train_gradients=slopes, outcome_transform=None
    )
    prior, step = model.covar_module.prior, 1e-4
    steps = step * GROUP.cell.inverse()
    points = torch.cat([X[:3], *((X[:3, None] + sign * steps).flatten(0, 1) for sign in (1, -1))])
    difference = torch.cat([torch.eye(6), -torch.eye(6)], 1).double() / (2 * step)
    observe = torch.block_diag(torch.eye(3).double(), difference)
    slope_noise = model.covar_module.raw_noise.exp() / GROUP.domain.size**2
    noise = torch.cat([model.likelihood.noise.expand(3), slope_noise.expand(6)])
    covariance = observe @ prior(points).to_dense() @ observe.T + noise.diag()
    cross = prior(TEST, points).to_dense() @ observe.T
    solved = torch.linalg.solve(covariance, cross.T)
    mean, std = model.predict(TEST)
    close(mean, solved.T @ torch.cat([FIELD(X[:3]), slopes.flatten()]), 1e-5)
    close(std**2, prior(TEST, diag=True) - (cross * solved.T).sum(1), 1e-5)


@KERNELS
def test_forces_for_some_points_and_at_special_positions(kernel):
    gains = []
    for seed in range(3):
        x = torch.cat(
            [rand(10, 2, seed=seed), torch.tensor([[0, 0], [1, 1], [0.6, 0.6]]).double() / 3]
        )
        forces = -cartesian_gradient(FIELD, GROUP, x)
        forces[:2], forces[3, 0] = math.nan, math.nan
        plain, model = (
            igp.fit(x, FIELD(x), GROUP, kernel=kernel, forces=f) for f in (None, forces)
        )
        gains.append(rmse(plain, TEST, FIELD(TEST)) / rmse(model, TEST, FIELD(TEST)))
    assert min(gains) > 1
    assert sorted(gains)[1] > 3
    for result in model.predict_gradient([[0, 0], [2 / 3, 2 / 3]]):
        close(result, 0, 1e-6)


@KERNELS
@pytest.mark.parametrize("observed", [False, True])
def test_predicted_gradients_match_autograd_and_differences(kernel, observed):
    x, test = rand(2, 12, 3)

    def function(points):
        return FIELD(points) * (1 + points[:, 2])

    gradients = cartesian_gradient(function, GROUP, x) if observed else None
    model = igp.fit(x, function(x), GROUP, kernel=kernel, gradients=gradients)
    mean, std = model.predict_gradient(test)
    close(mean, cartesian_gradient(lambda p: model.predict(p)[0], GROUP, test), 1e-6)
    steps = 1e-3 * model.directions()
    pairs = torch.stack([test[:, None] + steps, test[:, None] - steps], 2)
    covariance = model.posterior(pairs).distribution.covariance_matrix
    variance = (covariance * torch.tensor([[1, -1], [-1, 1]])).sum((-1, -2)) / 4e-6
    close(std / variance.sqrt(), 1, 0.02)


def test_forces_halve_the_calculations_on_the_adsorbate():
    group = igp.CrystalGroup.from_surface(DATA / "pt111.vasp")
    table = igp.read_table(DATA / "o_on_pt111.csv", group, forces=["fx", "fy"])
    x, y = table.X, table.Y
    with_forces = igp.fit(x[:10], y[:10], group, forces=table.forces[:10])
    assert rmse(with_forces, x[300:], y[300:]) < rmse(
        igp.fit(x[:20], y[:20], group), x[300:], y[300:]
    )


def test_bad_gradients_name_the_cause():
    with pytest.raises(ValueError, match="either gradients or forces"):
        igp.fit(X, FIELD(X), GROUP, gradients=X, forces=X)
    with pytest.raises(ValueError, match="NaN where unknown"):
        igp.fit(X, FIELD(X), GROUP, gradients=X[:3])


@pytest.mark.parametrize("mistake", ["sign", "fractional"])
def test_gradients_that_contradict_the_values_are_noticed(mistake):
    x = rand(25, 2)
    slopes = cartesian_gradient(FIELD, GROUP, x)
    with pytest.warns(UserWarning, match="gradients disagree"):
        igp.fit(
            x, FIELD(x), GROUP, gradients=-slopes if mistake == "sign" else slopes @ GROUP.cell.T
        )
