"""A wallpaper group's rotation centres, mirrors and glides, as crystallographers draw them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon

from invariant_gp.symmetry.group import CrystalGroup

# A rotation centre's order and marker, by the trace of its rotation matrix.
CENTRE_BY_TRACE = {-2: (2, "d"), -1: (3, "^"), 0: (4, "s"), 1: (6, "h")}
# These lattice translations are enough to generate every symmetry element within one cell.
LATTICE_SHIFTS = np.indices((7, 7)).reshape(2, -1).T - 3


def draw_elements(ax: Axes, group: CrystalGroup) -> None:
    """Draw one cell's mirrors as lines, glides as dashes, and rotation centres as polygons."""
    cell, (centres, lines) = group.cell.numpy(), symmetry_elements(group)
    frame = Polygon(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ cell, transform=ax.transData)
    segments = np.array([ends for ends, _ in lines]).reshape(-1, 2, 2) @ cell
    styles = ["-" if is_mirror else "--" for _, is_mirror in lines] or ["-"]
    drawn = LineCollection(list(segments), colors="white", linewidths=1, linestyles=styles)
    ax.add_collection(drawn, autolim=False).set_clip_path(frame)
    for place, (_, marker) in centres.items():
        ax.plot(*(place @ cell), marker, color="C3", mec="white", ms=8, clip_on=False)


def symmetry_elements(group: CrystalGroup) -> tuple[dict, list[tuple[np.ndarray, bool]]]:
    """Each fractional centre's order and marker; each line's ends, and whether it is a mirror."""
    centres: dict[tuple, tuple[int, str]] = {}
    lines: dict[tuple, tuple[np.ndarray, bool]] = {}
    operations = group.rotations.numpy(), group.translations.numpy()
    for rotation, translation in zip(*operations, strict=True):
        shifts = translation + LATTICE_SHIFTS
        if np.linalg.det(rotation) < 0:
            onto_line = (rotation + np.eye(2)) / 2
            along = max(onto_line.T, key=np.linalg.norm)
            for shift in shifts:
                glide = onto_line @ shift
                foot = (shift - glide) / 2
                key = *along.round(6), *foot.round(6)
                is_mirror = np.abs(glide).max() < 1e-6 or lines.get(key, (None, False))[1]
                lines[key] = foot + np.outer([-6, 6], along), bool(is_mirror)
        elif (trace := round(np.trace(rotation))) in CENTRE_BY_TRACE:
            places = np.linalg.solve(np.eye(2) - rotation, shifts.T).T.round(6)
            for place in map(tuple, places[((places >= 0) & (places <= 1)).all(1)]):
                centres[place] = max(CENTRE_BY_TRACE[trace], centres.get(place, (0, "")))
    return centres, list(lines.values())
