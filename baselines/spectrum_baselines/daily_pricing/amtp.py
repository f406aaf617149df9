"""Adaptive MTP: the paper's Algorithm 2 and its two heuristics.

At each restart it climbs from the operating price in small steps until the measured profit falls, then runs
MTP on the last two steps. A run that a restart interrupts hands over its best price so far.
"""

import numpy as np

from spectrum_baselines.online_pricing.chain import highest
from spectrum_baselines.online_pricing.known import best_pair
from spectrum_baselines.online_pricing.mtp import (
    BEST,
    BEST_RATE,
    BEST_THRESHOLD,
    INDEX,
    MEMORY,
    RESTART,
    SEARCHING,
    STEPS,
    THRESHOLD,
    ThresholdSearch,
    begin_search,
    continue_search,
    margins_at,
    measure,
    play,
)
from spectrum_baselines.online_pricing.pricer import COUNT, OPTIONS, in_steps, price_list, primary_rate
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import compiled, kernel
from spectrum_envs.core.kernel_agent import Behaviour
from spectrum_envs.daily_pricing.market import DailyPricing

_STRIDE, _HEURISTICS = range(OPTIONS + 2, OPTIONS + 4)
_PHASE = MEMORY
# The climbing phases are also its directions.
_DOWN, _SETTLED, _UP, _PROBING = -1, 0, 1, 2


class AMTP(ThresholdSearch):
    """Starts, as in the paper, from the best price and threshold for midnight's true rates."""

    def __init__(
        self, market: DailyPricing, window: float, prices: int, stride: int, restart: float, heuristics: bool
    ) -> None:
        grid = price_list(market, prices)
        primary_rates, scales = market.periods
        rates = scales[0] * market.demand.rate(grid)
        index, threshold = best_pair(market.channels, primary_rates[0], market.penalty, grid, rates)
        memory = np.zeros(MEMORY + 1)
        memory[[INDEX, BEST]], memory[[THRESHOLD, BEST_THRESHOLD]], memory[BEST_RATE] = index, threshold, rates[index]
        # On a coarser face the stride covers the same range of prices.
        stride = max(round(stride * (len(grid) - 1) / (prices - 1)), 1)
        options = [in_steps(market, window), in_steps(market, restart), stride, heuristics]
        super().__init__(market, Behaviour(_act, _learn), grid, options, memory)


@kernel
def _clipped(q: Floats, index: float) -> float:
    return min(max(index, 0.0), q[COUNT] - 1.0)


@compiled
def close_window(q: Floats, memory: Floats, rate: float, primary: float) -> None:
    """Take the measured `rate` at INDEX, and choose the next window's price and threshold."""
    index, phase, stride = memory[INDEX], memory[_PHASE], q[_STRIDE]
    margins = margins_at(q, index, rate, primary)
    threshold = highest(margins)
    if memory[SEARCHING]:
        continue_search(q, memory, rate, primary)
    elif phase == _SETTLED:
        memory[BEST_RATE] = rate
    else:
        held = margins_at(q, memory[BEST], memory[BEST_RATE], primary)
        gain = rate * margins[threshold] - memory[BEST_RATE] * held[highest(held)]
        improves = index != memory[BEST] and (gain > 0 or (gain == 0 and phase != _PROBING))
        if improves:
            memory[BEST], memory[BEST_RATE], memory[BEST_THRESHOLD] = index, rate, threshold
        if improves or phase == _PROBING:
            memory[_PHASE] = phase if phase != _PROBING else _DOWN if improves else _UP
            memory[INDEX] = _clipped(q, memory[BEST] + memory[_PHASE] * stride)
        else:
            memory[_PHASE] = _SETTLED
            begin_search(memory, _clipped(q, memory[BEST] - stride), _clipped(q, memory[BEST] + stride))
    if memory[STEPS] >= q[RESTART]:
        memory[STEPS] %= q[RESTART]
        memory[_PHASE], memory[SEARCHING], memory[INDEX] = _PROBING, 0.0, _clipped(q, memory[BEST] - stride)
    memory[THRESHOLD] = memory[BEST_THRESHOLD]
    if q[_HEURISTICS]:
        exploring = memory[SEARCHING] or memory[_PHASE] != _SETTLED
        if exploring or margins[int(memory[THRESHOLD])] <= 0:
            memory[THRESHOLD] = threshold if margins[threshold] > 0 else 0


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    play(q, memory, observation, action)


@kernel
def _learn(q: Floats, memory: Floats, observation: Observations, reward: float, info: Floats) -> None:
    rate = measure(q, memory, observation)
    if rate >= 0:
        close_window(q, memory, rate, primary_rate(q, observation))
