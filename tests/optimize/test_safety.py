"""No finished calculation is lost, and no point is blamed for what is not its fault."""

import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

import numpy as np
import pandas as pd
import pytest
import torch

import invariant_gp as igp
from tests.helpers import ROOT, bumps, cartesian_gradient, close, hexagonal_energy, rand

GROUP = igp.wallpaper_group("p3m1")
INTERRUPTED_RUN = """
import sys, time
from concurrent.futures import ThreadPoolExecutor
import invariant_gp as igp

def objective(x):
    sys.stdout.write("started\\n"), sys.stdout.flush()
    time.sleep(float(sys.argv[2]))
    return float(x[0])

group, pool = igp.wallpaper_group("p3m1"), ThreadPoolExecutor(3)
try:
    igp.minimize(objective, group, 9, log=sys.argv[1], executor=pool)
except KeyboardInterrupt:
    print("left", flush=True)
"""


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log.csv"


@pytest.mark.parametrize(("seconds", "presses", "logged"), [(4, 1, 3), (300, 2, 0)])
def test_ctrl_c_waits_for_running_jobs_and_a_second_one_does_not(log, seconds, presses, logged):
    command = [sys.executable, "-c", INTERRUPTED_RUN, log, str(seconds)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test runner that was started in the background passes on that it ignores Ctrl-C.
    with subprocess.Popen(
        command, cwd=ROOT, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **pipes
    ) as run:
        try:
            assert [run.stdout.readline() for _ in range(3)] == ["started\n"] * 3
            with pytest.raises(RuntimeError, match="Another search"):
                igp.minimize(hexagonal_energy, GROUP, 3, log=log)
            time.sleep(0.3)
            run.send_signal(signal.SIGINT)
            assert "Waiting for 3" in run.stderr.readline()
            if presses == 2:
                run.send_signal(signal.SIGINT)
            assert run.stdout.readline() == "left\n"
        finally:
            run.kill()
    assert len(pd.read_csv(log)) == logged


def test_an_error_in_ask_keeps_the_running_jobs(log):
    calls, failed = [], threading.Event()

    def feasible(x):
        if len(calls) == 2:
            failed.set()
            raise LookupError
        calls.append(x)
        return True

    def objective(x):
        failed.wait(60)
        time.sleep(0.2)
        return 1.0

    with ThreadPoolExecutor(3) as executor, pytest.raises(LookupError):
        igp.minimize(objective, GROUP, 9, log=log, executor=executor, feasible=feasible)
    assert pd.read_csv(log)["value"].tolist() == [1, 1]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_what_cannot_be_sent_is_not_charged_to_the_point(log):
    with ProcessPoolExecutor(1) as executor, pytest.raises(RuntimeError, match="lambda"):
        igp.minimize(lambda x: 0.0, GROUP, 3, log=log, executor=executor)
    assert pd.read_csv(log).empty


def test_a_broken_executor_is_not_charged_to_the_point(log):
    class Broken(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(BrokenExecutor())
            return future

    with pytest.raises(BrokenExecutor):
        igp.minimize(hexagonal_energy, GROUP, 3, log=log, executor=Broken(), workers=1)
    assert pd.read_csv(log).empty


def test_a_false_start_stops_early_and_costs_the_next_call_nothing(log):
    with pytest.raises(RuntimeError, match="first 5.*ZeroDivisionError"):
        igp.minimize(lambda x: 1 / 0, GROUP, 40, log=log)
    assert (
        igp.minimize(hexagonal_energy, GROUP, 3, log=log).history["status"].tolist() == ["ok"] * 3
    )
    assert len(igp.minimize(lambda x: 1 / 0, GROUP, 3, log=log).history) == 3
    assert len(pd.read_csv(log)) == 8


def test_tensors_with_graphs_and_lists_are_results(log):
    weight = torch.tensor(2.0, requires_grad=True)
    returns = iter([weight * 1, [3.0, [0.5, 0.25]], (weight * 2, weight * torch.ones(2))])
    assert igp.minimize(lambda x: next(returns), GROUP, 3, log=log).history["value"].tolist() == [
        2,
        3,
        4,
    ]
    assert pd.read_csv(log)["gradient"].tolist()[1:] == ["[0.5 0.25]", "[2.0 2.0]"]


def test_narrowed_bounds_keep_the_data_and_not_the_answer(log):
    igp.minimize(lambda x: (x - 1.27) ** 2, igp.Real(1, 3), 6, log=log)
    with pytest.warns(igp.BoundWarning, match="lower bound of x, 2"):
        result = igp.minimize(lambda x: (x - 1.27) ** 2, igp.Real(2, 3), 4, log=log)
    assert result.x == pytest.approx(2, abs=1e-3)
    assert result.minima.empty
    assert len(result.history) > 6


def test_a_log_of_another_group_is_refused_and_one_of_format_1_resumes(log):
    log.write_text("u,v,value,gradient,error,status\n0.1,0.2,-7.0,,,ok\n")
    assert igp.minimize(hexagonal_energy, igp.wallpaper_group("p4mm"), 2, log=log).fun == -7
    before = log.read_bytes()
    for other in ("p6mm", "p4gm"):
        with pytest.raises(igp.FileFormatError, match="differs in.*group"):
            igp.minimize(hexagonal_energy, igp.wallpaper_group(other), 3, log=log)
    assert log.read_bytes() == before


def test_an_error_text_is_no_formula(log):
    returns = iter([1.0, None])

    def objective(x):
        if (value := next(returns)) is None:
            raise type("=cmd", (Exception,), {})("x")
        return value

    igp.minimize(objective, GROUP, 2, log=log)
    assert pd.read_csv(log)["error"][1] == "'=cmd: x"
    assert igp.minimize(objective, GROUP, 2, log=log).history["error"][1] == "=cmd: x"


def test_a_threaded_objectives_warnings_arrive():
    def objective(x):
        for _ in range(20):
            warnings.warn("mine", stacklevel=1)
            time.sleep(0.005)
        return hexagonal_energy(x)

    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning, match="mine") as caught:
        igp.minimize(objective, GROUP, 7, executor=executor)
    assert len(caught) == 140


def test_a_gradient_told_at_an_image_is_turned_back():
    square = igp.wallpaper_group("p4mm", (2, 2, 90))
    field, models = bumps(square), []
    for point in ([0.2, 0.0], [0.0, 0.2], [0.0, 0.8]):
        optimizer, x = igp.Optimizer(igp.Site(square, "x, 0")), torch.tensor([point]).double()
        optimizer.tell(point, float(field(x)), cartesian_gradient(field, square, x)[0])
        models.append(optimizer.model.predict(torch.tensor([[0.23]]).double())[0])
    close(torch.stack(models), float(field(torch.tensor([0.23, 0.0]).double())), 0.03)
    close(models[1], models[0], 1e-5)


def test_a_batch_spreads_out_because_pending_points_are_believed():
    def explorer(model, best_f):
        return lambda x: model.predict(x[:, 0])[1]

    optimizer = igp.Optimizer(GROUP, acquisition=explorer)
    for x in rand(5, 2).numpy():
        optimizer.tell(x, hexagonal_energy(x))
    batch = np.array(optimizer.ask(3))
    assert (GROUP.distance(batch, batch) + torch.eye(3)).min() > 0.06
