"""Reading the outputs in a calculation's folder. Only complete, converged ones are results."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
from ase import Atoms

from invariant_gp.atomistic.codes import parsers
from invariant_gp.atomistic.codes.convergence import has_converged
from invariant_gp.atomistic.codes.signs import CODES, Sign, progress_of, sign_of, signs_in
from invariant_gp.atomistic.results import results_of, with_results
from invariant_gp.support.files import opened
from invariant_gp.support.isolation import process_settings

OWN_PARSERS = {
    "espresso-out": parsers.parse_espresso,
    "abinit-out": parsers.parse_abinit,
    "cp2k-out": parsers.parse_cp2k,
}
# Seconds added to a file's modification time, so that the best output of one run counts as newest.
# ASE's trajectory holds the sum over all calculators, and vasprun.xml has more digits than OUTCAR.
PREFERENCE_SECONDS = {"traj": 20, "vasp-xml": 10}


class Output(NamedTuple):
    """What was found of a calculation.

    Attributes:
        state: `finished`, `waiting`, `unfinished`, `crashed` or `unusable`.
        note: The output's file name if it is finished, and otherwise what is wrong.
        atoms: The structure with its results, if it is finished.
    """

    state: str
    note: str = ""
    atoms: Atoms | None = None


def read_folder(folder: Path, check: Callable[[Output], Output] = lambda output: output) -> Output:
    """The newest good output that passes a `check`, or else what is wrong with the newest."""
    signs, refusal, refused_at = signs_in(folder), None, 0.0
    ended = [sign for sign in signs if sign.has_ended]
    for sign in sorted(ended, key=lambda s: -s.modified - PREFERENCE_SECONDS.get(s.kind or "", 0)):
        output = _read_ended(sign)
        output = check(output) if output.state == "finished" else output
        if output.state == "finished":
            return output
        if output.state != "waiting" and refusal is None:
            refusal, refused_at = output, sign.modified
    state, note = progress_of([sign for sign in signs if sign.modified >= refused_at])
    return refusal if refusal and state == "waiting" else Output(state, note)


def read_output(path: Path) -> Output:
    """Read one file. If it is not an output (say, an input or a job script), it is `waiting`."""
    sign = sign_of(path)
    return _read_ended(sign) if sign.has_ended else Output(*progress_of([sign]))


def _read_ended(sign: Sign) -> Output:
    name, kind = sign.path.name, sign.kind or ""
    try:
        with opened(sign.path) as stream:
            text = stream.read().decode(errors="replace").replace("\r\n", "\n")
        if kind == "extxyz" and not text.endswith("\n"):
            return Output("unfinished", f"{name} stops before its end")
        if not has_converged(kind, text):
            return Output("unusable", f"the electrons in {name} did not converge")
        if kind in OWN_PARSERS:
            atoms = OWN_PARSERS[kind](text)
        else:
            atoms = _read_with_ase(sign.path, kind, text)
    except Exception as error:  # parsers raise whatever they run into
        if kind == "json":  # it may be another program's settings, and not an output
            return Output("waiting")
        cause = str(error) if isinstance(error, ValueError) else "it has no energy or no atoms"
        state = "unusable" if kind in CODES else "unfinished"
        return Output(state, f"{name} cannot be read: {cause.rstrip('.')}")
    return Output("finished", name, atoms) if "energy" in results_of(atoms) else Output("waiting")


def _read_with_ase(path: Path, kind: str, text: str) -> Atoms:
    with process_settings, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        atoms: Any = ase.io.read(path, ":", format=kind, do_not_split_by_at_sign=True)[-1]
    if kind == "gpaw-out":
        return with_results(atoms, results_of(atoms) | parsers.gpaw_results(text))
    return atoms
