"""Intervals and comparisons. Lanes are independent samples, and so are training seeds."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from spectrum_envs.core.arrays import Floats

Interval = tuple[float, float]

SAME = 1e-7
"""Scores closer than this differ only by rounding."""

_FALSE_ALARM = 0.001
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


def linearised(numerators: Floats, denominators: Floats) -> Floats:
    """Samples whose mean is the ratio of the totals, and whose spread is its error (the delta method)."""
    if not denominators.sum():
        return np.zeros(len(numerators))
    ratio = numerators.sum() / denominators.sum()
    return ratio + (numerators - ratio * denominators) / denominators.mean()


def exceeds(samples: Floats, limit: float, comparisons: int) -> bool:
    """Whether the mean is above `limit` by more than sampling error, allowing for the number of limits."""
    error = float(samples.std(ddof=1)) / len(samples) ** 0.5
    quantile = float(stats.t.isf(_FALSE_ALARM / comparisons, len(samples) - 1))
    return float(samples.mean()) - quantile * error > limit + 1e-9


def interquartile_mean(strata: Sequence[Floats], errors: Sequence[float]) -> tuple[float, Interval]:
    """The mean of the middle half of all scores, and its 95% interval from resampling within each stratum.

    A stratum is one scenario's scores. Every stratum weighs the same, whatever its size, and its
    resamples are shifted by normal noise with the deviation in `errors`.
    """
    rng = np.random.default_rng(0)
    weights = np.concatenate([np.full(len(scores), 1 / (len(scores) * len(strata))) for scores in strata])
    draws = np.hstack(
        [
            rng.choice(scores, (_RESAMPLES, len(scores))) + rng.normal(0.0, error, (_RESAMPLES, 1))
            for scores, error in zip(strata, errors, strict=True)
        ]
    )
    low, high = np.percentile(_middle_half(draws, weights), [2.5, 97.5])
    return float(_middle_half(np.concatenate(strata)[None], weights)[0]), (float(low), float(high))


def _middle_half(rows: Floats, weights: Floats) -> Floats:
    order = np.argsort(rows, axis=1)
    kept = np.diff(np.clip(np.cumsum(weights[order], axis=1), 0.25, 0.75), axis=1, prepend=0.25)
    return 2 * (kept * np.take_along_axis(rows, order, axis=1)).sum(axis=1)


def _around(mean: float, variance: float, freedom: float) -> Interval:
    half = float(stats.t.ppf(0.975, freedom)) * variance**0.5
    return mean - half, mean + half
