"""Pictures of a chemical system: its hull, its triangle, and enthalpy against pressure."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.optimize.result import Result
from invariant_gp.plotting.scores import plot_progress
from invariant_gp.support.arrays import Z_95

MAX_NAMED_PHASES = 6  # the lowest phases of one formula that get a label; more would crowd the plot
SHOWN_HEIGHT = 100  # meV per atom above the hull; it sets the range of the plots' energy axes
LABEL_BACKGROUND = {"color": "w", "alpha": 0.7, "pad": 0}
CORNERS = np.array([[0, 0], [1, 0], [0.5, 3**0.5 / 2]])  # of a ternary's triangle


def draw_phases(figure: Figure, result: Result) -> Figure:
    """Draw the phases at the lowest pressure on the left, and a second view on the right.

    That is enthalpy against pressure if there are several pressures. Otherwise it is the search's
    progress for one formula, or the heights above the hull for several.
    """
    left, right = figure.subplots(1, 2)
    diagram, names = result.goal.diagram, result.space._system.names  # type: ignore[attr-defined]
    states = diagram.states[diagram.states["pressure"] == diagram.pressures[0]]
    states = states.sort_values("above_hull", kind="stable")
    if not diagram.is_complete:
        figure.text(0.5, 0.5, "There is no hull until each end member has a result.", ha="center")
        return figure
    if len(names) == 1:
        _draw_volumes(left, states, result.history)
    else:
        (_draw_hull if len(names) == 2 else _draw_triangle)(left, states, names)
    if len(diagram.pressures) > 1:
        left.set_title(f"at {diagram.pressures[0]:g} GPa", size="medium")
        _draw_pressures(right, diagram, is_one_formula=len(names) == 1)
    elif len(names) == 1:
        plot_progress(result.history, right, label="enthalpy (eV per atom)")
        right.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    else:
        _draw_heights(right, states)
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside lower left", ncols=3, frameon=False
    )
    return figure


def _draw_points(ax: Any, states: pd.DataFrame, x: Any, y: Any, has_bars: bool = True) -> None:
    """Draw phases as points, filled if confirmed, with 95% bars of their heights in meV."""
    for is_confirmed, label in ((True, "confirmed phases"), (False, "predicted phases")):
        rows = (states["confirmed"] == is_confirmed).to_numpy()
        bars = 1000 * Z_95 * states["above_hull_std"][rows] if has_bars else None
        style = {"fmt": "o", "color": "C0", "mfc": None if is_confirmed else "w", "lw": 0.6}
        ax.errorbar(
            np.array(x)[rows],
            np.array(y)[rows],
            bars,
            ms=5,
            label=label,
            zorder=2 + is_confirmed,
            **style,
        )


def _draw_volumes(ax: Any, states: pd.DataFrame, history: pd.DataFrame) -> None:
    heights, lowest = 1000 * states["above_hull"], states["mean"][states["is_vertex"]].item()
    calculated = history["volume"], 1000 * (history["value"] - lowest)
    ax.plot(*calculated, ".", color="0.7", label="calculations")
    _draw_points(ax, states, states["volume"], heights)
    for place, row in enumerate(states.index[:MAX_NAMED_PHASES]):
        ax.annotate(
            states["symmetry"][row],
            (states["volume"][row], heights[row]),
            (0.85, 0.08 + 0.1 * place),
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": "0.8", "lw": 0.6, "relpos": (0, 0.5)},
        )
    top = max(2 * heights.iloc[:MAX_NAMED_PHASES].max(), 20)
    least, most = states["volume"][heights < top].agg(["min", "max"])
    width = max(most - least, 0.03 * most)
    ax.set_xlim(least - width / 4, most + width / 2)
    ax.set_ylim(min(heights.min(), 0) - top / 10, top)
    ax.set(xlabel="volume (Å³ per atom)", ylabel="enthalpy above the best (meV per atom)")


def _draw_hull(ax: Any, states: pd.DataFrame, names: list[str]) -> None:
    states = states.assign(x=states["shares"].str[1], y=1000 * states["formation_energy"])
    stable = states[states["is_vertex"]].sort_values("x")
    ax.plot(stable["x"], stable["y"], color="C3", label="convex hull")
    _draw_points(ax, states, states["x"], states["y"])
    for phase in stable.itertuples():
        style = {"textcoords": "offset points", "ha": "center", "va": "top", "size": "small"}
        ax.annotate(
            phase.formula, (phase.x, phase.y), (0, -7), rotation=90, bbox=LABEL_BACKGROUND, **style
        )
    depth = max(-stable["y"].min(), SHOWN_HEIGHT / 2)
    ax.set_ylim(stable["y"].min() - depth / 4, depth / 3)
    ax.set_xlabel(f"share of the atoms that is {names[1]}")
    ax.set_ylabel("formation enthalpy (meV per atom)")


def _draw_triangle(ax: Any, states: pd.DataFrame, names: list[str]) -> None:
    stable = states[states["is_vertex"]]
    shares = np.array(stable["shares"].tolist())
    places = shares @ CORNERS
    hull = Hull(torch.tensor(shares), torch.tensor(stable["mean"].tolist(), dtype=torch.float64))
    ax.triplot(*places.T, hull.facets.numpy(), color="C3", lw=0.8, label="tie lines")
    others = np.array(states["shares"].tolist()) @ CORNERS
    ax.plot(*others.T, "x", color="0.7", ms=4, label="unstable phases")
    _draw_points(ax, stable, places[:, 0], places[:, 1], has_bars=False)
    for formula, place in zip(stable["formula"], places, strict=True):
        outward = (place - CORNERS.mean(0)) * 25 + [0, 3]
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "size": "small"}
        is_on_base = place[1] == 0 and 0 < place[0] < 1
        ax.annotate(
            formula, place, (0, -22) if is_on_base else outward, rotation=90 * is_on_base, **style
        )
    ax.margins(0.1)
    ax.set_aspect("equal")
    ax.set_axis_off()


def _draw_heights(ax: Any, states: pd.DataFrame) -> None:
    """Draw the heights above the hull of the phases nearest to it, labelled by name."""
    nearest = states[1000 * states["above_hull"] < SHOWN_HEIGHT].head(4 * MAX_NAMED_PHASES)
    _draw_points(ax, nearest, range(len(nearest)), 1000 * nearest["above_hull"])
    labels = nearest["formula"] + " " + nearest["symmetry"]
    ax.set_xticks(range(len(nearest)), labels, rotation=90, size="small")
    ax.set_ylabel("above the hull (meV per atom)")
    ax.set_title("with 95% bars", size="medium")


def _draw_pressures(ax: Any, diagram: Any, is_one_formula: bool) -> None:
    """Draw enthalpy against pressure, above the hull or above one formula's first stable phase."""
    heights = 1000 * diagram.heights.numpy()
    curves, is_stable = heights, heights.min(0) < 1e-6
    if is_one_formula:
        curves = heights - heights[:, heights[0].argmin(), None]
    for phase, curve, is_named in zip(
        diagram.calculated.itertuples(), curves.T, is_stable, strict=True
    ):
        style = {"label": f"{phase.formula} {phase.symmetry}"} if is_named else {"color": "0.8"}
        ax.plot(diagram.pressures, curve, zorder=2 if is_named else 1, **style)
    span = np.clip(
        np.ptp(curves[:, is_stable]), SHOWN_HEIGHT / 10, None if is_one_formula else SHOWN_HEIGHT
    )
    bottom = curves[:, is_stable].min() - span / 20
    ax.set_ylim(bottom, bottom + 1.1 * span)
    zero = "the first stable phase" if is_one_formula else "the hull"
    ax.set(xlabel="pressure (GPa)", ylabel=f"enthalpy above {zero} (meV per atom)")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
