"""What the agents of online and daily pricing are given, and how they quote."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from spectrum_envs.core.arrays import Floats, Observations
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.online_pricing.dynamics import SEEN_BUSY, SEEN_PRIMARY
from spectrum_envs.online_pricing.hidden import HiddenPricing

# Parameters: all that the operator knows, and four options. Then COUNT prices, their codes, and any tables.
CHANNELS, PRIMARY_RATE, PENALTY, CLOCK, LEVELS, DAY, COUNT, OPTIONS = range(8)
PRICES = OPTIONS + 4


class Pricer(KernelAgent):
    """Quotes from a list of `prices`. It is told nothing of the demand or the profiles."""

    def __init__(
        self,
        market: HiddenPricing,
        behaviour: Behaviour,
        prices: Floats,
        options: Sequence[float],
        memory: Floats,
        tables: Floats | None = None,
    ) -> None:
        codes = market.price_codes(prices)
        self.prices, self.channels = market.prices_of(codes), market.channels
        header = np.zeros(PRICES)
        day = getattr(market, "day", 0)
        known = [market.channels, 0 if day else market.primary_rate, market.penalty, market.clock, market.levels, day]
        header[: OPTIONS + len(options)] = [*known, len(prices), *options]
        parameters = np.concatenate([header, self.prices, codes, [] if tables is None else tables.ravel()])
        super().__init__(behaviour, parameters, memory)

    @abstractmethod
    def final_prices(self, lane: int) -> Floats:
        """The price by occupancy that the lane would go on with if it stopped learning; infinity refuses."""


def price_list(market: HiddenPricing, count: int) -> Floats:
    """`count` evenly spaced prices, or the nearest on a discrete face."""
    return np.unique(market.prices_of(market.price_codes(np.linspace(0, market.top_price, count))))


def in_steps(market: HiddenPricing, time: float) -> int:
    return max(round(time * market.clock), 1)


@kernel
def busy_channels(q: Floats, observation: Observations) -> int:
    return int(observation[SEEN_BUSY] * q[CHANNELS] + 0.5)


@kernel
def primary_rate(q: Floats, observation: Observations) -> float:
    if not q[DAY]:
        return q[PRIMARY_RATE]
    share = min(float(observation[SEEN_PRIMARY]), 1.0 - 1e-7)
    return q[CHANNELS] * share / (1.0 - share)


@kernel
def quote(q: Floats, index: int, admit: bool, action: Floats) -> None:
    code = q[PRICES + int(q[COUNT]) + index]
    if q[LEVELS]:
        action[0] = code if admit else code + q[LEVELS]
    else:
        action[0], action[1] = code, 1.0 if admit else -1.0
