"""The outputs of electronic-structure codes, which count only once they are whole."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
from ase import Atoms
from ase.io.formats import filetype

from invariant_gp.structures.results import results_of
from invariant_gp.support.files import opened

TAIL = 2**16  # bytes; a code's last words are within it
LAST_WORDS = {
    "vasp-xml": rb"</modeling>",
    "vasp-out": rb"General timing and accounting",
    "espresso-out": rb"JOB DONE",
    "aims-output": rb"Have a nice day",
    "castep-castep": rb"Total time",
    "abinit-out": rb"Calculation completed",
    "gpaw-out": rb"Total:",
    "orca-output": rb"TERMINATED NORMALLY",
    "gaussian-out": rb"Normal termination",
    "extxyz": rb"\n\Z",
}
UNCONVERGED = re.compile(
    rb"convergence NOT achieved|EDIFF was not reached|self-consistency was not achieved"
)
WITH_RESULTS = {*LAST_WORDS, "traj", "db", "json"}
NO_RESULTS = re.compile(r"(WAVECAR|CHG|CHGCAR|POTCAR|POSCAR|CONTCAR|XDATCAR)(\.gz)?|\..*")


class Output(NamedTuple):
    """What a folder holds: `finished` atoms, `waiting`, `unfinished`, or `unusable`; and why."""

    state: str
    note: str = ""
    atoms: Atoms | None = None


def read_folder(folder: Path) -> Output:
    """The last structure of the best whole output in a calculation's folder."""
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file() and not NO_RESULTS.fullmatch(path.name)
    ]
    outputs = [
        read_output(path) for path in sorted(files, key=lambda path: "vasprun" not in path.name)
    ]
    ranks = ["unusable", "finished", "unfinished", "waiting"]
    return min(outputs, key=lambda output: ranks.index(output.state), default=Output("waiting"))


def read_output(path: Path) -> Output:
    """One file. Anything that is no output, such as an input or a job script, is `waiting`."""
    kind = _kind(path)
    if kind is None:
        return Output("waiting")
    try:
        if trouble := _trouble(path, kind):
            return trouble
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            atoms: Any = ase.io.read(path, ":", format=kind, do_not_split_by_at_sign=True)[-1]
    except Exception as error:  # ASE's readers raise whatever their parsing runs into
        note = f"{path.name} cannot be read ({type(error).__name__})"
        return Output("unfinished", note) if kind in WITH_RESULTS else Output("waiting")
    return (
        Output("finished", path.name, atoms) if "energy" in results_of(atoms) else Output("waiting")
    )


def _kind(path: Path) -> str | None:
    """ASE's name for the format. Logs are known by their content, whatever they are called."""
    try:
        with opened(path) as stream:
            head = stream.read(TAIL)
        if b"Program PWSCF" in head:
            return "espresso-out"
        return filetype(str(path)) if head else filetype(str(path), read=False)
    except Exception:  # an unknown kind, or a half-written archive
        return None


def _trouble(path: Path, kind: str) -> Output | None:
    if kind not in LAST_WORDS:
        return None
    with opened(path) as stream:
        content = stream.read()
    if (
        UNCONVERGED.search(content[-64 * TAIL :])
        or kind == "vasp-xml"
        and _ran_out_of_steps(content)
    ):
        return Output("unusable", f"the electrons in {path.name} did not converge")
    if not re.search(LAST_WORDS[kind], content[-TAIL:]):
        return Output("unfinished", f"{path.name} stops before its end")
    return None


def _ran_out_of_steps(vasprun: bytes) -> bool:
    limit = re.search(rb'name="NELM">\s*(\d+)', vasprun)
    return (
        limit is not None
        and vasprun.rpartition(b"<calculation>")[2].count(b"<scstep>") >= int(limit[1]) > 1
    )
