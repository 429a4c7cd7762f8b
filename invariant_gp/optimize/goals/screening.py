"""The goal of finding the best crystal in a `CrystalPool`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.sampling import SobolQMCNormalSampler
from torch import Size, Tensor

from invariant_gp.models.crystals.checks import warn_if_extensive
from invariant_gp.models.crystals.fitting import fit_orbits
from invariant_gp.models.crystals.model import CrystalGP
from invariant_gp.optimize.acquisition import Score, thompson
from invariant_gp.optimize.goals.composite import POSTERIOR_SAMPLES, Composite
from invariant_gp.optimize.goals.convergence import MAX_CHANCE_OF_BETTER
from invariant_gp.optimize.goals.minimum import Minimum
from invariant_gp.optimize.goals.property_models import Independent, PropertyModels
from invariant_gp.optimize.goals.surrogates import Surrogate
from invariant_gp.optimize.pool import CrystalPool
from invariant_gp.optimize.record import Record
from invariant_gp.support.arrays import Z_95
from invariant_gp.support.isolation import seeded
from invariant_gp.support.progress import with_progress

INITIAL_CRYSTALS = 5  # drawn at random, before the model takes over
MIN_VALUES_TO_STOP = 20  # with fewer values, the model misjudges its own errors
SCORING_BATCH = 1024  # candidates that are predicted at once, which bounds the memory


def pool_model(pool: CrystalPool, X: Tensor, values: Any, quick: bool) -> CrystalGP:
    """A model of `n` or `n x m` values at rows of `pool.X`."""
    Y = torch.as_tensor(values, dtype=torch.float64).view(len(X), -1)
    return fit_orbits(pool._orbits.at(pool.rows(X)), Y, 0 * Y, pool, robust=False, quick=quick)


class Candidates:
    """The crystals that are neither evaluated nor pending. It stands in for `Proposals`."""

    def __init__(self, record: Record, pending: Tensor, seed: int) -> None:
        self._pool, self._feasible, self.seed = record.space, record.feasible, seed
        self.taken = torch.cat([record.told, pending])
        distinct = self._pool._firsts.unique()
        self.X = self._pool.X[distinct[~torch.isin(distinct, self._pool.rows(self.taken))]]

    def feasible(self, order: Tensor | None = None) -> Iterator[Tensor]:
        """The feasible candidates' rows `D` of `pool.X`. Each is tested only when it is needed."""
        for place in range(len(self.X)) if order is None else order.tolist():
            if self._feasible is None or self._feasible(self._pool.decode(self.X[place])):
                yield self.X[place]

    def fill(self) -> Tensor:
        """A random feasible candidate."""
        return self.climb(lambda x: torch.rand(len(x)), None)

    @torch.no_grad()
    def climb(self, score: Score, best: Tensor | None) -> Tensor:
        """The feasible candidate with the highest score."""
        parts = self.X.split(SCORING_BATCH)
        with seeded(self.seed):
            scores = [score(x[:, None]) for x in with_progress(parts, [1] * len(parts), "Scoring")]
        order = torch.cat(scores).nan_to_num(-torch.inf).argsort(descending=True, stable=True)
        return next(self.feasible(order))


class Screening(Minimum):
    """Proposes the candidate with the highest acquisition value, by a model of crystals."""

    space: Any  # a `CrystalPool`

    def __init__(self, record: Record, seed: int) -> None:
        if record.baseline is not None or record.checks_symmetry or record.acquisition is thompson:
            raise ValueError("A pool takes no baseline, check_symmetry or Thompson sampling.")
        super().__init__(record, seed)

    @cached_property
    def model(self) -> Any:
        """A model of the values so far, with cross-validated error bars."""
        values = [e.value for e in self.record.required_successes]
        return pool_model(self.space, self.record.points, values, quick=False)

    @cached_property
    def models(self) -> PropertyModels:
        """A model of each named property."""
        return _CrystalModels(self.record, quick=False)

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The row `D` of `pool.X` to evaluate next, besides the `p x D` pending ones."""
        if not self.has_candidates(pending):
            raise RuntimeError("Every feasible crystal of the pool is evaluated or pending.")
        return super().propose(pending, seed)

    def has_candidates(self, pending: Tensor) -> bool:
        """Whether any feasible crystal is neither evaluated nor pending."""
        return next(self._proposals(pending, self.seed).feasible(), None) is not None

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether it is unlikely that any remaining crystal beats the best by the tolerance."""
        if not self._remaining:
            return True
        has_too_few = len(self.record.successes) < MIN_VALUES_TO_STOP
        if has_too_few or not self.record.meets_limits(self.best):
            return False
        if self.record.explores:
            return Z_95 * self.ranking["std"].max() < tolerance
        goal = self.record.sign * self.best.value - tolerance
        total_chance = sum(float(self._chances_below(goal, X).sum()) for X in self._remaining)
        return total_chance < MAX_CHANCE_OF_BETTER

    def baseline_search(self) -> tuple[int, int, float | None]:
        """Raise, since a pool takes no baseline."""
        raise ValueError("A pool takes no baseline. Screen it with the cheap objective first.")

    def warn(self) -> None:
        """Warn if the values grow with the size of the cell."""
        rows = self.space.rows(self.record.points)
        sizes = [len(self.space._structures[row]) for row in rows]
        warn_if_extensive(self.space._orbits.at(rows), self.record.values[:, None], sizes, 5)

    @property
    def result_model(self) -> Any:
        """The model that a result shows."""
        return self.model

    @property
    def landscape(self) -> Any:  # type: ignore[override]
        """Raise, since a pool has no landscape."""
        raise AttributeError("A pool has no landscape. See the result's history and ranking.")

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The remaining feasible crystals, best first; those unlikely to meet the limits last."""
        if not self._remaining:
            return self.space.table(self.record.told[:0]).assign(mean=0.0, std=0.0)
        parts = [
            self.space.table(X).join(pd.DataFrame(self._predictions(X))) for X in self._remaining
        ]
        table = pd.concat(parts, ignore_index=True)
        is_unlikely = table["chance"] < 0.5 if "chance" in table else np.zeros(len(table))
        order = np.lexsort([self.record.sign * table["mean"], is_unlikely])
        return table.iloc[order].reset_index(drop=True)

    @cached_property
    def _remaining(self) -> tuple[Tensor, ...]:
        """The rows of `pool.X` that are feasible and not evaluated, in batches."""
        rows = list(self._proposals(self.record.told[:0], self.seed).feasible())
        return torch.stack(rows).split(SCORING_BATCH) if rows else ()

    def _chances_below(self, goal: float, X: Tensor) -> Tensor:
        """The probabilities `n` that the values, times the search's sign, lie below a goal."""
        mean, std = self.model.predict(X)
        return torch.special.ndtr((goal - self.record.sign * mean) / std)

    def _predictions(self, X: Tensor) -> dict[str, Tensor]:
        return dict(zip(("mean", "std"), self.model.predict(X), strict=True))

    def _proposals(self, pending: Tensor, seed: int) -> Any:
        return Candidates(self.record, pending, seed)

    def _start(self, proposals: Any) -> None:
        return None

    def _fill(self, proposals: Any) -> Tensor:
        return proposals.fill()

    def _is_in_initial_design(self, pending: Tensor) -> bool:
        count = len(self.record.successes)
        return count < 2 or count + len(pending) < (self.record.num_initial or INITIAL_CRYSTALS)

    @cached_property
    def _surrogate(self) -> Surrogate:
        record = self.record
        model: Any = pool_model(self.space, record.points, -record.sign * record.values, quick=True)
        return Surrogate(model, -record.sign * self.best.value, 1.0)


class CompositeScreening(Screening, Composite):
    """Screening for a loss, limits or a Pareto front over several named properties."""

    @cached_property
    def models(self) -> PropertyModels:
        """A model of each named property."""
        return _CrystalModels(self._measured, quick=False)

    def warn(self) -> None:
        """Warn as for any pool, and if nothing is within the limits."""
        if not self._warn_of_limits():
            super().warn()

    @cached_property
    def _search_models(self) -> PropertyModels:  # type: ignore[override]
        return _CrystalModels(self._measured, quick=True)

    def _samples(self, X: Tensor) -> Tensor:
        """`s x n x 1 x m` draws of the needed properties at `n x D` rows."""
        model = Independent([self.models[name] for name in self._names])
        sampler = SobolQMCNormalSampler(Size([4 * POSTERIOR_SAMPLES]), self.seed)
        return sampler(model.posterior(X[:, None]))

    def _predictions(self, X: Tensor) -> dict[str, Tensor]:
        samples = self._samples(X)
        losses = -self.record.sign * self._gains(samples)[..., 0]
        mean = losses.nanmean(0)
        columns = {"mean": mean, "std": (losses - mean).square().nanmean(0).sqrt()}
        if self._aims.limits:
            columns["chance"] = self._is_within(samples)[..., 0].double().mean(0)
        for name, values in self._named(samples[:, :, 0]).items():
            if values.ndim == 2:
                columns |= {f"{name}_mean": values.mean(0), f"{name}_std": values.std(0)}
        return columns

    def _chances_below(self, goal: float, X: Tensor) -> Tensor:
        samples = self._samples(X)
        return ((-self._gains(samples) < goal) & self._is_within(samples)).double().mean(0)


class _CrystalModels(PropertyModels):
    def __init__(self, record: Record, quick: bool) -> None:
        super().__init__(record)
        self._is_quick = quick

    def _fitted(self, name: str, known: list) -> Any:
        X, Y = self._space.encoded([e for e, _ in known]), np.array([value for _, value in known])
        return pool_model(self._space, X, Y, self._is_quick)
