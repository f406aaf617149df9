"""The exact profit of an occupancy policy, from the birth-death chain. No factorial is ever formed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spectrum_baselines.core.markov import BirthDeath
from spectrum_baselines.core.solvers import root
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.spot_pricing.market import SpotPricing


class ProfitRegion(NamedTuple):
    """The primary rates below which each kind of policy can make a profit."""

    static: float
    threshold: float


def cell_chain(arrival_rates: Floats) -> BirthDeath:
    """That of the busy channels, given the total arrival rate at 0 to C - 1 busy."""
    return BirthDeath(arrival_rates, np.arange(1.0, len(arrival_rates) + 1))


def occupancy(arrival_rates: Floats) -> Floats:
    """The long-run distribution of `cell_chain`."""
    return cell_chain(arrival_rates).shares()


def erlang_b(load: float, channels: int) -> float:
    return float(occupancy(np.full(channels, load))[-1])


def flows(market: SpotPricing, prices: Floats) -> tuple[Floats, Floats]:
    """The rates of secondary calls and of revenue at each price."""
    rates = market.demand.rate(prices)
    return rates, rates * np.where(rates > 0, prices, 0.0)


def profit(market: SpotPricing, prices: ArrayLike) -> float:
    """Profit per unit time of quoting `prices[n]` when n channels are busy, for any call lengths."""
    quotes = np.asarray(prices, float)
    if quotes.shape != (market.channels,) or not (quotes >= 0).all():
        raise SpectrumError(f"prices={shown(prices)} is not valid: pass {market.channels} prices of 0 or more")
    rates, revenues = flows(market, quotes)
    shares = occupancy(market.primary_rate + rates)
    extra_blocking = float(shares[-1]) - erlang_b(market.primary_rate, market.channels)
    return float(shares[:-1] @ revenues) - extra_blocking * market.primary_rate * market.penalty


def profit_region(market: SpotPricing) -> ProfitRegion:
    """Lemmas 5.6 and 5.7. Only the channels, the penalty and the top price matter."""
    channels, top = market.channels, market.demand.top_price
    if top >= market.penalty:
        return ProfitRegion(math.inf, math.inf)

    def static_cost(load: float) -> float:
        return (erlang_b(load, channels - 1) - erlang_b(load, channels)) * load

    def threshold_cost(load: float) -> float:
        return erlang_b(load, channels)

    # Both costs rise towards 1, and Erlang B is above 1 - channels / load.
    share = top / market.penalty
    ceiling = 2 * channels / (1 - share)

    def edge(cost: Callable[[float], float]) -> float:
        return root("the profit region", lambda load: cost(load) - share, 0, ceiling)

    return ProfitRegion(edge(static_cost), edge(threshold_cost))
