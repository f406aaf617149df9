"""The optimal action values of multi-channel admission, from the values of its backward induction."""

import numpy as np

from spectrum_baselines.core.critic import Critic, Features, Visits, ask, counted, row_keys
from spectrum_baselines.multi_channel.induction import Solution, in_time
from spectrum_baselines.multi_channel.pricing import worth
from spectrum_baselines.multi_channel.tables import admit, following_table, read, walk
from spectrum_baselines.toolkit import TablePolicy, compiled
from spectrum_envs import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.multi_channel.market import MultiChannelAdmission
from spectrum_envs.multi_channel.occupancy import bundles

MAX_LISTED = 10_000
"""Observations in one slot. Prices that depend on the last offers multiply them from slot to slot."""
_KINDS_DRAWN = 3


class _TooManyError(Exception):
    """Ends the walk."""


class MultiChannelCritic(Critic[MultiChannelAdmission]):
    """A choice is whether each kind is admitted, then each one's price, which is infinite if it cannot be served."""

    def __init__(self, market: MultiChannelAdmission, solution: Solution) -> None:
        super().__init__(market)
        self._solution, self._count = solution, len(market.kinds)

    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        market, ((occupancies, after), values, prices) = self.market, self._solution
        slots, busy, offers = read(market, visits.observations)
        members, following = bundles(self._count), after[self._occupancy(busy)]
        possible = (following >= 0) & ((offers == 0) @ members.T == 0)
        totals = np.where(possible, offers @ members.T + values[slots[:, None], following], -np.inf)
        rows, best = np.arange(len(slots)), totals.argmax(axis=1)
        admitted, posted = np.split(choices, 2, axis=1)
        reached = following[rows, admitted.astype(int) @ (1 << np.arange(self._count))]
        posted = np.minimum(posted, market.top_prices)
        later = _worths(market.elasticities, in_time(market), after, values, slots, reached, posted)
        ideal = following[rows, best]
        best_prices = np.where(self._open(slots, occupancies[ideal]), prices[slots, ideal], np.inf)
        return totals[rows, best] - (admitted * offers).sum(axis=1) - later, np.hstack([members[best], best_prices])

    def visits(self, agent: Agent, most: int = 0) -> Visits | None:
        layout = self.market.layout

        def decide(observations: Observations) -> tuple[Array, Floats, Floats]:
            count = len(observations)
            if count > min(MAX_LISTED, most // self.market.slots):
                raise _TooManyError
            masks = np.ones((count, layout.mask_size), bool)
            if layout.mask_size:
                masks[:, 1 : 2 * self._count : 2] = observations[:, -self._count :] > 0
            return np.arange(count), ask(agent, layout, observations, masks), np.ones(count)

        try:
            slots = list(
                walk(self.market, following_table(self.market, agent) if isinstance(agent, TablePolicy) else decide)
            )
        except _TooManyError:
            return None
        return Visits(*map(np.concatenate, zip(*slots, strict=True)))

    def choices(self, observations: Observations, actions: Floats) -> Floats:
        (slots, busy, offers), (wanted, prices) = read(self.market, observations), self.market.decisions_of(actions)
        admitted, following = admit(self.market, busy, offers, wanted)
        return np.hstack([admitted, np.where(self._open(slots, following), prices, np.inf)])

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.market.actions_for(*np.split(choices, 2, axis=1))

    def codes(self, observations: Observations) -> Array:
        """On the continuous face, states that differ only in the size of the offers are reported together."""
        market = self.market
        slots, busy, offers = read(market, observations)
        levels = market.price_levels if market.actions == "discrete" else 1
        codes = slots * len(self._solution.occupancies.busy) + self._occupancy(busy)
        for level in np.ceil(offers / market.top_prices * levels - 1e-9).astype(int).T:
            codes = np.unique(codes, return_inverse=True)[1] * (levels + 1) + level
        return codes

    def features(self, observations: Observations) -> Features:
        slots, busy, offers = read(self.market, observations)
        return dict(zip(self.market.layout.feature_names, (slots, *busy.T, *offers.T), strict=True))

    def state_text(self, features: Features) -> str:
        slot, *rest = features.values()
        if not slot:
            return "before the first slot"
        offers = [f"kind {k} offers {offer:.3g}" for k, offer in enumerate(rest[-self._count :]) if offer]
        sold = counted(rest[0], "channel") + " sold" + "".join(f", then {n}" for n in rest[1 : -self._count] if n)
        return f"slot {slot}, {sold}, {', '.join(offers) or 'nobody asks'}"

    def choice_text(self, choice: Floats) -> str:
        admitted, prices = np.split(choice, 2)
        kinds = " and ".join(f"kind {k}" for k in np.flatnonzero(admitted)) or "nobody"
        posted = ", ".join(f"{price:.3g}" if price < np.inf else "none" for price in prices)
        return f"admit {kinds}" + f" (next prices {posted})" * bool(np.isfinite(prices).any())

    def axes(self, features: Features) -> dict[str, Array]:
        return {"slot": features["slot"], "channels already sold": features["busy_0"]}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        admitted, prices = np.split(np.where(choices < np.inf, choices, np.nan), 2, axis=1)
        asking = sum(features[f"offer_{k}"] > 0 for k in range(self._count))
        shares = {"share of requests admitted": admitted.sum(axis=1) / np.where(asking, asking, np.nan)}
        return shares | {f"next price of kind {k}": prices[:, k] for k in range(min(self._count, _KINDS_DRAWN))}

    def _occupancy(self, busy: Array) -> Array:
        listed = self._solution.occupancies.busy
        return np.searchsorted(row_keys(listed.astype(">u2")), row_keys(busy.astype(">u2")))

    def _open(self, slots: Array, busy: Array) -> Flags:
        """Whether each kind could be served in the next slot."""
        market = self.market
        return np.pad(market.servable, ((0, 1), (0, 0)))[slots] & (busy[:, :1] + market.widths <= market.channels)


@compiled
def _worths(
    elasticities: Floats, in_time: Array, after: Array, values: Floats, slots: Array, reached: Array, prices: Floats
) -> Floats:
    """The revenue still to come after each row of `prices` is posted, with the best play from then on."""
    found, later, scratch = np.zeros(len(slots)), np.empty(after.shape[1]), np.empty(after.shape[1])
    for i in range(len(slots)):
        slot, following = slots[i], after[reached[i]]
        if slot < len(elasticities):
            for bundle in range(len(later)):
                fits = following[bundle] >= 0 and bundle & in_time[slot] == bundle
                later[bundle] = values[slot + 1, following[bundle]] if fits else -np.inf
            found[i] = worth(prices[i], elasticities[slot], later, scratch)
    return found
