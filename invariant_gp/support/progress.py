"""A progress bar that appears only once the work turns out to be long."""

import random
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

_random_state = random.getstate()  # importing rich draws from the global generator
from rich.console import Console  # noqa: E402
from rich.progress import Progress  # noqa: E402

random.setstate(_random_state)

DELAY_SECONDS = 3.0  # seconds of work before the bar appears, so that quick calls print nothing

T = TypeVar("T")


def with_progress(items: Sequence[T], costs: Sequence[float], description: str) -> Iterator[T]:
    """Yield the items, and show on stderr what share of their costs is done."""
    progress = Progress(console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False)
    task, started = progress.add_task(description, total=sum(costs)), time.monotonic()
    try:
        for item, cost in zip(items, costs, strict=True):
            if time.monotonic() - started > DELAY_SECONDS:
                progress.start()
            yield item
            progress.advance(task, cost)
    finally:
        if progress.live.is_started:
            progress.update(task, completed=sum(costs))
            progress.stop()
