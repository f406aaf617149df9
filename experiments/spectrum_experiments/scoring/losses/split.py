"""One cell's loss, as a sum over the agent's decisions of how often each is made times its regret."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from spectrum_baselines.core.critic import Critic, Visits
from spectrum_envs.core.arrays import Array, Floats
from spectrum_experiments.scoring.losses.recording import Sample

_NOTHING = 1e-9
"""A regret this small, beside the largest, is rounding."""


@dataclass(frozen=True)
class Split:
    """The arrays have a row for each decision."""

    critic: Critic[Any]
    visits: Visits
    choices: Floats
    regrets: Floats
    best: Floats
    lanes: Array | None = None
    lane_count: int = 1
    """Where the decisions are a sample: the lane of each, and how many lanes there are."""

    @classmethod
    def exact(cls, critic: Critic[Any], visits: Visits) -> Self:
        choices = critic.choices(visits.observations, visits.actions)
        return cls(critic, visits, choices, *critic.judge(visits, choices))

    @classmethod
    def sampled(
        cls, critic: Critic[Any], sample: Sample, count: int, own: Callable[[int], Critic[Any]] | None = None
    ) -> Self:
        """`own` gives a lane's critic, where each lane has its own model."""
        visits, lanes, _ = sample
        choices = critic.choices(visits.observations, visits.actions)
        if own is None:
            return cls(critic, visits, choices, *critic.judge(visits, choices), lanes, count)
        regrets, best, order = np.empty(len(lanes)), np.empty(choices.shape), np.argsort(lanes, kind="stable")
        for lane, rows in enumerate(np.split(order, np.cumsum(np.bincount(lanes))[:-1])):
            regrets[rows], best[rows] = own(lane).judge(visits.rows(rows), choices[rows])
        return cls(critic, visits, choices, regrets, best, lanes, count)

    @cached_property
    def losses(self) -> Floats:
        return self.visits.weights * self.regrets

    @cached_property
    def states(self) -> Array:
        """The reported state of each decision, numbered from 0."""
        return np.unique(self.critic.codes(self.visits.observations), return_inverse=True)[1]

    @cached_property
    def state_losses(self) -> Floats:
        return np.bincount(self.states, self.losses).astype(float)

    @cached_property
    def state_shares(self) -> Floats:
        return np.bincount(self.states, self.visits.weights) / self.visits.weights.sum()

    @cached_property
    def costs(self) -> Floats:
        """With a column for each constraint, weighted as `losses` are."""
        if not len(self.critic.multipliers):
            return np.zeros((len(self.losses), 0))
        return self.visits.weights[:, None] * self.critic.costs(self.visits, self.choices)

    @cached_property
    def total(self) -> Floats:
        """By lane. Regrets are charged for each constraint's cost, so the agent gets that charge back."""
        return self.by_lane(self.losses - self.costs @ self.critic.multipliers)

    def by_lane(self, terms: Floats, rows: Array | slice = slice(None)) -> Floats:
        """Independent estimates of the sum of the weighted `terms` in `rows`; or just that sum, if it is exact."""
        if self.lanes is None:
            return terms[rows].sum(keepdims=True)
        return np.bincount(self.lanes[rows], terms[rows] * self.lane_count, self.lane_count).astype(float)

    def typical(self, rows: Array) -> tuple[int, Floats]:
        """The decision of middling regret among `rows`, weighing each by its loss; and the best choice in its place.

        That is its own choice where none is better.
        """
        order = rows[np.argsort(self.regrets[rows], kind="stable")]
        if self.regrets[order[-1]] <= _NOTHING * max(self._largest, 1e-3):
            row = int(rows[self.visits.weights[rows].argmax()])
            return row, self.choices[row]
        running = np.cumsum(self.losses[order].clip(0))
        row = int(order[np.searchsorted(running, running[-1] / 2)])
        return row, self.best[row]

    @cached_property
    def _largest(self) -> float:
        return float(self.regrets.max())
