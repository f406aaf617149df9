"""Optimal occupancy prices by policy iteration."""

import numpy as np

from spectrum_baselines.core.iteration import iterate_policy
from spectrum_baselines.core.search import golden_maximum
from spectrum_baselines.spot_pricing.profit import cell_chain, flows
from spectrum_envs.core.arrays import Floats
from spectrum_envs.spot_pricing.demand import Curve, Piecewise
from spectrum_envs.spot_pricing.market import SpotPricing


def optimal_prices(market: SpotPricing, grid: Floats | None = None) -> Floats:
    """The best price at 0 to C - 1 busy channels: any price, or one from `grid`."""
    return iterate_policy(
        "the best price by occupancy",
        np.full(market.channels, np.inf),
        evaluate=lambda prices: _admission_costs(market, prices),
        improve=lambda costs, prices: best_prices(market.demand, costs, grid),
        alike=lambda costs, previous: np.allclose(costs, previous, rtol=1e-9, atol=1e-9 * market.demand.top_price),
    )[0]


def _admission_costs(market: SpotPricing, prices: Floats) -> Floats:
    """At each occupancy, the future profit that one more call displaces."""
    rates, revenues = flows(market, prices)
    return cell_chain(market.primary_rate + rates).drops(np.append(revenues, -market.primary_rate * market.penalty))


def best_prices(demand: Curve, costs: Floats, grid: Floats | None = None) -> Floats:
    """For each cost, the price that maximises demand x (price - cost); infinity if none gains."""
    if grid is not None:
        rates = demand.rate(grid)
        prices = np.array([grid[np.argmax(rates * (grid - cost))] for cost in costs])
    elif isinstance(demand, Piecewise):
        prices = _best_on_segments(demand, costs)
    else:  # The formulas are all log-concave, so the margin has one peak.
        top = np.full(len(costs), demand.top_price)
        prices = golden_maximum(lambda price: demand.rate(price) * (price - costs), np.clip(costs, 0, top), top)
    return np.where(demand.rate(prices) * (prices - costs) > 0, prices, np.inf)


def _best_on_segments(demand: Piecewise, costs: Floats) -> Floats:
    """A table's margin can have many peaks, but is a parabola on each segment."""
    knots, rates = np.transpose(demand.points)
    slopes = np.diff(rates) / np.diff(knots)
    with np.errstate(divide="ignore", invalid="ignore"):
        zeros = np.where(slopes < 0, knots[:-1] - rates[:-1] / slopes, np.inf)
    prices = np.empty(len(costs))
    for i, cost in enumerate(costs):
        peaks = np.clip((zeros + cost) / 2, knots[:-1], knots[1:])
        prices[i] = peaks[np.argmax((rates[:-1] + slopes * (peaks - knots[:-1])) * (peaks - cost))]
    return prices
