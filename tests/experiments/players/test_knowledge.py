"""What agents are told of their market, and what marks a learner as given the model."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from spectrum_baselines import make_baseline
from spectrum_baselines.spot_pricing import profit
from spectrum_envs import Agent, SpectrumError, wrappers
from spectrum_experiments import evaluate, finite_model, make_task, sweep, train
from spectrum_experiments.tasks.scenario import resolve

SPOT = "Spectrum/SpotPricing-v0"
SMALL = {"channels": 4, "primary_rate": 1.5, "price_levels": 11}
GUESS = SMALL | {"primary_rate": 1.4}
BURSTS = {"regimes": {"levels": [{"primary_rate": 1}, {"primary_rate": 2}], "durations": 5}}


def marked(learn, **more):
    found = train(SPOT, lambda task, seed: learn(task), arguments=SMALL | more, steps=10)
    assert found["metered"] and found["informed"] == any("Given the model" in note for note in found["notes"])
    return found["informed"]


@pytest.mark.parametrize(
    ("ask", "informed"),
    [
        (lambda task: task.make_vec(1).unwrapped.market, True),
        (lambda task: task.make().get_wrapper_attr("market"), True),
        (lambda task: task.make_sb3(1).get_attr("market"), True),
        (lambda task: pickle.loads(pickle.dumps(task.make())).unwrapped.market, True),
        (lambda task: finite_model(SPOT, SMALL | {"penalty": 99, "price_levels": 5}), True),
        (lambda task: gym.make(SPOT, **SMALL).unwrapped.market, True),
        (lambda task: gym.make(SPOT, **GUESS).unwrapped.market, False),
        (lambda task: finite_model(SPOT, GUESS), False),
        (lambda task: make_baseline("optimal", gym.make(SPOT, **GUESS)), False),
        (lambda task: (task.known, task.units.choice(3)), False),
        (lambda task: wrappers.Thermometer(task.make()).reset(), False),
        (lambda task: task.make_sb3(2).reset(), False),
    ],
)
def test_a_learner_is_marked_for_the_truth_and_not_for_its_estimates(ask, informed):
    assert marked(lambda task: [ask(task), "idle"][1]) == informed


@pytest.mark.slow
def test_a_baseline_that_a_learner_returns_is_judged_by_what_it_was_made_for():
    made_before = make_baseline("optimal", gym.make(SPOT, **SMALL))
    assert marked(lambda task: made_before)
    assert not marked(lambda task: make_baseline("optimal", gym.make(SPOT, **GUESS)))
    assert marked(lambda task: [make_baseline("optimal", task.make()), "idle"][1], **BURSTS)
    assert marked(lambda task: [finite_model(SPOT, SMALL), "idle"][1], **BURSTS)  # The mean of the levels.


def test_an_agent_cannot_read_the_market_once_it_is_being_scored():
    def learn(task):
        env = task.make().unwrapped
        return lambda observation: int(env.market.primary_rate)

    with pytest.raises(SpectrumError, match="training is over"):
        marked(learn)


@pytest.mark.parametrize(
    ("task", "unknown"),
    [
        ("spot-light", {"primary_rate": 3, "demand": {"kind": "gaussian"}, "holding": "lognormal"}),
        ("admission", {"light_elasticity": 3, "heavy_elasticity": 2}),
        (
            "hotspot",
            {"max_arrival_rates": 3, "price_sensitivity": 2, "service_rates": 2, "mean_idle": 2, "mean_busy": 2},
        ),
        (
            "cmvno",
            {"idle_probability": 0.1, "lease_prices": [9], "gain_scales": 2, "market_states": [3], "max_file": 2},
        ),
        ("online-linear", {"primary_rate": 3, "demand": {"kind": "drawn"}}),
        ("duopoly", {"primary_rate": 3, "demand": {"kind": "gaussian"}, "rival": {"price": 2}}),
        ("multichannel", {"kinds": [{"width": w, "slots": s, "elasticity": 9} for w, s in ((1, 1), (1, 3), (2, 2))]}),
        ("multicast-butterfly", {"upload_spread": 0.5}),
        ("tiered", {"willingness": [9, 7, 5, 3, 1], "users": [1] * 5}),
    ],
)
def test_no_rate_and_no_demand_is_known(task, unknown):
    known = make_task(task).known
    assert known == make_task(task, arguments=unknown).known and known["env"] == resolve(task).env and len(known) > 2


def test_what_differs_between_cells_is_listed_for_training_only():
    known = make_task(
        SPOT, arguments={"fleet": {"cells": [{"penalty": 1}, {"penalty": 2}], "test": [{"penalty": 3}]}}
    ).known
    assert known["varies"] == {"penalty": [1, 2]} and known["channels"] == 20
    for key, message in (("penalty", "varies"), ("primary_rate", "not known")):
        with pytest.raises(SpectrumError, match=message):
            known[key]


def leave_two_free(observation, known, units):
    return units.action(price=6 if units.state(observation)["busy"] < known["channels"] - 2 else math.inf)


def by_formula(**arguments):
    market = resolve(SPOT, {"primary_rate": 1} | arguments).market
    return profit(market, np.where(np.arange(market.channels) < market.channels - 2, 6, np.inf))


@pytest.mark.slow
def test_a_rule_follows_the_sizes_and_scales_of_each_point():
    given = {"primary_rate": 1, "actions": "continuous"}
    for row in sweep(SPOT, {"channels": [3, 6]}, [leave_two_free], None, arguments=given, episodes=2)["rows"]:
        assert row["exact"] == pytest.approx(by_formula(channels=row["x"]), rel=1e-5)


@pytest.mark.slow
def test_a_rule_is_told_its_cell_only_if_the_context_shows_it():
    cells = [{"channels": 3}, {"channels": 6, "demand": {"kind": "linear", "max_price": 20}}]
    found = evaluate(SPOT, leave_two_free, arguments={"primary_rate": 1, "fleet": cells}, episodes=2)
    assert found["fleet"]["values"] == pytest.approx([by_formula(**cell) for cell in cells]) and not found["informed"]
    with pytest.raises(SpectrumError, match="no one set of units"):
        evaluate(SPOT, leave_two_free, arguments={"fleet": {"cells": cells, "context": "hidden"}})


def test_a_class_asks_in_its_constructor_and_a_default_asks_for_nothing():
    class Rule(Agent):
        stationary = True

        def __init__(self, units, known):
            self.units, self.most = units, known["channels"] - 2

        def act(self, observations, masks):
            return self.units.action(price=np.where(self.units.state(observations)["busy"] < self.most, 6, np.inf))

    given = {"primary_rate": 1, "channels": 5}
    assert evaluate(SPOT, Rule, arguments=given, episodes=2)["exact"] == pytest.approx(by_formula(channels=5))
    assert evaluate(SPOT, lambda observation, units=41: units, arguments=given, episodes=2)["exact"] == pytest.approx(0)
