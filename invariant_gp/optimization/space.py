"""Search spaces: named parameters side by side."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from scipy.linalg import block_diag
from torch import Tensor

from invariant_gp._arrays import as_tensor, sobol
from invariant_gp.optimization.parameters import Parameter, Periodic, Real, Site
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.symmetry.group import CrystalGroup

Point: TypeAlias = Any  # a dict of values by name; in a space that is just a group, a 1-d array

RESERVED = {"value", "best", "gradient", "error", "status", "mean", "std"}  # columns of results


class Space:
    """Named parameters, as in `Space(site=Site(group), height=Real(1, 3))`.

    A point is a dict with a float or a NumPy array for each name. A bare group stands for its
    `Site`. Models take the `D` columns that `encode` gives.

    Attributes:
        parameters: The parameters by name.
        columns: The names of a flattened point's entries in tables.
        dim: The number `D` of free coordinates.
    """

    def __init__(self, **parameters: Parameter | CrystalGroup) -> None:
        self.parameters = {
            name: Site(p) if isinstance(p, CrystalGroup) else p for name, p in parameters.items()
        }
        if not parameters or not all(isinstance(p, Parameter) for p in self.parameters.values()):
            raise TypeError(
                "A Space takes named groups, Site, HostSites, Molecule, Real or Angle, "
                f"as in Space(site=group, height=Real(1, 3)); got {parameters}."
            )
        self.columns = [name + label for name, p in self.parameters.items() for label in p.labels]
        if len({*self.columns} - RESERVED) < len(self.columns) or not all(
            name.isidentifier() for name in parameters
        ):
            raise ValueError(
                f"Names must be identifiers that give distinct columns other than "
                f"{sorted(RESERVED)}; got {self.columns}."
            )
        ends = np.cumsum([0, *(len(p.axes) for p in self.parameters.values())]).tolist()
        self._slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.dim: int = ends[-1]
        # The unit cube, times `_spans` plus `_corner`, covers the bounds and the primitive cells.
        spans, self._corner = [], torch.zeros(self.dim, dtype=torch.float64)
        self.bounded = torch.zeros(self.dim, dtype=torch.bool)
        for _, parameter, columns in self._parts():
            if isinstance(parameter, Periodic):
                spans += [parameter.group.primitive.basis] * parameter.copies
            elif isinstance(parameter, Real):
                spans.append(np.array(parameter.high - parameter.low))
                self._corner[columns], self.bounded[columns] = parameter.low, True
        self._spans = torch.tensor(block_diag(*spans))

    def _parts(self) -> Iterator[tuple[str, Parameter, slice]]:
        return zip(self.parameters, self.parameters.values(), self._slices, strict=True)

    @cached_property
    def embedding(self) -> JointEmbedding:
        """The invariant features. Pass them to `InvariantGP` in place of a group."""
        first, *others = self.parameters.values()
        plain = isinstance(first, Site) and first.wyckoff is None and first.copies == 1
        plain &= all(isinstance(parameter, Real) for parameter in others)
        parts = [(at.start + i, part) for _, p, at in self._parts() for i, part in p.maps()]
        return JointEmbedding(parts, first.group if plain else None)  # type: ignore[attr-defined]

    def encode(self, point: Point) -> Tensor:
        """A point to the model's `D` input columns."""
        values = self._flat_values(point, "point")
        parts = [p.encode(values[name]) for name, p in self.parameters.items()]
        return torch.tensor(np.concatenate(parts))

    def decode(self, x: Tensor) -> Point:
        """The model's `D` input columns to a point."""
        return self._point({name: p.decode(x[at].numpy().copy()) for name, p, at in self._parts()})

    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """A point's or a gradient's entries, in the order of `columns`."""
        return np.concatenate(list(self._flat_values(point, kind).values()))

    def unflatten(self, entries: np.ndarray) -> Point:
        """The inverse of `flatten`."""
        ends = np.cumsum([len(p.labels) for p in self.parameters.values()])
        parts = zip(self.parameters.items(), np.split(entries, ends[:-1]), strict=True)
        return self._point({name: p.shaped(part) for (name, p), part in parts})

    def encode_gradient(self, entries: np.ndarray) -> Tensor:
        """A flattened gradient to the `D` components that `InvariantGP` takes."""
        if self.embedding.group is not None:
            return torch.tensor(entries)
        chain = block_diag(*(p.axes @ np.linalg.inv(p.steps) for p in self.parameters.values()))
        return torch.tensor(np.where(np.abs(chain) > 1e-14, chain * entries, 0).sum(1))

    def _point(self, values: dict[str, Any]) -> Point:
        return values

    def _flat_values(self, point: Point, kind: str) -> dict[str, np.ndarray]:
        partial = kind == "gradient"
        names = self.parameters.keys()
        if not isinstance(point, Mapping) or not (
            point.keys() <= names if partial else point.keys() == names
        ):
            raise ValueError(f"A {kind} must be a dict with keys {list(names)}; got {point!r}.")
        values = {}
        for name, parameter in self.parameters.items():
            given = point.get(name, np.full(parameter.shape, np.nan))
            values[name] = as_tensor(given, name, allow_nan=partial).numpy(force=True).flatten()
            if len(values[name]) != len(parameter.labels):
                raise ValueError(f"The {kind} {name!r} needs shape {parameter.shape}: {given!r}.")
        return values

    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """`n x m` distances between encoded points: 0 if equivalent, about 1 across the space."""
        parts = [p.distance(x1[:, at], x2[:, at]) for _, p, at in self._parts()]
        return torch.stack(parts).norm(dim=0)

    def equivalents(self, x: Tensor) -> list[Point]:
        """The points, within the cells, that are equivalent to an encoded one."""
        images = itertools.product(*(p.equivalents(x[at]) for _, p, at in self._parts()))
        return [self.decode(torch.cat(image)) for image in images]

    def sample(self, count: int, seed: int) -> Tensor:
        """Quasi-random encoded points `count x D`."""
        return self._from_cube(sobol(count, self.dim, seed))

    def margin(self, x: Tensor) -> Tensor:
        """The distance `n` of encoded points from the nearest bound; infinite without bounds."""
        cube = self._to_cube(x)
        return torch.where(self.bounded, cube.minimum(1 - cube), torch.inf).amin(-1)

    def ascend(self, score: Callable[[Tensor], Tensor], starts: Tensor, steps: int) -> Tensor:
        """Climb a function of `b x 1 x D` from `b x D` starts, through the cells' faces."""
        reach = torch.where(self.bounded, 0.0, 1e3).double()
        with warnings.catch_warnings(record=True):  # a stalled line search still gives a point
            warnings.simplefilter("ignore", OptimizationWarning)
            peaks, _ = gen_candidates_scipy(
                self._to_cube(starts)[:, None].clamp(-reach, 1 + reach),
                lambda cube: score(self._from_cube(cube)),
                -reach,
                1 + reach,
                options={"maxiter": steps, "maxls": 8, "factr": 1e9},
            )
        return self._from_cube(peaks.detach()[:, 0])

    def wrap(self, x: Tensor) -> Tensor:
        """Bring encoded points into the cells, and within the bounds despite rounding."""
        x = x.clone()
        for _, p, at in self._parts():
            x[..., at] = (
                x[..., at].clamp(p.low, p.high) if isinstance(p, Real) else x[..., at] % 1 % 1
            )
        return x

    def _from_cube(self, cube: Tensor) -> Tensor:
        return self._corner + cube @ self._spans

    def _to_cube(self, x: Tensor) -> Tensor:
        return (x - self._corner) @ self._spans.inverse()


class _BareSpace(Space):
    """One parameter, whose points are its values instead of dicts."""

    def __init__(self, parameter: Parameter | CrystalGroup) -> None:
        super().__init__(x=parameter)
        self.columns = [column.removeprefix("x_") for column in self.columns]

    def _point(self, values: dict[str, Any]) -> Point:
        return values["x"]

    def _flat_values(self, point: Point, kind: str) -> dict[str, np.ndarray]:
        return super()._flat_values({"x": point}, kind)


def as_space(space: Space | Parameter | CrystalGroup) -> Space:
    """Let a group or a single parameter stand for a space."""
    return space if isinstance(space, Space) else _BareSpace(space)
