"""From a micrograph to its cell, its wallpaper group and its average over all cells."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from invariant_gp.models.fitting import fit_chunks
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.group_finding.averages import local_averages
from invariant_gp.models.group_finding.cells import find_cell
from invariant_gp.models.group_finding.evidence import FORGIVEN
from invariant_gp.models.group_finding.search import MOST_POINTS, FoundGroup, best_group

TOLERATED = (
    0.06  # of the spread: tilt and aberrations break a real image's symmetry by a few percent
)
BACKGROUND_WIDTH = 1.0  # of the longest cell vector; the lattice's waves pass it at 3e-9
BINS = 24  # along a cell, for a rough average that keeps the lattice out of the background
FOLDED_PIXELS, SIGN_TRIALS = 200_000, 6  # enough to measure a breaking of 1% in a usual image
MOST_FUNCTIONS = 1024
LEAST_VARIANCE = 0.1  # of the mean noise, so that no dark pixel outweighs the rest
BLOCKS_IN_CELL = 8  # along its side; noise is taken to be independent between such blocks


class Average(NamedTuple):
    """What an image shows.

    Attributes:
        cell: The measured lattice vectors. `x` runs to the right, and `y` up from the last row.
        found: The group, on the fractional points of that cell.
        model: The average, without the background's variation.
        residual: The image less the background and the average, `rows x columns`.
    """

    cell: np.ndarray
    found: FoundGroup
    model: FourierGP
    residual: np.ndarray


def average_image(image: np.ndarray, pixel_size: float = 1.0) -> Average:
    """Find the cell and the group of `rows x columns` pixels, and fit all that are not NaN."""
    is_seen = ~np.isnan(image)
    rows, columns = is_seen.nonzero()
    points = pixel_size * np.column_stack([columns, len(image) - 1 - rows])
    cell = find_cell(points, image[is_seen])
    x, lengths = points @ np.linalg.inv(cell), np.linalg.norm(cell, axis=1) / pixel_size
    y = _without_background(image, x, BACKGROUND_WIDTH * lengths.max())
    found = best_group(*local_averages(x, y, cell, MOST_POINTS), cell, TOLERATED)

    group, residual = found.group, np.full_like(image, np.nan)
    most = int(np.clip(lengths.prod() / len(group.rotations), 64, MOST_FUNCTIONS))
    rough = (
        fit_chunks([(x, y)], group, max_functions=most)
        .mean_at(torch.tensor(x))[:, 0]
        .numpy(force=True)
    )
    residual[is_seen] = y - rough
    variances = _noise_variances(residual, rough, max(2, round(lengths.min() / BLOCKS_IN_CELL)))
    models = [
        fit_chunks([(x, y, variances)], group, nu=nu, max_functions=most) for nu in (2.5, math.inf)
    ]
    model = max(models, key=lambda model: model.log_evidence().item())
    residual[is_seen] = y - model.mean_at(torch.tensor(x))[:, 0].numpy(force=True)
    found.broken, found.broken_at_most = _broken_shares(x, residual[is_seen], cell, rough.std())
    return Average(cell, found, model, residual)


def _broken_shares(
    x: np.ndarray, residuals: np.ndarray, cell: np.ndarray, spread: float
) -> tuple[float, float]:
    """The share of the spread that is seen to break the group, or 0; and the most that may.

    That part is the residuals' average over the cells. Giving each cell a random sign cancels it,
    and leaves what noise and defects add to such an average.
    """
    random = np.random.default_rng(0)
    rows = random.permutation(len(x))[:FOLDED_PIXELS]
    cells = np.floor(x[rows] - np.floor(x.min(0))).astype(int)
    signs = [1, *random.choice([-1, 1], (SIGN_TRIALS, *(cells.max(0) + 1)))[:, *cells.T]]
    averages = (
        local_averages(x[rows], sign * residuals[rows], cell, MOST_POINTS)[1] for sign in signs
    )
    seen, *by_chance = (np.mean(values**2) / spread**2 for values in averages)
    excess, error = max(seen - np.mean(by_chance), 0), np.std(by_chance, ddof=1)
    is_broken = excess > max(4 * error, FORGIVEN**2)
    return math.sqrt(excess) if is_broken else 0.0, math.sqrt(excess + 2 * error)


def _without_background(image: np.ndarray, x: np.ndarray, width: float) -> np.ndarray:
    """The seen pixels, less the slow variation of what does not repeat from cell to cell."""
    is_seen = ~np.isnan(image)
    values, bins = image[is_seen], (x % 1 % 1 * BINS).astype(int) @ [BINS, 1]
    weights = ndimage.gaussian_filter(is_seen * 1.0, width, mode="constant")[is_seen]
    background, spread = np.zeros_like(values), np.zeros_like(image)
    for _ in range(3):  # each pass removes more of a slope at the edges
        flat = values - background
        spread[is_seen] = flat - (np.bincount(bins, flat) / np.bincount(bins).clip(min=1))[bins]
        background += ndimage.gaussian_filter(spread, width, mode="constant")[is_seen] / weights
    return values - (background - background.mean())


def _noise_variances(residual: np.ndarray, means: np.ndarray, block: int) -> np.ndarray:
    """The seen pixels' variances: linear in their means, as for counts.

    A detector's blur or a scan's drift makes neighbours err alike. They are then raised by the
    factor by which the sums over blocks of pixels scatter more than independent ones would.
    """
    squares = residual[~np.isnan(residual)] ** 2 + (1e-6 * means.std()) ** 2
    scores = (means - means.mean()) / means.std()
    variances = (squares.mean() + (squares * scores).mean() * scores).clip(
        LEAST_VARIANCE * squares.mean()
    )
    sums = ndimage.uniform_filter(np.nan_to_num(residual), block, mode="constant") * block
    return variances * max(1.0, (sums**2).sum() / squares.sum())
