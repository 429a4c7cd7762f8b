import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, make_supercell, molecule, mx2
from ase.spacegroup import crystal
from hypothesis import given
from hypothesis import strategies as st

from invariant_gp.representations import surroundings
from invariant_gp.representations.orbits import as_crystals, orbits_of
from invariant_gp.structures.conversion import mixed_atoms
from invariant_gp.symmetry.detection import symmetry_dataset
from tests.helpers import close, redescribed

RUTILE = crystal("TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.59, 4.59, 2.96])
PEROVSKITE = crystal(
    "CaTiO2",
    [(0.035, 0.25, 0.993), (0, 0, 0.5), (0.484, 0.25, 0.072), (0.289, 0.037, 0.711)],
    spacegroup=62,
    cellpar=[5.44, 7.64, 5.38],
)
FCC = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]


def orbits(*structures):
    return orbits_of(as_crystals(structures))


def means(*structures):
    found = orbits(*structures)
    return found.averaged(found.features)


@pytest.mark.parametrize("atoms", [RUTILE, PEROVSKITE, bulk("ZnO", "wurtzite", a=3.25, c=5.2)])
def test_the_orbits_are_spglibs(atoms):
    counts = np.unique(symmetry_dataset(atoms, 1e-4).crystallographic_orbits, return_counts=True)[1]
    close(orbits(atoms).weights.sort().values, np.sort(counts / len(atoms)))


@given(st.integers(0, 10**6))
def test_every_description_gives_the_same_orbits(seed):
    atoms = RUTILE.copy()
    atoms.rattle(0.1, seed=seed)
    first, second = orbits(atoms), orbits(redescribed(atoms, seed))
    close(first.features, second.features, 1e-8)
    close(first.weights, second.weights)


def test_a_crystal_does_not_depend_on_its_neighbours_in_the_list():
    close(means(*[PEROVSKITE, RUTILE] * 9)[-1], means(RUTILE)[0])


def test_order_parameters_are_steinhardts(monkeypatch):
    monkeypatch.setattr(surroundings, "SHELL_WIDTH", 0.02)  # the nearest neighbours alone
    scaled = means(bulk("Cu"), bulk("Cu", "hcp", a=2.55), bulk("Po"))[:, -6:]
    q = ((scaled * surroundings.ORDER_SPREAD) ** 2 - surroundings.ORDER_FLOOR).clamp(min=0).sqrt()
    close(q[:, [3, 5]], [[0.191, 0.575], [0.097, 0.485], [0.764, 0.354]], 1e-3)


def test_features_are_continuous_as_a_symmetry_breaks():
    direction, moved = np.random.default_rng(0).normal(size=(6, 3)), []
    steps = torch.logspace(-7, -2, 11).double()
    for step in steps.tolist():
        moved.append(RUTILE.copy())
        moved[-1].positions += step * direction
    assert orbits(*moved).sizes[[0, -1]].tolist() == [2, 6]
    assert ((means(*moved) - means(RUTILE)).abs().amax(1) < 10 * steps).all()


def test_features_are_continuous_as_pairs_cross_the_cutoff():
    lengths = np.add.outer([4, 8], [-1e-5, 1e-5]).ravel()
    values = means(*(bulk("Cs", "sc", a=a) for a in lengths))
    close(values[::2], values[1::2], 1e-3)


def test_a_sheet_does_not_depend_on_its_vacuum():
    open_sheet, thin, thick = mx2(), mx2(vacuum=5), mx2(vacuum=30)
    thin.pbc = thick.pbc = True
    close(means(thin, thick), means(open_sheet).expand(2, -1))


def test_mixed_sites_count_by_their_occupancies():
    def alloy(share):
        return mixed_atoms([{"Cu": 1 - share, "Ni": share}] * 4, FCC, 3.6 * np.eye(3))

    found = orbits(alloy(0.3))
    assert found.numbers.tolist() == [28, 29]
    close(found.weights, [0.3, 0.7])
    close(means(alloy(1e-7)), means(bulk("Cu", a=3.6)), 1e-5)
    close(means(redescribed(alloy(0.3))), means(alloy(0.3)))


def test_the_halves_of_a_split_site_are_not_neighbours():
    def salt(gap):
        sites = [[0, 0, 0], [0.5 - gap, 0.5, 0.5], [0.5 + gap, 0.5, 0.5]]
        return mixed_atoms([{"Cs": 1}, {"Cl": 0.5}, {"Cl": 0.5}], sites, 4.1 * np.eye(3))

    close(means(salt(1e-4)), means(bulk("CsCl", "cesiumchloride", a=4.1)), 1e-3)


def test_ases_occupancies_count_until_the_element_is_replaced(tmp_path):
    with pytest.warns(UserWarning, match="equivalent"):
        mixed = crystal(["Cu", "Ni"], [(0, 0, 0)] * 2, [0.6, 0.4], spacegroup=225, cellpar=3.6)
    ase.io.write(tmp_path / "mixed.cif", mixed)
    close(orbits(mixed, tmp_path / "mixed.cif").weights, [0.4, 0.6] * 2)
    mixed.symbols[:] = "Au"
    assert orbits(mixed).numbers.tolist() == [79]


def test_equal_crystals_are_found_and_near_ones_kept():
    rattled = make_supercell(RUTILE, 2 * np.eye(3))
    rattled.rattle(0.003)
    listed = RUTILE, PEROVSKITE, redescribed(RUTILE), rattled, redescribed(PEROVSKITE, 1)
    assert orbits(*listed).first_equal().tolist() == [0, 1, 0, 3, 1]


def test_a_lone_atom_has_features():
    assert means(Atoms("He", cell=[30] * 3, pbc=True)).isfinite().all()


@pytest.mark.parametrize(
    ("structure", "cause"),
    [
        (molecule("H2O"), "not periodic"),
        (bulk("Cu", a=0.36), "in angstroms"),
        (Atoms("X", cell=[3] * 3, pbc=True), "no known element"),
        (Atoms("Cu2", cell=[4] * 3, pbc=True), "in one place"),
        (Atoms(cell=[4] * 3, pbc=True), "no atoms"),
        (None, "Expected a path"),
        ("absent.cif", "No such file"),
    ],
)
def test_a_bad_structure_is_named_by_its_row(structure, cause):
    with pytest.raises(ValueError, match=f"row 1: .*{cause}"):
        orbits(RUTILE, structure)
