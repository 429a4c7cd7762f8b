"""Calculators as real codes have them: smeared, on files, nested and interrupted."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from ase.build import bulk, fcc100
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.units import GPa

import invariant_gp as igp
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::invariant_gp.BoundWarning")


@pytest.fixture
def space():
    return igp.Adsorption(fcc100("Cu", (2, 2, 2), vacuum=7), "O")


def emt(atoms):
    atoms = atoms.copy()
    atoms.calc = EMT()
    return atoms


class Smeared(EMT):
    def calculate(self, atoms, *args):
        super().calculate(atoms, *args)
        self.results |= {"energy": self.results["free_energy"] + 1, "magmoms": np.ones(len(atoms))}


def test_the_free_energy_counts_and_all_results_are_kept(space):
    result = igp.minimize(Smeared(), space, 1)
    close(result.fun, emt(result.atoms).get_potential_energy())
    assert result.atoms.get_magnetic_moments().sum() == 9


def test_an_older_log_keeps_its_kind_of_energy(space, tmp_path):
    log, signature = tmp_path / "log.csv", tmp_path / "log.csv.space.json"
    igp.minimize(lambda atoms: emt(atoms).get_potential_energy() + 1, space, 1, log=log)
    signature.write_text(json.dumps(space.signature))
    history = igp.minimize(Smeared(), space, 2, log=log).history
    for row in history.itertuples():
        atoms = space.atoms({"site": [row.site_u, row.site_v], "height": row.height})
        close(row.value, emt(atoms).get_potential_energy() + 1)


class OnFiles(Calculator):
    implemented_properties = ["energy", "forces"]

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms, properties, changes)
        path = Path(self.directory, "out")
        path.write_text(repr(float(emt(atoms).get_potential_energy())))
        time.sleep(1.0)
        self.results = {"energy": float(path.read_text()), "forces": emt(atoms).get_forces()}


def test_a_nested_code_gets_its_own_directory(space, tmp_path):
    calculator = SumCalculator([SumCalculator([OnFiles(directory=tmp_path)])])
    with ThreadPoolExecutor(3) as executor:
        result = igp.minimize(calculator, space, 3, executor=executor)
    assert result.history["value"].nunique() == 3


def test_every_run_of_the_code_is_counted(space):
    class OneAtATime(EMT):
        runs = 0

        def calculate(self, atoms, properties, changes):
            known, self.runs = dict(self.results), self.runs + 1
            super().calculate(atoms, properties, changes)
            self.results = known | {name: self.results[name] for name in properties}

    calculator = OneAtATime()
    assert igp.minimize(calculator, space, 2).calls == calculator.runs == 4


def test_vasp_gets_a_periodic_slab(space):
    class Vasp(EMT):
        def calculate(self, atoms, *args):
            assert atoms.pbc.all()
            super().calculate(atoms, *args)

    assert igp.minimize(Vasp(), space, 1).history["status"][0] == "ok"


def test_what_ctrl_c_kills_has_not_failed(space, tmp_path):
    started = []

    def objective(atoms):
        started.append(atoms)
        time.sleep(1.0)
        raise RuntimeError("killed by signal 2")

    def feasible(point):
        if started:
            raise KeyboardInterrupt
        return True

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        igp.minimize(objective, space, 3, log=tmp_path / "log", executor=pool, feasible=feasible)
    assert pd.read_csv(tmp_path / "log").empty


def test_a_stress_without_forces_is_used(caplog):
    def stress_only(atoms):
        return emt(atoms).get_potential_energy(), None, emt(atoms).get_stress()

    space = igp.CrystalParameters(bulk("Cu", "hcp", a=2.6, c=4.3))
    result = igp.minimize(stress_only, space, 12, tolerance=0.005)
    assert result.converged
    assert result.calls <= 5
    assert np.abs(result.history[["a", "c"]].to_numpy() / [2.6, 4.3] - 1).max() < 0.12
    igp.minimize(lambda atoms: emt(atoms).get_potential_energy(), space, 3)
    assert caplog.text.count("has no stress") == 1


def test_a_pulay_offset_is_learned():
    def offset(atoms):
        atoms = emt(atoms)
        stress = atoms.get_stress() + np.repeat([5 * GPa, 0], 3)
        return atoms.get_potential_energy(), atoms.get_forces(), stress

    with pytest.warns(UserWarning, match=r"Pulay stress of (4\.[5-9]|5\.[0-4])"):
        result = igp.minimize(offset, igp.CrystalParameters(bulk("Cu", a=3.7, cubic=True)), 7)
    close(result.minima["a"][0], 3.59, 0.01)


def test_a_first_batch_stays_near_the_given_crystal():
    points = igp.Optimizer(igp.CrystalParameters(bulk("Cu", "hcp", a=2.6, c=4.3))).ask(3)
    strains = np.array([[point["a"] / 2.6, point["c"] / 4.3] for point in points]) - 1
    assert 0 < np.abs(strains[1:]).max(1).min() <= np.abs(strains).max() < 0.06
