"""Agents that were made for another market than the one that they play, against closed forms and hand-written play."""

import json

import gymnasium as gym
import numpy as np
import pytest

from spectrum_baselines import make_baseline
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.spot_pricing import optimal_prices, profit
from spectrum_envs import SpectrumError
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments import evaluate, explain
from spectrum_experiments.players.assuming import assuming_player
from spectrum_experiments.players.lookup import Player, make_player, on_task
from spectrum_experiments.players.training import silently
from spectrum_experiments.tasks.changes import assumed
from spectrum_experiments.tasks.scenario import resolve

SPOT, SEVEN = "Spectrum/SpotPricing-v0", {"kind": "linear", "max_price": 7}
CELLS = [{"primary_rate": 1}, {"primary_rate": 2, "penalty": 50}]


def exact(task, agent, **more):
    return evaluate(task, agent, episodes=2, **more)["exact"]


def in_money(true, believed):
    """What the optimal prices for one spot market earn in another, by the paper's formula."""
    return profit(resolve(SPOT, true).market, optimal_prices(resolve(SPOT, believed).market))


@pytest.mark.parametrize(("rate", "score"), [(10, -0.091), (11.25, 0.711), (13.75, 0.637), (15, 0.205)])
def test_a_wrong_primary_rate(rate, score):
    found = evaluate("spot-busy", "threshold", assume={"primary_rate": rate}, episodes=2)
    assert found["exact_score"] == pytest.approx(score, abs=1e-3) and found["informed"]


@pytest.mark.parametrize("top", [7, 14])
def test_prices_stay_in_money_by_name_and_as_an_object(top):
    demand = {"kind": "linear", "max_price": top}
    expected = in_money({}, {"demand": demand})
    assert exact("spot-light", "optimal", assume={"demand.max_price": top}) == pytest.approx(expected, rel=1e-5)
    made = make_baseline("optimal", gym.make(SPOT, demand=demand, actions="continuous"))
    assert exact("spot-light", made) == pytest.approx(expected, rel=1e-5)
    on_grid = resolve(SPOT, {"demand": demand}).market
    found = evaluate("spot-light", make_baseline("optimal", gym.make(SPOT, demand=demand)), episodes=2)
    assert found["exact"] == pytest.approx(
        profit(resolve(SPOT).market, optimal_prices(on_grid, on_grid.price_grid)), rel=1e-5
    )
    assert not found["notes"]


def test_a_top_price_that_the_plan_expects_nobody_to_pay_is_a_refusal():
    def value(task, last):
        """A table for a top price of 7, with the action `last` wherever 10 channels or more are busy."""
        market = resolve(task, {"demand": SEVEN}).market
        busy = market.units.state(market.decision_points()[0])["busy"]
        player = on_task(resolve(task), Player("table", market, TablePolicy(market, np.where(busy < 10, 20, last))))
        return suite_for(player.market).exact(player.agent).value

    for task in ("spot-light", "duopoly"):
        assert value(task, 40) == value(task, 41) != value(task, 39)


def test_code_that_asks_for_units_gets_those_of_the_market_that_it_plays():
    def rule(observation, units):
        return units.action(price=8.5)

    scenario = resolve(SPOT, {"channels": 3, "primary_rate": 1})
    player = on_task(scenario, make_player(assumed(scenario, {"demand": SEVEN}), rule, {}, 0, silently))
    player.agent.reset(scenario.market.layout.observation_space, scenario.market.layout.action_space, 1, 0)
    assert player.agent.act(np.zeros((1, 1), np.float32), None) == [34]


def test_a_grid_that_rounds_them_is_noted():
    found = evaluate("spot-light", "optimal", arguments={"actions": "discrete"}, assume={"demand": SEVEN}, episodes=2)
    prices = np.round(4 * optimal_prices(believed := resolve(SPOT, {"demand": SEVEN}).market, believed.price_grid)) / 4
    assert found["exact"] == pytest.approx(profit(resolve(SPOT).market, prices)) and "rounded" in found["notes"][0]


def test_an_object_counts_as_its_name_does():
    for task in ("spot-light", "spot-fleet-outside"):
        env = gym.make(f"Spectrum/{task}-v0")
        informed = [evaluate(task, make_baseline(name, env), episodes=2)["informed"] for name in ("static", "idle")]
        assert informed == [True, False]


@pytest.mark.slow
def test_each_cell_and_each_level_gets_the_assumption():
    given = {"channels": 4, "fleet": CELLS}
    expected = [in_money({"channels": 4} | cell, {"channels": 4, "demand": SEVEN} | cell) for cell in CELLS]
    assert exact(SPOT, "optimal", arguments=given, assume={"demand": SEVEN}) == pytest.approx(
        np.mean(expected), rel=1e-5
    )
    made = make_baseline("optimal", gym.make(SPOT, **given, demand=SEVEN, actions="continuous"))
    assert exact(SPOT, made, arguments=given) == pytest.approx(np.mean(expected), rel=1e-5)
    one_plan = [in_money({"channels": 4} | cell, {"channels": 4, "primary_rate": 3}) for cell in CELLS]
    assert exact(SPOT, "optimal", arguments=given, assume={"fleet": None, "primary_rate": 3}) == pytest.approx(
        np.mean(one_plan), rel=1e-5
    )
    averaged = exact("spot-bursts", "threshold-averaged")
    for assume in ({"regimes": None}, {"primary_rate": 8}, {"regimes.strength": 0}):
        assert exact("spot-bursts", "threshold", assume=assume) == pytest.approx(averaged)


def test_a_fleets_baseline_has_the_right_plans_in_whichever_split_is_scored():
    fleet = {"vary": {"primary_rate": [0.5, 3]}, "count": 2, "test": {"count": 32}}
    given = {"channels": 4, "actions": "continuous", "fleet": fleet}
    for split in ("train", "validation"):
        made = make_baseline("optimal", gym.make(SPOT, **given, **{"fleet.split": split}))
        found = evaluate(SPOT, made, arguments=given | {"fleet.split": "validation"}, episodes=2)
        assert found["exact_score"] == pytest.approx(1)


def test_a_learner_is_trained_on_the_assumed_market():
    options, believed = {"steps": 2**15}, {"primary_rate": 11.25, "demand.max_price": 8}
    found = evaluate("spot-busy", "fit-and-solve", options=options, assume=believed, seed=100, episodes=2)
    fitted = {name: found["estimates"][name] for name in ("primary_rate", "demand")}
    assert fitted["primary_rate"] == pytest.approx(11.25, rel=0.03) and fitted["demand"]["points"][-1][0] == 8
    assert found["exact"] == pytest.approx(in_money({"primary_rate": 12.5}, fitted), rel=1e-4)


OTHER_SCALES = {
    "spot-light": {"demand.max_price": 7},
    "admission-peaks": {"light_elasticity": 2, "heavy_elasticity": 1},
    "cmvno-small": {"top_price": 4, "gain_scales": 2, "lease_prices": [3]},
    "online-linear": {"demand.max_price": 7},
    "daily-opposed": {"demand.max_price": 7},
    "duopoly": {"demand.max_price": 5},
    "multichannel": {"kinds.0.elasticity": 2},
    "multicast-butterfly": {"upload.0": 1},
    "tiered": {"willingness": [8, 4, 2, 1, 0.5]},
}


@pytest.mark.parametrize(("task", "assume"), OTHER_SCALES.items())
@pytest.mark.slow
def test_in_every_market_a_state_meets_the_choice_that_was_planned_for_it(task, assume):
    scenario = resolve(task, {} if task == "duopoly" else {"actions": "full" if "cmvno" in task else "continuous"})
    believed = assumed(scenario, assume)
    name = {"cmvno-small": "pmc", "multicast-butterfly": "idc", "tiered": "partial"}.get(task, "optimal")
    players = make_player(believed, name, {}, 0, silently), assuming_player(scenario, name, {}, assume, 0, silently)
    env = gym.make_vec(scenario.env, 4, **players[1].market.to_json())
    observations, choices = env.reset(seed=0)[0], []
    for player in players:
        player.agent.reset(player.market.layout.observation_space, player.market.layout.action_space, 4, 0)
    for _ in range(10):
        state = players[1].market.units.state(observations)
        for player in players:
            actions = player.agent.act(player.market.units.observation(state), None)
            choices.append(player.market.units.choice(actions))
        choices[-2] = players[0].market.units.intended(choices[-2])
        for key, planned in choices[-2].items():
            close = planned.dtype.kind == "f" and np.allclose(
                planned, choices[-1][key], 1e-3, 0.25 * (task == "duopoly")
            )
            assert close or np.array_equal(planned, choices[-1][key]), key
        observations = env.step(actions)[0]


@pytest.mark.parametrize(("task", "assume"), OTHER_SCALES.items())
@pytest.mark.slow
def test_a_refusal_stays_a_refusal(task, assume):
    short = {"max_episode_steps": 50} if task.startswith(("cmvno", "multicast")) else {}
    scenario = resolve(task, short)
    player = assuming_player(scenario, "idle", {}, assume, 0, silently)
    values = []
    for market, agent in (
        (player.market, player.agent),
        (scenario.market, make_player(scenario, "idle", {}, 0, silently).agent),
    ):
        values.append(Rollout(market, agent, [1, 2]).play(50).reward.tolist())
    assert values[0] == values[1]


def test_explain_and_the_command_line_take_it(run):
    code, out, _ = run(
        "explain", "spot-light", "--agent", "optimal", "--assume", "demand.max_price=7", "--episodes", 2, "--json"
    )
    found = json.loads(out)
    assert code == 0 and found["assume"] == {"demand.max_price": 7}
    assert sum(state["loss"] for state in found["states"]) == pytest.approx(found["reference"] - 18.003, abs=1e-3)


@pytest.mark.parametrize(
    ("task", "agent", "assume", "message"),
    [
        ("spot-light", "optimal", {"channels": 10}, "busy has another range"),
        ("spot-light", "q-learning", {"channels": 10}, "busy has another range"),
        ("hotspot", "optimal", {"bandwidths": [1, 2, 4]}, "another range"),
        ("cmvno-small", "pmc", {"persistence": 0.5}, "was_idle_0"),
        ("online-linear", "mtp", {"demand.max_rate": 30}, "clock_rate"),
        ("spot-light", "optimal", {"primary_rat": 1}, "in assume.*did you mean 'primary_rate'"),
        ("spot-light", "optimal", {"primary_rate": -1}, "in assume.*primary_rate=-1"),
        ("spot-light", "optimal", {"actions": "discrete"}, "--set"),
        ("spot-light", "optimal", {"regimes.strength": 2}, "has no regimes"),
        ("spot-light", "optimal", ["penalty"], "by name"),
        ("spot-light", "optimal", {"regimes": {"levels": [{}, {"penalty": 1}], "durations": 5}}, "told the regime"),
        ("spot-fleet", "optimal", {"primary_rate": 8}, "fleet=null"),
        ("spot-light", lambda observation: 3, {"penalty": 1}, "already made"),
        ("spot-light", "optiml", {"penalty": 1}, "did you mean 'optimal'"),
    ],
)
def test_what_cannot_be_assumed_is_refused(task, agent, assume, message):
    for command in (evaluate, explain):
        with pytest.raises(SpectrumError, match=message):
            command(task, agent, assume=assume)


def test_an_object_for_other_sizes_is_refused():
    with pytest.raises(SpectrumError, match="other channels"):
        evaluate("spot-light", make_baseline("optimal", gym.make(SPOT, channels=10)))
