import subprocess
import sys

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from gpytorch.mlls import ExactMarginalLogLikelihood

import invariant_gp as igp
from invariant_gp.kernels import crystal
from invariant_gp.representations.orbits import as_crystals
from invariant_gp.representations.surroundings import describe_atoms
from tests.helpers import alloys, close


@pytest.fixture(scope="module")
def pool():
    return igp.CrystalPool(alloys()["atoms"])


def matern(a, b):
    r = 5**0.5 * (a[:, None] - b).norm(dim=-1)
    return (1 + r + r**2 / 3) * (-r).exp()


def test_the_kernel_is_the_double_sum_over_all_atoms(pool, monkeypatch):
    monkeypatch.setattr(crystal, "ORBITS_AT_ONCE", 3)  # so that there are many blocks
    kernel, variances = igp.CrystalKernel(pool), torch.tensor(crystal.LOG_VARIANCES).double().exp()
    sites = [torch.tensor(describe_atoms(as_crystals(a))[1]) for a in alloys()["atoms"][:9]]
    sites = [(z - kernel.units.centre) / kernel.units.length for z in sites]
    means = torch.stack([z.mean(0) for z in sites])
    of_sites = torch.stack([torch.stack([matern(a, b).mean() for b in sites]) for a in sites])
    expected = torch.stack([of_sites, matern(means, means), means @ means.T], -1) @ variances
    with torch.no_grad():
        close(kernel(pool.X[:9]).to_dense(), expected, 1e-7)
        close(kernel(pool.X[:9], diag=True), expected.diagonal(), 1e-7)


def test_batches_of_parameters_and_of_rows(pool):
    batched, single = igp.CrystalKernel(pool, batch_shape=torch.Size([2])), igp.CrystalKernel(pool)
    for ours, one in zip(batched.parameters(), single.parameters(), strict=True):
        one.data = ours.data.normal_()[1]
    X = pool.X[torch.randint(len(pool), (3, 1, 4))]
    close(batched(X, pool.X[:5]).to_dense()[2, 1], single(X[2, 0], pool.X[:5]).to_dense())
    close(batched(X, diag=True)[2, 1], single(X[2, 0]).to_dense().diagonal())
    assert torch.linalg.eigvalsh(single(pool.X).to_dense()).min() > 0


def test_it_works_in_stock_botorch(pool):
    Y = torch.tensor(alloys()[["bulk_modulus"]].to_numpy())
    rows = Y[:, 0].argsort(descending=True)[1::3]
    model = SingleTaskGP(pool.X[rows], Y[rows], covar_module=igp.CrystalKernel(pool))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert (model.posterior(pool.X).mean - Y).abs().mean() < 0.2 * Y.std()
    score = qLogExpectedImprovement(model, Y[rows].max())
    x, _ = optimize_acqf_discrete(score, 2, pool.X, X_avoid=pool.X[rows])
    assert Y.argmax() in pool.rows(x)


def test_changed_rows_and_those_of_another_pool_are_refused(pool):
    other, kernel = igp.CrystalPool(alloys()["atoms"][::-1]), igp.CrystalKernel(pool)
    for X in (other.X[:4], Normalize(pool.dim)(pool.X[:4]), pool.X[:4, :5]):
        with pytest.raises(ValueError, match="not rows of this pool"):
            kernel(X).to_dense()


def test_it_loads_no_application():
    code = (
        "import sys, ase.build, invariant_gp as igp;"
        "igp.CrystalKernel(igp.CrystalPool([ase.build.bulk('Cu')]));"
        "assert not [name for name in sys.modules if 'invariant_gp.atomistic' in name]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
