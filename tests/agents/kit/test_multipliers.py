from types import SimpleNamespace

import numpy as np
import pytest

from spectrum_agents.kit.multipliers import CellMultipliers, Feedback, PooledMultipliers
from spectrum_agents.sb3 import training
from spectrum_experiments import evaluate, make_task
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import resolve

# Admitting everyone breaks the limit in the first cell, and keeps it with room to spare in the second.
FLEET = {"channels": 2, "max_dropping": 0.12, "fleet": {"cells": [{"mean_idle": 1.5}, {"mean_idle": 10.0}]}}


def test_slack_in_one_cell_does_not_pay_for_another():
    """Each cell plays x to maximise x - x^2 / 2 - multiplier * x, so a limit of b has the multiplier max(1 - b, 0)."""
    rng, limits, cells = np.random.default_rng(0), np.array([0.6, 1.5]), np.arange(2000) % 2
    multipliers = CellMultipliers(2, 2, 512 * len(cells), 0.1, errors=0)
    for _ in range(512):
        played = np.maximum(1 - multipliers.values[cells, 0], 0)
        costs = np.column_stack([played - limits[cells] + rng.standard_normal(len(cells)), np.zeros(len(cells))])
        multipliers.update(0.1 * rng.standard_normal(len(cells)), costs, cells)
    assert multipliers.values == pytest.approx(np.array([[0.4, 0], [0, 0]]), abs=0.03)
    assert multipliers.charges(np.full((2, 2), 2.0), np.array([1, 0])) == pytest.approx([0, 0.8], abs=0.06)


def test_a_margin_cuts_allowances_and_not_excesses():
    multipliers = CellMultipliers(1, 1, 100, 0.1, errors=0, margin=0.25)
    multipliers.values[:] = 1
    assert multipliers.charges(np.array([[4.0], [-4.0]]), np.zeros(2, int)).tolist() == [4, -3]


@pytest.mark.parametrize(("limit", "margin", "expected"), [(0.6, 0.0, 0.4), (0.6, 0.5, 0.7), (1.5, 0.0, 0.0)])
def test_pooled_multipliers_solve_the_same_problem_from_totals(limit, margin, expected):
    metric = SimpleNamespace(total="played", per=None, scale=1.0, limit=limit)
    multipliers = PooledMultipliers(SimpleNamespace(constraints=[metric], info_keys=["played"]), 0.1, margin, 20)
    for _ in range(1000):
        played = np.full(10, 1 - multipliers.values[0])
        charges = multipliers.charges(played - played**2 / 2, played[:, None])
    assert multipliers.values == pytest.approx([expected]) and charges == pytest.approx(0, abs=1e-6)


def test_feedback_finds_each_lanes_own_multiplier_and_together_that_of_their_mean():
    feedback, limits = Feedback(np.zeros(1), np.array([0.05]), np.array(0.0)), np.array([[0.2], [0.4], [1.5]])
    own, shared = np.zeros((3, 1)), np.zeros(1)
    for _ in range(500):
        own, shared = feedback.follow(own, 1 - own - limits), feedback.follow_together(shared, 1 - shared - limits)
    assert own[:, 0] == pytest.approx([0.8, 0.6, 0]) and shared == pytest.approx([0.3])


def test_feedback_moves_multipliers_alike_in_any_units():
    plain, scaled = (Feedback(np.zeros(1), np.zeros(1), np.array(0.5)) for _ in range(2))
    plain.set_rates(0.1, 1.0, np.array([1.0]), 10**12)
    scaled.set_rates(0.1, 30.0, np.array([25.0]), 10**12)
    costs = np.array([[2.0], [-2.0]])
    assert plain.follow(np.ones(1), costs)[:, 0] == pytest.approx([1.3, 0.8])
    assert scaled.follow(np.array([30 / 5]), 5 * costs)[:, 0] == pytest.approx([1.3 * 30 / 5, 0.8 * 30 / 5])


def test_short_runs_and_fleets_get_a_wider_margin():
    runs = [(2**23, 1), (2**21, 1), (2**21, 8), (2**17, 1), (0, 1)]
    long, full, fleet, short, none = (
        Feedback.untrained(SimpleNamespace(steps=steps, cells=cells), 1, 0.25).margin for steps, cells in runs
    )
    assert 0.25 == long == full < fleet < short == none


def test_a_stable_baselines3_learner_prices_each_cell_by_itself(monkeypatch):
    made, wrap = [], training.CellLagrangian
    monkeypatch.setattr(training, "CellLagrangian", lambda *given: made.append(wrap(*given)) or made[-1])
    options = {"steps": 2**14, "lanes": 256, "limit_errors": 0}
    fit(resolve("hotspot-small", FLEET | {"max_dropping": 0.1}), "a2c", options, 100, silently)
    tight, slack = made[0].multipliers.values.sum(axis=1)
    assert tight > slack


@pytest.mark.slow
def test_deep_q_keeps_the_limits_in_every_cell():
    assert evaluate("hotspot-small", "deep-q", arguments=FLEET, options={"steps": 2**17}, seed=100, episodes=2)[
        "feasible"
    ]


@pytest.mark.parametrize(("varied", "start"), [({"mean_idle": [5, 12]}, 2), ({"max_dropping": [0.02, 0.08]}, 20)])
def test_multipliers_start_higher_where_the_cells_limits_differ(varied, start):
    feedback = Feedback(np.ones(1), np.ones(1), np.array(0.0))
    feedback.suit_fleet(make_task("hotspot-strict", arguments={"fleet": {"vary": varied, "count": 4}}), (2, 20))
    assert feedback.multipliers == start
