"""Runs a calculator on one structure, in this process or on a parallel worker."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.calculators.mixing import Mixer
from ase.optimize import BFGS
from ase.stress import full_3x3_to_voigt_6_stress

from invariant_gp.atomistic.results import free_energy, results_of, with_results
from invariant_gp.support.jobs import (
    Outcome,
    ReturnError,
    as_properties,
    describe,
    is_calculator,
    named,
    without_graphs,
)

RELAXED_FORCE = 0.02  # eV/Å; a relaxation with `relax=True` ends once all forces are smaller
MAX_RELAXING_STEPS = 200  # BFGS steps; a relaxation that needs more is reported as unconverged
ALWAYS_PERIODIC = {"Vasp", "VaspInteractive"}  # these need a slab to be periodic along c
GETTERS: dict[str, Any] = {
    "stress": Atoms.get_stress,
    "forces": Atoms.get_forces,
    "energy": Atoms.get_potential_energy,
}


@dataclass(frozen=True)
class Calculation:
    """Takes `Atoms`, and gives an `Outcome` that holds them with their results.

    Attributes:
        calculator: An ASE calculator, or a function of `Atoms`.
        stress: Whether the stress is wanted.
        holding: The constraints that keep relaxing atoms at their point; None for no relaxation.
        parallel: Whether other calculations run meanwhile. Each then gets its own calculator and
            directory.
        is_energy: Whether the value is an energy, and so may come with forces and a stress.
        absent: The results that the code has failed to give. Asking again would cost a run each.
    """

    calculator: Any
    stress: bool
    holding: list[Any] | None
    parallel: bool
    is_energy: bool = True
    absent: set[str] = field(default_factory=set)

    def __call__(self, atoms: Atoms) -> Outcome:
        with self._own_calculator() as calculator:
            counter = _CountingCalculator(calculator, self.stress, self.absent, self.is_energy)
            atoms.calc = counter
            try:
                if self.holding is not None:
                    _relax(atoms, self.holding)
                atoms.get_potential_energy(apply_constraint=False)
            except Exception as error:
                return Outcome(error=describe(error), calls=counter.calls)
        atoms.info["calculator_calls"] = counter.calls
        if "properties" in counter.results:
            atoms.info["properties"] = counter.results.pop("properties")
        return Outcome(with_results(atoms, counter.results), calls=counter.calls)

    @contextlib.contextmanager
    def _own_calculator(self) -> Iterator[Any]:
        if not self.parallel or not is_calculator(self.calculator):
            yield self.calculator
            return
        calculator, directories = deepcopy(self.calculator), []
        # Random names stay distinct across hosts, and across a resumed search.
        name = f"calculation-{uuid.uuid4().hex[:8]}"
        for part in parts_of(calculator):
            if (shared := getattr(part, "directory", None)) is not None:
                directories.append(os.path.join(shared, name))
                os.makedirs(directories[-1], exist_ok=True)
                part.directory = type(shared)(directories[-1])
        try:
            yield calculator
        finally:
            for directory in directories:
                with contextlib.suppress(OSError):  # a directory with files in it is kept
                    os.rmdir(directory)


def energy_per_atom(calculator: Any, parallel: bool, atoms: Atoms) -> Outcome:
    """A structure's free energy in eV per atom, from a single-point calculation."""
    outcome = Calculation(calculator, False, None, parallel)(atoms)
    if outcome.error:
        return outcome
    return outcome._replace(returned=free_energy(results_of(outcome.returned)) / len(atoms))


def parts_of(calculator: Any) -> list[Any]:
    """A calculator and all calculators nested in it, as in `SumCalculator` or `DFTD3`."""
    found, waiting = {}, [calculator]
    while waiting:
        item = waiting.pop()
        if isinstance(item, list | tuple | dict):
            waiting += item.values() if isinstance(item, dict) else item
        elif (is_calculator(item) or isinstance(item, Mixer)) and id(item) not in found:
            found[id(item)] = item
            waiting += getattr(item, "__dict__", {}).values()
    return list(found.values())


class _CountingCalculator(Calculator):
    """Collects all wanted results for each geometry, and counts the runs of the code."""

    implemented_properties = ["energy", "forces", "stress"]

    def __init__(self, source: Any, stress: bool, absent: set[str], is_energy: bool) -> None:
        super().__init__()
        self._is_energy = is_energy
        self._source, self._stress, self._absent, self.calls = source, stress, absent, 0

    def calculate(self, atoms: Any = None, *_: Any, **__: Any) -> None:
        self.atoms, self.calls = atoms.copy(), self.calls + 1
        if is_calculator(self._source):
            self.results = self._run_calculator(atoms.copy())
        else:
            self.results = _call_function(self._source, atoms.copy(), self._is_energy)

    def _run_calculator(self, atoms: Atoms) -> dict[str, Any]:
        atoms.calc, results, has_run = self._source, {}, False
        if any(type(part).__name__ in ALWAYS_PERIODIC for part in parts_of(self._source)):
            atoms.pbc |= atoms.cell.any(1)
        # Ask for the most expensive result first, since a code then gives the cheaper ones too.
        wanted = ["stress"] * self._stress + ["forces", "energy"]
        for name in [name for name in wanted if name not in self._absent]:
            if name in getattr(self._source, "implemented_properties", []):
                self.calls += has_run and name not in getattr(self._source, "results", [name])
                has_run = True
            try:
                results[name] = np.array(GETTERS[name](atoms, apply_constraint=False), float)[()]
            except NotImplementedError:
                if name == "energy":
                    raise
                self._absent.add(name)
        others = {
            name: value for name, value in results_of(atoms).items() if name not in self._absent
        }
        return deepcopy(others) | results


def _call_function(
    function: Callable[[Atoms], Any], atoms: Atoms, is_energy: bool
) -> dict[str, Any]:
    returned = without_graphs(named(function(atoms)))
    if isinstance(returned, Atoms):
        return results_of(returned)
    if isinstance(returned, dict):
        return named_results(properties := as_properties(returned)) | {"properties": properties}
    energy, *derivatives = returned if isinstance(returned, list) else [returned]
    if not is_energy and any(part is not None for part in derivatives):
        raise ReturnError(f"with energy=False, return one number or a dict; got {returned!r}")
    is_number = not isinstance(energy, dict) and np.size(energy) == 1
    if not is_number or len(derivatives) > 2:
        raise ReturnError(
            f"return the energy, (energy, forces) or (energy, forces, stress); got {returned!r}"
        )
    results: dict[str, Any] = {"energy": np.asarray(energy, dtype=float).item()}
    for name, values in zip(("forces", "stress"), derivatives, strict=False):
        if values is not None:
            results[name] = np.array(values, dtype=float)
    if np.shape(results.get("stress", 0)) == (3, 3):
        results["stress"] = full_3x3_to_voigt_6_stress(results["stress"])
    if "stress" in results and np.shape(results["stress"]) != (6,):
        raise ReturnError(f"a stress is 6 numbers or 3 x 3; got {returned!r}")
    return results


def named_results(properties: dict[str, np.ndarray]) -> dict[str, Any]:
    """The energy, forces and stress among named properties. A missing energy is NaN."""
    energy = properties.get("energy", np.array([]))
    results: dict[str, Any] = {"energy": energy.item() if energy.size == 1 else np.nan}
    if "forces" in properties:
        results["forces"] = properties["forces"]
    if (stress := properties.get("stress")) is not None and stress.shape in ((6,), (3, 3)):
        results["stress"] = stress if stress.ndim == 1 else full_3x3_to_voigt_6_stress(stress)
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
