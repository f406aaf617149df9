import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError

ID = "Spectrum/TieredPricing-v0"
SCALES = {"user_scales": [0, 0.5, 2], "supply_scales": [0.5, 1]}


def post(prices, rest=(), **arguments):
    env = gym.make(ID, **arguments)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.unwrapped.market.actions_for(prices, rest))
    return reward, info


def test_cuts_follow_willingness_and_not_the_order_given():
    market = {"willingness": [2, 8, 4], "users": [10, 1, 3], "supply": 100}
    reward, info = post([2, 1], [2], **market)
    assert reward == pytest.approx(1 * (8 - 2) + 3 * (4 - 2) + 10 * (2 - 1), rel=1e-5)
    assert (info["sold"], info["unmet"], info["buyers"]) == pytest.approx((3 + 3 + 10, 0, 14), rel=1e-5)
    assert post([2, 1], [0], **market)[0] == pytest.approx(7 + 9 + 10, rel=1e-5)
    assert post([3, 1], [3], **market)[0] == pytest.approx(5 + 3, rel=1e-5)


def test_a_price_a_group_is_in_the_order_given():
    reward, _ = post([1, 5, 3], willingness=[2, 8, 4], users=[10, 1, 3], tiers=7)
    assert reward == pytest.approx(10 * 1 + 1 * 3 + 3 * 1, rel=1e-5)


def test_overselling_is_rationed_and_never_pays():
    honest, info = post([0.88], tiers=1)
    assert (honest, info["sold"]) == pytest.approx((88, 100), rel=1e-5)
    for price in (0.87, 0.6, 0.2):
        reward, info = post([price], tiers=1)
        assert reward == pytest.approx(100 * price, rel=1e-5)
        assert reward < honest
        assert info["sold"] == 100
        assert info["unmet"] == pytest.approx(176 / price - 200, rel=1e-3)


def test_hidden_users_take_their_own_best_item():
    market = {"willingness": [9, 2], "users": [1, 1], "hidden_types": True}
    # The first user gets 9 ln 3 - 6 = 3.89 from the dear item, and 9 ln(1 + cap) - cap from the cheap one.
    assert post([3, 1], [0.5], **market)[0] == pytest.approx(3 * 2 + 0.5, rel=1e-5)
    assert post([3, 1], [0.8], **market)[0] == pytest.approx(0.8 + 0.8, rel=1e-5)
    assert post([3, 1], [4.0], **market)[0] == pytest.approx(4 + 1, rel=1e-5)


def test_markets_are_drawn_uniformly_and_whatever_is_posted(agrees):
    seen = []
    for component in (-1, 0.3):
        envs = gym.make_vec(ID, 64, **SCALES)
        envs.reset(seed=0)
        seen.append(np.concatenate([envs.step(np.full((64, 3), component))[0] for _ in range(50)]))
    assert np.array_equal(*seen)
    users, supply = envs.unwrapped.market.markets_of(seen[0])
    assert set(users[:, 1]) == {0, 2, 6}
    agrees(users[:, 4], 80 * 2.5 / 3)
    agrees(supply, 75)
    agrees((users[:, 3] == 0) & (users[:, 4] == 0), 1 / 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"users": [1, 2]}, r"users=\[1, 2\] has 2 groups and willingness has 5"),
        ({"willingness": [1, 0], "users": [1, 1]}, r"willingness\[1\]=0"),
        ({"users": [1, 1, 1, 1, 1.5]}, r"users\[4\]=1.5"),
        ({"willingness": [], "users": []}, "at least 1"),
        ({"supply": float("nan")}, "supply"),
        ({"tiers": 0}, "tiers=0"),
        ({"tiers": 10**9}, "1000"),
        ({"price_levels": 10**9}, "10001"),
        ({"user_scales": [2, 1]}, "smallest first"),
        ({"willingness": [1] * 10_001, "users": [1] * 10_001}, "at most 10000"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(SpectrumError, match=message):
        gym.make(ID, **arguments)


@st.composite
def markets(draw):
    group = st.tuples(st.sampled_from([1.0, 2.0]) | st.floats(0.01, 100), st.integers(0, 200))
    willingness, users = zip(*draw(st.lists(group, min_size=1, max_size=4)), strict=True)
    return draw(st.sampled_from([{}, SCALES])) | {
        "willingness": willingness,
        "users": users,
        "supply": draw(st.floats(0.01, 1e4)),
        "tiers": draw(st.integers(1, 5)),
        "hidden_types": draw(st.booleans()),
        "actions": draw(st.sampled_from(["continuous", "discrete"])),
    }


@given(markets())
@example({"willingness": [3], "users": [0]})
@example({"willingness": [1e9, 1e-9], "users": [1, 10**6], "supply": 1e9})
@example({"willingness": [1e-9, 1e-9], "users": [10**6, 1], "supply": 1e-9, "hidden_types": True})
def test_any_market_keeps_to_its_supply_and_its_optimum(arguments):
    envs = gym.make_vec(ID, 64, **arguments)
    market = envs.unwrapped.market
    suite = suite_for(market)
    observations, _ = envs.reset(seed=1)
    envs.action_space.seed(1)
    known = market.replace(hidden_types=False, actions="continuous")
    oracle = gym.make_vec(ID, 64, **known.to_json())
    oracle.reset(seed=1)
    for _ in range(5):
        _, supply = market.markets_of(observations)
        best = oracle.step(suite_for(known).agent("partial").act(observations, None))[1]
        observations, rewards, _, _, info = envs.step(envs.action_space.sample())
        assert observations in envs.observation_space
        assert (info["sold"] <= supply).all()
        assert ((info["unmet"] == 0) | (info["sold"] == supply)).all()
        assert (rewards >= 0).all()
        assert (rewards <= best * (1 + 1e-5)).all()
    assert not envs.step(suite.idle().act(observations, None))[1].any()
