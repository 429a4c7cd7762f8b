"""How likely a search is to have missed a phase, judged from rounds of relaxations on its model."""

from collections.abc import Sequence

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.isobar import Isobar, Round
from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.spaces.system import SAME_PHASE

POSTERIOR_SAMPLES = 2000  # which give a chance to about 1%
# A phase counts only if it is this many tolerances below the hull of the other formulas. Alloys
# have countless shallower phases.
MATTERING_DEPTH = 2
# A model of n distinct structures has its deviations multiplied by 1 + FEW_STRUCTURES / n. Its
# variances are learned from those, and are too small for a kind of bonding that it has not seen.
FEW_STRUCTURES = 8
OUT_OF_REACH = 4.0  # deviations above a gain; such a candidate adds nothing to the chance


@torch.no_grad()
def chance_of_gain(rounds: Sequence[Round]) -> float:
    """`P(min_i h_i < window - tolerance)`, for the heights `h_i` of all candidates above the hull.

    The probability is that of the model's joint posterior, so like candidates count as one.
    """
    chance_of_none = 1.0
    for isobar, own in _by_isobar(rounds).items():
        widening = 1 + FEW_STRUCTURES / len(isobar.distinct_calculations)
        reach = OUT_OF_REACH * widening
        lows = [r.candidates[r.heights - reach * r.deviations < isobar.ceiling] for r in own]
        if len(points := torch.cat(lows)):
            variances, axes = torch.linalg.eigh(isobar.model.posterior(points).covariance_matrix)
            seeded = torch.Generator().manual_seed(0)
            normal = torch.randn(POSTERIOR_SAMPLES, len(points), generator=seeded).double()
            errors = widening * normal * variances.clamp(min=0).sqrt() @ axes.T
            heights = isobar.heights(points) + errors
            chance_of_none *= float((heights.amin(1) >= isobar.ceiling).double().mean())
    return 1 - chance_of_none


def unseen_phases(rounds: Sequence[Round]) -> float:
    """How many phases the starts may have missed: `sum_j exp(-k_j)`, at the worst pressure.

    Each known phase `j` that matters was found again by `k_j` starts. An equally rare phase is
    missed with the probability `exp(-k_j)`. So, as in Good and Turing's estimate (Good, Biometrika
    40, 237, 1953), the phases that are rarely seen stand for those that are never seen.
    """
    return max(float((-counts.double()).exp().sum()) for counts in times_found(rounds))


@torch.no_grad()
def times_found(rounds: Sequence[Round]) -> list[Tensor]:
    """At each pressure, for each phase that matters, the new starts that ended at its enthalpy."""
    counts = []
    for isobar, own in _by_isobar(rounds).items():
        ends, rows = torch.cat([r.ends for r in own]), _phases_that_matter(isobar)
        is_same_formula = isobar.space._are_same_formula(isobar.record.points[rows], ends)
        is_as_low = (isobar.enthalpy(ends) - isobar.values[rows, None]).abs() < isobar.tolerance
        counts.append((is_same_formula & is_as_low).sum(1))
    return counts


def _by_isobar(rounds: Sequence[Round]) -> dict[Isobar, list[Round]]:
    return {r.isobar: [own for own in rounds if own.isobar is r.isobar] for r in rounds}


def _phases_that_matter(isobar: Isobar) -> list[int]:
    """Hull phases well below any mixture of other formulas, and relaxed phases in the window.

    Cells with a seed's numbers of atoms are left out, since they may have come from that seed.
    """
    space, points, values = isobar.space, isobar.record.points, isobar.values
    shares, rows = space._shares(points), []
    for row in isobar.hull.vertices.tolist():
        others = ~space._are_same_formula(points[row, None], points)[0]
        depth = Hull(shares[others], values[others])(shares[row, None]) - values[row]
        if depth > MATTERING_DEPTH * isobar.tolerance:
            rows.append(row)
    is_in_window = values - isobar.hull(shares) < isobar.ceiling
    for row in (is_in_window & isobar.is_relaxed).nonzero()[:, 0].tolist():
        if (space.distance(points[row, None], points[rows]) >= SAME_PHASE).all():
            rows.append(row)
    seeded_units = torch.cat([space._ground_states, space._seeds])[:, -3:].tolist()
    return [row for row in rows if points[row, -3:].tolist() not in seeded_units]
