"""Members that flexible spaces and formulas were released with, and that the package does not use.

Those spaces once derived from the rigid ones, and so inherited the members for bounded parameters.
Such a member is no longer listed, but a program that asks for it gets it from the former base.
"""

from abc import ABCMeta
from functools import cached_property
from inspect import getattr_static
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.atomistic.spaces.rigid import RigidSpace
from invariant_gp.optimize.parameters import Parameter
from invariant_gp.optimize.space import Space

# Inherited members that always raised an error on these spaces, so instances do not get them back.
ALWAYS_RAISED = "embedding", "pairs", "site_group"


class Positions(Parameter):
    """The Cartesian positions `N x 3` of all atoms, in angstroms."""

    def __init__(self, count: int) -> None:
        self.shape = (count, 3)
        self.labels = [f"_{axis}{atom}" for atom in range(count) for axis in "xyz"]
        self.origin, self.axes = np.zeros(3 * count), np.eye(3 * count)

    def wrap(self, x: Tensor) -> Tensor:
        return x

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.origin, self.axes


class _OwnMembers:
    """Released members that the former bases lack, or would get wrong for unbounded positions."""

    _as_parameters = cached_property(lambda self: Space(positions=Positions(self.dim // 3)))
    parameters, bounded, _slices, _corner, _spans = (
        property(attrgetter(f"_as_parameters.{name}"))
        for name in ("parameters", "bounded", "_slices", "_corner", "_spans")
    )
    bounds = property(lambda self: torch.inf * torch.stack([self._corner - 1, self._corner + 1]))
    host_size = property(lambda self: len(self._template))
    extra_rows = property(lambda self: self.dim // 3 - len(self._template))
    clearance = Space.clearance

    def site_table(self: Any, x: Tensor) -> Any:
        """The same as `table`."""
        return self.table(x)


def _bases(kind: Any) -> tuple[type, ...]:
    return _OwnMembers, *kind._released_as


def _former_member(kind: Any, name: str, space: object = None) -> Any:
    """The member that a class, or its instance `space`, once inherited under this name."""
    is_absent = name.startswith("__") or (name in ALWAYS_RAISED and space is not None)
    for base in () if is_absent else _bases(kind):
        if (member := getattr_static(base, name, None)) is not None:
            return member.__get__(space, kind) if hasattr(member, "__get__") else member
    advice = ". Use `igp.fit(X, Y, space)`, or `space.features`." if name == "embedding" else ""
    raise AttributeError(f"{kind.__name__!r} has no attribute {name!r}{advice}")


class _ClassKeepsReleasedMembers(ABCMeta):
    def __getattr__(cls, name: str) -> Any:
        return _former_member(cls, name)


class KeepsReleasedMembers(metaclass=_ClassKeepsReleasedMembers):
    """Looks for a missing member in the classes `_released_as`."""

    _released_as: tuple[type, ...] = (RigidSpace,)

    if not TYPE_CHECKING:  # so mypy still refuses any use of them in the package

        def __getattr__(self, name: str) -> Any:
            if getattr_static(self, name, None) is not None:  # a property has raised: show why
                return object.__getattribute__(self, name)
            return _former_member(type(self), name, self)
