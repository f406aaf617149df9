"""A learning curve: the score of the agent as it would have been returned at each checkpoint."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spectrum_agents.saved import TrainedAgent
from spectrum_baselines.core.suite import episode_length
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_experiments.players.checkpoints import checkpoint_player
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.fleets.rounds import trial_for
from spectrum_experiments.scoring.fleets.spread import tightest_cells
from spectrum_experiments.scoring.limits import metric_means
from spectrum_experiments.scoring.measurement import Measurement
from spectrum_experiments.scoring.regimes import as_scored
from spectrum_experiments.scoring.simulation import Trial
from spectrum_experiments.scoring.stationarity import checked_tables
from spectrum_experiments.scoring.valuation import Valuation, exact_values, reference_kind
from spectrum_experiments.tasks.scenario import Scenario

Points = tuple[tuple[int, float], ...]
UseCurves = dict[str, tuple[tuple[int, float, float], ...]]
"""By constraint: steps so far, the use, and the limit of the cell that it was measured in."""

_MOST_STEPS = 2000
"""What a lane of a continuing task plays for one point, after its warm-up."""
_FEWEST_LANES, _MOST_LANES, _DECISIONS = 16, 1024, 128_000
"""Where episodes are short, lanes are added until about this many decisions are made."""


class Point(NamedTuple):
    value: float
    score: float | None
    uses: dict[str, tuple[float, float]]
    """By constraint, its metric and its limit. On a fleet they are those of the tightest cell."""


class LearningCurve:
    """Every checkpoint is scored on the same episodes, those of `seed`."""

    def __init__(self, seed: int) -> None:
        self._seed, self._points = seed, dict[int, Point]()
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
            score = sampled if final.exact_score is None else final.exact_score
            metrics = final.metrics | final.exact_metrics
            uses = {name: (metrics[name], limit) for name, limit in final.limits.items()}
            self._points[steps] = Point(value, score, uses)

    def finish_briefly(self, scenario: Scenario, agent: Any, steps: int) -> None:
        """The same for an agent that is not measured: it is scored as a checkpoint is."""
        if self._points:
            self._points[steps] = score_checkpoint(scenario, agent, self._seed)

    @property
    def values(self) -> Points:
        """Steps so far, and the objective."""
        return tuple((steps, point.value) for steps, point in self._in_order)

    @property
    def scores(self) -> Points:
        """Steps so far, and the score. Empty if the task has no reference."""
        return tuple((steps, point.score) for steps, point in self._in_order if point.score is not None)

    @property
    def uses(self) -> UseCurves:
        names = next((point.uses for point in self._points.values()), {})
        return {name: tuple((steps, *point.uses[name]) for steps, point in self._in_order) for name in names}

    @property
    def _in_order(self) -> list[tuple[int, Point]]:
        return sorted(self._points.items())


@globals_kept()
def score_checkpoint(scenario: Scenario, agent: Any, seed: int) -> Point:
    """That of a copy of the agent."""
    player = as_scored(checkpoint_player(scenario, agent, seed))
    return _point(player, _short_trial(scenario, player, seed))


def _short_trial(scenario: Scenario, player: Player, seed: int) -> Trial:
    return replace(trial_for(player.market, scenario.max_episode_steps, seed), most_steps=_MOST_STEPS)


def _point(player: Player, trial: Trial) -> Point:
    """Unlike `measure`, it simulates only what has no exact value, and gives no verdict on the constraints."""
    wanted = min(max(_DECISIONS // _lane_length(trial), _FEWEST_LANES), _MOST_LANES)
    lanes = min(math.ceil(wanted / len(trial.cells)), trial.suite.plan.lanes)
    tables, _ = checked_tables(player, trial, lanes, silently)
    exact = exact_values(trial, tables)
    metrics = [dict(one.metrics) for one in exact] if exact else [{} for _ in trial.cells]
    limited = {metric.name for metric in trial.market.layout.constraints}
    runs = []
    if not exact or any(limited - own.keys() for own in metrics):
        runs = trial.play(trial.agent_of(tables) if tables else player.agent, range(lanes))
        metrics = [metric_means(run.market, [run]) | own for run, own in zip(runs, metrics, strict=True)]
    found = Valuation(trial, reference_kind(trial), exact, runs)
    tightest = tightest_cells(trial.cells, metrics)
    uses = {name: (float(metrics[cell][name]), limit) for name, (cell, limit) in tightest.items()}
    return Point(found.value, found.score, uses)


def _lane_length(trial: Trial) -> int:
    return min(trial.suite.plan.steps, _MOST_STEPS) or episode_length(trial.cells[0], trial.max_episode_steps)


def _is_slow(player: Player, trial: Trial) -> bool:
    """Whether one point takes seconds: a long episode must be played whole, a Python call at each step."""
    return not isinstance(player.agent, KernelAgent) and _lane_length(trial) > _MOST_STEPS
