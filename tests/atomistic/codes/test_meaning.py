"""A user's input means the same once it is rewritten, or it is refused. pw.x is the other route."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.units import GPa

import invariant_gp as igp
from invariant_gp.atomistic.codes.espresso import PwWriter
from invariant_gp.atomistic.codes.incar import Incar
from invariant_gp.atomistic.codes.inputs import Task
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.support.numbers import arithmetic
from tests.atomistic.codes.test_inputs import PSEUDOS, needs_pw, potcar
from tests.cli.conftest import run as run
from tests.cli.test_search import finish
from tests.helpers import close

DIAMOND = "crystal\nSi 0 0 0\nSi .25 .25 .25"
FCC = "ibrav=2, celldm(1)=10.2"
SEARCH = "search POSCAR --template vasp"


def pw_input(system=FCC, positions=DIAMOND, kpoints="automatic\n2 2 2 0 0 0", more=""):
    count = positions.count("\n")
    return (
        f"&control pseudo_dir='{PSEUDOS}', disk_io='none' /\n&system {system}\n nat={count}, "
        "ntyp=2, ecutwfc=6, occupations='smearing', degauss=0.05 /\n&electrons conv_thr=1d-9 /\n"
        f"{more}\nATOMIC_SPECIES\nSi 28 Si.pz-vbc.UPF\nH 1 H.pz-vbc.UPF\n"
        f"ATOMIC_POSITIONS {positions}\nK_POINTS {kpoints}\n"
    )


def by_pw(path):
    log = path.with_suffix(".pwo")
    subprocess.run(f"pw.x -in {path.name} > {log.name}", shell=True, cwd=path.parent, check=True)
    return igp.read_output(log)


SPELLINGS = {
    "unused celldm": {"system": f"{FCC}, celldm(3)=1.2, celldm(4)=0.1"},
    "an array": {"system": "ibrav=4, celldm(1)=7.2, 0, 1.2"},
    "a gap in an array": {"system": "ibrav=6, celldm=7.2,,1.2"},
    "ibrav -5": {"system": "ibrav=-5, A=3.9, cosAB=0.45"},
    "ibrav -13": {"system": "ibrav=-13, A=5, B=5.5, C=4, cosAC=0.2"},
    "arithmetic": {"positions": "alat\nSi 0 0 0\nSi -1/4 4^(-1) (1+1)/8"},
    "listed k-points": {"system": "ibrav=4, A=3.8, C=5", "kpoints": "\n1\n.2 .1 .3 1"},
    "a space group": {"system": "space_group=227, A=5.4", "positions": "crystal_sg\nSi 8a"},
    "its second origin": {
        "system": "space_group=227, origin_choice=2, A=5.4",
        "positions": "crystal_sg\nSi 1/8 1/8 1/8",
    },
    "a free coordinate": {
        "system": "space_group=154, A=4.9, C=5.4",
        "positions": "crystal_sg\nSi 3a 0.47",
    },
    "hexagonal axes": {
        "system": "space_group=166, rhombohedral=.false., A=4.1, cosAB=0.58",
        "positions": "crystal_sg\nSi 6c 0.227",
    },
    "a centred monoclinic group": {
        "system": "space_group=12, uniqueb=.true., A=7, B=4, C=5, cosAC=-0.2",
        "positions": "crystal_sg\nSi 4i 0.1 0.3",
    },
}


@needs_pw
@pytest.mark.parametrize("name", SPELLINGS)
def test_pw_gives_the_same_energy_on_the_rewritten_input(tmp_path, name):
    given, written = tmp_path / "given.pwi", tmp_path / "written.pwi"
    given.write_text(pw_input(**SPELLINGS[name]))
    PwWriter(given.read_text(), tmp_path, Task()).write(as_atoms(given), written)
    before, after = by_pw(given), by_pw(written)
    close(after.cell.array, before.cell.array, 1e-4)
    close(after.get_potential_energy(), before.get_potential_energy(), 1e-4)


def test_arithmetic_runs_nothing_else():
    close(
        [arithmetic("1.5d-1"), arithmetic("007/2"), arithmetic("-3^(-1/2)")],
        [0.15, 3.5, -(3**-0.5)],
    )
    for text in ("print(1)", "1/0", "9^9^9", "x"):
        with pytest.raises(ValueError, match="not a number"):
            arithmetic(text)


@pytest.mark.parametrize(
    ("system", "search", "named"),
    [
        ("Hubbard_V(1,12,1)=1", "--interstitial H", "Hubbard_V"),
        ("nbnd=8", "--vacancy Si", "nbnd"),
        ("tot_magnetization=0", "--interstitial H", "tot_magnetization"),
        ("tefield=.true., edir=3", "--crystal", "tefield"),
        ("cell_dofree='z'", "--crystal", "cell_dofree"),
    ],
)
def test_what_a_pw_search_cannot_follow_is_refused(run, system, search, named):
    Path("si.pwi").write_text(pw_input(f"{FCC}, {system}"))
    assert named in run(f"search si.pwi {search}", status=1)
    assert not Path("search").exists()


def template(labels, counts, incar, *potentials):
    slab = fcc111("Ni", (1, 1, sum(counts)), vacuum=7, periodic=True)
    slab.write("POSCAR")
    lines = Path("POSCAR").read_text().splitlines()
    lines[5:7] = labels, " ".join(map(str, counts))
    Path("POSCAR").write_text("\n".join(lines) + "\n")
    Path("vasp").mkdir(exist_ok=True)
    Path("vasp/INCAR").write_text(incar)
    Path("vasp/POTCAR").write_text(potcar(*potentials))


def written(name):
    return Path("search/001", name).read_text()


@pytest.mark.parametrize("values", ["0 6 0", "0 6"])
@pytest.mark.parametrize("second", ["Ni", "Ni_pv"])
def test_potentials_and_tags_go_by_column(run, values, second):
    template("Ni Ni", [2, 1], f"LDAUU = {values}", "Ni", second, "O")
    run(f"{SEARCH} --adsorbate O")
    assert written("POSCAR").splitlines()[5].split() == ["Ni", "Ni", "O"]
    assert written("POTCAR") == potcar("Ni", second, "O")
    assert written("INCAR") == "LDAUU = 0 6 0\n"


def test_a_guest_does_not_replace_a_passivating_hydrogen(run):
    template("Ni H", [2, 1], "ENCUT = 400", "Ni", "H.75")
    assert "potential for H" in run(f"{SEARCH} --adsorbate H", status=1)
    template("Ni H", [2, 1], "ENCUT = 400", "Ni", "H.75", "H")
    run(f"{SEARCH} --adsorbate H")
    assert written("POTCAR") == potcar("Ni", "H.75", "H")
    assert written("POSCAR").splitlines()[6].split() == ["2", "1", "1"]


def test_columns_count_in_the_symmetry_where_they_can_differ(run):
    def write(labels, sites):
        head = f"x\n4\n1 0 0\n0 1 0\n0 0 1\n{labels}\n{' '.join('1' * len(sites))}\nDirect\n"
        Path("POSCAR").write_text(head + "\n".join(sites) + "\n")

    write("Ni Ni", ["0 0 0", ".5 .5 .5"])
    assert igp.Interstitial("POSCAR", "H").group.name == "Pm-3m"
    write("Ni H Ni H", ["0 0 0", "0 0 .5", ".5 .5 .5", ".5 .5 0"])
    assert igp.Interstitial("POSCAR", "H").group.name == "I4/mmm"
    Path("vasp").mkdir()
    Path("vasp/INCAR").write_text("LDAUU = 4 0 0 0")
    run(f"{SEARCH} --crystal")
    finish("search/001", "result.traj")
    assert run("report search --json")["group"] == "P4/mmm"


@pytest.mark.parametrize(
    ("incar", "guest", "moments"),
    [("ISPIN = 2", "OH", "1 1 0.5 0.5"), ("ISPIN = 2", "O", ""), ("ENCUT = 400", "OH", "")],
)
def test_the_host_keeps_vasps_default_moments(run, incar, guest, moments):
    template("Ni", [2], incar, "Ni", "O", "H")
    run(f"{SEARCH} --adsorbate {guest}")
    assert Incar(written("INCAR")).get("MAGMOM") == moments.split()


@pytest.mark.parametrize(
    ("incar", "options", "named"),
    [
        ("ICHARG = 11", "", "ICHARG"),
        ("NBANDS = 24", "", "NBANDS"),
        ("NUPDOWN = 2", "", "NUPDOWN"),
        ("IMAGES = 3", "", "IMAGES"),
        ("EFIELD = 0.1; IDIPOL = 1", "", "EFIELD"),
        ("NSW = 0", "--relax", "NSW"),
        ("NSW = 9; ISIF = 3", "--relax", "ISIF"),
        ("NSW = 9; IBRION = 0", "--relax", "IBRION"),
    ],
)
def test_what_a_vasp_search_cannot_follow_is_refused(run, incar, options, named):
    template("Ni", [2], incar, "Ni", "O")
    assert named in run(f"{SEARCH} --adsorbate O {options}", status=1)


def test_a_template_leaves_results_behind_and_keeps_scripts(run):
    template("Ni", [2], "ENCUT = 400", "Ni", "O")
    for name in ("vaspwave.h5", "check_OUTCAR.sh", "OUTCAR.old"):
        Path("vasp", name).write_text("grep 'Error in routine' OUTCAR")
    shelf = Path("old")
    shelf.mkdir()
    (shelf / "POSCAR").write_text(Path("POSCAR").read_text())
    finish(shelf, "relax.traj").write("vasp/relax.traj")
    assert run(f"{SEARCH} --adsorbate O --json")["written"] == ["search/001"]
    names = {path.name for path in Path("search/001").glob("[!.]*")}
    assert names == {"INCAR", "POSCAR", "POTCAR", "check_OUTCAR.sh"}


def test_a_crystal_follows_pstress_once_on_a_fixed_mesh(run):
    bulk("Cu", a=3.6).write("POSCAR")
    Path("vasp").mkdir()
    Path("vasp/INCAR").write_text("PSTRESS = 100; LHFCALC = T; KSPACING = 0.4; NGX = 20")
    assert "only one" in run(f"{SEARCH} --crystal --pressure 5", status=1)
    run(f"{SEARCH} --crystal")
    assert written("INCAR") == "LHFCALC = T\nKSPACING = 0.4\nISIF = 2\n"
    assert written("KPOINTS").split()[2:] == ["Gamma", "8", "8", "8"]
    atoms = finish("search/001", "result.traj")
    enthalpy = atoms.get_potential_energy() + 10 * GPa * atoms.get_volume()
    close(run(f"{SEARCH} --crystal --json")["best"], enthalpy, 1e-6)


@needs_pw
def test_a_crystal_follows_press(run):
    Path("si.pwi").write_text(pw_input(more="&ions /\n&cell press=100 /"))
    run("search si.pwi --crystal")
    atoms = by_pw(Path("search/001/espresso.pwi"))
    enthalpy = atoms.get_potential_energy() + 10 * GPa * atoms.get_volume()
    close(run("search si.pwi --crystal --json")["best"], enthalpy, 1e-3)


def test_an_older_folder_goes_on_as_it_began_and_says_so(run, caplog):
    template("Ni Ni", [2, 1], "LDAUU = 0 6 0; NBANDS = 40", "Ni", "Ni", "O")
    run(f"{SEARCH} --adsorbate O --calculator emt --budget 1")
    settings = json.loads(Path("search/search.json").read_text())
    Path("search/search.json").write_text(json.dumps(settings | {"version": 2}))
    run(f"{SEARCH} --adsorbate O")
    assert np.array_equal(Incar(Path("search/002/INCAR").read_text()).get("LDAUU"), ["0", "0"])
    assert "NBANDS" in caplog.text
    assert "INCAR of these calculations" in caplog.text
