"""The kernel of online and daily pricing. One step is one tick of a clock that does not depend on the demand.

Rates are constant within a period. Online pricing has one period, which never ends.
"""

from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.branchless import at, gate
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.market import RUNNING, TRUNCATED, Dynamics
from spectrum_envs.core.streams import uniform
from spectrum_envs.online_pricing.family import Family, draw_curve
from spectrum_envs.spot_pricing import cell as spot
from spectrum_envs.spot_pricing.demand import Shape, demand_rate
from spectrum_envs.spot_pricing.holding import EXPONENTIAL, Law, call_length

# Features. Online pricing has its history in place of the last two.
SEEN_BUSY, SEEN_PRICE, SEEN_ACCEPTED, SEEN_TIME, SEEN_PRIMARY = range(5)
_SEEN_BANDS = SEEN_TIME

_CURVES = spot.STREAMS
STREAMS = _CURVES + 1

_HALF_SURE = 50.0


class Parameters(Fields):
    channels: int
    clock: float
    penalty: float
    top_price: float
    levels: float
    """The number of discrete prices; 0 on the continuous face."""
    day: float
    """Steps in a day; 0 in online pricing."""
    period_steps: float
    holding: Law
    drawn: bool
    """Whether each episode draws its curve from `family`, in place of `demand`."""
    family: Family
    demand: Shape
    occupancy: Floats
    """The distribution of busy channels at the start."""
    primary_rates: Floats
    """By period, as are the rest."""
    demand_scales: Floats
    shown_rates: Floats
    """The primary rates that the observation shows. Under regimes they are the long-run ones."""
    rebates: Floats
    liabilities: Matrix
    """The penalties still to come, at each occupancy."""


class Band(Fields):
    """The record of one band of prices."""

    quotes: float
    acceptances: float


class State(Fields):
    step: float
    period: int
    last_share: float
    last_accepted: float
    cell: spot.Cell
    drawn: Shape
    bands: list[Band]


class Info(Fields):
    revenue: float
    accepted: bool
    admitted: bool
    blocked_primaries: int
    invalid_action: bool


@kernel
def reset(p: Parameters, state: State, rng: Streams) -> None:
    spot.fill(state.cell, rng, p.occupancy, p.holding)
    if p.drawn:
        draw_curve(p.family, rng, _CURVES, state.drawn)


@kernel
def step(p: Parameters, state: State, rng: Streams, action: Floats, info: Info) -> tuple[float, int]:
    period, cell = at(state.period), state.cell
    if p.levels:
        admits = action[0] < p.levels
        share = (action[0] - p.levels * gate(not admits)) / (p.levels - 1.0)
    else:
        admits = action[1] >= 0.0
        share = (action[0] + 1.0) / 2.0
    price, busy = p.top_price * share, cell.busy
    demand = p.demand_scales[period] * demand_rate(state.drawn if p.drawn else p.demand, price)
    accepted = uniform(rng, spot.VALUATIONS) * p.clock < demand
    admitted = accepted & admits & (busy < p.channels)
    if p.holding.kind == EXPONENTIAL:
        cell.busy += admitted
        blocked = spot.advance_memoryless(cell, rng, p.channels, p.primary_rates[period], p.clock)
    else:
        length = call_length(p.holding, rng, spot.LENGTHS)
        if admitted:
            spot.start_call(cell, length)
        blocked = spot.advance_timed(cell, rng, p.channels, p.primary_rates[period], p.clock, p.holding)
    _record(p, state, share, accepted)
    accrued = p.liabilities[at(state.period), at(cell.busy)] - p.liabilities[period, at(busy)]
    revenue = info.revenue = price * gate(admitted)
    info.accepted = accepted
    info.admitted = admitted
    info.blocked_primaries = blocked
    info.invalid_action = admits & (busy == p.channels)
    reward = revenue - p.penalty * blocked + p.rebates[period] - accrued
    return reward, TRUNCATED if state.step == p.day else RUNNING


@kernel
def _record(p: Parameters, state: State, share: float, accepted: bool) -> None:
    state.step += 1.0
    state.last_share, state.last_accepted = share, gate(accepted)
    if state.step < p.day and state.step == (state.period + 1.0) * p.period_steps:
        state.period += 1
    bands = len(state.bands)
    if bands:
        band = state.bands[min(int(share * bands), bands - 1)]
        band.quotes += 1.0
        band.acceptances += accepted


@kernel
def observe(p: Parameters, state: State, observation: Observations) -> None:
    observation[SEEN_BUSY] = state.cell.busy / p.channels
    observation[SEEN_PRICE] = state.last_share
    observation[SEEN_ACCEPTED] = state.last_accepted
    if p.day:
        primary_rate = p.shown_rates[at(state.period)]
        observation[SEEN_TIME] = state.step / p.day
        observation[SEEN_PRIMARY] = primary_rate / (primary_rate + p.channels)
    for i in range(len(state.bands)):
        band = state.bands[i]
        observation[_SEEN_BANDS + 2 * i] = band.acceptances / (band.quotes + 1.0)
        observation[_SEEN_BANDS + 2 * i + 1] = band.quotes / (band.quotes + _HALF_SURE)


@kernel
def mask(p: Parameters, state: State, allowed: Flags) -> None:
    if state.cell.busy == p.channels:
        allowed[: int(p.levels)] = False


DYNAMICS = Dynamics(reset, step, observe, mask)
