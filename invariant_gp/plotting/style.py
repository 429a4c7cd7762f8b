"""Helpers that all plots share: ranges without outliers, axes and labels."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invariant_gp.support.arrays import ArrayLike, as_tensor

FENCE_DISTANCE = 3.0  # interquartile ranges beyond the quartiles: Tukey's far outliers


def usual_range(values: np.ndarray) -> tuple[float, float, str]:
    """The range of the values without outliers, and the colour bar's `extend` for the outliers."""
    bottom, lower, upper, top = np.nanquantile(values, [0.05, 0.25, 0.75, 0.95])
    reach = FENCE_DISTANCE * (upper - lower)
    if values.size > 100:  # in a field that is mostly vacuum, the quartiles nearly coincide
        reach = max(reach, top - upper, lower - bottom)
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    low, high = max(least, lower - reach), min(most, upper + reach)
    if not high - low > 1e-6 * (most - least):
        return least, most, "neither"
    return low, high, ["neither", "min", "max", "both"][int(low > least) + 2 * int(high < most)]


def axes_or_new(ax: Axes | None, **options: Any) -> Any:
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # importing it earlier would choose the user's backend

    return pyplot.figure(layout="constrained").add_subplot(**options)


def as_numpy(values: ArrayLike) -> np.ndarray:
    """Finite values as an array."""
    return as_tensor(values, "What is plotted").numpy(force=True)


def plain_text(label: str) -> str:
    """Keep matplotlib from reading users' text as TeX, and spell the usual units well."""
    return label.replace("$", r"\$").replace("/Angstrom^3", "/Å³").replace("/bohr^3", "/bohr³")


def in_brackets(unit: str) -> str:
    """The suffix " (unit)" for an axis label, or nothing if the unit is unknown."""
    return f" ({unit})" if unit else ""
