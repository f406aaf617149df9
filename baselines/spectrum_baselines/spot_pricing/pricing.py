"""The best price for a given cost of a call, as a kernel. `optimal.best_prices` finds the same for arrays."""

import math

from spectrum_baselines.core.choosing import Chooser
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields
from spectrum_envs.spot_pricing.demand import DECAY, POWER, Shape, demand_rate
from spectrum_envs.spot_pricing.market import SpotPricing

_HALVINGS = 28
_WORK_OF_A_FORMULA, _WORK_OF_A_SEGMENT = 20, 5


class _Seller(Fields):
    clock: float
    top_price: float
    demand: Shape


def price_chooser(market: SpotPricing) -> Chooser:
    demand = market.demand.packed()
    work = _WORK_OF_A_FORMULA * (_HALVINGS if demand.kind == DECAY else 1) + _WORK_OF_A_SEGMENT * len(demand.prices)
    seller = _Seller(clock=market.clock, top_price=market.demand.top_price, demand=demand)
    return Chooser(_choose_prices, seller, 1, work * market.channels, continuous=True)


@kernel
def _choose_prices(p: _Seller, values: Floats, worth: Floats, choices: Floats) -> None:
    full = len(values) - 1
    worth[full], choices[full, 0] = values[full], math.inf
    for busy in range(full):
        cost = values[busy] - values[busy + 1]
        price = _best_price(p.demand, p.top_price, cost)
        gain = demand_rate(p.demand, price) * (price - cost) / p.clock
        worth[busy], choices[busy, 0] = values[busy] + max(gain, 0.0), price if gain > 0 else math.inf


@kernel
def _best_price(demand: Shape, top: float, cost: float) -> float:
    if demand.kind == POWER:
        return min(max((top + demand.degree * cost) / (1 + demand.degree), 0.0), top)
    if demand.kind != DECAY:
        return _best_on_segments(demand.prices, demand.rates, cost)
    low, high = min(max(cost, demand.center), top), top
    for _ in range(_HALVINGS):  # The margin has one peak, where its slope changes sign.
        price = (low + high) / 2
        excess = price - demand.center
        falling = demand.decay * (excess if demand.degree == 2 else 1.0)
        rate = demand.max_rate * math.exp(-falling * excess)
        rises = rate - demand.cutoff > rate * demand.degree * falling * (price - cost)
        low, high = (price, high) if rises else (low, price)
    return low


@kernel
def _best_on_segments(prices: Floats, rates: Floats, cost: float) -> float:
    best, most = prices[0], -math.inf
    for i in range(len(prices) - 1):
        slope = (rates[i + 1] - rates[i]) / (prices[i + 1] - prices[i])
        peak = (prices[i] - rates[i] / slope + cost) / 2 if slope < 0 else math.inf
        price = min(max(peak, prices[i]), prices[i + 1])
        margin = (rates[i] + slope * (price - prices[i])) * (price - cost)
        best, most = (price, margin) if margin > most else (best, most)
    return best
