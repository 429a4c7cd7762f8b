"""Crystal structure prediction: the stable phases of a chemical system, or of one formula."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import torch
from ase.units import GPa
from torch import Tensor

from invariant_gp.atomistic.goals.evidence import Evidence
from invariant_gp.atomistic.goals.isobar import OPTIMISM_DEVIATIONS, RANDOM_STARTS, Isobar, Round
from invariant_gp.atomistic.goals.learned import PotentialGoal
from invariant_gp.atomistic.goals.phase_diagram import PhaseDiagram
from invariant_gp.atomistic.spaces.system import SAME_PHASE_DISTANCE, ChemicalSystem
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.record import Record

MAX_CHANCE = 0.05  # to converge, the chance that a candidate lowers the hull must be below this
# A search converges only if the estimated number of unseen phases is below this. A single known
# phase must then be found again twice.
MAX_UNSEEN = 0.25
MIN_ROUNDS = 6  # rounds of new starts before a search may stop, and at least half this per pressure
MAX_ROUNDS = 16  # rounds per pressure; the starts are unlikely to reach a phase not found by then
MAX_WINDOW_ROUNDS = 64  # rounds per pressure with a window, since most metastable phases are rare
# A seed is not calculated as given if the model is sure that it lies over this many eV per atom
# above the hull, or above the window.
SEED_MARGIN = 0.1
MISFIT_HEIGHT = 0.1  # eV per atom above the hull; the model is checked on lower calculations
# Only a crushed cell has a force above this, in eV/Å. There a foundation potential or a
# pseudopotential can be tens of eV per atom too low, and a search would follow it.
MAX_FORCE = 100.0
MAX_VIRIAL = 20.0  # eV per atom, or about 300 GPa; a higher median suggests a wrong unit of stress
MAX_MISFIT = 2  # tolerances by which the model may miss a low calculation without a warning
BASELINE_ROUNDS = 25  # batches in a baseline's own search, for each end member
BASELINE_BATCH = 4  # calculations in each batch, which share one fit of the model


class Prediction(PotentialGoal):
    """A search that relaxes random crystals, and calculates those that may lower the hull.

    One formula at one pressure is the simplest case: its hull is its lowest enthalpy.
    """

    space: ChemicalSystem

    def __init__(self, record: Record, seed: int) -> None:
        if record.reference is not None:
            raise ValueError("This search calculates its own references. Leave `reference` out.")
        super().__init__(_without_crushed_cells(record), seed)

    def baseline_search(self) -> tuple[int, int, float | None]:
        """The cheap search's rounds and batch size. It has no tolerance, so it runs all rounds."""
        return BASELINE_ROUNDS * len(self.space._system.members), BASELINE_BATCH, None

    @cached_property
    def isobars(self) -> list[Isobar]:
        """The system at each of the pressures that are searched."""
        model = self.model if self.record.successes else self.record.baseline
        return [Isobar(self.record, model, p, self.tolerance) for p in self.space._pressures]

    def propose(self, pending: Tensor, seed: int) -> Tensor:
        """The first candidate that is not under way, or else a random crystal."""
        for x in self._candidates(len(pending), seed):
            is_busy = (self.space.distance(x[None], pending) < SAME_PHASE_DISTANCE).any()
            if not is_busy and self.isobars[0].may_calculate(x[None]):
                return x
        raise RuntimeError("No new crystal is feasible. Loosen `feasible`, or allow more groups.")

    def _candidates(self, pending: int, seed: int) -> Iterator[Tensor]:
        """Seeds first; then the model's minima, alternately by lower bound and by mean.

        With several end members the hull's phases relax last, since later finds replace many.
        """
        yield from self._untried_seeds
        if self.isobars[0].model is not None:
            points, heights, deviations, unfinished = (
                torch.cat([getattr(r, name) for r in self._evidence.rounds])
                for name in ("candidates", "heights", "deviations", "unfinished")
            )
            is_greedy = (len(self.record.told) + pending) // len(self.isobars) % 2 == 0
            if is_greedy and (heights < self.isobars[0].ceiling).any():
                yield points[heights.argmin()]
            is_one_formula = len(self.space._system.members) == 1
            if (is_greedy and is_one_formula) or self._evidence.chance_of_gain < MAX_CHANCE:
                yield from unfinished
            if self._evidence.chance_of_gain < MAX_CHANCE:
                yield from self._evidence.unexplored
            yield from points[(heights - OPTIMISM_DEVIATIONS * deviations).argsort()]
        yield from map(self.space.symmetrised, self.space.sample(RANDOM_STARTS, seed))

    @cached_property
    def _untried_seeds(self) -> Tensor:
        """The ground states, and then the user's seeds that may be low, the lowest first."""
        seeds = self.space._seeds
        if self.record.successes:
            bounds = [
                i.heights(seeds) - OPTIMISM_DEVIATIONS * i.deviations(seeds) for i in self.isobars
            ]
            lowest, order = torch.stack(bounds).amin(0).sort(stable=True)
            seeds = seeds[order[lowest < self.space._window + SEED_MARGIN]]
        if self.record.baseline is None:  # a baseline has already tried the ground states
            seeds = torch.cat([self.space._ground_states, seeds])
        return seeds[~self.isobars[0].were_tried(seeds) & self.record.are_feasible(seeds)]

    @cached_property
    def _evidence(self) -> Evidence:
        """The evidence of one round, or of more rounds while nothing seems left to calculate."""
        rounds, count = list[Round](), len(self.isobars)
        max_rounds = MAX_WINDOW_ROUNDS if self.space._window else MAX_ROUNDS
        for number in range(max_rounds * count):
            isobar = self.isobars[(len(self.record.told) + number) % count]
            rounds.append(isobar.round(number // count, self.seed + number))
            evidence = Evidence(rounds)
            if self.record.tolerance is None or _has_work(evidence):
                break
            is_enough = len(rounds) >= max(MIN_ROUNDS, MIN_ROUNDS * count / 2)
            if is_enough and evidence.unseen_phases < MAX_UNSEEN:
                break
        return evidence

    @property
    def _is_settled(self) -> bool:
        """Whether no further calculation is worth its cost."""
        return not len(self._untried_seeds) and not _has_work(self._evidence)

    def is_met(self, tolerance: float, pending: Tensor) -> bool:
        """Whether the hull is relaxed, no candidate is likely to lower it, and few are unseen."""
        if self._unrelaxed_pressures or self._failed_formulas or not self._is_settled:
            return False
        return self._evidence.unseen_phases < MAX_UNSEEN

    @property
    def is_hopeless(self) -> bool:
        """Whether nothing is left to calculate, although a test of convergence still fails."""
        if self.record.tolerance is None or not self.record.has_answer:
            return False
        return self._is_settled and not self.is_met(self.tolerance, self.record.told[:0])

    @cached_property
    def _unrelaxed_pressures(self) -> list[float]:
        """The pressures in GPa at which a phase on the hull has not relaxed."""
        return [i.pressure / GPa for i in self.isobars if not i.is_relaxed[i.hull.vertices].all()]

    @cached_property
    def _failed_formulas(self) -> list[str]:
        """The formulas near whose composition every calculation has failed."""
        failures = self.record.told[~self.record.ok]
        has_result = self.isobars[0].nearby_calculations(failures)[:, self.record.ok].any(1)
        structures = [self.space.atoms(self.space.decode(x)) for x in failures[~has_result]]
        return sorted({self.space._system.formula(atoms.numbers) for atoms in structures})

    @cached_property
    def best(self) -> Evaluation:
        """At the lowest pressure, the stable calculation with the least formation enthalpy."""
        isobar = self.isobars[0]
        rows = isobar.hull.vertices
        shares = self.space._shares(self.record.points[rows])
        formation = isobar.formation(shares, isobar.values[rows])
        return self.record.successes[rows[formation.nan_to_num().argmin()]]

    def warn(self) -> None:
        """Say what is wrong with the calculations, and why a hull is not yet an answer."""
        super().warn()
        for message in filter(None, [self._calculation_warning(), self._hull_warning()]):
            warnings.warn(message, stacklevel=5)

    def _calculation_warning(self) -> str:
        points, isobar = self.record.points, self.isobars[0]
        gradients = self.space.gradients(self.record.successes)
        extras = self.space._extra_pressures
        virials = [self.space._force_and_virial(points, gradients, p)[1] for p in extras]
        if torch.stack(virials).amin(0).median() > MAX_VIRIAL:
            return "The stresses are huge. Give them in eV/Å³, as ASE does, and not in GPa or kbar."
        is_low = isobar.calculated_heights < MISFIT_HEIGHT
        misfit = float((isobar.enthalpy(points) - isobar.values)[is_low].abs().max())
        if misfit > MAX_MISFIT * self.tolerance:
            return (
                f"The model misses a calculation near the hull by {1000 * misfit:.0f} meV per "
                "atom. The results may contradict each other, and the hull may be off by as much. "
                "Use one calculator, with a converged k-mesh."
            )
        return ""

    def _hull_warning(self) -> str:
        vertices = torch.cat([isobar.hull.vertices for isobar in self.isobars])
        if not self.isobars[0].hull.is_complete:
            return (
                "An end member has no result, so no phase has a formation enthalpy or a height "
                "above the hull. Raise the budget, see why its calculations fail, or let "
                "`feasible` allow it."
            )
        if self._failed_formulas:
            return (
                f"Every calculation of {', '.join(self._failed_formulas)} has failed, so the hull "
                "may lack a phase there. See why in `history`, and run those calculations again."
            )
        if self.space.is_gas(self.record.points[vertices]).any():
            return (
                "The lowest structure of a composition is a gas. Raise the budget; and if no solid "
                "is bound, add a dispersion correction or a pressure."
            )
        if self._unrelaxed_pressures and self.is_hopeless:
            return (
                "A phase on the hull does not relax to fmax. Run any failed calculation of it "
                "again. If none failed, its forces contradict the energies: raise the cutoff or "
                "the k-mesh."
            )
        if self._unrelaxed_pressures and len(self.isobars) > 1:
            listed = ", ".join(f"{pressure:.3g}" for pressure in self._unrelaxed_pressures)
            return (
                f"At {listed} GPa the hull has not relaxed yet, so the enthalpies there may be far "
                "too high, and the stable pressures wrong. Raise the budget."
            )
        if self.is_hopeless:
            return (
                "The search has stopped without converging: new starts find its phases so rarely "
                "that they may miss others. Add seeds, or try another `seed`."
            )
        return ""

    @cached_property
    def diagram(self) -> PhaseDiagram:
        """The phases that the calculations lead to, at all pressures."""
        return PhaseDiagram(self.isobars)

    @cached_property
    def minima(self) -> pd.DataFrame:
        """A row for each phase, nearest to the hull first."""
        return self.diagram.table

    def entries(self, pressure: float | None) -> list[Any]:
        """The calculated phases as pymatgen's entries."""
        return self.diagram.entries(pressure)

    @property
    def checks(self) -> list[str]:
        """What the search saw, and what it cannot know."""
        stable = self.minima[self.minima["stable_pressures"].map(bool)]
        names = ", ".join(stable["formula"] + " " + stable["symmetry"])
        state = "Some have yet to relax to fmax" if self._unrelaxed_pressures else "Each is relaxed"
        phases = f"{names}. {state}" if names else "not known yet"
        lines = [f"The stable phases are {phases}.", *self._evidence_in_words()]
        if failures := len(self.record.evaluations) - len(self.record.successes):
            lines.append(f"{failures} of the calculations failed, so their phases may be missing.")
        if not self.space._window:
            lines.append("Only some metastable phases are listed. To find all, set a window.")
        return [
            *lines,
            "No search proves that nothing is lower: try another seed, and a larger max_atoms.",
            "To test a phase for a lower symmetry, search CrystalParameters(atoms, flexible=True).",
        ]

    def _evidence_in_words(self) -> list[str]:
        evidence = self._evidence
        starts, ceiling = sum(r.starts for r in evidence.rounds), 1000 * self.isobars[0].ceiling
        if ceiling < 0:
            gain = f"lowers the hull by over {-ceiling:g} meV per atom"
        else:
            gain = f"is a new phase within {ceiling:g} meV per atom of the hull"
        found = torch.cat(evidence.times_found)
        rarest = f" Starts that found the rarest known phase: {found.min()}." if len(found) else ""
        return [
            f"{starts} new starts were relaxed on the model. The chance that any {gain} is "
            f"{evidence.chance_of_gain:.0%}; to converge, it must be under {MAX_CHANCE:.0%}.",
            f"The estimate of unseen phases is {evidence.unseen_phases:.2f}; to "
            f"converge, it must be under {MAX_UNSEEN}.{rarest}",
        ]

    @property
    def result_model(self) -> Any:
        """The learned potential, which predicts the enthalpy per atom."""
        return self.model

    @property
    def landscape(self) -> Any:  # type: ignore[override]
        """Raise `AttributeError`, since no path joins cells of different sizes."""
        raise AttributeError("A formula's search has no landscape or barriers. See `minima`.")

    def confirming_calculations(self, points: Tensor) -> Tensor:
        """For `m x D` minima of the model at the lowest pressure, a success that confirms each."""
        return self.isobars[0].confirming_calculations(points)


def _has_work(evidence: Evidence) -> bool:
    """Whether a composition is unexplored, a phase has yet to relax, or a gain is likely."""
    last = evidence.rounds[-1]
    if not last.isobar.hull.is_complete or len(last.unfinished):
        return True
    return evidence.chance_of_gain >= MAX_CHANCE or len(evidence.unexplored) > 0


def _without_crushed_cells(record: Record) -> Record:
    """The record with results over `MAX_FORCE` marked as failed, unless no success would remain."""
    if not record.evaluations:
        return record
    gradients = record.space.gradients(record.evaluations)
    is_crushed = record.space._force_and_virial(record.told, gradients)[0] > MAX_FORCE
    if not (record.ok & ~is_crushed).any():
        return record
    error = f"a force is over {MAX_FORCE:g} eV/Å, so the energy is not trusted"
    evaluations = tuple(
        e._replace(value=math.nan, gradient=None, error=error) if is_left_out else e
        for e, is_left_out in zip(record.evaluations, is_crushed.tolist(), strict=True)
    )
    return replace(record, evaluations=evaluations)
