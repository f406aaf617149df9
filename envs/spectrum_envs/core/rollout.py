"""Playing an agent on lanes and adding up what happens."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectrum_envs.core.actions import as_numbers, conform, outside
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.compile.views import Block, kinds, view
from spectrum_envs.core.drivers import NEXT_STEP
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import CELL, COSTS, Dynamics, Market, Metric, allow_all
from spectrum_envs.core.streams import reseed

_CALL_SECONDS, _FIRST_BUDGET, _LARGEST_BUDGET = 0.05, 256, 2**21
"""Compiled play returns to Python this often, for Ctrl-C and progress. A call's budget is in steps."""


@dataclass(frozen=True)
class Run:
    """Sums over a stretch of play, one entry a lane."""

    market: Market
    steps: Floats
    reward: Floats
    info: dict[str, Floats]
    states: Floats
    """Where each lane's episode stood at the end, hidden parts included. For scoring, never for agents."""
    restarted: bool = False
    """Whether a lane may have played several episodes."""

    @property
    def state(self) -> Any:
        """`states` by field, one entry a lane."""
        return self.market.layout.named(self.states)

    @property
    def values(self) -> Floats:
        """The objective in the paper's unit."""
        rates = self.market.layout.rate if self.restarted else self.market.rates(self.states)
        return rates * self.reward / np.maximum(self.steps, 1)

    def terms(self, metric: Metric) -> tuple[Floats, Floats]:
        """The metric's numerator and denominator."""
        return metric.scale * self.info[metric.total], self.info[metric.per] if metric.per else self.steps


class Briefed(Agent):
    """An agent that is told which cell of a fleet each lane plays, and so counts as given the model."""

    lanes: Lanes


def brief(agent: Agent, lanes: Lanes) -> None:
    if isinstance(agent, Briefed):
        agent.lanes = lanes


class Rollout:
    """An agent on freshly seeded lanes. `play` can be called again to go on.

    A lane stops when its episode ends, by itself or after `max_episode_steps` steps. With `restart` (kernel agents
    only) it begins another instead, and the agent keeps its memory.
    """

    def __init__(
        self,
        market: Market,
        agent: Agent,
        lane_seeds: Sequence[int],
        agent_seed: int = 0,
        max_episode_steps: int = 0,
        restart: bool = False,
    ) -> None:
        assert not restart or isinstance(agent, KernelAgent)
        self.agent, self._restart, self._budget = agent, restart, _FIRST_BUDGET
        self.lanes = Lanes(market, len(lane_seeds), max_episode_steps, NEXT_STEP)
        self.lanes.reset(lane_seeds)
        self._handed_over = np.zeros((len(market.cost_terms), 2 + len(market.layout.info_keys)))
        """By cell, what lanes had added up as they left it during the last `play`, less what they had as they came."""
        brief(agent, self.lanes)
        agent.reset(market.layout.observation_space, market.layout.action_space, len(lane_seeds), agent_seed)

    def play(
        self,
        steps: int,
        tick: Callable[[], None] = lambda: None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Run:
        """`tick` is called after each step of an agent that is not compiled.

        A compiled one plays lane after lane, and now and then tells `progress` the share that is done.
        """
        layout = self.lanes.layout
        totals = np.zeros((self.lanes.count, 2 + len(layout.info_keys)))
        self._totals, self._handed_over[:] = totals, 0.0
        if isinstance(self.agent, KernelAgent):
            self._play_compiled(self.agent, steps, totals, progress)
        else:
            self._play_batched(steps, totals, tick)
        info = dict(zip(layout.info_keys, totals.T[2:], strict=True))
        return Run(self.lanes.market, totals[:, 0], totals[:, 1], info, self.lanes.states.copy(), self._restart)

    def by_cell(self) -> Floats:
        """The last `play`'s totals: a row for each cell, and as columns the steps, the reward and all of `info`."""
        totals = self._handed_over.copy()
        _add_by_cell(totals, self.lanes.states, self._totals)
        return totals

    def _play_compiled(self, agent: KernelAgent, steps: int, totals: Floats, progress: Callable[[float], None]) -> None:
        lanes, layout = self.lanes, self.lanes.layout
        action = np.zeros(len(layout.choices))
        roll_out, place = _fused(layout.dynamics, layout.blocks, agent.behaviour, agent.blocks), np.zeros(2, np.int64)
        arguments = (
            layout.row,
            lanes.states,
            lanes.rngs,
            lanes.elapsed,
            lanes.ended,
            lanes.max_episode_steps,
            self._restart,
            steps,
            agent.parameters,
            agent.memory,
            agent.rngs,
            np.zeros(len(layout.levels), np.float32),
            np.ones(layout.mask_size, bool),
            action,
            layout.choices,
            np.zeros(len(layout.info_keys)),
            totals,
            self._handed_over,
        )
        while True:
            started = time.perf_counter()
            if not roll_out(*arguments, place, self._budget):
                raise outside(action, layout.action_space)
            lane, played = place.tolist()
            if lane == lanes.count:
                return
            growth = min(_CALL_SECONDS / max(time.perf_counter() - started, 1e-9), 16)
            self._budget = min(int(self._budget * growth) + 1, _LARGEST_BUDGET)
            progress((lane + played / steps) / lanes.count)

    def _play_batched(self, steps: int, totals: Floats, tick: Callable[[], None]) -> None:
        lanes, layout = self.lanes, self.lanes.layout
        shape = (lanes.count, *(layout.action_space.shape or ()))
        observations = lanes.observe()
        for _ in range(steps):
            stopped = lanes.ended.copy()
            if stopped.all():
                break
            actions = self.agent.act(observations, lanes.masks() if layout.mask_size else None)
            final_states = lanes.states[stopped]
            step = lanes.step(as_numbers(actions, shape))
            # Stepping reset the lanes that had stopped: put them back.
            lanes.states[stopped] = final_states
            lanes.ended |= stopped
            totals[:, 0] += ~stopped
            totals[:, 1] += step.rewards
            totals[:, 2:] += step.info
            observations = step.observations
            info = dict(zip(layout.info_keys, step.info.T, strict=True))
            if step.costs is not None:
                info[COSTS] = step.costs
            self.agent.observe(observations, step.rewards, info)
            tick()


@kernel
def _hand_over(handed_over: Floats, left: int, entered: int, total: Floats) -> None:
    for i in range(len(total)):
        handed_over[left, i] += total[i]
        handed_over[entered, i] -= total[i]


@compiled
def _add_by_cell(by_cell: Floats, states: Floats, by_lane: Floats) -> None:
    for lane in range(len(by_lane)):
        cell = int(states[lane, CELL]) if len(by_cell) > 1 else 0
        for i in range(by_lane.shape[1]):
            by_cell[cell, i] += by_lane[lane, i]


@functools.cache
def _fused(
    dynamics: Dynamics, blocks: tuple[Block, ...], behaviour: Behaviour, agent_blocks: tuple[Block, ...]
) -> Callable[..., bool]:
    reset, step, observe, mask = dynamics
    act, learn, reads_masks = behaviour
    parameters, state_block, info_block = blocks
    agent_parameters, memory_block = agent_blocks
    if not reads_masks:
        mask = allow_all

    def roll_out(
        row: Floats,
        states: Floats,
        rngs: Streams,
        elapsed: Array,
        ended: Flags,
        max_episode_steps: int,
        restart: bool,
        steps: int,
        agent_row: Floats,
        memories: Floats,
        agent_rngs: Streams,
        observation: Observations,
        allowed: Flags,
        action: Floats,
        choices: Floats,
        info: Floats,
        totals: Floats,
        handed_over: Floats,
        place: Array,
        budget: int,
    ) -> bool:
        """Goes on from `place`, a lane and the steps that it has played, and leaves there how far it got."""
        p, q = view(parameters, row, row), view(agent_parameters, agent_row, agent_row)
        for lane in range(place[0], len(states)):
            state, memory = view(state_block, row, states[lane]), view(memory_block, agent_row, memories[lane])
            rng, total = rngs[lane], totals[lane]
            played = place[1]
            stale, allotted, before = played == 0, min(steps - played, budget), total[0]
            for _ in range(allotted):
                if ended[lane]:
                    if not restart:
                        break
                    left = states[lane, CELL] if len(handed_over) > 1 else 0.0
                    reseed(rng)
                    states[lane, :] = 0.0
                    reset(p, state, rng)
                    if len(handed_over) > 1:
                        _hand_over(handed_over, int(left), int(states[lane, CELL]), total)
                    elapsed[lane] = 0
                    stale = True
                if stale:
                    observe(p, state, observation)
                    stale = False
                if reads_masks and len(allowed):
                    allowed[:] = True
                    mask(p, state, allowed)
                act(q, memory, agent_rngs[lane], observation, allowed, action)
                if not conform(action, choices):
                    return False
                info[:] = 0.0
                reward, status = step(p, state, rng, action, view(info_block, row, info))
                observe(p, state, observation)
                learn(q, memory, observation, reward, info)
                elapsed[lane] += 1
                ended[lane] = status != 0 or elapsed[lane] == max_episode_steps
                total[0] += 1.0
                total[1] += reward
                for i in range(len(info)):
                    total[2 + i] += info[i]
            if played + allotted < steps and (restart or not ended[lane]):
                place[1] = played + allotted
                return True
            budget -= int(total[0] - before)
            place[0], place[1] = lane + 1, 0
        return True

    return compiled(
        roll_out, reset, step, observe, mask, act, learn, *kinds(blocks + agent_blocks), allocates=False, nogil=True
    )
