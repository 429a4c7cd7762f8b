"""Each space against direct calculations."""

from functools import cache

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import (
    bulk,
    fcc100,
    fcc110,
    fcc111,
    fcc211,
    graphene,
    hcp0001,
    hcp10m10,
    make_supercell,
    molecule,
)
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.neighborlist import neighbor_list
from ase.units import GPa
from hypothesis import given, settings
from hypothesis import strategies as st

import invariant_gp as igp
from invariant_gp.representations.pairs import NUM_SPLINES
from tests.helpers import close


def energy(atoms, calculator=EMT):
    atoms.calc = calculator()
    return atoms.get_potential_energy()


def moved(atoms, shift=(0.37, -1.21, 0.4)):
    atoms.translate(shift)
    return atoms


def turned(atoms):
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    return atoms


def straddling(slab):
    slab.translate([0, 0, 9])
    slab.wrap()
    return slab


def chiral():
    return Atoms("CHON", [[0, 0, 0], [1.1, 0, 0], [0, 1.3, 0], [0, 0, 1.4]])


SPACES = {
    "step": lambda: igp.Adsorption(moved(fcc211("Cu", (3, 2, 3), vacuum=8)), "O"),
    "tilted": lambda: igp.Adsorption(turned(fcc111("Pt", (2, 2, 2), vacuum=8)), "H"),
    "straddling": lambda: igp.Adsorption(
        straddling(fcc100("Cu", (2, 2, 3), vacuum=7, periodic=True)), "O"
    ),
    "oblong cell": lambda: igp.Adsorption(fcc111("Cu", (1, 2, 3), vacuum=8), "O"),
    "linear": lambda: igp.Adsorption(fcc111("Pt", (3, 3, 2), vacuum=8), molecule("CO")),
    "bent": lambda: igp.Adsorption(fcc100("Cu", (3, 3, 2), vacuum=8), molecule("H2O")),
    "chiral": lambda: igp.Adsorption(fcc100("Cu", (3, 3, 2), vacuum=8), chiral()),
    "interstitial": lambda: igp.Interstitial(
        moved(make_supercell(bulk("Ni"), [[2, 0, 0], [2, 2, 0], [0, 2, 2]])), "C"
    ),
    "letters": lambda: igp.CrystalParameters.from_wyckoff("P42/mnm", {"Cu": "2a", "O": "4f"}),
    "polar": lambda: igp.CrystalParameters(
        turned(bulk("CuAu", "wurtzite", a=4.0, u=0.36)), pressure=5
    ),
    "monoclinic": lambda: igp.CrystalParameters.from_wyckoff("C2/m", {"Cu": ["2a", "4i"]}),
    "supercell": lambda: igp.CrystalParameters(bulk("Cu", "hcp", a=2.5, c=4.3).repeat((2, 1, 1))),
    "stacking": lambda: igp.Stacking(moved(fcc111("Cu", (1, 1, 5), vacuum=8))),
    "gap": lambda: igp.Stacking(fcc110("Cu", (2, 1, 4), vacuum=8), gap=True),
}
built = cache(lambda name: SPACES[name]())


@pytest.fixture(params=SPACES)
def space(request):
    return built(request.param)


def value(space, x):
    atoms = space.atoms(space.decode(x))
    return energy(atoms) + 5 * GPa * atoms.get_volume() * (space is built("polar"))


def test_atoms_and_point_are_inverse_even_if_wrapped_and_sorted(space):
    x = space.likely(64, 0)[0]
    atoms = space.atoms(space.decode(x))
    atoms.wrap()
    found = space.encode(space.point(atoms[np.argsort(-atoms.numbers, kind="stable")]))
    assert space.distance(x[None], found[None]) < 1e-7


def test_forces_and_stress_give_the_derivatives_of_the_value(space):
    x = space.likely(64, 1)[0]
    atoms = space.atoms(space.decode(x))
    energy(atoms), atoms.get_forces(), atoms.pbc.all() and atoms.get_stress()
    optimizer = igp.Optimizer(space)
    optimizer.tell(atoms)
    assert optimizer.best_value == pytest.approx(value(space, x))
    expected = [(value(space, x + d) - value(space, x - d)) / 2e-5 for d in 1e-5 * space.strides]
    means = [optimizer.model.predict(x + sign * 1e-5 * space.strides)[0] for sign in (1, -1)]
    close((means[0] - means[1]) / 2e-5, expected, 0.01 * np.abs(expected).max())


def test_equivalent_points_have_one_energy_and_one_set_of_features(space):
    x = space.likely(64, 2)[0]
    images = torch.stack([space.encode(point) for point in space.equivalents(x)[::3][:8]])
    close([value(space, image) for image in images], value(space, x), 1e-8)
    close(space.pairs(images), space.pairs(x), 1e-9)
    close(space.embedding(images), space.embedding(x), 1e-9)


def test_no_proposal_collides(space):
    for point in igp.Optimizer(space).ask(3):
        atoms = space.atoms(point)
        assert neighbor_list("d", atoms, 3.0).min() > 0.9


def test_atoms_do_not_collide_even_where_the_objective_rewards_it():
    distances = []

    def closest_distance(atoms):
        distances.append(neighbor_list("d", atoms, 3.0).min())
        return distances[-1]

    igp.minimize(closest_distance, built("interstitial"), budget=7)
    assert 0.5 < min(distances) < distances[0]


@pytest.mark.parametrize("name", ["tilted", "interstitial", "letters", "stacking"])
def test_pair_features_are_a_direct_sum(name):
    space = built(name)
    first, second = space.likely(512, 3)[:2]

    def direct(x):
        distances = neighbor_list("d", space.atoms(space.decode(x)), space.pairs.cutoff - 1e-9)
        return space.pairs.splines(torch.tensor(distances)).sum(0) / 2 / space.pairs.energy_unit

    change = (space.pairs(first) - space.pairs(second)).view(-1, NUM_SPLINES).sum(0)
    close(change, direct(first) - direct(second), 1e-9)


def test_the_splines_sum_to_one():
    close(built("step").pairs.splines(torch.linspace(0, 4, 50).double()).sum(1), 1)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("linear", "linear, symmetry number 1) on Pt18, p3m1"),
        ("bent", "achiral, symmetry number 2) on Cu18, p4mm"),
        ("chiral", "(chiral, symmetry number 1) on Cu18, p4)"),
        ("oblong cell", "O on Cu6, cm)"),
        ("letters", "Cu on 2a, O on 4f; 3 free"),
        ("polar", "3 free"),
        ("monoclinic", "a, b, c, beta, Cu2"),
    ],
)
def test_it_says_what_it_found(name, words):
    assert words in repr(built(name))


@pytest.mark.parametrize(("name", "order"), [("N2", 2), ("NH3", 3), ("CH4", 12), ("C6H6", 12)])
def test_a_molecules_own_symmetry(name, order):
    space = igp.Adsorption(fcc111("Pt", (4, 4, 1), vacuum=9), molecule(name))
    assert f"symmetry number {order})" in repr(space)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_any_orientation_of_a_molecule_is_a_point(seed):
    space, water = built("bent"), molecule("H2O")
    water.euler_rotate(*np.random.default_rng(seed).uniform(0, 360, 3))
    atoms = space.host + moved(water, (1, 2, space.host.positions[:, 2].max() + 2.5))
    close(space.atoms(space.point(atoms)).positions, atoms.positions, 1e-9)


def test_a_relaxed_slab_keeps_its_group_and_its_atoms():
    slab = fcc100("Cu", (3, 3, 3), vacuum=8)
    slab.rattle(0.003, seed=1)
    before = slab.copy()
    space = igp.Adsorption(slab, "O")
    assert space.group.name == "p4mm"
    assert space.atoms({"site": [0.1, 0.2], "height": 0})[:-1] == before == slab
    assert igp.invariance_error(space.pairs, space.group, further=[0.1], num_points=4) < 1e-9


def test_magnetic_order_counts_and_flipping_every_moment_is_free():
    def order(moments, repeats):
        host = bulk("Ni", "sc", a=2.5).repeat(repeats)
        host.set_initial_magnetic_moments(moments)
        group = igp.Interstitial(host, "H").group
        return group.name, len(group.rotations)

    assert order([1, -1] * 4, 2) == ("P4/mmm", 16 * 8)  # layers
    assert order([1, -1, -1, 1, -1, 1, 1, -1], 2) == ("Pm-3m", 48 * 8)  # chessboard
    assert order([2, -1] * 4, 2) == ("P4/mmm", 16 * 4)  # ferrimagnet


def nitride(swapped):
    lower = graphene("BN", a=2.5, vacuum=8)
    upper = graphene("NB" if swapped else "BN", a=2.5, vacuum=8)
    return [moved(lower), moved(upper)]


def two_kinds_of_pair(atoms):
    first, second, distances = neighbor_list("ijd", atoms, 7.0)
    return (
        atoms.numbers[first]
        * atoms.numbers[second]
        * (1 - distances / 7) ** 3
        * np.cos(3 * distances)
    ).sum()


STACKINGS = {
    "111": (lambda: [fcc111("Cu", (1, 1, 6), vacuum=8)], "p3m1"),
    "100": (lambda: [fcc100("Cu", (1, 1, 5), vacuum=8)], "p4mm"),
    "110": (lambda: [fcc110("Cu", (1, 1, 6), vacuum=8)], "p2mm"),
    "basal": (lambda: [hcp0001("Mg", (1, 1, 6), vacuum=8)], "p3m1"),
    "prism": (lambda: [hcp10m10("Mg", (1, 2, 8), vacuum=8)], "p2mm"),
    "orthogonal": (lambda: [fcc111("Cu", (1, 2, 6), vacuum=8, orthogonal=True)], "p3m1"),
    "AA": (lambda: nitride(False), "p6mm"),
    "AA'": (lambda: nitride(True), "p3m1"),
}


@pytest.mark.parametrize("name", STACKINGS)
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_the_group_of_the_shifts_at_any_origin(name, seed):
    random, (build, symbol) = np.random.default_rng(seed), STACKINGS[name]
    origin = random.normal(size=3)
    space = igp.Stacking(*(moved(part, origin) for part in build()))
    shifts = space.group.orbit(random.random(2)).numpy()
    assert space.group.name == symbol
    close(
        [two_kinds_of_pair(space.atoms(s)) for s in shifts],
        two_kinds_of_pair(space.atoms(shifts[0])),
        1e-7,
    )
    close(space.pairs(torch.tensor(shifts)), space.pairs(torch.tensor(shifts[0])), 1e-9)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: igp.Adsorption(bulk("Cu"), "O"), "no vacuum"),
        (lambda: igp.Adsorption(fcc111("Cu", (1, 1, 2), vacuum=8), "CO"), "no element"),
        (lambda: igp.Interstitial(bulk("Cu"), molecule("H2")), "one atom"),
        (lambda: igp.CrystalParameters(bulk("Cu"), bounds={"c": (1, 2)}), "Cannot bound c"),
        (lambda: igp.CrystalParameters.from_wyckoff("P42/mnm", {"O": "8f"}), "It has 2a, 2b, 4c"),
        (lambda: igp.CrystalParameters.from_wyckoff(221, {"O": "1a", "H": "1a"}), "one species"),
        (lambda: igp.Stacking(graphene(vacuum=8)), "one layer"),
        (lambda: igp.Stacking(graphene(vacuum=8), graphene(a=3, vacuum=8)), "same a and b"),
        (lambda: built("step").point(bulk("Cu")), "this space builds"),
        (
            lambda: igp.minimize(LennardJones(), igp.wallpaper_group("p1")),
            "space that builds atoms",
        ),
        (lambda: igp.minimize(EMT, built("step")), r"as in EMT\(\)"),
    ],
)
def test_bad_input_names_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
