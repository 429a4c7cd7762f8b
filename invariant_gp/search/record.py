"""What a search was asked for, and what it has been told so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from invariant_gp.search.acquisition import Acquisition
from invariant_gp.spaces.evaluations import Evaluation
from invariant_gp.spaces.space import Point, Space


@dataclass(frozen=True)
class Record:
    """It never changes, so whatever follows from it may be cached.

    Attributes:
        sign: -1 if the search maximises, else 1.
        baseline: A model of a cheap approximation, or None.
        fmax: The largest force, in eV/Å, on a structure that counts as relaxed.
        told: The encoded points `n x D` of the `evaluations`.
    """

    space: Space
    sign: int
    feasible: Callable[[Point], bool] | None
    acquisition: Acquisition
    baseline: Any
    num_initial: int | None
    checks_symmetry: bool
    tolerance: float | None
    fmax: float
    told: Tensor
    evaluations: tuple[Evaluation, ...] = ()

    def extended(self, evaluation: Evaluation) -> "Record":
        """With one more evaluation."""
        told = torch.cat([self.told, self.space.encoded([evaluation])])
        return replace(self, evaluations=(*self.evaluations, evaluation), told=told)

    @cached_property
    def successes(self) -> list[Evaluation]:
        """The evaluations that gave a value."""
        return [e for e in self.evaluations if e.ok]

    @cached_property
    def ok(self) -> Tensor:
        """Whether each evaluation gave one."""
        return torch.tensor([e.ok for e in self.evaluations], dtype=torch.bool)

    @cached_property
    def best(self) -> int:
        """The index of the best success, within the bounds if any is."""
        inside = self.space.contains(self.told).tolist()
        rows = self.ok.nonzero()[:, 0].tolist()
        return min(rows, key=lambda i: (not inside[i], self.sign * self.evaluations[i].value))
