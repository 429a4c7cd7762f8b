"""What earlier releases wrote opens whole, and goes on."""

import functools
import inspect
import pkgutil
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pytest
from ase.calculators.emt import EMT

import invariant_gp as igp
from tests.cli.conftest import run as run
from tests.helpers import ROOT, close


@pytest.fixture(autouse=True)
def _copied(run):
    shutil.copytree(ROOT / "tests" / "fixtures" / "searches", ".", dirs_exist_ok=True)


def test_a_log_of_format_2_resumes():
    before = pd.read_csv("v2_log.csv")
    result = igp.minimize(EMT(), igp.Adsorption("slab.vasp", "O"), 4, log="v2_log.csv")
    close(result.history["value"].tolist()[:3], before["value"].tolist())
    assert len(result.history) == 4
    assert result.atoms.get_forces().shape == (9, 3)


def test_a_folder_of_format_1_goes_on(run):
    command = "search slab.vasp --adsorbate O --folder v1_folder --json"
    facts = run(command)
    assert (facts["finished"], facts["waiting"], facts["written"]) == (2, 1, [])
    close(facts["best"], 4.7816, 1e-4)
    assert run(f"{command} --calculator emt --budget 4")["finished"] == 4
    assert Path("v1_folder/003/result.traj").exists()


RELEASES = sorted((ROOT / "tests" / "fixtures" / "releases").iterdir())


@pytest.mark.filterwarnings("ignore::invariant_gp.BoundWarning")
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_program_of_each_release_runs_on_its_files(release):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    runpy.run_path("program.py")


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_documented_name_keeps_its_arguments(release):
    for name, *arguments in map(str.split, (release / "api.txt").read_text().splitlines()):
        try:
            member = functools.reduce(getattr, name.split("."), igp)
        except AttributeError:  # its module is imported by its full name
            member = pkgutil.resolve_name(f"invariant_gp.{name}")
        if arguments:
            function = member.__init__ if inspect.isclass(member) else member
            kept = [key for key in inspect.signature(function).parameters if key in arguments]
            assert kept == arguments, name
