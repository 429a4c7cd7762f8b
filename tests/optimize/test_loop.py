import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import invariant_gp as igp
from tests.helpers import ROOT, hexagonal_energy

GROUP = igp.wallpaper_group("p3m1")
KILLED_RUN = """
import itertools, os, signal, sys
import invariant_gp as igp
from tests.helpers import hexagonal_energy

calls = itertools.count(1)

def objective(x):
    if next(calls) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return hexagonal_energy(x)

igp.minimize(objective, igp.wallpaper_group("p3m1"), 8, log=sys.argv[1])
"""


def counted(calls):
    return lambda x: calls.append(x) or hexagonal_energy(x)


def test_a_killed_run_resumes_as_if_it_had_never_stopped(tmp_path):
    log, calls = tmp_path / "log.csv", []
    run = subprocess.run([sys.executable, "-c", KILLED_RUN, log], cwd=ROOT)
    assert (run.returncode, len(pd.read_csv(log))) == (-signal.SIGKILL, 5)
    resumed = igp.minimize(counted(calls), GROUP, 8, log=log)
    assert len(calls) == 3
    pd.testing.assert_frame_equal(resumed.history, igp.minimize(hexagonal_energy, GROUP, 8).history)


@pytest.mark.parametrize(("cut", "repeated"), [(1, 0), (2, 1), (9, 1), (30, 1)])
def test_a_half_written_last_line(tmp_path, cut, repeated):
    log, calls = tmp_path / "log.csv", []
    igp.minimize(hexagonal_energy, GROUP, 3, log=log)
    whole = log.read_bytes()
    log.write_bytes(whole[:-cut])
    igp.minimize(counted(calls), GROUP, 3, log=log)
    assert (len(calls), log.read_bytes()) == (repeated, whole)


def test_gradients_and_failures_survive_in_the_log(tmp_path):
    outcomes = iter([(1.0, [0.5, -0.25]), None, (2.0, "not a gradient")])
    first = igp.minimize(lambda x: next(outcomes), GROUP, 3, log=tmp_path / "log.csv")
    again = igp.minimize(hexagonal_energy, GROUP, 3, log=tmp_path / "log.csv")
    assert again.history.equals(first.history)
    assert again.history["status"].tolist() == ["ok", "failed", "ok"]
    assert again.model.predict([0.1, 0.2]) == first.model.predict([0.1, 0.2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [("a,b\n1,2", "not a log"), ("u,v,value,gradient,error,status\n1,x,3,,,ok\n1,2", "line 2")],
)
def test_a_foreign_or_damaged_log_is_left_alone(tmp_path, content, cause):
    (tmp_path / "log.csv").write_text(content)
    with pytest.raises(igp.FileFormatError, match=cause):
        igp.minimize(hexagonal_energy, GROUP, 3, log=tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == content


def test_one_slow_evaluation_holds_up_no_other():
    calls, all_started = [], threading.Event()

    def objective(x):
        calls.append(x)
        if len(calls) == 7:
            all_started.set()
        assert x is not calls[0] or all_started.wait(120)
        return hexagonal_energy(x)

    with ThreadPoolExecutor(2) as executor:
        result = igp.minimize(objective, GROUP, 7, executor=executor)
    assert result.history["status"].tolist() == ["ok"] * 7


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("dask.distributed")
    marker = str(tmp_path / "killed")

    def objective(x):
        if not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return float(x @ x)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        result = igp.minimize(
            objective, GROUP, 6, executor=client.get_executor(), log=tmp_path / "log.csv"
        )
    assert os.path.exists(marker)
    assert result.history["status"].tolist() == ["ok"] * 6
    assert len(pd.read_csv(tmp_path / "log.csv")) == 6
