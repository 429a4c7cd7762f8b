"""From a search folder's settings to its space, its optimiser and its way of writing inputs."""

from pathlib import Path
from typing import Any

from ase.build import molecule
from ase.collections import g2
from ase.data import atomic_numbers

from invariant_gp.codes.inputs import PwWriter, Writer, own_format
from invariant_gp.codes.templates import Template
from invariant_gp.search.optimizer import FMAX, Optimizer
from invariant_gp.spaces.atoms.adsorption import Adsorption
from invariant_gp.spaces.atoms.crystal import CrystalParameters
from invariant_gp.spaces.atoms.flexible.fault import FlexibleStacking
from invariant_gp.spaces.atoms.flexible.hop import Hop
from invariant_gp.spaces.atoms.flexible.vacancy import Vacancy
from invariant_gp.spaces.atoms.interstitial import Interstitial
from invariant_gp.spaces.atoms.space import AtomicSpace
from invariant_gp.spaces.atoms.stacking import Stacking, middle_cut
from invariant_gp.structures.conversion import as_atoms
from invariant_gp.symmetry.detection import upright_slab

SITE_TOLERANCE, BARRIER_TOLERANCE, ATOM_TOLERANCE = 0.025, 0.01, 0.005  # eV
FAULT_TOLERANCE = 3.0  # mJ/m2


class Problem:
    """What the settings describe, given the folder of the `inputs` that they name.

    Attributes:
        explores: Whether the whole landscape is wanted, as it always is of a stacking or a hop.
    """

    def __init__(self, settings: dict[str, Any], inputs: Path) -> None:
        self._settings, self._inputs, self._given = settings, inputs, settings["problem"]
        self._structure = inputs / self._given["structure"]
        self.template: Template | None = None
        if name := settings.get("template"):
            self.template = Template(inputs / name, as_atoms(self._structure), self._given["relax"])
        self.space, self.writer = self._space(), self._writer()
        self.explores = bool(settings.get("explore")) or self._given["vary"] in ("stacking", "hop")

    def optimizer(self) -> Optimizer:
        """One that knows nothing yet."""
        return Optimizer(
            self.space,
            seed=self._settings.get("seed", 0),
            acquisition="explore" if self.explores else "logei",
            tolerance=self._settings.get("tolerance") or self._usual_tolerance(),
            fmax=self._settings.get("fmax", FMAX),
        )

    def _usual_tolerance(self) -> float:
        if isinstance(self.space, Stacking | FlexibleStacking):
            return FAULT_TOLERANCE * self.space.fault_unit
        if self.explores:
            return BARRIER_TOLERANCE
        is_crystal = isinstance(self.space, CrystalParameters)
        return ATOM_TOLERANCE * self.space.pairs.energy_unit if is_crystal else SITE_TOLERANCE

    def _space(self) -> AtomicSpace:
        given, host = self._given, self._host()
        options = {"symprec": given["symprec"]} if given["symprec"] else {}
        if given["vary"] == "crystal":
            options |= {"pressure": given["pressure"], "bounds": given["bounds"]}
            return CrystalParameters(host, **options)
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

    def _host(self) -> Any:
        if self.template is None or (moments := self.template.moments()) is None:
            return self._structure
        host = as_atoms(self._structure)
        host.arrays["initial_magmoms"] = moments
        return host

    def _cut(self) -> float | None:
        """Folders of format 1 were cut nearest to the middle, whatever the spacing there."""
        if self._given["cut"] is not None or self._settings["version"] > 1:
            return self._given["cut"]
        slab = upright_slab(as_atoms(self._structure))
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
        if not is_pw or own_format(self._structure) != writer.name:
            return writer
        home = Path(self._settings.get("home", "."))
        is_crystal = self._given["vary"] == "crystal"
        return PwWriter(self._structure.read_text(), home, self._given["relax"], is_crystal)
