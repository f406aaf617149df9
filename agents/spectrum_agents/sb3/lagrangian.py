"""Constraints as prices, so that an unconstrained learner can respect them."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from spectrum_agents.kit.multipliers import PooledMultipliers
from spectrum_agents.learner import Task
from spectrum_agents.sb3.settings import DeepSettings
from spectrum_agents.vec_env import LanesVecEnv
from spectrum_envs.core.arrays import Array

_STEPS_PER_UPDATE = 16_384


class Lagrangian(VecEnvWrapper):
    """Subtracts multiplier x (cost - limit) from the reward, and moves each multiplier by dual ascent."""

    def __init__(self, env: LanesVecEnv, settings: DeepSettings) -> None:
        super().__init__(env)
        self._env, period = env, min(_STEPS_PER_UPDATE, settings.steps // 64)
        self.multipliers = PooledMultipliers(env.market.layout, settings.multiplier_rate, settings.limit_margin, period)

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        charges = self.multipliers.charges(rewards, self._env.latest.info)
        return observations, (rewards - charges).astype(np.float32), dones, infos


class CellLagrangian(VecEnvWrapper):
    """The same for a fleet, with multipliers of each cell's own, so that slack in one does not pay for another."""

    def __init__(self, env: LanesVecEnv, task: Task, settings: DeepSettings) -> None:
        super().__init__(env)
        self._env, self._period = env, min(_STEPS_PER_UPDATE, settings.steps // 256)
        self.multipliers = settings.cell_multipliers(task)
        self._played: list[tuple[Array, ...]] = []

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        cells = self._env.lane_cells()
        observations, rewards, dones, infos = self.venv.step_wait()
        costs = np.asarray(self._env.latest.costs)
        charges = self.multipliers.charges(costs, cells)
        self._played.append((rewards, costs, cells))
        if len(self._played) * self.num_envs >= self._period:
            self.multipliers.update(*map(np.concatenate, zip(*self._played, strict=True)))
            self._played.clear()
        return observations, (rewards - charges).astype(np.float32), dones, infos
