"""What a glance at a file's two ends shows of a calculation. This imports nothing slow."""

import gzip
import re
import time
import zlib
from pathlib import Path
from typing import NamedTuple

END = 2**16  # bytes; a code's first and last words are within this of a file's ends
SILENCE = 24  # hours without a new line, after which a job is taken for dead
SAME_RUN = 60  # seconds by which an output may outlast the message that its job was killed

# For each kind of output: its first words, and its last.
CODES = {
    "vasp-xml": (rb"<modeling>", rb"</modeling>"),
    "vasp-out": (rb"\A\s*vasp\.\d|\n ?POTCAR:  ", rb"General timing and accounting"),
    "espresso-out": (rb"Program PWSCF", rb"JOB DONE"),
    "aims-output": (
        rb"Invoking FHI-aims|Reading geometry description geometry",
        rb"Have a nice day",
    ),
    "castep-castep": (rb"CCC   AA    SSS  TTTTT", rb"Total time"),
    "abinit-out": (rb"\.Version \S+ of ABINIT", rb"Calculation completed"),
    "cp2k-out": (rb"CP2K\| version", rb"PROGRAM ENDED AT"),
    "gpaw-out": (rb"___ ___ ___ _ _ _|__  _  _\n\| _ ?\|_\)", rb"Total:|\nDate: [^\n]*\s*\Z"),
    "orca-output": (rb"\* O   R   C   A \*", rb"TERMINATED NORMALLY"),
    "gaussian-out": (rb"Entering Gaussian System", rb"Normal termination"),
}
SUFFIXES = {".extxyz": "extxyz", ".xyz": "extxyz", ".traj": "traj", ".db": "db", ".json": "json"}
NO_RESULTS = re.compile(r"(WAVECAR|CHG|CHGCAR|POTCAR|POSCAR|CONTCAR|XDATCAR)(\.gz)?|\..*")
DEATHS = {
    "hit its time limit": rb"DUE TO TIME LIMIT|job killed: walltime|TERM_RUNLIMIT"
    rb"|Maximum CPU time exceeded|exceeded hard wallclock",
    "ran out of memory": rb"oom[-_]kill|TERM_MEMLIMIT|job killed: v?mem",
    "was cancelled": rb"(JOB|STEP) \S+ ON \S+ CANCELLED AT|TERM_OWNER",
    "crashed": rb"Error in routine|Segmentation fault|forrtl: (severe|error)|MPI_ABORT|MPI_Abort"
    rb"|Fortran runtime error|BAD TERMINATION|I REFUSE TO CONTINUE|VERY BAD NEWS|\[ABORT\]"
    rb"|--- !ERROR|task #\s+\d+\s+from \w+ : error",
}


class Sign(NamedTuple):
    """One file: the `kind` of output if it is one, whether it has ended, and how a job died."""

    path: Path
    kind: str | None
    has_ended: bool
    death: str | None
    modified: float


def signs_in(folder: Path) -> list[Sign]:
    """Those of a calculation's files that show something, the newest first."""
    paths = [
        p for p in sorted(folder.iterdir()) if p.is_file() and not NO_RESULTS.fullmatch(p.name)
    ]
    signs = [sign for sign in map(sign_of, paths) if sign.kind or sign.death]
    return sorted(signs, key=lambda sign: -sign.modified)


def sign_of(path: Path) -> Sign:
    """Logs are known by their content, whatever they are called."""
    head, tail = _ends(path)
    kind = next((name for name, (first, _) in CODES.items() if re.search(first, head)), None)
    kind = kind or _kind_by_name(path.name.removesuffix(".gz"))
    is_script = head.startswith(b"#!")  # it may well look for these words itself
    deaths = [how for how, words in DEATHS.items() if not is_script and re.search(words, tail)]
    has_ended = bool(re.search(CODES[kind][1], tail) if kind in CODES else kind)
    if deaths[:1] == ["hit its time limit"] and kind == "espresso-out":
        has_ended = False  # at max_seconds it signs off as usual
    return Sign(path, kind, has_ended, next(iter(deaths), None), path.stat().st_mtime)


def progress_of(signs: list[Sign]) -> tuple[str, str]:
    """For a folder without a result: `waiting`, `unfinished` or `crashed`, and why."""
    begun = next((sign for sign in signs if sign.kind and not sign.has_ended), None)
    dead = next((sign for sign in signs if sign.death), None)
    if dead and (begun is None or dead.modified > begun.modified - SAME_RUN):
        return "crashed", f"the job {dead.death}, as {dead.path.name} says"
    if begun is None:
        return "waiting", ""
    if time.time() - begun.modified > 3600 * SILENCE:
        return "crashed", f"{begun.path.name} stops before its end, and is over {SILENCE} hours old"
    return "unfinished", f"{begun.path.name} stops before its end"


def _kind_by_name(name: str) -> str | None:
    if "OUTCAR" in name or "vasprun" in name:  # even while they are empty
        return "vasp-out" if "OUTCAR" in name else "vasp-xml"
    if name.endswith((".pwo", ".castep")):
        return "espresso-out" if name.endswith(".pwo") else "castep-castep"
    return SUFFIXES.get(Path(name).suffix)


def _ends(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        head = file.read(END)
        if not head.startswith(b"\x1f\x8b"):
            file.seek(max(path.stat().st_size - END, 0))
            return head, file.read(END)
    head = tail = b""
    try:
        with gzip.open(path) as stream:
            while block := stream.read(END):
                head, tail = head or block, (tail + block)[-END:]
    except (EOFError, OSError, zlib.error):  # a half-written archive
        return head, b""
    return head, tail
