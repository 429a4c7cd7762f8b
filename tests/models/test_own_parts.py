"""A model stays right when a user gives it other parts or data, or trains it again."""

import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from botorch.fit import fit_gpytorch_mll
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood

import invariant_gp as igp
from tests.helpers import close, rand

GROUP = igp.wallpaper_group("p4")


@pytest.mark.parametrize("part", ["lattice", "spectral", "mean"])
def test_a_grid_assumes_no_symmetry_that_a_part_lacks(part):
    options = {
        "lattice": {"covar_module": igp.LatticeKernel(GROUP)},
        "spectral": {"covar_module": igp.SpectralKernel(GROUP)},
        "mean": {"mean_module": LinearMean(2)},
    }
    x = rand(12, 2)
    model = igp.InvariantGP(x, x[:, 0].sin(), GROUP, **options[part])
    nodes = torch.cartesian_prod(*[torch.arange(6).double() / 6] * 2)
    for grid, direct in zip(model.predict_grid((6, 6)), model.predict(nodes), strict=True):
        close(grid.flatten(), direct.flatten(), 1e-8)
    assert len(model._grid_group((6, 6)).rotations) == (4 if part == "spectral" else 1)


@pytest.fixture
def potential():
    space = igp.Interstitial(bulk("Cu", cubic=True), "H", flexible=True)
    return igp.minimize(EMT(), space, 3).model


@pytest.mark.filterwarnings("ignore")
def test_a_potential_follows_new_data(potential):
    X, y = potential.train_inputs[0], potential.train_targets
    gradients = potential.gradients
    potential.mean_at(X)
    potential.set_train_data(X[1:].flip(0), y[1:].flip(0), strict=False)
    close(potential.gradients.nan_to_num(), gradients[1:].flip(0).nan_to_num())
    close(potential.mean_at(X), potential.posterior(X).mean, 1e-5)
    potential.set_train_data(X + 0.01 * rand(*X.shape), y, strict=False)
    close(potential.mean_at(X), potential.posterior(X).mean, 1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_searchs_model_can_be_trained_again(potential):
    before = potential.log_variances
    mll = ExactMarginalLogLikelihood(potential.likelihood, potential)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 2}})
    X = potential.train_inputs[0]
    assert not torch.equal(potential.log_variances, before)
    close(potential.mean_at(X), potential.posterior(X).mean, 1e-5)
