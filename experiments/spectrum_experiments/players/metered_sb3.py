"""The stable-baselines3 envs of a task. Importing it imports torch."""

from typing import Any

from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from spectrum_agents.vec_env import LanesVecEnv
from spectrum_envs.core.arrays import Observations
from spectrum_experiments.players.meter import FaceArguments, Meter, WatchedMarket


class CountedVecEnv(LanesVecEnv):
    _meter: Meter
    _face: FaceArguments

    def step_wait(self) -> VecEnvStepReturn:
        self._meter.charge(self.num_envs, self._face)
        return super().step_wait()


class MeteredVecEnv(CountedVecEnv):
    """It also plays only training episodes, whatever its seeds."""

    _seeds: list[int | None]
    market: Any = WatchedMarket()

    def reset(self) -> Observations:
        self._seeds = [self._meter.lane_seed(seed, self.lanes.started) for seed in self._seeds]
        return super().reset()
