"""The penalties that a cell pays when it sells nothing and its primary load moves. Profit does not count them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.regimes.course import LOOP, RANDOM, Course
from spectrum_envs.spot_pricing.cell import primary_occupancy

_MOST_COUPLINGS, _MOST_WORK = 2_000_000, 2e9
"""Beyond these the chain takes over a few seconds."""
_SETTLING_TIME = 40
_SETTLED = 1e-15


def usual_penalties(cells: Sequence[Any], course: Course) -> float | None:
    """Their mean for a step, given each level's `channels`, `primary_rate` and `penalty`. Calls are exponential.

    It is less than the mean over the levels as steady markets, since a burst takes time to fill the cell. None where
    that mean must serve: the chain is too large, or nothing in it moves.
    """
    channels, clocks = cells[0].channels, course.clocks
    rates, penalties = np.array([(cell.primary_rate, cell.penalty) for cell in cells]).T
    if not np.ptp(rates):
        return None
    if course.order == RANDOM:
        if len(cells) ** 2 * channels > _MOST_COUPLINGS:
            return None
        full = _full_at_random(channels, rates, clocks, course.switching)
    else:
        if course.length * channels > _MOST_WORK:
            return None
        full = _full_in_turn(channels, rates, course)
    return float(full @ (rates * penalties / clocks))


def _full_at_random(channels: int, rates: Floats, clocks: Floats, switching: Floats) -> Floats:
    """The share of the steps that are spent in each level with every channel busy."""
    from scipy import sparse  # Slow to import.
    from scipy.sparse.linalg import spsolve

    ups, downs = sparse.eye_array(channels + 1, k=1), sparse.diags_array(np.arange(1.0, channels + 1), offsets=-1)
    calls = sparse.block_diag([(rate * ups + downs) / clock for rate, clock in zip(rates, clocks, strict=True)])
    moves = sparse.csr_array(calls + sparse.kron(switching - np.diag(switching.diagonal()), sparse.eye(channels + 1)))
    balance = (moves - sparse.diags_array(moves.sum(axis=1))).T.tocsr()
    # One equation follows from the others, and gives way to the total of the shares.
    equations = sparse.vstack([balance[1:], np.ones((1, moves.shape[0]))], format="csr")
    shares = spsolve(equations, np.append(np.zeros(moves.shape[0] - 1), 1.0))
    return np.asarray(shares[channels :: channels + 1].clip(0))


def _full_in_turn(channels: int, rates: Floats, course: Course) -> Floats:
    """A trace is played round and round, so its first sample finds the cell as its last ones leave it."""
    lead_in = np.zeros(0, np.int64)
    if course.order == LOOP:
        mean_time = (course.steps / course.clocks[course.levels]).mean()
        lead_in = np.arange(-int(2 * _SETTLING_TIME / mean_time) - 1, 0) % len(course.levels)
    busy = primary_occupancy(rates[course.levels[np.append(lead_in, 0)[0]]], channels)
    _play(busy, course.levels[lead_in], course.steps[lead_in], rates, course.clocks)
    return _play(busy, course.levels, course.steps, rates, course.clocks) / course.length


@compiled
def _play(busy: Floats, levels: Array, steps: Floats, rates: Floats, clocks: Floats) -> Floats:
    """Carry the distribution of `busy` channels through the stays. Returns the full steps in each level.

    A step lasts an exponential time, so it is one solve with a tridiagonal matrix, by Thomas's algorithm.
    """
    top, full = len(busy) - 1, np.zeros(len(rates))
    pivots, partial = np.empty(top + 1), np.empty(top + 1)
    for stay in range(len(levels)):
        level = levels[stay]
        up, down = rates[level] / clocks[level], 1 / clocks[level]
        for n in range(top + 1):
            pivots[n] = 1 / (1 + up * (n < top) + down * n - (up * down * n * pivots[n - 1] if n else 0.0))
        for step in range(int(steps[stay])):
            for n in range(top + 1):
                partial[n] = (busy[n] + (up * partial[n - 1] if n else 0.0)) * pivots[n]
            change = 0.0
            for n in range(top, -1, -1):
                share = partial[n] + (down * (n + 1) * pivots[n] * busy[n + 1] if n < top else 0.0)
                change, busy[n] = max(change, abs(share - busy[n])), share
            if change < _SETTLED:
                full[level] += busy[top] * (steps[stay] - step)
                break
            full[level] += busy[top]
    return full
