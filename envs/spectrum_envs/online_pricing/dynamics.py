"""The kernel of online and daily pricing. One step is one tick of a clock that does not depend on the demand.

Rates are constant within a period. Online pricing has one period, which never ends.
"""

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, TRUNCATED, Dynamics
from spectrum_envs.core.streams import uniform
from spectrum_envs.online_pricing.family import FORMULA_SIZE, draw_curve
from spectrum_envs.spot_pricing import cell as spot
from spectrum_envs.spot_pricing.demand import demand_rate
from spectrum_envs.spot_pricing.holding import EXPONENTIAL, call_length

# Parameters. After them: the starting occupancy, a row a period, and the packed curve or family at DEMAND.
CHANNELS, CLOCK, PENALTY, TOP_PRICE, LEVELS, BANDS, DRAWN, DAY, PERIOD_STEPS, DEMAND, HOLDING, _SHAPE, TABLES = range(
    13
)
# A period's row. LIABILITY has an entry for each occupancy.
PRIMARY_RATE, DEMAND_SCALE, REBATE, LIABILITY = range(4)
# State. CURVE holds a drawn curve. After the cell: each price band's quotes and acceptances.
STEP, PERIOD, LAST_SHARE, LAST_ACCEPTED, CURVE = range(5)
CELL = CURVE + FORMULA_SIZE
# Features. Online pricing has its history in place of the last two.
SEEN_BUSY, SEEN_PRICE, SEEN_ACCEPTED, SEEN_TIME, SEEN_PRIMARY = range(5)

_CURVES = spot.STREAMS
STREAMS = _CURVES + 1

INFO_KEYS = ("revenue", "accepted", "admitted", "blocked_primaries", "invalid_action")
_REVENUE, _ACCEPTED, _ADMITTED, _BLOCKED, _INVALID = range(5)

_HALF_SURE = 50.0


@kernel
def _row(p: Floats, state: Floats) -> int:
    size = int(p[CHANNELS]) + 1
    return TABLES + size + int(state[PERIOD]) * (LIABILITY + size)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    spot.fill(state[CELL:], rng, p[TABLES : TABLES + int(p[CHANNELS]) + 1], p[HOLDING:], p[HOLDING] != EXPONENTIAL)
    if p[DRAWN]:
        draw_curve(p[int(p[DEMAND]) :], rng, _CURVES, state[CURVE:])


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    channels, levels, row, cell = int(p[CHANNELS]), p[LEVELS], _row(p, state), state[CELL:]
    if levels:
        admits = action[0] < levels
        share = (action[0] if admits else action[0] - levels) / (levels - 1.0)
    else:
        admits = action[1] >= 0.0
        share = (action[0] + 1.0) / 2.0
    price, busy = p[TOP_PRICE] * share, int(cell[spot.BUSY])
    demand = p[row + DEMAND_SCALE] * demand_rate(state[CURVE:] if p[DRAWN] else p[int(p[DEMAND]) :], price)
    accepted = uniform(rng, spot.VALUATIONS) * p[CLOCK] < demand
    admitted = accepted & admits & (busy < channels)
    if p[HOLDING] == EXPONENTIAL:
        cell[spot.BUSY] += admitted
        blocked = spot.advance_memoryless(cell, rng, channels, p[row + PRIMARY_RATE], p[CLOCK])
    else:
        length = call_length(p[HOLDING:], rng, spot.LENGTHS)
        if admitted:
            spot.start_call(cell, length)
        blocked = spot.advance_timed(cell, rng, channels, p[row + PRIMARY_RATE], p[CLOCK], p[HOLDING:])
    _record(p, state, share, accepted)
    accrued = p[_row(p, state) + LIABILITY + int(cell[spot.BUSY])] - p[row + LIABILITY + busy]
    info[_REVENUE] = price * admitted
    info[_ACCEPTED] = accepted
    info[_ADMITTED] = admitted
    info[_BLOCKED] = blocked
    info[_INVALID] = admits & (busy == channels)
    reward = price * admitted - p[PENALTY] * blocked + p[row + REBATE] - accrued
    return reward, TRUNCATED if state[STEP] == p[DAY] else RUNNING


@kernel
def _record(p: Floats, state: Floats, share: float, accepted: bool) -> None:
    state[STEP] += 1.0
    state[LAST_SHARE], state[LAST_ACCEPTED] = share, accepted
    if state[STEP] < p[DAY] and state[STEP] == (state[PERIOD] + 1.0) * p[PERIOD_STEPS]:
        state[PERIOD] += 1.0
    bands = int(p[BANDS])
    if bands:
        counts = len(state) - 2 * bands + 2 * min(int(share * bands), bands - 1)
        state[counts] += 1.0
        state[counts + 1] += accepted


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    observation[SEEN_BUSY] = state[CELL + spot.BUSY] / p[CHANNELS]
    observation[SEEN_PRICE] = state[LAST_SHARE]
    observation[SEEN_ACCEPTED] = state[LAST_ACCEPTED]
    if p[DAY]:
        primary_rate = p[_row(p, state) + PRIMARY_RATE]
        observation[SEEN_TIME] = state[STEP] / p[DAY]
        observation[SEEN_PRIMARY] = primary_rate / (primary_rate + p[CHANNELS])
    size = 2 * int(p[BANDS])
    for i in range(0, size, 2):
        quotes, acceptances = state[len(state) - size + i], state[len(state) - size + i + 1]
        observation[len(observation) - size + i] = acceptances / (quotes + 1.0)
        observation[len(observation) - size + i + 1] = quotes / (quotes + _HALF_SURE)


@kernel
def mask(p: Floats, state: Floats, allowed: Flags) -> None:
    if state[CELL + spot.BUSY] == p[CHANNELS]:
        allowed[: int(p[LEVELS])] = False


DYNAMICS = Dynamics(reset, step, observe, mask)
