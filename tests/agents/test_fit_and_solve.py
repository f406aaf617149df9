"""`fit-and-solve`, against the true arguments and the exact optimum."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from spectrum_agents.fit_and_solve import training
from spectrum_envs import SpectrumError
from spectrum_experiments import evaluate, list_scenarios, make_task, train
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import resolve

NAME = "fit-and-solve"
FOUR = ["spot-busy", "admission-peaks", "hotspot-refunds", "cmvno-small"]
SHORT = {"max_episode_steps": 24}


def scored(task, steps, seed=100, episodes=2, **arguments):
    return evaluate(task, NAME, arguments=arguments, options={"steps": steps}, seed=seed, episodes=episodes)


def estimates(task, steps, seeds=range(200, 212), **arguments):
    scenario = resolve(task, arguments)
    return [fit(scenario, NAME, {"steps": steps}, seed, silently).record.estimates for seed in seeds]


@pytest.mark.parametrize(
    ("task", "steps", "least"),
    [("spot-busy", 2**13, 0.96), ("admission-peaks", 2**14, 0.95), ("hotspot-refunds", 2**14, 0.95)],
)
def test_it_comes_near_the_optimum_and_is_ranked(task, steps, least):
    found = scored(task, steps)
    assert found["exact_score"] > least and not found["informed"] and not found["standing"]["unranked"]


@pytest.mark.slow
def test_it_keeps_strict_limits():
    for seed in range(100, 105):
        found = scored("hotspot-strict", 2**17, seed)
        assert found["feasible"] and found["exact_score"] > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("actions", ["full", "discrete", "continuous"])
def test_it_comes_near_the_tuned_controller_on_every_face(actions):
    tuned = evaluate("cmvno-spikes", "pmc-tuned", seed=100, episodes=8)
    assert scored("cmvno-spikes", 2**14, episodes=8, actions=actions)["score"] > tuned["score"] - 0.02


@pytest.mark.parametrize("holding", ["exponential", "deterministic"])
def test_the_primary_rate_is_found_without_bias(agrees, holding):
    found = estimates("spot-light", 4096, channels=5, primary_rate=3, holding=holding)
    agrees([one["primary_rate"] for one in found], 3)
    assert {one["demand"]["points"][-1][0] for one in found} == {10}


def test_a_hotspots_rates_are_found_without_bias(agrees):
    found = estimates("hotspot-small", 8192, mean_idle=[1, 4], max_arrival_rates=[6, 3])
    agrees([one["mean_idle"][0] for one in found], 1)
    agrees([one["mean_idle"][1] for one in found], 4)
    agrees([one["mean_busy"][1] for one in found], 0.5)
    agrees([one["service_rates"][1] for one in found], 0.5)
    agrees([one["max_arrival_rates"][0] for one in found], 6 * np.exp(-2))


def test_the_cognitive_operators_arguments_are_found():
    truth = {"idle_probability": [0.2, 0.5, 0.7, 0.9], "gain_scales": 2, "max_file": 4, "lease_prices": [1, 1, 7]}
    (found,) = estimates("cmvno-small", 2**14, [100], collision_limits=1, **truth, max_episode_steps=500)
    error = (0.25 / 1000) ** 0.5  # Each channel is probed about a thousand times.
    assert found["idle_probability"] == pytest.approx(truth["idle_probability"], abs=4 * error)
    assert found["gain_scales"] == pytest.approx([2], rel=0.01)
    assert (found["max_file"], found["lease_prices"]) == (4, [1, 1, 7])


@pytest.mark.parametrize(
    ("task", "arguments"),
    [
        ("spot-light", {"demand": {"kind": "gaussian", "center": 5}, "actions": "discrete"}),
        ("spot-light", {"demand": {"kind": "exponential"}, "channels": 5, "primary_rate": 1}),
        ("spot-light", {"demand": {"kind": "power", "max_price": 3000, "max_rate": 50}}),
        (
            "spot-light",
            {"demand": {"kind": "table", "points": [[0, 8], [3, 8], [3.01, 3], [7, 3], [7.01, 0], [10, 0]]}},
        ),
        ("admission", {"slots": 7, "heavy_slots": 3, "light_elasticity": 30, "actions": "discrete"}),
        ("admission-fixed-prices", {}),
        ("hotspot-small", {"max_arrival_rates": [50, 20], "reimbursement": 0.2}),
    ],
)
@pytest.mark.slow
def test_other_sizes_rates_faces_and_demands(task, arguments):
    assert scored(task, 2**15, **arguments)["exact_score"] > 0.95


@pytest.mark.parametrize("steps", [0, 1, 70])
@pytest.mark.parametrize("task", FOUR)
def test_with_too_few_steps_it_still_returns_a_policy(task, steps):
    scenario = resolve(task, SHORT)
    trained = fit(scenario, NAME, {"steps": steps}, 100, silently)
    assert trained.record.steps == steps and np.isfinite(evaluate(task, trained, arguments=SHORT, episodes=2)["value"])


@pytest.mark.parametrize("context", ["hidden", "visible"])
@pytest.mark.slow
def test_it_fits_one_steady_market_to_bursts_and_to_a_fleet(agrees, context):
    regimes = {"levels": [{"primary_rate": 1}, {"primary_rate": 4}], "durations": [4, 2], "context": context}
    agrees([one["primary_rate"] for one in estimates("spot-light", 4096, channels=6, regimes=regimes)], 2)
    fleet = {
        "cells": [{"channels": 5, "primary_rate": 1}, {"channels": 8, "primary_rate": 2, "penalty": 50}],
        "context": context,
    }
    found = scored("spot-light", 4096, episodes=8, fleet=fleet)
    assert found["exact_score"] > 0.5 and abs(found["exact"] - found["value"]) < np.ptp(found["ci"])


@pytest.mark.slow
def test_cells_of_other_sizes_do_not_bend_the_estimates(agrees):
    fleet = [{"channels": 3}, {"channels": 9}]
    agrees([one["primary_rate"] for one in estimates("spot-light", 4096, primary_rate=2, fleet=fleet)], 2)
    found = estimates("hotspot-small", 2048, fleet=[{"channels": 2}, {"channels": 4}])
    agrees([one["mean_idle"] / one["mean_busy"] for one in found], 2)


@pytest.mark.parametrize("task", FOUR)
def test_it_needs_nothing_but_its_steps_and_what_a_seller_knows(task):
    """Its steps are played back from a tape, by a task that has no market behind it, and it ends on the same plan."""
    real, tape = make_task(task, steps=600, seed=100, arguments=SHORT), []
    real = real.with_face(actions="full") if "cmvno" in task else real
    described = "known steps rate cells continuing max_episode_steps feature_names feature_sizes context_size"

    def plan_from(answer):
        stand_in = SimpleNamespace(**json.loads(json.dumps({name: getattr(real, name) for name in described.split()})))

        def step(actions):
            stand_in.steps_taken += len(actions)
            return answer("step", actions)

        env = SimpleNamespace(
            step=step, reset=lambda **how: answer("reset", **how), action_masks=lambda: answer("action_masks")
        )
        stand_in.make_vec, stand_in.steps_taken, stand_in.checkpoint = lambda *_, **__: env, 0, lambda agent: None
        return training.train(stand_in, 100).weights

    env = real.make_vec(1, autoreset_mode="Disabled")
    first = plan_from(lambda name, *given, **how: tape.append(getattr(env, name)(*given, **how)) or tape[-1])
    again = plan_from(lambda *_, **__: tape.pop(0))
    assert not tape and all(np.array_equal(first[key], again[key]) for key in first)


def test_its_saved_agent_lists_its_estimates_and_plays_the_same(tmp_path):
    record = train("hotspot-qos", NAME, tmp_path, steps=4096, seed=100)
    assert json.loads((tmp_path / "agent.json").read_text())["estimates"] == record["estimates"]
    assert record["curve"][-1][0] == record["steps"] <= 4096
    found = evaluate("hotspot-qos", tmp_path, episodes=2)
    assert found["exact"] == scored("hotspot-qos", 4096)["exact"] and found["estimates"] == record["estimates"]
    with pytest.raises(SpectrumError, match="train a new agent"):
        evaluate("hotspot-qos", tmp_path, arguments={"channels": 3})
    with np.load(tmp_path / "weights.npz") as arrays:
        weights = dict(arrays)
    for damaged in ({"belief": weights["belief"][:-9]}, {"chances": weights["chances"][1:]}):
        np.savez(tmp_path / "weights.npz", **weights | damaged)
        with pytest.raises(SpectrumError, match="train again"):
            evaluate("hotspot-qos", tmp_path)


def test_another_market_is_refused_with_the_reason():
    with pytest.raises(SpectrumError, match="only of spot pricing"):
        evaluate("duopoly", NAME)
    assert NAME not in list_scenarios("tiered")["tiered"]["learners"]
