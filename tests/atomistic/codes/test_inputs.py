"""What is written for a code, and the commands that run it."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.constraints import FixAtoms

import invariant_gp as igp
from invariant_gp.structures.constraints import freedom
from invariant_gp.structures.conversion import as_atoms
from tests.cli.conftest import run as run
from tests.cli.test_search import finish
from tests.helpers import DATA, close

PSEUDOS = Path("/usr/share/espresso/pseudo")
needs_pw = pytest.mark.skipif(
    not (shutil.which("pw.x") and PSEUDOS.is_dir()), reason="Quantum ESPRESSO is not installed"
)
PW = '--run "pw.x -in espresso.pwi > pw.out"'
IRON = """&control calculation='vc-relax', pseudo_dir='../pp', outdir='/scratch' /
&system ibrav=1, A=2.87, nat=2, ntyp=2, ecutwfc=20 ! too low
 nspin=2, starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5
 occupations='smearing' /
&electrons conv_thr=1.d-5 /
ATOMIC_SPECIES
Fe1 55.8 Fe.UPF
Fe2 55.8 Fe.UPF
ATOMIC_POSITIONS {crystal}
Fe1 0 0 0 0 0 0
Fe2 1/2 0.5 0.5
K_POINTS automatic
3 3 3 1 1 1
"""
EMT_SCRIPT = """import ase.io, ase.calculators.emt as emt
atoms = ase.io.read("POSCAR")
atoms.calc = emt.EMT()
atoms.get_forces()
atoms.write("result.extxyz")
"""


def test_a_pw_input_is_its_own_template(run):
    Path("iron.pwi").write_text(IRON)
    assert "no pseudopotential" in run("search iron.pwi --interstitial H --folder a", status=1)
    assert not Path("a").exists()
    Path("iron.pwi").write_text(IRON.replace("ATOMIC_POS", "H 1.0 H.UPF\nATOMIC_POS"))
    run("search iron.pwi --interstitial H --folder a")
    text, atoms = Path("a/001/espresso.pwi").read_text(), as_atoms("a/001/espresso.pwi")
    assert atoms.arrays["species_labels"].tolist() == ["Fe1", "Fe2", "H"]
    assert atoms.get_initial_magnetic_moments().tolist() == [0.5, -0.5, 0]
    assert freedom(atoms).trace(axis1=1, axis2=2).round().tolist() == [0, 3, 3]
    close(atoms.positions[1], 1.435)
    for words in ("ecutwfc=20", "1.d-5", "3 3 3 1 1 1", "'scf'", "ntyp = 3", "tprnfor = .true."):
        assert words in text
    assert str(Path("../pp").resolve()) in text
    assert "/scratch" not in text
    assert igp.CrystalParameters("iron.pwi").group.name == "Pm-3m"


@needs_pw
@pytest.mark.parametrize(
    "ibrav", [1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14]
)
def test_bravais_lattices_are_pws(tmp_path, ibrav):
    shape = "celldm(2)=1.2, 1.4, 0.2, 0.1, 0.3"  # each lattice ignores some
    (tmp_path / "in.pwi").write_text(
        f"&control pseudo_dir='{PSEUDOS}', nstep=0 /\n&system ibrav={ibrav} celldm(1)=7 {shape}\n"
        "nat=1 ntyp=1 ecutwfc=4 /\n&electrons /\nATOMIC_SPECIES\nSi 28 Si.pz-vbc.UPF\n"
        "ATOMIC_POSITIONS alat\nSi 0 0 0\nK_POINTS gamma\n"
    )
    log = subprocess.run(["pw.x", "-in", "in.pwi"], cwd=tmp_path, capture_output=True, text=True)
    axes = [row.split() for row in re.findall(r" a\(\d\) = \((.*)\)", log.stdout)]
    close(as_atoms(tmp_path / "in.pwi").cell.array / (7 * 0.529177), np.array(axes, float), 1e-5)


@pytest.fixture
def slab(run):
    atoms = fcc100("Cu", (2, 2, 2), vacuum=7)
    atoms.symbols[:4] = "Ni"
    atoms.constraints = [FixAtoms(range(4))]
    atoms.write("POSCAR")
    return atoms


def potcar(*names):
    return "".join(f"  PAW_PBE {name} 01Jan2000\n 1.0\n End of Dataset\n" for name in names)


def test_a_template_follows_the_atoms(run, slab):
    command, template = "search POSCAR --adsorbate O --template vasp", Path("vasp")
    template.mkdir()
    incar = "ENCUT = 400; NSW = 50\nISPIN = 2\nMAGMOM = 1 -1 -1 1 4*0 ! Ni\nLDAUL = 2 -1\n"
    for name, text in {"INCAR": incar, "POTCAR": potcar("Ni", "Cu"), "WAVECAR": "old"}.items():
        (template / name).write_text(text)
    (template / "job.sh").touch(0o755)
    assert "potential for O" in run(command, status=1)
    (template / "POTCAR").write_text(potcar("O", "Cu_pv", "Ni"))
    run(command)
    folder = Path("search/001")
    assert {p.name for p in folder.glob("[!.]*")} == {"INCAR", "POSCAR", "POTCAR", "job.sh"}
    assert (folder / "job.sh").stat().st_mode & 0o100
    assert (folder / "POTCAR").read_text() == potcar("Ni", "Cu_pv", "O")
    lines = (folder / "INCAR").read_text().splitlines()
    assert {"ENCUT = 400", "NSW = 0", "MAGMOM = 1 -1 -1 1 0 0 0 0 0", "LDAUL = 2 -1 -1"} < {*lines}
    (template / "INCAR").write_text(incar + "NELECT = 80\n")
    assert "NELECT" in run(command, status=1)


@pytest.mark.filterwarnings("ignore:FHI-aims IO is moving")
@pytest.mark.parametrize("name", ["vasp", "extxyz", "aims", "espresso-in", "cif"])
def test_a_relaxing_stacking_keeps_its_constraints_or_is_refused(run, slab, name):
    command = f"search POSCAR --stacking --relax --format {name}"
    if name == "cif":
        assert "cannot hold" in run(command, status=1)
        return
    run(command)
    (path,) = Path("search/001").glob("[!.]*")
    close(freedom(ase.io.read(path)), np.repeat([0, 1], 4)[:, None, None] * np.diag([0, 0, 1.0]))


def test_run_goes_to_the_end_and_names_a_crash(run, slab):
    Path("my script.py").write_text(EMT_SCRIPT)
    command = "search POSCAR --adsorbate O --folder '$(touch pasted)' --budget 3 -n 2 --json --run"
    assert "status 3" in run(f"{command} 'exit 3'", status=1)
    assert run(f"""{command} '{sys.executable} "../../my script.py"'""")["finished"] == 3
    assert not list(Path().rglob("pasted"))


def test_submit_hands_over_each_folder_once(run, slab):
    command = "search POSCAR --adsorbate O -n 2 --json --submit"
    assert "status 1" in run(f"{command} false", status=1)
    command += " 'basename $PWD >> ../queue'"
    assert run(command)["written"] == ["search/001", "search/002"]
    assert run(command)["written"] == []
    Path("search/001/slurm-1.out").write_text("CANCELLED AT noon DUE TO TIME LIMIT")
    facts = run(command)
    assert (facts["crashed"], facts["waiting"]) == (1, 1)
    assert Path("search/queue").read_text().split() == ["001", "002", "003"]


def test_a_call_that_finds_nothing_new_loads_nothing_slow(run, slab):
    arguments = "search POSCAR --adsorbate O -n 2 --json"
    run(arguments)
    finish("search/001", "OUTCAR")
    best = run(arguments)["best"]
    Path("search/002/OUTCAR").write_text(" vasp.6.4.2 has begun")
    blocked = "import sys; sys.modules.update(torch=None, ase=None, pandas=None)"
    script = f"{blocked}; from invariant_gp.cli import main; main()"
    facts = json.loads(subprocess.check_output([sys.executable, "-c", script, *arguments.split()]))
    assert [facts[key] for key in ("best", "finished", "unfinished", "waiting")] == [best, 1, 1, 1]


def test_another_folders_output_is_refused(run, slab):
    run("search POSCAR --adsorbate O -n 2")
    finish("search/001", "OUTCAR")
    shutil.copy("search/001/OUTCAR", "search/002")
    assert "another folder's" in run("search POSCAR --adsorbate O --json")["troubles"]["search/002"]


@needs_pw
def test_a_crystal_on_pw(run):
    facts = run(f"search {DATA / 'magnesium.pwi'} --crystal {PW} --json")
    assert facts["converged"]
    assert facts["finished"] <= 6
    close([facts["best"]["a"], facts["best"]["c"]], [3.13, 5.08], 0.08)  # as `vc-relax` finds


@needs_pw
def test_an_adsorbate_on_pw_by_the_command_and_by_ase(run):
    facts = run(f"search {DATA / 'al100.pwi'} --adsorbate H {PW} --budget 2 --json")
    settings = {"ecutwfc": 12, "occupations": "smearing", "smearing": "mv", "degauss": 0.03}
    calculator = Espresso(
        profile=EspressoProfile("pw.x", PSEUDOS),
        pseudopotentials={symbol: f"{symbol}.pz-vbc.UPF" for symbol in ("Al", "H")},
        input_data=settings | {"tprnfor": True, "disk_io": "none", "mixing_beta": 0.4},
        kpts=(4, 4, 1),
        directory="ase",
    )
    result = igp.minimize(calculator, igp.Adsorption(DATA / "al100.pwi", "H"), 2)
    close(result.fun, facts["energy"], 5e-3)
    assert result.calls == 2


@needs_pw
@pytest.mark.filterwarnings("ignore::invariant_gp.BoundWarning")
def test_a_crystal_on_ases_espresso_with_a_poor_basis(run):
    calculator = Espresso(
        profile=EspressoProfile("pw.x", PSEUDOS),
        pseudopotentials={"Si": "Si.pz-vbc.UPF"},
        input_data={"ecutwfc": 6, "tstress": True, "disk_io": "none"},
        kpts=(4, 4, 4),
    )
    with pytest.warns(UserWarning, match="Pulay"):
        result = igp.minimize(calculator, igp.CrystalParameters(bulk("Si", a=5.2)), 6)
    assert result.fun < result.history["value"][0]
    assert result.calls == 7  # it prints no forces, and is asked for them only once


def test_a_poscars_labels_stay_apart(run):
    Path("POSCAR").write_text("x\n1\n3 0 0\n0 3 0\n0 0 3\nFe_pv Fe\n1 1\nDirect\n0 0 0\n.5 .5 .5\n")
    run("search POSCAR --interstitial H")
    lines = Path("search/001/POSCAR").read_text().splitlines()
    assert [line.split() for line in lines[5:7]] == [["Fe_pv", "Fe", "H"], ["1"] * 3]
