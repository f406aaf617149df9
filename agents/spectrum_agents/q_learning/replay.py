"""Stored steps, and the Q-learning updates that are made from them again and again.

Each descends the error of differential Q-learning (Wan, Naik and Sutton, "Learning and Planning in Average-Reward
Markov Decision Processes"):

    error = reward - gain + discount x max Q(s', .) - Q(s, a)

The gain, the average reward, is moved by the same error. Each stretch of a lane may have its own, because the cells
of a fleet and the hours of a day earn very different amounts, which says nothing about any action.

A head moves along the *surprise* of its choice: the functions of that choice, less those that the behaviour policy
gave on average when it was made. That has mean 0 in every state, so an error that V makes there, or something that the
market hides, cannot pass for the advantage of an action. Exploration is the instrument, as in a randomised trial.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spectrum_agents.kit.replay import History
from spectrum_agents.q_learning.tile_kernels import Lane, Model, best_option, explore, find_tiles
from spectrum_agents.q_learning.tiles import TiledQ
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.compile.views import Block, kinds, view

SEGMENT = 32
"""Consecutive steps that are replayed together, the last first, so that each finds its successor's value at hand."""

_STRETCH = 1024
_NOISE_STEP = 0.005
_LARGEST_HEAD_STEP = 0.004
"""It binds where rewards have little noise. Surprises then have more than they do, and larger steps can diverge."""
_RARITY_POWER, _LENT_VISITS, _KEPT_VISITS = 0.25, 100, 0.9
"""A tile's steps grow by this power of how rarely it is met, or else it would only echo its busier neighbours. Each
tile is lent so many visits, and this share of them is kept from one call of `learn` to the next."""


class Steps(NamedTuple):
    """The arrays of a `Replay`, with a row a lane."""

    seen: Observations
    masks: Flags
    chosen: Array
    best: Array
    chance: Array
    paid: Array
    ended: Flags
    terminal: Flags


class Rates(NamedTuple):
    value: float
    head: float
    """Divided by the variance of the error at the observation: noisy steps teach less."""
    discount: float
    trace: float
    """The lambda of V's returns. The heads learn from single steps, since longer errors made many heads diverge."""
    gain: float
    """0 where episodes terminate: values are then the rest of the episode's total."""
    stretch_gain: float


class Tallies(NamedTuple):
    """What is learned beside the weights."""

    gains: Floats
    """By lane, stretch and output, what is added to `gain`."""
    gain: Floats
    noise: Floats
    """By tile, the mean squared error."""
    visits: Floats


class Replay(History):
    """The steps that `agent` has played, with their masks, each head's two options and the chance of exploring."""

    def __init__(self, agent: TiledQ, seen: Observations, length: int, mask_size: int) -> None:
        heads, outputs = len(agent.model.heads), 1 + len(agent.recall(0).multipliers)
        step_bytes = 4 * (seen.shape[1] + 2 * heads + outputs + 1) + mask_size + 2
        super().__init__(seen, outputs, length, step_bytes, SEGMENT, by_lane=True)
        self.masks, self.chosen = self.zeros(bool, mask_size), self.zeros(np.int32, heads)
        self.best, self.chance = self.zeros(np.int32, heads), self.zeros(np.float32)
        self.rows = Steps(*(getattr(self, name).swapaxes(0, 1) for name in Steps._fields))
        gains, tiles = np.zeros((self.lanes, self.capacity // _STRETCH + 1, outputs)), len(agent.model.weights)
        self._tallies = Tallies(gains, np.zeros(outputs), np.zeros(tiles), np.zeros(tiles))
        self._agent, self._first_time = agent, 0

    def learn(self, updates: int, rates: Rates, rng: np.random.Generator) -> None:
        """Newer steps are drawn more often. The best actions are those at the multipliers of the agent's lane 0."""
        if self._first_time != self.forgotten:  # Other steps now lie in each stretch.
            self._tallies.gains[:], self._first_time = 0.0, self.forgotten
        agent, segments = self._agent, -(-updates // SEGMENT)
        lanes = rng.integers(self.lanes, size=segments)
        starts = (np.sqrt(rng.random(segments)) * (self.count + SEGMENT - 1)).astype(int) - SEGMENT + 1
        places = np.column_stack([lanes, np.maximum(starts, 0), np.minimum(starts + SEGMENT, self.count)])
        scratch, stream = agent.memory[0].copy(), rng.integers(2**64, size=1, dtype=np.uint64)
        _replayer(agent.blocks)(agent.parameters, scratch, self.rows, places, rates, self._tallies, stream)
        self._tallies.visits[:] *= _KEPT_VISITS


@kernel
def _term(q: Model, column: int, option: int) -> float:
    stretch = q.columns[column]
    return q.terms[stretch.first_term + option - stretch.first] if stretch.first <= option < stretch.end else 0.0


@kernel
def _compare(q: Model, lane: Lane, chosen: Array, mask: Flags, difference: Floats) -> None:
    """Fill in the gradient of Q(s, chosen) - max Q(s, .) in a block of `lane.sums`."""
    for k in range(len(q.heads)):
        head = q.heads[k]
        best = best_option(q, lane, head, mask)
        for column in range(head.first_column, head.end_column):
            difference[column] = _term(q, column, chosen[k]) - _term(q, column, best)


@kernel
def _find_surprise(
    q: Model, chosen: Array, best: Array, chance: float, mask: Flags, rng: Streams, surprise: Floats
) -> float:
    """Fill it in, and return its squared length. One fresh draw stands for the mean of what exploration chooses."""
    length = 0.0
    for k in range(len(q.heads)):
        head = q.heads[k]
        other = explore(q, head, best[k], mask, rng)
        for column in range(head.first_column, head.end_column):
            usual = (1 - chance) * _term(q, column, best[k]) + chance * _term(q, column, other)
            surprise[column] = _term(q, column, chosen[k]) - usual
            length += surprise[column] ** 2
    return length


@kernel
def _over_tiles(q: Model, lane: Lane, by_tile: Floats) -> float:
    """The mean over the observation's tiles, by their shares."""
    mean = 0.0
    for j in range(len(lane.rows)):
        mean += by_tile[int(lane.rows[j])] * q.tilings[j].share
    return mean


@functools.cache
def _replayer(blocks: tuple[Block, ...]) -> Callable[..., None]:
    model_block, lane_block = blocks

    def replay(
        row: Floats, scratch: Floats, steps: Steps, places: Array, rates: Rates, tallies: Tallies, rng: Streams
    ) -> None:
        q: Model = view(model_block, row, row)
        lane: Lane = view(lane_block, row, scratch)
        gains, gain, noise, visits = tallies
        width, outputs = len(q.columns), len(gain)
        later, traced = np.zeros(outputs), np.zeros(outputs)
        difference, surprise, move = np.zeros(width), np.zeros(width), np.zeros(outputs * width)
        # Read as it stood: a step's size must not depend on the errors that follow it, which are replayed before it.
        known = noise.copy()
        rarity = ((visits.max() + _LENT_VISITS) / (visits + _LENT_VISITS)) ** _RARITY_POWER
        for i in range(len(places)):
            n, start, end = places[i, 0], places[i, 1], places[i, 2]
            find_tiles(q, lane, steps.seen[n, end])
            traced[:] = 0.0
            for t in range(end - 1, start - 1, -1):
                for k in range(outputs):
                    later[k] = 0.0 if steps.ended[n, t] else lane.sums[k * width]
                    traced[k] *= 0.0 if steps.ended[n, t] else rates.trace
                find_tiles(q, lane, steps.seen[n, t])
                if steps.ended[n, t] and not steps.terminal[n, t]:
                    continue
                chosen, mask = steps.chosen[n, t], steps.masks[n, t]
                _compare(q, lane, chosen, mask, difference)
                length = _find_surprise(q, chosen, steps.best[n, t], steps.chance[n, t], mask, rng, surprise)
                variance, reach = _over_tiles(q, lane, known), length * _over_tiles(q, lane, rarity)
                head_step = 0.0
                if variance > 0:
                    head_step = min(rates.head / variance, _LARGEST_HEAD_STEP, 0.5 / (reach + 1e-12))
                for k in range(outputs):
                    error = steps.paid[n, t, k] - gain[k] - gains[n, t // _STRETCH, k]
                    error += rates.discount * later[k] - lane.sums[k * width]
                    for column in range(width):
                        error -= lane.sums[k * width + column] * difference[column]
                    gains[n, t // _STRETCH, k] += rates.stretch_gain * error
                    gain[k] += rates.gain * error
                    traced[k] += error
                    for column in range(width):
                        move[k * width + column] = head_step * error * surprise[column]
                    move[k * width] = rates.value * traced[k]
                    if k == 0:
                        for j in range(len(lane.rows)):
                            noise[int(lane.rows[j])] += _NOISE_STEP * (error**2 - noise[int(lane.rows[j])])
                for j in range(len(lane.rows)):
                    tile = int(lane.rows[j])
                    visits[tile] += 1
                    weights, share = q.weights[tile], q.tilings[j].share * rarity[tile]
                    for column in range(len(move)):
                        weights[column] += share * move[column]

    return compiled(replay, find_tiles, _compare, _find_surprise, _over_tiles, *kinds(blocks))
