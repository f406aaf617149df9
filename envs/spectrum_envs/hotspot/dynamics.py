"""The HotSpot kernel. One step is one arrival, or one channel taken or released by its primary user."""

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform

PASS, ADMIT, FIRST_EVICTION = range(3)
_EVENTS, _DEPARTURES, STREAMS = range(3)

# Parameters. After them: a row for each class, a row for each group of alike channels, each feature's
# scale, and each eviction's users by class.
_CLASSES, _GROUPS, _CAPACITY, _ARRIVAL_RATE, _LEASE, _TABLES = range(6)
_BANDWIDTH, _ARRIVALS_SO_FAR, _SERVICE_RATE, _FEE, _REFUND, _CLASS_ROW = range(6)
_SIZE, _TAKE_RATE, _RELEASE_RATE, _GROUP_ROW = range(4)

# State. ROOM is the spare bandwidth, negative while an eviction is due; LEAVING and FEES are the rates at which
# the users leave and pay; CHANGE is the idle channels that the event added. Then come the features,
# unscaled: each class's users, each group's idle channels, and the event, which is the arriving class or else
# the number of classes.
ROOM, _LEAVING, _FEES, CHANGE, USERS = range(5)

# `info` has `invalid_action`, then these for each class.
COUNTS = ("arrived", "blocked", "admitted", "dropped")
_INVALID, _ARRIVED, _BLOCKED, _ADMITTED, _DROPPED = range(5)
_INFO_ROW = len(COUNTS)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    for group in range(_index(p[_GROUPS])):
        row = _group(p, group)
        for _ in range(int(p[row + _SIZE])):
            if uniform(rng, _EVENTS) * (p[row + _TAKE_RATE] + p[row + _RELEASE_RATE]) < p[row + _RELEASE_RATE]:
                state[_idle(p, group)] += 1.0
                state[ROOM] += p[_CAPACITY]
    _advance(p, state, rng)


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    if state[ROOM] < 0.0:
        refunds = _evict(p, state, int(action[0]), info)
    else:
        event = _index(state[len(state) - 1])
        refunds, arrived = 0.0, event < _index(p[_CLASSES])
        kind = event * arrived
        row = _class(kind)
        admitted = arrived & (action[0] == ADMIT) & (p[row + _BANDWIDTH] <= state[ROOM])
        if admitted:
            state[USERS + kind] += 1.0
            state[ROOM] -= p[row + _BANDWIDTH]
            state[_LEAVING] += p[row + _SERVICE_RATE]
            state[_FEES] += p[row + _FEE]
            info[_INFO_ROW * kind + _ADMITTED] = 1.0
        info[_INVALID] = (action[0] != PASS) & (not admitted)
        info[_INFO_ROW * kind + _ARRIVED] = arrived
        info[_INFO_ROW * kind + _BLOCKED] = arrived & (not admitted)
    return _advance(p, state, rng) - refunds - p[_LEASE], RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    scales = _group(p, _index(p[_GROUPS]))
    for feature in range(len(observation)):
        observation[feature] = state[USERS + feature] * p[scales + feature]


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    allowed[:] = False
    if state[ROOM] < 0.0:
        for choice in range(FIRST_EVICTION, len(allowed)):
            allowed[choice] = _is_minimal(p, state, choice)
    else:
        allowed[PASS] = True
        if state[-1] < p[_CLASSES]:
            allowed[ADMIT] = p[_class(_index(state[-1])) + _BANDWIDTH] <= state[ROOM]


@kernel
def _advance(p: Floats, state: Floats, rng: Streams) -> float:
    """Run to the next step, through any departures, and return the fees earned on the way.

    Each wait counts for its mean length. Arrivals and channels have a stream that nothing else draws from,
    and it restarts the departures' stream at each step, so that one stays in step too.
    """
    taking, releasing = _channel_rates(p, state, 0)
    for group in range(1, _index(p[_GROUPS])):
        more = _channel_rates(p, state, group)
        taking, releasing = taking + more[0], releasing + more[1]
    before_releases = p[_ARRIVAL_RATE] + taking
    stepping, earned = before_releases + releasing, 0.0
    draw = uniform(rng, _EVENTS) * stepping
    rng[_DEPARTURES] = rng[_EVENTS] * np.uint64(0xD1342543DE82EF95)
    while state[_LEAVING] > 0.0:
        total = stepping + state[_LEAVING]
        earned += state[_FEES] / total
        departure = uniform(rng, _DEPARTURES) * total
        if departure >= state[_LEAVING]:
            break
        _depart(p, state, departure)
    event, released = 0, draw >= before_releases
    for kind in range(_index(p[_CLASSES])):
        event += draw >= p[_class(kind) + _ARRIVALS_SO_FAR]
    change = 2 * released - (draw >= p[_ARRIVAL_RATE])
    group = 0
    if p[_GROUPS] > 1.0:
        group = _changing(p, state, draw - (before_releases if released else p[_ARRIVAL_RATE]), released)
    state[_idle(p, group)] += change
    state[ROOM] += change * p[_CAPACITY]
    state[CHANGE], state[len(state) - 1] = change, event
    return earned


@kernel
def _channel_rates(p: Floats, state: Floats, group: int) -> tuple[float, float]:
    """The rates at which the group's channels are taken and released."""
    row, idle = _group(p, group), state[_idle(p, group)]
    return idle * p[row + _TAKE_RATE], (p[row + _SIZE] - idle) * p[row + _RELEASE_RATE]


@kernel
def _changing(p: Floats, state: Floats, draw: float, released: bool) -> int:
    """The group whose channel is released or taken, given a draw below the total rate of that."""
    chosen = 0
    for group in range(_index(p[_GROUPS])):
        taking, releasing = _channel_rates(p, state, group)
        rate = releasing if released else taking
        chosen = group if (rate > 0.0) & (draw >= 0.0) else chosen
        draw -= rate
    return chosen


@kernel
def _depart(p: Floats, state: Floats, draw: float) -> None:
    chosen = 0
    for kind in range(_index(p[_CLASSES])):
        chosen = kind if (state[USERS + kind] > 0.0) & (draw >= 0.0) else chosen
        draw -= state[USERS + kind] * p[_class(kind) + _SERVICE_RATE]
    state[USERS + chosen] -= 1.0
    state[ROOM] += p[_class(chosen) + _BANDWIDTH]
    _recount(p, state)


@kernel
def _evict(p: Floats, state: Floats, choice: int, info: Floats) -> float:
    """Make the users fit, and return their refunds. An infeasible choice keeps all that fit, class by class."""
    classes, refunds, space = _index(p[_CLASSES]), 0.0, state[ROOM]
    feasible = choice >= FIRST_EVICTION and _is_minimal(p, state, choice)
    info[_INVALID] = not feasible
    for kind in range(classes):
        space += state[USERS + kind] * p[_class(kind) + _BANDWIDTH]
    for kind in range(classes):
        users, bandwidth = state[USERS + kind], p[_class(kind) + _BANDWIDTH]
        dropped = p[_eviction(p, choice) + kind] if feasible else max(users - np.floor(space / bandwidth), 0.0)
        space -= (users - dropped) * bandwidth
        refunds += dropped * p[_class(kind) + _REFUND]
        state[USERS + kind] -= dropped
        info[_INFO_ROW * kind + _DROPPED] = dropped
    state[ROOM] = space
    _recount(p, state)
    return refunds


@kernel
def _is_minimal(p: Floats, state: Floats, choice: int) -> bool:
    """Whether the eviction's users are present and free enough bandwidth, and none of them could stay."""
    row, room, narrowest, present = _eviction(p, choice), state[ROOM], np.inf, True
    for kind in range(_index(p[_CLASSES])):
        bandwidth = p[_class(kind) + _BANDWIDTH]
        present &= p[row + kind] <= state[USERS + kind]
        room += p[row + kind] * bandwidth
        narrowest = min(narrowest, bandwidth if p[row + kind] > 0.0 else np.inf)
    return present & (room >= 0.0) & (room < narrowest)


@kernel
def _recount(p: Floats, state: Floats) -> None:
    """Sum the users' rates afresh, since subtracting would leave rounding error where there is nobody."""
    leaving, fees = 0.0, 0.0
    for kind in range(_index(p[_CLASSES])):
        leaving += state[USERS + kind] * p[_class(kind) + _SERVICE_RATE]
        fees += state[USERS + kind] * p[_class(kind) + _FEE]
    state[_LEAVING], state[_FEES] = leaving, fees


@kernel
def _class(kind: int) -> int:
    return _TABLES + _CLASS_ROW * kind


@kernel
def _group(p: Floats, group: int) -> int:
    return _class(_index(p[_CLASSES])) + _GROUP_ROW * group


@kernel
def _eviction(p: Floats, choice: int) -> int:
    classes, groups = _index(p[_CLASSES]), _index(p[_GROUPS])
    return _group(p, groups) + (classes + groups + 1) + classes * (choice - FIRST_EVICTION)


@kernel
def _idle(p: Floats, group: int) -> int:
    return USERS + _index(p[_CLASSES]) + group


@kernel
def _index(number: float) -> int:
    """A class, a group or a count of them. The mask shows the compiler that it is not negative, which saves checks."""
    return int(number) & 0xFFFF


DYNAMICS = Dynamics(reset, step, observe, mask)
