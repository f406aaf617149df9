"""Tiered pricing as a `Process`. Each step is a market of its own, so there is one afterstate."""

import numpy as np
from scipy import sparse

from spectrum_baselines.core.critic import Features
from spectrum_baselines.core.process import REWARD, Effects, SolvedProcess, Table, Tally, Wait
from spectrum_baselines.tiered_pricing import sales
from spectrum_baselines.tiered_pricing.menu import as_menu, as_tiers
from spectrum_baselines.tiered_pricing.partition import partial
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.tiered_pricing.market import TieredPricing

_GROUPS_NAMED, _GROUPS_DRAWN = 8, 3


def orders_of(market: TieredPricing, actions: Floats) -> sales.Orders:
    willingness, (prices, rest) = np.array(market.willingness), market.offers_of(actions)
    if market.hidden_types:
        return sales.from_menu(willingness, prices, rest)
    if market.has_cuts:
        tiers = (rest[:, None] <= np.argsort(market.ranking)[:, None]).sum(axis=2)
        prices = np.take_along_axis(prices, tiers, 1)
    return sales.at_prices(willingness, prices)


def posting(market: TieredPricing, prices: Floats) -> Array:
    """The actions that charge the ranked groups these prices, a row a market."""
    willingness = np.array(market.willingness)[market.ranking]
    if market.hidden_types:
        return market.actions_for(*as_menu(willingness, prices, market.posted))
    if market.has_cuts:
        return market.actions_for(*as_tiers(prices, market.posted))
    # Rounding down must not let in a group that was priced out.
    prices = np.where(prices < willingness, prices, market.top_price)
    return market.actions_for(prices[:, np.argsort(market.ranking)], prices[:, :0])


class TieredProcess(SolvedProcess[TieredPricing]):
    """A choice is each group's price, and then the quantity that each of its users asks for."""

    step_name = "markets"

    def tally(self, states: Array, choices: Floats) -> Tally:
        orders, users, supply = self._ordering(states, choices)
        demand, buyers = (users * orders.quantities).sum(axis=1), (users * (orders.quantities > 0)).sum(axis=1)
        sold = np.minimum(demand, supply)
        return {REWARD: sales.revenue(orders, users, supply), "sold": sold, "unmet": demand - sold, "buyers": buyers}

    def effects(self, states: Array, choices: Floats) -> Effects:
        revenue = sales.revenue(*self._ordering(states, choices))
        return Effects.of(revenue, np.zeros((len(states), 1), int), np.ones((len(states), 1)), 1)

    def _ordering(self, states: Array, choices: Floats) -> tuple[sales.Orders, Floats, Floats]:
        """The orders, and the users and the supply of the market in which they are made."""
        groups, (users, supply) = self.market.groups, self.market.markets_of(self.observations.take(states, axis=0))
        return sales.Orders(choices[:, :groups], choices[:, groups:]), users, supply

    def waiting(self) -> Wait:
        count = len(self.observations)
        return Wait.none(sparse.csr_array((self.start(), np.arange(count), [0, count]), (1, count)))

    def table_occupation(self, table: Table, tally: Tally) -> tuple[Floats, Floats]:
        return np.ones(1), self.start()

    def start(self) -> Floats:
        return np.full(len(self.observations), 1 / len(self.observations))

    def best_choices(self) -> Floats:
        """With hidden types these are the prices of a seller who can tell the groups apart, as is the reference."""
        market, willingness = self.market, np.array(self.market.willingness)
        users, supply = market.markets_of(self.observations)
        prices = partial(willingness[market.ranking], users[:, market.ranking], supply, market.tiers)
        return np.hstack(sales.at_prices(willingness, prices[:, np.argsort(market.ranking)]))

    def chosen(self, states: Array, actions: Floats) -> Floats:
        return np.hstack(orders_of(self.market, actions))

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return posting(self.market, choices[:, self.market.ranking])

    def features(self, observations: Observations) -> Features:
        users, supply = self.market.markets_of(observations)
        return dict(zip(self.market.layout.feature_names, (*users.astype(int).T, supply), strict=True))

    def state_text(self, features: Features) -> str:
        *users, supply = features.values()
        return f"supply {supply:.4g} for {_listed([str(count) for count in users], '+')} users"

    def choice_text(self, choice: Floats) -> str:
        prices, quantities = np.split(choice, 2)
        texts = [f"{price:.3g}" for price in prices]
        if self.market.hidden_types:
            texts = [f"{text} for {quantity:.3g} units" for text, quantity in zip(texts, quantities, strict=True)]
        bought = [text if quantity > 0 else "no sale" for text, quantity in zip(texts, quantities, strict=True)]
        return f"charge the groups {_listed(bought, ', ')}"

    def axes(self, features: Features) -> dict[str, Array]:
        *users, supply = features.values()
        # Users who will pay little hardly count.
        wealth = np.array(self.market.willingness) @ np.array(users)
        return {"the users' total willingness to pay": wealth, "supply": supply}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        market, (prices, quantities), (*users, supply) = self.market, np.split(choices, 2, axis=1), features.values()
        most = _GROUPS_NAMED if len(self.observations) == 1 else _GROUPS_DRAWN
        groups = market.ranking[np.unique(np.linspace(0, market.groups - 1, most).round().astype(int))]
        levels = {"demand over supply": (np.column_stack(users) * quantities).sum(axis=1) / supply}
        for group in groups:
            top = market.willingness[group]
            levels[f"price of group {group} ({top:.3g} sells nothing)"] = np.minimum(prices[:, group], top)
        return levels


def _listed(texts: list[str], separator: str) -> str:
    return separator.join(texts[:_GROUPS_NAMED] + ["..."] * (len(texts) > _GROUPS_NAMED))
