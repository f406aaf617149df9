"""What the agent sees, and how its action is read, on the full face and the two compact ones."""

from spectrum_envs.cmvno.model import (
    COLLIDED,
    DISCRETE,
    FULL,
    UNUSED,
    Parameters,
    State,
    allowance,
)
from spectrum_envs.cmvno.radio import rank_band
from spectrum_envs.core.actions import choice_of, share_of
from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.compile.branchless import at, gate
from spectrum_envs.core.compile.jit import kernel

WEIGHT_LEVELS = 11
RANKS_SHOWN = 4
ALLOWANCE_UNIT = 2.0
JUST_UNDER_HALF = 0.5 - 2.0**-25


@kernel
def squash(value: float, unit: float) -> float:
    """From 0 and up to [0, 1), with `unit` at one half."""
    return value / (value + unit)


@kernel
def unsquash(feature: float, unit: float) -> float:
    return unit * feature / max(1.0 - feature, 2.0**-25)


@kernel
def squash_allowance(value: float) -> float:
    """At least one half just when the allowance is not overdrawn, in float32 too."""
    half = 0.5 * squash(abs(value), ALLOWANCE_UNIT)
    return 0.5 + half if value >= 0 else min(0.5 - half, JUST_UNDER_HALF)


@kernel
def unsquash_allowance(feature: float) -> float:
    size = unsquash(abs(2.0 * feature - 1.0), ALLOWANCE_UNIT)
    return size if feature >= 0.5 else -size


@kernel
def _choice(p: Parameters, value: float, choices: float) -> int:
    return int(value) if p.face == DISCRETE else choice_of(value, choices)


@kernel
def _share(p: Parameters, value: float, levels: float) -> float:
    return share_of(value, levels if p.face == DISCRETE else 0.0)


@kernel
def rank_channels(p: Parameters, state: State) -> None:
    """Order each band for the compact faces: by best gain times the chance of being idle, overdrawn channels last."""
    sensing = p.sensing
    merit, order, was_idle = state.merit, state.order, state.was_idle
    merit[:] = 0.0
    for queue in range(p.queues):
        gains = state.gains[queue]
        for i in range(len(merit)):
            merit[i] = max(merit[i], gains[i])
    for i in range(sensing):
        merit[i] *= p.expected_idle_after[at(was_idle[i]), i]
    unit, overdrawn = p.gain_unit, 0
    for i in range(len(merit)):
        merit[i] = squash(merit[i], unit)
    for i in range(sensing):
        over = allowance(p, state, i) < 0
        overdrawn += over
        merit[i] -= over
    state.open = sensing - overdrawn
    rank_band(merit, order, 0, sensing)
    rank_band(merit, order, sensing, len(merit))


@kernel
def read_action(p: Parameters, state: State, action: Floats) -> bool:
    """Note the prices, technology, weights, chosen channels and their queues. True if a channel was denied."""
    sensing, channels, queues = p.sensing, p.channels, p.queues
    chosen, owner = state.outcome, state.owner
    full = p.face == FULL
    picks = queues + 1
    weights = picks + (channels if full else 2)
    for queue in range(queues):
        state.queues[queue].price = p.top_price * _share(p, action[queue], p.price_levels)
        state.queues[queue].weight = _share(p, action[weights + queue], WEIGHT_LEVELS) if queues > 1 else 1.0
    state.technology = _choice(p, action[queues], len(p.technologies))
    if full:
        for i in range(channels):
            chosen[i] = action[picks + i] > 0
    else:
        order = state.order
        sensed = _choice(p, action[picks], sensing + 1.0)
        leased = _choice(p, action[picks + 1], channels - sensing + 1.0)
        for place in range(sensing):
            chosen[at(order[place])] = gate(place < sensed)
        for place in range(channels - sensing):
            chosen[at(order[at(sensing + place)])] = gate(place < leased)
    for i in range(channels if queues > 1 else 0):
        owner[i] = _choice(p, action[weights + queues + i], p.queues) if full else _highest_bid(p, state, i)
    denied = False
    for i in range(sensing if p.enforced else 0):
        overdrawn = allowance(p, state, i) < 0
        denied |= overdrawn & (chosen[i] != UNUSED)
        chosen[i] = UNUSED if overdrawn else chosen[i]
    return denied


@kernel
def _highest_bid(p: Parameters, state: State, channel: int) -> int:
    winner, most = 0, 0.0
    for queue in range(p.queues):
        bid = state.queues[queue].weight * state.gains[queue, channel]
        if bid > most:
            winner, most = queue, bid
    return winner


@kernel
def observe(p: Parameters, state: State, observation: Observations) -> None:
    queues = p.queues
    for queue in range(queues):
        backlog = state.queues[queue].backlog
        observation[queue] = squash(backlog, p.backlog_unit)
        observation[queues + queue] = min(state.queues[queue].owed / (backlog * p.top_price), 1.0) if backlog else 0.0
        observation[2 * queues + queue] = state.queues[queue].user_rate / p.peak_users
    observation[3 * queues] = state.lease_price / p.top_lease
    if p.face == FULL:
        _observe_channels(p, state, observation[3 * queues + 1 :])
    else:
        _observe_bands(p, state, observation[3 * queues + 1 :])


@kernel
def _observe_channels(p: Parameters, state: State, features: Observations) -> None:
    sensing, channels = p.sensing, p.channels
    first = p.queues * channels
    outcome, was_idle = state.outcome, state.was_idle
    for queue in range(p.queues):
        gains, seen = state.gains[queue], features[queue * channels :]
        for i in range(channels):
            seen[i] = squash(gains[i], p.gain_unit)
    for i in range(sensing):
        features[first + i] = squash_allowance(allowance(p, state, i))
        features[first + sensing + i] = outcome[i] == COLLIDED
        if p.markov:
            features[first + 2 * sensing + i] = was_idle[i]


@kernel
def _observe_bands(p: Parameters, state: State, features: Observations) -> None:
    sensing, leasing = p.sensing, p.channels - p.sensing
    merit, order = state.merit, state.order
    total = 0.0
    for i in range(sensing):
        total += allowance(p, state, i)
    features[0] = state.open / max(sensing, 1)
    features[1] = squash_allowance(total / max(sensing, 1))
    for k in range(RANKS_SHOWN):
        features[2 + k] = max(merit[int(order[k * sensing // RANKS_SHOWN])], 0.0) if sensing else 0.0
        features[2 + RANKS_SHOWN + k] = merit[int(order[sensing + k * leasing // RANKS_SHOWN])] if leasing else 0.0


@kernel
def mask(p: Parameters, state: State, allowed: Flags) -> None:
    if p.enforced:
        first = int(p.queues * p.price_levels + len(p.technologies))
        allowed[first + int(state.open) + 1 : first + p.sensing + 1] = False
