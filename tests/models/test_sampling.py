import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

import invariant_gp as igp
from tests.helpers import bumps, cartesian_gradient, close, rand

GROUP = igp.wallpaper_group("p3")
X = rand(8, 2)


@pytest.mark.parametrize(
    ("name", "nu", "kernel"),
    [
        ("orbifold", 2.5, igp.OrbifoldKernel(GROUP)),
        ("orbifold", 1.5, igp.OrbifoldKernel(GROUP, MaternKernel(1.5))),
        ("orbifold", math.inf, igp.OrbifoldKernel(GROUP, RBFKernel())),
        ("spectral", 1.7, igp.SpectralKernel(GROUP, 1.7, 1024)),
        ("lattice", 2.5, igp.LatticeKernel(GROUP)),
    ],
)
def test_prior_samples_have_the_kernels_covariance(name, nu, kernel):
    getattr(kernel, "base_kernel", kernel).lengthscale = 0.2
    samples = igp.sample_prior(GROUP, 8000, lengthscale=0.2, nu=nu, kernel=name)
    close(samples(X).T.cov(), kernel(X).to_dense(), 0.1)
    error = igp.invariance_error(lambda x: samples(x)[0], GROUP, num_points=8)
    assert error > 0.5 if name == "lattice" else error < 1e-10


def test_samples_are_fixed_seeded_differentiable_functions():
    state = torch.get_rng_state()
    first, again, other = (igp.sample_prior(GROUP, 2, seed) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first(X), again(X.tolist()))
    assert (first(X) - other(X)).abs().max() > 0.5
    close(first(torch.cat([rand(3000, 2), X]))[:, 3000:], first(X))
    assert first(X.view(2, 4, 2)).shape == (2, 2, 4)
    assert torch.autograd.gradcheck(first, X[:2].clone().requires_grad_())


@pytest.mark.parametrize("kernel", ["orbifold", "spectral"])
@pytest.mark.parametrize("case", ["plain", "further", "outputs", "gradients", "broken"])
def test_posterior_samples_have_the_posteriors_moments(kernel, case):
    x, test = rand(2, 10, 3 if case == "further" else 2, seed=2)
    field = bumps(GROUP, width=0.12)
    y = 7 + 5 * (torch.stack([field(x), field(-x)], 1) if case == "outputs" else field(x))
    gradients = 5 * cartesian_gradient(field, GROUP, x) if case == "gradients" else None
    model = igp.InvariantGP(
        x, y, GROUP, kernel=kernel, train_gradients=gradients, symmetry_breaking=case == "broken"
    )
    samples, (mean, std) = igp.sample_posterior(model, 2000), model.predict(test)
    close((samples(test).mean(0) - mean) / std, 0, 0.12)
    close(samples(test).std(0) / std, 1, 0.2)
    if case != "broken":
        turned = torch.cat([test[:, :2] @ GROUP.rotations[1].T, test[:, 2:]], 1)
        close(samples(turned) / 5, samples(test) / 5)


def test_bad_arguments():
    with pytest.raises(ValueError, match="kernel='spectral'"):
        igp.sample_prior(GROUP, nu=2.0)
    with pytest.raises(ValueError, match="positive"):
        igp.sample_prior(GROUP, lengthscale=0)


def test_one_sample_is_the_first_of_several():
    group, x = igp.wallpaper_group("p6"), rand(9, 2)
    close(igp.sample_prior(group, 1)(x)[0], igp.sample_prior(group, 2)(x)[0])


def test_a_short_lengthscale_is_given_or_warned_of():
    group, options = igp.space_group(1), {"kernel": "spectral", "nu": math.inf}
    samples = igp.sample_prior(group, 8, lengthscale=0.04, **options)
    x, step = rand(100, 3), torch.tensor([1e-4, 0, 0])
    slopes = (samples(x + step) - samples(x)) / (1e-4 * float(group.cell[0, 0]))
    close(1 / slopes.std(), 0.04, 0.004)
    with pytest.warns(igp.TruncationWarning, match="too smooth"):
        igp.sample_prior(GROUP, lengthscale=0.001, **options)
