"""Gymnasium registration. Nothing here imports a market's dynamics, so it stays free of Numba."""

import importlib
import pkgutil
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from spectrum_envs.core.errors import unknown

if TYPE_CHECKING:
    from spectrum_envs.core.market import Market

NAMESPACE = "Spectrum"


def register(name: str, module: str, max_episode_steps: int | None) -> None:
    """Register `Spectrum/Name-vN` to the classes `NameEnv` and `NameVectorEnv` of `module`.

    `max_episode_steps` is None for a market whose kernel ends its own episodes.
    """
    stem = name.rpartition("-v")[0]
    gym.register(
        f"{NAMESPACE}/{name}",
        entry_point=f"{module}:{stem}Env",
        vector_entry_point=f"{module}:{stem}VectorEnv",
        max_episode_steps=max_episode_steps,
    )


def register_markets(package: str, path: Iterable[str]) -> None:
    """Import each market's folder, whose `__init__` calls `register`."""
    for folder in pkgutil.iter_modules(path):
        importlib.import_module(f"{package}.{folder.name}")


def env_ids() -> list[str]:
    """Every registered id, such as `Spectrum/SpotPricing-v0`."""
    return [spec.id for spec in gym.registry.values() if spec.namespace == NAMESPACE]


def market_type(env_id: str) -> type["Market"]:
    if env_id not in env_ids():
        raise unknown("environment", env_id, env_ids())
    env_type: Any = load_env_creator(str(gym.spec(env_id).entry_point))
    return env_type.market_type
