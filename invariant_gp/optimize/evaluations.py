"""The record of one call of the objective."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from ase import Atoms

Point: TypeAlias = Any  # a dict of values by name; in a space that is just a group, a 1-d array
Properties: TypeAlias = dict[str, np.ndarray]


class Evaluation(NamedTuple):
    """One call of the objective. The point and its gradient are flattened as the user gave them."""

    point: np.ndarray
    value: float  # NaN if it failed
    gradient: np.ndarray | None = None
    error: str = ""
    atoms: Atoms | None = None  # the structure as it was calculated, with its results
    calls: int = 1  # calls of the calculator; more than one if the host was relaxed
    properties: Properties | None = None  # with properties, `gradient` belongs to their `energy`

    @property
    def ok(self) -> bool:
        """Whether the objective gave a value."""
        return math.isfinite(self.value)


def require_a_value(evaluations: Sequence[Evaluation]) -> None:
    """Raise, with the first error, unless some evaluation succeeded."""
    if not any(e.ok for e in evaluations):
        cause = f" The first error: {evaluations[0].error}" if evaluations else ""
        raise RuntimeError(f"None of the {len(evaluations)} evaluations gave a value.{cause}")
