"""The agents that prove the tags of benchmark version 2, and the published scores of those."""

import itertools

import numpy as np
import pytest

from spectrum_baselines.spot_pricing.profit import profit
from spectrum_experiments import finite_model, list_scenarios
from spectrum_experiments.ablations import players
from spectrum_experiments.ablations.pooled import Chain, _evaluated, best_common_table
from spectrum_experiments.ablations.proof import prove
from spectrum_experiments.scoring.ablations import published_ablations
from spectrum_experiments.tasks.presets import PROVEN
from spectrum_experiments.tasks.scenario import resolve

PAIRS = [(name, tag) for name, task in PROVEN.tasks.items() for tag in task.tags]


def test_every_tag_is_proven_and_listed():
    proofs, listed = published_ablations().tasks, list_scenarios(preset="benchmark-2", agents=False)
    assert [(name, tag) for name, own in proofs.items() for tag in own] == PAIRS
    assert 12 <= len(listed) <= 16 and {tag for _, tag in PAIRS} == players.LACKING.keys()
    for name, tag in PAIRS:
        proof = proofs[name][tag]
        assert proof.score <= 0.85 and proof.skilled_score >= proof.score + 0.1, (name, tag)
        assert listed[name]["ablations"][tag] == proof.score and tag in listed[name]["tags"]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tag"), PAIRS)
def test_a_published_ablation_is_what_the_code_gives(name, tag):
    found, stored = prove(resolve(name).replace(learners={}), tag, PROVEN.tasks[name].planner), published_ablations()
    # The searches' and the filter's last bits depend on the processor.
    assert found.to_json() == pytest.approx(stored.tasks[name][tag].to_json(), abs=0.01)


def test_the_common_table_is_nearly_the_best_of_all_tables():
    cells = [
        {"primary_rate": 1.2, "demand": {"kind": "linear", "max_rate": 30}},
        {"primary_rate": 0.1, "demand": {"kind": "linear", "max_rate": 3}},
    ]
    models = [finite_model("spot-light", {"channels": 3, "price_levels": 9, "penalty": 15} | cell) for cell in cells]

    def total(table):
        return sum(model.value(table) for model in models)

    best = max(total([*table, 9]) for table in itertools.product(range(9), repeat=3))
    table = best_common_table([Chain(model.transitions, model.rewards, model.rate) for model in models])
    # The search is over randomised tables, and on so coarse a grid its rounding can miss by one price.
    assert total(table) == pytest.approx(best, rel=0.002)
    assert total(table) > max(total(model.action_values.argmax(axis=1)) for model in models)


def test_without_penalties_the_greedy_price_is_half_the_top_one():
    player = players.greedy(resolve("spot-light", {"penalty": 0, "channels": 3}))
    assert player.market.prices_of(player.agent.actions[:-1, 0, 0]) == pytest.approx(5)


def test_an_hour_of_a_flat_day_is_the_spot_market():
    day = resolve("daily-together", {"primary_profile": "flat", "secondary_profile": "flat"}).market
    chain = players._hour(day, 7, np.array([6.0]))
    selling, idle = (_evaluated(chain, np.eye(2)[[*choices, 1]])[0] for choices in ([0] * 15 + [1] * 5, [1] * 20))
    assert selling - idle == pytest.approx(profit(resolve("spot-light").market, [6.0] * 15 + [np.inf] * 5))
