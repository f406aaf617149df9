"""`finite_model` against the simulator, plain value iteration, dense algebra and each market's own solver."""

import pickle
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from spectrum_baselines.core import iteration, process
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.suite import registered_suite
from spectrum_envs import SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments import finite_model
from spectrum_experiments.tasks.scenario import resolve

RANDOM = runpy.run_path(str(Path(__file__).with_name("test_random_markets.py")))
FINITE = [f"Spectrum/{name}-v0" for name in ("SpotPricing", "DatabaseAdmission", "HotSpot", "Duopoly")]


@pytest.fixture(scope="module", params=[(env, n) for env in FINITE for n in range(RANDOM["CASES"])], ids=str)
def case(request):
    """An env id, random arguments with few enough actions that play meets most pairs often, and their model."""
    env_id, number = request.param
    arguments = RANDOM["random_arguments"](env_id, number) | {"max_episode_steps": -1}
    arguments.pop("holding", None)
    if env_id in FINITE[:2]:
        arguments["price_levels"] = 4
    if "HotSpot" in env_id and arguments["max_dropping"]:
        arguments["max_blocking"] = 0.999
        arguments["max_dropping"] = 0.6
    return env_id, arguments, finite_model(env_id, arguments)


def is_centred(errors):
    """Each step's error has mean 0 given the past, so the steps are uncorrelated."""
    return abs(errors.sum()) <= 4.5 * np.sqrt((errors**2).sum()) + 1e-6 * len(errors)


def test_one_step_of_the_model_is_one_step_of_the_env(case):
    """Play is uniform over all actions, masked ones too."""
    env_id, arguments, model = case
    count, width = model.masks.shape
    envs, rng = gym.make_vec(env_id, 2000, autoreset_mode="SameStep", **arguments), np.random.default_rng(0)
    observations, log = envs.reset(seed=0)[0], []
    firsts = np.bincount(model.states(observations), minlength=count)
    for _ in range(60):
        states, actions = model.states(observations), rng.integers(width, size=2000)
        assert np.array_equal(model.observations[states], observations)
        assert np.array_equal(model.masks[states], envs.action_masks())
        observations, rewards, ended, _, info = envs.step(actions)
        costs = info.get("costs", np.zeros((2000, 0)))
        log.append(
            np.column_stack([states, actions, np.where(ended, count, model.states(observations)), rewards, costs])
        )
    log = np.concatenate(log)
    states, actions, following = log[:, :3].T.astype(int)

    chances = model.transitions.toarray()
    assert (chances >= 0).all() and (chances.sum(axis=1) <= 1 + 1e-12).all()
    assert not model.continuing or np.allclose(chances.sum(axis=1), 1, rtol=0, atol=1e-12)
    chances = np.column_stack([chances, 1 - chances.sum(axis=1)]).clip(0, 1)
    seen = np.zeros(chances.shape)
    np.add.at(seen, (states * width + actions, following), 1)
    for counts, chance in ((seen, chances), (firsts, model.start.clip(0, 1))):
        tries = np.broadcast_to(counts.sum(axis=-1, keepdims=True), counts.shape)
        telling = (counts > 0) | (tries * chance > 1)
        law, met = stats.binom(tries[telling], chance[telling]), counts[telling]
        assert np.minimum(law.cdf(met), law.sf(met - 1)).min() > 1e-4 / counts.size

    expected = np.column_stack([model.rewards[states, actions], model.costs[states, actions]])
    halves = [np.ones(len(log), bool), states < count / 2, states % 2 == 0, actions < width / 2, actions == 1]
    assert all(is_centred(errors[half]) for errors in (log[:, 3:] - expected).T for half in halves)


def test_the_optimum_is_that_of_plain_value_iteration(case):
    model = case[2]
    rewards, values = model.rewards - model.costs @ model.multipliers, np.zeros(len(model.masks))
    for _ in range(100_000):
        worth = rewards + (model.transitions @ values).reshape(rewards.shape)
        gains = np.where(model.masks, worth, -np.inf).max(axis=1) - values
        if np.ptp(np.append(gains, gains[0] * model.continuing)) < 1e-11:
            break
        values += (gains - gains[0]) * 0.9 if model.continuing else gains
    assert model.optimum == pytest.approx(model.rate * gains[0] if model.continuing else model.start @ values, abs=1e-8)
    offsets = model.action_values - worth
    assert np.ptp(offsets) < 1e-6 and (model.continuing or abs(offsets).max() < 1e-8)


def test_the_optimum_is_what_the_markets_own_solver_earns(case):
    env_id, arguments, model = case
    suite = suite_for(resolve(env_id, arguments).market)
    assert model.optimum == pytest.approx(suite.exact(suite.agent("optimal")).value, abs=1e-7)


def dense_value(model, chances):
    """From the arrays of whole steps, which the first test holds against the env."""
    count, width = chances.shape
    moves = np.einsum("sa,sat->st", chances, model.transitions.toarray().reshape(count, width, count))
    rewards, balance = (chances * model.rewards).sum(axis=1), np.eye(count) - moves
    if not model.continuing:
        return model.start @ np.linalg.solve(balance, rewards)
    return model.rate * np.linalg.solve((balance + 1).T, np.ones(count)) @ rewards


@pytest.mark.parametrize("at_once", [7, 10**6], ids=["in blocks", "whole"])
def test_a_policys_value_is_that_of_dense_algebra(case, at_once, monkeypatch):
    monkeypatch.setattr(process, "_DECISIONS_AT_ONCE", at_once)
    env_id, arguments, model = case
    suite, width = suite_for(resolve(env_id, arguments).market), model.masks.shape[1]
    chances = np.random.default_rng(0).dirichlet(np.full(width, 0.3), len(model.masks))
    table, expected = TablePolicy(suite.market, np.indices(chances.shape)[1], chances), dense_value(model, chances)
    assert [model.value(chances), suite.exact(table).value] == pytest.approx([expected] * 2, abs=1e-8)
    actions = chances.argmax(axis=1)
    table, expected = TablePolicy(suite.market, actions), dense_value(model, np.eye(width)[actions])
    assert [model.value(actions), suite.exact(table).value] == pytest.approx([expected] * 2, abs=1e-8)


@pytest.mark.parametrize("task", ["spot-busy", "admission", "admission-fixed-prices", "hotspot-small", "duopoly"])
def test_every_metric_is_exact_and_is_that_of_play(task, agrees):
    market = resolve(task).market
    suite = suite_for(market)
    table = suite.agent("random")
    metrics, rollout = suite.exact(table).metrics, Rollout(market, table, range(64), restart=True)
    assert list(metrics) == [metric.name for metric in market.layout.metrics]
    rollout.play(1000)
    run = rollout.play(10_000)
    for metric in market.layout.metrics:
        total, per = run.terms(metric)
        agrees(total - metrics[metric.name] * per, 0.0)


@pytest.mark.parametrize("task", ["spot-busy", "hotspot-qos", "duopoly"])
def test_valuing_a_table_solves_for_no_optimum(task, monkeypatch):
    monkeypatch.setattr(iteration, "MAX_ROUNDS", 1)
    market = resolve(task).market
    suite = registered_suite(market)(market)
    assert suite.exact(suite.idle()).value == pytest.approx(suite.idle_value(), abs=1e-9)
    with pytest.raises(SpectrumError, match="did not settle"):
        suite.reference()


@pytest.mark.parametrize(
    ("task", "optimum"),
    [("spot-busy", 2.981673), ("duopoly", 20.09498), ("hotspot", 0.314462), ("hotspot-qos", 0.278652)],
)
def test_known_optima(task, optimum):
    assert finite_model(task).optimum == pytest.approx(optimum, abs=5e-6)


def test_a_multiplier_is_the_slope_of_the_optimum_in_its_limit():
    model, looser = (finite_model("hotspot-qos", {"max_blocking": limit}) for limit in (0.24, 0.24001))
    arrivals = resolve("hotspot-qos", None).market.arrival_rates
    assert model.constraints == ("blocking_1", "blocking_2", "blocking_3")
    assert model.multipliers @ arrivals == pytest.approx((looser.optimum - model.optimum) / 1e-5, rel=1e-3)


def test_the_model_is_of_the_discrete_face_and_can_be_pickled():
    model = pickle.loads(pickle.dumps(finite_model("spot-busy", {"actions": "continuous", "price_levels": 5})))
    assert model.transitions.shape == (21 * 6, 21) and model.value(np.full(21, 5)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("task", "arguments", "reason"),
    [
        ("spot-busy", {"holding": "deterministic"}, "each call's age"),
        ("spot-busy", {"channels": 10_000}, "nonzero transitions, and the limit is 150,000,000"),
        ("admission", {"slots": 100_000}, "pairs of a state and an action"),
        ("duopoly", {"channels": 200}, "states between decisions"),
        ("hotspot", {"channels": 200}, "too large to solve"),
        ("spot-fleet", None, "is a fleet"),
        ("online-linear", None, "demand is hidden"),
        ("tiered", None, "no Discrete face"),
        ("cmvno", None, "endlessly many"),
    ],
)
def test_any_other_market_is_refused_with_the_reason(task, arguments, reason):
    with pytest.raises(SpectrumError, match=reason):
        finite_model(task, arguments)


@pytest.mark.parametrize("policy", [[0] * 20, [42] * 21, [0.5] * 21, np.ones((21, 42)), np.full((21, 42), np.nan), "x"])
def test_a_bad_policy_is_refused(policy):
    with pytest.raises(SpectrumError, match="21 actions from 0 to 41"):
        finite_model("spot-busy").value(policy)


def test_an_observation_that_is_no_state_is_refused():
    model = finite_model("admission")
    assert model.states(model.observations[7]) == 7
    for observation in ([1.0, 0.0], [0.5], [0.0, 2.0]):
        with pytest.raises(SpectrumError, match=r"is no (state|observation)"):
            model.states(observation)
