import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectrum_baselines.spot_pricing import optimal_prices, profit
from spectrum_baselines.spot_pricing.suite import SpotSuite
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.spot_pricing.market import SpotPricing
from spectrum_experiments import evaluate
from spectrum_experiments.speed.simpy_cell import SimPyCell

ID = "Spectrum/SpotPricing-v0"
HOLDINGS = ["exponential", "deterministic", "lognormal", "hyper-exponential", "hypo-exponential"]
PRICES = np.array([4.0, 5.0, 6.0, 8.0])
SMALL = {"channels": 4, "primary_rate": 2.0, "penalty": 15.0, "actions": "continuous"}


def play(market, prices, lanes=64, steps=5000, warmup=500):
    rollout = Rollout(market, SpotSuite(market).policy(prices), range(lanes))
    rollout.play(warmup)
    return rollout.play(steps)


@pytest.mark.parametrize("holding", HOLDINGS)
def test_an_occupancy_policy_earns_the_same_under_any_call_lengths(holding, agrees):
    market = SpotPricing.parse(SMALL | {"holding": holding})
    agrees(play(market, PRICES, steps=20_000).values, profit(SpotPricing.parse(SMALL), PRICES))


@pytest.mark.parametrize(("holding", "length"), [("exponential", None), ("deterministic", lambda rng: 1.0)])
def test_revenue_and_blocking_match_a_simpy_model(holding, length, agrees):
    cell = SimPyCell(PRICES, 2.0, 10.0, lambda rng: 10 * rng.random(), *filter(None, [length]), seed=1)
    cell.run(20)
    theirs = np.array([cell.run(300) for _ in range(32)])
    run = play(SpotPricing.parse(SMALL | {"holding": holding}), PRICES, lanes=32)
    for key, column in zip(("revenue", "blocked_primaries"), theirs.T, strict=True):
        agrees(10 * run.info[key] / run.steps - column, 0.0)


@pytest.mark.parametrize("channels", [256, 257], ids=["jump table", "event loop"])
def test_both_memoryless_paths_match_the_solver(channels, agrees):
    market = SpotPricing.parse({"channels": channels, "primary_rate": 250, "penalty": 5, "actions": "continuous"})
    prices = np.full(channels, 3.0)
    agrees(play(market, prices, steps=2000).values, profit(market, prices))


@pytest.mark.parametrize("holding", HOLDINGS)
def test_an_episode_starts_in_the_steady_state(holding, agrees):
    market = SpotPricing.parse(SMALL | {"holding": holding})
    agrees(play(market, np.full(4, np.inf), lanes=20_000, steps=10, warmup=0).values, 0.0)


def test_agents_on_one_seed_meet_the_same_callers_and_the_same_cell():
    envs = [gym.make(ID, channels=12, penalty=0) for _ in range(2)]
    for env in envs:
        env.reset(seed=3)
    both_free, fuller = 0, True
    for _ in range(500):
        greedy, shy = envs[0].step(0), envs[1].step(41)
        if fuller:
            assert greedy[4]["blocked_primaries"] >= shy[4]["blocked_primaries"]
            assert greedy[0] >= shy[0] or greedy[4]["blocked_primaries"]
        fuller = greedy[0] >= shy[0]
    for _ in range(400):
        first, second = (env.step(30) for env in envs)
        if not first[4]["invalid_action"] and not second[4]["invalid_action"]:
            both_free += 1
            assert first[4]["admitted"] == second[4]["admitted"]
    assert both_free > 100
    assert first[0] == second[0]


def test_selling_to_a_full_cell_pays_nothing():
    env = gym.make(ID, channels=1, primary_rate=1000.0)
    observation, _ = env.reset(seed=0)
    assert observation[0] == 1
    info = env.step(1)[4]
    assert (info["revenue"], info["invalid_action"]) == (0, 1)


class EndGamer(Agent):
    """Plays the optimum, but sells to everyone just before each multiple of the time limit."""

    def __init__(self, market):
        self.actions, self.step = market.actions_for(np.append(optimal_prices(market), np.inf)), 0

    def act(self, observations, masks):
        self.step += 1
        honest = self.actions[np.rint(20 * observations[:, 0]).astype(int)]
        return honest if self.step % 1000 < 980 else np.full(len(observations), 20)


def test_ignoring_the_penalty_or_timing_the_end_does_not_pay():
    honest = evaluate("spot-busy", "optimal", episodes=64)
    assert evaluate("spot-busy", lambda observation: 20, episodes=8)["exact"] < 0
    assert evaluate("spot-busy", EndGamer(SpotPricing(primary_rate=12.5)))["ci"][1] < honest["ci"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"channels": 0}, "channels=0 is not valid: it must be greater than or equal to 1"),
        ({"channels": 10**9}, "channels=1000000000 .* 10000"),
        ({"channels": "20"}, "channels='20' .* integer"),
        ({"primary_rate": -1}, "primary_rate=-1 "),
        ({"primary_rate": float("nan")}, "primary_rate=nan .* finite"),
        ({"price_levels": 10**7}, "price_levels=10000000 "),
        ({"demand": {"kind": "table", "points": [[1, 2], [2, 3]]}}, "demand rises from 2 at price 1 to 3"),
        ({"demand": {"kind": "linar"}}, "did you mean 'linear'"),
        ({"demand": {"kind": "linear", "max_rat": 3}}, "did you mean 'max_rate'"),
        ({"holding": {"kind": "hypo-exponential", "cv": 2}}, "cv=2.0: use 0.70711 to 1"),
        ({"chanels": 3}, "did you mean 'channels'"),
    ],
)
def test_bad_arguments_get_one_clear_line(arguments, message):
    with pytest.raises(SpectrumError, match=message) as caught:
        gym.make(ID, **arguments)
    assert "\n" not in str(caught.value)


markets = st.fixed_dictionaries(
    {
        "channels": st.sampled_from([1, 2, 7, 30]),
        "primary_rate": st.sampled_from([0.0, 0.5, 6.0, 200.0]),
        "penalty": st.sampled_from([0.0, 3.0, 50.0]),
        "holding": st.sampled_from(HOLDINGS),
        "demand": st.sampled_from(
            [
                {"kind": "linear", "max_rate": 0},
                {"kind": "power", "exponent": 3},
                {"kind": "exponential"},
                {"kind": "gaussian", "center": 2},
                {"kind": "table", "points": [[1, 9], [2, 9], [2.1, 3], [8, 2]]},
            ]
        ),
        "actions": st.sampled_from(["discrete", "continuous"]),
    }
)


@given(markets)
def test_any_market_keeps_its_books(arguments):
    env = gym.make_vec(ID, 8, **arguments)
    market, constants = env.market, []
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(60):
        actions = env.action_space.sample()
        observations, rewards, _, _, info = env.step(actions)
        assert observations in env.observation_space
        quoted = market.prices_of(actions.ravel())
        np.testing.assert_allclose(info["revenue"], np.where(info["admitted"], quoted, 0), atol=1e-9)
        constants.append(rewards - info["revenue"] + market.penalty * info["blocked_primaries"])
    assert np.ptp(constants) < 1e-6


@given(markets, st.integers(0, 100))
def test_any_policy_matches_the_solver_and_stays_below_the_optimum(agrees, arguments, seed):
    market = SpotPricing.parse(arguments)
    suite = SpotSuite(market)
    policy = suite.policy(np.random.default_rng(seed).uniform(0, market.demand.top_price, market.channels))
    exact = suite.exact(policy)
    assert exact.value <= suite.reference().value + 1e-7
    rollout = Rollout(market, policy, range(48))
    rollout.play(300)
    run = rollout.play(1500)
    if run.info["admitted"].sum() > 500:
        agrees(market.clock * run.info["revenue"] / run.steps, exact.metrics["revenue_rate"], errors=4.5)
    if run.info["blocked_primaries"].sum() > 500:
        agrees(run.values, exact.value, errors=4.5)
