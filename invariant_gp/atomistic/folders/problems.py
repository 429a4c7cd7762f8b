"""From a search folder's settings to its space, its optimiser and its way of writing inputs."""

import logging
from collections.abc import Iterator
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
from invariant_gp.atomistic.spaces.adsorption import Adsorption
from invariant_gp.atomistic.spaces.compositions import formula_unit
from invariant_gp.atomistic.spaces.crystal import CrystalParameters
from invariant_gp.atomistic.spaces.flexible.hop import Hop
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.flexible.vacancy import Vacancy
from invariant_gp.atomistic.spaces.formula import USUAL_ATOMS, FormulaSpace
from invariant_gp.atomistic.spaces.interstitial import Interstitial
from invariant_gp.atomistic.spaces.rigid import RigidSpace
from invariant_gp.atomistic.spaces.stacking import Stacking, middle_cut
from invariant_gp.optimize.optimizer import Optimizer
from invariant_gp.optimize.record import FMAX
from invariant_gp.structures.conversion import Structure, as_structure
from invariant_gp.structures.poscar import with_columns_merged
from invariant_gp.structures.sites import site_kinds
from invariant_gp.symmetry.detection import upright_slab

BuiltSpace = RigidSpace | FlexibleSpace | FormulaSpace

logger = logging.getLogger("invariant_gp")


class Problem:
    """What the settings describe, given the folder of the `inputs` that they name.

    Attributes:
        explores: Whether the whole landscape is wanted, as it always is of a stacking or a hop.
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
        )
        if "structure" in self._given:
            self._atoms, self._declared = as_structure(self._structure)
        else:
            self._atoms, self._declared = formula_unit(self._given["formula"]), None
        if self._is_old:
            self._atoms = with_columns_merged(self._atoms)
        self.template: Template | None = None
        if name := settings.get("template"):
            self.template = Template(inputs / name, self._atoms, self._task, self._is_old)
        self.space, self.writer = self._space(), self._writer()
        self.explores = bool(settings.get("explore")) or self._given["vary"] in ("stacking", "hop")

    def optimizer(self) -> Optimizer:
        """One that knows nothing yet."""
        acquisition = "explore" if self.explores else "logei"
        usual = Optimizer(self.space, acquisition=acquisition).usual_tolerance
        return Optimizer(
            self.space,
            seed=self._settings.get("seed", 0),
            acquisition=acquisition,
            tolerance=self._settings.get("tolerance") or usual,
            fmax=self._settings.get("fmax", FMAX),
            reference=self._settings.get("reference"),
        )

    def check(self) -> None:
        """Refuse an input that the search cannot follow. An older search only warns."""
        of_template = self.template.objections() if self.template else ()
        objections = [*self.writer.objections(), *of_template]
        if objections and not self._only_warns:
            raise ValueError(" ".join(objections))
        for objection in [*objections, *self._miswritten()]:
            logger.warning(
                "%s This search goes on as it began; start another to mend it.", objection
            )

    def _miswritten(self) -> Iterator[str]:
        """How an older search's VASP files differ in meaning from its template."""
        if not self._is_old or self.template is None:
            return
        try:
            today = Problem(self._settings | {"version": 3}, self._inputs)._sample_files()
        except ValueError as error:
            yield str(error)
            return
        for name, text in self._sample_files().items():
            if today[name] != text:
                yield f"The {name} of these calculations does not mean what the template's does."

    def _sample_files(self) -> dict[str, str]:
        atoms = self.space.atoms(self.space.decode(self.space.sample(1, seed=0)[0]))
        return self.template.rewritten(atoms) if self.template else {}

    def _pressure(self) -> float:
        """That of the command, or else of the code's input, in GPa."""
        given, stated = self._given["pressure"], self._atoms.info.get("input_pressure", 0.0)
        stated = (self.template and self.template.incar.pressure) or stated
        if not stated or abs(given - stated) < 1e-9:
            return given
        if self._is_old:
            logger.warning("This search began at %g GPa, and not at its input's %g.", given, stated)
            return given
        if given:
            raise ValueError(
                f"--pressure is {given:g} GPa, and the input's press or PSTRESS is {stated:g} GPa. "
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

    def _formula_space(self, host: Atoms) -> FormulaSpace:
        """Each element keeps the label, the potential and the moment that it has in the input."""
        given, unit = self._given, host[:0]
        if "structure" not in given and self.template and not self.template.follows_host:
            raise ValueError(
                "The template's POTCAR is not in the formula's order, which its INCAR is read in. "
                "Write the formula in that order, or add a POSCAR to the template."
            )
        for symbol in formula_unit(given["formula"]).symbols:
            own = host[host.symbols == symbol]
            moments = own.get_initial_magnetic_moments().round(2)
            if len(own) and (site_kinds(own).any() or np.ptp(moments, axis=0).any()):
                raise ValueError(
                    f"The input's atoms of {symbol} differ in their moments or species, which no "
                    "new structure can follow. Give one of each for an element."
                )
            unit += own[:1] if len(own) else Atoms(symbol)
        groups = given["groups"] and given["groups"].split(",")
        return FormulaSpace(unit, given["max_atoms"] or USUAL_ATOMS, groups, self._pressure())

    def _host(self) -> Atoms:
        """The structure, with the moments and the species that the code will give it."""
        return self._atoms if self.template is None else self.template.host

    def _with_declared_group(self, host: Atoms) -> Structure:
        """A CIF's own operations hold, unless the template's moments or species break them."""
        is_magnetic = self.template is not None and bool(self.template.incar.get("MAGMOM"))
        is_split = len(set(site_kinds(host))) > len(set(site_kinds(self._atoms)))
        return Structure(host, None if is_magnetic or is_split else self._declared)

    def _cut(self) -> float | None:
        """Folders of format 1 were cut nearest to the middle, whatever the spacing there."""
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
