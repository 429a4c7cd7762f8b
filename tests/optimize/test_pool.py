from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.data import covalent_radii
from botorch.acquisition import qLogExpectedImprovement

import invariant_gp as igp
from tests.helpers import alloys, close, redescribed

TABLE = alloys()


@pytest.fixture(scope="module")
def pool():
    return igp.CrystalPool(TABLE["atoms"])


def modulus(atoms):
    return atoms.info["bulk_modulus"]


def properties(atoms):
    return {name: atoms.info[name] for name in ("bulk_modulus", "formation_energy")}


def test_it_finds_the_best_and_ranks_the_rest(pool):
    result = igp.minimize(modulus, pool, budget=10, maximize=True)
    rows, ranking = result.history["row"], result.ranking
    assert result.x.info["row"] == TABLE["bulk_modulus"].idxmax()
    assert result.atoms == result.x
    assert result.history["value"].tolist() == TABLE["bulk_modulus"][rows].tolist()
    assert sorted([*rows, *ranking["row"]]) == list(range(len(TABLE)))
    assert ranking["mean"].is_monotonic_decreasing
    assert np.corrcoef(ranking["mean"], TABLE["bulk_modulus"][ranking["row"]])[0, 1] > 0.7
    assert igp.plotting.plot_result(result).axes


def test_a_loss_within_limits(pool):
    limits = {"formation_energy": (None, -0.05)}
    known = [(row, properties(TABLE["atoms"][row])) for row in range(20, 40)]
    options = {"loss": lambda p: (p["bulk_modulus"] - 220) ** 2, "limits": limits}
    result = igp.minimize(properties, pool, budget=4, observations=known, **options)
    allowed = TABLE[TABLE["formation_energy"] < -0.05]
    assert result.fun == pytest.approx(((allowed["bulk_modulus"] - 220) ** 2).min())
    is_likely = result.ranking["chance"] >= 0.5
    assert is_likely.is_monotonic_decreasing
    mean, std = result.models["formation_energy"].predict(pool.X[result.ranking["row"].tolist()])
    close(result.ranking["chance"].tolist(), torch.special.ndtr((-0.05 - mean) / std), 0.01)


def test_a_front(pool):
    known = [(row, properties(TABLE["atoms"][row])) for row in range(15, 35)]
    pareto = {"bulk_modulus": "max", "formation_energy": "min"}
    front = igp.minimize(properties, pool, 4, observations=known, pareto=pareto).front
    assert TABLE["formation_energy"].idxmin() in front["row"].tolist()
    assert [atoms.info["row"] for atoms in front["atoms"]] == front["row"].tolist()


def test_duplicates_count_once_and_the_search_ends_with_the_pool():
    first, second, third = TABLE["atoms"][:3]
    magnetic = first.copy()
    magnetic.set_initial_magnetic_moments([1, 0, 0, 0])
    listed = {"a": first, "b": second, "c": redescribed(first), "d": third, "e": magnetic}
    small = igp.CrystalPool(listed)
    result = igp.minimize(lambda atoms: atoms.numbers.mean(), small, budget=9)
    assert sorted(result.history["label"]) == list("abde")
    assert result.ranking.empty
    assert (small.X[0] == small.X[2]).all()
    optimizer = igp.Optimizer(small)
    with pytest.raises(RuntimeError, match="evaluated or pending"):
        optimizer.ask(5)
    assert len(optimizer.ask(4)) == 4


def test_antiferromagnets_with_the_same_moments_in_another_order_are_distinct():
    lattice = Atoms("Mn", cell=[2.7] * 3, pbc=True).repeat(2)
    steps = (lattice.positions / 2.7).round()
    layers, columns, rock_salt, turned_layers = [1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 0, 1]
    orders = [lattice.copy() for _ in range(4)]
    for atoms, wave in zip(orders, (layers, columns, rock_salt, turned_layers), strict=True):
        atoms.set_initial_magnetic_moments(3 * (-1) ** (steps @ wave))
    pool = igp.CrystalPool([*orders, orders[1].repeat((2, 1, 1))])
    assert pool.rows(pool.X).tolist() == [0, 1, 2, 0, 1]


def test_a_structure_is_known_in_any_cell_or_after_relaxing(pool):
    optimizer = igp.Optimizer(pool)
    relaxed = optimizer.ask()
    relaxed.rattle(0.1)
    other = redescribed(TABLE["atoms"][7])
    other.info["row"] = 3  # as another pool would have marked it
    optimizer.tell(relaxed, 1.0)
    optimizer.tell(other, 2.0)
    assert optimizer.result().history["row"].tolist() == [relaxed.info["row"], 7]
    assert not optimizer.pending
    for stranger, cause in ((bulk("Fe"), "not in the pool"), (63, "rows 0 to 62")):
        with pytest.raises(ValueError, match=cause):
            optimizer.tell(stranger, 1.0)


def test_failures_workers_and_a_log(pool, tmp_path):
    called = []

    def measure(atoms):
        called.append(atoms.info["row"])
        return 1 / 0 if "Al" in atoms.symbols else modulus(atoms)

    options = {"log": tmp_path / "run.csv", "feasible": lambda atoms: "Ag" not in atoms.symbols}
    with ThreadPoolExecutor(2) as executor:
        igp.minimize(measure, pool, budget=7, executor=executor, **options)
    result = igp.minimize(measure, pool, budget=9, **options)
    assert len(set(called)) == len(called) == len(result.history) == 9
    assert (
        (result.history["status"] == "failed") == result.history["formula"].str.contains("Al")
    ).all()
    assert "Ag" not in "".join([*result.history["formula"], *result.ranking["formula"]])
    reordered = igp.CrystalPool(TABLE["atoms"][::-1])
    history = igp.minimize(measure, reordered, budget=9, **options).history
    assert history["label"].tolist() == result.history["row"].tolist()
    with pytest.raises(ValueError, match="not in this pool"):
        igp.minimize(measure, igp.CrystalPool(TABLE["atoms"][:2]), budget=9, **options)


def test_a_number_is_a_position_also_where_the_labels_are_numbers():
    optimizer = igp.Optimizer(igp.CrystalPool(TABLE["atoms"][[2, 0, 1]]))
    with pytest.warns(UserWarning, match="position in the pool"):
        optimizer.tell(0, 1.0)
    assert optimizer.result().history["label"].tolist() == [2]


def test_it_stops_once_nothing_is_likely_to_be_better(pool):
    known = [(row, modulus(TABLE["atoms"][row])) for row in range(25, 50)]
    result = igp.minimize(modulus, pool, 30, observations=known, maximize=True, tolerance=5)
    assert result.converged
    assert result.fun == TABLE["bulk_modulus"].max()
    assert len(result.history) < 35


def test_botorchs_acquisition_functions_take_the_model(pool):
    known = [(row, modulus(TABLE["atoms"][row])) for row in range(25, 50)]
    options = {"acquisition": qLogExpectedImprovement, "observations": known, "maximize": True}
    result = igp.minimize(modulus, pool, 1, **options)
    assert result.history["value"].iloc[-1] > 240
    posterior, (mean, std) = result.model.posterior(pool.X[:3]), result.model.predict(pool.X[:3])
    close(posterior.mean[:, 0], mean, 1e-8)
    close(posterior.variance[:, 0], std**2, 1e-6)


def test_a_calculator_gives_the_energy_of_one_atom(tmp_path):
    cells = [bulk("Cu", a=3.7, cubic=True), bulk("Cu", "bcc", a=2.9)]
    known = cells[0].repeat((2, 1, 1))
    known.calc = EMT()
    known.get_potential_energy()
    known.write(tmp_path / "known.traj")
    history = igp.minimize(
        EMT(), igp.CrystalPool(cells), observations=tmp_path / "known.traj"
    ).history
    close(history["value"].tolist(), [EMT().get_potential_energy(a) / len(a) for a in cells])


def test_a_prototype_is_scaled_and_equivalent_assignments_dropped():
    salt, choices = bulk("NaCl", "rocksalt", a=5.64), ["K", "Br", "Li"]
    family = igp.CrystalPool.from_prototype(salt, {"Na": choices, "Cl": choices})
    cells = {"".join(a.symbols): a for a in map(family.atoms, range(len(family)))}
    assert list(cells) == ["KK", "KBr", "KLi", "BrBr", "BrLi", "LiLi"]
    bond = 2.82 * covalent_radii[[19, 35]].sum() / covalent_radii[[11, 17]].sum()
    assert cells["KBr"].get_distance(0, 1) == pytest.approx(bond, rel=0.04)
    sites = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    perovskite = Atoms("SrTiO3", scaled_positions=sites, cell=[3.9] * 3, pbc=True)
    family = igp.CrystalPool.from_prototype(perovskite, {"Sr": ["Sr", "Ti"], "Ti": ["Ti", "Sr"]})
    assert len(family) == 4  # the two sites differ
    close(family.atoms(0).positions, perovskite.positions)
    with pytest.raises(ValueError, match="no 'Ba'"):
        igp.CrystalPool.from_prototype(perovskite, {"Ba": ["Ca"]})
