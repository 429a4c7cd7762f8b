"""Finding hyperparameters."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_dense
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.warnings import NumericalWarning
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn

from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.models.data import equivalence_labels
from invariant_gp.models.dense import InvariantGP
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


def maximize(
    objective: Callable[[], Tensor], module: nn.Module, count: float, **options: float
) -> float:
    """Maximise a sum over `count` points, which L-BFGS sees as a mean so that its steps suit."""
    holder = Module()  # BoTorch finds the bounds only through a GPyTorch module
    holder.parts = nn.ModuleList(module.children())
    parameters, bounds = get_parameters_and_bounds(holder, requires_grad=True)
    closure = ForwardBackwardClosure(lambda: -objective() / count, parameters)
    # BoTorch's `fit_gpytorch_mll` takes a stalled line search for a failure. With noise-free
    # data it only means that rounding hides any further gain.
    with quiet_numerics(small=count <= 150), torch.enable_grad():
        result = scipy_minimize(closure, parameters, bounds, options={"maxls": 8, **options})
    module.zero_grad()
    return -result.fval * count


def log_prior(module: nn.Module) -> Any:
    """Measured from each prior's peak, which makes models with different parameters comparable."""
    return sum(
        -((get(owner) - prior.loc) / prior.scale).square().sum() / 2
        for _, owner, prior, get, _ in Module.named_priors(module)
    )


def log_posterior(model: InvariantGP) -> Tensor:
    """The log evidence plus the log prior of a model in training mode."""
    X = model.train_inputs[0]
    noise = model.likelihood.noise.expand_as(model.train_targets).diag_embed()
    covariance = to_dense(model.covar_module.forward(X, X)) + noise
    residuals = (model.train_targets - model.mean_module(X))[..., None]
    return (
        _GaussianLogDensity.apply(covariance, residuals)
        + log_prior(model)
        + sum(term.loss() for term in model.added_loss_terms())
    )


class _GaussianLogDensity(torch.autograd.Function):
    """Its closed-form gradient costs a third of differentiating through the Cholesky factor."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residuals: Tensor) -> Tensor:
        factor = psd_safe_cholesky(covariance)
        weights = torch.cholesky_solve(residuals, factor)
        ctx.save_for_backward(factor, weights)
        misfit = (weights * residuals).sum() + residuals.numel() * math.log(2 * math.pi)
        return -misfit / 2 - factor.diagonal(0, -2, -1).log().sum()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        factor, weights = ctx.saved_tensors
        by_covariance = (weights @ weights.mT).sub_(torch.cholesky_inverse(factor))
        return by_covariance.mul_(upstream / 2), -upstream * weights


def train(model: InvariantGP) -> float:
    """Maximise `log_posterior` over the hyperparameters of a model with default parts."""
    count = model.train().train_targets.shape[-1]
    best = maximize(lambda: log_posterior(model), model, count, ftol=2e-5, maxiter=200)
    model.eval()
    return best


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
