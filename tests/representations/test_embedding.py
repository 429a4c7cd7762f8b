import numpy as np
import pytest
import torch
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks
from torch import nn

import invariant_gp as igp
from invariant_gp.representations.embedding import RIDGE
from tests.helpers import (
    ALL_GROUPS,
    bumps,
    close,
    image_distances,
    numbered_group,
    rand,
    spglib_operations,
)


def stretches(dim, number):
    """Only cubic, square and hexagonal plane cells have no free axis."""
    return [1] if number >= (10 if dim == 2 else 195) else [1, 6, 1 / 4]


@pytest.mark.parametrize(
    ("dim", "number", "stretch"), [(*key, s) for key in ALL_GROUPS for s in stretches(*key)]
)
def test_every_group_is_invariant_and_separated(dim, number, stretch):
    cell = numbered_group(dim, number).cell.clone()
    cell[-1] *= stretch
    group = numbered_group(dim, number, cell)
    embedding, (rotations, translations) = (
        igp.OrbifoldEmbedding(group),
        spglib_operations(dim, number),
    )
    x, y = rand(2, 3, dim)
    moved = x @ rotations.mT + translations[:, None] + 2
    close(embedding(moved), embedding(x))
    for kernel in (igp.OrbifoldKernel(embedding), igp.SpectralKernel(group, num_functions=32)):
        close(kernel(moved, y).to_dense(), kernel(x, y).to_dense())

    points = rand(60, dim, seed=1)
    distances = group.distance(points, points)
    volume = float(cell.det().abs()) / len(rotations)
    far = distances > 0.3 * min(volume ** (1 / dim), group.lattice.shortest)
    ratios = torch.cdist(embedding(points), embedding(points))[far] / distances[far]
    assert min(ratios.min() / ratios.median(), embedding.separation) >= 0.3


@pytest.mark.parametrize("group", [igp.wallpaper_group("p2gg"), igp.wallpaper_group("p3")])
def test_the_interpolant_is_a_direct_sum_over_images(group):
    embedding, x = igp.OrbifoldEmbedding(group, 60), rand(20, 2)

    def gaussians(points):
        distances = image_distances(group, points, embedding.anchors, 4)
        return torch.exp(-(distances**2) / (2 * embedding.width**2)).sum(-1)

    gram = gaussians(embedding.anchors)
    smoothed = torch.linalg.solve(
        gram + RIDGE * gram.trace() * torch.eye(60), embedding.anchor_coordinates
    )
    close(embedding(x), gaussians(x) @ smoothed, 1e-5)  # the series is cut at 1e-6


def test_deterministic_and_savable():
    first, second = (igp.OrbifoldEmbedding(igp.wallpaper_group("p6")) for _ in range(2))
    assert torch.equal(first.weights, second.weights)
    other = igp.OrbifoldEmbedding(igp.wallpaper_group("p6"), num_anchors=50)
    other.load_state_dict(first.state_dict())
    assert torch.equal(other(rand(5, 2)), first(rand(5, 2)))
    assert (other.dimension, other.distortion) == (first.dimension, first.distortion)


def test_twice_differentiable_at_special_positions():
    embedding = igp.OrbifoldEmbedding(igp.wallpaper_group("p6mm"))
    x = torch.tensor([[0, 0], [0.5, 0], [1 / 3, 2 / 3], [0.2, 0.4]]).double().requires_grad_()
    assert torch.autograd.gradgradcheck(embedding, x)


def test_graph_geodesics_give_nearly_the_same_embedding():
    group, x = igp.wallpaper_group("p2"), rand(40, 2)
    exact, graph = (igp.OrbifoldEmbedding(group, geodesic=flag)(x) for flag in (False, True))
    assert (torch.pdist(graph) - torch.pdist(exact)).norm() < 0.05 * torch.pdist(exact).norm()


def test_an_invariant_network_learns():
    group = igp.wallpaper_group("p4gm")
    embedding, target = igp.OrbifoldEmbedding(group), bumps(group)
    layers = nn.Linear(embedding.dimension, 32), nn.Tanh(), nn.Linear(32, 1)
    network, (x, test) = nn.Sequential(embedding, *layers).double(), rand(2, 100, 2)
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    for _ in range(400):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(x)[:, 0], target(x)).backward()
        optimizer.step()
    assert (network(test)[:, 0] - target(test)).std() < 0.1
    assert igp.invariance_error(network, group) < 1e-10


def test_a_support_vector_machine_in_a_pipeline():
    group = igp.wallpaper_group("p6mm")
    x, test = rand(2, 200, 2)
    labels = [(bumps(group)(points) > 0).numpy() for points in (x, test)]
    pipeline = make_pipeline(igp.OrbifoldFeatures(group), SVC(C=100)).fit(x.numpy(), labels[0])
    assert pipeline.score(test.numpy(), labels[1]) > 0.95
    np.testing.assert_array_equal(pipeline.predict(-test.numpy()), pipeline.predict(test.numpy()))


@parametrize_with_checks([igp.OrbifoldFeatures(igp.line_group("p1m"))])
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)
