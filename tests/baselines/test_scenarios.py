"""What every baseline must do in every built-in scenario. Solvers never call a kernel, so agreement is a test."""

import numpy as np
import pytest

from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import Agent
from spectrum_envs.core.rollout import Rollout
from spectrum_experiments.players.lookup import make_player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.scoring.regimes import as_scored
from spectrum_experiments.tasks.scenario import built_in

# Those of fleets are in tests/experiments/scoring/test_fleets.py.
PLAIN = {name: scenario for name, scenario in built_in().items() if "fleet" not in scenario.arguments}
PAIRS = [(name, agent) for name, scenario in PLAIN.items() for agent in suite_for(scenario.market).baselines()]
# The other variants of PMC are slow, and play under regimes just as these two do.
PAIRS = [(name, agent) for name, agent in PAIRS if name != "cmvno-bursts" or agent in ("pmc", "pmc-averaged", "idle")]


class InPython(Agent):
    """Hides that an agent is compiled, so that it plays through `step`."""

    def __init__(self, agent):
        self.agent = agent

    def reset(self, *arguments):
        self.agent.reset(*arguments)

    def act(self, observations, masks):
        return self.agent.act(observations, masks)

    def observe(self, *feedback):
        self.agent.observe(*feedback)


@pytest.mark.parametrize(("name", "agent"), PAIRS)
def test_simulation_matches_the_exact_value_and_respects_the_reference(name, agent, agrees):
    scenario = built_in()[name]
    player = make_player(scenario, agent, {}, 0, silently)
    suite = suite_for(player.market)
    found = measure(scenario, player, 1000, min(suite.plan.lanes, max(suite.plan.lanes // 16, 16)), silently)
    if found.exact is not None:
        agrees(found.values, found.exact, errors=4.5)
    if agent == "idle":
        agrees(found.values, suite.idle_value())
    if found.feasible and found.scores:
        assert np.mean(found.scores) <= 1 + 4.5 * np.std(found.scores, ddof=1) / len(found.scores) ** 0.5 + 1e-6
        assert found.exact_score is None or found.exact_score <= 1 + 1e-6
    if agent == "optimal" and found.exact_score is not None:
        assert found.feasible
        assert found.exact_score == pytest.approx(1, abs=1e-6)
    assert suite.paper_agent in suite.baselines()


@pytest.mark.parametrize(("name", "agent"), PAIRS)
def test_the_compiled_rollout_equals_play_through_step(name, agent):
    player = as_scored(make_player(built_in()[name], agent, {}, 0, silently))
    fused = Rollout(player.market, player.agent, [1, 2], 3, max_episode_steps=120).play(150)
    stepped = Rollout(player.market, InPython(player.agent), [1, 2], 3, max_episode_steps=120).play(150)
    assert np.array_equal(fused.reward, stepped.reward)
    assert np.array_equal(fused.steps, stepped.steps)
    assert np.array_equal(fused.states, stepped.states)
