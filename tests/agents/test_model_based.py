import pickle

import numpy as np
import pytest

from spectrum_agents import model_based
from spectrum_agents.kit import replay
from spectrum_agents.model_based.belief import Belief, find_factors
from spectrum_agents.model_based.options import Options, Steps
from spectrum_agents.model_based.pooling import Pooling
from spectrum_envs import SpectrumError
from spectrum_experiments import evaluate, make_task
from spectrum_experiments.players.training import fit, silently, training_market
from spectrum_experiments.tasks.scenario import built_in, resolve

SMALL = {"channels": 4, "primary_rate": 1.0, "penalty": 20.0, "price_levels": 11}
NAMED = (b"Planned", b"Belief")


@pytest.mark.slow
def test_it_fits_every_scenario():
    assert all(training_market(scenario, "model-based", {}) for scenario in built_in().values())


def test_counts_come_near_the_optimum_and_reload(tmp_path):
    trained = fit(resolve("spot-light", SMALL), "model-based", {"steps": 2**19}, 100, silently)
    trained.save(tmp_path)
    assert "states" in trained.weights and trained.record.steps == 2**19
    assert evaluate("spot-light", tmp_path, arguments=SMALL, episodes=2)["exact_score"] > 0.98
    with pytest.raises(SpectrumError, match="does not match"):
        trained.agent(resolve("spot-light").market.layout)


@pytest.mark.slow
def test_the_fitted_model_plans_ahead_with_a_full_store(monkeypatch):
    monkeypatch.setattr(replay, "HISTORY_BYTES", 2**20)
    task = make_task("admission-peaks", steps=2**16, seed=100)
    agent = model_based.learn(task, 100)
    assert "drift" in agent.weights and task.steps_taken <= task.steps
    assert evaluate("admission-peaks", agent, arguments=task.face, episodes=2)["exact_score"] > 0.85  # Fixed: 0.70.


@pytest.mark.parametrize("steps", [0, 1, 100])
@pytest.mark.parametrize("task", ["spot-light", "tiered"])
def test_the_smallest_budgets_give_an_agent(task, steps):
    assert np.isfinite(evaluate(task, "model-based", options={"steps": steps}, episodes=2)["exact"])


def test_a_pickle_of_an_earlier_release_plays():
    """It names the classes by the package, and holds the agent's weights and what was left from its last episode."""
    agent = model_based.learn(make_task("spot-light", steps=500, seed=100), 100)
    opened, belief = (object.__new__(pickle.loads(b"cspectrum_agents.model_based\n%s\n." % name)) for name in NAMED)
    vars(opened).update(weights=agent.weights, stationary=True, belief=belief)
    assert evaluate("spot-light", opened, episodes=2)["exact"] == evaluate("spot-light", agent, episodes=2)["exact"]


def test_pooling_removes_noise_but_keeps_a_cliff():
    rng, prices = np.random.default_rng(0), np.arange(41)
    cliffs = rng.integers(8, 30, size=(32, 1))
    true, visits = (prices <= cliffs) * prices / 20, np.full((32, 41), 400.0)
    means = true + rng.normal(size=true.shape) * (16 / visits) ** 0.5
    pooled = Pooling(means, visits, np.full(32, 16.0))(means[..., None])[..., 0]
    assert (pooled - true).std() < (means - true).std() / 2
    assert np.mean(pooled.argmax(axis=1) == cliffs[:, 0]) > 0.7


def test_states_that_share_a_curve_pool_their_evidence_for_it():
    """Each state's own 41 noisy means could not place a peak this flat."""
    rng, place = np.random.default_rng(0), np.linspace(-1, 1, 41)
    true, visits = rng.normal(size=(32, 1)) - 0.3 * (place - 0.3) ** 2, np.full((32, 41), 100.0)
    means = true + rng.normal(size=true.shape) * (16 / visits) ** 0.5
    pooled = Pooling(means, visits, np.full(32, 16.0))(means[..., None])[..., 0]
    alone = [place[np.polyval(np.polyfit(place, one, 2), place).argmax()] for one in means]
    assert np.abs(place[pooled.argmax(axis=1)] - 0.3).mean() < 0.6 * np.abs(np.array(alone) - 0.3).mean()


@pytest.mark.parametrize("spread", [0.0, 0.02])
def test_a_hidden_drift_is_found_only_where_there_is_one(spread):
    rng, lanes, length = np.random.default_rng(0), 64, 480
    options, hidden = Options.of(make_task("spot-light", steps=1)), rng.normal(size=(lanes, 1))
    steps = Steps(np.zeros((lanes, 1)), 1, length, options)
    steps.chosen[:], steps.count = rng.integers(42, size=steps.chosen.shape), length
    for t in range(length):
        steps.seen[t + 1] = 0.8 * steps.seen[t] + spread * hidden + 0.05 * rng.normal(size=(lanes, 1))
    belief = Belief(find_factors(steps, options, 1), options, lanes)
    for t in range(length):
        belief.update(steps.seen[t], steps.chosen[t], steps.seen[t + 1])
    assert bool(belief.size) == bool(spread)
    assert not spread or abs(np.corrcoef(belief.mean[:, 0], hidden[:, 0])[0, 1]) > 0.9


@pytest.mark.slow
def test_it_keeps_the_constraints_on_which_the_optimum_lies():
    found = evaluate("hotspot-strict", "model-based", options={"steps": 2**21}, seed=0, episodes=32)
    assert found["feasible"] and found["score"] > 0.95


@pytest.mark.slow
def test_it_keeps_them_in_each_held_out_cell_of_a_fleet():
    fleet = {"vary": {"mean_idle": [5, 12]}, "count": 16, "seed": 100, "test": {"count": 6, "seed": 100}}
    found = evaluate("hotspot-strict", "model-based", arguments={"fleet": fleet}, seed=100)
    assert found["feasible"] and found["score"] > 0.85


@pytest.mark.slow
def test_with_many_components_it_does_not_diverge():
    found = evaluate("cmvno-spikes", "model-based", options={"steps": 2**19}, seed=100, episodes=4)
    assert found["score"] > 0.61  # The best constant's.
