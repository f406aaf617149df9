"""Gymnasium wrappers for learning with other libraries. `evaluate` scores a model trained behind them as it is."""

from collections.abc import Sequence
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from spectrum_envs.box_actions import BoxCode
from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.env_base import OF_SINGLE_ENVS, market_of
from spectrum_envs.memory import SPANS
from spectrum_envs.shaping import MARGIN, PERIOD, RATE, WINDOW, RunningMean
from spectrum_envs.stacking import ACTIONS, REWARDS, Priced, Recalling, Stacked, steps_of_first, unsuitable
from spectrum_envs.thermometer import RAMPS, THERMOMETER, Code

__all__ = [
    "BoxActions",
    "Lagrangian",
    "Memory",
    "RewardCentring",
    "Thermometer",
    "UniformInfo",
    "VectorBoxActions",
    "VectorLagrangian",
    "VectorMemory",
    "VectorRewardCentring",
    "VectorThermometer",
]

_Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]
_VectorStep = tuple[Any, Any, Any, Any, dict[str, Any]]


class _Wrapper(Stacked, gym.Wrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env, **arguments: Any) -> None:
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self._fix(**arguments)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._look_above()
        return super().reset(seed=seed, options=options)


class _Shaping(_Wrapper):
    """Leaves out a step that only resets, as one does under Gymnasium's `Autoreset`."""

    def __init__(self, env: gym.Env, **arguments: Any) -> None:
        super().__init__(env, **arguments)
        self._play = env.unwrapped._play  # type: ignore[attr-defined]

    def step(self, action: Any) -> _Step:
        before = self._play.steps
        observation, reward, terminated, truncated, info = self.env.step(action)
        if steps := self._play.steps - before:
            reward = float(reward) - self._deduction(float(reward), info, steps)
        return observation, reward, terminated, truncated, info

    def _deduction(self, reward: float, info: dict[str, Any], steps: int) -> float:
        """`steps` are those that the market took."""
        raise NotImplementedError


class Memory(Recalling, _Wrapper):
    """Adds the last action, the last reward and running means to the observation, for markets that hide something.

    The means are of each feature, of what a step earned, and of each action component times that. All the added
    features lie in [0, 1] and begin each episode at 0, and `feature_names` names them. Apply this before any wrapper
    that changes observations, actions or rewards. `behind(agent)` makes an `Agent` of your own ready to be scored.

    Args:
        env: an env from `gym.make`.
        spans: about how many of the latest steps each mean is over. Up to 8 numbers, each from 2 to 1,000,000.
    """

    def __init__(self, env: gym.Env, spans: Sequence[int] = SPANS) -> None:
        self._remember(_market(env), env.unwrapped, env.observation_space, env.action_space, spans)
        super().__init__(env, spans=self._recall.spans)
        self.observation_space = self._recall.space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        self._recall.clear(1)
        return self._recall(observation[None])[0], info

    def step(self, action: Any) -> _Step:
        before = self._base._play.steps
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._base._play.steps == before:  # It only reset, as under Gymnasium's `Autoreset`.
            self._recall.clear(1)
        else:
            self._note([action], [reward], observation[None])
        return self._recall(observation[None])[0], reward, terminated, truncated, info


class Thermometer(_Wrapper, gym.ObservationWrapper):
    """Spreads each feature over inputs that rise from -1 to 1 one after another. `encode(observations)` is the code.

    Args:
        env: an env from `gym.make`.
        thermometer: the most inputs for a feature with k values, which otherwise gets k - 1. From 1 to 1,024.
        ramps: the inputs for a continuous feature, from 1 to 1,024. The built-in `ppo` and `a2c` use 4.
    """

    def __init__(self, env: gym.Env, thermometer: int = THERMOMETER, ramps: int = RAMPS) -> None:
        self.encode = Code.of(_market(env), env.observation_space, thermometer, ramps)
        super().__init__(env, thermometer=int(thermometer), ramps=int(ramps))
        self.observation_space = self.encode.space

    def observation(self, observation: Observations) -> Observations:
        return self.encode(observation)


class RewardCentring(_Shaping):
    """Subtracts the running mean from each reward, which changes no ranking of policies by mean reward a step.

    Without it, values at a discount near 1 are mostly one large constant, which hides their differences from a critic.

    Args:
        env: an env from `gym.make`.
        window: about how many of the latest steps the mean is over. It is at least 200.
    """

    _changes = REWARDS

    def __init__(self, env: gym.Env, window: int = WINDOW) -> None:
        _market(env)
        self._mean = RunningMean(1, window)
        super().__init__(env, window=int(window))

    def _deduction(self, reward: float, info: dict[str, Any], steps: int) -> float:
        return self._mean.updated(reward)


class Lagrangian(Priced, _Shaping):
    """Subtracts `multipliers @ info["costs"]` from each reward, and moves the multipliers by dual ascent.

    `multipliers` has an entry for each of `env.unwrapped.constraints`, starts at 0, and is shared by a fleet's cells.
    To resume training, assign those that you saved. On a market with no constraints nothing changes. Apply it before
    other wrappers of the reward, and before one that repeats an action.

    Args:
        env: an env from `gym.make`.
        rate: the step size of the multipliers, relative to the reward at stake per unit of cost.
        margin: the share by which negative costs are cut, so as to train against tighter limits.
        period: the steps between moves of the multipliers.
    """

    def __init__(self, env: gym.Env, rate: float = RATE, margin: float = MARGIN, period: int = PERIOD) -> None:
        self._price(len(_market(env).layout.constraints), rate, margin, period)
        super().__init__(env, rate=float(rate), margin=float(margin), period=int(period))

    def _deduction(self, reward: float, info: dict[str, Any], steps: int) -> float:
        if not len(self.multipliers):
            return 0.0
        self._require_one_step(steps)
        return float(self._ascent.charges(np.array([reward]), self._costs_in(info)[None])[0])


class BoxActions(_Wrapper, gym.ActionWrapper):
    """Gives a discrete face `Box` actions, with a number in [-1, 1] for each component.

    The choices that the mask allows share that range equally and in order, so no action is infeasible.
    `decode(actions, masks)` gives the discrete action, for one or for a batch.

    Args:
        env: an env from `gym.make`, with `Discrete` or `MultiDiscrete` actions.
    """

    _changes = ACTIONS

    def __init__(self, env: gym.Env) -> None:
        self.decode = BoxCode(_market(env), env.action_space)
        super().__init__(env)
        self.action_space = self.decode.space

    def action(self, action: Floats) -> Any:
        return self.decode(action, self.get_wrapper_attr("action_masks")())[()]


class UniformInfo(_Wrapper):
    """A reset reports the `info` keys of a step, all 0, as Minari needs.

    Args:
        env: an env from `gym.make`.
        masks: whether `reset` and `step` also report `action_mask`.
    """

    def __init__(self, env: gym.Env, masks: bool = False) -> None:
        self._layout, self._masks = _market(env).layout, masks
        super().__init__(env, masks=bool(masks))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._filled(info)

    def step(self, action: Any) -> _Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._filled(info)

    def _filled(self, info: dict[str, Any]) -> dict[str, Any]:
        blank: dict[str, Any] = dict.fromkeys(self._layout.info_keys, 0.0)
        if self._layout.constraints:
            blank["costs"] = np.zeros(len(self._layout.constraints))
        mask = {"action_mask": self.get_wrapper_attr("action_masks")()} if self._masks else {}
        return blank | info | mask


class _VectorWrapper(Stacked, VectorWrapper):
    """Passes on the masks and the autoreset mode, as Gymnasium's does not."""

    def __init__(self, env: VectorEnv, **arguments: Any) -> None:
        self._market = _vector_market(env)
        super().__init__(env)
        self.autoreset_mode: AutoresetMode = env.metadata["autoreset_mode"]
        self._fix(autoreset_mode=self.autoreset_mode, **arguments)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        self._look_above()
        return self.env.reset(seed=seed, options=options)

    def action_masks(self) -> Flags:
        lanes: Any = self.env.unwrapped
        return np.array(lanes.call("action_masks")) if isinstance(lanes, OF_SINGLE_ENVS) else lanes.action_masks()


class _VectorShaping(_VectorWrapper):
    """Leaves out the steps in which a lane only resets."""

    def __init__(self, env: VectorEnv, **arguments: Any) -> None:
        super().__init__(env, **arguments)
        self._playing = np.ones(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        chosen = (options or {}).get("reset_mask")
        result = super().reset(seed=seed, options=options)
        self._playing |= True if chosen is None else chosen
        return result

    def step(self, actions: Any) -> _VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if self._playing.any():
            rewards = rewards.copy()
            rewards[self._playing] -= self._deduction(rewards[self._playing], info)
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._playing = ~(terminated | truncated)
        return observations, rewards, terminated, truncated, info

    def _deduction(self, rewards: Floats, info: dict[str, Any]) -> Floats | float:
        raise NotImplementedError


class VectorMemory(Recalling, _VectorWrapper):
    """`Memory` for many lanes, each with its own, in any autoreset mode.

    Args:
        env: an env from `gym.make_vec`.
        spans: about how many of the latest steps each mean is over.
    """

    def __init__(self, env: VectorEnv, spans: Sequence[int] = SPANS) -> None:
        super().__init__(env)
        self._remember(self._market, env.unwrapped, env.single_observation_space, env.single_action_space, spans)
        self._recall.clear(env.num_envs)
        self._ended = np.zeros(env.num_envs, bool)
        self.single_observation_space = self._recall.space
        self.observation_space = batch_space(self._recall.space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")
        observations, info = super().reset(seed=seed, options=options)
        chosen = np.ones(self.num_envs, bool) if mask is None else np.asarray(mask)
        self._recall.forget(chosen)
        self._ended &= ~chosen
        return self._recall(observations), info

    def step(self, actions: Any) -> _VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | truncated
        finals = _final_places(info, ended) if self.autoreset_mode is AutoresetMode.SAME_STEP else {}
        self._note_lanes(actions, rewards, observations, finals)
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            self._recall.forget(self._ended)  # They spent this step on a reset.
            self._ended = ended
        return self._recall(observations), rewards, terminated, truncated, info


class VectorThermometer(_VectorWrapper):
    """`Thermometer` for many lanes, in any autoreset mode.

    Args:
        env: an env from `gym.make_vec`.
        thermometer: the most inputs for a feature with finitely many values.
        ramps: the inputs for a continuous feature.
    """

    def __init__(self, env: VectorEnv, thermometer: int = THERMOMETER, ramps: int = RAMPS) -> None:
        super().__init__(env, thermometer=thermometer, ramps=ramps)
        self.encode = Code.of(self._market, env.single_observation_space, thermometer, ramps)
        self.single_observation_space = self.encode.space
        self.observation_space = batch_space(self.encode.space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        observations, info = super().reset(seed=seed, options=options)
        return self.encode(observations), info

    def step(self, actions: Any) -> _VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            for holder, key in _final_places(info, terminated | truncated).values():
                holder[key] = self.encode(holder[key])
        return self.encode(observations), rewards, terminated, truncated, info


class VectorRewardCentring(_VectorShaping):
    """`RewardCentring` for many lanes, which share one mean, in any autoreset mode.

    Args:
        env: an env from `gym.make_vec`.
        window: about how many of the latest steps the mean is over, counting every lane. It is at least 200 a lane.
    """

    _changes = REWARDS

    def __init__(self, env: VectorEnv, window: int = WINDOW) -> None:
        super().__init__(env, window=window)
        self._mean = RunningMean(env.num_envs, window)

    def _deduction(self, rewards: Floats, info: dict[str, Any]) -> float:
        return self._mean.updated(float(rewards.mean()))


class VectorLagrangian(Priced, _VectorShaping):
    """`Lagrangian` for many lanes, which share the `multipliers`, in any autoreset mode.

    Args:
        env: an env from `gym.make_vec`.
        rate: the step size of the multipliers.
        margin: the share by which negative costs are cut.
        period: the steps between moves of the multipliers, counting every lane.
    """

    def __init__(self, env: VectorEnv, rate: float = RATE, margin: float = MARGIN, period: int = PERIOD) -> None:
        super().__init__(env)
        self._price(len(self._market.layout.constraints), rate, margin, period)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        result = super().reset(seed=seed, options=options)
        if isinstance(self.unwrapped, OF_SINGLE_ENVS):
            self._steps_at_reset = steps_of_first(self.unwrapped)
        return result

    def _deduction(self, rewards: Floats, info: dict[str, Any]) -> Floats | float:
        if not len(self.multipliers):
            return 0.0
        self._check_first_step(self.unwrapped)
        if "final_info" not in info:
            costs = self._costs_in(info)
        else:  # Where every lane has ended, Gymnasium's own vector envs report costs only there.
            costs = np.where(info["_final_info"][:, None], self._costs_in(info["final_info"]), info.get("costs", 0.0))
        return self._ascent.charges(rewards, costs[self._playing])


class VectorBoxActions(_VectorWrapper):
    """`BoxActions` for many lanes, in any autoreset mode.

    Args:
        env: an env from `gym.make_vec`, with `Discrete` or `MultiDiscrete` actions.
    """

    _changes = ACTIONS

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.decode = BoxCode(self._market, env.single_action_space)
        self.single_action_space = self.decode.space
        self.action_space = batch_space(self.decode.space, env.num_envs)

    def step(self, actions: Any) -> _VectorStep:
        return self.env.step(self.decode(actions, self.action_masks()))


def _final_places(info: Any, ended: Flags) -> dict[int, tuple[Any, Any]]:
    """For each lane that a same-step reset followed, the container and the key of its last observation."""
    lanes = np.flatnonzero(ended).tolist()
    if isinstance(info, list):  # From Gymnasium's `DictInfoToList`.
        return {lane: (info[lane], "final_obs") for lane in lanes}
    return {lane: (info["final_obs"], lane) for lane in lanes}


def _market(env: Any) -> Any:
    market = market_of(env) if isinstance(env, gym.Env) else None
    if market is None:
        raise unsuitable(env, "gym.make")
    return market


def _vector_market(env: Any) -> Any:
    market = market_of(env) if isinstance(env, VectorEnv) else None
    if market is None:
        raise unsuitable(env, "gym.make_vec")
    return market
