"""How a network's layers follow their gradients: by Adam, but the value's last one by Newton's method.

Values of neighbouring states differ little, which would stall a plain gradient there.
"""

import numpy as np

from spectrum_agents.model_based.network import HIDDEN, Layers, Network
from spectrum_envs.core.arrays import Array

_RATE, _WARM_UP = 0.008, 20
"""The first step size, and the updates over which it is reached."""
_VALUE_OUT_SHARE, _ADVANTAGE_OUT_SHARE = 0.7, 0.1
"""Those two layers take only these shares of it."""
_OUT_PRIOR, _BIAS_PRIOR = 0.05, 0.3
"""The standard deviations of the advantages' last weights and of their biases, before any evidence."""
_MEAN_STEP, _SQUARE_STEP, _EPSILON = 0.1, 0.01, 1e-8
"""Adam's."""
_CURVATURE_PERIOD, _CURVATURE_STEP = 4, 0.03
"""The curvature is measured once in this many updates, and its running mean moves at least this far."""
_RIDGE, _NOISE_RIDGE, _LEAST_RIDGE = 0.003, 30, 1e-9
"""The Newton step is damped by shares of the mean curvature: the first, and the second times the noise over the number
of steps. The third keeps a curvature of 0 invertible."""


class Optimiser:
    def __init__(self, network: Network) -> None:
        self.updates = 1
        """It includes the one that is being made."""
        self._layers, self._value_unit = network.layers, network.scales.value_unit
        self._means = Layers(*map(np.zeros_like, network.layers))
        self._squares = Layers(*map(np.zeros_like, network.layers))
        self._curvature, self._newton = np.zeros((2, HIDDEN, HIDDEN), np.float32)

    @property
    def rate(self) -> float:
        return _RATE * min(self.updates / _WARM_UP, 1)

    @property
    def wants_curvature(self) -> bool:
        return self.updates % _CURVATURE_PERIOD == 1

    def note_curvature(self, curvature: Array, noise: float, steps: int) -> None:
        """That of a batch, in the value's last layer. `noise` is the variance of the error of each of all `steps`."""
        share = max(_CURVATURE_STEP, _CURVATURE_PERIOD / (self.updates + _CURVATURE_PERIOD - 1))
        self._curvature += share * (curvature - self._curvature)
        ridge = (_RIDGE + _NOISE_RIDGE * noise / steps) * np.trace(self._curvature) / HIDDEN
        self._newton[:] = np.linalg.inv(self._curvature + (ridge + _LEAST_RIDGE) * np.eye(HIDDEN))

    def step(self, gradients: Layers, rate: float, noise: float, batch: int, steps: int) -> None:
        """`gradients` are sums over a `batch` of all `steps`, and so get that share of the priors' pull."""
        layers = self._layers
        gradients.advantage_out[:, 1:] -= noise / _OUT_PRIOR**2 * batch / steps * layers.advantage_out[:, 1:]
        gradients.advantage_bias[:, 1:] -= noise / _BIAS_PRIOR**2 * batch / steps * layers.advantage_bias[:, 1:]
        for layer, gradient, mean, square in zip(layers, gradients, self._means, self._squares, strict=True):
            if layer is layers.value_out:
                layer += rate * _VALUE_OUT_SHARE * (self._newton @ gradient / self._value_unit)
                continue
            mean += _MEAN_STEP * (gradient - mean)
            square += max(_SQUARE_STEP, 1 / self.updates) * (gradient * gradient - square)
            share = _ADVANTAGE_OUT_SHARE if layer is layers.advantage_out else 1.0
            layer += rate * share * (mean / (np.sqrt(square) + _EPSILON))
        self.updates += 1
