"""A model that was trained behind our wrappers is scored as it is."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize

from spectrum_agents import make_sb3_env
from spectrum_agents.wrappers import VecBoxActions, VecLagrangian, VecMemory, VecRewardCentring, VecThermometer
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.wrappers import BoxActions, Memory, Thermometer, VectorBoxActions, VectorThermometer
from spectrum_experiments import evaluate
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.scenario import resolve

pytestmark = [pytest.mark.usefixtures("cell"), pytest.mark.filterwarnings("ignore:Path .* does not exist")]


def small(algorithm, env, seed=0):
    settings = (
        {"buffer_size": 99, "learning_starts": 999}
        if algorithm is SAC
        else {"n_steps": 16 if algorithm is not A2C else 5}
    )
    policy, memory = ("MlpLstmPolicy", {"lstm_hidden_size": 8}) if algorithm is RecurrentPPO else ("MlpPolicy", {})
    model = algorithm(policy, env, policy_kwargs={"net_arch": [8]} | memory, seed=seed, **settings)
    for weights in model.policy.parameters():  # So that its actions depend on what it sees.
        torch.nn.init.normal_(weights, std=0.4)
    return model


def lanes(task, **arguments):
    return make_sb3_env(f"Spectrum/{task}-v0", 4, 0, **arguments)


def player(task, agent, arguments=None, **options):
    return make_player(resolve(task, arguments), agent, options, 0, silently)


def assert_acts_as_in_training(task, agent, model, env):
    """Plays the wrapped env with the model, and a bare env with the loaded agent, from one seed."""
    found = player(task, agent)
    bare = make_sb3_env(found.market.env_id, 4, **found.market.to_json())
    bare.seed(7), env.seed(7)
    raw, seen, state, rewards = bare.reset(), env.reset(), None, set()
    found.agent.reset(bare.observation_space, bare.action_space, 4, 0)
    for _ in range(60):
        masks = np.array(bare.env_method("action_masks")) if found.market.layout.mask_size else None
        masking = {"action_masks": masks} if isinstance(model, MaskablePPO) else {}
        actions, state = model.predict(seen, state, deterministic=True, **masking)
        seen = env.step(actions)[0]
        raw, reward, *_ = bare.step(found.agent.act(raw, masks))
        found.agent.observe(raw, reward, {})
        np.testing.assert_allclose(reward, env.unwrapped.latest.rewards, rtol=1e-4, atol=1e-4)
        rewards |= set(reward.tolist())
    assert len(rewards) > 1
    return found


@pytest.mark.parametrize(
    ("task", "algorithm", "wrap"),
    [
        ("hotspot-strict", SAC, lambda env: VecThermometer(VecBoxActions(VecRewardCentring(VecLagrangian(env))))),
        ("multichannel-wide", MaskablePPO, lambda env: VecThermometer(env, 3)),
        ("spot-busy", SAC, VecBoxActions),  # These spaces are also those of the continuous face.
        ("spot-busy", RecurrentPPO, lambda env: VecThermometer(VecNormalize(env, norm_obs=False))),
        ("tiered-random", A2C, lambda env: VecNormalize(VecThermometer(env, ramps=4), norm_obs=False)),
        ("spot-bursts", A2C, VecMemory),
        ("duopoly", MaskablePPO, lambda env: VecThermometer(VecMemory(env, (3, 9)), ramps=2)),
        ("spot-fleet-blind", SAC, lambda env: VecBoxActions(VecRewardCentring(VecMemory(env)))),
    ],
)
def test_a_model_plays_behind_its_wrappers_live_and_from_its_zip(task, algorithm, wrap):
    model = small(algorithm, env := wrap(lanes(task)))
    model.learn(64).save("model.zip")
    for agent in (model, "model.zip", algorithm.load("model.zip")):
        assert not assert_acts_as_in_training(task, agent, model, env).notes


def test_normalised_memory_is_scored_with_its_statistics_and_never_without():
    env = VecNormalize(VecMemory(lanes("spot-bursts")))
    model = small(A2C, env)
    model.learn(64).save("model.zip")
    with pytest.raises(SpectrumError, match="trained on normalised observations"):
        player("spot-bursts", "model.zip")
    env.save("model_vecnormalize.pkl")
    env.training = False
    assert not assert_acts_as_in_training("spot-bursts", "model.zip", model, env).notes
    with pytest.raises(SpectrumError, match="1 features and their memory"):
        player("duopoly", model)


class Sales(Agent):
    """Asks more after a step that earned more."""

    def act(self, observations, masks):
        return (observations[:, 2] * 40).astype(int)


@pytest.mark.parametrize("task", ["spot-bursts", "spot-fleet-hidden"])
def test_a_module_and_an_agent_are_scored_behind_memory(task):
    class Module(torch.nn.Module):
        def forward(self, observations):
            return (observations[:, 2] * 40).long()

    class ByHand(Agent):
        def reset(self, observation_space, action_space, lanes, seed):
            self.last = np.zeros(lanes, np.float32)

        def act(self, observations, masks):
            return (self.last * 40).astype(int)

        def observe(self, observations, rewards, info):
            self.last = np.float32((1 + rewards / (abs(rewards) + 4)) / 2)

    env, module = Memory(gym.make(f"Spectrum/{task}-v0")), Module()
    module.observation_space = env.observation_space
    arguments = {"fleet.test": {"count": 2}} if "fleet" in task else {}
    found = [evaluate(task, one, arguments=arguments, episodes=2) for one in (module, env.behind(Sales()), ByHand())]
    assert len({one["value"] for one in found}) == 1 and found[0]["exact"] is None


def test_the_score_is_that_of_a_table_made_by_hand():
    env = Thermometer(BoxActions(gym.make("Spectrum/hotspot-small-v0")), 3)
    model = small(SAC, env)
    model.save("model.zip")

    market = env.unwrapped.market
    observations, masks = market.decision_points()
    by_hand = TablePolicy(market, env.env.decode(model.predict(env.encode(observations), deterministic=True)[0], masks))
    ours, theirs, idle = (evaluate("hotspot-small", one, episodes=2)["exact"] for one in ("model.zip", by_hand, "idle"))
    assert ours == theirs != idle


@pytest.mark.parametrize("algorithm", [A2C, SAC])
def test_statistics_of_the_code_are_found_and_required(algorithm):
    env = VecNormalize(VecThermometer(lanes("spot-busy", actions="continuous")))
    model = small(algorithm, env)
    model.learn(160, CheckpointCallback(20, "logs", "run", save_vecnormalize=True)).save("model.zip")
    assert not player("spot-busy", "logs/run_80_steps.zip").notes
    with pytest.raises(SpectrumError, match="trained on normalised observations"):
        player("spot-busy", "model.zip")
    other = VecNormalize(VecThermometer(lanes("spot-busy", actions="continuous")))
    small(algorithm, other, seed=1).learn(160)
    with pytest.raises(SpectrumError, match="does not belong"):
        player("spot-busy", "model.zip", vecnormalize=other)
    env.save("model_vecnormalize.pkl")
    env.training = False
    assert not assert_acts_as_in_training("spot-busy", "model.zip", model, env).notes


@pytest.mark.filterwarnings("ignore:.*precision lowered")
def test_box_actions_beneath_rescaled_ones_are_scored_on_their_own_face():
    def model(wrap):
        return small(A2C, wrap(BoxActions(gym.make("Spectrum/spot-busy-v0"))))

    model(lambda env: gym.wrappers.RescaleAction(env, -1, 1)).save("same.zip")
    plain, same = (evaluate("spot-busy", one, episodes=2) for one in (model(lambda env: env), "same.zip"))
    assert same["exact"] == plain["exact"] and player("spot-busy", "same.zip").market.actions == "discrete"
    with pytest.raises(SpectrumError, match="applies the wrapper"):
        player("spot-busy", model(lambda env: gym.wrappers.RescaleAction(env, 0, 1)))


def test_a_code_of_normalised_features_is_refused():
    with pytest.warns(UserWarning, match="apply VecNormalize last"):
        env = VecThermometer(VecNormalize(lanes("spot-busy")))
    with pytest.raises(SpectrumError, match="applies the wrapper"):
        player("spot-busy", A2C("MlpPolicy", env))


def test_another_market_s_code_or_choices_are_refused_though_the_shapes_fit():
    with pytest.raises(SpectrumError, match=r"stand for \[42\] choices, but .* stand for \[12\] choices"):
        player("spot-busy", A2C("MlpPolicy", VecBoxActions(lanes("spot-busy"))), {"price_levels": 11})
    unequal = A2C("MlpPolicy", VecThermometer(lanes("duopoly", channels=[10, 20])))
    with pytest.raises(SpectrumError, match=r"coded as \[10, 20\] inputs.*coded as \[20, 10\] inputs"):
        player("duopoly", unequal, {"channels": [20, 10]})


def test_a_torch_module_that_keeps_the_spaces_plays_behind_the_wrappers():
    env = VectorThermometer(VectorBoxActions(gym.make_vec("Spectrum/hotspot-small-v0", 8)))
    torch.manual_seed(0)
    module = torch.nn.Linear(env.single_observation_space.shape[0], 1)
    with pytest.raises(SpectrumError, match="set its observation_space and action_space"):
        evaluate("hotspot-small", module)
    module.observation_space, module.action_space = env.single_observation_space, env.single_action_space
    found = player("hotspot-small", module)
    observations, masks = found.market.decision_points()
    expected = env.env.decode(module(torch.tensor(env.encode(observations))).detach().numpy(), masks)
    assert np.array_equal(found.agent.act(observations, masks), expected) and len(set(expected)) > 2


def test_the_first_version_of_the_records_is_read_and_a_later_one_is_refused():
    model = A2C("MlpPolicy", VecThermometer(VecBoxActions(lanes("spot-busy")), 5))
    model.observation_space.spectrum_wrapper = {"version": 1, "thermometer": 5, "ramps": 1, "counts": [5]}
    model.action_space.spectrum_wrapper = {"version": 1, "choices": [42]}
    assert player("spot-busy", model).market.actions == "discrete"
    model.action_space.spectrum_wrapper["version"] = 3
    with pytest.raises(SpectrumError, match="upgrade spectrum-gym"):
        player("spot-busy", model)
