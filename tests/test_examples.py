"""The examples for developing a learner, on small budgets."""

from pathlib import Path

import pytest

from spectrum_experiments import evaluate, train

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def examples(outside, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


def test_the_lagrangian_learner_keeps_limits_that_it_breaks_without_multipliers():
    learner, options = f"{EXAMPLES}/lagrangian.py:learn", {"checkpoints": 0}
    free = train("hotspot-strict", learner, steps=2**16, seed=100, options=options | {"multiplier_rate": 0})
    priced = train("hotspot-strict", learner, steps=2**20, seed=100, options=options)
    assert not free["feasible"] and priced["feasible"] and priced["score"] > 0.8


def test_the_lagrangian_learner_plays_an_episodic_task_without_constraints():
    found = train("admission-peaks", f"{EXAMPLES}/lagrangian.py:learn", steps=2**15, seed=100)
    assert [steps for steps, _ in found["score_curve"]] == [2**13, 2**14, 3 * 2**13, 2**15]
    assert found["score"] > evaluate("admission-peaks", "random")["score"] + 0.05


def test_optuna_prunes_trials_on_validation_cells_and_nothing_is_written(outside):
    from optuna.trial import TrialState
    from tune_with_optuna import tune

    study = tune("admission-fleet", steps=2048, trials=6)
    (pruned, *_), (whole, *_) = (study.get_trials(states=[s]) for s in (TrialState.PRUNED, TrialState.COMPLETE))
    assert len(pruned.intermediate_values) < len(whole.intermediate_values) == 4
    assert whole.value == pytest.approx(whole.intermediate_values[2048], abs=0.05)
    assert not list(outside.iterdir())


def test_tensorboard_gets_the_score_at_each_checkpoint():
    from log_to_tensorboard import train_and_log
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    train_and_log("admission-peaks", steps=2048, checkpoints=4)
    points = EventAccumulator("runs/admission-peaks-100").Reload().Scalars("eval/score")
    assert [point.step for point in points] == [512, 1024, 1536, 2048]
    assert all(0 < point.value < 1 for point in points) and len({point.value for point in points}) > 1


def test_q_learning_owes_much_of_its_score_to_the_order_of_prices():
    from shuffled_prices import score

    in_order = score("spot-busy", 2**17, 100, shuffle=False, assume_order=True)
    built_in = evaluate("spot-busy", "q-learning", options={"steps": 2**17}, seed=100, episodes=2)
    assert in_order == pytest.approx(built_in["exact_score"])
    assert score("spot-busy", 2**17, 100, shuffle=True, assume_order=True) < in_order - 0.2
