import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from spectrum_agents import make_sb3_env
from spectrum_agents.catalogue import LEARNERS, default_settings
from spectrum_agents.q_learning.table import OnlineQ
from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments import evaluate, train
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.scoring.curves import LearningCurve
from spectrum_experiments.tasks.scenario import resolve

SMALL = {"channels": 4, "primary_rate": 1.0, "penalty": 20.0, "price_levels": 11}
DEEP = [name for name, learner in LEARNERS.items() if learner.deep]


def brief(name):
    if name == "deep-q":
        return {"steps": 4096, "batch_size": 32}
    rollout = {"learning_starts": 128} if name in ("dqn", "sac", "td3") else {"n_steps": 16}
    return {"steps": 512, "lanes": 16} | rollout | ({} if name == "a2c" else {"batch_size": 128})


def test_a_plain_q_table_finds_the_optimum_of_a_small_cell():
    options = {"steps": 5_000_000, "step_scale": 20, "step_offset": 20, "per_pair_steps": True, "averaging": 0.6}
    found = evaluate("spot-light", "q-learning-paper", arguments=SMALL, options=options, seed=100, episodes=4)
    assert found["exact_score"] > 0.98


@pytest.mark.slow
def test_q_learning_on_tiles_comes_near_it():
    found = evaluate("spot-light", "q-learning", arguments=SMALL, options={"steps": 5_000_000}, seed=100, episodes=4)
    assert found["exact_score"] > 0.97


def test_ppo_beats_every_fixed_price():
    options = {"steps": 400_000, "n_steps": 16, "gamma": 0.98}
    found = evaluate("spot-light", "ppo", arguments=SMALL, options=options, seed=100, episodes=4)
    assert found["exact"] > evaluate("spot-light", "static", arguments=SMALL, episodes=4)["exact"]


def test_the_papers_step_size_is_followed():
    layout = resolve("spot-light", SMALL).market.layout
    learner = LEARNERS["q-learning-paper"]
    agent = OnlineQ(layout, learner.parse(fit(resolve("spot-light"), "q-learning-paper", {}, 0, silently)[0].settings))
    agent.reset(layout.observation_space, layout.action_space, 1, 0)
    action = agent.act(np.zeros((1, 1)), None)[0]
    agent.observe(np.ones((1, 1)), np.array([8.0]), {})
    agent.act(np.ones((1, 1)), None)
    assert agent.values(0)[0, action] == pytest.approx(8.0 * 5000 / 10_001)


@pytest.mark.parametrize("name", ["q-learning", *DEEP])
def test_a_seed_fixes_training_with_or_without_a_curve(name):
    options = brief(name) if name in DEEP else {"steps": 5000}
    scenario, curve = resolve("admission-peaks", {"price_levels": 4}), LearningCurve(0)
    first = fit(scenario, name, options, 1, silently, curve.add)
    again, other = (fit(scenario, name, options, seed, silently) for seed in (1, 2))
    assert all(np.array_equal(values, again.weights[key]) for key, values in first.weights.items())
    assert not all(np.array_equal(values, other.weights[key]) for key, values in first.weights.items())
    assert curve.scores and all(steps <= first.record.steps and score <= 1 for steps, score in curve.scores)


@pytest.mark.parametrize(
    ("name", "options", "uncounted"), [("ppo", {}, 0), ("a2c", {}, 0), ("a2c", {"stagger": 5}, 80)]
)
def test_the_task_counts_the_steps_learned_from_even_where_a_rollout_passes_the_budget(
    monkeypatch, name, options, uncounted
):
    played, advance = [], Lanes.advance
    monkeypatch.setattr(Lanes, "advance", lambda lanes, actions: played.append(lanes.count) or advance(lanes, actions))
    record = fit(resolve("spot-light"), name, brief(name) | options | {"steps": 300}, 0, silently).record
    assert record.steps == sum(played) - uncounted == 512


def test_the_names_that_copies_of_released_learners_import():
    from spectrum_agents.cell_multipliers import CellMultipliers
    from spectrum_agents.learner import SavableAgent, Settings, Task, TaskLearner, checkpoint_steps

    assert isinstance(LEARNERS["model-based"], TaskLearner) and checkpoint_steps(32) == list(range(2, 32, 2))
    assert all(isinstance(kind, type) for kind in (CellMultipliers, SavableAgent, Settings, Task))


@pytest.mark.slow
def test_saved_agents_score_the_same_in_a_new_process(tmp_path):
    expected = {}
    for name in ["q-learning", *DEEP]:
        options = brief(name) if name in DEEP else {"steps": 5000}
        task = "admission" if name == "recurrent-ppo" else "spot-light"
        train(task, name, tmp_path / name, options=options, seed=3)
        expected[name] = [task, evaluate(task, name, options=options, seed=3, episodes=2)["value"]]
        assert sorted(file.name for file in (tmp_path / name).iterdir()) == ["agent.json", "weights.npz"]
    code = f"""
import json
from spectrum_experiments import evaluate
print(json.dumps({{n: [t, evaluate(t, "./" + n, seed=3, episodes=2)["value"]] for n, (t, _) in {expected}.items()}}))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == expected


@pytest.fixture
def saved(tmp_path):
    train("spot-light", "q-learning", tmp_path / "agent", steps=1000)
    return tmp_path / "agent"


@pytest.mark.parametrize(
    ("file", "damage", "message"),
    [
        ("agent.json", lambda data: data[:50], "cut short"),
        ("agent.json", lambda data: data.replace(b'"version": 1', b'"version": 2'), "version 2.*upgrade"),
        ("agent.json", lambda data: b"[]", "not a spectrum-gym-agent file"),
        ("weights.npz", lambda data: data[:200], "cannot read .*weights.npz"),
    ],
)
def test_a_damaged_folder_gets_a_clear_error(saved, file, damage, message):
    (saved / file).write_bytes(damage((saved / file).read_bytes()))
    with pytest.raises(SpectrumError, match=message):
        evaluate("spot-light", saved)


def test_weights_are_never_unpickled(saved):
    np.savez(saved / "weights.npz", values=np.array([{}], object))
    with pytest.raises(SpectrumError, match="allow_pickle"):
        evaluate("spot-light", saved)


def test_train_keeps_other_work(saved):
    before = (saved / "agent.json").read_text()
    with pytest.raises(SpectrumError, match="already holds an agent"):
        train("spot-light", "q-learning", saved, steps=2000)
    assert (saved / "agent.json").read_text() == before
    assert train("spot-light", "q-learning", saved, steps=2000, overwrite=True)["steps"] == 2000


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pop", {}, "did you mean 'ppo'"),
        ("ppo", {"gama": 0.9}, "did you mean 'gamma'"),
        ("q-learning", {"exploration": 2}, "exploration=2"),
        ("sac", {"arguments": {"actions": "discrete"}}, "sac does not suit"),
    ],
)
def test_bad_settings_are_refused_before_training(tmp_path, name, options, message):
    with pytest.raises(SpectrumError, match=message):
        train("spot-light", name, tmp_path / "out", options=options)
    assert not (tmp_path / "out").exists()


def test_the_adapter_answers_what_stable_baselines3_asks():
    env = make_sb3_env("Spectrum/SpotPricing-v0", 2, seed=0)
    env.reset()
    assert env.get_attr("render_mode") == [None, None]
    assert np.shape(env.env_method("action_masks")) == (2, 42)
    with pytest.raises(AttributeError, match="nonsense"):
        env.get_attr("nonsense")


def test_staggered_lanes_start_all_over_the_episode():
    from spectrum_agents.sb3.training import _Staggered

    env = make_sb3_env("Spectrum/admission-v0", 4, seed=0)
    assert _Staggered(env, env.lanes, 100, 0).reset()[:, 0] == pytest.approx([0.99, 0.74, 0.49, 0.24])


@pytest.mark.parametrize(("steps", "lanes", "epochs"), [(2**17, 64, 4), (2**21, 256, 2)])
def test_ppo_fits_its_lanes_and_batch_to_the_budget(steps, lanes, epochs):
    settings = LEARNERS["ppo"].parse(default_settings()["ppo"] | {"steps": steps})
    rollout = settings.lanes * settings.algorithm["n_steps"]
    assert (settings.lanes, settings.algorithm["n_epochs"]) == (lanes, epochs)
    assert steps % rollout == 0 and rollout == 2 * settings.algorithm["batch_size"]


def test_ppo_default_learns_the_weights_of_stock_ppo():
    from stable_baselines3 import PPO

    ours = fit(resolve("spot-light", SMALL), "ppo-default", {"steps": 256, "n_steps": 32}, 5, silently)
    env = make_sb3_env("Spectrum/spot-light-v0", 4, **SMALL)
    stock = PPO("MlpPolicy", env, n_steps=32, seed=5)
    env.seed(lane_seeds(5, Purpose.TRAINING, 1)[0])
    weights = stock.learn(256).policy.state_dict()
    assert weights.keys() == ours.weights.keys()
    assert all(np.allclose(weights[key], values, atol=1e-6) for key, values in ours.weights.items())
    assert LEARNERS["ppo-default"].parse(default_settings()["ppo-default"]).algorithm == {}


def test_narrowing_noise_brings_ppo_to_the_edge_of_a_cliff():
    options = {"steps": 2**15, "lanes": 128, "n_steps": 2, "batch_size": 256}
    narrow, wide = (
        evaluate("tiered", "ppo", options=options | {"final_std": std}, seed=100, episodes=2)["exact_score"]
        for std in (0.003, 0)
    )
    assert narrow > wide


def test_restarts_go_on_from_the_start_that_earned_most():
    from stable_baselines3 import PPO

    from spectrum_agents.sb3.gaussian import Restarts

    env = make_sb3_env("Spectrum/tiered-v0")
    model, means = PPO("MlpPolicy", env, seed=0), []
    restarts = Restarts(model.policy, env, 4, 8)
    restarts.init_callback(model)
    for model.num_timesteps, reward in enumerate([1.0, 2.0, 5.0, 3.0, 9.0, 0.0]):
        restarts.on_rollout_start()
        means.append(tuple(model.policy.action_net.bias.tolist()))
        env.latest = SimpleNamespace(rewards=np.array([reward]))
        restarts.on_step()
    assert len(set(means)) == 4 and means[2] == means[4] == means[5]
