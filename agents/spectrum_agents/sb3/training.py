"""One stable-baselines3 training run, on one core."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch.distributions import Distribution

from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.learner import BuiltInTask, Snapshot
from spectrum_agents.sb3.flat_weights import flatten
from spectrum_agents.sb3.gaussian import NarrowingNoise, Restarts
from spectrum_agents.sb3.lagrangian import CellLagrangian, Lagrangian
from spectrum_agents.sb3.multi_choice import speed_up
from spectrum_agents.sb3.networks import policy_arguments
from spectrum_agents.sb3.settings import DeepSettings
from spectrum_agents.vec_env import LanesVecEnv
from spectrum_agents.wrappers import VecRewardCentring
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Observations
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.fleets.market import Fleet

_CENTRING_STEPS = 200


class _Staggered(VecEnvWrapper):
    """Lanes that start together see one stretch of a long episode at a time, and the network forgets the rest."""

    def __init__(self, env: VecEnv, lanes: Lanes, spread: int, seed: int) -> None:
        super().__init__(env)
        self._lanes, self._spread, self._seed = lanes, spread, seed

    def reset(self) -> Observations:
        space = batch_space(self.action_space, self.num_envs)
        space.seed(self._seed)
        self.venv.reset()
        starts = np.arange(self.num_envs) * self._spread // self.num_envs
        for step in range(self._spread):
            self._lanes.step(space.sample())
            if (starts == step).any():
                self._lanes.reset(chosen=starts == step)
        return self._lanes.observe()

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


class _Checkpointing(BaseCallback):
    def __init__(self, task: BuiltInTask) -> None:
        super().__init__()
        self._task, self._checkpoints = task, Checkpoints(task.steps)

    def _on_step(self) -> bool:
        if self._checkpoints.due(self.num_timesteps):
            with torch.random.fork_rng(devices=[]):  # Scoring builds a network, whose first weights are drawn.
                self._task.checkpoint(_snapshot(self.model))
        return True


class _FadingEntropy(BaseCallback):
    """Lets the entropy bonus fall to 0 with the learning rate: explore early, and commit by the end."""

    def __init__(self, start: float, steps: int) -> None:
        super().__init__()
        self._start, self._steps = start, steps

    def _on_step(self) -> bool:
        model: Any = self.model
        model.ent_coef = self._start * max(1 - self.num_timesteps / self._steps, 0.0)
        return True


@contextmanager
def _lean_torch() -> Iterator[None]:
    """More threads do not speed up networks this small, and would change the result."""
    threads, validating = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(validating)


def learn(algorithm: Any, policy: str, task: BuiltInTask, settings: DeepSettings, seed: int) -> Snapshot:
    lanes = task.make_bare_sb3(settings.lanes)
    with _lean_torch():
        model = _model(algorithm, policy, task, lanes, settings, seed)
        callbacks: list[BaseCallback] = [_Checkpointing(task)]
        if isinstance(model, OnPolicyAlgorithm) and model.ent_coef and settings.decay:
            callbacks.append(_FadingEntropy(model.ent_coef, settings.steps))
        gaussian = hasattr(model.policy, "log_std")
        if gaussian and settings.starts > 1:
            callbacks.append(Restarts(model.policy, lanes, settings.starts, settings.steps))
        if gaussian and settings.final_std:
            callbacks.append(NarrowingNoise(model.policy.log_std, settings.final_std, settings.steps))
        model.learn(settings.steps, callback=callbacks, log_interval=None)
    return _snapshot(model)


def _snapshot(model: Any) -> Snapshot:
    return Snapshot({name: values.numpy() for name, values in model.policy.state_dict().items()})


def _model(
    algorithm: Any, policy: str, task: BuiltInTask, lanes: LanesVecEnv, settings: DeepSettings, seed: int
) -> Any:
    layout, first_seed = task.layout, lane_seeds(seed, Purpose.TRAINING, 1)[0]
    env: VecEnv = lanes
    if settings.lagrangian and layout.constraints:
        by_cell = isinstance(lanes.market, Fleet) and not settings.pool_cells
        env = CellLagrangian(lanes, task, settings) if by_cell else Lagrangian(lanes, settings)
    if settings.stagger:
        env = _Staggered(env, lanes.lanes, settings.stagger, first_seed)
    if settings.centre_rewards:
        env = VecRewardCentring(env, window=_CENTRING_STEPS * lanes.num_envs)
    arguments = settings.algorithm | {"policy_kwargs": policy_arguments(layout, settings)}
    if settings.action_noise:
        size = len(layout.choices)
        arguments["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, settings.action_noise))
    try:
        if settings.normalize_rewards:
            # Clipping would cut rare large penalties short, and change what is optimal.
            gamma = float(settings.algorithm.get("gamma", 0.99))
            env = VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=gamma)
        model = algorithm(
            policy,
            env,
            learning_rate=lambda remaining: settings.learning_rate * (max(remaining, 0.0) if settings.decay else 1.0),
            seed=seed,
            device="cpu",
            **arguments,
        )
    except (AssertionError, TypeError, ValueError) as error:
        reason = " ".join(str(error).split())
        raise SpectrumError(f"stable-baselines3 refused the settings {settings.algorithm}: {reason}") from None
    speed_up(model.policy)
    if isinstance(model, OnPolicyAlgorithm):
        flatten(model.policy)
    model._update_info_buffer = lambda *_: None  # It would search every lane's info for statistics, at each step.
    model.set_logger(Logger(None, []))
    lanes.seed(first_seed)
    return model
