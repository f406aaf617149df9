"""Where a stationary policy goes and what it earns, by carrying the chance of each observation forward."""

from collections.abc import Callable, Iterator

import numpy as np

from spectrum_baselines.core.critic import Visits, row_keys
from spectrum_baselines.toolkit import Exact, TablePolicy
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.table import state_indices
from spectrum_envs.multi_channel.market import MultiChannelAdmission
from spectrum_envs.multi_channel.occupancy import bookings, bundles

Decide = Callable[[Observations], tuple[Array, Floats, Floats]]
"""For each action that may be played: its row of the observations, the action, and its chance there."""


def read(market: MultiChannelAdmission, observations: Observations) -> tuple[Array, Array, Floats]:
    """The slots gone, the occupancy, and the price that each kind offers."""
    count, levels = len(market.kinds), market.price_levels
    slots, busy, shares = np.split(observations.astype(float), [1, -count], axis=1)
    if market.actions == "discrete":
        shares = np.rint(shares * levels) / levels
    gone = np.rint(slots[:, 0] * (market.slots + 1)).astype(int)
    return gone, np.rint(busy * market.channels).astype(int), shares * market.top_prices


def admit(market: MultiChannelAdmission, busy: Array, offers: Floats, wanted: Flags) -> tuple[Flags, Array]:
    """Those of the `wanted` who ask and fit, in the order of the kinds; and the next slot's occupancy."""
    admitted, widths = wanted & (offers > 0), market.widths
    for k in range(len(widths)):
        admitted[:, k] &= busy[:, 0] + admitted[:, : k + 1] @ widths[: k + 1] <= market.channels
    return admitted, np.pad(busy[:, 1:], ((0, 0), (0, 1))) + admitted @ bookings(widths, market.lengths)


def walk(market: MultiChannelAdmission, decide: Decide) -> Iterator[Visits]:
    """Slot by slot. A policy reaches finitely many observations, even on the continuous face."""
    members, elasticities, servable = bundles(len(market.kinds)), market.elasticities, market.servable
    observations, chances = np.zeros((1, len(market.layout.levels)), np.float32), np.ones(1)
    for slot in range(market.slots + 1):
        met, actions, weights = decide(observations)
        visits = Visits(observations[met], actions, chances[met] * weights, np.full(len(met), slot))
        yield visits
        if slot == market.slots:
            return
        wanted, prices = market.decisions_of(actions)
        busy = admit(market, *read(market, visits.observations)[1:], wanted)[1]
        asks = np.maximum(1 - elasticities[slot] * prices, 0) * (prices < market.top_prices)
        asks *= servable[slot] & (busy[:, :1] + market.widths <= market.channels)
        joint = visits.weights[:, None] * np.where(members, asks[:, None], 1 - asks[:, None]).prod(axis=2)
        source, asking = np.nonzero(joint)
        clock, offers = np.full(len(source), (slot + 1) / (market.slots + 1)), prices[source] * members[asking]
        following = np.column_stack([clock, busy[source] / market.channels, _shares(market, offers)]).astype(np.float32)
        _, firsts, same = np.unique(row_keys(following), return_index=True, return_inverse=True)
        observations, chances = following[firsts], np.bincount(same, joint[source, asking]).astype(float)


def _shares(market: MultiChannelAdmission, prices: Floats) -> Floats:
    """As the env shows them. Rounding undoes that of the division, which could tip a float32 either way."""
    return np.rint(prices / market.top_prices * 2.0**40) / 2.0**40


def following_table(market: MultiChannelAdmission, policy: TablePolicy) -> Decide:
    listed = market.decision_points()
    assert listed is not None
    codes = state_indices(listed[0], market.layout.grid)

    def decide(observations: Observations) -> tuple[Array, Floats, Floats]:
        rows = np.searchsorted(codes, state_indices(observations, market.layout.grid))
        met, options = np.nonzero(policy.weights[rows])
        return met, policy.actions[rows[met], options], policy.weights[rows[met], options]

    return decide


def table_value(market: MultiChannelAdmission, policy: TablePolicy) -> Exact:
    revenue, users = 0.0, np.zeros(len(market.kinds))
    for observations, actions, chances, _ in walk(market, following_table(market, policy)):
        _, busy, offers = read(market, observations)
        admitted = admit(market, busy, offers, market.decisions_of(actions)[0])[0]
        revenue += chances @ (admitted * offers).sum(axis=1)
        users += chances @ admitted
    return Exact(float(revenue), {f"users_{k}": float(count) for k, count in enumerate(users)})
