"""`find_group`: climb from the periodic group to ever higher ones, while the evidence grows."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.errors import SymmetryError
from invariant_gp.models.inference.candidates import (
    Candidate,
    Operation,
    lattice_rotations,
    scored_operations,
    supergroups,
)
from invariant_gp.models.inference.evidence import SpectralFit
from invariant_gp.support.arrays import ArrayLike, as_tensor
from invariant_gp.support.isolation import quiet_numerics
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_matrix
from invariant_gp.symmetry.operations import symmetrize_cell

MOST_POINTS, FEWEST_POINTS = 600, 12  # the cost is their cube, and more hardly change the answer
RIVALS = 3  # supergroups that are tried at each step
DECIDED = 8.0  # of log evidence, by which a higher group must win; it has chosen its origin too
WARM_STEPS = 8  # of training a supergroup, which starts from the last fit
ORIGIN_GAIN = 0.1  # of log evidence for each point: about the most that a better origin wins back
UNDECIDED = -3.0  # a higher group that loses by less is not ruled out


class FoundGroup(NamedTuple):
    """What `find_group` gives.

    Attributes:
        group: The group, on the axes and the origin of the points.
        rivals: A row for each group that was tried, the most evidence first: its `group` symbol,
            its `operations` in the cell, and its `log_evidence` above the group that was chosen.
        undecided: The symbols of higher groups that the data neither show nor rule out.
    """

    group: CrystalGroup
    rivals: pd.DataFrame
    undecided: list[str]

    def __str__(self) -> str:
        count = len(self.group.rotations)
        text = f"The data have {self.group.name}, with {count} operations in the cell."
        if self.undecided:
            text += f" They cannot decide on {' or '.join(self.undecided)}, so the lower is given."
        return text


def find_group(X: ArrayLike, Y: ArrayLike, cell: ArrayLike) -> FoundGroup:
    """Find the wallpaper or space group of periodic data, with its origin, by their evidence.

    It finds rotations, mirrors, glides, screws and translations shorter than the cell, as long as
    they map the given cell's lattice onto itself. Where the data cannot decide, it gives the lower
    group and says so. About 150 points suffice in the plane, and 600 in space.

    Args:
        X: Fractional points `n x d` for `d` of 2 or 3, scattered or on a grid.
        Y: Their `n` values, which may be noisy.
        cell: A `d x d` matrix whose rows are lattice vectors, or lengths followed by angles.
    """
    x, y = _checked(X, Y)
    matrix = cell_matrix(cell, x.shape[1])
    rotations = lattice_rotations(matrix)
    exact, dim = symmetrize_cell(matrix, rotations)[0], x.shape[1]
    candidate = Candidate(np.eye(dim)[None], np.zeros((1, dim)), [])
    with quiet_numerics(small=len(x) < 300):
        fits = [best := SpectralFit(candidate.exact(exact), x, y)]
        while step := _step_up(candidate, best, rotations, x, y, fits):
            candidate, best = step
    return _found(best, fits, matrix)


def _checked(X: ArrayLike, Y: ArrayLike) -> tuple[Tensor, Tensor]:
    """At most `MOST_POINTS` distinct points in the cell, and their standardised values."""
    x, y = as_tensor(X, "X").detach(), as_tensor(Y, "Y").detach().flatten()
    if x.ndim != 2 or x.shape[1] not in (2, 3) or len(x) != len(y):
        raise ValueError(
            f"X must be `n x 2` or `n x 3`, with `n` values; got {tuple(x.shape)} and {len(y)}."
        )
    rows = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[: 2 * MOST_POINTS]
    firsts = np.unique((x[rows] % 1).numpy().round(6) % 1, axis=0, return_index=True)[1]
    rows = rows[np.sort(firsts)[:MOST_POINTS]]
    if len(rows) < FEWEST_POINTS or not y[rows].std():
        raise ValueError(
            f"Finding a group needs {FEWEST_POINTS} distinct points, whose values differ."
        )
    # Any function of the values has their symmetry, and this one keeps a few cusps from deciding.
    centred = y[rows] - y[rows].median()
    warped = (centred / (2 * centred.abs().quantile(0.75)).clamp(min=1e-6 * centred.std())).asinh()
    return x[rows], (warped - warped.mean()) / warped.std()


def _step_up(
    candidate: Candidate,
    best: SpectralFit,
    rotations: np.ndarray,
    x: Tensor,
    y: Tensor,
    fits: list[SpectralFit],
) -> tuple[Candidate, SpectralFit] | None:
    """The first supergroup that decisively beats a fit, if any. All that are tried join `fits`."""
    operations = scored_operations(*best.series(), rotations)
    for larger in supergroups(candidate, operations, RIVALS):
        with suppress(SymmetryError):  # noisy operations that close into no group
            group = larger.exact(best.group.cell.numpy())
            fit = SpectralFit(group, x, y, best.parameters, WARM_STEPS)
            fits.append(fit)
            if fit.log_evidence > best.log_evidence - ORIGIN_GAIN * len(x):
                fit.with_best_origin()
            if fit.log_evidence > best.log_evidence + DECIDED:
                return _on_fitted_origin(larger, fit), fit
    return None


def _on_fitted_origin(candidate: Candidate, fit: SpectralFit) -> Candidate:
    moved = fit.moved_group()
    generators = [
        Operation(R, t + fit.shift - R @ fit.shift, s) for R, t, s in candidate.generators
    ]
    return Candidate(moved.rotations.numpy(), moved.translations.numpy(), generators)


def _found(best: SpectralFit, fits: list[SpectralFit], cell: np.ndarray) -> FoundGroup:
    rows = [
        (f.group.name, len(f.group.rotations), f.log_evidence - best.log_evidence) for f in fits
    ]
    table = pd.DataFrame(rows, columns=["group", "operations", "log_evidence"])
    table = table.sort_values("log_evidence", ascending=False, ignore_index=True)
    is_open = (table["operations"] > len(best.group.rotations)) & (
        table["log_evidence"] > UNDECIDED
    )
    moved = best.moved_group()
    group = CrystalGroup(
        moved.rotations, moved.translations, symmetrize_cell(cell, moved.rotations.numpy())[0]
    )
    return FoundGroup(group, table, table["group"][is_open].unique().tolist())
