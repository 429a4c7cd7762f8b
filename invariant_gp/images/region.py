"""Which pixels of a frame show the crystal."""

import numpy as np
from scipy import fft, ndimage

LEAST_CONTRAST = 0.4  # of the crystal's usual contrast; at a sharp edge the smoothed one is 0.5
CONTRAST_NOISE = 0.12  # the local contrast is averaged until its error is this small
MOST_MISFIT = 4.0  # times the usual local variance of the residual, as at a step or a caption
SMALL_MISFIT = 0.5  # of the motif's variance; a single vacancy leaves less
EDGE = 0.7  # of the window's width, by which the area is shrunk, since its edge is that uncertain
HOT_SHARE = 0.02  # of the pixels; at most so many may be hot
GRAIN_WIDTH = 2.0  # periods of a reflection; that window tells apart grains 10 degrees apart
USUAL_SHARE = 0.97  # of the pixels, whose residuals are noise
OUTLYING = 6.0  # times the largest of those; even single counts hardly ever reach so far


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """The convolution with a Gaussian of that deviation in pixels, with zeros beyond the frame."""
    margin = int(min(4 * width, 2 * max(values.shape)))
    shape = [fft.next_fast_len(size + margin, real=True) for size in values.shape]
    spectrum = fft.rfft2(values.astype(np.float32), shape)
    spectrum *= np.exp(-2 * (np.pi * width * fft.fftfreq(shape[0])[:, None]) ** 2)
    spectrum *= np.exp(-2 * (np.pi * width * fft.rfftfreq(shape[1])) ** 2)
    return fft.irfft2(spectrum, shape)[: values.shape[0], : values.shape[1]]


def local_mean(values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """The weighted Gaussian mean around each pixel. It falls to zero far from all weight."""
    totals = smoothed(weights, width)
    return smoothed(weights * values, width) / totals.clip(min=1e-4 * totals.max())


def blank_pixels(image: np.ndarray, width: float) -> np.ndarray:
    """Those in a constant square or strip, as padding gives; `width` is the cell's."""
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
    low, high = np.quantile(image[is_seen], [HOT_SHARE, 1 - HOT_SHARE])
    is_far = (
        is_seen & (np.abs(image - (low + high) / 2) > OUTLYING * (high - low) / 2) & (high > low)
    )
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
    """The median of some positive strengths, weighted by themselves, so that vacuum has no say."""
    ordered = np.sort(strengths[:: 1 + len(strengths) // 100_000].clip(min=0))
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


def local_contrast(
    flat: np.ndarray, motif: np.ndarray, is_seen: np.ndarray, is_used: np.ndarray, width: float
) -> np.ndarray:
    """The best factor on the motif around each pixel. A low dose widens the window."""
    noise_ratio = (flat - motif)[is_used].var() / motif[is_used].var()
    width = max(width, np.sqrt(noise_ratio / 4 / np.pi) / CONTRAST_NOISE)
    weights = smoothed(is_seen * motif**2, width)
    return smoothed(is_seen * motif * flat, width) / weights.clip(min=1e-4 * weights.max())


def crystal_pixels(
    contrast: np.ndarray, residual: np.ndarray, is_seen: np.ndarray, signal: float, width: float
) -> np.ndarray:
    """Where the motif has its usual contrast, and explains the image about as well as elsewhere.

    Args:
        contrast: From `local_contrast`.
        residual: What the background and the motif leave.
        is_seen: The pixels that were measured.
        signal: The motif's variance.
        width: Over which the residual is judged, in pixels.
    """
    is_crystal = contrast > LEAST_CONTRAST * usual_level(contrast[is_seen])
    misfit = local_mean(residual**2, is_seen, width)
    usual = np.median(misfit[is_crystal & is_seen])
    is_crystal &= misfit < MOST_MISFIT * usual + SMALL_MISFIT * signal
    return ndimage.minimum_filter(is_crystal, 2 * round(EDGE * width) + 1)


def outlier_limit(residuals: np.ndarray) -> float:
    """The size beyond which a residual is no noise, but a hot pixel or a scale bar."""
    sample = residuals[:: 1 + len(residuals) // 200_000]
    return float(OUTLYING * np.quantile(np.abs(sample), USUAL_SHARE))
