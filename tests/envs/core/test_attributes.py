"""What an env says of itself is what it plays."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from spectrum_agents import make_sb3_env
from spectrum_agents.wrappers import VecLagrangian
from spectrum_envs import SpectrumError, wrappers
from spectrum_envs.duopoly import parallel_env
from spectrum_envs.spot_pricing.market import SpotPricingEnv
from spectrum_experiments import list_scenarios, make_task

SPOT, FLEET = "Spectrum/spot-light-v0", "Spectrum/spot-fleet-v0"


@pytest.mark.parametrize(
    ("make", "name", "in_use", "other"),
    [
        (lambda: gym.make(SPOT).unwrapped, "primary_rate", 8, 3),
        (lambda: gym.make(SPOT).unwrapped, "fleet", None, {"count": 2}),
        (lambda: gym.make(FLEET).unwrapped, "channels", 20, 3),
        (lambda: gym.make_vec(SPOT, 2), "num_envs", 2, 3),
        (lambda: gym.make_vec(SPOT, 2), "max_episode_steps", 1000, 5),
        (lambda: gym.make_vec(SPOT, 2), "autoreset_mode", gym.vector.AutoresetMode.NEXT_STEP, "SameStep"),
        (lambda: make_sb3_env(SPOT, 2), "penalty", 100, np.ones(2)),
        (lambda: make_sb3_env(SPOT, 2), "constraints", (), ("mine",)),
        (lambda: parallel_env(), "price_levels", 41, 5),
        (lambda: wrappers.Lagrangian(gym.make(SPOT), rate=0.2), "rate", 0.2, 0),
        (lambda: wrappers.UniformInfo(gym.make(SPOT)), "masks", False, True),
        (lambda: wrappers.VectorRewardCentring(gym.make_vec(SPOT), 300), "window", 300, 5),
        (lambda: VecLagrangian(make_sb3_env(SPOT), margin=0.1), "margin", 0.1, 0.5),
    ],
)
def test_an_assignment_that_cannot_take_effect_warns_and_reads_back_as_what_is_in_use(make, name, in_use, other):
    env = make()
    with pytest.warns(UserWarning, match=f"Assigning {name}"):
        setattr(env, name, other)
    assert getattr(env, name) == in_use


@pytest.mark.parametrize("env", [gym.make(SPOT).unwrapped, gym.make_vec(SPOT), make_sb3_env(SPOT), parallel_env()])
def test_the_market_stays_the_one_that_is_played(env):
    market = env.market
    with pytest.warns(UserWarning, match="Assigning market"):
        env.market = market.replace(penalty=3)
    assert env.market is market


def test_gymnasiums_way_to_set_an_argument_is_heard_and_other_names_are_the_users():
    class Mine(SpotPricingEnv):
        pass

    env = gym.make(SPOT)
    with pytest.warns(UserWarning, match="Assigning primary_rate"):
        env.set_wrapper_attr("primary_rate", 3)
    assert env.get_wrapper_attr("primary_rate") == 8
    mine = Mine()
    with warnings.catch_warnings(action="error"):
        env.set_wrapper_attr("colour", "red")
        mine.actions = []
    assert (env.colour, mine.actions) == ("red", [])


@pytest.mark.parametrize("make", [lambda: gym.make(SPOT), lambda: gym.make_vec(SPOT, 2)])
def test_an_assigned_generator_chooses_the_next_episodes(make):
    def episodes(first_seed, generator_seed):
        env = make()
        env.reset(seed=first_seed)
        env.np_random = np.random.default_rng(generator_seed)
        return np.array([env.reset()[0] for _ in range(12)])

    assert np.array_equal(episodes(1, 7), episodes(2, 7)) and not np.array_equal(episodes(1, 7), episodes(1, 8))


def test_the_parallel_env_renders_in_the_mode_that_it_shows():
    env = parallel_env()
    env.reset(seed=0)
    env.render_mode = "ansi"
    assert isinstance(env.render(), str)


@pytest.mark.parametrize(("given", "in_use"), [(20, 20), (-1, None), (None, 1000)])
def test_a_vector_envs_spec_has_its_time_limit(given, in_use):
    assert gym.make_vec(SPOT, 2, max_episode_steps=given).spec.max_episode_steps == in_use


def length_and_truncation(env):
    env.reset(seed=0)
    action, steps, ended, truncated = env.action_space.sample(), 0, False, False
    while not (ended or truncated):
        _, _, ended, truncated, _ = env.step(action)
        steps += 1
    return steps, truncated


@pytest.mark.parametrize("name", ["daily-together", "daily-drawn", "admission", "admission-fleet", "multichannel"])
def test_a_limit_past_the_markets_own_end_is_told_and_the_task_reports_the_true_one(name):
    env_id = f"Spectrum/{name}-v0"
    steps, truncated = length_and_truncation(gym.make(env_id))
    with warnings.catch_warnings(action="error"):
        gym.make(env_id, max_episode_steps=steps).reset()
        assert make_task(name, arguments={"max_episode_steps": 5}).max_episode_steps == 5
    assert make_task(name).max_episode_steps == (steps if truncated else 0)
    assert list_scenarios(name)[name]["max_episode_steps"] == (steps if truncated else 0)
    longer = {"max_episode_steps": steps + 1}
    for make in (
        lambda: gym.make(env_id, **longer).reset(),
        lambda: gym.make_vec(env_id, **longer),
        lambda: make_sb3_env(env_id, **longer),
        lambda: make_task(name, arguments=longer),
    ):
        with pytest.warns(UserWarning, match=f"max_episode_steps={steps + 1} .* {steps:,} steps"):
            make()


@pytest.mark.parametrize(
    ("make", "right"),
    [
        (lambda: parallel_env(max_episode_steps=20), "max_cycles"),
        (lambda: gym.make(SPOT, max_cycles=20), "max_episode_steps"),
        (lambda: gym.make_vec(SPOT, n_envs=2), "num_envs"),
        (lambda: make_sb3_env(SPOT, num_envs=2), "n_envs"),
    ],
)
def test_another_librarys_keyword_is_answered_with_this_ones(make, right):
    with pytest.raises(SpectrumError, match=right):
        make()
