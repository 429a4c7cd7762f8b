"""Choosing the next point: the highest score among the points that may be evaluated."""

import itertools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from invariant_gp.optimize.acquisition import Score
from invariant_gp.optimize.space import Point, Space
from invariant_gp.support.isolation import seeded

MIN_EVALUATED_DISTANCE = 1e-3  # by `Space.distance`; a nearer point would repeat an evaluation
MIN_PENDING_DISTANCE = 2e-2  # by `Space.distance`; keeps the points of a batch apart
# The next three trade the time for a proposal against the risk of missing a score's highest peak.
CANDIDATES = 512  # quasi-random points that are scored first
RESTARTS = 6  # the best candidates, from which the score is maximised
CLIMBING_STEPS = 40  # the most iterations of L-BFGS-B from each of those starts
MAX_CANDIDATES = 32 * CANDIDATES  # tried before giving up on a small feasible region
MAX_CONTENDERS = 96  # points in the stopping test; their joint posterior has a cubic cost
NUM_NEARBY = 64  # candidates near the best point, where the peak is very narrow late in a search
EMPTIEST_SHARE = 0.3  # initial points come from this share of the space, farthest from the others
BOUNDARY_PENALTY = 1e3  # weighs the squared depth of a collision, to keep an ascent out of it


class Proposals:
    """Chooses among points that are feasible, and apart from the `told` and `pending` ones."""

    def __init__(
        self,
        space: Space,
        told: Tensor,
        ok: Tensor,
        pending: Tensor,
        feasible: Callable[[Point], bool] | None,
        seed: int,
    ) -> None:
        self.space, self._ok, self._feasible, self.seed = space, ok, feasible, seed
        self.taken = torch.cat([told, pending])

    def first_of(self, candidates: Tensor) -> Tensor | None:
        """The first of `n x D` candidates that may be evaluated."""
        return next(self._allowed(candidates, shun_failures=False), None)

    def leading(self, candidates: Tensor, count: int = MAX_CONTENDERS) -> Tensor:
        """The first `count` of `n x D` candidates that may be evaluated."""
        found = list(itertools.islice(self._allowed(candidates), count))
        return torch.stack(found) if found else candidates[:0]

    def fill(self) -> Tensor:
        """A random one of the space's `likely` points, far from the evaluated and pending ones."""
        attempts = (self.space.likely, CANDIDATES), (self.space.clear_sample, MAX_CANDIDATES)
        for sample, count in attempts:
            candidates = self._ranked(self._emptiness, sample(count, self.seed))
            if (found := self.first_of(candidates)) is not None:
                return found
        raise _no_candidate_error()

    def climb(self, score: Score, best: Tensor) -> Tensor:
        """The highest point of a score, given the `best` point so far."""
        path = self.ascents(score, best)
        return next(self._allowed(self._ranked(score, path)), path[0])

    def ascents(self, score: Score, best: Tensor) -> Tensor:
        """Points between the best starts and their peaks, as a peak may be infeasible or taken."""
        space, starts = self.space, self._starts(score, best)

        def walled(x: Tensor) -> Tensor:
            unwalled = score(x)
            overshoot = space.clearance(x[:, 0], margin=True).clamp(max=0)
            return unwalled - BOUNDARY_PENALTY * overshoot**2

        peaks = space.ascend(walled, starts, CLIMBING_STEPS)
        shares = torch.tensor([0, 0.25, 0.5, 0.75, 0.9, 0.97, 1], dtype=torch.float64)
        return space.wrap(starts.lerp(peaks, shares[:, None, None]).flatten(0, 1))

    def _starts(self, score: Score, best: Tensor) -> Tensor:
        sizes = torch.logspace(-2.5, -0.5, NUM_NEARBY)[:, None]
        steps = self.space.sample(2 * NUM_NEARBY, self.seed).view(2, NUM_NEARBY, -1).diff(dim=0)[0]
        nearby = self.space.wrap(best + sizes * steps)
        for count in (CANDIDATES, MAX_CANDIDATES):
            candidates = torch.cat([self.space.clear_sample(count, self.seed), nearby])
            allowed = self._allowed(self._ranked(score, candidates))
            if found := list(itertools.islice(allowed, RESTARTS)):
                return torch.stack(found)
        raise _no_candidate_error()

    def _emptiness(self, x: Tensor) -> Tensor:
        if not len(self.taken):
            return torch.rand(len(x), dtype=x.dtype)
        # Without the margin, the farthest points would all lie on the bounds.
        margins = 4 * self.space.margin(x[:, 0])
        gaps = self.space.distance(x[:, 0], self.taken).amin(1).minimum(margins)
        # The very farthest are special positions: nuclei, voids, or atoms that merge.
        return (gaps >= gaps.quantile(1 - EMPTIEST_SHARE)) + torch.rand_like(gaps)

    def _ranked(self, score: Score, candidates: Tensor) -> Tensor:
        if not len(candidates):
            return candidates
        with torch.no_grad(), seeded(self.seed):
            scores = torch.cat([score(rows[:, None]) for rows in candidates.split(CANDIDATES)])
        return candidates[scores.nan_to_num(-torch.inf).argsort(descending=True)]

    def _allowed(self, candidates: Tensor, shun_failures: bool = True) -> Iterator[Tensor]:
        space, ok = self.space, self._ok
        for start in range(0, len(candidates), 16):
            rows = space.wrap(candidates[start : start + 16])
            gaps = space.distance(rows, self.taken)
            to_told, to_pending = gaps[:, : len(ok)], gaps[:, len(ok) :]
            free = (to_told > MIN_EVALUATED_DISTANCE).all(1)
            free &= (to_pending > MIN_PENDING_DISTANCE).all(1)
            free &= (space.clearance(rows) >= 0) & space.contains(rows)
            if shun_failures and ok.any():
                free &= ok[to_told.argmin(1)]  # what lies nearest to a failure may fail too
            for x in rows[free]:
                if self._feasible is None or self._feasible(space.decode(x)):
                    yield x


def _no_candidate_error() -> RuntimeError:
    return RuntimeError(
        f"None of {MAX_CANDIDATES} trial points is both feasible and new. Loosen the feasibility "
        "test, narrow the bounds to the feasible region, or ask for fewer points."
    )
