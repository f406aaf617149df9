"""Natural units, against what the kernels hold in their state and pay in their rewards."""

import math

import gymnasium as gym
import numpy as np
import pytest

from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_experiments.tasks.scenario import built_in, resolve

ONE_A_MARKET = {scenario.env: name for name, scenario in reversed(built_in().items())}


def played(task, steps=60, **arguments):
    """For each step of random play: the state by field, its natural features, the choice, and what followed."""
    market = resolve(task, arguments).market
    lanes, space = Lanes(market, 1), market.layout.action_space
    space.seed(0)
    observation = lanes.reset([5])[0]
    for _ in range(steps):
        action, inner = space.sample(), market.layout.named(lanes.states[0].copy())
        step = lanes.step(np.array([action]))
        info = dict(zip(market.layout.info_keys, step.info[0], strict=True))
        after = market.layout.named(lanes.states[0].copy())
        yield inner, market.units.state(observation), market.units.choice(action), step.rewards[0], info, after
        observation = step.observations[0]


@pytest.mark.parametrize("actions", ["discrete", "continuous"])
@pytest.mark.parametrize("task", ["spot-gaussian", "duopoly", "online-linear", "daily-opposed"])
def test_a_caller_pays_the_price_that_was_chosen(task, actions):
    sales = [
        (choice["price"], info["revenue"])
        for _, _, choice, _, info, _ in played(task, 200, actions=actions)
        if info["admitted"]
    ]
    assert len(sales) > 5 and np.allclose(*zip(*sales, strict=True))


@pytest.mark.parametrize("actions", ["discrete", "continuous"])
def test_admission(actions):
    rules = set()
    for inner, state, choice, reward, info, _ in played("admission-peaks", 200, actions=actions):
        assert state == {"slot": inner.slot, "held": inner.held}
        for kind in (kind for kind in ("light", "heavy") if info[f"admitted_{kind}"]):
            assert reward == pytest.approx(choice[f"{kind}_price"])
            rules.add((kind, choice["rule"]))
    assert len(rules) == 5 and ("heavy", "light-only") not in rules


def test_hotspot():
    evicted = 0
    for inner, state, choice, _, info, _ in played(
        "hotspot-small", 2000, mean_idle=[1, 3], max_arrival_rates=30, channel_capacity=2
    ):
        assert [state[f"users_{k}"] for k in (1, 2)] == list(inner.users) and state["spare"] == inner.room
        if not info["invalid_action"]:
            assert list(choice["evict"]) == [info[f"dropped_{k}"] for k in (1, 2)]
            assert choice["admit"] == any(info[f"admitted_{k}"] for k in (1, 2))
            evicted += sum(choice["evict"])
    assert evicted


def test_the_cognitive_operator():
    for inner, state, choice, _, info, after in played("cmvno-two-queues", actions="full", enforce_collisions=False):
        assert state["backlog_1"] == pytest.approx(inner.queues[1].backlog, rel=1e-4)
        assert state["gain_1_3"] == pytest.approx(inner.gains[1, 3], rel=1e-4)
        assert (state["lease_price"], state["user_rate_0"]) == pytest.approx(
            (inner.lease_price, inner.queues[0].user_rate)
        )
        assert state["allowance_0"] == pytest.approx(0.001 * inner.slot - inner.collisions[0], abs=1e-4)
        assert (choice["price_1"], choice["technology"]) == pytest.approx((after.queues[1].price, after.technology))
        sensed, leased = (sum(choice[f"take_{i}"] for i in band) for band in (range(20), range(20, 32)))
        assert info["cost"] == pytest.approx(sensed * (0, 0.1, 0.5)[after.technology] + leased * inner.lease_price)


def test_multicast_and_multi_channel_and_tiers():
    for inner, state, _, _, _, _ in played("multicast-mesh"):
        assert [amount for name, amount in state.items() if name.startswith("queue")] == pytest.approx(
            np.ravel(inner.queues), rel=1e-4
        )
    for _, state, _, reward, info, _ in played("multichannel"):
        assert reward == pytest.approx(sum(state[f"offer_{k}"] * info[f"admitted_{k}"] for k in range(3)))
    for inner, state, _, _, _, _ in played("tiered", 10, supply_scales=[0.5, 2]):
        assert state["supply"] == (50, 200)[int(inner.supply_draw)] and state["users_4"] == 80


@pytest.mark.parametrize("task", ONE_A_MARKET.values())
def test_a_batch_is_its_rows_and_a_choice_is_the_same_on_every_face(task):
    market = resolve(task).market
    space, units = market.layout.action_space, market.units
    space.seed(1)
    actions = np.array([space.sample() for _ in range(5)])
    batch = units.choice(actions)
    for i, action in enumerate(actions):
        assert all(np.array_equal(batch[name][i], amount) for name, amount in units.choice(action).items())
        assert space.contains(units.action(**units.choice(action)))
    for face in set(market.faces()) - {"full"}:
        assert market.replace(actions=face).units.choice_names == units.choice_names


def test_a_context_is_read_as_its_argument():
    env = gym.make("Spectrum/spot-bursts-v0", **{"regimes.context": "visible"})
    rates = {round(env.unwrapped.market.units.state(env.reset(seed=seed)[0])["primary_rate"] * 7) for seed in range(30)}
    assert rates == {40, 120}


def test_too_high_a_price_refuses():
    units = resolve("spot-light").market.units
    assert [units.action(price=price) for price in (6.5, 10, 10.5, math.inf)] == [26, 40, 41, 41]


@pytest.mark.parametrize(
    ("task", "choice", "message"),
    [
        ("spot-light", {"prize": 1}, "did you mean 'price'"),
        ("spot-light", {}, "lacks 'price'"),
        ("spot-light", {"price": -1}, "price=-1"),
        ("spot-light", {"price": math.nan}, "price=nan"),
        ("spot-light", {"price": "7"}, "price='7'"),
        ("admission", {"light_price": 1, "heavy_price": 1, "rule": "mixd"}, "did you mean 'mixed'"),
        ("hotspot", {"evict": [1, 0]}, "pass 3 numbers"),
        ("hotspot", {"evict": [9, 0, 0]}, "never allowed"),
        ("hotspot", {"evict": [1, 0, 0], "admit": True}, "both"),
        ("cmvno-small", {"price_0": 1, "technology": 3, "sensed": 0, "leased": 0}, "technology=3"),
        ("cmvno-small", {"price_0": -1, "technology": 0, "sensed": 0, "leased": 0}, "price_0=-1"),
    ],
)
def test_a_choice_that_no_action_makes_is_refused(task, choice, message):
    with pytest.raises(SpectrumError, match=message):
        resolve(task).market.units.action(**choice)


@pytest.mark.parametrize(
    ("task", "read", "calm", "burst", "mean"),
    [
        ("spot-bursts", lambda level: level.primary_rate, 40 / 7, 120 / 7, 8),
        ("hotspot-bursts", lambda level: 1 / level.mean_idle, 1 / 4.2, 1 / 1.4, 1 / 3),
        ("cmvno-bursts", lambda level: np.mean(np.array(level.lease_prices) < 1), 5 / 28, 15 / 28, 1 / 4),
    ],
)
def test_strength_stretches_the_levels_around_their_mean(task, read, calm, burst, mean):
    for strength in (0, 0.5, 2):
        market = resolve(task, {"regimes.strength": strength}).market
        assert list(map(read, market.levels)) == pytest.approx(
            [mean + strength * (one - mean) for one in (calm, burst)]
        )
        assert read(market.usual) == pytest.approx(mean) and market.parse(market.to_json()) == market
    assert resolve(task, {"regimes.strength": 1}).market == resolve(task).market
    with pytest.raises(SpectrumError, match=r"regimes\.strength=4"):
        resolve(task, {"regimes.strength": 4})
