"""Lagrange multipliers for each constraint in each cell of a fleet. A market that is no fleet is one cell."""

import math

import numpy as np

from spectrum_envs.core.arrays import Array, Floats

_JUDGED_SHARE = 1 / 8
"""The share of a run whose steps decide where the final policy ends up, and so the standard error of its costs."""
_POOLED_CELLS = 4
"""A network shares what it learns among cells, so its error in one does not go on growing with their number."""
_PERIODS, _MOST_SPEEDUP = 512, 5.0
_RECENT_SHARE, _DAMPING = 1 / 32, 30.0
"""The mean excess over the last such share of the run, times the second number, is added to each multiplier."""
_MEMORY = 50
"""The calls of `update` over which deviations are averaged."""


class CellMultipliers:
    """Dual ascent, in units of each cost's deviation, so that one rate suits all limits and rewards of any size.

    A policy follows its multipliers with a lag, which makes plain ascent swing. A proportional term damps that, as in
    Stooke, Achiam and Abbeel, "Responsive Safety in Reinforcement Learning by PID Lagrangian Methods".

    It aims some standard errors inside each constraint. That is a wide margin for a rare event, whose rate a run
    measures badly, and a narrow one for a common event.

    Args:
        cells: the cells that are trained on.
        constraints: the costs that a step has.
        steps: how many `update` will be given over the whole run.
        rate: how far a multiplier moves in a 512th of the run while the mean cost is one deviation. Its unit is the
            deviation of rewards over that of the cost.
        errors: the standard errors by which each constraint is tightened.
        margin: the share by which negative costs, which are allowances, are cut as well.
    """

    def __init__(
        self, cells: int, constraints: int, steps: int, rate: float, errors: float, margin: float = 0.0
    ) -> None:
        self._steps, self._rate, self._margin = max(steps, 1), rate, margin
        self._slack = errors / math.sqrt(self._steps * _JUDGED_SHARE / min(cells, _POOLED_CELLS))
        self._updates, self._cost_squares, self._reward_variance = 0, np.zeros(constraints), 0.0
        self.values, self._integral, self._recent = np.zeros((3, cells, constraints))

    def charges(self, costs: Array, cells: Array) -> Floats:
        """What to take from the reward of each step, given its row of costs and its cell."""
        return np.einsum("...k,...k->...", self._tightened(costs), self.values[cells])

    def update(self, rewards: Array, costs: Array, cells: Array) -> None:
        """Move the multipliers by a batch of steps that the policy to be constrained has just played."""
        count, constraints = self.values.shape
        costs, cells = self._tightened(costs).reshape(-1, constraints), cells.ravel()
        self._updates += 1
        weight = 1 / min(self._updates, _MEMORY)
        self._cost_squares += weight * (np.square(costs).mean(axis=0) - self._cost_squares)
        self._reward_variance += weight * (float(rewards.var()) - self._reward_variance)
        # A cost that has never been met has no deviation, and needs no multiplier.
        met = self._cost_squares > 0
        inverse = np.divide(1, np.sqrt(self._cost_squares), out=np.zeros(constraints), where=met)
        excess = costs * inverse + self._slack * met
        means = np.column_stack([np.bincount(cells, column, count) for column in excess.T]) * count / len(cells)
        share = len(cells) / self._steps
        # Large multipliers move faster, so that a limit which is very dear to keep is reached within the run.
        rates = self._rate * np.minimum(1 + self._integral, _MOST_SPEEDUP)
        self._integral = np.maximum(self._integral + rates * _PERIODS * share * means, 0.0)
        self._recent += min(share / _RECENT_SHARE, 1.0) * (means - self._recent)
        # A cell's recent mean grows noisier as the root of the number of cells.
        levels = np.maximum(self._integral + _DAMPING / math.sqrt(count) * self._recent, 0.0)
        self.values = levels * inverse * (math.sqrt(self._reward_variance) or 1.0)

    def _tightened(self, costs: Array) -> Array:
        return costs - self._margin * np.minimum(costs, 0) if self._margin else costs
