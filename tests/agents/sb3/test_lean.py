"""Lean PPO's own arithmetic against torch's autograd and plain loops, and the policies that it hands over."""

import inspect

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from spectrum_agents.catalogue import LEARNERS, default_settings
from spectrum_agents.sb3.lean import policies
from spectrum_agents.sb3.lean.mlp import Mlp
from spectrum_agents.sb3.lean.policies import Categorical, Gaussian
from spectrum_agents.sb3.lean.ppo import _rollout_shape, _weights, estimate, value_slopes
from spectrum_agents.sb3.lean.rollouts import Collector
from spectrum_agents.sb3.settings import LeanOptions
from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_experiments import evaluate, train
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import resolve

STEPS = 50


def settings(**changes):
    return LEARNERS["ppo"].parse(default_settings()["ppo"] | changes)


def shaken(policy, rng):
    policy.network.parameters += rng.normal(0, 0.4, policy.network.parameters.shape)
    policy.network.descend(0.0, 0.5)
    return policy


def in_torch(network, inputs):
    """The network's parameters as a leaf, its outputs from those, and its spare parameters."""
    leaf = torch.tensor(network.parameters, requires_grad=True)
    shapes = [part.shape for part in (*network._parts, network.spare)]
    *parts, spare = (part.view(s) for part, s in zip(leaf.split([a * b for a, b in shapes]), shapes, strict=True))
    values, activation = torch.tensor(inputs).T, torch.relu if network._relu else torch.tanh
    for depth in range(0, len(parts), 2):
        values = parts[depth] @ (activation(values) if depth else values) + parts[depth + 1]
    if network._basis is not None:
        values = torch.tensor(network._basis @ np.eye(len(values), dtype=np.float32)) @ values
    return leaf, values, spare


@pytest.mark.parametrize("choices", [[5], [12, 2, 3, 2, 1], [300, 2]])
def test_the_categorical_gradient_is_autograds(choices):
    rng = np.random.default_rng(0)
    policy = shaken(Categorical([3, 6, 4], choices, rng), rng)
    inputs, weights = rng.standard_normal((STEPS, 3), np.float32), rng.standard_normal(STEPS, np.float32)
    masks, starts = rng.random((STEPS, sum(choices))) < 0.7, np.cumsum(choices) - choices
    masks[:, starts] = True
    drawn, played = policy.draw(inputs, masks, policy.noise(rng, 1, STEPS)[0])
    assert np.take_along_axis(masks, played + starts, axis=1).all()
    ours = policy.log_probabilities(inputs, masks, drawn)
    policy.backward(weights, 3.0)

    leaf, outputs, _ = in_torch(policy.network, inputs)
    logits = outputs[policy._rows.argsort()].T.masked_fill(torch.tensor(~masks), -1e9)
    laws = [torch.distributions.Categorical(logits=part) for part in logits.split(choices, 1)]
    theirs = sum(law.log_prob(torch.tensor(column)) for law, column in zip(laws, played.T, strict=True))
    bonus = sum(law.entropy() for law in laws)
    for law, allowed in zip(laws, torch.tensor(masks).split(choices, 1), strict=True):
        bonus = bonus + (law.logits * allowed).sum(1) / allowed.sum(1)
    (-theirs @ torch.tensor(weights) - 3.0 * bonus.mean()).backward()
    assert ours == pytest.approx(theirs.detach().numpy(), abs=1e-4)
    assert policy.network.gradient == pytest.approx(leaf.grad.numpy(), abs=1e-3)


@pytest.mark.parametrize("relu", [False, True])
def test_the_gaussian_gradient_is_autograds(relu):
    rng = np.random.default_rng(0)
    policy = shaken(Gaussian([3, 6], 2, -1.0, rng, relu), rng)
    inputs, weights = rng.standard_normal((STEPS, 3), np.float32), rng.standard_normal(STEPS, np.float32)
    drawn, _ = policy.draw(inputs, None, policy.noise(rng, 1, STEPS)[0])
    policy.log_probabilities(inputs, None, drawn)
    policy.backward(weights, 3.0)

    leaf, means, log_std = in_torch(policy.network, inputs)
    law = torch.distributions.Normal(means, log_std.exp())
    pull = policies._PULL / 2 * (means.abs() - 1).relu().square().sum(0).mean()
    (
        pull - law.log_prob(torch.tensor(drawn)).sum(0) @ torch.tensor(weights) - 3.0 * law.entropy().sum(0).mean()
    ).backward()
    assert pull > 0
    assert policy.network.gradient == pytest.approx(leaf.grad.numpy(), abs=1e-3)


def test_draws_follow_the_probabilities():
    rng, count = np.random.default_rng(0), 20_000
    policy, inputs = shaken(Categorical([1], [4], rng), rng), np.ones((count, 1), np.float32)
    shares = np.bincount(policy.draw(inputs, None, policy.noise(rng, 1, count)[0])[1][:, 0]) / count
    chances = np.exp(policy.log_probabilities(inputs[:4], None, np.arange(4)[None]))
    assert (abs(shares - chances) < 4 * np.sqrt(chances * (1 - chances) / count)).all()


def test_advantages_stop_at_an_episodes_end_and_look_past_a_cut():
    rng, market = np.random.default_rng(0), resolve("admission", {"slots": 7, "actions": "continuous"}).market
    critic = Mlp([2, 4, 1], 1.0, rng)
    rollout = Collector(Lanes(market, 3), None, 6, 0).play(Gaussian([2], 3, 0.0, rng), 21, rng)
    assert rollout.ended.argmax(axis=0).tolist() == [6, 1, 3]
    assert np.argwhere(rollout.cut).tolist() == [[1, 1], [3, 2]]

    values, last = np.array([critic(inputs)[0] for inputs in rollout.inputs]), critic(rollout.cut_inputs)[0].tolist()
    expected, carried = np.zeros((21, 3)), np.zeros(3)
    for t in reversed(range(21)):
        for lane in reversed(range(3)):
            goes_on = not rollout.ended[t, lane]
            later = last.pop() if rollout.cut[t, lane] else values[t + 1, lane] * goes_on
            error = rollout.rewards[t, lane] + 0.9 * later - values[t, lane]
            expected[t, lane] = carried[lane] = error + 0.9 * 0.8 * carried[lane] * goes_on
    advantages, targets = estimate(critic, rollout, rollout.rewards, 0.9, 0.8)
    assert advantages == pytest.approx(expected.ravel(), abs=1e-5)
    assert targets == pytest.approx((expected + values[:-1]).ravel(), abs=1e-5)


def test_the_restored_agent_plays_the_trained_policys_likeliest_allowed_action():
    rng, market = np.random.default_rng(0), resolve("multichannel-wide").market
    layout, lanes = market.layout, Lanes(market, 64)
    sizes = [len(layout.levels), 32]
    policy = shaken(Categorical(sizes, layout.choices.astype(int).tolist(), rng), rng)
    agent = LEARNERS["ppo"].agent(layout, settings(thermometer=0), _weights(policy, Mlp([*sizes, 1], 1.0, rng)))
    observations = lanes.reset(range(64))
    for _ in range(5):
        likeliest = policy.draw(observations, lanes.masks(), np.float32(0))[1]
        assert np.array_equal(agent.act(observations, lanes.masks()), likeliest)
        observations = lanes.step(likeliest).observations


def test_long_episodes_get_fewer_lanes_unless_their_number_is_given():
    assert _rollout_shape(settings(), 16, 1000) == (256, 16)
    assert _rollout_shape(settings(), 16, 11_520) == (64, 64)
    assert _rollout_shape(settings(lanes=256), 16, 11_520) == (256, 16)


@pytest.mark.parametrize("clip", [None, 0.3])
def test_the_value_loss_has_the_gradient_of_stable_baselines3s(clip):
    values, before, targets = np.random.default_rng(0).normal(0, 0.4, (3, STEPS))
    options = LeanOptions.parse(settings(vf_coef=0.7, clip_range_vf=clip).algorithm)
    leaf, old = torch.tensor(values, requires_grad=True), torch.tensor(before)
    predicted = old + (leaf - old).clamp(-clip, clip) if clip else leaf
    (0.7 * torch.nn.functional.mse_loss(torch.tensor(targets), predicted)).backward()
    assert value_slopes(values, targets, targets - before, options) == pytest.approx(leaf.grad.numpy())


def weights_after(**options):
    trained = fit(resolve("spot-light"), "ppo", {"steps": 2048} | options, 0, silently)
    assert trained.record.settings["lean"]
    trained.agent(resolve("spot-light").market.layout)  # They fit the network that the settings describe.
    return np.concatenate([values.ravel() for values in trained.weights.values()]).tolist()


def test_spelling_out_stable_baselines3s_defaults_changes_nothing():
    ours = default_settings()["ppo"].keys() | {"self", "policy", "env", "seed", "device", "tensorboard_log", "verbose"}
    parameters = inspect.signature(PPO.__init__).parameters
    defaults = {name: one.default for name, one in parameters.items() if name not in ours and name[0] != "_"}
    assert defaults["vf_coef"] == 0.5
    assert weights_after(**defaults) == weights_after() == weights_after(policy_kwargs={"net_arch": [32]}, hidden=[5])


@pytest.mark.parametrize(
    "option",
    [
        {"vf_coef": 0.1},
        {"max_grad_norm": 0.01},
        {"normalize_advantage": False},
        {"target_kl": 1e-6},
        {"clip_range_vf": 0.001},
        {"activation": "relu"},
        {"policy_kwargs": {"net_arch": {"pi": [8, 4], "vf": []}}},
    ],
    ids=str,
)
def test_each_common_option_takes_effect_without_a_change_of_trainer(option):
    assert weights_after(**option) != weights_after()


@pytest.mark.parametrize("option", [{"n_steps": 2**21}, {"starts": 2}, {"policy_kwargs": {"ortho_init": False}}])
def test_a_setting_that_it_lacks_is_left_to_stable_baselines3_and_named(option):
    layout, (name,) = resolve("spot-light").market.layout, option
    assert settings().lean and not LEARNERS["ppo"].notes(layout, settings())
    assert not settings(**option).lean and f"{name}=" in LEARNERS["ppo"].notes(layout, settings(**option))[0]


@pytest.mark.parametrize(("learner", "option"), [("ppo", {"stagger": 5}), ("q-learning-paper", {"tiles": True})])
def test_a_change_of_trainer_is_noted_when_the_agent_is_trained_and_whenever_it_is_scored(tmp_path, learner, option):
    notes = train("spot-light", learner, tmp_path / "changed", steps=512, options=option)["notes"]
    assert len(notes) == 1 and evaluate("spot-light", tmp_path / "changed", episodes=2)["notes"] == notes
    assert "notes" not in train("spot-light", learner, tmp_path / "usual", steps=512)


def test_other_learners_refuse_to_be_lean():
    with pytest.raises(SpectrumError, match="lean=true is a setting of ppo"):
        LEARNERS["a2c"].parse(default_settings()["a2c"] | {"lean": True})
