"""What a search needs of any space: to keep its points, evaluate them, and list the results."""

import logging
import math
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import ase.io
import numpy as np
import pandas as pd
import torch
from ase import Atoms
from torch import Tensor

import invariant_gp as igp
from invariant_gp.models.spaces import InputSpace
from invariant_gp.optimize.evaluations import Evaluation, Point
from invariant_gp.support.jobs import (
    Outcome,
    ReturnError,
    as_properties,
    describe,
    is_calculator,
    named,
    without_graphs,
)

logger = logging.getLogger("invariant_gp")


class SearchSpace(InputSpace):
    """The interface to a space that the loop, the stores and `Result` use. A goal may need more.

    A point has three forms: the user's; a flat array, which a log keeps; and an encoded tensor,
    which a model takes. By default the last two hold the same numbers.

    Attributes:
        columns: The names of a flattened point's entries in tables.
        dim: The number `D` of columns of an encoded point.
        energy_unit: The model's unit of energy, in eV; None if the values are not energies.
        holds_host: Whether there are atoms that stay as they were given, although they would relax.
        is_group_supplied: Whether the group was given by the user, rather than detected.
    """

    columns: list[str]
    relative_name = "formation_energy"  # names the column of energies relative to a reference
    holds_host = is_group_supplied = False
    _tolerance: float | None = None  # the default `tolerance` of `minimize` and `explore`
    _has_best = True  # False if values cannot be ranked, like energies of different compositions
    _plugin = ""  # the module that has this kind of space's own goals

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # a space never changes, and models that know theirs are copied often

    @abstractmethod
    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """A point's or a gradient's entries, in the order of `columns`."""

    @abstractmethod
    def unflatten(self, entries: np.ndarray) -> Point:
        """The inverse of `flatten`."""

    @abstractmethod
    def distance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m` between encoded points, which are 0 for equivalent ones."""

    @property
    @abstractmethod
    def signature(self) -> dict[str, object]:
        """What a log must agree with to be resumed."""

    def encode(self, point: Point) -> Tensor:
        """Convert a point to the model's `D` input columns."""
        return torch.tensor(self.flatten(point))

    def decode(self, x: Tensor) -> Point:
        """Convert the model's `D` input columns to a point."""
        return self.unflatten(x.numpy().copy())

    def encode_all(self, points: Iterable[Point]) -> Tensor:
        """Convert a list of `n` points to the model's inputs `n x D`."""
        rows = [self.encode(point) for point in points]
        return torch.stack(rows) if rows else torch.zeros(0, self.dim, dtype=torch.float64)

    def encoded(self, evaluations: Sequence[Evaluation]) -> Tensor:
        """The points of `n` evaluations, as the model's inputs `n x D`."""
        return self.encode_all(self.unflatten(e.point) for e in evaluations)

    def as_inputs(self, X: object) -> Any:
        """Encode a point or a list of points. Anything else is taken to be encoded already."""
        if isinstance(X, list | tuple) and len(X) and all(map(self._is_point, X)):
            return self.encode_all(X)
        return self.encode(X) if self._is_point(X) else X

    def _is_point(self, X: object) -> bool:
        return isinstance(X, Mapping)

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of `n` encoded points lies within any bounds."""
        return torch.ones(len(x), dtype=torch.bool)

    def equivalents(self, x: Tensor) -> list[Point]:
        """The points that are equivalent to an encoded one: by default, itself alone."""
        return [self.decode(x)]

    def of_property(self) -> Self:
        """A version of this space for values that are not energies. By default, this space."""
        return self

    @property
    def _unitless(self) -> Self:
        """Like `of_property`, for properties returned beside the energy. It allows a pressure."""
        return self

    def earlier_forms(self) -> Iterator["SearchSpace"]:
        """The spaces that earlier releases built from these arguments, to resume their logs."""
        return iter(())

    def cheap_model(self, baseline: object, **options: Any) -> Any:
        """A baseline as a model. A calculator or a function is searched, and its values fitted."""
        return igp.Optimizer(self, baseline=baseline, **options).baseline

    def job(self, objective: object, parallel: bool) -> Callable[[object], object]:
        """The function that a worker calls on a point's `argument`."""
        if is_calculator(objective) or not callable(objective):
            raise ValueError(
                f"Give a function of a point; got {objective!r}. A calculator needs a space that "
                "builds atoms: Adsorption, Interstitial, CrystalParameters or Stacking."
            )
        return objective

    def argument(self, point: Point) -> Any:
        """The argument that a job gets for a point: a copy, which the job may change."""
        return self.unflatten(self.flatten(point))

    def evaluation(
        self, point: Point, value: object = None, gradient: object = None, error: str = ""
    ) -> Evaluation:
        """Check and flatten the arguments of `Optimizer.tell`."""
        if value is ...:
            raise TypeError("Give the point's value, or None if its evaluation failed.")
        if isinstance(value := named(value), Mapping):
            properties = as_properties(value)
            energy = properties.get("energy", np.array(math.nan))
            known = SearchSpace.evaluation(
                self, point, energy if energy.size == 1 else None, gradient
            )
            return known._replace(properties=properties)
        numbers = np.asarray(math.nan if value is None else without_graphs(value), float)
        if numbers.size != 1:
            raise ValueError(
                f"A value is one number, or a dict of named properties; got {value!r}."
            )
        if not math.isfinite(number := numbers.item()):
            return Evaluation(self.flatten(point), math.nan, None, error or f"returned {value}")
        slopes = None if gradient is None else self.flatten(without_graphs(gradient), "gradient")
        return Evaluation(self.flatten(point), number, slopes)

    def interpret(self, point: Point, outcome: Outcome) -> Evaluation:
        """Turn a job's outcome into an evaluation, keeping what is usable. This never raises."""
        returned = outcome.returned
        is_pair = isinstance(returned, list) and len(returned) == 2
        value, gradient = returned if is_pair else (returned, None)
        try:
            evaluation = self.evaluation(point, value, error=outcome.error)
        except (TypeError, ValueError):
            misuse = ReturnError(
                f"return a number, (value, gradient) or a dict; it returned {returned!r}"
            )
            return self.evaluation(point, error=describe(misuse))
        try:
            return self.evaluation(point, value, gradient, outcome.error)
        except ValueError as error:
            logger.warning("Keeping the value without its gradient. %s", error)
            return evaluation

    def earlier(self, observations: Any) -> Iterable[Evaluation]:
        """Read earlier evaluations, which may be calculated `Atoms` or the path of such a file."""
        if isinstance(observations, str | os.PathLike):
            observations = ase.io.read(str(observations), ":", do_not_split_by_at_sign=True)
        evaluations = []
        listed = [observations] if isinstance(observations, Atoms) else observations
        for number, item in enumerate(listed):
            try:
                evaluations.append(
                    self.evaluation(*((item, ...) if isinstance(item, Atoms) else item))
                )
            except ValueError as error:
                raise ValueError(f"Observation {number}: {error}") from None
        return evaluations

    def _at_zero_smearing(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation as logs before format 3 store it. Only a calculator's energy differs."""
        return evaluation

    def table(self, x: Tensor) -> pd.DataFrame:
        """The coordinates of `n x D` encoded points, as the tables of a result show them."""
        rows = [self.flatten(self.decode(point)) for point in x]
        return pd.DataFrame(rows, columns=self.columns, dtype=float)

    def history(self, evaluations: Sequence[Evaluation], outcomes: pd.DataFrame) -> pd.DataFrame:
        """The table of evaluations: each point's columns, and then those of its `outcomes`."""
        points = pd.DataFrame([e.point for e in evaluations], columns=self.columns)
        return pd.concat([points, outcomes], axis=1)

    @property
    def untested(self) -> list[str]:
        """What a search of this space cannot find, in sentences."""
        return []

    def warn_about(self, best: Evaluation) -> None:
        """Warn of anything that makes an evaluation doubtful as the answer of a search."""

    def describe(self, x: Tensor) -> pd.DataFrame:
        """Any further columns that a table of minima has for `n x D` encoded points."""
        return pd.DataFrame(index=range(len(x)))
