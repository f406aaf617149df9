"""Who wins: the overall ranking, the scores by task and by tag, and who beats whom, for any preset."""

import itertools
from collections.abc import Sequence

import numpy as np

from spectrum_experiments.reports.listings import (
    Entry,
    Listing,
    interval_entry,
    marked_name,
    number_entry,
)
from spectrum_experiments.scoring.results import Benchmark, Contender, Results, Summary
from spectrum_experiments.scoring.summary import PAPERS, board_contender, summarise
from spectrum_experiments.tasks.benchmark import power

_TRIVIAL = ("idle", "random")


def overview(results: Results) -> Benchmark:
    """The benchmark's own; for another preset, that of the agents with a row in every table, tagged by market."""
    if results.benchmark:
        return results.benchmark
    rankings = {name: one for name, one in results.scenarios.items() if any(row.seed_scores for row in one.rows)}
    rows = [{row.agent: row for row in ranking.rows} for ranking in rankings.values()]
    everywhere = [name for name in next(iter(rows), ()) if name not in _TRIVIAL and all(name in own for own in rows)]
    chosen = {name: [own[name] for own in rows] for name in everywhere}
    papers = [own.get(ranking.paper_agent) for own, ranking in zip(rows, rankings.values(), strict=True)]
    if papers and all(papers):
        chosen[PAPERS] = list(filter(None, papers))
    field = [board_contender(name, own) for name, own in chosen.items()]
    tags: dict[str, tuple[str, ...]] = {name: (ranking.env.rpartition("/")[2],) for name, ranking in rankings.items()}
    summaries = (summarise(None, field, tags),) if field else ()
    return Benchmark(name=f"{results.preset} preset", version=None, whole=False, tags=tags, summaries=summaries)


def heading(found: Benchmark, summary: Summary) -> str:
    name = found.name if found.version is None else f"{found.name} v{found.version}"
    part = " (a part of it)" * (found.version is not None and not found.whole)
    return name + part + (f", {power(summary.steps)} steps" if summary.steps else "")


def ranking_listing(found: Benchmark, summary: Summary) -> Listing:
    if found.ranked_by == "mean":
        return _ranking_by_mean(found, summary)
    ranked = [one for one in summary.contenders if one.rank]
    following = {one.name: other.name for one, other in itertools.pairwise(ranked)}
    rows = [
        [
            *_placing(one, one.iqm),
            interval_entry(one.ci, ".3f") if one.ci else Entry("one run"),
            number_entry(one.gap, ".3f"),
            number_entry(one.beats.get(following.get(one.name, "")), ".0%"),
            Entry(f"{one.lost_runs} of {np.size(one.scores)}" * bool(one.lost_runs), one.lost_runs or None),
        ]
        for one in summary.contenders
    ]
    caption = (
        f"The score is the interquartile mean over {_tasks(found)}; the gap is the mean distance to the "
        "reference. A lost run failed or was not feasible, and counts as 0. Rows with no rank are lines to beat."
    )
    header = ["rank", "agent", "score", "95% interval", "gap", "beats next", "lost runs"]
    return Listing(heading(found, summary), caption, header, rows)


def _ranking_by_mean(found: Benchmark, summary: Summary) -> Listing:
    rows = [
        [
            *_placing(one, one.mean),
            # As a half-width, the interval leaves room for the worst task in 80 columns.
            Entry(f"±{one.mean_ci[1] - one.mean:.3f}", one.mean_ci[0]) if one.mean_ci else Entry("one run"),
            Entry(f"{one.worst_score:.2f} {one.worst_task}", one.worst_score),
            number_entry(one.iqm, ".3f"),
            number_entry(one.lost_runs or None, ".0f"),
        ]
        for one in summary.contenders
    ]
    caption = (
        f"The score is the mean over {_tasks(found)}, and IQM the interquartile mean. A lost run failed or was not "
        "feasible, and counts as 0. Rows with no rank are lines to beat."
    )
    header = ["#", "agent", "score", "95% interval", "worst task", "IQM", "lost"]
    return Listing(heading(found, summary), caption, header, rows)


def _placing(one: Contender, score: float) -> list[Entry]:
    return [Entry(str(one.rank or "-"), one.rank), Entry(label(one), agent=one.name), number_entry(score, ".3f")]


def _tasks(found: Benchmark) -> str:
    return "1 task" if len(found.tags) == 1 else f"{len(found.tags)} tasks"


def paper_listings(found: Benchmark) -> list[Listing]:
    """None or one. Each group of the papers' algorithms plays its own tasks, so entrants are compared on just those."""
    rows = []
    for group, scores in found.papers.items():
        played, mean = [task in scores for task in found.tags], float(np.mean(list(scores.values())))
        rows.append([Entry(group), number_entry(len(scores), ".0f"), number_entry(mean, ".3f")])
        for summary in found.summaries:
            means = {one.name: float(np.array(one.scores)[:, played].mean()) for one in summary.contenders if one.rank}
            best = max(means, key=means.__getitem__, default="")
            rows[-1].append(Entry(f"{means[best]:.3f} {best}", means[best]) if best else Entry(""))
    header = ["algorithms", "tasks", "score", *(f"best at {power(one.steps or 0)}" for one in found.summaries)]
    caption = "Means over the tasks that have such an algorithm, beside the best entrant's on the same tasks."
    return [Listing("The papers' algorithms", caption, header, rows)] if rows else []


def task_listing(found: Benchmark, summary: Summary, entered: Sequence[str]) -> Listing:
    field = _entered_first(summary, entered)
    means = np.array([np.mean(one.scores, axis=0) for one in field]).T
    rows = [[Entry(task), *(number_entry(x, ".2f") for x in row)] for task, row in zip(found.tags, means, strict=True)]
    title = "Scores by task" + (f", {power(summary.steps)} steps" if summary.steps else "")
    caption = "Means over training seeds; no run counts below 0, and a lost one counts as 0."
    return _by_agent(title, caption, "task", field, rows)


def tag_listing(found: Benchmark, summary: Summary, entered: Sequence[str]) -> Listing:
    field, what = _entered_first(summary, entered), "tag" if found.version else "market"
    rows = [[Entry(tag), *(number_entry(one.by_tag[tag], ".2f") for one in field)] for tag in field[0].by_tag]
    return _by_agent(f"Scores by {what}", "Means over its tasks.", what, field, rows)


def duel_listing(summary: Summary, entered: Sequence[str]) -> Listing:
    field = _entered_first(summary, entered)
    rows = [
        [Entry(label(one), agent=one.name), *(number_entry(one.beats.get(other.name), ".0%") for other in field)]
        for one in field
    ]
    caption = "The chance that a run of the row's agent beats one of the column's, on a task picked at random."
    return _by_agent("Who beats whom", caption, "agent", field, rows)


def _entered_first(summary: Summary, entered: Sequence[str]) -> list[Contender]:
    """The user's own are never the columns that a narrow screen cuts off."""
    return sorted(summary.contenders, key=lambda one: one.name not in entered)


def _by_agent(title: str, caption: str, first: str, field: Sequence[Contender], rows: list[list[Entry]]) -> Listing:
    return Listing(title, caption, [first, *map(label, field)], rows, [None, *(one.name for one in field)])


def label(one: Contender) -> str:
    return marked_name(one.name, one)
