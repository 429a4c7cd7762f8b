"""The main cell of an image and any weak superlattice that it has."""

import itertools
import warnings

import numpy as np
from scipy.spatial.distance import cdist

from invariant_gp.errors import SymmetryError, SymmetryWarning
from invariant_gp.images.groups import MAX_BROKEN_SHARE, Spectrum, share_limit
from invariant_gp.images.lattice_fit import LatticeFit
from invariant_gp.images.region import grain_pixels, hot_pixels
from invariant_gp.images.superlattices import MIN_CELLS, Remainder, Superlattice, direct_cell
from invariant_gp.models.group_finding import cells, indexing
from invariant_gp.models.group_finding.indexing import Peaks
from invariant_gp.models.group_finding.peaks import bragg_peaks

NOISE_SAMPLES = 8  # enough to know the noise's power in a few dozen reflections to 10%
# If the strongest reflection covers less than this share of the frame, only its grain is fitted.
MIN_SINGLE_GRAIN_SHARE = 0.75
LAST_ROUNDS = 3  # of `LatticeFit.refine`, once the cell is settled
# A peak is a satellite if it is nearer to a stronger one than this share of the strongest peak's
# frequency. That distance corresponds to a modulation over 7 of the strongest peak's periods.
SATELLITE_DISTANCE = 0.15
# These three limit the search for a lattice near a rough cell that the user gave.
MAX_ROUGH_STRAIN = 0.12  # by which that cell may be wrong; `fit_image` promises to allow 10%
MAX_ROUGH_ORDER = 6  # the highest Miller index that is tried for a peak
ROUGH_PEAKS = 10  # two reflections are sought among this many of the strongest peaks


def fit_lattice(
    image: np.ndarray,
    is_seen: np.ndarray,
    pixel: np.ndarray,
    rough: np.ndarray | None,
    finds_crystal: bool,
) -> tuple[LatticeFit, Superlattice | None]:
    """The fit on the main cell, and any weak superlattice. Both are in pixels.

    The fit begins with the smallest cell that the strongest peaks give. A larger cell must show in
    the residual of the straightened image, and in all parts of the crystal, so that neither a
    distortion nor a second grain is mistaken for one. It becomes the main cell if its share of the
    contrast exceeds `share_limit`, as for any other symmetry. A `rough` cell, in the unit of
    `pixel`, is never enlarged.
    """
    is_seen = is_seen & ~hot_pixels(image, is_seen)
    cell, reflections, evidence = _first_lattice(image, is_seen, pixel, rough)
    area = grain_pixels(image, is_seen, reflections[0]) if finds_crystal else None
    if area is not None and area[is_seen].mean() < MIN_SINGLE_GRAIN_SHARE:
        cell, reflections, evidence = _first_lattice(image, area & is_seen, pixel, rough)
    elif area is not None:
        area[:] = True
    fit = LatticeFit(image, is_seen, cell, reflections, area)
    larger = (rest := Remainder(fit)).superlattice()
    while rough is None and larger and _is_strong(larger, fit, pixel):
        fit = LatticeFit(image, is_seen, larger.cell, reflections, area)
        larger = (rest := Remainder(fit)).superlattice()
    if larger and larger.share > MAX_BROKEN_SHARE:
        _warn(f"{larger.share:.0%} of the signal does not repeat with the given cell. Check it.")
    fit.refine(LAST_ROUNDS)
    if evidence < cells.DECISIVE_LOG_EVIDENCE:
        # A fitted distortion can make noise look periodic, so test the original pixel positions.
        flat = (image - fit.background)[fit.is_used]
        cells.check_repeats(np.argwhere(fit.is_used)[:, ::-1], flat, fit.cell, evidence)
    if rest.unexplained_share() > np.hypot(MAX_BROKEN_SHARE, larger.share if larger else 0):
        _report_other_peaks(Remainder(fit, is_smoothed=False), refuses=rough is None)
    return fit, larger


def _first_lattice(
    image: np.ndarray, is_seen: np.ndarray, pixel: np.ndarray, rough: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The cell of the strongest peaks, two of its reflections, and its log evidence."""
    x, y, sides = cells.in_unit_cube(np.argwhere(is_seen)[:, ::-1], image[is_seen])
    peaks = Peaks(*bragg_peaks(x, y, sides))
    if rough is None:
        radius = SATELLITE_DISTANCE * float(np.linalg.norm(peaks.frequencies[:1] / sides))
        main = _without_satellites(peaks, sides, radius)
        lattices, evidence = cells.indexed(main, sides, radius)
        # If the strongest peak needs a cell twice the first, take that without further tests.
        areas = np.abs(np.linalg.det(lattices))
        small = [each for each, area in zip(lattices, areas, strict=True) if area > areas[0] / 2.5]
        holding = (each for each in small if indexing.are_on(peaks.frequencies[0], each))
        reciprocal = next(holding, lattices[0])
    else:
        reciprocal, evidence = _lattice_near(rough, peaks, sides * pixel), np.inf
    if np.linalg.norm(reciprocal, axis=1).min() < MIN_CELLS:
        raise SymmetryError(f"The image shows no lattice, or too few cells. {cells.NO_LATTICE}")
    reflections = _strongest_pair(reciprocal, peaks) / sides
    return direct_cell(reciprocal, sides), reflections, evidence


def _is_strong(larger: Superlattice, fit: LatticeFit, pixel: np.ndarray) -> bool:
    return larger.share > share_limit(spectrum_of(fit), fit.cell * pixel)


def _report_other_peaks(rest: Remainder, refuses: bool) -> None:
    """Refuse an image with a second lattice, or warn of peaks that the fit does not explain."""
    share = rest.unexplained_share()
    if refuses and 1 - share**2 < cells.MIN_INDEXED:
        remedy = "Antiphase domains do that too. Select a single domain, or give a rough cell."
        raise SymmetryError(f"{cells.SEVERAL_LATTICES} {remedy}")
    if share > MAX_BROKEN_SHARE:
        _warn(
            f"{share:.0%} of the signal is in peaks off the lattice. The cell is wrong, or the "
            "image has another lattice, or domains. Choose a region, or give a rough cell."
        )


def _warn(message: str) -> None:
    warnings.warn(message, SymmetryWarning, stacklevel=4)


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


def _without_satellites(peaks: Peaks, sides: np.ndarray, radius: float) -> Peaks:
    """The peaks without those close beside a stronger one, which a wavy distortion causes."""
    frequencies = peaks.frequencies / sides
    gaps = np.minimum(cdist(frequencies, frequencies), cdist(frequencies, -frequencies))
    return peaks.at(~np.tril(gaps < radius, -1).any(1))


def _strongest_pair(reciprocal: np.ndarray, peaks: Peaks) -> np.ndarray:
    """The frequencies of the strongest reflection, and of a strong one in another direction."""
    is_on = indexing.are_on(peaks.frequencies, reciprocal)
    nodes = indexing.miller_indices(peaks.frequencies[is_on], reciprocal) @ reciprocal
    lengths = np.linalg.norm(nodes, axis=1).clip(min=1)
    across = np.abs(nodes @ [nodes[0, 1], -nodes[0, 0]]) / lengths / lengths[0]
    return nodes[[0, (peaks.powers[is_on] * across**2).argmax()]]


def _lattice_near(rough: np.ndarray, peaks: Peaks, sides: np.ndarray) -> np.ndarray:
    """The reciprocal lattice with the most evidence among those close to the `rough` cell."""
    span = range(-MAX_ROUGH_ORDER, MAX_ROUGH_ORDER + 1)
    indices = np.array(list(itertools.product(span, repeat=2)))
    lengths = np.linalg.norm(indices @ np.linalg.inv(rough).T, axis=1)
    strongest, trials = peaks.frequencies[:ROUGH_PEAKS], []
    ratios = lengths / np.linalg.norm(strongest / sides, axis=1)[:, None]
    choices = [indices[np.abs(row - 1) < MAX_ROUGH_STRAIN] for row in ratios]
    for first, second in itertools.combinations(range(len(strongest)), 2):
        pairs = np.array(list(itertools.product(choices[first], choices[second]))).reshape(-1, 2, 2)
        bases = np.linalg.solve(
            pairs[np.abs(np.linalg.det(pairs)) > 0.5], strongest[[first, second]]
        )
        strains = np.abs(np.linalg.svd(rough.T @ (bases / sides)).S - 1).max(1)
        trials += [(b, s) for b, s in zip(bases, strains, strict=True) if s < MAX_ROUGH_STRAIN]
    if not trials:
        raise SymmetryError(
            f"No lattice within {MAX_ROUGH_STRAIN:.0%} of the given cell fits the image's peaks. "
            "Give it in angstroms if the pixel size is known, and else in pixels; or leave it out."
        )

    def score(trial: tuple[np.ndarray, float]) -> float:
        """The log evidence, with a prior that puts the strain limit at 4 standard deviations."""
        lattice = indexing.fitted(trial[0], peaks)
        return indexing.log_evidence(lattice, peaks) - (4 * trial[1] / MAX_ROUGH_STRAIN) ** 2 / 2

    return indexing.fitted(max(trials, key=score)[0], peaks)
