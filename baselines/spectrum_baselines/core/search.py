"""Line search over many problems at once."""

import math
from collections.abc import Callable

import numpy as np

from spectrum_envs.core.arrays import Floats

_SHRINK = (math.sqrt(5) - 1) / 2


def golden_maximum(function: Callable[[Floats], Floats], low: Floats, high: Floats, rounds: int = 48) -> Floats:
    """Where each element of an elementwise, unimodal `function` peaks. Ties go to the lower end.

    SciPy's array minimiser needs an interior bracket, and these maxima often lie on a bound.
    """
    left, right = high - _SHRINK * (high - low), low + _SHRINK * (high - low)
    at_left, at_right = function(left), function(right)
    for _ in range(rounds):
        down = at_left >= at_right
        low, high = np.where(down, low, left), np.where(down, right, high)
        probe = np.where(down, high - _SHRINK * (high - low), low + _SHRINK * (high - low))
        value = function(probe)
        left, right = np.where(down, probe, right), np.where(down, left, probe)
        at_left, at_right = np.where(down, value, at_right), np.where(down, at_left, value)
    return (low + high) / 2
