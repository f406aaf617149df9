import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from spectrum_agents.vec_env import LanesVecEnv
from spectrum_baselines.core import markov
from spectrum_baselines.hotspot import UnmetLimitsError, best_channels, best_prices, optimal, optimum
from spectrum_baselines.hotspot.heuristics import best_reserves, reservation_policy, sharing_agent, sharing_policy
from spectrum_baselines.hotspot.model import Model
from spectrum_baselines.hotspot.printed import printed_optimum
from spectrum_baselines.hotspot.suite import HotSpotSuite
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.hotspot.market import HotSpot
from spectrum_envs.hotspot.states import count_states
from spectrum_experiments import evaluate, solve
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import resolve

SMALL = resolve("hotspot-small").market
SECTION_B = resolve("hotspot-qos").market.replace(max_blocking=None)


@st.composite
def markets(draw):
    def two(values):
        return draw(st.lists(values, min_size=2, max_size=2))

    limit = st.none() | st.integers(3, 19).map(lambda twentieths: twentieths / 20)
    return HotSpot.parse(
        {
            "channels": 2,
            "channel_capacity": draw(st.integers(2, 3)),
            "bandwidths": two(st.integers(1, 3)),
            "prices": two(st.floats(0.2, 2)),
            "max_arrival_rates": two(st.floats(0.5, 6)),
            "service_rates": two(st.floats(0.3, 2)),
            "mean_idle": two(st.sampled_from([1.0, 3.0])),
            "mean_busy": two(st.sampled_from([0.3, 0.5])),
            "reimbursement": draw(st.floats(0, 2)),
            "max_blocking": draw(limit),
            "max_dropping": draw(limit),
        }
    )


def brute_force(market):
    """The best profit over every channel pattern and joint action, as a dense program; None if infeasible."""
    widths, unit = np.array(market.bandwidths), np.eye(market.classes, dtype=int)
    arrivals, service = market.arrival_rates, market.per_class("service_rates")
    patterns = itertools.product([0, 1], repeat=market.channels)
    mixes = list(itertools.product(*(range(market.capacity // width + 1) for width in widths)))
    states = [(n, w) for w in patterns for n in mixes if n @ widths <= sum(w) * market.channel_capacity]
    index, columns = {state: i for i, state in enumerate(states)}, []
    for n, w in states:
        spare = sum(w) * market.channel_capacity - n @ widths
        flips = [
            (1 / (market.mean_idle if on else market.mean_busy)[i], on, (*w[:i], 1 - on, *w[i + 1 :]))
            for i, on in enumerate(w)
        ]
        evictions = [
            b
            for b in map(np.array, itertools.product(*(range(count + 1) for count in n)))
            if 0 <= spare - market.channel_capacity + b @ widths < widths[b > 0].min(initial=10**9) or not any(w)
        ]
        admissions = itertools.product(*([0, 1] if width <= spare else [0] for width in widths))
        for a, *chosen in itertools.product(admissions, *(evictions if on else [0 * widths] for on in w)):
            moves = [(a[k] * arrivals[k], n + unit[k], w) for k in range(len(n))]
            moves += [(n[k] * service[k], n - unit[k], w) for k in range(len(n))]
            moves += [(rate, n - b, after) for (rate, _, after), b in zip(flips, chosen, strict=True)]
            balance = np.zeros(len(states))
            for rate, users, pattern in moves:
                if rate:
                    balance[index[tuple(users), pattern]] += rate
                    balance[index[n, w]] -= rate
            dropped = sum(rate * b for (rate, _, _), b in zip(flips, chosen, strict=True))
            costs = [
                1 - np.array(a) - market.per_class("max_blocking"),
                dropped - market.per_class("max_dropping") * (dropped + n * service),
            ]
            columns.append((dropped @ market.refunds - n @ market.fees, np.concatenate(costs), [1, *balance[1:]]))
    losses, costs, balances = (np.transpose(part) for part in zip(*columns, strict=True))
    result = linprog(losses, costs, np.zeros(len(costs)), balances, np.eye(len(balances))[0])
    return -result.fun - market.lease if result.success else None


@pytest.mark.parametrize(
    ("channels", "best", "sharing", "states"),
    [
        (1, -0.055389, -0.410938, 17),
        (2, 0.087240, -0.105099, 84),
        (3, 0.314462, 0.140532, 258),
        (4, 0.045839, -0.038948, 616),
        (5, -0.776176, -0.824265, 1256),
    ],
)
def test_profits_match_a_separate_implementation(channels, best, sharing, states):
    model = Model(HotSpot(channels=channels))
    assert optimum(model.market).profit == pytest.approx(best, abs=1.5e-6)
    assert model.outcome(sharing_policy(model)).profit == pytest.approx(sharing, abs=1e-6)
    assert len(model.states) == count_states(model.market) == states


@pytest.mark.parametrize(
    ("market", "true", "printed"),
    [
        (SMALL, -0.001606, -0.001606),
        (SECTION_B, 0.296908, 0.296908),
        (SECTION_B.replace(max_blocking=0.24), 0.278652, 0.278652),
        (SECTION_B.replace(max_dropping=0.43), 0.100953, 0.279504),
        (SECTION_B.replace(max_dropping=0.40), -SECTION_B.lease, 0.143124),
    ],
)
def test_profits_under_limits_match_a_separate_implementation(market, true, printed):
    assert optimum(market).profit == pytest.approx(true, abs=1e-6)
    assert printed_optimum(market).profit == pytest.approx(printed, abs=1e-6)


@pytest.mark.parametrize("most_states", [10**6, 0], ids=["whole", "decomposed"])
@given(market=markets())
def test_the_optimum_matches_brute_force_and_keeps_its_limits(most_states, market):
    expected = brute_force(market)
    assert count_states(market) == len(Model(market).states)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(optimal, "_MOST_STATES_WHOLE", most_states)
        if expected is None:
            with pytest.raises(UnmetLimitsError, match=r"max_blocking=.* cannot be met"):
                optimum(market)
            return
        found = optimum(market)
    assert found.profit == pytest.approx(expected, abs=1e-6)
    assert (found.blocking <= market.per_class("max_blocking") + 1e-7).all()
    assert (found.dropping <= market.per_class("max_dropping") + 1e-7).all()


def test_channels_that_are_never_taken_make_an_erlang_loss_system():
    market = HotSpot.parse({"channels": 2, "mean_idle": 1e9, "mean_busy": 1e-9, "max_arrival_rates": 4})
    model, loads = Model(market), market.arrival_rates / market.service_rates
    mixes = np.array([n for n in itertools.product(range(11), repeat=3) if np.dot(n, [1, 2, 3]) <= 10])
    weights = np.array([math.prod(loads**n) / math.prod(map(math.factorial, n)) for n in mixes])
    blocking = [weights[mixes @ [1, 2, 3] + width > 10].sum() / weights.sum() for width in (1, 2, 3)]
    assert model.outcome(sharing_policy(model)).blocking == pytest.approx(blocking, abs=1e-6)


def test_iteration_and_factoring_agree(monkeypatch):
    model = Model(HotSpot(channels=5))
    rates = model.wait.rates(model.playing(sharing_policy(model)).moves)
    factored, lattice = markov.Chain(rates), markov.Chain(rates, lattice=True)
    expected = factored.shares(), np.array(factored.gains_and_values(model.fees))

    def assert_agreement():
        assert lattice.shares() == pytest.approx(expected[0], abs=1e-10)
        assert np.array(lattice.gains_and_values(model.fees)) == pytest.approx(expected[1], abs=1e-8)

    monkeypatch.setattr(markov, "_MOST_DIRECT", 0)
    assert_agreement()
    monkeypatch.setattr(markov, "_RESTARTS", 0)
    with pytest.raises(TooLargeError, match="1,256 states"):
        lattice.shares()
    monkeypatch.setattr(markov, "_MOST_DIRECT", 10**6)
    assert_agreement()


def test_a_binding_limit_needs_a_random_policy():
    model = Model(SECTION_B.replace(max_blocking=0.24))
    policy = optimal.optimal_policy(model)
    assert model.totals(policy) == pytest.approx(1)
    assert np.count_nonzero((policy > 0) & (policy < 1)) == 2
    assert model.outcome(policy).blocking.max() == pytest.approx(0.24)


def test_states_that_the_program_never_visits_get_a_sensible_action():
    # Class 1 never arrives, so it is never in service; but it pays well, and should be kept and admitted.
    model = Model(SECTION_B.replace(max_arrival_rates=[0, 1, 0.75], prices=[50, 1.4, 0.98], max_blocking=0.24))
    taken = optimal.optimal_policy(model) > 0
    spares_class_1 = model.totals(1.0 * (model.dropped[:, 0] == 0))[model.option_points] > 0
    assert not model.dropped[taken & spares_class_1, 0].any()
    first_of_class_1 = model.admitted[:, 0] & (model.points.counts[model.option_points, 0] == 0)
    assert taken[first_of_class_1 & (model.points.counts[model.option_points, -1] == 2)].all()


def test_a_class_that_hardly_ever_arrives_still_has_its_limit_kept():
    market = SECTION_B.replace(max_arrival_rates=[0.25, 1, 1e-11], reimbursement=[0.5, 0.5, 5], max_blocking=0.24)
    assert optimum(market.replace(max_blocking=None)).blocking[2] > 0.25
    assert optimum(market).excess(market) < 1e-7


@pytest.mark.parametrize("most_states", [10**6, 0], ids=["whole", "decomposed"])
def test_a_class_whose_dropping_limit_is_out_of_reach_is_shut_out_entirely(most_states, monkeypatch):
    monkeypatch.setattr(optimal, "_MOST_STATES_WHOLE", most_states)
    # On one channel, exactly half of class 1's users are evicted whatever the policy.
    found = optimum(HotSpot.parse({"channels": 1, "max_dropping": [0.499, 1, 1], "reimbursement": 0}))
    assert (found.blocking[0], found.dropping[0]) == (1, 0)
    assert found.blocking[1] < 1


def test_trunk_reservation_finds_the_best_reserves():
    model = Model(SMALL.replace(max_arrival_rates=[6, 6], prices=[2, 0.5]))
    profits = {r: model.outcome(reservation_policy(model, np.array(r))).profit for r in np.ndindex(11, 10)}
    found = tuple(best_reserves(model))
    assert profits[found] == max(profits.values()) > profits[0, 0] + 0.01


def test_trunk_reservation_gives_up_profit_to_keep_a_limit():
    model = Model(HotSpot(max_blocking=0.3))
    assert model.outcome(reservation_policy(model, best_reserves(Model(HotSpot())))).blocking.max() > 0.3
    assert model.outcome(reservation_policy(model, best_reserves(model))).blocking.max() <= 0.3


def test_the_best_lease_and_prices():
    lease = best_channels(HotSpot(channels=1))
    assert (lease.market.channels, lease.profit) == (3, pytest.approx(0.314462, abs=1e-6))
    assert best_channels(HotSpot(), most=2).market.channels == 2
    assert best_channels(SMALL.replace(max_blocking=0.03)).market.channels == 4
    priced = best_prices(SMALL)
    for step in np.vstack([np.eye(2), -np.eye(2)]) / 50:
        assert optimum(SMALL.replace(prices=priced.market.prices + step)).profit < priced.profit
    assert np.round(np.array(priced.market.prices) * 4).tolist() == [4, 4]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve("hotspot-qos", arguments={"max_blocking": 0.1}), "max_blocking=0.1 cannot be met"),
        (lambda: best_channels(SMALL.replace(max_blocking=0.01), most=2), "max_blocking=0.01 cannot be met"),
        (lambda: best_prices(SMALL.replace(max_blocking=0.01)), "max_blocking=0.01 cannot be met"),
        (lambda: best_channels(SMALL, most=0), "most=0"),
        (lambda: best_channels(SMALL.replace(mean_idle=[1, 2])), "channels that differ"),
        (lambda: best_prices(SMALL.replace(price_sensitivity=0)), "price_sensitivity=0"),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(SpectrumError, match=message):
        call()


@pytest.mark.parametrize(
    ("arguments", "size"),
    [
        ({"channels": 1000}, r"[\d,]{15} states"),
        ({"channels": 100, "mean_idle": list(range(1, 101))}, r"about \d.\de\+35 states"),
        (
            {"channels": 1, "bandwidths": [1] * 9, "prices": 1, "max_arrival_rates": 1, "service_rates": 1},
            "2,003 states",
        ),
    ],
)
def test_a_model_too_large_to_solve_is_refused_and_can_be_simulated(arguments, size):
    with pytest.raises(TooLargeError, match=size):
        solve("hotspot", arguments=arguments)
    sharing, idle = (
        evaluate("hotspot", name, arguments=arguments, episodes=2) for name in ("complete-sharing", "idle")
    )
    assert sharing["score"] is None
    assert idle["value"] == pytest.approx(-HotSpot.parse(arguments).lease)
    assert sharing["value"] != pytest.approx(idle["value"], abs=1e-3)


def test_complete_sharing_is_the_same_without_a_table(agrees):
    suite = HotSpotSuite(HotSpot.parse({"max_arrival_rates": 5}))
    rollout = Rollout(suite.market, sharing_agent(), range(32))
    rollout.play(500)
    run, exact = rollout.play(10_000), suite.exact(suite.agent("complete-sharing"))
    agrees(run.values, exact.value)
    agrees(run.info["dropped_1"] - exact.metrics["dropping_1"] * run.info["admitted_1"], 0.0)


@pytest.mark.parametrize("scenario", ["hotspot", "admission-fixed-prices"])
@pytest.mark.parametrize(("learner", "plays_masked"), [("maskable-ppo", False), ("ppo-default", True)])
def test_maskable_ppo_never_plays_a_masked_action(scenario, learner, plays_masked, monkeypatch):
    step_wait, in_training = LanesVecEnv.step_wait, []

    def watched(env):
        result = step_wait(env)
        in_training.append(env.latest.info[:, env.market.layout.info_keys.index("invalid_action")].sum())
        return result

    monkeypatch.setattr(LanesVecEnv, "step_wait", watched)
    options = {"steps": 2048, "lanes": 16, "n_steps": 128, "batch_size": 2048, "n_epochs": 1}
    player = make_player(resolve(scenario), learner, options, 100, silently)
    observations, masks = player.market.decision_points()
    allowed = masks[np.arange(len(masks)), player.agent.act(observations, masks)]
    assert len(in_training) == 128
    assert any(in_training) == (not allowed.all()) == plays_masked
