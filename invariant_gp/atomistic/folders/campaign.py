"""A search that lives in a folder: its settings, and a numbered folder for each calculation.

All state between calls is on the disk, and each file or folder is written atomically. So a call may
be killed at any moment.
"""

import json
import logging
import shutil
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

from invariant_gp.atomistic.codes.folders import Output, read_folder
from invariant_gp.atomistic.codes.layout import EARLIER, FAILED, POINT, numbered_folders
from invariant_gp.atomistic.folders.glance import UNSENT
from invariant_gp.atomistic.folders.problems import BuiltSpace, Problem
from invariant_gp.atomistic.folders.settings import INPUTS, read_settings
from invariant_gp.atomistic.spaces.rigid import MAX_HOST_FORCE, RigidSpace
from invariant_gp.atomistic.spaces.system import ChemicalSystem
from invariant_gp.atomistic.spaces.template import STRUCTURE_TOLERANCE
from invariant_gp.optimize.evaluations import Evaluation, Point
from invariant_gp.optimize.running.loop import Loop
from invariant_gp.optimize.running.stores import Entry, Store
from invariant_gp.structures.constraints import HoldCentre
from invariant_gp.support.files import replacing
from invariant_gp.support.jobs import Outcome

logger = logging.getLogger("invariant_gp")


class Campaign(Store):
    """The search in a folder.

    Attributes:
        for_others: Whether an external code calculates, so the files must hold all constraints.
        submits: Whether new folders are still to be handed to a queue.
    """

    space: BuiltSpace
    is_lasting = True
    for_others, submits = True, False

    def __init__(self, folder: Path, settings: dict[str, Any] | None = None) -> None:
        self.folder, self.settings = folder, settings or read_settings(folder)
        self.problem = Problem(self.settings, folder / INPUTS)
        self.space, self.has_free_energies = self.problem.space, self.settings["version"] > 1

    def loop(self, budget: float) -> Loop:
        """The search's loop, with an optimiser that knows every calculation in this folder."""
        self._optimizer = self.problem.optimizer()
        for evaluation in self._earlier():
            self._optimizer.record(self.comparable(evaluation))
        return Loop(self._optimizer, self, budget)

    def check_inputs(self) -> None:
        """Refuse, or warn of, whatever would be wrong with the files of any point."""
        self.problem.check()
        atoms = self._to_calculate(self.space.decode(self.space.sample(1, seed=0)[0]))
        with tempfile.TemporaryDirectory() as folder:
            if isinstance(self.space, ChemicalSystem):  # each element must have its potential
                for units in np.eye(len(self.space._system.members)):
                    self._fill(Path(folder), self.space._template[self.space._slots(units)])
            losses = self.problem.writer.losses(atoms, self._fill(Path(folder), atoms))
        template = self.problem.template
        if template is not None and template.incar.moments_per_atom:  # the INCAR has them
            losses = [loss for loss in losses if loss != "magnetic moments"]
        name = self.problem.writer.name
        if "constraints" in losses and self.space._held:
            raise ValueError(
                f"--relax needs constraints that {name} cannot hold. Choose another --format."
            )
        if losses:
            logger.warning(
                "The format %s cannot hold this structure's %s.", name, ", ".join(losses)
            )

    def add_earlier(self, evaluations: list[Evaluation]) -> None:
        """Store the successful evaluations of an earlier search, except those at known points."""
        kept = self._earlier()
        for evaluation in evaluations:
            is_known = any(np.allclose(evaluation.point, e.point, atol=1e-6) for e in kept)
            if evaluation.ok and not is_known:
                kept.append(evaluation)
        with replacing(self.folder / EARLIER) as temporary:
            ase.io.write(temporary, [self.space.structure(e) for e in kept], format="traj")

    def read(self) -> list[Entry]:
        """What each numbered folder holds now."""
        return [self._entry(folder) for folder in numbered_folders(self.folder)]

    def begin(self, point: Point) -> Entry:
        """Write the next numbered folder."""
        numbers = [int(path.name) for path in self.folder.iterdir() if path.name.isdecimal()]
        target = self.folder / f"{max(numbers, default=0) + 1:03d}"
        staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.folder))
        try:
            self._fill(staging, self._to_calculate(point))
            (staging / POINT).write_text(json.dumps(self.space.flatten(point).tolist()))
            if self.submits:
                (staging / UNSENT).touch()
            shutil.copymode(self.folder, staging)
            staging.rename(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return Entry(point, place=target)

    def argument(self, entry: Entry) -> tuple[Path, Atoms]:
        """A job's folder and structure. The folder is marked, so a killed call's job is rerun."""
        (entry.place / UNSENT).touch()
        return entry.place, self.space.atoms(entry.point)

    def finish(self, entry: Entry, outcome: Outcome) -> Evaluation:
        """Leave a calculator's result in its folder, or read a command's; or mark a failure."""
        folder = entry.place
        if outcome.returned is not None:
            evaluation = super().finish(entry, outcome)
        elif not self.for_others:
            evaluation = self.space.evaluation(entry.point, error=outcome.error)
        else:
            evaluation = self._left_by_command(entry, outcome.error)
        if not evaluation.ok and np.isnan(self._optimizer.best_value):
            raise RuntimeError(f"The first calculation failed, in {folder}: {evaluation.error}")
        if not evaluation.ok:
            with replacing(folder / FAILED) as temporary:
                temporary.write_text(evaluation.error)
        elif outcome.returned is not None:
            with replacing(folder / "result.traj") as temporary:
                ase.io.write(temporary, self.space.structure(evaluation), format="traj")
        (folder / UNSENT).unlink()
        return evaluation

    def _left_by_command(self, entry: Entry, error: str) -> Evaluation:
        found = self._result(entry.place, entry.point)
        reason = "; ".join(filter(None, [found.note, error])) or "the command left no output"
        return found.evaluation or self.space.evaluation(entry.point, error=reason)

    def _to_calculate(self, point: Point) -> Atoms:
        atoms = self.space.atoms(point)
        if self.for_others and (holding := self.space._held):
            if any(isinstance(constraint, HoldCentre) for constraint in holding):
                raise ValueError(
                    "With --relax, fix some of the host's atoms, or the whole host can slide away."
                )
            atoms.constraints = [*holding, *atoms.constraints]
        return atoms

    def _fill(self, folder: Path, atoms: Atoms) -> Path:
        writer, template = self.problem.writer, self.problem.template
        if template is not None:
            template.fill(folder, atoms)
        writer.write(atoms, folder / writer.file_name)
        return folder / writer.file_name

    def _earlier(self) -> list[Evaluation]:
        path = self.folder / EARLIER
        return list(self.space.earlier(path)) if path.exists() else []

    def _entry(self, folder: Path) -> Entry:
        point = self.space.unflatten(np.array(json.loads((folder / POINT).read_text())))
        if (folder / FAILED).exists():
            failure = self.space.evaluation(point, error="marked as failed")
            return Entry(point, "failed", failure, place=folder)
        entry = self._result(folder, point)
        is_unsent = entry.evaluation is None and (folder / UNSENT).exists()
        if is_unsent:
            return Entry(point, place=folder)
        if self.space.pending_bars_basin and entry.state in ("crashed", "unusable"):
            return entry._replace(evaluation=self.space.evaluation(point, error=entry.note))
        return entry

    def _result(self, folder: Path, point: Point) -> Entry:
        state, note, atoms = read_folder(folder, partial(self._checked, point))
        evaluation = None if atoms is None else self.comparable(self.space.evaluation(atoms, ...))
        return Entry(point, state, evaluation, note, folder)

    def _checked(self, point: Point, output: Output) -> Output:
        """The `output` if it is of this point, and relaxed if required; or else what is wrong."""
        space, name = self.space, output.note
        try:
            evaluation = space.evaluation(output.atoms, ...)
        except ValueError as error:
            return Output("unusable", f"{name}: {error}".rstrip("."))
        if not evaluation.ok or evaluation.atoms is None:
            return Output("unusable", f"the energy in {name} is not finite")
        gap = space.misplacement(point, space.unflatten(evaluation.point))
        if gap > STRUCTURE_TOLERANCE:
            cause = "it is another folder's, or its atoms were relaxed"
            return Output("unusable", f"{name} is {gap:.2f} angstrom from its structure: {cause}")
        if (
            isinstance(space, RigidSpace)
            and space._held
            and space.host_force(evaluation) > MAX_HOST_FORCE
        ):
            return Output("unfinished", f"the atoms in {name} have not relaxed yet")
        return output
