"""What a search has found."""

from collections.abc import Callable, Sequence
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training import quiet_numerics
from invariant_gp.optimization.space import Point, Space
from invariant_gp.optimization.surrogates import Evaluation, score_model, value_model

SAME_MINIMUM = 0.05  # in the units of `Space.distance`


class Result:
    """The outcome of `minimize` or `Optimizer.result`.

    Attributes:
        x: The best point that was evaluated, in the form that the objective takes.
        fun: Its value.
        space: The search space. `space.encode(point)` gives the model's inputs.
    """

    def __init__(
        self,
        space: Space,
        evaluations: Sequence[Evaluation],
        maximize: bool,
        feasible: Callable[[Point], bool] | None,
    ) -> None:
        self.space, self._evaluations, self._feasible = space, list(evaluations), feasible
        self._sign = -1 if maximize else 1
        self._successes = [e for e in evaluations if e.ok]
        if not self._successes:
            cause = f" The first error: {evaluations[0].error}" if evaluations else ""
            raise RuntimeError(f"None of the {len(evaluations)} evaluations gave a value.{cause}")
        ranked = sorted(self._successes, key=lambda e: self._sign * e.value)
        best = next((e for e in ranked if self._allows(space.unflatten(e.point))), ranked[0])
        self.x: Point = space.unflatten(best.point.copy())
        self.fun: float = best.value

    def __repr__(self) -> str:
        return f"Result(x={self.x!r}, fun={self.fun:.6g}, evaluations={len(self._evaluations)})"

    def _allows(self, point: Point) -> bool:
        return self._feasible is None or bool(self._feasible(point))

    @property
    def equivalents(self) -> list[Point]:
        """`x` and its symmetry images in the cell."""
        return self.space.equivalents(self.space.encode(self.x))

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row for each evaluation: the point, `value`, `best` so far, `status` and `error`."""
        table = pd.DataFrame([e.point for e in self._evaluations], columns=self.space.columns)
        table["value"] = [e.value for e in self._evaluations]
        table["best"] = self._sign * (self._sign * table["value"]).cummin().ffill()
        table["status"] = ["ok" if e.ok else "failed" for e in self._evaluations]
        table["error"] = [e.error for e in self._evaluations]
        return table

    @cached_property
    def model(self) -> InvariantGP:
        """A model of all values, in the objective's units and with its sign.

        A few huge values, as from colliding atoms, make it rough. `minima` is robust to them.
        """
        return value_model(self.space, self._successes)

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The predicted inequivalent local optima, best first: the point, `mean` and `std`."""
        space = self.space
        # Tame less than the search does: the higher minima matter here too.
        model, taming = score_model(space, self._successes, maximize=self._sign < 0, usual=0.8)

        def score(x: Tensor) -> Tensor:
            return model.predict(x)[0][..., 0]

        starts = torch.cat([space.encode(self.x)[None], space.sample(64, seed=0)])
        with quiet_numerics():
            # The second climb leaves any saddle that symmetry made the first one stop on.
            peaks = space.ascend(score, starts, 200)
            nudges = 0.02 * (space.sample(len(peaks), seed=1) - space.sample(len(peaks), seed=2))
            peaks = space.wrap(space.ascend(score, peaks + nudges, 200))
            mean, std = taming.undo(*model.predict(peaks))
        close = space.distance(peaks, peaks) < SAME_MINIMUM
        kept: list[int] = []
        for i in (self._sign * mean).argsort().tolist():
            if not close[i, kept].any() and self._allows(space.decode(peaks[i])):
                kept.append(i)
        rows = [[*space.flatten(space.decode(peaks[i])), mean[i], std[i]] for i in kept]
        return pd.DataFrame(rows, columns=[*space.columns, "mean", "std"], dtype=float)
