"""Files written by a release open in every later one. Add samples to `stored/`, and never change one."""

import json
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

from spectrum_experiments import evaluate, report, solve

STORED = Path(__file__).parent / "stored"


def test_a_scenario_file():
    assert solve(STORED / "scenario-1.toml")["optimum"] == pytest.approx(1.2646183)


@pytest.mark.parametrize(
    ("folder", "value"),
    [
        ("agent-1-table", 0.2106575),
        ("agent-1-network", -5.9357846),
        ("agent-1-search", 0.9423264),
        ("agent-1-tiles", -1.2282360),
        ("agent-1-constant", -1.0006303),
        ("agent-1-deep-q", 1.0532319),
        ("agent-1-model-based", 1.0058678),
        ("agent-1-model-based-counts", 1.0782326),
        ("agent-1-ppo", 1.0646372),
        ("agent-1-ppo-continuous", 0.9579284),
        ("agent-1-q-learning", 1.2248849),
        ("agent-1-fit-and-solve", 1.2002834),
    ],
)
def test_an_agent_plays_as_it_did(folder, value):
    assert evaluate(STORED / "scenario-1.toml", STORED / folder, episodes=2)["exact"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("task", "folder", "value"),
    [
        (STORED / "scenario-1-limits.toml", "agent-1-model-based-limits", -0.16783169),
        (STORED / "scenario-1-limits.toml", "agent-1-q-learning-limits", -0.18205668),
        (STORED / "scenario-1.toml", "agent-1-ppo-memory", 1.2070427),
        (STORED / "scenario-1.toml", "agent-1-q-learning-memory", 1.2687781),
        ("spot-fleet-blind", "agent-1-model-based-hidden", 14.9601015),
    ],
)
def test_an_agent_with_memory_earns_what_it_did(task, folder, value):
    """Another CPU may round a close choice the other way, which moves the value by far less than its noise."""
    assert evaluate(task, STORED / folder, episodes=2)["value"] == pytest.approx(value, rel=0.005)


def test_a_spec_with_every_wrapper_pays_what_it_did():
    env = gym.make(EnvSpec.from_json((STORED / "wrapped-spec.json").read_text()))
    env.reset(seed=0)
    assert sum(env.step([1.0])[1] for _ in range(500)) == pytest.approx(-66.37141077)


@pytest.mark.parametrize("name", ["results-1.json", "results-2.json", "results-3.json", "results-4.json"])
def test_results_open_whole(tmp_path, name):
    assert report(STORED / name, tmp_path) == json.loads((STORED / name).read_text())
    assert "q-learning" in (tmp_path / "index.html").read_text()
