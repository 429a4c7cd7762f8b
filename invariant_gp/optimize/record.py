"""The options of a search, and its evaluations so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.optimize.acquisition import Acquisition, log_expected_improvement
from invariant_gp.optimize.aims import Aims
from invariant_gp.optimize.evaluations import Evaluation, require_a_value
from invariant_gp.optimize.space import Point

FMAX = 0.05  # eV/Å; the default largest force on a relaxed structure, as in ASE


@dataclass(frozen=True)
class Record:
    """A search's options and evaluations. It is immutable, so derived values may be cached.

    Attributes:
        sign: -1 if the search maximises, else 1.
        baseline: A model of a cheap approximation, or None.
        fmax: The largest force, in eV/Å, on a structure that counts as relaxed.
        told: The encoded points `n x D` of the `evaluations`.
    """

    space: Any  # a `SearchSpace`, of the kind that the search's goal needs
    told: Tensor
    evaluations: tuple[Evaluation, ...] = ()
    sign: int = 1
    feasible: Callable[[Point], bool] | None = None
    acquisition: Acquisition = log_expected_improvement
    explores: bool = False
    baseline: Any = None
    num_initial: int | None = None
    checks_symmetry: bool = False
    tolerance: float | None = None
    fmax: float = FMAX
    reference: float | None = None
    aims: Aims = Aims()

    def extended(self, evaluation: Evaluation) -> "Record":
        """A copy of this record with one more evaluation."""
        told = torch.cat([self.told, self.space.encoded([evaluation])])
        return replace(self, evaluations=(*self.evaluations, evaluation), told=told)

    @cached_property
    def successes(self) -> list[Evaluation]:
        """The evaluations that gave a value."""
        return [e for e in self.evaluations if e.ok]

    @property
    def required_successes(self) -> list[Evaluation]:
        """The successful evaluations. It raises if there is none."""
        require_a_value(self.evaluations)
        return self.successes

    @cached_property
    def points(self) -> Tensor:
        """The encoded points `n x D` of the successes."""
        return self.told[self.ok]

    @cached_property
    def values(self) -> Tensor:
        """The `n` values of the successes."""
        return self.told.new_tensor([e.value for e in self.successes])

    def is_feasible(self, evaluation: Evaluation) -> bool:
        """Whether an evaluation passes the user's test of feasibility, if there is one."""
        return self.feasible is None or bool(self.feasible(self.space.unflatten(evaluation.point)))

    def are_feasible(self, points: Tensor) -> Tensor:
        """Whether each of `m x D` encoded points passes the user's test of feasibility, if any."""
        test = self.feasible
        passes = [test is None or bool(test(self.space.decode(x))) for x in points]
        return torch.tensor(passes, dtype=torch.bool)

    def allows(self, evaluation: Evaluation) -> bool:
        """Whether an evaluation is feasible and within the bounds, and so may be the answer."""
        is_inside = bool(self.space.contains(self.space.encoded([evaluation])))
        return is_inside and self.is_feasible(evaluation)

    def meets_limits(self, evaluation: Evaluation) -> bool:
        """Whether an evaluation has a value, and all its properties are within their limits."""
        return evaluation.ok and not any(self.aims.excess(evaluation))

    @cached_property
    def ok(self) -> Tensor:
        """Whether each of the `n` evaluations gave a finite value."""
        return torch.tensor([e.ok for e in self.evaluations], dtype=torch.bool)

    @cached_property
    def best(self) -> int:
        """The index in `evaluations` of the best success that is feasible and within the bounds.

        If there is none, it is the best feasible success, or else the best of all.
        """
        rows = self.ok.nonzero()[:, 0].tolist()
        rows.sort(key=lambda row: self.sign * self.evaluations[row].value)
        if self.aims.limits:  # successes within the limits come first, then the nearest misses
            excesses = np.array([self.aims.excess(self.evaluations[row]) for row in rows])
            misses = (excesses / excesses.max(0).clip(min=1e-300)).sum(1)
            rows = [rows[rank] for rank in misses.argsort(kind="stable")]
        for passes in (self.allows, self.is_feasible):
            for row in rows:
                if passes(self.evaluations[row]):
                    return row
        return rows[0]

    @property
    def has_answer(self) -> bool:
        """Whether any feasible point has given a value."""
        return bool(self.successes) and self.is_feasible(self.evaluations[self.best])
