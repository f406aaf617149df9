"""An outside agent is scored by its table only once its own play has been seen to follow that table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import Progress
from spectrum_baselines.core.regimes.agents import Narrowed
from spectrum_envs import Agent
from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Briefed
from spectrum_envs.core.table import MAX_TABLE_SIZE, TablePolicy, state_indices
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments.players.functions import FunctionAgent
from spectrum_experiments.players.lookup import Player
from spectrum_experiments.scoring.simulation import Trial

_FEWEST_DECISIONS = 100_000
_MOST_LANES = 4096
# A network's continuous output varies in its last digits with the size of the batch.
_ROUNDING = 1e-5


class _DeviationError(Exception):
    """Ends the play at the first action that is not the table's."""


class _CellTable(NamedTuple):
    """One cell's table, with the observation and the mask of each of its rows."""

    cell: Market
    table: TablePolicy
    observations: Observations
    masks: Flags | None


class _Watched(Briefed):
    """Plays `agent` on `market`, and holds each lane to the table of its cell. The tables stand end to end."""

    def __init__(self, agent: Agent, market: Market, tables: Sequence[_CellTable]) -> None:
        self._agent, self._market, self.decisions = agent, market, 0
        self._actions = np.concatenate([one.table.actions[:, 0] for one in tables])
        self._grids = np.array([one.cell.layout.grid for one in tables])
        self._strides = self._grids.prod(axis=1, keepdims=True) // self._grids.cumprod(axis=1)
        self._starts = np.cumsum([0, *(one.cell.layout.table_size for one in tables)])
        states = [
            start + state_indices(one.observations, one.cell.layout.grid)
            for start, one in zip(self._starts[:-1], tables, strict=True)
        ]
        # By state, its row of the tables. It is -1 where only an ended episode can be.
        self._rows = np.full(self._starts[-1], -1, np.int32)
        self._rows[np.concatenate(states)] = np.arange(len(self._actions))

    def _rows_of(self, observations: Observations) -> Array:
        if not isinstance(self._market, Fleet):
            return self._rows[state_indices(observations, self._market.layout.grid)]
        cell = self._market.cells_in(self.lanes.states)
        own = observations[:, : self._grids.shape[1]].astype(np.float64)
        positions = (own * (self._grids[cell] - 1) + 0.5).astype(np.int64)
        rows = self._rows[self._starts[cell] + (positions * self._strides[cell]).sum(axis=1)]
        return np.where(self.lanes.ended, -1, rows)

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent.reset(observation_space, action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        rows, shape = self._rows_of(observations), self._market.layout.action_space.shape or ()
        actions = as_numbers(self._agent.act(observations, masks), (len(rows), *shape))
        played = (actions.clip(-1, 1) if masks is None else actions).reshape(len(rows), -1)
        same = abs(played - self._actions[rows]) <= _ROUNDING
        if not same.all() and not same[rows >= 0].all():
            raise _DeviationError
        self.decisions += len(rows)
        return actions

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        self._agent.observe(observations, rewards, info)


def checked_tables(
    player: Player, trial: Trial, lanes: int, progress: Progress
) -> tuple[list[TablePolicy] | None, tuple[str, ...]]:
    """The player's table in each cell if it has them and follows them, and a note if it does not follow them.

    The check starts with `lanes`, those on which the agent would be scored, and all cells play side by side.
    """
    if player.as_stationary is None:
        return trial.tables(player.agent), ()
    if not all(0 < cell.layout.table_size <= MAX_TABLE_SIZE for cell in trial.cells):
        return None, ()
    agent = player.as_stationary()
    if (tables := trial.tables(agent)) is None:
        return None, ()
    pairs = zip(trial.cells, tables, strict=True)
    listed = [_CellTable(cell, table, *points) for cell, table in pairs if (points := cell.decision_points())]
    watched = _Watched(agent, trial.market, listed)
    if isinstance(agent.agents[0] if isinstance(agent, Narrowed) else agent, FunctionAgent):
        lanes = min(lanes, trial.function_lanes)
    try:
        trial.play(watched, range(lanes), lambda share: progress(0.0))
        more = min(lanes * _FEWEST_DECISIONS // max(watched.decisions, 1), _MOST_LANES // len(tables))
        if more and watched.decisions < _FEWEST_DECISIONS:
            trial.play(watched, range(lanes, lanes + more), lambda share: progress(0.0))
        for i, one in enumerate(listed):
            _ask_again(trial.in_cell(agent, i), one)
    except _DeviationError:
        return None, (
            f"No exact score: {player.name} chose different actions for the same observation, so it has memory or "
            "randomness. The score is that of its own play.",
        )
    return tables, ()


def _ask_again(agent: Agent, one: _CellTable) -> None:
    """Every row once more, in another order: play seldom reaches some, and the exact score counts them all."""
    watched, layout = _Watched(agent, one.cell, [one]), one.cell.layout
    order = np.random.default_rng(0).permutation(len(one.observations))
    watched.reset(layout.observation_space, layout.action_space, len(order), 1)
    watched.act(one.observations[order], None if one.masks is None else one.masks[order])
