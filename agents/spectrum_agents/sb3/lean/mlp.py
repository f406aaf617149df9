"""A tanh or ReLU network with its own backward pass and Adam."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spectrum_envs.core.arrays import Array

_HIDDEN_GAIN = math.sqrt(2)
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-5


class Mlp:
    """Layers of the given sizes, from inputs to outputs, with orthogonal weights to begin with.

    Args:
        sizes: the width of each layer, the inputs first.
        gain: the scale of the last layer's first weights.
        rng: draws the first weights.
        basis: if given, the last layer's values are coefficients of its columns, and the outputs are their sum.
        spare: how many `spare` parameters, which belong to no layer, are stepped along with the weights.
        relu: whether the hidden layers are rectified. Otherwise they are tanh.
        unread: how many of the last inputs it ignores. Their weights stay at 0.
    """

    def __init__(
        self,
        sizes: Sequence[int],
        gain: float,
        rng: np.random.Generator,
        basis: Array | None = None,
        spare: int = 0,
        relu: bool = False,
        unread: int = 0,
    ) -> None:
        shapes = [shape for a, b in itertools.pairwise(sizes) for shape in ((b, a), (b, 1))] + [(spare, 1)]
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        self.parameters, self.gradient, self._mean, self._square = np.zeros((4, ends[-1]), np.float32)
        (*self._parts, self.spare), (*self._slopes, self.spare_gradient) = (
            [part.reshape(shape) for part, shape in zip(np.split(whole, ends[:-1]), shapes, strict=True)]
            for whole in (self.parameters, self.gradient)
        )
        for weight in self._parts[::2]:
            left, _, right = np.linalg.svd(rng.standard_normal(weight.shape), full_matrices=False)
            weight[:] = left @ right * (gain if weight is self._parts[-2] else _HIDDEN_GAIN)
        self._read = sizes[0] - unread
        self._parts[0][:, self._read :] = 0
        self._basis, self._relu, self._steps = basis, relu, 0
        self._fold()

    def __call__(self, inputs: Array) -> Array:
        """A column of outputs for each row of inputs."""
        self._seen, values = [], inputs.T
        for depth, (weight, bias) in enumerate(self.layers):
            if depth:
                values = np.maximum(values, 0, out=values) if self._relu else np.tanh(values, out=values)
            self._seen.append(values)
            values = weight @ values
            values += bias
        return values

    def backward(self, slopes: Array) -> None:
        """Set `gradient`, given the loss's slope in each output of the last call."""
        for depth in reversed(range(len(self.layers))):
            seen, weight = self._seen[depth], self.layers[depth][0]
            found = slopes @ seen.T, slopes.sum(axis=1, keepdims=True)
            basis = self._basis if depth == len(self.layers) - 1 else None
            for place, slope in enumerate(found, 2 * depth):
                self._slopes[place][:] = slope if basis is None else basis.T @ slope
            if depth:
                slopes = weight.T @ slopes if len(weight) > 1 else weight.T * slopes
                slopes *= seen > 0 if self._relu else np.subtract(1, np.square(seen, out=seen), out=seen)
        self._slopes[0][:, self._read :] = 0

    def descend(self, learning_rate: float, max_norm: float) -> None:
        """One step of Adam, on the gradient cut to a greatest norm."""
        gradient = self.gradient
        gradient *= min(1.0, max_norm / (math.sqrt(gradient @ gradient) + 1e-6))
        self._steps += 1
        self._mean += (1 - _BETA_1) * (gradient - self._mean)
        self._square += (1 - _BETA_2) * (gradient * gradient - self._square)
        deviation = np.sqrt(self._square / (1 - _BETA_2**self._steps)) + _EPSILON
        self.parameters -= learning_rate / (1 - _BETA_1**self._steps) * self._mean / deviation
        self._fold()

    def _fold(self) -> None:
        """Multiplying the basis into the last weights costs less than applying it to every batch."""
        self.layers = list(zip(self._parts[::2], self._parts[1::2], strict=True))
        if self._basis is not None:
            weight, bias = self.layers[-1]
            self.layers[-1] = self._basis @ weight, self._basis @ bias
