"""`model-based` as a built-in learner, and as a function of a task."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from spectrum_agents.learner import Learner, Settings, Task
from spectrum_agents.model_based.counts import countable
from spectrum_agents.model_based.policy import Planned
from spectrum_agents.model_based.training import train
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Layout

_MOST_CHOICES = 2048
"""Of a single component. If they are in no order, each has a term, and the basis grows as their square."""
_FEW_CHOICES = 64
"""A longer list may hide several components."""


def _suitability(space: spaces.Space, sizes: tuple[int, ...]) -> int:
    if countable(space, sizes):
        return 3
    if isinstance(space, spaces.MultiDiscrete) and space.nvec.max() <= _FEW_CHOICES:
        return 2
    return 1 if isinstance(space, spaces.Box) else 0


def learn(task: Task, seed: int) -> Planned:
    """Train on the face that suits best."""
    faces = [task.with_face(actions=name) for name in task.faces] or [task]
    return train(max(faces, key=lambda face: _suitability(face.action_space, face.feature_sizes)), seed)


class ModelBased(Learner):
    def fits(self, layout: Layout) -> bool:
        return len(layout.choices) > 1 or layout.mask_size <= _MOST_CHOICES

    def preference(self, layout: Layout) -> float:
        return _suitability(layout.action_space, layout.levels)

    def parse(self, settings: Mapping[str, Any]) -> Settings:
        return Settings.parse(settings)

    def learn(self, task: Task, settings: Settings, seed: int) -> Planned:
        return train(task, seed)

    def agent(self, layout: Layout, settings: Settings, weights: Mapping[str, Array]) -> Planned:
        try:
            sizes, priced = tuple(weights["sizes"].tolist()), weights["multipliers"].size
            alike = sizes == layout.levels if "states" in weights else len(sizes) == len(layout.levels)
            agent = Planned(weights)
            agent.reset(layout.observation_space, layout.action_space, 1, 0)
            masks = np.ones((1, layout.mask_size), bool) if layout.mask_size else None
            agent.act(np.zeros((1, len(layout.levels)), np.float32), masks)
        except (LookupError, TypeError, ValueError):
            alike = False
        if not alike or priced not in (0, len(layout.constraints)):
            raise SpectrumError(
                "the saved model does not match this market's features, actions or constraints: train a new agent on it"
            )
        return agent
