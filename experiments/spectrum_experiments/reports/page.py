"""The self-contained report page."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from importlib import resources
from typing import Any, NamedTuple

import jinja2

from spectrum_experiments.reports import overview
from spectrum_experiments.reports.charts import profiles
from spectrum_experiments.reports.colours import agent_colours
from spectrum_experiments.reports.comparisons import comparison_listing
from spectrum_experiments.reports.listings import Listing, legend, provenance, scenario_listing
from spectrum_experiments.reports.loss_pictures import draw_losses
from spectrum_experiments.reports.markets import market_listing
from spectrum_experiments.reports.outputs import Outputs
from spectrum_experiments.reports.plots import COLOURS, draw, printable
from spectrum_experiments.reports.task_figures import task_figures
from spectrum_experiments.reports.versus import lead_listing, score_listing, versus
from spectrum_experiments.reports.versus_picture import draw_versus
from spectrum_experiments.scoring.results import Benchmark, Ranking, Results, Summary


class _Picture(NamedTuple):
    title: str
    draw: Callable[[], bytes]


def as_page(results: Results, outputs: Outputs | None = None) -> str:
    """With `outputs`, a picture that cannot be drawn leaves its error there, and a line in the page that says so."""

    def data_url(picture: _Picture) -> str | None:
        with outputs.attempt(f"the page's picture {picture.title!r}") if outputs else nullcontext():
            return "data:image/svg+xml;base64," + base64.b64encode(picture.draw()).decode()
        return None

    source = resources.files("spectrum_experiments.reports").joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    found, colours = overview.overview(results), agent_colours(results)
    sections = [
        (_note_beside_score(scenario_listing(name, ranking)), list(_pictures(ranking, colours, results.entered)))
        for name, ranking in results.scenarios.items()
    ]
    compared, comparison = versus(results), None
    if compared:
        picture = _Picture("Score against steps", partial(draw_versus, compared, colours, results.entered, "svg"))
        comparison = {"picture": picture, "listings": [score_listing(compared), lead_listing(compared)]}
    summaries = () if compared else reversed(found.summaries)
    return template.render(
        results=results,
        data_url=data_url,
        colours=colours,
        legend=legend(results),
        provenance=provenance(results),
        markets=market_listing(results),
        comparison=comparison,
        overviews=[_overview(results, found, summary, colours) for summary in summaries],
        comparisons=[*overview.paper_listings(found), *map(comparison_listing, results.comparisons)],
        tags=found.tags,
        anchors={name: f"table-{number}" for number, name in enumerate(results.scenarios, 1)},
        sections=sections,
    )


def _overview(results: Results, found: Benchmark, summary: Summary, colours: Mapping[str, str]) -> dict[str, Any]:
    """Outside a benchmark, the page already has the scores by task, and there are no tags."""
    return {
        "ranking": overview.ranking_listing(found, summary),
        "profiles": _Picture("Performance profiles", partial(draw, profiles(summary, colours), "svg", small=True)),
        "tasks": overview.task_listing(results, found, summary) if results.benchmark else None,
        "tags": overview.tag_listing(summary, results.entered) if results.benchmark else None,
        "duels": overview.duel_listing(summary, results.entered),
    }


def _pictures(ranking: Ranking, colours: Mapping[str, str], entered: Sequence[str]) -> Iterator[_Picture]:
    for figure in task_figures(ranking, colours, entered):
        yield _Picture(figure.title, partial(draw, figure, "svg", small=True))
    for row in ranking.rows:
        if row.losses:
            title = f"Where {row.agent} loses"
            colour = colours.get(row.entrant, COLOURS[1])
            yield _Picture(title, partial(draw_losses, row.losses, printable(title), "svg", colour=colour))


def _note_beside_score(listing: Listing) -> Listing:
    """So that no screen shows a score without the word that it is infeasible."""
    order = list(range(len(listing.header)))
    return listing.columns([*order[:3], order[-1], *order[3:-1]]) if "note" in listing.header[3:] else listing
