"""The improvement of a Pareto front's hypervolume by one more point."""

from botorch.acquisition.logei import TAU_RELU
from botorch.utils.safe_math import log_fatplus
from torch import Tensor


def log_hypervolume_improvement(gains: Tensor, boxes: Tensor) -> Tensor:
    """The logarithm `...` of the volume that each of `... x m` gains adds to a front's.

    That volume is `sum over boxes of prod over m of clip(gain - lower, 0, upper - lower)` (Daulton,
    Balandat and Bakshy, NeurIPS 2020). The clip at 0 is smoothed, so that a dominated point has a
    slope too (Ament et al., NeurIPS 2023). BoTorch's `qLogExpectedHypervolumeImprovement` would
    first compile an extension, under a lock file that outlives a killed process.

    Args:
        gains: The `m` objectives of each point, signed so that larger is better.
        boxes: The lower and upper corners `2 x boxes x m` of what the front does not dominate.
    """
    lower, upper = boxes
    log_sides = log_fatplus(gains[..., None, :] - lower, TAU_RELU).minimum((upper - lower).log())
    return log_sides.sum(-1).logsumexp(-1)
