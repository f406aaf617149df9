import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spectrum_baselines.database_admission.suite import AdmissionSuite
from spectrum_envs import SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.database_admission.market import RULES, DatabaseAdmission
from spectrum_experiments import evaluate

ID = "Spectrum/DatabaseAdmission-v0"
NOBODY, LIGHT, HEAVY = range(3)


@st.composite
def arguments(draw):
    slots = draw(st.integers(1, 12))
    number = st.floats(0.1, 5)
    elasticity = number | st.lists(number, min_size=slots, max_size=slots)
    face = st.sampled_from([{"price_levels": 5}, {"actions": "continuous"}]) | st.fixed_dictionaries(
        {"prices": st.lists(st.just(0.0) | st.floats(0.01, 2), min_size=2, max_size=2)}
    )
    return draw(face) | {
        "slots": slots,
        "heavy_slots": draw(st.integers(1, 5)),
        "light_elasticity": draw(elasticity),
        "heavy_elasticity": draw(elasticity),
    }


def random_actions(market, count, seed):
    rng, size = np.random.default_rng(seed), market.layout.mask_size
    return rng.integers(size, size=count) if size else rng.uniform(-1, 1, (count, 3)).astype(np.float32)


@given(arguments())
@example({"slots": 1})
@example({"slots": 3, "heavy_slots": 4, "prices": [0, 0]})
def test_one_user_at_a_time_pays_its_price_for_slots_that_exist(chosen):
    env = gym.make(ID, **chosen)
    market = env.unwrapped.market
    for seed in range(8):
        env.reset(seed=seed)
        sold = np.zeros(market.slots + market.heavy_slots)
        for slot, action in enumerate(random_actions(market, market.slots, seed)):
            observation, reward, terminated, truncated, info = env.step(action)
            sold[slot] += info["admitted_light"]
            sold[slot : slot + market.heavy_slots] += info["admitted_heavy"]
            prices = market.prices or market.offers_of(action)[0]
            assert reward == pytest.approx(np.dot(prices, [info["admitted_light"], info["admitted_heavy"]]))
            assert observation in env.observation_space
            assert observation[1] * (market.heavy_slots - 1) == pytest.approx(sold[slot + 1 :].sum())
            assert (terminated, truncated) == (slot == market.slots - 1, False)
        assert sold.max() <= 1
        assert not sold[market.slots :].any()


@given(chosen=arguments())
def test_any_policy_earns_its_exact_value_and_no_more_than_the_optimum(chosen, agrees):
    market = DatabaseAdmission.parse(chosen)
    suite = AdmissionSuite(market)
    policy = TablePolicy(market, random_actions(market, len(market.decision_points()[0]), 0))
    run, exact = Rollout(market, policy, range(64), restart=True).play(100 * market.slots), suite.exact(policy)
    if exact.metrics["light_users"] + exact.metrics["heavy_users"] > 0.01:
        agrees(run.values, exact.value, errors=4.5)
    assert exact.value <= suite.reference().value + 1e-9


def test_users_ask_independently_with_each_slots_own_demand(agrees):
    envs = gym.make_vec(ID, 20_000, slots=2, light_elasticity=[1, 0.2], heavy_elasticity=[0.5, 2], prices=[0.5, 0.4])
    observations = [envs.reset(seed=0)[0], envs.step(np.zeros(20_000, int))[0]]
    for (_, _, light, heavy), chances in zip(
        np.transpose(observations, (0, 2, 1)), [(0.5, 0.8), (0.9, 0.2)], strict=True
    ):
        agrees(light, chances[0])
        agrees(heavy, chances[1])
        agrees(light * heavy, np.prod(chances))


@pytest.mark.parametrize("actions", ["discrete", "continuous"])
@pytest.mark.parametrize(
    ("rule", "admitted"),
    [("heavy-first", [HEAVY, LIGHT, HEAVY]), ("mixed", [LIGHT, LIGHT, HEAVY]), ("light-only", [LIGHT, LIGHT, NOBODY])],
)
def test_the_rules_are_those_of_table_ii(actions, rule, admitted):
    env = gym.make(ID, actions=actions)
    # At price 0 a user always asks, and at the top price never.
    for prices, expected in zip([(0, 0), (0, 2), (1, 0), (1, 2)], [*admitted, NOBODY], strict=True):
        env.reset(seed=0)
        info = env.step(env.unwrapped.market.actions_for(prices, RULES.index(rule)))[4]
        assert LIGHT * info["admitted_light"] + HEAVY * info["admitted_heavy"] == expected


def test_agents_on_one_seed_meet_the_same_users():
    def asking(actions):
        env = gym.make(ID, prices=[0.5, 0.8])
        return [env.reset(seed=3)[0][2:].tolist()] + [env.step(action)[0][2:].tolist() for action in actions]

    assert asking([NOBODY] * 99) == asking([HEAVY] * 99)
    env = gym.make(ID, slots=99)
    env.reset(seed=3)
    offer = env.unwrapped.market.actions_for([0.5, 2], RULES.index("light-only"))
    assert [env.step(offer)[4]["admitted_light"] for _ in range(99)] == [light for light, _ in asking([NOBODY] * 98)]


def test_selling_slots_twice_or_past_the_end_does_not_pay():
    market = {"slots": 3, "prices": [0.2, 0.3]}
    honest = evaluate(ID, "optimal", arguments=market, episodes=2000)
    cheat = evaluate(ID, lambda observation: HEAVY, arguments=market, episodes=2000)
    assert cheat["ci"][1] < honest["ci"][0]
    assert cheat["exact_metrics"]["heavy_users"] == pytest.approx(1 - 0.15**2)


def test_a_time_limit_does_not_let_a_heavy_user_pay_for_slots_that_never_come():
    cut = evaluate(ID, "heavy-first", arguments={"max_episode_steps": 1}, episodes=256)
    assert cut["value"] == evaluate(ID, "heavy-first", episodes=256)["value"]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"slots": 0}, "slots=0"),
        ({"slots": 10**9}, "slots=1000000000"),
        ({"slots": 100_000, "heavy_slots": 100_000}, "keep their product within"),
        ({"price_levels": 10**6}, "price_levels=1000000"),
        ({"light_elasticity": 0}, "light_elasticity=0"),
        ({"heavy_elasticity": [1, 2]}, "heavy_elasticity=.* 100, one for each slot"),
        ({"slots": 2, "light_elasticity": [1, -1]}, r"light_elasticity\[1\]=-1"),
        ({"prices": [1]}, r"prices=\[1\] is too short"),
        ({"prices": [1, float("nan")]}, r"prices\[1\]"),
        ({"prices": [1, 1], "actions": "continuous"}, "no prices to set"),
    ],
)
def test_bad_arguments_are_named(bad, message):
    with pytest.raises(SpectrumError, match=message):
        gym.make(ID, **bad)
