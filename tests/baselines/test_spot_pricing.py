import math

import gymnasium as gym
import numpy as np
import pytest

from spectrum_baselines import make_baseline
from spectrum_baselines.spot_pricing import best_static, best_threshold, optimal_prices, profit, profit_region
from spectrum_baselines.spot_pricing.suite import SpotSuite
from spectrum_baselines.toolkit import TablePolicy
from spectrum_envs import SpectrumError
from spectrum_envs.spot_pricing.market import SpotPricing
from spectrum_experiments.tasks.scenario import built_in


def profits(market):
    return profit(market, optimal_prices(market)), best_threshold(market).profit, best_static(market).profit


@pytest.mark.parametrize(
    ("kind", "rate", "expected", "price", "threshold"),
    [
        ("linear", 8, (20.50648, 20.12016, 17.40656), 5.965, 17),
        ("linear", 12.5, (2.98443, 2.78213, 0), 7.865, 13),
        ("power", 8, (30.71635, 30.31823, 25.57538), 7.607, 17),
        ("gaussian", 8, (16.00966, 15.55840, 12.57333), 4.426, 16),
    ],
)
def test_known_profits(kind, rate, expected, price, threshold):
    market = SpotPricing.parse({"primary_rate": rate, "demand": {"kind": kind}})
    assert profits(market) == pytest.approx(expected, abs=5e-6)
    assert best_threshold(market)[:2] == pytest.approx((price, threshold), abs=5e-4)


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        (20, [(12.403, 17.613), (15.380, 25.917), (18.217, 38.159), (22.362, 65.279)]),
        (40, [(28.604, 38.787), (33.110, 54.238), (37.211, 78.088), (42.943, 131.926)]),
    ],
)
def test_table_i(channels, expected):
    for top, limits in zip((10, 30, 50, 70), expected, strict=True):
        market = SpotPricing.parse({"channels": channels, "demand": {"kind": "linear", "max_price": top}})
        assert profit_region(market) == pytest.approx(limits, abs=5e-4)
        for share in (0.98, 1.02):
            static, threshold = (market.replace(primary_rate=share * limit) for limit in limits)
            assert (best_static(static).profit > 0) == (share < 1)
            assert np.isfinite(optimal_prices(threshold)[0]) == (share < 1)


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        (250, (3.647, 3.121, 0)),
        (500, (42.095, 39.706, 15.058)),
        (750, (111.672, 108.428, 75.760)),
        (1000, (188.837, 185.716, 155.293)),
    ],
)
def test_table_ii(channels, expected):
    demand = {"kind": "gaussian", "center": 5, "max_rate": channels / 25, "cutoff": channels / 2500}
    market = SpotPricing.parse({"channels": channels, "primary_rate": 0.9 * channels, "demand": demand})
    assert profits(market) == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("primary_rate", [0, 3])
def test_a_random_tables_value_and_metrics_are_those_of_the_product_form(primary_rate):
    market = SpotPricing.parse({"channels": 5, "primary_rate": primary_rate, "penalty": 30, "price_levels": 6})
    chances = np.random.default_rng(0).dirichlet(np.ones(7), 6)
    prices = np.linspace(0, 10, 6)
    calls, revenues = chances[:-1, :-1] @ (10 - prices), chances[:-1, :-1] @ (prices * (10 - prices))

    def shares(arrivals):
        weights = np.array([math.prod(arrivals[:busy]) / math.factorial(busy) for busy in range(6)])
        return weights / weights.sum()

    own, usual = shares(primary_rate + calls), shares([primary_rate] * 5)
    exact = SpotSuite(market).exact(TablePolicy(market, np.indices(chances.shape)[1], chances))
    assert exact.value == pytest.approx(own[:-1] @ revenues - 30 * primary_rate * (own[-1] - usual[-1]))
    assert exact.metrics == pytest.approx(
        {
            "revenue_rate": own[:-1] @ revenues,
            "admission_rate": own[:-1] @ calls,
            "primary_blocking": own[-1] if primary_rate else 0,
        }
    )


def relative_value_iteration(market, prices):
    """The best gain over `prices`, with the penalties of primary calls alone still in it."""
    rates, channels = market.demand.rate(prices), market.channels
    clock, busy = rates.max() + market.primary_rate + channels, np.arange(channels + 1)
    values = np.zeros(channels + 1)
    while True:
        up = np.append(np.diff(values), -market.penalty)
        sales = np.append((rates * (prices + up[:-1, None])).max(axis=1), 0)
        drift = sales + market.primary_rate * up - busy * np.diff(values, prepend=0)
        if np.ptp(drift) < 1e-9:
            return drift[0]
        values += (drift - drift[0]) / clock


@pytest.mark.parametrize(
    "demand", [{"kind": "linear"}, {"kind": "table", "points": [[1, 9], [3, 8], [3.5, 2], [9, 0]]}]
)
def test_policy_iteration_matches_relative_value_iteration(demand):
    market = SpotPricing.parse({"primary_rate": 11, "demand": demand, "price_levels": 1801})
    gain = relative_value_iteration(market, market.price_grid) - relative_value_iteration(market, np.array([99.0]))
    assert profit(market, optimal_prices(market, market.price_grid)) == pytest.approx(gain, abs=1e-7)
    assert gain - 1e-7 <= profit(market, optimal_prices(market)) < gain + 1e-3


@pytest.mark.parametrize(("rate", "kind"), [(0.5, "linear"), (2, "exponential"), (3, "linear"), (5, "linear")])
def test_the_logarithmic_search_matches_brute_force(rate, kind):
    market = SpotPricing.parse({"channels": 6, "primary_rate": rate, "penalty": 30, "demand": {"kind": kind}})
    best = max(
        profit(market, np.where(np.arange(6) < threshold, price, np.inf))
        for threshold in range(7)
        for price in np.linspace(0, market.demand.top_price, 150)
    )
    assert best - 1e-9 <= best_threshold(market).profit < best + 0.01


@pytest.mark.parametrize("name", ["spot-light", "spot-busy", "spot-gaussian", "spot-large"])
def test_the_discrete_grid_gives_up_under_half_a_percent(name):
    market = built_in()[name].market
    assert profit(market, optimal_prices(market, market.price_grid)) > 0.995 * profit(market, optimal_prices(market))


def test_a_baseline_plays_through_gym_make():
    env = gym.make("Spectrum/SpotPricing-v0")
    agent = make_baseline("threshold", env)
    assert [agent.act(np.array([[busy / 20]]), None)[0] for busy in (0, 16, 17)] == [24, 24, 41]
    with pytest.raises(SpectrumError, match="did you mean 'threshold'"):
        make_baseline("treshold", env)
    with pytest.raises(SpectrumError, match="pass 20 prices"):
        profit(env.unwrapped.market, [1.0])
