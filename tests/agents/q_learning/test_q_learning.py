import numba
import numpy as np
import pytest

from spectrum_agents.kit import replay
from spectrum_agents.kit.actions import choices_of
from spectrum_agents.q_learning.replay import _find_surprise
from spectrum_agents.q_learning.tiles import TiledQ, tiles_of
from spectrum_envs import SpectrumError
from spectrum_envs.core.compile.views import view
from spectrum_experiments import evaluate, train
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.players.training import fit, silently, training_market
from spectrum_experiments.tasks.scenario import built_in, resolve

SMALL = {"channels": 4, "primary_rate": 1.0, "penalty": 20.0, "price_levels": 11}


def test_it_fits_every_scenario_and_the_papers_only_a_table():
    assert all(training_market(scenario, "q-learning", {}) for scenario in built_in().values())
    assert training_market(resolve("cmvno"), "q-learning-paper", {}) is None
    faces = {task: training_market(resolve(task), "q-learning", {}).actions for task in ("cmvno", "admission")}
    assert faces == {"cmvno": "discrete", "admission": "continuous"}


@pytest.mark.parametrize("tiles", [None, False])
def test_it_looks_ahead_and_reloads(tmp_path, tiles):
    trained = fit(resolve("spot-light", SMALL), "q-learning", {"steps": 2**16, "tiles": tiles}, 100, silently)
    trained.save(tmp_path)
    found = evaluate("spot-light", tmp_path, arguments=SMALL, episodes=2)
    assert found["exact"] > evaluate("spot-light", "static", arguments=SMALL, episodes=2)["exact"]
    assert trained.record.steps == 2**16
    with pytest.raises(SpectrumError, match="does not match"):
        trained.agent(resolve("tiered-random").market.layout)


def test_it_goes_on_learning_when_the_store_is_full(monkeypatch):
    monkeypatch.setattr(replay, "HISTORY_BYTES", 2**19)
    found = evaluate("spot-light", "q-learning", arguments=SMALL, options={"steps": 2**16}, seed=100, episodes=2)
    assert found["exact_score"] > 0.85


@pytest.mark.parametrize("ordered", [None, (True, False, False, False)])
def test_each_head_plays_its_best_allowed_choice(ordered):
    layout = resolve("cmvno-small", {"actions": "discrete"}).market.layout
    tiles, rng = tiles_of(layout.levels, choices_of(layout.action_space), ordered, False, 6), np.random.default_rng(0)
    weights = np.zeros((tiles.rows, tiles.width))
    weights[-1] = rng.normal(size=tiles.width)
    masks = rng.random((50, layout.mask_size)) < 0.9
    agent = TiledQ(tiles, weights)
    agent.reset(layout.observation_space, layout.action_space, 50, 0)
    played = agent.act(rng.random((50, len(layout.levels))).round(1), masks)
    worth = np.zeros(layout.mask_size)
    for weight, column in zip(weights[-1], tiles.columns, strict=True):
        first, end, start = int(column.first), int(column.end), int(column.first_term)
        worth[first:end] += weight * np.array(tiles.terms[start : start + end - first])
    heads = np.split(np.where(masks, worth, -np.inf), np.cumsum(layout.action_space.nvec)[:-1], axis=1)
    assert np.array_equal(played, np.column_stack([head.argmax(axis=1) for head in heads]))
    assert len(np.unique(played, axis=0)) > 1


@pytest.mark.slow
def test_constraints_are_kept_only_when_priced():
    priced, free = (
        evaluate("hotspot-strict", "q-learning", options=options, seed=0, episodes=32)
        for options in ({"steps": 2**21}, {"steps": 2**17, "lagrangian": False})
    )
    assert priced["feasible"] and priced["score"] > 0.9
    assert not free["feasible"]


def test_the_papers_table_trains_as_it_did_when_released():
    values = fit(resolve("spot-light"), "q-learning-paper", {}, 100, silently).weights["values"]
    assert values[np.isfinite(values)].sum() == pytest.approx(-624.3153418962594, rel=1e-9)


@pytest.mark.parametrize(("task", "wanted"), [("spot-light", "tiles"), ("hotspot-qos", "lagrangian")])
def test_the_papers_learner_trains_with_tiles_or_constraints_when_asked(task, wanted):
    trained = fit(resolve(task), "q-learning-paper", {wanted: True, "steps": 2000}, 100, silently)
    assert "q" in trained.weights and bool(trained.weights["multipliers"].size) == (wanted == "lagrangian")
    assert make_player(resolve(task), trained, {}, 100, silently).agent.stationary == (wanted == "tiles")


def test_learning_online_needs_a_table(tmp_path):
    with pytest.raises(SpectrumError, match="online=false"):
        evaluate("tiered", "q-learning", options={"online": True})
    assert train("admission", "q-learning", tmp_path, options={"online": True})["arguments"]["actions"] == "discrete"


def test_a_choices_surprise_has_mean_zero_under_the_policy_that_made_it():
    layout, count, chance = resolve("spot-light", SMALL).market.layout, 4000, 0.4
    tiles, rng = tiles_of(layout.levels, choices_of(layout.action_space), (True,), False, 6), np.random.default_rng(0)
    agent = TiledQ(tiles, rng.normal(size=(tiles.rows, tiles.width)))
    agent.reset(layout.observation_space, layout.action_space, count, 0)
    lanes, mask = agent.recall(slice(None)), np.arange(layout.mask_size) % 3 > 0
    lanes.exploration[:] = chance
    agent.act(np.full((count, 1), 0.5), np.tile(mask, (count, 1)))
    chosen, best = lanes.chosen.astype(int), lanes.best.astype(int)

    @numba.njit
    def surprises(row, chosen, best, mask, stream, found):
        for lane in range(count):
            _find_surprise(view(block, row, row), chosen[lane], best[lane], chance, mask, stream, found[lane])

    block, found = agent.blocks[0], np.zeros((count, tiles.width))
    surprises(agent.parameters, chosen, best, mask, np.ones(1, np.uint64), found)
    errors = found[:, 1:].std(axis=0) / count**0.5
    assert (errors > 0).all() and (abs(found[:, 1:].mean(axis=0)) < 4 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "steps", "least"),
    [("multichannel-large", 2**19, 0.75), ("spot-large", 2**21, 0.35), ("multicast-butterfly", 2**17, 0.4)],
)
def test_it_holds_up_as_a_market_grows(task, steps, least):
    assert evaluate(task, "q-learning", options={"steps": steps}, seed=100, episodes=32)["score"] > least
