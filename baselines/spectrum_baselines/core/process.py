"""A market with finitely many states, in the sparse form that `finite_model` and `explain` are both built on.

A decision in a *state* leads to an *afterstate*. From there the market may move among afterstates by itself, as calls
begin and end, until it triggers the next decision. Each of these moves has few outcomes, though a whole step has
many, so every solve here is on the afterstates.
"""

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from spectrum_baselines.core.critic import Critic, M, Visits
from spectrum_baselines.core.markov import Classes, DirectChain, LongRun, factorised, generator
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import SpectrumError, TooLargeError, shown
from spectrum_envs.core.table import TablePolicy, state_indices

_BLOCK = 256


class Effects(NamedTuple):
    """What decisions do at once, a row each."""

    rewards: Floats
    moves: sparse.csr_array
    """The chance of each afterstate. What is missing from 1 ends the episode."""
    costs: Floats
    """A column for each constraint."""

    @classmethod
    def of(cls, rewards: Floats, targets: Array, chances: Floats, size: int, costs: Floats | None = None) -> Self:
        """From a few outcomes for each decision, a column each. A target of `size` or more ends the episode."""
        count, width = targets.shape
        stored = (chances * (targets < size)).ravel(), np.minimum(targets, size - 1).ravel()
        moves = sparse.csr_array((*stored, width * np.arange(count + 1)), (count, size))
        moves.eliminate_zeros()
        return cls(rewards, moves, np.zeros((count, 0)) if costs is None else costs)

    def worth(self, values: Floats, multipliers: Floats) -> Floats:
        """Action values, given those of the afterstates."""
        return self.rewards - self.costs @ multipliers + self.moves @ values

    def mixed(self, states: Array, chances: Floats, count: int) -> "Effects":
        """A row for each of `count` states, in which each of these decisions is made with its chance."""
        mix = sparse.csr_array((chances, (states, np.arange(len(states)))), (count, len(states)))
        return Effects(mix @ self.rewards, mix @ self.moves, mix @ self.costs)

    def rows(self, rows: Array) -> "Effects":
        return Effects(self.rewards[rows], self.moves[rows], self.costs[rows])

    def taking(self, actions: Array) -> "Effects":
        """From a row for each state and action, those of one action in each state."""
        return self.rows(np.arange(0, len(self.rewards), len(self.rewards) // len(actions)) + actions)

    def drawing(self, chances: Floats) -> "Effects":
        """From a row for each state and action, a row for each state, in which each action has its chance."""
        states, actions = np.nonzero(chances)
        return self.rows(states * chances.shape[1] + actions).mixed(states, chances[states, actions], len(chances))

    def stake(self, multipliers: Floats) -> float:
        """The most that a decision earns and is charged."""
        return float((np.abs(self.rewards) + np.abs(self.costs) @ multipliers).max())


class Wait(NamedTuple):
    """What happens between two decisions, as rates with a row for each afterstate."""

    passive: sparse.csr_array
    """To other afterstates."""
    triggers: sparse.csr_array
    """To the states in which the agent decides."""
    earnings: Floats

    @classmethod
    def none(cls, triggers: sparse.csr_array) -> Self:
        """The next decision follows at once."""
        size = triggers.shape[0]
        return cls(sparse.csr_array((size, size)), sparse.csr_array(triggers), np.zeros(size))

    def in_steps(self) -> "Wait":
        """The same, with the step as the unit of time."""
        lengths = 1 / self.triggers.sum(axis=1)
        scale = sparse.diags_array(lengths)
        return Wait(
            sparse.csr_array(scale @ self.passive), sparse.csr_array(scale @ self.triggers), lengths * self.earnings
        )


class Process(Critic[M]):
    """The states are `market.decision_points()`, in their order."""

    continuing = True

    def __init__(self, market: M) -> None:
        super().__init__(market)
        points = market.decision_points()
        if points is None:
            raise TooLargeError(f"this {market.env_id} has too many states to list: use smaller arguments")
        self.observations: Observations = points[0]
        self.masks: Flags | None = points[1]

    @abstractmethod
    def effects(self, states: Array, choices: Floats) -> Effects: ...

    @abstractmethod
    def waiting(self) -> Wait:
        """In any unit of time."""

    @abstractmethod
    def start(self) -> Floats:
        """The distribution of the first state."""

    @abstractmethod
    def best_choices(self) -> Floats:
        """For every state, from the market's solver. Under constraints they are the best at `multipliers`."""

    def reach(self) -> Array:
        """For each afterstate, at most how many states the next decision can be in."""
        triggers = self.wait.triggers
        return np.full(triggers.shape[0], triggers.shape[1]) if self.wait.passive.nnz else np.diff(triggers.indptr)

    def chain(self, rates: sparse.csr_array) -> LongRun:
        return DirectChain(rates)

    @cached_property
    def wait(self) -> Wait:
        return self.waiting().in_steps()

    @cached_property
    def best(self) -> Floats:
        return self.best_choices()

    @cached_property
    def values(self) -> Floats:
        """The optimal value of each afterstate."""
        return self.gains_and_values(self._best_effects, self.multipliers)[1]

    @cached_property
    def _best_effects(self) -> Effects:
        return self.effects(np.arange(len(self.best)), self.best)

    @cached_property
    def _state_values(self) -> Floats:
        return self._best_effects.worth(self.values, self.multipliers)

    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        states = self.states(visits.observations)
        worth = self.effects(states, choices).worth(self.values, self.multipliers)
        return self._state_values[states] - worth, self.best[states]

    def costs(self, visits: Visits, choices: Floats) -> Floats:
        return self.effects(self.states(visits.observations), choices).costs

    def visits(self, agent: Agent, most: int = 0) -> Visits | None:
        if not isinstance(agent, TablePolicy):
            return None
        states, actions, chances = entries(agent)
        weights = self.frequencies(self.policy(states, actions, chances))[states] * chances
        return Visits(self.observations[states], actions, weights)

    def value(self, table: TablePolicy) -> float:
        return self.objective(self.policy(*entries(table)))

    def policy(self, states: Array, actions: Floats, chances: Floats) -> Effects:
        """The effects in each state of playing each of `actions` there with its chance."""
        effects = self.effects(states, self.choices(self.observations[states], actions))
        return effects.mixed(states, chances, len(self.observations))

    def frequencies(self, policy: Effects) -> Floats:
        """How often each state is met: per unit time in a continuing task, and otherwise per episode."""
        return self._times(policy) @ self.wait.triggers + (0.0 if self.continuing else self.start())

    def objective(self, policy: Effects) -> float:
        times, first = self._times(policy), 0.0 if self.continuing else self.start() @ policy.rewards
        return float(first + times @ (self.wait.earnings + self.wait.triggers @ policy.rewards))

    def gains_and_values(self, policy: Effects, multipliers: Floats) -> tuple[Floats, Floats]:
        """For each afterstate: the long-run reward a step, and the value. In a continuing task both are relative."""
        rewards = self.wait.earnings + self.wait.triggers @ (policy.rewards - policy.costs @ multipliers)
        alike = np.zeros(len(rewards))
        if not self.continuing:
            return alike, factorised(self._leaving - self.wait.triggers @ policy.moves).solve(rewards)
        classes = Classes(rates := self.rates(policy))
        return (alike, self.chain(rates).values(rewards)) if classes.count == 1 else classes.gains_and_values(rewards)

    def rates(self, policy: Effects) -> sparse.csr_array:
        """From afterstate to afterstate."""
        return sparse.csr_array(self.wait.passive + self.wait.triggers @ policy.moves)

    def next_states(self) -> tuple[sparse.csr_array, Floats]:
        """For each afterstate: the distribution of the next state, and the expected earnings until then."""
        passive, triggers, earnings = self.wait
        if not passive.nnz:
            return triggers, earnings
        factors, size = factorised(self._leaving), passive.shape[0]
        blocks = (np.eye(size, min(_BLOCK, size - first), -first) for first in range(0, size, _BLOCK))
        times = sparse.vstack([sparse.csr_array(factors.solve(block, "T").T.clip(0)) for block in blocks])
        return sparse.csr_array(times @ triggers), factors.solve(earnings)

    def states(self, observations: Observations) -> Array:
        """The number of the state that each row shows."""
        order, codes = self._sorted_codes
        wanted = state_indices(observations, self.market.layout.grid)
        places = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
        if (missing := codes[places] != wanted).any():
            raise SpectrumError(
                f"the observation {shown(observations[missing][0].tolist())} is no state of this model: "
                "pass one in which the agent acts, as the env returned it"
            )
        return order[places]

    @cached_property
    def _sorted_codes(self) -> tuple[Array, Array]:
        codes = state_indices(self.observations, self.market.layout.grid)
        order = np.argsort(codes)
        return order, codes[order]

    @cached_property
    def _leaving(self) -> sparse.csr_array:
        """Its inverse is the time spent in each afterstate before the next decision."""
        return sparse.eye_array(len(self.wait.earnings)) - generator(self.wait.passive)

    def _times(self, policy: Effects) -> Floats:
        """The steps spent in each afterstate, in the unit of `frequencies`."""
        if not self.continuing:
            factors = factorised(self._leaving - self.wait.triggers @ policy.moves)
            return factors.solve(self.start() @ policy.moves, "T").clip(0)
        classes = Classes(rates := self.rates(policy))
        one = classes.count == 1
        shares = self.chain(rates).shares() if one else classes.shares(self.start() @ policy.moves)
        return self.market.layout.rate * shares


def entries(table: TablePolicy) -> tuple[Array, Floats, Floats]:
    """The state, the action and the chance of everything that it plays."""
    states, options = np.nonzero(table.weights)
    return states, table.actions[states, options], table.weights[states, options]
