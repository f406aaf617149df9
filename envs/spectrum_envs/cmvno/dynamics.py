"""The cognitive operator's kernel. One step is one slot: sense and lease, transmit, then take orders."""

import math

import numpy as np

from spectrum_envs.cmvno.faces import mask, observe, rank_channels, read_action
from spectrum_envs.cmvno.fading import fade, fill_rayleigh
from spectrum_envs.cmvno.model import (
    CARRIED,
    COLLIDED,
    FULL,
    SENSED_BUSY,
    UNUSED,
    Info,
    Parameters,
    Queue,
    State,
)
from spectrum_envs.cmvno.radio import trust, water_fill
from spectrum_envs.core.arrays import Floats, Streams
from spectrum_envs.core.compile.branchless import at, gate
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import ahead, bits, exponential, skip, uniform

STREAMS = 6
_MARKET, _FADING, _ACTIVITY, _DETECTION, _CROWDS, _USERS = range(STREAMS)
_OUTCOMES = np.array([UNUSED, SENSED_BUSY, CARRIED, COLLIDED], float)
"""By how many of these hold: chosen, sensed idle, and in fact busy."""


@kernel
def reset(p: Parameters, state: State, rng: Streams) -> None:
    for i in range(p.sensing):
        state.was_idle[i] = uniform(rng, _ACTIVITY) < p.idle_at_start[i]
    _open_slot(p, state, rng)


@kernel
def step(p: Parameters, state: State, rng: Streams, action: Floats, info: Info) -> tuple[float, int]:
    info.invalid_action = read_action(p, state, action)
    _acquire(p, state, rng, info)
    _transmit(p, state)
    for i in range(p.queues):
        queue = state.queues[i]
        delivered, paid = _deliver(queue)
        info.delivered += delivered
        info.revenue += paid
        if p.queues > 1:
            info.queue_revenue[i], info.queue_delivered[i] = paid, delivered
        info.admitted += _admit(p, queue, rng)
        info.backlog += queue.backlog
        state.peak_backlog = max(state.peak_backlog, queue.backlog)
    state.slot += 1.0
    _open_slot(p, state, rng)
    return info.revenue - info.cost, RUNNING


@kernel
def _open_slot(p: Parameters, state: State, rng: Streams) -> None:
    """Draw what the operator sees before it decides."""
    state.lease_price = p.lease_prices[int(uniform(rng, _MARKET) * len(p.lease_prices))]
    for queue in range(p.queues):
        state.queues[queue].user_rate = p.user_rates[int(uniform(rng, _MARKET) * len(p.user_rates))]
        gains = state.gains[queue]
        if len(p.gain_laws):
            for i in range(len(gains)):
                gains[i] = p.gain_scales[queue] * fade(p.gain_laws[i], rng, _FADING)
        else:
            fill_rayleigh(gains, p.gain_scales[queue], rng, _FADING)
    if p.face != FULL:
        rank_channels(p, state)


@kernel
def _acquire(p: Parameters, state: State, rng: Streams, info: Info) -> None:
    """Pay for the chosen channels and sense. Leaves in `worth` the chance that each will carry what is sent."""
    sensing, technology = p.sensing, p.technologies[state.technology]
    false_alarm, miss = technology.false_alarm, technology.miss
    outcome, worth = state.outcome, state.worth
    was_idle, collisions = state.was_idle, state.collisions
    activity, detection = rng[_ACTIVITY], rng[_DETECTION]
    cost = collided = 0.0
    for i in range(sensing):  # Flags are multiplied in, since no branch here could be predicted.
        chance, expected = p.idle_after[at(was_idle[i]), i], p.expected_idle_after[at(was_idle[i]), i]
        idle, draw = ahead(activity, i) < chance, ahead(detection, i)
        looks_idle = (idle & (draw < 1.0 - false_alarm)) | ((not idle) & (draw < miss))
        sensed = outcome[i] != UNUSED
        used = sensed & looks_idle
        collides = used & (not idle)
        cost += technology.cost * gate(sensed)
        was_idle[i], worth[i] = gate(idle), trust(expected, false_alarm, miss) * gate(used)
        outcome[i] = _OUTCOMES[at(sensed + used + collides)]
        collisions[i] += gate(collides)
        collided += gate(collides)
        if not p.enforced:
            info.channel_collisions[i] = gate(collides)
    skip(rng, _ACTIVITY, sensing)
    skip(rng, _DETECTION, sensing)
    for i in range(sensing, len(outcome)):
        leased = gate(outcome[at(i)] == CARRIED)
        worth[at(i)] = leased
        cost += leased * state.lease_price
    info.cost, info.collisions = cost, collided


@kernel
def _transmit(p: Parameters, state: State) -> None:
    """Water-fill over the channels that look usable, and add up each queue's rate on those that are."""
    outcome, owner, worth = state.outcome, state.owner, state.worth
    gains, power = state.used_gain, state.power
    if p.queues == 1:  # Its weight is 1.
        for i in range(len(gains)):
            gains[i] = state.gains[0, i]
    else:
        for i in range(len(gains)):
            worth[i] *= state.queues[int(owner[i])].weight
            gains[i] = state.gains[int(owner[i]), i]
    water_fill(worth, gains, p.max_power, power)
    for queue in range(p.queues):
        state.queues[queue].rate = 0.0
    carriers, count = state.merit, 0  # Free until the next slot is ranked.
    for i in range(len(worth)):
        carriers[at(count)] = i
        count += (outcome[i] == CARRIED) & (power[i] > 0)
    for place in range(count):
        channel = at(carriers[place])
        state.queues[int(owner[channel])].rate += math.log2(1.0 + gains[channel] * power[channel])


@kernel
def _deliver(queue: Queue) -> tuple[float, float]:
    """The packets sent and what they pay: the mean of the prices agreed for the backlog."""
    backlog = queue.backlog
    delivered = min(queue.rate, backlog)
    paid = queue.owed * (delivered / backlog) if delivered else 0.0
    queue.backlog -= delivered
    queue.owed -= paid
    return delivered, paid


@kernel
def _admit(p: Parameters, queue: Queue, rng: Streams) -> float:
    """Take the orders of the users who accept the price, each whole and only if it fits in the buffer.

    Users are the points of a Poisson process, keenest first, on a stream that starts afresh for each
    slot and queue. A lower price therefore meets the same users and then some more.
    """
    rng[_USERS] = bits(rng, _CROWDS)
    price, admitted = queue.price, 0.0
    reach = queue.user_rate * (1.0 - price / p.top_price) ** 2
    for _ in range(p.max_users):
        reach -= exponential(rng, _USERS)
        if reach <= 0:
            break
        packets = 1.0 + int(uniform(rng, _USERS) * p.max_file)
        if queue.backlog + packets <= p.buffer:
            queue.backlog += packets
            admitted += packets
    queue.owed += price * admitted
    return admitted


DYNAMICS = Dynamics(reset, step, observe, mask)
