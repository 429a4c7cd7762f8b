import importlib
import re
import subprocess
import sys

import pytest

import invariant_gp as igp
from tests.helpers import ROOT

STATE = """
import random, warnings
import ase.io, botorch, gpytorch, matplotlib, numpy, pandas, sklearn, torch

def state():
    return (
        torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
        numpy.random.get_state()[1].tolist(), random.getstate(), list(warnings.filters),
        matplotlib.get_backend(auto_select=False), gpytorch.settings.max_cholesky_size.value(),
    )

before = state()
from invariant_gp import *
import invariant_gp.cli.application, invariant_gp.cli.findings, invariant_gp.plotting
assert state() == before
"""


FITTING = """
import sys, torch, invariant_gp as igp
igp.fit(torch.rand(9, 2), torch.rand(9), igp.wallpaper_group("p4"))
print(*(module.__file__ for name, module in sys.modules.items() if name.startswith("invariant_gp")))
"""


def test_a_fit_loads_the_toolkit_alone():
    files = subprocess.check_output([sys.executable, "-c", FITTING], text=True).split()
    assert not [file for file in files if re.search("gp/(atomistic|bands|optimize|io)/", file)]
    assert sum(len((ROOT / file).read_text().splitlines()) for file in files) < 8000


def test_importing_changes_no_global_state():
    assert subprocess.run([sys.executable, "-c", STATE]).returncode == 0


def test_warning_filters_change_only_under_the_lock():
    for path in (ROOT / "invariant_gp").rglob("*.py"):
        is_exempt = "cli" in path.parts[-3:] or path.name == "__init__.py"  # one thread runs those
        for line in re.findall(r"with .*catch_warnings.*", path.read_text()):
            assert is_exempt or "process_settings" in line, path


def test_exports_are_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in igp.__all__:
        assert getattr(igp, name).__doc__
        assert re.search(rf"^::: invariant_gp\.{name}$", reference, re.M), name


def test_released_import_paths():
    for line in (ROOT / "tests" / "fixtures" / "released_modules.txt").read_text().splitlines():
        module, *names = line.split()
        module = importlib.import_module(f"invariant_gp.{module}")
        assert all(hasattr(module, name) for name in names), line


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_ax_example(monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace, page = {}, (ROOT / "docs" / "botorch.md").read_text()
    exec("\n".join(re.findall(r"```python[^\n]*\n(.*?)```", page, re.S)), namespace)
    model = namespace["client"]._generation_strategy.adapter.generator.surrogate.model
    assert isinstance(model, igp.InvariantGP)
    assert igp.invariance_error(model, namespace["group"]) < 1e-6
    assert len(namespace["suggestion"]) == 1


PAGES = [
    page
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    if "```python" in page.read_text()
]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_manuals_python_runs(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), namespace)
    assert "igp" in namespace
