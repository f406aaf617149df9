"""What a market must define. Every face and rollout is built from this alone."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, get_args

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.scene import Scene

RUNNING, TERMINATED, TRUNCATED = range(3)

ActionSpace = spaces.Discrete | spaces.MultiDiscrete | spaces.Box


@kernel
def allow_all(p: Floats, state: Floats, mask: Flags) -> None:
    """The mask of a market in which every action is always feasible."""


class Dynamics(NamedTuple):
    """A market's four `@kernel` functions. Each works on one lane; `p` is `Layout.parameters`."""

    reset: Callable[[Floats, Floats, Streams], None]
    """`(p, state, rng)`: fill in the state, which arrives zeroed."""
    step: Callable[[Floats, Floats, Streams, Floats, Floats], tuple[float, int]]
    """`(p, state, rng, action, info) -> (reward, status)`. The action is valid; `info` arrives zeroed."""
    observe: Callable[[Floats, Floats, Observations], None]
    """`(p, state, observation)`: write every feature, each in [0, 1]."""
    mask: Callable[[Floats, Floats, Flags], None] = allow_all
    """`(p, state, mask)`: clear the infeasible choices. The mask arrives all True. Discrete faces only."""


class Metric(NamedTuple):
    """`scale` x the total of one `info` key over the total of another, or over the steps.

    With a `limit` it is a constraint: an agent that exceeds it is infeasible.
    """

    name: str
    total: str
    per: str | None = None
    scale: float = 1.0
    limit: float | None = None


@dataclass(frozen=True)
class Layout:
    """A market as the compiled drivers see it."""

    dynamics: Dynamics
    parameters: Floats
    state_size: int
    streams: int
    action_space: ActionSpace
    levels: tuple[int, ...]
    """Per feature, how many evenly spaced values it takes in [0, 1]; 0 if it is continuous."""
    info_keys: tuple[str, ...]
    rate: float
    """Mean reward per step times this is the objective: steps per unit of time, or per episode."""
    metrics: tuple[Metric, ...] = ()
    bins: tuple[int, ...] | None = None
    """Per feature, the cells of a tabular learner (1 ignores it), where `levels` will not do."""

    @cached_property
    def choices(self) -> Floats:
        """Per action component, the number of choices; 0 if it is continuous."""
        space = self.action_space
        if isinstance(space, spaces.Box):
            return np.zeros(space.shape)
        return np.array(space.nvec if isinstance(space, spaces.MultiDiscrete) else [space.n], dtype=float)

    @property
    def mask_size(self) -> int:
        return int(self.choices.sum())

    @property
    def grid(self) -> tuple[int, ...]:
        return self.bins or self.levels

    @property
    def cells(self) -> int:
        """The size of a table over observations; 0 if there can be none."""
        return math.prod(self.grid)

    @property
    def observation_space(self) -> "spaces.Box[Any]":
        return spaces.Box(0.0, 1.0, (len(self.levels),), np.float32)


def box(size: int) -> spaces.Box:
    """The action space of a continuous face."""
    return spaces.Box(-1.0, 1.0, (size,), np.float32)


class Market(Arguments):
    """A market's arguments, as fields, and what follows from them."""

    env_id: ClassVar[str]
    face_arguments: ClassVar[tuple[str, ...]] = ("actions",)
    """Arguments that change how the agent acts or sees, but not the market or its optimum."""

    @abstractmethod
    def lay_out(self) -> Layout: ...

    @abstractmethod
    def scene(self, state: Floats, action: Floats | None, info: dict[str, float]) -> Scene:
        """What to draw, given the last action and its `info`; None and empty after a reset."""

    def decision_points(self) -> tuple[Observations, Flags | None] | None:
        """Every observation the agent can meet, with its mask, if the model is finite and small."""
        return None

    @cached_property
    def layout(self) -> Layout:
        return self.lay_out()

    @cached_property
    def canonical(self) -> Self:
        """The same market on its default face: a cache key for solutions that all faces share."""
        return self.parse({key: value for key, value in self.to_json().items() if key not in self.face_arguments})

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.to_json() == other.to_json()

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def faces(self) -> tuple[str, ...]:
        """The values of `actions` that suit the other arguments, the default first."""
        field = type(self).model_fields["actions"]
        return tuple(sorted(get_args(field.annotation), key=lambda face: face != field.default))

    def episode_limit(self, max_episode_steps: object) -> int:
        """Steps until truncation, 0 for never. As in `gym.make`, None is the id's default and -1 no limit."""
        if max_episode_steps is None:
            return gym.spec(self.env_id).max_episode_steps or 0
        if isinstance(max_episode_steps, int | np.integer) and not isinstance(max_episode_steps, bool):
            steps = int(max_episode_steps)
            if steps == -1 or 0 < steps < 2**62:
                return max(steps, 0)
        raise SpectrumError(
            f"max_episode_steps={shown(max_episode_steps)} is not valid: "
            "use a positive whole number, or -1 for no limit"
        )
