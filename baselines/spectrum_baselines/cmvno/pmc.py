"""Profit Maximization Control and its variants: one compiled policy for the full face."""

import math
from collections.abc import Sequence

import numpy as np

from spectrum_baselines.cmvno.selection import SUMS, assign, best_prefixes, candidates, merit_of
from spectrum_envs.cmvno import offsets as at
from spectrum_envs.cmvno.faces import unsquash, unsquash_allowance
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.cmvno.radio import trust
from spectrum_envs.core.actions import choice_action
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent

# Parameters: the market's own, less the statistics that the thesis's operator lacks, and then these.
_V, _PACED, _BY_RATE, _SENSES, _USABLE = range(at.PARAMETERS, at.PARAMETERS + 5)
_UNKNOWN = (slice(at.LEASE_COUNT, at.SENSING_COSTS), slice(at.LEASE_PRICES, at.PARAMETERS))

# Channels are ranked in three groups: sensing channels known to have been busy in the last slot (3.5.5), the other
# sensing channels, and the leasing band.
_GROUPS = 3

# Memory: the slot, the first group's size, where each group's prefix sums end, each queue's value of a nat, rows of
# one entry a channel, and the prefix sums.
_SLOT, _SPLIT, _ENDS = range(3)
_VALUES = _ENDS + _GROUPS
_ROWS = _VALUES + at.MAX_QUEUES
_ORDER, _TOLL, _IDLE, _TRUST, _OWNER, _WEIGHT, _WORTH, _GAIN, _SHARE, _MERIT, _POWER, _GAINS = range(12)

# Pacing: the step size falls from 1 / _WARMING_SLOTS to _STEP, and _PATIENCE spare collisions double the pace.
_STEP, _WARMING_SLOTS = 0.0005, 200.0
_RESERVE, _PATIENCE = 2.0, 8.0
_TOLL_RANGE = (1e-3, 1e6)


def controller(
    market: CMVNO,
    V: float,
    technologies: Sequence[int] | None = None,
    *,
    paced: bool = False,
    by_rate: bool = False,
) -> KernelAgent:
    """PMC, or M-PMC with several queues, held to the given `technologies`; with none it only leases."""
    known = market.layout.parameters.copy()
    for statistics in _UNKNOWN:
        known[statistics] = 0.0
    every = range(len(market.technologies))
    senses = technologies is None or len(technologies) > 0
    usable = np.isin(every, every if technologies is None else technologies or [0])
    rows = np.zeros((_GAINS + market.queues, market.channels))
    rows[_ORDER] = np.arange(market.channels)
    rows[_SHARE] = 1.0
    rows[_TOLL] = market.top_price if paced else 0.0
    return KernelAgent(
        Behaviour(_act),
        np.concatenate([known, [V, paced, by_rate, senses], usable]),
        np.concatenate([np.zeros(_ROWS), rows.ravel(), np.zeros(SUMS * (market.channels + _GROUPS))]),
    )


@kernel
def _row(q: Floats, which: int) -> slice:
    channels = int(q[at.CHANNELS])
    return slice(_ROWS + which * channels, _ROWS + (which + 1) * channels)


@kernel
def _act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    sensing, channels, queues = int(q[at.SENSING]), int(q[at.CHANNELS]), int(q[at.QUEUES])
    longest = 0.0
    for queue in range(queues):
        shift = unsquash(observation[queue], q[at.BACKLOG_UNIT]) / q[_V]
        # (3.21): (price - shift) x (top - price)^2 peaks a third of the way from the shift to the top price.
        action[queue] = min((4.0 * shift / q[at.TOP_PRICE] - 1.0) / 3.0, 1.0)
        memory[_VALUES + queue] = shift / math.log(2.0)
        longest = max(longest, memory[_VALUES + queue])
    for queue in range(queues if queues > 1 else 0):
        action[queues + 1 + channels + queue] = 2.0 * memory[_VALUES + queue] / longest - 1.0 if longest else 1.0
    features = observation[3 * queues + 1 :]
    all_gains = memory[_ROWS + _GAINS * channels :]
    for i in range(queues * channels):
        all_gains[i] = unsquash(features[i], q[at.GAIN_UNIT])
    history = features[queues * channels :]
    _read_history(q, memory, history)

    # Algorithm 6.
    lease_price = observation[3 * queues] * q[at.TOP_LEASE]
    best, chosen, split = -1.0, 0, int(memory[_SPLIT])
    order, owners = memory[_row(q, _ORDER)], memory[_row(q, _OWNER)]
    for technology in range(int(q[at.TECHNOLOGIES])):
        if not q[_USABLE + technology]:
            continue
        value, retried, sensed, leased = _select(q, memory, technology, lease_price, max(best, 0.0))
        if value > best:
            best, chosen = value, technology
            for place in range(channels):
                taken = place < retried or split <= place < split + sensed or sensing <= place < sensing + leased
                action[queues + 1 + int(order[place])] = 1.0 if taken else -1.0
            for i in range(channels if queues > 1 else 0):
                action[2 * queues + 1 + channels + i] = choice_action(owners[i], q[at.QUEUES])
    action[queues] = choice_action(chosen, q[at.TECHNOLOGIES])
    if q[_PACED]:
        _pace(q, memory, history, action[queues + 1 :], q[at.MISSES + chosen])
    memory[_SLOT] += 1.0


@kernel
def _read_history(q: Floats, memory: Floats, history: Observations) -> None:
    """Note each sensing channel's group, its chance of being idle (0 if it is not to be sensed) and its toll.

    The toll is the price of a collision. PMC's is Z / V, for the virtual queue Z of (3.13).
    """
    sensing = int(q[at.SENSING])
    tolls, idle, order = memory[_row(q, _TOLL)], memory[_row(q, _IDLE)], memory[_row(q, _ORDER)]
    busy = 0
    for i in range(sensing):
        was_idle = q[at.MARKOV] == 0 or history[2 * sensing + i] > 0
        order[sensing - 1 - (i - busy) if was_idle else busy] = i
        busy += not was_idle
        idle[i] = q[(at.IDLE_AFTER_IDLE if was_idle else at.IDLE_AFTER_BUSY) + i]
        overdrawn = history[i] < 0.5
        if q[_PACED]:
            barred = overdrawn or (q[at.LIMITS + i] == 0 and idle[i] < 1)
        else:
            barred = overdrawn and q[at.ENFORCED] > 0
            tolls[i] = max(tolls[i] - q[at.LIMITS + i] / q[_V], 0.0) + history[sensing + i] / q[_V]
        if barred or not q[_SENSES]:
            idle[i] = 0.0
    memory[_SPLIT] = busy


@kernel
def _select(q: Floats, memory: Floats, technology: int, lease_price: float, best: float) -> tuple[float, int, int, int]:
    """One technology's value if it beats `best`, and how many of each group's ranked channels it takes."""
    sensing, channels, queues = int(q[at.SENSING]), int(q[at.CHANNELS]), int(q[at.QUEUES])
    false_alarm, miss, budget = q[at.FALSE_ALARMS + technology], q[at.MISSES + technology], q[at.MAX_POWER]
    idle, trusts, tolls = memory[_row(q, _IDLE)], memory[_row(q, _TRUST)], memory[_row(q, _TOLL)]
    weights, worths, merits = memory[_row(q, _WEIGHT)], memory[_row(q, _WORTH)], memory[_row(q, _MERIT)]
    owners, order, shares = memory[_row(q, _OWNER)], memory[_row(q, _ORDER)], memory[_row(q, _SHARE)]
    gains = memory[_row(q, _GAIN if queues > 1 else _GAINS)]
    values, all_gains = memory[_VALUES : _VALUES + queues], memory[_ROWS + _GAINS * channels :]
    for i in range(channels):
        trusts[i] = trust(idle[i], false_alarm, miss) if i < sensing else 1.0
        weights[i] = values[0] * trusts[i]
    if queues > 1:
        assign(values, trusts, all_gains, budget, q[_BY_RATE] > 0, owners, weights, gains, memory[_row(q, _POWER)])
    for i in range(channels):
        worths[i], cost = values[int(owners[i])], lease_price
        if i < sensing:
            worths[i] *= idle[i] * (1.0 - false_alarm)
            cost = q[at.SENSING_COSTS + technology] + tolls[i] * (1.0 - idle[i]) * miss
            if q[_PACED]:
                # PMC plans as if every channel it senses will need power; only those that look idle will.
                shares[i] = idle[i] * (1.0 - false_alarm) + (1.0 - idle[i]) * miss
        merits[i] = merit_of(weights[i], worths[i], gains[i], cost)
    sums, split = all_gains[queues * channels :], int(memory[_SPLIT])
    edges, ends = (0, split, sensing, channels), memory[_ENDS:]
    for group in range(_GROUPS):
        members, first = order[edges[group] : edges[group + 1]], SUMS * (edges[group] + group)
        ends[group] = first + SUMS * (
            1 + candidates(weights, worths, gains, shares, merits, budget, members, sums[first:])
        )
    after_busy, other = sums[: int(ends[0])], sums[SUMS * (split + 1) : int(ends[1])]
    return best_prefixes(after_busy, other, sums[SUMS * (sensing + 2) : int(ends[2])], budget, best)


@kernel
def _pace(q: Floats, memory: Floats, history: Observations, taken: Floats, miss: float) -> None:
    """Move each toll by dual ascent, towards the one at which the channel spends its allowance on pace.

    The step follows the risk just taken and not the collisions, which are too rare to learn from. The
    pace is the limit, raised while more than a reserve is saved up and lowered while less is.
    """
    tolls, idle = memory[_row(q, _TOLL)], memory[_row(q, _IDLE)]
    step = _STEP + 1.0 / (_WARMING_SLOTS + memory[_SLOT])
    low, high = _TOLL_RANGE[0] * q[at.TOP_PRICE], _TOLL_RANGE[1] * q[at.TOP_PRICE]
    for i in range(int(q[at.SENSING])):
        if idle[i] > 0 and q[at.LIMITS + i] > 0:
            risk = (1.0 - idle[i]) * miss if taken[i] > 0 else 0.0
            pace = 1.0 + (unsquash_allowance(history[i]) - _RESERVE) / _PATIENCE
            move = step * (risk / q[at.LIMITS + i] - pace)
            tolls[i] = min(max(tolls[i] * (1.0 + min(max(move, -0.5), 1.0)), low), high)
