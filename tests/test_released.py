"""What earlier releases wrote opens whole, and goes on."""

import functools
import inspect
import json
import pickle
import pkgutil
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT

import invariant_gp as igp
from invariant_gp.cli.application import app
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


def test_a_folder_of_format_6_goes_on(run):
    command = "search --formula Cu-Au --max-atoms 2 --window 0.02 --folder v6_folder --json"
    facts = run(f"{command} --calculator emt --budget 3")
    assert (facts["finished"], facts["best"]["formula"]) == (3, "Cu")
    close(facts["energy"], 0.0001628, 1e-7)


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


def _keeps(member, parameters):
    """Whether each parameter is there, and those without a `*` in their positions."""
    if not parameters:
        return True
    today = list(inspect.signature(member).parameters)
    positional = [name for name in parameters if not name.endswith("*") and name != "options"]
    keywords = {name.rstrip("*") for name in parameters} - {"options"}
    return today[: len(positional)] == positional and keywords <= set(today)


def test_every_released_name_parameter_and_flag_is_kept(real_data):
    released = json.loads((real_data.parent / "released_interface.json").read_text())
    commands = typer.main.get_command(app).commands
    for name, parameters in released.items():
        if flags := {flag.rstrip("*") for flag in parameters if flag.startswith("-")}:
            today = {flag for p in commands[name].params for flag in p.opts + p.secondary_opts}
            assert flags <= today | {"--help"}, name
        else:
            assert _keeps(functools.reduce(getattr, name.split("."), igp), parameters), name


def test_spaces_say_what_they_are_as_released():
    slab = fcc111("Pt", (1, 1, 2), vacuum=7)
    flexible = igp.Adsorption(slab, "O", flexible=True)
    expected = [  # builds_atoms, is_flexible, is_rigid, diffuses
        (igp.Space(height=igp.Real(0, 1)), (False, False, False, False)),
        (igp.Adsorption(slab, "O"), (True, False, True, True)),
        (igp.Stacking(slab), (True, False, True, False)),
        (igp.CrystalParameters(bulk("Cu")), (True, False, False, False)),
        (flexible, (True, True, False, True)),
    ]
    for space, answers in expected:
        assert (space.builds_atoms, space.is_flexible, space.is_rigid, space.diffuses) == answers
    assert list(flexible.site_table(flexible.starts)) == ["site_u", "site_v"]
    assert flexible.kinds.tolist() == [1, 1, 0]

    adsorbed = igp.Adsorption(slab * (2, 2, 1), molecule("CO"), flexible=True)
    positions = adsorbed.starts[0].view(-1, 3).clone()
    positions[-1, 2] += 3
    with pytest.warns(UserWarning, match="broken apart"):
        adsorbed.warn_if_broken(positions.flatten())


def test_spaces_without_parameters_keep_what_they_once_inherited():
    slab = fcc111("Pt", (1, 1, 2), vacuum=7)
    adsorption, stacking = (
        igp.Adsorption(slab, "O", flexible=True),
        igp.Stacking(slab, flexible=True),
    )
    formula = igp.CrystalParameters.from_formula("Cu", 2, [225])
    for space in (adsorption, stacking, formula, igp.Vacancy(bulk("Cu", cubic=True), "Cu")):
        x = space.clear_sample(1, seed=0)
        assert isinstance(space, igp.Space) and space.is_flexible and not space.has_site
        assert not hasattr(space, "embedding") and not hasattr(space, "pairs")
        assert space.parameters["positions"].shape == (space.dim // 3, 3)
        assert space.clamp(x).equal(x) and space.bounds_touched(x[0]) == []
        assert (space.bounds[0] < x).all() and (x < space.bounds[1]).all()
        assert space.evaluator.argument(space.decode(x[0])) == space.atoms(space.decode(x[0]))
        assert pickle.loads(pickle.dumps(space)).dim == space.dim
    assert isinstance(adsorption, igp.Adsorption) and not isinstance(adsorption, igp.Stacking)
    assert adsorption.holding()[0].get_indices().tolist() == [2]
    assert stacking.area == igp.Stacking(slab).area
    assert (formula.host_size, formula.extra_rows, formula.trials) == (2, 7, [])
    assert 0 < (formula.shaken(formula.starts, 0.01, 0) - formula.starts).abs().max() < 0.1


def test_a_search_uses_what_a_subclass_of_space_overrides():
    class InRydbergs(igp.Space):
        def argument(self, point):
            return point["height"]

        def evaluation(self, point, value=None, *others, **options):
            return super().evaluation(point, 13.6 * value, *others, **options)

    result = igp.minimize(lambda height: 0 * height + 1, InRydbergs(height=igp.Real(0, 1)), 2)
    assert result.fun == 13.6


def test_old_modules_are_attributes_too():
    program = (
        "import invariant_gp as igp; igp.fit; igp.search.result.Result; igp.models.bands.model"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
