import numpy as np
import pytest
from scipy import stats

from spectrum_baselines.spot_pricing.suite import SpotSuite
from spectrum_envs.core.rollout import Rollout
from spectrum_experiments.board.ranking import overall, rank
from spectrum_experiments.board.worker import Outcome
from spectrum_experiments.intervals import crossed_interval, exceeds, interquartile_mean, interval, linearised
from spectrum_experiments.scenario import resolve


def assert_covers(intervals, truth, conservative=False):
    hits = np.mean([low <= truth <= high for low, high in intervals])
    error = (0.95 * 0.05 / len(intervals)) ** 0.5
    assert 0.95 - 3 * error <= hits <= (0.995 if conservative else 0.95 + 3 * error)


@pytest.fixture(scope="module")
def lanes():
    """Four policies on the same 8,000 lanes, and their exact values."""
    market = resolve("spot-light", {"channels": 4, "primary_rate": 1.5, "penalty": 20}).market
    suite, values, exact = SpotSuite(market), [], []
    for price in (5.0, 6.0, 7.0, 8.0):
        policy = suite.policy(np.full(4, price))
        rollout = Rollout(market, policy, range(8000))
        rollout.play(100)
        values.append(rollout.play(600).values)
        exact.append(suite.exact(policy).value)
    return np.array(values), np.array(exact)


def test_intervals_over_episodes_cover_the_exact_value(lanes):
    values, exact = lanes
    assert_covers([interval(sample) for sample in values[0].reshape(500, 16)], exact[0])
    assert_covers([interval(sample) for sample in (values[1] - values[2]).reshape(500, 16)], exact[1] - exact[2])


def test_intervals_over_seeds_and_episodes_cover_the_exact_mean(lanes):
    values, exact = lanes
    rng = np.random.default_rng(0)
    tables = [block[rng.integers(4, size=5)] for block in np.split(values, 500, axis=1)]
    assert_covers([crossed_interval(table) for table in tables], exact.mean(), conservative=True)


@pytest.mark.parametrize(("by_seed", "by_lane"), [(1, 0), (0, 3), (1, 3), (0, 0)])
def test_crossed_intervals_cover_whichever_noise_dominates(by_seed, by_lane):
    rng = np.random.default_rng(1)
    tables = rng.normal(0, by_seed, (800, 5, 1)) + rng.normal(0, by_lane, (800, 1, 32)) + rng.normal(size=(800, 5, 32))
    assert_covers([crossed_interval(table) for table in tables], 0.0, conservative=True)


def test_a_ratios_interval_covers():
    rng = np.random.default_rng(2)
    offered = rng.poisson(50, (600, 40))
    assert_covers([interval(linearised(rng.binomial(row, 0.3), row)) for row in offered], 0.3)


def test_only_a_clear_excess_is_a_violation():
    samples = np.random.default_rng(3).normal(1.0, 0.1, (300, 30))
    assert sum(exceeds(row, 1.0, 1) for row in samples) <= 2
    assert all(exceeds(row, 0.85, 1) for row in samples)


def test_the_interquartile_mean_is_scipys_and_resamples_within_scenarios():
    strata = list(np.random.default_rng(4).normal(size=(4, 5)))
    mean, (low, high) = interquartile_mean(strata, [0] * 4)
    assert mean == pytest.approx(stats.trim_mean(np.ravel(strata), 0.25))
    assert low < mean < high
    assert interquartile_mean([np.full(5, x) for x in (0, 1, 2, 9)], [0] * 4)[1] == pytest.approx((1.5, 1.5))


def outcome(scores, feasible=True, exact=None):
    found = {"values": scores, "scores": scores, "exact": exact, "exact_score": exact, "feasible": feasible}
    found |= {"reference": 1, "kind": "bound", "metrics": {}, "exact_metrics": {}, "limits": {}, "policy": None}
    costs = {"steps": 0, "training_seconds": 0, "seconds": 0, "curve": []}
    return Outcome.parse({"measurement": found, "informed": False} | costs)


def test_ranks_are_paired_and_put_violators_last():
    rng = np.random.default_rng(5)
    luck, noise = rng.normal(0, 0.3, 50), rng.normal(0, 0.01, 50)
    finished = {
        "cheat": [outcome(luck + 2, feasible=False)],
        "threshold": [outcome(luck + 0.8)],
        "twin": [outcome(luck + 0.7995 + noise - noise.mean())],
        "slightly better": [outcome(luck + 0.81)],
        "worse": [outcome(luck[:20] + 0.1 + shift) for shift in (-0.01, 0, 0.01)],
    }
    ranking = rank(resolve("spot-light"), finished, {"broken": "it raised"})
    assert [(row.agent, row.rank, row.tied) for row in ranking.rows] == [
        ("slightly better", 1, False),
        ("threshold", 2, True),
        ("twin", 2, True),
        ("worse", 4, False),
        ("cheat", 5, False),
        ("broken", None, False),
    ]
    assert ranking.rows[3].difference == pytest.approx(-0.7)
    assert {entry.agent: entry.iqm for entry in overall({"one": ranking})}["cheat"] == 0


def test_exact_values_outrank_noisy_ones():
    finished = {"lucky": [outcome([0.9, 1.0], exact=0.8)], "better": [outcome([0.7, 0.9], exact=0.801)]}
    assert [(row.agent, row.rank) for row in rank(resolve("spot-light"), finished, {}).rows] == [
        ("better", 1),
        ("lucky", 2),
    ]
