"""No constant action solves the hard scenarios. Constants are valued here without the learner `constant`."""

import numpy as np
import pytest
from scipy import optimize

from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.database_admission import best_static
from spectrum_baselines.online_pricing.known import long_run_profit
from spectrum_baselines.online_pricing.schedule import Schedule
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments import evaluate, finite_model
from spectrum_experiments.tasks.scenario import resolve


def suite_of(task, **arguments):
    return suite_for(resolve(task, arguments).market)


def score(suite, value):
    return (value - suite.idle_value()) / (suite.reference().value - suite.idle_value())


def hotspot_constants(suite):
    """Refusing, admitting, and one eviction for all: each of those refuses every arrival."""
    points = len(suite.market.decision_points()[0])
    return [suite.exact(TablePolicy(suite.market, np.full(points, action))) for action in (0, 1, 2)]


def test_with_dear_refunds_admitting_all_loses_money():
    suite = suite_of("hotspot-refunds")
    assert [score(suite, one.value) for one in hotspot_constants(suite)] == pytest.approx([0, -0.17, 0], abs=0.005)
    assert score(suite, suite.exact(suite.agent("trunk-reservation")).value) > 0.97


def test_strict_limits_bind_and_no_constant_keeps_them():
    suite = suite_of("hotspot-strict")
    limits = {metric.name: metric.limit for metric in suite.market.layout.metrics}
    for one in [*hotspot_constants(suite), suite.exact(suite.agent("complete-sharing"))]:
        assert max(one.metrics[name] / limit for name, limit in limits.items()) > 1.2
    best = suite.exact(suite.agent("optimal")).metrics
    assert [best[f"dropping_{k}"] for k in (1, 2, 3)] == pytest.approx([0.05] * 3, abs=1e-6)
    free = suite_of("hotspot-strict", max_blocking=None, max_dropping=None)
    assert score(suite, free.reference().value) == pytest.approx(1.14, abs=0.005)


def test_fixed_prices_miss_the_peaks_and_the_grid_does_not():
    suite = suite_of("admission-peaks")
    assert score(suite, best_static(suite.market).revenue) < 0.71
    assert score(suite, suite.exact(suite.agent("optimal")).value) > 0.995


def test_three_actions_are_enough_for_the_peaks():
    model, actions = finite_model("admission-peaks"), np.array([239, 269, 913])
    states, choices = model.rewards.shape
    moves, values = model.transitions[(np.arange(states)[:, None] * choices + actions).ravel()], np.zeros(states)
    for _ in range(24):
        values = (model.rewards[:, actions] + (moves @ values).reshape(states, 3)).max(axis=1)
    assert score(suite_of("admission-peaks"), model.start @ values) == pytest.approx(0.989, abs=0.001)


@pytest.mark.parametrize("task", ["daily-together", "daily-opposed"])
def test_no_price_suits_a_whole_day(task):
    suite = suite_of(task, actions="continuous")
    always = [Schedule(suite.market, np.array([price]), np.zeros(20, int)) for price in np.linspace(5, 10, 21)]
    assert max(score(suite, suite.value_of(agent)) for agent in always) < 0.5


def test_no_price_suits_the_drawn_demands():
    market = resolve("online-drawn").market
    lanes = Lanes(market, 100)
    lanes.reset(range(100))
    curves = [market.curve_in(state) for state in lanes.states]
    best = max(np.mean([long_run_profit(market, c, np.full(20, price)) for c in curves]) for price in range(1, 11))
    assert best < 0.5 * np.mean([suite_for(market)._optimum(curve, 101) for curve in curves])


def test_no_five_prices_suit_the_random_markets():
    market, rng = resolve("tiered-random").market, np.random.default_rng(0)
    users = np.ceil(np.array(market.users) * rng.choice(market.user_scales, (2000, 5)))
    supply = market.supply * rng.choice(market.supply_scales, 2000)

    def loss(logarithms):
        prices = np.exp(logarithms)
        each = np.maximum(np.array(market.willingness) / prices - 1, 0)
        return -np.mean(users @ (prices * each) * supply / np.maximum(users @ each, supply))

    best = optimize.differential_evolution(loss, [(-4, 3)] * 5, seed=0, tol=1e-3)
    assert 0.7 < score(suite_for(market), -best.fun) < 0.77


@pytest.mark.parametrize("face", ["continuous", "discrete"])
def test_a_constant_pays_for_the_spikes(face):
    found = evaluate("cmvno-spikes", "constant", arguments={"actions": face}, options={"steps": 500_000}, episodes=4)
    assert 0.3 < found["score"] < 0.8


@pytest.mark.parametrize(
    ("task", "agent"),
    [("cmvno-spikes", "pmc-tuned"), ("online-drawn", "posterior-family"), ("multicast-lossy", "idc-planned")],
)
def test_an_agent_that_is_given_the_model_wins_the_gap(task, agent):
    found = evaluate(task, agent, seed=1000, episodes=200 if task == "online-drawn" else 4)
    assert found["informed"] and found["feasible"] and 0.9 < found["score_ci"][0] < 1
