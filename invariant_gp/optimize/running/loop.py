"""The loop of every search. It keeps enough points under way, and loses no finished evaluation."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any

from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.optimizer import Optimizer
from invariant_gp.optimize.running.stores import Entry, Store
from invariant_gp.support.jobs import ReturnError, attempt, describe

# A search stops after so many failures without a success, since its set-up is probably faulty.
# If half of all points fail, this stops 3% of runs by chance.
MAX_INITIAL_FAILURES = 5

logger = logging.getLogger("invariant_gp")


class Loop:
    """Resumes from a store's entries, and adds points until convergence or the end of the budget.

    Attributes:
        entries: What the store held at the start.
        elsewhere: The entries that are waiting for, or in, a calculation outside this loop.
    """

    def __init__(self, optimizer: Optimizer, store: Store, budget: float) -> None:
        self.optimizer, self.store, self._budget = optimizer, store, budget
        store.scored = optimizer._scored  # type: ignore[method-assign]
        self.entries = store.read()
        self.elsewhere = [e for e in self.entries if e.state in ("waiting", "unfinished")]
        self._running: dict[Future, Entry] = {}
        self._ended: list[Evaluation] = []
        self._spent = 0
        self._resume()

    def hand_out(self, slots: int) -> Iterator[Entry]:
        """New entries for others to calculate, until `slots` are under way."""
        while len(self.elsewhere) < slots and self._wants_more():
            self.elsewhere.append(self._begin())
            yield self.elsewhere[-1]

    def run(self, workers: "Workers", report: Callable[[Entry, Evaluation], None]) -> None:
        """Calculate what is waiting or has crashed, then new points; and `report` each."""
        self._report = report
        waiting = [entry for entry in self.entries if entry.state in ("waiting", "crashed")]

        def has_room() -> bool:
            return len(self._running) < workers.slots and (bool(waiting) or self._wants_more())

        try:
            while (room := has_room()) or self._running:
                if room:
                    entry = waiting.pop(0) if waiting else self._begin()
                    self._running[workers.submit(self.store.argument(entry))] = entry
                self._collect(timeout=0 if has_room() else None)
                self._stop_if_hopeless()
        except BaseException as error:
            self._drain(workers, interrupted=isinstance(error, KeyboardInterrupt))
            raise

    def _resume(self) -> None:
        """Tell the optimiser the stored entries. `void` ones are skipped, and cost no budget."""
        optimizer, space = self.optimizer, self.optimizer.space
        counted = [entry for entry in self.entries if entry.state != "void"]
        optimizer.skip(len(self.entries) - len(counted))
        known = [entry.evaluation for entry in counted if entry.evaluation is not None]
        for evaluation in known:
            optimizer.record(evaluation)
        for entry in counted:
            if entry.evaluation is None:
                optimizer.add_pending(entry.point)
        self._ended = [e for e in known if space.contains(space.encoded([e]))[0]]
        if outside := len(known) - len(self._ended):
            logger.warning(
                "%d logged points lie outside the bounds. They inform the model, but are no answer "
                "and do not count against the budget.",
                outside,
            )
        self._spent = len(counted) - outside

    @property
    def done(self) -> int:
        """How many evaluations have ended."""
        return len(self._ended)

    def _wants_more(self) -> bool:
        return self._spent < self._budget and not self.optimizer.is_finished

    def _begin(self) -> Entry:
        self._spent += 1
        return self.store.begin(self.optimizer.ask())

    def _collect(self, timeout: float | None) -> None:
        """Record what has finished, and only then raise any failure of the executor's own."""
        finished = wait(self._running, timeout, FIRST_COMPLETED).done
        for future in sorted(finished, key=_is_fatal):
            if _is_fatal(future):
                del self._running[future]
                _raise_fatal(future)
            self._record(future)

    def _record(self, future: Future) -> None:
        entry = self._running.pop(future)
        evaluation = self.store.finish(entry, future.result())
        self._ended.append(evaluation)
        self.optimizer.record(evaluation)
        self._report(entry, evaluation)

    def _stop_if_hopeless(self) -> None:
        if any(e.ok for e in self._ended):
            return
        for evaluation in self._ended:
            if evaluation.error.startswith(ReturnError.__name__):  # the next would do the same
                raise RuntimeError(f"The objective's result cannot be used. {evaluation.error}.")
        if len(self._ended) >= MAX_INITIAL_FAILURES:
            raise RuntimeError(
                f"None of the first {len(self._ended)} evaluations gave a value, so the search "
                f"has stopped. The first error: {self._ended[0].error}. Fix that and call again; "
                "these failures will not count."
            )

    def _drain(self, workers: "Workers", interrupted: bool) -> None:
        """Start nothing more, and record all that has started. Another Ctrl-C leaves at once.

        Ctrl-C also reaches the calculators' processes, so a failure after it is not recorded.
        """
        is_dask = _dask_client(workers.executor) is not None  # dask cancels running tasks too
        started = [future for future in self._running if is_dask or not future.cancel()]
        self._running = {future: self._running[future] for future in started}
        if unfinished := sum(not future.done() for future in started):
            if not self.store.is_lasting:
                return logger.warning(
                    "Leaving %d running evaluations: there is no log.", unfinished
                )
            logger.warning(
                "Waiting for %d running evaluations, to log them. Press Ctrl-C to leave at once.",
                unfinished,
            )
        while self._running:
            for future in wait(self._running, None, FIRST_COMPLETED).done:
                if _is_fatal(future) or (interrupted and future.result().error):
                    del self._running[future]
                else:
                    self._record(future)


class Workers:
    """An executor, or else this process, that runs up to `slots` calls of one job at once."""

    def __init__(
        self,
        job: Callable[[object], object],
        executor: Executor | None = None,
        slots: int | None = None,
    ) -> None:
        self._job, self.executor = job, executor or _InProcess()
        self.slots = _size(self.executor) if slots is None else slots
        if self.slots < 1:
            raise ValueError(
                "Say how many evaluations this executor can run at once, with workers=."
            )

    def submit(self, argument: object) -> Future:
        """Start one call, whose result is an `Outcome`."""
        return self.executor.submit(attempt, self._job, argument)


class _InProcess(Executor):
    _max_workers = 1

    def submit(self, function: Callable[..., Any], /, *args: object, **kwargs: object) -> Future:
        future: Future = Future()
        future.set_result(function(*args, **kwargs))
        return future


def _size(executor: object) -> int:
    """Executors have no public size, so read the standard library's and dask's, or give 0."""
    client = _dask_client(executor)
    return sum(client.nthreads().values()) if client else getattr(executor, "_max_workers", 0)


def _dask_client(executor: object) -> Any:
    return getattr(executor, "_client", None)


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
