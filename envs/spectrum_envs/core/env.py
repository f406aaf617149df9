"""The `gym.make` face of a market."""

import copy
from dataclasses import dataclass
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from spectrum_envs.core import seeds
from spectrum_envs.core.actions import as_numbers, outside
from spectrum_envs.core.arrays import Flags, Observations
from spectrum_envs.core.callers import callers_of
from spectrum_envs.core.drivers import INVALID
from spectrum_envs.core.env_base import MarketEnvBase, warn_of_options
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import COSTS, TERMINATED, TRUNCATED, Market
from spectrum_envs.core.render import modes

_STEPPED = np.ones(1, np.int64)


@dataclass
class Play:
    """What changes at each step. It is kept off the env, where every assignment is checked."""

    running: bool = False
    stepped: bool = False
    """Whether the env's buffers hold an action and its `info` from this episode."""
    steps: int = 0
    earned: float = 0.0
    """The steps and the rewards of all episodes so far."""


class MarketEnv(MarketEnvBase, gym.Env[Observations, Any]):
    """One lane of `market_type`, whose fields are the keyword arguments."""

    market_type: ClassVar[type[Market]]
    metadata = modes.METADATA

    def __init__(
        self, render_mode: str | None = None, *, market_type: type[Market] | None = None, **arguments: Any
    ) -> None:
        self.market = self._market = (market_type or self.market_type).parse(arguments)
        self.render_mode = modes.checked(render_mode)
        self.metadata = dict(self.metadata)  # Gymnasium's vector wrappers write to it.
        layout = self._market.layout
        self.observation_space = layout.observation_space
        self.action_space = copy.deepcopy(layout.action_space)
        self.feature_names, self.action_names = layout.feature_names, layout.action_names
        self._lanes = Lanes(self._market, 1)
        self._action = np.zeros(len(layout.choices))
        self._info = np.zeros(len(layout.info_keys))
        self._shape = layout.action_space.shape or ()
        self._play = Play()
        self._fix_market(self._market)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        warn_of_options(options)
        super().reset(seed=None if seed is None else seeds.checked(seed))
        if not self._lanes.started:
            self._check_time_limit()
        if seed is None and (self._new_generator or not self._lanes.started):
            seed = int(self.np_random.integers(2**63))
        if self._new_generator:
            self._new_generator = False
        observation = self._lanes.reset([seed])[0]
        self._play.running, self._play.stepped = True, False
        if self.render_mode == "human":
            self.render()
        return observation, {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        play = self._play
        if not play.running:
            raise ResetNeeded("no episode is running: call reset() first")
        lanes, numbers = self._lanes, self._action
        layout = lanes.layout
        if not self._shape and (type(action) is np.int64 or (type(action) is int and abs(action) < 2**53)):
            numbers[0] = action
        else:
            numbers[:] = as_numbers(action, self._shape)
        observation = np.empty(len(layout.levels), np.float32)
        reward, status = lanes.drivers.step_one(
            layout.row, lanes.states, lanes.rngs, numbers, layout.choices, observation, self._info
        )
        if status:
            if status == INVALID:
                play.stepped = False
                raise outside(numbers, layout.action_space)
            play.running = False
        play.stepped = True
        play.steps += 1
        play.earned += reward
        if self.render_mode == "human":
            self.render()
        info = dict(zip(layout.info_keys, self._info.tolist(), strict=False))
        if lanes.costs:
            info[COSTS] = lanes.costs(lanes.states, self._info[None], _STEPPED)[0]
        return observation, reward, status == TERMINATED, status == TRUNCATED, info

    def action_masks(self) -> Flags:
        """Which choices are feasible now. With several action components, their masks end to end."""
        return self._lanes.masks()[0]

    def render(self) -> Any:
        last = (self._action, self._info) if self._play.stepped else None
        return modes.render(self.render_mode, self._lanes, 0, last)

    def close(self) -> None:
        modes.close(self.render_mode, self._lanes)

    def _check_time_limit(self) -> None:
        """`gym.make` keeps `max_episode_steps` from the env, and hands it to a wrapper."""
        for caller in callers_of(self):
            if isinstance(caller, gym.wrappers.TimeLimit):
                self._market.warn_if_unreached(caller._max_episode_steps)
