"""Smoothing each state's mean values along a scale of actions, by Gaussian-process regression.

The prior is a curve that all states share, and for each a curve of its own, as rough as the evidence says, and perhaps
one cliff, as at a rival's price. Priors are covariances between actions, in units of a step's typical variance.
"""

import itertools
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Array

_LEVEL = 1e3
"""The variance of a state's level: so large that it is free."""
_SLOPES, _SIZES = (1e-3, 0.1, 3), np.logspace(-6, 0, 7)
"""The variances of its slope and of its own curve, among which the evidence chooses."""
_FIRST_SLOPE, _FIRST_SIZE = _SLOPES[-1], _SIZES[-2]
"""The loose guess under which the shared curve is first found."""
_CLIFF = 0.05
"""The variance of a cliff's height."""
_CLIFF_SHARES, _LEAST_CLIFF_SHARE = np.array([1e-3, 0.03, 0.2, 0.5, 0.8]), 0.5
"""The share of states with a cliff. Rare penalties pass for cliffs in a few, so most must have one, or none does."""
_MOST_EVIDENCE = 100
"""Twice the log odds of a cliff are cut to this, which is certain enough and does not overflow."""
_JUDGES = 32
"""The evidence for a curve is that of this many states, the most visited."""
_PASSES = 2
"""Each weighs the places for a cliff given the curve, and then chooses the curve given the cliffs."""


class Pooling:
    """Fitted to `means` and `visits` by state and action, where a step from each state has the variance `noise`."""

    def __init__(self, means: Array, visits: Array, noise: Array) -> None:
        count, totals = visits.shape[1], visits.sum(axis=1)
        typical = np.average(noise, weights=totals)
        means = means - ((means * visits).sum(axis=1) / np.maximum(totals, 1))[:, None]
        place = np.linspace(-1, 1, count)
        distance, line = np.abs(place[:, None] - place), np.outer(place, place)
        smooth, rough = np.exp(-(distance**2)), np.exp(-distance)
        self._inverse_errors, self._judges = np.sqrt(visits / noise[:, None]), np.argsort(totals)[-_JUDGES:]
        self._shared_prior, self._identity = typical * smooth, np.eye(count)

        def prior(slope: float, size: float, shape: Array) -> Array:
            return typical * (_LEVEL + slope * line + size * shape)

        curves = [prior(*parts) for parts in itertools.product(_SLOPES, _SIZES, (smooth, rough))]
        smooth_curves = curves[::2]
        # By the cliff's place and the action: a step, and a change of slope.
        cliffs = np.stack([np.tri(count), 2 * np.tri(count) * distance], axis=2) * (_CLIFF * typical) ** 0.5

        self._weights = self._precision(prior(_FIRST_SLOPE, _FIRST_SIZE, smooth))
        own = means - self._shared(means[..., None]).T
        curve = self._likeliest(smooth_curves, np.zeros((len(means), 1, 1)), own)
        for _ in range(_PASSES):
            jumps = _cliff_priors(cliffs, self._precision(curve), own)
            curve = self._likeliest(curves, jumps, own)
            self._weights = self._precision(curve + jumps)
            own = means - self._shared(means[..., None]).T
        self._smoothing = (curve + jumps) @ self._weights

    def __call__(self, values: Array) -> Array:
        """The posterior mean of values by state, action and output."""
        shared = self._shared(values)
        return shared + self._smoothing @ (values - shared)

    def _covariance(self, prior: Array, states: Any = slice(None)) -> Array:
        """Of the means, each in units of its standard error."""
        return self._inverse_errors[states, :, None] * prior * self._inverse_errors[states, None] + self._identity

    def _precision(self, prior: Array) -> Array:
        return self._inverse_errors[:, :, None] * np.linalg.inv(self._covariance(prior)) * self._inverse_errors[:, None]

    def _shared(self, values: Array) -> Array:
        """The curve that all states' `values` have in common, given the precision of their own parts."""
        prior, weights = self._shared_prior, self._weights
        return prior @ np.linalg.solve(weights.sum(axis=0) @ prior + self._identity, (weights @ values).sum(axis=0))

    def _likeliest(self, curves: list[Array], jumps: Array, own: Array) -> Array:
        """The prior among `curves` that best explains the states' `own` parts, beside their priors of `jumps`."""
        data = (self._inverse_errors * own)[self._judges, :, None]

        def surprise(curve: Array) -> float:
            """Twice the negative log evidence."""
            matrices = self._covariance(curve + jumps[self._judges], self._judges)
            return float(np.linalg.slogdet(matrices)[1].sum() + (data * np.linalg.solve(matrices, data)).sum())

        return curves[np.argmin([surprise(curve) for curve in curves])]


def _cliff_priors(cliffs: Array, precision: Array, own: Array) -> Array:
    """For each state, the mean of the priors of `cliffs`, each weighted by the chance that the state has that one."""
    pull = np.einsum("sab,sb,rak->srk", precision, own, cliffs, optimize=True)
    inner = np.tensordot(precision, np.einsum("rak,rbl->abrkl", cliffs, cliffs)) + np.eye(2)
    evidence = (pull * np.linalg.solve(inner, pull[..., None])[..., 0]).sum(axis=2) - np.linalg.slogdet(inner)[1]
    evidence -= np.maximum(evidence.max(axis=1, keepdims=True) - _MOST_EVIDENCE, 0)
    odds = np.exp(evidence / 2) / len(cliffs)  # Against no cliff.
    likelihoods = np.log(1 - _CLIFF_SHARES + _CLIFF_SHARES * odds.sum(axis=1, keepdims=True)).sum(axis=0)
    share = _CLIFF_SHARES[likelihoods.argmax()]
    odds *= share >= _LEAST_CLIFF_SHARE
    chances = odds / (1 / share - 1 + odds.sum(axis=1, keepdims=True))
    return np.tensordot(chances, cliffs @ cliffs.mT, 1)
