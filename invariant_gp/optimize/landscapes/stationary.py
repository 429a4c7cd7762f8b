"""Minima and saddles of a cheap function, by damped Newton steps from many starts at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp.optimize.space import Space
from invariant_gp.support.arrays import value_and_gradient

# Lengths are in the space's strides, which are angstroms where it builds atoms.
HESSIAN_STEP = 1e-4  # the step of the finite differences that give curvatures
STEP_TOLERANCE = 2e-4  # a walk has converged once its Newton step is shorter than this
CURVATURE_TOLERANCE = 1e-4  # a curvature smaller than this share of the largest counts as zero


class Walks(NamedTuple):
    """The paths of `b` walks by damped Newton steps, and how each ended."""

    trails: Tensor  # steps x b x D, not wrapped into the cell
    arrived: Tensor  # b: whether each ended on a point of the kind that was sought
    softest: Tensor  # b x D: one stride along the direction of least curvature at the end

    @property
    def ends(self) -> Tensor:
        """Where the walks have ended, `b x D`."""
        return self.trails[-1]


def walk(
    function: Callable[[Tensor], Tensor],
    space: Space,
    starts: Tensor,
    *,
    saddle: bool = False,
    reach: float = 0.25,
    steps: int = 60,
    fixed: int = 0,
) -> Walks:
    """Go down to a minimum, or up along the softest direction to a saddle of first order.

    The damping makes each step an implicit one of steepest descent, of at most `reach`, so that a
    walk from a saddle traces the path of least energy. A walk that a bound stops has not arrived.

    Args:
        function: Maps encoded points `n x D` to `n` values.
        space: The space.
        starts: `b x D`.
        saddle: Whether to seek a first-order saddle instead of a minimum.
        reach: The longest step, in strides.
        steps: The largest number of steps.
        fixed: The number of leading columns that are held fixed.
    """
    strides, x = space.strides[fixed:], starts.clone()
    moving, arrived = torch.arange(len(x)), torch.zeros(len(x), dtype=torch.bool)
    trails, softest = [x.clone()], torch.zeros_like(x)
    for _ in range(steps):
        if not len(moving):
            break
        slopes, curvatures, modes = _local_shape(function, space, x[moving], strides)
        damping = slopes.norm(dim=1, keepdim=True) / reach
        amounts = -slopes / (curvatures.abs() + damping).clamp(min=1e-300)
        amounts[:, 0] *= -1 if saddle else 1
        before = x[moving]
        x[moving] = space.clamp(before + (modes @ amounts[..., None])[..., 0] @ strides)
        softest[moving] = modes[:, :, 0] @ strides
        downward = curvatures < -CURVATURE_TOLERANCE * curvatures.abs().amax(1, keepdim=True)
        arrived[moving] = (amounts.norm(dim=1) < STEP_TOLERANCE) & (downward.sum(1) == saddle)
        pinned = ((x[moving] - before) @ space.strides.inverse()).norm(dim=1) < STEP_TOLERANCE / 100
        moving = moving[~arrived[moving] & ~pinned]
        trails.append(x.clone())
    return Walks(torch.stack(trails), arrived & (space.margin(x) > 0), softest)


def _local_shape(
    function: Callable[[Tensor], Tensor], space: Space, x: Tensor, strides: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The slopes along the Hessian's eigenvectors, its ascending eigenvalues, and those vectors."""
    offsets = torch.cat([torch.zeros_like(strides[:1]), HESSIAN_STEP * strides])
    points = (x[:, None] + offsets).flatten(0, 1)
    _, gradients = value_and_gradient(lambda rows: function(rows) + space.slack(rows), points)
    gradients = gradients.view(len(x), len(offsets), -1).nan_to_num(0, 0, 0) @ strides.T
    hessians = (gradients[:, 1:] - gradients[:, :1]) / HESSIAN_STEP
    curvatures, modes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    return (gradients[:, :1] @ modes)[:, 0], curvatures, modes
