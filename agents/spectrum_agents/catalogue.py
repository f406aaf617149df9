"""The learners by name, and their default settings."""

import functools
import tomllib
from importlib import resources
from typing import Any

from gymnasium import spaces

from spectrum_agents.deep_q_learner import DeepQ
from spectrum_agents.fit_and_solve.learner import FitAndSolve
from spectrum_agents.learner import Learner
from spectrum_agents.model_based import ModelBased
from spectrum_agents.q_learning.learner import PaperQLearning, QLearning
from spectrum_agents.sb3.learner import DeepLearner, MemoryPPO
from spectrum_agents.search.constant import Constant
from spectrum_agents.search.policy_search import PolicySearch

_DISCRETE = (spaces.Discrete, spaces.MultiDiscrete)
_ANY = (*_DISCRETE, spaces.Box)

LEARNERS: dict[str, Learner] = {
    "constant": Constant(),
    "policy-search": PolicySearch(),
    "q-learning": QLearning(),
    "q-learning-paper": PaperQLearning(),
    "model-based": ModelBased(),
    "fit-and-solve": FitAndSolve(),
    "ppo": DeepLearner("stable_baselines3:PPO", _ANY),
    "ppo-memory": MemoryPPO(_ANY),
    "ppo-default": DeepLearner("stable_baselines3:PPO", _ANY, stock=True),
    "maskable-ppo": DeepLearner("sb3_contrib:MaskablePPO", _DISCRETE),
    "recurrent-ppo": DeepLearner("sb3_contrib:RecurrentPPO", _ANY, policy="MlpLstmPolicy"),
    "a2c": DeepLearner("stable_baselines3:A2C", _ANY),
    "deep-q": DeepQ(),
    "dqn": DeepLearner("stable_baselines3:DQN", (spaces.Discrete,)),
    "sac": DeepLearner("stable_baselines3:SAC", (spaces.Box,)),
    "td3": DeepLearner("stable_baselines3:TD3", (spaces.Box,)),
}


@functools.cache
def default_settings() -> dict[str, dict[str, Any]]:
    return tomllib.loads(resources.files("spectrum_agents").joinpath("settings.toml").read_text("utf-8"))
