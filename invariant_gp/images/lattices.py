"""The main cell of an image and any weak superlattice that it has."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.images.groups import MAX_BROKEN_SHARE, Spectrum, share_limit
from invariant_gp.images.lattice_fit import LatticeFit
from invariant_gp.images.motif import Waves, at_indices
from invariant_gp.models.group_finding import cells, indexing
from invariant_gp.models.group_finding.indexing import Peaks
from invariant_gp.models.group_finding.peaks import bragg_peaks

NOISE_SAMPLES = 8  # enough to know the noise's power in a few dozen reflections to 10%
MAX_HELD_OUT_MISFIT = 0.5  # of a superlattice's power, by which two halves of the image may differ
SATELLITE_DISTANCE = 0.15  # of the strongest peak's frequency: a modulation over 7 of its periods
HEXAGONAL_COSINE = 0.42  # of 65 degrees
ROUGH_ERROR = 0.12  # the strain by which a rough cell may be off
ROUGH_ORDER = 6  # the highest index in a rough cell that one of the strongest peaks may have
ROUGH_PEAKS = 10  # the strongest, among which two reflections of a rough cell are sought


class Superlattice(NamedTuple):
    """A larger `cell`, and the `share` of the image's spread that repeats only with it."""

    cell: np.ndarray
    share: float


def fit_lattice(
    image: np.ndarray,
    is_seen: np.ndarray,
    pixel: np.ndarray,
    rough: np.ndarray | None,
    finds_crystal: bool,
) -> tuple[LatticeFit, Superlattice | None]:
    """The fit on the main cell, and any weak superlattice. Both are in pixels.

    A translation counts as any other operation does: the main cell is the smallest that is broken
    by less than `share_limit`. A `rough` cell, in the unit of `pixel`, chooses it instead.
    """
    points = np.argwhere(is_seen)[:, ::-1]
    x, y, sides = cells.in_unit_cube(points, image[is_seen])
    peaks = Peaks(*bragg_peaks(x, y, sides))
    if rough is None:
        reciprocal, evidence = _main_lattice(peaks, sides)
    else:
        reciprocal, evidence = _near(rough, peaks, sides * pixel), np.inf
    cell = _direct_cell(reciprocal, sides)
    reflections = _strongest_pair(reciprocal, peaks) / sides
    fit = LatticeFit(image, is_seen, cell, reflections, finds_crystal)
    if evidence < cells.DECISIVE:
        # A fitted distortion can make noise look periodic, so test the original pixel positions.
        flat = (image - fit.background)[fit.is_used]
        cells.check_repeats(np.argwhere(fit.is_used)[:, ::-1], flat, fit.cell, evidence)
    larger = _superlattice(fit, refuses=rough is None)
    if (
        rough is None
        and larger is not None
        and larger.share > share_limit(spectrum_of(fit), fit.cell * pixel)
    ):
        return LatticeFit(image, is_seen, larger.cell, reflections, finds_crystal), None
    return fit, larger


def spectrum_of(fit: LatticeFit) -> Spectrum:
    """The motif's coefficients, and samples of their noise.

    Giving each cell a random sign cancels all that repeats, and leaves what noise and defects add.
    """
    places = np.floor(fit.points @ np.linalg.inv(fit.cell)).astype(int)
    u, v = np.moveaxis(places - places.min((0, 1)), -1, 0)
    signs = np.random.default_rng(0).choice([-1, 1], (NOISE_SAMPLES, u.max() + 1, v.max() + 1))
    residual = fit.residual
    noise = [fit.waves.coefficients(sign[u, v] * residual, fit.is_used) for sign in signs]
    return Spectrum(fit.coefficients, np.array(noise))


def _direct_cell(reciprocal: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The reduced cell; if it is about hexagonal, with the usual angle of 120 degrees."""
    a, b = cells.standard_cell(np.linalg.inv(reciprocal).T * sides)
    is_hexagonal = a @ b > HEXAGONAL_COSINE * np.linalg.norm(a) * np.linalg.norm(b)
    return np.array([a, b - a if is_hexagonal else b])


def _main_lattice(peaks: Peaks, sides: np.ndarray) -> tuple[np.ndarray, float]:
    """The coarsest reciprocal lattice that has nearly all the power; and the log evidence.

    A wavy distortion gives each reflection satellites, which a large cell would index too. They
    are left to the displacement field here. If it cannot explain them, the residual shows them.
    """
    frequencies = peaks.frequencies / sides
    radius = SATELLITE_DISTANCE * np.linalg.norm(frequencies[:1])
    gaps = np.minimum(cdist(frequencies, frequencies), cdist(frequencies, -frequencies))
    peaks = peaks.at(~np.tril(gaps < radius, -1).any(1))
    lattices, evidence = cells.indexed(peaks, sides)

    def power_near(lattice: np.ndarray) -> float:
        misses = peaks.frequencies - indexing.miller_indices(peaks.frequencies, lattice) @ lattice
        is_satellite = np.linalg.norm(misses / sides, axis=1) < radius
        return peaks.powers @ (is_satellite | indexing.are_on(peaks.frequencies, lattice))

    total = peaks.powers @ indexing.are_on(peaks.frequencies, lattices[-1])
    enough = (1 - MAX_BROKEN_SHARE**2) * total
    return next(each for each in lattices if power_near(each) >= enough), evidence


def _strongest_pair(reciprocal: np.ndarray, peaks: Peaks) -> np.ndarray:
    """The frequencies of the strongest reflection, and of a strong one well off its line."""
    is_on = indexing.are_on(peaks.frequencies, reciprocal)
    nodes = indexing.miller_indices(peaks.frequencies[is_on], reciprocal) @ reciprocal
    lengths = np.linalg.norm(nodes, axis=1).clip(min=1)
    across = np.abs(nodes @ [nodes[0, 1], -nodes[0, 0]]) / lengths / lengths[0]
    return nodes[[0, (peaks.powers[is_on] * across**2).argmax()]]


def _near(rough: np.ndarray, peaks: Peaks, sides: np.ndarray) -> np.ndarray:
    """The reciprocal lattice with the most evidence among those that about have a given cell."""
    span = range(-ROUGH_ORDER, ROUGH_ORDER + 1)
    indices = np.array(list(itertools.product(span, repeat=2)))
    lengths = np.linalg.norm(indices @ np.linalg.inv(rough).T, axis=1)
    strongest, trials = peaks.frequencies[:ROUGH_PEAKS], []
    ratios = lengths / np.linalg.norm(strongest / sides, axis=1)[:, None]
    choices = [indices[np.abs(row - 1) < ROUGH_ERROR] for row in ratios]
    for first, second in itertools.combinations(range(len(strongest)), 2):
        pairs = np.array(list(itertools.product(choices[first], choices[second]))).reshape(-1, 2, 2)
        bases = np.linalg.solve(
            pairs[np.abs(np.linalg.det(pairs)) > 0.5], strongest[[first, second]]
        )
        strains = np.abs(np.linalg.svd(rough.T @ (bases / sides)).S - 1).max(1)
        trials += [(b, s) for b, s in zip(bases, strains, strict=True) if s < ROUGH_ERROR]
    if not trials:
        raise SymmetryError(
            f"No lattice within {ROUGH_ERROR:.0%} of the given cell fits the image's peaks. Give "
            "it in angstroms if the pixel size is known, and else in pixels; or leave it out."
        )

    def score(trial: tuple[np.ndarray, float]) -> float:
        """The log evidence, under a prior that takes the largest strain for four deviations."""
        lattice = indexing.fitted(trial[0], peaks)
        return indexing.log_evidence(lattice, peaks) - (4 * trial[1] / ROUGH_ERROR) ** 2 / 2

    return indexing.fitted(max(trials, key=score)[0], peaks)


def _superlattice(fit: LatticeFit, refuses: bool) -> Superlattice | None:
    """The larger cell that the residual's peaks call for, once the lattice is straightened."""
    points, residual = fit.points[fit.is_used], fit.residual[fit.is_used]
    sides = np.ptp(points, axis=0)
    x = (points - points.min(0)) / sides - 0.5
    peaks = Peaks(*bragg_peaks(x, residual, sides))
    powers = np.abs(fit.coefficients * (np.cos(np.pi * x) ** 2).prod(1).sum()) ** 2
    reciprocal = np.linalg.inv(fit.cell).T * sides
    finest = indexing.refinements(reciprocal, peaks, powers.max(), sides).lattices[-1]
    stray = peaks.powers @ ~indexing.are_on(peaks.frequencies, finest)
    indexed_share = 1 - stray / (stray + powers.sum() / 2)  # the motif has each peak twice
    if indexed_share < cells.LEAST_INDEXED:
        if refuses:
            remedy = "Choose a region with one, or give its rough cell."
            raise SymmetryError(f"{cells.SEVERAL_LATTICES} {remedy}")
        warnings.warn(
            f"The given cell explains only {indexed_share:.0%} of the power of the image's peaks. "
            "It is wrong, or there is another lattice as well.",
            SymmetryWarning,
            stacklevel=4,
        )
    if finest is reciprocal:
        return None
    is_new = indexing.are_on(peaks.frequencies, finest)
    is_new &= ~indexing.are_on(peaks.frequencies, reciprocal)
    return _confirmed(fit, _direct_cell(finest, sides), peaks.frequencies[is_new] / sides)


def _confirmed(fit: LatticeFit, cell: np.ndarray, frequencies: np.ndarray) -> Superlattice | None:
    """The superlattice, if its reflections in each half of the crystal predict the other half.

    Mains interference, or an alias from resampling, can give a peak near a superlattice's
    reflection. Its phase then differs between the two halves.
    """
    points, residual = fit.points, fit.residual
    waves = Waves(cell, points @ np.linalg.inv(cell))
    indices = np.unique((frequencies @ cell.T).round().astype(int), axis=0)

    # The share counts the weak reflections too, as far out as the motif has any.
    reach = np.linalg.norm(
        fit.waves.frequencies[fit.significant_coefficients() != 0], axis=-1
    ).max()
    in_main_cell = waves.frequencies @ fit.cell.T
    is_new = np.abs(in_main_cell - in_main_cell.round()).max(-1) > 0.5 / indexing.LARGEST_INDEX**2
    is_new &= np.linalg.norm(waves.frequencies, axis=-1) <= reach
    powers = []
    for places in np.moveaxis(points, -1, 0):
        is_first = places < np.median(places[fit.is_used])
        halves = np.array(
            [waves.coefficients(residual, fit.is_used & h) for h in (is_first, ~is_first)]
        )
        first, second = at_indices(halves, indices)
        if np.linalg.norm(first - second) ** 2 >= MAX_HELD_OUT_MISFIT * np.vdot(first, second).real:
            return None
        powers.append(np.vdot(*halves[:, is_new]).real)  # the halves share no noise
    power = max(float(np.mean(powers)), 0.0)
    of_motif = np.linalg.norm(fit.significant_coefficients()) ** 2
    return Superlattice(cell, float(np.sqrt(power / (power + of_motif))))
