"""Wrappers for stable-baselines3's vector envs, which need the extra `[rl]`.

`evaluate` scores a model that was trained behind them as it is, live or from its zip.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from spectrum_envs.box_actions import BoxCode
from spectrum_envs.core.arrays import Array, Observations
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.memory import SPANS
from spectrum_envs.shaping import MARGIN, PERIOD, RATE, WINDOW, RunningMean
from spectrum_envs.stacking import (
    ACTIONS,
    MULTIPLIERS,
    OBSERVATIONS,
    REWARDS,
    Priced,
    Recalling,
    Stacked,
    steps_of_first,
    unsuitable,
)
from spectrum_envs.thermometer import RAMPS, THERMOMETER, Code

__all__ = ["VecBoxActions", "VecLagrangian", "VecMemory", "VecRewardCentring", "VecThermometer"]


class _Wrapper(Stacked, VecEnvWrapper):
    """Changes nothing."""

    venv: Any

    def reset(self) -> VecEnvObs:
        self._look_above()
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()

    def _meet(self, callers: Sequence[Any]) -> None:
        """Order matters only to an off-policy algorithm, which fills its replay buffer from beneath `VecNormalize`."""
        super()._meet(callers)
        model = callers[-1] if callers else None
        if not isinstance(model, OffPolicyAlgorithm) or self._changes not in (OBSERVATIONS, REWARDS):
            return
        beneath = unwrap_vec_normalize(self.venv)
        if beneath is not None and beneath is model.get_vec_normalize_env():
            ours = type(self).__name__
            raise SpectrumError(
                f"{type(model).__name__} learns from the {self._changes} that VecNormalize is given, and so never from "
                f"those of {ours} above it: apply VecNormalize last, as in VecNormalize({ours}(env))"
            )


class VecMemory(Recalling, _Wrapper):
    """`spectrum_envs.wrappers.Memory` for stable-baselines3. Put `VecNormalize` above it, to standardise the means.

    Args:
        venv: an env from `make_sb3_env`, or any `VecEnv` of Spectrum envs.
        spans: about how many of the latest steps each mean is over.
    """

    def __init__(self, venv: VecEnv, spans: Sequence[int] = SPANS) -> None:
        self._remember(_market(venv), venv.unwrapped, venv.observation_space, venv.action_space, spans)
        if (within := unwrap_vec_normalize(venv)) and (within.norm_obs or within.norm_reward):
            raise SpectrumError(
                "VecMemory must be shown the market's own observations and rewards, which VecNormalize changes: "
                "apply VecNormalize last, as in VecNormalize(VecMemory(env))"
            )
        super().__init__(venv, self._recall.space)

    def reset(self) -> Observations:
        observations: Any = super().reset()
        self._recall.clear(self.num_envs)
        return self._recall(observations)

    def step_async(self, actions: Array) -> None:
        self._actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        finals = {lane: (infos[lane], "terminal_observation") for lane in dones.nonzero()[0]}
        self._note_lanes(self._actions, rewards, observations, finals)
        return self._recall(observations), rewards, dones, infos


class VecThermometer(_Wrapper):
    """`spectrum_envs.wrappers.Thermometer` for stable-baselines3.

    Args:
        venv: an env from `make_sb3_env`, or any `VecEnv` of Spectrum envs.
        thermometer: the most inputs for a feature with finitely many values.
        ramps: the inputs for a continuous feature. The built-in `ppo` and `a2c` use 4.
    """

    _changes = OBSERVATIONS

    def __init__(self, venv: VecEnv, thermometer: int = THERMOMETER, ramps: int = RAMPS) -> None:
        self.encode = Code.of(_market(venv), venv.observation_space, thermometer, ramps)
        space, within = self.encode.space, unwrap_vec_normalize(venv)
        if within and within.norm_obs:
            warnings.warn(
                "VecThermometer codes features from 0 to 1, and loses all that VecNormalize has moved outside that "
                "range: apply VecNormalize last, as in VecNormalize(VecThermometer(env))",
                stacklevel=2,
            )
            space = spaces.Box(space.low, space.high)  # The record would say that the features were raw.
        super().__init__(venv, space)
        self._fix(thermometer=thermometer, ramps=ramps)

    def reset(self) -> Observations:
        return self.encode(super().reset())  # type: ignore[arg-type]

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for lane in dones.nonzero()[0]:
            infos[lane]["terminal_observation"] = self.encode(infos[lane]["terminal_observation"])
        return self.encode(observations), rewards, dones, infos


class VecRewardCentring(_Wrapper):
    """`spectrum_envs.wrappers.RewardCentring` for stable-baselines3. The lanes share one mean.

    Args:
        venv: an env from `make_sb3_env`, or any `VecEnv` of Spectrum envs.
        window: about how many of the latest steps the mean is over, counting every lane. It is at least 200 a lane.
    """

    _changes = REWARDS

    def __init__(self, venv: VecEnv, window: int = WINDOW) -> None:
        _market(venv)
        self._mean = RunningMean(venv.num_envs, window)
        super().__init__(venv)
        self._fix(window=window)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, rewards - np.float32(self._mean.updated(float(rewards.mean()))), dones, infos


class VecLagrangian(Priced, _Wrapper):
    """`spectrum_envs.wrappers.Lagrangian` for stable-baselines3. The lanes share the `multipliers`.

    Read or assign them as an attribute of the whole stack of wrappers, or with its `get_attr` and `set_attr`.

    Args:
        venv: an env from `make_sb3_env`, or any `VecEnv` of Spectrum envs.
        rate: the step size of the multipliers.
        margin: the share by which negative costs are cut, so as to train against tighter limits.
        period: the steps between moves of the multipliers, counting every lane.
    """

    def __init__(self, venv: VecEnv, rate: float = RATE, margin: float = MARGIN, period: int = PERIOD) -> None:
        self._price(len(_market(venv).layout.constraints), rate, margin, period)
        super().__init__(venv)

    def reset(self) -> VecEnvObs:
        observations = super().reset()
        if self.venv.has_attr("_play"):
            self._steps_at_reset = steps_of_first(self.venv)
        return observations

    def has_attr(self, attr_name: str) -> bool:
        return attr_name == MULTIPLIERS or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        self._look_above()  # Each wrapper asks for the render mode as it is made.
        if attr_name != MULTIPLIERS:
            return super().get_attr(attr_name, indices)
        return [self.multipliers for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name != MULTIPLIERS:
            super().set_attr(attr_name, value, indices)
        elif set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise SpectrumError(f"all lanes share the multipliers: leave out indices={indices}")
        else:
            self.multipliers = value

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        if len(self.multipliers):
            self._check_first_step(self.venv)
            charges = self._ascent.charges(rewards, np.array([self._costs_in(info) for info in infos]))
            rewards = (rewards - charges).astype(np.float32)
        return observations, rewards, dones, infos


class VecBoxActions(_Wrapper):
    """`spectrum_envs.wrappers.BoxActions` for stable-baselines3.

    Args:
        venv: an env from `make_sb3_env`, or any `VecEnv` of Spectrum envs, with discrete actions.
    """

    _changes = ACTIONS

    def __init__(self, venv: VecEnv) -> None:
        self.decode = BoxCode(_market(venv), venv.action_space)
        super().__init__(venv, action_space=self.decode.space)

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(self.decode(actions, self.venv.env_method("action_masks")))


def _market(venv: Any) -> Any:
    if not isinstance(venv, VecEnv) or not venv.has_attr("_market"):
        raise unsuitable(venv, "make_sb3_env")
    return venv.get_attr("_market", 0)[0]
