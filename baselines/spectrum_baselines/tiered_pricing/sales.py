"""What users buy at given prices, in NumPy and apart from the env's kernel. Each array has a row a market."""

from typing import NamedTuple

import numpy as np

from spectrum_envs.core.arrays import Floats


class Orders(NamedTuple):
    """Each group's unit price, and the quantity that each of its users asks for."""

    prices: Floats
    quantities: Floats


def at_prices(willingness: Floats, prices: Floats) -> Orders:
    return Orders(prices, np.maximum(willingness / prices - 1, 0))


def from_menu(willingness: Floats, prices: Floats, caps: Floats) -> Orders:
    """Every user's best item. `caps` limit the quantity of all items but the first."""
    caps = np.pad(caps, ((0, 0), (1, 0)), constant_values=np.inf)
    quantities = np.clip(willingness[:, None] / prices[:, None] - 1, 0, caps[:, None])
    chosen = (willingness[:, None] * np.log1p(quantities) - prices[:, None] * quantities).argmax(axis=2)
    return Orders(np.take_along_axis(prices, chosen, 1), np.take_along_axis(quantities, chosen[..., None], 2)[..., 0])


def rationed(orders: Orders, users: Floats, supply: Floats) -> Orders:
    demand = (users * orders.quantities).sum(axis=1)
    return Orders(orders.prices, orders.quantities * (supply / np.maximum(demand, supply))[:, None])


def revenue(orders: Orders, users: Floats, supply: Floats) -> Floats:
    return (users * orders.prices * rationed(orders, users, supply).quantities).sum(axis=1)
