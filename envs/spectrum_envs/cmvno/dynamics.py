"""The cognitive operator's kernel. One step is one slot: sense and lease, transmit, then take orders."""

import math

from spectrum_envs.cmvno import offsets as at
from spectrum_envs.cmvno.faces import mask, observe, rank_channels, read_action
from spectrum_envs.cmvno.offsets import row
from spectrum_envs.cmvno.radio import trust, water_fill
from spectrum_envs.core.arrays import Floats, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import bits, exponential, uniform

STREAMS = 6
_MARKET, _FADING, _ACTIVITY, _DETECTION, _CROWDS, _USERS = range(STREAMS)

# Then come revenue and deliveries by queue, if there are several, and collisions by channel, if limits are soft.
INFO_KEYS = ("revenue", "cost", "admitted", "delivered", "backlog", "collisions", "invalid_action")
_REVENUE, _COST, _ADMITTED, _DELIVERED, _BACKLOG, _COLLISIONS, _INVALID, _BY_QUEUE = range(8)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    was_idle = state[row(p, at.WAS_IDLE)]
    for i in range(int(p[at.SENSING])):
        was_idle[i] = uniform(rng, _ACTIVITY) < p[at.IDLE_AT_START + i]
    _open_slot(p, state, rng)


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    info[_INVALID] = read_action(p, state, action)
    _acquire(p, state, rng, info)
    _transmit(p, state)
    queues = int(p[at.QUEUES])
    for queue in range(queues):
        delivered, paid = _deliver(state, queue)
        info[_DELIVERED] += delivered
        info[_REVENUE] += paid
        if queues > 1:
            info[_BY_QUEUE + queue] = paid
            info[_BY_QUEUE + queues + queue] = delivered
        info[_ADMITTED] += _admit(p, state, rng, queue)
        info[_BACKLOG] += state[at.BACKLOG + queue]
        state[at.PEAK_BACKLOG] = max(state[at.PEAK_BACKLOG], state[at.BACKLOG + queue])
    state[at.SLOT] += 1.0
    _open_slot(p, state, rng)
    return info[_REVENUE] - info[_COST], RUNNING


@kernel
def _open_slot(p: Floats, state: Floats, rng: Streams) -> None:
    """Draw what the operator sees before it decides."""
    state[at.LEASE_PRICE] = p[at.LEASE_PRICES + int(uniform(rng, _MARKET) * p[at.LEASE_COUNT])]
    for queue in range(int(p[at.QUEUES])):
        state[at.USER_RATE + queue] = p[at.USER_RATES + int(uniform(rng, _MARKET) * p[at.MARKET_COUNT])]
        gains = state[row(p, at.GAINS + queue)]
        for i in range(len(gains)):
            gains[i] = p[at.GAIN_SCALES + queue] * math.sqrt(2.0 * exponential(rng, _FADING))
    if p[at.FACE] != at.FULL:
        rank_channels(p, state)


@kernel
def _acquire(p: Floats, state: Floats, rng: Streams, info: Floats) -> None:
    """Pay for the chosen channels and sense. Leaves in `WORTH` the chance that each will carry what is sent."""
    sensing, technology = int(p[at.SENSING]), int(state[at.TECHNOLOGY])
    false_alarm, miss = p[at.FALSE_ALARMS + technology], p[at.MISSES + technology]
    outcome, worth = state[row(p, at.OUTCOME)], state[row(p, at.WORTH)]
    was_idle, collisions = state[row(p, at.WAS_IDLE)], state[row(p, at.COLLISIONS)]
    for i in range(sensing):
        chance = p[(at.IDLE_AFTER_IDLE if was_idle[i] else at.IDLE_AFTER_BUSY) + i]
        idle = uniform(rng, _ACTIVITY) < chance
        looks_idle = uniform(rng, _DETECTION) < (1.0 - false_alarm if idle else miss)
        was_idle[i], worth[i] = idle, 0.0
        if outcome[i] == at.UNUSED:
            continue
        info[_COST] += p[at.SENSING_COSTS + technology]
        if not looks_idle:
            outcome[i] = at.SENSED_BUSY
            continue
        worth[i] = trust(chance, false_alarm, miss)
        if not idle:
            outcome[i] = at.COLLIDED
            collisions[i] += 1.0
            info[_COLLISIONS] += 1.0
            if not p[at.ENFORCED]:
                info[len(info) - sensing + i] = 1.0
    for i in range(sensing, len(outcome)):
        worth[i] = outcome[i] == at.CARRIED
        info[_COST] += worth[i] * state[at.LEASE_PRICE]


@kernel
def _transmit(p: Floats, state: Floats) -> None:
    """Water-fill over the channels that look usable, and add up each queue's rate on those that are."""
    outcome, owner, worth = state[row(p, at.OUTCOME)], state[row(p, at.OWNER)], state[row(p, at.WORTH)]
    gains, power = state[row(p, at.USED_GAIN)], state[row(p, at.POWER)]
    for i in range(len(worth)):
        worth[i] *= state[at.WEIGHT + int(owner[i])]
        gains[i] = state[at.ROWS + (at.GAINS + int(owner[i])) * len(worth) + i]
    water_fill(worth, gains, p[at.MAX_POWER], power)
    state[at.RATE : at.RATE + int(p[at.QUEUES])] = 0.0
    for i in range(len(worth)):
        if outcome[i] == at.CARRIED:
            state[at.RATE + int(owner[i])] += math.log2(1.0 + gains[i] * power[i])


@kernel
def _deliver(state: Floats, queue: int) -> tuple[float, float]:
    """The packets sent and what they pay: the mean of the prices agreed for the backlog."""
    backlog = state[at.BACKLOG + queue]
    delivered = min(state[at.RATE + queue], backlog)
    paid = state[at.OWED + queue] * (delivered / backlog) if delivered else 0.0
    state[at.BACKLOG + queue] -= delivered
    state[at.OWED + queue] -= paid
    return delivered, paid


@kernel
def _admit(p: Floats, state: Floats, rng: Streams, queue: int) -> float:
    """Take the orders of the users who accept the price, each whole and only if it fits in the buffer.

    Users are the points of a Poisson process, keenest first, on a stream that starts afresh for each
    slot and queue. A lower price therefore meets the same users and then some more.
    """
    rng[_USERS] = bits(rng, _CROWDS)
    price, admitted = state[at.PRICE + queue], 0.0
    reach = state[at.USER_RATE + queue] * (1.0 - price / p[at.TOP_PRICE]) ** 2
    for _ in range(int(p[at.MAX_USERS])):
        reach -= exponential(rng, _USERS)
        if reach <= 0:
            break
        packets = 1.0 + int(uniform(rng, _USERS) * p[at.MAX_FILE])
        if state[at.BACKLOG + queue] + packets <= p[at.BUFFER]:
            state[at.BACKLOG + queue] += packets
            admitted += packets
    state[at.OWED + queue] += price * admitted
    return admitted


DYNAMICS = Dynamics(reset, step, observe, mask)
