import itertools

import numpy as np
import pytest
from scipy import stats

from spectrum_experiments.scoring.results import Row
from spectrum_experiments.scoring.summary import chance_to_beat, contender, possible_ranks, summarise

TAGS = {"a": ("memory",), "b": ("memory", "limits"), "c": ("limits",), "d": ()}


def rows(scores, feasible=True, **fields):
    kept = np.broadcast_to(feasible, np.shape(scores)).T
    return [
        Row.parse({"agent": "x", "seed_scores": column, "seed_feasible": flags} | fields)
        for column, flags in zip(np.transpose(scores), kept, strict=True)
    ]


def test_failed_infeasible_and_ruinous_runs_count_as_zero():
    played = rows([[0.5, -30.0, 1.2], [0.7, 0.4, 0.9]], [[True, True, False], [True, True, True]])
    one = contender("x", [*played, Row(agent="x", error="it raised")], 2)
    assert (one.scores, one.lost_runs) == (((0.5, 0, 0, 0), (0.7, 0.4, 0.9, 0)), 3)


def test_the_figures_are_scipys():
    rng = np.random.default_rng(0)
    good, poor = rng.uniform(0.4, 1, (5, 4)), rng.uniform(0.1, 0.7, (5, 4))
    field = [
        contender("poor", rows(poor), 5),
        contender("good", rows(good), 5),
        contender("line", rows(np.ones((1, 4))), 1, line=True),
        contender("uncounted", rows(good + 0.01, metered=False), 5),
    ]
    found = {one.name: one for one in summarise(8, field, TAGS).contenders}
    assert [(name, one.rank) for name, one in found.items()] == [
        ("line", None),
        ("uncounted", None),
        ("good", 1),
        ("poor", 2),
    ]
    best = found["good"]
    assert (best.iqm, best.gap) == pytest.approx((stats.trim_mean(good.ravel(), 0.25), 1 - good.mean()))
    assert best.ci[0] < best.iqm < best.ci[1]
    assert best.by_tag == pytest.approx({"memory": good[:, :2].mean(), "limits": good[:, 1:3].mean()})
    assert best.beats["poor"] == pytest.approx(stats.mannwhitneyu(good, poor).statistic.mean() / 25)


def test_the_chances_of_two_rivals_add_up_to_one():
    runs = np.random.default_rng(1).integers(3, size=(3, 5, 4)) / 2
    for ours, theirs in itertools.product(runs, repeat=2):
        assert chance_to_beat(ours, theirs) + chance_to_beat(theirs, ours) == pytest.approx(1)


def test_ranks_are_shared_with_the_rivals_whose_lead_is_within_the_noise():
    """Each has a standard error of 0.007, so at four degrees of freedom a lead needs 0.028."""
    noise = np.array([-0.02, -0.01, 0.0, 0.01, 0.02])
    field = [
        contender(name, [Row(agent=name, seed_scores=tuple(mean + noise), seed_feasible=(True,) * 5)], 5)
        for name, mean in {"a": 0.9, "b": 0.88, "c": 0.86, "d": 0.8}.items()
    ]
    summary = summarise(None, field, {"task": ()}, "mean")
    assert [possible_ranks(one, summary, "mean") for one in summary.contenders] == [(1, 2), (1, 3), (2, 3), (4, 4)]
