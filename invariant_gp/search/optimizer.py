"""The ask/tell optimiser."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training.evidence import SMALL
from invariant_gp.search import checks, exploration
from invariant_gp.search.acquisition import ACQUISITIONS, Acquisition, Score
from invariant_gp.search.convergence import Z_95, chance_of_better
from invariant_gp.search.proposals import CANDIDATES, PENDING_GAP, Proposals
from invariant_gp.search.result import Result
from invariant_gp.search.surrogates import Surrogate, negated, score_model, value_model
from invariant_gp.spaces.evaluations import Evaluation, require_a_value
from invariant_gp.spaces.parameters import Parameter
from invariant_gp.spaces.space import Point, Space, as_space
from invariant_gp.support.isolation import quiet_numerics, seeded, with_autograd
from invariant_gp.symmetry.group import CrystalGroup

UNLIKELY = 0.02  # the model's chance of a better point; it is somewhat overconfident


class Optimizer:
    """Bayesian optimisation that never proposes two equivalent points.

    Each suggestion depends only on the seed and on the evaluated and pending points.

    Args:
        space: A space that builds atoms; a group, whose points are fractional 1-d arrays; or a
            `Space` of dicts.
        seed: Reproduces a run. Global random state is left alone.
        maximize: Search for the largest value.
        num_initial: How many points fill the space before the model takes over. By default two
            more than there are free coordinates; with atoms or a baseline, one.
        acquisition: `"logei"`, `"thompson"`, `"explore"`, or a function `(model, best_f)` that
            returns a BoTorch acquisition function. That model is of a score to be *maximised*.
        feasible: Says whether a point may be evaluated. It should be cheap, and invariant.
        tolerance: In the objective's units. The search has `converged` once no point is likely to
            be better by more; when exploring, once the 95% intervals that matter are this narrow.
        baseline: A fitted model of a cheap approximation, or a calculator or function to learn
            one from. The search starts at its optimum, learns its weight, and drops a useless one.
        check_symmetry: After the first points, propose two symmetry images of one of them, and
            warn if their values contradict the group.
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
        tolerance: float | None = None,
        baseline: Any = None,
        check_symmetry: bool = False,
    ) -> None:
        if not callable(acquisition) and acquisition not in ACQUISITIONS:
            raise ValueError(
                "acquisition must be 'logei', 'thompson', 'explore' or a function; "
                f"got {acquisition!r}."
            )
        if tolerance is not None and not tolerance > 0:
            raise ValueError(
                f"tolerance must be positive, in the objective's units; got {tolerance}."
            )
        self.space = as_space(space)
        self._seed, self._sign, self._feasible = seed, -1 if maximize else 1, feasible
        self._acquisition = acquisition if callable(acquisition) else ACQUISITIONS[acquisition]
        self._explores, self._tolerance = acquisition == "explore", tolerance
        self._checks = check_symmetry
        self._baseline = None
        if baseline is not None:
            goal = "explore" if self._explores else "logei"
            options = {
                "seed": seed,
                "maximize": maximize,
                "feasible": feasible,
                "acquisition": goal,
            }
            self._baseline = self.space.cheap_model(baseline, **options)
        self._informed = self.space.builds_atoms or baseline is not None
        usual = 1 if self._informed else self.space.dim + 2
        self._num_initial = usual if num_initial is None else max(num_initial, 1)
        self._evaluations: list[Evaluation] = []
        self._told = self._pending = self.space.encoded([])
        self._skipped = 0
        self._known: dict[str, Any] = {}  # what follows from the evaluations so far

    @property
    def pending(self) -> list[Point]:
        """The points that were asked for and not yet told."""
        return [self.space.decode(x) for x in self._pending]

    @property
    def best_value(self) -> float:
        """The best value so far; NaN if there is none."""
        return self._evaluations[self._best].value if self._successes else math.nan

    @property
    def model(self) -> InvariantGP:
        """A model of the values so far, in the objective's units and with its sign."""
        if "model" not in self._known:
            require_a_value(self._evaluations)
            model = value_model(self.space, self._successes, self._baseline)
            self._known["model"] = model.requires_grad_(False)
        return self._known["model"]

    @property
    def converged(self) -> bool:
        """Whether the `tolerance` is met. Without one, False."""
        if self._tolerance is None or not self._knows_enough():
            return False
        if "converged" not in self._known:
            with with_autograd(), quiet_numerics(small=len(self._told) <= SMALL):
                self._known["converged"] = self._meets(self._tolerance)
        return self._known["converged"]

    def ask(self, count: int | None = None) -> Any:
        """The next point, or a list of `count` points. They are pending until they are told."""
        if count is not None:
            if count < 1:
                raise ValueError(f"count must be positive; got {count}.")
            return [self.ask() for _ in range(count)]
        step = len(self._told) + len(self._pending)
        with with_autograd(), quiet_numerics(small=step <= SMALL):
            x = self._propose(self._seed_for(step))
        self._pending = torch.cat([self._pending, x[None]])
        return self.space.decode(x)

    def add_pending(self, point: Point) -> None:
        """Declare a point whose evaluation has begun elsewhere."""
        self._pending = torch.cat([self._pending, self.space.encode(point)[None]])

    def tell(self, point: Point, value: Any = ..., gradient: Any = None, error: str = "") -> None:
        """Record a result, for any point, asked for or not.

        Args:
            point: The point. For a space that builds atoms also `Atoms`; if they carry a
                calculator's results, those give the value and the gradient.
            value: Its value. None, NaN or an infinity is a failure, whose surroundings are avoided.
            gradient: Shaped like the point: the *Cartesian gradient* (minus the force) for sites,
                and the plain derivative for numbers and angles. Unknown parts are NaN or left out.
            error: Why it failed, for the history.
        """
        self.record(self.space.evaluation(point, value, gradient, error))

    def record(self, evaluation: Evaluation) -> None:
        """`tell`, for a result that is checked already."""
        x = self.space.encoded([evaluation])
        self._evaluations.append(evaluation)
        self._told, self._known = torch.cat([self._told, x]), {}
        if len(self._pending):
            gap, nearest = self.space.distance(x, self._pending)[0].min(0)
            if gap < PENDING_GAP / 2:  # allows for coordinates that were rounded on the way
                self._pending = self._pending[torch.arange(len(self._pending)) != nearest]
        if self._checks and evaluation.ok:
            values = torch.tensor([e.value for e in self._successes], dtype=torch.float64)
            checks.warn_of_contradiction(self.space, self._told[self._ok], values)

    def skip(self, count: int) -> None:
        """Pass over so many steps of the random sequence, so as not to repeat a false start."""
        self._skipped += count

    def result(self) -> Result:
        """The best point so far, with the history and the model."""
        return Result(
            self.space,
            self._evaluations,
            self._sign < 0,
            self._feasible,
            converged=self.converged,
            baseline=self._baseline,
            warns=not self._explores,
        )

    @property
    def _successes(self) -> list[Evaluation]:
        return [e for e in self._evaluations if e.ok]

    @property
    def _ok(self) -> Tensor:
        return torch.tensor([e.ok for e in self._evaluations], dtype=torch.bool)

    @property
    def _best(self) -> int:
        """The index of the best success, within the bounds if any is."""
        inside = self.space.contains(self._told).tolist()
        rows = [i for i, e in enumerate(self._evaluations) if e.ok]
        return min(rows, key=lambda i: (not inside[i], self._sign * self._evaluations[i].value))

    def _seed_for(self, step: int) -> int:
        return int(np.random.default_rng([self._seed, step + self._skipped]).integers(2**31))

    def _proposals(self, seed: int) -> Proposals:
        return Proposals(self.space, self._told, self._ok, self._pending, self._feasible, seed)

    def _propose(self, seed: int) -> Tensor:
        proposals, taken = self._proposals(seed), torch.cat([self._told, self._pending])
        if not len(taken) and (start := self._start(proposals, seed)) is not None:
            return start
        if self._is_filling():
            return proposals.fill()
        if self._checks:
            image = checks.next_check(self.space, taken, self._told[self._ok][0])
            if image is not None:
                return image
        model, best = self._believing_in_pending()
        if self._explores and self.space.builds_atoms:
            points, weights = self._targets()
            urgency = weights * model.predict(points)[1]
            target = proposals.leading(points[urgency.argsort(descending=True)], 1)
            return target[0] if len(target) else proposals.fill()
        with seeded(seed):
            score = self._acquisition(model, best)
        return proposals.climb(score, self._told[self._best])

    def _start(self, proposals: Proposals, seed: int) -> Tensor | None:
        """The baseline's optimum, or else the point that the space starts from, if it has one."""
        if (cheap := self._baseline) is None or self._explores and not self.space.diffuses:
            return proposals.first_of(self.space.starts)

        def score(x: Tensor) -> Tensor:
            return -self._sign * cheap.mean_at(x[:, 0])[:, 0]

        known = (
            cheap.train_inputs[0] if isinstance(cheap, InvariantGP) else self.space.sample(64, seed)
        )
        return proposals.climb(score, known[score(known[:, None]).argmax()])

    def _is_filling(self) -> bool:
        successes = self._successes
        has_slopes = self._informed and any(e.gradient is not None for e in successes)
        varies = has_slopes or len({e.value for e in successes}) > 1
        return len(successes) + len(self._pending) < self._num_initial or not varies

    def _knows_enough(self) -> bool:
        """Whether there are enough numbers to trust the model's own idea of its errors."""
        numbers = sum(1 + (e.gradient is not None) * self.space.dim for e in self._successes)
        enough = numbers >= 4 * (self.space.dim + 1) and not self._is_filling()
        if enough and self._checks:
            return checks.next_check(self.space, self._told, self._told[self._ok][0]) is None
        return enough

    def _targets(self) -> exploration.Targets:
        if "targets" not in self._known:
            seed = self._seed_for(len(self._told))
            self._known["targets"] = exploration.targets(self.model, self.space, seed)
        return self._known["targets"]

    def _surrogate(self) -> Surrogate:
        """Pair potentials and baselines explain huge values; without them those are tamed."""
        if "surrogate" in self._known:
            return self._known["surrogate"]
        if self._informed or self._explores:
            model = negated(self.model) if self._sign > 0 else self.model
            surrogate = Surrogate(model, -self._sign * self.best_value, 1.0)
        else:
            model, taming = score_model(self.space, self._successes, maximize=self._sign < 0)
            best = int(self._ok[: self._best].sum())
            surrogate = Surrogate(model, float(taming.scores[best]), abs(taming.slopes[best]))
        return self._known.setdefault("surrogate", surrogate)

    def _believing_in_pending(self) -> tuple[InvariantGP, float]:
        """Believing its own guesses at failed and pending points removes the reason to go there."""
        model, best, _ = self._surrogate()
        failed = self._told[~self._ok]
        if not len(unknown := torch.cat([failed, self._pending])):
            return model, best
        guesses = model.mean_at(unknown)
        best = max([best, *guesses[len(failed) :, 0].tolist()])
        return model.condition_on_observations(unknown, guesses), best

    def _meets(self, tolerance: float) -> bool:
        if self._explores:
            return Z_95 * float(self.model.predict(self._targets().points)[1].max()) <= tolerance
        model, best, unit = self._surrogate()
        goal, seed = best + unit * tolerance, self._seed_for(len(self._told))
        score: Score = ACQUISITIONS["logei"](model, goal)
        proposals = self._proposals(seed)
        peaks = proposals.ascents(score, self._told[self._best])
        candidates = torch.cat([peaks, self.space.clear_sample(4 * CANDIDATES, seed)])
        return chance_of_better(model, goal, candidates, proposals.leading) < UNLIKELY
