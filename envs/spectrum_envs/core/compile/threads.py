"""Sharing one vector step among threads, each of which runs the serial kernels on a slice of the lanes."""

import itertools
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba

from spectrum_envs.core.cores import cores

MAX_THREADS = 256

Job = tuple[Any, ...]

_FEWEST_LANES = 4
_WORTH_SHARING = 60e-6
"""Seconds that a serial step must take."""
_TRIAL, _SHORTEST_SPELL, _LONGEST_SPELL = 8, 256, 4096
"""Steps that are timed each way, and steps for which the faster way then holds."""


class ThreadPool:
    """Steps lanes on up to `threads` threads, whenever that has proved faster than one. A copy starts its own."""

    def __init__(self, threads: int, lanes: int) -> None:
        self._arguments = threads, lanes
        self._threads = 1 if numba.config.DISABLE_JIT else max(min(threads, cores(), lanes // _FEWEST_LANES), 1)
        self._slices = list(itertools.pairwise(part * lanes // self._threads for part in range(self._threads + 1)))
        self._helpers: list[ThreadPoolExecutor] = []
        """One for each slice but the first, which is the caller's, so that a lane stays in one core's cache."""
        self._pid = os.getpid()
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
        if self._pid == os.getpid():
            for helper in self._helpers:
                helper.shutdown()
        self._helpers = []

    def _share(self, drivers: Any, job: Job) -> int:
        if (refusal := drivers.check_lanes(job)) < 0:
            return refusal
        if not self._helpers or self._pid != os.getpid():  # A forked child has none of its parent's threads.
            drivers.step_slice(0, 0, job)  # So that no helper compiles, or holds the compiler's lock at a fork.
            self._helpers = [ThreadPoolExecutor(1, "spectrum-lanes") for _ in self._slices[1:]]
            self._pid = os.getpid()
        own, futures = self._slices[:1], []
        try:
            for helper, (first, end) in zip(self._helpers, self._slices[1:], strict=True):
                try:
                    futures.append(helper.submit(drivers.step_slice, first, end, job))
                except RuntimeError:  # The system allows no more threads, or Python is exiting.
                    helper.shutdown(cancel_futures=True)
                    own.append((first, end))
            return sum(drivers.step_slice(*lanes, job) for lanes in own) + sum(future.result() for future in futures)
        except BaseException:
            wait([future for future in futures if not future.cancel()])  # No thread may write once the step is over.
            raise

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
