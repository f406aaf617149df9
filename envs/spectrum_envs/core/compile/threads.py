"""Sharing one vector step among threads, each of which runs the serial kernels on slices of the lanes.

Waking a thread, or passing it the interpreter's lock, costs as much as a hundred lanes. So helpers wait for the next
step in compiled code, for a moment, before they sleep. Slices are claimed one by one: the caller never waits for a
helper to wake, and does whatever is left. A plain thread pool keeps about three quarters of this rate on multicast.
"""

import os
import statistics
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from spectrum_envs.core.arrays import Array
from spectrum_envs.core.compile.atomics import exchange, fetch, give_way, increment, post, read
from spectrum_envs.core.compile.jit import compiled
from spectrum_envs.core.cores import cores

MAX_THREADS = 256
CHECK, STEP = range(2)
"""Every slice passes the check before any is stepped."""

Job = tuple[Any, ...]

# Places on the board, a cache line apart. Then come each thread's slice in hand, and each slice's claim and result.
_LINE = 8
_ROUND, _PHASE, _THREADS, _SLICES, _CLOSED = range(5)
_FINISHED, _JOB, _HELD = 2 * _LINE, 4 * _LINE, 32 * _LINE

_SLICES_A_THREAD, _FEWEST_LANES = 16, 4
_HELPER_PATIENCE, _CALLER_PATIENCE = 1000, 100_000
"""Looks at the board before a helper goes to sleep, and before the caller starts to give way."""

_WORTH_SHARING = 60e-6
"""Seconds that a serial step must take."""
_TRIAL, _SHORTEST_SPELL, _LONGEST_SPELL = 8, 256, 4096
"""Steps that are timed each way, and steps for which the faster way then holds."""


def shared(work: Callable[[Job, int, int, int], int], *callees: Any) -> Callable[..., int]:
    """The loop of every thread around the kernel `work(job, phase, slice, slices)`.

    For the caller, thread 0, it returns the first negative result of the check, or else the sum of the step's.
    """

    def take_part(board: Array, me: int, job: Job) -> int:
        threads, slices = board[_THREADS], board[_SLICES]
        held, claims = _HELD + me * _LINE, _HELD + threads * _LINE
        if board[held]:  # The slice raised an error, which Python has noted.
            board[held] = 0
            increment(board, _FINISHED)
        elif me == 0:
            post(board, _JOB, job)
            board[_PHASE] = CHECK
            increment(board, _ROUND)
        first, end = me * slices // threads, (me + 1) * slices // threads
        seen = idle = 0
        while True:
            current = read(board, _ROUND)
            if current != seen:
                seen, idle = current, 0
                for turn in range(slices):
                    # Its own slices, whose lanes are in its core's cache, and then the others' from the far end.
                    part = first + turn if turn < end - first else (end - 1 - turn + slices) % slices
                    claim = claims + part * _LINE
                    if read(board, claim) == current - 1 and exchange(board, claim, current - 1, current):
                        board[held] = 1 + part
                        board[claim + 1] = work(fetch(board, _JOB, job), board[_PHASE], part, slices)
                        board[held] = 0
                        increment(board, _FINISHED)
            elif me == 0 and read(board, _FINISHED) == current * slices:
                total = 0
                for part in range(slices):
                    result = board[claims + part * _LINE + 1]
                    if result < 0:
                        return result
                    total += result
                if board[_PHASE] == STEP:
                    return total
                board[_PHASE] = STEP
                increment(board, _ROUND)
            else:
                idle += 1
                if me and (idle > _HELPER_PATIENCE or read(board, _CLOSED)):
                    return 0
                if me or idle > _CALLER_PATIENCE:
                    give_way()

    return compiled(take_part, work, *callees, allocates=False, nogil=True, distinct=False)


class _Workers:
    """One process's helper threads."""

    def __init__(self, take_part: Callable[..., int], threads: int, slices: int) -> None:
        self.pid, self._take_part = os.getpid(), take_part
        self._board = np.zeros(_HELD + (threads + slices) * _LINE, np.int64)
        self._board[[_THREADS, _SLICES]] = threads, slices
        self._errors: dict[int, Exception] = {}
        self._bells = [threading.Lock() for _ in range(threads - 1)]
        self._helpers: list[threading.Thread] = []

    def step(self, job: Job) -> int:
        for bell in self._bells:
            if bell.locked():
                bell.release()
        result = self._join_in(0, job)
        if self._errors:
            errors, self._errors = self._errors, {}
            raise errors[min(errors)]
        if not self._helpers:  # Only now, so that no helper compiles, or holds the compiler's lock at a fork.
            for me in range(1, len(self._bells) + 1):
                helper = threading.Thread(target=self._help, args=(me, job), name="spectrum-lanes", daemon=True)
                try:
                    helper.start()
                except RuntimeError:  # The system allows no more, and the others do its share.
                    break
                self._helpers.append(helper)
        return result

    def dismiss(self) -> None:
        if self.pid != os.getpid():
            return
        self._board[_CLOSED] = 1
        for bell in self._bells:
            if bell.locked():
                bell.release()
        for helper in self._helpers:
            if helper is not threading.current_thread():
                helper.join()

    def _help(self, me: int, like: Job) -> None:
        while self._bells[me - 1].acquire() and not self._board[_CLOSED]:
            self._join_in(me, like)

    def _join_in(self, me: int, job: Job) -> int:
        while True:
            try:
                return self._take_part(self._board, me, job)
            except Exception as error:
                if not (held := int(self._board[_HELD + me * _LINE])):
                    raise
                self._errors[held] = error


class ThreadPool:
    """Steps lanes on up to `threads` threads, whenever that has proved faster than one. A copy starts its own."""

    def __init__(self, threads: int, lanes: int) -> None:
        self._arguments = threads, lanes
        self._threads = 1 if numba.config.DISABLE_JIT else min(threads, cores(), lanes // _FEWEST_LANES)
        self._slices = min(self._threads * _SLICES_A_THREAD, lanes // _FEWEST_LANES)
        self._workers: _Workers | None = None
        self._times: list[float] = []
        self._spell = _SHORTEST_SPELL
        self.sharing, self.left = False, 0
        """How the coming steps run, and how many of them until the next trial."""

    def __reduce__(self) -> tuple[Any, ...]:
        return ThreadPool, self._arguments

    def step(self, drivers: Any, job: Job) -> int:
        """As `drivers.step_lanes(*job)`."""
        if self.left:
            self.left -= 1
            return self._share(drivers, job) if self.sharing else drivers.step_lanes(*job)
        started = time.perf_counter()
        result = self._share(drivers, job) if len(self._times) >= _TRIAL else drivers.step_lanes(*job)
        self._judge(time.perf_counter() - started)
        return result

    def close(self) -> None:
        if self._workers:
            self._dismiss()
            self._workers = None

    def _share(self, drivers: Any, job: Job) -> int:
        if self._workers is None or self._workers.pid != os.getpid():
            self._workers = _Workers(drivers.share_lanes, self._threads, self._slices)
            self._dismiss = weakref.finalize(self, self._workers.dismiss)
        return self._workers.step(job)

    def _judge(self, seconds: float) -> None:
        """The first two steps each way may compile or wake a thread. The mean of the rest counts any stall."""
        times = self._times
        times.append(seconds)
        if len(times) == _TRIAL and (self._threads < 2 or min(times) < _WORTH_SHARING):
            sharing = False
        elif len(times) == 2 * _TRIAL:
            sharing = statistics.fmean(times[_TRIAL + 2 :]) < statistics.median(times[:_TRIAL])
        else:
            return
        self._spell = min(2 * self._spell, _LONGEST_SPELL) if sharing == self.sharing else _SHORTEST_SPELL
        self.sharing, self.left, self._times = sharing, self._spell, []
