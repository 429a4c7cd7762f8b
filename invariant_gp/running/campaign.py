"""A search that lives in a folder: its settings, and a numbered folder for each calculation.

Nothing is remembered between calls but what is on the disk, and each thing appears there in one
step. So a call may be killed at any moment.
"""

import hashlib
import json
import logging
import shutil
import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.calculators.calculator import get_calculator_class
from ase.collections import g2
from ase.data import atomic_numbers
from ase.io.formats import extension2format, ioformats

from invariant_gp.codes.folders import Output, read_folder
from invariant_gp.running.loop import Loop
from invariant_gp.running.stores import Entry, Store
from invariant_gp.search.optimizer import Optimizer
from invariant_gp.spaces.atoms.adsorption import Adsorption
from invariant_gp.spaces.atoms.crystal import CrystalParameters
from invariant_gp.spaces.atoms.interstitial import Interstitial
from invariant_gp.spaces.atoms.space import AtomicSpace
from invariant_gp.spaces.atoms.stacking import Stacking
from invariant_gp.spaces.evaluations import Evaluation
from invariant_gp.structures.constraints import HoldCentre
from invariant_gp.structures.results import results_of
from invariant_gp.support.files import replacing
from invariant_gp.support.jobs import Outcome

SETTINGS, FAILED = "search.json", "FAILED"
INPUTS, POINT, EARLIER = ".inputs", ".point.json", ".earlier.traj"
UNRELAXED_FORCE = 0.1  # eV per angstrom; an output with more on a free atom is still relaxing
SITE_TOLERANCE, BARRIER_TOLERANCE, ATOM_TOLERANCE = 0.025, 0.01, 0.005  # eV
FAULT_TOLERANCE = 3.0  # mJ/m2
FILE_NAMES = {"vasp": "POSCAR", "aims": "geometry.in", "espresso-in": "espresso.pwi"}

logger = logging.getLogger("invariant_gp")


class Campaign(Store):
    """The search in a folder.

    Attributes:
        settings: What is searched, and how.
        file_format: ASE's description of the format in which structures are written.
        space: The space that they describe.
    """

    space: AtomicSpace
    is_lasting = True
    for_others = True  # whether another code relaxes the folders, and so needs the constraints

    def __init__(self, folder: Path, settings: dict[str, Any] | None = None) -> None:
        self.folder, self.settings = folder, settings or _read_settings(folder)
        self.file_format = _writable_format(self.settings.get("format", "vasp"))
        self.space = _space(self.settings["problem"], folder / INPUTS)

    @classmethod
    def open(
        cls, folder: Path, problem: dict[str, Any], files: dict[str, Path], **choices: Any
    ) -> "Campaign":
        """Start a search, or take up the same one. `choices` other than None are kept."""
        problem = problem | {role: _keep_copy(path, folder) for role, path in files.items()}
        settings = _read_settings(folder) if (folder / SETTINGS).exists() else {"problem": problem}
        known = settings["problem"]
        if differing := [k for k in problem if _essence(known.get(k)) != _essence(problem[k])]:
            raise ValueError(
                f"{folder} holds a search that differs in: {', '.join(differing)}. "
                "Give another --folder."
            )
        settings |= {name: value for name, value in choices.items() if value is not None}
        campaign = cls(folder, settings)  # whatever is wrong is refused before it is settled
        with replacing(folder / SETTINGS) as temporary:
            temporary.write_text(json.dumps(settings, indent=1))
        return campaign

    @property
    def extension(self) -> str:
        """The usual one of that format."""
        return (self.file_format.extensions or [self.file_format.name])[0].replace("poscar", "vasp")

    def write(self, atoms: Atoms, path: Path) -> None:
        """Write a structure in the search's format."""
        atoms, options = atoms.copy(), dict[str, Any]()
        atoms.pbc |= atoms.cell.any(1)  # most codes know no other boundaries
        if self.file_format.name == "espresso-in":
            options["pseudopotentials"] = {symbol: f"{symbol}.UPF" for symbol in atoms.symbols}
        try:
            ase.io.write(path, atoms, format=self.file_format.name, **options)
        except OSError:
            raise
        except Exception as error:  # ASE's writers raise whatever they run into
            raise ValueError(
                f"Cannot write this structure as {self.file_format.name}: {error!r}."
            ) from error

    def read(self) -> list[Entry]:
        """What each numbered folder holds now."""
        folders = [
            path.parent for path in self.folder.glob(f"*/{POINT}") if path.parent.name.isdecimal()
        ]
        return [
            self._job(folder) for folder in sorted(folders, key=lambda folder: int(folder.name))
        ]

    def loop(self, budget: float) -> Loop:
        """The loop, with an optimiser that knows all that is here."""
        settings = self.settings
        optimizer = Optimizer(
            self.space,
            seed=settings.get("seed", 0),
            acquisition="explore" if self.explores else "logei",
            tolerance=settings.get("tolerance") or self._usual_tolerance,
        )
        for evaluation in self._earlier():
            optimizer.record(evaluation)
        self._optimizer = optimizer
        return Loop(optimizer, self, budget)

    @property
    def explores(self) -> bool:
        """Whether the whole landscape is wanted, as it always is of a stacking."""
        return bool(self.settings.get("explore")) or isinstance(self.space, Stacking)

    @property
    def _usual_tolerance(self) -> float:
        if isinstance(self.space, Stacking):
            return FAULT_TOLERANCE * self.space.fault_unit
        if self.explores:
            return BARRIER_TOLERANCE
        is_crystal = isinstance(self.space, CrystalParameters)
        return ATOM_TOLERANCE * self.space.pairs.energy_unit if is_crystal else SITE_TOLERANCE

    def add_earlier(self, path: Path) -> None:
        """Keep the finished calculations in a trajectory or database that belong to this space."""
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}.")
        try:
            frames = ase.io.read(path, ":", do_not_split_by_at_sign=True)
        except Exception as error:  # ASE's readers raise whatever their parsing runs into
            raise ValueError(f"{path}: cannot read structures ({error!r}).") from error
        kept, refusals = self._earlier(), []
        for atoms in frames:
            try:
                evaluation = self.space.evaluation(atoms, ...)
            except ValueError as error:
                refusals.append(str(error))
                continue
            if evaluation.ok and not any(
                np.allclose(evaluation.point, e.point, atol=1e-6) for e in kept
            ):
                kept.append(evaluation)
        if len(refusals) == len(frames):
            raise ValueError(
                f"{path} holds no calculation of this search. {' '.join(refusals[:1])}"
            )
        if refusals:
            logger.warning("Leaving out %d structures of %s. %s", len(refusals), path, refusals[0])
        with replacing(self.folder / EARLIER) as temporary:
            ase.io.write(temporary, [self.space.structure(e) for e in kept], format="traj")

    def begin(self, point: Any) -> Entry:
        """Write the next numbered folder."""
        atoms = self.space.atoms(point)
        if self.space.relax and self.for_others:
            holding = self.space.holding()
            if any(isinstance(constraint, HoldCentre) for constraint in holding):
                raise ValueError(
                    "With --relax, fix some of the host's atoms, or it slides the guest away."
                )
            atoms.constraints = [*holding, *atoms.constraints]
        numbers = [int(path.name) for path in self.folder.iterdir() if path.name.isdecimal()]
        target = self.folder / f"{max(numbers, default=0) + 1:03d}"
        staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.folder))
        try:
            self.write(
                atoms,
                staging / FILE_NAMES.get(self.file_format.name, f"structure.{self.extension}"),
            )
            (staging / POINT).write_text(json.dumps(self.space.flatten(point).tolist()))
            shutil.copymode(self.folder, staging)
            staging.rename(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return Entry(point, place=target)

    def argument(self, entry: Entry) -> tuple[Path, Atoms]:
        """A folder, and its structure."""
        return entry.place, self.space.atoms(entry.point)

    def finish(self, entry: Entry, outcome: Outcome) -> Evaluation:
        """Leave a result or a failure in its folder."""
        evaluation, folder = super().finish(entry, outcome), entry.place
        if not evaluation.ok and np.isnan(self._optimizer.best_value):
            raise RuntimeError(f"The first calculation failed, in {folder}: {evaluation.error}")
        with replacing(folder / ("result.traj" if evaluation.ok else FAILED)) as temporary:
            if evaluation.ok:
                ase.io.write(temporary, self.space.structure(evaluation), format="traj")
            else:
                temporary.write_text(evaluation.error)
        return evaluation

    def _earlier(self) -> list[Evaluation]:
        path = self.folder / EARLIER
        return list(self.space.earlier(path)) if path.exists() else []

    def _job(self, folder: Path) -> Entry:
        point = self.space.unflatten(np.array(json.loads((folder / POINT).read_text())))
        if (folder / FAILED).exists():
            failure = self.space.evaluation(point, error="marked as failed")
            return Entry(point, "failed", failure, place=folder)
        state, note, atoms = read_folder(folder)
        if atoms is None:
            return Entry(point, state, None, note, folder)
        try:
            evaluation = self.space.evaluation(atoms, ...)
        except ValueError as error:
            return Entry(point, "unusable", None, f"{note}: {error}".rstrip("."), folder)
        if trouble := self._trouble(evaluation, note):
            return Entry(point, trouble.state, None, trouble.note, folder)
        return Entry(point, state, evaluation, note, folder)

    def _trouble(self, evaluation: Evaluation, name: str) -> Output | None:
        if not evaluation.ok or evaluation.atoms is None:
            return Output("unusable", f"the energy in {name} is not finite")
        if self.space.relax and "forces" in results_of(evaluation.atoms):
            atoms = self.space.structure(evaluation)
            atoms.constraints = [*atoms.constraints, *self.space.holding()]
            if np.linalg.norm(atoms.get_forces(), axis=1).max() > UNRELAXED_FORCE:
                return Output("unfinished", f"the atoms in {name} have not relaxed yet")
        return None


def in_folder(space: AtomicSpace, calculator: Any) -> Callable[[tuple[Path, Atoms]], Any]:
    """The job that runs a calculator in a structure's folder."""

    def job(argument: tuple[Path, Atoms]) -> Any:
        if hasattr(calculator, "directory"):
            calculator.directory = argument[0]
        return space.job(calculator, parallel=False)(argument[1])

    return job


def calculator_from(name: str) -> Any:
    """A calculator by ASE's name for it, as in `emt`; or from `module:name`, which makes one."""
    module, _, attribute = name.partition(":")
    try:
        return (
            getattr(import_module(module), attribute)()
            if attribute
            else get_calculator_class(name.lower())()
        )
    except Exception as error:  # whatever the user's module or ASE's configuration raises
        raise ValueError(
            f"Cannot make the calculator {name!r} ({error!r}). Give one of ASE's names, or "
            "module:function for an importable function that returns one."
        ) from error


def _writable_format(name: str) -> Any:
    found = ioformats.get("extxyz" if name == "xyz" else name) or extension2format.get(name)
    if found is None or not found.can_write:
        raise ValueError(f"ASE writes no format {name!r}. Try vasp, espresso-in, extxyz or cif.")
    return found


def _keep_copy(path: Path, folder: Path) -> str:
    """Copy an input into the search, so that it outlives the original; and give its name there."""
    content = path.read_bytes()
    name = f"{hashlib.sha256(content).hexdigest()[:8]}-{path.name}"
    (folder / INPUTS).mkdir(exist_ok=True)
    with replacing(folder / INPUTS / name) as temporary:
        temporary.write_bytes(content)
    return name


def _essence(setting: Any) -> Any:
    """Of a copied file, its hash: it may have been renamed."""
    return setting[:8] if isinstance(setting, str) and setting[8:9] == "-" else setting


def _read_settings(folder: Path) -> dict[str, Any]:
    try:
        settings = json.loads((folder / SETTINGS).read_text())
        return settings | {"problem": dict(settings["problem"])}
    except FileNotFoundError:
        raise FileNotFoundError(f"{folder} holds no search. Start one with `search`.") from None
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{folder / SETTINGS} is not a search's. Give another --folder.") from None


def _space(problem: dict[str, Any], inputs: Path) -> AtomicSpace:
    structure = inputs / problem["structure"]
    options = {"symprec": problem["symprec"]} if problem["symprec"] else {}
    if problem["vary"] == "crystal":
        return CrystalParameters(
            structure, pressure=problem["pressure"], bounds=problem["bounds"], **options
        )
    options["relax"] = problem["relax"]
    if problem["vary"] == "stacking":
        return Stacking(structure, cut=problem["cut"], gap=problem["gap"] or None, **options)
    guest = problem["guest"]
    if (inputs / guest).is_file():
        guest = inputs / guest
    elif guest not in atomic_numbers and guest in g2.names:
        guest = molecule(guest)
    return (Adsorption if problem["vary"] == "adsorbate" else Interstitial)(
        structure, guest, **options
    )
