"""One score over many tasks. Every preset counts runs and combines them by these rules."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_experiments.scoring.intervals import SAME, Interval, independent_difference, trimmed_mean
from spectrum_experiments.scoring.results import Benchmark, Contender, Overall, Ranking, Row, Summary
from spectrum_experiments.tasks.benchmark import Statistic, row_name

PAPERS, PLANNERS = "the papers' algorithms", "informed planners"
TOLD_TRUTH, TOLD_AVERAGES = "paper, told the truth", "paper, told the averages"
"""The comparison's lines. In a steady market they are the same agent."""


def counted_scores(row: Row, capped: bool = True) -> Floats:
    """By training seed. A failed or infeasible run counts as 0, and none below 0, or if `capped` above an optimum."""
    highest = 1.0 if capped and row.bounded else np.inf
    return np.clip(row.seed_scores, 0.0, highest) * row.seed_feasible if row.seed_scores else np.zeros(1)


def contender(name: str, rows: Sequence[Row], runs: int, line: bool = False, capped: bool = True) -> Contender:
    """From one row a task, with its overall scores. `summarise` sets it beside its rivals."""
    by_task = [np.broadcast_to(counted_scores(row, capped), runs) for row in rows]
    scores, errors = np.transpose(by_task), [_lane_error(row) for row in rows]
    counted = sum(int(np.broadcast_to(row.seed_feasible, runs).sum()) for row in rows if row.seed_scores)
    trained_once = not line and runs == 1
    iqm, ci = _overall_score(by_task, errors, trained_once, trim=0.25)
    mean, mean_ci = _overall_score(by_task, errors, trained_once, trim=0.0)
    return Contender.parse(
        {
            "name": name,
            "line": line,
            "metered": all(row.metered for row in rows),
            "informed": any(row.given_model for row in rows),
            "rows": [row.agent for row in rows],
            "scores": scores,
            "errors": errors,
            "lost_runs": scores.size - counted,
            "iqm": iqm,
            "ci": ci,
            "mean": mean,
            "mean_ci": mean_ci,
            "gap": np.mean(1 - np.minimum(scores, 1.0)),
        }
    )


def board_contender(name: str, rows: Sequence[Row]) -> Contender:
    """Outside a benchmark the rows say how many runs there were, and an agent that nobody trained is a line to beat."""
    runs = max(len(row.seed_scores) or 1 for row in rows)
    trained = any(row.steps or row.outside for row in rows)
    return contender(name, rows, runs, line=not trained)


def overall(rankings: Mapping[str, Ranking], benchmark: Benchmark | None = None) -> list[Overall]:
    """The key `overall` of `results.json`: the contenders in brief, those that played the most scenarios first."""
    if benchmark:
        return sorted(_at_each_budget(benchmark), key=best_first)
    entries = _on_own_scenarios(rankings)
    return sorted(entries, key=lambda entry: (-len(entry.scenarios), *best_first(entry), entry.agent))


def _at_each_budget(benchmark: Benchmark) -> list[Overall]:
    entries = {}
    for summary in benchmark.summaries:
        papers = next((one for one in summary.contenders if one.name == PAPERS), None)
        for one in summary.contenders:
            name = one.name if one.line else row_name(one.name, summary.steps or 0)
            entries[name] = one.in_brief(name, benchmark.tags, papers)
    return list(entries.values())


def _on_own_scenarios(rankings: Mapping[str, Ranking]) -> list[Overall]:
    played: dict[str, dict[str, Row]] = {}
    for task, ranking in rankings.items():
        for row in (row for row in ranking.rows if row.seed_scores):
            played.setdefault(row.agent, {})[task] = row
            if row.agent == ranking.paper_agent:
                played.setdefault(PAPERS, {})[task] = row

    @functools.cache
    def on(tasks: tuple[str, ...], agent: str) -> Contender:
        return board_contender(agent, [played[agent][task] for task in tasks])

    entries = []
    for agent, rows in played.items():
        tasks = tuple(rows)
        papers = on(tasks, PAPERS) if rows.keys() <= played.get(PAPERS, {}).keys() else None
        entries.append(on(tasks, agent).in_brief(agent, tasks, papers))
    return entries


def summarise(
    steps: int | None, contenders: Sequence[Contender], tags: Mapping[str, Sequence[str]], by: Statistic = "iqm"
) -> Summary:
    """`tags` has an entry for each task, in the order of the scores.

    Lines to beat, agents that were not metered and agents that were given the model get no rank.
    """
    scored = [_compared(one, contenders, tags) for one in contenders]
    scored.sort(key=lambda one: (*best_first(one, by), one.name))
    field = [one for one in scored if one.metered and not one.line and not one.informed]
    ranks = {one.name: 1 + sum(getattr(other, by) > getattr(one, by) + SAME for other in field) for one in field}
    return Summary(steps=steps, contenders=tuple(one.replace(rank=ranks.get(one.name)) for one in scored))


def possible_ranks(one: Contender, summary: Summary, by: Statistic) -> tuple[int, int]:
    """The best and the worst rank of a ranked contender, where it may pass any rival whose lead is within the noise.

    The errors of two contenders are taken to be independent.
    """
    leads = [_clear_lead(one, other, by) for other in summary.contenders if other.rank]
    return 1 + sum(lead < 0 for lead in leads), sum(lead <= 0 for lead in leads)


def _clear_lead(one: Contender, other: Contender, by: Statistic) -> float:
    """0 if it is within the noise."""
    (ours, our_bounds), (theirs, their_bounds) = one.score(by), other.score(by)
    lead, (low, high) = independent_difference((ours, our_bounds or [ours]), (theirs, their_bounds or [theirs]))
    return lead if low > SAME or high < -SAME else 0.0


def best_first(one: Contender | Overall, by: Statistic = "iqm") -> tuple[float, bool]:
    """A key to sort by. Among equal scores, those that were given the model come first, as the optimum is one."""
    return -round(getattr(one, by) / SAME), not one.informed


def chance_to_beat(ours: Floats, theirs: Floats) -> float:
    """That a run of ours beats a run of theirs on a task picked at random. A draw counts as half."""
    leads = ours[:, None] - theirs[None]
    return float(np.mean((leads > SAME) + 0.5 * (abs(leads) <= SAME)))


def _lane_error(row: Row) -> float:
    return row.lane_error if row.exact_score is None and counted_scores(row).any() else 0.0


def _overall_score(
    tasks: Sequence[Floats], errors: Sequence[float], trained_once: bool, trim: float
) -> tuple[float, Interval | None]:
    mean, (low, high) = trimmed_mean(tasks, errors, trim)
    return mean, None if trained_once and low == high else (low, high)


def _compared(one: Contender, field: Sequence[Contender], tags: Mapping[str, Sequence[str]]) -> Contender:
    scores = np.array(one.scores)
    by_task = scores.mean(axis=0)
    names = sorted({tag for own in tags.values() for tag in own})
    return one.replace(
        worst_task=list(tags)[by_task.argmin()],
        worst_score=float(by_task.min()),
        beats={other.name: chance_to_beat(scores, np.array(other.scores)) for other in field if other is not one},
        by_tag={tag: float(scores[:, [tag in own for own in tags.values()]].mean()) for tag in names},
    )
