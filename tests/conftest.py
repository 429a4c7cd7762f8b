import os
from pathlib import Path

import matplotlib
import pytest
import torch
from botorch.acquisition.multi_objective import logei
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from invariant_gp.atomistic.spaces import released

matplotlib.use("agg")
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Hypothesis also draws the numbers that it finds in whichever of our modules are loaded. Without
# them, a test gets the same examples whatever ran before it.
providers._get_local_constants = providers.Constants

# Test processes already fill the cores.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
# BoTorch would spend 45 s on compiling a C++ form of the hypervolume, which it also has in Python.
logei._load_attempted = True


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _without_former_members(request, monkeypatch):
    """The package itself must not lean on what its spaces keep for released programs."""
    if request.path.name != "test_released.py":
        monkeypatch.setattr(released, "_bases", lambda kind: ())


@pytest.fixture
def real_data():
    if "INVARIANT_GP_REAL_DATA" not in os.environ:
        pytest.skip("INVARIANT_GP_REAL_DATA is not set")
    return Path(os.environ["INVARIANT_GP_REAL_DATA"])
