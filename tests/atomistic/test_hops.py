"""Relaxed barriers and faults. ASE's climbing image and BFGS are the other route."""

from concurrent.futures import ThreadPoolExecutor

import ase.io
import numpy as np
import pytest
import torch
from ase.build import add_adsorbate, bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine
from ase.mep import NEB
from ase.optimize import BFGS
from ase.spacegroup import crystal

import invariant_gp as igp
from invariant_gp.atomistic.landscapes.descents import Surface
from invariant_gp.atomistic.landscapes.saddles import SiteSaddles
from invariant_gp.atomistic.landscapes.strings import StringSaddles
from tests.cli.conftest import run as run
from tests.helpers import close


def relaxed(atoms):
    atoms = atoms.copy()
    atoms.calc = EMT()
    with BFGS(atoms, logfile=None) as optimizer:
        optimizer.run(0.005)
    return atoms


def by_band(initial, final):
    images = [relaxed(initial), relaxed(initial), relaxed(final)]
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate(mic=True, apply_constraint=True)
    with BFGS(band, logfile=None) as optimizer:
        optimizer.run(0.005)
    return images[1].get_potential_energy() - images[0].get_potential_energy()


def surface():
    slab = fcc100("Al", (3, 3, 2), vacuum=6)
    slab.constraints = [FixAtoms(range(9))]
    return slab


def with_adatom(offset=(0, 0)):
    slab = surface()
    add_adsorbate(slab, "Al", 1.8, "hollow", offset)
    return slab


def test_a_vacancy_in_nickel(tmp_path):
    host = bulk("Ni", cubic=True).repeat(2)
    result = igp.explore(EMT(), igp.Vacancy(host, "Ni"), 15, tolerance=0.01)
    initial, final = host[1:], host[1:]
    final.positions[0] = host.positions[0]
    assert result.converged
    assert result.calls <= 6
    close(result.travel["barrier"].tolist(), by_band(initial, final), 0.005)
    assert result.barriers["confirmed"].tolist() == [True]
    close(sorted(np.abs(result.barriers["displacement"][0])), [0, 0.25, 0.25], 1e-3)
    result.write_paths(tmp_path)
    top = ase.io.read(tmp_path / "hop-0" / "04" / "POSCAR")
    close(top.positions, ase.io.read(tmp_path / "hop-0.extxyz", 4).positions, 1e-6)
    top.calc = EMT()
    close(top.get_potential_energy(), result.barriers["saddle"][0], 0.005)
    assert len(igp.plotting.plot_result(result).axes[1].lines) == 1


def test_the_group_lists_vacancies_and_hops():
    sites = [(0, 0, 0), (0.305, 0.305, 0)]
    rutile = crystal("TiO", sites, spacegroup=136, cellpar=[4.6, 4.6, 2.96, 90, 90, 90])
    for host, site, hops in (
        (rutile.repeat((2, 2, 3)), "O", 3),
        (bulk("Mg").repeat((3, 3, 2)), 5, 2),
    ):
        space = igp.Vacancy(host, site)
        assert (len(space.starts), len(space.hops(space.starts))) == (1, hops)
    with pytest.raises(ValueError, match="no free atom of 'N'"):
        igp.Vacancy(rutile, "N")


def test_the_best_vacancy_of_a_slab():
    slab = fcc100("Cu", (2, 2, 5), vacuum=6, periodic=True)
    result = igp.minimize(EMT(), igp.Vacancy(slab, "Cu"), 15, tolerance=0.025)
    others = [slab[np.arange(20) != i] for i in (0, 4, 8)]
    close(result.fun, min(relaxed(atoms).get_potential_energy() for atoms in others), 0.005)


def test_an_adatom_with_no_ends_given():
    result = igp.explore(EMT(), igp.Adsorption(surface(), "Al", flexible=True), 20, tolerance=0.01)
    assert result.converged
    close(result.travel["barrier"].tolist(), by_band(with_adatom(), with_adatom((1, 0))), 0.01)


def test_an_exchange_between_wrapped_ends(run):
    initial, final = with_adatom((2, 2)), with_adatom((0, 0))
    corner = 9 + np.linalg.norm(initial.positions[9:18, :2], axis=1).argmin()
    final.positions[[corner, -1]] = final.positions[[-1, corner]]
    final.positions[corner, 2], final.positions[-1, 2] = initial.positions[[-1, corner], 2]
    initial.write("initial.traj")
    final.write("final.traj")
    facts = run("search initial.traj --hop final.traj --calculator emt --budget 20 --json")
    (hop,) = facts["barriers"]
    assert facts["converged"]
    assert hop["confirmed"]
    close(hop["barrier"], by_band(initial, final), 0.01)


def test_ends_that_do_not_match_are_named():
    final = with_adatom((1, 0))
    final.symbols[12] = "Cu"
    with pytest.raises(ValueError, match=r"atom 12 \(Al\) in the first, but atom 12 \(Cu\)"):
        igp.Hop(with_adatom(), final)
    final = with_adatom((1, 0))
    final.positions[3, 0] += 0.2
    with pytest.raises(ValueError, match=r"constraints hold: atom 3 "):
        igp.Hop(with_adatom(), final)
    final = with_adatom((1, 0))
    final.positions[[9, 10]] = final.positions[[10, 9]]
    with pytest.raises(ValueError, match=r"atom 9 \(Al\), atom 10 \(Al\) run into"):
        igp.Hop(with_adatom(), final, reorder=False)


def test_a_top_on_a_mirror_gives_way_to_the_saddle_beside_it():
    initial, final = with_adatom(), with_adatom((1, 0))
    for atoms in (initial, final):
        atoms.constraints = [FixAtoms(range(18))]
    space = igp.Hop(initial, final)
    middle = space.starts.mean(0)

    def ridge(points):
        x, y, z = (points - middle)[:, -3:].T
        return -(x**2) + (y**2 - 0.25) ** 2 + z**2

    along, landscape = torch.eye(space.dim).double()[-3], Surface(ridge, space)
    saddles = SiteSaddles(landscape, space.starts[None][:0], 0.45)
    saddles.points, saddles._modes = middle.repeat(1, 3, 1), along[None].clone()
    saddles.values = torch.zeros(1, 3).double()
    assert (saddles.normal_modes(0)[0] < -0.03).sum() == 2
    assert saddles.settle(0) == 1
    close((saddles.points[0, 1] - middle)[-3:].abs(), [0, 0.5, 0], 0.01)


@pytest.mark.parametrize("valley", [0.5, 3.0])
def test_a_string_leaves_a_ridge_only_for_a_transition_state(valley):
    initial, final = with_adatom(), with_adatom((1, 0))
    for atoms in (initial, final):
        atoms.constraints = [FixAtoms(range(18))]
    space = igp.Hop(initial, final)
    middle, half = space.starts.mean(0), float(space.starts.diff(dim=0).norm()) / 2

    def ridge(points):
        x, y, z = (points - middle)[:, -3:].T
        hump = (1 - (x / half) ** 2) ** 2
        across = 0.1 * ((y / valley) ** 2 - 1) ** 2 * valley**1.5
        return hump * (1 + across) + (1 - hump) * 0.01 * y**2 + z**2

    saddles = StringSaddles(Surface(ridge, space), space.starts[None], 0.6)
    saddles.points[0, 1] = middle
    is_within_reach = valley < 1
    assert saddles.settle(0) == (1 if is_within_reach else 2)
    assert (saddles.bypass is None) == is_within_reach
    close(abs(saddles.points[0, 1] - middle)[-2], valley * is_within_reach, 0.05)


def test_a_hop_that_stays_on_a_ridge_stops_and_says_so(monkeypatch):
    def second_order(saddles, row):
        saddles.bypass = saddles.points[row, 1]
        return 2

    monkeypatch.setattr(StringSaddles, "settle", second_order)
    with pytest.warns(UserWarning, match="upper bound.*order 2"):
        result = igp.explore(EMT(), igp.Hop(with_adatom(), with_adatom((1, 0))), 20, tolerance=0.01)
    assert result.calls < 20
    assert not result.converged
    assert not result.barriers["confirmed"][0]


def adatom_places_when(monkeypatch, **constants):
    """Where a converged hop along x has calculated the adatom, counted from the bridge."""
    for name, value in constants.items():
        monkeypatch.setattr(f"invariant_gp.atomistic.goals.barriers.{name}", value)
    ends, places = (with_adatom(), with_adatom((1, 0))), []
    for atoms in ends:
        atoms.constraints = [FixAtoms(range(18))]

    def energy(atoms):
        places.append(atoms.positions[-1] - (ends[0].positions + ends[1].positions)[-1] / 2)
        atoms.calc = EMT()
        return atoms.get_potential_energy(), atoms.get_forces()

    result = igp.explore(energy, igp.Hop(*ends), 25, tolerance=0.01)
    assert result.converged
    close(result.barriers["barrier"][0], by_band(*ends), 0.01)
    return np.array(places)


def test_doubt_of_a_saddles_order_costs_one_step_across_the_hop(monkeypatch):
    sure, doubtful = (
        adatom_places_when(monkeypatch, SOFT_MODE_DEVIATIONS=doubt) for doubt in (0, 1e6)
    )
    assert len(doubtful) == len(sure) + 1
    step = doubtful[-1] - sure[np.abs(sure[:, 0]) < 0.1][-1]
    assert np.linalg.norm(step[1:]) > 0.03 > abs(step[0])


def test_each_image_that_may_be_higher_than_the_saddle_is_calculated(monkeypatch):
    along = np.abs(adatom_places_when(monkeypatch, SITE_TOLERANCE=-np.inf)[:, :1])
    images = 4.05 / 2**0.5 * np.arange(4) / 8  # the two halves of the path are mirror images
    assert np.abs(along - images).min(0).max() < 0.25


def test_a_relaxed_fault_surface():
    space = igp.Stacking(fcc111("Cu", (1, 1, 4), vacuum=7), flexible=True)
    result = igp.explore(EMT(), space, 12)
    shifts, truths = np.array([[0.07, 0.21], [0.4, 0.13], [0.61, 0.7], [0.0, 0.0]]), []
    for shift in shifts:
        atoms = space.atoms(shift)
        atoms.constraints = [FixedLine(range(4), [0, 0, 1])]
        truths.append(relaxed(atoms).get_potential_energy())
    close(result.model.predict(shifts)[0], truths, 0.02 * np.ptp(truths))
    assert result.faults["kind"].tolist()[:2] == ["stable", "unstable"]
    assert len(result.paths[0]) == 9


def test_a_hop_with_a_baseline_in_batches_and_resumed(tmp_path):
    space, log = igp.Hop(with_adatom(), with_adatom((1, 0))), tmp_path / "log.csv"
    options = {"baseline": space.cheap_model(EMT(), acquisition="explore"), "log": log}
    with ThreadPoolExecutor(2) as executor:
        igp.explore(EMT(), space, 2, executor=executor, **options)
    result = igp.explore(EMT(), space, 8, tolerance=0.01, **options)
    assert result.converged
    close(result.barriers["barrier"][0], by_band(with_adatom(), with_adatom((1, 0))), 0.01)


@pytest.mark.parametrize("other", [2, 27])
def test_ends_that_lack_different_atoms_are_matched(other, caplog):
    host = bulk("Ni", cubic=True).repeat(2)
    initial, final = host.copy(), host.copy()
    del initial[0], final[other]
    moves = igp.Hop(initial, final).starts.diff(dim=0).view(-1, 3).norm(dim=1).sort().values
    close(moves[-1], host.get_distance(0, other, mic=True), 1e-6)
    close(moves[:-1], 0, 1e-6)
    assert "matched by least displacement" in caplog.text


def test_an_exchange_that_was_meant_is_kept(caplog):
    initial, final = with_adatom(), with_adatom((1, 1))
    final.positions[[13, -1]] = final.positions[[-1, 13]]
    moves = igp.Hop(initial, final).starts.diff(dim=0).view(-1, 3).norm(dim=1)
    assert (moves > 1).nonzero()[:, 0].tolist() == [13, 18]
    assert "matched" not in caplog.text


def test_a_path_that_stays_absurdly_high_stops_with_the_reason():
    space = igp.Hop(with_adatom(), with_adatom((1, 0)))
    start = space.starts[0].view(-1, 3)[-1].numpy()

    def walled_in(atoms):
        offset = atoms.positions[-1] - start
        forces = EMT().get_forces(atoms)
        forces[-1, 2] += 50 * (np.linalg.norm(offset) > 0.1)
        return EMT().get_potential_energy(atoms) + 30 * (np.linalg.norm(offset) > 0.1), forces

    optimizer = igp.Optimizer(space, acquisition="explore", tolerance=0.01)
    for share in np.linspace(0, 0.7, 8):
        atoms = space.atoms(space.decode(space.starts[0].lerp(space.starts[1], share)))
        energy, forces = walled_in(atoms)
        optimizer.tell(atoms.positions, energy, -forces)
    with pytest.warns(UserWarning, match="forced through each other"):
        assert not optimizer.result().converged


def test_two_adatoms_that_hop_at_once(real_data):
    ends = (real_data / "cases" / "hops" / f"two_n_{name}.vasp" for name in ("near", "apart"))
    result = igp.explore(EMT(), igp.Hop(*ends), 8)
    assert result.history["value"].max() - result.history["value"].min() < 3
    assert result.barriers["barrier"][0] < 0.1


@pytest.mark.parametrize("partner", [9, 13, 16, 17])
@pytest.mark.parametrize("adatom_first", [False, True])
def test_an_exchange_is_kept_under_any_numbering(partner, adatom_first):
    initial = fcc100("Cu", (3, 3, 2), vacuum=6)
    site, diagonal = initial.positions[partner].copy(), np.array([1.276, 1.276, 0])
    initial.append("Cu")
    initial.positions[-1] = site - diagonal + [0, 0, 1.7]
    final = initial.copy()
    final.positions[[partner, -1]] = site + diagonal + [0, 0, 1.7], site
    order = list(range(18))
    order.insert(partner if adatom_first else 18, 18)
    moves = igp.Hop(initial[order], final[order]).starts.diff(dim=0).view(-1, 3)
    close(moves, (final.positions - initial.positions)[order], 1e-6)


def test_a_model_whose_saddles_all_lead_back_ends_with_a_reason(monkeypatch):
    def no_hops(self, ends):
        return ends.new_zeros(0, 3, ends.shape[2]), ends[:0, 0]

    monkeypatch.setattr(SiteSaddles, "_between", no_hops)
    space = igp.Interstitial(bulk("Pd", a=3.88, cubic=True), "C", flexible=True)
    result = igp.explore(EMT(), space, 2, tolerance=0.01)
    assert not result.converged and len(result.minima) and result.barriers.empty
    assert result.travel["barrier"].isna().all()
    assert result.checks[-1].startswith("No route")
