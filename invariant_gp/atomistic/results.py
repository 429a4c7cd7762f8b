"""The results that `Atoms` carry."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

PER_ATOM = {"forces", "stresses", "charges", "magmoms", "energies", "born_effective_charges"}


def results_of(atoms: Atoms) -> dict[str, Any]:
    """The results of the atoms' calculator, or `{}` if the structure has changed since it ran."""
    known = getattr(atoms.calc, "results", {})
    changed = known and hasattr(atoms.calc, "check_state") and atoms.calc.check_state(atoms, 1e-8)
    if changed and {"positions", "cell", "numbers"} & set(changed):
        return {}
    return {name: known[name] for name in all_properties if known.get(name) is not None}


def free_energy(results: dict[str, Any]) -> float:
    """The energy consistent with the forces. With smearing, ASE's `energy` is extrapolated."""
    return results.get("free_energy", results.get("energy", float("nan")))


def reordered(results: dict[str, Any], order: Any) -> dict[str, Any]:
    """The results with each per-atom array indexed by `order`."""
    return {name: value[order] if name in PER_ATOM else value for name, value in results.items()}


def rotated(results: dict[str, object], rotation: np.ndarray) -> dict[str, object]:
    """The results once every position `r` has become `r @ rotation`."""
    results = dict(results)
    if "forces" in results:
        results["forces"] = results["forces"] @ rotation
    if "stress" in results:
        stress = rotation.T @ voigt_6_to_full_3x3_stress(results["stress"]) @ rotation
        results["stress"] = full_3x3_to_voigt_6_stress(stress)
    return results


def with_results(atoms: Atoms, results: dict[str, Any]) -> Atoms:
    """A copy that carries these results, and no calculator that could run."""
    copy = atoms.copy()
    copy.calc = SinglePointCalculator(copy, **results) if results else None
    return copy
