"""The results that `Atoms` carry."""

from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator


def results_of(atoms: Atoms) -> dict[str, Any]:
    """The energy, forces and stress that have been calculated for these very atoms."""
    known = getattr(atoms.calc, "results", {})
    changed = known and hasattr(atoms.calc, "check_state") and atoms.calc.check_state(atoms, 1e-8)
    if changed and {"positions", "cell", "numbers"} & set(changed):
        return {}
    return {name: known[name] for name in ("energy", "forces", "stress") if name in known}


def with_results(atoms: Atoms, results: dict[str, Any]) -> Atoms:
    """A copy that carries these results, and no calculator that could run."""
    copy = atoms.copy()
    copy.calc = SinglePointCalculator(copy, **results) if results else None
    return copy
