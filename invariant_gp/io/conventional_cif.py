"""Writing a CIF with a crystal's conventional cell, its space group and its distinct sites."""

from pathlib import Path

import gemmi
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import cell_to_cellpar

from invariant_gp.symmetry.detection import symmetry_dataset

CELL_TAGS = "length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"
SITE_TAGS = "label", "type_symbol", "fract_x", "fract_y", "fract_z", "occupancy"


def write_conventional_cif(atoms: Atoms, symprec: float, path: Path) -> None:
    """Write a CIF in the standard setting of the group that holds within `symprec` angstroms."""
    found = symmetry_dataset(atoms, symprec)
    operations = gemmi.symops_from_hall(found.hall)
    name = gemmi.find_spacegroup_by_ops(operations).xhm()
    lines = [f"data_{atoms.get_chemical_formula(empirical=True)}"]
    lengths_and_angles = zip(CELL_TAGS, cell_to_cellpar(found.std_lattice), strict=True)
    lines += [f"_cell_{tag} {value:.6f}" for tag, value in lengths_and_angles]
    lines += [f"_space_group_name_H-M_alt '{name}'", f"_space_group_IT_number {found.number}"]
    lines += ["loop_", "_space_group_symop_operation_xyz"]
    lines += [f"'{operation.triplet()}'" for operation in operations]
    lines += ["loop_", *(f"_atom_site_{tag}" for tag in SITE_TAGS)]
    primitive_firsts = np.unique(found.mapping_to_primitive, return_index=True)[1]
    orbits = found.crystallographic_orbits[primitive_firsts][found.std_mapping_to_primitive]
    for label, row in enumerate(np.unique(orbits, return_index=True)[1], 1):
        symbol = chemical_symbols[found.std_types[row]]
        position = " ".join(f"{x:.8f}" for x in found.std_positions[row].round(8) % 1)
        lines.append(f"{symbol}{label} {symbol} {position} 1")
    path.write_text("\n".join([*lines, ""]))
