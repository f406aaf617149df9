"""The plan that `fitted` makes: a network for the value, and one for the advantages, each with one hidden layer.

An advantage is the action's drift times the value's gradient, and the second network's estimate of the rest. The first
part is as in Heess and others, "Learning Continuous Control Policies by Stochastic Value Gradients". It is fitted to
every step of every state at once, and so is known long before rare penalties can rank two prices.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from spectrum_agents.model_based.options import Steps
from spectrum_envs.core.arrays import Array

HIDDEN = 48
_LEAST_DEVIATION = 0.2
"""An input that has varied less is not magnified any further."""
_CLOCK_PACE = 1e-5
"""A feature whose changes deviate less than this moves alike at every step."""
_MOST_TICKS, _USUAL_TICKS = 128, 24
"""A clock with more values than the first number, or a continuous one, is cut into the second."""
_GRADUAL = 0.9
"""A gradient says something only of a feature whose changes are smaller than this share of its deviation."""
_VALUE_DEVIATIONS = 4
"""The value's last layer counts in this many deviations of an output."""
_LOG_NOISE_GAIN = 10
"""The log noise is this many times its column of the last layer, and so learns faster."""
_LAYER_KEYS = ("v1", "v2", "a1", "a2", "a0")
"""The names under which `Layers` are saved."""


class Motion:
    """How the features have moved within episodes."""

    def __init__(self, steps: Steps, drifts: bool) -> None:
        count, features = steps.count, steps.seen.shape[2]
        self.states = np.concatenate([steps.seen[:count], steps.beliefs[:count]], 2).reshape(count * steps.lanes, -1)
        """A row a step: its features and its belief."""
        change = np.diff(steps.seen[: count + 1], axis=0)[~steps.ended[:count]]
        pace = change.std(axis=0, dtype=float) if len(change) else np.zeros(features)
        self.clocks = np.flatnonzero((pace < _CLOCK_PACE) & change.any(axis=0)).tolist()
        gradual = (pace >= _CLOCK_PACE) & (pace < _GRADUAL * self.states[:, :features].std(axis=0))
        self.pace = np.where(gradual & drifts, pace, np.inf)
        """The deviation of each feature's changes, which is the unit of its drift; infinite if it is given none."""


class Scales(NamedTuple):
    """What is measured once, before any learning."""

    spread: Array
    shift: Array
    """A state times `spread`, plus this, gives the inputs: a constant, each entry standardised, and clocks' ticks."""
    pace: Array
    """`Motion.pace` in units of the inputs; 0 for a feature with no drift."""
    unit: Array
    """Of each output: its mean distance from its median."""
    value_unit: Array

    @classmethod
    def of(cls, motion: Motion, paid: Array, sizes: Array) -> Self:
        """`paid` has a row a step."""
        states = motion.states
        scale = 1 / np.maximum(states.std(axis=0), _LEAST_DEVIATION)
        # Each input is a source, a slope and a shift.
        inputs = [(0, 0.0, 1.0), *zip(range(states.shape[1]), scale, -states.mean(axis=0) * scale, strict=True)]
        # Chance smooths the value along most features, but not along a clock, which gets an input for each tick.
        for clock in motion.clocks:
            ticks = sizes[clock] - 1 if 1 < sizes[clock] <= _MOST_TICKS else _USUAL_TICKS
            inputs += [(clock, ticks, -tick - 0.5) for tick in range(ticks)]
        source, slope, shift = np.array(inputs, np.float32).T.copy()
        spread = (np.arange(states.shape[1])[:, None] == source) * slope
        pace = np.nan_to_num(scale[: len(sizes)] * motion.pace, posinf=0.0).astype(np.float32)
        unit = np.abs(paid - np.median(paid, axis=0)).mean(axis=0)
        unit[unit == 0] = 1.0
        return cls(spread, shift, pace, unit, _VALUE_DEVIATIONS * np.maximum(paid.std(axis=0) / unit, 1))


class Layers(NamedTuple):
    """The weights that learn. Those of the advantages' last layer have a first column for the log noise."""

    value_in: Array
    value_out: Array
    advantage_in: Array
    advantage_out: Array
    advantage_bias: Array

    @classmethod
    def untrained(cls, scales: Scales, terms: int, rng: np.random.Generator) -> Self:
        def drawn(rows: int) -> Array:
            return rng.standard_normal((rows, HIDDEN), np.float32) / math.sqrt(rows)

        inputs, outputs = len(scales.shift), len(scales.unit)
        return cls(
            value_in=drawn(inputs),
            value_out=np.zeros((HIDDEN, outputs), np.float32),
            advantage_in=drawn(inputs + len(scales.pace)),
            advantage_out=np.zeros((HIDDEN, 1 + outputs * terms), np.float32),
            advantage_bias=np.zeros((1, 1 + outputs * terms), np.float32),
        )


class Pass(NamedTuple):
    """What the two networks make of a batch. The last six are kept for the gradients."""

    values: Array
    terms: Array
    """By output, the coefficients of the advantage's terms."""
    log_noise: Array
    """The logarithm of the error's variance here, over its mean."""
    value_inputs: Array
    value_hidden: Array
    value_slopes: Array
    advantage_inputs: Array
    advantage_hidden: Array
    advantage_slopes: Array


@dataclass
class Network:
    scales: Scales
    layers: Layers
    drift: Array
    """By feature and term of the action, how far that moves the feature."""

    @classmethod
    def load(cls, weights: Mapping[str, Array]) -> Self:
        scales = Scales(*(weights[key] for key in Scales._fields))
        return cls(scales, Layers(*(weights[key] for key in _LAYER_KEYS)), weights["drift"])

    def arrays(self) -> dict[str, Array]:
        return self.scales._asdict() | dict(zip(_LAYER_KEYS, self.layers, strict=True)) | {"drift": self.drift}

    def forward(self, seen: Array, beliefs: Array) -> Pass:
        scales, layers, states = self.scales, self.layers, np.concatenate([seen, beliefs], axis=1)
        inputs = states @ scales.spread + scales.shift
        ticks = inputs[:, 1 + states.shape[1] :]
        np.minimum(np.maximum(ticks, -0.5), 0.5, out=ticks)
        hidden, slopes = _squareplus(inputs @ layers.value_in)
        heads = layers.value_out * scales.value_unit
        of_features = layers.value_in[1 : 1 + len(scales.pace)]
        gradient = slopes @ (of_features * scales.pace[:, None] * heads[:, 0]).T

        more_inputs = np.concatenate([inputs, np.arcsinh(gradient)], axis=1)
        more_hidden, more_slopes = _squareplus(more_inputs @ layers.advantage_in)
        last = more_hidden @ layers.advantage_out + layers.advantage_bias
        log_noise, terms = _LOG_NOISE_GAIN * last[:, 0], last[:, 1:].reshape(len(states), heads.shape[1], -1)
        terms[:, 0] += gradient @ self.drift
        return Pass(hidden @ heads, terms, log_noise, inputs, hidden, slopes, more_inputs, more_hidden, more_slopes)

    def backward(self, now: Pass, value_push: Array, advantage_push: Array) -> Layers:
        """The directions that move the outputs of each network's last layer as its push says."""
        value_hidden_push = np.dot(value_push, self.layers.value_out.T) * now.value_slopes
        advantage_hidden_push = advantage_push @ self.layers.advantage_out.T * now.advantage_slopes
        return Layers(
            value_in=now.value_inputs.T @ value_hidden_push,
            value_out=now.value_hidden.T @ value_push,
            advantage_in=now.advantage_inputs.T @ advantage_hidden_push,
            advantage_out=now.advantage_hidden.T @ advantage_push,
            advantage_bias=advantage_push.sum(axis=0, keepdims=True),
        )


def _squareplus(x: Array) -> tuple[Array, Array]:
    """A smooth ReLU, and its slope."""
    root = np.sqrt(x * x + 1)
    return x + root - 1, x / root + 1
