"""Stores of steps: `History` keeps each lane's in order, and `Ring` is for drawing single ones at random."""

import numpy as np
from numpy.typing import DTypeLike

from spectrum_envs.core.arrays import Array, Observations

HISTORY_BYTES, RING_BYTES = 2**29, 2**28


class History:
    """Arrays by time and lane, of which the first `count` times are filled. When full, it forgets the older half.

    A step leads to the next one's observation, unless its episode `ended`. A subclass adds arrays made by `zeros`.

    Args:
        seen: the first observation of each lane.
        outputs: the entries of `paid`, which are the reward and then each cost.
        length: the steps that a lane will play.
        step_bytes: what one step takes. It holds as many as fit in `HISTORY_BYTES`.
        fewest: the steps of a lane that it holds in any case.
        by_lane: whether a lane's steps lie together in memory, rather than those of one time.
    """

    def __init__(
        self, seen: Observations, outputs: int, length: int, step_bytes: int, fewest: int, by_lane: bool = False
    ) -> None:
        self.lanes, self._by_lane = len(seen), by_lane
        self.capacity = min(length, max(HISTORY_BYTES // (self.lanes * step_bytes), fewest))
        self.count = self.forgotten = 0
        self.seen, self.paid = self.zeros(np.float32, seen.shape[1]), self.zeros(np.float32, outputs)
        self.ended, self.terminal = self.zeros(bool), self.zeros(bool)
        self.seen[0] = seen

    def zeros(self, dtype: DTypeLike, *shape: int) -> Array:
        """An array with an entry of this shape for each step, and for one more."""
        if self._by_lane:
            return np.zeros((self.lanes, self.capacity + 1, *shape), dtype).swapaxes(0, 1)
        return np.zeros((self.capacity + 1, self.lanes, *shape), dtype)

    def add(self, following: Observations, **step: Array) -> None:
        """`step` has a row a lane for each array but `seen`."""
        if self.count == self.capacity:
            older = self.count // 2
            for name in ("seen", *step):
                array = getattr(self, name)
                array[:-older] = array[older:]
            self.count, self.forgotten = self.count - older, self.forgotten + older
        for name, rows in step.items():
            getattr(self, name)[self.count] = rows
        self.count += 1
        self.seen[self.count] = following

    @property
    def added(self) -> int:
        """The steps of a lane so far, forgotten ones included."""
        return self.forgotten + self.count

    def since(self, added: int) -> int:
        """The time of the oldest step that is still held, of those after the first `added`."""
        return max(added - self.forgotten, 0)


class Ring:
    """The latest of a run's `steps`, one record each, in at most `RING_BYTES`."""

    def __init__(self, steps: int) -> None:
        self._steps, self._count = steps, 0

    def add(self, **fields: Array) -> None:
        """Each field has a row a lane."""
        lanes = len(next(iter(fields.values())))
        if not self._count:
            record = np.dtype([(name, rows.dtype, rows.shape[1:]) for name, rows in fields.items()], align=True)
            self._records = np.zeros(max(min(self._steps, RING_BYTES // record.itemsize) // lanes, 1) * lanes, record)
        records = self._records[self._count % len(self._records) :][:lanes]
        for name, rows in fields.items():
            records[name] = rows
        self._count += lanes

    def latest(self, count: int) -> Array:
        return self._records.take(np.arange(self._count - count, self._count), mode="wrap")

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._records.take(rng.integers(min(self._count, len(self._records)), size=count))
