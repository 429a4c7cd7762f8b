"""The ask/tell optimiser."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from invariant_gp.models.base import Predictor
from invariant_gp.models.training.evidence import MAX_SINGLE_THREAD_POINTS
from invariant_gp.optimize.acquisition import ACQUISITIONS, Acquisition
from invariant_gp.optimize.aims import Aims, Limits, Loss
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals import checks
from invariant_gp.optimize.goals.choice import goal_for
from invariant_gp.optimize.goals.proposals import MIN_PENDING_DISTANCE
from invariant_gp.optimize.parameters import Parameter
from invariant_gp.optimize.record import FMAX, Record
from invariant_gp.optimize.result import Result
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.optimize.space import Point, as_space
from invariant_gp.support.isolation import quiet_numerics, with_autograd
from invariant_gp.support.jobs import attempt
from invariant_gp.symmetry.group import CrystalGroup


class Optimizer:
    """Bayesian optimisation that never proposes two equivalent points.

    Each suggestion depends only on the seed and on the evaluated and pending points.

    Args:
        space: A space that builds atoms, rigid or flexible; a group, whose points are fractional
            1-d arrays; a `Space` of dicts; or a `CrystalPool`.
        seed: Reproduces a run. Global random state is left alone.
        maximize: Search for the largest value.
        num_initial: How many points fill the space before the model takes over. By default two
            more than there are free coordinates; with atoms or a baseline, one.
        acquisition: `"logei"`, `"thompson"`, `"explore"`, or a function `(model, best_f)` that
            returns a BoTorch acquisition function. The model predicts a score to *maximise*.
        feasible: Says whether a point may be evaluated. It should be cheap, and invariant.
        tolerance: In the objective's units. The search has `converged` once no point is likely to
            beat the best by more than this; when exploring, once the 95% intervals that matter
            are this narrow.
        baseline: A fitted model of a cheap approximation, or a calculator or function to learn
            one from. The search starts at the baseline's optimum, learns how much weight to give
            the baseline, and drops it if it does not help.
        check_symmetry: After the first points, propose two symmetry images of one of them, and
            warn if their values contradict the group.
        fmax: In a flexible space, the largest force on a structure that counts as relaxed, in eV/Å.
        energy: False if the values of a rigid space of atoms are not energies but another property,
            in any unit. The search then keeps only the symmetry and the test for collisions.
        reference: The energy of the clean host plus the guest's chemical potential, in eV. The
            result then also gives adsorption or formation energies.
        loss: For an objective that returns a dict of properties: the function of them to minimise.
            It gets tensors with any leading axes, and must keep those axes. By default the loss
            is the `energy`.
        limits: `(low, high)` for any properties, with None for an open end.
        pareto: `"min"` or `"max"` for two or three properties, whose Pareto front is sought.
    """

    _converged: bool | None  # a cache of `converged`; None until that is computed

    def __init__(
        self,
        space: SearchSpace | Parameter | CrystalGroup,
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
        energy: bool = True,
        reference: float | None = None,
        loss: Loss | None = None,
        limits: Limits | None = None,
        pareto: Mapping[str, str] | None = None,
    ) -> None:
        aims = Aims(loss, limits, pareto)
        has_own_model = as_space(space)._has_own_model
        if aims and (has_own_model or baseline is not None or acquisition != "logei"):
            raise ValueError(
                "loss, limits and pareto take no baseline or acquisition, and no flexible space or "
                "formula. Leave out those options, or search another kind of space."
            )
        if aims.pareto and (maximize or tolerance):
            raise ValueError("pareto takes no maximize or tolerance: it runs to its budget.")
        maximize = maximize or next(iter(aims.pareto.values()), 1) < 0
        if not callable(acquisition) and acquisition not in ACQUISITIONS:
            raise ValueError(
                "acquisition must be 'logei', 'thompson', 'explore' or a function; "
                f"got {acquisition!r}."
            )
        if tolerance is not None and not tolerance > 0:
            raise ValueError(
                f"tolerance must be positive, in the objective's units; got {tolerance}."
            )
        if reference is not None and not math.isfinite(reference):
            raise ValueError(f"reference must be a finite energy, in eV; got {reference}.")
        if not fmax > 0:
            raise ValueError(f"fmax must be a positive force, in eV/Å; got {fmax}.")
        self.space, self._seed, self._skipped = as_space(space), seed, 0
        if not energy:
            self.space = self.space.of_property()
        self._pending = self.space.encoded([])
        record = Record(
            self.space,
            told=self.space.encoded([]),
            sign=-1 if maximize else 1,
            feasible=feasible,
            acquisition=acquisition if callable(acquisition) else ACQUISITIONS[acquisition],
            explores=acquisition == "explore",
            num_initial=None if num_initial is None else max(num_initial, 1),
            checks_symmetry=check_symmetry,
            tolerance=tolerance,
            fmax=fmax,
            reference=reference,
            aims=aims,
        )
        self._adopt(record)  # wrong options are refused before a baseline is learned
        if baseline is not None and not isinstance(baseline, Predictor):
            options = {"seed": seed, "maximize": maximize, "feasible": feasible}
            aim = "explore" if record.explores else "logei"
            baseline = learn_baseline(baseline, self.space, acquisition=aim, **options)
        self.baseline = baseline
        self._adopt(replace(record, baseline=baseline))

    @property
    def pending(self) -> list[Point]:
        """The points that were asked for and not yet told."""
        return [self.space.decode(x) for x in self._pending]

    @property
    def best_value(self) -> float:
        """The best value of a feasible point so far; NaN if there is none."""
        record = self._record
        best = record.evaluations[record.best] if record.has_answer else None
        return best.value if best and record.meets_limits(best) else math.nan

    @property
    def model(self) -> Any:
        """A model of the values so far, in the objective's units and with its sign."""
        return self._goal.model

    @property
    def usual_tolerance(self) -> float:
        """The command line's default tolerance for this kind of search, in eV."""
        return self._goal.usual_tolerance

    @property
    def converged(self) -> bool:
        """Whether the `tolerance` is met. Without one, False."""
        if self._record.tolerance is None or not self._record.has_answer:
            return False
        if self._converged is None:
            is_small = len(self._record.told) <= MAX_SINGLE_THREAD_POINTS
            with with_autograd(), quiet_numerics(small=is_small):
                self._converged = self._goal.is_met(self._record.tolerance, self._pending)
        return self._converged

    @property
    def is_finished(self) -> bool:
        """Whether the search has converged, cannot converge, or has no point left to propose."""
        with with_autograd():
            is_exhausted = not self._goal.has_candidates(self._pending)
            return is_exhausted or self.converged or self._goal.is_hopeless

    def ask(self, count: int | None = None) -> Any:
        """The next point, or a list of `count` points. They are pending until they are told."""
        if count is not None:
            if count < 1:
                raise ValueError(f"count must be positive; got {count}.")
            before = self._pending
            try:
                return [self.ask() for _ in range(count)]
            except RuntimeError:  # too few points are left, so none of this batch stays pending
                self._pending = before
                raise
        step = len(self._record.told) + len(self._pending)
        with with_autograd(), quiet_numerics(small=step <= MAX_SINGLE_THREAD_POINTS):
            x = self._goal.propose(self._pending, self._seed_for(step))
        self._pending = torch.cat([self._pending, x[None]])
        return self.space.decode(x)

    def add_pending(self, point: Point) -> None:
        """Declare a point whose evaluation has begun elsewhere."""
        self._pending = torch.cat([self._pending, self.space.encode(point)[None]])

    def tell(
        self, point: Point, value: object = ..., gradient: object = None, error: str = ""
    ) -> None:
        """Record a result, for any point, asked for or not.

        Args:
            point: The point. For a space that builds atoms also `Atoms`; if they carry a
                calculator's results, those give the value and the gradient.
            value: Its value, or a dict of properties. None, NaN or an infinity is a failure, whose
                surroundings are avoided.
            gradient: Shaped like the point: the *Cartesian gradient* (minus the force) for sites,
                and the plain derivative for numbers and angles. Unknown parts are NaN or left out.
            error: Why it failed, for the history.
        """
        evaluation = self._scored(self.space.evaluation(point, value, gradient, error))
        self.record(evaluation)
        if evaluation.properties is not None and not evaluation.ok:
            message = f"The properties are kept, but give no value. {evaluation.error}."
            warnings.warn(message, stacklevel=2)

    def _scored(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, with the value that the loss computes from its properties."""
        first = next((e.properties for e in self._record.successes), None)
        name = "energy" if self.space.energy_unit else "value"
        return self._record.aims.scored(evaluation, first, name)

    def record(self, evaluation: Evaluation) -> None:
        """Add an evaluation that is already checked. `tell` checks its arguments and calls this."""
        self._adopt(record := self._record.extended(evaluation := self._scored(evaluation)))
        if len(self._pending):
            gap, nearest = self.space.distance(record.told[-1:], self._pending)[0].min(0)
            if gap < MIN_PENDING_DISTANCE / 2:  # the told coordinates may have been rounded
                self._pending = self._pending[torch.arange(len(self._pending)) != nearest]
        if record.checks_symmetry and evaluation.ok:
            checks.warn_of_contradiction(self.space, record.points, record.values)

    def skip(self, count: int) -> None:
        """Skip `count` steps of the random sequence, so that discarded points do not recur."""
        self._skipped += count
        self._adopt(self._record)

    def result(self) -> Result:
        """The best point so far, with the history and the model."""
        return Result.of(self._goal, self.converged)

    def _adopt(self, record: Record) -> None:
        self._record, self._goal = record, goal_for(record, self._seed_for(len(record.told)))
        self._converged = None

    def _seed_for(self, step: int) -> int:
        return int(np.random.default_rng([self._seed, step + self._skipped]).integers(2**31))


def learn_baseline(cheap: Any, space: SearchSpace, **options: Any) -> Any:
    """Run a short search of a cheap objective in the same space, and return its model."""
    rounds, batch, tolerance = Optimizer(space, **options)._goal.baseline_search()
    job = space.job(cheap, parallel=False)
    options["tolerance"] = tolerance
    optimizer = Optimizer(space, **options)
    for _ in range(rounds):
        for point in optimizer.ask(batch):
            optimizer.record(space.interpret(point, attempt(job, space.argument(point))))
        if math.isnan(optimizer.best_value) or optimizer.converged:
            break
    return optimizer.model
