"""The paper's parts, as someone who builds their own model uses them."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import invariant_gp as igp
from invariant_gp.models.interpolation import interpolated
from tests.helpers import DATA, bumps, close, numbered_group, rand, spglib_operations

GROUP = igp.wallpaper_group("p4gm")


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, mean, kernel, inputs=None):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel, self.inputs = mean, kernel, inputs or torch.nn.Identity()

    def forward(self, x):
        x = self.inputs(x)
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


PARTS = {
    "kernel": lambda: (ConstantMean(), ScaleKernel(igp.OrbifoldKernel(GROUP))),
    "spectral": lambda: (ConstantMean(), ScaleKernel(igp.SpectralKernel(GROUP))),
    "both": lambda: (
        igp.OrbifoldMean(rho := igp.OrbifoldEmbedding(GROUP), LinearMean(rho.dimension)),
        ScaleKernel(igp.OrbifoldKernel(rho, RBFKernel())),
    ),
    "embedding": lambda: (ConstantMean(), MaternKernel(), igp.OrbifoldEmbedding(GROUP)),
}


@pytest.mark.parametrize("name", PARTS)
def test_an_exact_gp_in_float32(name):
    x, field = rand(40, 2).float(), bumps(GROUP, width=0.1)
    y = field(x).float()
    model = Model(x, y, *PARTS[name]())
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (-evidence(model(x), y)).backward()
        optimizer.step()
    test = rand(50, 2, seed=1).float()
    mean = model.eval()(test).mean.detach()
    assert mean.dtype == torch.float32
    assert (mean - field(test)).square().mean().sqrt() < 0.2


@pytest.mark.parametrize("part", [igp.OrbifoldEmbedding, igp.OrbifoldKernel, igp.OrbifoldMean])
@pytest.mark.parametrize(("device", "dtype"), [("meta", torch.float32), ("cpu", torch.float64)])
def test_parts_follow_to(part, device, dtype):
    module = part(GROUP)
    module(rand(3, 2)).to_dense()
    module.to(device, dtype)
    values = module(rand(5, 2).to(device, dtype)).to_dense()
    assert (values.device.type, values.dtype) == (device, dtype)
    assert {tensor.device.type for tensor in module.state_dict().values()} == {device}


def test_a_network_that_was_made_double_takes_float32():
    embedding = igp.OrbifoldEmbedding(GROUP)
    network = torch.nn.Sequential(embedding, torch.nn.Linear(embedding.dimension, 1)).double()
    assert network(torch.rand(3, 2)).dtype == torch.float64


def test_a_chosen_dimension():
    torus = igp.wallpaper_group("p1")
    embedding = igp.OrbifoldEmbedding(torus, dimension=4)
    assert embedding(rand(3, 2)).shape == (3, 4)
    assert igp.invariance_error(embedding, torus) < 1e-10
    assert igp.OrbifoldEmbedding(igp.wallpaper_group("p2mm"), dimension=12).dimension == 12
    with pytest.warns(igp.SymmetryWarning, match="glues distinct sites"):
        igp.OrbifoldEmbedding(torus, dimension=2)


@pytest.mark.parametrize("base", [MaternKernel, RQKernel])
def test_samples_of_ones_own_kernel_have_its_covariance(base):
    kernel = ScaleKernel(igp.OrbifoldKernel(GROUP, base()))
    kernel.outputscale, kernel.base_kernel.base_kernel.lengthscale = 4.0, 0.15
    x, samples = rand(6, 2), igp.sample_prior(GROUP, 3000, kernel=kernel)
    close(samples(x).T.cov(), kernel(x).to_dense().detach(), 0.5)
    assert igp.invariance_error(samples[0], GROUP) < 1e-6
    with pytest.raises(igp.SymmetryError, match="not invariant"):
        igp.sample_prior(GROUP, kernel=base())


def test_samples_are_indexed_iterated_and_drawn():
    samples, x = igp.sample_prior(GROUP, 3), rand(4, 2)
    close(torch.stack([one(x) for one in samples]), samples(x))
    close(samples[-1](x), samples[1:](x)[1])
    assert len(samples[1:]) == 2
    axes = igp.plotting.plot_function(samples, GROUP, resolution=8)
    drawn = [np.asarray(ax.collections[0].get_array()).ravel()[0] for ax in axes]
    close(drawn, samples([0, 0]))
    pyplot.close("all")


def test_a_tolerance_bounds_a_samples_error():
    field = igp.read_field(DATA / "silicon.cube")
    rows = torch.randperm(len(field.X))[:100]
    model, x = igp.fit(field.X[rows], field.Y[rows], field.group), rand(60_000, 3)
    exact, quick = (igp.sample_posterior(model, tolerance=t)(x) for t in (None, 1e-3))
    assert 0 < (exact - quick).abs().max() < 1e-3 * exact.std()


@given(st.lists(st.integers(1, 230), min_size=1, max_size=12))
def test_the_encoding_is_invariant_in_mixed_batches(numbers):
    x, encode = rand(len(numbers), 3), igp.GroupEncoding(16)
    cells = torch.stack([4 * numbered_group(3, number).cell for number in numbers])
    features = encode(x, numbers, cells)
    for row, number in enumerate(numbers):
        rotations, translations = spglib_operations(3, number)
        images = rotations @ x[row] + translations + 2
        count = len(images)
        close(encode(images, [number] * count, cells[[row] * count]), features[row], 1e-9)


def test_the_encoding_is_the_damped_basis_and_smooth_in_the_cell():
    group, x = igp.space_group(221, 4 * np.eye(3)), rand(5, 3)
    basis, encode = igp.FourierBasis(group, 9), igp.GroupEncoding(8)
    expected = basis(x) / (1 + basis.eigenvalues / 4)
    close(encode(x, [221] * 5, group.cell.expand(5, 3, 3)), expected[:, 1:])
    cells = torch.diag(torch.tensor([1.0, 1.3, 2.0])).double().repeat(5, 1, 1)
    inputs = x.requires_grad_(), cells.requires_grad_()
    assert torch.autograd.gradcheck(lambda x, cells: encode(x, [3] * 5, cells), inputs)
    assert encode(x.float(), [3] * 5, cells).dtype == torch.float32
    with pytest.warns(igp.SymmetryWarning, match="conventional cell"):
        encode(x, [191] * 5, cells)
    with pytest.raises(ValueError, match="1 to 230"):
        encode(x, [0] * 5, cells)


def test_interpolation_steps_round_a_cusp():
    def cusp(x):
        return torch.exp(-20 * GROUP.distance(x, [[0.13, 0.31]]))

    x = rand(60_000, 2)
    assert 0 < (interpolated(cusp, x, GROUP, 1e-3) - cusp(x)).abs().max() < 1e-3 * cusp(x).std()
