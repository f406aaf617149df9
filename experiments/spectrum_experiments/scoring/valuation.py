"""What a player earns on a trial, and the score that this makes. Every score is worked out here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_baselines.core.suite import Exact, ReferenceKind
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.table import TablePolicy
from spectrum_experiments.scoring.intervals import lane_scores
from spectrum_experiments.scoring.simulation import Trial


class References(NamedTuple):
    by_cell: Floats
    by_lane: Floats | None
    """Each lane's mean over the cells, where references depend on what an episode draws."""


@dataclass(frozen=True)
class Valuation:
    """It rests on exact values, on runs, or on both. Each has one entry a cell, and every cell weighs the same."""

    trial: Trial
    kind: ReferenceKind | None
    exact: Sequence[Exact] | None
    runs: Sequence[Run]

    @cached_property
    def sampled(self) -> Floats:
        """What the runs earned, by cell and lane.

        Noise that no agent causes is reduced by subtracting what `idle` earned on the same lane beyond its expectation.
        """
        values = np.array([run.values for run in self.runs])
        if self.trial.suite.plan.paired_with_idle:
            return values - self.trial.idle_noise(values.shape[1])
        return values

    @cached_property
    def by_cell(self) -> Floats:
        """Exact values where there are any, and otherwise the means of the runs."""
        return np.array([one.value for one in self.exact]) if self.exact else self.sampled.mean(axis=1)

    @property
    def value(self) -> float:
        return float(self.by_cell.mean())

    @cached_property
    def idles(self) -> Floats:
        return np.array([suite.idle_value() for suite in self.trial.suites])

    @cached_property
    def references(self) -> References | None:
        if not self.kind:
            return None
        usual = [reference.value for reference in self.trial.references()]
        drawn = [suite.episode_references(run) for suite, run in zip(self.trial.suites, self.runs, strict=False)]
        if all(own is None for own in drawn):
            return References(np.array(usual), None)
        lanes = len(self.runs[0].steps)
        both = [np.full(lanes, fixed) if own is None else own for fixed, own in zip(usual, drawn, strict=True)]
        return References(np.mean(both, axis=1), np.mean(both, axis=0))

    @property
    def score(self) -> float | None:
        """That of `value`. None where there is no reference, or nothing can earn more than `idle`."""
        scores = self._scores(np.array([self.value]), None)
        return None if scores is None else float(scores[0])

    @property
    def scores_by_lane(self) -> Floats | None:
        return self._scores(self.sampled.mean(axis=0), self.references.by_lane if self.references else None)

    def _scores(self, values: Floats, own_references: Floats | None) -> Floats | None:
        if self.references is None:
            return None
        shared = np.full(len(values), self.references.by_cell.mean())
        return lane_scores(values, shared if own_references is None else own_references, self.idles.mean())


def exact_values(trial: Trial, tables: Sequence[TablePolicy] | None) -> list[Exact] | None:
    """One for each cell, or None unless all have one."""
    found = [one for suite, table in zip(trial.suites, tables or (), strict=False) if (one := suite.exact(table))]
    return found if len(found) == len(trial.cells) else None


def reference_kind(trial: Trial, note: Callable[[str], None] = lambda reason: None) -> ReferenceKind | None:
    """None where there is no reference to score against. `note` is told why, if a solver has given up."""
    try:
        if trial.suite.plan.settles:
            return suite_for(trial.market.canonical, trial.max_episode_steps).reference().kind
    except UnsolvedError as error:
        note(f"There is no reference: {error}.")
    except TooLargeError:
        pass
    return None
