"""Structures as users have them: constrained, magnetic, wrapped, tilted and full of holes."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, molecule, mx2, surface
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixScaled
from ase.neighborlist import neighbor_list
from hypothesis import given
from hypothesis import strategies as st

import invariant_gp as igp
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::invariant_gp.BoundWarning")


def energy(atoms):
    atoms.calc = EMT()
    return atoms.get_potential_energy()


def platinum(size=2):
    return fcc111("Pt", (size, size, 3), vacuum=8, periodic=True)


@pytest.mark.parametrize(
    "constraint", [FixAtoms([]), FixScaled(range(4), [0, 0, 1]), FixScaled(range(4), [1, 1, 0])]
)
def test_a_host_that_could_slide_does_not(constraint):
    slab = platinum()
    slab.constraints = [constraint]
    space = igp.Adsorption(slab, "Pt", relax=True)
    start = space.atoms({"site": [0.05, 0.02], "height": 0.0})
    relaxed = space.job(EMT(), parallel=False)(start.copy()).returned
    assert np.abs(relaxed.positions - start.positions).max() > 0.02
    drift = (relaxed.positions - start.positions)[:12].mean(0)
    close(drift[[0, 1] if np.any(getattr(constraint, "mask", [1, 1, 1])[2]) else [2]], 0, 1e-8)


def test_constraints_belong_to_the_group_and_to_the_log(tmp_path):
    def space(*constraints):
        slab = platinum()
        slab.constraints = list(constraints)
        return igp.Adsorption(slab, "H", relax=True)

    held = [0, 1, 2, 3, 8]
    assert len(space(FixCartesian(held)).group.rotations) == 6
    assert len(space(FixAtoms(held)).group.rotations) == 6
    assert len(space(FixedLine(range(4), [1, 0, 0])).group.rotations) == 8
    igp.minimize(EMT(), space(FixAtoms(range(4))), 1, log=tmp_path / "log.csv")
    with pytest.raises(igp.FileFormatError, match="the constraints"):
        igp.minimize(EMT(), space(FixAtoms(range(8))), 1, log=tmp_path / "log.csv")


def test_a_periodic_slab_keeps_its_heights():
    slab = fcc111("Al", (1, 1, 6), vacuum=8, periodic=True)
    atoms = igp.Adsorption(slab, "O").atoms({"site": [0, 0], "height": 0})
    assert 0 < atoms.positions[-1, 2] - slab.positions[:, 2].max() < 2.5
    for cut in (11.5, 11.5 + slab.cell[2, 2]):
        assert "Al4 on Al2" in repr(igp.Stacking(slab, cut=cut))


def test_a_long_molecule_is_followed_along_its_bonds():
    chain = Atoms("C8", [[1.53 * i - 3, 0, 0] for i in range(8)], cell=[15] * 3, pbc=True)
    chain.wrap()
    guest = igp.Adsorption(platinum(6), chain).guest
    close(np.linalg.norm(np.diff(guest.positions, axis=0), axis=1), 1.53)


def striped(moments):
    sites = [[0, 0, 8], [2.5, 0, 8], [0, 2.5, 8], [2.5, 2.5, 8]]
    return Atoms("Fe4", sites, cell=[5, 5, 16], pbc=True, magmoms=moments)


def test_a_magnetic_guest_tells_the_spins_apart():
    def exchange(atoms):
        i, j, r = neighbor_list("ijd", atoms, 5.0)
        moments = atoms.get_initial_magnetic_moments()
        return (moments[i] * moments[j] * np.exp(-r)).sum()

    space = igp.Adsorption(striped([2, -2, 2, -2]), Atoms("Fe", magmoms=[3]))
    values = [exchange(space.atoms(p)) for p in space.equivalents(space.sample(1, 3)[0])]
    assert len(values) > 1
    close(values, values[0])
    vectors = striped(np.outer([2, -2, 2, -2], [0, 0, 1]))
    space = igp.Adsorption(vectors, molecule("O2"))
    moments = space.atoms(space.decode(space.sample(1, 0)[0])).get_initial_magnetic_moments()
    close(moments[-2:], [0, 0, 1])


def test_a_guests_marks_are_kept_and_count():
    guest = molecule("N2")
    guest.set_initial_charges([0.5, -0.5])
    guest.set_tags([7, 7])
    space = igp.Adsorption(platinum(), guest)
    atoms = space.atoms(space.decode(space.sample(1, 0)[0]))
    assert atoms.get_initial_charges()[-2:].tolist() == [0.5, -0.5]
    assert atoms.get_tags()[-2:].tolist() == [7, 7]
    assert "symmetry number 1" in repr(space)


def test_pymatgens_spins_and_flags_are_kept():
    core = pytest.importorskip("pymatgen.core")
    spins = [core.Species("Fe", spin=2), core.Species("Fe", spin=-2)]
    flags = {"selective_dynamics": [[False, False, True], [True] * 3]}
    host = core.Structure(2.87 * np.eye(3), spins, [[0, 0, 0], [0.5] * 3], site_properties=flags)
    atoms = igp.Interstitial(host, "H").atoms([0.5, 0.25, 0])
    assert atoms.get_initial_magnetic_moments().tolist() == [2, -2, 0]
    assert atoms.constraints[0].mask.tolist() == [True, True, False]


def test_a_guest_that_bonds_to_nothing_leaves_the_wall():
    rods = [[0, 0, 0], *(3.0 * k * axis for axis in np.eye(3) for k in (1, 2, 3))]

    def lennard_jones(atoms):
        i, j, r, vectors = neighbor_list("ijdD", atoms, 8.0)
        mine = (i == len(atoms) - 1) & (j != i)
        sixth, forces = (3.2 / r[mine]) ** 6, np.zeros((len(atoms), 3))
        forces[-1] = (0.024 * (6 * sixth - 12 * sixth**2) / r[mine] ** 2) @ vectors[mine]
        return 0.024 * (sixth**2 - sixth).sum(), forces

    space = igp.Interstitial(Atoms("C10", rods, cell=[12] * 3, pbc=True), "Ar")
    best = min(lennard_jones(space.atoms(x.numpy()))[0] for x in space.sample(200, 1))
    assert igp.minimize(lennard_jones, space, 12).fun < 0.8 * best < 0


def test_a_hole_in_the_surface_is_within_reach():
    slab = platinum(3)
    filled = energy(slab.copy())
    del slab[22]
    assert igp.minimize(EMT(), igp.Adsorption(slab, "Pt"), 12).fun < filled + 0.01


def test_vacuum_along_another_axis_is_refused():
    slab = fcc100("Cu", (3, 3, 3), vacuum=8)
    turned = Atoms(slab.numbers, slab.positions[:, [0, 2, 1]], pbc=[1, 1, 0])
    turned.cell = slab.cell.lengths()[[0, 2, 1]]
    with pytest.raises(igp.SymmetryError, match="no vacuum along c"):
        igp.Adsorption(turned, "O")


def test_a_stacking_is_cut_in_its_widest_spacing():
    sheet = mx2("MoS2")
    layers = sheet.copy()
    for i in (1, 2):
        layers += Atoms(sheet.numbers, sheet.positions + [0, 0, 6.2 * i])
    layers.center(8, axis=2)
    assert "3.01 angstrom apart" in repr(igp.Stacking(layers))
    vicinal = surface("Cu", (9, 9, 7), 30, vacuum=8)
    heights = np.unique(vicinal.positions[:, 2].round(3))
    assert igp.Stacking(vicinal, cut=heights[14:16].mean()).dim == 2


@pytest.mark.parametrize("c", [19.19, 21.0])
def test_equal_bounds_hold_a_length(c):
    space = igp.CrystalParameters(mx2("MoS2", vacuum=8), bounds={"c": (c, c)})
    assert "c" not in space.parameters
    for x in space.sample(3, 0):
        atoms = space.atoms(space.decode(x))
        close(atoms.cell.cellpar()[2:], [c, 90, 90, 120], 1e-6)
        close(space.encode(space.point(atoms))[0], x[0], 1e-6)


def test_a_cif_with_a_broken_later_block_opens(tmp_path):
    ase.io.write(path := tmp_path / "two.cif", bulk("Cu", cubic=True))
    path.write_text(path.read_text() + "\ndata_notes\nloop_\n_a\n_b\n1 2 3\n")
    assert igp.CrystalGroup.from_structure(path).number == 225


@given(
    st.sampled_from([fcc100, fcc111]),
    st.sampled_from(["O", "CO", "H2O", "trans-butane"]),
    st.integers(0, 1000),
)
def test_any_slab_has_equal_equivalents_and_returns_its_points(build, name, seed):
    random = np.random.default_rng(seed)
    slab = build("Cu", (3, 3, 2), vacuum=9, periodic=True)
    slab.cell[2] += random.integers(-1, 2, 2) @ slab.cell[:2] * random.random()
    slab.translate(random.uniform(-20, 20, 3))
    slab.wrap()
    slab.rotate(random.uniform(0, 60), random.normal(size=3), rotate_cell=True)
    space = igp.Adsorption(slab, name if name == "O" else molecule(name))
    (x,) = space.clear_sample(8, seed)[:1]
    atoms = space.atoms(space.decode(x))
    value = energy(atoms.copy())
    for point in space.equivalents(x)[:: len(space.group.rotations) // 4]:
        close(energy(space.atoms(point)), value, 1e-6)
    atoms.wrap()
    assert space.distance(space.encode(space.point(atoms))[None], x[None]) < 1e-6


def test_planes_closer_than_a_layer_are_cut_at_their_widest_gap():
    heights = np.cumsum([7, 0.1, 0.1, 0.1, 0.25, 0.1, 0.1, 0.1])
    positions = [(2.6 * i, 0, height) for i, height in enumerate(heights)]
    slab = Atoms("Cu8", positions, cell=[20.8, 2.6, 20], pbc=True)
    close(igp.Stacking(slab).cut, heights[3:5].mean())
