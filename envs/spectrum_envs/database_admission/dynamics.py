"""The database-admission kernel. One step is one slot."""

import numpy as np

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, TERMINATED, Dynamics
from spectrum_envs.core.streams import bits

# What an action means: whom to admit at given prices, or prices and a rule from a menu or from a box.
ADMIT, MENU, BOX = range(3)
NOBODY, LIGHT, HEAVY = range(3)
LIGHT_ONLY, MIXED, HEAVY_FIRST = range(3)

# Parameters. The prices are the given ones, or else the top ones. After them: both elasticities for each
# slot and one slot more, then both prices and the rule for each entry of the menu.
_FACE, _SLOTS, _HEAVY_SLOTS, _LIGHT_PRICE, _HEAVY_PRICE, _TABLES = range(6)
SLOT, HELD, LIGHT_ASKS, HEAVY_ASKS, STATE_SIZE = range(5)

INFO_KEYS = ("admitted_light", "admitted_heavy", "invalid_action")
_ADMITTED_LIGHT, _ADMITTED_HEAVY, _INVALID = range(3)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    if p[_FACE] == ADMIT:
        _announce(p, state, rng, p[_LIGHT_PRICE], p[_HEAVY_PRICE])


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    if p[_FACE] == ADMIT:
        light_price, heavy_price = p[_LIGHT_PRICE], p[_HEAVY_PRICE]
        light, heavy = _servable(p, state)
        light &= action[0] == LIGHT
        heavy &= action[0] == HEAVY
        info[_INVALID] = (action[0] != NOBODY) & (not (light | heavy))
    else:
        if p[_FACE] == MENU:
            entry = _TABLES + 2 * (int(p[_SLOTS]) + 1) + 3 * int(action[0])
            light_price, heavy_price, rule = p[entry], p[entry + 1], int(p[entry + 2])
        else:
            light_price = p[_LIGHT_PRICE] * (action[0] + 1.0) / 2.0
            heavy_price = p[_HEAVY_PRICE] * (action[1] + 1.0) / 2.0
            rule = int(action[2] > -1.0 / 3.0) + int(action[2] > 1.0 / 3.0)
        _announce(p, state, rng, light_price, heavy_price)
        light, heavy = _servable(p, state)
        heavy &= (rule == HEAVY_FIRST) | ((rule == MIXED) & (not light))
        light &= not heavy
    state[HELD] = max(state[HELD] + heavy * p[_HEAVY_SLOTS] - 1.0, 0.0)
    state[SLOT] += 1.0
    if p[_FACE] == ADMIT:
        _announce(p, state, rng, light_price, heavy_price)
    info[_ADMITTED_LIGHT] = light
    info[_ADMITTED_HEAVY] = heavy
    return light * light_price + heavy * heavy_price, TERMINATED if state[SLOT] == p[_SLOTS] else RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    observation[0] = state[SLOT] / p[_SLOTS]
    observation[1] = state[HELD] / max(p[_HEAVY_SLOTS] - 1.0, 1.0)
    if p[_FACE] == ADMIT:
        observation[2] = state[LIGHT_ASKS]
        observation[3] = state[HEAVY_ASKS]


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    if p[_FACE] == ADMIT:
        allowed[LIGHT], allowed[HEAVY] = _servable(p, state)


@kernel
def _announce(p: Floats, state: Floats, rng: Streams, light_price: float, heavy_price: float) -> None:
    """Find who asks for this slot. The two halves of one draw are the two users' valuations."""
    word, row = bits(rng, 0), _TABLES + 2 * int(state[SLOT])
    state[LIGHT_ASKS] = np.int64(word >> np.uint64(32)) * 2.0**-32 >= p[row] * light_price
    state[HEAVY_ASKS] = np.int64(word & np.uint64(0xFFFFFFFF)) * 2.0**-32 >= p[row + 1] * heavy_price


@kernel
def _servable(p: Floats, state: Floats) -> tuple[bool, bool]:
    """Whether a light and a heavy user is asking, and could be given all its slots."""
    free = state[HELD] == 0.0
    fits = state[SLOT] + p[_HEAVY_SLOTS] <= p[_SLOTS]
    return free & (state[LIGHT_ASKS] != 0.0), free & fits & (state[HEAVY_ASKS] != 0.0)


DYNAMICS = Dynamics(reset, step, observe, mask)
