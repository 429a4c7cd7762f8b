"""One structure, field or table, written in many legal ways, reads as one thing."""

import gzip
import io
import json
import os
import re
import subprocess
import sys
import warnings
import zipfile

import gemmi
import numpy as np
import pandas as pd
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from ase.units import Bohr
from hypothesis import given
from hypothesis import strategies as st

import invariant_gp as igp
from invariant_gp.structures.cif import read_cif
from tests.helpers import close

CELL, SITES, SHAPE = np.diag([4.0, 4.0, 5.0]), np.array([[0, 0, 0], [0.5, 0.5, 0.5]]), (4, 4, 3)
NODES = np.indices(SHAPE).transpose(1, 2, 3, 0) / SHAPE
VALUES = 3 + np.cos(2 * np.pi * NODES) @ [0.5, 0.5, 1]
STYLES = {
    "C": "{:.8e}".format,
    "Fortran": lambda x: f"{x:.8E}".replace("E", "D"),
    "fixed": "{:14.8f}".format,
    "shortest": "{:.10g}".format,
}
layouts = st.fixed_dictionaries(
    {
        "style": st.sampled_from(sorted(STYLES)),
        "width": st.sampled_from([1, 5, 7, 1000]),
        "newline": st.sampled_from(["\n", "\r\n"]),
        "variant": st.booleans(),
    }
)


def rows(values, width, style):
    numbers = list(map(STYLES[style], np.ravel(values)))
    return [" ".join(numbers[i : i + width]) for i in range(0, len(numbers), width)]


def poscar(style="C", variant=False, species=("Cs", "Cl")):
    names = (
        [f"{species[0]}_sv", f"{species[1]}/4d5e", "1", "1"]
        if variant
        else [" ".join(species), "1 1"]
    )
    sites = (
        ["".join(f"{x - 1:.6f}" for x in site) for site in SITES]
        if variant
        else rows(SITES, 3, style)
    )
    return ["title", "1.0", *rows(CELL, 3, style), *names, "Direct", *sites]


def chgcar(style, width, variant, values=VALUES):
    stored = 80 * values.ravel("F")
    padded = np.append(stored, [0] * (-len(stored) % width) * (variant and width < 10))
    return [*poscar(style, variant), "", "4 4 3", *rows(padded, width, style)]


def cube(style, width, variant):
    sites = np.vstack([SITES, [[1, 0, 0]] * variant or np.zeros((0, 3))]) @ CELL / Bohr
    atoms = [
        f"{z} " + rows([z, *site], 4, style)[0]
        for z, site in zip([55, 17, 55], sites, strict=False)
    ]
    axes = [
        f"{n} " + rows(vector / n / Bohr, 3, style)[0]
        for n, vector in zip(SHAPE, CELL, strict=True)
    ]
    return ["a", "b", f"{len(atoms)} 0 0 0", *axes, *atoms, *rows(VALUES, width, style)]


def xsf(style, width, variant):
    atoms = [f"{z} {row}" for z, row in zip(["Cs", 17], rows(SITES @ CELL, 3, style), strict=True)]
    head = (
        ["ATOMS"] if variant else ["CRYSTAL", "PRIMVEC", *rows(CELL, 3, style), "PRIMCOORD", "2 1"]
    )
    grid = rows(np.pad(VALUES, (0, 1), "wrap").ravel("F"), width, style)
    start = ["BEGIN_BLOCK_DATAGRID_3D", "x", "BEGIN_DATAGRID_3D_x", "5 5 4", "0 0 0"]
    return [*head, *atoms, *start, *rows(CELL, 3, style), *grid, "END_DATAGRID_3D"]


def bxsf(style, width, variant):
    flat = -2 + 1e-5 * np.random.default_rng(0).integers(2, size=SHAPE)
    lines = [
        "BEGIN_BLOCK_BANDGRID_3D",
        "x",
        "BEGIN_BANDGRID_3D_x",
        "2",
        "5 5 4",
        "0 0 0",
        *rows(CELL, 3, style),
    ]
    for label, band in enumerate([VALUES, flat if variant else -VALUES], 1):
        lines += [f"BAND: {label}", *rows(np.pad(band, (0, 1), "wrap"), width, style)]
    return [*lines, "END_BANDGRID_3D"]


def written(folder, lines, name="CHGCAR", newline="\n"):
    (folder / name).write_bytes(newline.join([*lines, ""]).encode())
    return folder / name


@pytest.mark.parametrize("writer", [chgcar, cube, xsf, bxsf])
@given(layouts)
def test_a_field_in_any_layout(tmp_path_factory, writer, layout):
    newline = layout.pop("newline")
    field = igp.read_field(written(tmp_path_factory.mktemp("f"), writer(**layout), newline=newline))
    assert field.group.name == "P4/mmm"
    assert writer is bxsf or str(field.group.atoms.symbols) == "CsCl"
    close(field.values, VALUES, 1e-7)
    close(field.group.cell, CELL, 1e-6)


def test_frames_are_no_magnetization(tmp_path, caplog):
    path = written(tmp_path, chgcar("C", 5, False) + chgcar("C", 5, False, 2 * VALUES))
    assert igp.read_field(path).components == ("total",)
    assert "last of 2 frames" in caplog.text
    close(igp.read_field(path).values, 2 * VALUES, 1e-7)
    close(igp.read_field(path, frame=0).values, VALUES, 1e-7)


@pytest.mark.parametrize(
    ("species", "name"),
    [(("H.75", "H1.25"), "P4/mmm"), (("Ti1", "Ti2"), "P4/mmm"), (("Ti", "Ti"), "I4/mmm")],
)
def test_labels_tell_atoms_of_one_element_apart(tmp_path, species, name):
    group = igp.CrystalGroup.from_structure(written(tmp_path, poscar(species=species)))
    assert (group.name, len(set(group.atoms.numbers))) == (name, 1)


def cif(symbol, cell, sites, more=(), name="x"):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = [
        f"data_{name}",
        *(f"_cell_{n} {value}" for n, value in zip(names, cell, strict=True)),
        *more,
    ]
    lines += [f"_symmetry_space_group_name_H-M '{symbol}'"] * bool(symbol)
    columns = ["label", "fract_x", "fract_y", "fract_z", "occupancy"]
    return [*lines, "loop_", *(f"_atom_site_{column}" for column in columns), *sites]


def from_cif(folder, lines, **options):
    return igp.CrystalGroup.from_structure(written(folder, lines, "x.cif"), **options)


@given(
    st.integers(3, 7),
    st.sampled_from(["0", ".", "0.0000(1)", "1.0"]),
    st.sampled_from(["symbol", "operations", "hall", "number"]),
)
def test_a_cif_in_any_spelling(tmp_path_factory, digits, zero, statement):
    entry = gemmi.SpaceGroup("R -3 m:H")
    triplets = [f"'{operation.triplet()}'" for operation in entry.operations()]
    more = {
        "symbol": ["_space_group_name_H-M_alt 'R -3 m'"],
        "operations": ["loop_", "_space_group_symop_operation_xyz", *triplets],
        "hall": [f"_space_group_name_Hall '{entry.hall}'"],
        "number": ["_space_group_IT_number 166"],
    }[statement]
    x = 0.1203456
    sites = [
        f"Si1 {1 / 3:.{digits}f} {2 / 3:.{digits}f} 0.23 1",
        f"O1 {x:.{digits}f} {2 * x:.{digits}f} 0.13 1",
        f"O2 0.26 {zero} {zero} 1",
    ]
    group = from_cif(
        tmp_path_factory.mktemp("c"), cif("", (13.7, 13.7, 14.8, 90, 90, 120), sites, more)
    )
    assert (group.number, group.atoms.get_chemical_formula()) == (166, "O36Si6")
    assert igp.CrystalGroup.from_structure(group.atoms, 1e-8).number == 166


CUBIC = (4, 4, 4, 90, 90, 90)


def test_split_sites_stay(tmp_path):
    group = from_cif(
        tmp_path, cif("P 4/m m m", (4, 4, 4.4, 90, 90, 90), ["Ba1 0 0 0 1", "Ti1 .5 .5 .47 .5"])
    )
    assert (group.name, len(group.atoms)) == ("P4/mmm", 3)
    with pytest.raises(ValueError, match="partly occupied"):
        igp.CrystalParameters(tmp_path / "x.cif")


def test_what_a_cif_leaves_open_is_said(tmp_path, caplog):
    with pytest.warns(UserWarning, match="H1 has no coordinates"):
        assert (
            len(from_cif(tmp_path, cif("P m -3 m", CUBIC, ["Po1 0 0 0 1", "H1 ? ? ? 1"])).atoms)
            == 1
        )
    with pytest.warns(igp.SymmetryWarning, match="declares P4/mmm.*Pm-3m"):
        assert from_cif(tmp_path, cif("P 4/m m m", CUBIC, ["Po1 0 0 0 1"])).name == "P4/mmm"
    with pytest.warns(igp.SymmetryWarning, match="origin 1"):
        assert len(from_cif(tmp_path, cif("F d -3 m", CUBIC, ["C1 0 0 0 1"])).atoms) == 8
    formula = ["_chemical_formula_sum C", "_cell_formula_units_Z 8"]
    assert (
        len(from_cif(tmp_path, cif("F d -3 m", CUBIC, ["C1 .125 .125 .125 1"], formula)).atoms) == 8
    )
    blocks = [
        "data_global",
        "_journal_year 1",
        *cif("P m -3 m", CUBIC, ["Po1 0 0 0 1"]),
        *cif("I m -3 m", CUBIC, ["W1 0 0 0 1"], name="y"),
    ]
    assert [from_cif(tmp_path, blocks, block=b).name for b in (None, "y", 1)] == [
        "Pm-3m",
        "Im-3m",
        "Im-3m",
    ]
    assert "the first of x, y" in caplog.text


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_nothing_that_is_not_finite_reaches_spglib(bad):
    slab = fcc100("Cu", (1, 1, 3), vacuum=6)
    slab.positions[1, 0] = bad
    for route in (
        igp.CrystalGroup.from_structure,
        igp.CrystalGroup.from_surface,
        igp.Stacking,
        igp.CrystalParameters,
    ):
        with pytest.raises(igp.SymmetryError, match=r"atom 2 \(Cu\)"):
            route(slab)
    with pytest.raises(igp.SymmetryError, match="cell is not finite"):
        igp.CrystalGroup.from_structure(Atoms("H", cell=[1, 1, bad]))


def test_a_looser_tolerance_is_mentioned_for_structures_and_slabs():
    for atoms, detect, name in [
        (bulk("Cu", cubic=True), igp.CrystalGroup.from_structure, "Fm-3m"),
        (fcc100("Cu", (2, 2, 3), vacuum=6), igp.CrystalGroup.from_surface, "p4mm"),
    ]:
        atoms.rattle(0.001, seed=2)
        with pytest.warns(igp.SymmetryWarning, match=f"{name} at the looser symprec 0.01"):
            detect(atoms)


PLANE = igp.wallpaper_group("p1", [[2, 0], [0, 4]])
POINTS, ENERGIES = (
    np.array([[0.1, 0.2], [0.6, 0.3], [0.7, 0.05], [0.25, 0.33]]),
    np.array([1234.5, -2, 987.25, 1500]),
)


@given(
    st.sampled_from(
        [("Å", 1), ("A", 1), ("Angstrom", 1), ("nm", 10), ("bohr", Bohr), ("pm", 0.01)]
    ),
    st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "{}_{}", "{} in {}", "row"]),
    st.sampled_from(["{}", "shift_{}", "d{}"]),
    st.permutations(range(3)),
    st.sampled_from([None, ("Total", np.sum), ("mean", np.mean), ("", np.sum), ("", np.mean)]),
    st.sampled_from(["{}", "{:,}"]),
)
def test_a_table_in_any_spelling(tmp_path_factory, unit, form, stem, order, summary, thousands):
    names, units = [stem.format("x"), stem.format("y"), "energy"], [unit[0], unit[0], "eV"]
    head = (
        [names, units]
        if form == "row"
        else [[form.format(*pair) for pair in zip(names, units, strict=True)]]
    )
    numbers = np.column_stack([POINTS * [2, 4] / unit[1], ENERGIES])
    numbers = np.vstack([numbers, summary[1](numbers, 0)]) if summary else numbers
    cells = [*head, *([thousands.format(x) for x in row] for row in numbers.tolist())]
    labels = ["site", *[""] * (len(head) - 1), *"pqrs", summary and summary[0]]
    lines = [
        "\t".join([label, *(row[i] for i in order)])
        for label, row in zip(labels, cells, strict=False)
    ]
    table = igp.read_table(written(tmp_path_factory.mktemp("t"), lines, "t.tsv"), PLANE)
    close(table.X, POINTS)
    close(table.Y, ENERGIES)


def test_guesses_are_named(tmp_path, caplog):
    igp.read_table(
        written(tmp_path, ["p;q;e", "0,1;0,2;1.234,5", "0,3;0,4;2", "Total;;1.236,5"], "t.csv"),
        PLANE,
    )
    for words in (
        "taking p, q as the coordinates",
        "as fractional",
        "1.234,5 as 1234,5",
        "line 4: leaving",
    ):
        assert words in caplog.text


def test_a_sheet_is_chosen_and_never_guessed(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, value in (("first", 1), ("second", 2)):
            pd.DataFrame({"u": [0.1], "v": [0.2], "energy": [value]}).to_excel(
                book, sheet_name=name, index=False
            )
    assert [
        igp.read_table(tmp_path / "a.xlsx", PLANE, sheet=s).Y.item() for s in ("second", 0)
    ] == [2, 1]
    with pytest.raises(igp.FileFormatError, match="first, second"):
        igp.read_table(tmp_path / "a.xlsx", PLANE)


SAMPLES = {
    **{
        writer.__name__: (writer("C", 5, False), igp.read_field)
        for writer in (chgcar, cube, xsf, bxsf)
    },
    "poscar": (poscar(), igp.CrystalGroup.from_structure),
    "cif": (
        cif("P 4/m m m", (4, 4, 5, 90, 90, 90), ["Cs1 0 0 0 1", "Cl1 .5 .5 .5 1"]),
        igp.CrystalGroup.from_structure,
    ),
    "table": (
        ["x (A),y (A),energy", *(f"{u},{v},{u * v}" for u, v in POINTS)],
        lambda path: igp.read_table(path, PLANE),
    ),
}
JUNK = [
    "",
    "0",
    "-1",
    "nan",
    "1e308",
    "99999999999",
    "0.5",
    "?",
    "x",
    "1 1",
    '"',
    "\0",
    "é",
    "\n",
    "1,234.5",
    "*****",
]


@pytest.mark.parametrize("kind", SAMPLES)
def test_any_damage_ends_in_a_result_or_a_file_format_error(tmp_path, kind):
    (lines, read), random, refused = SAMPLES[kind], np.random.default_rng(0), 0
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 120))):
        words = re.split(r"([\s,]+)", "\n".join(lines))
        for place in random.integers(
            min(len(words), random.choice([90, 9999])), size=random.integers(1, 4)
        ):
            words[place] = random.choice(JUNK)
        text = "".join(words)
        path = written(
            tmp_path, [text[: random.integers(len(text))] if random.random() < 0.1 else text], "x"
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                read(path)
            except igp.FileFormatError:
                refused += 1
    assert refused > 20


UNDER_A_CAP = """
import resource, sys
import invariant_gp as igp
from invariant_gp.structures.cif import read_cif
readers = [igp.load, igp.read_field, igp.CrystalGroup.from_structure]
readers.append(lambda path: igp.read_table(path, igp.line_group("p1")))
igp.read_table  # loads it before the cap
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
for read, path in zip([*readers, readers[3]], sys.argv[1:]):
    try:
        read(path)
    except igp.FileFormatError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_what_unpacks_absurdly_is_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0 " * 2**23) * 16)
    with (
        zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("header.npy", "w") as entry,
    ):
        for _ in range(16):
            entry.write(bytes(2**24))
    paths = [tmp_path / name for name in ("a.zip", "a.gz", "a.gz", "a.gz", "a.zip")]
    run = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True
    )
    assert run.stdout.count("times its size") == 5, run.stderr


def test_a_model_file_above_the_limit_is_refused_unread(tmp_path, monkeypatch):
    content = io.BytesIO()
    np.savez(content, header=json.dumps({}), filler=np.arange(1000.0))
    (tmp_path / "model").write_bytes(content.getvalue())
    monkeypatch.setattr("invariant_gp.models.saving.archive.MAX_BYTES", 5000)
    with pytest.raises(igp.FileFormatError, match="limit"):
        igp.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("name", "group", "atoms"),
    [
        ("dot_coordinates.cif", "Pm-3m", 2),
        ("split_site.cif", "P4/mmm", 3),
        ("rounded_thirds.cif", "P6_3/mmc", 4),
        ("two_steps.CHG", "P4_2/mnm", 6),
        ("wrapped_species.CHGCAR", "P4_2/mnm", 6),
        ("numbered_species.CHGCAR", "Cmmm", 6),
        ("touching_coordinates.CHGCAR", "P4_2/mnm", 6),
        ("cube_face_atoms.cube", "P4_2/mnm", 6),
        ("atoms_block.xsf", "P4_2/mnm", 6),
    ],
)
def test_reported_cases(real_data, name, group, atoms):
    path = real_data / "cases" / name
    found = (
        igp.CrystalGroup.from_structure(path)
        if name.endswith("cif")
        else igp.read_field(path).group
    )
    assert (found.name, len(found.atoms)) == (group, atoms)


@pytest.mark.parametrize(("shares", "total"), [((0.3, 0.3), 0.6), ((0.5, 0.5), 1), ((1, 1), 1)])
def test_occupancies_of_one_element_add(shares, total):
    lines = ["data_x", *(f"_cell_length_{axis} 4.3" for axis in "abc")]
    lines += [f"_cell_angle_{angle} 90" for angle in ("alpha", "beta", "gamma")]
    lines += ["_symmetry_space_group_name_H-M 'P m -3 m'", "loop_"]
    lines += [f"_atom_site_{n}" for n in ("label", "fract_x", "fract_y", "fract_z", "occupancy")]
    lines += [f"Fe{i} 0 0 0 {share}" for i, share in enumerate(shares)]
    assert read_cif("\n".join(lines), "x.cif").mixes == [{"Fe": pytest.approx(total)}]


def test_two_whole_atoms_on_one_site_are_no_structure_to_calculate(tmp_path):
    lengths = "".join(f"_cell_length_{axis} 4\n" for axis in "abc")
    angles = "".join(f"_cell_angle_{angle} 90\n" for angle in ("alpha", "beta", "gamma"))
    columns = "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z"))
    sites = "Fe1 0.5 0 0\nMg1 0 0.5 0\nO1 0.5 0.5 0.5\n"
    header = f"data_a\n{lengths}{angles}_symmetry_space_group_name_H-M 'P m -3 m'\n"
    (tmp_path / "a.cif").write_text(f"{header}loop_\n{columns}{sites}")
    with pytest.raises(ValueError, match="partly occupied"):
        igp.CrystalParameters(tmp_path / "a.cif")
