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
    "hit its time limit": rb"DUE TO TIME LIMIT|job killed: (walltime|p?cput)|TERM_RUNLIMIT"
    rb"|Maximum CPU time exceeded|exceeded hard wallclock",
    "ran out of memory": rb"oom[-_]kill|TERM_MEMLIMIT|job killed: v?mem",
    "was cancelled": rb"(JOB|STEP) \S+ ON \S+ CANCELLED AT|TERM_OWNER|PBS: job killed"
    rb"|job killed: ncpus|DUE TO (NODE FAILURE|PREEMPTION)",
    "crashed": rb"Error in routine|Segmentation fault|forrtl: (severe|error)|MPI_ABORT|MPI_Abort"
    rb"|Fortran runtime error|BAD TERMINATION|I REFUSE TO CONTINUE|\[ABORT\]"
    rb"|VERY BAD NEWS(?![^\n]*IBZKPT)|Tetrahedron method fails"  # VASP 5 goes on after IBZKPT's
    rb"|--- !ERROR|task #\s+\d+\s+from \w+ : error",
}
# A job script may survive these, so they count only where its code has left no output.
FALSE_STARTS = re.compile(
    rb"(command|\d: \S+:) not found|exit(ed with exit)? (code|status):? *=? *[1-9]"
    rb"|Permission denied|No such file or directory|error while loading shared libraries",
    re.I,
)
STARTING = 600  # seconds that a code may take to write its first line
JOB_LOG = re.compile(r"slurm-.*|.*\.([oe]\d*|out|err|log)|std(out|err)")
SCHEDULER_LOG = re.compile(r"slurm-\d[\d_]*\.(out|err)|.*\.[oe]\d+")
SCRIPT_SUFFIXES = ".sh", ".bash", ".py", ".pbs", ".slurm", ".sbatch", ".job"
# Whatever VASP or pw.x said before its last electronic step has not stopped it.
ELECTRONIC_STEP = re.compile(rb"\n(?:DAV|RMM|CG ?): +\d+ | iteration # *\d+ ")


class Sign(NamedTuple):
    """One file: the `kind` of output if it is one, whether it has ended, and how a job died."""

    path: Path
    kind: str | None
    has_ended: bool
    death: str | None
    modified: float
    false_start: str | None = None  # why the job is dead, if its code has left no output


def signs_in(folder: Path) -> list[Sign]:
    """Those of a calculation's files that show something, the newest first."""
    paths = [
        p for p in sorted(folder.iterdir()) if p.is_file() and not NO_RESULTS.fullmatch(p.name)
    ]
    signs = [sign for sign in map(sign_of, paths) if sign.kind or sign.death or sign.false_start]
    return sorted(signs, key=lambda sign: -sign.modified)


def sign_of(path: Path) -> Sign:
    """Logs are known by their content, whatever they are called."""
    (head, tail), modified = _ends(path), path.stat().st_mtime
    if head.startswith(b"#!") or path.suffix in SCRIPT_SUFFIXES:  # it may quote any of these words
        return Sign(path, None, False, None, modified)
    kind = next((name for name, (first, _) in CODES.items() if re.search(first, head)), None)
    kind = kind or _kind_by_name(path.name.removesuffix(".gz"))
    last_words = ELECTRONIC_STEP.split(tail)[-1]
    deaths = [
        how
        for how, words in DEATHS.items()
        if re.search(words, last_words if how == "crashed" else tail)
    ]
    has_ended = bool(re.search(CODES[kind][1], tail) if kind in CODES else kind)
    if deaths[:1] == ["hit its time limit"] and kind == "espresso-out":
        has_ended = False  # at max_seconds it signs off as usual
    false_start = _false_start(path.name, tail, time.time() - modified)
    return Sign(path, kind, has_ended, next(iter(deaths), None), modified, false_start)


def _false_start(name: str, tail: bytes, age: float) -> str | None:
    """What a job's log, of an age in seconds, says if the job has not started its code by now."""
    if JOB_LOG.fullmatch(name) and age > STARTING and FALSE_STARTS.search(tail):
        return "could not start its code"
    if SCHEDULER_LOG.fullmatch(name) and age > 3600 * SILENCE:
        return f"began over {SILENCE} hours ago and left no output"
    return None


def progress_of(signs: list[Sign]) -> tuple[str, str]:
    """For a folder without a result: `waiting`, `unfinished` or `crashed`, and why."""
    begun = next((sign for sign in signs if sign.kind and not sign.has_ended), None)
    dead = next((sign for sign in signs if sign.death), None)
    if dead and (begun is None or dead.modified > begun.modified - SAME_RUN):
        return "crashed", f"the job {dead.death}, as {dead.path.name} says"
    if begun is None:
        has_output = any(sign.kind in CODES for sign in signs)
        stalled = next((sign for sign in signs if sign.false_start and not has_output), None)
        if stalled:
            return "crashed", f"the job {stalled.false_start}, as {stalled.path.name} shows"
        return "waiting", ""
    if time.time() - begun.modified > 3600 * SILENCE:
        return "crashed", f"{begun.path.name} stops before its end, and is over {SILENCE} hours old"
    return "unfinished", f"{begun.path.name} stops before its end"


def _kind_by_name(name: str) -> str | None:
    if name.startswith(("OUTCAR", "vasprun")):  # even while they are empty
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
