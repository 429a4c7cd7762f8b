"""The periodic part of an image as a Fourier series, which is quick to fit and to evaluate."""

import numpy as np

from invariant_gp.representations.transform import nufft_plan

NYQUIST_MARGIN = 2  # cycles across the image; waves nearer to the Nyquist limit alias each other
MAX_ORDER = 32  # the highest Miller index; no micrograph resolves a finer part of its cell
NUFFT_TOLERANCE = 1e-5  # the transforms' relative error, near the best that single precision allows


class Waves:
    """The waves `exp(2 pi i h.x)` of a lattice, at an image's pixels.

    Args:
        cell: The lattice vectors, in pixels.
        fractions: The fractional point `x` that each pixel shows, `rows x columns x 2`.

    Attributes:
        indices: The Miller indices `h` of a table of coefficients, `H x K x 2`.
        frequencies: Their Cartesian frequencies, in cycles per pixel.
    """

    def __init__(self, cell: np.ndarray, fractions: np.ndarray) -> None:
        orders = (np.abs(cell).sum(1) / 2).clip(1, MAX_ORDER)
        shape = tuple(2 * orders.astype(int) + 1)
        self.indices = np.moveaxis(np.indices(shape), 0, -1) - orders.astype(int)
        self.frequencies = self.indices @ np.linalg.inv(cell).T
        self._shape = fractions.shape[:2]
        highest = 0.5 - NYQUIST_MARGIN / np.array(self._shape[::-1])
        self._is_resolved = (np.abs(self.frequencies) < highest).all(-1)
        turns = (fractions - fractions.round()).reshape(-1, 2).T
        angles = np.ascontiguousarray(2 * np.pi * turns, dtype=np.float32)
        # The table fits in the processor's cache, so sorting the pixels would only cost time.
        options = {"eps": NUFFT_TOLERANCE, "dtype": "complex64", "spread_sort": 0}
        self._plan = nufft_plan(2, shape, isign=1, **options)
        self._adjoint = nufft_plan(1, shape, isign=-1, **options)
        self._plan.setpts(*angles)
        self._adjoint.setpts(*angles)

    def coefficients(self, values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """The mean of `values exp(-2 pi i h.x)` over the used pixels, `H x K`."""
        sums = self._adjoint.execute(np.where(is_used, values, 0).astype(np.complex64).ravel())
        return sums * self._is_resolved / is_used.sum()

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """The series at the pixels, `rows x columns`."""
        return self._series(coefficients).real.copy()

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The series' gradient, `2 x rows x columns`, from one transform of `d/dx + i d/dy`."""
        both = self._series(2j * np.pi * (self.frequencies @ [1, 1j]) * coefficients)
        return np.stack([both.real, both.imag])

    def _series(self, coefficients: np.ndarray) -> np.ndarray:
        return self._plan.execute(coefficients.astype(np.complex64)).reshape(self._shape)


def at_indices(tables: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The entries of `... x H x K` tables for Miller indices `... x 2`, and 0 beyond the tables."""
    padded = np.pad(tables, [(0, 0)] * (tables.ndim - 2) + [(1, 1), (1, 1)])
    shape = np.array(padded.shape[-2:])
    places = (indices + shape // 2).clip(0, shape - 1)
    return padded[..., places[..., 0], places[..., 1]]
