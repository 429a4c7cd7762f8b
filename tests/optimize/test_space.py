import numpy as np
import pytest
import torch
from ase.build import fcc111

import invariant_gp as igp
from tests.helpers import close, rand

P6 = igp.wallpaper_group("p6")
P4MM, HCP = igp.wallpaper_group("p4mm"), igp.space_group("P6_3/mmc")
SUPERCELL = igp.CrystalGroup.from_surface(fcc111("Pt", (2, 2, 3), vacuum=8))
A, B = [0.11, 0.32], [0.43, 0.19]


def turned(point):
    """A quarter turn in a square cell."""
    return [-point[1], point[0]]


# A parameter, one value, values equivalent to it, and values that are not.
CASES = {
    "site": (igp.Site(P4MM), A, [turned(A), A[::-1], [3.11, -0.68]], [B]),
    "line": (
        igp.Site(igp.space_group("P6/mmm"), "x, 2x, 1/2"),
        [0.1, 0.2, 0.5],
        [[-0.1, -0.2, 0.5], [0.1, -0.1, -0.5]],
        [[0.4, 0.8, 0.5]],
    ),
    "line without a mirror": (
        igp.Site(HCP, "x, 2x, 1/4"),
        [0.1, 0.2, 0.25],
        [[0.9, 0.8, 0.75]],
        [[0.9, 0.8, 0.25]],
    ),
    "plane": (
        igp.Site(HCP, "x, y, 1/4"),
        [0.1, 0.4, 0.25],
        [[-0.4, -0.3, 0.25]],
        [[-0.1, -0.4, 0.25]],
    ),
    "real": (igp.Real(0, 2), 0.0, [], [2.0]),
    "angle": (igp.Angle(), 40.0, [400.0, -320.0], [-40.0, 220.0]),
    "own orbits": (
        igp.Site(P4MM, count=2),
        [A, B],
        [[B, A], [turned(A), B]],
        [[A, A], [A, [0.3, 0.3]]],
    ),
    "host": (
        igp.HostSites(P4MM, ["O", "O"]),
        [A, B],
        [[B, A], [turned(A), turned(B)], [[1.11, 0.32], B]],
        [[turned(A), B]],
    ),
    "host, two species": (
        igp.HostSites(P4MM, ["O", "H", "O"]),
        [A, B, [0.7, 0.9]],
        [[[0.7, 0.9], B, A]],
        [[B, A, [0.7, 0.9]]],
    ),
    "host supercell": (
        igp.HostSites(SUPERCELL, ["O", "O"]),
        [A, B],
        [[[0.61, 0.32], [0.93, 0.19]]],
        [[[0.61, 0.32], B]],
    ),
    # On the 120 degree cell, a turn by 60 degrees takes (u, v) to (u - v, u).
    "molecule": (
        igp.Molecule(P6),
        [*A, 10],
        [[-0.21, 0.11, 70], [*A, 370]],
        [[-0.21, 0.11, 10], [*A, 70]],
    ),
    "chiral molecule": (igp.Molecule(P4MM), [*A, 10], [[*turned(A), 100]], [[0.11, -0.32, -10]]),
    "mirror molecule": (
        igp.Molecule(P4MM, order=2, mirror=True),
        [*A, 20],
        [[0.11, -0.32, -20], [*A, 200], [*A[::-1], 70]],
        [[0.11, -0.32, 20], [*A, 110]],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_equivalent_values_and_only_those_get_the_same_prediction(name):
    parameter, value, same, different = CASES[name]
    space = igp.Space(height=igp.Real(1, 3), it=parameter)
    x = torch.stack([space.encode({"it": v, "height": 2}) for v in (value, *same, *different)])
    train = torch.cat([x[:1], space.sample(20, seed=0)])
    mean, std = igp.InvariantGP(train, rand(21), space.embedding).predict(x)
    cut, distances = 1 + len(same), space.distance(x[:1], x)[0]
    close(torch.stack([mean, std])[:, :cut], torch.stack([mean, std])[:, :1], 1e-9)
    close(distances[:cut], 0)
    assert (mean[cut:] - mean[0]).abs().min() > 1e-4
    assert distances[cut:].min() > 0.05
    for point in space.equivalents(x[0]):
        close(space.distance(x[:1], space.encode(point)[None]), 0, 1e-6)


def test_separate_sites_move_separately_and_are_not_exchanged():
    space = igp.Space(first=P4MM, second=P4MM)
    points = [(A, B), (turned(A), B), (B, A)]
    features = space.embedding(
        torch.stack([space.encode({"first": a, "second": b}) for a, b in points])
    )
    close(features[1], features[0])
    assert (features[2] - features[0]).norm() > 0.1


def test_position_and_angle_under_p6_have_a_screw_axis():
    assert igp.Molecule(P6).group.name == "P6_1"


@pytest.mark.parametrize("name", CASES)
def test_gradients_follow_the_chain_rule(name):
    parameter = CASES[name][0]
    space, size = igp.Space(it=parameter, other=igp.Angle()), len(parameter.labels)
    gradient, x = rand(size + 1).numpy(), space.sample(1, seed=0)[0]
    cell = {"site": P4MM, "line": HCP, "host supercell": SUPERCELL, "molecule": P6}.get(name)
    cell = HCP if name in ("line without a mirror", "plane") else cell

    def linear(columns):
        entries = space.flatten(space.decode(columns))
        if cell is not None:
            count = size // cell.dim * cell.dim
            entries[:count] = cell.to_cartesian(entries[:count].reshape(-1, cell.dim)).flatten()
        return entries @ gradient

    expected = [linear(x + step) - linear(x) for step in torch.eye(space.dim)]
    close(space.encode_gradient(gradient), np.array(expected))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: igp.Site(HCP, "x, 2x"), "3 entries"),
        (lambda: igp.Site(HCP, "x, x**2, 0"), "Cannot read"),
        (lambda: igp.Site(HCP, "0, 0, 1/4"), "free coordinate"),
        (lambda: igp.Real(2, 1), "low < high"),
        (lambda: igp.Molecule(HCP), "wallpaper"),
        (lambda: igp.Space(value=igp.Real(0, 1)), "distinct columns"),
        (lambda: igp.Space(site=P6).encode({"place": A}), "keys"),
        (
            lambda: igp.Space(s=igp.Site(HCP, "x, 2x, 1/4")).encode({"s": [0.1, 0.3, 0.25]}),
            "not on",
        ),
    ],
)
def test_bad_spaces_name_the_cause(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
