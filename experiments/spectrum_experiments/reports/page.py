"""The self-contained report page."""

import base64
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2
import numpy as np

from spectrum_baselines.core.suite import REFERENCE_NAMES
from spectrum_experiments.reports import overview
from spectrum_experiments.reports.charts import draw_ranking, profiles
from spectrum_experiments.reports.listings import legend, overall_listing, provenance, scenario_listing
from spectrum_experiments.reports.plots import Figure, draw
from spectrum_experiments.scoring.results import Benchmark, Ranking, Results, Row, Summary
from spectrum_experiments.tasks.benchmark import BUDGETS, row_name

_FLOOR = ("constant", *(row_name("constant", budget) for budget in reversed(BUDGETS)))
_POOLED, _ZIGZAG = 4, 0.1


def as_page(results: Results) -> str:
    source = resources.files("spectrum_experiments.reports").joinpath("page.html").read_text("utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    found = overview.overview(results)
    sections = [
        (scenario_listing(name, ranking), [(figure.title, _figure_url(figure)) for figure in _figures(ranking)])
        for name, ranking in results.scenarios.items()
    ]
    return template.render(
        results=results,
        legend=legend(results),
        provenance=provenance(results),
        overviews=[_overview(found, summary) for summary in reversed(found.summaries)],
        tags=found.tags,
        anchors={name: f"table-{number}" for number, name in enumerate(results.scenarios, 1)},
        played=None if results.benchmark else overall_listing(results),
        sections=sections,
    )


def _overview(found: Benchmark, summary: Summary) -> dict[str, Any]:
    return {
        "ranking": overview.ranking_listing(found, summary),
        "chart": _data_url(draw_ranking(found, [summary], "svg")),
        "tasks": overview.task_listing(found, summary),
        "profiles": _figure_url(profiles(summary)),
        "tags": overview.tag_listing(found, summary),
        "duels": overview.duel_listing(summary),
    }


def _figures(ranking: Ranking) -> Iterator[Figure]:
    by_budget: dict[int, list[Row]] = {}
    for row in ranking.rows:
        if row.curve and row.agent not in _FLOOR:
            budget = next((budget for budget in BUDGETS if row.agent.endswith(row_name("", budget))), 0)
            by_budget.setdefault(budget, []).append(row)
    yield from (_learning_curves(ranking, learners) for learners in by_budget.values())
    policies = {row.agent: row.policy for row in ranking.rows if row.policy}
    model = next((name for name in ("optimal", ranking.paper_agent) if name in policies), None)
    # Built-in baselines that have a policy to draw are all either informed or trivial.
    drawn = [row for row in ranking.rows if not row.informed and row.agent not in ("idle", "random", model, *_FLOOR)]
    for row in drawn:
        if row.policy and model:
            lines = {
                name: (policies[name].x, [float("nan") if y is None else y for y in policies[name].y])
                for name in (model, row.agent)
            }
            yield Figure("policy", f"{row.agent} beside {model}", row.policy.x_label, row.policy.y_label, lines)


def _learning_curves(ranking: Ranking, learners: list[Row]) -> Figure:
    learners = [_calmed(row) for row in learners]
    curves = {row.agent: ([x for x, _ in row.curve], [y for _, y in row.curve]) for row in learners}
    first, last = min(steps[0] for steps, _ in curves.values()), max(steps[-1] for steps, _ in curves.values())
    values = {row.agent: row.value if row.exact is None else row.exact for row in ranking.rows}
    floor = next((name for name in _FLOOR if name in values), "")
    levels = {REFERENCE_NAMES[ranking.kind or "exact"]: ranking.reference}
    levels |= {name: values.get(name) for name in (ranking.paper_agent, floor)}
    lines = {name: ([first, last], [level] * 2) for name, level in levels.items() if level is not None}
    # Early losses can be many times the optimum, and would flatten all the rest.
    top, idle = ranking.reference, values.get("idle")
    y_range = None
    if top is not None and idle is not None and min(min(y) for _, y in curves.values()) < idle - (top - idle) / 2:
        y_range = idle - (top - idle) / 2, top + (top - idle) / 4
    return Figure(
        "curves",
        "Learning curves, lowest to highest seed",
        "env steps (deep agents and searches still explore)",
        ranking.unit,
        lines | curves,
        log_x=last > 5 * min(steps[-1] for steps, _ in curves.values()),
        bands={row.agent: row.curve_band for row in learners},
        y_range=y_range,
        legend_below=True,
    )


def _calmed(row: Row) -> Row:
    """Where the second half of a curve zigzags, as under rare penalties, its points are averaged in fours."""
    points, edges = np.reshape(row.curve, (-1, 2)), np.array(row.curve_band)
    late = points[len(points) // 2 :, 1]
    if len(late) < 2 * _POOLED or np.abs(np.diff(late)).mean() <= _ZIGZAG * abs(late.mean()):
        return row
    groups = np.array_split(np.arange(len(points)), len(points) // _POOLED)
    curve = [(row.curve[group[-1]][0], points[group, 1].mean()) for group in groups]
    band = [tuple(edges[group].mean(0)) for group in groups] if row.curve_band else []
    return row.replace(curve=curve, curve_band=band)


def _figure_url(figure: Figure) -> str:
    return _data_url(draw(figure, "svg", small=True))


def _data_url(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
