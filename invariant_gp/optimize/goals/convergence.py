"""Whether anything better is likely to be left."""

from collections.abc import Callable

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.sampling import joint_samples

SITE_TOLERANCE, BARRIER_TOLERANCE = 0.025, 0.01  # eV; about kT at room temperature, and under that
ATOM_TOLERANCE = 0.005  # eV for each atom of a crystal
FAULT_TOLERANCE = 3.0  # mJ/m²
LOWER_BOUND_DEVIATIONS = 2.0  # deviations below its mean at which a value has its lower bound
DRAWS = 2000
UNLIKELY = 0.02  # the model's chance of a better point; it is somewhat overconfident


@torch.no_grad()
def chance_of_better(
    model: InvariantGP, goal: float, candidates: Tensor, keep: Callable[[Tensor], Tensor]
) -> float:
    """The posterior probability that the score exceeds `goal` at any of the candidates.

    `keep` is given them with the likeliest first, and returns those that count.
    """
    mean, std = model.predict(candidates)
    contenders = keep(candidates[((goal - mean) / std).argsort()])
    if not len(contenders):
        return 0.0
    return float((joint_samples(model, contenders, DRAWS).amax(1) > goal).double().mean())
