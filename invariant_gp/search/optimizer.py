"""The ask/tell optimiser."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from invariant_gp.models.atomic import AtomicGP
from invariant_gp.models.base import Predictor
from invariant_gp.models.training.evidence import SMALL
from invariant_gp.search import checks
from invariant_gp.search.acquisition import ACQUISITIONS, Acquisition
from invariant_gp.search.flexible.barriers import Faults, Saddles
from invariant_gp.search.flexible.relaxation import Relaxation
from invariant_gp.search.goals import Goal, Passes, Survey, TamedMinimum
from invariant_gp.search.proposals import PENDING_GAP
from invariant_gp.search.record import Record
from invariant_gp.search.refinement import Refinement
from invariant_gp.search.result import Result
from invariant_gp.spaces.atoms.crystal import CrystalParameters
from invariant_gp.spaces.atoms.flexible.fault import FlexibleStacking
from invariant_gp.spaces.evaluations import Evaluation
from invariant_gp.spaces.parameters import Parameter
from invariant_gp.spaces.space import Point, Space, as_space
from invariant_gp.support.isolation import quiet_numerics, with_autograd
from invariant_gp.support.jobs import attempt
from invariant_gp.symmetry.group import CrystalGroup

FMAX = 0.05  # eV/Å, as in ASE
BATCH = 3  # a baseline's model is trained for each batch, which costs more than its calculations
BATCHES_PER_COORDINATE, MORE_BATCHES = 2, 4
FLEXIBLE_ROUNDS, BASELINE_TOLERANCE = 30, 0.025  # calculations, and eV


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
        fmax: In a flexible space, the largest force on a structure that counts as relaxed, in eV/Å.
    """

    _converged: bool | None  # None until it is asked for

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
        fmax: float = FMAX,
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
        explores = acquisition == "explore"
        if self.space.is_flexible:
            _check_flexible(self.space, maximize, acquisition, check_symmetry, baseline, fmax)
        if baseline is not None and not isinstance(baseline, Predictor):
            options = {"seed": seed, "maximize": maximize, "feasible": feasible}
            aim = "explore" if explores else "logei"
            baseline = learn_baseline(baseline, self.space, acquisition=aim, **options)
        self.baseline, self._seed, self._tolerance = baseline, seed, tolerance
        self._pending, self._skipped = self.space.encoded([]), 0
        self._kind = _kind_of_goal(self.space, explores, baseline)
        record = Record(
            self.space,
            sign=-1 if maximize else 1,
            feasible=feasible,
            acquisition=acquisition if callable(acquisition) else ACQUISITIONS[acquisition],
            baseline=baseline,
            num_initial=None if num_initial is None else max(num_initial, 1),
            checks_symmetry=check_symmetry,
            tolerance=tolerance,
            fmax=fmax,
            told=self.space.encoded([]),
        )
        self._take_up(record)

    @property
    def pending(self) -> list[Point]:
        """The points that were asked for and not yet told."""
        return [self.space.decode(x) for x in self._pending]

    @property
    def best_value(self) -> float:
        """The best value so far; NaN if there is none."""
        record = self._record
        return record.evaluations[record.best].value if record.successes else math.nan

    @property
    def model(self) -> Any:
        """A model of the values so far, in the objective's units and with its sign."""
        return self._goal.model

    @property
    def converged(self) -> bool:
        """Whether the `tolerance` is met. Without one, False."""
        if self._tolerance is None:
            return False
        if self._converged is None:
            with with_autograd(), quiet_numerics(small=len(self._record.told) <= SMALL):
                self._converged = self._goal.is_met(self._tolerance, self._pending)
        return self._converged

    def ask(self, count: int | None = None) -> Any:
        """The next point, or a list of `count` points. They are pending until they are told."""
        if count is not None:
            if count < 1:
                raise ValueError(f"count must be positive; got {count}.")
            return [self.ask() for _ in range(count)]
        step = len(self._record.told) + len(self._pending)
        with with_autograd(), quiet_numerics(small=step <= SMALL):
            x = self._goal.propose(self._pending, self._seed_for(step))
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
        self._take_up(record := self._record.extended(evaluation))
        if len(self._pending):
            gap, nearest = self.space.distance(record.told[-1:], self._pending)[0].min(0)
            if gap < PENDING_GAP / 2:  # allows for coordinates that were rounded on the way
                self._pending = self._pending[torch.arange(len(self._pending)) != nearest]
        if record.checks_symmetry and evaluation.ok:
            values = torch.tensor([e.value for e in record.successes], dtype=torch.float64)
            checks.warn_of_contradiction(self.space, record.told[record.ok], values)

    def skip(self, count: int) -> None:
        """Pass over so many steps of the random sequence, so as not to repeat a false start."""
        self._skipped += count
        self._take_up(self._record)

    def result(self) -> Result:
        """The best point so far, with the history and the model."""
        return self._goal.result(self.converged)

    def _take_up(self, record: Record) -> None:
        self._record, self._goal = record, self._kind(record, self._seed_for(len(record.told)))
        self._converged = None

    def _seed_for(self, step: int) -> int:
        return int(np.random.default_rng([self._seed, step + self._skipped]).integers(2**31))


def learn_baseline(cheap: Any, space: Space, **options: Any) -> Any:
    """Search a cheap objective as the expensive one will be, and give the model of it."""
    rounds, batch = BATCHES_PER_COORDINATE * space.dim + MORE_BATCHES, BATCH
    if space.is_flexible:
        rounds, batch, options = FLEXIBLE_ROUNDS, 1, options | {"tolerance": BASELINE_TOLERANCE}
    job, optimizer = space.job(cheap, parallel=False), Optimizer(space, **options)
    for _ in range(rounds):
        for point in optimizer.ask(batch):
            optimizer.record(space.interpret(point, attempt(job, space.argument(point))))
        if math.isnan(optimizer.best_value) or optimizer.converged:
            break
    return optimizer.model


def _check_flexible(
    space: Space, maximize: bool, acquisition: Any, checks: bool, baseline: Any, fmax: float
) -> None:
    if maximize or checks or acquisition not in ("logei", "explore"):
        raise ValueError(
            "A flexible search relaxes on its model, so it takes no maximize, check_symmetry or "
            "acquisition. Leave those out."
        )
    if not fmax > 0:
        raise ValueError(f"fmax must be a positive force, in eV/Å; got {fmax}.")
    is_own = isinstance(baseline, AtomicGP) and baseline.is_on(space.features)  # type: ignore[attr-defined]
    if isinstance(baseline, Predictor) and not is_own:
        raise ValueError(
            "The baseline of a flexible search is a calculator, or the model of a flexible search "
            "of the same atoms and cell."
        )


def _kind_of_goal(space: Space, explores: bool, baseline: Any) -> type[Goal]:
    if isinstance(space, FlexibleStacking):
        return Faults
    if space.is_flexible:
        return Saddles if explores else Relaxation
    if explores:
        return Passes if space.builds_atoms else Survey
    if isinstance(space, CrystalParameters) and len(space.starts):
        return Refinement
    return Goal if space.builds_atoms or baseline is not None else TamedMinimum
