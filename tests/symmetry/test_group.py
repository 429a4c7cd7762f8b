import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import invariant_gp as igp
from tests.helpers import ALL_GROUPS, close, image_distances, numbered_group, rand

groups = st.sampled_from(ALL_GROUPS).map(lambda key: numbered_group(*key))


@given(groups, st.integers(0, 99))
def test_distance_is_the_least_over_all_images(group, seed):
    x, y = 6 * rand(2, 4, group.dim, seed=seed) - 3
    close(group.distance(x, y), image_distances(group, x, y, 2).amin(-1))


def test_distance_in_a_very_skewed_cell():
    group = igp.space_group("P-1", [[1, 0, 0], [4.3, 1, 0], [2.7, 3.4, 1]])
    x, y = rand(2, 3, 3)
    close(group.distance(x, y), image_distances(group, x, y, 18).amin(-1))


@given(groups, st.integers(0, 99))
def test_project_picks_one_representative_even_on_boundaries(group, seed):
    special = (12 * rand(6, group.dim, seed=seed)).floor() / 12
    x = torch.cat([rand(4, group.dim, seed=seed), special, group.domain.vertices[:6]])
    projected = group.project(x)
    close(group.project(group.orbit(x) - 3), projected[:, None], 1e-8)
    close(group.distance(projected, x, diag=True), 0, 1e-9)
    to_center = group.to_cartesian(projected - group.domain.center).norm(dim=1)
    close(to_center, group.distance(x, group.domain.center), 1e-8)


def test_every_domain_has_its_share_of_the_cell_and_glued_facets():
    for key in ALL_GROUPS:
        group = numbered_group(*key)
        domain = group.domain
        assert domain.volume == pytest.approx(group.cell.det().abs() / len(group.rotations)), group
        for facet in domain.facets:
            moved = domain.vertices[facet.vertices] @ facet.rotation.T + facet.translation
            partner = domain.vertices[domain.facets[facet.partner].vertices]
            close((moved[:, None] - partner).norm(dim=-1).amin(1), 0, 1e-7)


def test_orbits_have_the_tabulated_multiplicities():
    group = igp.space_group("Fm-3m")
    sites = [[0, 0, 0], [0.25] * 3, [0.2, 0, 0], [0.1, 0.2, 0.35]]
    assert [len(group.orbit(site)) for site in sites] == [4, 8, 24, 192]


def test_explicit_operations_in_four_dimensions():
    group = igp.CrystalGroup([np.eye(4), -np.eye(4)], np.zeros((2, 4)), np.diag([1.0, 2, 3, 4]))
    x, y = rand(2, 5, 4)
    close(group.distance(x, y), image_distances(group, x, y, 1).amin(-1))


def test_operations_must_be_a_group_that_keeps_the_metric():
    p4 = igp.wallpaper_group("p4")
    with pytest.raises(igp.SymmetryError, match="do not form a group"):
        igp.CrystalGroup(p4.rotations[:3], p4.translations[:3], p4.cell)
    with pytest.raises(igp.SymmetryError, match="a = b"):
        igp.CrystalGroup(p4.rotations, p4.translations, (1, 2, 90))


def test_reciprocal_group_keeps_a_tight_binding_band():
    group = igp.space_group("P-6m2", (2, 2, 3, 90, 90, 120))
    hops = group.rotations @ torch.tensor([1.0, 3, 1]).double() @ group.cell
    for reversal, order in ((True, 24), (False, 12)):
        zone = group.reciprocal(time_reversal=reversal)

        def band(k, zone=zone, phase=0.0 if reversal else 0.4):
            return (zone.to_cartesian(k) @ hops.T + phase).cos().sum(1)

        assert len(zone.rotations) == order
        assert igp.invariance_error(band, zone) < 1e-10


def test_invariance_error_tells_invariant_from_merely_periodic():
    group = igp.wallpaper_group("p4")
    assert igp.invariance_error(lambda x: (2 * torch.pi * x).cos().sum(1), group) < 1e-12
    assert igp.invariance_error(lambda x: (2 * torch.pi * x).sin().sum(1), group) > 1


def test_orbit_graph_holds_the_short_quotient_distances():
    group = igp.wallpaper_group("p2gg")
    net = igp.epsilon_net(group, 60)
    exact = image_distances(group, net, net, 1).amin(-1)
    close(igp.orbit_graph(group, net, 0.15).toarray(), exact * (exact < 0.15))
    assert group.distance(rand(500, 2), net).amin(1).max() < 0.08


def test_pairing_unequal_numbers_of_points_is_refused():
    with pytest.raises(ValueError, match="equally many points; got 3 and 2"):
        igp.wallpaper_group("p2").distance(rand(3, 2), rand(2, 2), diag=True)
