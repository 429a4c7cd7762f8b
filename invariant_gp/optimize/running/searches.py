"""`minimize` and `explore`: an optimiser, an executor and a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.optimizer import Optimizer
from invariant_gp.optimize.parameters import Parameter
from invariant_gp.optimize.result import Result
from invariant_gp.optimize.running.journal import open_journal
from invariant_gp.optimize.running.loop import Loop, Workers
from invariant_gp.optimize.running.stores import Entry
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.optimize.space import as_space
from invariant_gp.support.files import PathLike
from invariant_gp.symmetry.group import CrystalGroup

PROGRESS_DELAY = 10.0  # seconds before progress is shown by default, so short runs stay quiet

logger = logging.getLogger("invariant_gp")


def minimize(
    objective: object,
    space: SearchSpace | Parameter | CrystalGroup,
    budget: int = 40,
    seed: int = 0,
    *,
    observations: Iterable[Any] | PathLike = (),
    log: PathLike | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Find the minimum of an expensive function, never evaluating two equivalent points.

    An evaluation that raises or returns NaN is recorded and avoided. If the first five all do,
    this raises `RuntimeError`. After Ctrl-C or an error, running evaluations are still logged.

    Args:
        objective: For a space that builds atoms, an ASE calculator, or a function of `Atoms` that
            returns the energy in eV, `(energy, forces)` or `(energy, forces, stress)`. Otherwise a
            function of a point, which is a fractional 1-d array for a group and a dict for a
            `Space`. It returns a float, or `(value, gradient)` as in `Optimizer.tell`. Either
            function may instead return a dict of named numbers and arrays.
        space: Any space that builds atoms, such as an `Adsorption`; a group; a `Space`; or a
            `CrystalPool`, whose objective takes `Atoms` and returns a number or a dict.
        budget: The largest number of evaluations, counting failures and those already in `log`.
        seed: Reproduces a run without an executor. Global random state is left alone.
        observations: Earlier results, outside the budget: `(point, value)` or
            `(point, value, gradient)`; or calculated `Atoms`, or the path of a file of them, or of
            an earlier search's log or folder. A `log` keeps them.
        log: A CSV file that gets each result before the next step. Calling again resumes from it.
        executor: Any `concurrent.futures` executor, such as dask's `client.get_executor()`.
        workers: How many evaluations to keep running. By default the executor's size.
        progress: Print a line for each evaluation to stderr. By default, after ten seconds.
        **options: `tolerance`, `baseline`, `check_symmetry`, `maximize`, `num_initial`,
            `acquisition`, `feasible`, `fmax`, `energy`, `reference`, `loss`, `limits` and `pareto`,
            as for `Optimizer`.
    """
    if budget < 1:
        raise ValueError(f"Give a function and a positive budget; got {objective!r} and {budget}.")
    space = as_space(space) if options.get("energy", True) else as_space(space).of_property()
    options.setdefault("tolerance", space._tolerance)
    pool = Workers(space.job(objective, parallel=executor is not None), executor, workers)
    with open_journal(log, space) as store:
        optimizer = Optimizer(store.space, seed=seed, **options)
        for evaluation in store.with_kept(list(store.space.earlier(observations))):
            optimizer.record(store.comparable(evaluation))
        loop = Loop(optimizer, store, budget)
        loop.run(pool, _reporter(loop, budget, progress))
    return optimizer.result()


def explore(
    objective: Any,
    space: SearchSpace | Parameter | CrystalGroup,
    budget: int = 40,
    seed: int = 0,
    *,
    tolerance: float | None = None,
    check_symmetry: bool | None = None,
    **options: Any,
) -> Result:
    """Learn a landscape, by calculating where it matters and is least certain.

    For `Adsorption` and `Interstitial` that is at the lowest site and at the saddles that limit
    diffusion; see `Result.barriers`. For a `ChemicalSystem` it is the convex hull; see
    `Result.minima`. For a `Stacking`, a group or a `Space` it is everywhere.

    Args:
        objective: As for `minimize`.
        space: As for `minimize`.
        budget: The largest number of evaluations.
        seed: Reproduces a run without an executor.
        tolerance: Stop once the 95% intervals there reach no farther than this from the mean,
            in the objective's units.
        check_symmetry: Spend two evaluations on symmetry images, and warn if they contradict the
            group. By default only if you supplied the group.
        **options: `baseline`, `observations`, `log`, `executor` and the rest, as for `minimize`.
    """
    space = as_space(space)
    check = space.is_group_supplied if check_symmetry is None else check_symmetry
    tolerance = space._tolerance if tolerance is None else tolerance
    options = {"acquisition": "explore", "tolerance": tolerance, "check_symmetry": check} | options
    return minimize(objective, space, budget, seed, **options)


def _reporter(
    loop: Loop, budget: int, progress: bool | None
) -> Callable[[Entry, Evaluation], None]:
    started = time.monotonic()

    def report(_: Entry, evaluation: Evaluation) -> None:
        shown = time.monotonic() - started > PROGRESS_DELAY if progress is None else progress
        if not evaluation.ok:
            logger.warning("Evaluation %d failed: %s", loop.done, evaluation.error)
        elif shown:
            status = f"value {evaluation.value:.6g}"
            if loop.optimizer.space._has_best:
                status += f", best {loop.optimizer.best_value:.6g}"
            calls = f", {evaluation.calls} calculator calls" if evaluation.calls > 1 else ""
            print(f"Evaluation {loop.done} of {budget}: {status}{calls}", file=sys.stderr)

    return report
