"""The upper bound under regimes.

`bound` holds for any law of the slots, since one value and one toll apply to a whole episode. Here a slot is one of an
episode, picked at random, in the level that then holds. The mean of the levels' own bounds is no bound, since backlog
and allowances can be carried from a level in which they are worth little to one in which they are worth more.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spectrum_baselines.cmvno.bound import Bound, Sample, Slots, draw_slots, relaxed, solve_dual
from spectrum_baselines.core.solvers import NoReferenceError
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.core.arrays import Array
from spectrum_envs.regimes.course import LOOP, RANDOM, Course
from spectrum_envs.regimes.market import Moving

_FORGOTTEN = 1e-7
_LONGEST_MEMORY = 2000


@functools.lru_cache(maxsize=8)
def moving_bound(market: Moving, slots: int) -> Bound:
    """For episodes of `slots` slots, on every policy that keeps the collision limits and is told the levels."""
    markets: list[Any] = [market.usual, *market.levels]
    usual, *levels = (relaxed(one, slots) for one in markets)
    return solve_dual(usual, functools.partial(_sample, levels, market.course, slots, _memory(levels, slots)))


def _memory(levels: list[CMVNO], slots: int) -> int:
    """How many earlier slots' levels bear on which channels were idle in the last one."""
    persistence = max(float(np.abs(np.diff(level.idle_after, axis=0)).max(initial=0)) for level in levels)
    if not persistence or all(np.array_equal(level.idle_after, levels[0].idle_after) for level in levels):
        return 1
    memory = min(math.ceil(math.log(_FORGOTTEN) / math.log(persistence)) if persistence < 1 else slots, slots)
    if memory > _LONGEST_MEMORY:
        raise NoReferenceError(
            f"primary activity that moves with a persistence of {persistence:g} is too slow to bound: use at most 0.99"
        )
    return memory


def _sample(
    levels: list[CMVNO], course: Course, slots: int, memory: int, rng: np.random.Generator, count: int
) -> Sample:
    """What a slot shows was drawn as the one before it ended, and so in that one's level."""
    history, after = _history(course, slots, rng, count), np.array([level.idle_after for level in levels])
    now, before = next(history), next(history)

    # Given the levels, a channel's chance of having been idle follows a linear recursion, unrolled here into the past.
    was_idle, weight, earlier = np.zeros((count, after.shape[2])), np.ones((count, after.shape[2])), before
    for _ in range(memory - 1):
        was_idle += weight * after[earlier, 0]
        weight *= after[earlier, 1] - after[earlier, 0]
        earlier = next(history)
    was_idle += weight * np.array([level.idle_chances for level in levels])[earlier]
    idle = np.where(rng.random(was_idle.shape) < was_idle, after[now, 1], after[now, 0])

    order, counts = np.argsort(before, kind="stable"), np.bincount(before, minlength=len(levels))
    drawn = [draw_slots(level, rng, own) for level, own in zip(levels, counts, strict=True) if own]
    whole = Slots(*map(np.concatenate, zip(*drawn, strict=True)))._replace(idle=idle[order])
    return [(levels[level], Slots(*(part[now[order] == level] for part in whole))) for level in np.unique(now)]


def _history(course: Course, slots: int, rng: np.random.Generator, count: int) -> Iterator[Array]:
    """The levels of `count` random slots, and then of each slot before them.

    An episode starts as if its first level had always held. Random switching looks the same backwards as forwards.
    """
    elapsed, stays = rng.integers(slots, size=count), len(course.levels)
    if course.order == RANDOM:
        levels = rng.choice(stays, count, p=course.shares)
        while True:
            yield levels
            switched = (elapsed > 0) & (rng.random(count) < 1 / course.steps[levels])
            levels = np.where(switched, (levels + 1 + rng.integers(max(stays - 1, 1), size=count)) % stays, levels)
            elapsed = elapsed - 1
    starts = rng.choice(course.starts, count) if course.order == LOOP else 0
    while True:
        yield course.levels_at(starts + elapsed)
        elapsed = np.maximum(elapsed - 1, 0)
