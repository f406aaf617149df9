"""Compiled lanes as a stable-baselines3 `VecEnv`."""

import copy
import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.core.env_base import FLEETS, warn_of_options
from spectrum_envs.core.fixed import FixedAttributes
from spectrum_envs.core.lanes import Lanes, Transition
from spectrum_envs.core.market import COSTS, Market
from spectrum_envs.core.render import modes

_SHARED = ("render_mode", "metadata", "market", "_market", "constraints", "observation_space", "action_space")


class _Episodes:
    """What `Monitor` reports, and `ep_rew_mean` is logged from. `VecMonitor` would sum it in float32."""

    def __init__(self, count: int) -> None:
        self._returns, self._starts = np.zeros(count), np.zeros(count, np.int64)
        self._steps, self._began = 0, time.time()

    def restart(self) -> None:
        self._returns[:], self._starts[:] = 0.0, self._steps

    def add(self, rewards: Floats) -> None:
        self._returns += rewards
        self._steps += 1

    def finish(self, lane: int) -> dict[str, float]:
        total, length = float(self._returns[lane]), self._steps - int(self._starts[lane])
        self._returns[lane], self._starts[lane] = 0.0, self._steps
        return {"r": total, "l": length, "t": time.time() - self._began}


class LanesVecEnv(FixedAttributes, VecEnv):
    """With `full_info=False` each lane's info holds only what learning needs, costs included, which is faster."""

    latest: Transition
    _fixed_remedy = FLEETS

    def __init__(
        self,
        market: Market,
        count: int,
        max_episode_steps: int,
        render_mode: str | None = None,
        full_info: bool = True,
        threads: int = 1,
    ) -> None:
        self.market = self._market = market
        self.lanes = Lanes(market, count, max_episode_steps, threads=threads)
        self.render_mode, self.metadata = modes.checked(render_mode), dict(modes.METADATA)
        self.constraints = tuple(metric.name for metric in market.layout.constraints)
        self._keys = market.layout.info_keys if full_info else ()
        self._episodes = _Episodes(self.lanes.count) if full_info else None
        super().__init__(count, market.layout.observation_space, copy.deepcopy(market.layout.action_space))
        self._fix_market(market)
        self._fix(num_envs=count, constraints=self.constraints, threads=threads)
        self._fix(max_episode_steps=max_episode_steps or None)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        return super().seed(None if seed is None else seeds.checked(seed))

    def reset(self) -> Observations:
        warn_of_options({key: None for options in self._options for key in options or ()})
        observations = self.lanes.reset(self._seeds)
        if self._episodes:
            self._episodes.restart()
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        self.latest = step = self.lanes.step(self._actions)
        infos: list[dict[str, Any]]
        if self._keys:
            keys = (*self._keys, "TimeLimit.truncated")
            infos = [dict(zip(keys, (*row, False), strict=False)) for row in step.info.tolist()]
        else:
            infos = [{} for _ in range(self.num_envs)]
        if step.costs is not None:
            for info, costs in zip(infos, step.costs, strict=True):
                info[COSTS] = costs
        dones = step.terminated | step.truncated
        if self._episodes:
            self._episodes.add(step.rewards)
        for lane in np.flatnonzero(dones).tolist() if step.boundaries else ():
            infos[lane]["terminal_observation"] = step.final_observations[lane]
            infos[lane]["TimeLimit.truncated"] = not step.terminated[lane]
            if self._episodes:
                infos[lane]["episode"] = self._episodes.finish(lane)
        return step.observations, step.rewards.astype(np.float32), dones, infos

    def lane_cells(self) -> Array:
        """The cell of a fleet that each lane is playing now, numbered from 0; 0 in any other market."""
        return self.lanes.lane_cells()

    def get_images(self) -> Sequence[Array | None]:
        return [modes.render("rgb_array", self.lanes, lane) for lane in range(self.num_envs)]

    def close(self) -> None:
        self.lanes.close()

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in _SHARED or (attr_name == "action_masks" and self._market.layout.mask_size > 0)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if not self.has_attr(attr_name):
            raise AttributeError(f"{self._market.env_id} has no attribute {attr_name!r}")
        if attr_name == "action_masks":
            return [lambda lane=lane: self.lanes.masks()[lane] for lane in self._get_indices(indices)]
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"cannot set {attr_name!r}: a market is immutable, so make a new env")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"{self._market.env_id} has no method {method_name!r}")
        masks = self.lanes.masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """`evaluate_policy` reads the true returns in `info["episode"]` only if it hears of a `Monitor`."""
        monitored = wrapper_class is Monitor and self._episodes is not None
        return [monitored for _ in self._get_indices(indices)]
