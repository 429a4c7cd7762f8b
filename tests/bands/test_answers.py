"""What the bands' files mean, what their k-points cover, and the gaps that follow."""

import gzip

import numpy as np
import pytest
import torch
import yaml
from ase import Atoms
from ase.build import bulk
from ase.io import write
from ase.units import Bohr

import invariant_gp as igp
from benchmarks import gaps
from invariant_gp.bands.answers import Zone, kpoints_text
from tests.bands.test_bands import CUBIC, crossing, mesh
from tests.helpers import DATA, close, rand

POLONIUM = Atoms("Po", cell=[3, 3, 3], pbc=True)


def eigenval(folder, k, levels, atoms=POLONIUM, electrons=2, occupations=None, incar=""):
    """Write `spins x n x bands` levels as VASP does."""
    folder.mkdir(exist_ok=True)
    write(folder / "POSCAR", atoms)
    (folder / "INCAR").write_text(incar)
    columns = levels if occupations is None else torch.cat([levels, occupations])
    text = f" {len(atoms)} {len(atoms)} 1 {len(levels)}\n 0\n 0\n CAR\n made up\n"
    text += f" {electrons} {len(k)} {levels.shape[2]}\n"
    for point, rows in zip(k.tolist(), columns.permute(1, 2, 0).tolist(), strict=True):
        text += "\n{} {} {} {}\n".format(*point, 1 / len(k))
        text += "".join(f"{n} {' '.join(map(str, row))}\n" for n, row in enumerate(rows, 1))
    (folder / "EIGENVAL").write_text(text)
    return folder / "EIGENVAL"


def zone_of(bands):
    return Zone(bands, igp.fit_bands(bands.X, bands.Y, bands.group), (12, 12, 12))


def wedge(k, group):
    return k[np.unique(group.orbit_labels(k), return_index=True)[1]]


def test_no_peak_is_invented_beside_a_sharp_maximum():
    gap, std, is_direct, at_gamma = gaps.found_gap("InSb", "11")
    assert gap == pytest.approx(at_gamma) and std < 0.1 and is_direct


def test_a_dirac_point_off_the_mesh_is_no_gap():
    gap, std, is_direct, on_mesh = gaps.found_gap("Graphene", "8")
    assert on_mesh > 0.8 and gap < 1.96 * std and is_direct is None


def test_two_planes_of_a_bulk_crystal_are_no_slab(tmp_path):
    atoms = Atoms("Po", cell=[3, 3, 3.5], pbc=True)
    k = mesh(10, 10, 2) + torch.tensor([0, 0, 0.25])
    bands = igp.read_bands(eigenval(tmp_path, k, crossing(k)[None], atoms))
    with pytest.warns(UserWarning, match="along c"):
        model = igp.fit_bands(bands.X, bands.Y, bands.group)
    mean, std = model.predict(gamma := torch.zeros(1, 3).double())
    assert ((mean - crossing(gamma)).abs() < 2.5 * std).all()


def test_a_wire_is_flat_across_its_vacuum_and_stays_so_when_saved(tmp_path):
    k, atoms = mesh(1, 1, 16), Atoms("Po", cell=[9, 9, 3], pbc=True)
    bands = igp.read_bands(eigenval(tmp_path, k, crossing(k)[None], atoms))
    igp.save(igp.fit_bands(bands.X, bands.Y, bands.group), tmp_path / "wire.igp")
    model, x = igp.load(tmp_path / "wire.igp"), rand(9, 3)
    assert model.group.vacuum == [True, True, False]
    close(model.predict(x)[0][0], crossing(x * torch.tensor([0, 0, 1])), 0.1)


def test_a_path_and_a_patch_are_refused_but_a_mesh_with_a_path_is_not():
    path = torch.linspace(0, 0.5, 30).double()[:, None] * torch.tensor([1, 1, 0])
    for k in (path, 0.15 * rand(80, 3)):
        with pytest.raises(ValueError, match="path or a patch"):
            igp.fit_bands(k, crossing(k), CUBIC)
    k = torch.cat([mesh(6, 6, 6), path])
    assert not igp.fit_bands(k, crossing(k), CUBIC).coverage.is_thin


def test_a_wedge_of_a_rough_symmetry_gets_that_symmetry(tmp_path):
    k, atoms = wedge(mesh(8, 8, 8), CUBIC), Atoms("CsCl", [[0, 0, 0], [1.503, 1.498, 1.5]])
    atoms.cell, atoms.pbc = [3, 3, 3], True
    with pytest.warns(igp.SymmetryWarning, match="48 operations"):
        bands = igp.read_bands(eigenval(tmp_path, k, crossing(k)[None], atoms))
    assert len(bands.group.rotations) == 48


def test_an_altermagnet_is_unfolded_by_exchanging_its_spins(tmp_path):
    sites = [
        (0, 0, 0),
        (0.5, 0.5, 0.5),
        (0.3, 0.3, 0),
        (0.7, 0.7, 0),
        (0.2, 0.8, 0.5),
        (0.8, 0.2, 0.5),
    ]
    atoms = Atoms("Mn2F4", scaled_positions=sites, cell=[4.9, 4.9, 3.3], pbc=True)

    def levels(k):
        splitting = (2 * torch.pi * k[:, :2]).sin().prod(1, keepdim=True)
        return torch.stack([crossing(k) + splitting, crossing(k) - splitting])

    k = wedge(mesh(6, 6, 8), igp.CrystalGroup.from_structure(atoms).reciprocal())
    incar = "ISPIN = 2\nMAGMOM = 5 -5 4*0"
    bands = igp.read_bands(eigenval(tmp_path, k, levels(k), atoms, incar=incar))
    close(bands.Y, levels(bands.X))
    assert bands.group.distance(mesh(6, 6, 8), bands.X).amin(1).max() < 1e-9


def test_the_occupations_count_the_electrons(tmp_path):
    k = mesh(6, 6, 6)
    occupations = torch.tensor([1, 1, 0.1]).double().expand(1, len(k), 3)
    bands = igp.read_bands(
        eigenval(tmp_path, k, crossing(k)[None], electrons=4, occupations=occupations)
    )
    assert bands.electrons == pytest.approx(2.1)
    zone = zone_of(bands)
    assert zone.gap is None
    close(zone.fermi_level, crossing(zone.k)[:, 2].quantile(0.1), 0.02)


def test_a_fixed_moment_has_two_fermi_levels(tmp_path):
    k = mesh(8, 8, 8)
    path = eigenval(tmp_path, k, crossing(k).expand(2, -1, -1), incar="ISPIN = 2\nNUPDOWN = 1")
    zone = zone_of(igp.read_bands(path))
    close(
        zone.fermi_levels,
        crossing(zone.k)[:, :2].quantile(torch.tensor([0.75, 0.25]).double()),
        0.1,
    )


def test_suggested_points_come_with_the_mesh_and_can_be_given_back(tmp_path):
    k = mesh(6, 6, 6)
    first = eigenval(tmp_path / "first", k, crossing(k)[None])
    bands = igp.read_bands(first)
    card = np.loadtxt(kpoints_text(bands, zone_of(bands).suggestions(3)).splitlines()[3:])
    close(card[:, 3].sum(), 1, 1e-6)
    new = torch.tensor(card[card[:, 3] == 0, :3])
    both = igp.read_bands([first, eigenval(tmp_path / "second", new, crossing(new)[None])])
    assert len(new) == 3 and len(both.X) == len(k) + 3
    with pytest.raises(igp.FileFormatError, match="other eigenvalues"):
        igp.read_bands([first, eigenval(tmp_path / "third", k, crossing(k)[None] + 1)])


def springs(q):
    """A simple cubic crystal with a stiff and a soft spring along each axis."""
    squares = (torch.pi * q).sin().square()
    return (squares.sum(1, keepdim=True) + 2 * squares).sqrt().sort().values


def phonopy_file(path, q, **header):
    rows = zip(q.tolist(), springs(q).tolist(), strict=True)
    points = [{"q-position": x, "band": [{"frequency": f} for f in row]} for x, row in rows]
    path.write_text(yaml.dump(header | {"phonon": points}))
    return path


def test_acoustic_modes_vanish_at_gamma_and_bohr_are_noticed(tmp_path):
    lattice, points = (3 / Bohr * np.eye(3)).tolist(), [{"symbol": "Po", "coordinates": [0, 0, 0]}]
    path = phonopy_file(
        tmp_path / "mesh.yaml", mesh(8, 8, 8) + 1 / 16, lattice=lattice, points=points
    )
    with pytest.warns(UserWarning, match="bohr"):
        bands = igp.read_bands(path)
    close(bands.atoms.cell.lengths(), 3)
    model, q = igp.fit_bands(bands.X, bands.Y, bands.group), 0.03 * rand(9, 3)
    close(model.predict([[0, 0, 0]])[0], 0)
    close(model.predict(q)[0][0], springs(q), 0.03)
    assert model.trusted_bands == 3


def test_q_points_refer_to_phonopys_own_cell(tmp_path):
    write(tmp_path / "POSCAR", POLONIUM * (2, 1, 1))
    reciprocal = (np.eye(3) / 3).tolist()
    bands = igp.read_bands(
        phonopy_file(tmp_path / "q.yaml", mesh(6, 6, 6), reciprocal_lattice=reciprocal)
    )
    assert (len(bands.atoms), len(bands.group.rotations)) == (1, 48)


def test_a_baseline_of_another_crystal_or_on_other_axes_is_refused():
    k, coarse = mesh(6, 6, 6), mesh(4, 4, 4)
    other_axes = igp.CrystalGroup.from_structure(bulk("Cu")).reciprocal()
    for group, levels, cause in ((CUBIC, crossing(k + 0.5), "misses"), (other_axes, 0 * k, "axes")):
        with pytest.raises(ValueError, match=cause):
            baseline = igp.fit_bands(k, levels, group)
            igp.fit_bands(coarse, crossing(coarse), CUBIC, baseline=baseline)


def test_a_baseline_that_is_no_denser_narrows_no_error_bar():
    k, x = mesh(4, 4, 4), rand(20, 3)
    alone = igp.fit_bands(k, crossing(k), CUBIC)
    close(
        igp.fit_bands(k, crossing(k), CUBIC, baseline=alone).predict(x)[1],
        alone.predict(x)[1],
        1e-3,
    )


@pytest.mark.parametrize("unit", [1.6e-19, 1e9])
def test_any_unit_gives_the_same_bands(unit):
    k, x = mesh(6, 6, 6), rand(20, 3)
    usual, scaled = (igp.fit_bands(k, u * crossing(k), CUBIC).predict(x) for u in (1, unit))
    close(torch.stack(scaled) / unit, torch.stack(usual), 1e-3)


def test_flat_bands_take_no_more_sums_than_wide_ones():
    k = mesh(6, 6, 6)
    model = igp.fit_bands(k, torch.arange(30.0) + 1e-4 * crossing(k)[:, :1], CUBIC)
    assert len(model._spins[0]._centres) <= 16 * 34
    close(model.predict(rand(5, 3))[0], torch.arange(30.0), 1e-3)


def test_an_unconverged_calculation_is_named(tmp_path):
    text = gzip.decompress((DATA / "silicon_bands.xml.gz").read_bytes()).decode()
    text = text.replace("<calculation>nscf", "<calculation>scf").replace(
        "achieved>true", "achieved>false"
    )
    (tmp_path / "pwscf.xml").write_text(text)
    with pytest.warns(UserWarning, match="self-consistency"):
        igp.read_bands(tmp_path / "pwscf.xml")


def test_what_vasp_means_in_other_projects_files(real_data):
    assert igp.read_bands(real_data / "bands" / "Si_GW0.vasprun.xml.gz").Y.shape[2] == 12
    cases = real_data / "cases" / "bands"
    assert len(igp.read_bands(cases / "kpoints_opt.vasprun.xml.gz").X) >= 180
    assert igp.read_bands(cases / "zr.vasprun.xml.gz").atoms.symbols[0] == "Zr"
    close(
        igp.read_bands(cases / "ni_fixed_moment.xml.gz").spin_fermi_levels, [17.651, 14.827], 1e-3
    )
    with pytest.raises(igp.FileFormatError, match="XML file"):
        igp.read_bands(cases / "ni_soc_nscf.out.gz")
