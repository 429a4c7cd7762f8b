"""How likely a search is to have missed a phase, judged from rounds of relaxations on its model."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.isobar import Isobar, Round
from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.spaces.system import SAME_PHASE_DISTANCE

POSTERIOR_SAMPLES = 2000  # enough to estimate a probability to about 1%
# A phase counts only if it is this many tolerances below the hull of the other formulas. Alloys
# have countless shallower phases.
MIN_PHASE_DEPTH = 2
# With n distinct structures, standard deviations are multiplied by 1 + WIDENING_STRUCTURES / n. The
# variances are learned from those structures, and are too small for an unseen kind of bonding.
WIDENING_STRUCTURES = 8
# A candidate that is more standard deviations than this from being a gain is not sampled, since it
# would add almost nothing to the chance.
MAX_GAIN_DEVIATIONS = 4.0
# Phases up to this many windows above the hull are counted. The few inside a window may all be easy
# to find, while the many rare ones just above it show that the starts still miss others.
COUNTED_WINDOWS = 2.0
# Two relaxations that end within this fingerprint distance have found the same polymorph. Each may
# be off by `SAME_PHASE_DISTANCE`.
POLYMORPH_DISTANCE = 2 * SAME_PHASE_DISTANCE


class Evidence:
    """What some rounds on one model say about the phases that are still to be found."""

    def __init__(self, rounds: Sequence[Round]) -> None:
        self.rounds = tuple(rounds)
        self._by_isobar = {r.isobar: [s for s in rounds if s.isobar is r.isobar] for r in rounds}

    @cached_property
    @torch.no_grad()
    def chance_of_gain(self) -> float:
        """`P(min_i h_i < window - tolerance)`, for the candidates' heights `h_i` above the hull.

        It is taken under the joint posterior, so strongly correlated candidates count as one.
        """
        if not self.rounds[0].isobar.record.successes:
            return 1.0
        return 1 - math.prod(_chance_of_no_gain(*item) for item in self._by_isobar.items())

    @cached_property
    def unseen_phases(self) -> float:
        """How many phases the starts may have missed: `sum_j exp(-k_j)`, at the worst pressure.

        Each known phase `j` that matters was found again by `k_j` starts. An equally rare phase is
        missed with the probability `exp(-k_j)`. So, as in Good and Turing's estimate (Good,
        Biometrika 40, 237, 1953), the phases that are rarely seen stand for those never seen.
        """
        return max(float((-counts.double()).exp().sum()) for counts in self.times_found)

    @cached_property
    def times_found(self) -> list[Tensor]:
        """At each pressure, the counts `k_j` of `unseen_phases`."""
        return [_times_found(*item) for item in self._by_isobar.items()]

    @cached_property
    def unexplored(self) -> Tensor:
        """The `u x D` candidates with no low calculation near their composition, lowest first."""
        points, heights = [], []
        for isobar, rounds in self._by_isobar.items():
            candidates = torch.cat([r.candidates for r in rounds])
            is_open = ~(isobar.were_tried(candidates) | isobar.are_explored(candidates))
            points.append(candidates[is_open])
            heights.append(torch.cat([r.heights for r in rounds])[is_open])
        return torch.cat(points)[torch.cat(heights).argsort()]


def _chance_of_no_gain(isobar: Isobar, rounds: list[Round]) -> float:
    """The share of the posterior's samples in which every candidate lies above the ceiling."""
    widening = 1 + WIDENING_STRUCTURES / len(isobar.distinct_calculations)
    reach = MAX_GAIN_DEVIATIONS * widening
    lows = [r.candidates[r.heights - reach * r.deviations < isobar.ceiling] for r in rounds]
    if not len(points := torch.cat(lows)):
        return 1.0
    variances, axes = torch.linalg.eigh(isobar.model.posterior(points).covariance_matrix)
    seeded = torch.Generator().manual_seed(0)
    normal = torch.randn(POSTERIOR_SAMPLES, len(points), generator=seeded).double()
    errors = widening * normal * variances.clamp(min=0).sqrt() @ axes.T
    heights = isobar.heights(points) + errors
    return float((heights.amin(1) >= isobar.ceiling).double().mean())


@torch.no_grad()
def _times_found(isobar: Isobar, rounds: list[Round]) -> Tensor:
    """For each phase that matters, the number of new starts that found it again.

    Without a window, any structure of the same formula and enthalpy counts. A window asks for each
    polymorph, so the structure must then match too, and the model's low phases are also included.
    """
    space, ends = isobar.space, torch.cat([r.ends for r in rounds])
    rows = _phases_that_matter(isobar)
    phases, values = isobar.record.points[rows], isobar.values[rows]
    if space._window:
        low = isobar.distinct(ends[isobar.heights(ends) < COUNTED_WINDOWS * space._window])
        low = low[(space.distance(low, phases) >= POLYMORPH_DISTANCE).all(1)]
        phases, values = torch.cat([phases, low]), torch.cat([values, isobar.enthalpy(low)])
        is_alike = space.distance(phases, ends) < POLYMORPH_DISTANCE
    else:
        is_alike = space._are_same_formula(phases, ends)
    is_as_low = (isobar.enthalpy(ends) - values[:, None]).abs() < isobar.tolerance
    return (is_alike & is_as_low).sum(1)


def _phases_that_matter(isobar: Isobar) -> list[int]:
    """Hull phases well below any mixture of other formulas, and relaxed phases in the window.

    Cells with a seed's numbers of atoms are left out, since they may have come from that seed.
    """
    space, points, values = isobar.space, isobar.record.points, isobar.values
    shares, rows = space._shares(points), []
    for row in isobar.hull.vertices.tolist():
        others = ~space._are_same_formula(points[row, None], points)[0]
        depth = Hull(shares[others], values[others])(shares[row, None]) - values[row]
        if depth > MIN_PHASE_DEPTH * isobar.tolerance:
            rows.append(row)
    is_in_window = isobar.calculated_heights < isobar.ceiling
    for row in (is_in_window & isobar.is_relaxed).nonzero()[:, 0].tolist():
        if (space.distance(points[row, None], points[rows]) >= SAME_PHASE_DISTANCE).all():
            rows.append(row)
    seeded_units = torch.cat([space._ground_states, space._seeds])[:, -3:].tolist()
    return [row for row in rows if points[row, -3:].tolist() not in seeded_units]
