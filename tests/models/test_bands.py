import gzip
import itertools

import numpy as np
import pytest
import torch
import yaml
from ase import Atoms
from ase.io import write

import invariant_gp as igp
from tests.helpers import ROOT, close, rand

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
