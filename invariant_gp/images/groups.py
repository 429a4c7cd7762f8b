"""How far a motif is from each wallpaper group, and which of them to choose.

For `f(x) = sum of c_h exp(2 pi i h.x)`, the average over a group's operations `(R, t)` has the
coefficients `mean of c_hR exp(-2 pi i h.t)`. The *broken share* is the root mean square of what
that average leaves out, over that of `f`, after the noise's power is subtracted from both.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft
from scipy.optimize import minimize

from invariant_gp.errors import SymmetryError
from invariant_gp.images.motif import at_indices
from invariant_gp.models.group_finding.search import MIN_REPORTED_STRAIN, FoundGroup
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.lattice import reduction
from invariant_gp.symmetry.operations import symmetrize_cell
from invariant_gp.symmetry.symbols import WALLPAPER_GROUPS, wallpaper_group

# A group with a larger broken share is never chosen. In six real images, tilt and aberrations broke
# the true group by 5 to 20%, and every false group was broken by at least 23%.
MAX_BROKEN_SHARE = 0.21
# The limit on the broken share is at most this many times that of the least broken symmetry.
# Aberrations break all operations about alike: in those six images, they broke the true group up to
# 2.1 times as much as its best operation. A group broken far more is broken by the specimen.
MAX_BROKEN_RATIO = 4.0
# The limit never falls below this: coma can keep one mirror exact while it breaks all the others.
MIN_SHARE_LIMIT = 0.08
CLOSE_CHOICE_FACTOR = 1.25  # a choice is close if changing the limit by this factor changes it
MAX_STRAIN = 0.045  # of the cell, for a group to be chosen; it undoes a shear of five degrees
MAX_LISTED_STRAIN = 0.2  # of the cell, for a group to be listed or imposed; an STM can drift so far
ORIGIN_GRID = 96  # trial origins along each axis of the cell; the best of them is refined
# The broken share is reported as 0 unless its square exceeds this many standard errors.
MIN_STANDARD_ERRORS = 4.0
# The last reflection whose power exceeds the noise's by this factor sets the resolution.
MIN_SNR = 15.0


class Spectrum(NamedTuple):
    """A motif's coefficients `H x K`, around `h = 0`, and `s x H x K` samples of their noise."""

    coefficients: np.ndarray
    noise: np.ndarray

    def share(self, parts: np.ndarray, whole: np.ndarray) -> tuple[float, float]:
        """The ratio of the power in `parts` to that in `whole` without noise, and its error.

        In each argument, row 0 holds coefficients and the other rows hold samples of their noise.
        """
        part, *of_noise = (np.abs(parts) ** 2).sum(1)
        total, *all_noise = (np.abs(whole) ** 2).sum(1)
        signal = max(total - np.mean(all_noise), 1e-3 * total)
        excess = max(part - np.mean(of_noise), 0)
        # The error has two terms: the scatter of the noise's power, and noise times signal.
        products = 2 * (parts[1:] @ parts[0].conj()).real * np.sqrt(excess / max(part, 1e-300))
        error = np.sqrt(np.var(of_noise, ddof=1) + np.mean(products**2))
        return excess / signal, error / signal

    def at(self, indices: np.ndarray) -> np.ndarray:
        """The coefficients and then the noise samples at `... x 2` indices; 0 beyond the table."""
        return at_indices(np.concatenate([[self.coefficients], self.noise]), indices)

    def resolved(self, cell: np.ndarray) -> np.ndarray:
        """The indices `n x 2` up to the frequency of the last clear reflection."""
        shape = np.array(self.coefficients.shape) + 2
        indices = np.indices(tuple(shape)).reshape(2, -1).T - shape // 2
        radii = np.linalg.norm(indices @ np.linalg.inv(cell).T, axis=1)
        squares = np.abs(self.at(indices)) ** 2
        powers, noise = squares[0], squares[1:].mean(0)
        is_significant = powers > MIN_SNR * noise.clip(min=np.median(noise[noise > 0]))
        is_significant[powers.argmax()] = True
        # A rotation must not take a reflection to one that the pixels do not resolve.
        complete = radii[(noise == 0) & (radii > 0)].min(initial=np.inf) / (1 + MAX_STRAIN)
        reach = min((1 + MAX_STRAIN) * radii[is_significant].max(), complete)
        return indices[(radii > 0) & (radii <= max(reach, radii[powers.argmax()]))]


class Candidate(NamedTuple):
    """A group on its best origin, with the strain that the cell needs, and the squared share."""

    name: str
    rotations: np.ndarray
    translations: np.ndarray
    strain: float
    squared_share: float
    error: float

    @property
    def broken(self) -> float:
        """The share of the motif's RMS contrast that breaks the group."""
        return self.squared_share**0.5

    @property
    def broken_at_most(self) -> float:
        """The largest share that the noise allows, with 95% confidence."""
        return (self.squared_share + 2 * self.error) ** 0.5


class ImageGroup(FoundGroup):
    """A `FoundGroup` whose `rivals` have each group's `broken` share, and the `strain` it needs."""

    _limit = MAX_BROKEN_SHARE

    def __str__(self) -> str:
        name, is_trivial = self.group.name, len(self.group.rotations) == 1
        amount = f"{self.broken:.0%}" if self.broken else f"at most {self.broken_at_most:.1%}"
        sentences = [f"The image deviates from {name} by {amount} of its RMS contrast."]
        if is_trivial:
            sentences = ["The image has only translational symmetry."]
        if self._strain > MIN_REPORTED_STRAIN:
            shear = math.degrees(2 * self._strain)
            sentences.append(
                f"The cell was strained by {self._strain:.1%} to fit it, which is as much as a "
                f"shear of {shear:.1f} degrees."
            )
        return " ".join(sentences)

    def _reservations(self) -> list[str]:
        shares = self.rivals.set_index("group")["broken"]
        name, limit = self.group.name, f"the limit is {self._limit:.0%}"
        if self.undecided:
            listed = ", ".join(f"{g} by {shares[g]:.0%}" for g in (name, *self.undecided))
            return [
                f"The choice of the group is close: the image deviates from {listed}, and {limit}. "
                "If you know the group, impose it."
            ]
        if self.broken > self._limit:
            return [f"The imposed {name} is broken by {self.broken:.0%} of the signal; {limit}."]
        return []


def choose_group(spectrum: Spectrum, cell: np.ndarray, imposed: str | None) -> ImageGroup:
    """The group with the most operations among those within the limits, or the imposed one."""
    candidates = _candidates(spectrum, cell)
    limit = _limit(candidates)
    if imposed is None:
        chosen = _highest(candidates, limit)
        factors = 1 / CLOSE_CHOICE_FACTOR, CLOSE_CHOICE_FACTOR
        others = [_highest(candidates, limit * factor) for factor in factors]
    else:
        chosen, others = _named(candidates, imposed), []
    ideal = symmetrize_cell(cell, chosen.rotations)[0]
    rows = [(c.name, len(c.rotations), c.broken, c.strain) for c in candidates]
    table = pd.DataFrame(rows, columns=["group", "operations", "broken", "strain"])
    close = [other.name for other in others if other.name != chosen.name]
    found = ImageGroup(CrystalGroup(chosen.rotations, chosen.translations, ideal), table, close)
    is_significant = chosen.squared_share > MIN_STANDARD_ERRORS * chosen.error
    found.broken = chosen.broken if is_significant else 0.0
    found.broken_at_most, found._strain, found._limit = chosen.broken_at_most, chosen.strain, limit
    return found


def share_limit(spectrum: Spectrum, cell: np.ndarray) -> float:
    """The largest share by which a symmetry of this motif may be broken, and still count."""
    return _limit(_candidates(spectrum, cell))


def _limit(candidates: list[Candidate]) -> float:
    least = min(c.squared_share + c.error for c in candidates if len(c.rotations) > 1) ** 0.5
    return float(np.clip(MAX_BROKEN_RATIO * least, MIN_SHARE_LIMIT, MAX_BROKEN_SHARE))


def _highest(candidates: list[Candidate], limit: float) -> Candidate:
    allowed = (c for c in candidates if c.broken <= limit and c.strain <= MAX_STRAIN)
    return max(allowed, key=lambda c: (len(c.rotations), -c.broken))


def _named(candidates: list[Candidate], name: str) -> Candidate:
    for candidate in candidates:
        if candidate.name == name:
            return candidate
    raise SymmetryError(
        f"The image's lattice would have to be strained by over {MAX_LISTED_STRAIN:.0%} to have "
        f"{name}. Check the pixel size, or give the rough cell that you mean."
    )


def _candidates(spectrum: Spectrum, cell: np.ndarray) -> list[Candidate]:
    """Each group that the lattice allows, on its best axes; the highest groups first."""
    indices, found = spectrum.resolved(cell), []
    for name in WALLPAPER_GROUPS:
        trials = [_fitted(spectrum, indices, name, *s) for s in _settings(name, cell)]
        if trials:
            found.append(min(trials, key=lambda c: (c.strain > MAX_STRAIN, c.broken)))
    return sorted(found, key=lambda c: (-len(c.rotations), c.broken))


def _settings(name: str, cell: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """A group's operations on each choice of axes that roughly fits the cell, with its strain."""
    rotations, translations = _primitive_operations(name)
    seen, to_cell = set(), reduction(cell).T
    for entries in itertools.product((1, 0, -1), repeat=4):
        change = to_cell @ np.reshape(entries, (2, 2))
        if abs(round(np.linalg.det(change))) != 1:
            continue
        turned = (change @ rotations @ np.linalg.inv(change)).round() + 0.0
        shifts = (translations @ change.T).round(6) % 1
        key = frozenset((*R.ravel(), *t) for R, t in zip(turned, shifts, strict=True))
        if key not in seen and (strain := symmetrize_cell(cell, turned)[1]) < MAX_LISTED_STRAIN:
            yield turned, shifts, strain
        seen.add(key)


@cache
def _primitive_operations(name: str) -> tuple[np.ndarray, np.ndarray]:
    primitive = wallpaper_group(name).primitive
    return primitive.rotations, primitive.translations


def _fitted(
    spectrum: Spectrum,
    indices: np.ndarray,
    name: str,
    rotations: np.ndarray,
    translations: np.ndarray,
    strain: float,
) -> Candidate:
    """The candidate on the origin that minimises its broken share."""
    images = (indices @ rotations).round().astype(int)
    own, turned = spectrum.at(indices), spectrum.at(images)
    terms = own[0].conj() * turned[0] * np.exp(-2j * np.pi * translations @ indices.T)
    origin = _best_shift((images - indices).reshape(-1, 2), terms.ravel())
    translations = (translations + origin - rotations @ origin) % 1
    averaged = (turned * np.exp(-2j * np.pi * translations @ indices.T)).mean(1)
    return Candidate(name, rotations, translations, strain, *spectrum.share(own - averaged, own))


def _best_shift(waves: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The `s` that maximises the real part of `sum of terms exp(2 pi i waves.s)`."""
    terms, table = terms / np.abs(terms).sum(), np.zeros((ORIGIN_GRID, ORIGIN_GRID), dtype=complex)
    np.add.at(table, tuple(waves.T % ORIGIN_GRID), terms)
    start = np.array(np.unravel_index(fft.ifft2(table).real.argmax(), table.shape)) / ORIGIN_GRID

    def loss(s: np.ndarray) -> tuple[float, np.ndarray]:
        phased = terms * np.exp(2j * np.pi * waves @ s)
        return -phased.real.sum(), 2 * np.pi * phased.imag @ waves

    return minimize(loss, start, jac=True).x
