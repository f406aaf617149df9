"""A stable-baselines3 policy's most likely action.

That needs only a forward pass. At the few lanes of a scoring run, `predict` spends most of its time on distribution
objects and on torch's overhead, so the libraries' own kinds of policy are run layer by layer in NumPy.
"""

import copy
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from sb3_contrib.tqc.policies import TQCPolicy
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from spectrum_agents.learner import diverged
from spectrum_agents.sb3.best_choice import BestChoice
from spectrum_agents.sb3.multi_choice import MultiChoice, speed_up
from spectrum_envs import Agent
from spectrum_envs.core.arrays import Array, Flags, Observations

Layer = Callable[[Array], Array]

_BATCH = 4096
_ACTOR_CRITICS = (ActorCriticPolicy, MaskableActorCriticPolicy, RecurrentActorCriticPolicy)
_LIBRARIES = ("stable_baselines3.", "sb3_contrib.")


class NetworkAgent(Agent):
    """Plays the policy as it is now, with the masks or recurrent state that it expects."""

    def __init__(self, policy: BasePolicy, normalize: Callable[[Observations], Any] | None = None) -> None:
        self.policy, self._normalize = policy, normalize
        self.stationary = not isinstance(policy, RecurrentActorCriticPolicy)
        self._masked = isinstance(policy, MaskableActorCriticPolicy)
        self._state: tuple[Array, ...] | None = None
        space: Any = policy.action_space
        self._best = None if isinstance(space, spaces.Box) else BestChoice(space)
        actor = _actor(policy)
        if not all(np.isfinite(weights).all() for weights in _weights(policy, actor)):
            raise diverged("the network's weights are not finite")
        self._layers = [layer for module in actor for layer in _layers(module)]
        if not self._layers and isinstance(space, spaces.MultiDiscrete):
            self.policy = copy.copy(policy)
            speed_up(self.policy)
        policy.set_training_mode(False)

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self._state = None
        for layer in self._layers:
            if isinstance(layer, _Lstm):
                layer.state = None

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        if self._normalize:
            observations = self._normalize(observations)
            if np.isnan(observations).any():
                raise diverged("the statistics of VecNormalize hold NaN")
        masks = masks if self._masked else None
        if not self.stationary or len(observations) <= _BATCH:
            return self._act(observations, masks)
        parts = [slice(first, first + _BATCH) for first in range(0, len(observations), _BATCH)]
        return np.concatenate([self._act(observations[p], None if masks is None else masks[p]) for p in parts])

    def _act(self, observations: Observations, masks: Flags | None) -> Array:
        if not self._layers:
            extras: dict[str, Any] = {"action_masks": masks} if self._masked else {}
            extras |= {} if self.stationary else {"state": self._state}
            actions, self._state = self.policy.predict(observations, deterministic=True, **extras)
            return actions
        values: Array = np.asarray(observations, np.float32)
        for layer in self._layers:
            values = layer(values)
        if np.isnan(values).any():
            raise diverged("the network's outputs hold NaN")
        return self._best(values, masks) if self._best else values.clip(-1, 1)


def _actor(policy: Any) -> list[nn.Module]:
    """The modules that lead from observations to actions or to scores of choices. Empty if only `predict` can tell."""
    kind = type(policy)
    if _altered(policy) or not all(w.dtype == torch.float32 and w.is_cpu for w in policy.parameters()):
        return []
    if kind in _ACTOR_CRITICS:
        distribution, trunk = type(policy.action_dist), policy.mlp_extractor
        known = distribution is MultiChoice or distribution.__module__.startswith(_LIBRARIES)
        if not known or policy.squash_output or type(trunk) is not MlpExtractor or _altered(trunk):
            return []
        memory = [policy.lstm_actor] if kind is RecurrentActorCriticPolicy else []
        if any(type(lstm) is not nn.LSTM or not lstm.bias or lstm.proj_size or lstm.bidirectional for lstm in memory):
            return []
        return [policy.pi_features_extractor, *memory, trunk.policy_net, policy.action_net]
    if kind not in (DQNPolicy, SACPolicy, TQCPolicy, TD3Policy):
        return []
    actor = policy.q_net if kind is DQNPolicy else policy.actor
    if not type(actor).__module__.startswith(_LIBRARIES) or _altered(actor):
        return []
    if kind in (SACPolicy, TQCPolicy):
        return [actor.features_extractor, actor.latent_pi, actor.mu, nn.Tanh()]
    return [actor.features_extractor, actor.q_net if kind is DQNPolicy else actor.mu]


def _weights(policy: BasePolicy, actor: list[nn.Module]) -> Iterator[Array]:
    """The actor's where that is known, and otherwise all. An SBX policy keeps its own in Flax's train states."""
    for module in actor or [policy]:
        yield from (weights.detach().cpu().double().numpy() for weights in module.parameters())
    for part in vars(policy).values():
        if hasattr(part, "apply_fn"):
            yield from sys.modules["jax"].tree_util.tree_leaves(part.params)


def _altered(module: nn.Module) -> bool:
    """Whether it has a hook, or a method of its own in place of its class's."""
    replaced = any(callable(value) and callable(getattr(type(module), name, 0)) for name, value in vars(module).items())
    return replaced or bool(module._forward_hooks or module._forward_pre_hooks)


def _layers(module: Any) -> Iterator[Layer]:
    kind = None if _altered(module) else type(module)
    if kind is nn.Sequential:
        for part in module:
            yield from _layers(part)
    elif kind is nn.Linear and module.bias is not None:
        yield _Linear(module.weight, module.bias)
    elif kind is nn.Tanh:
        yield np.tanh
    elif kind is nn.ReLU:
        yield _relu
    elif type(module) is nn.LSTM:
        yield from (_Lstm(*weights) for weights in module.all_weights)
    elif kind is not FlattenExtractor:
        yield _InTorch(module)


def _relu(inputs: Array) -> Array:
    return np.maximum(inputs, 0)


class _Linear:
    def __init__(self, weight: torch.Tensor, bias: torch.Tensor) -> None:
        self._weight, self._bias = weight.detach().numpy().T.copy(), bias.detach().numpy().copy()

    def __call__(self, inputs: Array) -> Array:
        outputs = np.dot(inputs, self._weight)
        outputs += self._bias
        return outputs


class _Lstm:
    """One layer. Its three sigmoids are computed with the cell's tanh, as sigmoid(x) = (1 + tanh(x / 2)) / 2."""

    def __init__(self, of_inputs: torch.Tensor, of_hidden: torch.Tensor, *biases: torch.Tensor) -> None:
        self._size = of_hidden.shape[1]
        admit, keep, news, show = torch.column_stack([of_inputs, of_hidden, biases[0] + biases[1]]).detach().chunk(4)
        self._weights = torch.cat([admit / 2, keep / 2, show / 2, news]).numpy()
        self.state: tuple[Array, Array] | None = None

    def __call__(self, inputs: Array) -> Array:
        """Lanes are columns in here, so that each gate is one block of memory."""
        lanes = len(inputs)
        hidden, cell = self.state or np.zeros((2, self._size, lanes), np.float32)
        gates = self._weights @ np.concatenate([inputs.T, hidden, np.ones((1, lanes), np.float32)])
        gates = np.tanh(gates, out=gates).reshape(4, self._size, lanes)
        gates[:3] += 1
        gates[:3] *= 0.5
        admit, keep, show, news = gates
        cell *= keep
        cell += np.multiply(admit, news, out=news)
        np.multiply(show, np.tanh(cell, out=hidden), out=hidden)
        self.state = hidden, cell
        return hidden.T


class _InTorch:
    """Any other module, such as a user's feature extractor."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def __call__(self, inputs: Array) -> Array:
        with torch.no_grad():
            return self._module(torch.from_numpy(inputs.copy())).numpy()
