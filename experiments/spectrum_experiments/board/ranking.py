"""From finished jobs to ranked rows, ties and overall figures."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spectrum_baselines.core.lookup import suite_for
from spectrum_envs.core.arrays import Floats
from spectrum_experiments.board.results import Overall, Ranking, Row
from spectrum_experiments.board.worker import Outcome
from spectrum_experiments.intervals import SAME, Interval, crossed_interval, interquartile_mean, interval
from spectrum_experiments.scenario import Scenario

PAPERS = "the papers' algorithms"

Runs = Sequence[Outcome]


def rank(scenario: Scenario, finished: Mapping[str, Runs], errors: Mapping[str, str]) -> Ranking:
    """`finished` has each agent's outcomes, one a training seed."""
    suite = suite_for(scenario.market)
    paper = finished.get(suite.paper_agent)
    rows = sorted(
        (_row(agent, runs, paper) for agent, runs in finished.items()),
        key=lambda row: (not row.feasible, -row.standing, row.agent),
    )
    # A row shares the rank of its group's leader until it is clearly behind that leader.
    ranks: list[int] = []
    for place, row in enumerate(rows, 1):
        leader = rows[ranks[-1] - 1] if ranks else None
        level = leader and leader.feasible == row.feasible and _tie(finished[leader.agent], finished[row.agent])
        ranks.append(ranks[-1] if level else place)
    sizes = Counter(ranks)
    rows = [row.model_copy(update={"rank": r, "tied": sizes[r] > 1}) for row, r in zip(rows, ranks, strict=True)]
    measurements = [run.measurement for runs in finished.values() for run in runs]
    widest = max(measurements, key=lambda found: len(found.values), default=None)
    return Ranking(
        env=scenario.env,
        description=scenario.description,
        arguments=scenario.arguments,
        unit=suite.unit,
        reference=widest.reference if widest else None,
        kind=widest.kind if widest else None,
        paper_agent=suite.paper_agent,
        rows=(*rows, *(Row(agent=agent, error=error) for agent, error in errors.items())),
    )


def overall(rankings: Mapping[str, Ranking]) -> list[Overall]:
    """Each agent over the scenarios it played, those that played most first."""
    played: dict[str, dict[str, Row]] = {PAPERS: {}}
    for name, ranking in rankings.items():
        for row in ranking.rows:
            if row.seed_scores:
                played.setdefault(row.agent, {})[name] = row
                if row.agent == ranking.paper_agent:
                    played[PAPERS][name] = row
    entries = []
    for agent, rows in played.items():
        if rows:
            mean, bounds = _iqm(list(rows.values()))
            papers = [played[PAPERS][name] for name in rows if name in played[PAPERS]]
            paper_iqm = _iqm(papers)[0] if len(papers) == len(rows) else None
            entries.append(Overall(agent=agent, scenarios=tuple(rows), iqm=mean, ci=bounds, paper_iqm=paper_iqm))
    return sorted(entries, key=lambda entry: (-len(entry.scenarios), -entry.iqm, entry.agent))


def _iqm(rows: Sequence[Row]) -> tuple[float, Interval]:
    """An infeasible run counts as no better than selling nothing."""
    strata = [np.where(row.seed_feasible, row.seed_scores, np.minimum(row.seed_scores, 0.0)) for row in rows]
    # One simulated run has no seeds to resample, so its own standard error stands in.
    errors = [
        (row.score_ci[1] - row.score_ci[0]) / 3.92
        if row.score_ci and row.exact_score is None and row.seed_feasible == (True,)
        else 0.0
        for row in rows
    ]
    return interquartile_mean(strata, errors)


def _row(agent: str, runs: Runs, paper: Runs | None) -> Row:
    found = [run.measurement for run in runs]
    values, exact, first = np.array([one.values for one in found]), _exact(runs), found[0]
    fields: dict[str, Any] = {
        "agent": agent,
        "informed": runs[0].informed,
        "feasible": all(one.feasible for one in found),
        "seed_feasible": [one.feasible for one in found],
        "value": values.mean(),
        "ci": crossed_interval(values),
        "exact": None if exact is None else np.mean([one.exact for one in found]),
        "metrics": {name: np.mean([one.metrics[name] for one in found]) for name in first.metrics},
        "limits": first.limits,
        "episodes": values.shape[1],
        "steps": runs[0].steps,
        "seconds": np.mean([run.training_seconds for run in runs]),
        "curve": [
            (points[0][0], np.mean([value for _, value in points]))
            for points in zip(*(run.curve for run in runs), strict=False)
        ],
    }
    by_seed = _samples(runs).mean(axis=1) if exact is None else exact
    fields["policy"] = found[int(np.argsort(by_seed)[len(found) // 2])].policy
    if first.scores:
        scores = _samples(runs)
        fields |= {"score": scores.mean(), "score_ci": crossed_interval(scores), "seed_scores": by_seed}
        fields["exact_score"] = None if exact is None else exact.mean()
        if paper is not None and paper is not runs:
            fields["difference"], fields["difference_ci"] = _difference(runs, paper)
    return Row.parse(fields)


def _samples(runs: Runs) -> Floats:
    """Scores, or values where there are none: a row a training seed, a column a lane."""
    return np.array([run.measurement.scores or run.measurement.values for run in runs])


def _exact(runs: Runs) -> Floats | None:
    values = [run.measurement.exact_score if run.measurement.scores else run.measurement.exact for run in runs]
    return None if None in values else np.array(values)


def _difference(runs: Runs, others: Runs) -> tuple[float, Interval]:
    """Paired by lane and by training seed. Between exact values only the training seeds are noise."""
    ours, theirs = _exact(runs), _exact(others)
    if ours is not None and theirs is not None:
        gaps = ours - theirs
        return float(gaps.mean()), interval(gaps) if len(gaps) > 1 else (float(gaps[0]), float(gaps[0]))
    ours, theirs = _samples(runs), _samples(others)
    lanes = min(ours.shape[1], theirs.shape[1])
    gaps = ours[:, :lanes] - theirs[:, :lanes]
    return float(gaps.mean()), crossed_interval(gaps)


def _tie(runs: Runs, others: Runs) -> bool:
    low, high = _difference(runs, others)[1]
    return low <= SAME and high >= -SAME
