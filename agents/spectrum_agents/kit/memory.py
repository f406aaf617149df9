"""Training a learner behind `Memory`, and playing what it has learned."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from spectrum_agents.learner import BuiltInTask, Learner, SavableAgent, Snapshot, Task
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array, Flags, Observations
from spectrum_envs.core.lanes import Lanes, Transition
from spectrum_envs.core.market import Layout
from spectrum_envs.memory import Recall, Remembering
from spectrum_envs.wrappers import VectorMemory

_SPANS = (16, 128, 1024)
"""Saved weights are read through these and the next two, so a change needs new names for the weights."""
_DEVIATIONS, _LEAST_DEVIATION = 1.0, 0.005
"""A standardised feature runs from 0 to 1 over this many deviations on each side of its mean."""
_MEAN, _VARIANCE = "memory_mean", "memory_variance"
_STEPS_A_SAMPLE = 8


class Standardised(Recall):
    """Shows the age and the running means, each stretched over [0, 1], of which it would otherwise use a sliver.

    The last action and reward are left out, since one step adds more noise than it tells. While it `learns`, the mean
    and variance of each feature follow all steps so far.
    """

    def __init__(self, layout: Layout, level: int, learns: bool) -> None:
        """To a learner, an added feature seems to have `level` values, or to be continuous if that is 0."""
        super().__init__(layout, _SPANS)
        self._skipped, self._learns, self._calls = len(layout.choices) + 1, learns, 0
        self.shown = self.added - self._skipped
        self.of_actions = len(layout.choices) * len(_SPANS)
        """How many features, at the end, an action moves directly."""
        self.mean, self.variance = np.full(self.shown, 0.5), np.full(self.shown, 1 / 12)
        extra = (level,) * self.shown
        self.layout = dataclasses.replace(
            layout, levels=layout.levels + extra, bins=layout.grid + extra, feature_names=()
        )
        self.space = self.layout.observation_space

    def note(self, actions: Any, rewards: Any, observations: Observations) -> None:
        super().note(actions, rewards, observations)
        self._calls += 1
        if self._learns and self._calls % _STEPS_A_SAMPLE == 0:
            kept, share = self._kept[:, self._skipped :], _STEPS_A_SAMPLE / self._calls
            self.mean += share * (kept.mean(axis=0) - self.mean)
            self.variance += share * (np.square(kept - self.mean).mean(axis=0) - self.variance)

    def __call__(self, observations: Observations) -> Observations:
        shown = self._kept[:, self._skipped :] - self.mean
        shown /= 2 * _DEVIATIONS * (np.sqrt(self.variance) + _LEAST_DEVIATION)
        shown += 0.5
        return np.concatenate([observations, shown.clip(0, 1, out=shown)], axis=1, dtype=np.float32)


class _Lanes:
    """Stands for `Lanes` that reset in the same step."""

    def __init__(self, lanes: Lanes, recall: Standardised) -> None:
        self._lanes, self._recall, self.layout, self.count = lanes, recall, recall.layout, lanes.count
        self.masks, self.lane_cells = lanes.masks, lanes.lane_cells
        recall.clear(lanes.count)

    def reset(self, lane_seeds: Sequence[int] = (), chosen: Flags | None = None) -> Observations:
        self._recall.forget(np.ones(self.count, bool) if chosen is None else chosen)
        return self._recall(self._lanes.reset(lane_seeds, chosen))

    def step(self, actions: Array) -> Transition:
        step, recall = self._lanes.step(actions), self._recall
        recall.note(actions, step.rewards, step.final_observations)
        following = final = recall(step.final_observations)
        if step.boundaries:
            recall.forget(step.terminated | step.truncated)
            following = recall(step.observations)
        return step._replace(observations=following, final_observations=final)


class _VectorEnv(VectorMemory):
    def __init__(self, env: Any, recall: Standardised) -> None:
        super().__init__(env)
        self._recall, self.lane_cells = recall, env.lane_cells
        recall.clear(env.num_envs)


class _RememberingTask:
    """Stands for a `BuiltInTask` that has the features of `recall`, and plays one env."""

    def __init__(self, task: BuiltInTask, recall: Standardised) -> None:
        self._task, self.recall, self.layout = task, recall, recall.layout
        self.observation_space, self.feature_names = recall.space, self.layout.feature_names
        self.feature_sizes, self.feature_bins = self.layout.levels, self.layout.grid

    def __getattr__(self, name: str) -> Any:
        return getattr(self._task, name)

    def make_lanes(self, n: int) -> _Lanes:
        return _Lanes(self._task.make_lanes(n), self.recall)

    def make_vec(self, n: int, **arguments: Any) -> _VectorEnv:
        return _VectorEnv(self._task.make_vec(n, **arguments), self.recall)

    def checkpoint(self, agent: SavableAgent | Snapshot) -> None:
        self._task.checkpoint(self.whole(agent))

    def whole(self, agent: SavableAgent | Snapshot) -> Snapshot:
        return Snapshot(agent.weights | {_MEAN: self.recall.mean, _VARIANCE: self.recall.variance})


def recall_of(task: Task) -> Standardised | None:
    """None unless the task is played behind memory."""
    return vars(task).get("recall")


class MemoryOption(Learner):
    """A learner whose settings have `memory`. Its own methods are handed a task or layout with the further features."""

    _memory_level: ClassVar[int] = 2
    """As `Standardised` takes it. For a network, a feature of two values is one input."""

    def learn(self, task: BuiltInTask, settings: Any, seed: int) -> SavableAgent | Snapshot:
        if not settings.memory:
            return self._learn(task, settings, seed)
        behind: Any = _RememberingTask(task, Standardised(task.layout, self._memory_level, learns=True))
        return behind.whole(self._learn(behind, settings, seed))

    def agent(self, layout: Layout, settings: Any, weights: Mapping[str, Array]) -> Agent:
        if not settings.memory:
            return self._agent(layout, settings, weights)
        recall, own = Standardised(layout, self._memory_level, learns=False), dict(weights)
        mean, variance = own.pop(_MEAN, np.zeros(0)), own.pop(_VARIANCE, np.zeros(0))
        if not mean.shape == variance.shape == (recall.shown,):
            raise SpectrumError("the saved memory does not match this market's features: train a new agent on it")
        recall.mean, recall.variance = mean, variance
        return Remembering(self._agent(recall.layout, settings, own), recall)

    @abstractmethod
    def _learn(self, task: BuiltInTask, settings: Any, seed: int) -> SavableAgent | Snapshot: ...

    @abstractmethod
    def _agent(self, layout: Layout, settings: Any, weights: Mapping[str, Array]) -> Agent: ...
