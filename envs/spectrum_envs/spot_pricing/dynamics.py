"""The spot-pricing kernel. One step is one potential secondary caller."""

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform
from spectrum_envs.spot_pricing.cell import (
    BUSY,
    LENGTHS,
    VALUATIONS,
    advance_memoryless,
    advance_timed,
    fill,
    start_call,
)
from spectrum_envs.spot_pricing.demand import demand_rate
from spectrum_envs.spot_pricing.holding import EXPONENTIAL, call_length
from spectrum_envs.spot_pricing.jumps import advance_by_table

# Parameters. After them: the demand at each discrete price, the starting occupancy, the packed curve and,
# in the last JUMPS entries, any jump table.
CHANNELS, PRIMARY_RATE, CLOCK, PENALTY, REBATE, TOP_PRICE, LEVELS, JUMPS, HOLDING, _SHAPE, TABLES = range(11)

INFO_KEYS = ("revenue", "admitted", "blocked_primaries", "invalid_action")
_REVENUE, _ADMITTED, _BLOCKED, _INVALID = range(4)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    first = TABLES + int(p[LEVELS])
    fill(state, rng, p[first : first + int(p[CHANNELS]) + 1], p[HOLDING:], p[HOLDING] != EXPONENTIAL)


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    channels, levels = int(p[CHANNELS]), int(p[LEVELS])
    if levels:
        quoted = action[0] < levels
        price = p[TOP_PRICE] * action[0] / (levels - 1)
        demand = p[TABLES + min(int(action[0]), levels - 1)]
    else:
        quoted = action[0] < 1.0
        price = p[TOP_PRICE] * (action[0] + 1.0) / 2.0
        demand = demand_rate(p[TABLES + channels + 1 :], price)
    full = state[BUSY] == channels
    admitted = (uniform(rng, VALUATIONS) * p[CLOCK] < demand) & quoted & (not full)
    if p[JUMPS]:
        state[BUSY] += admitted
        blocked = advance_by_table(state, rng, channels, p[len(p) - int(p[JUMPS]) :])
    elif p[HOLDING] == EXPONENTIAL:
        state[BUSY] += admitted
        blocked = advance_memoryless(state, rng, channels, p[PRIMARY_RATE], p[CLOCK])
    else:
        length = call_length(p[HOLDING:], rng, LENGTHS)
        if admitted:
            start_call(state, length)
        blocked = advance_timed(state, rng, channels, p[PRIMARY_RATE], p[CLOCK], p[HOLDING:])
    info[_REVENUE] = price * admitted
    info[_ADMITTED] = admitted
    info[_BLOCKED] = blocked
    info[_INVALID] = quoted & full
    return price * admitted - p[PENALTY] * blocked + p[REBATE], RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    observation[0] = state[BUSY] / p[CHANNELS]


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    if state[BUSY] == p[CHANNELS]:
        allowed[:-1] = False


DYNAMICS = Dynamics(reset, step, observe, mask)
