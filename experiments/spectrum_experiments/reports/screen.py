"""What a terminal shows of a leaderboard, in order. The result comes last, where it stays on the screen."""

from collections.abc import Iterator

from rich.cells import cell_len

from spectrum_experiments.reports.comparisons import comparison_listing, pairs_listing
from spectrum_experiments.reports.listings import Listing, legend, overall_listing, provenance, scenario_listing
from spectrum_experiments.reports.markets import market_listing
from spectrum_experiments.reports.overview import overview, paper_listings, ranking_listing, task_listing
from spectrum_experiments.reports.versus import lead_listing, score_listing, versus
from spectrum_experiments.scoring.results import Results
from spectrum_experiments.scoring.summary import PLANNERS
from spectrum_experiments.tasks.presets import PRESETS, SUPERSEDED

_MORE = "--details adds each task's table."
_MOST_PAIRS = 3
"""More pairs than this are shown task by task only on request."""
_MOST_TABLES = 3
"""A run of more scenarios than this shows their tables only on request."""


def screen(results: Results, details: bool, width: int) -> Iterator[Listing | str]:
    """Listings and paragraphs, for a screen of `width` columns. `details` adds all that is left out for brevity."""
    found, by_task, compared = overview(results), market_listing(results), versus(results)
    is_small = not results.benchmark and (len(results.scenarios) <= _MOST_TABLES or by_task is None)
    if details or is_small:
        yield from (scenario_listing(name, ranking) for name, ranking in results.scenarios.items())
        yield from (legend(results), provenance(results))
    else:
        yield from _failures(results)
        yield "Score 0 is selling nothing, and 1 is the reference. " * (by_task is None) + _MORE
    yield from results.notes
    if results.preset in PRESETS and PRESETS[results.preset].closed:
        yield SUPERSEDED
    yield ""
    if results.benchmark and not compared:
        for summary in found.summaries:
            shown = tuple(one for one in summary.contenders if details or one.name != PLANNERS)
            yield from _fitted(task_listing(results, found, summary.model_copy(update={"contenders": shown})), width)
    if details and by_task:
        yield overall_listing(results)
    if details or len(results.comparisons) <= _MOST_PAIRS:
        yield from map(comparison_listing, results.comparisons)
    else:
        yield pairs_listing(results.comparisons)
    yield from paper_listings(found)
    if details or (not compared and (results.benchmark or results.entered)):
        yield from (ranking_listing(found, summary) for summary in found.summaries)
    if compared:
        yield from _fitted(lead_listing(compared), width)
        yield from _fitted(score_listing(compared), width)
    elif by_task:
        yield from _fitted(by_task, width)


def _failures(results: Results) -> Iterator[str]:
    for name, ranking in results.scenarios.items():
        yield from (f"{row.agent} on {name}: failed: {row.error}" for row in ranking.rows if row.error is not None)


def _fitted(listing: Listing, width: int) -> Iterator[Listing]:
    """In as many parts as it takes, each with the first column. Only a heading may wrap, and only between words."""
    needs = [
        2 + max(map(cell_len, [*heading.split(), *(row[column].text for row in listing.rows)]))
        for column, heading in enumerate(listing.header)
    ]
    parts = [[0, 1]]
    for column in range(2, len(needs)):
        if sum(needs[i] for i in (*parts[-1], column)) - 2 > width:  # The last needs no gap after it.
            parts.append([0])
        parts[-1].append(column)
    for part in parts:
        yield listing.columns(part) if part is parts[0] else listing.columns(part)._replace(caption="continued")
