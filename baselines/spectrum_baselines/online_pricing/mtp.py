"""Measurement-based Threshold Pricing: the paper's Algorithm 1, its global variant, and restarts.

A Fibonacci search over the price. Each window measures the demand at one price, which gives that price's
profit under every threshold. Two prices are compared under the threshold of the best price so far.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from spectrum_baselines.online_pricing.chain import highest, threshold_margins
from spectrum_baselines.online_pricing.pricer import (
    CHANNELS,
    CLOCK,
    COUNT,
    OPTIONS,
    PENALTY,
    PRICES,
    PRIMARY_RATE,
    Pricer,
    busy_channels,
    in_steps,
    price_list,
    primary_rate,
    quote,
)
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import compiled, kernel
from spectrum_envs.core.kernel_agent import Behaviour
from spectrum_envs.online_pricing.dynamics import SEEN_ACCEPTED
from spectrum_envs.online_pricing.hidden import HiddenPricing
from spectrum_envs.spot_pricing.demand import Curve

Duration = Annotated[float, Field(gt=0, le=1e6)]
PriceCount = Annotated[int, Field(ge=2, le=100_001)]

WINDOW, RESTART, _GLOBAL = range(OPTIONS, OPTIONS + 3)
# Memory: what is being played, the window under way, the best price so far, and the search.
INDEX, THRESHOLD, STEPS, TICKS, ACCEPTED, BEST, BEST_RATE, BEST_THRESHOLD, SEARCHING = range(9)
_LOW, _HIGH, _SHORT, _LONG, _RATE_A, _RATE_B, _FIXED, MEMORY = range(9, 17)
_UNMEASURED = -1.0


class ThresholdSearch(Pricer):
    def final_prices(self, lane: int) -> Floats:
        memory = self.memory[lane]
        return np.where(np.arange(self.channels) < memory[BEST_THRESHOLD], self.prices[int(memory[BEST])], np.inf)

    def tested_prices(self, lane: int) -> Floats:
        """The price by occupancy that the lane is playing now."""
        memory = self.memory[lane]
        return np.where(np.arange(self.channels) < memory[THRESHOLD], self.prices[int(memory[INDEX])], np.inf)


class MTP(ThresholdSearch):
    """Times are in mean call lengths. With `every_threshold`, a search runs for each threshold in turn."""

    def __init__(
        self, market: HiddenPricing, window: float, prices: int, every_threshold: bool = False, restart: float = 0
    ) -> None:
        options = [in_steps(market, window), restart and in_steps(market, restart), every_threshold]
        super().__init__(market, Behaviour(_act, _learn), price_list(market, prices), options, np.zeros(MEMORY))

    def without_noise(self, demand: Curve) -> tuple[float, int, int]:
        """The final price and threshold, and the windows used, if every measurement were exact."""
        q, memory, windows = self.parameters, np.zeros(MEMORY), 0
        _restart(q, memory, q[PRIMARY_RATE])
        while memory[SEARCHING]:
            _close_window(q, memory, float(demand.rate(self.prices[int(memory[INDEX])])), q[PRIMARY_RATE])
            windows += 1
        return float(self.prices[int(memory[BEST])]), int(memory[BEST_THRESHOLD]), windows


@compiled
def margins_at(q: Floats, index: float, rate: float, primary: float) -> Floats:
    """Profit over `rate` for each threshold, at the price with this index."""
    return threshold_margins(int(q[CHANNELS]), primary, q[PENALTY], q[PRICES + int(index)], rate)


@kernel
def begin_search(memory: Floats, low: float, high: float) -> None:
    """The interval is padded to a Fibonacci length, short + long, with copies of its last price."""
    short, long = 1.0, 1.0
    while short + long < high - low:
        short, long = long, short + long
    memory[_LOW], memory[_HIGH], memory[_SHORT], memory[_LONG] = low, high, short, long
    memory[_RATE_A] = memory[_RATE_B] = _UNMEASURED
    memory[SEARCHING], memory[INDEX] = 1.0, min(low + short, high)


@compiled
def continue_search(q: Floats, memory: Floats, rate: float, primary: float) -> None:
    """Take the measured `rate` at INDEX, and move INDEX to the next test price, or to the best at the end."""
    first = memory[_RATE_A] == _UNMEASURED and memory[_RATE_B] == _UNMEASURED and memory[_FIXED] <= 1
    memory[_RATE_A if memory[_RATE_A] == _UNMEASURED else _RATE_B] = rate
    new = margins_at(q, memory[INDEX], rate, primary)
    old = margins_at(q, memory[BEST], memory[BEST_RATE], primary)
    memory[BEST_THRESHOLD] = highest(old)
    gain = rate * new[highest(new)] - memory[BEST_RATE] * old[highest(old)]
    if first or gain > 0 or (gain == 0 and memory[INDEX] < memory[BEST]):
        memory[BEST], memory[BEST_RATE], memory[BEST_THRESHOLD] = memory[INDEX], rate, highest(new)
    low, high, short, long = memory[_LOW], memory[_HIGH], memory[_SHORT], memory[_LONG]
    if memory[_RATE_B] == _UNMEASURED:
        memory[INDEX] = min(low + long, high)
        return
    if short == long:
        memory[SEARCHING], memory[INDEX] = 0.0, memory[BEST]
        return
    active, rate_a, rate_b = int(memory[_FIXED] or memory[BEST_THRESHOLD]), memory[_RATE_A], memory[_RATE_B]
    profit_a = rate_a * margins_at(q, min(low + short, high), rate_a, primary)[active]
    profit_b = rate_b * margins_at(q, min(low + long, high), rate_b, primary)[active]
    memory[_SHORT], memory[_LONG] = long - short, short
    if profit_a >= profit_b:
        memory[_RATE_A], memory[_RATE_B], memory[INDEX] = _UNMEASURED, rate_a, min(low + long - short, high)
    else:
        memory[_LOW] = low + short
        memory[_RATE_A], memory[_RATE_B], memory[INDEX] = rate_b, _UNMEASURED, min(low + 2 * short, high)


@kernel
def measure(q: Floats, memory: Floats, observation: Observations) -> float:
    """Count the step. At the end of a window, the rate at which callers accepted; otherwise negative."""
    memory[STEPS] += 1.0
    memory[TICKS] += 1.0
    memory[ACCEPTED] += observation[SEEN_ACCEPTED]
    if memory[TICKS] < q[WINDOW]:
        return _UNMEASURED
    rate = q[CLOCK] * memory[ACCEPTED] / memory[TICKS]
    memory[TICKS] = memory[ACCEPTED] = 0.0
    return rate


@kernel
def play(q: Floats, memory: Floats, observation: Observations, action: Floats) -> None:
    quote(q, int(memory[INDEX]), busy_channels(q, observation) < memory[THRESHOLD], action)


@compiled
def _restart(q: Floats, memory: Floats, primary: float) -> None:
    """The paper names no threshold for the first window: this is the best one if demand is slight."""
    memory[_FIXED] = q[_GLOBAL]
    memory[STEPS] = memory[TICKS] = memory[ACCEPTED] = 0.0
    begin_search(memory, 0.0, q[COUNT] - 1.0)
    memory[THRESHOLD] = highest(margins_at(q, memory[INDEX], 0.0, primary))


@compiled
def _close_window(q: Floats, memory: Floats, rate: float, primary: float) -> None:
    continue_search(q, memory, rate, primary)
    memory[THRESHOLD] = memory[BEST_THRESHOLD]
    if not memory[SEARCHING] and 0 < memory[_FIXED] < q[CHANNELS]:
        memory[_FIXED] += 1.0
        begin_search(memory, 0.0, q[COUNT] - 1.0)


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    if memory[STEPS] == 0 or memory[STEPS] == q[RESTART]:
        _restart(q, memory, primary_rate(q, observation))
    play(q, memory, observation, action)


@kernel
def _learn(q: Floats, memory: Floats, observation: Observations, reward: float, info: Floats) -> None:
    rate = measure(q, memory, observation)
    if rate >= 0 and memory[SEARCHING]:
        _close_window(q, memory, rate, primary_rate(q, observation))
