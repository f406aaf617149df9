"""Sweeps, against `evaluate` and the spot market's closed form."""

import csv
import gc
import importlib
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from spectrum_baselines.spot_pricing import best_threshold, optimal_prices, profit
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments import evaluate, sweep, train
from spectrum_experiments.reports.sweep_files import figure
from spectrum_experiments.reports.sweep_points import points_of
from spectrum_experiments.tasks.scenario import resolve

module = importlib.import_module("spectrum_experiments.api.sweep")
RATES = {"primary_rate": [2, 0.5, 1]}


def lines(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def legend(result):
    return [text.get_text() for text in figure(result).legends[0].get_texts()]


def test_baselines_are_solved_at_each_point_and_the_files_say_so(cell, run):
    code, out, err = run("sweep", cell, "--over", "primary_rate=[2,0.5]", "--agent", "threshold", "--episodes", 8)
    assert code == 0 and "(optimum)" in out and "100%" in err
    for line, rate in zip(lines("sweep/sweep.csv"), (2, 0.5), strict=True):
        market = resolve(cell, {"primary_rate": rate}).market
        assert float(line["primary_rate"]) == rate
        assert float(line["exact"]) == pytest.approx(best_threshold(market).profit, rel=1e-5)
        assert float(line["reference"]) == pytest.approx(profit(market, optimal_prices(market)))
        assert float(line["ci_low"]) < float(line["value"]) < float(line["ci_high"])
    assert Image.open("sweep/sweep.png").format == "PNG"
    assert sorted(path.name for path in Path("sweep").iterdir()) == ["sweep.csv", "sweep.png"]


def test_a_learner_is_trained_once_on_the_task_and_stays_fixed(cell):
    train(cell, "q-learning", "q", steps=20_000, seed=100)
    shares = []
    result = sweep(cell, RATES, ["q-learning", "q"], None, steps=20_000, seed=100, episodes=4, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1
    for row in result["rows"]:
        alone = evaluate(cell, "q", arguments={"primary_rate": row["x"]}, seed=100, episodes=4)
        assert all(row[key] == alone[key] for key in ("value", "ci", "score", "score_ci", "exact", "reference"))
    assert json.loads(json.dumps(result, allow_nan=False)) == result


def test_the_picture_draws_the_rows_in_order_with_their_intervals(cell):
    class NoTable(Agent):
        def act(self, observations, masks):
            return np.full(len(observations), 6)

    result = sweep(cell, {"primary_rate": np.array([2, 0.5, 1])}, NoTable(), None, episodes=4)
    rows = sorted(result["rows"], key=lambda row: row["x"])
    values, scores = figure(result).axes
    assert list(values.lines[0].get_ydata()) == [row["reference"] for row in rows]
    for axes, key in ((values, "ci"), (scores, "score_ci")):
        bars = np.array(axes.containers[0].lines[2][0].get_segments())
        assert bars[:, 0, 0].tolist() == [0.5, 1, 2]
        assert bars[:, :, 1] == pytest.approx(np.array([row[key] for row in rows]))


def test_exact_values_are_drawn_with_no_bars(cell):
    result = sweep(cell, {"primary_rate": [0.5, 1]}, "static", None, episodes=4)
    for axes, key in zip(figure(result).axes, ("exact", "exact_score"), strict=True):
        assert list(axes.containers[0].lines[0].get_ydata()) == [row[key] for row in result["rows"]]
        assert not axes.containers[0].has_yerr


@pytest.mark.parametrize(("name", "start"), [("figure.pdf", b"%PDF"), ("figure.svg", b"<?xml")])
def test_the_picture_can_be_a_pdf_or_an_svg(cell, name, start):
    assert sweep(cell, {"penalty": [5]}, ["static"], name, episodes=2)["files"] == ["figure.csv", name]
    assert Path(name).read_bytes().startswith(start)


def test_what_is_assumed_is_swept_while_the_task_stays(cell):
    agents = {"optimal": "optimal", "fitted": "fit-and-solve", "rule": lambda observation: 7}
    result = sweep(cell, {"assume.primary_rate": [0.5, 3]}, agents, None, steps=512, seed=100, episodes=2)
    assert legend(result)[1:] == ["optimal", "fitted (retrained)", "rule (held fixed)"]
    assert len({point["reference"] for point in result["points"]}) == 1
    for row in result["rows"]:
        options, assume = {"steps": 512} if row["agent"] == "fitted" else {}, {"primary_rate": row["x"]}
        told = {"options": options, "assume": None if row["agent"] == "rule" else assume}
        assert row["exact"] == evaluate(cell, agents[row["agent"]], seed=100, episodes=2, **told)["exact"]


def test_to_assume_the_truth_changes_nothing_for_a_learner_that_is_held_fixed(cell):
    request = (cell, {"demand.max_price": [7]}, ["fit-and-solve"], None)
    plain, told = (sweep(*request, steps=512, episodes=2, assume=assume) for assume in (None, {"primary_rate": 1.5}))
    assert plain["rows"] == told["rows"] and "top_price" in plain["rows"][0]["notes"][0]


@pytest.mark.slow
def test_retraining_over_seeds_runs_as_jobs_and_resumes(cell):
    request = {"steps": 512, "seed": 100, "episodes": 2, "retrain": True, "seeds": 2, "workers": 1}
    result = sweep(cell, {"channels": [3, 5]}, ["fit-and-solve"], **request)
    for row in result["rows"]:
        given = {"arguments": {"channels": row["x"]}, "options": {"steps": 512}, "episodes": 2}
        alone = [evaluate(cell, "fit-and-solve", seed=seed, **given)["exact_score"] for seed in (100, 101)]
        assert row["seed_scores"] == pytest.approx(alone) and row["exact_score"] == pytest.approx(np.mean(alone))
    band = figure(result).axes[1].collections[-1].get_paths()[0].vertices
    assert set(band[band[:, 0] == 3, 1]) == set(result["rows"][0]["seed_scores"])
    notes = []
    assert sweep(cell, {"channels": [3, 5]}, ["fit-and-solve"], **request, note=notes.append) == result
    assert len(notes) == 1 and "4 of 4" in notes[0]
    with pytest.raises(SpectrumError, match="--overwrite"):
        sweep(cell, {"channels": [3]}, ["fit-and-solve"], **request)


@pytest.mark.slow
def test_learners_that_are_held_fixed_are_trained_once_a_seed_where_they_are_told(cell):
    Path("mine.py").write_text(
        "def learn(task, seed):\n"
        "    action = task.units.action(price=task.known['penalty'] / 10 + seed)\n"
        "    return lambda observation: action\n"
    )
    assume, given = {"penalty": 50, "demand.max_price": 20}, {"price_levels": 21}
    request = {"learners": "mine.py:learn", "assume": assume, "arguments": given, "seeds": 2, "steps": 256}
    result = sweep(cell, {"primary_rate": [0.5, 1]}, ["fit-and-solve", "optimal"], None, episodes=2, **request)
    assert list(result["roles"].values()) == ["fixed", "solved", "fixed"]
    here = sweep(
        cell,
        {"primary_rate": [0.5, 1]},
        ["fit-and-solve", "optimal"],
        None,
        episodes=2,
        assume=assume,
        arguments=given,
        steps=256,
    )
    assert [row["seed_values"][0] for row in result["rows"][:4]] == pytest.approx(
        [row["exact"] for row in here["rows"]]
    )
    for row in result["rows"][4:]:
        market = resolve(cell, {"primary_rate": row["x"]}).market
        assert row["seed_values"] == pytest.approx([profit(market, np.full(4, price)) for price in (5, 6)])


@pytest.mark.slow
def test_a_cluster_gives_the_rows_that_local_workers_do(cell):
    from distributed import LocalCluster

    request = {"agents": ["fit-and-solve", "optimal"], "out": None, "steps": 256, "seeds": 2, "episodes": 2}
    request |= {"over": {"primary_rate": [1]}, "assume": {"demand.max_price": 7}}
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as dask:
        remote = sweep(cell, **request, scheduler=dask.scheduler_address)
    assert remote == sweep(cell, **request) and len(set(remote["rows"][0]["seed_scores"])) == 2


def test_each_point_has_its_own_kind_of_reference(cell):
    result = sweep(cell, {"holding": ["exponential", "deterministic"]}, ["static"], None, episodes=2)
    assert legend(result) == ["optimum", "best occupancy policy", "static"]


def test_infeasible_points_are_marked_and_an_unsolvable_one_loses_nothing(cell, run):
    words = ("--over", "max_blocking=[0.01,0.24,0.7]", "--agent", "random", "--episodes", 2, "--json")
    code, out, _ = run("sweep", "hotspot-qos", *words, "--out", "qos.png")
    assert code == 1
    assert [(bool(line["error"]), line["feasible"]) for line in lines("qos.csv")] == [
        (True, ""),
        (False, "False"),
        (False, "True"),
    ]
    assert list(figure(json.loads(out)).axes[0].lines[-1].get_xdata()) == [0.24]
    assert legend(json.loads(out))[-1] == "not feasible"


@pytest.mark.parametrize(
    ("task", "key", "value", "expected"),
    [
        ("spot-gaussian", "demand.max_rate", 3, {"demand": {"kind": "gaussian", "max_rate": 3}}),
        ("spot-light", "demand.max_rate", 3, {"demand": {"kind": "linear", "max_rate": 3}}),
        ("spot-light", "demand.kind", "gaussian", {"demand": {"kind": "gaussian"}}),
        ("hotspot", "prices.1", 3, {"prices": [2, 3, 0.98]}),
        ("spot-light", "max_episode_steps", 7, {"max_episode_steps": 7}),
    ],
)
def test_a_dotted_key_changes_one_part(task, key, value, expected):
    (point,) = points_of(resolve(task), {key: [value]})
    assert point.scenario().same_market(resolve(task, expected))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": {"primary_rate": [1, -1]}}, "at primary_rate=-1"),
        ({"over": {"primary_rat": [1]}}, "did you mean 'primary_rate'"),
        ({"over": {"demand.max_rat": [1]}}, "did you mean 'max_rate'"),
        ({"over": {"penalty.x": [1]}}, "has no part 'x'"),
        ({"over": {"penalty": [1, 1.0]}}, "listed twice"),
        ({"over": {"penalty": [1, float("nan")]}}, "at penalty=nan"),
        ({"over": {"penalty": 3}}, "write a list"),
        ({"over": {"penalty": []}}, "write a list"),
        ({"over": {"penalty": range(10**9)}}, "at most 200"),
        ({"over": RATES | {"penalty": [1]}}, "sweep one argument"),
        ({"agents": []}, "0 agents"),
        ({"agents": ["static", "treshold"]}, "did you mean 'threshold'"),
        ({"agents": ["static", "q-learning"], "over": {"price_levels": [11, 12]}}, "at price_levels=12.*trained once"),
        ({"agents": ["static", "q-learning"], "over": {"channels": [4, 5]}}, "at channels=5"),
        ({"agents": ["static", "q-learning"], "options": {"q-learning.stepz": 1}}, "did you mean 'steps'"),
        ({"agents": ["static", "threshold"], "options": {"threshold.V": 1}}, "unknown argument 'V'"),
        ({"options": {"ppo.gamma": 1}}, "no agent of this sweep"),
        ({"steps": 10}, "no learner"),
        ({"episodes": 1}, "episodes=1"),
        ({"seed": -1}, "seed=-1"),
        ({"out": "cell.toml"}, "cannot write"),
        ({"out": "plot.jpg"}, "end --out with"),
        ({"retrain": True}, "no learner"),
        ({"seeds": 2}, "no learner"),
        ({"agents": ["q-learning"], "seeds": 0}, "seeds=0"),
        ({"agents": ["q-learning"], "retrain": True, "over": {"assume.channels": [4, 5]}}, "at assume.channels=5"),
        ({"over": {"assume.penalty": [1, -1]}}, "at assume.penalty=-1"),
        ({"over": {"assume.penalty": [1]}, "assume": {"penalty": 2}}, "both assumed and swept"),
        ({"over": {"assume.penalty": [1]}, "agents": [lambda observation: 3]}, "no baseline or learner"),
        ({"over": {"regimes.strength": [1]}}, "has no regimes"),
    ],
)
def test_mistakes_are_refused_before_anything_is_scored(cell, monkeypatch, changes, message):
    monkeypatch.setattr(module, "measure", lambda *_: pytest.fail("something was scored"))
    with pytest.raises(SpectrumError, match=message):
        sweep(cell, **{"over": RATES, "agents": ["static"]} | changes)
    assert not Path("sweep").exists()


def test_names_stay_text_and_nothing_is_overwritten(cell):
    Path("mine.png").write_text("mine")
    names = ["=1+1", r"_$\nope{$", "日本語, <b>"]
    request = (cell, {"penalty": [5]}, dict.fromkeys(names, "static"), "mine.csv")
    with pytest.raises(SpectrumError, match="--overwrite"):
        sweep(*request, episodes=2)
    assert Path("mine.png").read_text() == "mine" and not Path("mine.csv").exists()
    result = sweep(*request, episodes=2, overwrite=True)
    assert [line["agent"] for line in lines("mine.csv")] == ["'=1+1", *names[1:]]
    assert legend(result)[1:] == names


def test_a_fleet_is_swept_by_what_its_cells_share(cell):
    fleet = {"fleet": {"cells": [{"primary_rate": 1}, {"primary_rate": 2}]}}
    with pytest.raises(SpectrumError, match="every cell of this fleet sets primary_rate"):
        sweep(cell, RATES, ["static"], None, arguments=fleet)
    for row in sweep(cell, {"penalty": [5, 30]}, ["static"], None, arguments=fleet, episodes=2)["rows"]:
        cells = [resolve(cell, {"primary_rate": rate, "penalty": row["x"]}).market for rate in (1, 2)]
        assert row["reference"] == pytest.approx(np.mean([profit(one, optimal_prices(one)) for one in cells]))
        assert row["worst_tenth_score"] < row["exact_score"]


def test_a_sweep_holds_one_points_fleet_at_a_time():
    fleet, alive = {"vary": {"penalty": [50, 51]}, "count": 2}, []

    def count(share):
        if 0 < share < 1:
            fleets = (one for one in gc.get_objects() if type(one) is Fleet and one.spec.get("vary") == fleet["vary"])
            alive.append(len({one.base.channels for one in fleets} - {20}))

    sweep("spot-light", {"channels": [3, 4, 5]}, ["idle"], None, arguments={"fleet": fleet}, episodes=2, progress=count)
    assert max(alive) == 1
