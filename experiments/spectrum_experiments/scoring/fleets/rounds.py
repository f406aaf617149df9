"""Playing a fleet in rounds. A round is one lane in each cell, and so one sample of the fleet's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import Progress
from spectrum_baselines.core.fleet_suite import FleetSuite
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.suite import Reference, Suite
from spectrum_envs import Agent
from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.table import MAX_TABLE_SIZE, TablePolicy
from spectrum_envs.fleets.market import Fleet
from spectrum_experiments.players.training import silently
from spectrum_experiments.scoring.simulation import Trial


class InCell(Agent):
    """A fleet's agent, for one of its cells as a market of its own."""

    def __init__(self, agent: Agent, fleet: Fleet, cell: int) -> None:
        self._agent, self._space, self.stationary = agent, fleet.layout.observation_space, agent.stationary
        self._context = fleet.contexts[cell].astype(np.float32)

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._agent.reset(self._space, action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        return self._agent.act(np.hstack([observations, np.tile(self._context, (len(observations), 1))]), masks)


@dataclass(frozen=True)
class FleetTrial(Trial):
    """A trial on the cells that a fleet plays. Its lanes are rounds."""

    market: Fleet

    function_lanes = 1

    @property
    def suite(self) -> FleetSuite:
        return cast(FleetSuite, super().suite)

    @property
    def cells(self) -> Sequence[Market]:
        return self.market.cells

    @property
    def suites(self) -> Sequence[Suite[Any]]:
        return self.suite.suites

    def references(self) -> Sequence[Reference]:
        return self.suite.references()

    def in_cell(self, agent: Agent, cell: int) -> Agent:
        return agent.of(self.cells[cell]) if isinstance(agent, PerCell) else InCell(agent, self.market, cell)

    def tables(self, agent: Agent) -> list[TablePolicy] | None:
        draws = isinstance(agent, TablePolicy) and agent.weights.shape[1] > 1
        if not isinstance(agent, PerCell) and (
            draws or sum(cell.layout.table_size for cell in self.cells) > 4 * MAX_TABLE_SIZE
        ):
            return None
        return super().tables(agent)

    def agent_of(self, tables: Sequence[TablePolicy]) -> Agent:
        return PerCell(dict(zip(self.cells, tables, strict=True)).__getitem__)

    def lane_seeds(self, rounds: range) -> Array:
        """A row a round and a column a cell: the scoring seeds, in their order, whose first episode is in that cell."""
        cells = len(self.cells)
        count = cells * (rounds.stop + 8)
        while True:
            candidates = seeds.lane_seeds(self.seed, seeds.Purpose.EVALUATION, count)
            drawn = self.market.first_cells(np.array([seeds.key(seed) for seed in candidates], np.uint64))
            counts = np.bincount(drawn, minlength=cells)
            if counts.min() >= rounds.stop:
                places = np.array(rounds)[:, None] + np.cumsum(counts) - counts
                return candidates[0] + np.argsort(drawn, kind="stable")[places]
            count += count // 2

    def play(
        self, agent: Agent, lanes: range, progress: Progress = silently, cells: Sequence[int] | None = None
    ) -> list[Run]:
        """Each run is as its cell would report it as a market of its own."""
        fleet, plan = self.market, self.suite.plan
        cells = range(len(fleet.cells)) if cells is None else cells
        lane_seeds, first = self.lane_seeds(lanes)[:, cells], lanes.start * len(fleet.cells)
        if isinstance(agent, PerCell):  # Tables and baselines are quick, and `most_steps` does not cut them short.
            runs = []
            for cell, own in zip(cells, lane_seeds.T.tolist(), strict=True):
                trial = Trial(fleet.cells[cell], self.max_episode_steps, self.seed, opening=self.opening)
                runs.append(trial.play_seeds(agent.of(trial.market), own, first + cell, plan))
                progress(min(len(runs) / len(cells), 0.99))
            return runs
        # In the order of their seeds, a lane's place tells nothing of its cell.
        ordered = np.sort(lane_seeds, axis=None)
        run = self.play_seeds(agent, ordered.tolist(), first, plan, progress)
        places = np.searchsorted(ordered, lane_seeds.T)
        return [self._part(run, cell, own) for cell, own in zip(cells, places, strict=True)]

    def _part(self, run: Run, cell: int, lanes: Array) -> Run:
        market, state = self.cells[cell], self.market.layout.named(run.states[lanes])
        info = {key: totals[lanes] for key, totals in run.info.items()}
        own = np.ascontiguousarray(state.own[:, : market.layout.state_size])
        steps = run.steps[lanes]
        return Run(market, steps, self.market.own_rewards(cell, run.reward[lanes], steps), info, own)


def trial_for(market: Market, max_episode_steps: int, seed: int) -> Trial:
    """On a fleet, the trial of its scored cells."""
    if isinstance(market, Fleet):
        return FleetTrial(market.scored, max_episode_steps, seed)
    return Trial(market, max_episode_steps, seed)
