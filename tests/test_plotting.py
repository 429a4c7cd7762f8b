import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import invariant_gp as igp
from invariant_gp import plotting
from tests.helpers import bumps, close, hexagonal_energy, rand

GROUP = igp.wallpaper_group("p3m1", (2, 2, 60))


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_values_lie_at_their_cartesian_positions(ax):
    function = bumps(GROUP)
    assert plotting.plot_function(function, GROUP, ax, resolution=9, cells=2) is ax
    mesh = ax.collections[0]
    close(np.array(mesh.get_array()), function(GROUP.to_fractional(mesh.get_coordinates())), 1e-6)
    assert (ax.get_xlabel(), ax.get_aspect()) == ("x (Å)", 1)


@pytest.mark.parametrize("group", [GROUP, igp.space_group("P-1"), igp.line_group("p1m")])
def test_models_in_every_dimension(ax, group):
    x = rand(10, group.dim)
    model = igp.fit(x, bumps(group)(x), group)
    model.metadata = {"name": "$\\bad{$", "units": "eV"}
    plotting.plot_model(model, ax=ax, resolution=8, plane=(0, 0.5)).figure.draw_without_rendering()
    assert "(eV)" in (ax.child_axes or [ax])[0].get_ylabel()


def test_the_other_pictures():
    figure = Figure()
    axes = figure.subplots(4)
    history = igp.minimize(hexagonal_energy, igp.wallpaper_group("p3m1"), 3).history
    assert (
        plotting.plot_progress(history, axes[0]).lines[1].get_ydata()[-1] == history["value"].min()
    )
    assert plotting.plot_parity([0, 1], [3, 4], [1, 1], axes[1]).get_title() == "RMSE 3"
    plotting.plot_basis(igp.FourierBasis(GROUP, 3), GROUP, 0, axes[2], resolution=4)
    close(np.array(axes[2].collections[0].get_array()), 1)
    plotting.plot_kernel(igp.OrbifoldKernel(GROUP), GROUP, [0.25, 0.5], axes[3], resolution=4)
    close(axes[3].collections[0].get_array()[1, 2], 1)
    assert plotting.plot_orbifold(GROUP, figure.add_subplot(projection="3d")).get_title() == "p3m1"


def test_outliers_set_no_scale(ax):
    def spiked(x):
        return bumps(GROUP)(x) + 1e3 * (GROUP.distance(x, [0, 0]) < 0.1)

    assert plotting.plot_function(spiked, GROUP, ax, resolution=30).collections[0].norm.vmax < 20
    history = pd.DataFrame({"value": [3, 900, 2, 1.5, 1.2, 1]})
    progress = plotting.plot_progress(
        history.assign(best=history["value"].cummin()), Figure().gca()
    )
    assert 3 < progress.get_ylim()[1] < 4


def test_the_domains_outline_stays_on_the_map(ax):
    group = igp.wallpaper_group("p2", (2, 3, 70))
    with_outline = plotting.plot_function(bumps(group), group, ax, resolution=8)
    without = plotting.plot_function(
        bumps(group), group, Figure().gca(), resolution=8, domain=False
    )
    assert with_outline.get_xlim() == without.get_xlim()
    assert all(patch.get_clip_path() for patch in with_outline.patches)
    assert with_outline.patches


@pytest.mark.parametrize("best", [[np.nan, np.nan, 3, 2, 1.5, 1], [np.nan] * 6])
def test_progress_begins_at_the_first_feasible_point(best, ax):
    history = pd.DataFrame({"value": [0.5, 900, 3, 2, 1.5, 1], "best": best})
    progress = plotting.plot_progress(history, ax)
    np.testing.assert_array_equal(progress.lines[1].get_ydata(), best)
    low, high = progress.get_ylim()
    assert low < 0.5 and high > 3
