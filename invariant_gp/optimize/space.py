"""Search spaces: named parameters side by side."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import block_diag
from torch import Tensor

from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.optimize import climbing
from invariant_gp.optimize.evaluations import Point as Point
from invariant_gp.optimize.parameters import Parameter, Real, Site
from invariant_gp.optimize.released import ReleasedMembers
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.representations.pairs import PairFeatures, nuclear_features
from invariant_gp.support.arrays import as_tensor, sobol
from invariant_gp.symmetry.detection import point_group
from invariant_gp.symmetry.group import CrystalGroup

# The tables of results use these column names, so no parameter may.
RESERVED_COLUMNS = {"value", "best", "gradient", "error", "status", "mean", "std"}
# Points nearer than this, in the units of `Space.distance`, count as one. It is about the accuracy
# with which a model locates a stationary point.
SAME_POINT_DISTANCE = 0.05
BOUND_TOLERANCE = 1e-3  # a point within this share of a parameter's range from a bound is on it


class Space(ReleasedMembers, SearchSpace, EmbeddedSpace):
    """Named parameters, as in `Space(site=Site(group), height=Real(1, 3))`.

    A point is a dict with a float or a NumPy array for each name. A bare group stands for its
    `Site`. Models take the `D` columns that `encode` gives.

    Attributes:
        parameters: The parameters by name.
        length_unit: The unit of Cartesian lengths, if it is known.
    """

    length_unit, is_group_supplied = "", True
    _is_bare = False  # whether a point is the one parameter's value, and not a dict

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
        are_distinct = len({*self.columns} - RESERVED_COLUMNS) == len(self.columns)
        if not are_distinct or not all(name.isidentifier() for name in parameters):
            raise ValueError(
                f"Names must be identifiers that give distinct columns other than "
                f"{sorted(RESERVED_COLUMNS)}; got {self.columns}."
            )
        ends = np.cumsum([0, *(len(p.axes) for p in self.parameters.values())]).tolist()
        self._slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.dim: int = ends[-1]
        # The unit cube, times `_spans` plus `_corner`, covers the bounds and the primitive cells.
        corners, spans = zip(*(p.box for p in self.parameters.values()), strict=True)
        self._corner = torch.tensor(np.concatenate(corners))
        self._spans = torch.tensor(block_diag(*spans))
        self.bounded = torch.tensor(
            [isinstance(p, Real) for p in self.parameters.values() for _ in p.axes]
        )

    def parts(self) -> Iterator[tuple[str, Parameter, slice]]:
        """Each parameter's name, the parameter, and the slice of its input columns."""
        return zip(self.parameters, self.parameters.values(), self._slices, strict=True)

    @cached_property
    def embedding(self) -> JointEmbedding:
        """The invariant features. Pass them to `InvariantGP` in place of a group."""
        plain = self.has_site and bool(self.bounded[self.site_group.dim :].all())
        parts = [(at.start + i, part) for _, p, at in self.parts() for i, part in p.maps()]
        return JointEmbedding(parts, self.site_group if plain else None)

    @cached_property
    def pairs(self) -> PairFeatures | None:
        """The distances between atoms that the model sees as well, if there are any."""
        return None if self.embedding.group is None else nuclear_features(self.site_group, self.dim)

    @property
    def has_site(self) -> bool:
        """Whether the first parameter is one free position."""
        first = next(iter(self.parameters.values()))
        return isinstance(first, Site) and first.wyckoff is None and first.copies == 1

    @property
    def site_group(self) -> CrystalGroup:
        """The group that acts on the space's site."""
        if not self.has_site:
            raise ValueError("This needs a space whose first parameter is one free site.")
        return next(iter(self.parameters.values())).group  # type: ignore[attr-defined]

    @cached_property
    def strides(self) -> Tensor:
        """`D x D` perpendicular steps of the input columns, of comparable effect."""
        return torch.tensor(block_diag(*(p.strides for p in self.parameters.values())))

    @property
    def starts(self) -> Tensor:
        """The encoded points `n x D` that a search should begin with. By default there are none."""
        return self.encoded([])

    def encode(self, point: Point) -> Tensor:
        """Convert a point to the model's `D` input columns."""
        values = self._flat_values(point, "point")
        parts = [p.encode(values[name]) for name, p in self.parameters.items()]
        return torch.tensor(np.concatenate(parts))

    @property
    def bounds(self) -> Tensor:
        """The lower and upper bounds `2 x D` of the input columns, for `optimize_acqf`."""
        extents = torch.stack([self._spans.clamp(max=0).sum(0), self._spans.clamp(min=0).sum(0)])
        return self._corner + extents

    def decode(self, x: Tensor) -> Point:
        """Convert the model's `D` input columns to a point."""
        return self._point({name: p.decode(x[at].numpy().copy()) for name, p, at in self.parts()})

    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """A point's or a gradient's entries, in the order of `columns`."""
        return np.concatenate(list(self._flat_values(point, kind).values()))

    def unflatten(self, entries: np.ndarray) -> Point:
        """The inverse of `flatten`."""
        ends = np.cumsum([len(p.labels) for p in self.parameters.values()])
        parts = zip(self.parameters.items(), np.split(entries, ends[:-1]), strict=True)
        return self._point({name: p.shaped(part) for (name, p), part in parts})

    def encode_gradient(self, entries: np.ndarray, point: Point = None) -> Tensor:
        """Convert a flattened gradient at a point to the `D` components of an `InvariantGP`."""
        if self.embedding.group is not None:
            return torch.tensor(entries)
        chain = self._chain_rule_matrix(point)
        return torch.tensor(np.where(np.abs(chain) > 1e-14, chain * entries, 0).sum(1))

    def _chain_rule_matrix(self, point: Point) -> np.ndarray:
        """The matrix from a flattened gradient to the derivatives along the input columns."""
        values = {} if point is None else self._flat_values(point, "point")
        blocks = []
        for name, p in self.parameters.items():
            tangents = p.tangents(values[name]) if values else p.axes
            blocks.append(tangents @ np.linalg.inv(p.steps))
        return block_diag(*blocks)

    @property
    def signature(self) -> dict[str, object]:
        """What a log must agree with to be resumed."""
        return {
            f"the {aspect} of {name}": value
            for name, parameter in self.parameters.items()
            for aspect, value in parameter.signature.items()
        }

    def _point(self, values: dict[str, object]) -> Point:
        return next(iter(values.values())) if self._is_bare else values

    def _flat_values(self, point: Point, kind: str) -> dict[str, np.ndarray]:
        partial = kind == "gradient"
        names = self.parameters.keys()
        if self._is_bare and not isinstance(point, Mapping):
            point = dict.fromkeys(names, point)
        point = point.to_dict() if isinstance(point, pd.Series) else point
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
        parts = [p.distance(x1[:, at], x2[:, at]) for _, p, at in self.parts()]
        return torch.stack(parts).norm(dim=0)

    def equivalents(self, x: Tensor) -> list[Point]:
        """The points, within the cells, that are equivalent to an encoded one."""
        images = itertools.product(*(p.equivalents(x[at]) for _, p, at in self.parts()))
        return [self.decode(torch.cat(image)) for image in images]

    def images(self, x: Tensor) -> Tensor:
        """`n x P x D`: encoded points under each rotation of the site's group, not wrapped."""
        group = self.site_group
        basis, rotations, translations = (torch.tensor(table).double() for table in group.primitive)
        sites = x[:, : group.dim] @ basis.inverse()
        moved = (torch.einsum("gij,nj->ngi", rotations, sites) + translations) @ basis
        return torch.cat([moved, x[:, None, group.dim :].expand(-1, len(rotations), -1)], 2)

    def separation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m` between points, if the site's group had its translations only."""
        group, (_, *others) = self.site_group, self.parts()
        offsets = (x1[:, None, : group.dim] - x2[:, : group.dim]) @ group.cell
        gaps = group.lattice.minimum_image(offsets).norm(dim=-1) / group.domain.size
        other_gaps = [p.distance(x1[:, at], x2[:, at]) for _, p, at in others]
        return torch.stack([gaps, *other_gaps]).norm(dim=0)

    def describe(self, x: Tensor) -> pd.DataFrame:
        """The `multiplicity` in the cell of each of `n x D` minima, and a site's `symmetry`."""
        if not self.has_site:
            return pd.DataFrame({"multiplicity": [len(self.equivalents(point)) for point in x]})
        group, rows = self.site_group, []
        for point in x:
            to_images = self.separation(point[None], self.images(point[None])[0])[0]
            kept = to_images < SAME_POINT_DISTANCE
            rotations = group.primitive.rotations[kept.numpy()]
            rows.append([len(group.rotations) // len(rotations), point_group(rotations)])
        return pd.DataFrame(rows, columns=["multiplicity", "symmetry"])

    def clearance(self, x: Tensor, margin: bool = False) -> Tensor:
        """For `n x D` points: negative where atoms collide; with a `margin`, a little sooner."""
        return x.new_ones(len(x))

    def unless_colliding(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A function's values at `n x D` points, and infinity where atoms collide."""
        values, clear = x.new_full((len(x),), torch.inf), self.clearance(x) >= 0
        if clear.any():
            values[clear] = function(x[clear])
        return values

    def slack(self, x: Tensor) -> Tensor | float:
        """A penalty on `n x D` points that pins any redundant coordinate. By default, 0."""
        return 0.0

    def clear_sample(self, count: int, seed: int) -> Tensor:
        """Up to `count` quasi-random encoded points at which no atoms collide."""
        return self.sample(count, seed)

    def likely(self, count: int, seed: int) -> Tensor:
        """Up to `count` points that are worth evaluating before there is a model."""
        return self.sample(count, seed)

    def clamp(self, x: Tensor) -> Tensor:
        """Bring encoded points within the bounds, but not into the cells."""
        return torch.where(self.bounded, self.wrap(x), x)

    def sample(self, count: int, seed: int) -> Tensor:
        """Quasi-random encoded points `count x D`."""
        return self._from_cube(sobol(count, self.dim, seed))

    def margin(self, x: Tensor) -> Tensor:
        """The distance `n` of encoded points from the nearest bound; infinite without bounds."""
        cube = self._to_cube(x)
        return torch.where(self.bounded, cube.minimum(1 - cube), torch.inf).amin(-1)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of `n` encoded points lies within the bounds."""
        return self.margin(x) > -1e-9

    def bounds_touched(self, x: Tensor) -> list[str]:
        """Name each bound that one encoded point lies on or beyond."""
        cube, touched = self._to_cube(x), []
        for name, p, at in self.parts():
            if isinstance(p, Real) and not BOUND_TOLERANCE < cube[at] < 1 - BOUND_TOLERANCE:
                side, bound = ("lower", p.low) if cube[at] < 0.5 else ("upper", p.high)
                touched.append(f"the {side} bound of {name}, {bound:.6g}")
        return touched

    def ascend(self, score: Callable[[Tensor], Tensor], starts: Tensor, steps: int) -> Tensor:
        """Maximise a function of `b x 1 x D` from `b x D` starts. Paths may leave the cell."""

        def in_cube(cube: Tensor) -> Tensor:
            return score(self._from_cube(cube)[:, None])

        return self._from_cube(climbing.ascend(in_cube, self._to_cube(starts), self.bounded, steps))

    def wrap(self, x: Tensor) -> Tensor:
        """Bring encoded points into the cells, and within the bounds despite rounding."""
        return torch.cat([p.wrap(x[..., at]) for _, p, at in self.parts()], -1)

    def _from_cube(self, cube: Tensor) -> Tensor:
        return self._corner + cube @ self._spans

    def _to_cube(self, x: Tensor) -> Tensor:
        return (x - self._corner) @ self._spans.inverse()


class _BareSpace(Space):
    """One parameter, whose points are its values instead of dicts."""

    _is_bare = True

    def __init__(self, parameter: Parameter | CrystalGroup) -> None:
        super().__init__(x=parameter)
        self.columns = [column.removeprefix("x_") for column in self.columns]

    def _is_point(self, X: object) -> bool:
        """Points are NumPy arrays or floats, and encoded ones are tensors."""
        parameter = self.parameters["x"]
        recoded = not np.array_equal(parameter.axes, np.eye(len(parameter.labels)))
        reshaped = len(parameter.shape) > 1
        is_value = isinstance(X, np.ndarray | float) and np.shape(X) == parameter.shape
        return is_value and (recoded or reshaped)


def as_space(space: SearchSpace | Parameter | CrystalGroup) -> Any:
    """Let a group or a single parameter stand for a space."""
    return space if isinstance(space, SearchSpace) else _BareSpace(space)
