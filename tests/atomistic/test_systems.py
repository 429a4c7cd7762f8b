"""The phase diagram of a chemical system."""

import ase.io
import ase.neighborlist
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spacegroup import crystal
from ase.units import GPa
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from pymatgen.analysis.phase_diagram import PhaseDiagram
from scipy.optimize import brentq, linprog

import invariant_gp as igp
from invariant_gp.atomistic.goals.evidence import Evidence
from invariant_gp.atomistic.goals.isobar import Isobar, Round
from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.spaces.random_crystals import derivative
from invariant_gp.atomistic.spaces.second_minima import trial_structures
from invariant_gp.symmetry.detection import symmetry_dataset
from tests.helpers import ROOT, close

OFFSETS = {"Cu": -2900.0, "Au": -450.0, "Ag": 17.0, "Ni": 0.0}  # eV, as pseudopotentials have


def code(atoms, penalty=0.0):
    """EMT, with each element's own zero, and a penalty in eV per atom for half gold."""
    atoms, gold = atoms.copy(), np.mean(atoms.symbols == "Au")
    atoms.calc = EMT()
    shift = sum(OFFSETS[s] for s in atoms.symbols) + 4 * penalty * gold * (1 - gold) * len(atoms)
    return atoms.get_potential_energy() + shift, atoms.get_forces(), atoms.get_stress()


def calculated(atoms, penalty=0.0):
    results = dict(zip(("energy", "forces", "stress"), code(atoms, penalty), strict=True))
    atoms = atoms.copy()
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def relaxed(atoms, pressure=0.0, penalty=0.0):
    atoms = atoms.copy()
    atoms.calc = EMT()
    BFGS(FrechetCellFilter(atoms, scalar_pressure=pressure * GPa), logfile=None).run(1e-3)
    return calculated(atoms, penalty)


def enthalpy(atoms, pressure=0.0):
    return (atoms.get_potential_energy() + pressure * GPa * atoms.get_volume()) / len(atoms)


def l1_0(symbols="CuAu"):
    return crystal(symbols, [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=123, cell=[2.8, 2.8, 3.6])


def l1_2(symbols="AuCu", a=3.7):
    return crystal(symbols, [(0, 0, 0), (0, 0.5, 0.5)], spacegroup=221, cell=[a, a, a])


def told(space, structures, **options):
    optimizer = igp.Optimizer(space, **options)
    for atoms in structures:
        optimizer.tell(atoms)
    return optimizer


def stable(result):
    return result.minima[result.minima["stable_pressures"].map(bool)]


def assert_legends_cover_no_axes(result):
    figure = igp.plotting.plot_result(result, Figure(layout="constrained"))
    figure.draw_without_rendering()
    legends = figure.legends + [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    assert legends
    for legend in legends:
        assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    log = tmp_path_factory.mktemp("system") / "run.csv"
    return igp.explore(code, igp.ChemicalSystem("Cu-Au", 2, [123, 221, 225]), 40, log=log), log


@given(st.integers(1, 3), st.integers(0, 12), st.integers(0, 99))
def test_the_hull_is_the_lowest_mixture(members, count, seed):
    random = np.random.default_rng(seed)
    counts = np.vstack([np.eye(members), random.integers(1, 4, (count, members))])
    shares = counts / counts.sum(1, keepdims=True)
    values = random.normal(0, 0.1, len(shares)).round(1) + shares @ random.normal(0, 1e3, members)
    hull, probes = (
        Hull(torch.tensor(shares), torch.tensor(values)),
        random.dirichlet([1] * members, 5),
    )
    lowest = [linprog(values, A_eq=shares.T, b_eq=probe).fun for probe in probes]
    close(hull(torch.tensor(probes)), lowest, 1e-7)
    close(hull.weights(torch.tensor(probes)) @ torch.tensor(shares), probes, 1e-9)
    assert hull.is_complete


def test_the_search_stops_on_the_hull_that_bfgs_gives(search):
    result, ends = search[0], [enthalpy(relaxed(bulk(symbol))) for symbol in ("Cu", "Au")]
    assert result.converged
    found = stable(result).sort_values("formula").set_index("formula")
    formation = enthalpy(relaxed(l1_0())) - (ends[0] + ends[1]) / 2
    assert found["formation_energy"]["CuAu"] == pytest.approx(formation, abs=0.003)
    assert found["confirmed"].all()
    assert found["mean"]["Cu"] == pytest.approx(ends[0], abs=0.003)
    fcc = result.minima.query("formula == 'Cu' and symmetry == 'Fm-3m'").iloc[0]
    close(fcc[["a", "c", "gamma"]].tolist(), [3.59, 3.59, 90], 0.005)
    assert result.atoms.get_chemical_formula(empirical=True) == "AuCu"
    assert all(word in " ".join(result.checks) for word in ("chance", "unseen"))
    assert_legends_cover_no_axes(result)


def test_pymatgen_finds_the_same_heights(search):
    entries, table = search[0].entries(), search[0].minima.query("confirmed")
    diagram = PhaseDiagram(entries)
    close(sorted(map(diagram.get_e_above_hull, entries)), sorted(table["above_hull"]), 1e-6)
    formation = sorted(map(diagram.get_form_energy_per_atom, entries))
    close(formation, sorted(table["formation_energy"]), 1e-6)
    with pytest.raises(ValueError, match="covers 0 to 0 GPa"):
        search[0].entries(5)


def test_the_model_is_saved_and_its_quick_mean_is_its_posterior(search, tmp_path):
    model, x = search[0].model, search[0].space.sample(5, seed=3)
    igp.save(model, tmp_path / "model.igp")
    close(
        torch.stack(igp.load(tmp_path / "model.igp").predict(x)),
        torch.stack(model.predict(x)),
        1e-5,
    )
    close(model.potential()(x), model.posterior(x).mean[:, 0], 1e-5)


def test_a_model_file_of_format_10_predicts_as_it_did():
    model, atoms = igp.load(ROOT / "tests" / "fixtures" / "v10_system.igp"), l1_0()
    x = igp.ChemicalSystem("Cu-Au", 2).encode_all([atoms])
    close(model.predict(x)[0], enthalpy(calculated(atoms)), 1e-3)


def test_a_log_serves_another_pressure_a_larger_system_and_a_smaller_one(search, caplog):
    first, log = search
    history = first.history
    ternary = igp.ChemicalSystem("Ag-Au-Cu", 3, pressure=2)
    values = [evaluation.value for evaluation in ternary.earlier(log)]
    close(values, (history["value"] + 2 * GPa * history["volume"]).tolist(), 1e-9)
    assert len(igp.ChemicalSystem("Cu").earlier([log])) == (history["formula"] == "Cu").sum()
    assert "Leaving out" in caplog.text
    with pytest.raises(ValueError, match="as observations"):
        igp.ChemicalSystem("Cu-Au", seeds=log)


def test_a_log_keeps_its_observations(tmp_path):
    def values(*observations):
        result = igp.minimize(lambda p: 5.0, space, 1, log=log, observations=observations)
        return result.history["value"].tolist()

    space, log = igp.Space(height=igp.Real(0, 1)), tmp_path / "run.csv"
    assert values(({"height": 0.1}, 1.0), ({"height": 0.1}, 1.5)) == values() == [1, 1.5, 5]
    assert values(({"height": 0.2}, 2.0)) == [1, 1.5, 2, 5]
    assert values(({"height": 0.1}, 3.0)) == values() == [2, 3, 5]


def test_a_log_keeps_calculated_structures_and_hands_them_on(tmp_path):
    space, log = igp.ChemicalSystem("Cu", 1), tmp_path / "run.csv"
    given = [calculated(bulk("Cu", a=a)) for a in (3.4, 3.8)]
    first = igp.explore(code, space, 1, log=log, observations=given)
    assert igp.explore(code, space, 1, log=log).history.equals(first.history)
    assert len(space.earlier(log)) == 3


def test_a_transition_pressure_is_that_of_bfgs():
    def formation(pressure):
        copper, gold, alloy = (enthalpy(relaxed(a, pressure, 0.018), pressure) for a in phases)
        return alloy - (copper + gold) / 2

    phases = bulk("Cu"), bulk("Au"), bulk("CuAu", "cesiumchloride", a=3.0)
    space = igp.ChemicalSystem("Cu-Au", 2, pressure=(0, 15))
    structures = [relaxed(a, p / GPa, 0.018) for a in phases for p in space._pressures]
    result = told(space, structures).result()
    ranges = stable(result).set_index("formula")["stable_pressures"]
    assert ranges["Cu"] == ranges["Au"] == [(0, 15)]
    close(ranges["CuAu"], [(brentq(formation, 0, 15, xtol=0.01), 15)], 0.3)
    assert [len(PhaseDiagram(result.entries(p)).stable_entries) for p in (3, 13)] == [2, 3]
    assert_legends_cover_no_axes(result)


def test_a_ternary_s_phase_is_measured_from_the_phases_that_it_decomposes_into():
    mixed = l1_2()
    mixed.symbols[1] = "Ag"
    structures = [relaxed(atoms) for atoms in (*map(bulk, ("Cu", "Au", "Ag")), l1_2(), mixed)]
    result = told(igp.ChemicalSystem("Cu-Au-Ag", 4), structures).result()
    copper, gold, silver, alloy, own = map(enthalpy, structures)
    expected = own - (2 / 3 * alloy + gold / 12 + silver / 4)
    assert result.minima.set_index("formula")["above_hull"]["Cu2AuAg"] == pytest.approx(expected)
    assert_legends_cover_no_axes(result)


def test_without_an_end_member_no_phase_is_called_stable():
    optimizer = told(igp.ChemicalSystem("Cu-Au", 2), map(relaxed, (bulk("Cu"), l1_0())))
    with pytest.warns(UserWarning, match="end member has no result"):
        result = optimizer.result()
    assert result.minima[["formation_energy", "above_hull"]].isna().all(axis=None)
    assert stable(result).empty


def test_compounds_are_end_members():
    space = igp.ChemicalSystem("MgO-SiO2", 7)
    table = space.table(x := space.sample(60, seed=0))
    assert set(table["formula"]) == {"MgO", "SiO2", "MgSiO3", "Mg2SiO4"}
    structures = [space.atoms(space.decode(point)) for point in x]
    close(space._shares(x)[:, 0], [2 * np.mean(a.symbols == "Mg") for a in structures])
    close(space.features(space.encode_all(a[::-1] for a in structures)), space.features(x), 1e-8)


@pytest.mark.parametrize(
    ("symbol", "group", "size", "neighbours"),
    [
        ("N", 205, 8, 1),
        ("O", 12, 2, 1),
        ("S", 70, 32, 2),
        ("Mn", 217, 29, None),
        ("Gd", 194, 2, 12),
    ],
)
def test_an_element_s_ground_state_is_calculated_first(symbol, group, size, neighbours):
    space = igp.ChemicalSystem(symbol, 2)
    atoms = space.atoms(igp.Optimizer(space).ask())
    assert (symmetry_dataset(atoms, 0.01).number, len(atoms)) == (group, size)
    lengths = ase.neighborlist.neighbor_list("d", atoms, 4.5)
    assert neighbours in (None, (lengths < 1.15 * lengths.min()).sum() / size)


def test_a_seed_may_be_in_any_cell_and_of_other_elements(tmp_path):
    twisted = make_supercell(l1_2(), [[2, 1, 0], [0, 3, 1], [1, 0, 2]])[::-1]
    twisted.rotate(31, (1, 2, 3), rotate_cell=True)
    ase.io.write(tmp_path / "AlNi3.cif", l1_2("AlNi", 3.57))
    own = igp.ChemicalSystem("Cu-Au", 2, seeds=twisted, ground_states=False)
    first = own.atoms(igp.Optimizer(own).ask())
    assert (first.get_chemical_formula(), first.get_volume()) == ("AuCu3", pytest.approx(3.7**3))
    other = igp.ChemicalSystem("Cu-Au", 2, seeds=[tmp_path])
    table = other.table(other._seeds).set_index("formula")
    assert table["symmetry"].to_dict() == {"CuAu3": "Pm-3m", "Cu3Au": "Pm-3m"}
    assert table["volume"]["Cu3Au"] == pytest.approx(3.7**3 / 4, rel=0.15)


@given(st.integers(0, 999))
def test_a_derivative_keeps_its_parent_s_sites(seed):
    counts = np.array([(a, b) for a in range(9) for b in range(9) if 0 < a + b <= 8])
    child = derivative(bulk("Cu"), np.array([29, 47]), counts, np.random.default_rng(seed))
    sites = len(child)
    assert 1 <= sites <= 8
    lengths = ase.neighborlist.neighbor_list("d", child, 5.3)
    squares = (lengths / lengths.min()) ** 2 * 12  # whole in fcc, whichever shell is the first
    close(squares, squares.round(), 1e-6)


def test_random_starts_and_derivatives_reach_a_long_period_alloy():
    space = igp.ChemicalSystem("Cu-Au", 8)
    children = space._derivatives(space.encode_all([l1_0()]), 150, seed=0)
    assert (65, "Cu5Au3") in set(space.table(children)[["number", "formula"]].itertuples(False))
    assert not len(igp.ChemicalSystem("Cu-Au", 8, [123])._derivatives(children, 20, seed=0))


def test_a_search_does_not_converge_while_a_candidate_may_be_lower():
    structures = [relaxed(bulk("Cu")), *(calculated(bulk("Cu", a=a)) for a in (3.2, 3.4, 3.8, 4.0))]
    only_fcc, with_bcc = (
        igp.ChemicalSystem("Cu", 1, groups, ground_states=False) for groups in ([225], [225, 229])
    )
    assert told(only_fcc, structures, tolerance=0.005).converged
    assert not told(with_bcc, structures, tolerance=0.005).is_finished


def test_a_search_does_not_converge_on_a_phase_that_its_starts_never_find(monkeypatch):
    monkeypatch.setattr("invariant_gp.atomistic.goals.prediction.MAX_ROUNDS", 6)
    space = igp.ChemicalSystem("Cu", 1, [221], ground_states=False)  # simple cubic only
    others = [calculated(bulk("Cu", "sc", a=a)) for a in (2.2, 2.3, 2.4, 2.5, 2.6)]
    optimizer = told(space, [relaxed(bulk("Cu")), *others], tolerance=0.005)
    assert optimizer.is_finished and not optimizer.converged
    with pytest.warns(UserWarning, match="so rarely"):
        assert "rarest known phase: 0." in optimizer.result().checks[2]


def test_a_window_confirms_the_metastable_phases():
    def confirmed(window):
        space = igp.ChemicalSystem("Cu", 1, [225, 229], window=window)
        result = igp.explore(code, space, 5, observations=known)
        assert result.converged
        return result.minima.query("confirmed").set_index("symmetry")["above_hull"].to_dict()

    known = [relaxed(bulk("Cu")), *(calculated(bulk("Cu", a=a)) for a in (3.2, 3.4, 3.8, 4.0))]
    known += [calculated(bulk("Cu", "bcc", a=a)) for a in (2.6, 2.8, 2.9, 3.1)]
    height = enthalpy(relaxed(bulk("Cu", "bcc", a=2.85))) - enthalpy(known[0])
    assert confirmed(0.0) == {"Fm-3m": 0}
    assert confirmed(0.05) == pytest.approx({"Fm-3m": 0, "Im-3m": height}, abs=1e-3)


def test_a_window_counts_each_polymorph_and_the_phases_just_above_it():
    fcc, hcp = relaxed(bulk("Cu")), relaxed(bulk("Cu", "hcp", a=2.55))
    bcc = relaxed(bulk("Cu", "bcc", a=2.85))
    assert (
        abs(enthalpy(hcp) - enthalpy(fcc)) < 0.005 and 0.02 < enthalpy(bcc) - enthalpy(fcc) < 0.04
    )

    def times_found(window):
        space = igp.ChemicalSystem("Cu", 2, window=window, ground_states=False)
        (isobar,) = told(space, [fcc, hcp, bcc]).result().goal.isobars
        ends = space.encode_all([fcc, fcc, fcc, bcc])
        found = Evidence([Round(isobar, 4, ends, *[ends[:0]] * 4)]).times_found[0]
        return sorted(found.tolist())

    assert times_found(0.0) == [3]
    assert times_found(0.01) == [0, 3]  # hcp is as low as fcc, but no start ended there
    assert times_found(0.02) == [0, 1, 3]


def test_a_composition_is_unexplored_until_a_calculation_near_it_is_low_or_many_are_high():
    space = igp.ChemicalSystem("Cu-Au", 4, ground_states=False)
    elements = [relaxed(bulk("Cu")), relaxed(bulk("Au"))]
    candidate = bulk("CuAu", "zincblende", a=5.6)

    def is_unexplored(structures):
        (isobar,) = told(space, elements + structures).result().goal.isobars
        points, zero = space.encode_all([candidate]), torch.zeros(1)
        return len(Evidence([Round(isobar, 1, points, points, zero, zero, points[:0])]).unexplored)

    cells = [bulk("CuAu", "cesiumchloride", a=a) for a in np.linspace(2.9, 3.2, 8)]
    high = [calculated(atoms, penalty=1.0) for atoms in cells]
    assert is_unexplored([]) and is_unexplored([relaxed(l1_2())]) and is_unexplored(high[:7])
    assert not is_unexplored([relaxed(l1_0())])
    assert not is_unexplored(high)
    assert not is_unexplored([calculated(candidate)])

    candidate = bulk("AuCu2", "fluorite", a=6.0)  # within 0.1 in share of Cu3Au
    neighbours = [calculated(l1_2(a=a), penalty=1.0) for a in np.linspace(3.5, 3.9, 8)]
    assert is_unexplored(neighbours)
    assert not is_unexplored([*neighbours, calculated(bulk("AuCu2", "fluorite", a=5.6), 1.0)])


def test_a_search_probes_a_composition_that_its_model_rules_out(monkeypatch):
    space = igp.ChemicalSystem("Cu-Au", 4, ground_states=False)
    ruled_out = space.encode_all([bulk("Cu", "sc", a=2.4), l1_0()])
    heights, deviations = torch.tensor([0.5, 1.0]), torch.zeros(2)

    def fixed_round(isobar, *_):
        ends = isobar.record.points.repeat(3, 1)
        return Round(isobar, len(ends), ends, ruled_out, heights, deviations, ends[:0])

    monkeypatch.setattr(Isobar, "round", fixed_round)
    optimizer = told(space, [relaxed(bulk("Cu")), relaxed(bulk("Au"))], tolerance=0.005)
    assert not optimizer.is_finished
    assert space.atoms(optimizer.ask()).get_chemical_formula() == "AuCu"
    optimizer.tell(calculated(l1_0(), penalty=1.0))
    assert optimizer.converged


def test_the_test_for_stopping_keeps_a_start_of_each_unexplored_composition():
    space = igp.ChemicalSystem("Cu-Au", 3, ground_states=False)
    known = [relaxed(bulk("Cu")), relaxed(bulk("Au"))]
    known += [calculated(bulk(metal, a=a)) for metal in ("Cu", "Au") for a in (3.4, 3.8, 4.2)]
    known += [calculated(atoms, penalty=5.0) for atoms in (l1_0(), l1_2(), l1_2("CuAu", 4.0))]
    (isobar,) = told(space, known).result().goal.isobars
    probes = Evidence([isobar.round(number, seed=number) for number in (1, 2)]).unexplored
    assert set(space.table(probes)["formula"]) == {"Cu2Au", "CuAu", "CuAu2"}


def test_a_search_does_not_converge_where_every_calculation_of_a_formula_fails():
    def only_elements(atoms):
        if len(set(atoms.numbers)) > 1:
            raise RuntimeError("The SCF cycle failed.")
        return code(atoms)

    space = igp.ChemicalSystem("Cu-Au", 2, [225], ground_states=False)
    known = [relaxed(bulk("Cu")), relaxed(bulk("Au"))]
    known += [calculated(bulk(metal, a=a)) for metal in ("Cu", "Au") for a in (3.4, 3.8, 4.2)]
    with pytest.warns(UserWarning, match="Every calculation of CuAu has failed"):
        result = igp.explore(only_elements, space, 20, observations=known)
    assert not result.converged and result.calls < 20


def test_a_window_tells_apart_polytypes_with_cells_of_one_size():
    def close_packed(group, basis, cell):
        return relaxed(crystal("CuAu", basis, spacegroup=group, cell=cell, primitive_cell=True))

    hexagonal = close_packed(187, [(0, 0, 0), (1 / 3, 2 / 3, 0.5)], [2.72, 2.72, 4.45, 90, 90, 120])
    cubic = close_packed(166, [(0, 0, 0), (0, 0, 0.5)], [2.72, 2.72, 13.35, 90, 90, 120])
    known = [relaxed(bulk("Cu")), relaxed(bulk("Au")), relaxed(l1_0()), hexagonal, cubic]
    table = told(igp.ChemicalSystem("Cu-Au", 2, window=0.05), known).result().minima
    listed = table.query("confirmed and formula == 'CuAu'")["symmetry"]
    assert sorted(listed) == ["P-6m2", "P4/mmm", "R-3m"]


def test_a_second_spin_state_is_found():
    def double_well(atoms):
        """Minima at 11 and, lower by 20 meV per atom, at 10 cubic angstroms per atom."""
        volume = atoms.get_volume() / len(atoms)
        wells = [(0.02 * (volume - 11) ** 2, 0.04 * (volume - 11))]
        energy, slope = min(*wells, (0.06 * (volume - 10) ** 2 - 0.02, 0.12 * (volume - 10)))
        return energy * len(atoms), 0 * atoms.positions, slope * np.repeat([1, 0], 3)

    space = igp.ChemicalSystem("Co", 1, [225], ground_states=False)
    near = [bulk("Co", "fcc", a=(4 * volume) ** (1 / 3)) for volume in (10.9, 11, 11.2, 11.6)]
    for atoms in near:
        energy, forces, stress = double_well(atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces, stress=stress)
    result = igp.explore(double_well, space, 10, observations=near)
    assert result.fun == pytest.approx(-0.02, abs=0.003)


def test_a_crushed_cell_with_an_absurd_energy_is_not_followed():
    crushed = bulk("Cu", a=2.8) * (2, 1, 1)
    forces = [[900, 0, 0], [-900, 0, 0]]
    crushed.calc = SinglePointCalculator(crushed, energy=-9e3, forces=forces, stress=np.zeros(6))
    result = told(igp.ChemicalSystem("Cu", 2), [crushed, sound := relaxed(bulk("Cu"))]).result()
    assert result.fun == pytest.approx(enthalpy(sound))
    assert "not trusted" in result.history["error"][0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"system": "Li-Al-Si-O"}, "over 3 end members"),
        ({"system": "MgO-SiO2-MgSiO3"}, "made of the others"),
        ({"system": "Li-"}, "whole numbers"),
        ({"system": "MgO-Al2O3", "max_atoms": 4}, "5 atoms of Al2O3"),
        ({"system": "Cu", "pressure": (10, 5)}, "must rise"),
        ({"system": "Cu", "window": 50}, "eV per atom"),
        ({"system": "Cu", "window": True}, "eV per atom"),
        ({"system": "Fe", "moments": {"Fe": "4"}}, "one moment"),
        ({"system": "TiO2", "seeds": [l1_0()]}, "no composition"),
        ({"system": "Cu", "seeds": [bulk("Cu", a=0.36)]}, "angstroms"),
        ({"system": "Cu", "seeds": [Atoms("Cu")]}, "needs a cell"),
    ],
)
def test_what_cannot_be_searched_is_refused_at_once(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        igp.ChemicalSystem(**arguments)


@pytest.mark.parametrize("symbol", ["Au", "Xe"])
def test_polytypes_are_different_phases_and_a_rattled_supercell_is_not(symbol):
    fcc, space = bulk(symbol), igp.ChemicalSystem(symbol, 4)
    hcp, rattled = bulk(symbol, "hcp", a=fcc.cell.lengths()[0]), fcc * (2, 2, 1)
    rattled.rattle(0.01)
    gaps = space.distance(space.encode_all([fcc]), space.encode_all([hcp, rattled]))[0]
    assert gaps[0] > 0.1 > gaps[1]


def test_the_table_has_the_primitive_cell_of_a_calculated_supercell():
    result = told(igp.ChemicalSystem("Cu", 2), [relaxed(bulk("Cu", cubic=True))]).result()
    assert (result.minima["size"][0], len(result.minima["atoms"][0])) == (1, 1)
    assert_legends_cover_no_axes(result)


@pytest.mark.parametrize("pressures", [[0], [0, 12.5, 25, 37.5, 50]])
def test_a_range_with_data_from_other_pressures_invents_no_phase_and_no_gain(pressures):
    space = igp.ChemicalSystem("Au", 1, pressure=(0, 50))
    with pytest.warns(UserWarning, match="has not relaxed yet"):
        result = told(space, [relaxed(bulk("Au"), p) for p in pressures]).result()
    assert stable(result)["stable_pressures"].tolist() == [[(0, 50)]]
    for pressure in (20, 50):
        (entry,) = result.entries(pressure)
        assert entry.energy_per_atom > enthalpy(relaxed(bulk("Au"), pressure), pressure) - 0.005


def test_a_stress_in_kbar_and_contradicting_energies_are_noticed():
    def result(name, change):
        structures = [calculated(bulk("Cu", a=a)) for a in (3.5, 3.59, 3.7) * 2]
        for atoms in structures[: 6 if name == "stress" else 3]:
            atoms.calc.results[name] = change(atoms.calc.results[name])
        return told(igp.ChemicalSystem("Cu", 1), structures).result()

    with pytest.warns(UserWarning) as caught:
        result("stress", lambda stress: 1602 * stress)
    assert any("kbar" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning, match="contradict each other"):
        result("energy", lambda energy: energy - 0.1)


def test_a_failure_rules_out_only_a_phase_that_has_no_result():
    space = igp.ChemicalSystem("Cu", 1)
    optimizer = told(space, [calculated(bulk("Cu", a=3.6))])
    for failed in (bulk("Cu", a=3.61), bulk("Cu", "bcc", a=2.85)):
        optimizer.tell(failed, None)
    points = space.encode_all([bulk("Cu", a=3.59), bulk("Cu", "bcc", a=2.86)])
    assert optimizer._goal.isobars[0].may_calculate(points).tolist() == [True, False]


def test_only_an_end_member_with_a_known_ground_state_is_drawn_less():
    def shares(**options):
        space = igp.ChemicalSystem("Li-Li2O", 3, **options)
        chances = dict(zip(map(tuple, space._all_units.tolist()), space._chances, strict=True))
        return chances[3, 0] / chances[0, 1]

    assert (shares(), shares(ground_states=False)) == pytest.approx((0.2, 1))


def test_a_trial_bonds_the_nearest_anions_and_keeps_the_group():
    def sulfide(x, y):
        return crystal("RuS", [(0, 0, 0), (x, y, 0)], spacegroup=58, cell=[4.9, 5.4, 3.3])

    (paired,) = trial_structures(sulfide(0.22, 0.33))
    sulfur = paired[paired.symbols == "S"]
    close(ase.neighborlist.neighbor_list("d", sulfur, 2.5), [2.1] * 4, 1e-9)
    assert symmetry_dataset(paired, 1e-4).number == 58
    assert not list(trial_structures(paired))
