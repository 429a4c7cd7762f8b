"""Bayesian optimisation as it is done without this package."""

import math
import warnings

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior
from invariantkernels import InvariantKernel

from invariant_gp.models.training import quiet_numerics
from invariant_gp.optimization.surrogates import Taming


def stock(group, dim):
    return None


def periodic(group, dim):
    """BOSS's model: the usual periodic kernel on each periodic axis, and an RBF on the others."""
    return _with_bounded_axes(_Periodic(group.dim), group, dim)


class _Periodic(Kernel):
    """GPyTorch's `PeriodicKernel` with a period of 1, several times faster as an RBF on circles."""

    has_lengthscale = True

    def __init__(self, dim):
        prior = LogNormalPrior(0.5, 1)
        super().__init__(ard_num_dims=dim, active_dims=range(dim), lengthscale_prior=prior)

    def forward(self, x1, x2, diag=False, **params):
        scale = self.lengthscale.repeat(1, 2)
        z1, z2 = (
            torch.cat([a.cos(), a.sin()], -1) / scale for a in (2 * math.pi * x1, 2 * math.pi * x2)
        )
        return torch.exp(-self.covar_dist(z1, z2, diag=diag, square_dist=True) / 2)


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


def suggest(kernel, cube, values, our_tolerances=False):
    """One step of BoTorch's usual loop in the unit cube, with outliers tamed as they are for us."""
    Y = torch.tensor(Taming(values).scores)[:, None]
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, cube.shape[1])
    with warnings.catch_warnings(record=True), quiet_numerics(small=True):
        model = SingleTaskGP(cube, Y, covar_module=kernel)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fitting = {"options": {"ftol": 2e-5, "maxls": 8}} if our_tolerances else {}
        fit_gpytorch_mll(mll, warning_handler=lambda _: True, optimizer_kwargs=fitting)
        acquisition = LogExpectedImprovement(model, Y.max())
        options = {"num_restarts": 6, "raw_samples": 512, "retry_on_optimization_warning": False}
        if our_tolerances:
            options["options"] = {"maxiter": 40, "maxls": 8, "factr": 1e9}
        return optimize_acqf(acquisition, bounds, q=1, **options)[0]
