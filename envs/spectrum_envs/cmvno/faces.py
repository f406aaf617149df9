"""What the agent sees, and how its action is read, on the full face and the two compact ones."""

from spectrum_envs.cmvno import offsets as at
from spectrum_envs.cmvno.offsets import allowance, row
from spectrum_envs.cmvno.radio import rank_band
from spectrum_envs.core.actions import choice_of, share_of
from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.jit import kernel

WEIGHT_LEVELS = 11
RANKS_SHOWN = 4
ALLOWANCE_UNIT = 2.0
_JUST_UNDER_HALF = 0.5 - 2.0**-25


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
    return 0.5 + half if value >= 0 else min(0.5 - half, _JUST_UNDER_HALF)


@kernel
def unsquash_allowance(feature: float) -> float:
    size = unsquash(abs(2.0 * feature - 1.0), ALLOWANCE_UNIT)
    return size if feature >= 0.5 else -size


@kernel
def _choice(p: Floats, value: float, choices: float) -> int:
    return int(value) if p[at.FACE] == at.DISCRETE else choice_of(value, choices)


@kernel
def _share(p: Floats, value: float, levels: float) -> float:
    return share_of(value, levels if p[at.FACE] == at.DISCRETE else 0.0)


@kernel
def rank_channels(p: Floats, state: Floats) -> None:
    """Order each band for the compact faces: by best gain times the chance of being idle, overdrawn channels last."""
    sensing = int(p[at.SENSING])
    merit, order, was_idle = state[row(p, at.MERIT)], state[row(p, at.ORDER)], state[row(p, at.WAS_IDLE)]
    merit[:] = 0.0
    for queue in range(int(p[at.QUEUES])):
        gains = state[row(p, at.GAINS + queue)]
        for i in range(len(merit)):
            merit[i] = max(merit[i], gains[i])
    state[at.OPEN] = 0.0
    for i in range(len(merit)):
        if i < sensing:
            merit[i] *= p[(at.IDLE_AFTER_IDLE if was_idle[i] else at.IDLE_AFTER_BUSY) + i]
        merit[i] = squash(merit[i], p[at.GAIN_UNIT])
        if i < sensing:
            within = allowance(p, state, i) >= 0
            state[at.OPEN] += within
            merit[i] -= not within
    rank_band(merit, order, 0, sensing)
    rank_band(merit, order, sensing, len(merit))


@kernel
def read_action(p: Floats, state: Floats, action: Floats) -> bool:
    """Note the prices, technology, weights, chosen channels and their queues. True if a channel was denied."""
    sensing, channels, queues = int(p[at.SENSING]), int(p[at.CHANNELS]), int(p[at.QUEUES])
    chosen, owner = state[row(p, at.OUTCOME)], state[row(p, at.OWNER)]
    full = p[at.FACE] == at.FULL
    picks = queues + 1
    weights = picks + (channels if full else 2)
    for queue in range(queues):
        state[at.PRICE + queue] = p[at.TOP_PRICE] * _share(p, action[queue], p[at.PRICE_LEVELS])
        state[at.WEIGHT + queue] = _share(p, action[weights + queue], WEIGHT_LEVELS) if queues > 1 else 1.0
    state[at.TECHNOLOGY] = _choice(p, action[queues], p[at.TECHNOLOGIES])
    if full:
        for i in range(channels):
            chosen[i] = action[picks + i] > 0
    else:
        order = state[row(p, at.ORDER)]
        sensed = _choice(p, action[picks], sensing + 1.0)
        leased = _choice(p, action[picks + 1], channels - sensing + 1.0)
        for place in range(channels):
            chosen[int(order[place])] = place < sensed or sensing <= place < sensing + leased
    for i in range(channels if queues > 1 else 0):
        owner[i] = _choice(p, action[weights + queues + i], p[at.QUEUES]) if full else _highest_bid(p, state, i)
    denied = False
    for i in range(sensing if p[at.ENFORCED] else 0):
        if chosen[i] and allowance(p, state, i) < 0:
            chosen[i] = at.UNUSED
            denied = True
    return denied


@kernel
def _highest_bid(p: Floats, state: Floats, channel: int) -> int:
    winner, most = 0, 0.0
    for queue in range(int(p[at.QUEUES])):
        bid = state[at.WEIGHT + queue] * state[row(p, at.GAINS + queue)][channel]
        if bid > most:
            winner, most = queue, bid
    return winner


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    queues = int(p[at.QUEUES])
    for queue in range(queues):
        backlog = state[at.BACKLOG + queue]
        observation[queue] = squash(backlog, p[at.BACKLOG_UNIT])
        observation[queues + queue] = min(state[at.OWED + queue] / (backlog * p[at.TOP_PRICE]), 1.0) if backlog else 0.0
        observation[2 * queues + queue] = state[at.USER_RATE + queue] / p[at.PEAK_USERS]
    observation[3 * queues] = state[at.LEASE_PRICE] / p[at.TOP_LEASE]
    if p[at.FACE] == at.FULL:
        _observe_channels(p, state, observation[3 * queues + 1 :])
    else:
        _observe_bands(p, state, observation[3 * queues + 1 :])


@kernel
def _observe_channels(p: Floats, state: Floats, features: Observations) -> None:
    sensing, channels = int(p[at.SENSING]), int(p[at.CHANNELS])
    first = int(p[at.QUEUES]) * channels
    gains = state[at.ROWS + at.GAINS * channels :]
    outcome, was_idle = state[row(p, at.OUTCOME)], state[row(p, at.WAS_IDLE)]
    for i in range(first):
        features[i] = squash(gains[i], p[at.GAIN_UNIT])
    for i in range(sensing):
        features[first + i] = squash_allowance(allowance(p, state, i))
        features[first + sensing + i] = outcome[i] == at.COLLIDED
        if p[at.MARKOV]:
            features[first + 2 * sensing + i] = was_idle[i]


@kernel
def _observe_bands(p: Floats, state: Floats, features: Observations) -> None:
    sensing, leasing = int(p[at.SENSING]), int(p[at.CHANNELS] - p[at.SENSING])
    merit, order = state[row(p, at.MERIT)], state[row(p, at.ORDER)]
    total = 0.0
    for i in range(sensing):
        total += allowance(p, state, i)
    features[0] = state[at.OPEN] / max(sensing, 1)
    features[1] = squash_allowance(total / max(sensing, 1))
    for k in range(RANKS_SHOWN):
        features[2 + k] = max(merit[int(order[k * sensing // RANKS_SHOWN])], 0.0) if sensing else 0.0
        features[2 + RANKS_SHOWN + k] = merit[int(order[sensing + k * leasing // RANKS_SHOWN])] if leasing else 0.0


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    if p[at.ENFORCED]:
        first = int(p[at.QUEUES] * p[at.PRICE_LEVELS] + p[at.TECHNOLOGIES])
        allowed[first + int(state[at.OPEN]) + 1 : first + int(p[at.SENSING]) + 1] = False
