"""What an episode has shown so far, as further features, for markets that hide something.

Models are scored behind these features, so a change to them needs a new record in the space.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_envs.core.actions import as_numbers
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.errors import SpectrumError, shown, within
from spectrum_envs.core.market import Layout
from spectrum_envs.space_records import MEMORY, recorded

SPANS = (8, 64, 512)
MAX_SPANS, LONGEST_SPAN = 8, 10**6

_REWARD_UNIT = 4.0
"""A reward r is squashed to r / (|r| + this). That keeps most of the order of prices, and caps a rare penalty."""


class Recall:
    """The memory of some lanes. Every feature that it adds lies in [0, 1], and is 0 when an episode begins.

    In order they are: the last action, the last reward, the age of the episode, and then the running means of each
    feature, of the *earnings*, which are the squashed reward if that is positive, and of each action component times
    the earnings. The last two tell how often something sold, and at what price. Each has one mean for each span.
    """

    def __init__(self, layout: Layout, spans: Sequence[int] = SPANS) -> None:
        if isinstance(spans, str) or not isinstance(spans, Sequence | np.ndarray) or not 0 < len(spans) <= MAX_SPANS:
            raise SpectrumError(f"spans={shown(spans)} is not valid: pass 1 to {MAX_SPANS} numbers, such as {SPANS}")
        self.spans = tuple(within("each of spans", span, 2, LONGEST_SPAN) for span in spans)
        if len(set(self.spans)) < len(self.spans):
            raise SpectrumError(f"spans={shown(spans)} repeats a span: pass different ones")
        self._spans, self._choices = np.array(self.spans, float), layout.choices
        self._action_shape = layout.action_space.shape or ()
        last = [f"last_{name}" for name in (*layout.action_names, "reward")]
        averaged = [*layout.feature_names, "earnings", *(f"earnings_by_{name}" for name in layout.action_names)]
        means = [f"{name}_over_{span}" for name in averaged for span in self.spans]
        self.names = (*layout.feature_names, *(f"memory.{name}" for name in (*last, "age", *means)))
        """Those of the market's features, and then of the added ones."""
        self.added = len(self.names) - len(layout.levels)
        self.levels = (*layout.levels, *[0] * self.added)
        self.facts = {MEMORY: list(self.spans), "features": len(layout.levels), "components": len(layout.choices)}
        self.space = recorded(spaces.Box(0.0, 1.0, (len(self.names),), np.float32), **self.facts)
        self.clear(0)

    def clear(self, lanes: int) -> None:
        self._kept, self._steps = np.zeros((lanes, self.added)), np.zeros(lanes)

    def forget(self, chosen: Flags) -> None:
        """These lanes begin an episode."""
        self._kept[chosen], self._steps[chosen] = 0.0, 0.0

    def note(self, actions: Any, rewards: Any, observations: Observations) -> None:
        """Take in a step of every lane: what was played, and what that led to."""
        lanes = len(self._steps)
        played = as_numbers(actions, (lanes, *self._action_shape)).reshape(lanes, -1)
        seen = np.ascontiguousarray(observations, np.float32).reshape(lanes, len(self.names) - self.added)
        paid = np.ascontiguousarray(rewards, float).reshape(lanes)
        _note(self._kept, self._steps, self._spans, self._choices, played, paid, seen)

    def __call__(self, observations: Observations) -> Observations:
        """Each lane's row of features, with its memory after them."""
        return np.concatenate([observations, self._kept], axis=1, dtype=np.float32)


@compiled
def _note(
    kept: Floats, steps: Floats, spans: Floats, choices: Floats, actions: Floats, rewards: Floats, seen: Observations
) -> None:
    features, components = seen.shape[1], len(choices)
    signals, weights = np.empty(features + 1 + components), np.empty(len(spans))
    for lane in range(len(kept)):
        row, squashed = kept[lane], rewards[lane] / (abs(rewards[lane]) + _REWARD_UNIT)
        steps[lane] += 1
        for i in range(features):
            signals[i] = seen[lane, i]
        signals[features] = earnings = max(squashed, 0.0)
        for k in range(components):
            share = actions[lane, k] / max(choices[k] - 1, 1.0) if choices[k] else (actions[lane, k] + 1) / 2
            row[k] = min(max(share, 0.0), 1.0)
            signals[features + 1 + k] = row[k] * earnings
        row[components] = (1 + squashed) / 2
        row[components + 1] = min(math.log1p(steps[lane]) / math.log(spans.max()), 1.0)
        for j in range(len(spans)):
            weights[j] = 1 / min(steps[lane], spans[j])  # A plain mean, until the episode is as long as the span.
        means = row[components + 2 :]
        for i in range(len(signals)):
            for j in range(len(spans)):
                means[i * len(spans) + j] += weights[j] * (signals[i] - means[i * len(spans) + j])


class Remembering(Agent):
    """Plays a market by an agent that expects the features of `recall`."""

    def __init__(self, agent: Agent, recall: Recall) -> None:
        self._agent, self._recall = agent, recall

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._recall.clear(lanes)
        self._agent.reset(self._recall.space, action_space, lanes, seed)

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        self._actions = self._agent.act(self._recall(observations), masks)
        return self._actions

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        self._recall.note(self._actions, rewards, observations)
        self._agent.observe(self._recall(observations), rewards, info)
