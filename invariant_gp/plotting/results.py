"""One picture of a whole search."""

from collections import deque
from itertools import combinations
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from invariant_gp.atomistic.potential import AtomicGP
from invariant_gp.atomistic.spaces.space import AtomicSpace
from invariant_gp.atomistic.spaces.stacking import Stacking
from invariant_gp.atomistic.spaces.system import ChemicalSystem
from invariant_gp.optimize.landscapes.hops import IMAGES_PER_SIDE, Hop
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.optimize.pool import CrystalPool
from invariant_gp.optimize.result import Result
from invariant_gp.plotting.maps import Scale, draw_network, draw_surface, letter
from invariant_gp.plotting.phases import draw_phases
from invariant_gp.plotting.relaxed import draw_relaxed
from invariant_gp.plotting.scores import plot_progress
from invariant_gp.plotting.style import in_brackets, plain_text
from invariant_gp.support.arrays import Z_95

CUT_POINTS = 81  # along each cut through the best point; it is odd, so that point is among them
CUT_REACH = 0.6  # how far a cut goes to either side, in units of the space's `strides`


@torch.no_grad()
def plot_result(result: Result, figure: Any = None) -> Figure:
    """Draw what a search has found, on a matplotlib figure, and return that.

    On a surface it is a map of the energy at the best height and orientation, with the top atoms,
    the minima (A for row 0 of `result.minima`, and so on), the paths and the calculations. In a
    crystal it is the network of hops. Beside either is the profile, with its 95% band, along the
    route that limits travel. Any other space gets a cut through the best point for each coordinate.
    A flexible space gets its best structure, beside the search's progress or the explored hops.
    A search with `pareto` gets its front among all evaluations, for each pair of properties.
    A formula gets its phases' enthalpies against their volumes, a binary its convex hull, a ternary
    its triangle, and a range of pressures enthalpy against pressure. A pool gets the progress.
    """
    if figure is None:
        from matplotlib import pyplot  # importing it earlier would choose the user's backend

        figure = pyplot.figure(layout="constrained")
    figure.set_size_inches(11, 4.8)
    if isinstance(result.space, AtomicSpace):
        title = repr(result.space)
        if result.reference is not None:
            name = result.space.relative_name.replace("_", " ")
            title += f": {name} {result.relative_energy:.3f} eV"
        figure.suptitle(title, parse_math=False, size="medium")
    if result.goal.record.aims.pareto:
        return _draw_front(figure, result)
    if isinstance(result.space, CrystalPool):
        plot_progress(result.history, figure.add_subplot())
        return figure
    if isinstance(result.space, ChemicalSystem):
        return draw_phases(figure, result)
    if isinstance(result.model, AtomicGP):
        return draw_relaxed(figure, result)
    landscape, calculated = result.landscape, result.model.train_inputs[0]
    space = landscape.space
    if result.space._has_own_model:  # a flexible stacking, whose landscape is over the shifts
        best = landscape.minimum_points[0]
        calculated = torch.tensor(result.history[["site_u", "site_v"]].to_numpy())
    else:
        best = space.encode(result.x)
    scale = _scale(landscape, best)
    if not space.has_site or space.site_group.dim not in (2, 3):
        _draw_cuts(figure.add_subplot(1, 2, 1), landscape, scale, best)
        route = list[Hop]()
    else:
        route, hops = _route(landscape)
        if space.site_group.dim == 2:
            draw_surface(figure.add_subplot(1, 2, 1), landscape, scale, hops, calculated)
        else:
            draw_network(figure.add_subplot(1, 2, 1, projection="3d"), landscape, scale, hops)
    ax = figure.add_subplot(1, 2, 2)
    if route:
        _draw_profile(ax, landscape, scale, route)
    else:
        plot_progress(result.history, ax, label="energy (eV)" if space.energy_unit else "value")
    return figure


def _draw_front(figure: Figure, result: Result) -> Figure:
    successes = result.goal.record.evaluations
    pairs = list(combinations(result.goal.record.aims.pareto, 2))
    for names, ax in zip(pairs, figure.subplots(1, len(pairs), squeeze=False)[0], strict=True):
        points = {
            row: [float(e.properties[name]) for name in names]
            for row, e in enumerate(successes)
            if e.ok and e.properties
        }
        front = np.array([points[row] for row in result.front.index]).reshape(-1, 2)
        ax.plot(*np.array(list(points.values())).T, "o", ms=4, color="0.6", label="evaluations")
        ax.plot(*front.T, "o-" if len(pairs) == 1 else "o", color="C3", label="Pareto front")
        ax.set(xlabel=plain_text(names[0]), ylabel=plain_text(names[1]))
    ax.legend(frameon=False)
    return figure


def _scale(landscape: Landscape, best: Tensor) -> Scale:
    space = landscape.space
    if isinstance(space, Stacking):
        zero = landscape.energy(space.reference(landscape))
        return Scale(float(zero), space.fault_unit, "fault energy (mJ/m²)")
    zero = landscape.energy(torch.cat([best[None], landscape.minimum_points])).min()
    label = "energy above the lowest (eV)" if space.energy_unit else "distance from the best value"
    return Scale(float(zero), 1.0, label)


def _route(landscape: Landscape) -> tuple[list[Hop], list[Hop]]:
    """A route from the lowest minimum over the hops that limit travel, and the hops to draw.

    The hops to draw are those of `landscape.hops` up to the last limiting one.
    """
    limiting = landscape.travel["hop"].dropna().unique().tolist()
    hops = landscape.hops[: max(limiting, default=len(landscape.hops) - 1) + 1]
    steps = [*hops, *(Hop(hop.path.flip(0), hop.values.flip(0)) for hop in hops)]
    ends = [[landscape.row_of(x) for x in step.path[[0, -1]]] for step in steps]
    chain, here = list[int](), 0
    for wanted in limiting:
        if wanted not in [i % len(hops) for i in chain]:
            chain += _shortest_chain(ends, here, {wanted, wanted + len(hops)}) or [wanted]
            here = ends[chain[-1]][1] or 0
    if chain and here:  # come back, so that the profile repeats
        chain += _shortest_chain(ends, here, {i for i, (_, end) in enumerate(ends) if end == 0})
    return [steps[i] for i in chain], hops


def _shortest_chain(ends: list[list[Any]], start: int, goals: set[int]) -> list[int]:
    """The shortest chain of steps from the minimum `start` whose last step is among `goals`."""
    queue, seen = deque([(start, list[int]())]), {start}
    while queue:
        here, chain = queue.popleft()
        onward = [i for i, (first, _) in enumerate(ends) if first == here]
        if arrived := goals.intersection(onward):
            return [*chain, min(arrived)]
        for i in onward:
            if ends[i][1] not in seen:
                seen.add(ends[i][1])
                queue.append((ends[i][1], [*chain, i]))
    return []


def _draw_profile(ax: Any, landscape: Landscape, scale: Scale, route: list[Hop]) -> None:
    space, start, labelled = landscape.space, 0.0, set()
    for number, hop in enumerate(route):
        steps = (hop.path.diff(dim=0) @ space.strides.inverse()).norm(dim=1).numpy()
        lengths = start + np.append(0, (steps + 1e-9).cumsum())
        means = scale.of(hop.values)
        deviations = landscape.model.predict(hop.path)[1].numpy() / scale.unit
        along = np.linspace(lengths[0], lengths[-1], 60)
        mean, std = (PchipInterpolator(lengths, values)(along) for values in (means, deviations))
        ax.plot(along, mean, color="C0")
        ax.fill_between(along, mean - Z_95 * std, mean + Z_95 * std, color="C0", alpha=0.25, lw=0)
        top = lengths[IMAGES_PER_SIDE], means[IMAGES_PER_SIDE]
        text = f"{top[1]:.0f}" if top[1] > 20 else f"{top[1]:.3f}"
        if text not in labelled:
            ax.annotate(text, top, (0, 5), textcoords="offset points", ha="center")
            labelled.add(text)
        for end in (0, -1) if number == 0 else (-1,):
            name = letter(landscape.row_of(hop.path[end]))
            ax.annotate(
                name,
                (lengths[end], means[end]),
                (0, -13),
                textcoords="offset points",
                ha="center",
                weight="bold",
            )
        start = lengths[-1]
    ax.margins(y=0.1)
    ax.set_xlabel("distance along the path" + in_brackets(space.length_unit))
    ax.set_ylabel(plain_text(scale.label))
    ax.set_title("the route that limits travel, with its 95% band", size="medium")


def _draw_cuts(ax: Any, landscape: Landscape, scale: Scale, best: Tensor) -> None:
    space, offsets = landscape.space, torch.linspace(-CUT_REACH, CUT_REACH, CUT_POINTS).double()
    names = [
        name if len(p.axes) == 1 else f"{name}, {i + 1}"
        for name, p, _ in space.parts()
        for i in range(len(p.axes))
    ]
    heights = []
    for name, stride in zip(names, space.strides, strict=True):
        x = best + offsets[:, None] * stride
        kept = space.contains(x) & (space.clearance(x) >= 0)
        if kept.any():
            mean = scale.of(landscape.energy(x[kept]))
            std = landscape.model.predict(x[kept])[1].numpy() / scale.unit
            ax.plot(offsets[kept] / 3, mean, label=plain_text(name))
            lower, upper = mean - Z_95 * std, mean + Z_95 * std
            ax.fill_between(offsets[kept] / 3, lower, upper, alpha=0.15, lw=0)
            heights.append(mean.max())
    if (top := float(np.median(heights or [0]))) > 0:
        ax.set_ylim(-0.15 * top, top)
    ax.set(
        xlabel="change from the best point, as a share of the range", ylabel=plain_text(scale.label)
    )
    ax.legend(frameon=False)
