"""The stable-baselines3 learners. Torch is imported only when one is used."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from gymnasium import spaces
from pydantic import Field

from spectrum_agents.extras import require_rl
from spectrum_agents.learner import Learner, Progress, Settings, Training
from spectrum_envs import Agent
from spectrum_envs.core.arguments import NonNegative, Positive
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.market import Layout, Market

# Constructor arguments that we set ourselves, or that would write files.
_RESERVED = {"self", "policy", "env", "seed", "device", "tensorboard_log", "verbose", "_init_setup_model"}


class DeepSettings(Settings):
    lanes: Annotated[int, Field(ge=1, le=65_536)] = 256
    stagger: Annotated[int, Field(ge=0, le=10**6)] = 0
    """Spread the lanes over this many steps of a long episode first, by random play that is not learned from."""
    learning_rate: Positive = 0.001
    """Falls linearly to 0 over the run."""
    hidden: Annotated[tuple[Annotated[int, Field(ge=1, le=4096)], ...], Field(max_length=8)] = (64, 64)
    activation: Literal["tanh", "relu"] = "tanh"
    thermometer: Annotated[int, Field(ge=1, le=1024)] = 32
    """The most ramps that a feature with finitely many values is spread over."""
    ramps: Annotated[int, Field(ge=1, le=1024)] = 1
    """The ramps that a continuous feature is spread over."""
    normalize_rewards: bool = True
    action_noise: NonNegative = 0.0
    """The deviation of Gaussian exploration noise, for TD3."""
    lagrangian: bool = True
    """Price the market's constraints into the reward, if it has any."""
    multiplier_rate: Positive = 0.05
    limit_margin: Annotated[float, Field(ge=0, lt=1)] = 0.02
    """Train against limits that are tighter by this share."""
    algorithm: dict[str, Any] = Field(default_factory=dict)
    """Every other setting: passed to the algorithm's constructor."""


class DeepLearner(Learner):
    deep = True

    def __init__(self, path: str, action_spaces: tuple[type[spaces.Space], ...], policy: str = "MlpPolicy"):
        self._path, self._action_spaces, self.policy = path, action_spaces, policy

    @property
    def algorithm(self) -> Any:
        module, _, name = self._path.partition(":")
        require_rl(name)
        return getattr(importlib.import_module(module), name)

    def fits(self, layout: Layout) -> bool:
        return isinstance(layout.action_space, self._action_spaces)

    def parse(self, settings: Mapping[str, Any]) -> DeepSettings:
        own = {key: value for key, value in settings.items() if key in DeepSettings.model_fields}
        passed = own.pop("algorithm", {}) | {key: settings[key] for key in settings.keys() - own.keys() - {"algorithm"}}
        accepted = inspect.signature(self.algorithm.__init__).parameters.keys() - _RESERVED
        for key in passed.keys() - accepted:
            raise unknown("setting", key, sorted(accepted | DeepSettings.model_fields.keys()))
        return DeepSettings.parse(own | {"algorithm": dict(sorted(passed.items()))})

    def train(self, market: Market, limit: int, settings: DeepSettings, seed: int, progress: Progress) -> Training:
        from spectrum_agents.sb3_training import train

        return train(self, market, limit, settings, seed, progress)

    def agent(self, layout: Layout, settings: DeepSettings, weights: Mapping[str, Array]) -> Agent:
        from spectrum_agents.networks import restore

        return restore(self, layout, settings, weights)
