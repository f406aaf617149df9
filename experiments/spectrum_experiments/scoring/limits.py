"""Whether an agent keeps a market's constraints, each a threshold on a metric. Feasibility must be shown."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from spectrum_agents.learner import Progress
from spectrum_envs import Agent
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.market import Market, Metric
from spectrum_envs.core.rollout import Run
from spectrum_experiments.scoring.intervals import linearised
from spectrum_experiments.scoring.simulation import MAX_EPISODES, Trial

Verdict = Literal["kept", "broken", "undecided"]

TOLERANCE = 0.1
"""A sample must rule out a breach of this share of the threshold."""
FEWEST_LANES = 20
"""Fewer can all miss what an agent does on one lane in three."""
MOST_DOUBLINGS = 7

_ERROR_RATE = 0.001
_ROUNDING, _SOLVER_ROUNDING = 1e-9, 1e-6


class Use(NamedTuple):
    """The value of a constrained metric, beside the limit that held where it was measured."""

    metric: str
    value: float
    limit: float

    @property
    def share(self) -> float:
        return self.value / max(self.limit, 1e-12)


def tightest_use(values: Mapping[str, float], limits: Mapping[str, float]) -> Use | None:
    return tightest_of({name: (values[name], limit) for name, limit in limits.items() if name in values})


def tightest_of(pairs: Mapping[str, Sequence[float]]) -> Use | None:
    """`pairs` has each metric's value and limit."""
    uses = [Use(name, *pair) for name, pair in pairs.items()]
    return max(uses, key=lambda use: (use.share, use.metric), default=None)


def metric_samples(metric: Metric, runs: Sequence[Run]) -> Floats:
    """One sample a lane, over all the lanes of `runs`."""
    numerators, denominators = zip(*(run.terms(metric) for run in runs), strict=True)
    return linearised(np.concatenate(numerators), np.concatenate(denominators))


def metric_means(market: Market, runs: Sequence[Run]) -> dict[str, float]:
    return {metric.name: float(metric_samples(metric, runs).mean()) for metric in market.layout.metrics}


def decide(
    trial: Trial,
    agent: Agent,
    runs: Sequence[Run],
    exact: Sequence[Mapping[str, float]],
    doublings: int,
    progress: Progress,
) -> tuple[list[Verdict], list[list[Run]]]:
    """A sequential test: double the lanes of the undecided cells, until there are none or one breaks a constraint.

    Returns each cell's verdict and all its runs. The added lanes count for the metrics, and not for the score.
    """
    cells, samples, lanes = trial.cells, [[run] for run in runs], len(runs[0].steps)
    while True:
        verdicts = [judge(cell.layout.metrics, samples[i], exact[i], len(cells)) for i, cell in enumerate(cells)]
        if worst(verdicts) != "undecided" or not doublings or 2 * lanes * len(cells) > MAX_EPISODES:
            return verdicts, samples
        undecided = [cell for cell, verdict in enumerate(verdicts) if verdict == "undecided"]
        added = trial.play(agent, range(lanes, 2 * lanes), lambda share: progress(0.99), undecided)
        for cell, run in zip(undecided, added, strict=True):
            samples[cell].append(run)
        lanes, doublings = 2 * lanes, doublings - 1


def judge(metrics: Sequence[Metric], runs: Sequence[Run], exact: Mapping[str, float], cells: int = 1) -> Verdict:
    """Each constraint is judged by its metric's value in `exact` if it has one there, and else by the runs.

    The `cells` of a fleet share the chance of a false alarm.
    """
    thresholds = {metric: metric.limit for metric in metrics if metric.limit is not None}
    return worst(
        exact_verdict(exact[metric.name], threshold)
        if metric.name in exact
        else sampled_verdict(metric_samples(metric, runs), threshold, cells * len(thresholds))
        for metric, threshold in thresholds.items()
    )


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return "broken" if "broken" in found else "undecided" if "undecided" in found else "kept"


def exact_verdict(value: float, threshold: float) -> Verdict:
    return "kept" if value <= threshold + _SOLVER_ROUNDING else "broken"


def sampled_verdict(samples: Floats, threshold: float, comparisons: int = 1) -> Verdict:
    """Two one-sided t tests. The chance of a false alarm is shared among `comparisons` constraints (Bonferroni)."""
    mean, freedom = float(samples.mean()), len(samples) - 1
    error = float(samples.std(ddof=1)) / len(samples) ** 0.5
    lowest = mean - float(stats.t.isf(_ERROR_RATE / comparisons, freedom)) * error
    if (lowest if threshold else mean) > threshold + _ROUNDING:
        return "broken"
    # Where breaches come on few lanes, a sample that has too few of them also has too small a spread. The second
    # term is the score test's allowance for that, as in Wilson's interval for a rare event.
    quantile = float(stats.t.isf(_ERROR_RATE, freedom))
    skew = max(float(np.mean((samples - mean) ** 3)), 0.0) / max(float(samples.var()), _ROUNDING**2) / len(samples)
    shift = quantile**2 * skew / 2
    highest = mean + shift + float(np.hypot(quantile * error, shift))
    shown = len(samples) >= FEWEST_LANES and highest <= (1 + TOLERANCE) * threshold + _ROUNDING
    return "kept" if shown else "undecided"


def undecided_note(lanes: int, chosen: bool) -> str:
    remedy = f"leave out --episodes, or give more (at least {FEWEST_LANES})" if chosen else "keep further from them"
    return (
        f"Undecided, and so not feasible: {lanes} episodes neither show a breach of the limits nor rule out one "
        f"above {TOLERANCE:.0%}; {remedy}."
    )
