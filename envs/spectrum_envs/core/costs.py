"""A step's cost under each constraint, from its `info`. The constraint is kept if the mean cost is at most 0."""

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.errors import unknown
from spectrum_envs.core.market import Market

_PER_STEP = -1
_NO_CELLS = np.zeros(0, np.int64)


class Costs:
    """`scale * info[total] - limit * info[per]` for each constraint, with the scale and limit of the lane's cell."""

    def __init__(self, market: Market) -> None:
        keys, constraints = market.layout.info_keys, market.layout.constraints
        for key in {key for metric in constraints for key in (metric.total, metric.per) if key} - set(keys):
            raise unknown("key of info in a constraint", key, keys)
        self._market, self._terms = market, np.ascontiguousarray(market.cost_terms)
        self._columns = np.array(
            [(keys.index(m.total), keys.index(m.per) if m.per else _PER_STEP) for m in constraints]
        )

    def __call__(self, states: Floats, info: Floats, elapsed: Array) -> Floats:
        """A row a lane. One whose `elapsed` is 0 spent the step on a reset, and so has no costs."""
        costs = np.empty((len(info), len(self._columns)))
        cells = self._market.cells_in(states).astype(np.int64) if len(self._terms) > 1 else _NO_CELLS
        _fill(self._terms, self._columns, cells, info, elapsed, costs)
        return costs


@compiled
def _fill(terms: Floats, columns: Array, cells: Array, info: Floats, elapsed: Array, costs: Floats) -> None:
    for lane in range(len(info)):
        cell = cells[lane] if len(cells) else 0
        for k in range(len(columns)):
            total, per = columns[k, 0], columns[k, 1]
            base = (1.0 if elapsed[lane] else 0.0) if per == _PER_STEP else info[lane, per]
            costs[lane, k] = terms[cell, 0, k] * info[lane, total] - terms[cell, 1, k] * base
