import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import invariant_gp as igp
from invariant_gp.support.arrays import grid_nodes
from tests.helpers import ALL_GROUPS, bumps, close, numbered_group, rand

groups = st.sampled_from(ALL_GROUPS).map(lambda key: numbered_group(*key))
SPECTRA = [
    (igp.wallpaper_group("p1"), 1, [0, 1, 1, 1, 1, 2]),
    (igp.wallpaper_group("p6"), 4 / 3, [0, 1, 3, 4, 7, 7, 9, 12, 13, 13, 16]),
    (igp.space_group("I23"), 1, [0, 2, 4, 6, 6, 8, 10, 10, 12, 12, 14]),
]


@pytest.mark.parametrize(("group", "unit", "expected"), SPECTRA)
def test_eigenvalues(group, unit, expected):
    close(igp.FourierBasis(group, len(expected)).eigenvalues / (4 * math.pi**2 * unit), expected)


@given(groups)
def test_orthonormal(group):
    values = igp.FourierBasis(group, 8)(grid_nodes((25,) * group.dim))
    close(values.T @ values / len(values), torch.eye(8))


@given(groups)
def test_solves_the_laplace_eigenproblem(group):
    basis, point = igp.FourierBasis(group, 10), rand(group.dim)
    hessians = torch.func.jacrev(torch.func.jacrev(lambda r: basis(r @ group.cell.inverse())))
    laplacians = hessians(point @ group.cell).diagonal(0, 1, 2).sum(1)
    close(laplacians, -basis.eigenvalues * basis(point), 1e-8)


def test_transform_of_grids_and_callables_and_back():
    group = igp.wallpaper_group("p4gm")
    function, basis, origin = (
        bumps(group),
        igp.FourierBasis(group, 30),
        torch.tensor([0.1, 0.3]).double(),
    )
    nodes = grid_nodes((32, 36)) + origin
    direct = basis(nodes).T @ function(nodes) / len(nodes)
    close(igp.fourier_transform(basis, function(nodes).view(32, 36), origin), direct)
    close(igp.fourier_transform(basis, function), direct, 1e-8)
    back = igp.inverse_fourier_transform(basis, direct, (5, 7), origin)
    close(back.flatten(), function(grid_nodes((5, 7)) + origin), 1e-8)
    with pytest.raises(ValueError, match="finer grid"):
        igp.fourier_transform(basis, torch.zeros(4, 4))


@pytest.mark.parametrize("group", [case[0] for case in SPECTRA] + [igp.wallpaper_group("p4mm")])
@pytest.mark.parametrize(
    ("method", "tolerance"), [(igp.GalerkinBasis, 0.005), (igp.GraphBasis, 0.05)]
)
def test_numerical_bases_approach_the_exact_one(group, method, tolerance):
    exact, found = igp.FourierBasis(group, 16), method(group, 11)
    close(found.eigenvalues[1:] / exact.eigenvalues[1:11], 1, tolerance)
    x = rand(300, group.dim)
    span = exact(x)[:, exact.eigenvalues < 1.01 * exact.eigenvalues[1]]
    first = found(x)[:, 1:2]
    assert (first - span @ torch.linalg.lstsq(span, first).solution).std() < 0.05
    assert 0.8 < first.std() < 1.2


def test_the_graph_converges():
    group = igp.wallpaper_group("p6")
    exact = igp.FourierBasis(group, 11).eigenvalues
    errors = [(igp.GraphBasis(group, 11, n).eigenvalues - exact).abs().max() for n in (100, 2000)]
    assert errors[1] < errors[0] / 2
