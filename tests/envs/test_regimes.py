"""Markets that move: their course, what carries over, what stays hidden, and what is refused."""

import copy
import itertools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from spectrum_envs import SpectrumError, env_ids
from spectrum_envs.core.market import market_type
from spectrum_envs.regimes.arguments import MAX_SAMPLES
from spectrum_experiments import check_market
from spectrum_experiments.tasks.scenario import resolve

SPOT, HOTSPOT = "Spectrum/SpotPricing-v0", "Spectrum/HotSpot-v0"
RATES = [{"primary_rate": 4}, {"primary_rate": 16}]

MOVES = {
    "SpotPricing": {"primary_rate": 17, "demand.max_price": 25, "demand.max_rate": 30, "penalty": 20},
    "DatabaseAdmission": {"light_elasticity": 0.3, "heavy_elasticity": 0.1},
    "HotSpot": {"mean_idle": 0.3, "max_arrival_rates": [1, 3, 2], "prices": 1.0, "lease_price": 1},
    "CMVNO": {"idle_probability": 0.2, "lease_prices": [4], "market_states": [0.5, 1], "gain_scales": 9},
    "OnlinePricing": {"primary_rate": 17, "demand.max_price": 25, "demand.max_rate": 50, "penalty": 20},
    "DailyPricing": {"primary_rate": 14, "demand.max_rate": 30},
    "TieredPricing": {"willingness": [30, 8, 4, 2, 1], "supply": 20},
    "Multicast": {"upload": [12, 1, 1, 1, 3, 3], "upload_spread": 0.5},
    "MultiChannelAdmission": {"kinds.0.elasticity": 0.3},
    "Duopoly": {"primary_rate": 15, "demand.max_price": 25, "rival.price": 3},
}


def levels_played(regimes, lanes, steps, env=SPOT, policy=None, seed=0, **arguments):
    """The level before each step, with a row a step."""
    envs = gym.make_vec(env, lanes, regimes=regimes, max_episode_steps=-1, **arguments)
    envs.reset(seed=seed)
    envs.action_space.seed(seed)
    seen = []
    for _ in range(steps):
        seen.append(envs.unwrapped.market.layout.named(envs.unwrapped._lanes.states).level.copy())
        envs.step(envs.action_space.sample() if policy is None else np.full(lanes, policy))
    return np.array(seen)


def runs_of(levels):
    return [(level, len(list(run))) for level, run in itertools.groupby(levels.tolist())]


def test_every_market_is_moved():
    assert {f"Spectrum/{name}-v0" for name in MOVES} == set(env_ids())


@pytest.mark.parametrize("name", MOVES)
@pytest.mark.slow
def test_the_contract_holds_when_hidden_levels_differ_in_rates_and_scales(name):
    regimes = {"levels": [{}, MOVES[name]], "durations": [3, 2]}
    face = market_type(f"Spectrum/{name}-v0").parse({}).faces()[0]
    checked = check_market(f"Spectrum/{name}-v0", arguments={"regimes": regimes, "actions": face}, solver=False)
    assert "a hidden regime shows in no feature or mask" in checked["rules"]


@pytest.mark.parametrize("env_id", env_ids())
def test_one_level_is_the_steady_market_episode_after_episode(env_id):
    pair = [
        gym.make_vec(env_id, 3, max_episode_steps=12, **extra)
        for extra in ({}, {"regimes": {"levels": [{}], "durations": 2}})
    ]
    np.testing.assert_equal(*(envs.reset(seed=5) for envs in pair))
    pair[0].action_space.seed(0)
    for _ in range(40):
        actions = pair[0].action_space.sample()
        np.testing.assert_equal(*(envs.step(actions) for envs in pair))
    assert pair[0].unwrapped.market.layout.metrics == pair[1].unwrapped.market.layout.metrics


def test_random_stays_are_memoryless_and_lead_to_any_other_level(agrees):
    levels = [{"demand.max_rate": rate} for rate in (10, 20, 5)]
    played = levels_played({"levels": levels, "durations": [2, 0.5, 1]}, 200, 600)
    steps = np.array([20, 10, 5])  # Each duration times its own clock.
    for level in range(3):
        here, following = played[:-1] == level, played[1:]
        agrees(played[0] == level, steps[level] / steps.sum())
        agrees((following != level)[here], 1 / steps[level])
        agrees((following[1:] != level)[here[1:] & here[:-1]], 1 / steps[level])
        agrees((following == (level + 1) % 3)[here & (following != level)], 0.5)


def test_the_course_depends_on_the_seed_and_not_on_the_agent():
    regimes = {"levels": RATES, "durations": 1}
    first = levels_played(regimes, 4, 300, policy=0)
    assert np.array_equal(first, levels_played(regimes, 4, 300, policy=41))
    assert not np.array_equal(first, levels_played(regimes, 4, 300, policy=0, seed=10))


def test_a_market_with_no_luck_of_its_own_gets_a_new_course_each_episode():
    env = gym.make(
        "Spectrum/TieredPricing-v0", regimes={"levels": [{}, {"supply": 20}], "durations": 3, "context": "visible"}
    )
    env.reset(seed=0)
    courses = {tuple(env.step(env.action_space.sample())[0][-1] for _ in range(30)) for _ in range(5) if env.reset()}
    assert len(courses) == 5


def test_a_shift_adds_no_luck_to_a_market_that_has_none():
    regimes = {"levels": [{}, {"supply": 20}], "durations": 10, "order": "once"}
    assert check_market("tiered", arguments={"regimes": regimes, "actions": "continuous"}, solver=False)["cases"]


def test_levels_played_once_last_exactly_their_durations_and_the_last_for_ever():
    levels = [*RATES, {"demand.max_rate": 20}, {"primary_rate": 1}]
    played = levels_played({"levels": levels, "durations": [2, 1.5, 1, 1], "order": "once"}, 2, 200)
    assert runs_of(played[:, 0]) == runs_of(played[:, 1]) == [(0, 20), (1, 15), (2, 20), (3, 145)]


@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, num_envs=2, **k)])
def test_a_shift_that_no_episode_reaches_draws_a_warning(make):
    regimes = {"levels": RATES, "durations": [500, 500], "order": "once"}
    with pytest.warns(UserWarning, match="max_episode_steps=10000"):
        make(SPOT, regimes=regimes).reset(seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make(SPOT, regimes=regimes, max_episode_steps=10_000).reset(seed=0)


@pytest.mark.parametrize(("split", "samples"), [("train", range(6)), ("test", range(6, 8))])
def test_a_trace_plays_its_own_part_in_order_from_any_sample(split, samples):
    regimes = {"trace": list(range(1, 9)), "scales": "primary_rate", "durations": 0.3, "test": 0.25, "split": split}
    played = levels_played(regimes, 100, 30)
    assert set(played[0]) == set(samples)
    first, count = samples[0], len(samples)
    assert np.array_equal(played, first + (played[0] - first + np.arange(30)[:, None] // 3) % count)
    market = gym.make(SPOT, regimes=regimes).unwrapped.market
    assert [level.primary_rate for level in market.levels] == pytest.approx(8 * np.arange(1, 9) / 4.5)


def test_samples_that_are_no_whole_number_of_steps_keep_the_traces_length():
    market = gym.make(
        SPOT, regimes={"trace": list(range(40)), "scales": "primary_rate", "durations": 0.25}
    ).unwrapped.market
    assert market.course.length == 100
    assert set(market.course.steps) == {2, 3}


def test_a_long_trace_is_rounded_to_levels_that_keep_its_mean_and_nearly_its_variance():
    loads = np.random.default_rng(0).lognormal(0, 1, 5000) * (np.arange(5000) % 7 > 0)
    market = gym.make(SPOT, regimes={"trace": loads, "scales": "primary_rate", "durations": 1}).unwrapped.market
    played = np.array([level.primary_rate for level in market.levels])[market.course.levels]
    assert len(market.levels) == 64
    assert played.mean() == pytest.approx(8)
    assert np.var(played - 8 * loads / loads.mean()) < 1e-3 * played.var()


def test_calls_carry_over_a_change_of_level():
    regimes = {"levels": [{"primary_rate": 200}, {"primary_rate": 0}], "durations": [1, 1], "order": "once"}
    envs = gym.make_vec(SPOT, 500, regimes=regimes)
    envs.reset(seed=0)
    busy = [20 * envs.step(np.full(500, 41))[0].mean() for _ in range(20)]
    assert busy[19] == pytest.approx(busy[9] * (10 / 11) ** 10, rel=0.05)  # Each call outlasts a step 10 times in 11.


def test_hotspot_users_pay_the_fees_of_the_level_that_holds():
    free = {"prices": 0.0}
    regimes = {"levels": [{}, free], "durations": [5, 5], "order": "once", "context": "visible"}
    envs = gym.make_vec(HOTSPOT, 50, regimes=regimes, lease_price=0, price_sensitivity=0, max_episode_steps=60)
    observations, _ = envs.reset(seed=0)
    earned = np.zeros(2)
    for _ in range(59):
        level = int(observations[0, -1])
        observations, rewards, *_ = envs.step(np.ones(50, int))
        earned[level] += np.abs(rewards).sum()
    assert earned[0] > 0
    assert earned[1] == 0


def test_spot_rewards_are_the_same_for_the_same_events_in_every_hidden_level():
    regimes = {"levels": [{"primary_rate": 4}, {"primary_rate": 18, "demand.max_price": 20}], "durations": 2}
    envs = gym.make_vec(SPOT, 64, regimes=regimes)
    envs.reset(seed=0)
    for _ in range(50):
        _, rewards, _, _, info = envs.step(np.full(64, 10))
        assert set(info["revenue"]) <= {0, 5}
        constant = rewards - info["revenue"] + 100 * info["blocked_primaries"]
        assert constant == pytest.approx(envs.unwrapped.market.constant)


def test_hotspot_rewards_follow_from_what_is_seen_when_its_rates_are_hidden():
    envs = gym.make_vec("Spectrum/hotspot-bursts-v0", 64, max_episode_steps=-1)
    market, (before, _) = envs.unwrapped.market, envs.reset(seed=0)
    site, tops = market.base, np.array(market.layout.levels[:3]) - 1
    for _ in range(200):
        after, rewards, _, _, info = envs.step(np.ones(64, int))
        admitted, dropped = (
            np.column_stack([info[f"{key}_{k}"] for k in (1, 2, 3)]) for key in ("admitted", "dropped")
        )
        left = np.rint((before - after)[:, :3] * tops) + admitted - dropped
        bills = site.fees / site.per_class("service_rates")
        assert rewards == pytest.approx(left @ bills - dropped @ site.refunds + market.constant)
        before = after


def test_online_pricing_pays_its_events_over_an_episode_however_the_levels_change():
    """The liabilities of one level would not cancel those of another."""
    envs = gym.make_vec("Spectrum/OnlinePricing-v0", 16, regimes={"levels": RATES, "durations": 0.5})
    market, (first, _) = envs.unwrapped.market, envs.reset(seed=0)
    owed, rest = market.usual.forecast.liabilities[0], np.zeros(16)
    for _ in range(300):
        last, rewards, _, _, info = envs.step(np.full(16, 5))
        rest += rewards - info["revenue"] + 100 * info["blocked_primaries"] - market.constant
    start, end = (np.rint(20 * seen[:, 0]).astype(int) for seen in (first, last))
    assert rest == pytest.approx(owed[start] - owed[end], abs=1e-6)


@pytest.mark.parametrize("env", [SPOT, "Spectrum/OnlinePricing-v0", "Spectrum/Duopoly-v0"])
@pytest.mark.parametrize(
    "regimes",
    [{"levels": RATES, "durations": [2, 1]}, {"trace": [1, 0, 4, 2], "scales": "primary_rate", "durations": 1.5}],
)
def test_selling_nothing_is_worth_0(env, regimes, agrees):
    envs = gym.make_vec(env, 400, regimes=regimes, channels=10, max_episode_steps=-1)
    envs.reset(seed=0)
    rewards = [envs.step(np.full(400, 41))[1] for _ in range(720)]
    agrees(np.mean(rewards[120:], axis=0), 0.0)
    assert envs.unwrapped.market.constant > 0


def test_a_visible_level_follows_the_features_as_a_context():
    env = gym.make("Spectrum/spot-bursts-v0", **{"regimes.context": "visible"})
    assert env.unwrapped.feature_names == ("busy", "primary_rate")
    assert {env.reset(seed=seed)[0][1] for seed in range(30)} == {0, 1}
    scaled = {"trace": [1, 2, 3], "scales": "max_arrival_rates", "durations": 1, "context": "visible"}
    assert gym.make(HOTSPOT, regimes=scaled).unwrapped.feature_names[5:] == ("max_arrival_rates.0",)


@pytest.mark.parametrize(
    ("name", "steady"),
    [
        ("spot", "spot-light"),
        ("admission", "admission-peaks"),
        ("hotspot", "hotspot-refunds"),
        ("cmvno", "cmvno-spikes"),
    ],
)
def test_each_scenario_has_the_long_run_rates_of_its_steady_one(name, steady):
    market = resolve(f"{name}-bursts").market
    assert market.usual.canonical.to_json() == resolve(steady).market.canonical.to_json()
    assert market.course.time_shares == pytest.approx([0.8, 0.2])


def test_frames_name_the_regime():
    regimes = {"levels": [{"name": "dawn"}, {"name": "noon", "primary_rate": 12}], "durations": 0.2, "order": "once"}
    env = gym.make(SPOT, regimes=regimes, render_mode="ansi")
    env.reset(seed=0)
    named = [("dawn" in env.render(), "noon" in env.render()) for _ in range(3) if env.step(0)]
    assert named == [(True, False), (False, True), (False, True)]


def test_a_trace_from_a_file_outlives_it_in_the_spec_and_in_copies(tmp_path):
    (path := tmp_path / "loads.csv").write_text("hour,a,b\n0,1,9\n1,3,9\n2,2,9\n")
    env = gym.make(
        SPOT,
        **{"regimes.trace": {"csv": path, "column": "a"}, "regimes.scales": "primary_rate", "regimes.durations": 2},
    )
    path.unlink()
    market = env.unwrapped.market
    assert market.spec["trace"] == [1, 3, 2]
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.market == market
    for original in (market, market.told):
        assert pickle.loads(pickle.dumps(original)) == copy.deepcopy(original) == original
    assert market != market.told


TRACE = {"trace": [1, 2], "scales": "primary_rate", "durations": 1}


@pytest.mark.parametrize(
    ("env", "level", "blamed"),
    [
        ("SpotPricing", {"channels": 10, "primary_rate": 3}, r"channels=10 changes"),
        ("SpotPricing", {"holding": "deterministic"}, "holding"),
        ("SpotPricing", {"price_levels": 11}, "price_levels"),
        ("DatabaseAdmission", {"slots": 50}, "slots=50"),
        ("DatabaseAdmission", {"heavy_slots": 3}, "heavy_slots=3"),
        ("DatabaseAdmission", {"prices": [1, 1]}, "prices"),
        ("HotSpot", {"channels": 4}, "channels=4"),
        ("HotSpot", {"bandwidths": [1, 3, 2]}, "bandwidths"),
        ("HotSpot", {"mean_idle": [1, 1, 2]}, "mean_idle"),
        ("HotSpot", {"max_dropping": 0.5}, "max_dropping"),
        ("HotSpot", {"service_rates": 2}, "service_rates.*visible"),
        ("CMVNO", {"sensing_channels": 12, "leasing_channels": 20}, "sensing_channels"),
        ("CMVNO", {"buffer": 100}, "buffer=100"),
        ("CMVNO", {"collision_limits": 0.1}, "collision_limits"),
        ("OnlinePricing", {"demand": {"kind": "drawn"}}, "demand"),
        ("TieredPricing", {"supply_scales": [1, 2]}, "supply_scales"),
        ("Multicast", {"sessions.0.source": 4}, "sessions"),
        ("MultiChannelAdmission", {"kinds.0.width": 2}, "width"),
        ("Duopoly", {"channels": [20, 10]}, "channels"),
    ],
)
def test_levels_that_differ_in_a_size_or_a_space_are_refused(env, level, blamed):
    with pytest.raises(SpectrumError, match=rf"regimes\.levels\[1\]: .*{blamed}"):
        gym.make(f"Spectrum/{env}-v0", regimes={"levels": [{}, level], "durations": 5})


@pytest.mark.parametrize(
    ("regimes", "named"),
    [
        (RATES, "levels"),
        ({"durations": 1}, "levels"),
        ({"levels": RATES}, "durations"),
        ({"levels": [], "durations": 1}, "0 entries"),
        ({"levels": RATES * 200, "durations": 1}, "256"),
        ({"levels": RATES, "durations": [1, 2, 3]}, "length 3"),
        ({"levels": RATES, "durations": [1, 0]}, "durations"),
        ({"levels": RATES, "durations": 0.01}, "0.1 or more"),
        ({"levels": RATES, "durations": 1e9}, "limit"),
        ({"levels": RATES, "durations": 1, "order": "twice"}, "order"),
        ({"levels": RATES, "durations": 1, "test": 0.5}, "test"),
        ({"levels": RATES, "durations": 1, "split": "test"}, "split"),
        ({"levels": RATES, "durations": 1, "contxt": "hidden"}, "did you mean 'context'"),
        ({"levels": [{"primary_rat": 1}], "durations": 1}, "did you mean 'primary_rate'"),
        ({"levels": [{"regimes": TRACE}], "durations": 1}, "regimes cannot"),
        (TRACE | {"levels": RATES}, "trace"),
        (TRACE | {"order": "once"}, "order"),
        (TRACE | {"scales": None}, "scales"),
        (TRACE | {"scales": "primary"}, "did you mean 'primary_rate'"),
        (TRACE | {"scales": "channels"}, "channels"),
        (TRACE | {"trace": [0, 0]}, "0 throughout"),
        (TRACE | {"trace": [1, -1]}, r"trace\[1\]"),
        (TRACE | {"trace": [1, float("nan")]}, r"trace\[1\]"),
        (TRACE | {"trace": [1, 0], "scales": "demand.max_price"}, r"trace\[1\]"),
        (TRACE | {"trace": "weekly"}, "weekly"),
        (TRACE | {"durations": [1, 2]}, "one number"),
        (TRACE | {"test": 0.1}, "none to score"),
        (TRACE | {"test": 0.9}, "none to train"),
        (TRACE | {"trace": np.ones(MAX_SAMPLES + 1)}, "250,000"),
    ],
)
def test_bad_regimes_get_one_line_that_names_the_fault(regimes, named):
    with pytest.raises(SpectrumError, match=named) as raised:
        gym.make(SPOT, regimes=regimes)
    assert "\n" not in str(raised.value)


def test_a_fleet_cannot_move():
    with pytest.raises(SpectrumError, match="fleet and regimes"):
        gym.make("Spectrum/spot-fleet-v0", regimes=TRACE)
    with pytest.raises(SpectrumError, match="regimes cannot"):
        gym.make(SPOT, fleet=[{"regimes": TRACE}])


def read(tmp_path, text, **keys):
    (path := tmp_path / "loads.csv").write_text(text)
    return gym.make(SPOT, regimes=TRACE | {"trace": {"csv": path, **keys}}).unwrapped.market.spec["trace"]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("load\n4\n1\n2\n7\n", {}),
        ("load\n+4\n1\n.2e1\n7\n", {}),
        ("users\n4\n1\n2\n7\n", {}),
        ("sample,load\n0,4\n1,1\n2,2\n3,7\n", {}),
        ("date,A,B\n0,4,0\n1,1,0\n2,2,0\n3,7,0\n", {"column": "A"}),
        ("date,A,B\n0,3,1\n1,1,0\n2,1,1\n3,2,5\n", {"series": ["A", "B"]}),
        ("time,load\n2024-01-02 12:00,7\n2024-01-02 00:00,2\n2024-01-01 12:00,1\n2024-01-01 00:00,4\n", {}),
        ("time,load\n00:00,4\n12:00,1\n00:00,2\n12:00,7\n", {}),
        ("Date,00:00,12:00\n2024-01-01,4,1\n2024-01-02,2,7\n", {}),
        ("time,load\n2024-01-01,4\n2024-01-02,1\n2024-01-02,1\n2024-01-03,2\n2024-01-04,7\n", {}),
        (
            "cell;time;load\n"
            + "".join(
                f"{c};2024-01-0{d};{v}\n" for d, x in enumerate((4, 1, 2, 7), 1) for c, v in (("a", x), ("b", 5))
            ),
            {"series": "a"},
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_file_is_replayed_sample_by_sample_and_not_as_its_mean_day(tmp_path, text, keys):
    assert read(tmp_path, text, **keys) == [4, 1, 2, 7]


@pytest.mark.parametrize("text", ["hour,load\n0,4\n1,1\n2,\n3,2\n4,7\n", "load\n4\n1\n\n2\n7\n"])
def test_missing_samples_draw_a_warning(tmp_path, text):
    with pytest.warns(UserWarning, match="lacks 1 "):
        assert read(tmp_path, text) == [4, 1, 2, 7]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("4\n1\n2\n", "heading"),
        ("load\n4\n-1\n", "line 3"),
        ("load\n4\n1\n#DIV/0!\n", "line 4"),
        ("hour,Cell 1,Cell 2\n0,1,2\n1,3,4\n2,5,1\n", "'column'"),
        ("cell,time,load\na,2024-01-01,1\nb,2024-01-01,2\na,2024-01-02,3\nb,2024-01-02,5\n", "'series'"),
        ("cell,load\na,1\nb,2\na,3\nb,5\n", "cell"),
    ],
)
def test_a_file_that_is_not_one_series_is_refused(tmp_path, text, named):
    with pytest.raises(SpectrumError, match=named):
        read(tmp_path, text)
