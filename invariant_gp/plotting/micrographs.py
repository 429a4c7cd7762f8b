"""The picture of a fitted micrograph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invariant_gp.images.average import ImageAverage
from invariant_gp.images.region import smoothed
from invariant_gp.plotting.elements import draw_elements
from invariant_gp.plotting.functions import plot_model
from invariant_gp.plotting.style import plain_text

PANELS = 8  # the number of axes that `draw_average` needs
MAX_PIXELS = 1024  # along a side; a larger map is subsampled, since a panel shows no more
SMOOTHING_WIDTH = 0.05  # cells; the residual is blurred over about an atom's width, to show defects


def draw_average(axes: Sequence[Axes], average: ImageAverage) -> None:
    """Draw the image, the average, the residual and the displacement; then strains and rotation."""
    low, high = np.nanquantile(average.image[average.used], [0.001, 0.9999])
    _draw_map(axes[0], average, average.image, cmap="gray", vmin=low, vmax=high)
    left_out = np.where(average.used, np.nan, 1.0)
    _draw_map(axes[0], average, left_out, cmap="Oranges", vmin=0, vmax=2, alpha=0.5)
    axes[0].set_title("image; orange was left out")
    darkest, brightest = average.model.predict_grid((128, 128))[0].aminmax()
    plot_model(average.model, "mean", axes[1], domain=False, vmin=darkest, vmax=brightest)
    draw_elements(axes[1], average.found.group)
    axes[1].set_title("average")

    width = SMOOTHING_WIDTH * (abs(np.linalg.det(average.cell)) / average.pixel_size.prod()) ** 0.5
    residual = smoothed(np.nan_to_num(average.residual), width) + 0 * average.residual
    _draw_signed(axes[2], average, residual, "residual, smoothed")
    shown = _draw_map(axes[3], average, np.linalg.norm(average.displacements, axis=-1), vmin=0)
    axes[3].figure.colorbar(shown, ax=axes[3])
    axes[3].set_title(plain_text(f"displacement ({average.unit})"))

    for ax, name, (i, j) in zip(
        axes[4:], ("xx", "yy", "xy"), ((0, 0), (1, 1), (0, 1)), strict=False
    ):
        error = 100 * average.strain_std[i, j]
        _draw_signed(ax, average, 100 * average.strain[..., i, j], f"strain {name} (%)", error)
    error = np.degrees(average.rotation_std)
    _draw_signed(axes[7], average, np.degrees(average.rotation), "rotation (degrees)", error)


def _draw_signed(
    ax: Axes, average: ImageAverage, values: np.ndarray, title: str, error: float = 0.0
) -> None:
    """Draw a signed map. Its colours span at least three standard errors, so noise looks pale."""
    reach = max(np.nanmax(np.abs(values)), 3 * error)
    ax.figure.colorbar(
        _draw_map(ax, average, values, cmap="RdBu_r", vmin=-reach, vmax=reach), ax=ax
    )
    ax.set_title(f"{title}, error {error:.2g}" if error else title)


def _draw_map(ax: Axes, average: ImageAverage, values: np.ndarray, **options: Any) -> Any:
    (rows, columns), (width, height) = values.shape, average.pixel_size
    extent = -width / 2, width * (columns - 0.5), -height / 2, height * (rows - 0.5)
    step = 1 + (max(values.shape) - 1) // MAX_PIXELS
    ax.set(xlabel=plain_text(f"x ({average.unit})"), ylabel=plain_text(f"y ({average.unit})"))
    return ax.imshow(values[::step, ::step], extent=extent, **options)
