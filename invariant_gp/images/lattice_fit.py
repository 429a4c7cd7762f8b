"""An image as a slowly varying background, plus a motif on a distorted lattice."""

import numpy as np
from scipy import ndimage

from invariant_gp.errors import SymmetryError
from invariant_gp.images import region
from invariant_gp.images.distortion import Distortion, refined
from invariant_gp.images.motif import Waves
from invariant_gp.images.phases import rough_displacements

FIRST_ROUNDS = 2  # of `LatticeFit.refine` at the start, which are enough to judge the cell
# The standard deviations of Gaussian filters, in units of the longest cell vector.
BACKGROUND_WIDTH = 1.0  # for the background; it attenuates the reflections by a factor of 3e-9
PHASE_WIDTH = 0.7  # for one reflection's phase; it attenuates the other reflections by 6e-5
SLOW_WIDTH = 1.0  # for `smoothed_points`; it keeps 1% of a period of two cells, and 90% of eight
LOCAL_WIDTH = 0.5  # for the local contrast and misfit
# The shortest period in the displacement field, in cells. With a period of one cell, the field
# would reshape the motif.
MIN_WAVELENGTH = 1.5
MIN_BLOCK_SIDE = 4  # pixels; a block needs enough of them to determine its displacement
MAX_BLOCKS = 384  # along a side of the image, since the time grows as the cube of this number
MIN_SNR = 6.0  # a reflection's power over the noise's; pure noise exceeds it one time in 400
MIN_AREA = 4  # cells; about this much is left of 3 x 3 cells once the edge is taken off
LOST_LATTICE_MESSAGE = (
    "The lattice that was found holds over too few cells. Choose a region with one grain, or give "
    "a rough cell."
)


class LatticeFit:
    """The fit `image = background + contrast * motif(p - u(p))`, in pixels.

    Args:
        image: `rows x columns` values with a spread of about 1, with `y` as the first index.
        is_seen: The pixels that were measured.
        cell: The approximate lattice vectors, as rows.
        reflections: The frequencies `2 x 2` of two strong and independent reflections.
        area: Where to seek the crystal. With None, all pixels are taken to show it.

    Attributes:
        cell: The mean lattice, so that the displacements have no affine part.
        is_crystal: The area that shows the lattice.
        is_seam: Where the displacement jumps by a lattice vector, as behind a dislocation.
        is_used: The crystal's pixels that were measured, less any seams and outliers.
        background: The slowly varying intensity. It includes the mean, so the motif has none.
        coefficients: The motif's Fourier coefficients, at the Miller indices `waves.indices`.
    """

    def __init__(
        self,
        image: np.ndarray,
        is_seen: np.ndarray,
        cell: np.ndarray,
        reflections: np.ndarray,
        area: np.ndarray | None,
    ) -> None:
        self.image, self.cell, self._area = image, cell, area
        self._corner = np.zeros(2)
        self._length = float(np.linalg.norm(cell, axis=1).max())
        self.is_seen = is_seen & ~region.blank_pixels(image, self._length)
        self.is_crystal, self._contrast = np.ones_like(is_seen), np.ones_like(image)
        self._start(reflections)
        self.coefficients = np.zeros(self.waves.indices.shape[:2], dtype=complex)
        self.motif = np.zeros_like(image)
        self.refine(FIRST_ROUNDS)

    def refine(self, rounds: int) -> None:
        """Fit the motif, the background, the crystal's area and the displacements in turn."""
        for _ in range(rounds):
            self._fit_motif()
            self._fit_background()
            self._fit_motif()
            self._select_pixels()
            self._fit_distortion()
        self._remove_affine_part()
        for _ in range(2):
            self._fit_motif()

    @property
    def residual(self) -> np.ndarray:
        """The image less the background and the motif."""
        return self.image - self.background - self.motif

    @property
    def points(self) -> np.ndarray:
        """The place in the ideal lattice that each pixel shows, `rows x columns x 2`."""
        pixels = np.indices(self.image.shape)[::-1]
        return np.moveaxis(pixels - self.distortion.total, 0, -1) + self._corner

    def smoothed_points(self) -> np.ndarray:
        """Like `points`, but undoing only the displacements that vary over several cells."""
        width, total = SLOW_WIDTH * self._length, self.distortion.total
        slow = np.array([region.local_mean(part, self.is_crystal, width) for part in total])
        # Adding the smoothed remainder removes most of the bias where the field has a slope.
        slow += [region.local_mean(part, self.is_crystal, width) for part in total - slow]
        return self.points + np.moveaxis(total - slow, 0, -1)

    def significant_coefficients(self) -> np.ndarray:
        """The motif's coefficients, with zeros for those that noise would explain."""
        noise_power = self.residual[self.is_used].var() / self.is_used.sum()
        return self.coefficients * (np.abs(self.coefficients) ** 2 > MIN_SNR * noise_power)

    def move_origin(self, corner: np.ndarray) -> None:
        """Shift the origin so that the first pixel is at `corner`, its place in a larger frame."""
        turns = self.waves.frequencies @ (corner - self._corner)
        self.coefficients, self._corner = self.coefficients * np.exp(-2j * np.pi * turns), corner
        self._set_distortion(self.distortion)

    def _start(self, reflections: np.ndarray) -> None:
        self.background = region.local_mean(
            self.image, self.is_seen, BACKGROUND_WIDTH * self._length
        )
        flat = self.is_seen * (self.image - self.background)
        field, amplitude, is_cut = rough_displacements(
            flat, reflections, PHASE_WIDTH * self._length
        )
        if self._area is not None:
            usual = region.usual_level(amplitude[self.is_seen & self._area])
            self.is_crystal = self._area & (amplitude > region.MIN_CONTRAST * usual)
        reach = 2 * round(self._length) + 1
        is_inside = ndimage.minimum_filter(self.is_crystal, reach // 2)
        self.is_seam = ndimage.maximum_filter(is_cut & is_inside, reach)
        self._set_used_pixels(self.is_crystal & self.is_seen)
        if is_inside.any() and not is_inside.all():  # outside, the phases are mere noise
            nearest = ndimage.distance_transform_edt(~is_inside, return_indices=True)[1]
            field = field[:, *nearest]
        self._set_distortion(Distortion(field, np.zeros((2, len(flat))), np.zeros((2, 2))))

    def _set_used_pixels(self, is_used: np.ndarray) -> None:
        is_used = is_used & ~self.is_seam
        if is_used.sum() < MIN_AREA * abs(np.linalg.det(self.cell)) * self.is_seen.mean():
            raise SymmetryError(LOST_LATTICE_MESSAGE)
        self.is_used = is_used

    def _set_distortion(self, distortion: Distortion) -> None:
        if not np.isfinite(distortion.total).all():  # finufft would crash the process
            raise SymmetryError(LOST_LATTICE_MESSAGE)
        self.distortion = distortion
        self.waves = Waves(self.cell, self.points @ np.linalg.inv(self.cell))

    def _fit_motif(self) -> None:
        """Add the residual's coefficients. This converges fast, as pixels cover the cell evenly."""
        residual = self.residual
        self.coefficients = self.coefficients + self.waves.coefficients(residual, self.is_used)
        self.coefficients[~self.waves.indices.any(-1)] = 0  # the background has the mean
        self.motif = self.waves.values(self.coefficients)

    def _fit_background(self) -> None:
        for _ in range(2):  # each pass removes more of a slope at the edges
            width = BACKGROUND_WIDTH * self._length
            self.background += region.local_mean(self.residual, self.is_used, width)

    def _select_pixels(self) -> None:
        residual, width = self.residual, LOCAL_WIDTH * self._length
        signal = self.motif[self.is_used].var()
        limit = max(region.outlier_limit(residual[self.is_used]), signal**0.5)
        flat = (self.motif + residual).clip(self.motif.min() - limit, self.motif.max() + limit)
        self._contrast = region.local_contrast(flat, self.motif, self.is_seen, self.is_used, width)
        if self._area is not None:
            misfit = flat - self._contrast * self.motif
            self.is_crystal = self._area & region.crystal_pixels(
                self._contrast, misfit, self.is_seen, signal, width
            )
        self._set_used_pixels(self.is_crystal & self.is_seen & (np.abs(residual) < limit))

    def _fit_distortion(self) -> None:
        coefficients = self.significant_coefficients()
        if not coefficients.any():
            raise SymmetryError(LOST_LATTICE_MESSAGE)
        residual = self.image - self.background - self._contrast * self.waves.values(coefficients)
        slopes = -self._contrast * self.is_used * self.waves.slopes(coefficients)
        half_cell = abs(np.linalg.det(self.cell)) ** 0.5 / 2
        block = round(max(half_cell, MIN_BLOCK_SIDE, max(residual.shape) / MAX_BLOCKS))
        min_wavelength = MIN_WAVELENGTH * self._length
        self._set_distortion(refined(self.distortion, residual, slopes, block, min_wavelength))
        self.motif = self.waves.values(self.coefficients)

    def _remove_affine_part(self) -> None:
        """Put the field's mean gradient into the cell, and its mean into the motif's origin."""
        y, x = np.nonzero(self.is_used)
        step = 1 + len(x) // 100_000
        y, x, field = y[::step], x[::step], self.distortion.field
        plane = np.linalg.lstsq(np.column_stack([x, y, np.ones(len(x))]), field[:, y, x].T)[0]
        if self.is_seam.any():  # a jump would tilt that plane
            plane[:2] = [np.gradient(field, axis=axis)[:, y, x].mean(1) for axis in (2, 1)]
        stretch = np.linalg.inv(np.eye(2) - plane[:2])
        pixels = np.indices(self.image.shape)[::-1]
        rest = field - np.tensordot(plane[:2].T, pixels, 1) - plane[2, :, None, None]
        self.cell = self.cell @ stretch
        offsets = stretch.T @ self.distortion.offsets
        stretched_rest = np.tensordot(stretch.T, rest, 1)
        self._set_distortion(self.distortion._replace(field=stretched_rest, offsets=offsets))
        self.coefficients = self.waves.coefficients(self.motif, self.is_used)
        self.motif = self.waves.values(self.coefficients)
