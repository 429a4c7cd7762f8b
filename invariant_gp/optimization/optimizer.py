"""The ask/tell optimiser."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.utils.sampling import manual_seed
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.sampling import sample_posterior
from invariant_gp.models.training import quiet_numerics
from invariant_gp.optimization.parameters import Parameter
from invariant_gp.optimization.result import Result
from invariant_gp.optimization.space import Point, Space, as_space
from invariant_gp.optimization.surrogates import Evaluation, Taming, encoded, score_model
from invariant_gp.symmetry.group import CrystalGroup

Acquisition: TypeAlias = Callable[[InvariantGP, float], Callable[[Tensor], Tensor]]

# In the units of `Space.distance`: the least gap to an evaluated point, and to a pending one.
EVALUATED_GAP, PENDING_GAP = 1e-3, 2e-2
CANDIDATES, RESTARTS = 512, 6


class Optimizer:
    """Bayesian optimisation that never proposes two equivalent points.

    Each suggestion depends only on the seed and on the evaluated and pending points.

    Args:
        space: A group, whose points are fractional 1-d arrays, or a `Space` of dicts.
        seed: Reproduces a run. Global random state is left alone.
        maximize: Search for the largest value.
        num_initial: How many points fill the space before the model takes over; by default two
            more than there are free coordinates.
        acquisition: `"logei"`, `"thompson"`, or a function `(model, best_f)` that returns a BoTorch
            acquisition function. That model is of a standardised score to be *maximised*.
        feasible: Says whether a point may be evaluated. It should be cheap, and invariant.
    """

    def __init__(
        self,
        space: Space | Parameter | CrystalGroup,
        *,
        seed: int = 0,
        maximize: bool = False,
        num_initial: int | None = None,
        acquisition: str | Acquisition = "logei",
        feasible: Callable[[Point], bool] | None = None,
    ) -> None:
        if not callable(acquisition) and acquisition not in ACQUISITIONS:
            raise ValueError(
                f"acquisition must be 'logei', 'thompson' or a function; got {acquisition!r}."
            )
        self.space = as_space(space)
        self._seed, self._maximize, self._feasible = seed, maximize, feasible
        self._num_initial = self.space.dim + 2 if num_initial is None else max(num_initial, 1)
        self._acquisition = acquisition if callable(acquisition) else ACQUISITIONS[acquisition]
        self._evaluations: list[Evaluation] = []
        self._pending = encoded(self.space, [])
        self._fitted: tuple[InvariantGP, Taming] | None = None

    @property
    def pending(self) -> list[Point]:
        """The points that were asked for and not yet told."""
        return [self.space.decode(x) for x in self._pending]

    def ask(self, count: int | None = None) -> Any:
        """The next point, or a list of `count` points. They are pending until they are told."""
        if count is not None:
            if count < 1:
                raise ValueError(f"count must be positive; got {count}.")
            return [self.ask() for _ in range(count)]
        step = len(self._evaluations) + len(self._pending)
        seed = int(np.random.default_rng([self._seed, step]).integers(2**31))
        with manual_seed(seed), quiet_numerics(small=step <= 150):
            x = self._propose(seed)
        self._pending = torch.cat([self._pending, x[None]])
        return self.space.decode(x)

    def add_pending(self, point: Point) -> None:
        """Declare a point whose evaluation has begun elsewhere."""
        self._pending = torch.cat([self._pending, self.space.encode(point)[None]])

    def tell(
        self, point: Point, value: float | None, gradient: Any = None, error: str = ""
    ) -> None:
        """Record a result, for any point, asked for or not.

        Args:
            point: The point.
            value: Its value. None, NaN or an infinity is a failure, whose surroundings are avoided.
            gradient: Shaped like the point: the *Cartesian gradient* (minus the force) for sites,
                and the plain derivative for numbers and angles. Unknown parts are NaN or left out.
            error: Why it failed, for the history.
        """
        x = self.space.encode(point)
        self._evaluations.append(as_evaluation(self.space, point, value, gradient, error))
        self._fitted = None
        if len(self._pending):
            gap, nearest = self.space.distance(x[None], self._pending)[0].min(0)
            if gap < PENDING_GAP / 2:  # allows for coordinates that were rounded on the way
                self._pending = self._pending[torch.arange(len(self._pending)) != nearest]

    def result(self) -> Result:
        """The best point so far, with the history and the model."""
        return Result(self.space, self._evaluations, self._maximize, self._feasible)

    def _propose(self, seed: int) -> Tensor:
        space, told = self.space, encoded(self.space, self._evaluations)
        ok = torch.tensor([e.ok for e in self._evaluations], dtype=torch.bool)
        taken = torch.cat([told, self._pending])
        values = {e.value for e in self._evaluations if e.ok}
        filling = ok.sum() + len(self._pending) < self._num_initial or len(values) < 2
        score = self._emptiness(taken) if filling else self._promise(told, ok)

        def allowed(candidates: Tensor) -> Iterator[Tensor]:
            """The candidates that may be proposed, best first."""
            with torch.no_grad():
                scores = torch.cat([score(rows[:, None]) for rows in candidates.split(CANDIDATES)])
            ranked = space.wrap(candidates[scores.nan_to_num(-torch.inf).argsort(descending=True)])
            for rows in ranked.split(16):
                gaps = space.distance(rows, taken)
                to_told, to_pending = gaps.split([len(told), len(self._pending)], 1)
                free = (to_told > EVALUATED_GAP).all(1) & (to_pending > PENDING_GAP).all(1)
                if not filling:
                    free &= ok[to_told.argmin(1)]  # what lies nearest to a failure may fail too
                yield from (
                    x for x in rows[free] if not self._feasible or self._feasible(space.decode(x))
                )

        for count in (CANDIDATES, 32 * CANDIDATES):
            candidates = space.sample(count, seed)
            if not filling:  # late in a search, the peak beside the best point is very narrow
                best = told[ok][self._fit()[1].scores.argmax()]
                sizes = torch.logspace(-2.5, -0.5, 64)[:, None]
                steps = sizes * (candidates[:64] - candidates[64:128])
                candidates = torch.cat([candidates, space.wrap(best + steps)])
            if found := list(itertools.islice(allowed(candidates), 1 if filling else RESTARTS)):
                break
        else:
            raise RuntimeError(
                f"None of {count} trial points is both feasible and new. Loosen the feasibility "
                "test, narrow the bounds to the feasible region, or ask for fewer points."
            )
        if filling:
            return found[0]
        starts = torch.stack(found)
        peaks = space.ascend(score, starts, 40)
        # A peak may be infeasible or taken, so keep the way there as well.
        shares = torch.tensor([0, 0.25, 0.5, 0.75, 0.9, 0.97, 1], dtype=torch.float64)
        return next(allowed(starts.lerp(peaks, shares[:, None, None]).flatten(0, 1)), found[0])

    def _emptiness(self, taken: Tensor) -> Callable[[Tensor], Tensor]:
        def gap(x: Tensor) -> Tensor:
            if not len(taken):
                return torch.rand(len(x), dtype=x.dtype)
            # Without the margin, the farthest points would all lie on the bounds.
            margins = 4 * self.space.margin(x[:, 0])
            gaps = self.space.distance(x[:, 0], taken).amin(1).minimum(margins)
            # The very farthest are special positions: nuclei, voids, or atoms that merge.
            return (gaps >= gaps.quantile(0.7)) + torch.rand_like(gaps)

        return gap

    def _fit(self) -> tuple[InvariantGP, Taming]:
        if self._fitted is None:
            successes = [e for e in self._evaluations if e.ok]
            self._fitted = score_model(self.space, successes, maximize=self._maximize)
        return self._fitted

    def _promise(self, told: Tensor, ok: Tensor) -> Callable[[Tensor], Tensor]:
        model, taming = self._fit()
        best = float(taming.scores.max())
        if len(unknown := torch.cat([told[~ok], self._pending])):
            # Believing the model's own guesses at these points removes the reason to go there.
            guesses = model.posterior(unknown).mean
            model = model.condition_on_observations(unknown, guesses)
            best = max([best, *guesses[int((~ok).sum()) :, 0].tolist()])
        return self._acquisition(model, best)


def as_evaluation(
    space: Space, point: Point, value: float | None, gradient: Any = None, error: str = ""
) -> Evaluation:
    """Check and flatten the arguments of `Optimizer.tell`."""
    number = math.nan if value is None else float(np.asarray(value, dtype=float).item())
    if not math.isfinite(number):
        return Evaluation(space.flatten(point), math.nan, None, error or f"returned {value}")
    slopes = None if gradient is None else space.flatten(gradient, "gradient")
    return Evaluation(space.flatten(point), number, slopes)


def _thompson(model: InvariantGP, best_f: float) -> Callable[[Tensor], Tensor]:
    sample = sample_posterior(model, seed=int(torch.randint(2**31, ())))
    return lambda x: sample(x)[0, ..., 0]


def _log_ei(model: InvariantGP, best_f: float) -> Callable[[Tensor], Tensor]:
    return LogExpectedImprovement(model, torch.tensor(best_f, dtype=torch.float64))


ACQUISITIONS: dict[str, Acquisition] = {"logei": _log_ei, "thompson": _thompson}
