"""A stacking whose atoms relax along the normal."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.optimize.evaluations import Point
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.support.arrays import grid_nodes

MIN_DISTINCT_SHIFTS = 48  # the grid is refined until this many shifts outline the fault surface
GRID_SIZES = 12, 18, 24, 30  # nodes per axis; multiples of 6 include the shifts by 1/2 and 1/3


class RelaxingHalves(FlexibleSpace):
    """Two halves of a slab at any shift, whose free atoms move along the normal.

    Args:
        rigid: The rigid space, whose shifts `atoms` takes as well.
        slider: An atom of the half that slides.
    """

    def __init__(self, rigid: Any, slider: int) -> None:
        if rigid.dim > 2:
            raise ValueError("With flexible=True the gap relaxes by itself. Leave out its range.")
        self.rigid, self.group = rigid, rigid.group
        self.cut, self.area, self.fault_unit = rigid.cut, rigid.area, rigid.fault_unit
        self._slider = slider
        template = rigid.atoms(np.zeros(2))
        template.constraints = [*template.constraints, *rigid.holding()]
        super().__init__(template, len(template))
        self._announce()

    def __repr__(self) -> str:
        return f"{repr(self.rigid)[:-1]}, flexible)"

    @cached_property
    def shifts(self) -> Tensor:
        """`n x 2` distinct shifts on a grid, from zero."""
        for size in GRID_SIZES:
            nodes = grid_nodes((size, size)) @ torch.tensor(self.group.primitive.basis)
            shifts = nodes[np.unique(self.group.orbit_labels(nodes), return_index=True)[1]]
            if len(shifts) >= MIN_DISTINCT_SHIFTS:
                break
        return shifts[shifts.norm(dim=1).argsort(stable=True)]

    @cached_property
    def starts(self) -> Tensor:  # type: ignore[override]
        """The rigid halves at each of the `shifts`."""
        return torch.stack([self.encode(shift.numpy()) for shift in self.shifts])

    def site_of(self, x: Tensor) -> Tensor:
        """The shifts `n x 2` of `n x 3N` points."""
        return (x - torch.tensor(self._template.positions).flatten()) @ self._to_shift

    @cached_property
    def _to_shift(self) -> Tensor:
        matrix = torch.zeros(len(self._template), 3, 2, dtype=torch.float64)
        matrix[self._slider] = torch.tensor(np.linalg.pinv(self._template.cell[:2]))
        return matrix.flatten(0, 1)

    def _site_map(self) -> tuple[object, ...]:
        origin = self._template.positions.ravel() @ self._to_shift.numpy()
        return OrbifoldEmbedding(self.group), self._to_shift.numpy(), origin

    def _distance_between(self, first: Tensor, second: Tensor) -> float:
        shifts = self.site_of(torch.stack([first.flatten(), second.flatten()]))
        return float(self.group.distance(*shifts).min())

    def rigid_point(self, point: Point) -> Any:
        """The point itself if it is a shift, or None if it holds the atoms' positions."""
        return point if not isinstance(point, dict) and np.shape(point) == (2,) else None
