import math
import random

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound

import invariant_gp as igp
from tests.helpers import close, hexagonal_energy, rand

GROUP = igp.wallpaper_group("p3m1")


def least_gap(points):
    x = torch.as_tensor(np.array(points))
    return (GROUP.distance(x, x) + torch.eye(len(x))).min()


@pytest.mark.parametrize(
    "acquisition", ["logei", "thompson", lambda model, best_f: UpperConfidenceBound(model, 2.0)]
)
def test_finds_the_minimum_without_paying_twice(acquisition):
    result = igp.minimize(hexagonal_energy, GROUP, budget=12, acquisition=acquisition)
    assert result.fun == hexagonal_energy(result.x) < -2.99
    assert len(result.history) == 12
    assert result.history["best"].iloc[-1] == result.history["value"].min() == result.fun
    assert least_gap(result.history[["u", "v"]]) > 1e-4
    close([hexagonal_energy(x) for x in result.equivalents], result.fun)
    close(result.model.predict([1 / 3, 2 / 3])[0], -3, 0.02)


def test_maximising_finds_both_distinct_peaks():
    def tilted(x):
        return hexagonal_energy(x) - 0.1 * hexagonal_energy(x + [1 / 3, 2 / 3])

    result = igp.minimize(tilted, GROUP, budget=16, maximize=True)
    peaks = result.minima
    close(GROUP.distance(peaks[["u", "v"]], [[0, 0], [2 / 3, 1 / 3]], diag=True), 0, 0.01)
    close(peaks["mean"].tolist(), [1.8, 1.35], 0.03)
    assert (peaks["std"] < 0.1).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_collision_does_not_spoil_the_minima(sign):
    optimizer = igp.Optimizer(GROUP, maximize=sign < 0)
    for x in [np.zeros(2), *rand(25, 2).numpy()]:
        repulsion = 500 * math.exp(-((GROUP.distance(x, [0, 0]) / 0.12) ** 2))
        optimizer.tell(x, sign * (hexagonal_energy(x) + repulsion))
    best = optimizer.result().minima.iloc[0]
    close(hexagonal_energy(best[["u", "v"]].to_numpy()), -3, 0.05)
    assert abs(best["mean"] + 3 * sign) < 3 * best["std"] < 1


def test_equal_values_have_that_minimum():
    result = igp.minimize(lambda x: 7.0, GROUP, budget=3)
    close(result.minima["mean"].tolist(), 7.0, 1e-6)


def test_the_first_points_fill_the_domain():
    points = igp.Optimizer(GROUP, num_initial=10).ask(10)
    assert GROUP.distance(rand(500, 2), np.array(points)).amin(1).max() < 0.16


def test_the_search_crosses_the_cells_faces():
    space = igp.Space(site=igp.wallpaper_group("p1"))
    start = torch.tensor([[0.9, 0.1]]).double()
    peak = space.ascend(
        lambda x: (2 * math.pi * (x - torch.tensor([0.1, 0.9]))).cos().sum((1, 2)), start, 50
    )
    close(space.wrap(peak), [0.1, 0.9], 1e-3)


@pytest.mark.parametrize("acquisition", ["logei", "thompson"])
def test_batches_and_pending_points_are_distinct_orbits(acquisition):
    optimizer = igp.Optimizer(GROUP, acquisition=acquisition)
    for x in optimizer.ask(6):
        optimizer.tell(x.round(4), hexagonal_energy(x))
    assert not optimizer.pending
    optimizer.add_pending([1 / 3, 2 / 3])
    optimizer.ask(3)
    assert len(optimizer.pending) == 4
    assert least_gap(optimizer.pending) > 0.005


def test_a_seed_reproduces_a_run_and_leaves_global_state_alone():
    def states():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    before = states()
    first, again, other = (
        igp.minimize(hexagonal_energy, GROUP, 6, seed).history for seed in (1, 1, 2)
    )
    assert states() == before
    assert first.equals(again)
    assert not first.equals(other)


def test_feasibility_and_earlier_observations():
    def feasible(x):
        return GROUP.distance(x, [1 / 3, 2 / 3]) > 0.15

    earlier = [(x, hexagonal_energy(x)) for x in rand(6, 2).numpy() if feasible(x)]
    result = igp.minimize(hexagonal_energy, GROUP, 6, feasible=feasible, observations=earlier)
    assert len(result.history) == 6 + len(earlier)
    assert all(map(feasible, result.history[["u", "v"]].to_numpy()))
    assert GROUP.distance(result.x, [1 / 3, 2 / 3]) < 0.17
    with pytest.raises(RuntimeError, match="feasible"):
        igp.Optimizer(GROUP, feasible=lambda x: False).ask()


@pytest.mark.parametrize("maximize", [False, True])
def test_a_composed_space_with_gradients(maximize):
    sign = -1 if maximize else 1

    def objective(point):
        site, height = point["site"], point["height"]
        steps = 1e-5 * GROUP.cell.inverse().numpy()
        slopes = [(hexagonal_energy(site + s) - hexagonal_energy(site - s)) / 2e-5 for s in steps]
        gradient = {"site": sign * np.array(slopes), "height": sign * 2 * (height - 1.7)}
        return sign * (hexagonal_energy(site) + (height - 1.7) ** 2), gradient

    result = igp.minimize(
        objective, igp.Space(site=GROUP, height=igp.Real(1, 3)), 10, maximize=maximize
    )
    assert sign * result.fun < -2.99
    close(result.model.predict_gradient([1 / 3, 2 / 3, 1.9])[0], [0, 0, sign * 0.4], 0.05)


def test_failures_are_recorded_and_avoided():
    def fragile(x):
        if GROUP.distance(x, [0, 0]) < 0.25:
            raise ArithmeticError("no\nconvergence")
        return math.nan if GROUP.distance(x, [2 / 3, 1 / 3]) < 0.1 else hexagonal_energy(x)

    result = igp.minimize(fragile, GROUP, budget=14)
    failed = result.history.query("status == 'failed'")
    assert 1 <= len(failed) <= 5
    assert failed["error"].str.startswith("ArithmeticError").any()
    assert result.fun < -2.99
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        igp.minimize(lambda x: 1 / 0, GROUP, budget=3)


def test_a_constant_objective_and_progress(capsys):
    assert igp.minimize(lambda x: 1.0, GROUP, budget=7, progress=True).fun == 1
    assert "7 of 7" in capsys.readouterr().err
