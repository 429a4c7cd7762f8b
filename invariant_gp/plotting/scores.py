"""How well a model predicts, and how a search went."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from invariant_gp.plotting.style import as_numpy, axes_or_new, plain_text
from invariant_gp.support.arrays import Z_95, ArrayLike

# A value is drawn off the scale if its distance from the best value is more than this many times
# the upper quartile of those distances.
OUTLIER_FACTOR = 10
MIN_VALUES = 4  # that differ from the best; with fewer, none is judged to be an outlier


def plot_parity(
    truth: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike = None,
    ax: Axes | None = None,
    *,
    label: str = "value",
) -> Axes:
    """Draw `n` predictions, with 95% intervals if `std` is given, against `n` true values."""
    ax = axes_or_new(ax)
    x, y = as_numpy(truth).ravel(), as_numpy(mean).ravel()
    bars = None if std is None else Z_95 * as_numpy(std).ravel()
    ax.errorbar(x, y, bars, fmt="o", ms=3, elinewidth=0.6, alpha=0.7, rasterized=True)
    ax.axline((x[0], x[0]), slope=1, color="black", lw=0.8)
    ax.set(
        xlabel=plain_text(f"true {label}"), ylabel=plain_text(f"predicted {label}"), box_aspect=1
    )
    ax.set_title(f"RMSE {np.sqrt(np.mean((x - y) ** 2)):.3g}")
    return ax


def plot_progress(history: pd.DataFrame, ax: Axes | None = None, *, label: str = "value") -> Axes:
    """Draw a search's `result.history`: each value, the best so far, and any failures."""
    ax = axes_or_new(ax)
    steps, failed = np.arange(1, len(history) + 1), history["value"].isna().to_numpy()
    ax.plot(steps, history["value"], "o", ms=4, color="0.55", label="evaluations")
    ax.step(steps, history["best"], where="post", label="best so far")
    if failed.any():
        top = ax.get_xaxis_transform()
        ax.plot(
            steps[failed], [0.97] * failed.sum(), "x", color="C3", transform=top, label="failed"
        )
    if history["best"].notna().any():  # there is no best while all points fail or are infeasible
        _keep_outliers_off_scale(ax, steps, history)
    ax.set(xlabel="evaluation", ylabel=plain_text(label))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def _keep_outliers_off_scale(ax: Axes, steps: np.ndarray, history: pd.DataFrame) -> None:
    values, best = history["value"].to_numpy(), history["best"].iloc[-1]
    excess = np.abs(values - best)
    worse = excess[excess > 0]
    is_judged = len(worse) >= MIN_VALUES
    limit = OUTLIER_FACTOR * np.quantile(worse, 0.75, method="lower") if is_judged else np.inf
    usual = excess <= limit
    if (beyond := ~usual & np.isfinite(values)).any():
        low, high = values[usual].min(), values[usual].max()
        low, high = low - 0.05 * (high - low), high + 0.1 * (high - low)
        marker = "^" if best < values[beyond][0] else "v"
        on_edge = steps[beyond], values[beyond].clip(low, high)
        ax.plot(*on_edge, marker, color="0.55", clip_on=False, label="off the scale")
        ax.set_ylim(low, high)
