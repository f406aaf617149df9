"""A learning curve: the score of the agent as it would have been returned at each checkpoint."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spectrum_agents.saved import TrainedAgent
from spectrum_baselines.core.suite import episode_length
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_experiments.players.checkpoints import checkpoint_player
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.fleets.rounds import trial_for
from spectrum_experiments.scoring.measurement import Measurement
from spectrum_experiments.scoring.regimes import as_scored
from spectrum_experiments.scoring.simulation import Trial
from spectrum_experiments.scoring.stationarity import checked_tables
from spectrum_experiments.scoring.valuation import Valuation, exact_values, reference_kind
from spectrum_experiments.tasks.scenario import Scenario

Points = tuple[tuple[int, float], ...]

_MOST_STEPS = 2000
"""What a lane of a continuing task plays for one point, after its warm-up."""
_FEWEST_LANES, _MOST_LANES, _DECISIONS = 16, 1024, 128_000
"""Where episodes are short, lanes are added until about this many decisions are made."""


class LearningCurve:
    """Every checkpoint is scored on the same episodes, those of `seed`."""

    def __init__(self, seed: int) -> None:
        self._seed, self._points = seed, dict[int, tuple[float, float | None]]()
        self._offered = 0

    def add(self, scenario: Scenario, agent: Any, steps: int) -> None:
        """An `OnCheckpoint`. Of a built-in learner's that are slow to score, every second one is."""
        self._offered += 1
        with globals_kept():
            player = as_scored(checkpoint_player(scenario, agent, self._seed))
            trial = _short_trial(scenario, player, self._seed)
            ours = isinstance(agent, TrainedAgent)
            if not (ours and self._offered % 2 and _is_slow(player, trial)):
                self._points[steps] = _point(player, trial)

    def finish(self, steps: int, final: Measurement) -> None:
        """End the curve, if there is one, with the agent that was returned."""
        if self._points:
            value = float(np.mean(final.values)) if final.exact is None else final.exact
            sampled = float(np.mean(final.scores)) if final.scores else None
            self._points[steps] = value, sampled if final.exact_score is None else final.exact_score

    @property
    def values(self) -> Points:
        """Steps so far, and the objective."""
        return tuple((steps, value) for steps, (value, _) in sorted(self._points.items()))

    @property
    def scores(self) -> Points:
        """Steps so far, and the score. Empty if the task has no reference."""
        return tuple((steps, score) for steps, (_, score) in sorted(self._points.items()) if score is not None)


@globals_kept()
def score_checkpoint(scenario: Scenario, agent: Any, seed: int) -> tuple[float, float | None]:
    """The value and the score of a copy of the agent."""
    player = as_scored(checkpoint_player(scenario, agent, seed))
    return _point(player, _short_trial(scenario, player, seed))


def _short_trial(scenario: Scenario, player: Player, seed: int) -> Trial:
    return replace(trial_for(player.market, scenario.max_episode_steps, seed), most_steps=_MOST_STEPS)


def _point(player: Player, trial: Trial) -> tuple[float, float | None]:
    """Unlike `measure`, it simulates only a player that has no exact value, and judges no constraint."""
    wanted = min(max(_DECISIONS // _lane_length(trial), _FEWEST_LANES), _MOST_LANES)
    lanes = min(math.ceil(wanted / len(trial.cells)), trial.suite.plan.lanes)
    tables, _ = checked_tables(player, trial, lanes, silently)
    exact = exact_values(trial, tables)
    runs = [] if exact else trial.play(trial.agent_of(tables) if tables else player.agent, range(lanes))
    found = Valuation(trial, reference_kind(trial), exact, runs)
    return found.value, found.score


def _lane_length(trial: Trial) -> int:
    return min(trial.suite.plan.steps, _MOST_STEPS) or episode_length(trial.cells[0], trial.max_episode_steps)


def _is_slow(player: Player, trial: Trial) -> bool:
    """Whether one point takes seconds: a long episode must be played whole, a Python call at each step."""
    return not isinstance(player.agent, KernelAgent) and _lane_length(trial) > _MOST_STEPS
