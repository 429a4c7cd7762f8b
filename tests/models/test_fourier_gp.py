import pytest
import torch

import invariant_gp as igp
from invariant_gp.scoring import scores
from invariant_gp.support.arrays import grid_nodes
from tests.helpers import bumps, close, rand, rmse

GROUP = igp.wallpaper_group("p6")


@pytest.mark.parametrize(
    "group", [igp.line_group("p1m"), GROUP, igp.space_group("I4_1"), igp.space_group("P2_13")]
)
@pytest.mark.parametrize("on_grid", [False, True])
@pytest.mark.filterwarnings("ignore::invariant_gp.TruncationWarning")
def test_equals_the_dense_gp(group, on_grid):
    x = rand(300, group.dim)
    x = (x * 24).floor() / 24 + 0.01 if on_grid else x
    y = 5 + 3 * bumps(group, width=0.15)(x) + 0.1 * torch.randn(300)
    model = igp.fit_chunks([(x[:100], y[:100]), (x[100:], y[100:])], group, max_functions=64)
    model.truncated = False
    z = (y - y.mean()) / y.std(correction=0)
    dense = igp.InvariantGP(
        x, z, group, None, model.likelihood, model.covar_module, outcome_transform=None
    )
    test = torch.cat([rand(3000, group.dim, seed=1), grid_nodes((5,) * group.dim)])
    mean, std = (part.flatten() * y.std(correction=0) for part in dense.predict(test))
    for rows in (slice(50), slice(None)):  # by direct sums, and by the non-uniform FFT
        close(
            torch.stack(model.predict(test[rows])),
            torch.stack([mean + y.mean(), std])[:, rows],
            1e-8,
        )
    grids = torch.stack(model.predict_grid((5,) * group.dim)).flatten(1)
    close(grids, torch.stack([mean + y.mean(), std])[:, 3000:], 1e-8)
    for ours, theirs in zip(
        model.predict_gradient(test[:9]), dense.predict_gradient(test[:9]), strict=True
    ):
        close(ours, theirs * y.std(correction=0), 1e-7)

    covariance = model.covar_module(x).to_dense()[0] + model.noise * torch.eye(300)
    expected = torch.distributions.MultivariateNormal(0 * z, covariance).log_prob(z)
    found = model.log_evidence()
    close(found, expected, 1e-7)
    parameters = list(model.parameters())
    for ours, theirs in zip(
        *(torch.autograd.grad(e, parameters) for e in (found, expected)), strict=True
    ):
        close(ours, theirs, 1e-6)


def test_fit_switches_by_itself_and_says_so(caplog):
    x, field = rand(20_000, 2), bumps(GROUP, width=0.1)
    model = igp.fit(x, torch.stack([field(x), -field(x)], 1) + 0.1 * torch.randn(20_000, 2), GROUP)
    assert isinstance(model, igp.FourierGP)
    assert "all 20000 points" in caplog.text
    assert not model.truncated
    close(model.noise_std, 0.1, 0.003)
    assert rmse(model, x[:99] + 0.3, field(x[:99] + 0.3)[:, None] * torch.tensor([1, -1])) < 0.01


def test_noise_free_data_stop_at_the_noise_floor():
    x, field = rand(3000, 2), bumps(GROUP)
    close(igp.fit(x, field(x), GROUP).noise_std / field(x).std(), 1e-4, 1e-6)


def test_known_noise_weights_the_points():
    x, field = rand(4000, 2), bumps(GROUP)
    noise = torch.tensor([0.01, 1.0]).repeat(2000)
    model = igp.fit(x, field(x) + noise * torch.randn(4000), GROUP, noise_variance=noise**2)
    assert rmse(model, x + 0.3, field(x + 0.3)) < 0.003


def test_truncation_at_a_cusp_is_reported_and_covered():
    def cusp(x):
        return torch.exp(-12 * GROUP.distance(x, [0.2, 0.5]))

    x, test = rand(2, 6000, 2)
    with pytest.warns(igp.TruncationWarning, match="cusps"):
        model = igp.fit(x, cusp(x), GROUP, max_functions=128)
    assert 0.88 < scores(cusp(test), *model.predict(test))["coverage"] < 0.995


def test_constant_data_and_bad_chunks():
    close(igp.fit(rand(3000, 2), [7.0] * 3000, GROUP).predict(rand(5, 2))[0], 7, 1e-9)
    with pytest.raises(ValueError, match="empty"):
        igp.fit_chunks([], GROUP)
    with pytest.raises(ValueError, match="n x 2"):
        igp.fit_chunks([(rand(9, 3), rand(9))], GROUP)


def test_a_whole_grid_that_the_basis_resolves_has_intervals_as_narrow_as_its_errors(real_data):
    field = igp.read_field(real_data / "fields/EMD-3001_P21.map")
    mean, std = igp.fit(field.X, field.Y, field.group).predict(field.X[::100])
    assert (mean - field.Y[::100]).abs().max() < 2 * std.min()
    assert std.max() < 1e-3 * field.Y.std()
