"""Constraints as prices, so that an unconstrained learner can respect them."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from spectrum_agents.vec_env import LanesVecEnv

_STEPS_PER_UPDATE = 16_384


class Lagrangian(VecEnvWrapper):
    """Subtracts multiplier x (cost - limit) from the reward, and moves each multiplier by dual ascent.

    A move is proportional to the relative excess and to the reward at stake per unit of cost, so one
    `rate` suits limits of 0.001 and of 0.5.
    """

    def __init__(self, env: LanesVecEnv, rate: float, margin: float) -> None:
        super().__init__(env)
        self._env, self._rate = env, rate
        layout = env.market.layout
        constraints = [metric for metric in layout.metrics if metric.limit is not None]
        # Costs and allowances are linear in a step's info, with a last column of ones.
        columns = {key: i for i, key in enumerate((*layout.info_keys, None))}
        self._costs, self._allowances = np.zeros((2, len(columns), len(constraints)))
        for i, metric in enumerate(constraints):
            self._costs[columns[metric.total], i] = metric.scale
            self._allowances[columns[metric.per], i] = (metric.limit or 0.0) * (1 - margin)
        self.multipliers = np.zeros(len(constraints))
        self._totals, self._stake = np.zeros(len(columns)), 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        info = np.column_stack([self._env.latest.info, np.ones(self.num_envs)])
        charges = info @ ((self._costs - self._allowances) @ self.multipliers)
        self._totals += info.sum(axis=0)
        self._stake += float(np.abs(rewards).sum())
        if self._totals[-1] >= _STEPS_PER_UPDATE:
            self._ascend()
        return observations, (rewards - charges).astype(np.float32), dones, infos

    def _ascend(self) -> None:
        costs, allowances = self._totals @ self._costs, self._totals @ self._allowances
        size = np.maximum(np.maximum(costs, allowances), 1.0)
        move = self._rate * (costs - allowances) / size * self._stake / (size * len(size))
        self.multipliers = np.maximum(self.multipliers + move, 0.0)
        self._totals[:], self._stake = 0.0, 0.0
