"""Optimal prices and admission for every slot: the paper's Algorithm 1, with Tables IV and V written out.

`cost` is the revenue that a heavy user displaces from later slots, V(n + 1) - V(n + heavy_slots). A slot's
gain is its expected revenue less that cost, so V(n) = V(n + 1) + the best gain.
"""

import math

import numpy as np

from spectrum_baselines.database_admission.schedule import Schedule, admissions, demand, heavy_fits
from spectrum_baselines.database_admission.static import best_admission
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.database_admission.dynamics import HEAVY_FIRST, LIGHT_ONLY, MIXED
from spectrum_envs.database_admission.market import DatabaseAdmission


def optimal_schedule(market: DatabaseAdmission) -> Schedule:
    """The optimum, in time linear in the slots. If the market's prices are given, only the rules are chosen."""
    if market.prices:
        return best_admission(market, market.prices)
    values, rows = [0.0] * (market.slots + 1), []
    for slot, (light, heavy) in reversed(list(enumerate(market.elasticities.tolist()))):
        end = slot + market.heavy_slots
        cost = values[slot + 1] - values[end] if end <= market.slots else math.inf
        gain, *row = best_offer(light, heavy, cost)
        values[slot] = values[slot + 1] + gain
        rows.append(row)
    table = np.array(rows[::-1])
    return Schedule(table[:, :2], table[:, 2].astype(int), values[0])


@kernel
def best_offer(light: float, heavy: float, cost: float) -> tuple[float, float, float, int]:
    """A free slot's best gain at these elasticities, with its light price, heavy price and rule."""
    best = 1 / (4 * light), 1 / (2 * light), min(cost, 1 / heavy), LIGHT_ONLY
    if cost < 1 / heavy:
        for rule in (MIXED, HEAVY_FIRST):
            prices = mixed_prices(light, heavy, cost) if rule == MIXED else heavy_first_prices(light, heavy, cost)
            chances = admissions(1 - light * prices[0], 1 - heavy * prices[1], rule)
            gain = chances[0] * prices[0] + chances[1] * (prices[1] - cost)
            if gain > best[0]:
                best = gain, prices[0], prices[1], rule
    return best


@kernel
def heavy_first_prices(light: float, heavy: float, cost: float) -> tuple[float, float]:
    """Table IV: the best prices at which a heavy user, net of `cost`, pays at least what a light one does.

    `light` and `heavy` are the elasticities, and `cost` is below the top heavy price.
    """
    light_price, heavy_price = 1 / (2 * light), (1 / heavy + cost + 1 / (4 * light)) / 2  # I0
    return (light_price, heavy_price) if heavy_price - cost >= light_price else _tied_prices(light, heavy, cost)


@kernel
def mixed_prices(light: float, heavy: float, cost: float) -> tuple[float, float]:
    """Table V: the best prices at which a heavy user, net of `cost`, pays at most what a light one does."""
    margin = (1 / heavy - cost) / 2
    light_price = (1 / light + heavy * margin**2) / 2  # I0'
    interior = margin <= light_price <= 1 / light
    return (light_price, cost + margin) if interior else _tied_prices(light, heavy, cost)


@kernel
def _tied_prices(light: float, heavy: float, cost: float) -> tuple[float, float]:
    """Both users are worth the same: E1 and E1', or E2 and E2' where one price reaches its top."""
    product = light * heavy
    peak = 1 / (product * cost + math.sqrt((product * cost) ** 2 + 3 * product))
    price = min(peak, 1 / light, 1 / heavy - cost)
    return price, price + cost


def optimal_on_grid(market: DatabaseAdmission) -> Schedule:
    """The best that a discrete face allows, by trying each of its actions in each slot."""
    prices, rules = market.offers_of(np.arange(market.layout.mask_size))
    values, chosen = np.zeros(market.slots + market.heavy_slots), np.zeros(market.slots, int)
    elasticities, fits = market.elasticities, heavy_fits(market)
    for slot in reversed(range(market.slots)):
        asks = demand(elasticities[slot], prices)
        light, heavy = admissions(asks[:, 0], asks[:, 1] * fits[slot], rules)
        cost = values[slot + 1] - values[slot + market.heavy_slots]
        gains = light * prices[:, 0] + heavy * (prices[:, 1] - cost)
        chosen[slot] = gains.argmax()
        values[slot] = values[slot + 1] + gains.max()
    return Schedule(prices[chosen], rules[chosen], float(values[0]))
