"""The `Process` of a market that lists its transitions as arrays, and brings no solver."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from scipy import sparse

from spectrum_baselines.core import endings
from spectrum_baselines.core.critic import Visits
from spectrum_baselines.core.listed_solver import ListedSolver
from spectrum_baselines.core.markov import LOST, reached, too_slow
from spectrum_baselines.core.mixtures import drawing_agent
from spectrum_baselines.core.process import REWARD, Effects, SolvedProcess, Table, Tally, Wait
from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import Market
from spectrum_envs.core.table import TablePolicy

_ROUNDING = 1e-9
_SLIGHT = 1e-3
"""A gain from the time limit is ignored up to this share of the largest reward, as a few cut episodes are."""
_LONGEST_EPISODE = 1e10
"""In steps. The value of a longer one is lost in rounding."""


class ListedProcess(SolvedProcess[Market]):
    """Its afterstates are the next states. `FiniteModel.from_arrays` describes the arguments."""

    one_class = False
    can_choose = True
    _max_episode_steps = 0

    def __init__(
        self,
        market: Market,
        transitions: Any,
        rewards: Any,
        start: Any,
        continuing: bool,
        costs: Any,
        action_texts: Sequence[str],
    ) -> None:
        super().__init__(market)
        layout, points = market.layout, self.listing
        if not isinstance(layout.action_space, spaces.Discrete) or points is None or points[1] is None:
            raise SpectrumError(
                f"{market.env_id} cannot have a finite model: give it a Discrete action space, and a "
                "decision_points() that returns its observations and their masks"
            )
        self.continuing, self._allowed, self._texts = continuing, np.asarray(points[1], bool), list(action_texts)
        count, width = shape = self._allowed.shape
        limits = len(layout.constraints)
        moves = sparse.csr_array(transitions, dtype=float)
        self._start = _checked("start", start, (count,))
        self._pairs = Effects(
            _checked("rewards", rewards, shape).ravel(),
            moves,
            _checked("costs", np.zeros((*shape, 0)) if costs is None else costs, (*shape, limits)).reshape(
                count * width, limits
            ),
        )
        if moves.shape != (count * width, count):
            raise SpectrumError(f"transitions has shape {moves.shape}: pass shape {(count * width, count)}")
        sums = moves.sum(axis=1)
        wrong = ~((sums <= 1 + _ROUNDING) & (sums >= continuing - _ROUNDING)) | (moves.minimum(0).sum(axis=1) < 0)
        if wrong.any():
            state, action = divmod(int(wrong.argmax()), width)
            raise SpectrumError(
                f"the transitions of state {state} and action {action} add up to {sums[wrong][0]:.10g}: "
                f"pass chances of 0 or more that add up to {'1' if continuing else 'at most 1'}"
            )
        if self._start.min() < 0 or abs(self._start.sum() - 1) > _ROUNDING:
            raise SpectrumError(f"start adds up to {self._start.sum():.10g}: pass chances that add up to 1")
        if self._texts and len(self._texts) != width:
            raise SpectrumError(f"action_texts has {len(self._texts)} entries: pass one for each of {width} actions")
        whole = np.abs(sums - 1) <= _ROUNDING
        if (np.abs(sums[whole] - 1) > _ROUNDING / 1e5).any():  # What rounding left out is no chance of ending.
            scaled = sparse.diags_array(1 / np.where(whole, sums, 1.0)) @ moves
            self._pairs = self._pairs._replace(moves=sparse.csr_array(scaled))
        self.solver = ListedSolver(self, self._pairs, self._allowed)

    def truncated(self, max_episode_steps: int) -> Self:
        """The same under a time limit, or 0 for none. Nothing is known of a policy whose episodes it cuts short."""
        process = copy(self)
        process._max_episode_steps = 0 if self.continuing else max_episode_steps
        return process

    def tally(self, states: Array, choices: Floats) -> Tally:
        return {REWARD: self._pairs.rewards[self._rows(states, choices)]}

    def effects(self, states: Array, choices: Floats) -> Effects:
        return self._pairs.rows(self._rows(states, choices))

    def pairs(self) -> Effects:
        return self._pairs

    def waiting(self) -> Wait:
        return Wait.none(sparse.eye_array(len(self._start), format="csr"))

    def start(self) -> Floats:
        return self._start

    def best_choices(self) -> Floats:
        return self.solver.solution.actions[:, None].astype(float)

    @cached_property
    def values(self) -> Floats:
        return self.solver.solution.values

    @property
    def multipliers(self) -> Floats:
        return self.solver.multipliers

    @property
    def doubt(self) -> str:
        ruinous = self.solver.solution.ruinous & self._allowed
        if not ruinous.any() or not (places := np.argwhere(ruinous & self.solver.met[:, None])).size:
            return ""
        state, action = places[0]
        return (
            f"action {action} in state {state} lowers the best long-run reward for good, which no loss a step can show"
        )

    def decisions(self, table: Table) -> tuple[Array, Floats, Floats]:
        """Chances that rounding left short of 1 would pass for a chance of ending."""
        rows, actions, chances = super().decisions(table)
        return rows, actions, chances / np.bincount(rows, chances)[rows]

    def judge(self, visits: Visits, choices: Floats) -> tuple[Floats, Floats]:
        """By lookup, since a row of transitions for every decision could fill the memory."""
        states, worth = self.states_of(visits.observations), self._pairs.worth(self.values, self.multipliers)
        best = self.best[states]
        return worth[self._rows(states, best)] - worth[self._rows(states, choices)], best

    def costs(self, visits: Visits, choices: Floats) -> Floats:
        return self._pairs.costs[self._rows(self.states_of(visits.observations), choices)]

    def choice_text(self, choice: Floats) -> str:
        return self._texts[int(choice[0])] if self._texts else super().choice_text(choice)

    def optimal(self) -> Agent:
        """A binding constraint makes it random in some states. Where no table does as well, it draws one an episode."""
        solver = self.solver
        if not self._pairs.costs.size:
            return TablePolicy(self.market, solver.solution.actions)
        if solver.stationary is None:
            return drawing_agent(self.market, self.observations, solver.mixture)
        return TablePolicy(self.market, np.indices(self._allowed.shape)[1], solver.stationary)

    @cached_property
    def optimum(self) -> float:
        _ = self.values  # Only the whole solution shows that no endless play does better.
        if not self.continuing and isinstance(best := self.optimal(), TablePolicy) and self.cuts_short(Table.of(best)):
            raise UnsolvedError(
                f"max_episode_steps={self._max_episode_steps} cuts the best policy's episodes short, which the finite "
                "model does not know of: raise it, or make the time that is left part of the state"
            )
        optimum = float(self.solver.mixture.net[0])
        if self._pays_to_run_out_the_clock(optimum):
            raise UnsolvedError(
                f"an agent can earn more by waiting for max_episode_steps={self._max_episode_steps} to end its episode "
                "than by ending it: raise that limit, or make the time that is left part of the state"
            )
        return optimum

    def _pays_to_run_out_the_clock(self, optimum: float) -> bool:
        """Only where a step can lose something, since otherwise a shorter episode earns no more."""
        priced = (self._pairs.rewards - self._pairs.costs @ self.multipliers)[self._allowed.ravel()]
        if not self._max_episode_steps or priced.min() >= 0:
            return False
        best = self._start @ endings.best_within(self._pairs, self._allowed, self.multipliers, self._max_episode_steps)
        return bool(best - optimum > _SLIGHT * np.abs(priced).max())

    def cuts_short(self, table: Table) -> bool:
        steps = self._max_episode_steps
        return steps > 0 and endings.outlasts(self.policy(table).moves, self._start, steps)

    def _rows(self, states: Array, choices: Floats) -> Array:
        return states * self._allowed.shape[1] + choices[:, 0].astype(int)

    def _episode_times(self, policy: Effects) -> Floats:
        met = reached(policy.moves, self._start > 0)
        if (stuck := met & endings.endless(policy.moves)).any():
            raise UnsolvedError(
                f"this policy has no value, as it reaches state {stuck.argmax()} and then never ends the episode: "
                "every policy must end the episode, so change its actions from there on, or the model's transitions"
            )
        times = super()._episode_times(endings.ended_at(policy, ~met))
        ended = (self._start + times) @ endings.ending_chances(policy.moves)
        if not (abs(ended - 1) < LOST and times.sum() < _LONGEST_EPISODE):
            raise too_slow()
        return times


def _checked(name: str, values: Any, shape: tuple[int, ...]) -> Floats:
    array = np.array(values, float)
    if array.shape != shape:
        raise SpectrumError(f"{name} has shape {array.shape}: pass shape {shape}")
    if not np.isfinite(array).all():
        raise SpectrumError(f"{name} holds {array[~np.isfinite(array)][0]}: pass finite numbers")
    return array
