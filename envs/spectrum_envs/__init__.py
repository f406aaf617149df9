"""Gymnasium environments for secondary-spectrum markets. Importing the package registers their ids."""

from spectrum_envs.core.agent import Agent
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.registry import env_ids, register_markets

__all__ = ["Agent", "SpectrumError", "env_ids"]

register_markets(__name__, __path__)
