"""Spot pricing: the primary rate by Little's law, and the demand as straight lines through the share who buy."""

import math

import numpy as np

from spectrum_agents.fit_and_solve.fit import Belief, Fit, Step, rounded
from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.spot_pricing.market import SpotPricing

_BANDS = 41
"""Quotes are counted at so many evenly spaced prices."""
_SEGMENTS = (1, 2, 4, 8, 20, 40)
_NEARBY = 0.1
"""The spread of a probe around the usual price, as a share of the top price."""
_SUREST = 0.02
"""No chance is taken to be nearer than this to 0 or 1 when it is weighed."""


class SpotFit(Fit[SpotPricing]):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._quotes, self._sales, self._prices = np.zeros((3, _BANDS))
        """By band. Prices are summed as shares of the top price."""
        self._steps, self._busy, self._primaries, self._revenue, self._sold_shares = 0, 0.0, 0.0, 0.0, 0.0

    def probes(self, observations: Observations, masks: Flags | None, usual: Array, rng: np.random.Generator) -> Array:
        """Any price, or one near the usual. Where the plan refuses, only in a cell that is emptier than on average."""
        shares, lanes = self._shares(usual), len(usual)
        nearby = np.isfinite(shares) & (rng.random(lanes) < 0.5)
        tried = np.where(nearby, rng.normal(shares, _NEARBY), rng.random(lanes)).clip(0, 1)
        empty = observations[:, 0] * self.blank.channels <= self._busy / max(self._steps, 1)
        quoted = (np.isfinite(shares) | empty) & (observations[:, 0] < 1)
        prices = np.rint(tried * (_BANDS - 1)) / (_BANDS - 1) * self.blank.top_price
        return self.blank.units.action(price=np.where(quoted, prices, np.inf))

    def count(self, step: Step) -> None:
        shares, sold = self._shares(step.actions), step.info["admitted"]
        quoted = np.isfinite(shares) & (step.observations[:, 0] < 1)
        shares, bands = shares[quoted], np.rint(shares[quoted] * (_BANDS - 1)).astype(int)
        self._quotes += np.bincount(bands, minlength=_BANDS)
        self._sales += np.bincount(bands, sold[quoted], _BANDS)
        self._prices += np.bincount(bands, shares, _BANDS)
        self._revenue += float(step.info["revenue"].sum())
        self._sold_shares += float(shares @ sold[quoted])
        before, after = (self.blank.channels * seen.sum(dtype=float) for seen in (step.observations, step.following))
        # Calls last one unit of time, so those that end number the busy channels times the time. The rest is a balance.
        self._primaries += after / self.rate + (after - before) - sold.sum() + step.info["blocked_primaries"].sum()
        self._steps, self._busy = self._steps + len(sold), self._busy + after

    def estimate(self) -> Belief:
        primary_rate = max(self._primaries, 0.0) * self.rate / max(self._steps, 1)
        top_price = self._revenue / self._sold_shares if self._sold_shares else 1.0
        chances = self._buying()
        points = np.column_stack([np.linspace(0, top_price, len(chances)), self.rate * chances])
        return self.belief(
            {"primary_rate": rounded(primary_rate), "demand": {"kind": "table", "points": rounded(points)}}
        )

    def _shares(self, actions: Array) -> Floats:
        return np.asarray(self.blank.units.choice(actions)["price"] / self.blank.top_price)

    def _buying(self) -> Floats:
        """The chance of a sale at evenly spaced prices: as many as the Bayesian information criterion chooses."""
        seen = self._quotes > 0
        if not self._sales.any():
            return np.zeros(2)
        quotes, sales = self._quotes[seen], self._sales[seen]
        fits = [_falling_lines(segments, self._prices[seen] / quotes, quotes, sales) for segments in _SEGMENTS]
        return min(fits, key=lambda fit: fit[1] + len(fit[0]) * math.log(1 + quotes.sum()))[0]


def _falling_lines(segments: int, prices: Floats, quotes: Floats, sales: Floats) -> tuple[Floats, float]:
    """The chances at the ends of the segments, by reweighted least squares, and the deviance of that fit."""
    from scipy.optimize import lsq_linear  # Slow to import.

    # A column for what each segment falls by, and a last one for what is left at the top price.
    falls = np.clip(np.arange(1, segments + 2) - segments * prices[:, None], 0, 1)
    fitted, observed = np.full(len(prices), 0.5), sales / quotes
    for _ in range(3):
        chances = fitted.clip(_SUREST, 1 - _SUREST)
        weights = np.sqrt(quotes / (chances * (1 - chances)))
        drops = lsq_linear(falls * weights[:, None], observed * weights, (0, np.inf), "bvls").x.clip(0)
        fitted = falls @ drops
    chances = fitted.clip(1e-3, 1 - 1e-3)
    deviance = -2 * (sales @ np.log(chances) + (quotes - sales) @ np.log1p(-chances))
    return np.cumsum(drops[::-1])[::-1].clip(0, 1), float(deviance)
