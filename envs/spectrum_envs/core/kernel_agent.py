"""Agents written as kernels, so that a rollout runs agent and market in one compiled loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from spectrum_envs.core import seeds
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.compile.views import Block, kinds, pack, view
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.fields import Fields
from spectrum_envs.core.lanes import MAX_BYTES


@kernel
def learn_nothing(q: Any, memory: Any, observation: Observations, reward: float, info: Floats) -> None:
    """The `learn` of an agent that needs no feedback."""


class Behaviour(NamedTuple):
    """An agent's `@kernel` functions. Each works on one lane; `q` is the agent's own parameters."""

    act: Callable[[Any, Any, Streams, Observations, Flags, Floats], None]
    """`(q, memory, rng, observation, mask, action)`: write the whole action. `rng` has stream 0 only."""
    learn: Callable[[Any, Any, Observations, float, Floats], None] = learn_nothing
    """`(q, memory, observation, reward, info)`, after each step."""
    reads_masks: bool = False
    """If False, rollouts skip the masks and `mask` is meaningless."""


class KernelAgent(Agent):
    """Sees just what any agent sees: observations, masks, rewards and `info`."""

    def __init__(self, behaviour: Behaviour, parameters: Fields | Array, memory: Fields | Array | None = None) -> None:
        """`memory` is what each lane's scratch space holds at the start of its episode.

        The kernels get each of the two in the form given here: by field, or as a flat array.
        """
        self.behaviour = behaviour
        self.parameters, self.blocks = pack(parameters, memory)
        self.blank = np.zeros(0) if memory is None else np.asarray(memory, np.float64)
        self.memory = np.zeros((0, len(self.blank)))
        self.rngs = np.zeros((0, 1), np.uint64)
        self._space: spaces.Space | None = None

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        if lanes * self.blank.nbytes > MAX_BYTES:
            raise SpectrumError(
                f"{lanes} lanes of this agent need more than {MAX_BYTES >> 30} GB: "
                f"use at most {MAX_BYTES // self.blank.nbytes}"
            )
        self.memory = np.tile(self.blank, (lanes, 1))
        lane_seeds = seeds.lane_seeds(seed, seeds.Purpose.AGENT, lanes)
        self.rngs = np.array([[seeds.key(lane_seed)] for lane_seed in lane_seeds], np.uint64)
        self._space = action_space
        self._features = observation_space.shape[0]

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        observations = self._batch(observations)
        lanes, space = len(observations), self._space
        assert space is not None and space.shape is not None
        size = 0 if isinstance(space, spaces.Box) else spaces.flatdim(space)
        masks = np.ones((lanes, size), bool) if masks is None else np.ascontiguousarray(masks, bool)
        if masks.shape != (lanes, size):
            raise SpectrumError(f"masks have shape {masks.shape}: pass shape {(lanes, size)}")
        actions = np.zeros((lanes, *(space.shape or (1,))))
        _batched(self.behaviour, self.blocks)[0](self.parameters, self.memory, self.rngs, observations, masks, actions)
        return actions.astype(space.dtype).reshape(lanes, *space.shape)

    def observe(self, observations: Observations, rewards: Floats, info: dict[str, Floats]) -> None:
        if self.behaviour.learn is not learn_nothing:
            columns = [values for key, values in info.items() if not key.startswith(("_", "final_"))]
            columns = [values for values in columns if np.ndim(values) < 2]  # Kernels are not told the costs.
            feedback = np.column_stack([rewards, *columns]).astype(np.float64)
            _batched(self.behaviour, self.blocks)[1](self.parameters, self.memory, self._batch(observations), feedback)

    def recall(self, lane: int | slice) -> Any:
        """A lane's memory as the kernels see it, or several lanes' with a leading axis on every field."""
        return view(self.blocks[1], self.parameters, self.memory[lane])

    def _batch(self, observations: Observations) -> Observations:
        batch = np.ascontiguousarray(observations, np.float32)
        if self._space is None or batch.shape != (len(self.memory), self._features):
            raise SpectrumError(
                f"observations have shape {batch.shape}: call the agent's reset() with the number of lanes, "
                "then pass one row a lane"
            )
        if not ((batch >= 0) & (batch <= 1)).all():
            raise SpectrumError("observations lie outside [0, 1]: pass them as the env returns them")
        return batch


@functools.cache
def _batched(behaviour: Behaviour, blocks: tuple[Block, ...]) -> tuple[Callable[..., None], Callable[..., None]]:
    act, learn, _ = behaviour
    parameters, memory = blocks

    def act_lanes(
        row: Floats, memories: Floats, rngs: Streams, observations: Observations, masks: Flags, actions: Floats
    ) -> None:
        q = view(parameters, row, row)
        for lane in range(len(observations)):
            act(q, view(memory, row, memories[lane]), rngs[lane], observations[lane], masks[lane], actions[lane])

    def learn_lanes(row: Floats, memories: Floats, observations: Observations, feedback: Floats) -> None:
        q = view(parameters, row, row)
        for lane in range(len(observations)):
            learn(q, view(memory, row, memories[lane]), observations[lane], feedback[lane, 0], feedback[lane, 1:])

    classes = kinds(blocks)
    return compiled(act_lanes, act, *classes, allocates=False), compiled(learn_lanes, learn, *classes, allocates=False)
