"""Bayesian optimisation as it is done without this package."""

import math
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import Kernel, MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from invariantkernels import InvariantKernel

from invariant_gp.models.training import quiet_numerics
from invariant_gp.optimize.goals.surrogates import OutlierWarp


class AveragedKernel(Kernel):
    """`invariantkernels` over a periodic Matern kernel that the operations leave unchanged.

    That lets it average over one argument only, its fast mode.
    """

    def __init__(self, group, **kwargs):
        super().__init__(**kwargs)
        self.group = group
        waves = group.rotations.flatten(0, 1).round()
        signs = (waves @ torch.logspace(0, 2, group.dim).double()).sign()  # h and -h are one wave
        self.waves = (waves * signs[:, None] + 0).unique(dim=0)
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
    """One step of BoTorch's usual loop in the unit cube, with our tolerances and our taming."""
    Y = torch.tensor(OutlierWarp(values).scores)[:, None]
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, cube.shape[1])
    with warnings.catch_warnings(record=True), quiet_numerics(small=True):
        model = trained(SingleTaskGP(cube, Y, covar_module=kernel))
        return optimize_acqf(
            LogExpectedImprovement(model, Y.max()),
            bounds,
            q=1,
            num_restarts=6,
            raw_samples=512,
            retry_on_optimization_warning=False,
            options={"maxiter": 40, "maxls": 8, "factr": 1e9},
        )[0]


def trained(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    options = {"options": {"ftol": 2e-5, "maxls": 8}}
    fit_gpytorch_mll(mll, warning_handler=lambda _: True, optimizer_kwargs=options)
    return model
