import math
import warnings

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import invariant_gp as igp
from invariant_gp.symmetry.percolation import Network
from tests.helpers import close, hexagonal_energy, rand

HEXAGONAL = igp.wallpaper_group("p3m1")


def egg_box(x, weights):
    """Its one minimum is at the origin, and the barrier along axis i is twice weight i."""
    return -(torch.cos(2 * math.pi * torch.as_tensor(x)) @ torch.tensor(weights).double())


@pytest.mark.parametrize(
    ("group", "weights"),
    [
        (igp.wallpaper_group("p2mm", (2, 3, 90)), [0.2, 0.5]),
        (igp.space_group("Pmmm", (2, 2.5, 3, 90, 90, 90)), [0.3, 0.1, 0.4]),
    ],
)
def test_barriers_of_a_closed_form(group, weights):
    x = rand(30 * group.dim, group.dim)
    landscape = igp.Landscape(igp.fit(x, egg_box(x, weights), group))
    expected = 2 * np.sort(weights)
    assert landscape.minima[["multiplicity", "symmetry"]].values.tolist() == [
        [1, "2mm" if group.dim == 2 else "mmm"]
    ]
    close(landscape.barriers["barrier"].tolist(), expected, 2e-3)
    close(landscape.travel["barrier"].tolist(), expected, 2e-3)
    close(
        np.abs(landscape.barriers["translation"].tolist()), np.eye(group.dim)[np.argsort(weights)]
    )
    assert (landscape.barriers["low"] <= expected + 1e-4).all()
    assert (landscape.barriers["high"] >= expected - 1e-4).all()
    close(egg_box(landscape.paths[0][4], weights), expected[0] - sum(weights), 1e-4)


def test_a_closed_loop_is_no_travel():
    ends, cells = (
        np.array([[0, 1], [1, 0], [1, 0], [0, 0]]),
        np.array([[1, 0], [-1, 0], [0, 0], [0, 1]]),
    )
    assert Network(ends, cells).bottlenecks(np.array([0.0, 1, 2, 3]), 0) == [2, 3]
    assert Network(ends, cells).bottlenecks(np.array([0.0, 1, np.inf, np.inf]), 0) == []


def test_explore_learns_a_plain_function_and_stops():
    result = igp.explore(hexagonal_energy, HEXAGONAL, budget=30, tolerance=0.05)
    x = rand(50, 2)
    assert result.converged
    assert len(result.history) < 30
    close(result.model.predict(x)[0], [hexagonal_energy(point) for point in x], 0.05)


def test_explore_checks_a_group_that_it_was_given():
    def shifted(x):
        return hexagonal_energy(x + [0.1, 0.23])

    with pytest.warns(igp.SymmetryWarning, match="contradicts the group"):
        igp.explore(shifted, HEXAGONAL, budget=6)
    with pytest.warns(igp.SymmetryWarning, match="contradicts the group"):
        igp.minimize(hexagonal_energy, igp.wallpaper_group("p6mm"), 6, check_symmetry=True)
    points = igp.explore(shifted, HEXAGONAL, budget=6, check_symmetry=False).history[["u", "v"]]
    assert (HEXAGONAL.distance(points, points) + torch.eye(6)).min() > 1e-4


def test_a_tolerance_stops_a_search_that_has_found_the_minimum():
    result = igp.minimize(hexagonal_energy, HEXAGONAL, budget=30, tolerance=0.01)
    assert result.converged
    assert len(result.history) < 30
    assert result.fun < -2.99
    assert result.minima["confirmed"].tolist() == [True]
    assert not igp.minimize(hexagonal_energy, HEXAGONAL, budget=4, tolerance=0.01).converged


def test_many_values_from_one_corner_do_not_meet_a_tolerance():
    optimizer = igp.Optimizer(HEXAGONAL, tolerance=0.01)
    for point in 0.1 * rand(20, 2).numpy():
        optimizer.tell(point, hexagonal_energy(point))
    assert not optimizer.converged


def test_a_baseline_gets_its_weight_and_a_useless_one_none():
    x, test = rand(2, 40, 2)
    truth = torch.tensor([hexagonal_energy(point) for point in torch.cat([x, test])])
    good = igp.fit(x, truth[:40] / 0.8 + 5, HEXAGONAL)
    useless = igp.fit(x, hexagonal_energy_elsewhere(x), HEXAGONAL)
    errors = [
        (igp.fit(x[:count], truth[:count], HEXAGONAL, baseline=cheap).predict(test)[0] - truth[40:])
        .abs()
        .mean()
        for count, cheap in [(4, None), (4, good), (12, None), (12, useless)]
    ]
    assert errors[1] < errors[0] / 10
    assert errors[3] < 1.2 * errors[2]
    assert igp.minimize(hexagonal_energy, HEXAGONAL, budget=1, baseline=good).fun < -2.99
    assert (
        igp.minimize(hexagonal_energy, HEXAGONAL, 1, baseline=lambda p: 2 * hexagonal_energy(p)).fun
        < -2.99
    )


def hexagonal_energy_elsewhere(x):
    return igp.sample_prior(HEXAGONAL, seed=4, kernel="spectral", nu=math.inf, lengthscale=0.1)(x)[
        0
    ]


@pytest.mark.parametrize(
    "space",
    [
        igp.Angle(),
        igp.Molecule(HEXAGONAL),
        igp.Site(HEXAGONAL, "x, -x"),
        igp.Site(HEXAGONAL, count=2),
        igp.Space(site=HEXAGONAL, height=igp.Real(1, 2)),
    ],
)
def test_a_result_predicts_at_its_own_point_and_draws(space):
    values = iter([3.0, 1.0, 2.0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", igp.BoundWarning)
        result = igp.minimize(lambda point: next(values), space, budget=3)
    close(result.model.predict(result.x)[0], result.model.predict(result.space.encode(result.x))[0])
    assert len(igp.plotting.plot_result(result, Figure()).axes) >= 2
