"""The one description of a market with finitely many states. Exact values, `finite_model` and `explain` follow from it.

A decision in a *state* leads to an *afterstate*. From there the market may move among afterstates by itself, as calls
begin and end, until it triggers the next decision. Each of these moves has few outcomes, though a whole step has
many, so every solve here is on the afterstates.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Generic, NamedTuple, Self

import numpy as np
from scipy import sparse

from spectrum_baselines.core.choosing import Chooser, among_options
from spectrum_baselines.core.critic import Critic, M, Visits
from spectrum_baselines.core.markov import Chain, Classes, factorised, generator
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.table import TablePolicy, state_indices

MAX_WAITING_STATES = 20_000
"""Afterstates among which a market moves by itself, beyond which a whole step is not worked out."""
_BLOCK = 256
_SETTLED = 1e-11
_DECISIONS_AT_ONCE = 2**17
"""Of a random table, which can hold millions."""

REWARD = "reward"
Tally = Mapping[str, Array]
"""Expected amounts by key: the `REWARD`, and the entries of the env's `info` that its metrics are made of."""


class Table(NamedTuple):
    """The arrays of a `TablePolicy`, or some of their rows."""

    actions: Floats
    weights: Floats

    @classmethod
    def of(cls, policy: TablePolicy) -> Self:
        return cls(policy.actions, policy.weights)


class Exact(NamedTuple):
    """A policy's objective and metrics, computed without simulation."""

    value: float
    metrics: Mapping[str, float] = {}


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
        moves = sparse.csr_array((*stored, np.arange(0, width * count + 1, width)), (count, size))
        moves.eliminate_zeros()
        return cls(rewards, moves, np.zeros((count, 0)) if costs is None else costs)

    def worth(self, values: Floats, multipliers: Floats) -> Floats:
        """Action values, given those of the afterstates."""
        return self.rewards - self.costs @ multipliers + self.moves @ values

    def mixed(self, states: Array, chances: Floats, count: int) -> "Effects":
        """A row for each of `count` states, in which each of these decisions is made with its chance.

        `states` has the state of each decision, in rising order.
        """
        if len(states) == count and (chances == 1).all():
            return self
        firsts = np.append(0, np.cumsum(np.bincount(states, minlength=count)))
        mix = sparse.csr_array((chances, np.arange(len(states)), firsts), (count, len(states)))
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
    info: Mapping[str, Floats] = {}
    """What it adds to entries of the env's `info`."""

    @classmethod
    def none(cls, triggers: sparse.csr_array) -> Self:
        """The next decision follows at once."""
        size = triggers.shape[0]
        return cls(sparse.csr_array((size, size)), sparse.csr_array(triggers), np.zeros(size))

    def in_steps(self) -> "Wait":
        """The same, with the step as the unit of time."""
        lengths = 1 / self.triggers.sum(axis=1)
        scale = sparse.diags_array(lengths)
        passive, triggers = sparse.csr_array(scale @ self.passive), sparse.csr_array(scale @ self.triggers)
        info = {key: lengths * rates for key, rates in self.info.items()}
        return Wait(passive, triggers, lengths * self.earnings, info)

    def rates(self, moves: sparse.csr_array) -> sparse.csr_array:
        """From afterstate to afterstate, under a policy with these `moves`."""
        return self.passive + self.triggers @ moves

    def reward_rates(self, rewards: Floats) -> Floats:
        """In each afterstate, under a policy whose decisions earn these `rewards`."""
        return self.earnings + self.triggers @ rewards


class Process(ABC, Generic[M]):
    """How a market moves and what it earns, which values any policy. It knows no optimum.

    The states are `market.decision_points()`, in their order. A *choice* is what an action does, as in a `Critic`. A
    *policy* is `Effects` with a row for each state.
    """

    continuing = True
    one_class = True
    """Whether the afterstates of a continuing task have one closed class under every policy."""
    lattice = False
    """Whether they form what `Chain` calls a lattice."""
    outcome_keys: tuple[str, ...] = ()
    """Flags of `info` that tell how a decision came out, where the next state does not. At most one is set."""

    def __init__(self, market: M) -> None:
        self.market = market

    @abstractmethod
    def tally(self, states: Array, choices: Floats) -> Tally:
        """What each decision earns and counts at once."""

    @abstractmethod
    def effects(self, states: Array, choices: Floats) -> Effects:
        """The rewards of `tally`, with the costs and where each decision leads."""

    @abstractmethod
    def waiting(self) -> Wait:
        """In any unit of time if the task is continuing, and otherwise with a step as the unit."""

    @abstractmethod
    def start(self) -> Floats:
        """The distribution of the first state."""

    def chosen(self, states: Array, actions: Floats) -> Floats:
        """The choice that each action of the market's face stands for."""
        return actions

    def outcomes(self, states: Array, choices: Floats) -> tuple[Array, Floats]:
        """Each outcome's afterstate and chance: a column for no flag, and then one for each of `outcome_keys`."""
        raise NotImplementedError

    def every_decision(self) -> tuple[Array, Floats]:
        """The state and the choice of each state and action of a `Discrete` face."""
        assert self.masks is not None
        states, actions = np.indices(self.masks.shape).reshape(2, -1)
        return states, self.chosen(states, actions[:, None].astype(float))

    def pairs(self) -> Effects:
        """Those of `every_decision`."""
        return self.effects(*self.every_decision())

    def reach(self) -> Array:
        """For each afterstate, at most how many states the next decision can be in."""
        triggers = self.wait.triggers
        return np.full(triggers.shape[0], triggers.shape[1]) if self.wait.passive.nnz else np.diff(triggers.indptr)

    def cuts_short(self, table: Table) -> bool:
        """Whether a time limit ends this policy's episodes, so that nothing is known of it."""
        return False

    @cached_property
    def listing(self) -> tuple[Observations, Flags | None] | None:
        return self.market.decision_points()

    @property
    def observations(self) -> Observations:
        assert self.listing
        return self.listing[0]

    @property
    def masks(self) -> Flags | None:
        assert self.listing
        return self.listing[1]

    @cached_property
    def wait(self) -> Wait:
        return self.waiting()

    def exact(self, table: Table) -> Exact:
        tally = self.expected(table, np.arange(len(table.weights)))
        return self.totalled(tally, *self.table_occupation(table, tally))

    def expected(self, table: Table, states: Array) -> Tally:
        """The mean `tally` of a table whose rows are those of `states`."""
        parts = []
        for block, rows, choices, chances in self._blocks(table, states):
            tally = self.tally(block[rows], choices)
            parts.append({key: np.bincount(rows, chances * amounts, len(block)) for key, amounts in tally.items()})
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def policy(self, table: Table) -> Effects:
        parts = [
            self.effects(block[rows], choices).mixed(rows, chances, len(block))
            for block, rows, choices, chances in self._blocks(table, np.arange(len(table.weights)))
        ]
        if len(parts) == 1:
            return parts[0]
        rewards, moves, costs = zip(*parts, strict=True)
        return Effects(np.concatenate(rewards), sparse.vstack(moves, format="csr"), np.concatenate(costs))

    def decisions(self, table: Table) -> tuple[Array, Floats, Floats]:
        """The row, the action and the chance of everything that the table plays."""
        count, width = table.weights.shape
        actions, chances = table.actions.reshape(count * width, -1), table.weights.ravel()
        rows = np.repeat(np.arange(count), width)
        if chances.all():
            return rows, actions, chances
        played = np.flatnonzero(chances)
        return rows[played], actions[played], chances[played]

    def totalled(self, tally: Tally, times: Floats, frequencies: Floats) -> Exact:
        """From the time in each afterstate, and how often each row of `tally` is earned."""
        totals = {key: float(frequencies @ amounts) for key, amounts in tally.items()}
        for key, rates in {REWARD: self.wait.earnings, **self.wait.info}.items():
            totals[key] = totals.get(key, 0.0) + float(times @ rates)
        return Exact(totals[REWARD], self.metrics(totals))

    def objective(self, policy: Effects) -> float:
        times, frequencies = self.occupation(policy)
        return float(times @ self.wait.earnings + frequencies @ policy.rewards)

    def metrics(self, totals: Mapping[str, float]) -> dict[str, float]:
        """Those of the env's metrics whose `info` is described, from its totals in the unit of `occupation`."""
        layout, metrics = self.market.layout, {}
        for metric in layout.metrics:
            if metric.total in totals:
                whole = totals[metric.per] if metric.per else layout.rate
                metrics[metric.name] = float(metric.scale * totals[metric.total] / whole) if whole > 0 else 0.0
        return metrics

    def occupation(self, policy: Effects) -> tuple[Floats, Floats]:
        """The time spent in each afterstate, and how often each state is met.

        Both are per unit of the market's time in a continuing task, and otherwise per episode.
        """
        if not self.continuing:
            times = self._episode_times(policy)
            return times, self.start() + self._arrivals @ times
        if self.one_class:
            shares = Chain(self.wait.rates(policy.moves), self.lattice).shares()
        else:
            shares = Classes(self.wait.rates(policy.moves)).shares(self.start() @ policy.moves)
        frequencies = self._arrivals @ shares
        pace = self.market.layout.rate / frequencies.sum()
        return pace * shares, pace * frequencies

    def table_occupation(self, table: Table, tally: Tally) -> tuple[Floats, Floats]:
        """The table's `occupation`. Where its mean `tally` shows where it leads, a market can find that sooner."""
        return self.occupation(self.policy(table))

    def frequencies(self, policy: Effects) -> Floats:
        return self.occupation(policy)[1]

    def gains_and_values(self, policy: Effects, multipliers: Floats) -> tuple[Floats, Floats]:
        """For each afterstate: the long-run reward a step, and the value, which in a continuing task is relative."""
        wait = self.wait_in_steps
        rewards = wait.reward_rates(policy.rewards - policy.costs @ multipliers)
        if not self.continuing:
            return np.zeros(len(rewards)), factorised(self.leaving - wait.triggers @ policy.moves).solve(rewards)
        rates = wait.rates(policy.moves)
        if not self.one_class and (classes := Classes(rates)).count > 1:
            return classes.gains_and_values(rewards)
        return Chain(rates, self.lattice).gains_and_values(rewards)

    def discounted_values(self, policy: Effects, discount: float) -> Floats:
        """For each state, the expected sum of the steps' rewards, each step weighing `discount` times the last."""
        wait = self.wait_in_steps
        factors = factorised(self.leaving - discount * (wait.triggers @ policy.moves))
        return policy.rewards + policy.moves @ factors.solve(wait.reward_rates(discount * policy.rewards))

    def next_states(self) -> tuple[sparse.csr_array, Floats]:
        """For each afterstate: the distribution of the next state, and the expected earnings until then."""
        passive, triggers, earnings, _ = self.wait_in_steps
        if not passive.nnz:
            return triggers, earnings
        factors, size = factorised(self.leaving), passive.shape[0]
        blocks = (np.eye(size, min(_BLOCK, size - first), -first) for first in range(0, size, _BLOCK))
        times = sparse.vstack([sparse.csr_array(factors.solve(block, "T").T.clip(0)) for block in blocks])
        return sparse.csr_array(times @ triggers), factors.solve(earnings)

    def states_of(self, observations: Observations) -> Array:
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
    def wait_in_steps(self) -> Wait:
        return self.wait.in_steps() if self.continuing else self.wait

    @cached_property
    def _arrivals(self) -> sparse.csc_array:
        """Kept, since SciPy takes longer to transpose a small matrix than to multiply by it."""
        return self.wait.triggers.T

    @cached_property
    def _sorted_codes(self) -> tuple[Array, Array]:
        codes = state_indices(self.observations, self.market.layout.grid)
        order = np.argsort(codes)
        return order, codes[order]

    @cached_property
    def leaving(self) -> sparse.csr_array:
        """Its inverse is the time spent in each afterstate before the next decision."""
        return sparse.eye_array(len(self.wait.earnings)) - generator(self.wait_in_steps.passive)

    def _blocks(self, table: Table, states: Array) -> Iterator[tuple[Array, Array, Floats, Floats]]:
        """Some of the table's `states` at a time, with their `decisions` as choices."""
        stride = max(_DECISIONS_AT_ONCE // table.weights.shape[1], 1)
        for first in range(0, len(states), stride):
            block, part = states[first : first + stride], Table(*(array[first : first + stride] for array in table))
            rows, actions, chances = self.decisions(part)
            yield block, rows, self.chosen(block[rows], actions), chances

    def _episode_times(self, policy: Effects) -> Floats:
        factors = factorised(self.leaving - self.wait.triggers @ policy.moves)
        return factors.solve(self.start() @ policy.moves, "T").clip(0)


class SolvedProcess(Process[M], Critic[M]):
    """A `Process` with its optimum, which makes it a `Critic`. Nothing is solved before it is asked for."""

    can_choose = False
    """Whether it has a `chooser`, and its states keep their meaning when the arguments move. Regimes need both."""

    @abstractmethod
    def best_choices(self) -> Floats:
        """For every state, from the market's solver. Under constraints they are the best at `multipliers`."""

    def chooser(self, worth: float = 1.0, multipliers: Floats | None = None) -> Chooser:
        """For `worth * rewards - costs @ multipliers`. By default it tries each feasible discrete action."""
        assert self.masks is not None
        states, actions = np.nonzero(self.masks)
        choices = self.chosen(states, actions[:, None].astype(float))
        rewards, moves, costs = self.effects(states, choices)
        return among_options(
            states, choices, worth * rewards - (0 if multipliers is None else costs @ multipliers), moves
        )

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

    def choices(self, observations: Observations, actions: Floats) -> Floats:
        return self.chosen(self.states_of(observations), actions)

    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        states = self.states_of(visits.observations)
        worth = self.effects(states, choices).worth(self.values, self.multipliers)
        return self._state_values[states] - worth, self.best[states]

    def costs(self, visits: Visits, choices: Floats) -> Floats:
        return self.effects(self.states_of(visits.observations), choices).costs

    def visits(self, agent: Agent, most: int = 0) -> Visits | None:
        if not isinstance(agent, TablePolicy) or self.cuts_short(table := Table.of(agent)):
            return None
        frequencies = self.frequencies(self.policy(table))
        states, actions, chances = self.decisions(table)
        return Visits(self.observations[states], actions, frequencies[states] * chances)

    def losses_by_step(self, table: TablePolicy, steps: int, most: int) -> Floats | None:
        wait = self.wait_in_steps
        if not self.markov or (wait.passive.nnz and len(wait.earnings) > MAX_WAITING_STATES):
            return None
        policy = self.policy(Table.of(table))
        regrets = self._state_values - policy.worth(self.values, self.multipliers)
        deciding, arriving = policy.moves.T, wait.triggers.T
        factors = factorised(self.leaving) if wait.passive.nnz else None
        work = deciding.nnz + arriving.nnz + (factors.nnz if factors else 0)
        chances, losses = self.start(), list[float]()
        while len(losses) < steps:
            if len(losses) * work > most:
                return None
            losses.append(float(chances @ regrets))
            reached = deciding @ chances
            before, chances = chances, arriving @ (factors.solve(reached, "T") if factors else reached)
            if np.abs(chances - before * self.continuing).sum() < _SETTLED:
                break
        if not self.continuing:
            return np.array(losses)
        return np.pad(losses, (0, steps - len(losses)), "edge") * self.market.layout.rate / steps
