"""What `explain` needs of a market: how much each decision loses against the optimum, and how to say and draw it.

The regret of an action is the optimal value of its state less its own optimal action value. By the performance
difference lemma (Kakade and Langford, "Approximately Optimal Approximate Reinforcement Learning"), the regrets that
any agent meets add up, in expectation, to its gap to the optimum.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spectrum_envs.core.actions import as_played
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.market import Layout, Market
from spectrum_envs.core.table import TablePolicy, state_indices

M = TypeVar("M", bound=Market)

_BATCH = 2048

Features = dict[str, Any]
"""By name, a number for one state, or an array for many."""


class Visits(NamedTuple):
    """Decisions of an agent, a row each."""

    observations: Observations
    actions: Floats
    """A column for each component."""
    weights: Floats
    """How often each is made: per unit time in a continuing task, and otherwise per episode."""
    steps: Array | None = None
    """How many steps of the episode went before, where that is known."""

    def rows(self, rows: Array) -> "Visits":
        steps = None if self.steps is None else self.steps[rows]
        return Visits(self.observations[rows], self.actions[rows], self.weights[rows], steps)


class Critic(ABC, Generic[M]):
    """The optimal action values of one market, for the actions of its face.

    A *choice* is a row of numbers that says what an action does, whatever the face: a price, say. The best choice
    is that of the reference, so it may lie between a discrete face's actions.
    """

    step_name = "steps"
    """What the steps are, as in "13% of callers"."""
    markov = True
    """False where the past tells more than the state does, so that only a stationary agent's regrets add up."""

    def __init__(self, market: M) -> None:
        self.market = market

    @property
    def doubt(self) -> str:
        """Why regrets do not add up to the loss in this market; empty if they do."""
        return ""

    @abstractmethod
    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        """The regret of each of `choices`, and the best choice in its place."""

    def visits(self, agent: Agent, most: int = 0) -> Visits | None:
        """Every decision of a stationary agent with its exact weight.

        None unless it is a `TablePolicy`, or they can be found by asking it for at `most` so many actions.
        """
        return None

    def losses_by_step(self, table: TablePolicy, steps: int, most: int) -> Floats | None:
        """Each step's exact part of the table's loss over one episode from a reset, which has at most `steps`.

        None if that takes more than `most` products. It is not asked for where `visits` tell their steps.
        """
        return None

    def keys(self, visits: Visits) -> Array:
        """A sortable value for each decision, on which `visits` took the agent's action to depend."""
        return row_keys(visits.observations)

    @property
    def multipliers(self) -> Floats:
        """For each constraint, what the optimum would gain from one more unit of its cost. Regrets include them."""
        return np.zeros(0)

    def costs(self, visits: Visits, choices: Floats) -> Floats:
        """The expected cost of each decision, with a column for each constraint."""
        return np.zeros((len(choices), 0))

    def choices(self, observations: Observations, actions: Floats) -> Floats:
        return actions

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        """The nearest actions on this face."""
        return choices

    def codes(self, observations: Observations) -> Array:
        """A number for each state. Decisions with the same one are reported together."""
        return state_indices(observations, self.market.layout.grid)

    def features(self, observations: Observations) -> Features:
        """The state in natural units."""
        layout = self.market.layout
        counts = np.rint(observations * (np.array(layout.grid) - 1)).astype(int)
        return dict(zip(layout.feature_names, counts.T, strict=True))

    def state_text(self, features: Features) -> str:
        return ", ".join(f"{name} {value:g}" for name, value in features.items())

    def choice_text(self, choice: Floats) -> str:
        """Either "price 7", or a command such as "refuse"."""
        return f"play action {choice[0]:.0f}"

    def axes(self, features: Features) -> dict[str, Array]:
        """One or two coordinates along which to draw the states, by label."""
        levels = zip(features.items(), self.market.layout.grid, strict=True)
        return dict([feature for feature, count in levels if count > 1][:2] or list(features.items())[:1])

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        """A few numbers by which to draw each choice, by label. NaN where one does not apply."""
        return {f"action ({self.market.layout.action_names[0]})": choices[:, 0]}


def ask(agent: Agent, layout: Layout, observations: Observations, masks: Flags) -> Floats:
    """A stationary agent's action at each observation, in batches of one size."""
    count = len(observations)
    size, actions = math.ceil(count / math.ceil(count / _BATCH)), np.empty((count, len(layout.choices)))
    agent.reset(layout.observation_space, layout.action_space, size, 0)
    for first in range(0, count, size):
        rows = slice(min(first, count - size), first + size)
        played = agent.act(observations[rows].copy(), masks[rows].copy() if layout.mask_size else None)
        actions[rows] = as_played(played, size, layout)
    return actions


def row_keys(rows: Array) -> Array:
    """Each row's bytes as one value, to sort and search by."""
    return np.ascontiguousarray(rows).view(f"S{rows.shape[1] * rows.itemsize}")[:, 0]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
