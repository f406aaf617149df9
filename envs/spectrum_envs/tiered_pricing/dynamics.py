"""The tiered-pricing kernel. One step is one market: prices are posted, users buy, the next is drawn."""

import math

from spectrum_envs.core.actions import choice_of, share_of
from spectrum_envs.core.arrays import Floats, Observations, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.market import RUNNING, Dynamics
from spectrum_envs.core.streams import uniform

# Parameters. After them: each group's willingness, the groups by rank, each group's populations, the supplies.
GROUPS, TIERS, HIDDEN, LEVELS, TOP_PRICE, SPAN, USER_DRAWS, SUPPLY_DRAWS, TABLES = range(9)

# The state is rows of `groups + 1` entries. The draws end with the supply's; the last two rows are scratch.
DRAWS, PRICES, QUANTITIES, _POSTED, _LIMITS, ROWS = range(6)

INFO_KEYS = ("sold", "unmet", "buyers", "invalid_action")
_SOLD, _UNMET, _BUYERS = range(3)


@kernel
def reset(p: Floats, state: Floats, rng: Streams) -> None:
    groups = int(p[GROUPS])
    if p[USER_DRAWS] > 1:
        for group in range(groups):
            state[group] = int(uniform(rng, 0) * p[USER_DRAWS])
    if p[SUPPLY_DRAWS] > 1:
        state[groups] = int(uniform(rng, 0) * p[SUPPLY_DRAWS])


@kernel
def step(p: Floats, state: Floats, rng: Streams, action: Floats, info: Floats) -> tuple[float, int]:
    groups, tiers, options = int(p[GROUPS]), int(p[TIERS]), int(p[USER_DRAWS])
    row = groups + 1
    prices, quantities = state[PRICES * row :], state[QUANTITIES * row :]
    posted, limits = state[_POSTED * row :], state[_LIMITS * row :]
    for tier in range(tiers):
        posted[tier] = p[TOP_PRICE] * math.exp(p[SPAN] * (share_of(action[tier], p[LEVELS]) - 1.0))
    if p[HIDDEN]:
        _let_users_choose(p, action[tiers:], posted, limits, prices, quantities)
    else:
        _assign(p, action[tiers:], posted, limits, prices, quantities)
    populations = p[TABLES + 2 * groups :]
    demand = bill = 0.0
    for group in range(groups):
        users = populations[group * options + int(state[group])]
        demand += users * quantities[group]
        bill += users * quantities[group] * prices[group]
        info[_BUYERS] += users * (quantities[group] > 0)
    sold = min(demand, populations[groups * options + int(state[groups])])
    served = sold / demand if demand > 0 else 0.0
    for group in range(groups):
        quantities[group] *= served
    info[_SOLD], info[_UNMET] = sold, demand - sold
    reset(p, state, rng)
    return bill * served, RUNNING


@kernel
def observe(p: Floats, state: Floats, observation: Observations) -> None:
    groups = int(p[GROUPS])
    for group in range(groups):
        observation[group] = state[group] / max(p[USER_DRAWS] - 1.0, 1.0)
    observation[groups] = state[groups] / max(p[SUPPLY_DRAWS] - 1.0, 1.0)


@kernel
def _assign(p: Floats, cuts: Floats, posted: Floats, cuts_at: Floats, prices: Floats, quantities: Floats) -> None:
    """The seller knows each user's group, and puts it in a tier."""
    groups = int(p[GROUPS])
    cuts_at[:] = 0.0
    for cut in cuts:
        cuts_at[int(cut) if p[LEVELS] else choice_of(cut, groups + 1)] += 1.0
    tier = 0
    for rank in range(groups):
        group = int(p[TABLES + groups + rank])
        tier += int(cuts_at[rank])
        prices[group] = posted[group if p[TIERS] == groups else tier]
        quantities[group] = max(p[TABLES + group] / prices[group] - 1.0, 0.0)


@kernel
def _let_users_choose(
    p: Floats, components: Floats, posted: Floats, caps: Floats, prices: Floats, quantities: Floats
) -> None:
    """Each user takes the item that leaves it the most surplus, the earliest among equals."""
    caps[0] = math.inf
    for item in range(len(components)):
        caps[item + 1] = math.expm1(p[SPAN] * share_of(components[item], p[LEVELS]))
    for group in range(int(p[GROUPS])):
        willingness, best = p[TABLES + group], -math.inf
        for item in range(int(p[TIERS])):
            quantity = min(max(willingness / posted[item] - 1.0, 0.0), caps[item])
            surplus = willingness * math.log1p(quantity) - posted[item] * quantity
            if surplus > best:
                best, prices[group], quantities[group] = surplus, posted[item], quantity


DYNAMICS = Dynamics(reset, step, observe)
