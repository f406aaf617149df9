"""Lagrange multipliers, which put a price on each constraint.

- `CellMultipliers` and `PooledMultipliers` take the prices from the rewards, in training only.
- `Feedback` is for a learner that values each cost apart, and so can go on moving them while it plays.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from spectrum_agents.learner import Task
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.market import Layout

_JUDGED_SHARE = 1 / 8
"""The share of a run whose steps decide where the final policy ends up, and so the standard error of its costs."""
_PERIODS, _MOST_SPEEDUP = 512, 5.0
_RECENT_SHARE, _DAMPING = 1 / 32, 30.0
"""The mean excess over the last such share of the run, times the second number, is added to each multiplier."""
_MEMORY = 50
"""The calls of `update` over which deviations are averaged."""

_FULL_RUN, _FLEET_DOUBT, _MOST_DOUBT, _DOUBT_POWER = 2**21, 4, 16, 0.4
"""Shorter runs and fleets know their costs less well, so their margin is wider, by this power of the doubt."""
_SHARED_SPEEDUP = 4.0
"""Multipliers that lanes share follow a mean cost, and so may move this much faster than one lane's."""
_FLEET_SPEEDUP = 4.0
"""Each cell of a fleet must find its own multipliers while it is played."""


class CellMultipliers:
    """One for each constraint in each cell of a fleet. A market that is no fleet is one cell.

    This is dual ascent in units of each cost's deviation, so that one rate suits all limits and rewards of any size.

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
        self._slack = errors / math.sqrt(self._steps * _JUDGED_SHARE)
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
        # Large multipliers move faster, so that a limit which is very dear to keep is reached within the run. The
        # hardest cell of a fleet must outweigh all the others, so its multipliers may need to be that much larger.
        # The others then speed up too, since one constraint must not be kept by breaking another.
        sizes = self._integral + (count > 1) * self._integral.mean(axis=0).sum()
        rates = self._rate * np.minimum(1 + sizes, _MOST_SPEEDUP * count)
        self._integral = np.maximum(self._integral + rates * _PERIODS * share * means, 0.0)
        self._recent += min(share / _RECENT_SHARE, 1.0) * (means - self._recent)
        # A cell's recent mean grows noisier as the root of the number of cells.
        levels = np.maximum(self._integral + _DAMPING / math.sqrt(count) * self._recent, 0.0)
        self.values = levels * inverse * (math.sqrt(self._reward_variance) or 1.0)

    def _tightened(self, costs: Array) -> Array:
        return costs - self._margin * np.minimum(costs, 0) if self._margin else costs


class PooledMultipliers:
    """One for each limit, whatever the cell. They move after every `period` steps, by the totals of `info`."""

    def __init__(self, layout: Layout, rate: float, margin: float, period: int) -> None:
        constraints = layout.constraints
        # Costs and allowances are linear in those totals, with a last entry for the steps.
        columns = {key: i for i, key in enumerate((*layout.info_keys, None))}
        self._costs, self._allowances = np.zeros((2, len(columns), len(constraints)))
        for i, metric in enumerate(constraints):
            self._costs[columns[metric.total], i] = metric.scale
            self._allowances[columns[metric.per], i] = (metric.limit or 0.0) * (1 - margin)
        self.values, self._rate, self._period = np.zeros(len(constraints)), rate, period
        self._totals, self._stake = np.zeros(len(columns)), 0.0

    def charges(self, rewards: Array, info: Floats) -> Floats:
        """What to take from each lane's reward for one step, given its row of `info`. The step then counts."""
        amounts = np.column_stack([info, np.ones(len(info))])
        charges = amounts @ ((self._costs - self._allowances) @ self.values)
        self._totals += amounts.sum(axis=0)
        self._stake += float(np.abs(rewards).sum())
        if self._totals[-1] >= self._period:
            self._ascend()
        return charges

    def _ascend(self) -> None:
        """A move is proportional to the relative excess and to the reward at stake per unit of cost.

        So one rate suits limits of 0.001 and of 0.5.
        """
        costs, allowances = self._totals @ self._costs, self._totals @ self._allowances
        size = np.maximum(np.maximum(costs, allowances), 1.0)
        move = self._rate * (costs - allowances) / size * self._stake / (size * len(size))
        self.values = np.maximum(self.values + move, 0.0)
        self._totals[:], self._stake = 0.0, 0.0


@dataclass
class Feedback:
    """How multipliers follow the costs of each step, as virtual queues do.

    That corrects for errors of the learner, and for the cell of a fleet, as far as it values the costs rightly.
    """

    multipliers: Floats
    """Those that an episode begins with."""
    rates: Array
    """How far each moves for a unit of its cost."""
    margin: Array
    """A positive cost counts more by this share, which leaves room inside each limit."""

    @classmethod
    def untrained(cls, task: Task, constraints: int, margin: float) -> Self:
        """`margin` is that of a full run on one cell."""
        doubt = np.clip(_FULL_RUN / max(task.steps, 1), _FLEET_DOUBT if task.cells > 1 else 1, _MOST_DOUBT)
        return cls(np.zeros(constraints), np.zeros(constraints), np.array(margin * doubt**_DOUBT_POWER))

    @classmethod
    def load(cls, weights: Mapping[str, Array]) -> Self:
        return cls(weights["multipliers"], weights["feedback"], weights["margin"])

    def arrays(self) -> dict[str, Array]:
        return {"multipliers": self.multipliers, "feedback": self.rates, "margin": self.margin}

    def tightened(self, costs: Floats) -> Floats:
        return costs + self.margin * np.maximum(costs, 0.0)

    def follow(self, multipliers: Floats, costs: Floats) -> Floats:
        """Each lane's own multipliers after a step, given its row of the env's costs."""
        return np.maximum(multipliers + self.rates * self.tightened(costs), 0.0)

    def follow_together(self, multipliers: Floats, tightened: Floats) -> Floats:
        """The multipliers that lanes share in training, after a step with a row of `tightened` costs for each."""
        return np.maximum(multipliers + _SHARED_SPEEDUP * self.rates * tightened.mean(axis=0), 0.0)

    def set_rates(self, gain: float, reward_deviation: float, cost_variances: Array, steps: int) -> None:
        """In these units, one `gain` suits rewards and costs of any size. A cost not met in `steps` counts as once."""
        self.rates = gain * reward_deviation / (cost_variances + 1 / steps)

    def suit_fleet(self, task: Task, starts: tuple[float, float]) -> None:
        """Training finds multipliers for the mean cell. The hardest needs more, so all begin some times as high.

        The second of `starts` is for cells that differ in the seller's own terms, such as limits. A higher multiplier
        draws the policy towards the mean cell's limit, so it takes a far higher one to keep a tighter limit.
        """
        start = starts[1] if self.multipliers.size and task.known.get("varies") else starts[0]
        self.multipliers, self.rates = start * self.multipliers, _FLEET_SPEEDUP * self.rates
