import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS
from ase.units import GPa, J, m
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import invariant_gp as igp
from tests.helpers import close, rand

SLAB = fcc100("Cu", (2, 2, 2), vacuum=7)
SPACE = igp.Adsorption(SLAB, "Cu")


def calculated(atoms):
    atoms.calc = EMT()
    atoms.get_forces()
    return atoms


def relaxed_on(site):
    atoms = SLAB.copy()
    add_adsorbate(atoms, "Cu", 2.0, site)
    atoms.constraints = [FixAtoms(range(len(SLAB)))]
    BFGS(calculated(atoms), logfile=None).run(1e-3)
    return atoms


@cache
def explored():
    return igp.explore(EMT(), SPACE, budget=6)


class Counting(EMT):
    calls = 0

    def calculate(self, *args, **kwargs):
        self.calls += 1
        super().calculate(*args, **kwargs)


def test_the_best_site_is_that_of_a_relaxation():
    calculator = Counting()
    result = igp.minimize(calculator, SPACE, budget=12, tolerance=0.01)
    assert result.converged
    assert result.calls == calculator.calls == len(result.history) < 12
    close(result.fun, relaxed_on("hollow").get_potential_energy(), 0.01)
    assert (
        result.atoms.get_potential_energy()
        == result.fun
        == calculated(result.atoms.copy()).get_potential_energy()
    )
    (best,) = result.minima.to_dict("records")
    assert [best[k] for k in ("confirmed", "multiplicity", "symmetry", "neighbours")] == [
        True,
        4,
        "4mm",
        "hollow, 4 Cu",
    ]
    close(result.model.predict(result.x)[0], result.fun, 1e-3)
    close(result.model.predict(best["atoms"])[0], best["mean"], 1e-6)


def test_the_barrier_is_that_of_the_bridge_and_its_path_suits_neb():
    result = explored()
    truth = (
        relaxed_on("bridge").get_potential_energy() - relaxed_on("hollow").get_potential_energy()
    )
    close([*result.travel["barrier"], result.barriers["barrier"][0]], truth, 0.01)
    path = [calculated(atoms) for atoms in result.paths[0]]
    close(path[4].get_potential_energy() - path[0].get_potential_energy(), truth, 0.01)
    close(np.linalg.norm(path[-1].positions[-1] - path[0].positions[-1]), 3.61 / 2**0.5, 0.01)
    assert np.abs(NEB(path, method="improvedtangent").get_forces()).max() > 0


def test_the_picture_has_atoms_minima_and_a_profile():
    surface, profile = igp.plotting.plot_result(explored(), Figure()).axes[:2]
    assert len(surface.patches) >= 4
    assert "A" in {text.get_text() for text in surface.texts}
    assert "best height" in surface.get_title()
    close(profile.lines[0].get_ydata().max(), explored().barriers["barrier"][0], 2e-3)


def test_a_bulk_host_is_drawn_as_a_network():
    result = igp.explore(EMT(), igp.Interstitial(bulk("Au").repeat(2), "Ni"), budget=3)
    assert result.minima["neighbours"][0] == "6 Au"
    assert result.travel["barrier"].nunique() == 1
    assert len(igp.plotting.plot_result(result, Figure()).axes[0].lines) >= 8


def test_the_two_hollows_of_fcc_111_are_named():
    space = igp.Adsorption(fcc111("Cu", (2, 2, 3), vacuum=7), "Cu")
    minima = igp.minimize(EMT(), space, budget=4).minima
    for name, atoms in zip(minima["neighbours"], minima["atoms"], strict=True):
        sideways = atoms.get_distances(-1, range(len(atoms) - 1), mic=True, vector=True)[:, :2]
        layer = atoms.get_tags()[np.linalg.norm(sideways, axis=1).argmin()]
        assert name == {2: "hcp", 3: "fcc"}[layer] + " hollow, 3 Cu"
    assert len(minima) == 2


@pytest.mark.parametrize("pressure", [0, 20])
def test_a_lattice_constant_under_pressure(pressure):
    def enthalpy(a):
        atoms = calculated(bulk("Cu", a=a, cubic=True))
        return atoms.get_potential_energy() + pressure * GPa * atoms.get_volume()

    space = igp.CrystalParameters(bulk("Cu", a=3.8, cubic=True), pressure=pressure)
    result = igp.minimize(EMT(), space, budget=4)
    assert result.history["a"][0] == pytest.approx(3.8)
    close(result.x["a"], minimize_scalar(enthalpy, (3.3, 3.7)).x, 0.005)


def test_an_optimum_on_a_bound_is_named():
    space = igp.CrystalParameters(bulk("Cu", a=3.8, cubic=True), bounds={"a": (3.7, 4.0)})
    with pytest.warns(igp.BoundWarning, match="lower bound of a, 3.7"):
        assert igp.minimize(EMT(), space, budget=3).minima.empty


def test_fault_energies():
    slab = fcc111("Al", (1, 1, 6), vacuum=8)
    slab.center()
    space = igp.Stacking(slab)
    result = igp.explore(EMT(), space, budget=16)

    def gamma(shift):
        pair = [
            calculated(atoms).get_potential_energy() for atoms in (space.atoms(shift), slab.copy())
        ]
        return (pair[0] - pair[1]) / np.linalg.norm(np.cross(*slab.cell[:2])) * 1e3 * m**2 / J

    faults = result.faults
    assert faults["kind"].tolist() == ["stable", "unstable"]
    close(faults["energy"].tolist(), [gamma(shift) for shift in faults[["u", "v"]].to_numpy()], 2)
    close(faults["energy"][1], max(gamma([t, t]) for t in np.linspace(0, 1 / 3, 41)), 2)
    truth = [calculated(space.atoms(shift)).get_potential_energy() for shift in rand(20, 2)]
    close(result.model.predict(rand(20, 2))[0], truth, 0.01 * np.ptp(truth))
    assert "mJ" in igp.plotting.plot_result(result, Figure()).axes[1].get_ylabel()


def test_energies_alone_from_a_calculator_or_a_function():
    class EnergyOnly(EMT):
        implemented_properties = ["energy"]

    results = [
        igp.minimize(objective, SPACE, budget=6)
        for objective in (EnergyOnly(), lambda atoms: calculated(atoms).get_potential_energy())
    ]
    assert results[0].fun == results[1].fun < relaxed_on("hollow").get_potential_energy() + 0.025


@pytest.mark.parametrize("fixed", [range(4), []])
def test_relaxing_holds_the_guest_and_the_constraints_and_counts_every_call(fixed):
    slab, calculator = SLAB.copy(), Counting()
    slab.constraints = [FixAtoms(fixed)] if fixed else []
    space = igp.Adsorption(slab, "Cu", relax=True)
    result = igp.minimize(calculator, space, budget=2)
    rigid, atoms = space.atoms(result.x), result.atoms
    assert result.calls == calculator.calls == result.history["calls"].sum() > 4
    assert result.fun < calculated(rigid).get_potential_energy() - 1e-3
    close(atoms.positions[[*fixed, -1]], rigid.positions[[*fixed, -1]])
    assert fixed or np.allclose(atoms[:-1].get_center_of_mass(), slab.get_center_of_mass())
    assert (slab.positions == SLAB.positions).all()
    close(space.encode(space.point(atoms)), space.encode(result.x), 1e-9)


def test_a_relaxed_stacking_moves_along_the_normal_only():
    space = igp.Stacking(fcc111("Cu", (1, 1, 4), vacuum=8), relax=True)
    calculation, rigid = space.job(EMT(), parallel=False), space.atoms([2 / 3, 2 / 3])
    atoms = calculation(rigid.copy()).returned
    close(atoms.positions[:, :2], rigid.positions[:, :2])
    assert np.ptp(atoms.positions[:, 2]) > np.ptp(rigid.positions[:, 2]) + 0.2


def test_a_log_keeps_each_structure_and_knows_its_space(tmp_path):
    log = tmp_path / "run.csv"
    first = igp.minimize(EMT(), SPACE, budget=2, log=log)
    kept = [ase.io.read(path) for path in sorted(Path(f"{log}.structures").iterdir())]
    assert [atoms.get_potential_energy() for atoms in kept] == first.history["value"].tolist()
    again = igp.minimize(lambda atoms: 1 / 0, SPACE, budget=2, log=log)
    close(again.atoms.get_forces(), first.atoms.get_forces())
    with pytest.raises(igp.FileFormatError, match="species"):
        igp.minimize(EMT(), igp.Adsorption(SLAB, "O"), budget=3, log=log)


def test_a_trajectory_is_a_start_unless_it_is_of_another_space(tmp_path):
    ase.io.write(tmp_path / "old.traj", [relaxed_on("hollow"), relaxed_on("bridge")])
    result = igp.minimize(EMT(), SPACE, budget=1, observations=tmp_path / "old.traj")
    assert len(result.history) == 3
    other = relaxed_on("hollow")
    other.positions[5, 2] += 0.2
    with pytest.raises(ValueError, match="carry no energy"):
        igp.Optimizer(SPACE).tell(other)
    with pytest.raises(ValueError, match="Observation 0.*atom 5.*relax=True"):
        igp.minimize(EMT(), SPACE, budget=1, observations=[calculated(other)])


class Writing(EMT):
    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)
        with open(os.path.join(self.directory, "output"), "x") as file:
            file.write(str(self.results["energy"]))


def test_parallel_calculators_have_their_own_directories(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        result = igp.minimize(Writing(directory=tmp_path), SPACE, budget=3, executor=executor)
    written = sorted(float(path.read_text()) for path in tmp_path.glob("*/output"))
    assert written == sorted(result.history["value"])


def test_a_cheap_calculator_gives_the_first_point():
    def expensive(atoms):
        return 0.9 * calculated(atoms).get_potential_energy(), 0.9 * atoms.get_forces()

    space = igp.CrystalParameters(bulk("Cu", a=3.9, cubic=True))
    close(igp.minimize(expensive, space, budget=1, baseline=EMT()).x["a"], 3.59, 0.01)
