"""`Memory` in its three forms, against a plain model of what it should hold."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers as theirs
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from spectrum_agents import make_sb3_env
from spectrum_agents.wrappers import VecBoxActions, VecLagrangian, VecMemory, VecRewardCentring, VecThermometer
from spectrum_envs import SpectrumError, env_ids
from spectrum_envs.wrappers import BoxActions, Lagrangian, Memory, Thermometer, VectorMemory, VectorRewardCentring

SPOT, SPANS, LENGTH = "Spectrum/spot-bursts-v0", (2, 5), 9
SHORT = {"max_episode_steps": LENGTH}


def by_hand(steps, space, spans):
    """The added features after an episode's steps, each an (action, reward, observation). A mean is a weighted sum."""
    actions, rewards, seen = (np.array(part, float) for part in zip(*steps, strict=True))
    actions = actions.reshape(len(steps), -1)
    if isinstance(space, gym.spaces.Box):
        shares = (actions + 1) / 2
    else:
        shares = actions / np.maximum(np.ravel(getattr(space, "nvec", getattr(space, "n", 0))) - 1, 1)
    squashed = rewards / (abs(rewards) + 4)
    earnings = squashed.clip(0)[:, None]
    means = []
    for span in spans:
        later = max(len(steps) - span, 0)
        first = np.full(len(steps) - later, (1 - 1 / span) ** later / (len(steps) - later))
        weights = np.append(first, (1 - 1 / span) ** np.arange(later)[::-1] / span)
        means.append(weights @ np.column_stack([seen, earnings, shares * earnings]))
    age = min(np.log(1 + len(steps)) / np.log(max(spans)), 1)
    return np.concatenate([shares[-1], [(1 + squashed[-1]) / 2, age], np.transpose(means).ravel()])


@pytest.mark.parametrize("env_id", [one for one in env_ids() if one.partition("/")[2][0].isupper()])
def test_every_market_gets_the_features_of_the_plain_model(env_id):
    env = Memory(gym.make(env_id), SPANS)
    own, steps = env.unwrapped.observation_space.shape[0], []
    env.action_space.seed(0)
    observation, _ = env.reset(seed=0)
    assert not observation[own:].any() and len(set(env.feature_names)) == len(observation)
    for _ in range(12):
        action = env.action_space.sample()
        observation, reward, terminated, truncated, _ = env.step(action)
        steps.append((action, reward, observation[:own]))
        assert observation in env.observation_space
        np.testing.assert_allclose(observation[own:], by_hand(steps, env.action_space, SPANS), atol=1e-6)
        if terminated or truncated:
            break


def episodes_of(seed, count=3):
    """What a single env shows from each reset on, while it is asked for prices that rise with the step."""
    env, shown = Memory(gym.make(SPOT, **SHORT), SPANS), []
    for episode in range(count):
        first = env.reset(seed=None if episode else seed)[0]
        shown.append([first, *(env.step(3 * step)[0] for step in range(LENGTH))])
    return np.array(shown)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["vector_entry_point", "sync"])
def test_each_lane_of_a_vector_env_is_a_single_env(mode, kind):
    arguments = {"vector_kwargs": {"autoreset_mode": mode}} if kind == "sync" else {"autoreset_mode": mode}
    env = VectorMemory(gym.make_vec(SPOT, 2, kind, **SHORT, **arguments), SPANS)
    seen = env.reset(seed=5)[0]
    for episode in np.stack([episodes_of(5), episodes_of(6)], axis=2):
        np.testing.assert_array_equal(seen, episode[0])
        for step in range(LENGTH):
            seen, _, _, _, info = env.step(np.full(2, 3 * step))
            np.testing.assert_array_equal(np.stack(info.get("final_obs", seen)), episode[step + 1])
        if mode == "NextStep":
            seen = env.step(np.full(2, 7))[0]
        elif mode == "Disabled":
            kept = env.reset(options={"reset_mask": np.array([True, False])})[0]
            np.testing.assert_array_equal(kept[1], seen[1])
            seen = env.reset(options={"reset_mask": np.array([False, True])})[0]


@pytest.mark.parametrize(
    "make", [lambda: make_sb3_env(SPOT, 2, **SHORT), lambda: DummyVecEnv([lambda: gym.make(SPOT, **SHORT)] * 2)]
)
def test_so_is_each_lane_for_stable_baselines3(make):
    env = VecMemory(make(), SPANS)
    env.seed(5)
    seen = env.reset()
    for episode in np.stack([episodes_of(5), episodes_of(6)], axis=2):
        np.testing.assert_allclose(seen, episode[0], atol=1e-6)
        for step in range(LENGTH):
            seen, _, _, infos = env.step(np.full(2, 3 * step))
            last = [info.get("terminal_observation", row) for info, row in zip(infos, seen, strict=True)]
            np.testing.assert_allclose(last, episode[step + 1], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_passes_gymnasiums_check_and_is_made_again_from_its_spec_or_pickle():
    env = Memory(gym.make(SPOT), np.array([3, 7]))
    check_env(env, skip_render_check=True)
    assert gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json())).feature_names == env.feature_names
    env.reset(seed=0), env.step(3)
    assert np.array_equal(pickle.loads(pickle.dumps(env)).step(5)[0], env.step(5)[0])


def test_the_thermometer_code_gives_each_added_feature_its_ramps():
    env = Thermometer(Memory(gym.make(SPOT), SPANS), ramps=3)
    assert env.reset(seed=0)[0].shape == (20 + 3 * (3 + 3 * len(SPANS)),)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Memory(gym.make(SPOT), 8), "spans=8 is not valid"),
        (lambda: Memory(gym.make(SPOT), ()), r"spans=\(\) is not valid"),
        (lambda: Memory(gym.make(SPOT), (8, 1)), "spans=1 is not valid"),
        (lambda: Memory(gym.make(SPOT), (8, 8)), "different"),
        (lambda: Memory(gym.make("CartPole-v1")), "pass a Spectrum env"),
        (lambda: Memory(Memory(gym.make(SPOT))), "once, before other wrappers of the observation"),
        (lambda: Memory(Thermometer(gym.make(SPOT))), "before other wrappers of the observation"),
        (lambda: Memory(BoxActions(gym.make(SPOT))), "before other wrappers of the action"),
        (lambda: VecMemory(VecBoxActions(make_sb3_env(SPOT))), "before other wrappers of the action"),
        (lambda: VecMemory(VecNormalize(make_sb3_env(SPOT))), "apply VecNormalize last"),
        (lambda: VecThermometer(VecThermometer(VecMemory(make_sb3_env(SPOT)))), "apply the thermometer code once"),
        (lambda: Memory(gym.make(SPOT)).behind(len), "pass a spectrum_envs.Agent"),
    ],
)
def test_a_mistake_is_refused_as_the_wrapper_is_made(make, message):
    with pytest.raises(SpectrumError, match=message):
        make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Memory(theirs.TransformReward(gym.make(SPOT), lambda reward: reward / 10)),
        lambda: Memory(theirs.ClipReward(gym.make(SPOT), -50, 50)),  # Only rare penalties change.
        lambda: Memory(Lagrangian(gym.make("Spectrum/hotspot-strict-v0"), period=200)),
        lambda: VectorMemory(VectorRewardCentring(gym.make_vec(SPOT, 2))),
        lambda: VectorMemory(gym.make_vec(SPOT, 2, "sync", wrappers=[theirs.NormalizeReward])),
        lambda: VecMemory(VecRewardCentring(make_sb3_env(SPOT, 2, 0))),
        lambda: VecMemory(VecLagrangian(make_sb3_env("Spectrum/hotspot-strict-v0", 2, 0), period=200)),
    ],
)
def test_changed_rewards_beneath_it_are_refused(make):
    env = make()
    env.reset() if isinstance(env, VecMemory) else env.reset(seed=0)
    with pytest.raises(SpectrumError, match="before all wrappers of the reward"):
        for _ in range(999):
            env.step(0 if isinstance(env, Memory) else np.zeros(2, int))
