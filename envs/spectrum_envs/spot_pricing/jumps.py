"""Exponential calls in a small cell: everything between two secondary callers, in one draw.

A row of the table is the distribution of what follows n busy channels: 0 to C busy at the next tick of
the clock, or, last of all, a blocked primary call before it. A fuller cell is stochastically higher, so
on the same draw it blocks at least as often, and stays at least as full until it blocks.
"""

import numpy as np

from spectrum_envs.core.arrays import Floats, Streams
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.streams import bits, uniform
from spectrum_envs.spot_pricing.cell import BUSY, EVENTS, LENGTHS

MAX_CHANNELS = 256
_GUIDES = 128


def jump_table(channels: int, primary_rate: float, clock: float) -> Floats:
    """Per row: where to start searching for a draw in each of `_GUIDES` ranges, then the cumulative chances."""
    busy = np.arange(channels + 1.0)
    leaving = np.diag(clock + primary_rate + busy) - primary_rate * np.eye(channels + 1, k=1) - np.diag(busy[1:], -1)
    time_spent = np.maximum(np.linalg.inv(leaving), 0.0)
    cumulative = np.cumsum(np.column_stack([clock * time_spent, primary_rate * time_spent[:, -1]]), axis=1)
    cumulative /= cumulative[:, -1:]
    guides = [np.searchsorted(row, np.arange(_GUIDES) / _GUIDES, side="right") for row in cumulative]
    return np.column_stack([guides, cumulative]).ravel()


@kernel
def advance_by_table(cell: Floats, rng: Streams, channels: int, table: Floats) -> int:
    """Run to the next tick, and return the primary calls blocked on the way."""
    busy, blocked = _outcome(table, channels, int(cell[BUSY]), uniform(rng, EVENTS)), 0
    if busy > channels:
        # The cell is full and the wait starts afresh. Extra draws come from a side stream, so none is shifted.
        rng[LENGTHS] = rng[EVENTS]
        rng[LENGTHS] = ~bits(rng, LENGTHS)
        while busy > channels:
            blocked += 1
            busy = _outcome(table, channels, channels, uniform(rng, LENGTHS))
    cell[BUSY] = busy
    return blocked


@kernel
def _outcome(table: Floats, channels: int, busy: int, draw: float) -> int:
    row = busy * (_GUIDES + channels + 2)
    outcome = int(table[np.uint64(row + int(draw * _GUIDES))])
    outcome += draw >= table[np.uint64(row + _GUIDES + outcome)]
    while draw >= table[np.uint64(row + _GUIDES + outcome)]:
        outcome += 1
    return outcome
