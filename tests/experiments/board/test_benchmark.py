"""The benchmark preset, and the published results of both presets."""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from spectrum_envs import SpectrumError
from spectrum_envs.core.io.stored import read_record
from spectrum_experiments import leaderboard, report, score_arrays
from spectrum_experiments.board.benchmark import plan_benchmark, rank_benchmark
from spectrum_experiments.board.jobs import built_in_jobs
from spectrum_experiments.board.planning import Request
from spectrum_experiments.board.ranking import rank_jobs
from spectrum_experiments.board.worker import run as run_job
from spectrum_experiments.publishing.recipes import by_table, read_boards, survey
from spectrum_experiments.reports.overview import paper_listings, ranking_listing
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import PUBLISHED, Results, Row, published
from spectrum_experiments.tasks.benchmark import row_name
from spectrum_experiments.tasks.presets import PRESETS, Entrant, preset_scenarios

ROOT = Path(__file__).parents[3]
RELEASED = {1: "2fc91762b679ab87", 2: "bb8c5ddbc0608f19"}
V1, V2 = PRESETS["benchmark"], PRESETS["benchmark-2"]
SMALL, LARGE = 2**17, 2**21

LEARNER = """
def learn(task, seed):
    envs = task.make_vec(4)
    envs.reset(seed=seed)
    for _ in range(10):
        envs.step(envs.action_space.sample())
    return lambda observation: 0
"""


@functools.cache
def jobs_of(preset):
    if PRESETS[preset].budgets:
        return plan_benchmark(Request(preset, preset_scenarios(preset), (), {}, range(5), None))[0]
    return [job for one in preset_scenarios(preset) for job in built_in_jobs(one, preset, (), range(5), None)]


@functools.cache
def boards():
    return read_boards(PUBLISHED)


def rows_of(preset, scenario):
    return {row.agent: row for row in published(preset).scenarios[scenario].rows}


@pytest.mark.parametrize("edition", [V1, V2], ids=["1", "2"])
def test_a_released_version_never_changes(edition):
    tasks = [(one.name, one.env, one.arguments, one.max_episode_steps) for one in edition.scenarios()]
    text = json.dumps([tasks, edition.budgets, edition.seeds], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == RELEASED[edition.version]
    rule = (edition.ranked_by, edition.capped, edition.papers_apart)
    assert rule == {1: ("iqm", False, False), 2: ("mean", True, True)}[edition.version]


def test_entrants_have_one_set_of_settings():
    assert not any(job.scenario.learners for job in [*jobs_of("benchmark"), *jobs_of("benchmark-2")])


def test_version_1_has_two_names_and_shares_its_jobs_with_version_2():
    assert report(preset="benchmark-1") == report(preset="benchmark")
    shared = V1.tasks.keys() & V2.tasks.keys()
    ours, theirs = ([job for job in jobs_of(one.name) if job.scenario.name in shared] for one in (V1, V2))
    assert len(shared) >= 6 and ours == [job for job in theirs if job.agent in {one.agent for one in ours}]


def test_version_2_ranks_by_the_mean_and_names_the_worst_task():
    """The agent that fails one task in four has the best interquartile mean, and the second-best mean."""
    tasks = ["spot-busy", "tiered-random", "multichannel-wide", "multicast-mesh"]
    scores = {"brittle": [0.0, 1.0, 1.0, 1.0], "steady": [0.9, 0.8, 0.7, 0.8]}
    request = Request("benchmark-2", [one for one in V2.scenarios() if one.name in tasks], (), {}, range(1), SMALL)
    jobs = [jobs_of("benchmark-2")[0].replace(agent=name, budget=SMALL) for name in scores]
    rankings = {}
    for i, task in enumerate(tasks):
        table = published("benchmark").scenarios[task]
        rows = [
            Row(agent=row_name(name, SMALL), seed_scores=(own[i],), seed_feasible=(True,), exact_score=own[i])
            for name, own in scores.items()
        ]
        rankings[task] = table.model_copy(update={"rows": (*table.rows, *rows)})
    found = rank_benchmark(request, jobs, rankings)[1]
    first, second = (one for one in found.summaries[0].contenders if one.rank)
    assert (first.name, first.mean, first.worst_score) == ("steady", pytest.approx(0.8), 0.7)
    assert (second.name, second.mean, second.iqm, second.worst_task) == ("brittle", 0.75, 1.0, "spot-busy")
    assert {group: len(own) for group, own in found.papers.items()} == {"given the model": 3, "must learn": 1}
    row = ranking_listing(found, found.summaries[0]).rows[-1]
    assert [entry.text for entry in row] == ["2", "brittle", "0.750", "one run", "100%", "0.00 spot-busy", "1.000"]
    (papers,) = paper_listings(found)
    assert [row[-1].text for row in papers.rows] == ["0.800 steady", "1.000 brittle"]


def test_an_entrant_may_be_a_learner_with_options_and_takes_no_part_until_it_is_published(monkeypatch):
    bold = Entrant(learner="q-learning", options={"exploration": 0.9}, budgets=(SMALL,))
    monkeypatch.setitem(PRESETS, V2.name, V2.model_copy(update={"entrants": V2.entrants | {"bold": bold}}))
    request = Request(V2.name, V2.scenarios()[:1], (), {}, range(1), None)
    (job,) = (job for job in plan_benchmark(request)[0] if job.agent == "bold")
    assert (job.row, job.player, job.options) == ("bold at 2^17", "q-learning", {"exploration": 0.9, "steps": SMALL})
    joined = rank_benchmark(request._replace(agents=["optimal"]), [], {})[1]
    for ours, theirs in zip(joined.summaries, published(V2.name).benchmark.summaries, strict=True):
        assert {one.name for one in ours.contenders} == {one.name for one in theirs.contenders}


@pytest.mark.parametrize(("preset", "task"), [(one.name, task) for one in (V1, V2) for task in one.tasks])
def test_a_task_defeats_a_constant_and_can_be_won_and_no_entrant_overspends(preset, task):
    rows = rows_of(preset, task)
    floor, planner = rows[row_name("constant", LARGE)], rows[PRESETS[preset].tasks[task].planner]
    assert max(np.multiply(floor.seed_scores, floor.seed_feasible)) <= 0.8
    assert planner.feasible and planner.standing >= 0.9
    assert all(0 < row.steps <= row.budget for row in rows.values() if row.budget)


@pytest.mark.parametrize(
    ("preset", "scenario", "agent"),
    [
        ("benchmark", "spot-busy", "policy-search at 2^17"),
        *(
            pytest.param("benchmark", task, "policy-search at 2^17", marks=pytest.mark.slow)
            for task in ("hotspot-strict", "online-drawn", "admission-peaks", "daily-opposed")
        ),
        pytest.param("benchmark", "hotspot-refunds", "q-learning at 2^17", marks=pytest.mark.slow),
        pytest.param("benchmark", "hotspot-refunds", "model-based at 2^17", marks=pytest.mark.slow),
        ("benchmark", "admission-peaks", "constant at 2^17"),
        ("benchmark", "online-drawn", "mtp"),
        ("benchmark", "multichannel-wide", "bid-price"),
        ("benchmark", "duopoly-equilibrium", "monopoly"),
        ("benchmark", "cmvno-spikes", "pmc"),
        pytest.param("benchmark-2", "duopoly-rivals", "policy-search at 2^17", marks=pytest.mark.slow),
        pytest.param("full", "online-linear", "q-learning-paper", marks=pytest.mark.slow),
        ("full", "cmvno-small", "pmc"),
        ("full", "spot-fleet", "constant"),
        ("full", "daily-together", "amtp"),
        ("full", "tiered-random", "single"),
        ("full", "multicast-butterfly", "idc"),
    ],
)
def test_a_published_row_replays(preset, scenario, agent):
    """Deep learners and CMA-ES on many weights are left out: their last bits depend on the processor."""
    rows = by_table(jobs_of(preset))[scenario]
    if reason := survey(PRESETS[preset], rows, {preset: boards()[preset]}).to_run.get(agent):
        pytest.skip(f"it is out of date until it is published again: {reason}")
    job = rows[agent][0]
    outcome = Outcome.parse(run_job(job.request(), lambda share: None)["outcome"])
    (row,) = rank_jobs([(job, outcome)])[scenario].rows
    assert row.budget == rows_of(preset, scenario)[agent].budget
    assert row.seed_scores[0] == pytest.approx(rows_of(preset, scenario)[agent].seed_scores[0], abs=1e-4)


def test_rows_of_version_2_get_their_budgets():
    rows = read_record(ROOT / "tests/stored/results-2.json", Results).scenarios["spot-busy"].rows
    entrants = V1.entrants.keys() - {"deep-q", "model-based"}
    assert {row.entrant: row.budget for row in rows if row.budget} == dict.fromkeys(entrants, SMALL)


def test_the_arrays_give_the_published_scores():
    results = report(preset="benchmark")
    for summary in published("benchmark").benchmark.summaries:
        arrays = score_arrays(results, summary.steps)
        for one in (one for one in summary.contenders if not one.line):
            assert arrays[one.name].shape == (V1.seeds, len(V1.tasks))
            # SciPy trims whole runs, and a quarter of them is no whole number: repeat each four times.
            assert stats.trim_mean(np.repeat(arrays[one.name], 4), 0.25) == pytest.approx(one.iqm)
    with pytest.raises(SpectrumError, match=f"steps={SMALL} or steps={LARGE}"):
        score_arrays(results)


@pytest.mark.slow
def test_a_learner_of_ones_own_is_the_only_one_trained_and_joins_the_published_rows(cell):
    Path("lab.py").write_text(LEARNER)
    notes = []
    results = leaderboard(
        "benchmark", scenarios=["spot-busy"], learners=["lab.py:learn"], steps=SMALL, seeds=2, note=notes.append
    )
    assert "--preset benchmark-2" in notes[0]
    assert notes[1] == f"To run: 2 jobs, with {2 * SMALL:,} training steps in all"
    assert len(list(Path("results/jobs").glob("*.json"))) == 2
    (summary,) = results["benchmark"]["summaries"]
    ranked = {one["name"]: one for one in summary["contenders"] if one["rank"]}
    assert ranked.keys() == {"lab.py:learn", *V1.entrants}
    theirs = rows_of("benchmark", "spot-busy")[row_name("ppo", SMALL)].seed_scores
    assert np.ravel(ranked["ppo"]["scores"]) == pytest.approx(np.maximum(theirs, 0))
    rows = {row["agent"]: row for row in results["scenarios"]["spot-busy"]["rows"]}
    own = rows[row_name("lab.py:learn", SMALL)]
    assert own["difference"] == pytest.approx(own["exact_score"] - rows["threshold"]["exact_score"])
    assert any(row["close"] for row in rows.values())
    assert not results["benchmark"]["whole"] and "not scores of the benchmark" in results["notes"][-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 1000}, "steps=1000 is no budget of the benchmark"),
        ({"scenarios": ["spot-light"]}, "unknown benchmark task 'spot-light'"),
        ({"agents": ["runs/{scenario}/{seed}.zip"]}, "say which budget"),
    ],
)
def test_what_is_not_the_benchmark_is_refused(cell, options, message):
    with pytest.raises(SpectrumError, match=message):
        leaderboard("benchmark", **options)
