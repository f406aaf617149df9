"""`constant` and `policy-search`, against solvers, brute force and rules written out by hand."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium import spaces

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.search.constant import survey
from spectrum_agents.search.evaluator import CandidateEvaluator
from spectrum_agents.search.evolution import successive_halving
from spectrum_agents.search.fixed_action import FixedAction
from spectrum_agents.search.policy_search import _hides_something
from spectrum_agents.search.small_policy import Form, Kind, SmallPolicy
from spectrum_baselines.spot_pricing import profit
from spectrum_envs import SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_experiments import evaluate, train
from spectrum_experiments.players.meter import Meter
from spectrum_experiments.players.metered import DirectTask
from spectrum_experiments.players.training import fit, silently, training_market
from spectrum_experiments.speed.learning import seconds_to_reach
from spectrum_experiments.tasks.presets import preset_budgets, preset_scenarios
from spectrum_experiments.tasks.scenario import resolve

SEARCHES = ["constant", "policy-search"]
SMALL = {"channels": 4, "primary_rate": 1.0, "penalty": 20.0}


def scored(task, agent, steps=None, **arguments):
    options = {} if steps is None else {"steps": steps}
    return evaluate(task, agent, arguments=arguments, options=options, seed=100, episodes=2)


def evaluator_on(scenario, steps, seed):
    market = training_market(scenario, "policy-search", {})
    return CandidateEvaluator(DirectTask(scenario, Meter(steps, seed), market), seed)


def form(layout, kind, **given):
    blank = {name: np.zeros(len(layout.levels)) for name in Form._fields[1:]}
    return Form(kind, **blank | {name: np.array(values, float) for name, values in given.items()})


def actions(layout, policy, observations, masks=None):
    policy.reset(layout.observation_space, layout.action_space, len(observations), 0)
    return policy.act(np.array(observations), masks)


def test_constant_finds_the_best_fixed_price():
    best = scored("spot-light", "static", **SMALL)["exact"]
    assert 0.99 * best < scored("spot-light", "constant", 2**21, **SMALL)["exact"] <= best + 1e-6


def test_constant_finds_the_best_of_a_list():
    few = SMALL | {"actions": "discrete", "price_levels": 6}
    market = resolve("spot-light", few).market
    values = [profit(market, [price] * 4) for price in (0, 2, 4, 6, 8, 10, np.inf)]
    assert scored("spot-light", "constant", 2**19, **few)["exact"] == pytest.approx(max(values))


def test_policy_search_profits_where_no_fixed_price_does():
    assert scored("spot-busy", "constant", 2**20)["exact_score"] == pytest.approx(0, abs=0.01)
    assert scored("spot-busy", "policy-search", 2**23)["exact_score"] > 0.96


def test_a_curve_rises_from_the_best_constant_to_the_policy_found(tmp_path):
    steps, values = zip(
        *train("hotspot-refunds", "policy-search", tmp_path, steps=2**20, seed=100)["curve"], strict=True
    )
    value, floor = scored("hotspot-refunds", tmp_path)["exact"], scored("hotspot-refunds", "constant", 2**20)["exact"]
    assert steps[:-1] == tuple(range(2**16, 2**20, 2**16))
    assert values[0] <= floor + 1e-9 and values[-1] == pytest.approx(value)
    assert abs(values[-2] - value) < 0.2 * (value - floor)


def test_a_limit_that_binds_is_kept():
    dear = {"prices": [2, 1], "max_arrival_rates": [2, 3], "reimbursement": 1.0}
    free = scored("hotspot-small", "policy-search", 2**20, **dear)["exact_metrics"]["blocking_2"]
    sharing = scored("hotspot-small", "complete-sharing", **dear)
    limit = (free + sharing["exact_metrics"]["blocking_2"]) / 2
    kept = scored("hotspot-small", "policy-search", 2**21, max_blocking=[1, limit], **dear)
    assert kept["exact_metrics"]["blocking_2"] <= limit < free - 0.05 and kept["exact"] > sharing["exact"]


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.parametrize("steps", [0, 1, 50, 3000, 200_000])
def test_every_step_is_counted_and_within_the_budget(monkeypatch, name, steps):
    played, play = [], Rollout.play

    def counted(*arguments):
        played.append(play(*arguments))
        return played[-1]

    monkeypatch.setattr(Rollout, "play", counted)
    record = fit(resolve("spot-light", SMALL), name, {"steps": steps}, 0, silently).record
    assert record.steps == sum(run.steps.sum() for run in played) <= steps


@pytest.mark.parametrize("name", SEARCHES)
def test_a_seed_fixes_training_and_the_folder_plays_the_same(tmp_path, name):
    first, again, other = (fit(resolve("spot-light"), name, {"steps": 2**18}, seed, silently) for seed in (1, 1, 2))
    assert repr(first.weights) == repr(again.weights) != repr(other.weights)
    train("spot-light", name, tmp_path / "agent", steps=2**18, seed=100)
    assert scored("spot-light", tmp_path / "agent")["exact"] == scored("spot-light", name, 2**18)["exact"]


@pytest.mark.parametrize(
    "damage", [{"point": [np.nan]}, {"point": [0.0, 0.0]}, {"knots": [1]}, {"kind": 7}, {"weights": [[0.0]]}]
)
def test_weights_that_do_not_fit_are_refused(damage):
    layout, learner = resolve("spot-light").market.layout, LEARNERS["policy-search"]
    weights = form(layout, Kind.LEVELS, slopes=[1], highs=[1])._asdict() | {"weights": np.zeros((3, 1))}
    assert learner.agent(layout, None, {key: np.array(value) for key, value in weights.items()}).stationary
    with pytest.raises(SpectrumError, match="train a new agent"):
        learner.agent(layout, None, {key: np.array(value) for key, value in (weights | damage).items()})


def test_candidates_share_random_numbers_and_each_round_draws_new(monkeypatch):
    monkeypatch.setattr("spectrum_agents.search.evaluator._MOST_FLOATS", 1)
    evaluator = evaluator_on(resolve("spot-light"), 10**6, 0)
    make_agent = functools.partial(FixedAction, evaluator.layout)
    first, second = (evaluator.play(make_agent, np.array([[0.1], [0.5], [0.1]]), 4000).values for _ in range(2))
    assert (first[0] == first[2]).all() and (first[0] != first[1]).all() and (first != second).all()
    assert successive_halving(evaluator, make_agent, np.array([[-1.0], [1.0], [0.3], [-0.5]]), 10**5).tolist() == [
        [0.3]
    ]


def test_a_level_is_its_bias_a_bent_line_and_a_curve():
    layout = resolve("spot-light", {"actions": "continuous"}).market.layout
    shape = form(layout, Kind.LEVELS, centres=[0.5], slopes=[2], lows=[0.2], highs=[0.8], knots=[3])
    policy = SmallPolicy(layout, shape, np.array([[0.1, 0.4, 0.7, 0.0, -0.3, 0.2]]).T)
    busy = np.linspace(0, 1, 21)
    expected = 0.1 + np.expm1(2 * 0.7 * (2 * busy - 1)) / 2 + np.interp(busy, [0.2, 0.5, 0.8], [0.0, -0.3, 0.2])
    assert actions(layout, policy, busy[:, None])[:, 0] == pytest.approx(np.clip(expected, -1, 1), abs=1e-5)


@pytest.mark.parametrize("kind", Kind)
def test_no_masked_choice_is_played(kind):
    layout, rng = resolve("multicast-lossy").market.layout, np.random.default_rng(0)
    shape = form(layout, kind, slopes=np.arange(len(layout.levels)) < 3)
    policy = SmallPolicy(layout, shape, rng.standard_normal(SmallPolicy(layout, shape).shape))
    firsts = (np.cumsum(layout.choices) - layout.choices).astype(int)
    masks, lanes = rng.random((200, layout.mask_size)) < 0.4, np.arange(200)[:, None]
    masks[lanes, firsts + rng.integers(layout.choices, size=(200, len(firsts)))] = True
    assert masks[lanes, firsts + actions(layout, policy, rng.random((200, len(layout.levels))), masks)].all()
    assert policy.stationary == (kind != Kind.STOCHASTIC)


def test_memory_is_for_what_lasts_and_cannot_be_seen():
    rng = np.random.default_rng(0)
    chances = np.linspace(0.1, 0.6, 16)[:, None]
    alike, hidden = (1.0 * (rng.random((100, 16, 1)) < chance) for chance in (0.3, chances))
    told = np.concatenate([hidden, np.broadcast_to(chances, hidden.shape)], axis=2)
    assert [_hides_something(seen) for seen in (alike, hidden, told)] == [False, True, False]


@pytest.mark.parametrize(
    ("task", "face"), [("admission", "continuous"), ("cmvno", "continuous"), ("multicast-mesh", "discrete")]
)
def test_the_face_is_chosen_by_its_spaces(task, face):
    assert training_market(resolve(task), "constant", {}).actions == face


@pytest.mark.parametrize("preset", ["quick", "full"])
def test_every_table_has_a_trained_floor(preset):
    assert all(preset_budgets(scenario, preset)["constant"] >= 100_000 for scenario in preset_scenarios(preset))


def test_the_time_to_a_score_says_whether_it_was_reached(monkeypatch):
    monkeypatch.setattr("spectrum_experiments.speed.learning._BUDGETS", [2**17, 2**18])
    found = [seconds_to_reach(0.5, resolve("spot-busy"), name, range(100, 101)) for name in SEARCHES]
    assert [reached for _, reached in found] == [False, True]


def test_a_stochastic_policy_draws_with_the_chances_that_its_weights_give(agrees):
    layout = SimpleNamespace(choices=np.array([3.0, 2.0]), mask_size=5, levels=(0,))
    layout.observation_space, layout.action_space = spaces.Box(0, 1, (1,)), spaces.MultiDiscrete([3, 2])
    shape = form(layout, Kind.STOCHASTIC)
    weights = np.zeros(SmallPolicy(layout, shape).shape)
    weights[0] = [0.5, 1.5, -0.5, 0.1, 0.2, -0.4, 0.0]
    first, second = actions(layout, SmallPolicy(layout, shape, weights), np.zeros((20_000, 1))).T
    agrees(first == 1, 2**2 / (1**2 + 2**2))
    assert not (first == 2).any()
    agrees(second[first == 0], 0.5 + 0.1 + 0.2)
    agrees(second[first == 1], 0.5 + 0.1 - 0.4)


@pytest.mark.slow
def test_policy_search_plays_at_random_where_many_choices_must_fit_together():
    trained = fit(resolve("multicast-butterfly"), "policy-search", {"steps": 2**20}, 100, silently)
    assert trained.weights["kind"] == Kind.STOCHASTIC
    scores = [scored("multicast-butterfly", name, 2**20)["score"] for name in SEARCHES]
    assert scores[1] > scores[0] + 0.1


def test_short_trials_of_a_timed_episode_go_on_through_the_day():
    scenario = resolve("daily-opposed")
    evaluator, market = evaluator_on(scenario, 2**21, 100), training_market(scenario, "policy-search", {})
    survey(evaluator)
    assert evaluator.timed and not evaluator.static
    make_agent, point = functools.partial(FixedAction, market.layout), np.zeros((1, len(market.layout.choices)))
    quarter = evaluator.episode // 4
    parts = [evaluator.play(make_agent, point, quarter).means[0] for _ in range(3)]
    seed = evaluator._seeds[evaluator._used - 1]
    whole = Rollout(market, make_agent(point[0]), [seed]).play(3 * quarter)
    assert np.mean(parts) == pytest.approx(whole.values[0]) and np.ptp(parts) > 0
