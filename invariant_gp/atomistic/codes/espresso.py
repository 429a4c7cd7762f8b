"""Writing the user's own pw.x input with other atoms. docs/codes.md lists the rules."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.espresso import label_to_symbol

from invariant_gp.atomistic.codes import kpoints, rules
from invariant_gp.atomistic.codes.inputs import Task, Writer
from invariant_gp.atomistic.codes.rules import (
    NEW_ATOMS,
    NEW_CELLS,
    VARYING_CELL,
    Rule,
    Settings,
    always,
    among,
    is_nonzero,
    is_on,
    one_crystal,
    other_than,
)
from invariant_gp.structures.constraints import as_flags
from invariant_gp.structures.espresso import PwInput
from invariant_gp.support.numbers import arithmetic

_rows = partial(kpoints.rows, places=10)


def _is_harmless_field(settings: Settings, task: Task) -> bool:
    """Whether the field is zero, as for a dipole correction, or keeps the search's symmetry."""
    is_zero = not rules.is_nonzero(settings("eamp") or "0.001")
    return is_zero or (task.allows_field and settings("edir") == "3")


# fmt: off
PW_RULES = [
    Rule("remove", always, "A B C cosAB cosAC cosBC"),
    Rule("remove", always, "celldm(1) celldm(2) celldm(3) celldm(4) celldm(5) celldm(6)"),
    Rule("remove", always, "space_group uniqueb origin_choice rhombohedral"),
    Rule("remove", always, "restart_mode wfcdir ion_positions ion_velocities"),
    Rule("remove", always, "press"),  # the search adds the pressure's work itself
    Rule("remove", VARYING_CELL, "nr1 nr2 nr3 nr1s nr2s nr3s nr1b nr2b nr3b"),
    Rule("refuse", always, "ATOMIC_FORCES CONSTRAINTS", rules.CANNOT_FOLLOW),
    Rule("refuse", always, "lelfield lfcp lfcpopt", rules.CANNOT_FOLLOW, is_on),
    Rule("refuse", always, "K_POINTS",
         "are a path or a plane, which gives no energy. Give a mesh.",
         lambda unit: unit.endswith(("_b", "_c"))),
    Rule("refuse", always, "tefield",
         "breaks the search's symmetry. Set eamp = 0, or remove it.",
         is_on, unless=_is_harmless_field),
    Rule("refuse", VARYING_CELL, "cell_dofree",
         "cannot be followed by the search. Remove it, and hold lengths with --bound.",
         other_than("", "all", "ibrav")),
    Rule("refuse", NEW_ATOMS, "nbnd tot_magnetization OCCUPATIONS Hubbard_V",
         rules.FOR_THESE_ATOMS),
    Rule("refuse", NEW_CELLS, "K_POINTS",
         "cannot follow a new cell. Give K_POINTS automatic, for the input's cell.",
         other_than("automatic")),
    Rule("refuse", NEW_CELLS, "occupations",
         "are fixed, by default or as given, and many candidates of a formula are metals. "
         "Set occupations = 'smearing', with a degauss such as 0.02.",
         among("", "fixed", "from_input")),
    Rule("refuse", NEW_CELLS, "nqx1 nqx2 nqx3",
         "would not divide each cell's k-mesh. Remove the q-mesh, and pw.x takes the k-mesh."),
    Rule("refuse", NEW_CELLS, "tot_charge sic_gamma nbndproj n_proj",
         rules.FOR_THIS_CELL, is_nonzero),
    Rule("refuse", NEW_CELLS, "twochem", rules.FOR_THIS_CELL, is_on),
    Rule("refuse", NEW_CELLS, "constrained_magnetization",
         "holds cells of any size to one fixed_magnetization. Use 'atomic', or remove it.",
         among("total")),
    Rule("refuse", NEW_CELLS, "assume_isolated", rules.NEEDS_VACUUM, other_than("", "none")),
    Rule("refuse", NEW_CELLS, "dipfield gate monopole lgcscf trism ts_vdw_isolated",
         rules.NEEDS_VACUUM, is_on),
    Rule("warn", NEW_CELLS, "occupations", rules.INEXACT_IN_METALS, among("tetrahedra")),
    Rule("warn", NEW_CELLS, "exxdiv_treatment",
         "is untested in oblique cells, as most candidates have. The default is safer.",
         among("vcut_spherical", "vcut_ws")),
    Rule("warn", one_crystal, "tot_charge", rules.CHARGED, is_nonzero),
]
# fmt: on


class PwWriter(Writer):
    """Writes the user's own pw.x input, with other atoms.

    Args:
        text: The text of the user's input.
        home: The folder that its relative paths start from.
        task: What the search asks of pw.x.
    """

    def __init__(self, text: str, home: Path, task: Task) -> None:
        super().__init__("espresso-in")
        self._given, self._task = PwInput(text), task
        source = PwInput(text)
        _set_calculation(source, task)
        _set_folders(source, home)
        _set_crystal_kpoints(source)
        source.drop(*rules.removed(PW_RULES, task))
        self._text = str(source)

    def objections(self) -> Iterator[str]:
        """A message, with the remedy, for each setting that the search cannot follow."""
        return rules.objections(PW_RULES, partial(_setting, self._given), self._task, "input")

    def _write(self, atoms: Atoms, path: Path) -> None:
        source = PwInput(self._text)
        labels, flags = _labels(source, atoms), as_flags(atoms, np.eye(3))
        flags = np.ones((len(atoms), 3), dtype=bool) if flags is None else flags
        rows = []
        for label, place, is_free in zip(labels, _rows(atoms.positions), flags, strict=True):
            held = "" if is_free.all() else " {:d} {:d} {:d}".format(*is_free.astype(int))
            rows.append(f"{label} {place}{held}")
        if self._task.has_new_cells:
            _keep_density(source, self._given.atoms().cell.array, atoms.cell.array)
        elif self._task.varies_cell and not source.is_on("nosym"):
            _keep_sampling(source, self._given.atoms().cell.array, atoms.cell.array)
        source.set("system", ibrav=0, nat=len(atoms), ntyp=len(source.labels))
        source.cards["CELL_PARAMETERS"] = "angstrom", _rows(atoms.cell.array)
        source.cards["ATOMIC_POSITIONS"] = "angstrom", rows
        path.write_text(str(source))


def _set_calculation(source: PwInput, task: Task) -> None:
    """Ask for a single point or a relaxation at a fixed cell, with no restart from files."""
    source.drop(*(key for key in ("startingpot", "startingwfc") if source.get(key) == "file"))
    if source.get("nstep", 1) == 0:  # a dry run
        source.drop("nstep")
    if source.get("calculation", "scf").lower() != "relax":
        source.drop("ion_dynamics")
    source.cards.pop("ATOMIC_VELOCITIES", None)
    source.set("control", calculation="'relax'" if task.relaxes else "'scf'", tprnfor=".true.")
    if task.relaxes:
        source.set("ions")
    if task.varies_cell:
        source.set("control", tstress=".true.")


def _set_folders(source: PwInput, home: Path) -> None:
    if pseudos := source.get("pseudo_dir"):
        source.set("control", pseudo_dir=f"'{(home / pseudos).resolve()}'")
    scratch = Path(source.get("outdir", "/"))
    if scratch.is_absolute() or ".." in scratch.parts:  # runs must not share a scratch folder
        source.set("control", outdir="'tmp'")


def _set_crystal_kpoints(source: PwInput) -> None:
    """Turn k-points in units of 2 pi / alat into fractional ones, which follow any new cell."""
    cell = source.atoms().cell.array
    alat = source.alat or np.linalg.norm(cell[0])
    for card in ("K_POINTS", "ADDITIONAL_K_POINTS"):
        unit, lines = source.cards.get(card, ("gamma", []))
        if unit.lower() in ("", "tpiba"):
            table = _table(lines[1:], 4)
            table[:, :3] = table[:, :3] @ cell.T / alat
            source.cards[card] = "crystal", [lines[0], *_rows(table)]


def _keep_density(source: PwInput, start: np.ndarray, cell: np.ndarray) -> None:
    """Set a mesh as dense as the input's. It is Gamma-centred, as no shift suits every lattice."""
    unit, lines = source.cards.get("K_POINTS", ("gamma", []))
    if unit.lower() == "automatic":
        sizes = kpoints.as_dense(_table(lines[:1], 3)[0], start, cell)
        source.cards["K_POINTS"] = unit, ["{} {} {} 0 0 0".format(*sizes)]


def _keep_sampling(source: PwInput, start: np.ndarray, cell: np.ndarray) -> None:
    """List the k-points explicitly if the `cell`'s lower symmetry would change pw.x's sampling."""
    unit, lines = source.cards.get("K_POINTS", ("gamma", []))
    before = kpoints.lattice_group(start)
    after = kpoints.found_by_pw(before, cell)
    if len(after) == len(before) or unit.lower() not in ("automatic", "crystal"):
        return
    if unit.lower() == "crystal":
        count = int(_table(lines[:1], 1)[0, 0])
        if len(table := _table(lines[1 : 1 + count], 4)) < count:
            raise ValueError(f"K_POINTS announces {count} points, and lists {len(table)}.")
    else:
        sizes, shifts = _table(lines[:1], 6).astype(int).reshape(2, 3)
        if kpoints.is_symmetric(table := kpoints.mesh(sizes, shifts / 2), before):
            return
    if source.get("occupations", "").lower().startswith("tetrahedra"):
        raise ValueError(
            "The input's K_POINTS lack the lattice's symmetry, and tetrahedra take no list of "
            "points. Use smearing, or an unshifted mesh with equal sizes along equivalent axes."
        )
    table = kpoints.unfolded(table, before, after)
    source.cards["K_POINTS"] = "crystal", [str(len(table)), *kpoints.rows(table)]


def _table(lines: list[str], columns: int) -> np.ndarray:
    rows = [line.replace(",", " ").split()[:columns] for line in lines]
    return np.array([list(map(arithmetic, row)) for row in rows])


def _setting(given: PwInput, tag: str) -> str:
    """A key's value, or for a name in capitals the option of that card."""
    if tag == "Hubbard_V":  # an array before pw.x 7.1, and since then lines of a card
        card = "\n".join(given.cards.get("HUBBARD", ("", []))[1])
        in_namelist = re.search(r"\bHubbard_V\b", given.namelists, re.I)
        return "given" if in_namelist or re.search(r"^\s*V\s", card, re.M) else ""
    if tag in given.cards:
        return given.cards[tag][0].lower() or "given"
    return "" if tag.isupper() else given.get(tag, "").strip().lower()


def _labels(source: PwInput, atoms: Atoms) -> list[str]:
    """Each atom's species label. A guest gets one of its element, if possible not a host atom's."""
    labels = atoms.arrays["species_labels"].tolist()
    for symbol in {atom.symbol for atom in atoms if not labels[atom.index]}:
        own = [label for label in source.labels if label_to_symbol(label) == symbol]
        choices = [label for label in own if label not in labels] or own
        if len(choices) != 1:
            cause = f"could be any of {', '.join(choices)}" if choices else "has no pseudopotential"
            raise ValueError(
                f"The guest {symbol} {cause}. Add a line for it to the input's ATOMIC_SPECIES, "
                f"as in `{symbol} {Atoms(symbol).get_masses()[0]:.3f} {symbol}.UPF`."
            )
        labels = [
            label or (choices[0] if atom.symbol == symbol else "")
            for label, atom in zip(labels, atoms, strict=True)
        ]
    return labels
