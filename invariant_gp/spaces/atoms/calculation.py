"""One structure through a calculator, on whichever worker."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.optimize import BFGS
from ase.stress import full_3x3_to_voigt_6_stress

from invariant_gp.structures.results import results_of, with_results
from invariant_gp.support.jobs import Outcome, describe, without_graphs

RELAXED_FORCE, MAX_RELAXING_STEPS = 0.02, 200  # eV per angstrom


@dataclass(frozen=True)
class Calculation:
    """Takes `Atoms`, and gives an `Outcome` that holds them with their results.

    Attributes:
        calculator: An ASE calculator, or a function of `Atoms`.
        stress: Whether the stress is wanted.
        holding: If the atoms are to relax, the constraints that then keep them at their point.
        parallel: Whether others run meanwhile, so that it needs its own calculator and directory.
    """

    calculator: Any
    stress: bool
    holding: list[Any] | None
    parallel: bool

    def __call__(self, atoms: Atoms) -> Outcome:
        with self._own_calculator() as calculator:
            counter = _Counted(calculator, self.stress)
            atoms.calc = counter
            try:
                if self.holding is not None:
                    _relax(atoms, self.holding)
                atoms.get_potential_energy(apply_constraint=False)
            except Exception as error:
                return Outcome(error=describe(error), calls=counter.calls)
        atoms.info["calculator_calls"] = counter.calls
        return Outcome(with_results(atoms, counter.results), calls=counter.calls)

    @contextlib.contextmanager
    def _own_calculator(self) -> Iterator[Any]:
        if not self.parallel or not is_calculator(self.calculator):
            yield self.calculator
            return
        calculator = deepcopy(self.calculator)
        if (shared := getattr(calculator, "directory", None)) is None:
            yield calculator
            return
        # Random names stay distinct across hosts, and across a resumed search.
        directory = os.path.join(shared, f"calculation-{uuid.uuid4().hex[:8]}")
        os.makedirs(directory)
        calculator.directory = type(shared)(directory)
        try:
            yield calculator
        finally:
            with contextlib.suppress(OSError):  # it stays if the calculator wrote there
                os.rmdir(directory)


def is_calculator(objective: Any) -> bool:
    """Whether this is an ASE calculator, and not a function."""
    return hasattr(objective, "get_potential_energy") and not isinstance(objective, type | Atoms)


class _Counted(Calculator):
    """Asks for all that is wanted of each geometry at once, and counts the geometries."""

    implemented_properties = ["energy", "forces", "stress"]

    def __init__(self, source: Any, stress: bool) -> None:
        super().__init__()
        self._source, self._stress, self.calls = source, stress, 0

    def calculate(self, atoms: Any = None, *_: Any, **__: Any) -> None:
        self.atoms, self.calls = atoms.copy(), self.calls + 1
        if is_calculator(self._source):
            self.results = _ask(self._source, atoms.copy(), self._stress)
        else:
            self.results = _call(self._source, atoms.copy())


def _ask(calculator: Any, atoms: Atoms, stress: bool) -> dict[str, Any]:
    atoms.calc, results = calculator, {}
    # A code that computes only what it is asked for gives the others with its dearest result.
    for name in ["stress"] * stress + ["forces"]:
        with contextlib.suppress(PropertyNotImplementedError, NotImplementedError):
            results[name] = np.array(getattr(atoms, f"get_{name}")(apply_constraint=False), float)
    return results | {"energy": float(atoms.get_potential_energy(apply_constraint=False))}


def _call(function: Callable[[Atoms], Any], atoms: Atoms) -> dict[str, Any]:
    returned = without_graphs(function(atoms))
    if isinstance(returned, Atoms):
        return results_of(returned)
    energy, *derivatives = returned if isinstance(returned, list) else [returned]
    results: dict[str, Any] = {"energy": np.asarray(energy, dtype=float).item()}
    for name, values in zip(("forces", "stress"), derivatives, strict=False):
        if values is not None:
            results[name] = np.array(values, dtype=float)
    if np.shape(results.get("stress", 0)) == (3, 3):
        results["stress"] = full_3x3_to_voigt_6_stress(results["stress"])
    return results


def _relax(atoms: Atoms, holding: list[Any]) -> None:
    own = atoms.constraints
    atoms.constraints = [*own, *deepcopy(holding)]
    try:
        with BFGS(atoms, logfile=None) as optimizer:
            atoms.info["relaxed"] = bool(optimizer.run(RELAXED_FORCE, MAX_RELAXING_STEPS))
    except PropertyNotImplementedError:
        raise ValueError("relax=True needs forces, and this calculator gives none") from None
    finally:
        atoms.constraints = own
