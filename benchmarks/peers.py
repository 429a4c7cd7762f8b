"""Bayesian optimisation as it is done without this package."""

import math
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior
from invariantkernels import InvariantKernel

from invariant_gp.models.training import quiet_numerics
from invariant_gp.optimization.optimizer import tamed_scores


def stock(group, dim):
    return None


def periodic(group, dim):
    """BOSS's model: the standard periodic kernel on each periodic axis, and an RBF on the others."""
    kernel = PeriodicKernel(
        ard_num_dims=group.dim,
        active_dims=range(group.dim),
        lengthscale_prior=LogNormalPrior(1, 1.5),
    )
    kernel.period_length = 1.0
    kernel.raw_period_length.requires_grad_(False)
    return _with_bounded_axes(kernel, group, dim)


def averaged(group, dim):
    return _with_bounded_axes(AveragedKernel(group, active_dims=range(group.dim)), group, dim)


def _with_bounded_axes(kernel, group, dim):
    if dim > group.dim:
        axes = range(group.dim, dim)
        prior = LogNormalPrior(-0.5, 1)
        kernel *= RBFKernel(ard_num_dims=len(axes), active_dims=axes, lengthscale_prior=prior)
    return ScaleKernel(kernel, outputscale_prior=GammaPrior(2, 0.15)).double()


class AveragedKernel(Kernel):
    """`invariantkernels` over a periodic Matern kernel that the operations leave unchanged.

    That lets it average over one argument only, its fast mode.
    """

    def __init__(self, group, **kwargs):
        super().__init__(**kwargs)
        self.group = group
        waves = group.rotations.flatten(0, 1).round()
        self.waves = waves[waves @ torch.logspace(0, 2, group.dim).double() > 0].unique(dim=0)
        base = MaternKernel(lengthscale_prior=LogNormalPrior(0, 1))
        self.average = InvariantKernel(_OnWaves(base, self.waves), self.images, is_isotropic=True)

    def images(self, x):
        return x[..., None, :, :] @ self.group.rotations.mT + self.group.translations[:, None]

    def forward(self, x1, x2, diag=False, **params):
        if diag:  # its own diagonal fails on batches
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        return self.average.forward(x1, x2).to_dense()


class _OnWaves(Kernel):
    def __init__(self, base, waves):
        super().__init__()
        self.base, self.waves = base, waves

    def forward(self, x1, x2, **params):
        angles = (2 * math.pi * x @ self.waves.T for x in (x1, x2))
        z1, z2 = (torch.cat([a.cos(), a.sin()], -1) / len(self.waves) ** 0.5 for a in angles)
        return self.base.forward(z1, z2, **params)


def suggest(kernel, cube, values):
    """One step of BoTorch's usual loop in the unit cube, with outliers tamed as they are for us."""
    values = np.array(values)
    Y = torch.tensor(tamed_scores(values)[0] if np.ptp(values) else values)[:, None]
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, cube.shape[1])
    with warnings.catch_warnings(record=True), quiet_numerics(small=True):
        model = SingleTaskGP(cube, Y, covar_module=kernel)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, warning_handler=lambda _: True)
        acquisition = LogExpectedImprovement(model, Y.max())
        options = {"num_restarts": 6, "raw_samples": 512, "retry_on_optimization_warning": False}
        return optimize_acqf(acquisition, bounds, q=1, **options)[0]
