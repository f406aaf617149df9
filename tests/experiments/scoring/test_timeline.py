"""The loss by step, against the finite model's own arrays and against agents whose answer is known."""

import numpy as np
import pytest

from spectrum_envs import Agent, SpectrumError
from spectrum_experiments import evaluate, explain, finite_model, list_scenarios

SMALL = {"channels": 4, "primary_rate": 1.5, "penalty": 20.0, "price_levels": 11}
SHORT = {"max_episode_steps": 60}
CELLS = {"vary": {"primary_rate": [0.5, 3.0], "demand.max_rate": [4.0, 30.0]}, "count": 32, "test": {"count": 3}}
HIDDEN = SMALL | {"fleet": CELLS | {"context": "hidden", "rewards": "common"}, "max_episode_steps": 200}
BURSTS = {"levels": [{"primary_rate": 1.0}, {"primary_rate": 3.0}], "durations": [20, 5]}


def by_brute_force(model, policies):
    """The mean regret at each step, when the policy of step t is `policies[t]`."""
    values, chances, losses = np.where(model.masks, model.action_values, -np.inf), model.start, []
    regrets = np.where(model.masks, values.max(axis=1, keepdims=True) - values, 0.0)
    for policy in policies:
        pairs = chances[:, None] * policy
        losses.append(model.rate * (pairs * regrets).sum())
        chances = pairs.ravel() @ model.transitions
    return np.array(losses)


def uniform(model):
    return model.masks / model.masks.sum(axis=1, keepdims=True)


class Switching(Agent):
    def __init__(self, model, first, later, steps):
        self.model, self.tables, self.steps = model, (first, later), steps

    def reset(self, observation_space, action_space, lanes, seed):
        self.played = 0

    def act(self, observations, masks):
        self.played += 1
        return self.tables[self.played > self.steps][self.model.states(observations)]


@pytest.mark.parametrize(
    ("task", "arguments", "steps"),
    [("hotspot-small", SHORT, 60), ("duopoly", SHORT, 60), ("admission-fixed-prices", {"slots": 6}, 6)],
)
def test_a_tables_loss_by_step_is_exact(task, arguments, steps):
    model = finite_model(task, arguments)
    result = explain(task, model.agent(uniform(model)), arguments=arguments, episodes=2)
    expected = by_brute_force(model, [uniform(model)] * steps)
    assert result["by_step"] == pytest.approx(expected) and result["episode_score_ci"] is None
    assert result["episode_score"] == pytest.approx(1 - expected.mean() / (result["reference"] - result["idle"]))


def test_a_bad_start_costs_nothing_in_the_score_and_its_true_loss_in_the_episode_score():
    model = finite_model("hotspot-small")
    best, worst = (np.where(model.masks, sign * model.action_values, -np.inf).argmax(axis=1) for sign in (1, -1))
    result = explain("hotspot-small", Switching(model, worst, best, 40), arguments={"max_episode_steps": 100})
    expected = by_brute_force(model, np.eye(model.masks.shape[1])[[worst] * 40 + [best] * 60])
    low, high = result["episode_score_ci"]
    assert result["loss"] == pytest.approx(0, abs=1e-9) and result["by_step"][40:] == pytest.approx([0] * 60, abs=1e-9)
    true_score = 1 - expected.mean() / (result["reference"] - result["idle"])
    assert result["episode_score"] == pytest.approx(true_score, abs=high - low) and high - low < 0.1
    assert true_score < 0.8 and result["lead"] == "by_step"


def test_giving_channels_away_at_the_end_gains_nothing():
    model = finite_model("spot-light", SMALL)
    best, greedy = model.action_values.argmax(axis=1), model.rewards.argmax(axis=1)
    results = [
        explain("spot-light", Switching(model, best, greedy, steps), arguments=SMALL | SHORT, episodes=8)
        for steps in (60, 55)
    ]
    assert results[1]["episode_score"] < results[0]["episode_score"] <= 1


@pytest.mark.parametrize(
    ("task", "arguments"),
    [
        ("hotspot-qos", {}),
        ("spot-light", SMALL | {"regimes": BURSTS}),
        ("spot-light", SMALL | {"fleet": CELLS}),
    ],
    ids=["constraints", "regimes", "fleet"],
)
def test_the_loss_by_step_settles_at_the_loss_and_is_nothing_for_the_optimum(task, arguments):
    poor, best = (explain(task, agent, arguments=arguments, episodes=2) for agent in ("random", "optimal"))
    assert len(poor["by_step"]) == 1000 and poor["by_step"][-1] == pytest.approx(poor["loss"], rel=1e-6)
    assert best["episode_score"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("task", "arguments", "agent", "steps"),
    [
        ("online-linear", {"max_episode_steps": 300}, "threshold", 300),
        ("online-linear", {"max_episode_steps": 300}, "mtp", 300),
        ("multichannel", {}, "random", 13),
        ("spot-light", SMALL | SHORT | {"regimes": BURSTS | {"order": "once", "durations": [3, 3]}}, "static", 60),
    ],
)
def test_where_whole_episodes_are_scored_it_is_the_score(task, arguments, agent, steps):
    result = explain(task, agent, arguments=arguments, episodes=256)
    low, high = result["episode_score_ci"] or (0, 1e-6)
    assert len(result["by_step"]) == steps
    expected = 1 - result["loss"] / (result["reference"] - result["idle"])
    assert result["episode_score"] == pytest.approx(expected, abs=high - low)


def test_against_a_rival_a_table_and_an_agent_with_memory_lose_the_same_by_step():
    model = finite_model("duopoly")
    table = np.full(len(model.start), 20)
    exact, sampled = (
        explain("duopoly", agent, rival="monopoly", arguments=SHORT)
        for agent in (model.agent(table), Switching(model, table, table, 0))
    )
    low, high = sampled["episode_score_ci"]
    assert exact["episode_score"] == pytest.approx(sampled["episode_score"], abs=high - low)


@pytest.mark.parametrize("limit", [-1, 10**9])
def test_without_an_episode_of_a_fair_length_there_is_only_a_note(limit):
    result = explain("spot-light", "static", arguments=SMALL | {"max_episode_steps": limit}, episodes=2)
    assert result["by_step"] == [] and result["episode_score"] is None and result["states"]
    assert any("max_episode_steps" in note for note in result["notes"])


def test_the_lead_is_the_split_that_holds_the_loss():
    many = {"cells": [{"primary_rate": 0.1, "demand.max_rate": 0.1}] * 6 + [{}, {"primary_rate": 7.0}]}
    busy = {"levels": [{"primary_rate": 150}, {}], "durations": [20, 5]}
    wide = {"channels": 100, "primary_rate": 60}
    cases = [("random", {}), ("idle", {"fleet": many}), ("idle", wide | {"regimes": busy})]
    leads = [explain("spot-light", agent, arguments=arguments, episodes=2)["lead"] for agent, arguments in cases]
    assert leads == ["states", "cells", "regimes"]
    assert explain("multicast-butterfly", "idle", episodes=2)["lead"] is None


def test_the_filter_nears_the_told_optimum_and_stands_beside_other_agents(tmp_path):
    result = explain("spot-light", lambda observation: 7, arguments=HIDDEN, episodes=4, out=tmp_path / "loss.svg")
    alone = explain("spot-light", "cell-filter", arguments=HIDDEN, episodes=4)
    shared = ("score", "loss", "by_step", "episode_score")
    assert {key: result["inferring"][key] for key in shared} == {key: alone[key] for key in shared}
    assert alone["informed"] and "cell-filter" in (tmp_path / "loss.svg").read_text()
    assert alone["loss"] < 0.05 * alone["reference"] < result["loss"]
    unsure = explain("spot-light", "cell-filter", arguments=HIDDEN, options={"cells": 1}, episodes=4)
    assert unsure["loss_ci"][0] > unsure["inferring"]["loss_ci"][1]


def test_the_filter_is_offered_only_where_it_fits():
    offered = {name for name, about in list_scenarios().items() if "cell-filter" in about["baselines"]}
    assert offered == {"duopoly-rivals", "spot-fleet-blind", "spot-fleet-hidden"}
    unlike = {"fleet": {"cells": [{"channels": 4}, {"channels": 6}], "context": "hidden"}}
    held_out = {"cells": [{}, {"channels": 6}]}
    unlike_test = {"fleet": {"cells": [{"primary_rate": 1}] * 33, "test": held_out, "context": "hidden"}}
    for arguments in (unlike, unlike_test, {"fleet": CELLS}, HIDDEN | {"holding": "lognormal"}):
        with pytest.raises(SpectrumError, match="cell-filter does not fit"):
            evaluate("spot-light", "cell-filter", arguments=arguments)
    with pytest.raises(SpectrumError, match="cell-filter does not fit"):  # Its actions have several components.
        evaluate("tiered", "cell-filter", arguments={"fleet": {"cells": [{}, {}], "context": "hidden"}})


@pytest.mark.parametrize(
    ("task", "arguments", "inferring"),
    [
        ("spot-light", SMALL | {"regimes": BURSTS, "actions": "continuous"}, "regime-filter"),
        ("spot-light", SMALL | {"regimes": BURSTS | {"context": "visible"}}, None),
        ("online-linear", {"max_episode_steps": 100}, "posterior-pricing"),
    ],
)
def test_each_kind_of_hidden_thing_has_its_inferring_baseline(task, arguments, inferring):
    found = explain(task, "idle", arguments=arguments, episodes=4)["inferring"]
    assert (found and found["agent"]) == inferring
