import gzip
import shutil
import struct

import ase.io
import gemmi
import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.vasp import VaspChargeDensity
from ase.io.cube import read_cube, write_cube
from ase.io.xsf import read_xsf, write_xsf
from ase.units import Bohr

import invariant_gp as igp
from invariant_gp.io import source
from invariant_gp.support.arrays import grid_nodes
from tests.helpers import bumps, close

ATOMS = bulk("Mg")
GROUP = igp.CrystalGroup.from_structure(ATOMS)
SHAPE = (6, 6, 10)
FUNCTION = bumps(GROUP, (1 / 3, 2 / 3, 0.5), 0.3)
VALUES = 5 + FUNCTION(grid_nodes(SHAPE)).view(SHAPE).numpy()
VOLUME = ATOMS.get_volume()


def numbers(values, order="F"):
    flat = np.ravel(values, order)
    return "".join(f" {x:.11E}" + "\n" * (i % 5 == 4) for i, x in enumerate(flat)).rstrip() + "\n"


def vasp_text(*blocks, elements="Mg\n", between=""):
    sites = _rows(ATOMS.get_scaled_positions())
    head = f"Si O2\n1.0\n{_rows(ATOMS.cell)}{elements}2\nDirect\n{sites}\n"
    return head + "".join(f" 6 6 10\n{numbers(block)}{between}" for block in blocks)


def _rows(rows):
    return "".join(" ".join(f"{x:.12f}" for x in row) + "\n" for row in rows)


def bxsf_text(*bands):
    text = "BEGIN_INFO\nEND_INFO\nBEGIN_BLOCK_BANDGRID_3D\nx\nBEGIN_BANDGRID_3D\n"
    text += f"{len(bands)}\n7 7 11\n0 0 0\n{_rows(ATOMS.cell)}"
    for label, band in enumerate(bands, 4):
        text += f"BAND: {label}\n{numbers(np.pad(band, (0, 1), 'wrap'), 'C')}"
    return text + "END_BANDGRID_3D\nEND_BLOCK_BANDGRID_3D\n"


def read(tmp_path, text, name="anything", **options):
    (tmp_path / name).write_text(text)
    return igp.read_field(tmp_path / name, **options)


def test_spin_densities_with_augmentation(tmp_path):
    between = "augmentation occupancies   1   3\n 0.1E+00 0.2E-100 -0.3E+00\n 0.0 0.0\n"
    text = vasp_text(VALUES * VOLUME, VALUES**2 * VOLUME, between=between)
    field = read(tmp_path, text, "LOCPOT")
    assert (field.group.name, field.units) == ("P6_3/mmc", "e/Angstrom^3")
    close(field.values, VALUES, 1e-9)
    close(field.Y, 5 + FUNCTION(field.X), 1e-9)
    close(read(tmp_path, text, component="magnetization").values, VALUES**2, 1e-9)
    close(read(tmp_path, text, component="down").values, (VALUES - VALUES**2) / 2, 1e-9)
    with pytest.raises(ValueError, match="total, magnetization"):
        read(tmp_path, text, component="mx")


@pytest.mark.parametrize(
    ("name", "stored", "options"),
    [
        ("LOCPOT", VALUES, {}),
        ("x", VALUES - 9, {}),
        ("x", VALUES / 10, {}),
        ("CHGCAR", VALUES, {"quantity": "potential"}),
    ],
)
def test_potentials_and_elf_are_as_stored(tmp_path, name, stored, options):
    text = vasp_text(stored, stored / 2)
    close(read(tmp_path, text, name, **options).values, stored, 1e-9)
    close(read(tmp_path, text, name, component="down", **options).values, stored / 2, 1e-9)


def test_vasp_4_ignores_the_title_and_fortran_numbers(tmp_path):
    text = vasp_text(VALUES * VOLUME, elements="").replace("E+", "D+")
    field = read(tmp_path, text, "AECCAR2")
    assert (field.group.number, field.group.atoms.numbers.tolist()) == (194, [0, 0])
    close(field.values, VALUES, 1e-9)


def test_an_asymmetric_component_warns(tmp_path):
    text = vasp_text(VALUES, np.roll(VALUES, 1, 0), VALUES, VALUES)
    assert read(tmp_path, text).asymmetry < 1e-7
    with pytest.warns(igp.SymmetryWarning, match="'mx' break"):
        read(tmp_path, text, component="mx")
    assert read(tmp_path, text, component=1, group="P1").group.number == 1


def test_a_looser_symprec_is_mentioned(tmp_path):
    atoms = ATOMS.copy()
    atoms.positions[0, 0] += 0.004
    ase.io.write(tmp_path / "a.cube", atoms, data=VALUES)
    with pytest.warns(igp.SymmetryWarning, match="P6_3/mmc at the looser symprec 0.01"):
        igp.read_field(tmp_path / "a.cube")
    assert igp.read_field(tmp_path / "a.cube", symprec=0.01).group.number == 194


@pytest.mark.parametrize("ends", [(0, 0, 0), (1, 1, 0), (1, 1, 1)])
@pytest.mark.parametrize("origin", [(0, 0, 0), (0, 0, 0.05), (0.04, 0.1, -0.3)])
def test_cubes_with_and_without_end_points(tmp_path, ends, origin):
    values = FUNCTION(grid_nodes(SHAPE) + torch.tensor(origin).double()).view(SHAPE).numpy()
    atoms = ATOMS.copy()
    atoms.cell = ATOMS.cell * (1 + np.divide(ends, SHAPE))[:, None]
    with open(tmp_path / "a", "w") as file:
        write_cube(file, atoms, np.pad(values, [(0, n) for n in ends], "wrap"), origin @ ATOMS.cell)
    field = igp.read_field(tmp_path / "a")
    assert (field.values.shape, field.group.number) == (SHAPE, 194)
    close(field.Y, FUNCTION(field.X), 1e-4)


@pytest.mark.parametrize("ends", [0, 1])
def test_xsf_with_and_without_end_points(tmp_path, ends):
    with open(tmp_path / "a", "w") as file:
        write_xsf(file, [ATOMS], np.pad(VALUES, (0, ends), "wrap"))
    close(igp.read_field(tmp_path / "a").values, VALUES, 1e-6)


def test_bands_by_label_with_the_symmetry_that_they_have(tmp_path):
    u, v, w = 2 * np.pi * grid_nodes(SHAPE).numpy().T
    low = (np.cos(u) + 2 * np.cos(v) + np.cos(w)).reshape(SHAPE)
    high = (np.cos(u) + np.cos(v) + np.cos(u - v) + np.cos(w)).reshape(SHAPE)
    field = read(tmp_path, bxsf_text(high, 2 * high), band=5)
    close(field.values, 2 * high, 1e-9)
    assert field.group.name == "P6/mmm"
    assert read(tmp_path, bxsf_text(high, low)).group.name == "P2/m"


def test_a_map_of_half_a_cell_with_permuted_axes(tmp_path):
    group = igp.space_group("P21", (5, 6, 7, 90, 100, 90))
    values = bumps(group)(grid_nodes((4, 6, 8))).view(4, 6, 8).numpy()
    density = gemmi.Ccp4Map()
    density.grid = gemmi.FloatGrid(
        values.astype("f4"), gemmi.UnitCell(5, 6, 7, 90, 100, 90), gemmi.SpaceGroup("P21")
    )
    density.update_ccp4_header()
    density.write_ccp4_map(str(tmp_path / "whole.map"))
    header = bytearray((tmp_path / "whole.map").read_bytes()[: -4 * values.size])
    header[:12], header[16:28] = struct.pack("3i", 8, 4, 3), struct.pack("3i", 0, 0, 2)
    header[64:76] = struct.pack("3i", 3, 1, 2)
    content = bytes(header) + values[:, 2:5].transpose(1, 0, 2).astype("f4").tobytes()
    (tmp_path / "a").write_bytes(gzip.compress(content))
    field = igp.read_field(tmp_path / "a")
    assert field.group.number == 4
    close(field.values, values, 1e-6)
    (tmp_path / "a").write_bytes(content[:-8])
    with pytest.raises(igp.FileFormatError, match="truncated"):
        igp.read_field(tmp_path / "a")


@pytest.mark.parametrize("name", ["a.cube", "a.xsf", "CHGCAR"])
def test_ase_reads_what_is_written(tmp_path, name):
    path, values = tmp_path / name, 1e-9 * VALUES
    igp.write_field(igp.Field(torch.tensor(values), GROUP, units="$\\x$ eV"), path)
    with open(path) as file:
        if name == "a.cube":
            found, atoms = map(read_cube(file).get, ["data", "atoms"])
        elif name == "a.xsf":
            found, _, _, atoms = read_xsf(file, read_data=True)
            found = found[:-1, :-1, :-1]
        else:
            (found,), (atoms,) = VaspChargeDensity(path).chg, VaspChargeDensity(path).atoms
    np.testing.assert_allclose(found, values, rtol=1e-8)
    np.testing.assert_allclose(
        [*atoms.cell, *atoms.positions], [*ATOMS.cell, *ATOMS.positions], atol=1e-7
    )
    assert str(atoms.symbols) == "Mg2"
    np.testing.assert_allclose(igp.read_field(path).values, values, rtol=1e-8)


def test_a_density_in_atomic_units_keeps_its_electrons_in_a_chgcar(tmp_path):
    igp.write_field(igp.Field(torch.tensor(VALUES), GROUP, units="e/bohr^3"), tmp_path / "CHGCAR")
    close(igp.read_field(tmp_path / "CHGCAR").values * Bohr**3, VALUES, 1e-9)


@pytest.mark.parametrize("name", ["a.cube", "a.xsf", "CHGCAR", "bxsf"])
@pytest.mark.parametrize("zipped", [False, True])
def test_truncated_files_are_errors(tmp_path, name, zipped):
    path = tmp_path / name
    if name == "bxsf":
        path.write_text(bxsf_text(VALUES))
    else:
        igp.write_field(igp.Field(torch.tensor(VALUES), GROUP), path)
    whole = gzip.compress(path.read_bytes()) if zipped else path.read_bytes()
    last = len(whole) - (3 if name in ("a.cube", "CHGCAR") else 50)
    for length in (0, 40, 200, len(whole) // 2, last):
        path.write_bytes(whole[:length])
        with pytest.raises(igp.FileFormatError, match=name):
            igp.read_field(path)


def test_damage_is_placed_and_oversized_files_are_refused(tmp_path):
    lines = vasp_text(VALUES).split("\n")
    lines[20] = " ***********"
    with pytest.raises(igp.FileFormatError, match="line 21"):
        read(tmp_path, "\n".join(lines))
    with pytest.raises(igp.FileFormatError, match="above the limit"):
        read(tmp_path, vasp_text(VALUES).replace(" 6 6 10", " 9000 9000 9000"))
    (tmp_path / "zeros").write_bytes(gzip.compress(bytes(2**23)))
    with (
        pytest.raises(igp.FileFormatError, match="limit"),
        source.opened(tmp_path / "zeros", 2**22),
    ):
        pass


@pytest.mark.parametrize(
    ("name", "number", "shape", "mean"),
    [
        ("NaCl_prim.CHGCAR.gz", 225, (56, 56, 56), 8 / 45.30),
        ("Fe_bcc_prim_spin.CHGCAR", 229, (28, 28, 28), 8 / 11.82),
        ("Ni_noncollinear.CHGCAR", 225, (32, 32, 32), 10 / 10.997),
        ("Si_distorted_Imma.CHGCAR", 74, (32, 32, 32), 8 / 41.59),
        ("graphite_spin.ELFCAR.gz", 194, (18, 18, 70), 0.191),
        ("GaN_wurtzite.LOCPOT.gz", 186, (56, 56, 96), -11.93),
        ("MgO_slab_endpoint.cube", 129, (19, 19, 136), 0.031),
        ("Ti_hcp.xsf", 194, (32, 32, 50), 24 / 35.28),
        ("EMD-3001_P21.map", 4, (40, 12, 72), 0),
        ("MgB2.bxsf.gz", 191, (12, 12, 9), 0.306),
    ],
)
def test_real_files_under_any_name(real_data, tmp_path, name, number, shape, mean):
    field = igp.read_field(shutil.copy(real_data / "fields" / name, tmp_path / "file"))
    assert (field.group.number, field.values.shape) == (number, shape)
    assert float(field.values.mean()) == pytest.approx(mean, rel=2e-3, abs=1e-4)
