"""The Bragg peaks of data over several cells.

Points are scaled to fill the unit cube around the origin, so frequencies count cycles across them.
"""

import numpy as np
from scipy import ndimage

from invariant_gp.representations.transform import nufft_plan

OVERSAMPLING = 2  # nodes of the spectrum for each cycle, so that a parabola places a peak
FEWEST_CYCLES = 1.7  # slower waves are background; it allows for the error of a peak at two
SIGNIFICANT = 9.0  # of the logarithm of the odds against any peak of pure noise being taken
FLOOR_QUANTILE = 0.1  # of a shell's power: so low, since a few cells' peaks fill most of a shell
DYNAMIC_RANGE = 1e-6  # of the strongest peak's power; single precision is sure of no less
STREAK_REACH = 32  # cycles on either side of a peak, over which a streak is measured
MOST_PEAKS = 200


def bragg_peaks(
    x: np.ndarray, y: np.ndarray, sides: np.ndarray, reach: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies `p x d` and powers `p` of one of each pair of peaks, strongest first.

    Args:
        x: `n x d` points within the unit cube.
        y: Their `n` values, of a size about 1 and without any trend.
        sides: The `d` true lengths of that cube.
        reach: In cycles per true length. The search goes so far, or else to Nyquist's frequency.
    """
    samples = np.maximum(samples_along(x, sides), np.ceil(2 * reach * sides).astype(int))
    power = _power_spectrum(x, y, OVERSAMPLING * samples)
    axes = np.meshgrid(*(np.arange(n) - n // 2 for n in power.shape), indexing="ij", sparse=True)
    cycles = [(axis / OVERSAMPLING).astype(np.float32) for axis in axes]
    radii = np.sqrt(
        sum((k * sides.min() / side) ** 2 for k, side in zip(cycles, sides, strict=True))
    )
    is_resolved = sum((2 * k / n) ** 2 for k, n in zip(cycles, samples, strict=True)) < 0.95
    is_wave = np.sqrt(sum(k**2 for k in cycles)) > FEWEST_CYCLES
    factor = np.log(len(x)) + SIGNIFICANT
    least = factor * _noise_floor(power, radii.round().astype(np.int16))
    is_peak = (power >= ndimage.maximum_filter(power, 3)) & is_resolved & is_wave & (power > least)
    nodes = np.argwhere(is_peak & (power > DYNAMIC_RANGE * power.max()))
    nodes = nodes[np.argsort(-power[tuple(nodes.T)])[: 8 * MOST_PEAKS]]
    nodes = nodes[power[tuple(nodes.T)] > factor * _streak_floor(power, nodes)]
    frequencies = (nodes + _to_summits(power, nodes) - np.array(power.shape) // 2) / OVERSAMPLING
    strengths = power[tuple(nodes.T)].astype(float)
    is_whole_grid = samples.prod() == len(x)
    window = None if is_whole_grid else _power_spectrum(x, np.ones(len(x)), OVERSAMPLING * samples)
    kept = _own_peaks(frequencies, strengths, window)[:MOST_PEAKS]
    return frequencies[kept], strengths[kept]


def grid_size(x: np.ndarray) -> np.ndarray | None:
    """The nodes along each axis of the grid that the points lie on; None if they are scattered."""
    steps = np.array([np.median(np.diff(np.unique(column.round(7)))) for column in x.T])
    nodes = (1 / steps).round() + 1
    return nodes.astype(int) if nodes.prod() < 4 * len(x) else None


def samples_along(x: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The points along each axis: of their grid, or of an even one with as many."""
    if (nodes := grid_size(x)) is not None:
        return nodes
    return np.ceil(sides * (len(x) / sides.prod()) ** (1 / len(sides))).astype(int).clip(min=2)


def _power_spectrum(x: np.ndarray, y: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`|sum over j of w_j y_j exp(i k.x_j)|^2` under a Hann window `w`, with `k = 0` central."""
    weighted = (y * (np.cos(np.pi * x) ** 2).prod(1)).astype(np.complex64)
    error = max(1e-4, 4e-7 * shape.max())  # the least that single precision allows
    plan = nufft_plan(1, tuple(shape.tolist()), eps=error, dtype="complex64", upsampfac=1.25)
    plan.setpts(*np.ascontiguousarray(2 * np.pi / OVERSAMPLING * x.T, dtype=np.float32))
    return np.abs(plan.execute(weighted)) ** 2


def _noise_floor(power: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Each shell's mean power without its peaks, as an exponential law gives it from a quantile."""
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
    """The same along the loudest axis through each node: edges and scan lines give streaks."""
    steps = np.arange(-OVERSAMPLING * STREAK_REACH, OVERSAMPLING * STREAK_REACH + 1)
    lines = nodes[:, None, None] + steps[:, None] * np.eye(power.ndim, dtype=int)[:, None]
    values = power[tuple(np.moveaxis(lines % power.shape, -1, 0))]
    # On so short a line the low quantile may be twice too high by chance, and then hides a peak.
    levels = FLOOR_QUANTILE, 0.5
    floors = [np.quantile(values, level, axis=-1) / -np.log1p(-level) for level in levels]
    return np.min(floors, axis=0).max(1)


def _to_summits(power: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The offsets `p x d` to the tops of parabolas through the logarithms, along each axis."""
    offsets = []
    for step in np.eye(power.ndim, dtype=int):
        behind, here, ahead = (
            np.log(power[tuple(((nodes + sign * step) % power.shape).T)] + 1e-30)
            for sign in (-1, 0, 1)
        )
        offsets.append((ahead - behind) / 2 / np.maximum(2 * here - ahead - behind, 1e-6))
    return np.column_stack(offsets)


def _own_peaks(frequencies: np.ndarray, powers: np.ndarray, window: np.ndarray | None) -> list[int]:
    """Those that are neither the opposite of a stronger one, nor among its side lobes.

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
