"""The HotSpot kernel. One step is one arrival, or one channel taken or released by its primary user."""

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform

PASS, ADMIT, FIRST_EVICTION = range(3)
_EVENTS, _DEPARTURES, STREAMS = range(3)


class UserClass(Fields):
    bandwidth: float
    arrivals_so_far: float
    """The arrival rate of this class and those before it."""
    service_rate: float
    fee: float
    bill: float
    refund: float
    scale: float
    """From its number of users to a feature."""


class Group(Fields):
    """Alike channels."""

    size: float
    take_rate: float
    release_rate: float
    scale: float
    """From its number of idle channels to a feature."""


class Parameters(Fields):
    channel_capacity: float
    arrival_rate: float
    lease: float
    """For one step."""
    event_scale: float
    bills_on_leaving: bool
    """Whether users pay their mean bill as they leave, in place of fees for the mean wait, which shows every rate."""
    classes: list[UserClass]
    groups: list[Group]
    evictions: Matrix
    """The users of each class that each eviction drops."""


class State(Fields):
    room: float
    """The spare bandwidth, negative while an eviction is due."""
    leaving: float
    fees: float
    """The rates at which the users leave and pay."""
    event: int
    """The arriving class, or else the number of classes."""
    change: int
    """The idle channels that the event added."""
    users: Floats
    idle: Floats
    """By class, and by group."""


class Counts(Fields):
    arrived: bool
    blocked: bool
    admitted: bool
    dropped: float


class Info(Fields):
    invalid_action: bool
    classes: list[Counts]


@kernel
def reset(p: Parameters, state: State, rng: Streams) -> None:
    for i in range(len(p.groups)):
        group = p.groups[i]
        for _ in range(int(group.size)):
            if uniform(rng, _EVENTS) * (group.take_rate + group.release_rate) < group.release_rate:
                state.idle[i] += 1.0
                state.room += p.channel_capacity
    _advance(p, state, rng)


@kernel
def step(p: Parameters, state: State, rng: Streams, action: Floats, info: Info) -> tuple[float, int]:
    if state.room < 0.0:
        refunds = _evict(p, state, int(action[0]), info)
    else:
        event = _unsigned(state.event)
        refunds, arrived = 0.0, event < len(p.classes)
        kind = event * arrived
        user, counts = p.classes[kind], info.classes[kind]
        admitted = arrived & (action[0] == ADMIT) & (user.bandwidth <= state.room)
        if admitted:
            state.users[kind] += 1.0
            state.room -= user.bandwidth
            state.leaving += user.service_rate
            state.fees += user.fee
            counts.admitted = True
        info.invalid_action = (action[0] != PASS) & (not admitted)
        counts.arrived = arrived
        counts.blocked = arrived & (not admitted)
    return _advance(p, state, rng) - refunds - p.lease, RUNNING


@kernel
def observe(p: Parameters, state: State, observation: Observations) -> None:
    classes, groups = len(p.classes), len(p.groups)
    for kind in range(classes):
        observation[kind] = state.users[kind] * p.classes[kind].scale
    for group in range(groups):
        observation[classes + group] = state.idle[group] * p.groups[group].scale
    observation[classes + groups] = state.event * p.event_scale


@kernel
def mask(p: Parameters, state: State, allowed: Flags) -> None:
    allowed[:] = False
    if state.room < 0.0:
        for eviction in range(len(p.evictions)):
            allowed[FIRST_EVICTION + eviction] = _is_minimal(p, state, eviction)
    else:
        allowed[PASS] = True
        if state.event < len(p.classes):
            allowed[ADMIT] = p.classes[state.event].bandwidth <= state.room


@kernel
def _advance(p: Parameters, state: State, rng: Streams) -> float:
    """Run to the next step, through any departures, and return the fees earned on the way.

    Each wait counts for its mean length. Arrivals and channels have a stream that nothing else draws from,
    and it restarts the departures' stream at each step, so that one stays in step too.
    """
    taking, releasing = _channel_rates(p, state, 0)
    for group in range(1, len(p.groups)):
        more = _channel_rates(p, state, group)
        taking, releasing = taking + more[0], releasing + more[1]
    before_releases = p.arrival_rate + taking
    stepping, earned = before_releases + releasing, 0.0
    draw = uniform(rng, _EVENTS) * stepping
    rng[_DEPARTURES] = rng[_EVENTS] * np.uint64(0xD1342543DE82EF95)
    while state.leaving > 0.0:
        total = stepping + state.leaving
        earned += 0.0 if p.bills_on_leaving else state.fees / total
        departure = uniform(rng, _DEPARTURES) * total
        if departure >= state.leaving:
            break
        leaver = _depart(p, state, departure)
        earned += p.classes[leaver].bill if p.bills_on_leaving else 0.0
    event, released = 0, draw >= before_releases
    for kind in range(len(p.classes)):
        event += draw >= p.classes[kind].arrivals_so_far
    change = 2 * released - (draw >= p.arrival_rate)
    group = 0
    if len(p.groups) > 1:
        group = _changing(p, state, draw - (before_releases if released else p.arrival_rate), released)
    state.idle[group] += change
    state.room += change * p.channel_capacity
    state.change, state.event = change, event
    return earned


@kernel
def _channel_rates(p: Parameters, state: State, index: int) -> tuple[float, float]:
    """The rates at which a group's channels are taken and released."""
    group, idle = p.groups[index], state.idle[index]
    return idle * group.take_rate, (group.size - idle) * group.release_rate


@kernel
def _changing(p: Parameters, state: State, draw: float, released: bool) -> int:
    """The group whose channel is released or taken, given a draw below the total rate of that."""
    chosen = 0
    for group in range(len(p.groups)):
        taking, releasing = _channel_rates(p, state, group)
        rate = releasing if released else taking
        chosen = group if (rate > 0.0) & (draw >= 0.0) else chosen
        draw -= rate
    return chosen


@kernel
def _depart(p: Parameters, state: State, draw: float) -> int:
    """Returns the class of the user who leaves."""
    chosen = 0
    for kind in range(len(p.classes)):
        chosen = kind if (state.users[kind] > 0.0) & (draw >= 0.0) else chosen
        draw -= state.users[kind] * p.classes[kind].service_rate
    state.users[chosen] -= 1.0
    state.room += p.classes[chosen].bandwidth
    recount(p, state)
    return chosen


@kernel
def _evict(p: Parameters, state: State, choice: int, info: Info) -> float:
    """Make the users fit, and return their refunds. An infeasible choice keeps all that fit, class by class."""
    eviction, refunds, space = choice - FIRST_EVICTION, 0.0, state.room
    feasible = eviction >= 0 and _is_minimal(p, state, eviction)
    info.invalid_action = not feasible
    for kind in range(len(p.classes)):
        space += state.users[kind] * p.classes[kind].bandwidth
    for kind in range(len(p.classes)):
        users, bandwidth = state.users[kind], p.classes[kind].bandwidth
        dropped = p.evictions[eviction, kind] if feasible else max(users - np.floor(space / bandwidth), 0.0)
        space -= (users - dropped) * bandwidth
        refunds += dropped * p.classes[kind].refund
        state.users[kind] -= dropped
        info.classes[kind].dropped = dropped
    state.room = space
    recount(p, state)
    return refunds


@kernel
def _is_minimal(p: Parameters, state: State, eviction: int) -> bool:
    """Whether the eviction's users are present and free enough bandwidth, and none of them could stay."""
    room, narrowest, present = state.room, np.inf, True
    for kind in range(len(p.classes)):
        dropped, bandwidth = p.evictions[eviction, kind], p.classes[kind].bandwidth
        present &= dropped <= state.users[kind]
        room += dropped * bandwidth
        narrowest = min(narrowest, bandwidth if dropped > 0.0 else np.inf)
    return present & (room >= 0.0) & (room < narrowest)


@kernel
def recount(p: Parameters, state: State) -> None:
    """Sum the users' rates afresh, since subtracting would leave rounding error where there is nobody."""
    leaving, fees = 0.0, 0.0
    for kind in range(len(p.classes)):
        leaving += state.users[kind] * p.classes[kind].service_rate
        fees += state.users[kind] * p.classes[kind].fee
    state.leaving, state.fees = leaving, fees


@kernel
def _unsigned(kind: int) -> int:
    """The mask shows the compiler that a class is not negative, which saves checks."""
    return kind & 0xFFFF


DYNAMICS = Dynamics(reset, step, observe, mask)
