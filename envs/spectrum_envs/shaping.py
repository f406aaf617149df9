"""The arithmetic of the wrappers that change rewards. Each call takes one step of any number of lanes."""

import math
from numbers import Real
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError, shown, within

WINDOW, RATE, MARGIN, PERIOD = 12_800, 0.1, 0.05, 2048
"""The window and the period are those of the built-in `ppo` at 2^17 steps, which has 64 lanes."""

_MOST_STEPS = 10**12
# With many lanes a window of steps is only a few moments of each, and its mean would follow the state.
_FEWEST_STEPS_A_LANE = 200


class RunningMean:
    """Reward centring, as in Naik, Wan, Tomar and Sutton, "Reward Centering"."""

    def __init__(self, lanes: int, window: int) -> None:
        self._memory = max(within("window", window, 1, _MOST_STEPS) // lanes, _FEWEST_STEPS_A_LANE)
        self._mean, self._steps = 0.0, 0

    def updated(self, reward: float) -> float:
        """The mean, once it has taken in the lanes' mean reward of one more step."""
        self._steps += 1
        self._mean += (reward - self._mean) / min(self._steps, self._memory)
        return self._mean


class DualAscent:
    """A Lagrange multiplier for each constraint, raised while its mean cost is above 0 and lowered while it is below.

    A positive cost is an excess and a negative one an allowance. A move is proportional to the relative excess and to
    the reward at stake per unit of cost, so one rate suits limits of 0.001 and of 0.5, and rewards of any size.
    """

    def __init__(self, constraints: int, rate: Any, margin: Any, period: int) -> None:
        if not isinstance(rate, Real) or not 0 < float(rate) < math.inf:
            raise SpectrumError(f"rate={shown(rate)} is not valid: use a positive number")
        if not isinstance(margin, Real) or not 0 <= float(margin) < 1:
            raise SpectrumError(f"margin={shown(margin)} is not valid: use a share from 0 to below 1")
        self._rate, self._kept, self._period = float(rate), 1 - float(margin), within("period", period, 1, _MOST_STEPS)
        self.multipliers, self._excess, self._allowance = np.zeros((3, constraints))
        self._stake, self._steps = 0.0, 0

    def assign(self, multipliers: Any) -> None:
        count = len(self.multipliers)
        try:
            values = np.array(multipliers, float)
        except (TypeError, ValueError):
            values = None
        if values is None or values.shape != (count,) or not (np.isfinite(values) & (values >= 0)).all():
            raise SpectrumError(
                f"multipliers={shown(multipliers)} is not valid: pass {count} numbers of 0 or more, "
                "one for each of the env's constraints"
            )
        self.multipliers = values

    def charges(self, rewards: Floats, costs: Floats) -> Floats:
        """What to take from each lane's reward, given a row of costs a lane."""
        excess, allowance = np.maximum(costs, 0), self._kept * np.maximum(-costs, 0)
        charges = (excess - allowance) @ self.multipliers
        self._excess += excess.sum(axis=0)
        self._allowance += allowance.sum(axis=0)
        self._stake += float(np.abs(rewards).sum())
        self._steps += len(rewards)
        if self._steps >= self._period:
            size = np.maximum(np.maximum(self._excess, self._allowance), 1.0)
            move = self._rate * (self._excess - self._allowance) / size * self._stake / (size * len(size))
            self.multipliers = np.maximum(self.multipliers + move, 0.0)  # A new array: the last one may be in a log.
            self._excess[:], self._allowance[:], self._stake, self._steps = 0.0, 0.0, 0.0, 0
        return charges
