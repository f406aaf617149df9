"""Scores on fleets, against the single-cell solvers."""

import gymnasium as gym
import numpy as np
import pytest

from spectrum_baselines import make_baseline
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_experiments import evaluate, solve, train
from spectrum_experiments.scoring.fleets.rounds import FleetTrial
from spectrum_experiments.tasks.scenario import built_in, resolve

SPOT, ADMISSION, HOTSPOT = (f"Spectrum/{name}-v0" for name in ("SpotPricing", "DatabaseAdmission", "HotSpot"))
# The clocks are 19, 8 and 3.
CELLS = [{"primary_rate": rate, "demand.max_rate": clock} for rate, clock in ((6, 19), (11, 8), (13, 3))]
ALONE = [
    {"primary_rate": c["primary_rate"], "demand": {"kind": "linear", "max_rate": c["demand.max_rate"]}} for c in CELLS
]
FLEET = {"fleet": {"cells": [{"primary_rate": 7}], "test": CELLS}}
SLOTS = {"fleet": [{"slots": 5}, {"slots": 40, "heavy_slots": 3}]}


class Counting(Agent):
    """Quotes a price that depends on the primary rate. After `patience` steps it refuses everyone."""

    def __init__(self, stationary, patience=np.inf):
        self.stationary, self.patience, self.steps = stationary, patience, 0

    def act(self, observations, masks):
        self.steps += 1
        selling = (observations[:, 0] < 0.7) & (self.steps < self.patience)
        return np.where(selling, 20 + (observations[:, 1] * 10).astype(int), 41)


@pytest.mark.parametrize(("task", "arguments", "alone"), [(SPOT, FLEET, ALONE), (ADMISSION, SLOTS, SLOTS["fleet"])])
def test_solving_is_the_mean_of_the_scored_cells_own_solutions(task, arguments, alone):
    fleet, cells = solve(task, arguments=arguments), [solve(task, arguments=cell) for cell in alone]
    assert (fleet["optimum"], fleet["kind"]) == (pytest.approx(np.mean([cell["optimum"] for cell in cells])), "exact")
    assert fleet["fleet"]["worst_tenth_reference"] == min(cell["optimum"] for cell in cells)
    for name in ("optimal", "static", "idle"):
        assert fleet["fleet"]["baselines"][name] == pytest.approx([cell["baselines"][name] for cell in cells])


def test_the_reward_is_the_objective_whatever_the_clocks_and_lengths(agrees):
    for task, arguments, max_episode_steps in ((SPOT, {"fleet": CELLS}, 3000), (ADMISSION, SLOTS, 0)):
        market = resolve(task, arguments | {"actions": "continuous"}).market
        suite = suite_for(market, max_episode_steps)
        run = Rollout(market, suite.agent("optimal"), range(400), max_episode_steps=max_episode_steps).play(3000)
        agrees(run.values, suite.reference().value)
        agrees(
            run.reward * (market.layout.rate / max_episode_steps if max_episode_steps else 1), suite.reference().value
        )


def test_a_stationary_agent_is_solved_in_each_cell_and_simulation_agrees():
    exact, played = (evaluate(SPOT, Counting(flag), arguments=FLEET, episodes=4, seed=100) for flag in (True, False))
    actions = (20, 27, 30)
    cells = [resolve(SPOT, cell).market for cell in ALONE]
    values = [
        suite_for(cell).exact(suite_for(cell).policy(np.where(np.arange(20) < 14, action / 4, np.inf))).value
        for cell, action in zip(cells, actions, strict=True)
    ]
    assert exact["fleet"]["values"] == pytest.approx(values) and exact["exact"] == pytest.approx(np.mean(values))
    assert exact["fleet"]["worst_tenth_score"] == min(exact["fleet"]["scores"]) < exact["exact_score"]
    assert played["exact"] is None and played["value"] == pytest.approx(exact["value"])
    assert played["metrics"] == pytest.approx(exact["metrics"])


def test_an_agent_that_only_claims_to_be_stationary_is_scored_by_its_play():
    honest = evaluate(ADMISSION, lambda observation: 400 + int(observation[2] * 60), arguments=SLOTS, episodes=8)
    assert honest["exact"] is not None
    liar = evaluate(SPOT, Counting(True, patience=200), arguments=FLEET, episodes=2)
    assert liar["exact"] is None and "No exact score" in liar["notes"][0] and abs(liar["score"]) < 0.01


def test_intervals_cover_the_exact_value_and_leave_out_the_spread_between_cells():
    results = [evaluate(ADMISSION, "optimal", arguments=SLOTS, episodes=10, seed=100 + seed) for seed in range(100)]
    assert 88 <= sum(result["ci"][0] <= result["exact"] <= result["ci"][1] for result in results) <= 99


def test_every_round_has_each_cell_once_in_an_order_that_tells_nothing():
    fleet = resolve(SPOT, FLEET).market.scored
    lane_seeds = FleetTrial(fleet, 1000, 100).lane_seeds(range(50))
    assert np.array_equal(lane_seeds[20:], FleetTrial(fleet, 1000, 100).lane_seeds(range(20, 50)))
    contexts = gym.make_vec(SPOT, 150, **fleet.to_json()).reset(seed=lane_seeds.ravel().tolist())[0][:, 1:]
    assert np.allclose(contexts, np.tile(fleet.contexts, (50, 1))) and len(np.unique(lane_seeds)) == 150
    assert np.mean(np.argsort(lane_seeds, axis=None) % 3 == np.arange(150) % 3) < 0.5


def test_a_hidden_context_makes_the_reference_a_bound():
    hidden = evaluate(SPOT, "optimal", arguments=FLEET | {"fleet.context": "hidden"}, episodes=2)
    assert (hidden["kind"], hidden["informed"], hidden["exact_score"]) == ("bound", True, pytest.approx(1))


def test_a_limit_holds_for_each_cell_and_not_on_average():
    cells = [{"name": "quiet", "max_arrival_rates": 0.01}, {"name": "busy", "max_arrival_rates": [0.5, 2, 1.5]}]
    base = {"channels": 2, "service_rates": 0.5}
    worst = [
        evaluate(
            HOTSPOT, "complete-sharing", arguments=base | {"max_arrival_rates": c["max_arrival_rates"]}, episodes=2
        )
        for c in cells
    ]
    quiet, busy = (result["exact_metrics"]["dropping_3"] for result in worst)
    arguments = base | {"max_dropping": [1, 1, (quiet + 3 * busy) / 4], "fleet": cells}
    result = evaluate(HOTSPOT, "complete-sharing", arguments=arguments, episodes=2)
    assert (result["feasible"], result["fleet"]["infeasible"]) == (False, ["busy"])
    assert result["exact_metrics"]["dropping_3"] == busy


def test_a_baseline_follows_its_env_from_cell_to_cell():
    envs = gym.make_vec(SPOT, 6, fleet={"cells": CELLS, "context": "hidden"}, max_episode_steps=3)
    agent, observations = make_baseline("optimal", envs), envs.reset(seed=0)[0]
    alone = [make_baseline("optimal", gym.make_vec(SPOT, 6, **cell)) for cell in ALONE]
    for _ in range(20):
        actions, cells = agent.act(observations, None), envs.market.cells_in(envs._lanes.states)
        assert np.array_equal(actions, np.choose(cells, [one.act(observations, None) for one in alone]))
        observations = envs.step(actions)[0]
    with pytest.raises(SpectrumError, match="this table is for observations"):
        alone[0].reset(gym.make(SPOT, **FLEET).observation_space, envs.single_action_space, 1, 0)


def test_a_saved_agent_trains_apart_from_the_test_cells_and_keeps_its_scale(tmp_path):
    arguments = FLEET | {"fleet.split": "test"}
    record = train(SPOT, "q-learning", tmp_path, arguments=arguments, steps=50_000, seed=100)
    assert record["arguments"]["fleet"]["split"] == "train"
    whole = evaluate(SPOT, tmp_path, arguments=FLEET, episodes=2)["fleet"]["values"]
    part = evaluate(SPOT, tmp_path, arguments={"fleet": CELLS[1:]}, episodes=2)["fleet"]["values"]
    assert part == whole[1:]
    for cells in ([{"primary_rate": 2}, {"primary_rate": 7}], [{"penalty": 2}, {"penalty": 7}]):
        with pytest.raises(SpectrumError, match="was trained on"):
            evaluate(SPOT, tmp_path, arguments={"fleet": cells})


def test_a_scenario_file_finds_a_fleets_files_beside_it(tmp_path):
    (tmp_path / "cells.csv").write_text("penalty\n10\n20\n")
    (tmp_path / "demand.csv").write_text("price,rate\n0,9\n5,0\n")
    text = f'env = "{SPOT}"\n[arguments.fleet]\ncsv = "cells.csv"\ntest = [{{ demand = {{ csv = "demand.csv" }} }}]'
    (tmp_path / "fleet.toml").write_text(text)
    market = resolve(tmp_path / "fleet.toml", {"fleet": {"context": "hidden"}}).market
    assert ([cell.penalty for cell in market.cells], market.scored.cells[0].demand.top_price) == ([10, 20], 5)
    assert not market.features


@pytest.mark.parametrize("name", [name for name, scenario in built_in().items() if "fleet" in scenario.arguments])
def test_a_fleet_scenario_holds_out_cells_that_an_informed_agent_solves(name):
    agent = "pmc-paced" if name.startswith("cmvno") else "optimal"
    result = evaluate(name, agent, episodes=2, seed=100)
    assert result["fleet"]["cells"][0] == "test cell 0" and result["informed"] and result["feasible"]
    assert (result["exact_score"] or result["score"]) >= 0.9
