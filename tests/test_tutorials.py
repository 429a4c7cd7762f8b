import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.stem)
def test_tutorial_runs_and_draws_the_figures_that_it_shows(path, tmp_path):
    if "espresso" in path.name and not shutil.which("pw.x"):
        pytest.skip("Quantum ESPRESSO is not installed")
    assert {cell.cell_type for cell in jupytext.read(path).cells} == {"markdown", "code"}
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "tutorials" / "figures").mkdir(parents=True)
    environment = os.environ | {"MPLBACKEND": "agg"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    subprocess.run([sys.executable, path], cwd=tmp_path / "tutorials", env=environment, check=True)
    figures = re.findall(r"\]\((figures/.*png)\)", path.read_text())
    assert figures
    for figure in figures:
        assert (tmp_path / "tutorials" / figure).exists()
        assert (path.parent / figure).exists()
