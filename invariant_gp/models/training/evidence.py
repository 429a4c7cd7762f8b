"""Maximising the evidence, for dense and finite-rank models alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.optim.utils import get_parameters_and_bounds
from botorch.optim.utils.numpy_utils import get_bounds_as_ndarray
from gpytorch import Module
from scipy.optimize import minimize
from torch import Tensor, nn

from invariant_gp.support.isolation import quiet_numerics, with_autograd

DECISIVE_EVIDENCE = 10.0  # a difference of log evidence that chance does not produce
MIN_RESTART_GAIN = 1.0  # in log evidence; L-BFGS is restarted only after a run that gains this much
MAX_SINGLE_THREAD_POINTS = 150  # up to this many points, threads cost more than they save


def maximize(
    objective: Callable[[], Tensor],
    module: nn.Module,
    count: float,
    attempts: int = 1,
    **options: float,
) -> float:
    """Maximise a sum over `count` points, divided by `count` to scale L-BFGS's steps well.

    One wild step can spoil L-BFGS's estimate of the curvature, and stop it early. So it is run up
    to `attempts` times, each from where the last run stopped, for as long as the runs gain.
    """
    holder = Module()  # BoTorch finds the bounds only through a GPyTorch module
    holder.parts = nn.ModuleList(module.children())
    parameters, bounds = get_parameters_and_bounds(holder, requires_grad=True)
    tensors = list(parameters.values())

    def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
        _assign(tensors, vector)
        try:
            value = -objective() / count
        except torch.linalg.LinAlgError:
            return math.inf, np.zeros_like(vector)
        slopes = torch.autograd.grad(value, tensors, materialize_grads=True)
        return value.item(), _flat(slopes)

    # BoTorch's own fitting takes a stalled line search for a failure, where with noise-free data
    # it only means that rounding hides any further gain. It also leaks a warning filter.
    settings = {
        "jac": True,
        "method": "L-BFGS-B",
        "bounds": get_bounds_as_ndarray(parameters, bounds),
    }
    best = -math.inf
    with quiet_numerics(small=count <= MAX_SINGLE_THREAD_POINTS), with_autograd():
        for _ in range(attempts):
            result = minimize(loss, _flat(tensors), **settings, options={"maxls": 8, **options})
            _assign(tensors, result.x)
            gain, best = -result.fun * count - best, -result.fun * count
            if not gain >= MIN_RESTART_GAIN:
                break
    return float(best)


def _flat(tensors: Sequence[Tensor]) -> np.ndarray:
    return torch.cat([tensor.flatten() for tensor in tensors]).double().numpy(force=True)


def _assign(tensors: list[Tensor], vector: np.ndarray) -> None:
    parts = torch.tensor(vector).split([tensor.numel() for tensor in tensors])
    for tensor, part in zip(tensors, parts, strict=True):
        tensor.data.copy_(part.view_as(tensor))


def copy_hyperparameters(source: nn.Module, target: nn.Module) -> None:
    """Give a model the parameters of another of the same form."""
    for new, old in zip(target.parameters(), source.parameters(), strict=True):
        new.data.copy_(old)


def log_prior(module: nn.Module) -> Any:
    """The log prior relative to its peak, so that models with different parameters compare."""
    return sum(
        -((get(owner) - prior.loc) / prior.scale).square().sum() / 2
        for _, owner, prior, get, _ in Module.named_priors(module)
    )
