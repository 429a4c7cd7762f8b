"""Finding hyperparameters."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache

import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import NumericalWarning
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn

from invariant_gp._arrays import ArrayLike
from invariant_gp.errors import TruncationWarning
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.models.data import equivalence_labels
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.statistics import accumulate, product_basis
from invariant_gp.representations.fourier import FourierBasis, shell_ends
from invariant_gp.symmetry.group import CrystalGroup

DECISIVE = 10.0  # a difference of log evidence that chance does not produce

_thread_pools = cache(ThreadpoolController)


@contextmanager
def quiet_numerics(small: bool = False) -> Iterator[None]:
    """Keep SciPy's idle threads from starving torch's, and routine jitter from warning.

    A `small` problem gains nothing from torch's threads either, and crawls if a core is busy.
    """
    torch.get_num_threads()  # torch sets up its pool on first use, which would undo the limit
    limits = {"blas": 1, "openmp": 1} if small else {"blas": 1}
    with _thread_pools().limit(limits=limits), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        yield


def _maximize(objective: Callable[[], Tensor], modules: Module, **options: float) -> float:
    parameters, bounds = get_parameters_and_bounds(modules, requires_grad=True)
    closure = ForwardBackwardClosure(lambda: -objective(), parameters)
    # BoTorch's `fit_gpytorch_mll` takes a stalled line search for a failure. With noise-free
    # data it only means that rounding hides any further gain.
    with quiet_numerics(), torch.enable_grad():
        result = scipy_minimize(closure, parameters, bounds, options={"maxls": 8, **options})
    modules.zero_grad()
    return -result.fval


def train(model: InvariantGP) -> float:
    """Maximise the posterior over hyperparameters; return the log evidence, their cost included."""
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    X, Y = model.train_inputs[0], model.train_targets
    with quiet_numerics(small=Y.shape[-1] <= 150):
        best = _maximize(lambda: mll(model(X), Y).sum(), mll, ftol=2e-5, maxiter=200)
    model.eval()
    # Measuring each prior from its peak makes models with different parameters comparable.
    peaks = [
        prior.log_prob(prior.mean) * get(module).numel()
        for _, module, prior, get, _ in model.named_priors()
    ]
    return best * Y.shape[-1] - float(sum(peaks))


def leave_one_out(model: InvariantGP) -> tuple[Tensor, Tensor]:
    """Errors and variances `batch x n` of predicting each standardised target from the others."""
    with quiet_numerics():
        factor, weights = model.training_system()
    variances = 1 / torch.cholesky_inverse(factor).diagonal(0, -2, -1)
    return weights[..., 0] * variances, variances


@torch.no_grad()
def calibrate(model: InvariantGP, group: CrystalGroup) -> None:
    """Rescale all variances, which leaves the mean alone, if leave-one-out intervals are off.

    Real fields are not stationary: a few points near nuclei set the evidence's variance. The
    scale stays as it is while 97% of the errors need between 1.96 and 2.17 (Gaussian) sigmas.
    """
    kernel = model.covar_module
    if not isinstance(model.likelihood, GaussianLikelihood) or isinstance(
        kernel, ConditionedKernel
    ):
        return
    X = model.train_inputs[0].reshape(-1, *model.train_inputs[0].shape[-2:])[0]
    labels = equivalence_labels(X, group)
    alone = labels.bincount()[labels] == 1  # an equivalent point would give the answer away
    errors, variances = leave_one_out(model)
    if alone.sum() < 50 or not errors.abs().amax(-1).all():
        return
    needed = (errors / variances.sqrt())[..., alone].abs().quantile(0.97, dim=-1)
    log_factor = 2 * torch.ones_like(needed).clamp(needed / 2.17, needed / 1.96).clamp(0.2, 5).log()
    for name, parameter in model.named_parameters():
        if name.endswith(("raw_outputscale", "raw_noise")):
            parameter += log_factor.view_as(parameter)


def train_on_chunks(
    chunks: Iterable[tuple[ArrayLike, ...]], group: CrystalGroup, nu: float, max_functions: int
) -> FourierGP:
    """Read the data once, then double the basis for as long as the evidence grows."""
    largest = FourierBasis.whole_shells(group, max_functions)
    products = product_basis(group, largest)
    statistics = accumulate(chunks, group, largest, products)
    ends = [*shell_ends(largest.eigenvalues).tolist(), len(largest.eigenvalues)]
    wanted = [
        max(max_functions >> k, 1) for k in reversed(range(max(2, max_functions.bit_length() - 6)))
    ]
    previous, evidence = None, -torch.inf
    for size in dict.fromkeys(next(end for end in ends if end >= n) for n in wanted):
        model = FourierGP(group, products, statistics, size, nu)
        gain = -evidence + (evidence := _train_fourier(model, previous))
        noise = model.likelihood.noise.detach()
        if noise.max() < 2e-8 or (gain < DECISIVE and model.noise.max() < 0.5):
            return model.eval()
        previous = model
    model.truncated = gain >= DECISIVE
    if model.truncated:
        warnings.warn(
            f"{size} basis functions leave {noise.max().sqrt():.2%} of the data's spread unresolved, "
            "as at sharp cusps. The standard deviations include it. Raise max_functions for more.",
            TruncationWarning,
            stacklevel=3,
        )
    return model.eval()


def _train_fourier(model: FourierGP, previous: FourierGP | None) -> float:
    modules = Module()
    modules.parts = nn.ModuleList([model.covar_module, model.likelihood])
    if previous is not None:
        for new, old in zip(model.parameters(), previous.parameters(), strict=True):
            new.data.copy_(old)
    # Every point informs the noise, but only each function the kernel. Without equal curvatures
    # L-BFGS would crawl, so the noise is first brought close by its own fixed-point step.
    raw_noise = model.likelihood.noise_covar.raw_noise
    with quiet_numerics():
        for _ in range(2):
            (slope,) = torch.autograd.grad(model.log_evidence(), raw_noise)
            raw_noise.data.add_((1 + 2 * slope / model.count).clamp(min=1e-6).log()).clamp_(
                -18.4, 0.6
            )

    def log_posterior() -> Tensor:
        terms = (
            prior.log_prob(get(module)).sum() for _, module, prior, get, _ in modules.named_priors()
        )
        return (model.log_evidence() + sum(terms)) / model.count

    return _maximize(log_posterior, modules, ftol=0.2 / float(model.count) / 10, maxfun=25) * float(
        model.count
    )
