"""`invariant-gp search`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from invariant_gp import cli
from invariant_gp.cli import options
from invariant_gp.cli.options import Report
from invariant_gp.support.files import exclusive

# Each of these options goes with some kinds of search only.
KINDS_OF_OPTION = {
    "gap": ["stacking"],
    "cut": ["stacking"],
    "pressure": ["crystal"],
    "bound": ["crystal"],
    "relax": ["adsorbate", "interstitial", "stacking"],
}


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
    given = {
        "gap": gap,
        "cut": cut is not None,
        "pressure": pressure,
        "bound": bound,
        "relax": relax,
    }
    for name, allowed in KINDS_OF_OPTION.items():
        if given[name] and chosen[0] not in allowed:
            raise ValueError(f"--{name} goes with --{' or --'.join(allowed)} only.")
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
    with exclusive(folder / "search"):
        campaign = cli.searching.Campaign.open(folder, problem, files, **choices)
        if start:
            campaign.add_earlier(start)
        if calculator:
            return cli.searching.calculate(campaign, calculator, budget)
        return cli.searching.top_up(campaign, count, budget)
