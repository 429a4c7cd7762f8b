"""Keeping an executor busy, so that no finished evaluation is ever lost."""

import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from invariant_gp.running.journal import Journal
from invariant_gp.search.optimizer import Optimizer
from invariant_gp.spaces.evaluations import Evaluation
from invariant_gp.spaces.space import Point
from invariant_gp.support.jobs import attempt, describe

LONG_RUN = 10.0  # seconds, after which progress is shown
HOPELESS = 5  # failures without any success; where half of all points fail, 3% of runs have them

logger = logging.getLogger("invariant_gp")


class Search:
    """One run of a job, a function of what `Space.argument` gives, on an executor."""

    def __init__(
        self,
        job: Callable[[Any], Any],
        executor: Executor | None,
        workers: int | None,
        progress: bool | None,
    ) -> None:
        self._job, self._executor, self._progress = job, executor or _InProcess(), progress
        self._slots = _size(self._executor) if workers is None else workers
        if self._slots < 1:
            raise ValueError(
                "Say how many evaluations this executor can run at once, with workers=."
            )
        self._running: dict[Future, Point] = {}
        self._charged: list[Evaluation] = []

    def run(
        self, optimizer: Optimizer, budget: int, journal: Journal | None, logged: list[Evaluation]
    ) -> None:
        """Evaluate until the budget is spent or the optimiser has converged."""
        self._optimizer, self._budget, self._journal = optimizer, budget, journal
        self._resume(logged)
        self._started = time.monotonic()
        try:
            while (room := self._has_room()) or self._running:
                if room:
                    self._submit()
                self._collect(timeout=0 if self._has_room() else None)
                self._stop_if_hopeless()
        except BaseException:
            self._drain()
            raise

    def _resume(self, logged: list[Evaluation]) -> None:
        """Take up a log. What was not its points' fault is not charged to them or to the budget."""
        space = self._optimizer.space
        false_start = next((i for i, e in enumerate(logged) if e.ok), len(logged))
        if false_start and false_start >= min(HOPELESS, len(logged)):
            logger.warning(
                "The log's first %d evaluations all failed, and do not count.", false_start
            )
            self._optimizer.skip(false_start)
            logged = logged[false_start:]
        for evaluation in logged:
            self._optimizer.record(evaluation)
        self._charged = [e for e in logged if space.contains(space.encoded([e]))[0]]
        if outside := len(logged) - len(self._charged):
            logger.warning(
                "%d logged points lie outside the bounds. They inform the model, but are no answer "
                "and do not count against the budget.",
                outside,
            )

    def _has_room(self) -> bool:
        free = len(self._running) < min(self._slots, self._budget - len(self._charged))
        return free and not self._optimizer.converged

    def _submit(self) -> None:
        point = self._optimizer.ask()
        argument = self._optimizer.space.argument(point)
        self._running[self._executor.submit(attempt, self._job, argument)] = point

    def _collect(self, timeout: float | None) -> None:
        """Record what has finished, and only then raise any failure of the executor's own."""
        finished = wait(self._running, timeout, FIRST_COMPLETED).done
        for future in sorted(finished, key=_is_fatal):
            if _is_fatal(future):
                del self._running[future]
                _raise_fatal(future)
            self._record(future)

    def _record(self, future: Future) -> None:
        evaluation = self._optimizer.space.interpret(self._running[future], future.result())
        if self._journal:
            self._journal.append(evaluation)
        del self._running[future]
        self._charged.append(evaluation)
        self._optimizer.record(evaluation)
        self._report(evaluation)

    def _report(self, evaluation: Evaluation) -> None:
        number, slow = len(self._charged), time.monotonic() - self._started > LONG_RUN
        if not evaluation.ok:
            logger.warning("Evaluation %d failed: %s", number, evaluation.error)
        elif self._progress or self._progress is None and slow:
            status = f"value {evaluation.value:.6g}, best {self._optimizer.best_value:.6g}"
            calls = f", {evaluation.calls} calculator calls" * (evaluation.calls > 1)
            print(f"Evaluation {number} of {self._budget}: {status}{calls}", file=sys.stderr)

    def _stop_if_hopeless(self) -> None:
        if len(self._charged) >= HOPELESS and not any(e.ok for e in self._charged):
            raise RuntimeError(
                f"None of the first {len(self._charged)} evaluations gave a value, so the search "
                f"has stopped. The first error: {self._charged[0].error}. Fix that and call again; "
                "these failures will not count."
            )

    def _drain(self) -> None:
        """Start nothing more, and record all that has started. Ctrl-C leaves at once."""
        is_dask = hasattr(self._executor, "_client")  # it would cancel running tasks as well
        started = [future for future in self._running if is_dask or not future.cancel()]
        self._running = {future: self._running[future] for future in started}
        if unfinished := sum(not future.done() for future in started):
            if self._journal is None:
                return logger.warning(
                    "Leaving %d running evaluations: there is no log.", unfinished
                )
            logger.warning(
                "Waiting for %d running evaluations, to log them. Press Ctrl-C to leave at once.",
                unfinished,
            )
        while self._running:
            for future in wait(self._running, None, FIRST_COMPLETED).done:
                if _is_fatal(future):
                    del self._running[future]
                else:
                    self._record(future)


class _InProcess(Executor):
    _max_workers = 1

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*args, **kwargs))
        return future


def _size(executor: Any) -> int:
    """Executors have no public size, so read the standard library's and dask's, or give 0."""
    if hasattr(executor, "_client"):
        return sum(executor._client.nthreads().values())
    return getattr(executor, "_max_workers", 0)


def _is_fatal(future: Future) -> bool:
    """Whether the executor failed, which says nothing about the point."""
    return future.cancelled() or future.exception() is not None


def _raise_fatal(future: Future) -> None:
    error = None if future.cancelled() else future.exception()
    if error is not None and "pickle" in describe(error).lower():
        raise RuntimeError(
            f"The executor cannot send the objective or its result ({describe(error)}). Processes "
            "need one that can be pickled: define it at the top of a module, not as a lambda."
        ) from error
    future.result()
