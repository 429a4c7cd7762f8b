"""A search space whose points stand for structures, which a calculator evaluates."""

import logging
import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.codes.earlier import calculated_structures, is_search
from invariant_gp.atomistic.results import free_energy, results_of, with_results
from invariant_gp.atomistic.spaces.calculation import Calculation, named_results
from invariant_gp.optimize.evaluations import Evaluation, Point, Properties
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.optimize.space import Space
from invariant_gp.structures.batch import Crystals
from invariant_gp.support.arrays import ArrayLike, as_points
from invariant_gp.support.jobs import Outcome, as_properties, is_calculator, named

ENERGIES = "energy", "free_energy"

logger = logging.getLogger("invariant_gp")


@Space.register  # every space of atoms was released as a `Space`, also those without parameters
class AtomicSpace(SearchSpace):
    """The base of spaces that build atoms. The objective is a calculator or a function of them."""

    length_unit, _plugin = "Å", "atomic goals"
    # Whether proposals avoid the basins of running calculations. If so, a calculation that has died
    # must not be left pending.
    pending_bars_basin = False

    _is_energy, _varies_cell = True, False
    _pressure = 0.0  # eV per cubic angstrom
    _missing: frozenset[str] = frozenset()  # the results whose absence has been mentioned

    @abstractmethod
    def atoms(self, point: Point) -> Atoms:
        """The structure at a point: new `Atoms`, with the constraints of those that were given."""

    def crystals(self, x: ArrayLike) -> Crystals:
        """The structures at `... x D` encoded points as one flat batch, differentiable in `x`.

        It has the `numbers` and `positions` of all atoms, each atom's `owner`, and the `cells`. An
        axis that is not periodic is 1,000 Å long there. A formula's point ends with four rows
        that are labels, and have no derivative; its cell changes by the strain before them.
        """
        return self._crystals(as_points(self.as_inputs(x), self.dim).reshape(-1, self.dim))

    @abstractmethod
    def _crystals(self, x: Tensor) -> Crystals:
        """The structures at `n x D` points that have been checked, as one flat batch."""

    def point(self, atoms: object) -> Point:
        """The point of a structure: the inverse of `atoms`. Its species may have been sorted."""
        return self._located(atoms)[0]

    @abstractmethod
    def _located(self, atoms: Any) -> tuple[Point, Atoms]:
        """A structure's point, and a copy with its results as this space would build it."""

    def structure(self, evaluation: Evaluation) -> Atoms:
        """The atoms of an evaluation, with whatever results are known."""
        if evaluation.atoms is not None:
            return with_results(evaluation.atoms, results_of(evaluation.atoms))
        atoms = self.atoms(self.unflatten(evaluation.point))
        is_energy = self._is_energy and evaluation.properties is None
        energy = evaluation.value / self._share(atoms) - self._work(atoms)
        return with_results(atoms, {"energy": energy} if is_energy else {})

    def describe(self, x: Tensor) -> pd.DataFrame:
        """The table of some points, with each one's `atoms`."""
        structures = np.empty(len(x), dtype=object)  # pandas would take Atoms for a list
        for i, point in enumerate(x):
            structures[i] = self.atoms(self.decode(point))
        return self._describe(x).assign(atoms=structures)

    def _describe(self, x: Tensor) -> pd.DataFrame:
        return super().describe(x)

    def history(self, evaluations: Sequence[Evaluation], outcomes: pd.DataFrame) -> pd.DataFrame:
        """The table of evaluations, with the calculator's `calls` for each."""
        return super().history(evaluations, outcomes).assign(calls=[e.calls for e in evaluations])

    def _is_point(self, X: object) -> bool:
        return isinstance(X, Mapping | Atoms)

    @property
    def _held(self) -> list[object] | None:
        """If each calculation relaxes its atoms, the constraints that keep it at its point."""
        return None

    def job(self, objective: Any, parallel: bool) -> Callable[[Any], Any]:
        """The calculation that a worker runs on `Atoms`."""
        if isinstance(objective, type) or not (is_calculator(objective) or callable(objective)):
            raise ValueError(
                f"Give a calculator, as in EMT(), or a function of Atoms; got {objective!r}."
            )
        return Calculation(objective, self._varies_cell, self._held, parallel, self._is_energy)

    def argument(self, point: Point) -> Atoms:
        """The structure to calculate."""
        return self.atoms(point)

    def evaluation(
        self, point: Point, value: Any = None, gradient: Any = None, error: str = ""
    ) -> Evaluation:
        """The record of a point and its value; or of `Atoms` with their energy and forces."""
        if isinstance(value := named(value), Mapping):
            properties = as_properties(value)
            given = point if isinstance(point, Atoms) else self.atoms(point)
            point, atoms = self._located(with_results(given, named_results(properties)))
            return self._with_properties(self._from_results(point, atoms), properties)
        if not isinstance(point, Atoms):
            return super().evaluation(point, value, gradient, error)
        if value is None or error:
            return super().evaluation(self.point(point), None, None, error or "failed")
        if gradient is not None:
            raise ValueError("With Atoms, attach the forces to them: use a SinglePointCalculator.")
        results = results_of(point) | ({} if value is ... else dict.fromkeys(ENERGIES, value))
        if "energy" not in results:
            raise ValueError(
                "These Atoms carry no energy. Calculate it first, or give it as the value."
            )
        return self._from_results(*self._located(with_results(point, results)))

    def earlier(self, observations: Any) -> Iterable[Evaluation]:
        """Read earlier evaluations, also from the logs or folders of other searches."""
        if is_search(observations):
            return self._calculations_in(Path(observations))
        if isinstance(observations, list | tuple) and any(map(_is_path, observations)):
            parts = (self.earlier(item if _is_path(item) else [item]) for item in observations)
            return [evaluation for part in parts for evaluation in part]
        return super().earlier(observations)

    def _calculations_in(self, path: Path) -> list[Evaluation]:
        """The calculations in a trajectory, database, log or search folder that fit this space."""
        found, refusals = [], []
        for atoms in calculated_structures(path):
            try:
                found.append(self.evaluation(atoms, ...))
            except ValueError as error:
                refusals.append(str(error))
        if not found:
            raise ValueError(
                f"{path} holds no calculation of this search. {' '.join(refusals[:1])}"
            )
        if refusals:
            logger.warning("Leaving out %d structures of %s. %s", len(refusals), path, refusals[0])
        return found

    def interpret(self, point: Point, outcome: Outcome) -> Evaluation:
        """The evaluation of a calculation's outcome, with every usable result. Never raises."""
        if outcome.error:
            return super().evaluation(point, error=outcome.error)._replace(calls=outcome.calls)
        if outcome.returned.info.get("relaxed") is False:
            logger.warning("A relaxation did not converge in %d steps.", outcome.calls - 1)
        properties = outcome.returned.info.pop("properties", None)
        evaluation = self._from_results(point, outcome.returned)
        return evaluation if properties is None else self._with_properties(evaluation, properties)

    def _with_properties(self, evaluation: Evaluation, properties: Properties) -> Evaluation:
        """Attach named properties. Under pressure, their `energy` becomes the enthalpy."""
        if evaluation.ok:
            return evaluation._replace(
                properties=properties | {"energy": np.array(evaluation.value)}
            )
        return evaluation._replace(properties=properties, atoms=None)

    def _at_zero_smearing(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation with ASE's extrapolated `energy` in place of the free energy."""
        if evaluation.atoms is None:
            return evaluation
        results = results_of(evaluation.atoms)
        return evaluation._replace(
            value=evaluation.value + results["energy"] - free_energy(results)
        )

    def _from_results(self, point: Point, atoms: Atoms) -> Evaluation:
        results = results_of(atoms)
        enthalpy = free_energy(results) + self._work(atoms)
        evaluation = super().evaluation(point, enthalpy * self._share(atoms))
        evaluation = evaluation._replace(atoms=atoms, calls=atoms.info.get("calculator_calls", 1))
        if not self._is_energy:
            return evaluation._replace(atoms=None)  # the value is not an energy of these atoms
        if not evaluation.ok:
            return evaluation
        self._note_missing(results)
        wanted = ["forces", "stress"] if self._varies_cell else ["forces"]
        if not (given := {name: results[name] for name in wanted if name in results}):
            return evaluation
        forces, stress = given.get("forces", 0 * atoms.positions), given.get("stress", np.zeros(6))
        if np.shape(forces) != (len(atoms), 3) or not np.isfinite(np.append(forces, stress)).all():
            logger.warning("Keeping an energy without its forces, which are not finite or `N x 3`.")
            return evaluation
        entries = self._gradient(point, forces, stress)
        if self._varies_cell:
            entries[self._lattice_columns] *= 1 if "stress" in given else np.nan
            entries[~self._lattice_columns] *= 1 if "forces" in given else np.nan
        return evaluation._replace(gradient=entries)

    def _note_missing(self, results: dict[str, Any]) -> None:
        """Warn once if a result lacks forces or a stress that would speed up the search."""
        helps = {"forces": not self._lattice_columns.all(), "stress": self._varies_cell}
        for name in [name for name, does in helps.items() if does and name not in results]:
            if name not in self._missing:
                self._missing |= {name}
                logger.warning("A result has no %s. The search goes on, but takes longer.", name)

    def _work(self, atoms: Atoms) -> float:
        return self._pressure * atoms.get_volume() if self._pressure else 0.0

    def _share(self, atoms: Atoms) -> float:
        """The factor that turns a structure's enthalpy into the search's value."""
        return 1.0

    def _with_opposite_stress(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation with the sign of its stress reversed, but not that of the pressure."""
        if evaluation.gradient is None:
            return evaluation
        point, gradient = self.unflatten(evaluation.point), evaluation.gradient
        unstressed = self._gradient(point, 0 * self.atoms(point).positions, np.zeros(6))
        opposite = np.where(self._lattice_columns, 2 * unstressed - gradient, gradient)
        return evaluation._replace(gradient=opposite)

    @property
    def _lattice_columns(self) -> np.ndarray:
        """Which entries of a flat point the stress acts on."""
        return np.zeros(len(self.columns), dtype=bool)

    def _gradient(self, point: Point, forces: np.ndarray, stress: np.ndarray) -> np.ndarray:
        """The value's derivatives by a flat point's entries, from the forces and the stress."""
        raise NotImplementedError


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)
