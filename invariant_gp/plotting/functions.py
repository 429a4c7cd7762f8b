"""Plots of periodic functions, drawn on the cell's true shape."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from gpytorch.models import ExactGP
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from invariant_gp.models.base import Predictor
from invariant_gp.models.sampling import Samples
from invariant_gp.plotting.style import as_numpy, axes_or_new, plain_text, usual_range
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.support.arrays import ArrayLike, as_points, as_tensor, grid_nodes
from invariant_gp.symmetry.graph import uniform_points
from invariant_gp.symmetry.group import CrystalGroup

Plane: TypeAlias = tuple[int, float]

GALLERY_COLUMNS = 4  # panels in each row of a gallery of samples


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
) -> Any:
    """Draw a periodic function on the true, oblique cell; or several samples, as a gallery.

    Args:
        function: Maps fractional points `n x d` to `n` values; or `Samples`.
        group: The group, in one to three dimensions.
        ax: Where to draw. A gallery takes one for each sample, and returns an array of them.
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
    if isinstance(function, Samples) and function(group.cell[:1]).shape[0] > 1:
        options = {"plane": plane, "label": label, "unit": unit, "domain": domain, "points": points}
        options |= {"cells": cells, "resolution": resolution} | style
        panels = zip(function, _gallery(len(function), ax), strict=True)  # type: ignore[call-overload]
        return np.array([plot_function(one, group, panel, **options) for one, panel in panels])
    ax = axes_or_new(ax)
    shown = [axis for axis in range(group.dim) if group.dim < 3 or axis != plane[0]]
    shape = (resolution,) * len(shown)
    x = torch.full((math.prod(shape), group.dim), plane[1], dtype=torch.float64)
    x[:, shown] = grid_nodes(shape)
    with torch.no_grad():
        values = as_numpy(function(x)).reshape(shape)
    values = np.pad(values, (0, (cells - 1) * resolution + 1), mode="wrap")
    ticks, vectors = np.linspace(0, cells, len(values)), group.cell[shown].numpy()
    if group.dim == 1:
        ax.plot(ticks * abs(vectors[0, 0]), values)
        ax.set(xlabel=plain_text(f"x ({unit})"), ylabel=plain_text(label or ""))
        return ax
    names = "x", "y"
    if group.dim == 3:
        vectors = np.linalg.cholesky(vectors @ vectors.T)
        names = f"along {'abc'[shown[0]]}", f"normal to {'abc'[shown[0]]}"
        ax.set_title(f"slice at {'uvw'[plane[0]]} = {plane[1]:.3g}")
    mesh = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), -1) @ vectors
    low, high, beyond = usual_range(values)
    if beyond != "neither" and not style.keys() & {"vmin", "vmax", "norm"}:
        style |= {"vmin": low, "vmax": high}
    else:
        beyond = "neither"
    style = {"shading": "gouraud", "rasterized": True} | style
    image = ax.pcolormesh(mesh[..., 0], mesh[..., 1], values, **style)
    xlabel, ylabel = (plain_text(f"{name} ({unit})") for name in names[:2])
    ax.set(xlabel=xlabel, ylabel=ylabel, aspect=1)
    if label is not None:
        bar = ax.inset_axes((1.04, 0, 0.04, 1))
        ax.figure.colorbar(image, bar, label=plain_text(label), extend=beyond)
    if domain and group.dim == 2:
        _outline_domain(ax, group, cells)
    if points is not None:
        marks = as_points(points, group.dim, "points")
        if group.dim == 3:
            marks = group.orbit(marks.reshape(-1, 3)).flatten(0, 1)
            marks = marks[((marks[:, plane[0]] - plane[1] + 0.5) % 1 - 0.5).abs() < 0.004]
        spots = as_numpy(marks[..., shown] % 1).reshape(-1, 2) @ vectors
        size = float(np.clip(1500 / max(len(spots), 1), 4, 24))
        ax.scatter(*spots.T, size, "white", edgecolors="black", lw=0.5, label="observations")
    return ax


def _gallery(count: int, axes: Any) -> list[Axes]:
    if axes is not None:
        if np.size(axes) != count:
            raise ValueError(f"Give {count} axes for {count} samples, or draw one: `samples[0]`.")
        return list(np.ravel(axes))
    from matplotlib import pyplot  # importing it earlier would choose the user's backend

    columns = min(count, GALLERY_COLUMNS)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _outline_domain(ax: Axes, group: CrystalGroup, cells: int) -> None:
    """Outline the copy of the fundamental domain that lies most within the map, wrapped around."""
    rotated = torch.einsum("gij,vj->gvi", group.rotations, group.domain.vertices)
    images = rotated + group.translations[:, None]
    images -= images.mean(1, keepdim=True).floor()
    spills = (images - images.clamp(0, cells)).norm(dim=2).sum(1)
    corners = images[spills.round(decimals=9).argmin()].numpy()
    corners = corners[np.argsort(np.arctan2(*(corners - corners.mean(0)).T))]
    cell = group.cell.numpy()
    frame = Polygon(
        cells * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ cell, transform=ax.transData
    )
    for shift in cells * (np.indices((3, 3)).reshape(2, -1).T - 1):
        label = None if shift.any() else "fundamental domain"
        outline = Polygon((corners + shift) @ cell, fill=False, color="0.75", lw=1.5, label=label)
        ax.add_artist(outline).set_clip_path(frame)  # unlike add_patch, it leaves the limits alone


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
    if isinstance(model, ExactGP):
        defaults["points"] = model.train_inputs[0].flatten(0, -2)[:, : group.dim].unique(dim=0)
    ax = plot_function(predicted, group, ax, **(defaults | options))
    if others.numel():
        named = model.space.columns[group.dim :] if model.space else []
        numbered = [f"column {i + 1}" for i in range(group.dim, model.input_dim)]
        names = model.metadata.get("further") or named or numbered
        held = [
            f"{name} = {value:.4g}" for name, value in zip(names, others[0].tolist(), strict=True)
        ]
        ax.set_title(plain_text(", ".join(filter(None, [ax.get_title(), *held]))))
    return ax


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


def plot_orbifold(group: CrystalGroup, ax: Axes | None = None, *, unit: str = "Å") -> Axes:
    """Draw the embedding's three widest axes, coloured by the fourth. `ax` must be a 3D axes."""
    ax = axes_or_new(ax, projection="3d")
    points = as_numpy(OrbifoldEmbedding(group)(uniform_points(group, 12_000)))
    x, y, z, fourth = np.pad(points, ((0, 0), (0, 3))).T[:4]
    ax.scatter(x, y, z, c=fourth, s=3, linewidths=0, rasterized=True)
    ax.set(**{f"{axis}label": plain_text(f"ρ{i} ({unit})") for i, axis in enumerate("xyz", 1)})
    ax.set(title=plain_text(group.name), aspect="equal")
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_major_locator(MaxNLocator(3))
    return ax
