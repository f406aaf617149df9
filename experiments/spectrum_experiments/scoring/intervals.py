"""Intervals and comparisons. Lanes are independent samples, and so are training seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from spectrum_envs.core.arrays import Floats

Interval = tuple[float, float]

SAME = 1e-7
"""Scores closer than this differ only by rounding."""

_RESAMPLES = 2000


def interval(samples: Floats) -> Interval:
    """Student's 95% interval for the mean."""
    return _around(float(samples.mean()), float(samples.var(ddof=1)) / len(samples), len(samples) - 1)


def crossed_interval(samples: Floats) -> Interval:
    """The 95% interval for the mean of a table with a row a training seed and a column a lane.

    Every seed is scored on the same lanes, so rows and columns are crossed random effects. The variance
    comes from the two-way mean squares, and the degrees of freedom from Satterthwaite's rule.
    """
    seeds, lanes = samples.shape
    if seeds == 1:
        return interval(samples[0])
    by_seed, by_lane, mean = samples.mean(axis=1), samples.mean(axis=0), float(samples.mean())
    residuals = samples - by_seed[:, None] - by_lane + mean
    interaction = float((residuals**2).sum()) / ((seeds - 1) * (lanes - 1) * samples.size)
    seed_part = float(by_seed.var(ddof=1)) / seeds
    lane_part = max(float(by_lane.var(ddof=1)) / lanes - interaction, 0.0)
    spread = seed_part**2 / (seeds - 1) + lane_part**2 / (lanes - 1)
    variance = seed_part + lane_part
    return _around(mean, variance, variance**2 / spread if spread else 1)


def interval_over_tasks(tables: Sequence[Floats]) -> tuple[float, Interval]:
    """The mean of the tasks' means, and its 95% interval. A table has a row a training seed and a column a lane.

    A seed's mean over the tasks is one sample, so a seed that is lucky everywhere counts once. Each task's lanes add
    their own error, unless its table has one exact column. The degrees of freedom are Satterthwaite's.
    """
    by_seed = np.mean(np.broadcast_arrays(*(table.mean(axis=1) for table in tables)), axis=0)
    samples = [own for own in (by_seed, *(table.mean(axis=0) / len(tables) for table in tables)) if len(own) > 1]
    parts = [float(own.var(ddof=1)) / len(own) for own in samples]
    spread = sum(part**2 / (len(own) - 1) for part, own in zip(parts, samples, strict=True))
    mean = float(by_seed.mean())
    return mean, _around(mean, sum(parts), sum(parts) ** 2 / spread if spread else 1)


def independent_difference(ours: tuple[Any, Any], theirs: tuple[Any, Any]) -> tuple[float, Interval]:
    """The difference of two independent estimates, each given with its interval."""
    lead, half = float(ours[0] - theirs[0]), float(np.hypot(np.ptp(ours[1]), np.ptp(theirs[1]))) / 2
    return lead, (lead - half, lead + half)


def linearised(numerators: Floats, denominators: Floats) -> Floats:
    """Samples whose mean is the ratio of the totals, and whose spread is its error (the delta method)."""
    if not denominators.sum():
        return np.zeros(len(numerators))
    ratio = numerators.sum() / denominators.sum()
    return ratio + (numerators - ratio * denominators) / denominators.mean()


def lane_scores(values: Floats, references: Floats, idle: float) -> Floats | None:
    """None where nothing can earn more than `idle`."""
    best = float(references.mean())
    return linearised(values - idle, references - idle) if best - idle > 1e-9 * max(abs(best), 1e-3) else None


def trimmed_mean(strata: Sequence[Floats], errors: Sequence[float], trim: float) -> tuple[float, Interval]:
    """The mean of all scores but the share `trim` at each end, and its 95% interval.

    A stratum is one scenario's scores, one a training seed, and `errors` has the standard error that its lanes add
    to all of them. Every stratum weighs the same, whatever its size. The variance comes from resampling within
    strata. A plain bootstrap of five seeds is too narrow, so a resample has one score fewer than its stratum (Rao and
    Wu's correction), and the quantile is Student's, with Satterthwaite's degrees of freedom.
    """
    rng = np.random.default_rng(0)
    draws = [
        rng.choice(scores, (_RESAMPLES, max(len(scores) - 1, 1))) + rng.normal(0.0, error, (_RESAMPLES, 1))
        for scores, error in zip(strata, errors, strict=True)
    ]
    mean, means = float(_middle([scores[None] for scores in strata], trim)[0]), _middle(draws, trim)
    variance = float(np.mean((means - mean) ** 2))
    if variance < SAME**2:
        return mean, (mean, mean)
    # Each stratum's part in the variance is what it explains of the resampled means.
    parts = np.array([_explained(means, draw.mean(axis=1)) for draw in draws])
    unsure = [
        (part * scores.var(ddof=1) / (scores.var(ddof=1) + len(scores) * error**2)) ** 2 / (len(scores) - 1)
        for part, scores, error in zip(parts, strata, errors, strict=True)
        if np.ptp(scores) > SAME
    ]
    return mean, _around(mean, variance, parts.sum() ** 2 / sum(unsure) if sum(unsure) else np.inf)


def _explained(outcomes: Floats, causes: Floats) -> float:
    return float(np.cov(outcomes, causes)[0, 1] ** 2 / causes.var()) if np.ptp(causes) > SAME else 0.0


def _middle(strata: Sequence[Floats], trim: float) -> Floats:
    """Row by row, over the strata side by side."""
    rows = np.hstack(list(strata))
    weights = np.concatenate([np.full(part.shape[1], 1 / (part.shape[1] * len(strata))) for part in strata])
    order = np.argsort(rows, axis=1)
    kept = np.diff(np.clip(np.cumsum(weights[order], axis=1), trim, 1 - trim), axis=1, prepend=trim)
    return (kept * np.take_along_axis(rows, order, axis=1)).sum(axis=1) / (1 - 2 * trim)


def _around(mean: float, variance: float, freedom: float) -> Interval:
    half = float(stats.t.ppf(0.975, freedom)) * variance**0.5
    return mean - half, mean + half
