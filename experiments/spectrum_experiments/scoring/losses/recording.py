"""A sample of the decisions that an agent makes while it is scored. Recording changes none of its play."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import Progress
from spectrum_baselines.core.critic import Visits
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.suite import episode_length
from spectrum_envs import Agent
from spectrum_envs.core.actions import as_numbers, as_played
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import specialised
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Briefed, Run, brief
from spectrum_experiments.scoring.simulation import Trial

DECISIONS = 2**18
"""About how many are kept: every so many steps of each lane, from a random first one."""
_FEWEST_A_LANE = 64

_STRIDE, _OWN_MEMORY, _OWN_PARAMETERS = range(3)
_STEP, _DUE, _KEPT, _LOG = range(4)


class Sample(NamedTuple):
    """Decisions in one cell, weighted so that a sum over them estimates the mean over lanes."""

    visits: Visits
    lanes: Array
    """The lane of each."""
    stride: int
    """How many steps of its lane each stands for."""


class _Log(NamedTuple):
    """What one reset of a recorder led to."""

    cells: Array
    played: Array
    """Both by lane."""
    lanes: Array
    rows: Floats
    """Both by decision. A row is its step, the observation and the action."""


class _OverflowError(Exception):
    """An episode was longer than the room for its log."""


class Recorder(Briefed):
    """Plays `agent` from Python."""

    def __init__(self, agent: Agent, stride: int) -> None:
        self._agent, self._stride = agent, stride

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._cells, self._ended = np.zeros(lanes, int), np.zeros(lanes, bool)
        if hasattr(self, "lanes"):
            brief(self._agent, self.lanes)
            self._cells, self._ended = self.lanes.market.cells_in(self.lanes.states).copy(), self.lanes.ended
        self._agent.reset(observation_space, action_space, lanes, seed)
        firsts = _first_steps(self._stride, lanes, seed)
        self._due = {int(first): np.flatnonzero(firsts == first) for first in np.unique(firsts)}
        self._step, self._played, self._kept = 0, np.zeros(lanes, int), list[tuple[Array, Array, Array, Floats]]()
        self._shape = lanes, *(action_space.shape or ())

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        due = self._due.get(self._step % self._stride)
        seen = None if due is None else observations[due]  # Before the agent can change them.
        actions = self._agent.act(observations, masks)
        if due is not None and seen is not None:
            played = as_numbers(actions, self._shape)[due].reshape(len(due), -1)
            self._kept.append((due, np.where(self._ended[due], -1, self._step), seen, played))
        self._played += ~self._ended
        self._step += 1
        return actions

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        self._agent.observe(observations, rewards, info)

    def log(self) -> _Log:
        lanes, *columns = map(np.concatenate, zip(*self._kept, strict=True))
        return _Log(self._cells, self._played, lanes, np.column_stack(columns))


class _CompiledRecorder(KernelAgent, Briefed):
    """Plays `agent` in the compiled loop. Each lane's log comes first in its memory, and the agent's own follows."""

    def __init__(self, agent: KernelAgent, market: Market, stride: int, steps: int) -> None:
        self._agent, self._stride, self._room = agent, stride, math.ceil(steps / stride)
        self._width = 1 + len(market.layout.levels) + len(market.layout.choices)
        self._own = _LOG + self._room * self._width
        super().__init__(_recording(agent.behaviour, agent.blocks), np.append([stride, self._own], agent.parameters))

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        brief(self._agent, self.lanes)
        self._agent.reset(observation_space, action_space, lanes, seed)
        self._cells = self.lanes.market.cells_in(self.lanes.states).copy()
        self.parameters[_OWN_PARAMETERS:] = self._agent.parameters
        self.memory, self.rngs = np.pad(self._agent.memory, ((0, 0), (self._own, 0))), self._agent.rngs
        self.memory[:, _DUE] = _first_steps(self._stride, lanes, seed)

    def log(self) -> _Log:
        """It also leaves the agent as its own play would have."""
        self._agent.memory[:], kept = self.memory[:, self._own :], self.memory[:, _KEPT]
        if kept.max() > self._room:
            raise _OverflowError(int(self.memory[:, _STEP].max()))
        lanes, places = np.nonzero(np.arange(self._room) < kept[:, None])
        rows = self.memory[:, _LOG : self._own].reshape(len(kept), self._room, self._width)[lanes, places]
        return _Log(self._cells, self.memory[:, _STEP].astype(int), lanes, rows)


class _InTurn(PerCell):
    """Makes a recorder for each cell as it is played, even for two cells that are alike."""

    def __init__(self, build: Callable[[Market], Agent]) -> None:
        super().__init__(build)
        self.made: list[Any] = []

    def of(self, cell: Market) -> Agent:
        self.made.append(self._build(cell))
        return self.made[-1]


@functools.cache
def _recording(behaviour: Behaviour, blocks: tuple[Block, ...]) -> Behaviour:
    own_act, own_learn, reads_masks = behaviour
    parameters, own_memory = blocks

    def act(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
        row, end = q[_OWN_PARAMETERS:], int(q[_OWN_MEMORY])
        own_act(view(parameters, row, row), view(own_memory, row, memory[end:]), rng, observation, mask, action)
        if memory[_STEP] == memory[_DUE]:
            place = _LOG + int(memory[_KEPT]) * (1 + len(observation) + len(action))
            if place < end:
                memory[place] = memory[_STEP]
                for i in range(len(observation)):
                    memory[place + 1 + i] = observation[i]
                for i in range(len(action)):
                    memory[place + 1 + len(observation) + i] = action[i]
            memory[_KEPT] += 1.0
            memory[_DUE] += q[_STRIDE]
        memory[_STEP] += 1.0

    def learn(q: Floats, memory: Floats, observation: Observations, reward: float, info: Floats) -> None:
        row, end = q[_OWN_PARAMETERS:], int(q[_OWN_MEMORY])
        own_learn(view(parameters, row, row), view(own_memory, row, memory[end:]), observation, reward, info)

    classes = kinds(blocks)
    return Behaviour(specialised(act, own_act, *classes), specialised(learn, own_learn, *classes), reads_masks)


def _first_steps(stride: int, lanes: int, seed: int) -> Array:
    """Spread evenly over the lanes, so that every step is sampled about as often."""
    rng = np.random.default_rng(seed)
    return (rng.permutation(max(stride, lanes))[:lanes] + rng.integers(stride)) % stride


def stride_for(steps: int, lanes: int) -> int:
    """How many of each lane's `steps` one kept decision stands for."""
    return max(min(round(steps * lanes / DECISIONS), steps // _FEWEST_A_LANE), 1)


def play_recorded(trial: Trial, agent: Agent, lanes: range, progress: Progress) -> tuple[list[Run], list[Sample]]:
    """`trial.play`, and a sample of the decisions in each cell."""
    plan = trial.suite.plan
    steps = trial.opening or plan.steps or episode_length(trial.cells[0], trial.max_episode_steps)
    stride, longest = stride_for(steps, len(lanes) * len(trial.cells)), steps + 2 * plan.warmup
    while True:
        try:
            runs, logs = _play(trial, agent, lanes, stride, longest, progress)
        except _OverflowError as overflow:  # Only a compiled agent's log has a size, and such play can be repeated.
            longest = 2 * overflow.args[0]
        else:
            return runs, [_of_run(log, run, stride) for log, run in zip(logs, runs, strict=True)]


def _of_run(log: _Log, run: Run, stride: int) -> Sample:
    """Of the run's own steps, which are the last that were played."""
    return sample_of(log, run.market, log.played - run.steps, run.steps, stride, run.market.rates(run.states))


def _play(
    trial: Trial, agent: Agent, lanes: range, stride: int, longest: int, progress: Progress
) -> tuple[list[Run], Sequence[_Log]]:
    def recorder(own: Agent, market: Market) -> Any:
        return (
            _CompiledRecorder(own, market, stride, longest) if isinstance(own, KernelAgent) else Recorder(own, stride)
        )

    if isinstance(agent, PerCell):
        each = _InTurn(lambda cell: recorder(agent.of(cell), cell))
        return trial.play(each, lanes, progress), [recorded.log() for recorded in each.made]
    recorded = recorder(agent, trial.market)
    runs, log = trial.play(recorded, lanes, progress), recorded.log()
    return runs, _by_cell(log, len(runs))


def _by_cell(log: _Log, cells: int) -> list[_Log]:
    """A cell's lanes stand in the order of their rounds."""
    owners = log.cells[log.lanes]
    order, parts = np.argsort(owners, kind="stable"), []
    for cell, own in enumerate(np.split(order, np.cumsum(np.bincount(owners, minlength=cells))[:-1])):
        lanes = np.flatnonzero(log.cells == cell)
        parts.append(_Log(log.cells[lanes], log.played[lanes], np.searchsorted(lanes, log.lanes[own]), log.rows[own]))
    return parts


def sample_of(log: _Log, cell: Market, firsts: Floats, counts: Floats, stride: int, rates: Floats | float) -> Sample:
    """Of each lane's `counts` steps from its `firsts` on, without a fleet's context. `rates` are as `Market.rates`."""
    layout, places = cell.layout, log.rows[:, 0] - firsts[log.lanes]
    kept = (places >= 0) & (places < counts[log.lanes])
    rows, lanes = log.rows[kept], log.lanes[kept]
    observations = rows[:, 1 : 1 + len(layout.levels)].astype(np.float32)
    actions = rows[:, -len(layout.choices) :].reshape(len(rows), *(layout.action_space.shape or ()))
    weights = (rates * stride / (counts * len(counts)))[lanes]
    visits = Visits(observations, as_played(actions, len(rows), layout), weights, rows[:, 0].astype(int))
    return Sample(visits, lanes, stride)
