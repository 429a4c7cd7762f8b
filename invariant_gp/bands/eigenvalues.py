"""The result type and helper functions that the readers of all codes share."""

import warnings
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from ase import Atoms


class Eigenvalues(NamedTuple):
    """The contents of a file, before the group is known. The fields are those of `Bands`."""

    X: np.ndarray
    Y: np.ndarray
    atoms: Atoms
    fermi_level: float | None = None
    electrons: float | None = None
    units: str = "eV"
    code: str = "vasp"
    moment: float | None = None
    spin_fermi_levels: tuple[float, ...] = ()
    weights: np.ndarray | None = None


def child(element: Element, path: str) -> Element:
    """The last element at a path, which must be there."""
    if not (found := element.findall(path)):
        raise ValueError(f"it has no {path}")
    return found[-1]


def vector(element: Element) -> np.ndarray:
    """The numbers in an element's text."""
    return np.array((element.text or "").split(), dtype=float)


def table(element: Element) -> np.ndarray:
    """A row of numbers for each of an element's children."""
    return np.array([vector(row) for row in element])


def filled_bands(electrons: float, spins: int, is_spinor: bool) -> float:
    """How many bands the electrons fill. Without spin, each holds two."""
    return electrons if is_spinor or spins == 2 else electrons / 2


def warn_of_no_convergence() -> None:
    """Warn that the eigenvalues are unconverged, which the model's error bars cannot show."""
    warnings.warn(
        "The calculation did not reach self-consistency, so its eigenvalues may be far off, and "
        "the error bars do not include that. Run it with more electronic steps.",
        stacklevel=6,
    )
