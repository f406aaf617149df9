"""A finite market as the arrays of a Markov decision process."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.made_for import mark_as_made_for
from spectrum_baselines.core.planning import Solution, best_policy, greedy
from spectrum_baselines.core.process import MAX_WAITING_STATES, Effects, SolvedProcess
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import SpectrumError, TooLargeError, shown
from spectrum_envs.core.market import Market
from spectrum_envs.core.table import TablePolicy

MAX_PAIRS = 10_000_000
"""States times actions."""
MAX_TRANSITIONS = 150_000_000
"""Nonzero ones, at 12 bytes each."""


class FiniteModel:
    """The exact Markov decision process of a market on its `Discrete` face, one step for each step of the env.

    There are S states, A actions and K constraints. A masked action has the result that the env gives it. The larger
    arrays are computed when they are first read.

    Attributes:
        observations: S x features, exactly as the env shows them.
        masks: S x A, true where the action is feasible.
        transitions: a SciPy sparse array of (S A) x S. Row `s * A + a` sums to 1, or to less where the episode can end.
        rewards: S x A, the expected reward of the step.
        costs: S x A x K, the expected cost. A constraint is kept when the mean of its cost is at most 0.
        constraints: the K names.
        start: the distribution of the first state.
        continuing: whether the objective is the mean reward a step, times `rate`. Otherwise it is an episode's total.
        rate: steps per unit time, or per episode.
        action_values: S x A, the optimal ones on this face. In a continuing task they are relative values, whose mean
            under the optimal policy is 0, and -inf for an action that lowers the best long-run reward for good. Under
            constraints they are those of `rewards - costs @ multipliers`.
        multipliers: the K optimal Lagrange multipliers.
        optimum: the best objective on this face from `start`, within the constraints. It may take a policy that is
            not stationary.
    """

    def __init__(self, process: SolvedProcess[Any]) -> None:
        assert process.masks is not None
        self.process, layout = process, process.market.layout
        self.observations: Observations = process.observations.copy()
        self.continuing, self.rate = process.continuing, float(layout.rate)
        self.constraints = tuple(metric.name for metric in layout.constraints)
        self._shape: tuple[int, int] = process.masks.shape
        _refuse_beyond(MAX_PAIRS, process.masks.size, "pairs of a state and an action")
        if process.wait.passive.nnz:
            _refuse_beyond(MAX_WAITING_STATES, len(process.wait.earnings), "states between decisions")
        self.masks: Flags = np.array(process.masks, bool)
        self.start: Floats = process.start().copy()
        moves = self._pairs.moves
        reached = sparse.csr_array((np.ones(moves.nnz), moves.indices, moves.indptr), moves.shape) @ process.reach()
        _refuse_beyond(MAX_TRANSITIONS, np.minimum(reached, len(self.start)).sum(), "nonzero transitions")

    @classmethod
    def from_arrays(
        cls,
        market: Market,
        transitions: Any,
        rewards: ArrayLike,
        start: ArrayLike,
        *,
        continuing: bool,
        costs: ArrayLike | None = None,
        action_texts: Sequence[str] = (),
    ) -> Self:
        """The model of your own market, whose states are `market.decision_points()`, in their order.

        Args:
            market: the market, on a `Discrete` face.
            transitions: (S A) x S, sparse or dense.
            rewards: S x A.
            start: S chances.
            continuing: False if episodes end by themselves. No policy may then gain by never ending one.
            costs: S x A x K, with a column for each `Metric` that has a limit, in their order: the step's expected
                `scale * total - limit * per`.
            action_texts: the words in which `explain` names each action, such as "price 7" or "refuse".
        """
        return cls(ListedProcess(market, transitions, rewards, start, continuing, costs, action_texts))

    @cached_property
    def transitions(self) -> sparse.csr_array:
        moves, following = _narrow(self._pairs.moves), _narrow(self._next[0])
        following.sort_indices()
        if moves.nnz == moves.shape[0] and (moves.data == 1).all():  # Copying rows is far faster than a product.
            return following[moves.indices]
        product = moves @ following
        product.sort_indices()
        return product

    @cached_property
    def rewards(self) -> Floats:
        return (self._pairs.rewards + self._pairs.moves @ self._next[1]).reshape(self._shape)

    @cached_property
    def costs(self) -> Floats:
        return self._pairs.costs.reshape(*self._shape, len(self.constraints)).copy()

    @property
    def multipliers(self) -> Floats:
        return self.process.multipliers.copy()

    @cached_property
    def action_values(self) -> Floats:
        actions, values, ruinous = self._solution
        worth = self._pairs.worth(values, self.multipliers).reshape(self._shape)
        if not self.continuing:
            return worth
        policy = self._pairs.taking(actions)
        mean = self.process.frequencies(policy) @ policy.worth(values, self.multipliers) / self.rate
        return np.where(ruinous, -np.inf, worth - mean)

    @cached_property
    def optimum(self) -> float:
        policy = self._pairs.taking(self._solution.actions)
        return self.process.objective(policy._replace(rewards=policy.rewards - policy.costs @ self.multipliers))

    def value(self, policy: ArrayLike, discount: float | None = None) -> float:
        """The exact objective of a stationary policy, whether or not it keeps the constraints.

        In an episodic model, a policy that may never end its episode has none, and is refused.

        Args:
            policy: S actions, or S x A probabilities.
            discount: If given, the result is the expected discounted return from `start` instead: the sum over steps
                t = 0, 1, ... of `discount ** t` times the reward, with no time limit and no factor `rate`. It is from
                0 to below 1, and may be 1 in an episodic model.
        """
        effects = self._pairs.drawing(self._chances(policy))
        is_number = isinstance(discount, Real) and not isinstance(discount, bool)
        if discount is None or (is_number and discount == 1 and not self.continuing):
            return self.process.objective(effects)
        if not (is_number and 0 <= discount < 1):
            top = "below 1, or leave it out for the long-run objective" if self.continuing else "1"
            raise SpectrumError(f"discount={shown(discount)} is not valid: pass a number from 0 to {top}")
        return float(self.start @ self.process.discounted_values(effects, float(discount)))

    def mean_costs(self, policy: ArrayLike) -> Floats:
        """The exact mean of `info["costs"]` over a stationary policy's steps, one for each of the K `constraints`.

        The policy keeps a constraint if its entry is at most 0.

        Args:
            policy: S actions, or S x A probabilities.
        """
        effects = self._pairs.drawing(self._chances(policy))
        frequencies = self.process.frequencies(effects)
        return np.asarray(frequencies @ effects.costs / frequencies.sum())

    def agent(self, policy: ArrayLike) -> Agent:
        """The policy as a compiled `Agent` on this model's face, which `evaluate` scores exactly, even if it is random.

        It is reset for one lane. To play more, call its `reset`.

        Args:
            policy: S actions, or S x A probabilities.
        """
        chances, market = self._chances(policy), self.process.market
        if chances.max(axis=1).min() == 1:
            agent = TablePolicy(market, chances.argmax(axis=1))
        else:
            agent = TablePolicy(market, np.indices(self._shape)[1], chances)
        mark_as_made_for(agent, market, informed=False)
        agent.reset(market.layout.observation_space, market.layout.action_space, 1, 0)
        return agent

    def states(self, observations: ArrayLike) -> Array:
        """The number of the state that each observation shows.

        Args:
            observations: one observation of the env, or an array whose last axis is the features.
        """
        given, width = np.asarray(observations, np.float32), self.observations.shape[1]
        if given.shape[-1:] != (width,) or not ((given >= 0) & (given <= 1)).all():
            raise SpectrumError(f"{shown(given)} is no observation: pass rows of {width} features, each in [0, 1]")
        return self.process.states_of(given.reshape(-1, width)).reshape(given.shape[:-1])

    def __repr__(self) -> str:
        return f"<FiniteModel of {self.process.market.env_id}: {self._shape[0]} states, {self._shape[1]} actions>"

    @cached_property
    def _pairs(self) -> Effects:
        return self.process.pairs()

    @cached_property
    def _next(self) -> tuple[sparse.csr_array, Floats]:
        return self.process.next_states()

    @cached_property
    def _solution(self) -> Solution:
        process = self.process
        if isinstance(process, ListedProcess):
            return process.solver.solution
        guess = greedy(self._pairs.worth(process.values, self.multipliers), self.masks)
        return best_policy(process, self._pairs, self.multipliers, guess)

    def _chances(self, policy: ArrayLike) -> Floats:
        count, width = self._shape
        try:
            given = np.asarray(policy, float)
        except (TypeError, ValueError):
            given = np.zeros(0)
        if given.shape == (count,) and np.isin(given, range(width)).all():
            return (given[:, None] == np.arange(width)).astype(float)
        # A network's probabilities add up to 1 only as well as float32 can.
        if given.shape == self._shape and (given >= 0).all() and np.allclose(given.sum(axis=1), 1, rtol=0, atol=1e-4):
            return given / given.sum(axis=1, keepdims=True)
        raise SpectrumError(
            f"the policy {shown(policy)} is not valid: pass {count} actions from 0 to {width - 1}, "
            f"or probabilities in shape {self._shape} whose rows add up to 1"
        )


def _refuse_beyond(limit: int, count: float, what: str) -> None:
    if count > limit:
        raise TooLargeError(
            f"this model has up to {count:,.0f} {what}, and the limit is {limit:,}: "
            "use fewer channels, slots or price levels"
        )


def _narrow(matrix: sparse.csr_array) -> sparse.csr_array:
    """With 32-bit indices, which products and copies of rows then keep."""
    return sparse.csr_array((matrix.data.copy(), matrix.indices.astype("i4"), matrix.indptr.astype("i4")), matrix.shape)
