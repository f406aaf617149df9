"""The files that a leaderboard writes: JSON, CSV, Markdown and the page."""

import csv
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

from spectrum_experiments.reports import markdown
from spectrum_experiments.reports.charts import draw_ranking
from spectrum_experiments.reports.colours import agent_colours
from spectrum_experiments.reports.comparisons import comparison_listing
from spectrum_experiments.reports.exports import as_arrays, as_latex, main_listings
from spectrum_experiments.reports.json_text import json_text
from spectrum_experiments.reports.listings import legend, provenance, scenario_listing
from spectrum_experiments.reports.outputs import Outputs
from spectrum_experiments.reports.overview import overview
from spectrum_experiments.reports.versus import versus
from spectrum_experiments.reports.versus_picture import draw_versus
from spectrum_experiments.scoring.results import RESULTS, Results

FILES = (RESULTS, "results.csv", "results.md", "index.html", "results.tex", "scores.json", "ranking.png")

_PLAIN = ("agent", "rank", "tied", "score", "value", "exact", "exact_score", "difference", "feasible", "informed")
_INTERVALS = ("score_ci", "ci", "difference_ci")
_COSTS = ("episodes", "steps", "seconds", "error", "unranked", "metered", "worst_tenth", "budget")
_TIGHTEST = ("tightest_metric", "tightest_use", "tightest_limit")
_LATER = ("episode_score", "training_score")


def write_reports(results: Results, folder: Path) -> Outputs:
    """Write all that can be written. The caller must `finish` what is returned."""
    from spectrum_experiments.reports.page import as_page

    outputs = Outputs()
    page = partial(as_page, outputs=outputs)
    views: list[Callable[[Results], str]] = [as_json, as_csv, as_markdown, page, as_latex, as_arrays]
    for name, view in zip(FILES[:-1], views, strict=True):
        outputs.write(folder / name, partial(view, results))
    picture = folder / FILES[-1]
    with outputs.attempt(str(picture)):
        if overview(results).summaries:
            outputs.write(picture, partial(as_picture, results))
    return outputs


def as_json(results: Results) -> str:
    return json_text(results.to_json())


def as_picture(results: Results) -> bytes:
    if compared := versus(results):
        return draw_versus(compared, agent_colours(results), results.entered, "png")
    found = overview(results)
    return draw_ranking(found, found.summaries, agent_colours(results), results.entered, "png")


def as_csv(results: Results) -> str:
    """One line a row, with the seeds' mean of each metric that has a limit anywhere, and the worst seed's tightest."""
    rows = [(name, row) for name, ranking in results.scenarios.items() for row in ranking.rows]
    limited = list(dict.fromkeys(metric for _, row in rows for metric in row.limits or ()))
    text = io.StringIO()
    writer = csv.writer(text)
    ends = [f"{field}_{end}" for field in _INTERVALS for end in ("low", "high")]
    costs = [f"training_cost_{metric}" for metric in limited]
    writer.writerow(map(inert, ["scenario", *_PLAIN, *ends, *_COSTS, *limited, *_TIGHTEST, *_LATER, *costs]))
    for name, row in rows:
        cells = [name, *(getattr(row, field) for field in _PLAIN)]
        cells += [end for field in _INTERVALS for end in getattr(row, field) or (None, None)]
        cells += [*(getattr(row, field) for field in _COSTS), *((row.metrics or {}).get(m) for m in limited)]
        cells += row.tightest or [None] * len(_TIGHTEST)
        cells += [*(getattr(row, field) for field in _LATER), *(row.training_costs.get(m) for m in limited)]
        writer.writerow(map(inert, cells))
    return text.getvalue()


def as_markdown(results: Results) -> str:
    parts = [
        f"# {_title(results)}",
        markdown.code_block(results.command),
        markdown.text(provenance(results)),
        legend(results),
    ]
    parts += map(markdown.text, results.notes)
    listings = [*main_listings(results), *map(comparison_listing, results.comparisons)]
    for listing in [*listings, *(scenario_listing(*item) for item in results.scenarios.items())]:
        parts += [f"## {markdown.text(listing.title)}", markdown.text(listing.caption)]
        parts.append(markdown.table(listing.header, [[cell.text for cell in row] for row in listing.rows]))
    return "\n\n".join(parts) + "\n"


def _title(results: Results) -> str:
    if found := results.benchmark:
        return f"Benchmark, version {found.version}" if found.version else markdown.text(found.name)
    return "Leaderboard"


def inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula. A leading apostrophe keeps it text."""
    risky = isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell
