"""From a search folder's settings to its space, its optimiser and its way of writing inputs."""

import hashlib
import logging
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.collections import g2
from ase.data import atomic_numbers

from invariant_gp.atomistic.codes.espresso import PwWriter
from invariant_gp.atomistic.codes.inputs import Task, Writer, own_format
from invariant_gp.atomistic.codes.templates import Template
from invariant_gp.atomistic.folders.commands import calculator_from
from invariant_gp.atomistic.spaces.adsorption import Adsorption
from invariant_gp.atomistic.spaces.compositions import end_members
from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.atomistic.spaces.flexible.hop import Hop
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.flexible.vacancy import Vacancy
from invariant_gp.atomistic.spaces.formula import FormulaSpace
from invariant_gp.atomistic.spaces.interstitial import Interstitial
from invariant_gp.atomistic.spaces.rigid import RigidSpace
from invariant_gp.atomistic.spaces.stacking import Stacking, middle_cut
from invariant_gp.atomistic.spaces.system import DEFAULT_MAX_ATOMS, ChemicalSystem
from invariant_gp.models.saving import load, save
from invariant_gp.optimize.optimizer import Optimizer
from invariant_gp.optimize.record import FMAX
from invariant_gp.structures.conversion import Structure, as_structure
from invariant_gp.structures.poscar import with_columns_merged
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.detection import upright_slab

BuiltSpace = RigidSpace | FlexibleSpace | ChemicalSystem

logger = logging.getLogger("invariant_gp")


class Problem:
    """The search that `settings` describe. `inputs` is the folder of the files that they name.

    Attributes:
        explores: Whether the whole landscape is wanted, as it always is for a stacking or a hop.
    """

    def __init__(self, settings: dict[str, Any], inputs: Path) -> None:
        self._settings, self._inputs, self._given = settings, inputs, settings["problem"]
        self._structure = inputs / self._given.get("structure", "")
        self._is_old = settings["version"] < 3
        vary = self._given["vary"]
        is_old_formula = vary == "formula" and settings["version"] < 5
        self._only_warns = self._is_old or is_old_formula
        self._task = Task(
            relaxes=self._given["relax"],
            varies_cell=vary in ("crystal", "formula"),
            changes_atoms=vary in ("adsorbate", "interstitial", "vacancy", "formula"),
            allows_field=vary in ("adsorbate", "hop"),
            has_new_cells=vary == "formula",
            keeps_mesh=is_old_formula,
            changes_elements=vary == "formula" and len(end_members(self._given["formula"])) > 1,
        )
        if "structure" in self._given:
            self._atoms, self._declared = as_structure(self._structure)
        else:
            self._atoms, self._declared = _assumed_host(self._given["formula"]), None
        if self._is_old:
            self._atoms = with_columns_merged(self._atoms)
        self.template: Template | None = None
        if name := settings.get("template"):
            self.template = Template(inputs / name, self._atoms, self._task, self._is_old)
        self.space, self.writer = self._space(), self._writer()
        self.explores = bool(settings.get("explore")) or self._given["vary"] in ("stacking", "hop")

    def optimizer(self) -> Optimizer:
        """A new optimiser with these settings and no evaluations."""
        acquisition = "explore" if self.explores else "logei"
        usual = Optimizer(self.space, acquisition=acquisition).usual_tolerance
        return Optimizer(
            self.space,
            seed=self._settings.get("seed", 0),
            acquisition=acquisition,
            tolerance=self._settings.get("tolerance") or usual,
            fmax=self._settings.get("fmax", FMAX),
            reference=self._settings.get("reference"),
            baseline=load(self._baseline_path) if self._baseline_path.exists() else None,
        )

    def learn_baseline(self, progress: Callable[[str], None]) -> None:
        """Search with the cheap calculator once, and keep its model for all later calls."""
        if not self._baseline_path.exists():
            progress(f"Searching {self._settings['baseline']} first. That takes some minutes.")
            cheap = calculator_from(self._settings["baseline"])
            model = self.space.cheap_model(cheap, seed=self._settings.get("seed", 0))
            self._inputs.mkdir(exist_ok=True)
            save(model, self._baseline_path)

    @cached_property
    def _baseline_path(self) -> Path:
        digest = hashlib.sha256(self._settings.get("baseline", "").encode()).hexdigest()
        return self._inputs / f"{digest[:8]}-baseline.igp"

    def check(self) -> None:
        """Refuse an input that the search cannot follow. A folder of an old format only warns."""
        of_template = self.template.objections() if self.template else ()
        objections = [*self.writer.objections(), *of_template]
        if objections and not self._only_warns:
            raise ValueError(" ".join(objections))
        for objection in [*objections, *self._template_mismatches()]:
            logger.warning(
                "%s This search goes on as it began; start another to mend it.", objection
            )

    def _template_mismatches(self) -> Iterator[str]:
        """A message for each VASP file in which a search before format 3 misreads its template."""
        if not self._is_old or self.template is None:
            return
        try:
            current = Problem(self._settings | {"version": 3}, self._inputs)._sample_files()
        except ValueError as error:
            yield str(error)
            return
        for name, text in self._sample_files().items():
            if current[name] != text:
                yield f"The {name} of these calculations does not mean what the template's does."

    def _sample_files(self) -> dict[str, str]:
        atoms = self.space.atoms(self.space.decode(self.space.sample(1, seed=0)[0]))
        return self.template.rewritten(atoms) if self.template else {}

    def _pressure(self) -> Any:
        """The pressure in GPa, from the command line or else from the code's input."""
        given, stated = self._given["pressure"], self._atoms.info.get("input_pressure", 0.0)
        stated = (self.template and self.template.incar.pressure) or stated
        if not stated or np.abs(np.subtract(given, stated)).max() < 1e-9:
            return given
        if self._is_old:
            logger.warning("This search began at %g GPa, and not at its input's %g.", given, stated)
            return given
        if given:
            raise ValueError(
                f"--pressure is {given} GPa, and the input's press or PSTRESS is {stated:g} GPa. "
                "Give only one of them."
            )
        logger.warning("Searching at the input's pressure of %g GPa.", stated)
        return stated

    def _space(self) -> BuiltSpace:
        given, host = self._given, self._host()
        options = {"symprec": given["symprec"]} if given["symprec"] else {}
        if given["vary"] == "crystal":
            options |= {"pressure": self._pressure(), "bounds": given["bounds"]}
            options["flexible"] = given.get("flexible", False)
            return CrystalParameters(self._with_declared_group(host), **options)
        if given["vary"] == "formula":
            return self._formula_space(host)
        if given["vary"] == "hop":
            return Hop(host, self._inputs / given["final"])
        if given["vary"] == "vacancy":
            site = given["vacancy"]
            return Vacancy(host, int(site) if site.isdecimal() else site, **options)
        options |= {"relax": given["relax"], "flexible": given.get("flexible", False)}
        if given["vary"] == "stacking":
            return Stacking(host, cut=self._cut(), gap=given["gap"] or None, **options)
        kind = Adsorption if given["vary"] == "adsorbate" else Interstitial
        return kind(host, self._guest(), **options)

    def _formula_space(self, host: Atoms) -> ChemicalSystem:
        given, settings = self._given, self._settings
        if "structure" not in given and self.template and not self.template.follows_host:
            raise ValueError(
                "The template's POTCAR is not in the formula's order, which is assumed for its "
                "INCAR. Write the formula in the POTCAR's order, or add a POSCAR to the template."
            )
        units = [_with_host_species(member, host) for member in end_members(given["formula"])]
        groups = given["groups"] and given["groups"].split(",")
        limits = given["max_atoms"] or DEFAULT_MAX_ATOMS, groups, self._pressure()
        if settings.get("is_system"):
            seeds = [Atoms(**seed, pbc=True) for seed in settings.get("seeds", [])]
            return ChemicalSystem(units, *limits, seeds=seeds, window=settings.get("window", 0.0))
        if needs_system(given, settings):
            raise ValueError(
                "This search began without --seed-structure and --window, and cannot take them "
                "now. Give a new --folder, and --start it from this one."
            )
        return FormulaSpace(units[0], *limits)

    def _host(self) -> Atoms:
        """The structure, with the moments and the species that the code will give it."""
        return self._atoms if self.template is None else self.template.host

    def _with_declared_group(self, host: Atoms) -> Structure:
        """The host with its CIF's symmetry, unless the template's moments or species break that."""
        is_magnetic = self.template is not None and bool(self.template.incar.get("MAGMOM"))
        is_split = len(set(site_kinds(host))) > len(set(site_kinds(self._atoms)))
        return Structure(host, None if is_magnetic or is_split else self._declared)

    def _cut(self) -> float | None:
        """Where to cut the slab. Format 1 cut nearest to the middle, whatever the spacing there."""
        if self._given["cut"] is not None or self._settings["version"] > 1:
            return self._given["cut"]
        slab = upright_slab(self._atoms)
        return middle_cut(slab.positions @ slab.cell[2] / slab.cell.lengths()[2])

    def _guest(self) -> Any:
        guest = self._given["guest"]
        if (self._inputs / guest).is_file():
            return self._inputs / guest
        return molecule(guest) if guest in g2.names and guest not in atomic_numbers else guest

    def _writer(self) -> Writer:
        writer = Writer(self._settings.get("format", "vasp"))
        # Folders of format 1 never asked for a guest's pseudopotential, and get placeholders.
        is_pw = writer.name == "espresso-in" and self._settings["version"] > 1
        if not is_pw or not self._structure.is_file() or own_format(self._structure) != writer.name:
            return writer
        home = Path(self._settings.get("home", "."))
        return PwWriter(self._structure.read_text(), home, self._task)


def needs_system(problem: dict[str, Any], choices: dict[str, Any]) -> bool:
    """Whether a search asks for more than the lowest phase of one formula at one pressure."""
    if problem["vary"] != "formula":
        return False
    varies = len(end_members(problem["formula"])) > 1 or isinstance(problem["pressure"], list)
    return varies or bool(choices.get("seeds") or choices.get("window"))


def as_setting(atoms: Atoms) -> dict[str, list]:
    """A seed structure as plain lists, for the settings file."""
    parts = {"numbers": atoms.numbers, "positions": atoms.positions, "cell": atoms.cell.array}
    return {name: part.tolist() for name, part in parts.items()}


def _assumed_host(formula: str) -> Atoms:
    """The host of a template without a POSCAR: a formula unit, or one atom of each element."""
    members = end_members(formula)
    symbols = dict.fromkeys(symbol for member in members for symbol in member.symbols)
    return members[0] if len(members) == 1 else Atoms(list(symbols))


def _with_host_species(member: Atoms, host: Atoms) -> Atoms:
    """An end member whose elements take their label, potential and moment from the `host`."""
    unit = host[:0]
    for symbol in member.symbols:
        own = host[host.symbols == symbol]
        moments = own.get_initial_magnetic_moments().round(2)
        if len(own) and (site_kinds(own).any() or np.ptp(moments, axis=0).any()):
            raise ValueError(
                f"The input's atoms of {symbol} differ in their moments or species, which no "
                "new structure can follow. Give each element one moment and one species."
            )
        unit += own[:1] if len(own) else Atoms(symbol)
    return unit
