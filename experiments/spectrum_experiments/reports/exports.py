"""The overall scores in the forms that papers need: arrays for rliable, and LaTeX."""

import json

from spectrum_experiments.reports import latex
from spectrum_experiments.reports.listings import Listing
from spectrum_experiments.reports.markets import market_listing
from spectrum_experiments.reports.overview import overview, paper_listings, ranking_listing, task_listing
from spectrum_experiments.reports.versus import lead_listing, score_listing, versus
from spectrum_experiments.scoring.results import Results


def as_arrays(results: Results) -> str:
    found = overview(results)
    budgets = [
        {"steps": summary.steps, "scores": {one.name: one.scores for one in summary.contenders}}
        for summary in found.summaries
    ]
    return json.dumps({"format": "spectrum-gym-scores", "version": 1, "tasks": list(found.tags), "budgets": budgets})


def as_latex(results: Results) -> str:
    """The tables need no package."""
    return "\n".join(map(latex.table, main_listings(results)))


def main_listings(results: Results) -> list[Listing]:
    """The tables that cover all tasks."""
    if compared := versus(results):
        return [score_listing(compared), lead_listing(compared)]
    found = overview(results)
    rankings = [ranking_listing(found, summary) for summary in found.summaries]
    if by_task := market_listing(results):
        return [by_task, *rankings]
    return [*rankings, *paper_listings(found), *(task_listing(results, found, one) for one in found.summaries)]
