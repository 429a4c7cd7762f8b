"""Data, timing and the page that holds the results."""

import json
import logging
import os
import re
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch

import invariant_gp as igp

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
QUICK = "--quick" in sys.argv
RESULTS = Path(
    os.environ.get("BENCHMARK_RESULTS", ROOT / "build" / ("quick" if QUICK else "benchmarks"))
)
FIELDS = {
    "NaCl": "NaCl_prim.CHGCAR.gz",
    "Fe": "Fe_bcc_prim_spin.CHGCAR",
    "Si": "Si_distorted_Imma.CHGCAR",
    "graphite": "graphite_spin.ELFCAR.gz",
    "GaN": "GaN_wurtzite.LOCPOT.gz",
    "Ni": "Ni_noncollinear.CHGCAR",
    "Ti": "Ti_hcp.xsf",
    "MgO slab": "MgO_slab_endpoint.cube",
}


def real_data(name):
    if "INVARIANT_GP_REAL_DATA" not in os.environ:
        raise SystemExit("Set INVARIANT_GP_REAL_DATA to the folder that docs/benchmarks.md lists.")
    return Path(os.environ["INVARIANT_GP_REAL_DATA"]) / name


def real_field(name, **options):
    return igp.read_field(real_data("fields") / FIELDS.get(name, name), **options)


def timed(*functions, repeats=5, summary=statistics.median):
    """The seconds of each function. They take turns, so that drift affects all alike."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, record in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            record.append(time.perf_counter() - start)
    return [summary(record) for record in times]


def apart(function, arguments):
    """Make each call in a process of its own, so that `peak_memory` is that call's."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(function, arguments))


def peak_memory():
    """The most memory that this process has held, in GiB. This needs Linux."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def in_own_process(*arguments):
    """The seconds and the peak GiB of a command, with its start."""
    code = (
        "import resource, subprocess, sys, time; started = time.monotonic();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print([time.monotonic() - started, resource.getrusage(-1).ru_maxrss / 2**20])"
    )
    command = [sys.executable, "-c", "from invariant_gp.cli import main; main()", *arguments]
    return json.loads(subprocess.check_output([sys.executable, "-c", code, *map(str, command)]))


def percent(share):
    """To two digits, and without an exponent above 100%."""
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g}%"


def publish(name, header, rows):
    """Print a table, and put it between its two markers on the page."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n", flush=True)
    if QUICK:
        return
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    page, count = re.subn(
        pattern, lambda found: f"{found[1]}\n{table}\n\n{found[2]}", PAGE.read_text(), flags=re.S
    )
    if count != 1:
        raise ValueError(f"{PAGE} needs exactly one marker for {name}.")
    PAGE.write_text(page)


def kept(*key, compute=None):
    """A JSON result that is computed once, so that a long benchmark can be stopped and resumed.

    Without `compute`, a missing result is None. Delete build/benchmarks to start afresh.
    """
    path = RESULTS.joinpath(*(re.sub(r"[^\w.]+", "_", str(part)) for part in key))
    if not path.exists() and compute is not None:
        text = json.dumps(compute())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        print(*key, text[:100], sep=" | ", flush=True)
    return json.loads(path.read_text()) if path.exists() else None


def chosen(problems, quick):
    """All problems, or for the quick tier the first."""
    return list(problems)[: 1 if quick else None]


def gain_row(gains, held_out, width, name="the best peer"):
    """A table's last row: the median and the least gain on the held-out problems."""
    found = [gain for problem, gain in gains.items() if problem in held_out]
    text = f"median {statistics.median(found):.1f}, least {min(found):.1f}" if found else ""
    return [f"*Held out: times fewer than {name}*", text, *[""] * (width - 2)]


def quieten():
    """One thread, and no messages."""
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore")
    logging.getLogger("invariant_gp").setLevel(logging.ERROR)


def main(compute, report):
    """Run what is not kept yet, and write the tables. The quick tier only prints them."""
    quieten()
    if "--report" not in sys.argv:
        compute(QUICK)
    report()
