"""Stochastic policies: how each draws actions, and the gradient of their log-probabilities and of its entropy."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from spectrum_agents.kit.actions import cosines
from spectrum_agents.sb3.lean.mlp import Mlp
from spectrum_envs.core.arrays import Array

_OUTPUT_GAIN = 0.01
_OWN_SHARE = 0.3
"""On a scale, how fast a choice's own logit moves, beside the slowest cosine."""
_NEVER = np.float32(-1e9)
_LEAST_LOGIT = -40.0
_PULL = 0.01
"""The weight of the loss that draws a Gaussian's mean back into the box, outside which no reward has a gradient."""


class Policy(ABC):
    """Actions have a row a component and a column a step. Inputs and masks have a row a step."""

    network: Mlp

    @abstractmethod
    def noise(self, rng: np.random.Generator, steps: int, lanes: int) -> Array:
        """The randomness of a whole rollout: for each step, what `draw` takes."""

    @abstractmethod
    def draw(self, inputs: Array, masks: Array | None, noise: Array) -> tuple[Array, Array]:
        """Random actions as `log_probabilities` takes them, and as an env does."""

    @abstractmethod
    def log_probabilities(self, inputs: Array, masks: Array | None, actions: Array) -> Array:
        """One a step, up to a constant."""

    @abstractmethod
    def backward(self, weights: Array, entropy_weight: float) -> None:
        """Set the network's gradient, for the last call of `log_probabilities`.

        The loss is minus the sum of `weights` times those, minus `entropy_weight` times the mean entropy.
        """

    @abstractmethod
    def output_weights(self) -> dict[str, Array]:
        """What follows the hidden layers, named as in a stable-baselines3 policy."""


class Gaussian(Policy):
    """For a `Box`. Its deviations are learned, and do not depend on the observation."""

    def __init__(
        self, sizes: Sequence[int], components: int, log_std: float, rng: np.random.Generator, relu: bool = False
    ) -> None:
        self.network = Mlp([*sizes, components], _OUTPUT_GAIN, rng, spare=components, relu=relu)
        self.log_std = self.network.spare
        self.log_std[:] = log_std

    def noise(self, rng: np.random.Generator, steps: int, lanes: int) -> Array:
        return rng.standard_normal((steps, len(self.log_std), lanes), np.float32) * np.exp(self.log_std)

    def draw(self, inputs: Array, masks: Array | None, noise: Array) -> tuple[Array, Array]:
        actions = self.network(inputs) + noise
        return actions, np.minimum(np.maximum(actions.T, -1), 1)

    def log_probabilities(self, inputs: Array, masks: Array | None, actions: Array) -> Array:
        self._means = self.network(inputs)
        self._errors = (actions - self._means) * np.exp(-self.log_std)
        return -0.5 * np.square(self._errors).sum(axis=0) - self.log_std.sum()

    def backward(self, weights: Array, entropy_weight: float) -> None:
        outside = self._means - self._means.clip(-1, 1)
        self.network.backward(_PULL / len(weights) * outside - weights * self._errors * np.exp(-self.log_std))
        self.network.spare_gradient[:, 0] = (1 - np.square(self._errors)) @ weights - entropy_weight

    def output_weights(self) -> dict[str, Array]:
        weight, bias = self.network.layers[-1]
        return {"action_net.weight": weight, "action_net.bias": bias[:, 0], "log_std": self.log_std[:, 0]}


class Categorical(Policy):
    """For `Discrete` and `MultiDiscrete` actions, with masks.

    The logits along a scale are a few cosines plus a small term of each choice's own, so what is learned of one price
    carries over to its neighbours. Components are kept in order of size, which makes those of one size one block.

    The mean log-probability of the allowed choices is added to the entropy, as a barrier. Unlike the entropy's, its
    gradient does not vanish with a choice's chance, so a choice that was dropped early can come back.
    """

    def __init__(
        self, sizes: Sequence[int], choices: Sequence[int], rng: np.random.Generator, relu: bool = False
    ) -> None:
        order = np.argsort(choices, kind="stable")
        counts = np.array(choices)[order]
        starts, their_starts = counts.cumsum() - counts, (np.cumsum(choices) - choices)[order]
        self._rows = np.arange(counts.sum()) + np.repeat(their_starts - starts, counts)
        self._components, self._starts = order.argsort(), starts[:, None]
        self._sorted = bool((np.diff(order) > 0).all())
        self._blocks, first = [], 0
        for count, members in itertools.groupby(counts.tolist()):
            self._blocks.append((slice(first, first := first + count * len(list(members))), count))
        basis = sparse.block_diag([_basis(count) for count in counts], "csr", np.float32)
        basis = basis.toarray() if first < 256 else basis
        self.network = Mlp([*sizes, basis.shape[1]], _OUTPUT_GAIN, rng, basis, relu=relu)

    def noise(self, rng: np.random.Generator, steps: int, lanes: int) -> Array:
        """Minus Gumbel noise. The highest of logit plus Gumbel noise is a draw from the softmax."""
        noise = rng.random((steps, len(self._rows), lanes), np.float32)
        noise += np.float32(1e-20)
        return np.log(np.negative(np.log(noise, out=noise), out=noise), out=noise)

    def draw(self, inputs: Array, masks: Array | None, noise: Array) -> tuple[Array, Array]:
        logits = self._logits(inputs, masks)
        logits -= noise
        actions = np.concatenate([block.argmax(axis=1) for block in self._split(logits)])
        return actions, (actions if self._sorted else actions[self._components]).T

    def log_probabilities(self, inputs: Array, masks: Array | None, actions: Array) -> Array:
        logs = self._logs = self._logits(inputs, masks)
        self._chances, self._masks = np.empty_like(logs), masks
        for block, chances in zip(self._split(logs), self._split(self._chances), strict=True):
            block -= block.max(axis=1, keepdims=True)
            np.exp(np.maximum(block, _LEAST_LOGIT, out=block), out=chances)
            total = chances.sum(axis=1, keepdims=True)
            chances *= 1 / total
            block -= np.log(total)
        self._chosen = (actions + self._starts) * len(inputs) + np.arange(len(inputs))
        return logs.take(self._chosen).sum(axis=0)

    def backward(self, weights: Array, entropy_weight: float) -> None:
        slopes = self._logs
        slopes *= entropy_weight / len(weights)
        for block, chances in zip(self._split(slopes), self._split(self._chances), strict=True):
            block += (weights - np.einsum("cks,cks->cs", chances, block))[:, None]
        slopes *= self._chances
        if self._masks is not None:
            even = self._masks.T[self._rows].astype(np.float32)
            for block in self._split(even):
                block /= block.sum(axis=1, keepdims=True)
            slopes += entropy_weight / len(weights) * (self._chances - even)
        slopes.ravel()[self._chosen] -= weights
        self.network.backward(slopes)

    def output_weights(self) -> dict[str, Array]:
        weight, bias = (part[self._rows.argsort()] for part in self.network.layers[-1])
        return {"action_net.weight": weight, "action_net.bias": bias[:, 0]}

    def _logits(self, inputs: Array, masks: Array | None) -> Array:
        logits = self.network(inputs)
        if masks is not None and not masks.all():
            logits += ~masks.T[self._rows] * _NEVER
        return logits

    def _split(self, rows: Array) -> list[Array]:
        """Views of shape (components, choices, steps)."""
        return [rows[block].reshape(-1, count, rows.shape[1]) for block, count in self._blocks]


def _basis(count: int) -> sparse.sparray:
    smooth = cosines(count, count)
    if not smooth.any():
        return sparse.eye_array(count)
    return sparse.hstack([_OWN_SHARE * sparse.eye_array(count), sparse.csr_array(smooth[:, smooth.any(axis=0)])])
