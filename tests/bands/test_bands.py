import gzip
import itertools
import shutil
import subprocess

import numpy as np
import pytest
import torch
import yaml
from ase import Atoms
from ase.build import bulk
from ase.io import write

import invariant_gp as igp
from invariant_gp.bands.answers import Zone
from invariant_gp.bands.empty_lattice import EmptyLattice
from tests.helpers import DATA, ROOT, close, rand

CUBIC = igp.space_group("Pm-3m", [3.0, 3, 3, 90, 90, 90]).reciprocal()


def mesh(*sizes):
    return torch.tensor(list(itertools.product(*(np.arange(n) / n for n in sizes))))


def crossing(k):
    """Two tight-binding bands that cross, and a third far above them."""
    cosines = (2 * torch.pi * k).cos()
    first, second = -cosines.sum(1), (cosines * cosines.roll(1, 1)).sum(1) / 2 + 0.3
    return torch.stack([first, second, 30 + first / 9], 1).sort().values


@pytest.fixture(scope="module")
def model():
    return igp.fit_bands(k := mesh(8, 8, 8), crossing(k), CUBIC)


def test_sums_over_bands_remove_the_kinks(model):
    k = rand(300, 3)
    mean, std = model.predict(k)
    errors = (mean - crossing(k))[:, :2]
    alone = igp.fit(model.X, model.Y[:, 0], CUBIC).predict(k)[0] - crossing(k)[:, 0]
    assert errors[:, 0].norm() < alone.norm() / 2
    assert (errors.abs() < 1.96 * std[:, :2]).double().mean() > 0.9
    assert (mean.diff() >= 0).all() and model.trusted_bands == 2
    close(model.predict(-k.flip(1) + 1)[0], mean, 1e-6)


def squares_by_direct_sum(k, group):
    vectors = torch.cartesian_prod(*[torch.arange(-9.0, 10)] * 3)
    return ((k[:, None] + vectors) @ group.cell).square().sum(2).sort().values


@pytest.mark.parametrize("cell", [(3, 3, 3, 90, 90, 90), (3, 4, 11, 70, 100, 55)])
def test_the_empty_lattice_has_the_lowest_free_electron_bands(cell):
    group, k = igp.space_group("P1", cell).reciprocal(), 3 * rand(40, 3) - 1
    close(EmptyLattice(group, 30)(k), squares_by_direct_sum(k, group)[:, :30])


@pytest.mark.parametrize("unit", [1, 1 / 13.6])
def test_free_electrons_guide_the_sums_in_any_unit_and_above_a_core_level(unit, monkeypatch):
    group = igp.CrystalGroup.from_structure(bulk("Al")).reciprocal()

    def levels(k):
        free = 3.81 * squares_by_direct_sum(k, group)[:, :14]
        return unit * torch.cat([torch.full_like(free[:, :1], -20), free], 1)

    def error():
        x, k = mesh(8, 8, 8), rand(200, 3)
        return (igp.fit_bands(x, levels(x), group).predict(k)[0] - levels(k))[:, 1:4].norm()

    guided = error()
    monkeypatch.setattr(EmptyLattice, "__call__", lambda _, k: k.new_zeros(len(k), 30))
    assert guided < error() / 2


def test_velocities_are_the_cartesian_slopes(model):
    k = torch.tensor([[0.11, 0.07, 0.03]], dtype=torch.float64)
    slopes, std = model.predict_gradient(k)
    exact = 2 * torch.pi * (2 * torch.pi * k).sin() @ CUBIC.cell.inverse().T
    assert slopes.shape == std.shape == (1, 3, 3)
    assert (slopes[:, 0] - exact).norm() < 0.05 * exact.norm()


def test_a_baseline_leaves_only_the_difference_and_is_saved(model, tmp_path):
    coarse, k = mesh(4, 4, 4), rand(50, 3)
    helped = igp.fit_bands(coarse, crossing(coarse) + 1, CUBIC, baseline=model)
    plain = igp.fit_bands(coarse, crossing(coarse) + 1, CUBIC)
    errors = [(m.predict(k)[0] - crossing(k) - 1).norm() for m in (helped, plain)]
    assert errors[0] < errors[1] / 2
    igp.save(helped, tmp_path / "bands.igp")
    close(igp.load(tmp_path / "bands.igp").predict(k)[0], helped.predict(k)[0])


def test_a_saved_model_of_format_4_opens():
    saved, k = igp.load(ROOT / "tests" / "fixtures" / "v4_bands.igp"), rand(50, 3)
    assert (saved.predict(k)[0] - crossing(k)).square().mean().sqrt() < 0.05


def test_a_slabs_bands_do_not_vary_along_its_normal():
    group = igp.space_group("P4/mmm", [3.0, 3, 20, 90, 90, 90]).reciprocal()
    k, flat = rand(40, 3), torch.tensor([1, 1, 0])
    slab = igp.fit_bands(x := mesh(12, 12, 1), crossing(x), group)
    assert (slab.predict(k)[0] - crossing(k * flat)).square().mean().sqrt() < 0.02


def test_a_wrong_group_is_named():
    k = mesh(6, 6, 6)
    with pytest.warns(igp.SymmetryWarning, match="Equivalent k-points differ"):
        igp.fit_bands(k, crossing(k) + (2 * torch.pi * k[:, :1]).cos(), CUBIC)


def test_eigenval_and_phonopy_files(tmp_path):
    k = mesh(4, 4, 4)
    levels = crossing(k)
    write(tmp_path / "POSCAR", Atoms("Po", cell=[3, 3, 3], pbc=True))
    blocks = [
        f"\n{x} {y} {z} 0.015625\n" + "".join(f"{n} {e}\n" for n, e in enumerate(row, 1))
        for (x, y, z), row in zip(k.tolist(), levels.tolist(), strict=True)
    ]
    text = "   1   1   1   1\n 0\n 0\n CAR\n Po\n 2 64 3\n" + "".join(blocks)
    (tmp_path / "EIGENVAL.gz").write_bytes(gzip.compress(text.encode()))
    points = [
        {"q-position": q, "band": [{"frequency": f} for f in row]}
        for q, row in zip(k.tolist(), levels.tolist(), strict=True)
    ]
    (tmp_path / "qpoints.yaml").write_text(yaml.dump({"phonon": points}))
    for name, units in (("EIGENVAL.gz", "eV"), ("qpoints.yaml", "THz")):
        bands = igp.read_bands(tmp_path / name)
        close(bands.Y[0], levels)
        assert (bands.units, len(bands.group.rotations)) == (units, 48)
    (tmp_path / "EIGENVAL").write_text(text[:-200])
    with pytest.raises(igp.FileFormatError, match="cut short"):
        igp.read_bands(tmp_path / "EIGENVAL")


@pytest.mark.parametrize(("name", "gap"), [("PbTe", 0.8674), ("Si_GW0", 1.2991)])
def test_the_gap_on_a_real_mesh(real_data, name, gap):
    bands = igp.read_bands(real_data / "bands" / f"{name}.vasprun.xml.gz")
    levels, filled = bands.Y[0], int(bands.electrons) // len(bands.Y)
    assert levels[:, filled].min() - levels[:, filled - 1].max() == pytest.approx(gap, abs=1e-4)
    assert len(bands.group.rotations) == 48


def test_real_spins_spinors_and_paths(real_data):
    assert len(igp.read_bands(real_data / "bands" / "Al.vasprun.xml.gz").Y) == 2
    platinum = igp.read_bands(real_data / "bands" / "Pt_spinorbit.pw.xml.gz")
    close(platinum.Y[0, :, 0], platinum.Y[0, :, 1], 1e-3)  # Kramers' pairs
    assert platinum.electrons == 18
    with pytest.raises(igp.FileFormatError, match="only a path"):
        igp.read_bands(real_data / "bands" / "Si_line.vasprun.xml.gz")


HYDROGEN = """&control pseudo_dir = '/usr/share/espresso/pseudo', outdir = '.' /
&system ibrav = 1, A = 3.0, nat = 1, ntyp = 1, ecutwfc = 12, nbnd = 4,
 occupations = 'smearing', degauss = 0.02, starting_magnetization(1) = 0.8, {} /
&electrons /
ATOMIC_SPECIES
H 1.0 H.pz-vbc.UPF
ATOMIC_POSITIONS crystal
H 0 0 0
K_POINTS automatic
4 4 4 1 1 1
"""


@pytest.mark.skipif(not shutil.which("pw.x"), reason="Quantum ESPRESSO is not installed")
@pytest.mark.parametrize(
    ("magnetism", "spins", "operations"),
    [("nspin = 2", 2, 48), ("noncolin = .true., angle1(1) = 90", 1, 16)],
)
def test_pw_xs_log_and_xml_agree(magnetism, spins, operations, tmp_path):
    """A moment along x leaves the magnetic group 4/mm'm', which keeps x apart from y and z."""
    with open(tmp_path / "pw.out", "w") as log:
        text = HYDROGEN.format(magnetism)
        subprocess.run("pw.x", input=text, text=True, stdout=log, cwd=tmp_path, check=True)
    from_log, from_xml = (igp.read_bands(tmp_path / name) for name in ("pw.out", "pwscf.xml"))
    close(from_log.X, from_xml.X, 1e-6)
    close(from_log.Y, from_xml.Y, 1e-3)
    for bands in (from_log, from_xml):
        assert (len(bands.Y), len(bands.group.rotations)) == (spins, operations)
        assert bands.group.distance([0, 0.2, 0], [0, 0, 0.2]) < 1e-9


def test_too_few_k_points_are_refused_and_a_bxsf_is_read(real_data):
    quartz = igp.read_bands(real_data / "bands" / "quartz_zero_weight.vasprun.xml.gz")
    assert len(quartz.X) == 5
    with pytest.raises(ValueError, match="k-points"):
        igp.fit_bands(quartz.X, quartz.Y, quartz.group)
    diboride = igp.read_bands(real_data / "fields" / "MgB2.bxsf.gz")
    assert diboride.Y.shape[::2] == (1, 3) and len(diboride.group.rotations) == 24


def test_an_edge_on_a_calculated_k_point_is_uncertain_too():
    bands = igp.read_bands(DATA / "silicon_bands.xml.gz")
    _, conduction = Zone(bands, igp.fit_bands(bands.X, bands.Y, bands.group), (18, 18, 18)).edges
    assert conduction.energy == pytest.approx(6.749, abs=0.005)  # pw.x on a dense line
    assert 0 < conduction.std < 0.05
