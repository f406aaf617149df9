import numpy as np
import pytest
from gymnasium import spaces

from spectrum_agents import deep_q
from spectrum_envs import SpectrumError
from spectrum_envs.core.lanes import Lanes
from spectrum_experiments import evaluate, make_task
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.tasks.scenario import resolve

BRIEF = {"steps": 256, "batch_size": 16, "updates": 0.1}


def test_exploration_plays_only_allowed_choices_and_favours_neighbours_on_a_scale():
    counts = np.array([16, 3])
    allowed = (np.arange(16) < counts[:, None])[:, :, None]
    allowed[0, 5] = False
    scale, few = deep_q.behaviour(np.array([[4], [0]]), counts, allowed, 0.6)[:, :, 0]
    assert few == pytest.approx([0.6, 0.2, 0.2] + [0] * 13)
    assert scale.sum() == pytest.approx(1) and scale[5] == 0 and scale[3] > scale[6] > scale[15] > 0


@pytest.mark.parametrize(
    ("name", "kind"),
    [("hotspot", spaces.Discrete), ("multichannel-wide", spaces.MultiDiscrete), ("tiered-random", spaces.Box)],
)
def test_it_trains_on_every_kind_of_action_space_and_never_plays_a_masked_action(name, kind, monkeypatch):
    advance, checked = Lanes.advance, []

    def watched(lanes, actions):
        if choices := lanes.layout.choices.astype(int).tolist() * bool(lanes.layout.mask_size):
            places = np.reshape(actions, (lanes.count, -1)) + np.cumsum(choices) - choices
            assert np.take_along_axis(lanes.masks(), places, axis=1).all()
        checked.append(lanes.count)
        return advance(lanes, actions)

    monkeypatch.setattr(Lanes, "advance", watched)
    task = make_task(name, steps=256, seed=100)
    agent = deep_q.learn(task, 100, deep_q.DeepQSettings(**BRIEF))
    assert isinstance(task.action_space, kind) and sum(checked) == task.steps_taken == 256
    lanes = Lanes(resolve(name).market, 32)
    observations = lanes.reset(range(32))
    for _ in range(20):
        observations = lanes.step(agent.act(observations, None if kind is spaces.Box else lanes.masks())).observations


def test_weights_of_other_sizes_are_refused():
    trained = fit(resolve("spot-light"), "deep-q", BRIEF, 100, silently)
    with pytest.raises(SpectrumError, match="does not match this market's features"):
        trained.agent(resolve("spot-light", {"channels": 5}).market.layout)


@pytest.mark.slow
def test_it_beats_every_fixed_price():
    found = evaluate("admission-peaks", "deep-q", options={"steps": 2**16}, seed=100, episodes=2)
    assert found["exact"] > evaluate("admission-peaks", "static", episodes=2)["exact"]
