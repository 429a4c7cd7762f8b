"""Maximising the evidence, for either family."""

import math
from collections.abc import Callable
from typing import Any

from botorch.optim.closures import ForwardBackwardClosure
from botorch.optim.core import scipy_minimize
from botorch.optim.utils import get_parameters_and_bounds
from gpytorch import Module
from torch import Tensor, nn

from invariant_gp._isolation import quiet_numerics, with_autograd

DECISIVE = 10.0  # a difference of log evidence that chance does not produce
WORTH_A_RESTART = 1.0  # of log evidence
SMALL = 150  # points; up to here, threads cost more than they save


def maximize(
    objective: Callable[[], Tensor],
    module: nn.Module,
    count: float,
    attempts: int = 1,
    **options: float,
) -> float:
    """Maximise a sum over `count` points, which L-BFGS sees as a mean so that its steps suit.

    One wild step can spoil its estimate of the curvature, and stop it early. Further `attempts`
    go on from there, for as long as they gain.
    """
    holder = Module()  # BoTorch finds the bounds only through a GPyTorch module
    holder.parts = nn.ModuleList(module.children())
    parameters, bounds = get_parameters_and_bounds(holder, requires_grad=True)
    closure = ForwardBackwardClosure(lambda: -objective() / count, parameters)
    # BoTorch's `fit_gpytorch_mll` takes a stalled line search for a failure. With noise-free
    # data it only means that rounding hides any further gain.
    with quiet_numerics(small=count <= SMALL), with_autograd():
        best = -math.inf
        for _ in range(attempts):
            result = scipy_minimize(closure, parameters, bounds, options={"maxls": 8, **options})
            gain, best = -result.fval * count - best, -result.fval * count
            if gain < WORTH_A_RESTART:
                break
    module.zero_grad()
    return best


def log_prior(module: nn.Module) -> Any:
    """Measured from each prior's peak, which makes models with different parameters comparable."""
    return sum(
        -((get(owner) - prior.loc) / prior.scale).square().sum() / 2
        for _, owner, prior, get, _ in Module.named_priors(module)
    )
