import runpy

import gymnasium as gym
import minari
import numpy as np
import pytest

from spectrum_experiments import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*is set to None")


@pytest.fixture
def record(section):
    section("Minari")
    return runpy.run_path("record.py")["record"]


@pytest.mark.parametrize(
    ("scenario", "baseline", "episodes"),
    [("admission", "optimal", 40), ("admission", "random", 40), ("spot-light", "threshold", 6)],
)
def test_normalised_returns_agree_with_our_score(record, agrees, scenario, baseline, episodes):
    dataset = record(scenario, baseline, episodes)
    returns = np.array([episode.rewards.sum() for episode in dataset])
    agrees(minari.get_normalized_score(dataset, returns), evaluate(scenario, baseline)["score"])


@pytest.mark.parametrize(
    ("scenario", "baseline", "arguments"),
    [
        ("hotspot-small", "optimal", {"max_episode_steps": 50}),
        ("spot-light", "random", {"max_episode_steps": 50, "actions": "continuous"}),
        ("online-drawn", "mtp", {"max_episode_steps": 200}),
    ],
)
def test_a_stored_episode_replays_in_the_recovered_env(record, scenario, baseline, arguments):
    dataset = minari.load_dataset(record(scenario, baseline, 2, **arguments).id)
    env, episode = dataset.recover_environment(), dataset[1]
    infos = [env.reset(seed=1)[1]]
    for step, action in enumerate(episode.actions):
        observation, reward, *_, info = env.step(action)
        assert np.array_equal(observation, episode.observations[step + 1]) and reward == episode.rewards[step]
        infos.append(info)
    assert set(episode.infos) == set(info) >= set(env.unwrapped.market.layout.info_keys)
    for key, values in episode.infos.items():
        np.testing.assert_array_equal(values, [info[key] for info in infos])


@pytest.mark.parametrize(
    ("scenario", "arguments"), [("hotspot-small", {"max_episode_steps": 400}), ("multichannel", {})]
)
def test_logged_probabilities_are_those_of_the_actions(record, agrees, scenario, arguments):
    """One over an action's probability has the number of allowed actions as its mean."""
    ratios = []
    for episode in record(scenario, "optimal", 20, exploration=0.8, **arguments):
        masks = episode.infos["action_mask"][:-1]
        sizes = getattr(gym.make(f"Spectrum/{scenario}-v0").action_space, "nvec", [masks.shape[1]])
        allowed = np.prod([part.sum(axis=1) for part in np.split(masks, np.cumsum(sizes)[:-1], axis=1)], axis=0)
        ratios += list(1 / (episode.infos["action_probability"][1:] * allowed))
    agrees(np.array(ratios), 1.0)


def test_a_continuous_action_is_logged_with_its_density(record, agrees):
    (episode,) = record("spot-light", "threshold", 1, exploration=1.0, actions="continuous")
    agrees(1 / episode.infos["action_probability"][1:], 2.0)  # The width of the action space.
