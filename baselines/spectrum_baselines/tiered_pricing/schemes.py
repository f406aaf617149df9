"""Each pricing scheme's outcome in one market: the one that `users` and `supply` describe, unscaled."""

from typing import NamedTuple

import numpy as np

from spectrum_baselines.tiered_pricing import sales
from spectrum_baselines.tiered_pricing.menu import as_menu
from spectrum_baselines.tiered_pricing.partition import partial
from spectrum_baselines.tiered_pricing.water_filling import complete, single
from spectrum_envs.core.arrays import Floats
from spectrum_envs.tiered_pricing.market import TieredPricing


class Outcome(NamedTuple):
    """Groups are in the order given."""

    revenue: float
    prices: Floats
    quantities: Floats
    """What each user of the group receives."""


def complete_prices(market: TieredPricing) -> Outcome:
    """The best price for each group, whatever `tiers` is."""
    ranked = _ranked(market)
    return _outcome(market, sales.at_prices(ranked[0], complete(*ranked)))


def single_price(market: TieredPricing) -> Outcome:
    """The best one price for all."""
    ranked = _ranked(market)
    return _outcome(market, sales.at_prices(ranked[0], single(*ranked)))


def partial_prices(market: TieredPricing) -> Outcome:
    """The best `tiers` prices."""
    ranked = _ranked(market)
    return _outcome(market, sales.at_prices(ranked[0], partial(*ranked, market.tiers)))


def menu_prices(market: TieredPricing) -> Outcome:
    """What users really choose when the best `tiers` prices are offered to all as a menu."""
    ranked = _ranked(market)
    menu = as_menu(ranked[0], partial(*ranked, market.tiers), market.posted)
    return _outcome(market, sales.from_menu(ranked[0], *menu))


def _ranked(market: TieredPricing) -> tuple[Floats, Floats, Floats]:
    order = market.ranking
    willingness, users = np.array([market.willingness, market.users], float)
    return willingness[order], users[None, order], np.array([market.supply], float)


def _outcome(market: TieredPricing, orders: sales.Orders) -> Outcome:
    _, users, supply = _ranked(market)
    ranks = np.argsort(market.ranking)
    prices, quantities = sales.rationed(orders, users, supply)
    return Outcome(float(sales.revenue(orders, users, supply)[0]), prices[0, ranks], quantities[0, ranks])
