"""Stationary policies on finite models, as tables that can be rolled out or evaluated exactly."""

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.actions import as_numbers, conform, outside
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.market import Layout, Market
from spectrum_envs.core.streams import uniform

MAX_TABLE_SIZE = 20_000_000


class _Entries(Fields):
    grid: Floats
    points: Floats
    """The decision point at each state of the grid."""
    weights: Matrix
    """A row a point, a column an option."""
    actions: Matrix
    """A row for each of `weights`."""


class TablePolicy(KernelAgent):
    """What to do at each of `market.decision_points()`, in their order.

    `actions` has one action a point. A randomised policy has several a point, along axis 1, and their
    probabilities in `weights`. Both are kept as `(points, options, ...)`, as the kernel will play them.
    """

    stationary = True

    def __init__(self, market: Market, actions: Array, weights: Floats | None = None) -> None:
        points = market.decision_points()
        assert points is not None, f"{market.env_id} has no finite table"
        observations, layout = points[0], market.layout
        self.weights = np.ones((len(observations), 1)) if weights is None else np.asarray(weights, float)
        self.actions = np.array(actions, np.float64).reshape(*self.weights.shape, len(layout.choices))
        flat = self.actions.reshape(-1, len(layout.choices))
        refused = _first_refused(flat, layout.choices)
        if refused >= 0:
            raise outside(flat[refused], layout.action_space)
        at_state = points_on_grid(observations, layout)
        entries = _Entries(grid=np.array(layout.grid), points=at_state, weights=self.weights, actions=flat)
        super().__init__(Behaviour(_look_up), entries)
        self._seen = layout.observation_space

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        if observation_space.shape != self._seen.shape:
            raise SpectrumError(
                f"this table is for observations {self._seen}, not {observation_space}: make it for this env"
            )
        super().reset(observation_space, action_space, lanes, seed)


def tabulate(market: Market, agent: Agent) -> TablePolicy | None:
    """A stationary agent's table, where the market has one."""
    if isinstance(agent, TablePolicy):
        return agent
    layout = market.layout
    points = market.decision_points() if agent.stationary and 0 < layout.table_size <= MAX_TABLE_SIZE else None
    if points is None:
        return None
    observations, masks = points
    agent.reset(layout.observation_space, layout.action_space, len(observations), 0)
    actions = agent.act(observations.copy(), None if masks is None else masks.copy())
    return TablePolicy(market, as_numbers(actions, (len(observations), *(layout.action_space.shape or ()))))


def points_on_grid(observations: Observations, layout: Layout, missing: float = 0.0) -> Floats:
    """For each `state_index`, the row of `observations` that has it, or else `missing`."""
    points = np.full(layout.table_size, missing)
    points[state_indices(observations, layout.grid)] = np.arange(len(observations))
    return points


def state_indices(observations: Observations, grid: tuple[int, ...]) -> Array:
    """Each observation's index in a table, as `state_index` computes it."""
    positions = (observations.astype(np.float64) * (np.array(grid) - 1) + 0.5).astype(np.int64)
    index = np.zeros(len(observations), np.int64)
    for position, size in zip(positions.T, grid, strict=True):
        index = index * size + position
    return index


@kernel
def state_index(observation: Observations, grid: Floats) -> int:
    """The observation's index in a table with `grid[i]` bins along feature i. Later features are ignored."""
    index = 0
    for i in range(min(len(observation), len(grid))):
        index = index * int(grid[i]) + int(observation[i] * (grid[i] - 1.0) + 0.5)
    return index


@kernel
def _look_up(q: _Entries, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    point, options, chosen = int(q.points[state_index(observation, q.grid)]), q.weights.shape[1], 0
    if options > 1:
        draw = uniform(rng, 0)
        for option in range(options):
            if q.weights[point, option] > 0:
                chosen = option
                draw -= q.weights[point, option]
                if draw < 0:
                    break
    for i in range(len(action)):
        action[i] = q.actions[point * options + chosen, i]


@compiled
def _first_refused(actions: Floats, choices: Floats) -> int:
    for row in range(len(actions)):
        if not conform(actions[row], choices):
            return row
    return -1
