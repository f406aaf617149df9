"""Both sides at once: an equilibrium, the cartel, and where a pair of policies stands between them."""

import functools
from typing import NamedTuple

import numpy as np

from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_baselines.duopoly.chain import Cells, Flows
from spectrum_baselines.duopoly.response import Policy, Quotes, best_response, monopoly, outcome
from spectrum_baselines.toolkit import TooLargeError
from spectrum_envs.core.arrays import Array
from spectrum_envs.duopoly.market import Duopoly

MAX_ROUNDS = 200
MAX_ENTRIES = 120_000
"""Pairs of occupancies times actions, in a search for an equilibrium."""


class Analysis(NamedTuple):
    """A pair of stationary policies. Pairs of figures have the first side's first."""

    values: tuple[float, float]
    gains: tuple[float, float]
    """What each side would add to its value by its best response to the other."""
    mean_price: float | None
    """What callers pay on average; None if none is admitted."""

    @property
    def nash_conv(self) -> float:
        return sum(self.gains)


class Yardstick(NamedTuple):
    """The two joint profits between which collusion is measured."""

    equilibrium: Analysis
    cartel: float

    def collusion(self, joint_profit: float) -> float | None:
        """0 at the equilibrium and 1 at the cartel; None where those earn the same."""
        competing = sum(self.equilibrium.values)
        room = self.cartel - competing
        return (joint_profit - competing) / room if room > 1e-7 * max(self.cartel, 1e-3) else None


def analyse(market: Duopoly, first: Policy, second: Policy) -> Analysis:
    """Exact figures for `first` in the agent's cell and `second` in the rival's. The market's `rival` plays no part."""
    views = market, market.swapped()
    quotes = Quotes.of(views[0], first), Quotes.of(views[1], second)
    own, rival = (outcome(views[side], quotes[side], quotes[1 - side]) for side in (0, 1))
    best = [best_response(views[side], quotes[1 - side])[1] for side in (0, 1)]
    revenue, calls = (own.metrics[name] + rival.metrics[name] for name in ("revenue_rate", "admission_rate"))
    gains = max(best[0] - own.value, 0.0), max(best[1] - rival.value, 0.0)
    return Analysis((own.value, rival.value), gains, revenue / calls if calls > 1e-12 else None)


def find_equilibrium(market: Duopoly) -> tuple[Array, Array]:
    """Each side's policy, by alternating best responses from the monopolists'. There may be other equilibria.

    Raises `TooLargeError` if the model is too large, or if the search does not converge.
    """
    if np.prod(market.shape) * len(market.prices) > MAX_ENTRIES:
        raise TooLargeError(
            f"no equilibrium is sought past {MAX_ENTRIES:,} pairs of a state and an action: "
            "use fewer channels or price_levels"
        )
    views = market, market.swapped()
    policies, seen = [monopoly(view) for view in views], set()
    for rounds in range(1, MAX_ROUNDS + 1):
        before = np.append(*policies).tobytes()
        seen.add(before)
        for side in (0, 1):
            other = Quotes.of(views[1 - side], policies[1 - side])
            policies[side] = best_response(views[side], other, policies[side])[0]
        after = np.append(*policies).tobytes()
        if after == before:
            return policies[0], policies[1]
        if after in seen:
            raise UnsolvedError(f"the search for an equilibrium did not converge: it cycles after {rounds} rounds")
    raise UnsolvedError(f"the search for an equilibrium did not converge in {MAX_ROUNDS} rounds")


def cartel_profit(market: Duopoly) -> float:
    """The most that both earn together: one owner sends each caller to either cell, at any price on the grid."""
    prices = market.prices[:-1]
    own, rival = np.zeros((2, *market.shape, 2 * len(prices) + 1))
    own[:-1, :, 1::2] = rival[:, :-1, 2::2] = market.demand.rate(prices)
    options = Flows(own, rival, (own + rival) * np.append(0.0, prices.repeat(2)))
    return Cells(market, options, cartel=True).best_from(np.zeros(market.shape, int))[1]


@functools.lru_cache(maxsize=8)
def yardstick(market: Duopoly) -> Yardstick:
    """The two ends of the collusion index: the equilibrium that the search finds, and the cartel's profit."""
    return Yardstick(analyse(market, *find_equilibrium(market)), cartel_profit(market))
