"""A search that has converged stands on no symmetric saddle. Closed forms are the other route."""

import numpy as np
import pytest
from ase.build import bulk, fcc111, graphene, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

import invariant_gp as igp
from tests.helpers import close


def sheet(formula, a):
    atoms = graphene(formula, a, size=(3, 3, 1), vacuum=5)
    atoms.pbc = True
    return atoms


def platinum():
    slab = fcc111("Pt", (2, 2, 2), vacuum=6)
    slab.constraints = [FixAtoms(range(4))]
    return slab


@pytest.mark.parametrize(
    ("host", "bond"), [(sheet("C2", 2.46), 1.52), (bulk("Si", a=5.43).repeat(2), 2.22)]
)
def test_a_vacancys_equivalent_pairings_are_one_trial(host, bond):
    space = igp.Vacancy(host, 0)
    (trial,) = space.trials
    pair = trial.held.view(-1, 3).norm(dim=1).nonzero()[:, 0].tolist()
    close(space.atoms(space.decode(trial.point)).get_distance(*pair, mic=True), bond, 0.02)


def test_a_neighbour_of_another_element_tries_the_vacancy():
    host = sheet("SiC", 3.09)
    space = igp.Vacancy(host, "Si")
    (trial,) = [trial for trial in space.trials if "antisite" in trial.kind]
    atoms = space.atoms(space.decode(trial.point))
    gaps = (atoms + host[0]).get_distances(-1, range(len(atoms)), mic=True)
    assert gaps.min() < 0.15 and atoms.symbols[gaps.argmin()] == "C"


def test_a_close_packed_vacancy_has_nothing_to_pair():
    assert not igp.Vacancy(bulk("Ni", cubic=True).repeat(2), 0).trials


@pytest.mark.parametrize(("name", "lowest"), [("NH3", "HN"), ("HCO", "CHO"), ("N2", "N")])
def test_each_distinct_atom_of_a_molecule_faces_the_surface(name, lowest):
    space = igp.Adsorption(platinum(), molecule(name), flexible=True)
    guests = [space.atoms(space.decode(trial.point))[8:] for trial in space.trials]
    assert sorted(g.symbols[g.positions[:, 2].argmin()] for g in guests) == list(lowest)


def test_a_bond_that_no_force_points_towards_is_found():
    """Springs hold the vacancy's neighbours, and any two gain 1 eV when they are 1.6 Å apart."""
    host = sheet("C2", 2.46)
    neighbours = np.argsort(host.get_distances(0, range(1, len(host)), mic=True))[:3]
    host.constraints = [FixAtoms(np.setdiff1d(range(1, len(host)), neighbours + 1))]

    def energy(positions):
        atoms = host[1:]
        stretch = positions - atoms.positions
        atoms.positions = positions
        gaps = atoms[neighbours].get_all_distances(mic=True)[np.triu_indices(3, 1)]
        return 1.5 * (stretch**2).sum() - np.exp(-(((gaps - 1.6) / 0.35) ** 2)).sum()

    def with_forces(atoms):
        forces = np.zeros((len(atoms), 3))
        for atom, axis in np.ndindex(3, 3):
            step = np.zeros_like(forces)
            step[neighbours[atom], axis] = 1e-5
            rise = energy(atoms.positions + step) - energy(atoms.positions - step)
            forces[neighbours[atom], axis] = -rise / 2e-5
        return energy(atoms.positions), forces

    result = igp.minimize(with_forces, igp.Vacancy(host, 0), 25, tolerance=0.025)
    assert result.converged
    assert result.fun < -0.4  # the symmetric minimum is at -0.01
    assert "1 of 1 pairings of the vacancy's neighbours were weighed." in result.checks
    assert "no soft mode" in result.checks[0]


def test_an_unfinished_search_says_what_is_open():
    result = igp.minimize(EMT(), igp.Adsorption(platinum(), molecule("CO"), flexible=True), 1)
    assert "no minimum yet" in result.checks[0]
    assert "2 of 2" not in result.checks[1]


def test_a_reference_gives_the_adsorption_energy():
    slab = platinum()
    reference = EMT().get_potential_energy(slab) + 0.4
    result = igp.minimize(EMT(), igp.Adsorption(slab, "O"), 3, reference=reference)
    total = EMT().get_potential_energy(result.atoms)
    close([result.fun, result.relative_energy], [total, total - reference])
    for table, column in ((result.minima, "mean"), (result.history, "value")):
        close(table["adsorption_energy"].tolist(), (table[column] - reference).tolist())
    vacancy = igp.minimize(EMT(), igp.Vacancy(bulk("Ni").repeat(2), 0), 1, reference=1.0)
    assert "formation_energy" in vacancy.history
    with pytest.raises(AttributeError, match="reference="):
        _ = igp.minimize(EMT(), igp.Adsorption(slab, "O"), 1).relative_energy
