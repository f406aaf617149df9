"""Online pricing's dynamics: what is hidden, what is shared, and that the money adds up."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.online_pricing.market import OnlinePricing

ID = "Spectrum/OnlinePricing-v0"
DRAWN = {"kind": "drawn"}


def trace(moves, seed=0, **arguments):
    env = gym.make(ID, **arguments)
    first, _ = env.reset(seed=seed)
    observations, rewards, _, _, infos = zip(*map(env.step, moves), strict=True)
    return np.array([first, *observations]), np.array(rewards), {k: np.array([i[k] for i in infos]) for k in infos[0]}


def erlang(load, channels):
    terms = [load**n / math.factorial(n) for n in range(channels + 1)]
    return terms[-1] / sum(terms)


def test_callers_accept_at_the_demand_rate_even_while_refused(agrees):
    observations, _, info = trace([41 + 16] * 4000)
    agrees(20 * info["accepted"], 6.0)
    assert not info["admitted"].any() and not info["revenue"].any()
    assert np.array_equal(observations[1:, 2], info["accepted"])
    assert observations[1:, 1] == pytest.approx(0.4)


def test_both_faces_hold_the_papers_price_grid():
    _, _, discrete = trace([4181] * 50, price_levels=10_001)
    _, _, continuous = trace([np.array([2 * 0.4181 - 1, 1], np.float32)] * 50, actions="continuous")
    assert discrete["revenue"].max() == pytest.approx(4.181, abs=1e-12)
    assert continuous["revenue"] == pytest.approx(discrete["revenue"], abs=1e-6)


def test_nothing_but_acceptances_gives_the_demand_away():
    demands = [{"kind": "linear", "max_rate": 1}, {"kind": "power", "max_rate": 19, "max_price": 4}, DRAWN]
    runs = [trace([41 + 8] * 300, demand=demand, max_price=10) for demand in demands]
    assert {OnlinePricing.parse({"demand": demand}).clock for demand in demands} == {20}
    for observations, rewards, info in runs[1:]:
        assert np.array_equal(observations[:, :2], runs[0][0][:, :2])
        assert np.array_equal(rewards, runs[0][1])
        assert [key for key in info if not np.array_equal(info[key], runs[0][2][key])] == ["accepted"]


@pytest.mark.parametrize("holding", ["exponential", "lognormal"])
def test_luck_is_shared_whatever_is_admitted(holding):
    cheap, refused, dear = (trace([a] * 500, demand=DRAWN, holding=holding)[2] for a in (4, 41 + 4, 41 + 10))
    assert cheap["admitted"].any()
    assert np.array_equal(cheap["accepted"], refused["accepted"])
    assert (dear["accepted"] <= cheap["accepted"]).all() and dear["accepted"].sum() < cheap["accepted"].sum()


def test_the_family_is_wide_fresh_and_what_the_kernel_plays(agrees):
    market = OnlinePricing.parse({"demand": DRAWN})
    lanes = Lanes(market, 400)
    lanes.reset(range(400))
    earlier = lanes.states.copy()
    lanes.reset()
    curves = [market.curve_in(state) for state in lanes.states]
    assert all(curve != market.curve_in(state) for curve, state in zip(curves, earlier, strict=True))
    assert {curve.kind for curve in curves} == {"power", "exponential", "gaussian"}
    rates, tops = np.array([[curve.rate(0.0), curve.top_price] for curve in curves]).T
    assert 4 <= rates.min() < 4.5 and 18 < rates.max() <= 20
    assert 4 <= tops.min() < 4.5 and 9.5 < tops.max() <= 10
    seen = 20 * np.mean([lanes.step(np.full(400, 41 + 14)).info[:, 1] for _ in range(300)], axis=0)
    expected = np.array([curve.rate(3.5) for curve in curves])
    agrees(seen - expected, 0)
    assert np.corrcoef(seen, expected)[0, 1] > 0.98


def test_the_history_summarises_each_band():
    observations, _, info = trace([41] * 100 + [41 + 40] * 50, history=4)
    assert observations[-1, 3:] == pytest.approx([info["accepted"].sum() / 101, 2 / 3, 0, 0, 0, 0, 0, 1 / 2])


def test_a_call_admitted_on_the_last_step_pays_for_the_blocking_it_will_cause(agrees):
    lanes = Lanes(OnlinePricing(primary_rate=12.5), 40_000)
    busy = np.round(20 * lanes.reset(range(40_000))[:, 0])
    step = lanes.step(np.full(40_000, 20))
    for occupancy in (10, 17):
        cost = 100 * erlang(12.5, 20) / erlang(12.5, occupancy)
        agrees(step.rewards[busy == occupancy], 5 / 20 * (5 - cost))
    assert step.rewards[busy == 17].mean() < 0 < step.info[busy == 17, 0].mean()


@given(
    channels=st.sampled_from([1, 2, 7, 40]),
    primary_rate=st.sampled_from([0, 0.3, 8, 200]),
    penalty=st.sampled_from([0, 3, 100]),
    demand=st.sampled_from([DRAWN, {"kind": "linear", "max_rate": 0}, {"kind": "gaussian", "max_rate": 70}]),
    holding=st.sampled_from(["exponential", "deterministic", "hyper-exponential"]),
    actions=st.sampled_from(["discrete", "continuous"]),
    history=st.sampled_from([0, 1, 5]),
)
def test_capacity_holds_and_money_is_conserved(**arguments):
    env = gym.make(ID, **arguments)
    env.action_space.seed(0)
    observations, rewards, info = trace([env.action_space.sample() for _ in range(200)], **arguments)
    channels, load = arguments["channels"], arguments["primary_rate"]
    busy = np.round(observations[:, 0] * channels).astype(int)
    assert ((observations >= 0) & (observations <= 1)).all()
    assert (info["admitted"] <= info["accepted"] * (busy[:-1] < channels)).all()
    owed = np.cumsum([0] + [load and erlang(load, channels) / erlang(load, n) for n in range(channels)])
    usual = 200 * load * erlang(load, channels) / env.unwrapped.market.clock
    blocking = info["blocked_primaries"].sum() - usual + owed[busy[-1]] - owed[busy[0]]
    assert rewards.sum() == pytest.approx(info["revenue"].sum() - arguments["penalty"] * blocking, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clock_rate": 5}, "clock_rate=5 is too slow.*10 or more"),
        ({"max_price": 5}, "max_price=5 is below 10"),
        ({"demand": {"kind": "drawn", "rates": [9, 2]}}, r"rates=\[9, 2\] is backwards"),
        ({"demand": {"kind": "draw"}}, "did you mean 'drawn'"),
        ({"demand": {"kind": "linear", "max_rate": 1e9}}, "the limit is 20480"),
        ({"primary_rate": 1e9}, "the limit is 20480"),
        ({"channels": 10**9}, "channels=1000000000"),
        ({"history": 10**9}, "history=1000000000"),
        ({"price_levels": 10**9}, "price_levels=1000000000"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(SpectrumError, match=message):
        gym.make(ID, **arguments)
