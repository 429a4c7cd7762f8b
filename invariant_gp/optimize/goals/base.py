"""The base class of goals, which say where to calculate next, when to stop, and what was found."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import pandas as pd
from ase import Atoms
from torch import Tensor

from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals.property_models import PropertyModels
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.optimize.record import Record
from invariant_gp.optimize.search_space import SearchSpace


class Goal(ABC):
    """A search's strategy at one step. Each result makes a new goal, so a goal may cache freely.

    Args:
        record: The search's options, and its evaluations so far.
        seed: Seeds the computations that depend on the record alone, such as the stopping test.

    Attributes:
        tables: The tables of a `Result` that answer this goal.
    """

    space: SearchSpace
    tables: tuple[str, ...] = ("minima",)

    def __init__(self, record: Record, seed: int) -> None:
        self.record, self.space, self.seed = record, record.space, seed

    @property
    @abstractmethod
    def model(self) -> Any:
        """A model of the values so far, in the objective's units and with its sign."""

    @abstractmethod
    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The encoded point `D` to calculate next, besides the `p x D` pending ones."""

    @abstractmethod
    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the search may stop."""

    @abstractmethod
    def confirming_calculations(self, points: Tensor) -> Tensor:
        """For `m x D` stationary points, the index of the success that confirms each, or -1."""

    @abstractmethod
    def baseline_search(self) -> tuple[int, int, float | None]:
        """The number of batches, batch size and tolerance of the search that learns a baseline."""

    @property
    @abstractmethod
    def usual_tolerance(self) -> float:
        """The tolerance in eV that suits this goal, if the user names none."""

    @property
    def tolerance(self) -> float:
        """The user's tolerance, or else `usual_tolerance`."""
        return self.record.tolerance or self.usual_tolerance

    @cached_property
    def models(self) -> PropertyModels:
        """A model of each named property."""
        return PropertyModels(self.record)

    @property
    def is_hopeless(self) -> bool:
        """Whether further calculations would be wasted, although the goal is not met."""
        return False

    def has_candidates(self, pending: Tensor) -> bool:
        """Whether any point is left to propose. Only a finite space runs out."""
        return True

    @property
    def checks(self) -> list[str]:
        """What has been tested of the best point, and what has not, in sentences."""
        return self.space.untested

    def warn(self) -> None:
        """Warn of whatever makes the answer doubtful."""
        self.space.warn_about(self.best)

    @cached_property
    def best(self) -> Evaluation:
        """The best success, preferring those that are feasible and within the bounds."""
        return self.record.evaluations[self.record.best]

    @cached_property
    def atoms(self) -> Atoms:
        """The structure of the best success, with its results."""
        return self.space.structure(self.best)  # type: ignore[attr-defined]

    @cached_property
    def landscape(self) -> Landscape:
        """The analysis of the model that a result shows."""
        return Landscape(self.model, maximize=self.record.sign < 0, feasible=self.record.feasible)

    @property
    def result_model(self) -> Any:
        """The model that a result shows."""
        return self.landscape.model

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The landscape's minima, and whether a calculation has `confirmed` each."""
        points, table = self._predicted_minima()
        rows = self.confirming_calculations(points).tolist()
        after_std = len(self.space.table(points).columns) + 2
        table.insert(after_std, "confirmed", [row >= 0 for row in rows], allow_duplicates=True)
        for minimum, row in enumerate(rows):
            if row >= 0 and self._is_relaxed(calculation := self.record.successes[row]):
                table.at[minimum, "atoms"] = self.space.structure(calculation)  # type: ignore[attr-defined]
        return table

    @property
    def ranking(self) -> pd.DataFrame:
        """The candidates that are left, with the best first."""
        raise AttributeError("A ranking needs a search of a CrystalPool.")

    def entries(self, pressure: float | None) -> list[Any]:
        """The calculated phases as pymatgen's entries."""
        raise ValueError("Entries need a search of a ChemicalSystem or of a formula.")

    @property
    def barriers(self) -> pd.DataFrame:
        """A row for each distinct hop."""
        return self.landscape.barriers

    @property
    def travel(self) -> pd.DataFrame:
        """The percolation barriers."""
        return self.landscape.travel

    @property
    def paths(self) -> list[list[Any]]:
        """Each hop's minimum-energy path."""
        return self.landscape.paths

    def _predicted_minima(self) -> tuple[Tensor, pd.DataFrame]:
        return self.landscape.minimum_points, self.landscape.minima.copy()

    def _is_relaxed(self, calculation: Evaluation) -> bool:
        """Whether a structure was relaxed, and so differs from the one that its point builds."""
        return calculation.calls > 1
