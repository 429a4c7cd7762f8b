"""An invariant Fourier basis that holds a given power spectrum."""

import math
import warnings
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from invariant_gp.errors import TruncationWarning
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.support.isolation import process_settings
from invariant_gp.symmetry.group import CrystalGroup

Spectrum = Callable[[Tensor], ArrayLike]

MIN_FUNCTIONS = 1024  # basis functions that a Fourier prior starts with, before it grows
MAX_FUNCTIONS = 32_768  # basis functions that it may grow to; each costs time at every point
TARGET_TAIL_SHARE = 0.02  # of the variance is truncated, which adds about 3% to the length scale
MAX_TAIL_SHARE = 0.05  # truncating a larger share makes the samples visibly too smooth, and warns
NUM_PROBES = 50_000  # wave numbers at which a spectrum is evaluated, about 0.03% apart
CUTOFF_MARGIN = 1.3  # factor on the cutoff wave number, so that a ring spectrum stays whole
MIN_WAVE_POWER = 1e-6  # relative to the strongest wave's power; weaker waves are left out
MIN_PEAK_SHARE = 3e-3  # share of a peak's power that some wave must have, or the peak is missed
MIN_PROMINENCE = 0.5  # share of a peak's height; a dip this deep separates it from its neighbours
RING_WIDTH = 0.1  # standard deviation over wave number; about that of a spinodal pattern


def ring(wavelength: float) -> Spectrum:
    """The Gaussian spectrum around `k = 2 pi / wavelength`."""
    if not 0 < wavelength < math.inf:
        raise ValueError(f"The wavelength must be positive, in the cell's units; got {wavelength}.")
    return lambda k: torch.exp(-(((k * wavelength / (2 * math.pi) - 1) / RING_WIDTH) ** 2) / 2)


def waves_of(group: CrystalGroup, spectrum: Spectrum) -> tuple[FourierBasis, Tensor]:
    """The `m` functions that have power, without the constant, and their shares of the variance."""
    basis = FourierBasis.whole_shells(group, MIN_FUNCTIONS)
    lowest, reached = basis.eigenvalues[[1, -1]].sqrt().tolist()
    limit = reached * (MAX_FUNCTIONS / MIN_FUNCTIONS) ** (1 / group.dim)  # by Weyl's law
    k = torch.linspace(math.log(lowest / 100), math.log(30 * limit), NUM_PROBES).double().exp()
    probed = _powers(spectrum, k)
    variances = probed / probed.max() * k**group.dim * (k >= lowest)
    tails = variances.flip(0).cumsum(0).flip(0) / variances.sum()
    needed = CUTOFF_MARGIN * float(k[(tails > TARGET_TAIL_SHARE).sum().clamp(max=NUM_PROBES - 1)])
    if needed > reached:
        basis = FourierBasis.up_to(group, min(needed, limit) ** 2)

    numbers = basis.eigenvalues.sqrt()
    powers = torch.cat([numbers[:1], _powers(spectrum, numbers[1:])])
    if powers.max() <= MIN_PEAK_SHARE * probed[k > lowest / 2].max():
        raise ValueError(
            _no_waves_message(group, numbers[1:], k[probed.argmax()] if probed.any() else None)
        )
    if (tail := tails[k > numbers[-1]][0]) > MAX_TAIL_SHARE:
        warnings.warn(
            f"{len(numbers)} functions, up to k = {numbers[-1]:.4g}, miss {tail:.0%} or more of "
            "the spectrum's variance, so the samples are too smooth. Give a spectrum that falls "
            "off sooner.",
            TruncationWarning,
            stacklevel=5,
        )
    for peak in _peaks_without_waves(k, probed, numbers, powers):
        warnings.warn(
            f"A peak of the spectrum is left out. {_no_waves_message(group, numbers[1:], peak)}",
            stacklevel=4,
        )
    powers = powers / powers.max()  # the sum of the unscaled powers may overflow
    is_kept = powers > MIN_WAVE_POWER
    return basis._subset(is_kept), powers[is_kept] / powers[is_kept].sum()


def _peaks_without_waves(
    k: Tensor, probed: Tensor, numbers: Tensor, powers: Tensor
) -> list[Tensor]:
    """The wave numbers of the separate peaks, within the basis's reach, that no wave falls on.

    The spectrum is `probed` on the fine grid `k`, and has the `powers` at the waves' `numbers`.
    """
    from scipy.signal import find_peaks  # slow to import, and only a given spectrum needs it

    heights = (probed / probed.max()).numpy()
    peaks = find_peaks(heights, height=MIN_PEAK_SHARE, prominence=MIN_PROMINENCE * heights)[0]
    valleys = [left + heights[left:right].argmin() for left, right in pairwise(peaks)]
    nearest_peak = torch.bucketize(numbers, k[valleys])
    return [
        k[peak]
        for index, peak in enumerate(peaks)
        if k[peak] < numbers[-1]
        and not (powers[nearest_peak == index] > MIN_PEAK_SHARE * probed[peak]).any()
    ]


def _powers(spectrum: Spectrum, k: Tensor) -> Tensor:
    with process_settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "__array_wrap__")  # NumPy's functions, on a tensor
        powers = torch.as_tensor(spectrum(k.clone())).detach().double()
    if powers.shape != k.shape:
        raise ValueError("A spectrum takes a tensor of wave numbers, and gives a power for each.")
    if len(bad := k[~(powers.isfinite() & (powers >= 0))]):
        raise ValueError(f"The spectrum is negative or not finite at k = {bad[0]:.4g}.")
    return powers


def _no_waves_message(group: CrystalGroup, numbers: Tensor, peak: Tensor | None) -> str:
    if peak is None:
        return (
            "The spectrum is zero at all wave numbers. Those are 2 pi / wavelength, "
            "in inverse cell units."
        )
    nearest = [*numbers[numbers < peak][-1:], *numbers[numbers >= peak][:1]]
    listed = " and ".join(f"k = {k:.4g} (wavelength {2 * math.pi / k:.4g})" for k in nearest)
    return (
        f"{group.name} on this cell has no waves near k = {peak:.4g}, where the spectrum lies, "
        f"among its first {len(numbers)}. The nearest: {listed}. Move the spectrum's peak, "
        "or change the cell."
    )
