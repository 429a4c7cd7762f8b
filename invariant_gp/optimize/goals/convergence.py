"""Default tolerances, and the probability that a better point remains to be found."""

from collections.abc import Callable

import torch
from torch import Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.sampling import joint_samples

SITE_TOLERANCE = 0.025  # eV, for the energy of a site; about kT at room temperature
BARRIER_TOLERANCE = 0.01  # eV, for a migration barrier; below kT at room temperature
ATOM_TOLERANCE = 0.005  # eV per atom, for the energy of a crystal
FAULT_TOLERANCE = 3.0  # mJ/m², for a stacking-fault energy
LOWER_BOUND_DEVIATIONS = 2.0  # a value's lower bound is so many standard deviations below its mean
POSTERIOR_DRAWS = 2000  # they estimate a probability of 0.02 with a standard error of 0.003
# A search may stop once the model's probability of a better point is below this. It is set low
# because the model is somewhat overconfident.
MAX_CHANCE_OF_BETTER = 0.02


@torch.no_grad()
def chance_of_better(
    model: InvariantGP, goal: float, candidates: Tensor, keep: Callable[[Tensor], Tensor]
) -> float:
    """The posterior probability that the score exceeds `goal` at any of the candidates.

    `keep` gets the candidates, sorted with the likeliest first, and returns those that count.
    """
    mean, std = model.predict(candidates)
    contenders = keep(candidates[((goal - mean) / std).argsort()])
    if not len(contenders):
        return 0.0
    return float((joint_samples(model, contenders, POSTERIOR_DRAWS).amax(1) > goal).double().mean())
