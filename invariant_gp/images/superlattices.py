"""Finding a larger cell from the peaks in the residual of a lattice fit."""

from typing import NamedTuple

import numpy as np

from invariant_gp.images.lattice_fit import LatticeFit
from invariant_gp.images.motif import Waves, at_indices
from invariant_gp.models.group_finding import indexing
from invariant_gp.models.group_finding.cells import FEW_CELLS_ACROSS, standard_cell
from invariant_gp.models.group_finding.indexing import Peaks
from invariant_gp.models.group_finding.peaks import bragg_peaks

MIN_CELLS = 2.6  # across the crystal; three are needed, and this allows for the cell's error
MIN_CORRELATION = 0.8  # of a superlattice's reflections between two halves of the crystal
# Once a cell explains this share of the power that the largest candidate does, it is not enlarged
# further in the same step.
SUFFICIENT_POWER_SHARE = 0.9
# A larger cell must explain this share of the power in the residual's peaks, since defects give
# many peaks, some of which fit by chance.
MIN_POWER_SHARE = 1 / 3
HEXAGONAL_COSINE = 0.42  # cos(65 degrees); a reduced cell with a smaller angle counts as hexagonal


class Superlattice(NamedTuple):
    """A larger `cell`, and the `share` of the image's RMS contrast that repeats only with it."""

    cell: np.ndarray
    share: float


def direct_cell(reciprocal: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The reduced cell; if it is about hexagonal, with the usual angle of 120 degrees."""
    a, b = standard_cell(np.linalg.inv(reciprocal).T * sides)
    is_hexagonal = a @ b > HEXAGONAL_COSINE * np.linalg.norm(a) * np.linalg.norm(b)
    return np.array([a, b - a if is_hexagonal else b])


class Remainder:
    """The straightened image minus the background and the motif, and its Bragg peaks.

    Args:
        fit: The fit.
        is_smoothed: Whether to straighten by the slow part of the displacements alone. The full
            displacements would absorb a superlattice that shifts atoms.
    """

    def __init__(self, fit: LatticeFit, is_smoothed: bool = True) -> None:
        self._fit, self._points = fit, fit.smoothed_points() if is_smoothed else fit.points
        waves = Waves(fit.cell, self._points @ np.linalg.inv(fit.cell))
        flat = fit.image - fit.background
        change = waves.coefficients(flat - waves.values(fit.coefficients), fit.is_used)
        self._values = flat - waves.values(fit.coefficients + change)
        self._motif_power = np.linalg.norm(fit.significant_coefficients()) ** 2

        points = self._points[fit.is_used]
        self._sides = np.ptp(points, axis=0)
        x = (points - points.min(0)) / self._sides - 0.5
        frequencies, powers = bragg_peaks(x, self._values[fit.is_used], self._sides)
        self._reciprocal = np.linalg.inv(fit.cell).T * self._sides
        window = (np.cos(np.pi * x) ** 2).prod(1).sum()
        peaks = Peaks(frequencies, powers / window**2)  # in the unit of the motif's coefficients
        self._peaks = peaks.at(~indexing.are_on(frequencies, self._reciprocal))

    def unexplained_share(self) -> float:
        """The share of the RMS contrast that is in peaks off the lattice."""
        return self._share(2 * self._peaks.powers.sum())  # only one of each pair is listed

    def superlattice(self) -> Superlattice | None:
        """The largest cell that the peaks give evidence for, and that holds across the crystal."""
        strongest = np.abs(self._fit.coefficients).max() ** 2
        lattices = indexing.refinements(self._reciprocal, self._peaks, strongest, self._sides)[0]
        frequencies, powers = self._peaks
        are_on = np.array([indexing.are_on(frequencies, lattice) for lattice in lattices])
        last = int(np.argmax(are_on @ powers >= SUFFICIENT_POWER_SHARE * (are_on[-1] @ powers)))
        min_power = MIN_POWER_SHARE * powers.sum()
        steps = [s for s in range(last, 0, -1) if are_on[s] @ powers > min_power]
        trials = [(lattices[step], frequencies[are_on[step]]) for step in steps]
        for lattice, reflections in trials + self._doublings():
            is_repeated = np.linalg.norm(lattice, axis=1).min() > MIN_CELLS
            if is_repeated and (found := self._confirmed(lattice, reflections)):
                return found
        return None

    def _doublings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The three doubled cells and their first reflections, which a small crystal may hide."""
        if np.linalg.norm(self._reciprocal, axis=1).min() > FEW_CELLS_ACROSS:
            return []
        nodes = np.indices((5, 5)).reshape(2, -1).T - 2
        bases = np.array([[[0.5, 0], [0, 1]], [[0, 0.5], [1, 0]], [[0.5, 0.5], [0.5, -0.5]]])
        return [(b @ self._reciprocal, (nodes + b[0]) @ self._reciprocal) for b in bases]

    def _confirmed(self, reciprocal: np.ndarray, reflections: np.ndarray) -> Superlattice | None:
        """The superlattice, if its reflections agree between the halves of the crystal.

        Mains interference, an alias from resampling or a second grain can give a peak near one of
        its reflections. Its phase then differs between the two halves.
        """
        fit, cell = self._fit, direct_cell(reciprocal, self._sides)
        frequencies = reflections / self._sides
        indices = np.unique((frequencies @ cell.T).round().astype(int), axis=0)
        waves = Waves(cell, self._points @ np.linalg.inv(cell))
        # The share counts the weak reflections too, as far out as there are significant ones.
        seen = np.vstack([frequencies, fit.waves.frequencies[fit.significant_coefficients() != 0]])
        is_counted = (
            np.linalg.norm(waves.frequencies, axis=-1) <= np.linalg.norm(seen, axis=1).max()
        )
        powers = []
        for places in np.moveaxis(self._points, -1, 0):
            is_first = places < np.median(places[fit.is_used])
            masks = fit.is_used & is_first, fit.is_used & ~is_first
            halves = np.array([waves.coefficients(self._values, mask) for mask in masks])
            first, second = at_indices(halves, indices)
            sizes = np.linalg.norm(first) * np.linalg.norm(second)
            if np.vdot(first, second).real <= MIN_CORRELATION * sizes:
                return None
            powers.append(np.vdot(*halves[:, is_counted]).real)  # the halves share no noise
        return Superlattice(cell, self._share(max(np.mean(powers), 0)))

    def _share(self, power: float) -> float:
        return float(np.sqrt(power / (power + self._motif_power)))
