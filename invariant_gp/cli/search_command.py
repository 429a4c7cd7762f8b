"""`invariant-gp search`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report

if TYPE_CHECKING:
    from invariant_gp.cli.campaign import Campaign


def search(
    structure: Annotated[Path, Argument(help="The slab, host or crystal.")],
    adsorbate: Annotated[
        str | None, Option(help="Place this on the slab: an element, a small molecule, or a file.")
    ] = None,
    interstitial: Annotated[str | None, Option(help="Place this element in the host.")] = None,
    stacking: Annotated[bool, Option("--stacking", help="Slide the slab's upper half.")] = False,
    crystal: Annotated[
        bool, Option("--crystal", help="Vary the free lattice and Wyckoff parameters.")
    ] = False,
    folder: Annotated[Path, Option(help="Where the search lives.")] = Path("search"),
    count: Annotated[
        int, Option("--count", "-n", help="How many calculations to keep waiting.", min=1)
    ] = 1,
    file_format: Annotated[
        str | None,
        Option("--format", help="ASE's name for the structures' format. [default: vasp]"),
    ] = None,
    explore: Annotated[
        bool, Option("--explore", help="Learn the barriers too, not only the lowest point.")
    ] = False,
    tolerance: Annotated[
        float | None, Option(help="Stop at this, in eV; by default one that suits the search.")
    ] = None,
    budget: Annotated[int, Option(help="The most calculations in all.", min=1)] = 40,
    calculator: Annotated[
        str | None, Option(help="Run the loop here: ASE's name, as in 'emt', or 'module:function'.")
    ] = None,
    start: Annotated[
        Path | None, Option(help="A trajectory or ASE database of finished calculations.")
    ] = None,
    relax: Annotated[bool, Option("--relax", help="The free atoms relax at each point.")] = False,
    gap: Annotated[bool, Option("--gap", help="Search a stacking's gap too.")] = False,
    cut: Annotated[float | None, Option(help="The height above which a stacking slides.")] = None,
    pressure: Annotated[float, Option(help="On a crystal, in GPa.")] = 0.0,
    bound: Annotated[
        list[str] | None, Option(help="A crystal's length or angle, as in 'a=3:4'. Repeatable.")
    ] = None,
    symprec: Annotated[float | None, Option(help="Tolerance for symmetry, in angstroms.")] = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> Report:
    """Collect finished calculations, and write the next structures into numbered folders."""
    kinds = {
        "adsorbate": adsorbate,
        "interstitial": interstitial,
        "stacking": stacking,
        "crystal": crystal,
    }
    if len(chosen := [kind for kind, value in kinds.items() if value]) != 1:
        raise ValueError(
            "Say what to vary: one of --adsorbate, --interstitial, --stacking, --crystal."
        )
    if (
        crystal
        and relax
        or (gap or cut is not None)
        and not stacking
        or (pressure or bound)
        and not crystal
    ):
        raise ValueError(
            "--gap and --cut go with --stacking only, --pressure and --bound with --crystal only, "
            "and --relax with all but --crystal."
        )
    if not structure.is_file():
        raise FileNotFoundError(f"There is no file {structure}.")
    guest, files = adsorbate or interstitial, {"structure": structure}
    if guest and Path(guest).is_file():
        files["guest"] = Path(guest)
    problem = {"vary": chosen[0], "guest": guest, "relax": relax, "gap": gap, "cut": cut}
    problem |= {"pressure": pressure, "symprec": symprec}
    problem["bounds"] = {
        name: list(ends) for name, ends in map(cli.arguments.bound_from, bound or [])
    }  # type: ignore[assignment]
    choices = {
        "format": file_format,
        "explore": explore or None,
        "tolerance": tolerance,
        "seed": seed,
    }

    folder.mkdir(parents=True, exist_ok=True)
    with cli.campaign.exclusive(folder / "search"):
        campaign = cli.campaign.Campaign.open(folder, problem, files, **choices)
        if start:
            campaign.add_earlier(start)
        if calculator:
            _calculate(campaign, cli.campaign.calculator_from(calculator), budget)
            return cli.findings.of_search(campaign)
        return _top_up(campaign, count, budget)


def _top_up(campaign: Campaign, count: int, budget: int) -> Report:
    jobs = campaign.jobs()
    optimizer = campaign.optimizer(jobs)
    underway = sum(job.state in ("waiting", "unfinished") for job in jobs)
    wanted = 0 if optimizer.converged else min(count - underway, budget - len(jobs))
    written = [
        str(campaign.add_job(optimizer.ask(), for_others=True).folder) for _ in range(wanted)
    ]

    facts, lines = cli.findings.of_jobs(jobs)
    best = None if math.isnan(optimizer.best_value) else optimizer.best_value
    lines += [] if best is None else [f"Lowest energy so far: {best:.4f} eV"]
    if written:
        lines.append(f"Run your code in {', '.join(written)}, then give this command again.")
    elif optimizer.converged or not underway:
        reason = "The search has converged" if optimizer.converged else "The --budget is spent"
        lines.append(f"{reason}. See `invariant-gp report {campaign.folder}`.")
    else:
        lines.append(f"Nothing new while {underway} are under way. Raise --count for more.")
    return Report(
        facts | {"best": best, "converged": optimizer.converged, "written": written}, lines
    )


def _calculate(campaign: Campaign, calculator: Any, budget: int) -> None:
    jobs = campaign.jobs()
    optimizer, total = campaign.optimizer(jobs), len(jobs)
    waiting = [job for job in jobs if job.state == "waiting"]
    while waiting or total < budget and not optimizer.converged:
        if not waiting:
            waiting, total = [campaign.add_job(optimizer.ask(), for_others=False)], total + 1
        job = waiting.pop(0)
        evaluation = campaign.calculate(
            job, calculator, may_fail=not math.isnan(optimizer.best_value)
        )
        optimizer.record(evaluation)
        cli.output.progress(f"{job.folder}: {evaluation.error or f'{evaluation.value:.4f} eV'}")
