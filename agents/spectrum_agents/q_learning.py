"""Tabular average-reward Q-learning, compiled together with the market it plays.

    Q(s, a) += step x (reward - gain + max Q(s', .) - Q(s, a))

As in relative value iteration the gain is read off Q itself, which pins Q's level: here it is a running
mean of max Q over the states met. The end of an episode is one more transition, to the next one's start.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import CURVE_POINTS, Learner, Progress, Settings, Training
from spectrum_envs.core.arguments import Positive, Probability
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.market import Layout, Market
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.core.streams import pick, uniform
from spectrum_envs.core.table import cell

MAX_ENTRIES = 20_000_000
_GAIN_SPEED = 1000.0

_EXPLORATION, _SCALE, _OFFSET, _PER_PAIR, _ENTRIES, _GRID = range(6)
# Memory. After these come Q and then the visit counts.
_STEPS, _PAIR, _REWARD, _GAIN, _VALUES = range(5)


class QSettings(Settings):
    exploration: Probability = 0.5
    """The chance of a random feasible action."""
    step_scale: Positive = 10.0
    step_offset: Positive = 10.0
    """The step size is step_scale / (step_offset + n), and at most 1."""
    per_pair_steps: bool = True
    """Whether n counts visits to the state and action, or all steps."""
    online: bool = False
    """Learn from scratch inside each scored episode, instead of beforehand."""


class OnlineQ(KernelAgent):
    """Learns as it plays, each lane with its own table."""

    def __init__(self, layout: Layout, settings: QSettings) -> None:
        self._shape = (layout.cells, layout.mask_size)
        entries = layout.cells * layout.mask_size
        scalars = [settings.exploration, settings.step_scale, settings.step_offset, settings.per_pair_steps]
        super().__init__(
            Behaviour(_update_and_act, _note_reward, reads_masks=True),
            np.array([*scalars, entries, *layout.grid], float),
            np.zeros(_VALUES + 2 * entries),
        )

    def values(self, lane: int) -> Floats:
        """The lane's Q table, with minus infinity for what it never tried."""
        values, visits = self.memory[lane, _VALUES:].reshape(2, *self._shape)
        return np.where(visits > 0, values, -np.inf)


class GreedyQ(KernelAgent):
    stationary = True

    def __init__(self, layout: Layout, values: Floats) -> None:
        super().__init__(Behaviour(_act_greedily, reads_masks=True), np.append(layout.grid, values))


class QLearning(Learner):
    def fits(self, layout: Layout) -> bool:
        discrete = isinstance(layout.action_space, spaces.Discrete)
        return discrete and 0 < layout.cells * layout.mask_size <= MAX_ENTRIES

    def parse(self, settings: Mapping[str, Any]) -> QSettings:
        return QSettings.parse(settings)

    def train(self, market: Market, limit: int, settings: QSettings, seed: int, progress: Progress) -> Training:
        if settings.online:
            return Training({}, [], 0)
        learner = OnlineQ(market.layout, settings)
        rollout = Rollout(market, learner, lane_seeds(seed, Purpose.TRAINING, 1), seed, limit, restart=True)
        curve, done = [], 0
        for mark in np.unique(np.linspace(0, settings.steps, CURVE_POINTS + 1).astype(int))[1:].tolist():
            curve.append((mark, float(rollout.play(mark - done).values[0])))
            done = mark
            progress(done / settings.steps)
        return Training({"values": learner.values(0)}, curve, done)

    def agent(self, layout: Layout, settings: QSettings, weights: Mapping[str, Array]) -> KernelAgent:
        if settings.online:
            return OnlineQ(layout, settings)
        if np.shape(weights.get("values", ())) != (layout.cells, layout.mask_size):
            raise SpectrumError("the saved Q table does not match this market's states: train a new agent on it")
        return GreedyQ(layout, weights["values"])


@kernel
def _best(values: Floats, mask: Flags) -> int:
    """The feasible action of highest value; the last one among ties."""
    best, highest = 0, -np.inf
    for action in range(len(mask)):
        if mask[action] and values[action] >= highest:
            best, highest = action, values[action]
    return best


@kernel
def _update_and_act(
    q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats
) -> None:
    values, visits = memory[_VALUES:], memory[_VALUES + int(q[_ENTRIES]) :]
    row = cell(observation, q[_GRID:]) * len(mask)
    choice = _best(values[row:], mask)
    if memory[_STEPS] > 0:
        pair, future = int(memory[_PAIR]), values[row + choice]
        count = visits[pair] if q[_PER_PAIR] else memory[_STEPS]
        step = min(q[_SCALE] / (q[_OFFSET] + count), 1.0)
        values[pair] += step * (memory[_REWARD] - memory[_GAIN] + future - values[pair])
        visits[pair] += 1.0
        memory[_GAIN] += (future - memory[_GAIN]) * _GAIN_SPEED / (10.0 * _GAIN_SPEED + memory[_STEPS])
    if uniform(rng, 0) < q[_EXPLORATION]:
        choice = pick(mask, rng, 0)
    memory[_STEPS] += 1.0
    memory[_PAIR] = row + choice
    action[0] = choice


@kernel
def _note_reward(q: Floats, memory: Floats, observation: Observations, reward: float, info: Floats) -> None:
    memory[_REWARD] = reward


@kernel
def _act_greedily(
    q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats
) -> None:
    action[0] = _best(q[len(observation) + cell(observation, q) * len(mask) :], mask)
