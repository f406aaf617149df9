"""`--carry`: which published rows stand for jobs, and the check that they still hold."""

import pytest

from spectrum_envs import SpectrumError
from spectrum_experiments import leaderboard, report
from spectrum_experiments.board import carrying
from spectrum_experiments.board.benchmark import plan_benchmark
from spectrum_experiments.board.carrying import candidates, confirmed, probes, stands_for, with_carried
from spectrum_experiments.board.jobs import built_in_jobs
from spectrum_experiments.board.planning import Request
from spectrum_experiments.scoring.results import Row, published
from spectrum_experiments.tasks.benchmark import row_name
from spectrum_experiments.tasks.presets import PRESETS
from spectrum_experiments.tasks.scenario import built_in

SEEDS, SMALL, LARGE = range(5), 2**17, 2**21
V2 = PRESETS["benchmark-2"]


@pytest.fixture(autouse=True)
def nothing_changed(monkeypatch):
    """These tests hold while a change waits to be published."""
    monkeypatch.setattr(carrying, "CHANGED", {"agents": {}, "scenarios": {}})


def jobs_on(*tasks):
    scenarios = [one for one in V2.scenarios() if one.name in tasks]
    return plan_benchmark(Request("benchmark-2", scenarios, (), {}, SEEDS, None))[0]


def full_jobs(scenario, steps=None):
    return list(built_in_jobs(scenario, "full", (), SEEDS, steps))


def test_a_named_learners_rows_replace_its_jobs_and_its_cheapest_is_repeated():
    jobs = jobs_on("spot-busy", "tiered-random")
    carried = candidates(jobs, ["a2c"], SEEDS)
    left = [job for job in jobs if not stands_for(carried, job)]
    assert left == [job for job in jobs if job.agent != "a2c"] and len(jobs) - len(left) == 10
    assert [one.row.agent for one in carried if one.row.carried_from] == [row_name("a2c", SMALL)] * 2
    (probe,) = probes(carried)
    assert probe.first.training_seed == 0 and probe.row.seconds == min(one.row.seconds for one in carried)


def test_what_was_published_for_another_market_or_other_seeds_is_not_carried():
    jobs = jobs_on("spot-busy")
    changed = [job.replace(scenario=job.scenario.replace(arguments={"primary_rate": 12})) for job in jobs]
    for own, seeds in ((changed, SEEDS), (jobs, range(3))):
        with pytest.raises(SpectrumError, match="leave out --carry a2c"):
            candidates(own, ["a2c"], seeds)
    with pytest.raises(SpectrumError, match="unknown learner to carry 'a2z'"):
        candidates(jobs, ["a2z"], SEEDS)


def test_a_benchmarks_row_serves_another_preset_only_at_its_budget_and_the_default_settings(monkeypatch):
    monkeypatch.setattr(carrying, "published_names", lambda: ["benchmark"])
    scenario = built_in()["spot-busy"]
    (one,) = candidates(full_jobs(scenario), ["deep-q"], SEEDS)
    theirs = published("benchmark").scenarios["spot-busy"].row(row_name("deep-q", LARGE))
    assert (one.row.agent, one.row.budget, one.row.seed_scores) == ("deep-q", 0, theirs.seed_scores)
    assert one.first in jobs_on("spot-busy")
    for jobs in (full_jobs(scenario, LARGE + 1), full_jobs(scenario.replace(learners={"deep-q": {"gamma": 0.9}}))):
        with pytest.raises(SpectrumError, match="leave out --carry deep-q"):
            candidates(jobs, ["deep-q"], SEEDS)


def test_a_row_is_not_carried_past_the_version_in_which_its_code_changed():
    jobs = jobs_on("spot-busy", "tiered-random")
    carrying.CHANGED["scenarios"]["spot-busy"] = "99.0"
    carried = candidates(jobs, ["a2c"], SEEDS)
    assert [one.first.scenario.name for one in carried] == ["tiered-random"]
    carrying.CHANGED["agents"]["a2c"] = carried[0].row.carried_from
    assert candidates(jobs, ["a2c"], SEEDS) == carried
    carrying.CHANGED["agents"]["a2c"] += ".1"
    with pytest.raises(SpectrumError, match="leave out --carry a2c"):
        candidates(jobs, ["a2c"], SEEDS)


def test_a_check_that_fails_takes_back_all_the_rows_that_it_stands_for():
    carried, notes = candidates(jobs_on("spot-busy", "tiered-random"), ["a2c"], SEEDS), []
    assert len(carried) == 2 and confirmed(carried, ["it crashed"], notes.append) == []
    assert len(notes) == 1 and "a2c at 2^17" in notes[0]


def test_carried_rows_take_their_places_unless_the_reference_has_moved():
    carried = candidates(jobs_on("spot-busy"), ["a2c", "constant"], SEEDS)
    table = carried[0].table
    fresh = table.replace(rows=[row for row in table.rows if row.entrant not in ("a2c", "constant")])
    rows = with_carried({"spot-busy": fresh}, carried, "")["spot-busy"].rows
    assert [(row.agent, row.rank) for row in rows] == [(row.agent, row.rank) for row in table.rows]
    with pytest.raises(SpectrumError, match="the reference of spot-busy is 3,"):
        with_carried({"spot-busy": fresh.replace(reference=3.0)}, carried, "")


@pytest.mark.parametrize("failed", [False, True])
def test_rows_are_carried_into_a_table_in_which_nothing_was_scored(failed):
    carried = candidates(jobs_on("spot-busy"), ["a2c"], SEEDS)
    source, mine = carried[0].table, Row(agent="mine", error="it raised")
    fresh = {"spot-busy": source.replace(reference=None, kind=None, rows=[mine])} if failed else {}
    table = with_carried(fresh, carried, "")["spot-busy"]
    assert [row.agent for row in table.rows] == [row_name("a2c", SMALL)] + ["mine"] * failed
    assert table.reference == source.reference


def test_a_learner_that_the_run_does_not_train_is_named():
    with pytest.raises(SpectrumError, match="add --learner sac"):
        candidates(jobs_on("spot-busy"), ["sac"], SEEDS)


@pytest.mark.slow
def test_a_benchmark_run_may_carry_all_that_it_enters_and_says_what_it_lacks(outside):
    def carry(*names, **options):
        request = {"scenarios": ["spot-busy"], "steps": SMALL, "learners": names, "carry": names, "workers": 1}
        return leaderboard("benchmark-2", **request, **options)

    results = carry("policy-search", keep=True)
    rows = {row["agent"]: row for row in results["scenarios"]["spot-busy"]["rows"]}
    theirs = published("benchmark-2").scenarios["spot-busy"].row(row_name("policy-search", SMALL))
    assert rows[theirs.agent]["seed_scores"] == list(theirs.seed_scores) and rows[theirs.agent]["carried_from"]
    notes = " ".join(results["notes"])
    assert "no agent to keep: leave out --carry policy-search" in notes and "ran here" not in notes
    assert "no paired difference" in " ".join(carry("constant", "policy-search")["notes"])
    assert report("results/earlier/1") == results


@pytest.mark.slow
def test_a_run_carries_a_row_only_if_its_first_seed_repeats(outside):
    def constant(**options):
        request = {"scenarios": ["spot-light"], "agents": ["constant"], "seeds": 5, "carry": ["constant"], "workers": 1}
        results = leaderboard("baselines", note=notes.append, **request, **options)
        return results, next(row for row in results["scenarios"]["spot-light"]["rows"] if row["agent"] == "constant")

    notes = []
    _, row = constant(steps=2000)
    assert any("was published, so the rows that it checks are trained again" in note for note in notes)
    assert not row["carried_from"] and len(row["seed_scores"]) == 5 and row["steps"] <= 2000
    results, row = constant()
    assert row["seed_scores"] == list(published().scenarios["spot-light"].row("constant").seed_scores)
    assert row["carried_from"] and "1 row of constant" in results["notes"][0] and "--carry" in results["command"]
