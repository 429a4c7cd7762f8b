"""Many cheap searches of every kind: how many raise, converge and are right.

Only the truths are kept between runs. The exit status is 1 if a search raised.
"""

import argparse
import time
import traceback
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.common import kept, publish, quieten
from benchmarks.sweep_problems import PROBLEMS

QUICK_STRIDE = 8  # the quick tier runs every eighth problem
COUNTS = ["Problems", "Raised", "Converged", "Right", "Converged but wrong"]


def judged(title, reseed):
    """Run one search, print its row, and return what it adds to the counts."""
    problem = PROBLEMS[title]
    truth = kept("sweep", title, compute=problem.truth)
    started = time.process_time()
    try:
        result = problem.run(reseed)
        error = problem.error(result, truth)
    except Exception:
        print(f"RAISED {title}\n{traceback.format_exc()}", flush=True)
        return {"Problems": 1, "Raised": 1}
    is_right = abs(error) <= problem.tolerance
    print(
        f"{'right' if is_right else 'WRONG':6} {'converged' if result.converged else 'STOPPED':9}",
        f"{result.calls:2} calls {1e3 * error:+7.1f} meV {time.process_time() - started:5.1f} s",
        title,
        flush=True,
    )
    return {
        "Problems": 1,
        "Converged": int(result.converged),
        "Right": int(is_right),
        "Converged but wrong": int(result.converged and not is_right),
    }


def all_judged(titles, reseed, workers):
    judge = partial(judged, reseed=reseed)
    quieten()
    if workers == 1:
        return list(map(judge, titles))
    with ProcessPoolExecutor(workers, get_context("spawn"), quieten) as pool:
        return list(pool.map(judge, titles))


def counted(titles, verdicts):
    """A row of counts for each kind of space and search, and then one for all."""
    counts = defaultdict(Counter)
    for title, verdict in zip(titles, verdicts, strict=True):
        problem = PROBLEMS[title]
        counts[problem.kind, f"`{problem.search.__name__}`"].update(verdict)
    counts["*All*", ""] = sum(counts.values(), Counter())
    return [[*label, *(count[name] for name in COUNTS)] for label, count in counts.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the problems whose title holds one")
    parser.add_argument("--reseed", type=int, default=0, help="add this to every seed")
    parser.add_argument("--quick", action="store_true", help="run a few problems")
    parser.add_argument("--workers", type=int, default=1, help="run this many at a time")
    options = parser.parse_args()
    titles = [title for title in PROBLEMS if any(name in title for name in options.names or [""])]
    if not titles:
        parser.error("No problem has such a title. They are:\n" + "\n".join(PROBLEMS))
    titles = titles[:: QUICK_STRIDE if options.quick else 1]

    verdicts = all_judged(titles, options.reseed, options.workers)
    header, rows = ["Space", "Search", *COUNTS], counted(titles, verdicts)
    if len(titles) == len(PROBLEMS) and not options.reseed:
        publish("sweep", header, rows)
    else:
        for row in [header, *rows]:
            print(*row, sep=" | ")
    raise SystemExit(int(any("Raised" in verdict for verdict in verdicts)))


if __name__ == "__main__":
    main()
