"""What learning cost reaches a leaderboard's rows, its tables and its plots."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from spectrum_experiments import explain, leaderboard, report, train
from spectrum_experiments.reports.listings import scenario_listing
from spectrum_experiments.reports.task_figures import task_figures
from spectrum_experiments.scoring.results import Results

SAMPLE = Path(__file__).parents[2] / "stored/results-6.json"


def test_results_of_version_6_open_whole(tmp_path):
    stored = json.loads(SAMPLE.read_text("utf-8"))
    assert report(SAMPLE, tmp_path) == stored
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        (line,) = (line for line in csv.DictReader(file) if line["agent"] == "q-learning")
    (row,) = (row for row in stored["scenarios"]["sites"]["rows"] if row["agent"] == "q-learning")
    assert [float(line[key]) for key in ("training_score", "episode_score")] == [
        row["training_score"],
        row["episode_score"],
    ]
    assert {name: float(line[f"training_cost_{name}"]) for name in row["limits"]} == row["training_costs"]


def test_each_return_has_its_constraints_beneath_it_with_the_limit_drawn_in():
    ranking = Results.parse(json.loads(SAMPLE.read_text("utf-8"))).scenarios["sites"]
    row = ranking.row("q-learning")
    curves, regret, *_ = task_figures(ranking, {}, ["q-learning"])
    (name,) = regret.lines
    assert list(zip(*regret.lines[name], strict=True)) == [(0, 0), *row.regret_curve] and curves.below and regret.below
    for panel in curves.below:
        _, uses, limits = np.transpose(row.use_curves[panel.y_label.split()[0]])
        assert np.divide(panel.lines[name][1], panel.lines["limit"][1][0]) == pytest.approx(uses / limits)
    for panel in regret.below:
        assert panel.lines[name][1][-1] == row.cost_curves[panel.y_label.split(":")[0]][-1][1]
        assert panel.lines["limit"][1] == [0, 0]


@pytest.mark.slow
def test_a_row_has_the_mean_of_what_train_and_explain_give(cell, tmp_path):
    Path("moving.toml").write_text(
        f"{Path(cell).read_text()}[arguments.regimes]\nlevels = [{{}}, {{ primary_rate = 3.0 }}]\ndurations = [20, 5]\n"
    )
    results = leaderboard(
        "baselines", "out", scenarios=["moving.toml", cell], learners=["q-learning"], seeds=2, steps=4096
    )
    moving, steady = (Results.parse(results).scenarios[name] for name in ("moving", "cell"))
    runs = [train("moving.toml", "q-learning", f"q{seed}", steps=4096, seed=seed) for seed in (0, 1)]
    row = moving.row("q-learning")
    assert row.training_score == pytest.approx(np.mean([run["training_score"] for run in runs]))
    assert row.regret_curve == pytest.approx(np.mean([run["regret_curve"] for run in runs], axis=0))
    scores = [explain("moving.toml", f"q{seed}")["episode_score"] for seed in (0, 1)]
    assert row.episode_score == pytest.approx(np.mean(scores))
    assert all(one.episode_score is not None for one in moving.rows) and moving.row("idle").training_score is None
    assert (
        "one episode" in scenario_listing("", moving).header
        and "one episode" not in scenario_listing("", steady).header
    )
