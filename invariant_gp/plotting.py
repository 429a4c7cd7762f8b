"""Pictures. Every function draws on the matplotlib axes it is given, or new ones, and returns them.

Three-dimensional cells are shown in slices: `plane=(axis, level)` fixes one fractional coordinate.
`unit` labels the cell's lengths.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from invariant_gp._arrays import ArrayLike, as_points, as_tensor
from invariant_gp.models.base import Predictor
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.symmetry.graph import uniform_points
from invariant_gp.symmetry.group import CrystalGroup

__all__ = [
    "plot_basis",
    "plot_function",
    "plot_kernel",
    "plot_model",
    "plot_orbifold",
    "plot_parity",
    "plot_progress",
]

Plane: TypeAlias = tuple[int, float]


def plot_function(
    function: Callable[[Tensor], ArrayLike],
    group: CrystalGroup,
    ax: Axes | None = None,
    *,
    plane: Plane = (2, 0.0),
    label: str | None = "value",
    unit: str = "Å",
    domain: bool = True,
    points: ArrayLike = None,
    cells: int = 1,
    resolution: int = 160,
    **style: Any,
) -> Axes:
    """Draw a periodic function on the true, oblique cell.

    Args:
        function: Maps fractional points `n x d` to `n` values.
        group: The group, in one to three dimensions.
        ax: Where to draw.
        plane: The slice of a three-dimensional cell.
        label: The values' name and units. None leaves out the colour bar.
        unit: The unit of the cell's lengths.
        domain: Outline the fundamental domain of a plane group.
        points: Fractional observations `n x d` to mark. A slice shows their nearby images.
        cells: How many cells to show along each side.
        resolution: Samples along each side of one cell.
        **style: For `pcolormesh`, such as `cmap`.
    """
    if group.dim > 3 or plane[0] not in range(3):
        raise ValueError("Plots need one to three dimensions, and a plane's axis of 0, 1 or 2.")
    ax = _axes(ax)
    shown = [axis for axis in range(group.dim) if group.dim < 3 or axis != plane[0]]
    steps = torch.arange(resolution, dtype=torch.float64) / resolution
    x = steps.new_full((resolution ** len(shown), group.dim), plane[1])
    x[:, shown] = torch.cartesian_prod(*[steps] * len(shown)).reshape(len(x), -1)
    with torch.no_grad():
        values = _numpy(function(x)).reshape([resolution] * len(shown))
    values = np.pad(values, (0, (cells - 1) * resolution + 1), mode="wrap")
    ticks, vectors = np.linspace(0, cells, len(values)), group.cell[shown].numpy()
    if group.dim == 1:
        ax.plot(ticks * abs(vectors[0, 0]), values)
        ax.set(xlabel=_text(f"x ({unit})"), ylabel=_text(label or ""))
        return ax
    names = "x", "y"
    if group.dim == 3:
        vectors = np.linalg.cholesky(vectors @ vectors.T)
        names = f"along {'abc'[shown[0]]}", f"normal to {'abc'[shown[0]]}"
        ax.set_title(f"slice at {'uvw'[plane[0]]} = {plane[1]:.3g}")
    mesh = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1) @ vectors
    style = {"shading": "gouraud", "rasterized": True} | style
    image = ax.pcolormesh(mesh[..., 0], mesh[..., 1], values, **style)
    ax.set(xlabel=_text(f"{names[0]} ({unit})"), ylabel=_text(f"{names[1]} ({unit})"), aspect=1)
    if label is not None:
        bar = ax.inset_axes((1.04, 0, 0.04, 1))
        ax.figure.colorbar(image, bar, label=_text(label))
    if domain and group.dim == 2:
        corners = group.to_cartesian(group.domain.vertices).numpy()
        order = np.argsort(np.arctan2(*(corners - corners.mean(0)).T))
        ax.fill(*corners[order].T, fill=False, color="0.75", lw=1.5, label="fundamental domain")
    if points is not None:
        marks = as_points(points, group.dim, "points")
        if group.dim == 3:
            marks = group.orbit(marks.reshape(-1, 3)).flatten(0, 1)
            marks = marks[((marks[:, plane[0]] - plane[1] + 0.5) % 1 - 0.5).abs() < 0.004]
        spots = _numpy(marks[..., shown] % 1).reshape(-1, 2) @ vectors
        size = float(np.clip(1500 / max(len(spots), 1), 4, 24))
        ax.scatter(*spots.T, size, "white", edgecolors="black", lw=0.5, label="observations")
    return ax


def plot_model(
    model: Predictor,
    quantity: str = "mean",
    ax: Axes | None = None,
    *,
    further: ArrayLike = (),
    output: int = 0,
    **options: Any,
) -> Axes:
    """Draw a model's `"mean"` or `"std"`, with its observations.

    Args:
        model: A model of a crystal group. `name` and `units` in its `metadata` label the values.
        quantity: `"mean"` or `"std"`.
        ax: Where to draw.
        further: The values at which to hold any further columns.
        output: Which of several outputs.
        **options: As for `plot_function`.
    """
    group, others = model.group, as_tensor(further, "further").reshape(1, -1)
    if group is None or group.dim + others.numel() != model.input_dim:
        raise ValueError(
            "This needs a model of one group, and `further` values for its other columns."
        )
    if quantity not in ("mean", "std"):
        raise ValueError(f"quantity must be 'mean' or 'std'; got {quantity!r}.")

    def predicted(x: Tensor) -> Tensor:
        moments = model.predict(torch.cat([x, others.expand(len(x), -1)], 1))
        return moments[quantity == "std"].reshape(len(x), -1)[:, output]

    name, units = model.metadata.get("name", "value"), model.metadata.get("units")
    name = name if quantity == "mean" else "standard deviation"
    defaults: dict[str, Any] = {
        "label": f"{name} ({units})" if units else name,
        "unit": model.metadata.get("length_unit", "Å"),
        "cmap": "viridis" if quantity == "mean" else "magma",
    }
    if hasattr(model, "train_inputs"):
        defaults["points"] = model.train_inputs[0].flatten(0, -2)[:, : group.dim].unique(dim=0)
    return plot_function(predicted, group, ax, **(defaults | options))


def plot_basis(
    basis: Any, group: CrystalGroup, index: int, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw one function of a Fourier, graph or Galerkin basis. `options` are `plot_function`'s."""
    label = f"e{index}, eigenvalue {basis.eigenvalues[index]:.4g}"
    defaults: dict[str, Any] = {"label": label, "cmap": "RdBu_r"}
    return plot_function(lambda x: basis(x)[:, index], group, ax, **(defaults | options))


def plot_kernel(
    kernel: Any, group: CrystalGroup, point: ArrayLike, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the covariance with one fractional point. `options` are `plot_function`'s."""
    center = as_points(point, group.dim, "point").reshape(1, -1)
    defaults: dict[str, Any] = {
        "label": "covariance",
        "points": center,
        "plane": (2, float(center[0, -1])),
    }
    return plot_function(lambda x: kernel(x, center).to_dense(), group, ax, **(defaults | options))


def plot_orbifold(group: CrystalGroup, ax: Any = None, *, unit: str = "Å") -> Axes:
    """Draw the embedding's three widest axes, coloured by the fourth. `ax` must be a 3D axes."""
    ax = _axes(ax, projection="3d")
    points = _numpy(OrbifoldEmbedding(group)(uniform_points(group, 12_000)))
    x, y, z, fourth = np.pad(points, ((0, 0), (0, 3))).T[:4]
    ax.scatter(x, y, z, c=fourth, s=3, linewidths=0, rasterized=True)
    ax.set(**{f"{axis}label": _text(f"ρ{i} ({unit})") for i, axis in enumerate("xyz", 1)})
    ax.set(title=_text(group.name), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_major_locator(MaxNLocator(3))
    return ax


def plot_parity(
    truth: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike = None,
    ax: Axes | None = None,
    *,
    label: str = "value",
) -> Axes:
    """Draw `n` predictions, with 95% intervals if `std` is given, against `n` true values."""
    ax = _axes(ax)
    x, y = _numpy(truth).ravel(), _numpy(mean).ravel()
    bars = None if std is None else 1.96 * _numpy(std).ravel()
    ax.errorbar(x, y, bars, fmt="o", ms=3, elinewidth=0.6, alpha=0.7, rasterized=True)
    ax.axline((x[0], x[0]), slope=1, color="black", lw=0.8)
    ax.set(xlabel=_text(f"true {label}"), ylabel=_text(f"predicted {label}"), box_aspect=1)
    ax.set_title(f"RMSE {np.sqrt(np.mean((x - y) ** 2)):.3g}")
    return ax


def plot_progress(history: pd.DataFrame, ax: Axes | None = None, *, label: str = "value") -> Axes:
    """Draw a search's `result.history`: each value, the best so far, and any failures."""
    ax = _axes(ax)
    steps, failed = np.arange(1, len(history) + 1), history["value"].isna().to_numpy()
    ax.plot(steps, history["value"], "o", ms=4, color="0.55", label="evaluations")
    ax.step(steps, history["best"], where="post", label="best so far")
    if failed.any():
        top = ax.get_xaxis_transform()
        ax.plot(
            steps[failed], [0.97] * failed.sum(), "x", color="C3", transform=top, label="failed"
        )
    ax.set(xlabel="evaluation", ylabel=_text(label))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def _axes(ax: Any, **options: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # importing it earlier would choose the user's backend

    return pyplot.figure(layout="constrained").add_subplot(**options)


def _numpy(values: ArrayLike) -> np.ndarray:
    return as_tensor(values, "What is plotted").numpy(force=True)


def _text(label: str) -> str:
    """Keep matplotlib from reading users' text as TeX, and spell the usual units well."""
    return label.replace("$", r"\$").replace("/Angstrom^3", "/Å³").replace("/bohr^3", "/bohr³")
