"""Scoring a player once, and keeping what it takes to say where it loses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.core.critic import Critic, Visits
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_baselines.core.suite import Suite
from spectrum_envs import Agent
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.limits import metric_means
from spectrum_experiments.scoring.losses.recording import Sample, play_recorded
from spectrum_experiments.scoring.losses.split import Split
from spectrum_experiments.scoring.losses.timeline import MAX_STEPS, Timeline, why_no_timeline
from spectrum_experiments.scoring.simulation import Trial

MAX_LISTED = 1_000_000
"""Decisions, over all cells, that an agent with no table is asked for. Beyond it, its visits are sampled."""
_ROUNDING = 1e-5
_REPLAY_LANES, _REPLAY_SHARE = 256, 4
"""One episode is short beside a long run, so it is played on up to so many lanes, in a quarter as many steps."""


class Capture:
    """The `play` of a `measure`. With a `player`, it also records what `splits` needs."""

    trial: Trial
    runs: list[Run]

    def __init__(self, player: Player | None = None) -> None:
        self._player = player
        self._critics: list[Critic[Any]] = []
        self._samples: list[Sample] = []
        self.notes: list[str] = []
        """Why there is no split, or no reference, where that is a trait of this very model."""

    def __call__(
        self, trial: Trial, tables: Sequence[TablePolicy] | None, agent: Agent, lanes: int, progress: Progress
    ) -> list[Run]:
        self.trial, self._tables, self._agent = trial, tables, agent
        if self._player and trial.suite.plan.settles:
            self._critics = self._find_critics(stationary=bool(tables))
        if self._critics and not tables:
            self.runs, self._samples = play_recorded(trial, agent, range(lanes), progress)
        else:
            self.runs = trial.play(agent, range(lanes), progress)
        return self.runs

    @cached_property
    def splits(self) -> list[Split]:
        """One for each cell, all exact or all sampled. Empty where the optimal action values are not known."""
        if not self._critics:
            return []
        if self._tables:
            return table_splits(self._critics, self._tables)
        return self._listed() or self._sampled(self._samples, self.runs)

    def timeline(self) -> Timeline | None:
        """The loss by step, wherever there are `splits`. It may play the agent again, so ask once it is measured."""
        trial, splits = self.trial, self.splits
        if not splits:
            return None
        whole = trial.scores_whole_episodes
        if whole and splits[0].visits.steps is not None:
            stride = 1 if splits[0].lanes is None else self._samples[0].stride
            return Timeline.over_cells(_timelines(splits, self.runs, stride), splits)
        if not whole and (reason := why_no_timeline(trial.max_episode_steps)):
            self.notes.append(reason)
            return None
        steps = MAX_STEPS if whole else trial.max_episode_steps
        exact = []
        for critic, table in zip(self._critics, self._tables or (), strict=False):
            if (found := Timeline.of_table(critic, table, steps, len(splits))) is None:
                break
            exact.append(found)
        return Timeline.over_cells(exact if len(exact) == len(splits) else self._replayed(), splits)

    def _replayed(self) -> list[Timeline]:
        """From episodes that it has not met, since an agent could keep something of those that were scored."""
        trial, scored = self.trial, len(self.runs[0].steps)
        lanes = scored
        if not trial.scores_whole_episodes:
            trial = replace(trial, opening=trial.max_episode_steps)
            affordable = scored * trial.suite.plan.steps // (_REPLAY_SHARE * trial.opening)
            lanes = max(min(affordable, _REPLAY_LANES // len(self.runs)), scored)
        runs, samples = play_recorded(trial, self._agent, range(scored, scored + lanes), silently)
        return _timelines(self._sampled(samples, runs), runs, samples[0].stride)

    def _sampled(self, samples: Sequence[Sample], runs: Sequence[Run]) -> list[Split]:
        return [_sampled(*cell) for cell in zip(self.trial.suites, self._critics, samples, runs, strict=True)]

    def uses(self) -> list[dict[str, float]]:
        """The metrics of each cell that has a constraint, exact where they can be."""
        uses: list[dict[str, float]] = [{} for _ in self.runs]
        for i, (suite, run) in enumerate(zip(self.trial.suites, self.runs, strict=True)):
            if run.market.layout.constraints:
                exact = suite.exact(self._tables[i]) if self._tables else None
                uses[i] = metric_means(run.market, [run]) | dict(exact.metrics if exact else {})
        return uses

    def _find_critics(self, stationary: bool) -> list[Critic[Any]]:
        """One for each cell, or none unless all have one that holds for the agent."""
        critics = []
        try:
            for suite in self.trial.suites:
                if (critic := suite.critic()) is None or not (critic.markov or stationary):
                    return []
                suite.reference()
                if doubt := critic.doubt:
                    self.notes.append(f"There is no split by state: {doubt}.")
                    return []
                critics.append(critic)
        except UnsolvedError as error:
            self.notes.append(f"There is no reference: {error}.")
            return []
        except TooLargeError:
            return []
        return critics

    def _listed(self) -> list[Split]:
        """The exact split of an agent that has no table, yet played just as its listed decisions say."""
        assert self._player
        if any(suite.draws_model for suite in self.trial.suites):
            return []
        whole, splits = self._player.as_stationary() if self._player.as_stationary else self._player.agent, []
        if not whole.stationary and not isinstance(whole, PerCell):
            return []
        for i, (critic, sample) in enumerate(zip(self._critics, self._samples, strict=True)):
            agent = self.trial.in_cell(whole, i)
            visits = critic.visits(agent, MAX_LISTED // len(self._critics)) if agent.stationary else None
            if visits is None or not _bears_out(critic, visits, sample.visits):
                return []
            splits.append(Split.exact(critic, visits))
        return splits


def table_splits(critics: Sequence[Critic[Any]], tables: Sequence[TablePolicy]) -> list[Split]:
    pairs = [(critic, critic.visits(table)) for critic, table in zip(critics, tables, strict=True)]
    splits = [Split.exact(critic, visits) for critic, visits in pairs if visits]
    return splits if len(splits) == len(pairs) else []


def _timelines(splits: Sequence[Split], runs: Sequence[Run], stride: int) -> list[Timeline]:
    """For each cell, from the split of runs that began with a reset."""
    return [Timeline.of_split(split, int(run.steps.max()), stride) for split, run in zip(splits, runs, strict=True)]


def _sampled(suite: Suite[Any], critic: Critic[Any], sample: Sample, run: Run) -> Split:
    own = (lambda lane: suite.critic(run.states[lane]) or critic) if suite.draws_model else None
    return Split.sampled(critic, sample, len(run.steps), own)


def _bears_out(critic: Critic[Any], listed: Visits, played: Visits) -> bool:
    keys, wanted = critic.keys(listed), critic.keys(played)
    order = np.argsort(keys, kind="stable")
    rows = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return bool((keys[rows] == wanted).all() and (abs(listed.actions[rows] - played.actions) <= _ROUNDING).all())
