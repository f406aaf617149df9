"""One agent's runs on one scenario, as a row of figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_baselines.core.suite import Suite
from spectrum_envs.core.arrays import Floats
from spectrum_experiments.scoring.intervals import Interval, crossed_interval, interval
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import Row, Unranked

_FEWEST_EPISODES = 16
_LARGEST_ERROR = 0.05

Runs = Sequence[Outcome]


def make_row(agent: str, runs: Runs, suite: Suite[Any], paper: Runs | None = None) -> Row:
    """The agent's figures, with no rank yet. `paper` has the runs of the paper's algorithm, on the same lanes."""
    found = [run.measurement for run in runs]
    values, exact, first = np.array([one.values for one in found]), _exact(runs), found[0]
    curve = _curves(runs)
    fields: dict[str, Any] = {
        "agent": agent,
        "informed": any(run.informed for run in runs),
        "outside": any(run.outside for run in runs),
        "metered": all(run.metered for run in runs),
        "feasible": all(one.feasible for one in found),
        "undecided": any(one.undecided for one in found) and all(one.feasible or one.undecided for one in found),
        "notes": list(dict.fromkeys(note for one in found for note in one.notes)),
        "seed_feasible": [one.feasible for one in found],
        "value": values.mean(),
        "ci": crossed_interval(values),
        "exact": None if exact is None else np.mean([one.exact for one in found]),
        "metrics": {name: np.mean([one.metrics[name] for one in found]) for name in first.metrics},
        "limits": first.limits,
        "episodes": values.shape[1],
        "steps": max(run.steps for run in runs),
        "seconds": np.mean([run.training_seconds for run in runs]),
        "curve": [(steps, np.mean(heights)) for steps, heights in curve],
        "curve_band": [(min(heights), max(heights)) for _, heights in curve] if len(runs) > 1 else [],
    }
    by_seed = _samples(runs).mean(axis=1) if exact is None else exact
    fields["policy"] = found[int(np.argsort(by_seed)[len(found) // 2])].policy
    if first.scores:
        scores = _samples(runs)
        fields |= {"score": scores.mean(), "score_ci": crossed_interval(scores), "seed_scores": by_seed}
        fields["lane_error"] = scores.mean(axis=0).std(ddof=1) / scores.shape[1] ** 0.5
        fields["exact_score"] = None if exact is None else exact.mean()
        if first.fleet:
            fields["worst_tenth"] = np.mean([one.fleet.worst_tenth_score or 0.0 for one in found if one.fleet])
        if paper is not None and paper is not runs:
            fields["difference"], fields["difference_ci"] = paired_difference(runs, paper)
    row = Row.parse(fields)
    return row.replace(unranked=_unranked(row, suite))


def _curves(runs: Runs) -> list[tuple[int, list[float]]]:
    """Every run's height at the steps of the most detailed curve, since a search's points differ from seed to seed."""
    curves = [np.transpose(run.curve) for run in runs if run.curve]
    if len(curves) < len(runs):
        return []
    marks = max((steps for steps, _ in curves), key=len)
    return [(int(mark), [float(f"{np.interp(mark, *curve):.6g}") for curve in curves]) for mark in marks]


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


def paired_difference(runs: Runs, others: Runs) -> tuple[float, Interval]:
    """Paired by lane and by training seed. Between exact values only the training seeds are noise."""
    ours, theirs = _exact(runs), _exact(others)
    if ours is not None and theirs is not None:
        gaps = ours - theirs
        return float(gaps.mean()), interval(gaps) if len(gaps) > 1 else (float(gaps[0]), float(gaps[0]))
    gaps = _samples(runs) - _samples(others)
    return float(gaps.mean()), crossed_interval(gaps)
