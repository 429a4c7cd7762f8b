"""`invariant-gp search`."""

import hashlib
import re
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from invariant_gp import cli
from invariant_gp.atomistic.folders import glance
from invariant_gp.atomistic.folders.settings import SETTINGS
from invariant_gp.cli import status
from invariant_gp.cli.options import Json, Report, Seed
from invariant_gp.support.files import exclusive

KINDS = "adsorbate", "interstitial", "vacancy", "hop", "stacking", "crystal", "formula"
DEFAULT_BUDGET = 40  # calculations, for any search but one with --formula
BUDGET_PER_END_MEMBER = 100  # calculations for one formula, or per end member of a chemical system
# Each of these options goes with some kinds of search only.
KINDS_OF_OPTION = {
    "gap": ["stacking"],
    "cut": ["stacking"],
    "pressure": ["crystal", "formula"],
    "max_atoms": ["formula"],
    "groups": ["formula"],
    "seed_structure": ["formula"],
    "window": ["formula"],
    "baseline": ["formula"],
    "bound": ["crystal"],
    "flexible": ["adsorbate", "interstitial", "stacking", "vacancy", "hop", "crystal"],
    "relax": ["adsorbate", "interstitial", "stacking"],
}


def search(
    structure: Annotated[
        Path | None,
        Argument(help="The slab, host or crystal. With --formula, an input file to imitate."),
    ] = None,
    adsorbate: Annotated[
        str | None, Option(help="Place this on the slab: an element, a small molecule, or a file.")
    ] = None,
    interstitial: Annotated[str | None, Option(help="Place this element in the host.")] = None,
    vacancy: Annotated[
        str | None, Option(help="Take an atom out of the host: an element, or an index from 0.")
    ] = None,
    hop: Annotated[Path | None, Option(help="The final structure of a hop, as for NEB.")] = None,
    stacking: Annotated[bool, Option("--stacking", help="Slide the slab's upper half.")] = False,
    crystal: Annotated[
        bool, Option("--crystal", help="Vary the free lattice and Wyckoff parameters.")
    ] = False,
    folder: Annotated[Path, Option(help="The folder of the search.")] = Path("search"),
    count: Annotated[
        int, Option("--count", "-n", help="How many calculations to keep under way.", min=1)
    ] = 1,
    file_format: Annotated[
        str | None,
        Option(
            "--format",
            help="ASE's name for the inputs' format. [default: the structure's own, or vasp]",
        ),
    ] = None,
    explore: Annotated[
        bool, Option("--explore", help="Learn the barriers too, not only the lowest point.")
    ] = False,
    tolerance: Annotated[
        float | None, Option(help="The convergence tolerance in eV; the default suits the search.")
    ] = None,
    budget: Annotated[
        int | None,
        Option(
            help="The most calculations in all. [default: 40; with --formula, 100 per end member]",
            min=1,
        ),
    ] = None,
    calculator: Annotated[
        str | None,
        Option(
            help="Run the whole search with this ASE calculator: 'emt', say, or 'module:function'."
        ),
    ] = None,
    run: Annotated[
        str | None, Option(help="Run this shell command in each folder, until converged.")
    ] = None,
    submit: Annotated[
        str | None, Option(help="Hand each new folder to a queue with this command, and return.")
    ] = None,
    template: Annotated[
        Path | None, Option(help="A folder of files for each calculation: INCAR, POTCAR, a script.")
    ] = None,
    start: Annotated[
        list[Path] | None,
        Option(help="Finished calculations: a trajectory, database, log or search. Repeatable."),
    ] = None,
    flexible: Annotated[
        bool, Option("--flexible", help="All free atoms relax, from single-point calculations.")
    ] = False,
    fmax: Annotated[
        float | None, Option(help="The largest force on a relaxed structure. [default: 0.05]")
    ] = None,
    reference: Annotated[
        float | None,
        Option(help="The clean host's energy plus the guest's chemical potential, in eV."),
    ] = None,
    relax: Annotated[bool, Option("--relax", help="Your code relaxes each point.")] = False,
    gap: Annotated[
        bool, Option("--gap", help="With --stacking, also vary the gap between the halves.")
    ] = False,
    cut: Annotated[
        float | None, Option(help="With --stacking, the atoms above this height slide.")
    ] = None,
    pressure: Annotated[
        str | None, Option(help="The pressure in GPa. With --formula also a range, as in 0:50.")
    ] = None,
    bound: Annotated[
        list[str] | None,
        Option(help="The range of a cell length or angle, as in 'a=3:4'. Repeatable."),
    ] = None,
    symprec: Annotated[float | None, Option(help="Tolerance for symmetry, in angstroms.")] = None,
    seed: Seed = 0,
    json: Json = False,
    formula: Annotated[
        str | None,
        Option(help="Find the structure of a formula such as Al2O3, or the hull of Li-Al."),
    ] = None,
    max_atoms: Annotated[
        int | None,
        Option(help="The most atoms in a formula's primitive cell. [default: 12]", min=1),
    ] = None,
    groups: Annotated[
        str | None, Option(help="The space groups of a formula's candidates, as in '62,Fm-3m'.")
    ] = None,
    seed_structure: Annotated[
        list[Path] | None,
        Option(help="A known structure or prototype to try, or a folder of them. Repeatable."),
    ] = None,
    window: Annotated[
        float | None, Option(help="Also find the phases within this many eV per atom of the hull.")
    ] = None,
    baseline: Annotated[
        str | None, Option(help="A cheap calculator to search first, named as for --calculator.")
    ] = None,
) -> Report:
    """Collect finished calculations, and write the next structures into numbered folders."""
    options = Namespace(**locals())
    options.pressure = _pressure_from(pressure or "0", may_vary=bool(formula))
    _check(options)
    # The formula is not parsed here, since a call that only reports must not load ASE.
    end_members = re.split("[-–]", formula) if formula else []
    default_budget = BUDGET_PER_END_MEMBER * len(end_members) if formula else DEFAULT_BUDGET
    request, budget = _request_digest(options), budget or default_budget
    if unchanged := glance.unchanged_status(folder, request):
        return status.report_status(folder, unchanged, [])
    code = cli.searching.calculator_from(calculator) if calculator else None
    with _working_in(folder):
        choices = {"format": file_format, "explore": explore or None, "template": template}
        choices |= {"tolerance": tolerance, "fmax": fmax, "seed": seed, "reference": reference}  # type: ignore[dict-item]
        choices |= {"seeds": seed_structure or [], "window": window, "baseline": baseline}  # type: ignore[dict-item]
        campaign = cli.searching.open_campaign(
            folder, _problem(options), _files(options), code, start or [], **choices
        )
        if calculator:
            return cli.searching.calculate(campaign, code, budget)
        if run:
            return cli.searching.run(campaign, run, count, budget)
        return cli.searching.top_up(campaign, count, budget, submit, request)


def _pressure_from(text: str, may_vary: bool) -> float | list[float]:
    with suppress(ValueError):
        ends = [float(end) for end in text.split(":")]
        if len(ends) <= 1 + may_vary:
            return ends if len(ends) > 1 else ends[0]
    raise ValueError(f"--pressure takes GPa, or with --formula a range as in 0:50; got {text!r}.")


def _kinds(options: Namespace) -> list[str]:
    return [kind for kind in KINDS if getattr(options, kind)]


def _check(options: Namespace) -> None:
    if len(kinds := _kinds(options)) != 1:
        raise ValueError(f"Say what to vary: one of --{', --'.join(KINDS)}.")
    if not options.structure and not options.formula:
        raise ValueError("Give the file of the slab, host or crystal; or a --formula.")
    for name, allowed in KINDS_OF_OPTION.items():
        is_given = options.cut is not None if name == "cut" else getattr(options, name)
        if is_given and kinds[0] not in allowed:
            raise ValueError(
                f"--{name.replace('_', '-')} goes with --{' or --'.join(allowed)} only."
            )
    if sum(map(bool, [options.calculator, options.run, options.submit])) > 1:
        raise ValueError("Give only one of --calculator, --run and --submit.")
    for path in _files(options).values():
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}.")


def _problem(options: Namespace) -> dict[str, object]:
    """The options that define the search, and so cannot change once its folder exists."""
    bounds = dict(map(cli.arguments.bound_from, options.bound or []))
    problem = {"vary": _kinds(options)[0], "guest": options.adsorbate or options.interstitial}
    problem["bounds"] = {name: list(ends) for name, ends in bounds.items()}
    names = "flexible", "vacancy", "relax", "gap", "cut", "pressure", "symprec"
    problem |= {name: getattr(options, name) for name in names}
    if options.formula:
        problem |= {name: getattr(options, name) for name in ("formula", "max_atoms", "groups")}
    return problem


def _files(options: Namespace) -> dict[str, Path]:
    guest = Path(options.adsorbate or options.interstitial or "")
    in_template = Path(options.template or "", "POSCAR")
    files = {
        "structure": options.structure
        or (options.template and in_template.is_file() and in_template),
        "guest": guest.is_file() and guest,
        "final": options.hop,
    }
    return {role: path for role, path in files.items() if path}


def _request_digest(options: Namespace) -> str:
    """A digest of the options and of the state of the files that they name."""
    paths = [*_files(options).values(), *(options.start or [])]
    paths += options.seed_structure or []
    paths += sorted(options.template.glob("*")) if options.template else []
    stamps = [(path.stat().st_mtime, path.stat().st_size) for path in paths if path.exists()]
    return hashlib.sha256(repr([vars(options) | {"json": None}, stamps]).encode()).hexdigest()


@contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    """Lock a folder. If it was created here and the search is refused, it is removed again."""
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    with exclusive(folder / "search"):
        try:
            yield
        finally:
            if new and not (folder / SETTINGS).exists():
                shutil.rmtree(folder, ignore_errors=True)
                for parent in new[1:]:
                    with suppress(OSError):  # it stays if another search has begun there
                        parent.rmdir()
