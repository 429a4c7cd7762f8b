"""A template's inputs for FHI-aims, CASTEP, ABINIT and CP2K. docs/codes.md lists the rules."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from invariant_gp.atomistic.codes import kpoints, rules
from invariant_gp.atomistic.codes.inputs import Task
from invariant_gp.atomistic.codes.rules import (
    KEPT_MESH,
    NEW_CELLS,
    VARYING_CELL,
    Rule,
    always,
    among,
    is_nonzero,
    is_on,
    one_crystal,
    other_than,
    single_points,
)

LINE_START = r"^[ \t]*"
THREE_SIZES = r"[ \t]+(\d+[ \t]+\d+[ \t]+\d+)"
MESH_JUMPS = (
    "gives another mesh as the cell is strained, so the energy jumps. A fixed mesh is smoother."
)
OWN_STRUCTURE = (
    "is copied as it is, and would be calculated in place of the search's structure. Remove it, "
    "and let your script take the structure from the file that each folder gets."
)
MOVES_ATOMS = "moves the atoms or the cell, and the search needs single points. Remove it."
NOT_APPLIED = "is not applied by the search. Remove it, and give --pressure."

# fmt: off
AIMS_RULES = [
    Rule("remove", NEW_CELLS, "k_offset"),  # a shift would not suit every lattice
    Rule("refuse", KEPT_MESH, "k_grid", "is one mesh for cells of every size."),
    Rule("refuse", NEW_CELLS, "k_points_external",
         "cannot follow a new cell. Give k_grid_density, or a k_grid for your structure."),
    Rule("refuse", NEW_CELLS, "occupation_type",
         f"{rules.ONLY_INSULATORS} Set occupation_type gaussian 0.1.",
         among("integer")),
    Rule("refuse", NEW_CELLS, "charge", rules.FOR_THIS_CELL, is_nonzero),
    Rule("refuse", NEW_CELLS, "fixed_spin_moment multiplicity", rules.FOR_THIS_CELL),
    Rule("refuse", NEW_CELLS,
         "force_occupation_basis force_occupation_projector deltascf_basis deltascf_projector",
         rules.FOR_THESE_ATOMS),
    Rule("refuse", NEW_CELLS, "use_dipole_correction evaluate_work_function",
         rules.NEEDS_VACUUM, is_on),
    Rule("refuse", NEW_CELLS, "set_vacuum_level", rules.NEEDS_VACUUM),
    Rule("warn", single_points, "relax_geometry relax_unit_cell", MOVES_ATOMS,
         other_than("", "none")),
    Rule("warn", VARYING_CELL, "external_pressure", NOT_APPLIED, is_nonzero),
    Rule("warn", one_crystal, "k_grid_density", MESH_JUMPS),
    Rule("warn", one_crystal, "charge", rules.CHARGED, is_nonzero),
]
CASTEP_RULES = [
    Rule("refuse", NEW_CELLS, "kpoint_mp_grid kpoints_mp_grid kpoint_list kpoints_list",
         "cannot follow a new cell. Give kpoints_mp_spacing."),
    Rule("refuse", NEW_CELLS, "fix_occupancy", f"{rules.ONLY_INSULATORS} Remove it.", is_on),
    Rule("refuse", NEW_CELLS, "metals_method elec_method",
         f"{rules.ONLY_INSULATORS} Set it to dm.",
         among("none")),
    Rule("refuse", NEW_CELLS, "charge spin", rules.FOR_THIS_CELL, is_nonzero),
    Rule("refuse", NEW_CELLS, "nelectrons nup ndown", rules.FOR_THIS_CELL),
    Rule("refuse", NEW_CELLS, "nbands", "suits cells of one size. Give perc_extra_bands."),
    Rule("refuse", NEW_CELLS, "symmetry_ops ionic_constraints", rules.FOR_THESE_ATOMS),
    Rule("refuse", NEW_CELLS, "dipole_correction", rules.NEEDS_VACUUM, other_than("", "none")),
    Rule("refuse", rules.NEW_ELEMENTS, "basis_precision",
         "gives each set of elements its own cutoff. Give cut_off_energy."),
    Rule("warn", always, "positions_frac positions_abs", OWN_STRUCTURE),
    Rule("warn", single_points, "task", MOVES_ATOMS, lambda task: task.startswith(("geom", "mol"))),
    Rule("warn", VARYING_CELL, "external_pressure", NOT_APPLIED),
    Rule("warn", one_crystal, "kpoint_mp_spacing kpoints_mp_spacing", MESH_JUMPS),
    Rule("warn", one_crystal, "charge", rules.CHARGED, is_nonzero),
]
ABINIT_RULES = [
    Rule("refuse", NEW_CELLS, "ngkpt kptrlatt kpt", "cannot follow a new cell. Give kptrlen."),
    Rule("refuse", NEW_CELLS, "kptopt", "lists k-points of one cell. Give kptrlen.", among("0")),
    Rule("refuse", NEW_CELLS, "occopt",
         f"{rules.ONLY_INSULATORS} Set occopt to one of 3 to 7, with a tsmear.",
         among("", "0", "1", "2")),
    Rule("refuse", NEW_CELLS, "charge cellcharge nqfd", rules.FOR_THIS_CELL, is_nonzero),
    Rule("refuse", NEW_CELLS, "spinmagntarget", rules.FOR_THIS_CELL, other_than("", "-99.99")),
    Rule("refuse", NEW_CELLS, "nband", "suits cells of one size. Give fband."),
    Rule("refuse", NEW_CELLS, "ngfft ngfftdg fockdownsampling", rules.FOR_THIS_CELL),
    Rule("refuse", NEW_CELLS, "spinat symrel", rules.FOR_THESE_ATOMS),
    Rule("refuse", NEW_CELLS, "icoulomb jellslab", rules.NEEDS_VACUUM, is_nonzero),
    Rule("warn", always, "xred xcart xangst", OWN_STRUCTURE),
    Rule("warn", single_points, "ionmov optcell", MOVES_ATOMS, is_nonzero),
    Rule("warn", VARYING_CELL, "strtarget", NOT_APPLIED),
    Rule("warn", one_crystal, "kptrlen", MESH_JUMPS),
    Rule("warn", one_crystal, "charge cellcharge", rules.CHARGED, is_nonzero),
]
CP2K_RULES = [
    Rule("refuse", KEPT_MESH, "SCHEME", "is one mesh for cells of every size."),
    Rule("refuse", NEW_CELLS, "SCHEME",
         "in &KPOINTS must be MONKHORST-PACK, with sizes for your structure, to follow a new cell.",
         other_than("monkhorst-pack")),
    Rule("refuse", NEW_CELLS, "&SMEAR",
         f"is absent or off, which {rules.ONLY_INSULATORS} Add it, with ADDED_MOS.",
         among("", "off", "no", "f", "false", ".false.")),
    Rule("refuse", NEW_CELLS, "CHARGE", rules.FOR_THIS_CELL, is_nonzero),
    Rule("refuse", NEW_CELLS, "MULTIPLICITY MULTIP", rules.FOR_THIS_CELL, other_than("", "0", "1")),
    Rule("refuse", NEW_CELLS, "FIXED_MAGNETIC_MOMENT", rules.FOR_THIS_CELL, rules.is_unsigned),
    Rule("refuse", NEW_CELLS, "PERIODIC", rules.NEEDS_VACUUM, other_than("", "xyz")),
    Rule("refuse", NEW_CELLS, "SURFACE_DIPOLE_CORRECTION", rules.NEEDS_VACUUM,
         among("on", "yes", "t", "true", ".true.")),
    Rule("warn", NEW_CELLS, "ADDED_MOS",
         "must be enough for the largest cell. Set it to -1 to use all orbitals.",
         rules.is_unsigned),
    Rule("warn", always, "&COORD", OWN_STRUCTURE),
    Rule("warn", single_points, "RUN_TYPE", MOVES_ATOMS, among("geo_opt", "cell_opt", "md")),
    Rule("warn", VARYING_CELL, "EXTERNAL_PRESSURE", NOT_APPLIED),
    Rule("warn", one_crystal, "CHARGE", rules.CHARGED, is_nonzero),
]
# fmt: on


class Code(NamedTuple):
    """How a code's input is recognised, and what a search does with it.

    Attributes:
        names: A pattern for the names of its files.
        rules: Its table of `Rule`s.
        sign: A keyword that its input must have, if the file names alone do not identify it.
        before_tag: A pattern for what stands before a keyword.
        after_tag: A pattern for what may be appended to a keyword, such as a dataset's number.
        mesh: A pattern for the words before a mesh that is to follow a new cell, if any.
        shifts_even_mesh: Whether only an odd mesh is centred on Gamma.
    """

    names: str
    rules: list[Rule]
    sign: str = ""
    before_tag: str = LINE_START
    after_tag: str = ""
    mesh: str = ""
    shifts_even_mesh: bool = False


CODES = [
    Code(r"control\.in", AIMS_RULES, mesh="k_grid"),
    Code(r".*\.(param|cell)", CASTEP_RULES, before_tag=LINE_START + r"(?:%block[ \t]+)?"),
    Code(r".*\.(abi|in|inc)", ABINIT_RULES, sign="ecut", before_tag=r"(?<!\S)", after_tag=r"\d*"),
    Code(
        r".*\.(inp|inc|in)",
        CP2K_RULES,
        sign="&DFT",
        mesh=r"SCHEME[ \t]+MONKHORST-PACK",
        shifts_even_mesh=True,
    ),
]


class KeywordInput:
    """One code's files in a template's `folder`, which are for the structure `host`."""

    def __init__(self, code: Code, folder: Path, host: Atoms, task: Task) -> None:
        self._code, self._host, self._task = code, host, task
        paths = [path for path in sorted(folder.iterdir()) if re.fullmatch(code.names, path.name)]
        self._texts = {path.name: path.read_text(errors="replace") for path in paths}
        if code.sign and not self._setting(code.sign):
            self._texts = {}

    def objections(self) -> Iterator[str]:
        """A message, with the remedy, for each setting that the search cannot follow."""
        if not self._texts:
            return
        yield from rules.objections(self._code.rules, self._setting, self._task, "template")
        if self._task.has_new_cells and self._code.mesh:
            unread = rf"(?im){LINE_START}{self._code.mesh}\b(?!{THREE_SIZES}).*"
            if found := re.search(unread, "\n".join(self._texts.values())):
                yield f"The template's `{found[0].strip()}` needs three plain numbers to be scaled."

    def rewritten(self, atoms: Atoms) -> dict[str, str]:
        """The text, by name, of each file whose mesh must follow these atoms' cell."""
        if not self._task.has_new_cells or self._task.keeps_mesh or not self._code.mesh:
            return {}
        pattern, texts = f"(?im){LINE_START}{self._code.mesh}{THREE_SIZES}", {}
        for name, text in self._texts.items():
            if re.search(pattern, text):
                for tag in rules.removed(self._code.rules, self._task):
                    text = re.sub(rf"(?im){LINE_START}{tag}\b.*\n?", "", text)
                texts[name] = re.sub(pattern, lambda mesh: self._same_density(mesh, atoms), text)
        return texts

    def _same_density(self, mesh: re.Match[str], atoms: Atoms) -> str:
        if self._host.cell.rank < 3:
            raise ValueError(
                f"The template's `{mesh[0].strip()}` is for one cell, and each needs its own. Give "
                "the structure that it is for as the command's argument; or in FHI-aims, a "
                "k-spacing by k_grid_density."
            )
        given = np.array(mesh[1].split(), dtype=int)
        sizes = kpoints.as_dense(given, self._host.cell.array, atoms.cell.array)
        if self._code.shifts_even_mesh:
            sizes += 1 - sizes % 2
        return mesh[0].removesuffix(mesh[1]) + "{} {} {}".format(*sizes)

    def _setting(self, tag: str) -> str:
        """The first word after a keyword, or `true` if it stands alone."""
        text = re.sub(r"[#!].*", "", "\n".join(self._texts.values()))
        pattern = rf"{self._code.before_tag}{tag}{self._code.after_tag}(?![\w-])[ \t:=]*(\S*)"
        found = re.search(pattern, text, re.I | re.M)
        return (found[1].lower() or "true") if found else ""
