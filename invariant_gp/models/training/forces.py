"""A potential from its forces, where some or all of the values are unknown."""

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.transforms import FixedScale
from invariant_gp.symmetry.group import CrystalGroup

# The potential's spread is estimated as the root-mean-square gradient times a length, which is
# this share of the fundamental domain's size.
RISE_LENGTH_SHARE = 0.3


def model_of_forces(
    x: Tensor,
    Y: Tensor,
    Yvar: Tensor | None,
    slopes: Tensor,
    group: CrystalGroup,
    **options: object,
) -> InvariantGP:
    """An untrained model of `n x d` gradients, and of those `n x 1` values that are not NaN.

    Without any value, the potential is zero at the first point. The gradients set the output
    scale, since a few values could not.
    """
    if not (known := slopes[~slopes.isnan()]).numel():
        raise ValueError("All the forces are NaN. Give some, or give a value for every point.")
    if Y.isnan().all():
        Y = Y.index_fill(0, torch.tensor([0]), 0.0)
    rows = ~Y[:, 0].isnan()
    by_slopes = RISE_LENGTH_SHARE * group.domain.size * float(known.square().mean().sqrt())
    scale = FixedScale(Y[rows], max(by_slopes, float(Y[rows].std(correction=0))) or 1.0)
    variances = None if Yvar is None else Yvar[rows]
    model = InvariantGP(x[rows], Y[rows], group, variances, outcome_transform=scale, **options)  # type: ignore[arg-type]
    model._observe_gradients(x, slopes)
    return model
