"""The Bragg peaks of data over several cells.

Points are scaled to fill the unit cube around the origin, so frequencies count cycles across them.
"""

import numpy as np
from scipy import ndimage

from invariant_gp.representations.transform import nufft_plan

OVERSAMPLING = 2  # nodes of the spectrum per cycle, enough for a parabola to locate a peak
MIN_CYCLES = 1.7  # slower waves are background; it is under 2 to allow for a peak's error
NOISE_PEAK_LOG_ODDS = 9.0  # the log odds against accepting any peak from pure noise
# The noise floor comes from this quantile of the power in a shell of frequencies. It is low because
# with few cells, the peaks fill most of a shell.
FLOOR_QUANTILE = 0.1
MIN_RELATIVE_POWER = 1e-6  # of the strongest peak's; single precision cannot resolve weaker peaks
STREAK_REACH = 32  # cycles on either side of a peak, over which a streak is measured
MAX_PEAKS = 200  # only the strongest are returned, which bounds the time for indexing


def bragg_peaks(
    x: np.ndarray, y: np.ndarray, sides: np.ndarray, reach: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies `p x d` and powers `p` of one of each pair of peaks, strongest first.

    Args:
        x: `n x d` points within the unit cube.
        y: Their `n` values, of a size about 1 and without any trend.
        sides: The `d` true lengths of that cube.
        reach: The highest frequency to search, in cycles per unit of true length, if that is
            above the Nyquist frequency.
    """
    samples = np.maximum(samples_along(x, sides), np.ceil(2 * reach * sides).astype(int))
    power = _power_spectrum(x, y, OVERSAMPLING * samples)
    axes = np.meshgrid(*(np.arange(n) - n // 2 for n in power.shape), indexing="ij", sparse=True)
    cycles = [(axis / OVERSAMPLING).astype(np.float32) for axis in axes]
    radii = np.sqrt(
        sum((k * sides.min() / side) ** 2 for k, side in zip(cycles, sides, strict=True))
    )
    is_resolved = sum((2 * k / n) ** 2 for k, n in zip(cycles, samples, strict=True)) < 0.95
    is_wave = np.sqrt(sum(k**2 for k in cycles)) > MIN_CYCLES
    factor = np.log(len(x)) + NOISE_PEAK_LOG_ODDS
    least = factor * _noise_floor(power, radii.round().astype(np.int16))
    is_peak = (power >= ndimage.maximum_filter(power, 3)) & is_resolved & is_wave & (power > least)
    nodes = np.argwhere(is_peak & (power > MIN_RELATIVE_POWER * power.max()))
    nodes = nodes[np.argsort(-power[tuple(nodes.T)])[: 8 * MAX_PEAKS]]
    nodes = nodes[power[tuple(nodes.T)] > factor * _streak_floor(power, nodes)]
    frequencies = (nodes + _to_maxima(power, nodes) - np.array(power.shape) // 2) / OVERSAMPLING
    strengths = power[tuple(nodes.T)].astype(float)
    is_whole_grid = samples.prod() == len(x)
    window = None if is_whole_grid else _power_spectrum(x, np.ones(len(x)), OVERSAMPLING * samples)
    kept = _independent_peaks(frequencies, strengths, window)[:MAX_PEAKS]
    return frequencies[kept], strengths[kept]


def grid_size(x: np.ndarray) -> np.ndarray | None:
    """The nodes along each axis of the grid that the points lie on; None if they are scattered."""
    steps = np.array([np.median(np.diff(np.unique(column.round(7)))) for column in x.T])
    nodes = (1 / steps).round() + 1
    return nodes.astype(int) if nodes.prod() < 4 * len(x) else None


def samples_along(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The number of nodes along each axis of the points' grid, or of a grid of equal density."""
    if (nodes := grid_size(x)) is not None:
        return nodes
    return np.ceil(sides * (len(x) / sides.prod()) ** (1 / len(sides))).astype(int).clip(min=2)


def _power_spectrum(x: np.ndarray, y: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`|sum over j of w_j y_j exp(i k.x_j)|^2` under a Hann window `w`, with `k = 0` central."""
    weighted = (y * (np.cos(np.pi * x) ** 2).prod(1)).astype(np.complex64)
    error = max(1e-4, 4e-7 * shape.max())  # the best that single precision allows
    plan = nufft_plan(1, tuple(shape.tolist()), eps=error, dtype="complex64", upsampfac=1.25)
    plan.setpts(*np.ascontiguousarray(2 * np.pi / OVERSAMPLING * x.T, dtype=np.float32))
    return np.abs(plan.execute(weighted)) ** 2


def _noise_floor(power: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Each shell's mean noise power, from a low quantile and the exponential distribution."""
    order = np.argsort(shells, axis=None, kind="stable")
    by_shell = np.split(power.ravel()[order], np.bincount(shells.ravel()).cumsum()[:-1])
    quantiles = np.array(
        [np.quantile(part, FLOOR_QUANTILE) if len(part) else 0 for part in by_shell]
    )
    floors = quantiles / -np.log1p(-FLOOR_QUANTILE)
    # A small shell's quantile may be low by chance, and noise is rarely louder at high frequencies.
    outer = np.array([np.median(floors[shell : 2 * shell + 8]) for shell in range(len(floors))])
    return np.maximum(floors, outer).astype(np.float32)[shells]


def _streak_floor(power: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The noise floor along the noisiest axis through each node: edges and scan lines streak."""
    steps = np.arange(-OVERSAMPLING * STREAK_REACH, OVERSAMPLING * STREAK_REACH + 1)
    lines = nodes[:, None, None] + steps[:, None] * np.eye(power.ndim, dtype=int)[:, None]
    values = power[tuple(np.moveaxis(lines % power.shape, -1, 0))]
    # On so short a line the low quantile may be twice too high by chance, and then hides a peak.
    levels = FLOOR_QUANTILE, 0.5
    floors = [np.quantile(values, level, axis=-1) / -np.log1p(-level) for level in levels]
    return np.min(floors, axis=0).max(1)


def _to_maxima(power: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The offsets `p x d` from the nodes to the maxima of parabolas through the log power."""
    offsets = []
    for step in np.eye(power.ndim, dtype=int):
        behind, here, ahead = (
            np.log(power[tuple(((nodes + sign * step) % power.shape).T)] + 1e-30)
            for sign in (-1, 0, 1)
        )
        offsets.append((ahead - behind) / 2 / np.maximum(2 * here - ahead - behind, 1e-6))
    return np.column_stack(offsets)


def _independent_peaks(
    frequencies: np.ndarray, powers: np.ndarray, window: np.ndarray | None
) -> list[int]:
    """The rows of the peaks that are neither opposite a stronger peak, nor its side lobes.

    Gaps in the data give each peak satellites, which `window`, the points' own spectrum, shows.
    """
    if window is not None:
        window = np.sqrt(ndimage.maximum_filter(window, 3) / window.max())
    kept: list[int] = []
    for row, frequency in enumerate(frequencies):
        offsets = frequency - np.vstack([frequencies[kept], -frequencies[kept]])
        gaps = np.abs(offsets).max(1)
        lobes = 1 / (np.pi * gaps * np.abs(gaps**2 - 1) + 1e-9)  # of the Hann window
        if window is not None:
            nodes = (OVERSAMPLING * offsets).round().astype(int) + np.array(window.shape) // 2
            lobes = np.maximum(lobes, window[tuple((nodes % window.shape).T)])
        explained = (2 * lobes).clip(max=1.01) * np.sqrt(np.tile(powers[kept], 2))
        if np.sqrt(powers[row]) > explained.max(initial=0):
            kept.append(row)
    return kept
