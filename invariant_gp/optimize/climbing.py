"""Local maximisation of a cheap differentiable score, from many starts at once."""

from collections.abc import Callable

import numpy as np
import torch
from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched
from torch import Tensor

from invariant_gp.support.arrays import value_and_gradient


def ascend(
    score: Callable[[Tensor], Tensor], starts: Tensor, bounded: Tensor, steps: int
) -> Tensor:
    """Maximise by L-BFGS-B from `b x D` starts, with the `bounded` columns kept between 0 and 1.

    BoTorch's `gen_candidates_scipy` is avoided, since it changes the process's warning filters.
    """

    def loss(rows: np.ndarray, **_: object) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = value_and_gradient(score, torch.from_numpy(rows))
        return -values.nan_to_num(-1e300).numpy(), -gradients.nan_to_num(0, 0, 0).numpy()

    bounds = [(0, 1) if is_bounded else (None, None) for is_bounded in bounded]
    inside = torch.where(bounded, starts.clamp(0, 1), starts).numpy(force=True)
    peaks = fmin_l_bfgs_b_batched(loss, inside, bounds, factr=1e9, maxiter=steps, maxls=8)[0]
    return torch.tensor(peaks)
