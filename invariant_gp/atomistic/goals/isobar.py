"""A chemical system at one pressure: its hull, and what crystals relax to on the model."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invariant_gp.atomistic.goals.learned import nearest_fitting
from invariant_gp.atomistic.landscapes.descents import Surface
from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.spaces.second_minima import trial_structures
from invariant_gp.atomistic.spaces.system import SAME_PHASE_DISTANCE, ChemicalSystem
from invariant_gp.optimize.record import Record
from invariant_gp.support.caches import one_pass

RANDOM_STARTS = 64  # symmetric crystals in each round, as dense as the lowest known phases
# Further random crystals in each round, whose volume follows from the atoms' radii. Without these,
# a search that first finds an open framework draws only open ones.
PACKED_STARTS = 32
DERIVED_STARTS = 32  # supercells of low phases with a few atoms changed, in each round
# The L-BFGS steps of two stages of screening. The higher half of the starts is dropped before the
# first stage, and again after each. That finds a rare phase about twice as often as relaxing fewer
# starts all the way.
SCREENING_STEPS = 6, 10
OPTIMISM_DEVIATIONS = 2.0  # structures are ranked by their mean less this many standard deviations
MAX_REPEATS = 3  # copies of one phase that pass a screening; more would crowd out other phases
FINAL_STEPS = 30  # L-BFGS steps for the starts that pass the screening
REVISITED_STARTS = 8  # unrelaxed calculations that each round starts from, and as many seeds
DUPLICATE_DISTANCE = 2e-3  # between fingerprints; a nearer structure is not calculated again
MAX_ATTEMPTS = 10  # calculations of a phase per pressure, after which relaxing it is given up
# A candidate must be calculated if its mean plus its standard deviation lies this many tolerances
# below the hull.
MIN_GAIN = 0.1
# A polymorph within this many eV per atom of the hull is also tested for a second minimum, since a
# Jahn-Teller distortion of a high-spin form gains about that much.
TRIAL_WINDOW = 0.01
# A model that has seen only high structures near a composition may be wrong there by many
# standard deviations, as when it does not know that nitrogen pairs up in Li2N2. The next three
# constants say when a composition counts as explored.
COMPOSITION_RADIUS = 0.1  # the largest difference in any atomic fraction of nearby compositions
EXPLORED_HEIGHT = 0.2  # eV per atom above the hull; one nearby calculation below this is enough
MAX_PROBES = 8  # nearby calculations; if none of them is low, the composition counts as unstable
INFEASIBLE_PENALTY = 1e3  # eV per atom, added to keep an infeasible calculation off the hull


class Round(NamedTuple):
    """What one batch of starts relaxed to, at one pressure.

    Attributes:
        isobar: The system at that pressure.
        starts: How many new crystals were drawn.
        ends: `k x D`: where the lowest of those ended, with repeats.
        candidates: `m x D`: the distinct minima that may yet be calculated.
        heights: Their `m` predicted heights above the hull, in eV per atom.
        deviations: The `m` standard deviations of the heights.
        unfinished: `u x D`: what must be calculated before the hull is final.
    """

    isobar: "Isobar"
    starts: int
    ends: Tensor
    candidates: Tensor
    heights: Tensor
    deviations: Tensor
    unfinished: Tensor


class Isobar:
    """A chemical system at one pressure. Enthalpies are `H(p0) + (p - p0) v`, in eV per atom.

    Args:
        record: The search's calculations, whose values are at the lowest pressure `p0`.
        model: Their learned potential; before the first result, a baseline's or None.
        pressure: `p`, in eV/Å³.
        tolerance: Enthalpies that differ by less than this count as equal.

    Attributes:
        values: The `n` enthalpies of the successes.
        ceiling: The height above the hull under which a new phase is a gain.
    """

    def __init__(self, record: Record, model: Any, pressure: float, tolerance: float) -> None:
        self.record, self.model, self.pressure, self.tolerance = record, model, pressure, tolerance
        self.space: ChemicalSystem = record.space
        self._extra_pressure = pressure - self.space._pressure
        self.values = record.values + self._work(record.points)
        self.ceiling = self.space._window - tolerance

    def _work(self, x: Tensor) -> Tensor | float:
        is_zero = not self._extra_pressure or not len(x)
        return 0.0 if is_zero else self._extra_pressure * self.space.volumes(x)

    @cached_property
    def _potential(self) -> Any:
        return self.model.potential()

    def enthalpy(self, x: Tensor) -> Tensor:
        """The `n` predicted enthalpies at `n x D` points."""
        return self._potential(x) + self._work(x) if len(x) else x[:, 0]

    def deviations(self, x: Tensor) -> Tensor:
        """The `n` standard deviations of the predicted enthalpies; zeros before any result."""
        return self.model.predict(x)[1] if len(x) and self.record.successes else 0 * x[:, 0]

    @torch.no_grad()
    def heights(self, x: Tensor) -> Tensor:
        """The `n` predicted heights above the hull of the calculations."""
        return self.enthalpy(x) - self.hull(self.space._shares(x))

    @cached_property
    def is_relaxed(self) -> Tensor:
        """Whether each of the `n` successes is a solid with its forces and stress under `fmax`."""
        if not len(points := self.record.points):
            return torch.zeros(0, dtype=torch.bool)
        gradients = self.space.gradients(self.record.successes)
        forces = self.space._largest_force_at(points, gradients, self._extra_pressure)
        return (forces < self.record.fmax) & ~self.space.is_gas(points)

    @cached_property
    def hull(self) -> Hull:
        """The calculations' convex hull. An unrelaxed one is penalised by half the tolerance."""
        is_infeasible = ~self.record.are_feasible(self.record.points)
        penalties = ~self.is_relaxed * self.tolerance / 2 + INFEASIBLE_PENALTY * is_infeasible
        return Hull(self.space._shares(self.record.points), self.values, penalties)

    @cached_property
    def calculated_heights(self) -> Tensor:
        """The heights of the `n` successful calculations above the hull."""
        return self.values - self.hull(self.space._shares(self.record.points))

    def formation(self, shares: Tensor, values: Tensor) -> Tensor:
        """The `n` formation enthalpies from the end members; NaN while an end member is missing."""
        ends = self.hull(torch.eye(shares.shape[1]).to(shares))
        return values - shares @ ends if self.hull.is_complete else values * torch.nan

    @one_pass()  # its predictions then share the features of the calculations
    def round(self, number: int, seed: int) -> Round:
        """Relax new crystals and some known ones on the model.

        Round 0 takes the hull's phases. Later rounds test whether the search may stop, so they
        also take a start of each unexplored composition, which the screening would drop.
        """
        derived = self.space._derivatives(self._lowest_known, DERIVED_STARTS, seed)
        new = self._random(seed), self.space.sample(PACKED_STARTS, seed + 2**31), derived
        finalists = self._screened(*new)
        starts = [finalists, self._revisited(number)]
        if number > 0:
            starts.append(self._probes(torch.cat(new)))
        ends = self.descend(torch.cat(starts), FINAL_STEPS)
        is_clear = self.space.clearance(ends) >= 0
        phases = self.phases(ends[is_clear])
        is_open = (self.confirming_calculations(phases) < 0) & self.may_calculate(phases)
        points = phases[is_open]
        heights, deviations = self.heights(points), self.deviations(points)
        unfinished = points[heights + deviations < -MIN_GAIN * self.tolerance]
        if number == 0:
            unfinished = torch.cat([unfinished, self._unfinished])
        new_ends = ends[: len(finalists)][is_clear[: len(finalists)]]
        return Round(self, sum(map(len, new)), new_ends, points, heights, deviations, unfinished)

    @torch.no_grad()
    def _probes(self, starts: Tensor) -> Tensor:
        """For each unexplored composition among `n x D` starts, the lowest on the model."""
        starts = starts[~self.are_explored(starts)]
        starts = starts[self.enthalpy(starts).argsort()]
        has_lower_rival = self.space._are_same_formula(starts, starts).tril(-1).any(1)
        return starts[~has_lower_rival]

    def _screened(self, *kinds: Tensor) -> Tensor:
        """The lowest eighth of each kind of start, partly relaxed.

        The kinds are ranked separately, or the one that the model knows best would take over.
        """
        halves = [self._lower_half(x, self._heights_above_joint_hull(x)) for x in kinds]
        for steps in SCREENING_STEPS:
            points, sizes = self.descend(torch.cat(halves), steps), list(map(len, halves))
            heights = self._heights_above_joint_hull(points)
            bounds = heights - OPTIMISM_DEVIATIONS * self.deviations(points)
            bounds[self.space.clearance(points) < 0] = torch.inf
            halves = list(map(self._lower_half, points.split(sizes), bounds.split(sizes)))
        return torch.cat(halves)

    def _lower_half(self, points: Tensor, scores: Tensor) -> Tensor:
        """The half with the lowest scores. Copies of a phase beyond `MAX_REPEATS` rank last."""
        points = points[scores.argsort()]
        lower_copies = (self.space.distance(points, points) < SAME_PHASE_DISTANCE).tril(-1).sum(1)
        order = (lower_copies >= MAX_REPEATS).argsort(stable=True)
        return points[order[: (len(points) + 1) // 2]]

    @property
    def _unfinished(self) -> Tensor:
        """The hull's phases that have yet to relax, or to be tested for a second minimum."""
        unrelaxed = self.hull.vertices[~self.is_relaxed[self.hull.vertices]]
        phases = self.phases(self.relaxed(self.record.points[unrelaxed], FINAL_STEPS))
        phases = phases[self.may_calculate(phases)]
        return phases if len(phases) else self._trials[self.may_calculate(self._trials)]

    @cached_property
    def _trials(self) -> Tensor:
        """The untried `trial_structures` of the hull's phases and of their low polymorphs."""
        space, points = self.space, self.record.points
        is_close = self.calculated_heights < TRIAL_WINDOW
        is_rival = space._are_same_formula(points, points[self.hull.vertices]).any(1)
        phases = [space.atoms(space.decode(x)) for x in self.distinct(points[is_close & is_rival])]
        trials = space.encode_all(trial for phase in phases for trial in trial_structures(phase))
        return trials[~self.were_tried(trials) & (space.clearance(trials) >= 0)]

    def _revisited(self, number: int) -> Tensor:
        """The known starts of a round. Later ones take higher calculations and other seeds."""
        rows = slice(REVISITED_STARTS * number, REVISITED_STARTS * (number + 1))
        seeds = torch.cat([self.space._ground_states, self.space._seeds])
        seeds = seeds.roll(-REVISITED_STARTS * len(self.record.told), 0)
        starts = [self._unrelaxed[rows], seeds[rows]]
        if number == 0:
            starts += [self.record.points[-1:], self._lowest_known]
        return torch.cat(starts)

    @cached_property
    def distinct_calculations(self) -> Tensor:
        """The lowest calculated point of each phase, nearest to the hull first."""
        return self.distinct(self.record.points)

    @cached_property
    def _unrelaxed(self) -> Tensor:
        """The distinct calculations that have yet to relax, lowest first."""
        return self.distinct(self.record.points[~self.is_relaxed])

    @cached_property
    def _lowest_known(self) -> Tensor:
        """The calculations on the hull and a few above it; and as many of a baseline's."""
        known = [self.distinct_calculations]
        if self.record.baseline is not None:
            known.append(self.distinct(self.record.baseline.train_inputs[0]))
        lowest = []
        for points in known:
            on_hull = int((self._heights_above_joint_hull(points) < self.tolerance / 2).sum())
            lowest.append(points[: on_hull + REVISITED_STARTS // 2])
        return torch.cat(lowest)

    def _random(self, seed: int) -> Tensor:
        """Random crystals, about as dense as the mixture of known phases that they compete with."""
        known = self._lowest_known
        hull = Hull(self.space._shares(known), self.enthalpy(known).detach())
        weights = hull.weights(self.space._all_shares)
        volumes = weights @ self.space.volumes(known) * (weights.sum(1) > 1 - 1e-6)
        return self.space.sample(RANDOM_STARTS, seed, volumes.numpy())

    def descend(self, starts: Tensor, steps: int) -> Tensor:
        """The ends `n x D` of descents from `n x D` starts. A gradient keeps their symmetry."""

        def cell_enthalpies(x: Tensor) -> Tensor:
            return self.space.features.crystals.filled(x).sum(1) * self.enthalpy(x)

        if not len(starts):
            return starts
        return Surface(cell_enthalpies, self.space).descend(starts, steps)[0]

    def relaxed(self, starts: Tensor, steps: int) -> Tensor:
        """The ends of descents from the starts, without those that end in a collision or a gas."""
        ends = self.descend(starts, steps)
        return ends[self.space.clearance(ends) >= 0]

    def phases(self, points: Tensor) -> Tensor:
        """The distinct points, symmetrised."""
        lowest = self.distinct(points)
        return torch.stack(list(map(self.space.symmetrised, lowest))) if len(lowest) else lowest

    @torch.no_grad()
    def distinct(self, points: Tensor) -> Tensor:
        """The lowest point of each phase on the model, nearest to the hull first."""
        points = points[self._heights_above_joint_hull(points).argsort(stable=True)]
        is_same, kept = self.space.distance(points, points) < SAME_PHASE_DISTANCE, list[int]()
        for row in range(len(points)):
            if not is_same[row, kept].any():
                kept.append(row)
        return points[kept]

    @torch.no_grad()
    def _heights_above_joint_hull(self, points: Tensor) -> Tensor:
        """The `n` predicted heights above the joint hull of these points and the calculations."""
        shares = self.space._shares(torch.cat([points, self.record.points]))
        means = self.enthalpy(points)
        return means - Hull(shares, torch.cat([means, self.values]))(shares[: len(points)])

    def confirming_calculations(self, points: Tensor) -> Tensor:
        """For `m x D` minima of the model, a relaxed success that agrees with each, or -1."""
        if not len(points) or not self.record.successes:
            return torch.full((len(points),), -1)
        gaps = self.space.distance(points, self.record.points)
        misfits = (self.enthalpy(points)[:, None] - self.values).abs()
        fits = self.is_relaxed & (gaps < SAME_PHASE_DISTANCE) & (misfits < self.tolerance)
        return nearest_fitting(gaps, fits)

    def were_tried(self, points: Tensor) -> Tensor:
        """Whether a calculation, failed or not, is of the same phase as each of `m` points."""
        return (self.space.distance(points, self.record.told) < SAME_PHASE_DISTANCE).any(1)

    def nearby_calculations(self, points: Tensor) -> Tensor:
        """`m x t`: whether each calculation, failed or not, is near each point's composition."""
        shares = self.space._shares(points), self.space._shares(self.record.told)
        return torch.cdist(*shares, torch.inf) < COMPOSITION_RADIUS

    def are_explored(self, points: Tensor) -> Tensor:
        """Whether each of `m` compositions has a low calculation nearby, or else is ruled out.

        To be ruled out it needs `MAX_PROBES` nearby calculations. One must be of its own formula,
        since an ionic compound can lie far below its neighbours.
        """
        is_near = self.nearby_calculations(points)
        is_low = self.calculated_heights < EXPLORED_HEIGHT
        has_own = self.space._are_same_formula(points, self.record.told).any(1)
        is_ruled_out = has_own & (is_near.sum(1) >= MAX_PROBES)
        return (is_near[:, self.record.ok] & is_low).any(1) | is_ruled_out

    def may_calculate(self, points: Tensor) -> Tensor:
        """Whether each of `m` points is feasible, is new, and is of no phase that was given up."""
        record = self.record
        gaps = self.space.distance(points, record.told)
        is_near = gaps < SAME_PHASE_DISTANCE
        has_failed = is_near[:, ~record.ok].any(1) & ~is_near[:, record.ok].any(1)
        is_stuck = is_near.sum(1) >= MAX_ATTEMPTS * len(self.space._pressures)
        is_known = (gaps < DUPLICATE_DISTANCE).any(1)
        return record.are_feasible(points) & ~(has_failed | is_stuck | is_known)
