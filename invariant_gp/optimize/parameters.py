"""The kinds of parameter that a search space is made of."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from invariant_gp.errors import SymmetryError
from invariant_gp.representations.embedding import crystal_embedding
from invariant_gp.representations.maps import Column, FourierMap, harmonic_map
from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.letters import LETTER, lettered_position
from invariant_gp.symmetry.symbols import line_group
from invariant_gp.symmetry.wyckoff import Position, parse_wyckoff, stabilizer

AXES = "uvw"
FACE_TOLERANCE = 1e-6  # fractional; a coordinate this close below 1 is on the face, and wraps to 0
WYCKOFF_TOLERANCE = 1e-3  # fractional; allows for coordinates that were typed with three digits


class Parameter:
    """A search parameter. Its flattened value is `origin + x @ axes`, for the model's inputs `x`.

    Attributes:
        shape: The value's shape.
        labels: A suffix for each entry of the value, to name the columns of tables.
        steps: Row j is the change of the value along the j-th component of a user's gradient.
    """

    shape: tuple[int, ...] = ()
    labels = [""]
    origin: np.ndarray = np.zeros(1)
    axes: np.ndarray = np.eye(1)
    steps: np.ndarray = np.eye(1)

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        """The invariant features, each with the first column that it reads."""
        raise NotImplementedError

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m` distances between classes of equivalent inputs, about 1 across the range."""
        raise NotImplementedError

    def equivalents(self, x: Tensor) -> Tensor:
        """All distinct inputs that are equivalent to `x`."""
        return x[None]

    def wrap(self, x: Tensor) -> Tensor:
        """Bring inputs `... x k` into the cell, or within the bounds despite rounding."""
        raise NotImplementedError

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """`corner` and `spans`, such that `corner + cube @ spans` covers all distinct inputs."""
        raise NotImplementedError

    @property
    def strides(self) -> np.ndarray:
        """`k x k` perpendicular steps of the inputs, each about a third of the range."""
        raise NotImplementedError

    @property
    def signature(self) -> dict[str, object]:
        """The settings that a log must share for its values to hold. Bounds may differ."""
        return {}

    def tangents(self, value: np.ndarray) -> np.ndarray:
        """Row j is the change of this flattened value along the j-th input column."""
        return self.axes

    def decode(self, x: np.ndarray) -> Any:
        """The parameter's value, from its input columns."""
        return self.shaped(self.origin + x @ self.axes)

    def shaped(self, entries: np.ndarray) -> Any:
        """Convert a flattened value to an array of the parameter's shape, or to a float."""
        return entries.reshape(self.shape) if self.shape else entries.item()

    def encode(self, value: np.ndarray) -> np.ndarray:
        """Convert a flattened value to the model's input columns."""
        return (value - self.origin) @ np.linalg.pinv(self.axes)


class Real(Parameter):
    """A number from `low` to `high`, such as a lattice constant, a height or a composition."""

    def __init__(self, low: float, high: float) -> None:
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"Bounds must be finite, with low < high; got {low} and {high}.")
        self.low, self.high = float(low), float(high)

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        return [(0, Column(self.high - self.low))]

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1 - x2.T).abs() / (self.high - self.low)

    def wrap(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.low]), np.array([[self.high - self.low]])

    @property
    def strides(self) -> np.ndarray:
        return self.box[1] / 3


class Periodic(Parameter):
    """`copies` exchangeable points, with `group` acting on each separately."""

    group: CrystalGroup
    copies = 1

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        if self.copies > 1 or self.group.dim > 3:
            size = max(12, 4 * self.copies * self.group.dim, 8 * self.group.dim)
            return [(0, harmonic_map(self.group, size, self.copies))]
        return [(0, part) for part in crystal_embedding(self.group).parts]  # type: ignore[misc]

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        pairs = self.group.distance(x1.reshape(-1, self.group.dim), x2.reshape(-1, self.group.dim))
        pairs = pairs.view(len(x1), self.copies, len(x2), self.copies)
        # The Hausdorff distance between the two sets of copies ignores their order.
        return pairs.amin(1).amax(2).maximum(pairs.amin(3).amax(1)) / self.group.domain.size

    def equivalents(self, x: Tensor) -> Tensor:
        # Copies generate their orbits, so moving or exchanging them gives the same structure.
        return self.group.orbit(x) if self.copies == 1 else x[None]

    def wrap(self, x: Tensor) -> Tensor:
        return torch.where(x % 1 > 1 - FACE_TOLERANCE, 0.0, x % 1)

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(self.axes)), block_diag(*[self.group.primitive.basis] * self.copies)

    @property
    def strides(self) -> np.ndarray:
        cartesian = self.group.cell.inverse().numpy() * self.group.domain.size / 3
        return block_diag(*[cartesian] * self.copies)

    @property
    def signature(self) -> dict[str, object]:
        # These sums tell groups apart in whatever order the operations come.
        images = self.group.orbit(sobol(1, self.group.dim))[0]
        angles = 2 * math.pi * images @ torch.linspace(1, self.group.dim, self.group.dim).double()
        operations = [len(images), float(angles.cos().sum()), float(angles.sin().sum())]
        return {
            "group": operations,
            "cell": (self.group.cell @ self.group.cell.T).tolist(),
            "coordinates": np.vstack([self.origin, self.axes]).tolist(),
        }


class Site(Periodic):
    """A fractional position that generates its own orbit: an interstitial, a stacking shift.

    Its value has shape `d`, or `count x d`. For different species, use one `Site` for each.

    Args:
        group: The group.
        wyckoff: Confines the site to a line or plane, such as `"x, 2x, 1/4"` or, in a space group,
            `"4f"`. The value is the whole position; the model sees the free coordinates.
        count: The number of identical, and so exchangeable, atoms.
    """

    def __init__(
        self, group: CrystalGroup, wyckoff: str | Position | None = None, count: int = 1
    ) -> None:
        if not isinstance(group, CrystalGroup):
            raise TypeError(f"group must be a CrystalGroup, as from `space_group`; got {group!r}.")
        if count < 1:
            raise ValueError(f"count must be positive; got {count}.")
        axes, origin = np.eye(group.dim), np.zeros(group.dim)
        if isinstance(wyckoff, Position):
            axes, origin = wyckoff
        elif wyckoff is not None and LETTER.fullmatch(wyckoff):
            axes, origin = lettered_position(group, wyckoff)
            if not len(axes):
                raise SymmetryError(
                    f"{wyckoff} of {group.name} is a fixed point: nothing can vary."
                )
            wyckoff = None if len(axes) == group.dim else wyckoff
        elif wyckoff is not None:
            axes, origin = parse_wyckoff(wyckoff, group.dim)
        self._host, self.copies, self.wyckoff = group, count, wyckoff
        self.group = group if wyckoff is None else stabilizer(group, axes, origin)
        self.shape, self.labels = _shape_and_labels(group.dim, count)
        self.origin, self.axes = np.tile(origin, count), block_diag(*[axes] * count)
        self.steps = block_diag(*[group.cell.inverse().numpy()] * count)

    def encode(self, value: np.ndarray) -> np.ndarray:
        if self.wyckoff is None:
            return value
        return np.concatenate([self._locate(site)[0] for site in value.reshape(self.copies, -1)])

    def tangents(self, value: np.ndarray) -> np.ndarray:
        if self.wyckoff is None:
            return self.axes
        return block_diag(*(self._locate(site)[1] for site in value.reshape(self.copies, -1)))

    def _locate(self, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free coordinates of a point on any image of the position, and its axes there."""
        dim, free = self._host.dim, self.group.dim
        axes, origin = self.axes[:free, :dim], self.origin[:dim]
        rotations = np.concatenate([np.eye(dim)[None], self._host.rotations.numpy()])
        images = np.vstack([site, self._host.orbit(site[None])[0].numpy()])
        shifts = np.array(list(itertools.product([0, 1, -1, 2, -2], repeat=dim)))
        offsets = images[:, None] + shifts - origin
        along = offsets @ np.linalg.pinv(axes)
        on_it = np.abs(along @ axes - offsets).max(-1) < WYCKOFF_TOLERANCE
        if not on_it.any():
            raise ValueError(f"{site.tolist()} is not on the position {self.wyckoff!r}.")
        image, shift = np.argwhere(on_it)[0]
        return along[image, shift], axes @ np.linalg.inv(rotations[image]).T


class HostSites(Periodic):
    """Several atoms in one fixed host, such as two adsorbates: the group moves them together.

    Each atom alone repeats only with the group's cell, so give the supercell that you compute
    in. The value has shape `k x d`, fractional.

    Args:
        group: The host's group.
        species: A label for each of the `k` atoms, as in `["O", "O", "H"]`. Atoms with equal
            labels can be exchanged.
    """

    def __init__(self, group: CrystalGroup, species: Sequence[object]) -> None:
        count, dim = len(species), group.dim
        if count < 2 or count * dim > 9:
            raise ValueError(
                f"HostSites takes from 2 atoms up to 9 coordinates; got {count} x {dim}. "
                "For one atom, use Site."
            )
        kinds = np.unique([str(label) for label in species], return_inverse=True)[1]
        order = np.argsort(kinds, kind="stable")  # the model sees equal atoms side by side
        self._host, self._counts = group, np.bincount(kinds).tolist()
        exchanges = [
            np.eye(count)[list(p)]
            for p in itertools.permutations(range(count))
            if (kinds[order][list(p)] == kinds[order]).all()
        ]
        # A rotation that does not map the supercell onto itself changes the atoms' own images.
        kept = (group.rotations == group.rotations.round()).flatten(1).all(1)
        rotations = [np.kron(P, R) for P in exchanges for R in group.rotations[kept].numpy()]
        translations = group.translations[kept].repeat(len(exchanges), count)
        cell = block_diag(*[group.cell.numpy()] * count)
        self.group = CrystalGroup(rotations, translations, cell, name=f"{count} sites")
        self.shape, self.labels = _shape_and_labels(dim, count)
        self.origin, self.axes = np.zeros(count * dim), np.kron(np.eye(count)[order], np.eye(dim))
        self.steps = np.linalg.inv(cell)

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        # Most of the energy is a sum of one-atom terms, which joint harmonics resolve only at high
        # order. So each species also gets harmonics of its own.
        starts = self._host.dim * np.cumsum([0, *self._counts[:-1]])
        own = [harmonic_map(self._host, 12, count) for count in self._counts]
        return [*zip(starts.tolist(), own, strict=True), (0, harmonic_map(self.group, 64))]


class Molecule(Periodic):
    """A molecule on a surface: `(u, v, angle)`, which the operations move and turn together.

    The position is fractional. The angle is in degrees, anticlockwise from the Cartesian x axis.

    Args:
        group: The surface's wallpaper group.
        order: The order of the molecule's own axis along the surface normal.
        mirror: Whether the molecule has an upright mirror plane, which must lie along the
            direction that the angle gives. Only then do the surface's mirrors and glides apply.
    """

    shape, labels = (3,), ["_u", "_v", "_angle"]

    def __init__(self, group: CrystalGroup, order: int = 1, mirror: bool = False) -> None:
        if group.dim != 2 or order < 1 or order != int(order):
            raise ValueError("Molecule needs a wallpaper group and a positive whole order.")
        cell, rotations, translations = group.cell.numpy(), [], []
        for R, t in zip(group.rotations.numpy(), group.translations.numpy(), strict=True):
            cartesian, handedness = cell.T @ R @ np.linalg.inv(cell).T, round(np.linalg.det(R))
            if handedness > 0 or mirror:
                turns = math.atan2(cartesian[1, 0], cartesian[0, 0]) / (2 * math.pi)
                rotations.append(block_diag(R, handedness))
                translations.append([*t, order * turns])
        period = 2 * group.lattice.shortest / order  # turning counts about as much as moving
        self.group = CrystalGroup(rotations, translations, block_diag(cell, period))
        self.origin, self.axes = np.zeros(3), np.diag([1, 1, 360 / order])
        self.steps = block_diag(np.linalg.inv(cell), 1)


class Angle(Periodic):
    """An angle that repeats after `period`: by default 360, for degrees."""

    def __init__(self, period: float = 360.0) -> None:
        if not 0 < period < math.inf:
            raise ValueError(f"period must be positive; got {period}.")
        self.group, self.axes = line_group("p1"), np.array([[period]], dtype=float)

    def maps(self) -> list[tuple[int, FourierMap | Column]]:
        return [(0, harmonic_map(self.group, 2))]


def _shape_and_labels(dim: int, count: int) -> tuple[tuple[int, ...], list[str]]:
    axes = AXES[:dim] if dim <= 3 else [f"u{i + 1}" for i in range(dim)]
    atoms = [""] if count == 1 else range(1, count + 1)
    return (dim,) if count == 1 else (count, dim), [f"{i}_{a}" for i in atoms for a in axes]
