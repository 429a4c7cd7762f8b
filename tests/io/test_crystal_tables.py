import gzip
import io
import json

import ase.db
import ase.io
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

import invariant_gp as igp
from invariant_gp.structures.conversion import occupancies

CRYSTALS = [bulk("Cu"), bulk("NaCl", "rocksalt", a=5.6), bulk("Mg")]
VALUES = [1.5, np.nan, -2.25]


def text(atoms, form):
    stream = io.BytesIO() if form == "cif" else io.StringIO()
    ase.io.write(stream, atoms, format=form)
    return stream.getvalue().decode() if form == "cif" else stream.getvalue()


def as_dict(atoms):
    listed = zip(atoms.symbols, atoms.get_scaled_positions().tolist(), strict=True)
    sites = [{"species": [{"element": symbol, "occu": 1}], "abc": x} for symbol, x in listed]
    return {"@class": "Structure", "lattice": {"matrix": atoms.cell.tolist()}, "sites": sites}


def check(table, column="gap"):
    assert [list(a.symbols) for a in table["atoms"]] == [list(a.symbols) for a in CRYSTALS]
    assert np.allclose([a.get_volume() for a in table["atoms"]], [a.get_volume() for a in CRYSTALS])
    assert column is None or np.array_equal(table[column], VALUES, equal_nan=True)


ENTRIES = {
    "cif": lambda atoms: f'#\\#CIF1.1\n# a "remark"\n{text(atoms, "cif")}# the end',
    "poscar": lambda atoms: text(atoms, "vasp"),
    "untitled": lambda atoms: "\n" + text(atoms, "vasp").split("\n", 1)[1],
    "python": lambda atoms: repr(as_dict(atoms)),
    "json": lambda atoms: json.dumps(as_dict(atoms)),
}


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, "xlsx"])
@pytest.mark.parametrize("kind", ENTRIES)
def test_structures_in_cells(kind, style, tmp_path):
    table = pd.DataFrame({"s": list(map(ENTRIES[kind], CRYSTALS)), "gap": VALUES, "id": "007"})
    if style == "xlsx":
        table.to_excel(path := tmp_path / "t.xlsx", index=False)
    else:
        content = f'# ref: A, B; and "C\n{table.to_csv(index=False, **style)}'
        (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(content.encode()))
    check(found := igp.read_crystals(path))
    assert found["id"].tolist() == ["007"] * 3


@pytest.mark.parametrize("orient", ["split", "records", "columns"])
def test_json(orient, tmp_path):
    table = pd.DataFrame({"structure": list(map(as_dict, CRYSTALS)), "gap": VALUES})
    table.to_json(tmp_path / "t.json.gz", orient=orient)
    check(igp.read_crystals(tmp_path / "t.json.gz"))


@pytest.mark.parametrize("name", ["t.extxyz", "t.traj", "t.db", "t.json"])
def test_ases_files(name, tmp_path):
    frames = [atoms.copy() for atoms in CRYSTALS]
    for atoms, value in zip(frames, VALUES, strict=True):
        atoms.info = {} if np.isnan(value) else {"gap": value}
        atoms.calc = SinglePointCalculator(atoms, energy=-4.0)
        if name in ("t.db", "t.json"):
            ase.db.connect(tmp_path / name).write(atoms, **atoms.info)
    if not (tmp_path / name).exists():
        ase.io.write(tmp_path / name, frames)
    check(table := igp.read_crystals(tmp_path / name))
    assert table["energy_per_atom"].tolist() == [-4, -2, -2]


def test_a_folder_and_tables_of_its_paths(tmp_path, caplog):
    (tmp_path / "10").mkdir()
    for atoms, name in zip(CRYSTALS, ["1.cif", "2.vasp", "10/CONTCAR"], strict=True):
        atoms.write(tmp_path / name)
    (tmp_path / "notes.txt").write_text("no structure")
    check(igp.read_crystals(tmp_path), None)
    assert "notes.txt" in caplog.text
    rows = "file,gap\n,GPa\n1.cif,1.5\n# 1.cif,9\n2.vasp,failed\n10\\CONTCAR,-2.25\n"
    (tmp_path / "t.csv").write_text(f"My results,\n\n{rows}")
    check(table := igp.read_crystals(tmp_path / "t.csv"), "gap (GPa)")
    assert table.attrs["failed"] == {"gap (GPa)": [1]}
    (tmp_path / "id_prop.csv").write_text("1,1.5\n2,\n10,-2.25\n")
    check(igp.read_crystals(tmp_path), "2")


def test_what_spreadsheets_write(tmp_path):
    entries = [repr(as_dict(atoms)) for atoms in CRYSTALS]
    table = pd.DataFrame({"gap": [1.5, "#N/A", -2.25], "mass": "1,234", "structure": entries})
    (tmp_path / "t.csv").write_text(table.to_csv(index=False) + "-0.75,Total,\n")
    check(found := igp.read_crystals(tmp_path / "t.csv"))
    assert found["mass"][0] == "1,234"  # it could be a thousand, or one


def test_truth_values_and_unnamed_row_numbers(tmp_path):
    entries = [json.dumps(as_dict(atoms)) for atoms in CRYSTALS]
    table = pd.DataFrame({"gap": VALUES, "metal": [True, False, True], "structure": entries})
    (tmp_path / "t.csv").write_text("# ref: A, B, C, D, E\n" + table.to_csv(index_label=False))
    check(found := igp.read_crystals(tmp_path / "t.csv"))
    assert found["metal"].tolist() == [True, False, True]


def test_lost_occupancies_and_a_wrong_formula_are_noticed(tmp_path, caplog):
    whole = text(CRYSTALS[1], "cif")
    (tmp_path / "a.cif").write_text(whole.replace("1.0000", "0.5", 1))
    igp.read_crystals(tmp_path / "a.cif")["atoms"][0].write(tmp_path / "a.traj")
    assert "do not give the formula" in caplog.text
    with pytest.raises(igp.FileFormatError, match="lost its partial occupancies"):
        igp.read_crystals(tmp_path / "a.traj")


def test_each_block_of_a_cif_is_a_row(tmp_path):
    ase.io.write(tmp_path / "all.cif", CRYSTALS)
    check(igp.read_crystals([tmp_path / "all.cif"]), None)


def test_the_species_of_one_element_add_up(tmp_path):
    entry = as_dict(CRYSTALS[0])
    shares = [("Fe", 0.25), ("Fe", 0.5), ("Ni", 0.25)]
    entry["sites"][0]["species"] = [{"element": symbol, "occu": x} for symbol, x in shares]
    (tmp_path / "one.json").write_text(json.dumps(entry))
    table = igp.read_crystals(tmp_path / "one.json")
    assert occupancies(table["atoms"][0]) == [{"Fe": 0.75, "Ni": 0.25}]
    assert table["formula"][0] == "Fe0.75Ni0.25"


def test_unreadable_rows_are_named_and_no_code_is_run(tmp_path):
    code = f"{{'sites': open({str(tmp_path / 'ran')!r}, 'w')}}"
    entries = ["absent.cif", repr(as_dict(CRYSTALS[0])), code, ""]
    pd.DataFrame({"structure": entries, "gap": 1.0}).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(igp.FileFormatError, match=r"Row 0 \(.*line 2\).*Row 2 .*Row 3 "):
        igp.read_crystals(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="Left out 3 structures"):
        assert igp.read_crystals(tmp_path / "t.csv", skip_unreadable=True).index.tolist() == [1]
    assert not (tmp_path / "ran").exists()


def test_a_truncated_file_is_refused(tmp_path):
    ase.io.write(path := tmp_path / "t.extxyz", CRYSTALS)
    path.write_text(path.read_text().rsplit("\n", 2)[0] + "\n")
    with pytest.raises(igp.FileFormatError, match="damaged"):
        igp.read_crystals(path)


def test_a_real_tables_cifs_and_poscars_agree(real_data, tmp_path):
    source = pd.read_csv(real_data / "crystals" / "elastic_tensor.csv.gz", skiprows=1, nrows=40)
    source.to_csv(tmp_path / "t.csv", index=False)
    for column in ("structure", "poscar"):
        table = igp.read_crystals(tmp_path / "t.csv", column=column)
        assert np.allclose([a.get_volume() for a in table["atoms"]], source["volume"], rtol=1e-4)
        assert list(map(len, table["atoms"])) == source["nsites"].tolist()
        assert np.allclose(table["K_VRH"], source["K_VRH"])
