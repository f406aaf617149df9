"""Running a job in a worker process that can be killed, so that a crash or a hang fails that job alone.

A process pool cannot stop one task, and Dask's workers cannot start one, so these are plain subprocesses.
"""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from spectrum_experiments.board import forking, guard
from spectrum_experiments.board.stopwatch import Stopwatch

Reply = dict[str, Any]
"""A job's answer: its `outcome`, or else a one-line `error` and perhaps a `traceback`.

If the agent was to be saved, `kept` has its files or `not_kept` has the reason.
"""

Sort = tuple[str, ...] | None
"""What a worker is for: our own code if None, and else jobs of the user's that import these libraries."""

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""The variables that hold OpenMP and each BLAS library to one thread. The last is for Apple's Accelerate.

Jobs are the unit of parallelism, and the order of a sum must not depend on the machine's cores.
"""

_POLL_SECONDS = 0.25
_STOPPED = {"error": "the run was stopped"}

IN_JOB = "SPECTRUM_GYM_JOB"
"""A variable that is set in the environment of every job."""


def runs_users_code(request: Mapping[str, Any]) -> bool:
    """Such a job gets a new process, and leaves nothing behind for other jobs to meet."""
    return request["kind"] not in ("baseline", "learner") or bool(request.get("origin"))


def sort_of(request: Mapping[str, Any]) -> Sort:
    return tuple(request["libraries"]) if runs_users_code(request) else None


def _job_environment() -> dict[str, str]:
    """This process's variables, less those by which a job's score or speed would depend on what started it.

    Dask sets them in its workers, and in any process that starts a local cluster.
    """
    inherited = dict(os.environ)
    inherited.pop("MALLOC_TRIM_THRESHOLD_", None)  # With it, glibc asks the system anew for every large array.
    # With one hash seed, a loop over a set of strings takes the same order in every run.
    return inherited | ONE_THREAD | {"PYTHONHASHSEED": "0", IN_JOB: "1"}


class _Worker:
    """One worker process, with the guard that kills it if this process is killed."""

    def __init__(self, sort: Sort) -> None:
        self.sort = sort
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "spectrum_experiments.board.worker", *(sort or ())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            env=_job_environment(),
            start_new_session=True,  # Ctrl-C is for the parent, which stops its workers.
        )
        self._guard = guard.start(self._process.pid)
        self._stopping = threading.Lock()
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()

    def run(
        self,
        request: Mapping[str, Any],
        timeout: float,
        progress: Callable[[float], None],
        cancelled: Callable[[], bool],
    ) -> Reply:
        assert self._process.stdin
        interval = min(_POLL_SECONDS, timeout / 20)
        with suppress(OSError, ValueError):
            print(json.dumps(request), file=self._process.stdin, flush=True)
            silence = Stopwatch(interval)
            while True:
                if cancelled():
                    return _STOPPED
                try:
                    line = self._lines.get(timeout=interval)
                except queue.Empty:
                    if silence.read() < timeout:
                        continue
                    return {"error": f"no progress for {timeout:g} s: mend the agent, or raise --timeout"}
                if not line:
                    break
                if "share" not in (message := json.loads(line)):
                    return message
                progress(message["share"])
                silence = Stopwatch(interval)
        self.stop()
        return {"error": f"its process ended with status {self._process.returncode}"}

    def stop(self) -> None:
        """Kill the worker and whatever the user's code has started, which may live on after the worker has crashed."""
        with self._stopping:
            if self._process.returncode is not None:
                return
            # Only this method waits for the worker, so its id cannot yet belong to another process.
            guard.kill_with_children(self._process.pid)
            for process in (self._guard, self._process):
                assert process.stdin
                process.kill()
                process.wait()
                with suppress(OSError):
                    process.stdin.close()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._lines.put(line)
        self._lines.put("")


class Workers:
    """Starts a worker for each thread that asks, and reuses it while its jobs succeed and leave no mark on it."""

    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        self._all: set[_Worker] = set()
        self._lock = threading.Lock()
        self._stopped = False

    def run(
        self,
        request: Mapping[str, Any],
        timeout: float,
        progress: Callable[[float], None] = lambda share: None,
        folder: str | None = None,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> Reply:
        """Run one job, in the working folder `folder` if given. It is killed as soon as `cancelled()` is true."""
        sort = sort_of(request)
        with self._lock:
            if self._stopped:
                return _STOPPED
            worker = self._idle_worker(sort) or _Worker(sort)
            self._all.add(worker)
        reply = worker.run({**request, "working_folder": folder}, timeout, progress, cancelled)
        with self._lock:
            if "outcome" in reply and (sort is None or forking.AVAILABLE):
                self._idle.append(worker)
            else:
                self._all.discard(worker)
                worker.stop()
        return reply

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            for worker in self._all:
                worker.stop()

    def _idle_worker(self, sort: Sort) -> _Worker | None:
        """One of this sort. If there is none, one of another sort is stopped, to make room for a new one."""
        self._idle.sort(key=lambda worker: worker.sort == sort)
        if self._idle and self._idle[-1].sort != sort:
            self._all.discard(spare := self._idle.pop())
            spare.stop()
            return None
        return self._idle.pop() if self._idle else None
