"""Micrographs with a known cell, group and strain; and real ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import invariant_gp as igp
from invariant_gp.symmetry.lattice import cell_parameters
from tests.helpers import close

SIZE = 160
POINTS = np.dstack(np.indices((SIZE, SIZE))[::-1])[::-1].astype(float)  # x to the right, y up
SQUARE = 13.7 * np.array([[0.96, 0.28], [-0.28, 0.96]])


def atoms(cell=SQUARE, sites=((0, 0, 1), (0.5, 0.5, 0.4)), points=POINTS, noise=0.05):
    """Gaussian atoms at fractional sites, each with its height."""
    image = np.random.default_rng(0).normal(0, noise, points.shape[:2])
    for *site, height in sites:
        offsets = ((points @ np.linalg.inv(cell) - site + 0.5) % 1 - 0.5) @ cell
        image += height * np.exp(-(offsets**2).sum(-1) / 2 / 1.6**2)
    return image


def parameters(cell):
    return list(cell_parameters(cell @ cell.T).values())


def redrawn(average, points=POINTS):
    """The model at the used pixels, as the manual says to evaluate it."""
    fractions = (points - average.displacements) @ np.linalg.inv(average.cell)
    return average.model.predict(fractions[average.used])[0].numpy()


def test_an_image_s_background_and_slight_asymmetry():
    rows, columns = np.indices((200, 200))
    u, v = 2 * np.pi * columns / 19.3, 2 * np.pi * rows / 26.1
    symmetric = np.cos(u) + np.cos(v) + np.cos(u) * np.cos(2 * v) + np.cos(2 * u) * np.cos(v)
    breaking = 0.04 * symmetric.std() * 2**0.5 * np.sin(2 * u + 2 * v)
    background = 3 * np.exp(-((rows - 60) ** 2 + columns**2) / 2 / 90**2)
    noise = np.random.default_rng(0).normal(0, 0.2, u.shape)
    noise[180:186, 20:70] += 9  # a scale bar
    average = igp.fit_image(symmetric + breaking + background + noise, pixel_size=0.1)
    assert average.found.group.name == "p2mm"
    assert average.found.broken == pytest.approx(0.04, abs=0.01)
    close(np.linalg.norm(average.cell, axis=1), [1.93, 2.61], 2e-3)
    assert np.nanstd(average.residual - noise - breaking) < 0.04


def test_an_image_s_error_bars_match_its_errors():
    rows, columns = np.indices((160, 160))
    u, v = 2 * np.pi * columns / 33.3, 2 * np.pi * rows / 39.1
    truth = np.cos(u) + np.cos(v) + np.cos(u) * np.cos(2 * v) + np.cos(2 * u) * np.cos(v)
    # Neighbours err alike, which the fit cannot learn unless the pixels' variances say so.
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=u.shape), 1)
    average = igp.fit_image(truth + 0.1 * noise / noise.std())
    points = np.column_stack([columns.ravel(), 159 - rows.ravel()])[::7]
    mean, std = average.model.predict(points @ np.linalg.inv(average.cell))
    scores = (mean.numpy() - truth.ravel()[::7]) / std.numpy()
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 2


@settings(max_examples=6)
@given(st.sampled_from(["pg", "p2mg", "p4gm", "p3m1", "p31m", "p6"]), st.floats(0, 6))
def test_the_group_is_found_at_any_angle_and_origin(name, angle):
    group = igp.wallpaper_group(name)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    orbits = ([0.13, 0.38], 1.0), ([0.41, 0.19], -0.6)
    sites = [(*(x + angle), height) for site, height in orbits for x in group.orbit(site).numpy()]
    cell = group.cell.numpy() * [1, 1 + 0.3 * (len(group.rotations) in (2, 4))]
    average = igp.fit_image(atoms(26 * cell @ turn, sites))
    assert average.found.group.name == name
    assert np.nanstd(average.residual) < 0.055


def test_each_broken_share_is_that_of_a_direct_average():
    sites = (0, 0, 1), (0.56, 0.5, 0.4)
    with pytest.warns(igp.SymmetryWarning, match="imposed p4mm is broken"):
        average = igp.fit_image(atoms(sites=sites), "p4mm")
    group, grid = average.found.group, np.random.default_rng(0).random((4000, 2))
    points = group.orbit(grid).numpy() @ average.cell
    images = atoms(sites=sites, points=points, noise=0)
    direct = (images - images.mean(1, keepdims=True)).std() / images.std()
    shares = average.found.rivals.set_index("group")["broken"]
    assert average.found.broken == shares["p4mm"] == pytest.approx(direct, rel=0.05)
    assert shares["pm"] < 0.02


def test_a_polar_shift_stays_polar_where_the_image_is_good_enough_to_show_it():
    assert igp.fit_image(atoms(sites=[(0, 0, 1), (0.56, 0.5, 0.4)])).found.group.name == "pm"


def test_a_close_choice_is_said():
    sites = (0, 0, 1), (0.535, 0.5, 0.4)
    with pytest.warns(igp.SymmetryWarning, match="close"):
        found = igp.fit_image(atoms(sites=sites)).found
    assert {found.group.name, *found.undecided} == {"pm", "p4mm"}


@pytest.mark.parametrize(("degrees", "name"), [(3, "p4mm"), (8, "c2mm")])
def test_a_shear_of_a_few_degrees_is_allowed_for(degrees, name):
    shear = np.eye(2) + np.radians(degrees) / 2 * np.eye(2)[::-1]
    points = POINTS @ np.linalg.inv(shear)
    found = igp.fit_image(atoms(13.7 * np.eye(2), points=points)).found
    assert found.group.name == name
    assert ("shear of 3." in str(found)) == (degrees == 3)


def test_planted_strain_and_rotation_with_oblong_pixels_and_a_region():
    points, wave = POINTS * [0.2, 0.25], np.array([0.17, 0.11])
    amplitudes = np.array([0.1, -0.06])
    displacements = np.sin(points @ wave)[..., None] * amplitudes
    image = atoms(points=(points - displacements) / 0.22)
    average = igp.fit_image(image, pixel_size=(0.2, 0.25), region=np.s_[10:-6, 5:150])
    gradient = np.cos(points @ wave)[..., None, None] * np.outer(amplitudes, wave)
    turn, inner = (gradient[..., 1, 0] - gradient[..., 0, 1]) / 2, np.s_[30:-20, 20:130]
    misses = (average.strain - (gradient + gradient.mT) / 2)[inner]
    assert 0.2 < np.mean(misses.std((0, 1)) / average.strain_std) < 1.5
    assert average.strain_std.max() < 0.2 * np.abs(gradient).max()
    assert (average.rotation - turn)[inner].std() < 0.2 * turn.std()
    assert np.isnan(average.strain[:10]).all()
    assert np.std(redrawn(average, points) - image[average.used]) < 0.055


def test_an_unstrained_image_gets_no_strain():
    average = igp.fit_image(atoms(noise=0.3))
    assert np.abs(average.displacements).max() < 0.005
    assert average.strain_std.min() > 1e-5


def test_drift_and_jitter_neither_blur_the_average_nor_enlarge_the_cell(caplog):
    jitter = np.random.default_rng(1).normal(0, 0.6, (SIZE, 1, 2))
    drift = np.cos(POINTS[..., 1:] / 25) * [3, 1]
    average = igp.fit_image(atoms(points=POINTS - drift - jitter))
    assert (average.found.group.name, average.superlattice) == ("p4mm", None)
    assert np.nanstd(average.residual) < 0.055
    assert np.diff(average.displacements - drift - jitter, axis=0).std() < 0.2
    assert "same along each scan line" in caplog.text


def test_vacuum_a_frame_and_a_caption_are_left_out():
    crystal, whole = np.linalg.norm(POINTS - 85, axis=-1) < 55, igp.fit_image(atoms())
    image = np.where(crystal, atoms(), atoms(sites=[]) - 0.5)
    image[-20:] = 3.0 * (POINTS[-20:, :, 0] % 7 < 2) * (POINTS[-20:, :, 1] > 5)
    average = igp.fit_image(np.pad(image, 15, constant_values=2))
    used = average.used[15:-15, 15:-15]
    assert used[crystal].mean() > 0.6
    assert average.used.sum() == used[np.linalg.norm(POINTS - 85, axis=-1) < 59].sum()
    spreads = [float(each.model.predict_grid((32, 32))[0].std()) for each in (average, whole)]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.01)


@pytest.mark.parametrize(("height", "is_weak"), [(0.9, True), (0.5, False)])
def test_a_weak_superlattice_is_reported_and_a_strong_one_is_the_cell(height, is_weak):
    double, sites = SQUARE * [[2], [1]], [(0, 0, 1), (0.5, 0, height)]
    average = igp.fit_image(atoms(double, sites))
    assert parameters(average.cell) == pytest.approx([13.7, 13.7 * (2 - is_weak), 90], rel=2e-3)
    if is_weak:
        signal = atoms(double, sites, noise=0)
        extra = signal - atoms(SQUARE, [(0, 0, (1 + height) / 2)], noise=0)
        assert average.superlattice.share == pytest.approx(extra.std() / signal.std(), rel=0.15)
        chosen = igp.fit_image(atoms(double, sites), cell=(14.5, 26, 88))
        for cell in (average.superlattice.cell, chosen.cell):
            assert abs(np.linalg.det((cell @ np.linalg.inv(double)).round(2))) == pytest.approx(1)


def test_a_hum_beside_a_node_is_no_superlattice():
    frequencies = np.linalg.inv(SQUARE) @ np.array([[1.5, 1], [0.5, 2], [2.5, 0]]).T
    hum = 0.015 * np.cos(2 * np.pi * POINTS @ (frequencies + [[0.3 / SIZE], [0]])).sum(-1)
    assert igp.fit_image(atoms() + hum).superlattice is None


@pytest.mark.parametrize("degrees", [20, 28, 37])  # the last two have coincidence lattices
def test_of_two_grains_one_is_fitted(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    is_left = POINTS[..., 0] < 80
    average = igp.fit_image(np.where(is_left, atoms(), atoms(SQUARE @ [[c, s], [-s, c]])))
    assert parameters(average.cell) == pytest.approx([13.7, 13.7, 90], rel=5e-3)
    assert not 0.05 < is_left[average.used].mean() < 0.95


def test_a_periodic_wobble_is_no_supercell():
    wobble = np.sin(2 * np.pi * POINTS[..., 1:] / 49) * [0.6, 0]
    average = igp.fit_image(atoms(7 * np.eye(2), [(0, 0, 2)], POINTS - wobble))
    assert parameters(average.cell) == pytest.approx([7, 7, 90], rel=2e-3)


def test_a_change_of_motif_is_no_strain():
    cell, other = 13.7 * np.eye(2), [(0, 0, 0.8), (0.5, 0.5, 0.6)]
    average = igp.fit_image(np.where(POINTS[..., 0] < 80, atoms(cell), atoms(cell, other)))
    assert np.nanstd(average.strain) < 0.004


def test_the_slip_behind_a_dislocation_is_left_out(caplog):
    x, y = np.moveaxis(POINTS - 80.5, -1, 0)
    slip = np.arctan2(y, x)[..., None] / (2 * np.pi) * [9, 0]
    average = igp.fit_image(atoms(9 * np.eye(2), [(0, 0, 1)], POINTS - slip))
    misses = average.strain[..., 0, 0] + 9 / (2 * np.pi) * y / (x**2 + y**2)
    assert np.nanquantile(np.abs(misses), 0.9) < 0.01
    assert "dislocation" in caplog.text


def test_three_cells_are_not_halved_and_a_hot_pixel_stays_in_the_residual():
    cell = 9.0 * np.array([[0.985, 0.174], [-0.174, 0.985]])
    image = atoms(cell, [(0, 0, 1), (0.5, 0.5, 0.5)], POINTS[:64, :64] * 0.45)
    image[20, 20] = 1e4
    average = igp.fit_image(image)
    assert parameters(average.cell) == pytest.approx([20, 20, 90], rel=0.01)
    assert average.residual[20, 20] > 9e3


def test_a_wrong_rough_cell_is_warned_of():
    with pytest.warns(igp.SymmetryWarning) as caught:
        igp.fit_image(atoms(), cell=(16.5, 16.5, 90))
    assert any("given cell" in str(warning.message) for warning in caught)


def test_two_lattices_are_refused_unless_one_is_chosen():
    other = 17.9 * np.array([[1, 0], [-0.5, 0.866]])
    image = atoms() + atoms(other, [(0, 0, 1.4)], noise=0)
    with pytest.raises(igp.SymmetryError, match="no single lattice"):
        igp.fit_image(image)
    with pytest.warns(igp.SymmetryWarning, match="another lattice"):
        average = igp.fit_image(image, cell=(18.5, 18.5, 120))
    assert parameters(average.cell) == pytest.approx([17.9, 17.9, 120], rel=5e-3)


@pytest.mark.parametrize("width", [0, 2, 6, 20])
def test_noise_is_not_bent_into_a_lattice(width):
    with pytest.raises(igp.SymmetryError, match="lattice|repeat"):
        igp.fit_image(ndimage.gaussian_filter(atoms(sites=[]), width))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"group": "p6mm"}, "strained by over"),
        ({"cell": (2.5, 2.5, 90)}, "No lattice within"),
        ({"region": np.s_[200:, :]}, "160 rows"),
        ({"pixel_size": -1}, "positive"),
        ({"frame": 1}, "for a file"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        igp.fit_image(atoms(), **options)


@pytest.mark.filterwarnings("ignore::invariant_gp.SymmetryWarning")
@pytest.mark.parametrize(
    ("name", "cell", "group"),
    [
        ("images/CsPbBr3.npy", (16.83, 16.95), "p4mm"),
        ("images/MoSe2.tif", (41.43, 41.76), "p3m1"),
        ("images/network_island.sxm", (10.27, 10.73), "p6mm"),
        ("cases/images/wobble.png", (18, 18), "p3m1"),
        ("cases/images/six_cells.png", (31, 31), "p3m1"),
        ("cases/images/coma.png", (17, 17), "p4mm"),
        ("cases/images/sharp.png", (50, 50), "p4mm"),
        ("cases/images/nonsquare.tif", (12, 12), "p6mm"),
    ],
)
def test_real_and_awkward_images(name, cell, group, real_data):
    average = igp.fit_image(real_data / name)
    lengths = np.linalg.norm(average.cell, axis=1) / average.pixel_size[0]
    assert sorted(lengths) == pytest.approx(cell, rel=3e-3)
    assert (average.found.group.name, average.superlattice) == (group, None)


def test_zinc_oxide_stays_polar(real_data):
    average = igp.fit_image(real_data / "images" / "ZnO_framed.tif", region=np.s_[100:500, 100:500])
    assert average.found.group.name == "pg"
