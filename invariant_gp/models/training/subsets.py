"""The dense GP on many points: trained on a subset, then conditioned on the most useful rows."""

import torch
from torch import Tensor

from invariant_gp.models.data import Orbits
from invariant_gp.models.dense import InvariantGP, defaults
from invariant_gp.models.training.dense import train
from invariant_gp.models.training.evidence import copy_hyperparameters
from invariant_gp.models.transforms import fixed_standardize
from invariant_gp.representations.pairs import nuclear_features
from invariant_gp.symmetry.group import CrystalGroup

TRAINING_POINTS = 600  # more hardly change the hyperparameters, and each step's cost is cubic
# The share of the training points that are chosen as the nearest to the nuclei, where a random
# subset would have too few.
NEAR_SHARE = 0.3
MAX_HELD_POINTS = 4000  # that the final model is conditioned on, which bounds its time and memory
NUM_ROUNDS = 2  # of adding the worst-predicted points; each round costs a factorisation
ADDED_PER_ROUND = 700  # points; they count towards the final model's limit
MAX_CANDIDATES = 24_000  # orbits to choose the points from, which bounds a round's cost
MIN_NOISE_SHARE = 1e-3  # share of the data's spread; averaging away less noise gains nothing
# Errors count as Gaussian noise if the 99th percentile of their magnitudes is below this many times
# the median. For a Gaussian the ratio is 3.8.
MAX_TAIL_RATIO = 4.3


def by_priority(x: Tensor, group: CrystalGroup) -> Tensor:
    """Rows of `n x d` points: first those nearest to any nuclei, then others at random."""
    # Unlike a permutation, random keys keep most of the subset the same as points are appended.
    shuffled = torch.rand(len(x), generator=torch.Generator().manual_seed(0)).argsort()
    if (nuclei := nuclear_features(group)) is None:
        return shuffled
    nearest = nuclei.clearance(x).argsort()[: int(NEAR_SHARE * TRAINING_POINTS)]
    return torch.cat([nearest, shuffled[~torch.isin(shuffled, nearest)]])


def fit_on_subsets(x: Tensor, Y: Tensor, group: CrystalGroup, orbits: Orbits) -> InvariantGP | None:
    """A trained model of `n x d` points and `n x m` values, or None for large noisy data.

    The model holds every independent row if it can, and otherwise each orbit's mean. If there are
    too many orbits as well, it favours those that it predicts worst. Noisy data that do not fit
    give None, since only a model of all rows averages the noise away.
    """
    offset, scale = Y.mean(0, keepdim=True), Y.std(0, keepdim=True).clamp(min=1e-30)
    kept = orbits.is_independent
    values = torch.where(orbits.is_repeat[:, None], Y, orbits.means)
    if kept.sum() > MAX_HELD_POINTS:
        deviations = (Y - orbits.means)[orbits.is_repeat][:MAX_CANDIDATES].abs()
        if len(deviations) and _is_noise(deviations, scale[0]):
            return None
        kept, values = orbits.is_first, orbits.means
    x, values = x[kept], values[kept]
    order = by_priority(x, group)
    form = defaults.recipe(group, x, "orbifold", 2.5, False)

    def of_rows(rows: Tensor, trained: InvariantGP | None = None) -> InvariantGP:
        undo, targets = fixed_standardize(offset, scale), (values[rows] - offset) / scale
        model = InvariantGP.from_standardized(x[rows], targets, None, form, undo)
        copy_hyperparameters(trained or model, model)
        return model.eval()

    train(trained := of_rows(order[:TRAINING_POINTS]))
    if len(order) <= MAX_HELD_POINTS:
        return of_rows(order.sort().values, trained)
    num_initial = MAX_HELD_POINTS - NUM_ROUNDS * ADDED_PER_ROUND
    rows, others = order[:num_initial], order[num_initial:MAX_CANDIDATES]
    for _ in range(NUM_ROUNDS):
        with torch.no_grad():
            errors = (of_rows(rows, trained).mean_at(x[others]) - values[others]).abs()
        ranked = others[(errors / scale).amax(1).argsort(descending=True)]
        rows, others = torch.cat([rows, ranked[:ADDED_PER_ROUND]]), ranked[ADDED_PER_ROUND:]
    return None if _is_noise(errors, scale[0]) else of_rows(rows.sort().values, trained)


def _is_noise(errors: Tensor, scale: Tensor) -> bool:
    """Whether `n x m` errors are large and about Gaussian. A model's misfit has heavier tails."""
    typical, tail = errors.quantile(errors.new_tensor([0.5, 0.99]), 0)
    return bool(((typical > MIN_NOISE_SHARE * scale) & (tail < MAX_TAIL_RATIO * typical)).all())
