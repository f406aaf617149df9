"""An agent from `load_agent`, played by hand, is the one that `evaluate` scores."""

import gymnasium as gym
import numpy as np
import pytest

from spectrum_envs import Agent, SpectrumError
from spectrum_experiments import evaluate, finite_model, load_agent, train

SMALL = {"channels": 4, "primary_rate": 1.5, "penalty": 20.0, "price_levels": 11}
SPOT = "Spectrum/SpotPricing-v0"


def values_by_hand(agent, env, steps=3000):
    observations, total = env.reset(seed=0)[0], np.zeros(env.num_envs)
    for step in range(steps + 200):
        masks = None if isinstance(env.single_action_space, gym.spaces.Box) else env.action_masks()
        observations, rewards, _, _, info = env.step(agent.act(observations, masks))
        agent.observe(observations, rewards, info)
        total += rewards * (step >= 200)
    return total / steps * env.market.layout.rate


@pytest.mark.parametrize("form", ["folder", "continuous folder", "function", "baseline"])
def test_it_earns_by_hand_what_it_scores(tmp_path, agrees, form):
    agent = {"function": lambda seen: 8 if seen[0] < 0.6 else 11, "baseline": "random"}.get(form, tmp_path)
    if "folder" in form:
        face = {"arguments": {"actions": "continuous"}} if "continuous" in form else {}
        train(SPOT, "policy-search", tmp_path, arguments=SMALL, options=face, steps=2**15)
    loaded, scored = load_agent(SPOT, agent, arguments=SMALL), evaluate(SPOT, agent, arguments=SMALL, episodes=2)
    env = gym.make_vec(SPOT, 16, max_episode_steps=-1, **SMALL | loaded.face)
    assert isinstance(loaded, Agent) and evaluate(SPOT, loaded, arguments=SMALL, episodes=2)["exact"] == scored["exact"]
    loaded.reset(env.single_observation_space, env.single_action_space, 16, 0)
    agrees(values_by_hand(loaded, env), scored["exact"])


@pytest.mark.parametrize("face", ["discrete", "continuous"])
def test_a_baseline_plays_any_face_and_stays_given_the_model(agrees, face):
    env = gym.make_vec(SPOT, 16, max_episode_steps=-1, **SMALL, actions=face)
    loaded = load_agent(SPOT, "optimal", arguments=SMALL)
    loaded.follow(env)
    agrees(values_by_hand(loaded, env), evaluate(SPOT, "optimal", arguments=SMALL | {"actions": face})["exact"])
    assert loaded.face == {} and evaluate(SPOT, loaded, arguments=SMALL, episodes=2)["informed"]


def test_misuse_is_refused_with_the_remedy():
    loaded, env = load_agent(SPOT, lambda observation: 0), gym.make(SPOT)
    with pytest.raises(SpectrumError, match="reset"):
        loaded.act(np.zeros((1, 1)), None)
    with pytest.raises(SpectrumError, match="reset"):
        loaded.observe(np.zeros((1, 1)), [0.0], {})
    with pytest.raises(SpectrumError, match="sizes"):
        loaded.follow(gym.make(SPOT, channels=50))
    with pytest.raises(SpectrumError, match=r"agent\.face"):
        loaded.follow(gym.make(SPOT, actions="continuous"))
    with pytest.raises(SpectrumError, match=r"gym\.make"):
        loaded.follow(gym.make("CartPole-v1"))
    loaded.follow(env)
    with pytest.raises(SpectrumError, match="shape"):
        loaded.act(env.reset()[0], None)
    with pytest.raises(SpectrumError, match="env=env"):
        load_agent("spot-bursts", "threshold").reset(env.observation_space, env.action_space, 1, 0)
    with pytest.raises(SpectrumError, match="HotSpot"):
        evaluate("hotspot-small", loaded)


@pytest.mark.parametrize(
    ("task", "arguments", "discount"),
    [(SPOT, SMALL, 0.9), ("hotspot-small", {"max_dropping": 0.1}, 0.99), ("admission-fixed-prices", {"slots": 5}, 0.5)],
)
def test_a_models_values_and_costs_are_those_of_its_arrays(task, arguments, discount):
    model = finite_model(task, arguments)
    policy = np.random.default_rng(0).random(model.masks.shape) * model.masks
    policy /= policy.sum(axis=1, keepdims=True)
    moves = np.einsum("sa,sat->st", policy, model.transitions.toarray().reshape(*policy.shape, -1))
    rewards, costs = (policy * model.rewards).sum(axis=1), np.einsum("sa,sak->sk", policy, model.costs)
    values = np.linalg.solve(np.eye(len(moves)) - discount * moves, rewards)
    assert model.value(policy, discount=discount) == pytest.approx(model.start @ values)
    assert model.value(policy, discount=0) == pytest.approx(model.start @ rewards)
    assert model.mean_costs(policy) == pytest.approx(model.start @ np.linalg.matrix_power(moves, 10_000) @ costs)
    for own in (policy, policy.argmax(axis=1)):
        scored = evaluate(task, model.agent(own), arguments=arguments, episodes=2)
        assert scored["exact"] == pytest.approx(model.value(own))


@pytest.mark.parametrize("discount", [1, -0.1, 1.5, float("nan"), "0.9", True])
def test_a_discount_with_no_value_is_refused(discount):
    with pytest.raises(SpectrumError, match="discount="):
        finite_model(SPOT, SMALL).value(np.zeros(5), discount=discount)


def test_an_episodic_model_takes_a_discount_of_one():
    model = finite_model("admission-fixed-prices", {"slots": 5})
    best = model.action_values.argmax(axis=1)
    assert model.value(best, discount=1) == pytest.approx(model.value(best, 0.999999999))
