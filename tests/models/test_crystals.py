import re

import numpy as np
import pandas as pd
import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT
from torch.distributions import MultivariateNormal, StudentT

import invariant_gp as igp
from invariant_gp.models.crystals import fitting, hyperparameters, training
from invariant_gp.models.crystals.process import MEAN_VARIANCE, leave_out
from invariant_gp.representations.orbits import orbits_of
from tests.helpers import ROOT, alloys, close, redescribed

ATOMS, MODULI = list(alloys()["atoms"]), alloys()["bulk_modulus"].to_numpy()


@pytest.fixture(scope="module")
def model():
    return igp.fit(ATOMS[:40], MODULI[:40])


def test_it_predicts_other_crystals_with_honest_bars(model):
    mean, std = model.predict(ATOMS[40:])
    errors = np.abs(mean.numpy() - MODULI[40:])
    assert errors.mean() < 0.12 * MODULI.std()
    assert (errors < 1.96 * std.numpy()).mean() > 0.85
    assert std.max() < MODULI.std()


def test_the_mean_and_held_out_predictions_agree_with_direct_solves(model):
    (process,) = model._processes
    prior = process.kernel.between(process.crystals, process.crystals) + MEAN_VARIANCE
    covariance = prior + (process.nugget + process.noise).diag()
    weights = torch.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    mean, variance = leave_out(process.whitener, process.targets)
    close(mean[0], weights @ process.targets[1:], 1e-8)
    close(variance[0], covariance[0, 0] - weights @ covariance[1:, 0], 1e-8)
    weights = torch.linalg.solve(covariance[3:, 3:], covariance[3:, :3])
    mean, variance = leave_out(process.whitener, process.targets, torch.arange(40).clamp(min=2))
    close(mean[:3], weights.T @ process.targets[3:], 1e-8)
    close(variance[:3], (covariance[:3, :3] - weights.T @ covariance[3:, :3]).diag(), 1e-8)
    direct = process.offset + process.scale * prior @ torch.linalg.solve(
        covariance, process.targets
    )
    close(model.predict(ATOMS[:40])[0], direct, 1e-6)


def test_a_prediction_is_the_same_for_every_description(model, tmp_path):
    ATOMS[50].write(tmp_path / "alloy.vasp")
    listed = [tmp_path / "alloy.vasp", *(redescribed(ATOMS[50], seed) for seed in range(3))]
    for values, single in zip(model.predict(listed), model.predict(ATOMS[50]), strict=True):
        assert single.shape == ()
        close(values, single.expand(4), 1e-6)


def test_units_change_nothing_else(model):
    mean, std = igp.fit(ATOMS[:40], 1e9 * MODULI[:40] - 5e12).predict(ATOMS[40:])
    close(
        torch.stack([(mean + 5e12) / 1e9, std / 1e9]), torch.stack(model.predict(ATOMS[40:])), 1e-2
    )


def test_an_unseen_element_gets_a_wider_bar_that_holds(caplog):
    has_it = np.array(["Pd" in atoms.symbols for atoms in ATOMS])
    fitted = igp.fit(alloys()["atoms"][~has_it], MODULI[~has_it])
    mean, std = fitted.predict(alloys()["atoms"][has_it])
    assert (np.abs(mean.numpy() - MODULI[has_it]) < 1.96 * std.numpy()).mean() > 0.85
    assert std.mean() > 1.5 * fitted.cross_validated[1].mean()
    assert "holds Pd" in caplog.text
    (process,), crystals = fitted._processes, orbits_of([bulk("Pd")])
    as_if_seen = process.moments(crystals._replace(numbers=process.crystals.numbers[:1]))[1]
    assert process.moments(crystals)[1] > 2 * as_if_seen


def test_the_widened_intervals_cover_95_percent_of_heavy_tailed_errors():
    errors = torch.tensor(2 * np.random.default_rng(0).standard_t(3, 20_000))
    known = errors[:2000]
    widening = training._widening(known, torch.ones_like(known), torch.zeros_like(known))
    coverage = (errors[2000:].abs() < 1.96 * widening).double().mean()
    assert coverage == pytest.approx(0.95, abs=0.01)


def test_several_properties_with_gaps_save_and_load(tmp_path):
    table = alloys()[:30]
    fitted = igp.fit(table["atoms"], table[["bulk_modulus", "shear_modulus"]].convert_dtypes())
    alone = igp.fit(ATOMS[:21], table["shear_modulus"][:21])
    assert fitted.cross_validated[0].isnan().sum(0).tolist() == [0, 9]
    close(fitted.predict(ATOMS[50:])[0][:, 1], alone.predict(ATOMS[50:])[0], 1e-6)
    igp.save(fitted, tmp_path / "m.igp")
    loaded = igp.load(tmp_path / "m.igp")
    close(torch.stack(loaded.predict(ATOMS[50:])), torch.stack(fitted.predict(ATOMS[50:])), 1e-8)
    assert loaded.metadata == {"names": ["bulk_modulus", "shear_modulus"]}


def test_a_file_of_format_9_predicts_as_it_did():
    loaded = igp.load(ROOT / "tests" / "fixtures" / "v9_crystals.igp")
    probes = [ATOMS[60], bulk("NaCl", "rocksalt", a=5.6), bulk("ZnO", "wurtzite", a=3.25, c=5.2)]
    close(torch.stack(loaded.predict(probes)), loaded.metadata["predicted"], 1e-6)


def test_known_noise_weakens_its_rows():
    noisy, variances = MODULI[:30].copy(), np.zeros(30)
    noisy[:8] += np.random.default_rng(0).normal(0, 60, 8)
    variances[:8] = 60**2
    fitted = igp.fit(ATOMS[:30], noisy, noise_variance=variances, robust=False)
    unaware = igp.fit(ATOMS[:30], noisy, robust=False)
    (mean, std), other = fitted.predict(ATOMS[:8]), unaware.predict(ATOMS[:8])[0]
    assert np.abs(mean.numpy() - MODULI[:8]).mean() < np.abs(other.numpy() - MODULI[:8]).mean()
    assert std.max() < 60  # it is the error bar of the true value


def test_repeats_count_once_and_do_not_flatter_the_cross_validation(model):
    twice = igp.fit([*ATOMS[:40], *map(redescribed, ATOMS[:40])], np.tile(MODULI[:40], 2))
    close(twice.cross_validated[0][40:], model.cross_validated[0], 1e-2)


def test_cross_validation_trains_without_the_row():
    changed = MODULI[:20].copy()
    changed[3] += 25
    before, after = (igp.fit(ATOMS[:20], y, robust=False) for y in (MODULI[:20], changed))
    shifts = (after.cross_validated[0] - before.cross_validated[0]).abs()
    assert shifts[3] < 0.5 < 3 < shifts.max()


@pytest.mark.parametrize(("rows", "value"), [([7], 1e12), ([7], 900), ([2, 7, 9, 20, 31], -9999)])
def test_gross_errors_are_left_out(rows, value):
    spoilt = MODULI[:40].copy()
    spoilt[rows] = value
    with pytest.warns(igp.OutlierWarning, match=" 7"):
        fitted = igp.fit(ATOMS[:40], spoilt)
    assert fitted.outliers.tolist() == rows
    assert np.abs(fitted.predict(ATOMS[40:])[0].numpy() - MODULI[40:]).mean() < 0.15 * MODULI.std()


def scaled(atoms, factor):
    copy = atoms.copy()
    copy.set_cell(factor * atoms.cell, scale_atoms=True)
    return copy


def test_strained_copies_do_not_flatter_the_cross_validation():
    copies = [scaled(atoms, factor) for atoms in ATOMS[:15] for factor in (1, 1.002)]
    fitted = igp.fit(copies, MODULI[:15].repeat(2))
    with_copies = fitted.cross_validated[0].numpy()[::2] - MODULI[:15]
    without = igp.fit(ATOMS[:15], MODULI[:15]).cross_validated[0].numpy() - MODULI[:15]
    assert np.median(np.abs(with_copies)) > 0.3 * np.median(np.abs(without))


def test_the_error_bar_grows_far_beyond_the_data():
    cells = [scaled(bulk("Cu"), factor) for factor in (*np.linspace(0.96, 1.04, 9), 0.9, 0.8)]
    energies = np.array([EMT().get_potential_energy(atoms) for atoms in cells])
    mean, std = igp.fit(cells[:9], energies[:9]).predict(cells[9:])
    assert (np.abs(mean.numpy() - energies[9:]) < 3 * std.numpy()).all()


def test_a_downweighted_value_is_named_and_stays_within_its_own_interval(caplog):
    table = alloys()[:40].set_axis(range(100, 140))
    fitted = igp.fit(table["atoms"], table["bulk_modulus"].where(table.index != 100, 400))
    mean, std = fitted.predict(ATOMS[0])
    assert mean < 300 < 400 < mean + 2.5 * std
    assert re.search("rows? 100.* down-weighted", caplog.text)


def test_contradicting_duplicates_are_named():
    with pytest.warns(UserWarning, match="different values in rows 3, 12"):
        igp.fit([*ATOMS[:12], ATOMS[3]], [*MODULI[:12], 9999])


def test_a_property_that_is_mostly_zero_is_learned():
    gaps = (MODULI - 190).clip(min=0)
    robust, plain = (igp.fit(ATOMS[:45], gaps[:45], robust=flag) for flag in (True, False))
    close(robust.predict(ATOMS)[0], plain.predict(ATOMS)[0])
    assert np.corrcoef(robust.predict(ATOMS)[0], gaps)[0, 1] > 0.9


def test_the_gradients_of_both_losses_are_autograds():
    root, y = torch.randn(6, 6, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
    covariance = (root @ root.T + torch.eye(6)).requires_grad_()
    precision, held_out = covariance.detach().inverse(), 0
    for row in range(6):
        others = torch.arange(6) != row
        weights = torch.linalg.solve(covariance[others][:, others], covariance[others, row])
        std = (covariance[row, row] - weights @ covariance[others, row]).sqrt()
        held_out -= StudentT(hyperparameters.STUDENT_NU, weights @ y[others], std).log_prob(y[row])
    evidence = -MultivariateNormal(0 * y, covariance).log_prob(y)
    for loss, gradient in ((held_out, "_held_out_gradient"), (evidence, "_evidence_gradient")):
        (expected,) = torch.autograd.grad(loss, covariance)
        ours = getattr(hyperparameters, gradient)(precision, precision @ y)
        close(ours + ours.T, expected + expected.T)


def test_rattled_cells_train_on_merged_orbits(monkeypatch):
    monkeypatch.setattr(training, "MAX_REFITTED_ORBITS", 100)
    cells = [bulk("Cu", a=a, cubic=True).repeat((2, 2, 1)) for a in np.linspace(3.5, 3.7, 24)]
    for seed, atoms in enumerate(cells):
        atoms.rattle(0.02, seed=seed)
    volumes = np.array([atoms.get_volume() for atoms in cells])
    mean, _ = igp.fit(cells[::2], volumes[::2]).predict(cells[1:-1:2])
    close(mean, volumes[1:-1:2], 0.1 * volumes.std())


@pytest.mark.parametrize("values", [[3.0], [3.0, 3.0, 3.0], [0.0, 0.0]])
def test_degenerate_values_keep_an_error_bar(values):
    mean, std = igp.fit(ATOMS[: len(values)], values).predict(ATOMS[30])
    assert mean == pytest.approx(values[0])
    assert 0.1 < std < np.inf


def test_total_energies_are_warned_of():
    cells = [atoms.repeat((1 + row % 3, 1, 1)) for row, atoms in enumerate(ATOMS[:12])]
    with pytest.warns(UserWarning, match="Divide them by the number of atoms"):
        igp.fit(cells, [-(3 + 0.1 * row) * len(atoms) for row, atoms in enumerate(cells)])


@pytest.mark.parametrize(
    ("X", "y", "options", "cause"),
    [
        (ATOMS[:3], [1, 2], {}, "each of the 3 structures"),
        (ATOMS[:2], [np.nan, np.nan], {}, "no value"),
        (ATOMS[:2], [1, 2], {"noise_variance": [1, -1]}, "negative"),
        (ATOMS[:2], [1, 2], {"kernel": "spectral"}, "takes only"),
        (alloys()["atoms"][:2], pd.Series([1, 2], [1, 0]), {}, "different indices"),
        (alloys(), "bulk_modulus", {}, "column of structures"),
        (np.zeros((3, 2)), [1, 2, 3], {}, "needs their symmetry group"),
        (["unread.cif"] * 20_001, np.ones(20_001), {}, "at most 20,000"),
    ],
)
def test_bad_input_names_its_cause(X, y, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        igp.fit(X, y, **options)


def test_too_many_sites_are_refused(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_ORBITS", 10)
    with pytest.raises(ValueError, match="12 distinct sites"):
        igp.fit(ATOMS[:6], MODULI[:6])


def test_real_oxides_lie_in_the_intervals_of_a_model_without_oxygen(real_data, tmp_path):
    source = pd.read_csv(real_data / "crystals" / "formation_energies.csv.gz", skiprows=1)
    source.sample(300, random_state=0).to_csv(tmp_path / "t.csv", index=False)
    table = igp.read_crystals(tmp_path / "t.csv")
    is_oxide = table["atoms"].map(lambda atoms: "O" in atoms.symbols)
    atoms, energies = table["atoms"], table["formation_energy_per_atom"]
    with pytest.warns(UserWarning, match="Divide them"):
        igp.fit(atoms[:100], table["formation_energy"][:100])
    mean, std = igp.fit(atoms[~is_oxide], energies[~is_oxide]).predict(atoms[is_oxide])
    assert ((energies[is_oxide] - mean.numpy()).abs() < 1.96 * std.numpy()).mean() > 0.85


def test_real_bulk_moduli(real_data):
    table = igp.read_crystals(real_data / "crystals" / "elastic_tensor.csv.gz", column="poscar")
    table = table.sample(400, random_state=0)
    values = np.log10(table["K_VRH"].to_numpy())
    mean, std = igp.fit(table["atoms"][:150], values[:150]).predict(table["atoms"][150:])
    errors = np.abs(mean.numpy() - values[150:])
    assert errors.mean() < 0.05  # a forest on matminer's features needs 800 crystals for this
    assert 0.9 <= (errors < 1.96 * std.numpy()).mean() <= 0.99
