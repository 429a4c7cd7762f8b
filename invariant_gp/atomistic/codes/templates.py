"""The files that each calculation needs beside its structure: settings, potentials, a script."""

import logging
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from invariant_gp.atomistic.codes import kpoints, rules
from invariant_gp.atomistic.codes.folders import read_output
from invariant_gp.atomistic.codes.incar import BY_SPECIES, VASP_RULES, Incar
from invariant_gp.atomistic.codes.inputs import FILE_NAMES, Task, species_columns, species_runs
from invariant_gp.atomistic.codes.keyword_inputs import CODES, KeywordInput
from invariant_gp.atomistic.codes.kpoints_file import KpointsFile, mesh_text
from invariant_gp.structures.sites import site_kinds

LEFTOVERS = re.compile(
    r"(WAVECAR|WAVEDER|CHG|CHGCAR|AECCAR\d|LOCPOT|ELFCAR|CONTCAR|XDATCAR|OSZICAR|DOSCAR|EIGENVAL"
    r"|PROCAR|IBZKPT|PCDAT|REPORT|STOPCAR|FAILED|vaspwave\.h5|vaspout\.h5)(\.gz)?"
    r"|slurm-.*\.out|.*\.[oe]\d+|\..*"
)
VASP_SYMPREC = 1e-5  # VASP's default SYMPREC, which decides the symmetry that it finds

logger = logging.getLogger("invariant_gp")


def needed_files(folder: Path) -> list[Path]:
    """A template's files, without a structure or anything that an earlier run left."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder} to take as the template.")
    paths = [path for path in sorted(folder.iterdir()) if not LEFTOVERS.fullmatch(path.name)]
    if folders := [path.name for path in paths if path.is_dir()]:
        logger.warning("The template's folders are not copied: %s.", ", ".join(folders))
    files = [path for path in paths if path.is_file() and path.name not in FILE_NAMES.values()]
    return [path for path in files if read_output(path).state == "waiting"]


class Template:
    """A folder of files that were written for a structure.

    Args:
        folder: The files.
        structure: The user's structure, without any guest.
        task: What the search asks of the code.
        by_name: Match potentials and tags to species by name, and assume none of VASP's defaults.
            Search folders before format 3 did this, and must continue to.

    Attributes:
        host: The structure, with the moments and the distinct species that the files give it.
    """

    def __init__(self, folder: Path, structure: Atoms, task: Task, by_name: bool = False) -> None:
        self._folder, self._task, self._by_name = folder, task, by_name
        self.incar = Incar(self._text("INCAR"))
        self._kpoints = KpointsFile(self._text("KPOINTS"))
        self._others = [KeywordInput(code, folder, structure, task) for code in CODES]
        self._potentials = re.findall(r"(?s).*?End of Dataset[^\n]*\n?", self._text("POTCAR"))
        if self._text("POTCAR") and not self._potentials:
            raise ValueError("The template's POTCAR holds no whole potential.")
        self._columns = [label for label, _ in species_runs(structure)]
        self.host = structure.copy()
        self._set_moments()
        if not by_name:
            self._set_species()

    def objections(self) -> Iterator[str]:
        """A message, with the remedy, for each setting that the search cannot follow."""
        table = [rule for rule in VASP_RULES if self._text("INCAR") or rule.tags == "KPOINTS"]
        yield from rules.objections(table, self._vasp_setting, self._task, "template")
        for other in self._others:
            yield from other.objections()

    def _vasp_setting(self, tag: str) -> str:
        return self._kpoints.kind if tag == "KPOINTS" else " ".join(self.incar.get(tag)).lower()

    @property
    def follows_host(self) -> bool:
        """Whether the POTCAR, if there is one, begins with the host's elements in their order."""
        return not self._potentials or self._begin_with_host(self._potential_names)

    def _begin_with_host(self, names: list[str]) -> bool:
        elements = list(map(_element, self._columns))
        return list(map(_element, names[: len(elements)])) == elements

    def fill(self, folder: Path, atoms: Atoms) -> None:
        """Copy the files, and rewrite those that depend on the atoms or the cell."""
        for path in self._folder.iterdir():
            shutil.copy(path, folder)
        for name, text in self.rewritten(atoms).items():
            (folder / name).write_text(text)

    def rewritten(self, atoms: Atoms) -> dict[str, str]:
        """The text, by name, of each file that depends on the atoms or the cell."""
        texts: dict[str, str] = {}
        for other in self._others:
            texts |= other.rewritten(atoms)
        if self._potentials:
            texts["POTCAR"] = "".join(self._potentials_for(atoms))
        if self._text("INCAR"):
            tags = {tag: self._by_species(tag, atoms) for tag in BY_SPECIES if self.incar.get(tag)}
            if self._needs_magmom(atoms):
                tags["MAGMOM"] = [f"{moment:g}" for moment in self._moments(atoms).ravel()]
            texts["INCAR"] = self.incar.replaced(tags | self.incar.tags_for(self._task))
        has_sampling = self._text("INCAR") or self._text("KPOINTS")
        if self._task.has_new_cells and has_sampling:
            texts["KPOINTS"] = self._same_density(atoms)
        elif self._task.varies_cell and has_sampling and not self._by_name:
            texts["KPOINTS"] = self._same_sampling(self._starting_mesh(), atoms)
        return texts

    def _text(self, name: str) -> str:
        path = self._folder / name
        return path.read_text() if path.exists() else ""

    def _set_moments(self) -> None:
        """Give the host MAGMOM's moments or VASP's default ones, since they affect its symmetry."""
        width, count = self.incar.moments_per_atom, len(self.host)
        values = np.array(self.incar.get("MAGMOM"), dtype=float)
        has_own = self.host.get_initial_magnetic_moments().any()
        if width and not len(values) and not has_own and not self._by_name:
            values = np.ones(count * width)
        if len(values) not in (0, count * width):
            raise ValueError(
                f"The template's MAGMOM has {len(values)} numbers, and the structure has "
                f"{count} atoms. Give it for that structure, without the guest."
            )
        if len(values):
            self.host.arrays["initial_magmoms"] = values.reshape(-1, 3) if width == 3 else values

    def _needs_magmom(self, atoms: Atoms) -> bool:
        """Whether MAGMOM must be written: the template has it, or VASP's default would be wrong."""
        moments = atoms.get_initial_magnetic_moments()
        if self.incar.get("MAGMOM"):
            return True
        is_host = species_columns(atoms) > 0
        is_default = (moments[is_host] == 1).all() and not moments[~is_host].any()
        return bool(self.incar.moments_per_atom) and not is_default

    def _moments(self, atoms: Atoms) -> np.ndarray:
        moments = atoms.get_initial_magnetic_moments()
        is_along_z = self.incar.moments_per_atom == 3 and moments.ndim == 1
        return np.outer(moments, [0, 0, 1]) if is_along_z else moments

    def _set_species(self) -> None:
        """Make the host's POSCAR columns distinct species where their potentials or tags differ."""
        host, sizes = self.host, [len(run) for _, run in species_runs(self.host)]
        host.arrays["species_columns"] = np.arange(1, len(sizes) + 1).repeat(sizes)
        settings = [self._by_species(tag, host) for tag in BY_SPECIES if self.incar.get(tag)]
        if self._potentials:
            settings.append(self._potentials_for(host))
        if settings:
            kinds = np.unique(list(map(repr, zip(*settings, strict=True))), return_inverse=True)[1]
            host.arrays["site_kinds"] = site_kinds(host) * len(sizes) + kinds.repeat(sizes)

    @property
    def _potential_names(self) -> list[str]:
        """The name of each potential, such as `Ti_sv`, from its first line."""
        return [(text.split() + [""] * 2)[1] for text in self._potentials]

    def _entry_indices(self, names: list[str], atoms: Atoms) -> list[int | None]:
        """For each species of these atoms, its place among entries that have these `names`.

        If the entries begin with the host's elements, they are matched by position as in VASP, and
        a guest takes a later entry of its element if there is one. Otherwise names are matched.
        """
        count = len(self._columns)
        is_aligned = self._begin_with_host(names)
        rows: list[int | None] = []
        for label, run in species_runs(atoms):
            column = int(species_columns(atoms)[run[0]])
            if not is_aligned or self._by_name:
                rows.append(_index_of(names, label))
            elif column:
                rows.append(column - 1)
            elif _element(label) in map(_element, names[count:]):
                row = _index_of(names[count:], label)
                rows.append(None if row is None else count + row)
            else:
                rows.append(self._host_entry(names, label))
        return rows

    def _host_entry(self, names: list[str], label: str) -> int | None:
        """The host's entry for a guest's element; None if it is absent, ambiguous or fractional."""
        same_element = self.host[self.host.symbols == _element(label)]
        row = _index_of(names, label)
        is_ambiguous = len(set(site_kinds(same_element))) > 1
        is_fractional = row is not None and "." in names[row]  # such as the passivating H.75
        return None if is_ambiguous or is_fractional else row

    def _potentials_for(self, atoms: Atoms) -> list[str]:
        rows = self._entry_indices(self._potential_names, atoms)
        if None in rows:
            lacking = species_runs(atoms)[rows.index(None)][0]
            raise ValueError(
                f"The template's POTCAR has {', '.join(self._potential_names)}, and not just one "
                f"potential for {lacking}. Append that one to it."
            )
        return [self._potentials[row] for row in rows if row is not None]

    def _by_species(self, tag: str, atoms: Atoms) -> list[str]:
        """A tag's value for each species of `atoms`, from its values by host species or POTCAR."""
        values, labels = self.incar.get(tag), [label for label, _ in species_runs(atoms)]
        names = self._columns if len(values) == len(self._columns) else self._potential_names
        if len(values) != len(names):
            raise ValueError(f"The template's {tag} does not have one value for each species.")
        rows = self._entry_indices(names, atoms)
        if self._by_name and labels[: len(names)] == names:
            rows[: len(names)] = range(len(names))
        if None in rows and not BY_SPECIES[tag]:
            raise ValueError(f"The template's {tag} has no value for the guest. Add one.")
        return [BY_SPECIES[tag] if row is None else values[row] for row in rows]

    def _starting_mesh(self) -> str:
        """The host's KPOINTS with fixed sizes. With a density, energies would jump under strain."""
        if self._kpoints.kind == "length":
            return mesh_text("Auto", self._automatic_sizes(self.host))
        if self._kpoints.kind:
            return self._text("KPOINTS")
        is_centred = self.incar.is_on("KGAMMA") or not self.incar.get("KGAMMA")
        style = "Gamma" if is_centred else "Monkhorst"
        return mesh_text("KSPACING", self._automatic_sizes(self.host), style)

    def _automatic_sizes(self, atoms: Atoms) -> np.ndarray:
        """The mesh that VASP takes from an automatic length, or else from KSPACING."""
        lengths = atoms.cell.reciprocal().lengths()
        if self._kpoints.kind == "length":
            return (self._kpoints.length * lengths + 0.5).astype(int).clip(min=1)
        return np.ceil(2 * np.pi * lengths / self.incar.number("KSPACING", 0.5)).astype(int)

    def _same_density(self, atoms: Atoms) -> str:
        """A Gamma mesh for these atoms' cell. VASP's automatic mesh may lack the symmetry."""
        if self._kpoints.kind in ("", "length"):
            sizes = kpoints.with_symmetry(self._automatic_sizes(atoms), atoms.cell.array)
            return mesh_text("Same density", sizes)
        if self._kpoints.kind != "mesh" or self.host.cell.rank < 3:
            raise ValueError(
                "Each cell needs its own k-points. Give the template a mesh and the POSCAR that it "
                "is for; or an automatic KPOINTS, or KSPACING."
            )
        sizes = kpoints.as_dense(self._kpoints.sizes, self.host.cell.array, atoms.cell.array)
        return mesh_text("Same density", sizes)

    def _same_sampling(self, text: str, atoms: Atoms) -> str:
        """KPOINTS text that keeps the host's sampling, unfolded if `atoms` have less symmetry."""
        before = _laue_group(self.host, kpoints.NOMINAL_SYMPREC)
        after = _laue_group(atoms, VASP_SYMPREC)
        if len(after) >= len(before) or self.incar.number("ISYM", 2) < 1:
            return text
        given = KpointsFile(text)
        if given.kind == "mesh" and kpoints.is_symmetric(given.table, before):
            return text
        if self.incar.number("ISMEAR") <= -4 or self.incar.moments_per_atom == 3:
            raise ValueError(
                "The template's KPOINTS lacks the crystal's symmetry, and cannot be unfolded with "
                "tetrahedra or noncollinear spins. Give a Gamma mesh with that symmetry."
            )
        table = kpoints.unfolded(given.table, before, kpoints.TIME_REVERSAL)
        return "\n".join(["Unfolded", str(len(table)), "Reciprocal", *kpoints.rows(table), ""])


def _laue_group(atoms: Atoms, symprec: float) -> np.ndarray:
    marks = [atoms.numbers, site_kinds(atoms), atoms.get_initial_magnetic_moments().round(3)]
    kinds = np.unique(np.column_stack(marks), axis=0, return_inverse=True)[1].ravel()
    return kpoints.laue_group(atoms.cell.array, atoms.get_scaled_positions(), kinds, symprec)


def _index_of(names: list[str], label: str) -> int | None:
    """The index of `label` in `names`, or else of its element's only name; otherwise None."""
    if label in names:
        return names.index(label)
    like = {name for name in names if _element(name) == _element(label)}
    return names.index(like.pop()) if len(like) == 1 else None


def _element(label: str) -> str:
    return re.sub(r"[^A-Za-z].*", "", label)
