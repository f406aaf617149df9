"""Who may have a rank, and how high: agents given the model, scores above the optimum, and marks of close leads."""

import gymnasium as gym
import numpy as np
import pytest

from spectrum_baselines import make_baseline
from spectrum_envs import Agent
from spectrum_experiments import evaluate
from spectrum_experiments.board.benchmark import plan_benchmark, rank_benchmark
from spectrum_experiments.board.planning import Request
from spectrum_experiments.board.ranking import placed, rank
from spectrum_experiments.players.algorithm import train_algorithm
from spectrum_experiments.reports.listings import overall_listing, scenario_listing
from spectrum_experiments.reports.overview import label, overview
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import published
from spectrum_experiments.scoring.rows import paired_difference, unpaired_difference
from spectrum_experiments.scoring.standing import standing
from spectrum_experiments.scoring.summary import overall
from spectrum_experiments.tasks.benchmark import row_name
from spectrum_experiments.tasks.presets import PRESETS
from spectrum_experiments.tasks.scenario import resolve

V1, SMALL = PRESETS["benchmark"], 2**17
NOISE = np.tile([-0.001, 0.001], 16)


def outcome(scores, exact=None, kind="exact", **fields):
    found = {"values": scores, "scores": scores, "exact": exact, "exact_score": exact, "feasible": True}
    found |= {"reference": 1, "kind": kind, "metrics": {}, "exact_metrics": {}, "limits": {}, "policy": None}
    costs = {"informed": False, "steps": 0, "training_seconds": 0, "seconds": 0, "curve": []}
    return Outcome.parse({"measurement": found} | costs | fields)


def joined(rankings, steps=SMALL):
    """The benchmark, with one run of the entrant `mine` in `rankings`."""
    request = Request("benchmark", V1.scenarios(), ["constant"], {}, range(1), steps)
    job = plan_benchmark(request._replace(scenarios=request.scenarios[:1]))[0][0].replace(agent="mine", budget=SMALL)
    return rank_benchmark(request, [job], rankings)


@pytest.mark.parametrize(
    ("task", "returned", "given"),
    [("spot-busy", "optimal", True), ("daily-opposed", "optimal", True), ("daily-opposed", lambda seen: 0, False)],
)
def test_a_learner_that_was_given_the_model_on_any_task_is_marked_and_has_no_overall_rank(task, returned, given):
    def learn(task, seed):
        env = task.make()
        env.reset(seed=seed)
        env.step(env.action_space.sample())
        return returned

    scenario = resolve(task, {"max_episode_steps": 50} if task == "daily-opposed" and not given else None)
    player = train_algorithm(scenario, "mine", learn, SMALL, 100, lambda share: None).player
    run = Outcome.of(player, measure(scenario, player, 100, 2, lambda share: None)).replace(steps=1)
    found = joined({task: rank(scenario, {row_name("mine", SMALL): [run]}, {})})[1]
    entrants = {one.name: one for one in found.summaries[0].contenders}
    assert (entrants["mine"].rank is None, "given the model" in label(entrants["mine"])) == (given, given)
    assert {entry.agent: entry.informed for entry in overall({}, found)}[row_name("mine", SMALL)] == given
    assert entrants["ppo"].rank == 1


def test_so_it_is_on_any_other_board():
    runs = {"threshold": [outcome(NOISE + 0.9)], "honest": [outcome(NOISE + 0.5, steps=9)]}
    rankings = {"one": rank(resolve("spot-light"), runs | {"told": [outcome(NOISE + 1, informed=True, steps=9)]}, {})}
    results = published().model_copy(update={"scenarios": rankings, "overall": overall(rankings)})
    ranks = {label(one): one.rank for one in overview(results).summaries[0].contenders}
    assert (ranks["told (given the model)"], ranks["honest"]) == (None, 1)
    assert overall_listing(results).rows[0][0].text == "told (given the model)"


@pytest.mark.parametrize(("task", "kind"), [("hotspot-strict", "exact"), ("spot-fleet-hidden", "bound")])
@pytest.mark.parametrize(("simulated", "exact"), [(1.0, 1.0), (0.998, None)])
def test_nothing_ranks_above_the_optimum(task, kind, simulated, exact):
    finished = {
        "optimal": [outcome(NOISE + simulated, exact, kind, informed=True)],
        "breach": [outcome(NOISE + 1.002, kind=kind, steps=9)],
        "honest": [outcome(NOISE + 0.99, kind=kind, steps=9)],
    }
    ranking = rank(resolve(task), finished, {})
    assert [(row.agent, row.rank) for row in ranking.rows] == [("optimal", 1), ("breach", 2), ("honest", 3)]
    assert ranking.rows[1].score == pytest.approx(1.002)
    assert "above 1" in scenario_listing(task, ranking).rows[1][-1].text
    assert max(entry.iqm for entry in overall({task: ranking})) == pytest.approx(1)
    place = standing(published(), resolve(task), ranking.rows[1])
    assert (place["rank"], place["published"][0]["agent"], place["published"][0]["side"]) == (2, "optimal", "ahead")


def test_memory_may_beat_the_best_occupancy_policy():
    finished = {
        "optimal": [outcome(NOISE + 1, 1.0, "best-occupancy", informed=True)],
        "memory": [outcome(NOISE + 1.02, kind="best-occupancy")],
    }
    ranking = rank(resolve("spot-light"), finished, {})
    assert ranking.rows[0].agent == "memory" and overall({"one": ranking})[0].iqm == pytest.approx(1.02)


class Lax(Agent):
    """The optimal policy for a slightly looser limit, which does not say that it is a table."""

    def __init__(self):
        scenario = resolve("hotspot-strict", {"max_dropping": 0.0505})
        optimal = make_baseline("optimal", gym.make(scenario.env, **scenario.arguments))
        self.reset, self.act = optimal.reset, optimal.act

    def act(self, observations, masks): ...


@pytest.mark.slow
def test_a_breach_too_small_to_show_stands_below_the_published_optimum():
    result = evaluate("hotspot-strict", Lax())
    assert result["feasible"] and result["score"] > 1 and result["standing"]["rank"] == 2


@pytest.mark.parametrize("preset", ["full", "benchmark", "benchmark-2"])
def test_the_published_ranks_follow_from_todays_rules(preset):
    for ranking in published(preset).scenarios.values():
        assert placed(ranking.rows[::-1], lambda row, other: row.close) == ranking.rows


def test_version_1_of_the_benchmark_counts_runs_as_it_was_released():
    found, stored = (one.summaries[0].contenders for one in (joined({})[1], published("benchmark").benchmark))
    found = [one for one in found if one.name != "mine"]
    assert [(one.name, one.rank, one.scores) for one in found] == [(one.name, one.rank, one.scores) for one in stored]
    assert np.array([(one.iqm, *one.ci) for one in found]) == pytest.approx(
        np.array([(one.iqm, *one.ci) for one in stored])
    )
    lucky = rank(resolve("spot-busy"), {row_name("mine", SMALL): [outcome(NOISE + 1.002)]}, {})
    mine = next(one for one in joined({"spot-busy": lucky})[1].summaries[0].contenders if one.name == "mine")
    assert mine.scores[0][0] == pytest.approx(1.002)


def test_a_board_gives_an_agent_one_overall_score():
    results = published()
    entries = {entry.agent: entry for entry in overall(results.scenarios)}
    field = overview(results).summaries[0].contenders
    assert min(entry.iqm for entry in entries.values()) == 0 and len(field) >= 4
    assert [entries[one.name].iqm for one in field] == pytest.approx([one.iqm for one in field])


def test_a_newcomer_leaves_the_published_marks_and_gets_its_own():
    stored = published("benchmark").scenarios
    assert joined({}, None)[0] == {task: stored[task] for task in V1.tasks}
    paper = next(row for row in stored["online-drawn"].rows if row.agent == "mtp")
    for lead, close in ((1e-4, True), (0.5 * (1 - paper.score), False)):
        mine = rank(resolve("online-drawn"), {"mine": [outcome(NOISE + paper.score + lead, kind="bound")]}, {})
        row = next(row for row in joined({"online-drawn": mine})[0]["online-drawn"].rows if row.agent == "mine")
        assert row.difference == pytest.approx(lead) and (row.difference_ci[0] < 0) == close
        assert row.close or not close


@pytest.mark.parametrize("exact", [True, False])
def test_a_difference_without_lanes_is_the_paired_one_and_claims_no_more(exact):
    rng = np.random.default_rng(0)
    shared = rng.normal(0, 0.02, 32)
    finished = {
        name: [outcome(shared + rng.normal(x, 0.01, 32), x if exact else None) for x in rng.normal(mean, 0.01, seeds)]
        for name, mean, seeds in (("better", 0.8, 5), ("worse", 0.7, 1))
    }
    lead, bounds = unpaired_difference(*rank(resolve("spot-light"), finished, {}).rows)
    paired, narrow = paired_difference(*finished.values())
    assert lead == pytest.approx(paired)
    assert bounds == pytest.approx(narrow) if exact else np.ptp(bounds) > np.ptp(narrow)
