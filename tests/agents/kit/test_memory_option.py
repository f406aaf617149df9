import numpy as np
import pytest

from spectrum_agents.kit.memory import Standardised
from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_experiments import evaluate, train
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import resolve

BRIEF = {
    "q-learning": {"memory": True, "steps": 4096},
    "deep-q": {"memory": True, "steps": 4096, "batch_size": 32},
    "ppo-memory": {"steps": 4096},
}


def test_the_running_means_are_stretched_over_the_unit_interval():
    market, rng = resolve("spot-bursts").market, np.random.default_rng(0)
    lanes, recall, shown = Lanes(market, 64), Standardised(market.layout, 0, learns=True), []
    lanes.reset(range(64)), recall.clear(64)
    for _ in range(800):
        actions = rng.integers(42, size=64)
        step = lanes.step(actions)
        recall.note(actions, step.rewards, step.observations)
        shown.append(recall(step.observations))
    means = np.array(shown[-200:])[..., 2:].reshape(200 * 64, -1)
    assert means.min() >= 0 and means.max() <= 1
    assert (abs(means.mean(axis=0) - 0.5) < 0.2).all() and (means.std(axis=0) > 0.08).all()


@pytest.mark.parametrize("name", BRIEF)
@pytest.mark.parametrize("task", ["hotspot-strict", "admission-bursts"])
def test_an_agent_with_memory_is_saved_whole_and_has_a_curve(name, task, tmp_path):
    result = train(task, name, tmp_path, options=BRIEF[name], seed=100)
    assert result["steps"] <= 4096 and len(result["curve"]) > 1
    arguments = {"seed": 100, "episodes": 2}
    fresh, saved = evaluate(task, name, options=BRIEF[name], **arguments), evaluate(task, tmp_path, **arguments)
    assert fresh["value"] == saved["value"] and saved["exact"] is None


@pytest.mark.parametrize("name", BRIEF)
def test_saved_memory_suits_only_its_own_features(name):
    trained = fit(resolve("spot-bursts"), name, BRIEF[name], 100, silently)
    with pytest.raises(SpectrumError, match="saved memory does not match"):
        trained.agent(resolve("duopoly").market.layout)


def test_the_critic_reads_no_record_of_the_actions():
    weights = fit(resolve("spot-bursts"), "ppo-memory", BRIEF["ppo-memory"], 100, silently).weights
    actor, critic = (weights[f"mlp_extractor.{name}_net.0.weight"] for name in ("policy", "value"))
    assert actor.all() and critic[:, :-3].all() and not critic[:, -3:].any()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("q-learning", {"memory": True, "tiles": False}, "tiles=true"),
        ("q-learning", {"memory": True, "online": True}, "online=false"),
        ("ppo-memory", {"use_sde": True}, "leave out use_sde=true"),
        ("ppo-memory", {"lean": False}, "lean=true"),
        ("a2c", {"memory": True}, "VecMemory"),
    ],
)
def test_a_trainer_that_cannot_remember_says_so(name, options, message):
    with pytest.raises(SpectrumError, match=message):
        fit(resolve("spot-bursts"), name, options, 100, silently)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "options"), [("ppo-memory", {}), ("q-learning", {"memory": True})])
def test_memory_beats_the_papers_algorithm_at_the_mean_rate(name, options):
    learned = evaluate("spot-bursts", name, options=options, seed=100, episodes=64)
    assert learned["score"] > evaluate("spot-bursts", "optimal-averaged", seed=100, episodes=64)["score"] + 0.05
