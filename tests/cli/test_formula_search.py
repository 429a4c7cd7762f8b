"""`search --formula`, with the inputs of real codes."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io import read, write
from ase.spacegroup import crystal
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

import invariant_gp as igp
from invariant_gp.io.conventional_cif import write_conventional_cif
from tests.helpers import DATA


def test_vasp_s_mesh_moments_and_tags_follow_each_structure(tmp_path, run):
    (template := tmp_path / "vasp").mkdir()
    write(template / "POSCAR", given := bulk("OFe", "rocksalt", a=4.3))
    (template / "INCAR").write_text("ISPIN = 2\nMAGMOM = 0 4\nLDAUU = 0 5.3\n")
    (template / "KPOINTS").write_text("mesh\n0\nMonkhorst\n8 8 8\n")
    run("search --formula Fe2O3 --groups 2,167 --template vasp --folder run -n 2")
    for folder in (tmp_path / "run" / name for name in ("001", "002")):
        atoms, incar = read(folder / "POSCAR"), (folder / "INCAR").read_text()
        moments = re.search("MAGMOM = (.*)", incar)[1].split()
        assert moments == ["4" if symbol == "Fe" else "0" for symbol in atoms.symbols]
        assert "LDAUU = 5.3 0" in incar
        sizes = np.array((folder / "KPOINTS").read_text().split()[-3:], dtype=int)
        wanted = 8 * atoms.cell.reciprocal().lengths() / given.cell.reciprocal().lengths()
        rounded = np.ceil(wanted - 0.25)
        assert (sizes >= rounded).all()
        assert set(sizes) <= set(rounded)  # the symmetry may raise an axis to another's size


@pytest.mark.skipif(not shutil.which("pw.x"), reason="Quantum ESPRESSO is not installed")
def test_a_user_s_pw_input_gives_a_report_of_phases(tmp_path, run):
    search = f"search {DATA}/magnesium.pwi --formula Mg --max-atoms 1 --groups 221,225,229"
    facts = run(f"{search} --budget 7 --folder . --json --run 'pw.x -in espresso.pwi > pw.out'")
    best = facts["minima"][0]
    assert best["symmetry"] == "Fm-3m"
    assert best["volume"] == pytest.approx(21.5, abs=1.5)
    (report,) = tmp_path.glob("report-*")
    assert len(read(report / "minimum-0.cif")) == 4
    assert len(read(report / "minimum-0.vasp")) == 1


@pytest.mark.filterwarnings("ignore:FHI-aims IO is moving")
def test_a_folder_of_format_4_goes_on_as_it_began_and_says_so(run, caplog):
    write("geometry.in", bulk("Cu", a=3.6, cubic=True))
    Path("aims").mkdir()
    Path("aims/control.in").write_text(control := "k_grid 3 3 3\nfixed_spin_moment 1\n")
    search = "search geometry.in --formula Cu --max-atoms 1 --groups 225 --template aims"
    assert "fixed_spin_moment" in run(search, status=1)
    run(f"{search} --calculator emt --budget 1")  # which needs no inputs, and so refuses none
    settings = json.loads(Path("search/search.json").read_text())
    Path("search/search.json").write_text(json.dumps(settings | {"version": 4}))
    run(search)
    assert Path("search/002/control.in").read_text() == control
    assert all(words in caplog.text for words in ("k_grid", "fixed_spin_moment", "as it began"))


def test_each_composition_gets_its_own_potentials_and_tags_and_one_cutoff(run):
    Path("vasp").mkdir()
    Path("vasp/INCAR").write_text(incar := "ISPIN = 2\nMAGMOM = 4 0\nLDAUU = 5.3 0\n")
    Path("vasp/POTCAR").write_text("PAW_PBE Fe_pv\nEnd of Dataset\n")
    search = "search --formula Fe-O --max-atoms 4 --template vasp -n 3"
    assert "POTCAR" in run(search, status=1)
    Path("vasp/POTCAR").write_text("PAW_PBE Fe_pv\nEnd of Dataset\nPAW_PBE O\nEnd of Dataset\n")
    assert "ENCUT" in run(search, status=1)
    Path("vasp/INCAR").write_text(f"{incar}ENCUT = 520\n")
    run(f"{search} --submit 'touch sent'")
    seen = set()
    for folder in Path("search").glob("00?"):
        seen.add(elements := tuple(dict.fromkeys(read(folder / "POSCAR").symbols)))
        assert tuple(re.findall(r"PBE ([A-Za-z]+)", (folder / "POTCAR").read_text())) == elements
        values = " ".join({"Fe": "5.3", "O": "0"}[symbol] for symbol in elements)
        assert f"LDAUU = {values}\n" in (folder / "INCAR").read_text()
        assert (folder / "sent").exists()
    assert {("Fe",), ("O",)} <= seen


@pytest.mark.filterwarnings("ignore:At 0, 5 GPa the hull has not relaxed")
def test_a_system_takes_seeds_a_range_and_an_earlier_folder(run):
    run("search --formula Cu --max-atoms 1 --groups 225 --calculator emt --budget 2 --folder cu")
    assert "--start" in run(
        "search --formula Cu --max-atoms 1 --groups 225 --folder cu --window 0.1", 1
    )
    write("NiAl.cif", crystal("NiAl", [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=221, cell=[2.9] * 3))
    search = "search --formula Cu-Au --max-atoms 1 --pressure 0:5 --calculator emt --budget 3"
    facts = run(f"{search} --start cu --seed-structure NiAl.cif --json")
    assert "0 to 5 GPa" in facts["space"]
    assert {"Cu", "Au", "CuAu"} == {row["formula"] for row in facts["minima"]}
    assert run("report --json")["minima"] == facts["minima"]
    assert len(igp.ChemicalSystem("Cu-Au").earlier("search")) == 5
    assert "range" in run("search NiAl.cif --crystal --pressure 0:5", status=1)


def test_a_baseline_is_learned_once_and_leads_the_search(run, monkeypatch):
    monkeypatch.setattr("invariant_gp.atomistic.goals.prediction.BASELINE_ROUNDS", 3)
    search = "search --formula Cu --max-atoms 1 --groups 221,225 --baseline emt"
    run(search)
    monkeypatch.setattr("ase.calculators.emt.EMT.calculate", None)
    run(f"{search} -n 2")
    assert read("search/001/POSCAR").get_volume() == pytest.approx(3.59**3 / 4, rel=0.02)


@pytest.mark.filterwarnings(
    "ignore:crystal system .* is not interpreted", "ignore:Issues encountered"
)
@pytest.mark.parametrize("number", [2, 12, 15, 63, 70, 141, 148, 166, 194, 227])
def test_a_conventional_cif_has_its_group_and_its_atoms(number, tmp_path):
    space = igp.CrystalParameters.from_formula("CuAu2", 12, [number])
    x = space.sample(1, seed=number)
    atoms, found = space.atoms(space.decode(x[0])), space.table(x).iloc[0]
    write_conventional_cif(atoms, 0.03, path := tmp_path / "phase.cif")
    assert igp.CrystalGroup.from_structure(path).number == found["number"]
    assert path.read_text().count(" 1\n") >= len(found["wyckoff"].split(","))
    matcher = StructureMatcher(ltol=0.01, stol=0.02, angle_tol=0.5, scale=False)
    assert matcher.fit(Structure.from_file(path), Structure.from_ase_atoms(atoms))
