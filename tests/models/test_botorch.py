import copy
import io
import pickle

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO

import invariant_gp as igp
from tests.helpers import bumps, cartesian_gradient, close, rand

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning"),
    pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning"),
    pytest.mark.filterwarnings("ignore:Sparse invariant checks"),  # in linear_operator
]

GROUP = igp.wallpaper_group("p4")
FIELDS = bumps(GROUP, width=0.15), bumps(GROUP, (0.4, 0.1), 0.15)
X, TEST = rand(14, 2), rand(5, 1, 2, seed=1)
IMAGES = TEST @ GROUP.rotations[1].T + 1


def values(x, outputs=1):
    return torch.stack([field(x) for field in FIELDS[:outputs]], -1)


def variational(kernel, x, y):
    return SingleTaskVariationalGP(x, y, num_outputs=y.shape[-1], covar_module=kernel)


def stock(kind, model=lambda kernel, x, y: SingleTaskGP(x, y, covar_module=kernel)):
    def build(x, y):
        batch = torch.Size([2] if y.shape[-1] == 2 else [])
        return model(ScaleKernel(kind(GROUP, batch_shape=batch), batch_shape=batch), x, y)

    return build


def transformed(x, y):
    transform, batch = igp.OrbifoldTransform(GROUP), torch.Size([2] if y.shape[-1] == 2 else [])
    kernel = MaternKernel(active_dims=range(transform.embedding.dimension), batch_shape=batch)
    return SingleTaskGP(x, y, covar_module=kernel, input_transform=transform)


EXACT = {
    "orbifold": lambda x, y: igp.InvariantGP(x, y, GROUP),
    "spectral": lambda x, y: igp.InvariantGP(x, y, GROUP, kernel="spectral"),
    "stock orbifold": stock(igp.OrbifoldKernel),
    "stock spectral": stock(igp.SpectralKernel),
    "transform": transformed,
}
CONDITIONABLE = EXACT | {
    "fourier": lambda x, y: igp.fit_chunks(
        [(x, y + 0.1 * rand(*y.shape))], GROUP, max_functions=64
    ),
    "gradients": lambda x, y: igp.InvariantGP(
        x, y, GROUP, train_gradients=cartesian_gradient(FIELDS[0], GROUP, x)
    ),
}
MODELS = CONDITIONABLE | {
    "variational orbifold": stock(igp.OrbifoldKernel, variational),
    "variational spectral": stock(igp.SpectralKernel, variational),
}


def each(models, without=()):
    names = [name for name in models if name not in without]
    return pytest.mark.parametrize("build", [models[name] for name in names], ids=names)


def assert_invariant_with_gradients(function):
    x = TEST.clone().requires_grad_()
    torch.manual_seed(0)  # constrained acquisitions draw at every call
    scores = function(x)
    assert torch.autograd.grad(scores.sum(), x)[0].abs().max() > 0
    torch.manual_seed(0)
    torch.testing.assert_close(function(IMAGES), scores, rtol=1e-4, atol=1e-6)


@each(MODELS)
def test_single_objective_acquisitions(build):
    model = build(X, values(X)).eval()
    assert_invariant_with_gradients(acquisition.LogExpectedImprovement(model, 1.0))
    assert_invariant_with_gradients(acquisition.qLogNoisyExpectedImprovement(model, X))
    bound = acquisition.UpperConfidenceBound(model, 2.0)
    point, best = optimize_acqf(bound, torch.tensor([[0.0, 0], [1, 1]]).double(), 1, 2, 32)
    assert best >= bound(TEST).max()
    close(bound(-point), best, 1e-6)


@each(CONDITIONABLE)
def test_knowledge_gradient_fantasies_and_conditioning(build):
    model = build(X, values(X))
    before = model.posterior(IMAGES[0])
    gradient = acquisition.qKnowledgeGradient(model, num_fantasies=4)
    assert_invariant_with_gradients(lambda x: gradient(torch.cat([x, X[:4].expand(5, 4, 2)], 1)))
    fantasy = model.fantasize(TEST[0], SobolQMCNormalSampler(torch.Size([3])))
    assert (fantasy.posterior(IMAGES[0]).variance < before.variance).all()
    noisy = model.posterior(IMAGES[0], observation_noise=True).variance
    updated = model.condition_on_observations(TEST[0], before.mean.detach() + 1).posterior(
        IMAGES[0]
    )
    close(updated.mean, before.mean + before.variance / noisy, 1e-6)


@each(MODELS, without=["gradients"])
@pytest.mark.parametrize("as_list", [False, True])
def test_several_outputs_constraints_and_hypervolume(build, as_list):
    Y = values(X, 2)
    model = ModelListGP(*(build(X, y[:, None]) for y in Y.T)) if as_list else build(X, Y)
    first = acquisition.GenericMCObjective(lambda samples, X=None: samples[..., 0])
    options = {"sampler": SobolQMCNormalSampler(torch.Size([16])), "cache_root": False}
    assert_invariant_with_gradients(
        acquisition.qLogNoisyExpectedImprovement(
            model.eval(), X, objective=first, constraints=[lambda y: y[..., 1]], **options
        )
    )
    assert_invariant_with_gradients(
        qLogNoisyExpectedHypervolumeImprovement(model, [-3, -3], X, **options)
    )


@each(MODELS)
def test_matheron_paths(build):
    model = build(X, values(X)).eval()
    paths, posterior = draw_matheron_paths(model, torch.Size([512])), model.posterior(TEST[:, 0])
    samples = paths(TEST[:, 0])
    close(paths(IMAGES[:, 0]), samples, 1e-8)
    close((samples.mean(0) - posterior.mean[:, 0]) / samples.std(0), 0, 0.25)
    close(samples.std(0) / posterior.variance[:, 0].sqrt(), 1, 0.3)


@each(MODELS)
def test_copies_after_a_posterior(build):
    model, fresh = build(X, values(X)).eval(), build(X, values(X))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.01
    # GPyTorch's variational strategy caches a graph, which no copy can take.
    with torch.set_grad_enabled(not isinstance(model, SingleTaskVariationalGP)):
        expected = model.posterior(TEST).mean
    buffer = io.BytesIO()
    torch.save(model.state_dict(), buffer)
    # BoTorch cannot keep the transforms of any variational model.
    options = {"keep_transforms": False} if isinstance(model, SingleTaskVariationalGP) else {}
    fresh.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())), **options)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), fresh):
        close(other.posterior(TEST).mean, expected, 1e-8)


@each(EXACT)
def test_above_512_points_with_several_outputs(build):
    x = rand(600, 2)
    model = build(x, values(x, 2))
    close(model.posterior(-x[:550]).mean, values(x[:550], 2), 0.2)
    assert model.posterior(-x[:550]).variance.shape == (550, 2)


@each(EXACT)
def test_stock_training(build):
    x = rand(40, 2)
    model = build(x, values(x) + 0.01 * torch.randn(40, 1))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    close(model.posterior(TEST).mean, values(TEST), 0.15)


def test_variational_training():
    x = rand(60, 2)
    model = MODELS["variational orbifold"](x, values(x))
    elbo = VariationalELBO(model.likelihood, model.model, num_data=60)
    fit_gpytorch_mll(elbo, optimizer_kwargs={"options": {"maxiter": 150}})
    close(model.posterior(TEST).mean, values(TEST), 0.3)


@pytest.mark.parametrize("outputs", [1, 2])
def test_batch_cross_validation(outputs):
    x = rand(25, 2)
    folds = gen_loo_cv_folds(x, values(x, outputs) + 0.01 * torch.randn(25, outputs))
    results = batch_cross_validation(
        igp.InvariantGP, ExactMarginalLogLikelihood, folds, model_init_kwargs={"group": GROUP}
    )
    assert (results.posterior.mean - results.observed_Y).abs().median() < 0.1


def test_transforms_that_move_the_coordinates_are_refused():
    x = rand(14, 3)
    with pytest.raises(ValueError, match="break the invariance"):
        igp.InvariantGP(x, values(x), GROUP, input_transform=Normalize(3))
    model = igp.InvariantGP(x, values(x), GROUP, input_transform=Normalize(3, indices=[2]))
    assert igp.invariance_error(model, GROUP, further=[0.5]) < 1e-10
    close(model.predict(x)[0], model.posterior(x).mean[:, 0], 1e-8)


def test_float32():
    model = igp.InvariantGP(X.float(), values(X).float(), GROUP)
    mean = model.posterior(TEST.float()).mean
    assert mean.dtype == torch.float32
    close(mean, igp.InvariantGP(X, values(X), GROUP).posterior(TEST).mean, 1e-3)
