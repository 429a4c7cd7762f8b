"""Learning a model of a cheap calculator."""

import math
from typing import Any

from invariant_gp.models.dense import InvariantGP
from invariant_gp.search.optimizer import Optimizer
from invariant_gp.spaces.space import Space
from invariant_gp.support.jobs import attempt

BATCH = 3  # a model is trained for each batch, which costs more than the cheap calculations do
BATCHES_PER_COORDINATE, MORE_BATCHES = 2, 4


def learn_baseline(cheap: Any, space: Space, **options: Any) -> InvariantGP:
    """Search a cheap objective as the expensive one will be, and give the model of it."""
    job, optimizer = space.job(cheap, parallel=False), Optimizer(space, **options)
    for _ in range(BATCHES_PER_COORDINATE * space.dim + MORE_BATCHES):
        for point in optimizer.ask(BATCH):
            optimizer.record(space.interpret(point, attempt(job, space.argument(point))))
        if math.isnan(optimizer.best_value):
            break
    return optimizer.model
