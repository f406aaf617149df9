"""Who wins: the overall ranking, the scores by task and by tag, and who beats whom, for any preset."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from spectrum_agents.catalogue import LEARNERS
from spectrum_experiments.reports.listings import Entry, Listing, counted_entry, marked_name, number_entry
from spectrum_experiments.scoring.results import Benchmark, Contender, Results, Row, Summary
from spectrum_experiments.scoring.summary import PAPERS, board_contender, counted_scores, possible_ranks, summarise
from spectrum_experiments.tasks.benchmark import power

DEEP_RL = "deep RL"

_TRIVIAL = ("idle", "random")


def overview(results: Results) -> Benchmark:
    """The benchmark's own; for another preset, that of the agents with a row in every table, tagged by market.

    Where the tables differ in their best deep learner, those together make one contender.
    """
    if results.benchmark:
        return results.benchmark
    rankings = {name: one for name, one in results.scenarios.items() if any(row.seed_scores for row in one.rows)}
    rows = [{row.agent: row for row in ranking.rows} for ranking in rankings.values()]
    everywhere = [name for name in next(iter(rows), ()) if name not in _TRIVIAL and all(name in own for own in rows)]
    chosen = {name: [own[name] for own in rows] for name in everywhere}
    papers = [own.get(ranking.paper_agent) for own, ranking in zip(rows, rankings.values(), strict=True)]
    if papers and all(papers):
        chosen[PAPERS] = list(filter(None, papers))
    deep = [best_deep_row(row for name, row in own.items() if name not in results.entered) for own in rows]
    if all(deep) and len({row.agent for row in deep if row}) > 1:
        chosen[DEEP_RL] = list(filter(None, deep))
    field = [board_contender(name, own) for name, own in chosen.items()]
    tags: dict[str, tuple[str, ...]] = {name: (ranking.env.rpartition("/")[2],) for name, ranking in rankings.items()}
    summaries = (summarise(None, field, tags, "mean"),) if field else ()
    name = f"{results.preset} preset"
    return Benchmark(name=name, version=None, whole=False, tags=tags, summaries=summaries, ranked_by="mean")


def best_deep_row(rows: Iterable[Row]) -> Row | None:
    deep = [row for row in rows if row.agent in LEARNERS and LEARNERS[row.agent].deep]
    return max(deep, key=lambda row: (row.error is None, counted_scores(row).mean()), default=None)


def heading(found: Benchmark, summary: Summary) -> str:
    name = found.name if found.version is None else f"{found.name} v{found.version}"
    part = " (a part of it)" * (found.version is not None and not found.whole)
    return name + part + (f", {power(summary.steps)} steps" if summary.steps else "")


def ranking_listing(found: Benchmark, summary: Summary) -> Listing:
    ranked = [one.name for one in summary.contenders if one.rank]
    following = dict(itertools.pairwise(ranked))
    rows = []
    for one in summary.contenders:
        score, bounds = one.score(found.ranked_by)
        entries = {
            "#": Entry(rank_text(found, summary, one), one.rank),
            "agent": Entry(label(one), agent=one.name),
            "score": number_entry(score, ".3f"),
            # As a half-width, the interval leaves room for the worst task in 80 columns.
            "95% interval": Entry(f"±{bounds[1] - score:.3f}", bounds[0]) if bounds else Entry("one run"),
            "feasible": feasible_entry(one),
        }
        if found.ranked_by == "mean":
            entries["worst task"] = Entry(f"{one.worst_score:.2f} {one.worst_task}", one.worst_score)
            entries["IQM"] = number_entry(one.iqm, ".3f")
        else:
            entries["gap"] = number_entry(one.gap, ".3f")
            entries["beats next"] = number_entry(one.beats.get(following.get(one.name, "")), ".0%")
        rows.append(entries)
    body = [list(entries.values()) for entries in rows]
    return Listing(heading(found, summary), _ranking_caption(found, summary), list(rows[0]), body)


def _ranking_caption(found: Benchmark, summary: Summary) -> str:
    if found.ranked_by == "mean":
        sentences = [f"The score is the mean over {_tasks(found)}, and IQM the interquartile mean."]
    else:
        sentences = [f"The score is the interquartile mean over {_tasks(found)}, and the gap the mean distance to 1."]
    sentences.append("A run that failed or was not feasible counts as 0.")
    sentences.append("A range of ranks marks a tie within the noise, and rows with no rank are lines to beat.")
    if any(one.name == DEEP_RL for one in summary.contenders):
        sentences.append("Deep RL is the best deep learner on each task.")
    return " ".join(sentences)


def rank_text(found: Benchmark, summary: Summary, one: Contender) -> str:
    if one.rank is None:
        return "-"
    best, worst = possible_ranks(one, summary, found.ranked_by)
    return str(best) if best == worst else f"{best}-{worst}"


def feasible_entry(one: Contender) -> Entry:
    """Rounded down, so that 100% is every run."""
    runs = np.size(one.scores)
    kept = runs - one.lost_runs
    return Entry(f"{100 * kept // runs}%", kept / runs)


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
    caption = "Means over the tasks that have such an algorithm, beside the best learner's on the same tasks."
    return [Listing("The papers' algorithms", caption, header, rows)] if rows else []


def task_listing(results: Results, found: Benchmark, summary: Summary) -> Listing:
    field, rows = _entered_first(summary, results.entered), []
    means = np.array([np.mean(one.scores, axis=0) for one in field]).T
    for place, task in enumerate(found.tags):
        played = [results.scenarios[task].row(one.rows[place]) for one in field]
        rows.append([Entry(task), *map(counted_entry, means[place].tolist(), played)])
    title = "Scores by task" + (f", {power(summary.steps)} steps" if summary.steps else "")
    caption = "Means over training seeds, none below 0. (3/5) means three feasible runs of five; the others count as 0."
    return _by_agent(title, caption, "task", field, rows)


def tag_listing(summary: Summary, entered: Sequence[str]) -> Listing:
    field = _entered_first(summary, entered)
    rows = [[Entry(tag), *(number_entry(one.by_tag[tag], ".2f") for one in field)] for tag in field[0].by_tag]
    caption = "Means over its tasks. A tag groups tasks, and does not show that they need what it names."
    return _by_agent("Scores by tag", caption, "tag", field, rows)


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
