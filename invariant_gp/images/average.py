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

# Tilt and aberrations break a real image's symmetry by a few percent.
TOLERATED = 0.06  # of the spread
BACKGROUND_WIDTH = 1.0  # of the longest cell vector; the lattice's waves pass it at 3e-9
BINS = 24  # along a cell, for a rough average that keeps the lattice out of the background
FOLDED_PIXELS, SIGN_TRIALS = 200_000, 6  # enough to measure a breaking of 1% in a usual image
USUAL_SHARE = 0.97  # of the pixels, whose residuals are noise
OUTLYING = 6.0  # times the largest of those; even single counts hardly ever reach so far
FEW_OUTLIERS = 1e-3  # of the pixels; clipping them is enough for the cell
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
    if np.isnan(image).all():
        raise ValueError("Every pixel of the image is NaN or transparent.")
    rows, columns = np.indices(image.shape)
    points = pixel_size * np.dstack([columns, len(image) - 1 - rows])
    is_used = ~np.isnan(image)
    for _ in range(2):  # outliers show only once there is a cell, and they have biased that one
        cell = find_cell(points[is_used], image[is_used])
        fractions, lengths = points @ np.linalg.inv(cell), np.linalg.norm(cell, axis=1) / pixel_size
        flat, is_seen = _without_background(image, fractions, BACKGROUND_WIDTH * lengths.max())
        if is_seen.sum() > (1 - FEW_OUTLIERS) * is_used.sum():
            break
        is_used = is_seen
    x, y = fractions[is_seen], flat[is_seen]
    found = best_group(*local_averages(x, y, cell, MOST_POINTS), cell, TOLERATED)

    group, residual = found.group, np.full_like(image, np.nan)
    most = int(np.clip(lengths.prod() / len(group.rotations), 64, MOST_FUNCTIONS))
    first_fit = fit_chunks([(x, y)], group, max_functions=most)
    rough = first_fit.mean_at(torch.tensor(x))[:, 0].numpy(force=True)
    residual[is_seen] = y - rough
    variances = _noise_variances(residual, rough, max(2, round(lengths.min() / BLOCKS_IN_CELL)))
    models = [
        fit_chunks([(x, y, variances)], group, nu=nu, max_functions=most) for nu in (2.5, math.inf)
    ]
    model = max(models, key=lambda model: model.log_evidence().item())
    everywhere = model.mean_at(torch.tensor(fractions).view(-1, 2)).numpy(force=True)
    residual = flat - everywhere.reshape(image.shape)
    found.broken, found.broken_at_most = _broken_shares(x, residual[is_seen], cell, rough.std())
    found._remedy = "The average and its error bar leave that part out."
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


def _without_background(
    image: np.ndarray, fractions: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The image less the slow variation of what does not repeat; and which pixels to fit.

    Those are the ones that are neither NaN nor far from their equivalents, as a scale bar is.
    """
    bins, is_seen = (fractions % 1 % 1 * BINS).astype(int) @ [BINS, 1], ~np.isnan(image)
    background = np.zeros_like(image)
    for _ in range(3):  # each pass removes more of a slope at the edges
        flat = image - background
        counts = np.bincount(bins[is_seen], minlength=BINS**2).clip(min=1)
        rest = flat - (np.bincount(bins[is_seen], flat[is_seen], BINS**2) / counts)[bins]
        usual = np.nanquantile(np.abs(rest), USUAL_SHARE)
        is_seen = np.abs(rest) <= OUTLYING * usual + 1e-9 * np.nanstd(image)
        sums, weights = (
            ndimage.gaussian_filter(np.where(is_seen, part, 0.0), width, mode="constant")
            for part in (rest.clip(-usual, usual), 1.0)
        )
        background += sums / weights.clip(min=1e-12)
    return image - (background - background[is_seen].mean()), is_seen


def _noise_variances(residual: np.ndarray, means: np.ndarray, block: int) -> np.ndarray:
    """The seen pixels' variances: linear in their means, as for counts.

    A detector's blur or a scan's drift makes neighbours err alike. They are then raised by the
    factor by which the sums over blocks of pixels scatter more than independent ones would.
    """
    squares = residual[~np.isnan(residual)] ** 2 + (1e-6 * means.std()) ** 2
    scores = (means - means.mean()) / means.std()
    linear = squares.mean() + (squares * scores).mean() * scores
    variances = linear.clip(LEAST_VARIANCE * squares.mean())
    sums = ndimage.uniform_filter(np.nan_to_num(residual), block, mode="constant") * block
    return variances * max(1.0, (sums**2).sum() / squares.sum())
