"""One call of `search` on its folder, or of `suggest` on its table."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from invariant_gp.atomistic.codes.inputs import own_format
from invariant_gp.atomistic.codes.templates import needed_files
from invariant_gp.atomistic.folders import commands, glance, settings
from invariant_gp.atomistic.folders.campaign import Campaign as Campaign
from invariant_gp.atomistic.folders.commands import calculator_from as calculator_from
from invariant_gp.atomistic.folders.problems import as_setting, needs_system
from invariant_gp.atomistic.spaces.seeds import read_seeds
from invariant_gp.cli import findings, status
from invariant_gp.cli.console import progress
from invariant_gp.cli.options import Report
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.running.loop import Workers
from invariant_gp.optimize.running.stores import Entry
from invariant_gp.optimize.running.table import next_rows as next_rows


def open_campaign(
    folder: Path,
    problem: dict[str, Any],
    files: dict[str, Path],
    calculator: Any,
    starts: list[Path],
    **choices: Any,
) -> Campaign:
    """Start a search, or resume the one in the folder. `choices` other than None are saved.

    All inputs are checked before the settings are written.
    """
    structure = files.get("structure")
    with settings.trying_inputs(folder):
        problem = problem | {role: settings.keep_copy(path, folder) for role, path in files.items()}
        if choices["template"]:
            choices["template"] = settings.keep_template(needed_files(choices["template"]), folder)
        choices["seeds"] = [as_setting(atoms) for atoms in read_seeds(choices["seeds"])] or None
        file_format = own_format(structure) if structure else "vasp"
        is_system = needs_system(problem, choices)
        known = settings.settings_for(folder, problem, format=file_format, is_system=is_system)
        known |= {name: value for name, value in choices.items() if value is not None}
        known["home"] = str(structure.resolve().parent if structure else Path.cwd())
        campaign = Campaign(folder, known)
        campaign.problem.optimizer()  # building the optimizer validates the choices
        campaign.for_others = calculator is None
        if campaign.for_others:
            campaign.check_inputs()
        earlier = [found for path in starts for found in campaign.space._calculations_in(path)]
        if choices["baseline"]:
            campaign.problem.learn_baseline(progress)
    glance.forget(folder)
    settings.write_settings(folder, known)
    if earlier:
        campaign.add_earlier(earlier)
    return campaign


def top_up(campaign: Campaign, count: int, budget: int, submit: str | None, request: str) -> Report:
    """Write new folders until `count` are under way, and submit them if `submit` is given."""
    folder, campaign.submits = campaign.folder, bool(submit)
    seen, loop = glance.endings(folder), campaign.loop(budget)
    best, converged = loop.optimizer.best_value, loop.optimizer.converged
    has_best = campaign.space._has_best and not math.isnan(best)
    found = glance.Status(findings.states_of(loop.entries), best if has_best else None, converged)
    written = [entry.place for entry in loop.hand_out(count)]
    seen |= {path.name: glance.ending(path) for path in written}  # before any job can run there
    if submit:
        written = [
            entry.place for entry in loop.elsewhere if (entry.place / glance.UNSENT).exists()
        ]
        for path in written:
            progress(f"{path}: {commands.submit(submit, path)}")
    after = found._replace(folders=found.folders | {path.name: ("waiting", "") for path in written})
    glance.remember(folder, request, seen, after)
    return status.report_status(folder, found, list(map(str, written)), bool(submit))


def calculate(campaign: Campaign, code: Any, budget: int) -> Report:
    """Run the search to its end with a calculator."""
    job = campaign.space.job(code, parallel=False)  # it remembers which properties the code lacks
    campaign.loop(budget).run(Workers(partial(commands.calculate_in, job, code)), _print_evaluation)
    return findings.report_search(campaign)


def run(campaign: Campaign, command: str, count: int, budget: int) -> Report:
    """Run the search to its end with the user's command, `count` folders at a time."""
    with ThreadPoolExecutor(count) as executor:
        loop = campaign.loop(budget)
        loop.run(Workers(partial(commands.run_in, command), executor), _print_evaluation)
    return findings.report_search(campaign)


def _print_evaluation(entry: Entry, evaluation: Evaluation) -> None:
    progress(f"{entry.place}: {evaluation.error or f'{evaluation.value:.4f} eV'}")
