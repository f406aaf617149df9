"""Running jobs on a Dask cluster: the command's side, and then the side of Dask's workers."""

import functools
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown
from spectrum_experiments.board.code import our_version
from spectrum_experiments.board.failures import one_line
from spectrum_experiments.board.isolation import Reply, Workers
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.runners import WATCH_SECONDS, Runner
from spectrum_experiments.board.shipping import MARKET_FOLDER, shipped
from spectrum_experiments.board.stopwatch import Stopwatch

_CONNECT_SECONDS = 10


@contextmanager
def cluster(address: str, timeout: float, note: Callable[[str], None] = lambda line: None) -> Iterator[Runner]:
    """Dask gives a lost worker's jobs to another. Outcomes come back here, so workers share no files."""
    if not find_spec("distributed"):
        raise SpectrumError("--scheduler needs Dask: install the extra, with pip install '.[cluster]' in a checkout")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise SpectrumError(
            f"no Dask scheduler answers at {shown(address)}: start one, and pass its address as tcp://HOST:PORT"
        ) from None
    with client:
        executor, version = client.get_executor(pure=False), our_version()

        def submit(job: Job) -> Future[Reply]:
            try:
                request, files = shipped(job)
            except (SpectrumError, OSError) as error:
                failed = Future[Reply]()
                failed.set_result({"error": one_line(str(error))})
                return failed
            return executor.submit(run_remotely, request, timeout, files, version)

        def watch() -> None:
            _await_workers(client, address, timeout, note)

        def submit_all(jobs: Sequence[tuple[Job, Progress]]) -> list[Future[Reply]]:
            futures = [submit(job) for job, _ in jobs]
            if not all(future.done() for future in futures):
                watch()  # Only now, since an adaptive cluster starts no worker until it has tasks.
            _refuse_other_versions(client, version)
            return futures

        yield Runner(submit_all, watch)


def _refuse_other_versions(client: Any, version: str) -> None:
    for worker, theirs in client.run(version_at_start, on_error="return").items():
        has_left = isinstance(theirs, OSError)
        if theirs != version and not has_left:
            found = theirs if isinstance(theirs, str) else "an older one, or none"
            raise SpectrumError(_version_mismatch(f"the worker at {worker}", found, version))


def _await_workers(client: Any, address: str, seconds: float, note: Callable[[str], None]) -> None:
    def count() -> int:
        try:
            return len(client.nthreads())
        except Exception:  # Dask has many ways to say so.
            raise SpectrumError(f"the Dask scheduler at {address} is gone: restart it, and the run resumes") from None

    if count():
        return
    note(f"The Dask scheduler at {address} has no workers: waiting up to {seconds:g} s for one")
    waited = Stopwatch(WATCH_SECONDS)
    while not count():
        if waited.read() > seconds:
            raise SpectrumError(
                f"the Dask scheduler at {address} has no workers: start one with `dask worker {address}`, or raise "
                "--timeout if they are slow to start. Finished jobs are saved, and the same command resumes"
            )
        time.sleep(0.1)


def _version_mismatch(where: str, theirs: object, ours: str) -> str:
    return (
        f"{where} has another version of spectrum-gym ({theirs}, not {ours}): "
        "install the same code on every worker, and restart them"
    )


_DASK_WORKERS = Workers()
"""Inside a Dask worker, the processes that run its jobs."""


@functools.cache
def version_at_start() -> str:
    """Our code as a Dask worker first saw it, and so as its idle processes may still hold it."""
    return our_version()


def _dask_task_is_cancelled() -> bool:
    """Dask cannot stop a running task. It only marks it, once the client has cancelled it, closed or been killed."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled"


def run_remotely(request: Mapping[str, Any], timeout: float, files: Mapping[str, bytes], version: str) -> Reply:
    """The task that a Dask worker runs. `files` are those of a user's agent and market."""
    # A worker may join after the run began, or have its code replaced while it runs.
    if wrong := {version_at_start(), our_version()} - {version}:
        return {"error": _version_mismatch("its worker", wrong.pop(), version)}
    if not files:
        return _DASK_WORKERS.run(request, timeout, cancelled=_dask_task_is_cancelled)
    with tempfile.TemporaryDirectory() as folder:
        for name, contents in files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
        reply = _DASK_WORKERS.run(request, timeout, folder=folder, cancelled=_dask_task_is_cancelled)
        if outcome := reply.get("outcome"):
            home = os.path.realpath(folder) + os.sep
            outcome["sources"] = {
                path.removeprefix(home).removeprefix(MARKET_FOLDER + os.sep): digest
                for path, digest in outcome["sources"].items()
            }
        return reply
