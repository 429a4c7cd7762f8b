"""What every model promises, whichever family it is of and however it was made."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import cache

import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import invariant_gp as igp
from invariant_gp.models.training import train
from invariant_gp.scoring import scores
from invariant_gp.support.arrays import grid_nodes
from tests.helpers import bumps, cartesian_gradient, close, rand

GROUP = igp.wallpaper_group("p4mm", (2, 2, 90))
FIELD = bumps(GROUP, width=0.15)
CRYSTAL = igp.CrystalGroup.from_structure(bulk("NaCl", "rocksalt", a=5.6))


def noise(*shape, seed=1):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def noisy(count, outputs=1, columns=2):
    x = rand(count, columns)
    signal = FIELD(x)[:, None] * torch.arange(1, outputs + 1) + x[:, 2:].sum(1, keepdim=True)
    return x, 30 + 7 * (signal + 0.1 * noise(count, outputs))


def cusp(x):
    return 5 * torch.exp(-6 * GROUP.distance(x, [0.2, 0.3]))


def ions(x):
    distances = CRYSTAL.distance(x, [[0, 0, 0], [0.5, 0.5, 0.5]])
    return torch.exp(-3 * distances) @ torch.tensor([3.0, 1.0]).double() + 0.002 * noise(len(x))


def quietly(build):
    def built():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", igp.TruncationWarning)
            return build()

    return built


def adsorbed(**options):
    space = igp.Adsorption(fcc111("Cu", (2, 2, 2), vacuum=7), "O", **options)
    return igp.minimize(EMT(), space, budget=3).model


KINDS = {
    "dense": lambda: igp.fit(*noisy(30), GROUP),
    "finite rank": lambda: igp.fit(*noisy(2500), GROUP),
    "truncated": quietly(
        lambda: igp.fit(rand(2500, 2), cusp(rand(2500, 2)), GROUP, max_functions=64)
    ),
    "gradients": lambda: igp.fit(
        *noisy(12),
        GROUP,
        gradients=7 * cartesian_gradient(FIELD, GROUP, rand(12, 2)) + noise(12, 2),
    ),
    "known noise": lambda: igp.fit(*noisy(30), GROUP, noise_variance=0.49),
    "known noise, finite rank": lambda: igp.fit(*noisy(2500), GROUP, noise_variance=0.49),
    "further columns": lambda: igp.fit(*noisy(30, columns=3), GROUP),
    "outputs": lambda: igp.fit(*noisy(30, 3), GROUP),
    "outputs, finite rank": lambda: igp.fit(*noisy(2500, 3), GROUP),
    "nuclei": lambda: igp.fit(rand(40, 3), ions(rand(40, 3)), CRYSTAL),
    "nuclei, finite rank": quietly(
        lambda: igp.fit(rand(2500, 3), ions(rand(2500, 3)), CRYSTAL, max_functions=64)
    ),
    "pairs": adsorbed,
    "all atoms": lambda: adsorbed(flexible=True),
    "baseline": lambda: igp.fit(*noisy(8), GROUP, baseline=igp.fit(*noisy(40), GROUP)),
}
built = cache(lambda kind: KINDS[kind]())


@pytest.fixture(params=KINDS)
def model(request):
    return deepcopy(built(request.param))


def points(model, count=5, seed=7):
    x = rand(count, model.input_dim, seed=seed)
    return x if model.group else model.train_inputs[0][0] + 0.3 * (x - 0.5)


def moments(model, x):
    return torch.stack(model.predict(x)).reshape(2, len(x), -1)


def agree(actual, expected, model, share=1e-6):
    close(actual, expected, share * float(model.output_scale.max()))


def test_predict_is_the_posterior(model):
    posterior = model.posterior(points(model))
    agree(
        moments(model, points(model)),
        torch.stack([posterior.mean, posterior.variance.sqrt()]),
        model,
    )
    agree(model.mean_at(points(model)), posterior.mean, model)


def test_it_is_invariant(model):
    if model.group is None:
        x = points(model).view(5, -1, 3)
        exchanged = x[:, [1, 0, *range(2, x.shape[1])]]
        agree(model.predict(exchanged.flatten(1))[0], model.predict(x.flatten(1))[0], model)
        return
    further = [0.2] * (model.input_dim - model.group.dim)
    assert igp.invariance_error(model, model.group, further=further, num_points=4) < 1e-6


def test_observation_noise_is_in_botorchs_units(model):
    x = points(model)
    plain = model.posterior(x).variance
    given = torch.full_like(plain, 0.25)
    added = model.posterior(x, observation_noise=given).variance - plain
    close(added / model.output_scale**2, 0.25, 1e-6)
    added = model.posterior(x, observation_noise=True).variance - plain
    close(added / model.output_scale**2, (model.noise_std / model.output_scale) ** 2, 1e-6)


def test_output_indices_subsets_and_transforms(model):
    x, last = points(model), model.num_outputs - 1
    whole = model.posterior(x)
    agree(model.posterior(x, output_indices=[last]).mean, whole.mean[:, [last]], model)
    for outputs in ([last], sorted({0, last})):
        agree(moments(model.subset_output(outputs), x), moments(model, x)[..., outputs], model)
    weights = -torch.arange(1.0, last + 2).double()
    transformed = model.posterior(x, posterior_transform=ScalarizedPosteriorTransform(weights))
    agree(transformed.mean[:, 0], whole.mean @ weights, model)


def test_conditioning_is_bayes_rule_and_gives_a_whole_model(model, tmp_path):
    x = points(model)
    mean, std = moments(model, x)
    given = (std[:1] / model.output_scale).square().mean().expand(1, model.num_outputs)
    updated = model.condition_on_observations(x[:1], mean[:1] + std[:1], noise=given)
    for i in range(model.num_outputs):
        covariance = model.posterior(x, output_indices=[i]).distribution.covariance_matrix
        gain = covariance[1:, 0] / (covariance[0, 0] + given[0, i] * model.output_scale[i] ** 2)
        found = updated.posterior(x[1:], output_indices=[i])
        agree(found.mean[:, 0], mean[1:, i] + gain * std[0, i], model, 1e-5)
        agree(
            found.variance[:, 0].sqrt(),
            (std[1:, i] ** 2 - gain * covariance[1:, 0]).sqrt(),
            model,
            1e-5,
        )
    updated = model.condition_on_observations(x[:1], mean[:1] + std[:1])
    assert type(updated) is type(model)
    igp.save(updated, tmp_path / "model")
    agree(moments(igp.load(tmp_path / "model"), x), moments(updated, x), model)


def test_fantasies_are_differentiable_and_keep_the_variance_elsewhere(model):
    x, new = points(model), points(model, 2, seed=9)[:, None].requires_grad_()
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    variance = fantasy.posterior(x).variance
    assert variance.shape == (3, 2, len(x), model.num_outputs)
    assert (variance <= 1.0001 * model.posterior(x).variance).all()
    assert (variance / model.posterior(x).variance).amax() > 0.5
    assert torch.autograd.grad(variance.sum(), new)[0].abs().max() > 0


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_derivatives_are_right_in_and_after_any_mode(model, mode):
    x = points(model)
    with mode():
        within = model.predict_gradient(x)[0].reshape(len(x), model.input_dim, -1)[..., 0]
        model.predict(x)
    expected = cartesian_gradient(lambda z: moments(model, z)[0, :, 0], model.group, x)
    assert expected.abs().max() > 0
    agree(within.clone(), expected, model, 1e-5)


def test_no_cache_outlives_a_hyperparameter(model):
    x = points(model)
    before = moments(model, x), model.posterior(x).mean
    for parameter in model.parameters():
        parameter.data += 0.3
    agree(moments(model, x), moments(deepcopy(model), x), model)
    agree(model.posterior(x).mean, deepcopy(model).posterior(x).mean, model)
    assert not torch.allclose(moments(model, x), before[0], rtol=1e-9)


def test_a_state_dict_restores_it(model):
    x, state = points(model), deepcopy(model.state_dict())
    expected = moments(model, x)
    for parameter in model.parameters():
        parameter.data += 0.3
    model.predict(x)
    model.load_state_dict(state)
    agree(moments(model, x), expected, model)


def test_it_is_a_gpytorch_model(model):
    if isinstance(model, igp.FourierGP):
        pytest.skip("It holds sufficient statistics in place of points")
    mll = ExactMarginalLogLikelihood(model.likelihood, model.requires_grad_().train())
    value = mll(model(*model.train_inputs), model.train_targets).sum()
    slopes = torch.autograd.grad(value, list(model.parameters()), materialize_grads=True)
    assert value.isfinite()
    assert any(slope.any() for slope in slopes)


def test_samples_scatter_around_the_mean(model):
    x = points(model)
    mean, std = moments(model, x)
    draws = igp.sample_posterior(model, 200, seed=1)(x).reshape(200, len(x), -1)
    assert ((draws.mean(0) - mean).abs() < 0.4 * std).all()
    # A sample of a truncated series lacks the unresolved part, which the deviation includes.
    least = 0.05 if getattr(model, "truncated", False) else 0.6
    assert ((least * std < draws.std(0)) & (draws.std(0) < 1.6 * std)).all()


@pytest.mark.parametrize(
    "x", [grid_nodes((48, 48)), rand(100, 2).repeat(25, 1)], ids=["grid", "repeats"]
)
def test_independent_repeats_each_count(x):
    model = igp.fit(x, FIELD(x) + 0.1 * noise(len(x)), GROUP)
    close(model.noise_std, 0.1, 0.005)
    assert scores(FIELD(x), *model.predict(x))["coverage"] > 0.88


def test_symmetry_copies_count_once():
    sites = rand(300, 2)
    x, y = GROUP.orbit(sites).flatten(0, 1), (FIELD(sites) + 0.1 * noise(300)).repeat_interleave(8)
    model = igp.fit(x, y, GROUP)
    assert model.num_points == 300
    close(model.noise_std, 0.1, 0.015)


@pytest.mark.parametrize("count", [20, 2100])
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_fit_in_any_mode(count, mode):
    with mode():
        model = igp.fit(*noisy(count), igp.wallpaper_group("p4mm", (2, 2, 90)))
    close(model.predict(rand(3, 2))[0], igp.fit(*noisy(count), GROUP).predict(rand(3, 2))[0], 1e-6)


def test_empty_chunks_are_passed_over():
    x, y = noisy(400)
    whole, chunked = (
        igp.fit_chunks(c, GROUP, max_functions=64)
        for c in ([(x, y)], [([], []), (x[:0], y[:0]), (x, y)])
    )
    close(chunked.predict(x)[0], whole.predict(x)[0])


def test_a_warm_start_takes_hyperparameters_and_keeps_its_own_data():
    x = rand(9, 3)
    x[-1, 2] = 4
    y, slopes = FIELD(x) + x[:, 2], cartesian_gradient(lambda z: FIELD(z) + z[:, 2], GROUP, x)
    old = igp.fit(x[:-1], y[:-1], GROUP, gradients=slopes[:-1])
    new = igp.InvariantGP(x, y, GROUP, train_gradients=slopes)
    new.load_state_dict(old.state_dict())
    lengthscales = [m.covar_module.prior.base_kernel.base_kernel.lengthscale for m in (old, new)]
    close(*lengthscales)
    close(new.predict(x)[0], y, 0.02)
    close(new.predict_gradient(x)[0], slopes, 0.1)


def test_intervals_are_calibrated_on_a_field_that_is_not_stationary():
    x, test = rand(2, 200, 2)
    plain = igp.InvariantGP(x, cusp(x), GROUP)
    train(plain)
    fitted = igp.fit(x, cusp(x), GROUP)
    assert abs((fitted.predict(test)[1] / plain.predict(test)[1]).median() - 1) > 0.1
    assert 0.92 <= scores(cusp(test), *fitted.predict(test))["coverage"] <= 0.99


def test_threads_share_neither_seeds_nor_warning_filters():
    expected, filters, done = (
        igp.sample_prior(GROUP, seed=3)(rand(4, 2)),
        list(warnings.filters),
        threading.Event(),
    )

    def work(_):
        igp.fit(*noisy(10), GROUP)
        return [igp.sample_prior(GROUP, seed=3)(rand(4, 2)) for _ in range(5)]

    def disturb():
        while not done.wait(1e-4):
            torch.rand(3)

    with ThreadPoolExecutor(3) as pool:
        pool.submit(disturb)
        try:
            draws = sum(pool.map(work, range(4)), [])
        finally:
            done.set()
    close(torch.stack(draws), expected, 0)
    assert warnings.filters == filters


def test_a_group_from_atoms_without_periodic_flags():
    group = igp.CrystalGroup.from_structure(Atoms("Po", cell=[3.35] * 3))
    close(igp.fit(rand(9, 3), [2.0] * 9, group).predict(rand(3, 3))[0], 2, 1e-6)
