"""The state of a calculation, from the start and end of its files. This imports nothing slow."""

import gzip
import re
import time
import zlib
from pathlib import Path
from typing import NamedTuple

EDGE_BYTES = 2**16  # read at each end of a file; enough for a code's opening and closing lines
MAX_SILENT_HOURS = 24  # without new output, after which a job is assumed to have died
# A job may write output for this long after the message that it was killed. Output that is written
# after that belongs to a later run.
SAME_RUN_SECONDS = 60

# For each kind of output: the patterns of its opening lines and of its closing lines.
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
# For each way in which a job can fail: what schedulers and codes print.
FAILURE_PATTERNS = {
    "hit its time limit": rb"DUE TO TIME LIMIT|job killed: (walltime|p?cput)|TERM_RUNLIMIT"
    rb"|Maximum CPU time exceeded|exceeded hard wallclock",
    "ran out of memory": rb"oom[-_]kill|TERM_MEMLIMIT|job killed: v?mem",
    "was cancelled": rb"(JOB|STEP) \S+ ON \S+ CANCELLED AT|TERM_OWNER|PBS: job killed"
    rb"|job killed: ncpus|DUE TO (NODE FAILURE|PREEMPTION)",
    "crashed": rb"Error in routine|Segmentation fault|forrtl: (severe|error)|MPI_ABORT|MPI_Abort"
    rb"|Fortran runtime error|BAD TERMINATION|I REFUSE TO CONTINUE|\[ABORT\]"
    rb"|VERY BAD NEWS(?![^\n]*IBZKPT)|Tetrahedron method fails"  # IBZKPT: not fatal in VASP 5
    rb"|--- !ERROR|task #\s+\d+\s+from \w+ : error",
}
# A job script may survive these errors, so they count only if the code has left no output.
STARTUP_ERRORS = re.compile(
    rb"(command|\d: \S+:) not found|exit(ed with exit)? (code|status):? *=? *[1-9]"
    rb"|Permission denied|No such file or directory|error while loading shared libraries",
    re.I,
)
MAX_STARTUP_SECONDS = 600  # how long a code may take to write its first line
JOB_LOG = re.compile(r"slurm-.*|.*\.([oe]\d*|out|err|log)|std(out|err)")
SCHEDULER_LOG = re.compile(r"slurm-\d[\d_]*\.(out|err)|.*\.[oe]\d+")
SCRIPT_SUFFIXES = ".sh", ".bash", ".py", ".pbs", ".slurm", ".sbatch", ".job"
# An error that VASP or pw.x printed before its last electronic step was not fatal.
ELECTRONIC_STEP = re.compile(rb"\n(?:DAV|RMM|CG ?): +\d+ | iteration # *\d+ ")


class Sign(NamedTuple):
    """What one file shows: its `kind` of output if any, whether it has ended, and any failure."""

    path: Path
    kind: str | None
    has_ended: bool
    failure: str | None
    modified: float
    startup_failure: str | None = None  # a failure that counts only if the code left no output


def signs_in(folder: Path) -> list[Sign]:
    """The `Sign` of each file in a folder that is an output or reports a failure, newest first."""
    paths = [
        p for p in sorted(folder.iterdir()) if p.is_file() and not NO_RESULTS.fullmatch(p.name)
    ]
    all_signs = map(sign_of, paths)
    signs = [sign for sign in all_signs if sign.kind or sign.failure or sign.startup_failure]
    return sorted(signs, key=lambda sign: -sign.modified)


def sign_of(path: Path) -> Sign:
    """What a file shows of a calculation. Logs are recognised by content, whatever their names."""
    (head, tail), modified = _head_and_tail(path), path.stat().st_mtime
    if head.startswith(b"#!") or path.suffix in SCRIPT_SUFFIXES:  # a script may quote the patterns
        return Sign(path, None, False, None, modified)
    kind = next((name for name, (first, _) in CODES.items() if re.search(first, head)), None)
    kind = kind or _kind_by_name(path.name.removesuffix(".gz"))
    after_last_step = ELECTRONIC_STEP.split(tail)[-1]
    failures = [
        how
        for how, words in FAILURE_PATTERNS.items()
        if re.search(words, after_last_step if how == "crashed" else tail)
    ]
    has_ended = bool(re.search(CODES[kind][1], tail) if kind in CODES else kind)
    if failures[:1] == ["hit its time limit"] and kind == "espresso-out":
        has_ended = False  # pw.x prints JOB DONE even when it stops at max_seconds
    startup_failure = _startup_failure(path.name, tail, time.time() - modified)
    return Sign(path, kind, has_ended, next(iter(failures), None), modified, startup_failure)


def _startup_failure(name: str, tail: bytes, age: float) -> str | None:
    """Why the job never started its code, judged by a log that is `age` seconds old; or None."""
    if JOB_LOG.fullmatch(name) and age > MAX_STARTUP_SECONDS and STARTUP_ERRORS.search(tail):
        return "could not start its code"
    if SCHEDULER_LOG.fullmatch(name) and age > 3600 * MAX_SILENT_HOURS:
        return f"began over {MAX_SILENT_HOURS} hours ago and left no output"
    return None


def progress_of(signs: list[Sign]) -> tuple[str, str]:
    """For a folder without a result: `waiting`, `unfinished` or `crashed`, and why."""
    begun = next((sign for sign in signs if sign.kind and not sign.has_ended), None)
    dead = next((sign for sign in signs if sign.failure), None)
    if dead and (begun is None or dead.modified > begun.modified - SAME_RUN_SECONDS):
        return "crashed", f"the job {dead.failure}, as {dead.path.name} says"
    if begun is None:
        has_output = any(sign.kind in CODES for sign in signs)
        stalled = next((sign for sign in signs if sign.startup_failure and not has_output), None)
        if stalled:
            return "crashed", f"the job {stalled.startup_failure}, as {stalled.path.name} shows"
        return "waiting", ""
    if time.time() - begun.modified > 3600 * MAX_SILENT_HOURS:
        note = f"{begun.path.name} stops before its end, and is over {MAX_SILENT_HOURS} hours old"
        return "crashed", note
    return "unfinished", f"{begun.path.name} stops before its end"


def _kind_by_name(name: str) -> str | None:
    if name.startswith(("OUTCAR", "vasprun")):  # even while they are empty
        return "vasp-out" if "OUTCAR" in name else "vasp-xml"
    if name.endswith((".pwo", ".castep")):
        return "espresso-out" if name.endswith(".pwo") else "castep-castep"
    return SUFFIXES.get(Path(name).suffix)


def _head_and_tail(path: Path) -> tuple[bytes, bytes]:
    with path.open("rb") as file:
        head = file.read(EDGE_BYTES)
        if not head.startswith(b"\x1f\x8b"):
            file.seek(max(path.stat().st_size - EDGE_BYTES, 0))
            return head, file.read(EDGE_BYTES)
    head = tail = b""
    try:
        with gzip.open(path) as stream:
            while block := stream.read(EDGE_BYTES):
                head, tail = head or block, (tail + block)[-EDGE_BYTES:]
    except (EOFError, OSError, zlib.error):  # a half-written archive
        return head, b""
    return head, tail
