"""Scoring one player: by simulation always, and exactly where its policy is a table."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.suite import ReferenceKind
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.errors import within
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.scoring.fleets.rounds import trial_for
from spectrum_experiments.scoring.fleets.spread import Spread, over_cells, spread_of, tightest_cells
from spectrum_experiments.scoring.intervals import interval, lane_scores
from spectrum_experiments.scoring.limits import MOST_DOUBLINGS, decide, judge, metric_means, undecided_note, worst
from spectrum_experiments.scoring.regimes import as_scored
from spectrum_experiments.scoring.simulation import MAX_EPISODES, Trial
from spectrum_experiments.scoring.stationarity import checked_tables
from spectrum_experiments.scoring.valuation import Valuation, exact_values, reference_kind
from spectrum_experiments.tasks.scenario import Scenario

Play = Callable[[Trial, Sequence[TablePolicy] | None, Agent, int, Progress], list[Run]]
"""Plays the scored lanes in `measure`'s place, given the agent's checked tables and the number of lanes."""


class PolicyCurve(Arguments):
    x_label: str
    y_label: str
    x: tuple[float, ...]
    y: tuple[float | None, ...]


class Measurement(Arguments):
    """One agent on one scenario. Entry i of the lists is lane i, whose random numbers are common to all agents."""

    values: tuple[float, ...]
    scores: tuple[float, ...] | None
    """None where the model is too large to solve, or where nothing can earn more than `idle`."""
    references: tuple[float, ...] | None = None
    """Where lanes have their own."""
    idle: float = 0.0
    exact: float | None
    exact_score: float | None
    reference: float | None
    kind: ReferenceKind | None
    feasible: bool
    undecided: bool = False
    """Not feasible, though no breach was shown either."""
    metrics: dict[str, float]
    exact_metrics: dict[str, float]
    limits: dict[str, float]
    policy: PolicyCurve | None
    notes: tuple[str, ...] = ()
    fleet: Spread | None = None
    """On a fleet, where a lane is one episode in each scored cell."""

    def estimates(self) -> dict[str, Any]:
        """The means over lanes and their 95% intervals, under the keys that `evaluate` returns."""
        return {
            "value": float(np.mean(self.values)),
            "ci": list(interval(np.array(self.values))),
            "score": self.scores and float(np.mean(self.scores)),
            "score_ci": self.scores and list(interval(np.array(self.scores))),
            "episodes": len(self.values),
        }

    def first(self, lanes: int) -> Self:
        """The values and scores as they would be had only these lanes been played."""
        if lanes == len(self.values):
            return self
        changes: dict[str, Any] = {"values": self.values[:lanes], "scores": self.scores and self.scores[:lanes]}
        if self.references:
            own = np.array(self.references[:lanes])
            changes |= {"references": own, "reference": own.mean()}
            changes["scores"] = lane_scores(np.array(changes["values"]), own, self.idle)
        return self.replace(**changes)


def measure(
    scenario: Scenario, player: Player, seed: int, episodes: int | None, progress: Progress, play: Play | None = None
) -> Measurement:
    """Each cell of a fleet is judged by its own suite, and weighs the same. A plain market is one cell.

    The reference is for the episode as it is played, so `max_episode_steps` can change it. A continuing task has its
    long-run value, and no score if the longest warm-up is under five times its slowest time scale.
    """
    player = as_scored(player)
    trial = trial_for(player.market, scenario.max_episode_steps, seed)
    _require_episodes(scenario, trial, episodes)
    plan, notes = trial.suite.plan, list(player.notes)
    kind = reference_kind(trial, notes.append)
    if not plan.settles:
        notes.append(
            f"This market does not reach its long run in a warm-up of {plan.warmup} steps, so the simulated value is "
            "not the long-run one and has no score: bring its fastest and slowest rates closer."
        )

    tables, doubts = checked_tables(player, trial, plan.python_lanes, progress)
    notes += doubts
    agent = trial.agent_of(tables) if tables else player.agent
    exact = exact_values(trial, tables)
    compiled = isinstance(agent.of(trial.cells[0]) if isinstance(agent, PerCell) else agent, KernelAgent)
    lanes = episodes or (plan.lanes if compiled or player.every_lane else plan.python_lanes)
    runs = play(trial, tables, agent, lanes, progress) if play else trial.play(agent, range(lanes), progress)
    final_metrics = [suite.final_metrics(trial.in_cell(agent, i), runs[i]) for i, suite in enumerate(trial.suites)]

    known = [one.metrics for one in exact] if exact else [{}] * len(runs)
    verdicts, samples = decide(trial, agent, runs, known, 0 if episodes else MOST_DOUBLINGS, progress)
    if worst(verdicts) == "undecided":
        notes.append(undecided_note(max(sum(len(run.steps) for run in own) for own in samples), bool(episodes)))
    sampled = [metric_means(cell, own) for cell, own in zip(trial.cells, samples, strict=True)]
    tightest = tightest_cells(trial.cells, [{**one, **other} for one, other in zip(sampled, known, strict=True)])
    progress(1.0)

    found = Valuation(trial, kind, exact, runs)
    return Measurement.parse(
        {
            "values": found.sampled.mean(axis=0),
            "scores": found.scores_by_lane,
            "references": found.references.by_lane if found.references else None,
            "idle": found.idles.mean(),
            "exact": found.value if exact else None,
            "exact_score": found.score if exact else None,
            "reference": found.references.by_cell.mean() if found.references else None,
            "kind": kind,
            "feasible": worst(verdicts) == "kept",
            "undecided": worst(verdicts) == "undecided",
            "metrics": over_cells(sampled, tightest) | over_cells(final_metrics, {}),
            "exact_metrics": over_cells(known, tightest),
            "limits": {name: threshold for name, (_, threshold) in tightest.items()},
            "policy": _policy_curve(trial, tables),
            "notes": notes,
            "fleet": _spread(found, verdicts),
        }
    )


def _require_episodes(scenario: Scenario, trial: Trial, episodes: int | None) -> None:
    if episodes is not None:
        name = "episodes (in each cell)" if isinstance(trial.market, Fleet) else "episodes"
        within(name, episodes, 2, MAX_EPISODES // len(trial.cells))
    unlimited = scenario.arguments.get("max_episode_steps") == -1
    if unlimited and not trial.suite.plan.steps and trial.market.episode_limit(None):
        raise SpectrumError("max_episode_steps=-1 leaves no episode to score: use a positive number")


def _policy_curve(trial: Trial, tables: Sequence[TablePolicy] | None) -> dict[str, Any] | None:
    curve = trial.suite.curve(tables[0]) if tables else None
    if curve is None:
        return None
    return curve._asdict() | {"x": list(curve.x), "y": [None if y != y else y for y in curve.y]}


def _spread(found: Valuation, verdicts: Sequence[str]) -> Spread | None:
    fleet = found.trial.market
    if not isinstance(fleet, Fleet):
        return None
    failing = [name for name, verdict in zip(fleet.names, verdicts, strict=True) if verdict != "kept"]
    references = found.references.by_cell if found.references and found.score is not None else None
    return spread_of(fleet.names, found.by_cell, bool(found.exact), references, found.idles, failing)


def solved(player: Player, max_episode_steps: int) -> tuple[list[float], bool] | None:
    """The exact value in each scored cell, and whether all constraints are kept, if that takes no simulation."""
    player = as_scored(player)
    trial = trial_for(player.market, max_episode_steps, 0)
    if (exact := exact_values(trial, trial.tables(player.agent))) is None:
        return None
    pairs = [(cell.layout.metrics, one.metrics) for cell, one in zip(trial.cells, exact, strict=True)]
    if any(metric.limit is not None and metric.name not in known for metrics, known in pairs for metric in metrics):
        return None
    return [one.value for one in exact], all(judge(metrics, [], known) == "kept" for metrics, known in pairs)
