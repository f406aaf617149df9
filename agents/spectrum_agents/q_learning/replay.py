"""Stored steps, and the Q-learning updates that are made from them again and again.

Each descends the error of differential Q-learning (Wan, Naik and Sutton, "Learning and Planning in Average-Reward
Markov Decision Processes"):

    error = reward - gain + discount x max Q(s', .) - Q(s, a)

The gain, the average reward, is moved by the same error. Each stretch of a lane has its own, because the cells of a
fleet and the hours of a day earn very different amounts, which says nothing about any action.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spectrum_agents.kit.replay import History
from spectrum_agents.q_learning.tile_kernels import Lane, Model, best_option, find_tiles
from spectrum_agents.q_learning.tiles import TiledQ
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.compile.views import Block, kinds, view

SEGMENT = 16
"""Consecutive steps that are replayed together, the last first, so that each finds its successor's value at hand."""

_STRETCH = 1024
_NOISE_STEP = 0.005
_LARGEST_HEAD_STEP = 0.05


class Steps(NamedTuple):
    """The arrays of a `Replay`, with a row a lane."""

    seen: Observations
    masks: Flags
    chosen: Array
    paid: Array
    ended: Flags
    terminal: Flags


class Rates(NamedTuple):
    value: float
    head: float
    """Divided by the variance of the error at the observation: noisy steps teach less."""
    discount: float
    gain: float
    """0 where episodes terminate: values are then the rest of the episode's total."""


class Replay(History):
    """The steps that `agent` has played, with their masks and each head's chosen option."""

    def __init__(self, agent: TiledQ, seen: Observations, length: int, mask_size: int) -> None:
        heads, outputs = len(agent.model.heads), 1 + len(agent.recall(0).multipliers)
        step_bytes = 4 * (seen.shape[1] + heads + outputs) + mask_size + 2
        super().__init__(seen, outputs, length, step_bytes, SEGMENT, by_lane=True)
        self.masks, self.chosen = self.zeros(bool, mask_size), self.zeros(np.int32, heads)
        self.rows = Steps(*(getattr(self, name).swapaxes(0, 1) for name in Steps._fields))
        self._gains, self._gain = np.zeros((self.lanes, self.capacity // _STRETCH + 1, outputs)), np.zeros(outputs)
        self._agent, self._noise, self._first_time = agent, np.zeros(len(agent.model.weights)), 0

    def learn(self, updates: int, rates: Rates, rng: np.random.Generator) -> None:
        """Newer steps are drawn more often. The best actions are those at the multipliers of the agent's lane 0."""
        if self._first_time != self.forgotten:  # Other steps now lie in each stretch.
            self._gains[:], self._first_time = 0.0, self.forgotten
        agent, segments = self._agent, -(-updates // SEGMENT)
        lanes = rng.integers(self.lanes, size=segments)
        starts = (np.sqrt(rng.random(segments)) * (self.count + SEGMENT - 1)).astype(int) - SEGMENT + 1
        places = np.column_stack([lanes, np.maximum(starts, 0), np.minimum(starts + SEGMENT, self.count)])
        learned = self._gains, self._gain, self._noise
        _replayer(agent.blocks)(agent.parameters, agent.memory[0].copy(), self.rows, places, rates, *learned)


@kernel
def _term(q: Model, column: int, option: int) -> float:
    stretch = q.columns[column]
    return q.terms[stretch.first_term + option - stretch.first] if stretch.first <= option < stretch.end else 0.0


@kernel
def _compare(q: Model, lane: Lane, chosen: Array, mask: Flags, difference: Floats) -> float:
    """Fill in the gradient of Q(s, chosen) - max Q(s, .) in a block of `lane.sums`, and return its squared length."""
    length = 0.0
    for k in range(len(q.heads)):
        head = q.heads[k]
        best = best_option(q, lane, head, mask)
        for column in range(head.first_column, head.end_column):
            difference[column] = _term(q, column, chosen[k]) - _term(q, column, best)
            length += difference[column] ** 2
    return length


@functools.cache
def _replayer(blocks: tuple[Block, ...]) -> Callable[..., None]:
    model_block, lane_block = blocks

    def replay(
        row: Floats,
        scratch: Floats,
        steps: Steps,
        places: Array,
        rates: Rates,
        gains: Floats,
        gain: Floats,
        noise: Floats,
    ) -> None:
        q: Model = view(model_block, row, row)
        lane: Lane = view(lane_block, row, scratch)
        width, outputs = len(q.columns), len(gain)
        later, difference, move = np.zeros(outputs), np.zeros(width), np.zeros(outputs * width)
        # Read as it stood: a step's size must not depend on the errors that follow it, which are replayed before it.
        known = noise.copy()
        for i in range(len(places)):
            n, start, end = places[i, 0], places[i, 1], places[i, 2]
            find_tiles(q, lane, steps.seen[n, end])
            for t in range(end - 1, start - 1, -1):
                for k in range(outputs):
                    later[k] = 0.0 if steps.ended[n, t] else lane.sums[k * width]
                find_tiles(q, lane, steps.seen[n, t])
                if steps.ended[n, t] and not steps.terminal[n, t]:
                    continue
                length = _compare(q, lane, steps.chosen[n, t], steps.masks[n, t], difference)
                variance = 0.0
                for j in range(len(lane.rows)):
                    variance += known[int(lane.rows[j])] * q.tilings[j].share
                head_step = min(rates.head / (variance + 1e-12), _LARGEST_HEAD_STEP, 0.5 / (length + 1e-12)) * (
                    variance > 0
                )
                for k in range(outputs):
                    error = steps.paid[n, t, k] - gain[k] - gains[n, t // _STRETCH, k]
                    error += rates.discount * later[k] - lane.sums[k * width]
                    for column in range(width):
                        error -= lane.sums[k * width + column] * difference[column]
                    gains[n, t // _STRETCH, k] += rates.gain * error
                    gain[k] += rates.gain * error
                    for column in range(width):
                        move[k * width + column] = head_step * error * difference[column]
                    move[k * width] = rates.value * error
                    if k == 0:
                        for j in range(len(lane.rows)):
                            noise[int(lane.rows[j])] += _NOISE_STEP * (error**2 - noise[int(lane.rows[j])])
                for j in range(len(lane.rows)):
                    weights, share = q.weights[int(lane.rows[j])], q.tilings[j].share
                    for column in range(len(move)):
                        weights[column] += share * move[column]

    return compiled(replay, find_tiles, _compare, *kinds(blocks))
