"""`minimize`: the optimiser, an executor and a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from invariant_gp._files import PathLike
from invariant_gp.optimization.journal import Journal
from invariant_gp.optimization.optimizer import Optimizer, as_evaluation
from invariant_gp.optimization.parameters import Parameter
from invariant_gp.optimization.result import Result
from invariant_gp.optimization.space import Point, Space
from invariant_gp.optimization.surrogates import Evaluation
from invariant_gp.symmetry.group import CrystalGroup

LONG_RUN = 10.0  # seconds

logger = logging.getLogger("invariant_gp")


def minimize(
    objective: Callable[[Point], Any],
    space: Space | Parameter | CrystalGroup,
    budget: int = 40,
    seed: int = 0,
    *,
    observations: Iterable[tuple[Any, ...]] = (),
    log: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Find the minimum of an expensive function, never evaluating two equivalent points.

    An evaluation that raises or returns NaN is recorded and avoided. If all do, this raises
    `RuntimeError`.

    Args:
        objective: Takes a point: a fractional 1-d array for a group, a dict for a `Space`. Returns
            a float, or `(value, gradient)` with the *Cartesian gradient* as in `Optimizer.tell`.
        space: A group or a `Space`.
        budget: The number of evaluations, counting failures and those already in `log`.
        seed: Reproduces a run without an executor. Global random state is left alone.
        observations: Earlier `(point, value)` or `(point, value, gradient)`, outside the budget.
        log: A CSV file that gets each result before the next step. Calling again resumes from it.
        executor: Any `concurrent.futures` executor, such as dask's `client.get_executor()`.
        workers: How many evaluations to keep running. By default the executor's size.
        progress: Print a line for each evaluation to stderr. By default, after ten seconds.
        **options: `maximize`, `num_initial`, `acquisition` and `feasible`, as for `Optimizer`.
    """
    if not callable(objective) or budget < 1:
        raise ValueError(f"Give a function and a positive budget; got {objective!r} and {budget}.")
    optimizer = Optimizer(space, seed=seed, **options)
    space, executor = optimizer.space, executor or _InProcess()
    slots = _size(executor) if workers is None else workers
    if slots < 1:
        raise ValueError("Say how many evaluations this executor can run at once, with workers=.")
    journal = None if log is None else Journal(log, space.columns)
    for observation in observations:
        optimizer.tell(*observation)
    done = journal.resume() if journal else []
    for evaluation in done:
        _tell(optimizer, evaluation)

    started, running = time.monotonic(), dict[Future, Point]()
    try:
        while len(done) < budget:
            if len(running) < min(slots, budget - len(done)):
                point = optimizer.ask()
                # The objective gets a copy, which it may change.
                running[executor.submit(objective, space.unflatten(space.flatten(point)))] = point
            idle = len(running) < min(slots, budget - len(done))
            finished = wait(running, 0 if idle else None, FIRST_COMPLETED).done
            for future in sorted(finished, key=_is_fatal):  # so that results are logged first
                done.append(_outcome(space, running.pop(future), future))
                if journal:
                    journal.append(done[-1])
                _tell(optimizer, done[-1])
                if not done[-1].ok:
                    logger.warning("Evaluation %d failed: %s", len(done), done[-1].error)
                elif progress or progress is None and time.monotonic() - started > LONG_RUN:
                    status = f"value {done[-1].value:.6g}, best {optimizer.result().fun:.6g}"
                    print(f"Evaluation {len(done)} of {budget}: {status}", file=sys.stderr)
    finally:
        for future in running:
            future.cancel()
    return optimizer.result()


class _InProcess(Executor):
    _max_workers = 1

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


def _size(executor: Any) -> int:
    """Executors have no public size, so read the standard library's and dask's, or give 0."""
    if hasattr(executor, "_client"):
        return sum(executor._client.nthreads().values())
    return getattr(executor, "_max_workers", 0)


def _is_fatal(future: Future) -> bool:
    """Whether the executor failed, which says nothing about the point."""
    return future.cancelled() or isinstance(future.exception(), BrokenExecutor | KeyboardInterrupt)


def _outcome(space: Space, point: Point, future: Future) -> Evaluation:
    if _is_fatal(future):
        future.result()
    try:
        returned = future.result()
        value, gradient = returned if isinstance(returned, tuple) else (returned, None)
        evaluation = as_evaluation(space, point, value)
    except Exception as error:
        return as_evaluation(space, point, None, error=f"{type(error).__name__}: {error}")
    try:
        return as_evaluation(space, point, value, gradient)
    except ValueError as error:
        logger.warning("Keeping the value without its gradient. %s", error)
        return evaluation


def _tell(optimizer: Optimizer, evaluation: Evaluation) -> None:
    point, value, gradient, error = evaluation
    unflatten = optimizer.space.unflatten
    optimizer.tell(
        unflatten(point), value, None if gradient is None else unflatten(gradient), error
    )
