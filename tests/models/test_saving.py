import json
import math
import os
import pickle
import shutil

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from gpytorch.kernels import RQKernel

import invariant_gp as igp
from tests.helpers import ROOT, bumps, cartesian_gradient, close, rand

GROUP = igp.wallpaper_group("p4gm")
FIELD = bumps(GROUP, width=0.15)
X = rand(12, 2)
FIXTURES = ROOT / "tests" / "fixtures"


def conditioned():
    model = igp.fit(X, FIELD(X), GROUP)
    model.posterior(X)
    return model.condition_on_observations(X[:2] + 0.1, FIELD(X[:2] + 0.1)[:, None])


def searched():
    space = igp.Space(pair=igp.HostSites(GROUP, "OO"), turn=igp.Angle())
    return igp.minimize(lambda p: float(FIELD(p["pair"]).sum()), space, budget=5).model


MODELS = {
    "orbifold": lambda: igp.fit(X, FIELD(X), GROUP),
    "heat": lambda: igp.fit(rand(12, 3), FIELD(X), GROUP, kernel="spectral", nu=math.inf),
    "outputs": lambda: igp.fit(
        X, torch.stack([FIELD(X), FIELD(X) ** 2], 1), GROUP, noise_variance=1e-3
    ),
    "forces": lambda: igp.fit(X, FIELD(X), GROUP, gradients=cartesian_gradient(FIELD, GROUP, X)),
    "broken": lambda: igp.fit(rand(12, 3), FIELD(X), GROUP, symmetry_breaking=True),
    "atoms": lambda: igp.fit(rand(9, 4), rand(9), igp.CrystalGroup.from_structure(bulk("Mg"))),
    "fourier": lambda: igp.fit(
        rand(2500, 2), FIELD(rand(2500, 2)) + 0.1 * rand(2500, seed=9), GROUP
    ),
    "conditioned": conditioned,
    "search": searched,
}


@pytest.mark.parametrize("name", MODELS)
def test_round_trip(tmp_path, name):
    model = MODELS[name]()
    model.metadata = {"units": "eV"}
    igp.save(model, tmp_path / "model")
    loaded, x = igp.load(tmp_path / "model"), rand(30, model.input_dim, seed=1)
    close(torch.stack(loaded.predict(x)), torch.stack(model.predict(x)))
    assert loaded.metadata == {"units": "eV"}
    assert os.listdir(tmp_path) == ["model"]


@pytest.mark.parametrize("name", ["dense", "separable", "fourier"])
def test_version_1_files_open(name, tmp_path):
    model = igp.load(FIXTURES / f"v1_{name}.igp")
    expected = model.metadata["expected"]
    igp.save(model, tmp_path / "model")
    for version in (model, igp.load(tmp_path / "model")):
        close(torch.stack(version.predict(expected["X"])), [expected["mean"], expected["std"]])


@pytest.mark.parametrize("name", ["nuclei", "cores", "molecule", "crystal"])
def test_version_2_files_open(name):
    model = igp.load(FIXTURES / f"v2_{name}.igp")
    expected = model.metadata["expected"]
    close(torch.stack(model.predict(expected["X"])), [expected["mean"], expected["std"]], 1e-8)


def test_a_version_1_state_dict_gives_the_model_that_it_was():
    group, x = igp.CrystalGroup.from_structure(bulk("Po", "sc", a=3.35)), rand(14, 3)
    y = torch.exp(-group.distance(x, [0, 0, 0]))
    model = igp.InvariantGP(x[:10], y[:10], group, train_gradients=0 * x[:10] + 0.1)
    with np.load(FIXTURES / "v1_state_dict.npz") as arrays:
        state = {name: torch.tensor(array) for name, array in arrays.items()}
    expected = state.pop("expected")
    assert model.has_nuclei
    model.load_state_dict(state)
    close(torch.stack(model.predict(x[10:])), expected)


def test_a_bug_in_saving_is_not_called_an_unsupported_model(tmp_path, monkeypatch):
    monkeypatch.setattr("invariant_gp.models.saving.maps.describe_group", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        igp.save(igp.InvariantGP(X, FIELD(X), GROUP), tmp_path / "model")


def test_damaged_newer_and_foreign_files(tmp_path):
    content, path = (FIXTURES / "v1_dense.igp").read_bytes(), tmp_path / "model.npz"
    for damaged in (b"", content[:-200], content[:900] + b"0000" + content[904:], pickle.dumps({})):
        path.write_bytes(damaged)
        with pytest.raises(igp.FileFormatError, match="damaged"):
            igp.load(path)
    np.savez(path, header=json.dumps({"format": "invariant-gp model", "version": 99}))
    with pytest.raises(igp.FileFormatError, match="Upgrade"):
        igp.load(path)


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "model.npz", header=np.array(Trap(), dtype=object))
    with pytest.raises(igp.FileFormatError):
        igp.load(tmp_path / "model.npz")
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_text("old")
    custom = igp.InvariantGP(X, FIELD(X), GROUP, covar_module=igp.OrbifoldKernel(GROUP, RQKernel()))
    with pytest.raises(ValueError, match="state_dict"):
        igp.save(custom, path)

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        igp.save(igp.InvariantGP(X, FIELD(X), GROUP), path)
    assert (os.listdir(tmp_path), path.read_text()) == (["model"], "old")


def test_files_of_a_crystal_s_properties_and_of_a_formula_open(tmp_path):
    space = igp.CrystalParameters(hexagonal := bulk("Cu", "hcp", a=2.6, c=4.3))
    volume = igp.load(FIXTURES / "v6_crystal.igp").predict(space.encode(hexagonal)[None])[0]
    close(volume, hexagonal.get_volume(), 0.05)
    for path in FIXTURES.glob("v4_log.csv*"):
        shutil.copy(path, tmp_path)
    resumed = igp.minimize(EMT(), space, 8, loss=lambda p: p["volume"], log=tmp_path / "v4_log.csv")
    close(resumed.properties["lengths"], resumed.atoms.cell.lengths())

    x = igp.CrystalParameters.from_formula("Cu", 1).encode(cubic := bulk("Cu", a=3.6))[None]
    close(
        igp.load(FIXTURES / "v7_formula.igp").predict(x)[0],
        EMT().get_potential_energy(cubic),
        0.005,
    )
