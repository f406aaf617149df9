"""The comparison of learners with the papers' algorithms."""

import html
from pathlib import Path
from xml.etree import ElementTree

import pytest
from scipy import stats

from spectrum_envs import SpectrumError
from spectrum_experiments import leaderboard
from spectrum_experiments.reports.colours import agent_colours
from spectrum_experiments.reports.versus import lead_listing, score_listing, versus
from spectrum_experiments.reports.versus_picture import draw_versus
from spectrum_experiments.scoring.results import Results, published
from spectrum_experiments.scoring.summary import TOLD_AVERAGES, TOLD_TRUTH
from spectrum_experiments.tasks.presets import PRESETS

PRESET = PRESETS["comparison"]
NOISE = (-0.02, -0.01, 0.0, 0.01, 0.02)


@pytest.fixture(scope="module")
def found():
    return versus(published("comparison"))


def cell(listing, agent, task):
    return next(row for row in listing.rows if row[0].agent == agent)[listing.header.index(task)]


def test_no_other_board_is_taken_for_it():
    assert [versus(published(name)) for name in ("full", "benchmark", "benchmark-2")] == [None] * 3


def test_every_learner_has_five_runs_within_each_budget_and_the_cost_of_learning(found):
    assert found.learners.keys() == PRESET.entrants.keys() and list(found.tables) == list(PRESET.tasks)
    rows = [row for name in found.learners for task in found.tables for row in found.rows(name, task)]
    assert {row.budget for row in rows} == set(PRESET.budgets)
    assert all(len(row.seed_scores) == 5 and 0 < row.steps <= row.budget for row in rows)
    assert all(row.training_score is not None and row.metered and not row.informed for row in rows)


def test_the_lines_differ_only_where_the_market_moves(found):
    truth, averages = found.lines[TOLD_TRUTH], found.lines[TOLD_AVERAGES]
    assert {task for task in found.tables if truth[task] != averages[task]} == found.bursts
    assert found.lines["regime-filter"].keys() == found.bursts - {"cmvno-bursts"}
    # From a model of the same bursts in continuous time.
    assert averages["spot-bursts"].standing == pytest.approx(0.482, abs=0.015)


def test_the_table_has_the_score_and_the_score_in_training(found):
    row = found.tables["spot-bursts"].row("ppo-memory at 2^21")
    assert cell(score_listing(found), "ppo-memory", "spot-bursts").text == f"{row.score:.2f} ({row.training_score:.2f})"


@pytest.mark.parametrize(
    ("means", "fitted", "expected"),
    [
        ((0.3, 0.6, 0.7, 0.8), 0.4, "+0.300 from 2^14"),
        ((0.6, 0.51, 0.7, 0.8), 0.4, "+0.300 from 2^17"),
        ((0.3, 0.6, 0.7, 0.8), 0.65, "+0.150 from 2^17"),
        ((0.6, 0.6, 0.6, 0.51), 0.4, "+0.010~"),
        ((0.6, 0.6, 0.6, 0.45), 0.4, "-0.050"),
    ],
)
def test_a_lead_counts_from_the_budget_after_which_it_stays_beyond_the_noise(found, means, fitted, expected):
    """The paper told the averages scores 0.5."""
    table, told = found.tables["spot-bursts"], found.lines[TOLD_AVERAGES]["spot-bursts"]
    told = told.replace(exact_score=0.5, seed_scores=[0.5])
    rows = [told]
    for ours, theirs, mean in zip(
        *(found.rows(n, "spot-bursts") for n in ("ppo", "fit-and-solve")), means, strict=True
    ):
        rows.append(ours.replace(exact_score=mean, seed_scores=[mean + error for error in NOISE]))
        rows.append(theirs.replace(exact_score=fitted, seed_scores=[fitted] * 5))
    changed = found._replace(
        tables={"spot-bursts": table.replace(rows=rows)},
        learners={"ppo": "ppo"},
        lines={TOLD_AVERAGES: {"spot-bursts": told}},
    )
    assert cell(lead_listing(changed), "ppo", "spot-bursts").text == expected
    within_noise = stats.ttest_1samp(rows[-2].seed_scores, max(fitted, 0.5)).pvalue > 0.05
    assert within_noise == expected.endswith("~")


def test_a_users_learner_joins_the_published_ones_under_its_own_name(outside):
    name, tasks = "<b>$mine_$", ["admission-peaks", "admission-bursts"]
    data = leaderboard("comparison", "out", scenarios=tasks, learners={name: "constant"}, steps=2**11, seeds=1)
    results = Results.parse(data)
    joined = versus(results)
    assert list(joined.learners) == [name, *list(joined.learners)[1:]] and len(joined.learners) == 10
    for task in tasks:
        (ours,), (theirs,) = joined.rows(name, task), joined.rows("constant", task)
        assert ours.seed_scores[0] == pytest.approx(theirs.seed_scores[0], abs=1e-3)
        assert "one run" in cell(lead_listing(joined), name, task).text
    picture = ElementTree.fromstring(draw_versus(joined, agent_colours(results), results.entered, "svg"))
    assert {name, *tasks} <= {"".join(one.itertext()) for one in picture.findall(".//{*}text")}
    page = Path("out/index.html").read_text("utf-8")
    assert html.escape(name) in page and name not in page


def test_a_budget_that_it_does_not_have_is_refused(outside):
    with pytest.raises(SpectrumError, match=r"steps=1000 .*--steps 2048"):
        leaderboard("comparison", "out", steps=1000)
