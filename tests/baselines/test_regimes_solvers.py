"""References, exact values and baselines under regimes, against SimPy, plain dynamic programs and known values."""

import itertools
import pickle
import random
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import simpy

from spectrum_baselines import make_baseline
from spectrum_baselines.cmvno.bound import upper_bound
from spectrum_baselines.cmvno.moving_bound import _sample
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.spot_pricing.optimal import best_prices
from spectrum_baselines.spot_pricing.pricing import price_chooser
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.errors import NoSolverError
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments import check_market, evaluate, explain, solve
from spectrum_experiments.tasks.scenario import resolve

SPOT = "Spectrum/SpotPricing-v0"
SMALL = {"channels": 3, "primary_rate": 1.5, "penalty": 20, "demand": {"kind": "linear", "max_rate": 4}}
RATES = [{"primary_rate": 0.5}, {"primary_rate": 4, "demand.max_rate": 8}]
COURSES = {
    "random": {"levels": RATES, "durations": [3, 1]},
    "once": {"levels": RATES, "durations": [5, 5], "order": "once"},
    "trace": {"trace": [1, 0, 5, 2, 9, 1], "scales": "primary_rate", "durations": 1.5},
}


def told(task, arguments=None):
    scenario = resolve(task, arguments)
    return suite_for(scenario.market.scored.told, scenario.max_episode_steps)


def exact(suite, name):
    return suite.exact(suite.agent(name))


def test_spot_bursts_has_the_values_of_switching_in_continuous_time_to_a_percent():
    suite = told("spot-bursts", {"actions": "continuous"})
    optimum = suite.reference().value
    assert suite.reference().kind == "bound"
    assert optimum == pytest.approx(16.9679, rel=0.01)
    assert 10 * suite.market.constant == pytest.approx(23.2586, abs=1e-4)
    assert exact(suite, "threshold-averaged").value / optimum == pytest.approx(0.482, abs=0.01)
    assert exact(suite, "optimal-averaged").value / optimum == pytest.approx(0.575, abs=0.01)
    assert exact(suite, "optimal").value == pytest.approx(optimum)
    assert evaluate("spot-bursts", "regime-filter", episodes=128)["score"] == pytest.approx(0.85, abs=0.02)


@pytest.mark.parametrize(
    ("levels", "optimum", "averaged"),
    [
        ([{"mean_idle": 4.2}, {"mean_idle": 1.4}], 7.0096, 0.947),
        ([{"mean_idle": 8.4}, {"mean_idle": 0.84}], 9.0061, 0.813),
        ([{"max_arrival_rates": [k * rate / 7 for rate in (6, 8, 6)]} for k in (5, 15)], 6.2239, 0.990),
    ],
)
def test_hotspot_has_the_values_of_switching_in_continuous_time_to_a_percent(levels, optimum, averaged):
    suite = told(
        "hotspot-refunds", {"channels": 4, "lease_price": 0, "regimes": {"levels": levels, "durations": [40, 10]}}
    )
    assert suite.reference().value == pytest.approx(optimum, rel=0.012)
    assert exact(suite, "optimal-averaged").value / suite.reference().value == pytest.approx(averaged, abs=0.01)


def simpy_cell(stays, prices, steps, seed):
    """Revenue and blocked calls a step. `stays` gives (primary rate, callers' rate) for each step."""
    rng, clock = random.Random(seed), simpy.Environment()
    cell = {"busy": 0, "revenue": 0.0, "blocked": 0}

    def call():
        cell["busy"] += 1
        yield clock.timeout(rng.expovariate(1))
        cell["busy"] -= 1

    def callers():
        for primary_rate, caller_rate in itertools.islice(stays(rng), steps):
            if cell["busy"] < len(prices) and rng.uniform(0, 10) > prices[cell["busy"]]:
                cell["revenue"] += prices[cell["busy"]]
                clock.process(call())
            while True:
                yield clock.timeout(rng.expovariate(primary_rate + caller_rate))
                if rng.random() * (primary_rate + caller_rate) < caller_rate:
                    break
                if cell["busy"] < len(prices):
                    clock.process(call())
                else:
                    cell["blocked"] += 1

    clock.run(clock.process(callers()))
    return cell["revenue"] / steps, cell["blocked"] / steps


def switching(rng):
    burst = rng.random() < 8 / 20
    while True:
        yield (4, 8) if burst else (0.5, 4)
        burst ^= rng.random() < (1 / 8 if burst else 1 / 12)


def looping(rng):
    return itertools.cycle([(load / 2, 4) for load in COURSES["trace"]["trace"] for _ in range(6)])


@pytest.mark.parametrize(("course", "stays", "clock"), [("random", switching, 5), ("trace", looping, 4)])
def test_exact_values_agree_with_a_simpy_cell(course, stays, clock, agrees):
    suite = told(SPOT, SMALL | {"regimes": COURSES[course]})
    found = suite.exact(TablePolicy(suite.market, np.tile([16, 24, 32, 41], len(suite.market.levels))))
    revenue, blocked = np.transpose([simpy_cell(stays, [4, 6, 8], 3600, seed) for seed in range(24)])
    unsold = np.array([simpy_cell(stays, [10, 10, 10], 3600, seed)[1] for seed in range(24, 48)])
    agrees(clock * revenue, found.metrics["revenue_rate"])
    agrees(clock * blocked / suite.market.usual.primary_rate, found.metrics["primary_blocking"])
    agrees(clock * (revenue - 20 * (blocked - unsold)), found.value)


def simpy_hotspot(steps, seed):
    """The profit a step of admitting all who fit, on two channels of two users each. Fees run in real time."""
    rng, clock = random.Random(seed), simpy.Environment()
    users, site = [], {"profit": 0.0}

    def user():
        began = clock.now
        try:
            yield clock.timeout(rng.expovariate(0.5))
            users.remove(clock.active_process)
        except simpy.Interrupt:
            site["profit"] -= 0.5 * 2 / 0.5
        site["profit"] += 2 * (clock.now - began)

    def events():
        idle, burst = 1, False
        for _ in range(steps):
            rates = [3 if burst else 1, idle / (0.5 if burst else 4), (2 - idle) / 1]
            yield clock.timeout(rng.expovariate(sum(rates)))
            (change,) = rng.choices([0, -1, 1], rates)
            idle += change
            if not change and len(users) < 2 * idle:
                users.append(clock.process(user()))
            while len(users) > 2 * idle:
                users.pop().interrupt()
            burst ^= rng.random() < 1 / (2 * (3 + 4 / 1.5) if burst else 6 * (1 + 4 / 5))

    clock.run(clock.process(events()))
    return site["profit"] / steps


@pytest.mark.parametrize("context", ["hidden", "visible"])
def test_hotspot_agrees_with_a_simpy_site(context, agrees):
    site = {"channels": 2, "channel_capacity": 2, "bandwidths": [1], "prices": 2, "price_sensitivity": 0}
    site |= {"max_arrival_rates": 1, "service_rates": 0.5, "mean_idle": 4, "mean_busy": 1, "lease_price": 0}
    regimes = {"levels": [{}, {"max_arrival_rates": 3, "mean_idle": 0.5}], "durations": [6, 2], "context": context}
    found = evaluate("hotspot", "complete-sharing", arguments=site | {"regimes": regimes}, episodes=64, per_lane=True)
    clock = (6 * (1 + 4 / 5) + 2 * (3 + 4 / 1.5)) / 8
    agrees([clock * simpy_hotspot(4000, seed) for seed in range(24)], found["exact"])
    agrees(found["lane_values"], found["exact"])


def cell_step(primary_rate, clock, values):
    """One step back in a cell of three channels, by dense matrices and 2,001 prices: with sales, and without."""
    moves = np.diag([primary_rate] * 3, 1) + np.diag([1.0, 2, 3], -1)
    times = np.linalg.inv(np.diag(clock + moves.sum(axis=1)) - moves)
    after = clock * times @ values - 20 * primary_rate * times[:, [3]]
    prices = np.linspace(0, 10, 2001)[:, None]
    after[:3, 0] += ((1 - prices / 10) * (prices + np.diff(after[:, 0]))).max(axis=0)
    return after


def test_the_reference_of_a_trace_is_that_of_a_plain_backward_induction():
    values, lap = np.zeros((4, 2)), list(itertools.islice(looping(None), 36))
    for _ in range(6):
        later = values
        for primary_rate, clock in reversed(lap):
            values = cell_step(primary_rate, clock, values)
    selling, idle = (values - later)[0] / 9
    assert told(SPOT, SMALL | {"regimes": COURSES["trace"]}).reference().value == pytest.approx(selling - idle, 1e-5)


def test_the_reference_of_a_shift_is_that_of_its_episode():
    values = np.zeros((4, 2))
    for primary_rate, clock in reversed([(0.5, 4)] * 20 + [(4, 8)] * 16):
        values = cell_step(primary_rate, clock, values)
    start = np.array([1, 0.5, 0.5**2 / 2, 0.5**3 / 6])
    selling, idle = start @ values / start.sum() / 7
    suite = told(SPOT, SMALL | {"regimes": COURSES["once"], "max_episode_steps": 36})
    assert suite.reference().value - suite.idle_value() == pytest.approx(selling - idle, 1e-5)


def test_only_the_end_of_a_trace_is_scored_and_an_agent_meets_the_rewards_of_training():
    regimes = {"trace": [1, 1, 1, 5], "scales": "primary_rate", "durations": 2, "test": 0.25}
    steady = evaluate(SPOT, "threshold", arguments=SMALL | {"primary_rate": 1.5 * 5 / 2}, episodes=2)
    moving = evaluate(SPOT, "threshold", arguments=SMALL | {"regimes": regimes}, episodes=2)
    assert (moving["reference"], moving["exact"]) == pytest.approx((steady["reference"], steady["exact"]))

    class Refusing(Agent):
        def act(self, observations, masks):
            assert observations.shape[1] == 1
            return np.full(len(observations), 41)

        def observe(self, observations, rewards, info):
            constants.update(np.round(rewards + 20 * info["blocked_primaries"], 9).tolist())

    constants = set()
    evaluate(SPOT, Refusing(), arguments=SMALL | {"regimes": regimes}, episodes=2)
    assert list(constants) == pytest.approx([gym.make(SPOT, **SMALL, regimes=regimes).unwrapped.market.constant])


def admission_step(light, heavy, free, later_free, fits):
    """The best worth of a free slot on a grid of prices, given that of the next slot and of the one after it."""
    a, b = np.linspace(0, 1 / light, 201)[:, None], np.linspace(0, 1 / heavy, 201)
    asks, heavy_asks, margin = 1 - light * a, (1 - heavy * b) * fits, b + later_free - free
    light_first, heavy_first = (
        asks * a + (1 - asks) * heavy_asks * margin,
        heavy_asks * margin + (1 - heavy_asks) * asks * a,
    )
    return free + max(light_first.max(), heavy_first.max())


def admission_optimum(lights):
    values = [0.0, 0.0]
    for slot, light in reversed(list(enumerate(lights))):
        values.insert(0, admission_step(light, 0.5, values[0], values[1], slot + 2 <= len(lights)))
    return values[0]


def test_admission_is_told_the_future_of_a_trace_and_of_a_shift():
    trace = {"trace": [1, 4, 0.5, 2.5], "scales": "light_elasticity", "durations": 2}
    lights = np.repeat([0.5, 2, 0.25, 1.25], 2)
    expected = np.mean([admission_optimum(np.roll(lights, -start)[:5]) for start in (0, 2, 4, 6)])
    assert told("admission", {"slots": 5, "regimes": trace}).reference().value == pytest.approx(expected, 1e-4)
    shift = {"levels": [{}, {"light_elasticity": 0.2}], "durations": [3], "order": "once"}
    expected = admission_optimum([1, 1, 1, 0.2, 0.2])
    assert told("admission", {"slots": 5, "regimes": shift}).reference().value == pytest.approx(expected, 1e-4)


def test_admission_is_told_only_the_present_of_random_levels():
    switch, values = np.array([[0.75, 0.25], [0.5, 0.5]]), [np.zeros(2), np.zeros(2)]
    for slot in reversed(range(5)):
        following = zip((1, 0.2), switch @ values[0], switch @ switch @ values[1], strict=True)
        values.insert(0, np.array([admission_step(light, 0.5, *later, slot < 4) for light, *later in following]))
    regimes = {"levels": [{}, {"light_elasticity": 0.2}], "durations": [4, 2], "context": "visible"}
    reference = told("admission", {"slots": 5, "regimes": regimes}).reference()
    assert (reference.value, reference.kind) == (pytest.approx(values[0] @ [2 / 3, 1 / 3], 1e-4), "exact")


@pytest.mark.parametrize(
    "task", ["spot-gaussian", "admission-peaks", "admission-fixed-prices", "hotspot-qos", "duopoly"]
)
def test_one_level_has_the_steady_reference_and_exact_values(task):
    one = {"regimes": {"levels": [{}], "durations": 5}}
    steady, moving = (evaluate(task, "optimal", arguments=arguments, episodes=2) for arguments in ({}, one))
    assert (moving["kind"], moving["feasible"]) == (steady["kind"], True)
    assert moving["reference"] == pytest.approx(steady["reference"], 1e-7)
    assert moving["exact"] == pytest.approx(steady["exact"], 1e-6)


@pytest.mark.parametrize(("task", "scales"), [("spot-gaussian", "primary_rate"), ("hotspot", "max_arrival_rates")])
def test_a_flat_trace_has_the_steady_optimum(task, scales):
    flat = told(task, {"regimes": {"trace": [3, 3], "scales": scales, "durations": 2}})
    assert flat.reference().value == pytest.approx(suite_for(resolve(task).market).reference().value, 1e-7)


@pytest.mark.parametrize(
    "demand",
    [{"kind": kind} for kind in ("linear", "power", "gaussian", "exponential")]
    + [{"kind": "gaussian", "center": 5}, {"kind": "table", "points": [[1, 9], [2, 3], [6, 3], [7, 1]]}],
)
def test_the_compiled_best_price_earns_what_the_solvers_does(demand):
    market, costs = resolve(SPOT, {"demand": demand}).market, np.linspace(-1, 12, 20)
    values = -np.append(0, np.cumsum(costs))
    worth, _ = price_chooser(market)(values, 21)
    prices = best_prices(market.demand, costs)
    gains = market.demand.rate(prices) * (np.minimum(prices, 1e9) - costs) / market.clock
    assert (worth - values)[:-1] == pytest.approx(gains, abs=1e-8)


CASES = [
    *((SPOT, SMALL | {"regimes": course, "max_episode_steps": 60}) for course in COURSES.values()),
    ("admission-bursts", {}),
    (
        "admission-fixed-prices",
        {"slots": 9, "regimes": {"trace": [1, 3], "scales": "heavy_elasticity", "durations": 4}},
    ),
    (
        "hotspot-refunds",
        {"channels": 2, "regimes": {"trace": [1, 0.2, 9], "scales": "mean_idle", "durations": 3}},
    ),
    ("duopoly", {"channels": 3, "primary_rate": 1, "rival": {"below": 2}, "regimes": COURSES["random"]}),
    ("hotspot-qos", {"max_blocking": 0.3, "regimes": {"levels": [{}, {"mean_idle": 0.5}], "durations": [8, 2]}}),
]


@pytest.mark.parametrize(("task", "arguments"), CASES)
def test_losses_by_regime_add_up_to_the_gap_and_simulation_agrees(task, arguments, agrees):
    found = explain(task, "optimal-averaged", arguments=arguments, episodes=256, per_lane=True)
    assert found["method"] == "exact"
    assert not found["notes"]
    assert sum(regime["loss"] for regime in found["regimes"]) == pytest.approx(
        found["reference"] - found["exact"], 1e-6
    )
    assert sum(regime["visits"] for regime in found["regimes"]) == pytest.approx(1)
    assert len(found["states"][0]["observation"]) == len(resolve(task, arguments).market.layout.levels)
    agrees(found["lane_values"], found["exact"])
    best = evaluate(task, "optimal", arguments=arguments, episodes=256, per_lane=True)
    assert best["feasible"]
    agrees(best["lane_values"], best["reference"])


@pytest.mark.parametrize("course", COURSES)
def test_sampled_losses_agree_with_exact_ones(course):
    class Unlisted(Agent):
        def act(self, observations, masks):
            return np.where(observations[:, 0] < 0.5, 20, 41)

    arguments = SMALL | {"regimes": COURSES[course], "max_episode_steps": 60}
    sampled = explain(SPOT, Unlisted(), arguments=arguments, episodes=32)
    listed = explain(SPOT, lambda observation: 20 if observation[0] < 0.5 else 41, arguments=arguments, episodes=2)
    assert (sampled["method"], listed["method"]) == ("sampled", "exact")
    expected = {regime["name"]: regime["loss"] for regime in listed["regimes"]}
    for regime in sampled["regimes"]:
        assert abs(regime["loss"] - expected[regime["name"]]) <= np.ptp(regime["loss_ci"])


@pytest.mark.parametrize("course", ["once", "trace"])
def test_the_filter_follows_a_shift_and_a_trace(course):
    regimes = (
        COURSES[course]
        | {"durations": 30}
        | ({"levels": [{"primary_rate": 0.2}, {"primary_rate": 6}]} if course == "once" else {})
    )
    arguments = SMALL | {"regimes": regimes, "max_episode_steps": 240}
    found = evaluate(SPOT, "regime-filter", arguments=arguments, episodes=256)
    assert exact(told(SPOT, arguments), "optimal-averaged").value < found["ci"][0] < found["reference"]


def test_a_visible_context_lets_a_function_reach_the_optimum():
    arguments = SMALL | {"regimes": COURSES["random"] | {"context": "visible"}}
    table = told(SPOT, arguments).agent("optimal").actions.reshape(2, 4)
    found = evaluate(SPOT, lambda seen: table[int(seen[1]), round(3 * seen[0])], arguments=arguments, episodes=2)
    assert found["kind"] == "exact"
    assert 0.995 < found["exact_score"] <= 1


def test_the_filters_posterior_is_calibrated_and_it_beats_the_averaged_optimum(agrees):
    for task in ("spot-bursts", "admission-bursts", "hotspot-bursts"):
        envs = gym.make_vec(f"Spectrum/{task}-v0", 4000)
        agent, (observations, _) = make_baseline("regime-filter", envs), envs.reset(seed=0)
        for _ in range(20 if "admission" in task else 80):
            observations, rewards, _, _, info = envs.step(agent.act(observations, envs.unwrapped.action_masks()))
            agent.observe(observations, rewards, info)
        belief = agent.recall(slice(None)).chances[:, 1]
        burst = envs.unwrapped.market.layout.named(envs.unwrapped._lanes.states).level
        agrees(burst - belief, 0.0)
        agrees((burst - belief) * (belief - belief.mean()), 0.0)
        assert belief.std() > 0.1
        found = evaluate(task, "regime-filter", episodes=4096 if "admission" in task else 64)
        assert exact(told(task), "optimal-averaged").value < found["ci"][0] < found["ci"][1] < found["reference"]


@pytest.mark.parametrize("course", COURSES)
@pytest.mark.parametrize("name", ["optimal", "threshold"])
def test_a_baseline_in_a_users_loop_is_told_the_regime(course, name, agrees):
    arguments = SMALL | {"regimes": COURSES[course], "actions": "continuous", "max_episode_steps": 60}
    envs = gym.make_vec(SPOT, 500, **arguments | ({} if course == "once" else {"max_episode_steps": -1}))
    agent, (observations, _), rewards = make_baseline(name, envs), envs.reset(seed=0), []
    for _ in range(60 if course == "once" else 216):
        observations, reward, *_ = envs.step(agent.act(observations, None))
        rewards.append(reward)
    found = evaluate(SPOT, agent, arguments=arguments, episodes=2)
    earned = envs.unwrapped.market.layout.rate * np.mean(rewards[0 if course == "once" else 36 :], axis=0)
    agrees(earned, found["reference"] if name == "optimal" else found["exact"])
    assert found["informed"]


@pytest.mark.slow
def test_the_cmvno_bound_holds_where_the_mean_of_the_levels_bounds_does_not():
    regimes = {"levels": [{"lease_prices": [0.3]}, {"lease_prices": [15]}], "durations": [2, 6]}
    arguments = {"sensing_channels": 0, "leasing_channels": 4, "regimes": regimes}
    found = evaluate("cmvno", "pmc", arguments=arguments, options={"V": 400}, episodes=8)
    shares = zip([0.25, 0.75], resolve("cmvno", arguments).market.levels, strict=True)
    assert sum(share * upper_bound(level).value for share, level in shares) < found["ci"][0]
    assert found["ci"][1] < found["reference"] < 1.25 * found["value"]
    assert found["kind"] == "bound"


@pytest.mark.parametrize(
    "regimes",
    [
        {"levels": [{}, {"idle_probability": 0.1, "lease_prices": [9], "market_states": [4]}], "durations": [4, 2]},
        {"levels": [{}, {"idle_probability": 0.1, "lease_prices": [9]}], "durations": [10, 10], "order": "once"},
        {"trace": [1, 3, 2], "scales": "idle_probability", "durations": 7},
    ],
)
def test_the_cmvno_bound_samples_slots_as_the_env_plays_them(regimes):
    arguments = {"sensing_channels": 2, "leasing_channels": 1, "persistence": 0.8, "idle_probability": 0.5}
    envs = gym.make_vec("Spectrum/CMVNO-v0", 4000, max_episode_steps=30, regimes=regimes, **arguments)
    market, played = envs.unwrapped.market, []
    envs.reset(seed=0)
    for _ in range(30):
        state = market.layout.named(envs.unwrapped._lanes.states)
        own, level = market.levels[0].layout.named(state.own), state.level
        idle = np.array([one.idle_after[:, 0] for one in market.levels])[level, own.was_idle[:, 0].astype(int)]
        played.append(np.array([idle, own.lease_price, own.queues[0].user_rate]) * (1 + level))
        envs.step(envs.action_space.sample())
    sample = _sample(market.levels, market.course, 30, 30, np.random.default_rng(0), 400_000)
    drawn = np.hstack(
        [
            np.array([slots.idle[:, 0], slots.lease_prices, slots.user_rates]) * (1 + market.levels.index(level))
            for level, slots in sample
        ]
    )
    lanes = np.mean(played, axis=0)
    errors = np.sqrt(lanes.var(axis=1) / 4000 + drawn.var(axis=1) / 400_000)
    assert (np.abs(lanes.mean(axis=1) - drawn.mean(axis=1)) <= 4 * errors + 1e-9).all()


@pytest.mark.parametrize(
    ("task", "arguments"),
    [
        (
            "online-linear",
            {"regimes": {"levels": [{}, {"primary_rate": 14}], "durations": 5}, "max_episode_steps": 200},
        ),
        ("spot-light", {"holding": "deterministic", "regimes": COURSES["trace"]}),
        ("hotspot-qos", {"regimes": {"trace": [1, 2], "scales": "max_arrival_rates", "durations": 3}}),
        ("spot-light", {"regimes": {"trace": [1, 2], "scales": "primary_rate", "durations": 1e8}}),
    ],
)
def test_without_a_solver_there_is_a_value_and_a_reason_but_no_score(task, arguments):
    found = evaluate(task, "random", arguments=arguments, episodes=2)
    assert (found["reference"], found["score"]) == (None, None)
    assert np.isfinite(found["value"])
    assert found["notes"]
    with pytest.raises(NoSolverError):
        told(task, arguments).reference()


@pytest.mark.parametrize(
    ("task", "arguments"),
    [
        (
            "hotspot-small",
            {"regimes": {"levels": [{"mean_idle": 0.1}, {"mean_idle": 10}], "durations": 10, "order": "once"}},
        ),
        (
            "online-linear",
            {
                "regimes": {"levels": [{}, {"primary_rate": 16}], "durations": 2, "order": "once"},
                "max_episode_steps": 400,
            },
        ),
        ("spot-light", SMALL | {"holding": "deterministic", "regimes": COURSES["random"]}),
    ],
)
def test_idle_is_what_selling_nothing_earns_on_the_course(task, arguments, agrees):
    found = evaluate(task, "idle", arguments=arguments, episodes=64, per_lane=True)
    agrees(found["lane_values"], found["idle"], errors=6)  # A simulated `idle` has an error of its own.
    assert found["exact_score"] in (None, pytest.approx(0, abs=1e-9))


def test_a_shift_with_no_end_has_an_optimal_agent_but_no_reference():
    suite = told(SPOT, SMALL | {"regimes": COURSES["once"], "max_episode_steps": -1})
    with pytest.raises(NoSolverError, match="max_episode_steps"):
        suite.reference()
    agent, last = suite.agent("optimal"), suite.levels[-1].agent("optimal")
    agent.reset(suite.market.layout.observation_space, suite.market.layout.action_space, 4, 0)
    long_after = np.array([[busy / 3, 1, 0.5, 0] for busy in range(4)], np.float32)
    assert agent.act(long_after, None) == pytest.approx(last.actions.ravel(), abs=1)


@pytest.mark.slow
def test_rounding_does_not_add_up_over_millions_of_steps():
    flat = {"trace": [1, 1], "scales": "primary_rate", "durations": 1.2e6}
    steady = evaluate(SPOT, "threshold", episodes=2)
    assert exact(told(SPOT, {"regimes": flat, "actions": "continuous"}), "threshold").value == pytest.approx(
        steady["exact"], 1e-9
    )


@pytest.mark.parametrize("task", ["spot-bursts", "admission-bursts"])
def test_the_discrete_face_gives_up_under_half_a_percent(task):
    suite = told(task)
    assert 0.995 < exact(suite, "optimal").value / suite.reference().value < 1


def test_a_visible_lease_is_paid_in_its_own_level():
    regimes = {
        "levels": [{"lease_price": 0}, {"lease_price": 0.3}],
        "durations": 10,
        "order": "once",
        "context": "visible",
    }
    found = evaluate("hotspot-small", "idle", arguments={"regimes": regimes}, episodes=2)
    free = round(10 * resolve("hotspot-small").market.clock)
    assert found["exact"] == found["idle"] == pytest.approx(-0.3 * 2**2.5 * (1000 - free) / 1000)


def test_there_is_no_score_where_the_scored_part_leaves_nothing_to_earn():
    regimes = {"trace": [1, 1, 1, 9], "scales": "primary_rate", "durations": 2, "test": 0.25}
    found = evaluate(SPOT, "threshold-averaged", arguments={"regimes": regimes}, episodes=2)
    assert (found["reference"], found["exact_score"]) == (0, None)


def test_a_levels_solver_keeps_the_clock_that_all_share():
    regimes = {"levels": [{}, {"demand.max_rate": 20}], "durations": [1e7, 1]}
    market = resolve("daily-opposed", {"regimes": regimes}).market
    assert market.levels[0].clock == market.levels[0].canonical.replace(holding="exponential").clock == 40
    moving = evaluate("daily-opposed", "optimal", arguments={"regimes": regimes}, episodes=4)
    steady = evaluate("daily-opposed", "optimal", arguments={"clock_rate": 40}, episodes=4)
    assert moving["metrics"]["revenue_rate"] == pytest.approx(steady["metrics"]["revenue_rate"], rel=1e-3)


def test_a_rivals_table_keeps_its_prices_or_is_refused():
    with pytest.raises(SpectrumError, match="max_price=20"):
        resolve("duopoly-equilibrium", {"regimes": {"levels": [{}, {"demand.max_price": 20}], "durations": 5}})


def test_a_told_baseline_survives_pickling():
    envs = gym.make_vec("Spectrum/online-linear-v0", 2, actions="continuous", regimes={"levels": RATES, "durations": 1})
    agent, (observations, _) = make_baseline("mtp", envs), envs.reset(seed=0)
    assert np.array_equal(pickle.loads(pickle.dumps(agent)).act(observations, None), agent.act(observations, None))


def test_baselines_that_do_not_fit_say_why():
    kinds = {"levels": [{}, {"demand": {"kind": "gaussian"}}], "durations": 5}
    with pytest.raises(SpectrumError, match="demand"):
        evaluate(SPOT, "threshold-averaged", arguments={"regimes": kinds})
    with pytest.raises(SpectrumError, match="action values"):
        evaluate("cmvno-bursts", "regime-filter")
    assert suite_for(resolve(SPOT, {"regimes": kinds}).market).paper_agent == "threshold"


@pytest.fixture
def licences(outside):
    """The manual's market, with buyers whose top valuation is an argument."""
    manual = (Path(__file__).parents[2] / "docs/adding-a-market.md").read_text()
    code = re.search(r"```python\n(# licences.py.*?)```", manual, re.S)[1]
    for old, new in {
        "class Info(": "class Given(Counts):\n    top: float\n\n\nclass Info(",
        "uniform(rng, VALUATIONS) >=": "p.top * uniform(rng, VALUATIONS) >=",
        "parameters=Counts(": "parameters=Given(top=self.top, ",
        "    def lay_out": "    top: float = 1.0\n\n    def lay_out",
        "(1 - PRICES[action])": "(1 - PRICES[action] / self.market.top).clip(0)",
    }.items():
        assert old in code
        code = code.replace(old, new)
    (outside / "licences.py").write_text(code)
    return "licences:Lab/Licences-v0"


def licences_step(top, values):
    prices = np.linspace(0, 1, 11)[:, None]
    return values + np.append(0, ((1 - prices / top).clip(0) * (prices - np.diff(values))).max(axis=0))


@pytest.mark.parametrize("course", COURSES)
def test_an_outside_market_with_a_finite_model_is_solved_and_explained(licences, course):
    levels, values = [{"top": 0.5}, {"top": 1.5}], np.zeros((2, 3))
    regimes = {
        "random": {"levels": levels, "durations": [4, 2]},
        "once": {"levels": levels, "durations": [4, 2], "order": "once"},
        "trace": {"trace": [1, 3], "scales": "top", "durations": 2},
    }[course]
    for slot in reversed(range(6)):
        if course == "random":
            values = np.array([[0.75, 0.25], [0.5, 0.5]]) @ values
        tops = {"random": [0.5, 1.5], "once": [0.5 + (slot >= 4)] * 2, "trace": np.roll([0.5, 1.5], slot // 2)}[course]
        values = np.array([licences_step(top, own) for top, own in zip(tops, values, strict=True)])
    arguments = {"slots": 6, "stock": 2, "regimes": regimes}
    solved = solve(licences, arguments=arguments)
    assert solved["optimum"] == pytest.approx(values[:, 2] @ ([2 / 3, 1 / 3] if course == "random" else [0.5, 0.5]))
    assert solved["baselines"]["random"] < solved["intervals"]["regime-filter"][0] < solved["optimum"]
    found = explain(licences, "optimal-averaged", arguments=arguments)
    assert sum(regime["loss"] for regime in found["regimes"]) == pytest.approx(solved["optimum"] - found["exact"])
    assert found["loss"] > 0
    check_market(licences, arguments=arguments)


def test_check_finds_an_outside_feature_that_gives_a_hidden_level_away(licences, outside):
    code = (
        (outside / "licences.py")
        .read_text()
        .replace("observation[0] = state.slots / p.slots", "observation[0] = state.slots / p.slots * (p.top < 1)")
    )
    (outside / "licences.py").write_text(code)
    with pytest.raises(SpectrumError, match=r"hidden regime.*slots_left"):
        check_market(licences, arguments={"regimes": {"levels": [{"top": 0.5}, {}], "durations": 3}}, solver=False)
