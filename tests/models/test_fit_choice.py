"""The noise, the intervals and each option mean the same whichever model `fit` chooses."""

import warnings

import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.units import GPa
from hypothesis import given, settings
from hypothesis import strategies as st

import invariant_gp as igp
from invariant_gp.models import fitting
from invariant_gp.models.training import choice, subsets
from tests.helpers import bumps, close, rand

GROUP = igp.wallpaper_group("p4gm", (2.7, 2.7, 90))
FIELD = bumps(GROUP, width=0.3)
NOISE, SITES, TEST = 0.1, 20, rand(200, 2, seed=1)
TRAINING, DENSE = 100, 140  # in place of 600 and 2,000
SIDES = pytest.mark.parametrize("rows", [TRAINING, TRAINING + 1, DENSE, DENSE + 1])


@pytest.fixture(autouse=True, scope="module")
def low_thresholds():
    with pytest.MonkeyPatch.context() as patch:
        for module in (choice, subsets, fitting):
            patch.setattr(module, "TRAINING_POINTS", TRAINING)
        patch.setattr(choice, "DENSE_POINTS", DENSE)
        yield


def measurements(rows, seed=0):
    x = rand(SITES, 2)[torch.arange(rows) % SITES]
    errors = torch.randn(rows, generator=torch.Generator().manual_seed(seed)).double()
    return x, FIELD(x) + NOISE * errors / errors.std()


def assert_honest(model):
    assert float(model.noise_std) == pytest.approx(NOISE, rel=0.2)
    mean, std = model.predict(TEST)
    assert ((mean - FIELD(TEST)).abs() < 2 * std).double().mean() > 0.7
    assert std.mean() < NOISE


@SIDES
@settings(max_examples=2, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000))
def test_repeated_measurements_give_their_noise_and_honest_intervals(rows, seed):
    assert_honest(igp.fit(*measurements(rows, seed), GROUP))


def test_more_repeats_than_a_subset_holds_still_give_their_noise(monkeypatch):
    monkeypatch.setattr(subsets, "MAX_HELD_POINTS", TRAINING)
    assert_honest(igp.fit(*measurements(DENSE), GROUP))


@SIDES
def test_options_mean_the_same_at_every_size(rows):
    x, y = measurements(rows)
    rough, spectral = (igp.fit(x, y, GROUP, nu=1.5, kernel=k) for k in (None, "spectral"))
    close(rough.predict(TEST)[0], spectral.predict(TEST)[0], 1e-8)
    assert_honest(rough)
    assert_honest(igp.fit(x, y, GROUP, kernel="auto"))
    with pytest.raises(ValueError, match="spectral"):
        igp.fit(x, y, GROUP, nu=1.5, kernel="orbifold")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", igp.TruncationWarning)
        assert len(igp.fit(x, y, GROUP, max_functions=8).basis.eigenvalues) <= 8


def test_a_limit_that_cannot_apply_is_named():
    with pytest.warns(UserWarning, match="max_functions has no effect"):
        igp.fit(*measurements(SITES), GROUP, kernel="orbifold", max_functions=8)


def test_a_stress_needs_energy_false_and_an_energy_does_not():
    space = igp.CrystalParameters(bulk("Cu", "hcp", a=2.53, c=4.13))
    x = space.sample(60, 0)
    crystals = [space.atoms(space.decode(point)) for point in x]
    energies = torch.tensor([EMT().get_potential_energy(atoms) for atoms in crystals])
    stresses = torch.tensor([1e3 * EMT().get_stress(atoms)[2] / GPa for atoms in crystals])
    with pytest.warns(UserWarning, match="give energy=False") as caught:
        igp.fit(x[:15], stresses[:15], space)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        igp.fit(x[:15], energies[:15], space)
        mean, std = igp.fit(x[:15], stresses[:15], space, energy=False).predict(x[15:])
        in_tpa = igp.fit(x[:15], stresses[:15] / 1e6, space, energy=False).predict(x[15:])
    assert ((mean - stresses[15:]).abs() < 2 * std).double().mean() > 0.7
    close(1e6 * in_tpa[1] / std, 1, 0.05)


def test_precise_repeats_are_as_accurate_above_the_last_threshold():
    def error(rows):
        x, y = measurements(rows)
        precise = FIELD(x) + (y - FIELD(x)) / 100
        return float((igp.fit(x, precise, GROUP).predict(TEST)[0] - FIELD(TEST)).norm())

    assert error(DENSE + 1) == pytest.approx(error(DENSE), rel=0.2)


def test_the_scatter_of_repeats_is_noise_although_the_basis_is_cut_short():
    x, y = measurements(10 * DENSE)
    model = igp.fit(x, y, GROUP, max_functions=6)
    assert float(model.noise_std) == pytest.approx(NOISE, rel=0.4)
