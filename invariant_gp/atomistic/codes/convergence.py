"""Whether the electrons of an output's last step converged, however the code words it."""

import re

from invariant_gp.atomistic.codes.parsers import NUMBER, last

# For each kind of output: its words for success, and for failure. The last of them counts.
VERDICTS = {
    "vasp-out": (r"EDIFF is reached", r"EDIFF was not reached|self-consistency was not achieved"),
    "espresso-out": (r"convergence has been achieved", r"convergence NOT achieved"),
    "aims-output": (r"cycle converged", r"SELF-CONSISTENCY CYCLE DID NOT CONVERGE"),
    "castep-castep": (
        r"SCF loop  ",
        r"system has not reached the groundstate|electronic minimisation did not converge",
    ),
    "abinit-out": (r"At SCF step", r"not enough SCF cycles to converge"),
    "cp2k-out": (r"SCF run converged|outer SCF loop converged", r"SCF run NOT|loop FAILED to"),
    "gpaw-out": (r"Converged (?:after|in) \d+", r"Did not converge"),
}


def has_converged(kind: str, text: str) -> bool:
    """Some codes claim success when they merely ran out of steps, so those are counted too."""
    if kind in VERDICTS and last("(?:{})|({})".format(*VERDICTS[kind]), text):
        return False
    check = {"vasp-xml": _vasprun, "vasp-out": _outcar, "espresso-out": _espresso}.get(kind)
    return check is None or check(text)


def _vasprun(text: str) -> bool:
    limit = re.search(r'name="NELM">\s*(\d+)', text)
    steps = text.rpartition("<calculation>")[2].count("<scstep>")
    return limit is None or steps < int(limit[1])


def _outcar(text: str) -> bool:
    """VASP 5 says that EDIFF is reached even at NELM."""
    limit, steps = last(r"NELM\s*=\s*(\d+)", text), last(r"Iteration\s*\d+\(\s*(\d+)\)", text)
    return not limit or not steps or int(steps) < int(limit)


def _espresso(text: str) -> bool:
    """With `scf_must_converge = .false.` it claims convergence whatever the accuracy."""
    is_hybrid = "EXX: now go back to refine" in text or "est. exchange err" in text
    if is_hybrid and last(r"(?m)^(!+)\s+total energy", text) != "!!":
        return False
    final = text[text.rfind("\n!") :]
    accuracy = re.search(rf"estimated scf accuracy\s*<\s*({NUMBER})", final)
    threshold = re.findall(rf"(?:convergence threshold|new conv_thr)\s*=\s*({NUMBER})", text)
    if not accuracy or not threshold:
        return True
    return float(accuracy[1]) <= float(threshold[0]) + 1e-8  # it is printed to eight places
