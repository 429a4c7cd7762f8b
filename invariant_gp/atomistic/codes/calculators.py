"""Finding the settings of an ASE calculator that are valid for one cell only."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from invariant_gp.atomistic.codes import rules
from invariant_gp.atomistic.codes.espresso import PW_RULES
from invariant_gp.atomistic.codes.incar import VASP_RULES
from invariant_gp.atomistic.codes.inputs import Task
from invariant_gp.atomistic.codes.keyword_inputs import AIMS_RULES

RULES_BY_CLASS = {"Espresso": PW_RULES, "Vasp": VASP_RULES, "Aims": AIMS_RULES}
GAMMA_BY_DEFAULT = "Espresso", "Vasp", "GPAW"
NEW_CELL = Task(changes_atoms=True, has_new_cells=True)
FIXED_MESH_MESSAGE = (
    "The calculator has the same k-points for cells of every size, so their energies cannot be "
    "compared. Give it a k-spacing: kspacing for Espresso and Vasp, k_grid_density for Aims, "
    "kpoint_mp_spacing for Castep, kptrlen for Abinit, or kpts={'density': 4} for GPAW."
)


def faults_for_new_cells(calculator: Any) -> Iterator[str]:
    """A message, with the remedy, for each parameter that would not suit other cells."""
    name, parameters = type(calculator).__name__, _flat(getattr(calculator, "parameters", None))
    if _has_fixed_mesh(calculator, parameters):
        yield FIXED_MESH_MESSAGE
    table = [
        rule
        for rule in RULES_BY_CLASS.get(name, [])
        if rule.when in (rules.NEW_ATOMS, rules.NEW_CELLS) and rule.tags != "K_POINTS"
    ]
    yield from rules.objections(table, partial(_setting, parameters), NEW_CELL, "calculator")


def _has_fixed_mesh(calculator: Any, parameters: dict[str, Any]) -> bool:
    name = type(calculator).__name__
    if name == "Castep":  # this calculator turns even a density in kpts into one mesh
        return bool(calculator.cell.kpoint_mp_grid.value or calculator.cell.kpoint_list.value)
    if "kspacing" in parameters or "density" in parameters or np.isscalar(parameters.get("kpts")):
        return False  # a number for kpts is a density too
    return name in GAMMA_BY_DEFAULT or bool(parameters.keys() & {"kpts", "k_grid", "ngkpt"})


def _flat(parameters: Any) -> dict[str, Any]:
    """The parameters that are set, by name in lower case, with those nested in `input_data`."""
    flat: dict[str, Any] = {}
    for key, value in parameters.items() if isinstance(parameters, Mapping) else ():
        if value is not None:
            flat |= {str(key).lower(): value} | _flat(value)
    return flat


def _setting(parameters: dict[str, Any], tag: str) -> str:
    # pw.x has a card OCCUPATIONS and a keyword occupations. A calculator sets only the keyword.
    is_card = tag == "OCCUPATIONS"
    return "" if is_card else str(parameters.get(tag.lower(), "")).lower()
