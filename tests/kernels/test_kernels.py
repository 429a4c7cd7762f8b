import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel
from gpytorch.means import LinearMean

import invariant_gp as igp
from tests.helpers import close, image_distances, rand

GROUP = igp.wallpaper_group("p2gg", (1.0, 1.4, 90))


def matern(r):
    return (1 + math.sqrt(5) * r + 5 * r**2 / 3) * torch.exp(-math.sqrt(5) * r)


@pytest.mark.parametrize("group", [GROUP, igp.space_group("P6_1"), igp.line_group("p1m")])
@pytest.mark.parametrize(
    ("nu", "profile", "tolerance"),
    [(2.5, matern, 1e-4), (math.inf, lambda r: torch.exp(-(r**2) / 2), 1e-10)],
)
def test_the_spectral_kernel_is_a_direct_sum_over_images(group, nu, profile, tolerance):
    kernel, (x, y) = igp.SpectralKernel(group, nu, 3000), rand(2, 6, group.dim)
    kernel.lengthscale = torch.tensor(0.3, dtype=torch.float64)
    ratio = kernel(x, y).to_dense() / profile(image_distances(group, x, y, 4) / 0.3).sum(-1)
    close(ratio / ratio.mean(), 1, tolerance)


def test_the_orbifold_kernel_and_mean_wrap_any_base():
    embedding, (x, y) = igp.OrbifoldEmbedding(GROUP), rand(2, 5, 2)
    base, linear = RQKernel(), LinearMean(embedding.dimension)
    close(
        igp.OrbifoldKernel(GROUP, base)(x, y).to_dense(),
        base(embedding(x), embedding(y)).to_dense(),
    )
    close(igp.OrbifoldMean(GROUP, linear)(x), linear(embedding(x)))
    default, stock = igp.OrbifoldKernel(GROUP), MaternKernel().double()
    stock.lengthscale = default.base_kernel.lengthscale
    close(default(x, y).to_dense(), stock(embedding(x), embedding(y)).to_dense())


@pytest.mark.parametrize("kind", [igp.OrbifoldKernel, igp.SpectralKernel])
def test_derivatives_are_right_where_points_coincide(kind):
    kernel, x = kind(GROUP), rand(2, 2)
    assert torch.autograd.gradcheck(lambda a: kernel(a, x).to_dense(), x.clone().requires_grad_())
    inputs = x.clone().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda a: kernel(a, x).to_dense(), inputs, atol=1e-2)


@pytest.mark.parametrize("kind", [igp.OrbifoldKernel, igp.SpectralKernel])
def test_batches_diagonals_and_active_dims(kind):
    kernel, x = kind(GROUP, batch_shape=torch.Size([3]), active_dims=[2, 0]), rand(3, 5, 4)
    expected = kind(GROUP)(x[..., [2, 0]]).to_dense()
    close(kernel(x).to_dense(), expected)
    close(kernel(x, diag=True), expected.diagonal(0, 1, 2))
    close(kernel[1](x[1]).to_dense(), expected[1])
    close(kernel.expand_batch(torch.Size([2, 3]))(x).to_dense(), expected)


def test_remembered_features_follow_changed_points_and_dtypes():
    kernel, x = igp.OrbifoldKernel(GROUP), rand(4, 2)
    kernel(x).to_dense()
    x[0] += 0.1
    expected = igp.OrbifoldKernel(GROUP)(x).to_dense()
    close(kernel(x).to_dense(), expected)
    close(kernel.float()(x.float()).to_dense(), expected, 1e-5)


def test_the_lattice_kernel_is_invariant_only_jointly():
    kernel, (x, y) = igp.LatticeKernel(GROUP), rand(2, 5, 2)
    for R, t in zip(GROUP.rotations[1:], GROUP.translations[1:], strict=True):
        close(kernel(x @ R.T + t, y @ R.T + t).to_dense(), kernel(x, y).to_dense())
        assert (kernel(x @ R.T + t, y).to_dense() - kernel(x, y).to_dense()).abs().max() > 0.1
