"""Policies that are worked out beforehand."""

import numpy as np

from spectrum_baselines.online_pricing.pricer import CHANNELS, COUNT, DAY, OPTIONS, PRICES, Pricer, busy_channels, quote
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour
from spectrum_envs.online_pricing.dynamics import SEEN_TIME
from spectrum_envs.online_pricing.hidden import HiddenPricing

_ROWS = OPTIONS


class Schedule(Pricer):
    """Plays `prices[choices[row, busy]]`, and refuses at `len(prices)`. The rows share the day equally."""

    def __init__(self, market: HiddenPricing, prices: Floats, choices: Array) -> None:
        self.choices = np.atleast_2d(choices)
        super().__init__(market, Behaviour(_act), prices, [len(self.choices)], np.zeros(0), self.choices)

    def final_prices(self, lane: int) -> Floats:
        return np.append(self.prices, np.inf)[self.choices[-1]]


def refusing(market: HiddenPricing) -> Schedule:
    return Schedule(market, np.array([market.top_price]), np.ones(market.channels, int))


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    channels, count, rows, busy = int(q[CHANNELS]), int(q[COUNT]), int(q[_ROWS]), busy_channels(q, observation)
    row = min(int(observation[SEEN_TIME] * q[DAY] + 0.5) * rows // int(q[DAY]), rows - 1) if rows > 1 else 0
    choice = int(q[PRICES + 2 * count + row * channels + busy]) if busy < channels else count
    quote(q, min(choice, count - 1), choice < count, action)
