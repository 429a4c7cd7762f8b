"""One call of `search` on its folder, or of `suggest` on its table."""

import math

from invariant_gp.cli import findings
from invariant_gp.cli.options import Report
from invariant_gp.cli.output import progress
from invariant_gp.running.campaign import Campaign as Campaign
from invariant_gp.running.campaign import calculator_from, in_folder
from invariant_gp.running.loop import Workers
from invariant_gp.running.stores import Entry
from invariant_gp.running.table import next_rows as next_rows
from invariant_gp.spaces.evaluations import Evaluation


def top_up(campaign: Campaign, count: int, budget: int) -> Report:
    """Write new folders until `count` are under way."""
    loop = campaign.loop(budget)
    optimizer, underway = loop.optimizer, len(loop.elsewhere)
    converged = optimizer.converged
    written = [str(entry.place) for entry in loop.hand_out(count)]

    facts, lines = findings.of_jobs(loop.entries)
    best = None if math.isnan(optimizer.best_value) else optimizer.best_value
    lines += [] if best is None else [f"Lowest energy so far: {best:.4f} eV"]
    if written:
        lines.append(f"Run your code in {', '.join(written)}, then give this command again.")
    elif converged or not underway:
        reason = "The search has converged" if converged else "The --budget is spent"
        lines.append(f"{reason}. See `invariant-gp report {campaign.folder}`.")
    else:
        lines.append(f"Nothing new while {underway} are under way. Raise --count for more.")
    return Report(facts | {"best": best, "converged": converged, "written": written}, lines)


def calculate(campaign: Campaign, calculator: str, budget: int) -> Report:
    """Run the search to its end with a calculator."""
    campaign.for_others = False
    job = in_folder(campaign.space, calculator_from(calculator))
    campaign.loop(budget).run(Workers(job), _show)
    return findings.of_search(campaign)


def _show(entry: Entry, evaluation: Evaluation) -> None:
    progress(f"{entry.place}: {evaluation.error or f'{evaluation.value:.4f} eV'}")
