"""The ways to calculate a folder: a calculator, the user's command, or the user's queue.

A command runs in the folder just as it was typed. Nothing is ever substituted into it.
"""

import subprocess
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from ase import Atoms
from ase.calculators.calculator import get_calculator_class

from invariant_gp.atomistic.folders.glance import UNSENT
from invariant_gp.atomistic.spaces.calculation import parts_of
from invariant_gp.support.jobs import Outcome, is_calculator

LOG = "command.log"  # what a command prints


def calculate_in(
    job: Callable[[Atoms], object], calculator: object, task: tuple[Path, Atoms]
) -> Any:
    """Run a calculator's job on a structure, with its files in that structure's folder."""
    folder, atoms = task
    for part in parts_of(calculator):
        if hasattr(part, "directory"):
            part.directory = folder
    return job(atoms)


def run_in(command: str, task: tuple[Path, Atoms]) -> Outcome:
    """Run a command to its end. Its result is whatever it leaves in the folder."""
    path = task[0] / LOG
    with path.open("wb") as log:
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        status = subprocess.run(command, shell=True, cwd=task[0], **streams).returncode
    if not status:
        return Outcome()
    log_tail = " ".join(path.read_text(errors="replace").split())[-200:]
    return Outcome(error=f"the command ended with status {status}. {log_tail}".strip())


def submit(command: str, folder: Path) -> str:
    """Submit a folder and return the queue's reply. After a refusal, the next call tries again."""
    streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "capture_output": True}
    run = subprocess.run(command, shell=True, cwd=folder, errors="replace", **streams)
    if run.returncode:
        raise RuntimeError(
            f"--submit ended with status {run.returncode} in {folder}: {run.stderr[-300:]} "
            "Fix that and call again, which submits that folder."
        )
    (folder / UNSENT).unlink()
    return " ".join(run.stdout.split())


def calculator_from(name: str) -> Any:
    """A calculator from its ASE name, such as `emt`, or from calling the factory `module:name`."""
    module, _, attribute = name.partition(":")
    try:
        if attribute:
            make = getattr(import_module(module), attribute)
        else:
            make = get_calculator_class(name.lower())
        code = make()
        if isinstance(code, type) or not (is_calculator(code) or callable(code)):
            raise TypeError(f"it gives {code!r}")
        return code
    except Exception as error:  # whatever the user's module or ASE's configuration raises
        raise ValueError(
            f"Cannot make the calculator {name!r} ({error!r}). Give one of ASE's names, or "
            "module:function for an importable function that returns one."
        ) from error
