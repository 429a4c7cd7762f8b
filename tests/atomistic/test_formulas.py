"""A crystal's structure from its formula."""

import warnings

import numpy as np
import pytest
import spglib
import torch
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spacegroup import crystal
from ase.units import GPa
from botorch.exceptions import InputDataWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st

import invariant_gp as igp
from invariant_gp.atomistic.spaces.random_crystals import Prototypes, prototypes
from invariant_gp.symmetry.detection import call_spglib
from tests.helpers import close

from_formula = igp.CrystalParameters.from_formula


def calculated(atoms):
    atoms.calc = EMT()
    atoms.get_stress()
    return atoms


def layered():
    return crystal("CuAu", [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=123, cell=[2.8, 2.8, 3.6])


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    log = tmp_path_factory.mktemp("formula") / "run.csv"
    space = from_formula("CuAu", 4, groups=[123, 129, 166, 225], pressure=5)
    return igp.minimize(EMT(), space, 9, log=log), log


@pytest.mark.filterwarnings("ignore:.*two origin choices")
@settings(max_examples=40)
@given(st.integers(1, 230), st.integers(0, 99))
def test_a_random_crystal_has_its_group_and_its_atoms(number, seed):
    counts = next(c for c in ([2, 4], [4, 8], [12], [24]) if prototypes(number).holds(c))
    positions, cell = prototypes(number).draw(counts, 300.0, np.random.default_rng(seed))
    kinds = np.arange(len(counts)).repeat(counts)
    found = call_spglib(spglib.get_symmetry, (cell, positions @ np.linalg.inv(cell), kinds), 1e-6)
    assert len(found["rotations"]) % len(igp.space_group(number).primitive.rotations) == 0
    assert abs(np.linalg.det(cell)) == pytest.approx(300)


@pytest.mark.parametrize("number", [123, 166, 191, 225])
def test_a_draw_does_not_depend_on_earlier_ones(number):
    positions = Prototypes(number)

    def draws():
        random = np.random.default_rng(0)
        crystals = [positions.draw([n, 2 * n], 300.0, random) for n in [*range(1, 9)] * 3]
        return [drawn[0].tolist() for drawn in crystals if drawn]

    assert draws() == draws()


def test_features_are_the_same_in_any_cell_and_their_slopes_are_autograd_s():
    space, atoms = from_formula("CuAu", 6, pressure=3), layered()
    atoms.rattle(0.1)
    other = make_supercell(atoms, [[1, 1, 0], [-1, 1, 0], [0, 1, 1]])[::-1]
    other.rotate(33, (1, 2, 3), rotate_cell=True)
    x = space.encode_all([atoms, other])
    close(*space.features(x), 1e-9)
    direction = torch.randn(space.dim).double()
    expected = torch.autograd.functional.jvp(space.features, x[1], direction)[1]
    close(direction @ space.features.slopes(x[1], torch.arange(space.dim // 3)), expected, 1e-8)


def test_the_gradient_is_that_of_the_enthalpy_for_one_atom():
    space, atoms = from_formula("CuAu", 6, pressure=3), layered().repeat((2, 1, 1))
    atoms.rattle(0.1)
    evaluation = space.evaluation(calculated(atoms), ...)
    step = np.where(
        np.isnan(evaluation.gradient), 0, np.random.default_rng(0).normal(size=space.dim)
    )
    points = [space.unflatten(evaluation.point + sign * 1e-5 * step) for sign in (1, -1)]
    ahead, behind = (space.evaluation(calculated(space.atoms(p)), ...).value for p in points)
    assert (ahead - behind) / 2e-5 == pytest.approx(np.nansum(evaluation.gradient * step), abs=1e-6)


def test_the_lowest_phase_is_that_of_bfgs(search):
    result, atoms, pressure = search[0], calculated(layered()), 5 / 160.2177
    BFGS(FrechetCellFilter(atoms, scalar_pressure=pressure), logfile=None).run(1e-3)
    enthalpy = (atoms.get_potential_energy() + pressure * atoms.get_volume()) / 2
    assert result.fun == pytest.approx(enthalpy, abs=1e-3)
    best = result.minima.iloc[0]
    assert (best["symmetry"], best["size"], best["confirmed"]) == ("P4/mmm", 2, True)
    assert best["volume"] == pytest.approx(atoms.get_volume() / 2, rel=0.01)
    assert "flexible=True" in result.checks[-1]


def test_the_log_resumes_and_the_model_is_saved(search, tmp_path):
    result, log = search
    again = igp.minimize(EMT(), result.space, 9, log=log)
    assert again.history.equals(result.history)
    with pytest.raises(igp.FileFormatError, match="pressure"):
        igp.minimize(EMT(), from_formula("CuAu", 4), 9, log=log)
    igp.save(result.model, tmp_path / "model.igp")
    x = result.space.sample(3, seed=1)
    close(
        *(torch.stack(m.predict(x)) for m in (igp.load(tmp_path / "model.igp"), result.model)), 1e-6
    )


def test_a_batch_is_distinct_and_a_failure_is_not_tried_again():
    optimizer = igp.Optimizer(space := from_formula("CuAu", 4, groups=[123, 129, 166, 225]))
    optimizer.tell(calculated(layered()[::-1]))
    batch = optimizer.ask(3)
    with pytest.raises(ValueError, match="Tell the calculated"):
        optimizer.tell(batch[0], -3.0)
    optimizer.tell(batch[0], None)
    x = space.encode_all([*batch, optimizer.ask()])
    assert (space.distance(x, x) + torch.eye(4)).min() >= 0.1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Al2Qq3"], "unknown element Qq"),
        (["Al0.5O"], "whole numbers"),
        (["LiNaKRbF4"], "over 4 elements"),
        (["Al2O3", 30], "at most 24"),
        (["Mg3Al2Si3O12"], "20 atoms"),
        (["Al2O3", 5, [19, "Pnma"]], "None of the groups"),
        (["Cu", 4, None, None], "pressure must be a number"),
        (["Cu", 4, None, "5"], "pressure must be a number"),
        (["Cu", 4, None, -1], "zero or positive"),
    ],
)
def test_what_cannot_be_searched_is_refused_at_once(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        from_formula(*arguments)


@pytest.mark.parametrize("groups", [np.int64(225), np.array([225]), 225, "Fm-3m"])
def test_one_group_may_be_given_in_any_form(groups):
    space = from_formula("Cu", 1, groups)
    assert set(space.table(space.sample(2, seed=0))["number"]) == {225}


def test_a_cluster_or_an_antiferromagnet_is_no_observation():
    space, cluster, magnet = from_formula("Ni", 4), *(bulk("Ni", cubic=True) for _ in range(2))
    cluster.pbc = False
    magnet.set_initial_magnetic_moments([1, -1, 1, -1])
    for atoms, cause in ((cluster, "not periodic"), (magnet, "antiferromagnetic")):
        with pytest.raises(ValueError, match=cause):
            igp.Optimizer(space).tell(calculated(atoms))


def test_the_first_candidate_of_light_elements_has_not_collapsed():
    space = from_formula("H2O", 6, groups=[36])
    atoms = space.atoms(igp.Optimizer(space).ask())
    assert atoms.get_volume() / len(atoms) > 5


def told(space, structures, calculator=EMT, **options):
    optimizer = igp.Optimizer(space, **options)
    for atoms in structures:
        atoms.calc = calculator()
        atoms.get_stress()
        optimizer.tell(atoms)
    return optimizer


def test_the_minima_hold_the_best_calculation_before_it_has_relaxed():
    result = told(from_formula("Cu", 1), [bulk("Cu", a=a) for a in (3.3, 3.75, 4.0)]).result()
    (row,) = result.minima[result.minima["mean"] == result.fun].itertuples()
    assert row.volume == pytest.approx(3.75**3 / 4)
    assert not row.confirmed


def argon():
    return LennardJones(sigma=3.4, epsilon=0.0104, rc=8.5, smooth=True)


def test_a_van_der_waals_solid_is_found():
    result, atoms = igp.minimize(argon(), from_formula("Ar", 1, [139, 225]), 4), bulk("Ar")
    atoms.calc = argon()
    BFGS(FrechetCellFilter(atoms), logfile=None).run(1e-4)
    assert result.fun == pytest.approx(atoms.get_potential_energy(), abs=1e-3)
    assert result.minima["volume"][0] == pytest.approx(atoms.get_volume(), rel=0.03)


def test_a_gas_is_not_confirmed_and_the_search_leaves_it():
    optimizer = told(space := from_formula("Ar", 1, [225]), [bulk("Ar", a=8.6)], argon)
    with pytest.warns(UserWarning, match="is a gas"):
        assert not optimizer.result().minima["confirmed"].any()
    assert space.atoms(optimizer.ask()).get_volume() < 60


def test_a_search_converges_only_on_a_relaxed_best():
    def has_converged(lowest):
        structures = [bulk("Cu", a=a) for a in (lowest, 3.2, 3.4, 3.75, 4.0)]
        return told(from_formula("Cu", 1, [225]), structures, tolerance=0.005).converged

    assert has_converged(3.59)
    assert not has_converged(3.65)


@pytest.mark.parametrize("kind", ["formula", "flexible", "rigid"])
def test_a_stress_of_the_wrong_sign_is_noticed_but_a_pulay_stress_is_not(kind):
    if kind == "formula":
        space = from_formula("Cu", 1, pressure=20)
    else:
        space = igp.CrystalParameters(bulk("Cu"), flexible=kind == "flexible", pressure=20)

    def result(misreported):
        structures = [calculated(bulk("Cu", a=a)) for a in np.linspace(3.3, 3.7, 6)]
        for atoms in structures:
            atoms.calc.results["stress"] = misreported(atoms.get_stress())
        optimizer = igp.Optimizer(space)
        for atoms in structures:
            optimizer.tell(atoms)
        return optimizer.result()

    with pytest.warns(UserWarning) as caught:
        result(np.negative)
    assert any("opposite sign" in str(warning.message) for warning in caught)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The basis is too small")  # the rigid search measures it
        result(lambda stress: stress + 2 * GPa * np.repeat([1, 0], 3))


def test_values_that_are_no_energies_are_noticed_and_the_remedy_works():
    space = from_formula("CuAu", 4)
    structures = [calculated(space.atoms(space.decode(x))) for x in space.sample(40, seed=0)]
    pressures = torch.tensor([-atoms.get_stress()[:3].mean() / GPa for atoms in structures])
    with warnings.catch_warnings(action="error"):
        igp.fit(structures, [a.get_potential_energy() / len(a) for a in structures], space)
    with pytest.warns(UserWarning, match="do not behave like energies.*SingleTaskGP") as caught:
        igp.fit(structures, pressures, space)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="SingleTaskGP"):
        igp.fit(structures, pressures, space, energy=False)

    features = space.features(space.encode_all(structures))
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        model = SingleTaskGP(
            features[:25], pressures[:25, None], covar_module=ScaleKernel(MaternKernel())
        )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    posterior = model.posterior(features[25:], observation_noise=True)
    errors = (posterior.mean[:, 0] - pressures[25:]).abs()
    assert (errors < 1.96 * posterior.variance[:, 0].sqrt()).sum() >= 12
    assert errors.mean() < pressures.std() / 2
