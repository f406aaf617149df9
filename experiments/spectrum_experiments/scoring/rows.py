"""One agent's runs on one scenario, as a row of figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_baselines.core.suite import Suite
from spectrum_envs.core.arrays import Floats
from spectrum_experiments.scoring.intervals import SAME, Interval, crossed_interval, independent_difference, interval
from spectrum_experiments.scoring.learning_cost import LearningCost
from spectrum_experiments.scoring.limits import Use
from spectrum_experiments.scoring.measurement import Measurement
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import BOUNDING_KINDS, Ranking, Row, Unranked

_FEWEST_EPISODES = 16
_LARGEST_ERROR = 0.05

Runs = Sequence[Outcome]
Curve = Sequence[tuple[int, float]]


def make_row(agent: str, runs: Runs, suite: Suite[Any], paper: Runs | None = None) -> Row:
    """The agent's figures, with no rank yet. `paper` has the runs of the paper's algorithm, on the same lanes."""
    found = [run.measurement for run in runs]
    values, exact, first = np.array([one.values for one in found]), _exact(runs), found[0]
    uses = [_worst_use(name, found) for name in first.limits]
    fields: dict[str, Any] = {
        "agent": agent,
        **verdict_over(runs),
        "known_ahead": {run.known_ahead for run in runs if run.informed} == {True},
        "outside": any(run.outside for run in runs),
        "metered": all(run.metered for run in runs),
        "seed_feasible": [one.feasible for one in found],
        "value": values.mean(),
        "ci": crossed_interval(values),
        "exact": None if exact is None else np.mean([one.exact for one in found]),
        "metrics": {name: np.mean([one.metrics[name] for one in found]) for name in first.metrics},
        "worst_use": {use.metric: use.value for use in uses},
        "limits": {use.metric: use.limit for use in uses},
        "episodes": values.shape[1],
        "steps": max(run.steps for run in runs),
        "seconds": np.mean([run.training_seconds for run in runs]),
    }
    fields["curve"], fields["curve_band"] = _mean_curve([run.curve for run in runs])
    fields["score_curve"], fields["score_curve_band"] = _mean_curve([run.score_curve for run in runs])
    fields |= _mean_learning([run.learning for run in runs])
    fields["episode_score"] = _mean([run.episode_score for run in runs])
    if all(run.use_curves for run in runs):
        names = runs[0].use_curves
        fields["use_curves"] = {name: _worst_curve(name, [run.use_curves[name] for run in runs]) for name in names}
    by_seed = _samples(runs).mean(axis=1) if exact is None else exact
    median = runs[int(np.argsort(by_seed)[len(runs) // 2])]
    fields |= {"policy": median.measurement.policy, "losses": median.losses}
    if first.scores:
        scores = _samples(runs)
        fields |= {"score": scores.mean(), "score_ci": crossed_interval(scores), "seed_scores": by_seed}
        fields["bounded"] = first.kind in BOUNDING_KINDS
        fields["lane_error"] = scores.mean(axis=0).std(ddof=1) / scores.shape[1] ** 0.5
        fields["exact_score"] = None if exact is None else exact.mean()
        if first.fleet:
            fields["worst_tenth"] = np.mean([one.fleet.worst_tenth_score or 0.0 for one in found if one.fleet])
        if paper is not None and paper is not runs:
            fields["difference"], fields["difference_ci"] = paired_difference(runs, paper)
    row = Row.parse(fields)
    return row.replace(unranked=_unranked(row, suite))


def verdict_over(runs: Runs) -> dict[str, Any]:
    """What holds of an agent over its training seeds: one that is informed or infeasible makes it so."""
    found = [run.measurement for run in runs]
    return {
        "informed": any(run.informed for run in runs),
        "feasible": all(one.feasible for one in found),
        "undecided": any(one.undecided for one in found) and all(one.feasible or one.undecided for one in found),
        "notes": list(dict.fromkeys(note for one in found for note in one.notes)),
    }


def _worst_use(metric: str, found: Sequence[Measurement]) -> Use:
    """Each seed is taken as it was judged. On a fleet, each has its own tightest cell, and so its own limit."""
    uses = [Use(metric, (one.metrics | one.exact_metrics)[metric], one.limits[metric]) for one in found]
    return max(uses, key=lambda use: use.share)


def _mean_curve(curves: Sequence[Curve]) -> tuple[Curve, list[Interval]]:
    """The mean of the runs' curves, and their lowest and highest.

    A search's points differ from seed to seed, so all are read at the steps of the most detailed one.
    """
    if not all(curves):
        return [], []
    marks = [steps for steps, _ in max(curves, key=len)]
    heights = np.array([np.interp(marks, *np.transpose(curve)) for curve in curves])
    mean, low, high = ([float(f"{y:.6g}") for y in over(heights, axis=0)] for over in (np.mean, np.min, np.max))
    return list(zip(marks, mean, strict=True)), list(zip(low, high, strict=True)) if len(curves) > 1 else []


def _mean(figures: Sequence[Any]) -> Any:
    return None if None in figures else np.mean(figures, axis=0)


def _mean_learning(costs: Sequence[LearningCost]) -> dict[str, Any]:
    """A total is 0 before the first step, and stays as it is after a seed's last."""

    def mean_total(curves: Sequence[Curve]) -> Curve:
        if not all(curves):
            return []
        marks = [steps for steps, _ in max(curves, key=lambda curve: curve[-1][0])]
        heights = np.mean([np.interp(marks, *np.transpose([(0, 0.0), *curve])) for curve in curves], axis=0)
        return [(steps, float(f"{height:.8g}")) for steps, height in zip(marks, heights, strict=True)]

    names = costs[0].training_costs if all(one.training_costs for one in costs) else {}
    return {
        "training_score": _mean([one.training_score for one in costs]),
        "training_costs": {name: _mean([one.training_costs[name] for one in costs]) for name in names},
        "training_uses": {name: _mean([one.training_uses[name] for one in costs]) for name in names},
        "regret_curve": mean_total([one.regret_curve for one in costs]),
        "cost_curves": {name: mean_total([one.cost_curves[name] for one in costs]) for name in names},
    }


def _worst_curve(metric: str, curves: Sequence[Sequence[tuple[int, float, float]]]) -> list[tuple[int, float, float]]:
    """At the steps of the most detailed of the seeds' curves, the worst of their nearest checkpoints."""
    points = []
    for steps, _, _ in max(curves, key=len):
        nearest = [min(curve, key=lambda point: abs(point[0] - steps)) for curve in curves]
        worst = max((Use(metric, use, limit) for _, use, limit in nearest), key=lambda use: use.share)
        points.append((steps, float(f"{worst.value:.6g}"), worst.limit))
    return points


def _unranked(row: Row, suite: Suite[Any]) -> Unranked | None:
    if not row.feasible:
        return "limits undecided" if row.undecided else "infeasible"
    paper = suite.baselines().get(suite.paper_agent)
    if row.outside and suite.hides_fixed_model and paper and not paper.informed:
        return "can know the hidden model"
    if row.exact is None:
        # Far below 0, a score needs less precision to be placed.
        noisy = row.lane_error > _LARGEST_ERROR * max(1.0, 1.0 - row.standing)
        if noisy or row.episodes < min(_FEWEST_EPISODES, suite.plan.python_lanes):
            return "too little evidence"
    return None


def _samples(runs: Runs) -> Floats:
    """Scores, or values where there are none: a row a training seed, a column a lane."""
    return np.array([run.measurement.scores or run.measurement.values for run in runs])


def _exact(runs: Runs) -> Floats | None:
    values = [run.measurement.exact_score if run.measurement.scores else run.measurement.exact for run in runs]
    return None if None in values else np.array(values)


def paired_samples(runs: Runs, others: Runs) -> tuple[Floats, Floats]:
    """Each side's scores, a row a training seed: a column a lane, or one column if both sides are exact."""
    ours, theirs = _exact(runs), _exact(others)
    return (_samples(runs), _samples(others)) if ours is None or theirs is None else (ours[:, None], theirs[:, None])


def paired_difference(runs: Runs, others: Runs) -> tuple[float, Interval]:
    """Paired by lane and by training seed. Between exact values only the training seeds are noise."""
    return _mean_gap(np.subtract(*paired_samples(runs, others)))


def unpaired_difference(row: Row, other: Row) -> tuple[float, Interval]:
    """As `paired_difference`, for scored rows whose lanes were not kept, such as the published ones.

    Between exact scores nothing is lost. Otherwise the two errors are taken to be independent, which makes the
    interval wider than the paired one.
    """
    ours, theirs = np.array(row.seed_scores), np.array(other.seed_scores)
    pairable = len(ours) == len(theirs) or 1 in (len(ours), len(theirs))
    if row.exact_score is not None and other.exact_score is not None:
        if pairable:
            return _mean_gap((ours - theirs)[:, None])
        return independent_difference((ours.mean(), interval(ours)), (theirs.mean(), interval(theirs)))
    found = [independent_difference((row.score, row.score_ci), (other.score, other.score_ci))]
    # Their differences from the paper's algorithm leave out the noise that they share.
    if row.difference_ci and other.difference_ci:
        found.append(
            independent_difference((row.difference, row.difference_ci), (other.difference, other.difference_ci))
        )
    return min(found, key=lambda one: one[1][1] - one[1][0])


def difference_in(table: Ranking, row: Row, other: Row) -> tuple[float, Interval]:
    """`unpaired_difference` for two rows of a table, which keeps each row's paired difference from its paper's."""
    pair = [
        one.replace(difference=0.0, difference_ci=(0.0, 0.0)) if one.agent == table.paper_agent else one
        for one in (row, other)
    ]
    return unpaired_difference(*pair)


def _mean_gap(gaps: Floats) -> tuple[float, Interval]:
    mean = float(gaps.mean())
    if gaps.shape[1] > 1:
        return mean, crossed_interval(gaps)
    return mean, interval(gaps[:, 0]) if len(gaps) > 1 else (mean, mean)


def ranking_score(row: Row, table: Sequence[Row]) -> float:
    """What `row` is ranked by among the rows of `table`: its standing, unless that would put it above the optimum.

    Only sampling noise, or a breach of a constraint too small for the sample to show, can do that. Such a row is put
    just below the `optimal` baseline, or below a score of 1 where there is none.
    """
    if not row.bounded:
        return row.standing
    optimal = next((one for one in table if one.agent == "optimal" and one.given_model and one.feasible), None)
    if row.exact_score is not None and (optimal is None or optimal.exact_score is not None):
        return min(row.standing, 1.0)
    top = optimal.standing if optimal else 1.0
    return top - 2 * SAME if row.standing > top + SAME else row.standing
