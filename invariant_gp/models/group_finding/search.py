"""`find_group`: climb from the periodic group to ever higher ones, while the evidence grows."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.models.data import Data, read_data
from invariant_gp.models.group_finding.averages import covered_share, local_averages, noise_share
from invariant_gp.models.group_finding.candidates import (
    Candidate,
    Operation,
    lattice_rotations,
    scored_operations,
    supergroups,
)
from invariant_gp.models.group_finding.evidence import (
    DECISIVE_LOG_EVIDENCE,
    MIN_NOISE_STD,
    SpectralFit,
)
from invariant_gp.models.outliers import find_outliers, warn_of_outliers
from invariant_gp.models.outliers.places import MAX_FOLDED_POINTS
from invariant_gp.support.arrays import ArrayLike, as_tensor, unmasked
from invariant_gp.support.isolation import quiet_numerics, with_autograd
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import cell_matrix
from invariant_gp.symmetry.operations import symmetrize_cell

MAX_POINTS = 600  # more are sampled or averaged down to this, since the cost is cubic in them
MIN_POINTS = 12  # with fewer distinct points, the search is refused
# If noise makes up more of the variance than this, large data are averaged rather than sampled.
MAX_SAMPLED_NOISE_SHARE = 0.1
MIN_COVERAGE = 0.75  # the share of the cell that must lie near the points, or there is a warning
MIN_REPORTED_STRAIN = 1e-3  # a smaller strain of the cell to fit the group is not mentioned
SUPERGROUPS_PER_STEP = 3  # at most this many are tried at each step, since each costs a fit
WARM_START_STEPS = 8  # of training a supergroup; few suffice, as it starts from its subgroup's fit
# A better origin gains at most about this much log evidence per point. The origin of a supergroup
# that trails by more is not fitted.
MAX_ORIGIN_GAIN = 0.1
OUTLIER_ROUNDS = 3  # at most; each higher group that is found may reveal more outliers
# A higher group is reported as undecided if its log evidence, relative to the chosen group's, is
# above this. The odds against it are then under 20 to 1.
MIN_UNDECIDED_LOG_EVIDENCE = -3.0


class _Found(NamedTuple):
    group: CrystalGroup
    rivals: pd.DataFrame
    undecided: list[str]


class FoundGroup(_Found):
    """The result of `find_group`. It unpacks as `group, rivals, undecided`.

    Attributes:
        group: The group, on the axes and the origin of the points, with the idealised cell.
        rivals: A row for each group that was tried, the most evidence first: its `group` symbol,
            its `operations` in the cell, and its `log_evidence` above the group that was chosen.
        undecided: The symbols of higher groups that the data neither show nor rule out.
        broken: The share of the signal that is seen to break the group, or else 0. It is
            `std(f - g) / std(f)`, for the signal `f` and its average `g` over the group.
            The extreme values of `f` are first compressed by an asinh.
        broken_at_most: The largest such share that the data allow, with 95% confidence.
        coverage: The share of the cell that lies near the points.
        outliers: The rows that were left out as gross errors, counted from 0.
    """

    broken, broken_at_most, coverage, _strain = 0.0, 0.0, 1.0, 0.0
    outliers: np.ndarray = np.zeros(0, dtype=int)
    _cell_hides_rotations = False

    def __str__(self) -> str:
        count = len(self.group.rotations)
        sentences = [f"The data have {self.group.name}, with {count} operations in the cell."]
        if self.undecided:
            names = " or ".join(self.undecided)
            sentences.append(f"They cannot decide on {names}, so the lower is given.")
        if not self.broken and count > 1:
            sentences.append(f"Up to {self.broken_at_most:.1%} of the signal may break it.")
        if self._strain > MIN_REPORTED_STRAIN:
            sentences.append(f"The cell was strained by {self._strain:.1%} to fit it.")
        return " ".join(sentences + self._reservations())

    def _reservations(self) -> list[str]:
        found = []
        if self.broken:
            found.append(
                f"About {self.broken:.0%} of the signal breaks {self.group.name}, and at most "
                f"{self.broken_at_most:.0%}. To keep that part, fit with symmetry_breaking=True."
            )
        if self.coverage < MIN_COVERAGE:
            found.append(
                f"The points cover only {self.coverage:.0%} of the cell, so the group may be too "
                "high or too low. Spread them over all of it."
            )
        if self._cell_hides_rotations:
            found.append(
                "The data repeat in a smaller cell, whose lattice allows rotations that the given "
                "one does not, so the group may be too low. Seek it again in the primitive cell."
            )
        return found


@with_autograd()
def find_group(X: ArrayLike, Y: ArrayLike, cell: ArrayLike, *, robust: bool = True) -> FoundGroup:
    """Find the wallpaper or space group of periodic data, with its origin, by their evidence.

    It finds rotations, mirrors, glides, screws and translations shorter than the cell, as long as
    they map the given cell's lattice onto itself. Where the data cannot decide, it gives the lower
    group and says so. About 150 points suffice in the plane, and 600 in space. A `SymmetryWarning`
    says if the data have the group only roughly, or cover too little of the cell.

    Args:
        X: Fractional points `n x d` for `d` of 2 or 3, scattered or on a grid.
        Y: Their `n` values, which may be noisy.
        cell: A `d x d` matrix whose rows are lattice vectors, or lengths followed by angles.
            It may be a measured one, right to 1% and a degree.
        robust: Leave out gross errors among the values, with an `OutlierWarning`, as `fit` does.
    """
    found = (group_without_outliers if robust else best_group)(X, Y, cell)
    warn_of_outliers(found.outliers, stacklevel=3)
    if reservations := found._reservations():
        warnings.warn(" ".join(reservations), SymmetryWarning, stacklevel=3)
    return found


def group_without_outliers(X: ArrayLike, Y: ArrayLike, cell: ArrayLike) -> FoundGroup:
    """The `best_group` of the rows that are not outliers, with the others in its `outliers`.

    A point has closer neighbours once its symmetry images count. So outliers are sought again
    under the group that was found, and if there are new ones, the group is sought without them.
    """
    data = _checked(X, Y)
    dim = data.x.shape[1]
    periodic = CrystalGroup(np.eye(dim)[None], np.zeros((1, dim)), cell_matrix(cell, dim))
    is_outlier = find_outliers(data, periodic)
    for _ in range(OUTLIER_ROUNDS):
        found = best_group(*data.at(~is_outlier)[:2], cell)
        if len(data.x) > MAX_FOLDED_POINTS or len(found.group.rotations) == 1:
            break
        left_out, is_outlier = is_outlier, find_outliers(data, found.group)
        if not (is_outlier & ~left_out).any():
            break
    found.outliers = data.rows[is_outlier].numpy()
    return found


def best_group(X: ArrayLike, Y: ArrayLike, cell: ArrayLike) -> FoundGroup:
    """`find_group` without its warnings, for callers that print the result themselves."""
    data = _checked(X, Y)
    points, values = data.x.numpy(force=True), data.Y[:, 0].numpy(force=True)
    dim = points.shape[1]
    matrix = cell_matrix(cell, dim)
    x, y = _condensed(points, values, matrix)
    rotations = lattice_rotations(matrix)
    candidate = Candidate(np.eye(dim)[None], np.zeros((1, dim)), [])
    with quiet_numerics(small=len(x) < 300):
        fits = [best := SpectralFit(candidate.exact(matrix), x, y)]
        while step := _step_up(candidate, best, rotations, x, y, fits):
            candidate, best = step
        found = _as_result(best, fits, matrix)
        if best is not fits[0]:
            least, likeliest, found.broken_at_most = best.broken_shares(fits[0].basis)
            found.broken = likeliest if least > MIN_NOISE_STD else 0.0
    found._cell_hides_rotations = _hides_rotations(found.group, rotations)
    found.coverage = covered_share(x.numpy(), matrix)
    return found


def _hides_rotations(group: CrystalGroup, tried: np.ndarray) -> bool:
    """Whether the group's primitive lattice has more rotations than those that were tried."""
    is_centred = len(group.rotations) > len(group.primitive.rotations)
    return is_centred and len(lattice_rotations(group.lattice.cell)) > len(tried)


def _checked(X: ArrayLike, Y: ArrayLike) -> Data:
    shape = as_tensor(unmasked(X), "X").shape
    values = Y.ravel() if np.ma.isMaskedArray(Y) else as_tensor(Y, "Y").ravel()
    if len(shape) != 2 or shape[1] not in (2, 3) or shape[0] != len(values):
        raise ValueError(
            f"X must be `n x 2` or `n x 3`, with `n` values; got {tuple(shape)} and {len(values)}."
        )
    data = read_data(X, values, None, None, shape[1])
    if len(data.Y) and data.Y.max() - data.Y.min() <= 1e-14 * data.Y.abs().max():
        raise ValueError("The values are constant, and so have every group. Give some that differ.")
    return data


def _condensed(x: np.ndarray, y: np.ndarray, cell: np.ndarray) -> tuple[Tensor, Tensor]:
    """At most `MAX_POINTS` distinct points in the cell, and their standardised values."""
    if len(x) > 2 * MAX_POINTS and noise_share(x, y) > MAX_SAMPLED_NOISE_SHARE:
        x, y = local_averages(x, y, cell, MAX_POINTS)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).numpy()
    firsts = np.unique((x[order] % 1).round(6) % 1, axis=0, return_index=True)[1]
    rows = order[np.sort(firsts)[:MAX_POINTS]]
    if len(rows) < MIN_POINTS or not np.ptp(y[rows]):
        raise ValueError(
            f"Finding a group needs {MIN_POINTS} distinct points, whose values differ."
        )
    # Any function of the values has their symmetry. The asinh keeps a few cusps from dominating.
    centred = torch.tensor(y[rows]) - torch.tensor(y[rows]).median()
    warped = (centred / (2 * centred.abs().quantile(0.75)).clamp(min=1e-6 * centred.std())).asinh()
    return torch.tensor(x[rows]), (warped - warped.mean()) / warped.std()


def _step_up(
    candidate: Candidate,
    best: SpectralFit,
    rotations: np.ndarray,
    x: Tensor,
    y: Tensor,
    fits: list[SpectralFit],
) -> tuple[Candidate, SpectralFit] | None:
    """The first supergroup that decisively beats `best`, if any. Each trial is added to `fits`."""
    operations = scored_operations(*best.series(), rotations)
    for larger in supergroups(candidate, operations, SUPERGROUPS_PER_STEP):
        with suppress(SymmetryError):  # noisy operations that close into no group
            group = larger.exact(best.group.cell.numpy())
            fit = SpectralFit(group, x, y, best.parameters, WARM_START_STEPS)
            fits.append(fit)
            if fit.log_evidence > best.log_evidence - MAX_ORIGIN_GAIN * len(x):
                fit.with_best_origin()
            if fit.log_evidence > best.log_evidence + DECISIVE_LOG_EVIDENCE:
                return _on_fitted_origin(larger, fit), fit
    return None


def _on_fitted_origin(candidate: Candidate, fit: SpectralFit) -> Candidate:
    moved = fit.moved_group()
    generators = [
        Operation(R, t + fit.shift - R @ fit.shift, s) for R, t, s in candidate.generators
    ]
    return Candidate(moved.rotations.numpy(), moved.translations.numpy(), generators)


def _as_result(best: SpectralFit, fits: list[SpectralFit], cell: np.ndarray) -> FoundGroup:
    rows = [
        (f.group.name, len(f.group.rotations), f.log_evidence - best.log_evidence) for f in fits
    ]
    table = pd.DataFrame(rows, columns=["group", "operations", "log_evidence"])
    table = table.sort_values("log_evidence", ascending=False, ignore_index=True)
    is_higher = table["operations"] > len(best.group.rotations)
    is_undecided = is_higher & (table["log_evidence"] > MIN_UNDECIDED_LOG_EVIDENCE)
    moved = best.moved_group()
    ideal, strain = symmetrize_cell(cell, moved.rotations.numpy())
    group = CrystalGroup(moved.rotations, moved.translations, ideal)
    found = FoundGroup(group, table, table["group"][is_undecided].unique().tolist())
    found._strain = strain
    return found
