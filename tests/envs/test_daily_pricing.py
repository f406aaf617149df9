"""Daily pricing's profiles, clock and end."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.daily_pricing.market import DailyPricing

ID = "Spectrum/DailyPricing-v0"
SMALL = {"channels": 3, "primary_rate": 1, "demand": {"kind": "linear", "max_rate": 1}, "clock_rate": 2}


def test_the_day_is_truncated_at_midnight():
    env = gym.make(ID, **SMALL)
    env.reset(seed=0)
    steps = [env.step(20) for _ in range(2 * 576)]
    assert [step[3] for step in steps] == [False] * 1151 + [True]
    assert not any(step[2] for step in steps)
    assert [step[0][3] for step in steps] == pytest.approx(np.arange(1, 1153) / 1152)
    assert DailyPricing().day == 11_520


def test_profiles_are_scaled_to_the_stated_mean_and_wrap_past_midnight():
    rates, scales = DailyPricing.parse({"primary_profile": [0, 500], "secondary_profile": "flat"}).periods
    hours = (np.arange(288) + 0.5) / 12
    assert rates == pytest.approx(16 * (1 - abs(hours - 12) / 12))
    assert scales == pytest.approx(1)
    ramp = DailyPricing.parse({"primary_profile": {"points": [[24, 2], [0, 0]]}})
    assert ramp.periods[0] == pytest.approx(16 * hours / 24)


def test_the_shipped_profiles_peak_together_or_apart():
    assert np.corrcoef(*DailyPricing().periods)[0, 1] == pytest.approx(1)
    assert np.corrcoef(*DailyPricing.parse({"secondary_profile": "evening"}).periods)[0, 1] < -0.3


def test_both_loads_follow_their_profiles(agrees):
    market = DailyPricing.parse(SMALL | {"channels": 30, "primary_rate": 4, "secondary_profile": "evening"})
    lanes = Lanes(market, 100)
    lanes.reset(range(100))
    steps = [lanes.step(np.full(100, 41)) for _ in range(market.day)]
    for hour, primary, secondary in ((3, 0.25, 1.2), (17, 1.55, 0.725)):
        around = steps[48 * hour - 8 : 48 * hour + 8]
        agrees(np.mean([30 * step.observations[:, 0] for step in around], axis=0), 4 * primary / 0.988, errors=5)
        agrees(np.mean([2 * step.info[:, 1] for step in around], axis=0), secondary / 1.008, errors=5)
        share = around[8].observations[0, 4]
        assert 30 * share / (1 - share) == pytest.approx(market.periods[0][12 * hour], rel=1e-5)


@given(
    channels=st.sampled_from([1, 3, 25]),
    primary_rate=st.sampled_from([0, 2, 60]),
    penalty=st.sampled_from([0, 100]),
    primary_profile=st.lists(st.sampled_from([0, 0.2, 1]), min_size=1, max_size=30).filter(any),
    holding=st.sampled_from(["exponential", "lognormal"]),
)
def test_any_day_stays_in_its_spaces(**arguments):
    market = DailyPricing.parse(SMALL | arguments)
    lanes, rng = Lanes(market, 4), np.random.default_rng(0)
    before = lanes.reset(range(4))
    for _ in range(market.day):
        step = lanes.step(rng.integers(82, size=4))
        assert step.final_observations.min() >= 0 and step.final_observations.max() <= 1
        assert np.isfinite(step.rewards).all() and not step.info[before[:, 0] == 1, 2].any()
        assert market.penalty or np.array_equal(step.rewards, step.info[:, 0])
        before = step.observations
    assert step.truncated.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"primary_profile": "busines"}, "did you mean 'business'"),
        ({"primary_profile": [0, 0]}, "0 all day"),
        ({"primary_profile": [1, -2]}, r"primary_profile\[1\]=-2"),
        ({"primary_profile": [1] * 10_001}, "at most 10000"),
        ({"secondary_profile": {"points": [[25, 1]]}}, "25"),
        ({"secondary_profile": {"points": [[3, 1], [3, 2]]}}, "hour 3 appears twice"),
        ({"secondary_profile": {"csv": "nowhere.csv"}}, "nowhere.csv is not a file"),
        ({"demand": {"kind": "drawn"}}, "unknown demand kind 'drawn'"),
        ({"clock_rate": 12}, "use 16 or more"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(SpectrumError, match=message):
        gym.make(ID, **arguments)
