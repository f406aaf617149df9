"""Developing a learner in this process: `make_task`, checkpoints, and `train` on a function."""

import json
import random
import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from spectrum_agents.catalogue import LEARNERS, default_settings
from spectrum_agents.learner import MAX_CHECKPOINTS, SavableAgent, Settings, Task, TaskLearner, checkpoint_steps
from spectrum_baselines import make_baseline
from spectrum_envs import Agent, SpectrumError
from spectrum_experiments import evaluate, finite_model, list_scenarios, make_task, train
from spectrum_experiments.players.metered import TrainingTask
from spectrum_experiments.scoring import simulation

PEAKS = "admission-peaks"
SMALL = {"channels": 4, "primary_rate": 1.0, "penalty": 20.0, "price_levels": 6}


def play(task, steps=10, **face):
    env = task.make(**face)
    env.reset()
    return [env.step(env.action_space.sample())[0].tolist() for _ in range(steps)]


def test_a_task_describes_its_envs():
    task, env = make_task("hotspot-strict", steps=100), gym.make("Spectrum/hotspot-strict-v0").unwrapped
    assert (task.observation_space, task.action_space) == (env.observation_space, env.action_space)
    assert (task.feature_names, task.constraints, task.faces) == (env.feature_names, env.constraints, {})
    assert (task.max_episode_steps, task.continuing, task.cells, task.context_size) == (1000, True, 1, 0)
    positions = np.array(play(task, 50)) * (np.array(task.feature_sizes) - 1)
    assert np.allclose(positions, positions.round(), atol=1e-5) and task.steps_taken == 50
    episodic = make_task("admission")
    assert (episodic.continuing, episodic.rate, episodic.max_episode_steps) == (False, 100, 0)


def test_the_task_has_and_documents_all_that_built_in_learners_may_read():
    task = make_task("spot-light")
    assert all(hasattr(task, name) and f"\n        {name}: " in TrainingTask.__doc__ for name in Task.__annotations__)
    assert {name for name in dir(task) if name[0] != "_"} == {
        name for name in [*dir(Task), *Task.__annotations__] if name[0] != "_"
    }


def test_another_face_shares_the_count_and_is_the_one_reported():
    task = make_task("spot-light", steps=100)
    assert task.faces == {"discrete": gym.spaces.Discrete(42), "continuous": gym.spaces.Box(-1, 1, (1,))}
    coarse = task.with_face(price_levels=5)
    assert coarse.action_space == coarse.faces["discrete"] == coarse.make_vec(2).single_action_space
    assert coarse.action_space != task.action_space
    play(coarse)
    assert (task.steps_taken, task.face) == (10, {"price_levels": 5})
    with pytest.raises(SpectrumError, match="two faces"):
        play(task)
    assert make_task("spot-light", arguments={"actions": "continuous"}).faces == {}


def test_a_fleets_task_counts_its_training_cells_and_context():
    fleet = {"cells": [{"penalty": 10}, {"penalty": 20}, {"penalty": 30}], "test": {"cells": [{"penalty": 15}]}}
    shown, hidden = (
        make_task("spot-light", arguments={"fleet": fleet | {"context": c}}) for c in ("visible", "hidden")
    )
    assert (shown.cells, shown.context_size, hidden.cells, hidden.context_size) == (3, 1, 3, 0)


def test_make_task_plays_the_episodes_of_a_job_and_writes_nothing(outside):
    seen = []
    train(PEAKS, lambda task, seed: seen.append(play(task, 20)) or "idle", seed=7)
    same, other = (play(make_task(PEAKS, seed=seed), 20) for seed in (7, 8))
    assert seen[0] == same != other and not list(outside.iterdir())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"steps": -1}, "steps=-1"), ({"seed": -1}, "seed=-1"), ({"on_checkpoint": []}, "on_checkpoint=")],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(SpectrumError, match=message):
        make_task("spot-light", **keywords)


def test_a_curve_has_the_exact_score_of_the_agent_as_it_was():
    few, prices = {"price_levels": 4}, (2, 16, 19)

    def learn(task, seed):
        features, choices = len(task.feature_names), int(task.action_space.n)
        module = torch.nn.Linear(features, choices)
        for price in prices:
            play(task)
            module.load_state_dict({"weight": torch.zeros(choices, features), "bias": torch.eye(choices)[price]})
            assert price == prices[-1] or task.checkpoint(module) is None
        return module

    found = train(PEAKS, learn, arguments=few)
    scores = [
        evaluate(PEAKS, lambda _, mask, a=a: a if mask[a] else mask.argmax(), arguments=few, episodes=2)["exact_score"]
        for a in prices
    ]
    assert np.allclose(found["score_curve"], list(zip((10, 20, 30), scores, strict=True))) and len(set(scores)) == 3
    assert (found["steps"], found["metered"], found["exact_score"]) == (30, True, pytest.approx(scores[-1]))


def test_a_checkpoint_that_draws_its_actions_is_simulated_and_not_tabulated():
    class Coin(Agent):
        stationary = True

        def act(self, observations, masks):
            return (np.random.random(masks.shape) * masks).argmax(axis=1)

    scores = []
    make_task(PEAKS, on_checkpoint=lambda _, score: scores.append(score)).checkpoint(Coin())
    assert scores == [pytest.approx(evaluate(PEAKS, "random")["exact_score"], abs=0.02)]


class Restless(Agent):
    """Acting changes its memory, its own generator and all the global ones."""

    def __init__(self):
        self.rng, self.calls = np.random.default_rng(0), 0

    def act(self, observations, masks):
        self.calls += 1
        return np.full(len(observations), int(self.draw() * 1000) % 2)

    def draw(self):
        return self.rng.random() + random.random() + np.random.random() + float(torch.rand(())) + self.calls


@pytest.mark.parametrize("as_function", [False, True])
def test_checkpoints_change_neither_training_nor_the_final_score(as_function):
    def learn(task, seed, checkpoints, draws):
        agent = Restless()
        for _ in range(2):
            draws += [play(task), agent.draw()]
            if checkpoints:
                task.checkpoint((lambda seen: agent.act([seen], None)[0]) if as_function else agent)
        draws.append(agent.draw())
        return "random"

    plain, checked = [], []
    first = train(PEAKS, learn, options={"checkpoints": False, "draws": plain})
    second = train(PEAKS, learn, options={"checkpoints": True, "draws": checked})
    assert plain == checked and first["value"] == second["value"] and second["metered"]
    assert first["score_curve"] == [] and [steps for steps, _ in second["score_curve"]] == [10, 20]


@pytest.mark.slow
def test_checkpoints_leave_a_stable_baselines3_model_to_learn_the_same():
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    def learn(task, seed, checkpoints, weights):
        model = PPO("MlpPolicy", VecNormalize(task.make_sb3(4)), n_steps=16, seed=seed)
        for _ in range(3):
            model.learn(64, reset_num_timesteps=False)
            if checkpoints:
                task.checkpoint(model)
        weights.append(model.policy.parameters_to_vector())
        return model

    weights = []
    found = [train(PEAKS, learn, options={"checkpoints": c, "weights": weights}) for c in (False, True)]
    assert np.array_equal(*weights) and found[0]["score"] == found[1]["score"] and len(found[1]["score_curve"]) == 3


def test_checkpoints_are_limited_and_must_be_agents_that_can_be_copied():
    task = make_task("spot-light", steps=1000)
    for _ in range(MAX_CHECKPOINTS):
        task.checkpoint("idle")
    with pytest.raises(SpectrumError, match=r"at most 100 checkpoints.*once in every 10 steps"):
        task.checkpoint("idle")
    task, event = make_task("spot-light"), threading.local()
    with pytest.raises(SpectrumError, match="given None"):
        task.checkpoint(None)
    with pytest.raises(SpectrumError, match="pass a function of the observation"):
        task.checkpoint(42)
    with pytest.raises(SpectrumError, match="cannot copy the agent"):
        task.checkpoint(lambda observation: event and 0)


def test_a_checkpoint_gives_no_free_steps():
    task = make_task("spot-light", steps=100, on_checkpoint=print)
    env = task.make()
    env.reset()
    with pytest.raises(SpectrumError, match="cannot play the task's envs"):
        task.checkpoint(lambda observation: env.step(0) and 0)
    assert task.steps_taken == 0


def test_train_runs_a_files_function_here_and_lets_its_exception_through(outside):
    Path("lab.py").write_text("def learn(task, seed, fail=False):\n    assert not fail\n    return lambda seen: 3\n")
    assert train(PEAKS, "lab.py:learn")["agent"] == "lab.py:learn"
    with pytest.raises(AssertionError) as caught:
        train(PEAKS, "lab.py:learn", options={"fail": True})
    assert caught.traceback[-1].name == "learn"
    for agent, options, message in [
        ("lab.py:learn", {"gamma": 1}, "cannot take {'gamma': 1}"),
        ("lab.py", {}, "lab.py:NAME"),
        ("ppo", {}, "pass --out"),
        (lambda observation: 0, {}, r"function of \(task, seed\)"),
    ]:
        with pytest.raises(SpectrumError, match=message):
            train(PEAKS, agent, options=options)


def test_train_saves_a_functions_agent_with_its_face_in_place_of_an_earlier_one(outside):
    def learn(task, seed):
        play(task, actions="continuous")
        action = np.full(task.faces["continuous"].shape, -0.5)
        return lambda seen: action

    train(PEAKS, "constant", "run", steps=0)
    found = train(PEAKS, learn, "run", overwrite=True)
    assert evaluate(PEAKS, found["saved"], episodes=2)["exact"] == found["exact"]
    with pytest.raises(SpectrumError, match=r"can run code: pass run.agent\.pkl"):
        evaluate(PEAKS, "./run")


@pytest.mark.slow
def test_a_brief_score_leaves_no_mark_on_a_later_full_one():
    def value(seed):
        return evaluate("spot-light", "random", arguments=SMALL, seed=seed, episodes=64)["value"]

    before = value(171)
    simulation._IDLE_NOISE.clear()
    task = make_task("spot-light", arguments=SMALL, seed=171, on_checkpoint=lambda *_: None)
    task.checkpoint(Restless())
    assert value(171) == before


@pytest.mark.parametrize(
    ("ask", "informed"),
    [
        (lambda task: make_baseline("optimal", task.make()), True),
        (lambda task: finite_model(PEAKS, arguments={"price_levels": 4}), True),
        (lambda task: make_baseline("random", task.make()), False),
        (lambda task: task.checkpoint("optimal"), False),
    ],
)
def test_a_learner_that_asks_for_the_model_is_marked_as_given_it(ask, informed):
    found = train(PEAKS, lambda task, seed: [ask(task), "idle"][1], arguments={"price_levels": 4})
    assert found["informed"] == informed == any("Given the model" in note for note in found["notes"])


class Level(SavableAgent):
    stationary = True

    def __init__(self, weights):
        self.weights = dict(weights)

    def act(self, observations, masks):
        return np.tile(self.weights["level"], (len(observations), 1))


class Climber(TaskLearner):
    """Raises its price in place, so a checkpoint that kept the array would show the last price."""

    def fits(self, layout):
        return not layout.mask_size

    def parse(self, settings):
        return Settings.parse(settings)

    def learn(self, task, settings, seed):
        agent = Level({"level": np.zeros(task.action_space.shape)})
        for mark in checkpoint_steps(task.steps):
            play(task, mark - task.steps_taken)
            task.checkpoint(agent)
            agent.weights["level"] += 0.02
        play(task, task.steps - task.steps_taken)
        return agent

    def agent(self, layout, settings, weights):
        return Level(weights)


def test_a_built_in_learner_trains_from_a_task_alone_and_is_saved_with_its_curve(tmp_path, monkeypatch):
    monkeypatch.setitem(LEARNERS, "climber", Climber())
    monkeypatch.setitem(default_settings(), "climber", {"steps": 32})
    record = train(PEAKS, "climber", tmp_path)
    assert record.items() > json.loads((tmp_path / "agent.json").read_text()).items()
    assert (record["steps"], record["arguments"]["actions"]) == (32, "continuous")
    shape = make_task(PEAKS).faces["continuous"].shape
    steps, values = zip(*record["curve"], strict=True)
    first = evaluate(PEAKS, lambda _: np.zeros(shape), arguments={"actions": "continuous"}, episodes=2)["exact"]
    last = evaluate(PEAKS, tmp_path, episodes=2)["exact"]
    assert steps == tuple(range(2, 33, 2)) and (values[0], values[-1]) == pytest.approx((first, last))


def test_list_shows_spaces_constraints_and_benchmarks():
    (strict,), (light,) = list_scenarios("hotspot-strict").values(), list_scenarios("spot-light").values()
    assert (strict["action_space"], len(strict["constraints"]), strict["faces"]) == ("Discrete(19)", 6, {})
    assert "benchmark" in strict["benchmarks"] and light["benchmarks"] == light["constraints"] == []
    assert light["faces"]["discrete"] == light["action_space"] == "Discrete(42)"
