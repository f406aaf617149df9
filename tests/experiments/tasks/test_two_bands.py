"""A user's market whose best play within its limit is no stationary policy, or that has a trap."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from spectrum_envs import Agent
from spectrum_experiments import check_market, evaluate, explain, finite_model, solve

TASK = "two_bands.py:Lab/Bands-v0"


@pytest.fixture(autouse=True)
def market_file(outside):
    shutil.copy(Path(__file__).with_name("two_bands.py"), outside)


class TakesTurns(Agent):
    """It switches at every 25th step, and so earns 24/25 of the optimum."""

    steps = 0

    def act(self, observations, masks):
        self.steps += 1
        return np.full(len(observations), int(self.steps % 25 == 0))


@pytest.mark.parametrize(
    "arguments", [{"first": 0}, {"first": 1}, {"fee": 1e6}, {"fee": 1e-6}, {"one_way": True}], ids=str
)
def test_the_optimum_is_half_the_time_in_each_band_and_optimal_earns_it(arguments, agrees):
    fee = arguments.get("fee", 1.0)
    result, model = evaluate(TASK, "optimal", arguments=arguments, per_lane=True), finite_model(TASK, arguments)
    assert [result["reference"] / fee, model.optimum / fee, *model.multipliers / fee] == pytest.approx([0.6, 0.6, 0.8])
    assert result["feasible"]
    agrees(result["lane_scores"], 1.0)


def test_an_agent_that_takes_turns_loses_just_its_switches():
    result = explain(TASK, TakesTurns(), arguments={"first": 1}, episodes=20)
    assert result["feasible"] and result["score"] == pytest.approx(24 / 25)
    assert result["loss"] == pytest.approx(0.6 / 25, rel=0.05)


def test_a_table_is_still_the_optimal_agent_where_one_will_do():
    assert evaluate(TASK, "optimal", arguments={"slip": 0.1, "limit": 0.6}, episodes=2)["exact_score"] == pytest.approx(
        1
    )


def test_a_slow_market_gets_a_longer_warm_up_or_no_score(agrees):
    """The best play never switches, and leaves it to chance to divide the time."""
    agrees(evaluate(TASK, "optimal", arguments={"slip": 1.3e-4}, episodes=4096, per_lane=True)["lane_scores"], 1.0)
    result = evaluate(TASK, "optimal", arguments={"slip": 1e-7}, episodes=2)
    assert result["score"] is None and "does not reach its long run" in result["notes"][0]


def test_a_step_into_a_trap_is_scored_and_said_to_have_no_split():
    trap = {"one_way": True, "limit": None}
    assert [solve(TASK, arguments=trap | {"first": first})["optimum"] for first in (0, 1)] == pytest.approx([1, 0.2])
    result = explain(TASK, lambda observation: int(observation[0] == 0), arguments=trap, episodes=2)
    assert (result["loss"], result["method"]) == (pytest.approx(0.8), None)
    assert "action 1 in state 0" in result["notes"][-1]
    inside = explain(TASK, lambda observation: 1, arguments=trap | {"first": 1}, episodes=2)
    assert inside["states"][0]["loss"] == pytest.approx(0.2)


def test_its_solver_agrees_with_simulation(monkeypatch):
    monkeypatch.setattr("spectrum_experiments.contract.env_rules.RULES", ())
    assert check_market(TASK)["cases"] == ["Lab/Bands-v0"]
