"""A first displacement field, from the phases of two reflections.

It is geometric phase analysis: Hytch, Snoeck and Kilaas, Ultramicroscopy 74, 131 (1998). Unlike
the fit that follows, it needs no starting guess, and follows a drift of many cells.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

# In unwrapping, each phase difference between neighbouring nodes has at least this relative weight,
# so that the phase is defined in vacuum too.
MIN_WEIGHT = 1e-4


def rough_displacements(
    flat: np.ndarray, reflections: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The displacements `2 x rows x columns`; and maps of the amplitude, and of where they jump.

    Args:
        flat: The image without its background, and 0 where it was not measured.
        reflections: Two independent frequencies `2 x 2`, in cycles per pixel.
        width: The Gaussian window's standard deviation, and the spacing of the nodes, in pixels.
    """
    (y, down), (x, across) = (_windows(size, width) for size in flat.shape)
    phases, amplitudes = [], []
    for gx, gy in reflections:
        rows = (down * np.exp(-2j * np.pi * gy * y)).astype(np.complex64)
        local = (rows.real @ flat + 1j * (rows.imag @ flat)) @ (
            across * np.exp(-2j * np.pi * gx * x)
        ).T
        phases.append(_unwrapped(local))
        amplitudes.append(np.abs(local))
    at_nodes = np.tensordot(np.linalg.inv(reflections), phases, 1) / (-2 * np.pi)
    is_cut = [(np.abs(np.gradient(phase)) > np.pi / 2).any(0) for phase in phases]
    maps = np.concatenate([at_nodes, [np.sqrt(np.prod(amplitudes, 0)), np.any(is_cut, 0)]])
    *displacements, amplitude, cuts = _interpolation(down).T @ maps @ _interpolation(across)
    return np.array(displacements), amplitude, cuts > 0.5


def _windows(size: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The pixels along one axis, and a normalised Gaussian window around each node."""
    pixels, nodes = np.arange(size), np.linspace(0, size - 1, 2 + int(size / width))
    windows = np.exp(-0.5 * ((pixels - nodes[:, None]) / width) ** 2)
    windows[windows < 1e-12] = 0  # subnormal numbers are slow
    return pixels, windows / windows.sum(1, keepdims=True)


def _interpolation(windows: np.ndarray) -> np.ndarray:
    """The weights `nodes x pixels` of linear interpolation."""
    nodes, size = windows.shape
    return (1 - np.abs(np.linspace(0, nodes - 1, size) - np.arange(nodes)[:, None])).clip(min=0)


def _unwrapped(local: np.ndarray) -> np.ndarray:
    """The phases of complex values on a grid, plus multiples of 2 pi to make them continuous.

    Weighted least squares on the steps between neighbours: Ghiglia and Romero, J. Opt. Soc. Am. A
    11, 107 (1994).
    """
    nodes, values = np.arange(local.size).reshape(local.shape), local.ravel()
    starts = np.concatenate([nodes[:-1], nodes[:, :-1]], axis=None)
    ends = np.concatenate([nodes[1:], nodes[:, 1:]], axis=None)
    products = values[ends] * values[starts].conj()
    weights = np.abs(products) / np.abs(products).max() + MIN_WEIGHT
    identity = sparse.eye_array(local.size, format="csr")
    steps = identity[ends] - identity[starts]
    laplacian = steps.T @ (steps * weights[:, None]) + 1e-10 * identity
    smooth = spsolve(laplacian.tocsc(), steps.T @ (weights * np.angle(products)))
    smooth += np.angle(np.exp(-1j * smooth) @ values)
    return (smooth + np.angle(np.exp(-1j * smooth) * values)).reshape(local.shape)
