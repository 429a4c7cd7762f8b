"""Which pixels of a frame show the crystal."""

import numpy as np
from scipy import fft, ndimage

# A pixel shows the crystal if it has this share of the crystal's usual contrast. At a sharp edge,
# the smoothed contrast is 0.5.
MIN_CONTRAST = 0.4
MAX_CONTRAST_ERROR = 0.12  # the local contrast is averaged until its standard error is this small
# A pixel is left out, as at a step or a caption, if the residual's local variance exceeds the sum
# of these two allowances.
MAX_MISFIT_RATIO = 4.0  # times the median of that local variance
MISFIT_ALLOWANCE = 0.5  # times the motif's variance; a single vacancy leaves less
EDGE_MARGIN = 0.7  # window widths; the crystal's area is shrunk by this, as its edge is uncertain
MAX_HOT_SHARE = 0.02  # of the pixels at either end of the range may be hot pixels
GRAIN_WIDTH = 2.0  # periods of a reflection; a window this wide resolves grains 10 degrees apart
NOISE_QUANTILE = 0.97  # residuals up to this quantile of their absolute values are taken as noise
# A residual or a pixel is an outlier if it lies this many times farther out than the usual ones
# reach. Even an image of single counts hardly ever goes that far.
OUTLIER_FACTOR = 6.0


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian blur of standard deviation `width` in pixels, with zeros beyond the frame."""
    margin = int(min(4 * width, 2 * max(values.shape)))
    shape = [fft.next_fast_len(size + margin, real=True) for size in values.shape]
    spectrum = fft.rfft2(values.astype(np.float32), shape)
    spectrum *= np.exp(-2 * (np.pi * width * fft.fftfreq(shape[0])[:, None]) ** 2)
    spectrum *= np.exp(-2 * (np.pi * width * fft.rfftfreq(shape[1])) ** 2)
    return fft.irfft2(spectrum, shape)[: values.shape[0], : values.shape[1]]


def local_mean(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted Gaussian mean around each pixel. It is 0 far from any weighted pixel."""
    totals = smoothed(weights, width)
    return smoothed(weights * values, width) / totals.clip(min=1e-4 * totals.max())


def blank_pixels(image: np.ndarray, width: float) -> np.ndarray:
    """The pixels in a constant square or strip, such as padding; `width` is the cell's length."""
    is_blank = np.zeros(image.shape, dtype=bool)
    side = 2 * int(width) + 1  # a low dose leaves gaps between counts, but none of two cells
    for size in ((side, side), (1, 4 * side + 1), (4 * side + 1, 1)):
        highest, lowest = ndimage.maximum_filter(image, size), ndimage.minimum_filter(image, size)
        constant = ndimage.maximum_filter(highest == lowest, size)
        is_blank |= constant if size[0] == size[1] else constant & _margins(image, size[0] == 1)
    return is_blank


def _margins(image: np.ndarray, of_rows: bool) -> np.ndarray:
    """The constant rows, or columns, that lie at the frame's edge."""
    is_constant = np.ptp(image, axis=int(of_rows)) == 0
    from_start, from_end = np.cumprod(is_constant), np.cumprod(is_constant[::-1])[::-1]
    return np.expand_dims((from_start + from_end) > 0, int(of_rows))


def hot_pixels(image: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """Single pixels and pairs that lie far outside the range of nearly all others."""
    low, high = np.quantile(image[is_seen], [MAX_HOT_SHARE, 1 - MAX_HOT_SHARE])
    is_outside = np.abs(image - (low + high) / 2) > OUTLIER_FACTOR * (high - low) / 2
    is_far = is_seen & is_outside & (high > low)
    return is_far & (ndimage.convolve(is_far.astype(np.uint8), np.ones((3, 3), np.uint8)) <= 2)


def grain_pixels(image: np.ndarray, is_seen: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Where one reflection, in cycles per pixel, has over half its usual share of the contrast."""
    period = 1 / float(np.linalg.norm(frequency))
    y, x = np.arange(len(image))[:, None], np.arange(image.shape[1])
    flat = is_seen * (image - local_mean(image, is_seen, period))
    wave = np.exp(2j * np.pi * frequency[0] * x) * np.exp(2j * np.pi * frequency[1] * y)
    parts = (local_mean(flat * p, is_seen, GRAIN_WIDTH * period) for p in (wave.real, wave.imag))
    variance = local_mean(flat**2, is_seen, GRAIN_WIDTH * period)
    share = np.hypot(*parts) / np.sqrt(variance.clip(min=1e-4 * variance.mean()))
    return share > usual_level(share[is_seen]) / 2


def usual_level(strengths: np.ndarray) -> float:
    """The median of positive strengths, each weighted by itself, so that vacuum hardly counts."""
    ordered = np.sort(strengths[:: 1 + len(strengths) // 100_000].clip(min=0))
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


def local_contrast(
    flat: np.ndarray, motif: np.ndarray, is_seen: np.ndarray, is_used: np.ndarray, width: float
) -> np.ndarray:
    """The least-squares scale of the motif around each pixel. More noise widens the window."""
    noise_ratio = (flat - motif)[is_used].var() / motif[is_used].var()
    width = max(width, np.sqrt(noise_ratio / 4 / np.pi) / MAX_CONTRAST_ERROR)
    weights = smoothed(is_seen * motif**2, width)
    return smoothed(is_seen * motif * flat, width) / weights.clip(min=1e-4 * weights.max())


def crystal_pixels(
    contrast: np.ndarray, residual: np.ndarray, is_seen: np.ndarray, signal: float, width: float
) -> np.ndarray:
    """Where the motif has its usual contrast, and explains the image about as well as elsewhere.

    Args:
        contrast: From `local_contrast`.
        residual: The image minus the background and the motif.
        is_seen: The pixels that were measured.
        signal: The motif's variance.
        width: The width of the window over which the residual is judged, in pixels.
    """
    is_crystal = contrast > MIN_CONTRAST * usual_level(contrast[is_seen])
    misfit = local_mean(residual**2, is_seen, width)
    usual = np.median(misfit[is_crystal & is_seen])
    is_crystal &= misfit < MAX_MISFIT_RATIO * usual + MISFIT_ALLOWANCE * signal
    return ndimage.minimum_filter(is_crystal, 2 * round(EDGE_MARGIN * width) + 1)


def outlier_limit(residuals: np.ndarray) -> float:
    """The size beyond which a residual is no noise, but a hot pixel or a scale bar."""
    sample = residuals[:: 1 + len(residuals) // 200_000]
    return float(OUTLIER_FACTOR * np.quantile(np.abs(sample), NOISE_QUANTILE))
