"""The HotSpot kernel. One step is one arrival, or one channel taken back by its primary user."""

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform

PASS, ADMIT, FIRST_EVICTION = range(3)
_EVENTS, _DEPARTURES, STREAMS = range(3)

# Parameters. After them: a row for each class, for each group of alike channels, and for each eviction.
_CLASSES, _GROUPS, _CAPACITY, _ARRIVAL_RATE, _LEASE, _TABLES = range(6)
_BANDWIDTH, _ARRIVALS_SO_FAR, _SERVICE_RATE, _FEE, _REFUND, _MOST_USERS, _CLASS_ROW = range(7)
_SIZE, _TAKE_RATE, _RELEASE_RATE, _GROUP_ROW = range(4)

# State. EVENT is the arriving class, or the number of classes for a channel taken. ROOM is the unused
# bandwidth, negative while an eviction is due. After the users of each class come each group's idle channels.
EVENT, ROOM, USERS = range(3)

# `info` has `invalid_action`, then these for each class.
COUNTS = ("arrived", "blocked", "admitted", "dropped")
_ARRIVED, _BLOCKED, _ADMITTED, _DROPPED = range(1, 5)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    groups, idle = _groups_and_idle(p)
    for group in range(int(p[_GROUPS])):
        row = groups + _GROUP_ROW * group
        for _ in range(int(p[row + _SIZE])):
            if uniform(rng, _EVENTS) * (p[row + _TAKE_RATE] + p[row + _RELEASE_RATE]) < p[row + _RELEASE_RATE]:
                state[idle + group] += 1.0
                state[ROOM] += p[_CAPACITY]
    _advance(p, state, rng)


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    if state[ROOM] < 0.0:
        refunds = _evict(p, state, int(action[0]), info)
    else:
        refunds, arrived = 0.0, state[EVENT] < p[_CLASSES]
        kind = _index(state[EVENT] * arrived)
        bandwidth = p[_TABLES + _CLASS_ROW * kind + _BANDWIDTH]
        admitted = arrived & (action[0] == ADMIT) & (bandwidth <= state[ROOM])
        state[USERS + kind] += admitted
        state[ROOM] -= admitted * bandwidth
        info[0] = (action[0] != PASS) & (not admitted)
        info[4 * kind + _ARRIVED] = arrived
        info[4 * kind + _BLOCKED] = arrived & (not admitted)
        info[4 * kind + _ADMITTED] = admitted
    return _advance(p, state, rng) - refunds - p[_LEASE], RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    classes, (groups, idle) = _index(p[_CLASSES]), _groups_and_idle(p)
    for kind in range(classes):
        observation[kind] = state[USERS + kind] / p[_TABLES + _CLASS_ROW * kind + _MOST_USERS]
    for group in range(_index(p[_GROUPS])):
        observation[classes + group] = state[idle + group] / p[groups + _GROUP_ROW * group + _SIZE]
    observation[len(observation) - 1] = state[EVENT] / p[_CLASSES]


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    allowed[:] = False
    if state[ROOM] < 0.0:
        for choice in range(FIRST_EVICTION, len(allowed)):
            allowed[choice] = _is_minimal(p, state, choice)
    else:
        allowed[PASS] = True
        if state[EVENT] < p[_CLASSES]:
            allowed[ADMIT] = p[_TABLES + _CLASS_ROW * _index(state[EVENT]) + _BANDWIDTH] <= state[ROOM]


@kernel
def _advance(p: Floats, state: Floats, rng: Streams) -> float:
    """Run to the next step, through any departures and releases, and return the fees earned on the way.

    Each wait counts for its mean length. Arrivals and channels have a stream that nothing else draws from,
    and it restarts the departures' stream at each of its events, so that one stays in step too.
    """
    (groups, idle), earned = _groups_and_idle(p), 0.0
    leaving, fees = _service(p, state)
    while True:
        taking, releasing = 0.0, 0.0
        for group in range(_index(p[_GROUPS])):
            row = groups + _GROUP_ROW * group
            taking += state[idle + group] * p[row + _TAKE_RATE]
            releasing += (p[row + _SIZE] - state[idle + group]) * p[row + _RELEASE_RATE]
        stepping = p[_ARRIVAL_RATE] + taking
        outside = stepping + releasing
        draw = uniform(rng, _EVENTS) * outside
        rng[_DEPARTURES] = rng[_EVENTS] * np.uint64(0xD1342543DE82EF95)
        while True:
            earned += fees / (outside + leaving)
            departure = uniform(rng, _DEPARTURES) * (outside + leaving)
            if departure >= leaving:
                break
            _depart(p, state, departure)
            leaving, fees = _service(p, state)
        if draw < stepping:
            break
        state[idle + _changing(p, state, draw - stepping, False)] += 1.0
        state[ROOM] += p[_CAPACITY]
    event = 0
    for kind in range(_index(p[_CLASSES])):
        event += draw >= p[_TABLES + _CLASS_ROW * kind + _ARRIVALS_SO_FAR]
    taken = draw >= p[_ARRIVAL_RATE]
    state[EVENT] = event
    state[idle + _changing(p, state, draw - p[_ARRIVAL_RATE], True)] -= taken
    state[ROOM] -= taken * p[_CAPACITY]
    return earned


@kernel
def _service(p: Floats, state: Floats) -> tuple[float, float]:
    """The rates at which the users leave and pay."""
    leaving, fees = 0.0, 0.0
    for kind in range(_index(p[_CLASSES])):
        leaving += state[USERS + kind] * p[_TABLES + _CLASS_ROW * kind + _SERVICE_RATE]
        fees += state[USERS + kind] * p[_TABLES + _CLASS_ROW * kind + _FEE]
    return leaving, fees


@kernel
def _depart(p: Floats, state: Floats, draw: float) -> None:
    chosen = 0
    for kind in range(_index(p[_CLASSES])):
        chosen = kind if (state[USERS + kind] > 0.0) & (draw >= 0.0) else chosen
        draw -= state[USERS + kind] * p[_TABLES + _CLASS_ROW * kind + _SERVICE_RATE]
    state[USERS + chosen] -= 1.0
    state[ROOM] += p[_TABLES + _CLASS_ROW * chosen + _BANDWIDTH]


@kernel
def _changing(p: Floats, state: Floats, draw: float, taken: bool) -> int:
    """The group whose channel is taken or released, given a draw below the total rate of that."""
    (groups, idle), chosen = _groups_and_idle(p), 0
    for group in range(_index(p[_GROUPS]) if p[_GROUPS] > 1.0 else 0):
        row = groups + _GROUP_ROW * group
        count = state[idle + group] if taken else p[row + _SIZE] - state[idle + group]
        chosen = group if (count > 0.0) & (draw >= 0.0) else chosen
        draw -= count * p[row + (_TAKE_RATE if taken else _RELEASE_RATE)]
    return chosen


@kernel
def _evict(p: Floats, state: Floats, choice: int, info: Floats) -> float:
    """Make the users fit, and return their refunds. An infeasible choice keeps all that fit, class by class."""
    classes, refunds, space = _index(p[_CLASSES]), 0.0, state[ROOM]
    feasible = choice >= FIRST_EVICTION and _is_minimal(p, state, choice)
    info[0] = not feasible
    for kind in range(classes):
        space += state[USERS + kind] * p[_TABLES + _CLASS_ROW * kind + _BANDWIDTH]
    for kind in range(classes):
        row, users = _TABLES + _CLASS_ROW * kind, state[USERS + kind]
        dropped = p[_eviction(p, choice) + kind] if feasible else max(users - np.floor(space / p[row + _BANDWIDTH]), 0)
        space -= (users - dropped) * p[row + _BANDWIDTH]
        refunds += dropped * p[row + _REFUND]
        state[USERS + kind] -= dropped
        info[4 * kind + _DROPPED] = dropped
    state[ROOM] = space
    return refunds


@kernel
def _is_minimal(p: Floats, state: Floats, choice: int) -> bool:
    """Whether the eviction's users are present and free enough bandwidth, and none of them could stay."""
    row, room, narrowest, present = _eviction(p, choice), state[ROOM], np.inf, True
    for kind in range(_index(p[_CLASSES])):
        bandwidth = p[_TABLES + _CLASS_ROW * kind + _BANDWIDTH]
        present &= p[row + kind] <= state[USERS + kind]
        room += p[row + kind] * bandwidth
        narrowest = min(narrowest, bandwidth if p[row + kind] > 0.0 else np.inf)
    return present & (room >= 0.0) & (room < narrowest)


@kernel
def _groups_and_idle(p: Floats) -> tuple[int, int]:
    """Where the groups begin in the parameters and in the state."""
    return _TABLES + _CLASS_ROW * _index(p[_CLASSES]), USERS + _index(p[_CLASSES])


@kernel
def _eviction(p: Floats, choice: int) -> int:
    return _groups_and_idle(p)[0] + _GROUP_ROW * _index(p[_GROUPS]) + _index(p[_CLASSES]) * (choice - FIRST_EVICTION)


@kernel
def _index(number: float) -> int:
    """A count of classes or groups. The mask shows the compiler that it is not negative, which saves checks."""
    return int(number) & 0xFFFF


DYNAMICS = Dynamics(reset, step, observe, mask)
