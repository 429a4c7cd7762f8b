"""Whether the last self-consistency (SCF) cycle in an output converged, for each code."""

import re

from invariant_gp.atomistic.codes.parsers import NUMBER, last

# For each kind of output: the patterns for success and for failure. The last match decides.
SCF_PATTERNS = {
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
    """Whether the last SCF cycle converged.

    Some codes claim success when they ran out of steps, so their steps or accuracy are checked too.
    """
    if kind in SCF_PATTERNS and last("(?:{})|({})".format(*SCF_PATTERNS[kind]), text):
        return False
    check = {
        "vasp-xml": _vasprun_converged,
        "vasp-out": _outcar_converged,
        "espresso-out": _espresso_converged,
    }.get(kind)
    return check is None or check(text)


def _vasprun_converged(text: str) -> bool:
    limit = re.search(r'name="NELM">\s*(\d+)', text)
    steps = text.rpartition("<calculation>")[2].count("<scstep>")
    return limit is None or steps < int(limit[1])


def _outcar_converged(text: str) -> bool:
    """Whether the last cycle ended before NELM steps. VASP 5 claims success even at NELM."""
    limit, steps = last(r"NELM\s*=\s*(\d+)", text), last(r"Iteration\s*\d+\(\s*(\d+)\)", text)
    return not limit or not steps or int(steps) < int(limit)


def _espresso_converged(text: str) -> bool:
    """Whether pw.x met its threshold. With `scf_must_converge = .false.` it always claims to."""
    is_hybrid = "EXX: now go back to refine" in text or "est. exchange err" in text
    if is_hybrid and last(r"(?m)^(!+)\s+total energy", text) != "!!":
        return False
    final = text[text.rfind("\n!") :]
    accuracy = re.search(rf"estimated scf accuracy\s*<\s*({NUMBER})", final)
    threshold = re.findall(rf"(?:convergence threshold|new conv_thr)\s*=\s*({NUMBER})", text)
    if not accuracy or not threshold:
        return True
    return float(accuracy[1]) <= float(threshold[0]) + 1e-8  # the accuracy has eight decimals
