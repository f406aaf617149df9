"""The stable-baselines3 learners. Torch is imported only when one is used."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

from spectrum_agents.extras import require_rl
from spectrum_agents.kit.memory import MemoryOption
from spectrum_agents.learner import BuiltInTask, Snapshot
from spectrum_agents.sb3.lean import ppo
from spectrum_agents.sb3.settings import DeepSettings, lean_lacks, sized
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.market import Layout
from spectrum_envs.thermometer import ramp_counts

# Constructor arguments that we set ourselves, or that would write files.
_RESERVED = {"self", "policy", "env", "seed", "device", "tensorboard_log", "verbose", "_init_setup_model"}
_MOST_LOGITS = 512
_PPO = "stable_baselines3:PPO"


class DeepLearner(MemoryOption):
    deep = True

    def __init__(
        self, path: str, action_spaces: tuple[type[spaces.Space], ...], policy: str = "MlpPolicy", stock: bool = False
    ) -> None:
        """A `stock` learner takes the first face that fits, as `gym.make` would hand it over."""
        self._path, self._action_spaces, self.policy, self._stock = path, action_spaces, policy, stock

    @property
    def algorithm(self) -> Any:
        module, _, name = self._path.partition(":")
        require_rl(name)
        return getattr(importlib.import_module(module), name)

    def fits(self, layout: Layout) -> bool:
        return isinstance(layout.action_space, self._action_spaces)

    def preference(self, layout: Layout) -> float:
        """Hundreds of logits train slowly, and know nothing of their neighbours."""
        return -1.0 if layout.mask_size > _MOST_LOGITS and not self._stock else 0.0

    def parse(self, settings: Mapping[str, Any]) -> DeepSettings:
        own = {key: value for key, value in settings.items() if key in DeepSettings.model_fields}
        passed = own.pop("algorithm", {}) | {key: settings[key] for key in settings.keys() - own.keys() - {"algorithm"}}
        if own.get("lean") and self._path != _PPO:
            raise SpectrumError(f"lean=true is a setting of ppo: leave it out for {self._path.partition(':')[2]}")
        accepted = inspect.signature(self.algorithm.__init__).parameters.keys() - _RESERVED
        for key in passed.keys() - accepted:
            raise unknown("setting", key, sorted(accepted | DeepSettings.model_fields.keys()))
        parsed = sized(own, dict(sorted(passed.items())))
        if parsed.memory and not parsed.lean:
            remedy = "use ppo-memory, with lean=true"
            if own.get("lean"):
                remedy = f"leave out {', '.join(lean_lacks(parsed))}, which it lacks"
            raise SpectrumError(
                f"memory=true needs our NumPy PPO: {remedy}, "
                "or train a stable-baselines3 model behind spectrum_agents.wrappers.VecMemory"
            )
        return parsed

    def _learn(self, task: BuiltInTask, settings: DeepSettings, seed: int) -> Snapshot:
        if settings.lean:
            return ppo.learn(task, settings, seed)
        from spectrum_agents.sb3.training import learn

        return learn(self.algorithm, self.policy, task, settings, seed)

    def notes(self, layout: Layout, settings: DeepSettings) -> tuple[str, ...]:
        lacking = lean_lacks(settings) if self._path == _PPO and not self._stock else []
        if not lacking:
            return ()
        return (
            f"Trained by stable-baselines3's PPO, which uses no masks, since our NumPy PPO has no {', '.join(lacking)}."
            " To compare settings under one trainer, give all of them lean=false.",
        )

    def feature_parts(self, layout: Layout, settings: DeepSettings) -> list[int]:
        return ramp_counts(layout.levels, settings.thermometer, settings.ramps)

    def _agent(self, layout: Layout, settings: DeepSettings, weights: Mapping[str, Array]) -> Agent:
        from spectrum_agents.sb3.networks import restore

        return restore(self.algorithm.policy_aliases[self.policy], layout, settings, weights)


class MemoryPPO(DeepLearner):
    """PPO whose defaults suit markets that hide something."""

    def __init__(self, action_spaces: tuple[type[spaces.Space], ...]) -> None:
        super().__init__(_PPO, action_spaces)

    def preference(self, layout: Layout) -> float:
        """A Gaussian's mean can follow a belief along a scale of prices, where a softmax settles on a few of them."""
        return -1.0 if isinstance(layout.action_space, spaces.Discrete) else super().preference(layout)
