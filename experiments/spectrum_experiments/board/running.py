"""Running the jobs that a folder does not yet hold, and saying how it goes."""

import os
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown, within
from spectrum_envs.core.seeds import MAX_RUN_SEED
from spectrum_experiments.board import machine, runners
from spectrum_experiments.board.cluster import cluster
from spectrum_experiments.board.failures import one_line
from spectrum_experiments.board.folder import Folder
from spectrum_experiments.board.isolation import IN_JOB, Reply
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.kept_agents import KeptAgents
from spectrum_experiments.board.stopwatch import Stopwatch
from spectrum_experiments.board.time_left import TimeLeft
from spectrum_experiments.scoring.outcome import Outcome

MAX_SEEDS, MAX_WORKERS = 100, 1024
ALL_JOBS = "all jobs"
"""The label of the bar that counts the jobs that have ended."""


def training_seeds(first: int, count: int) -> range:
    return range(within("seed", first, 0, MAX_RUN_SEED - MAX_SEEDS), first + within("seeds", count, 1, MAX_SEEDS))


def runner_for(
    workers: int | None, scheduler: str | None, timeout: float, note: Callable[[str], None]
) -> Callable[[], AbstractContextManager[runners.Runner]]:
    """Makes a runner for each batch of jobs. A mistake in the arguments is refused at once."""
    if IN_JOB in os.environ:
        raise SpectrumError("a job cannot start a leaderboard or a sweep: put the call under if __name__ == '__main__'")
    count = machine.cores() if workers is None else within("workers", workers, 1, MAX_WORKERS)
    if not 0 < timeout <= 1e6:
        raise SpectrumError(f"timeout={shown(timeout)} is not valid: use a positive number of seconds, up to 1e6")
    return lambda: runners.local(count, timeout) if scheduler is None else cluster(scheduler, timeout, note)


def run_jobs(
    jobs: dict[str, Job],
    folder: Folder,
    kept: KeptAgents,
    runner: AbstractContextManager[runners.Runner],
    progress: Callable[[str], Progress],
    note: Callable[[str], None],
) -> dict[str, Outcome | str]:
    """Each job's outcome or error, by key."""
    ends: dict[str, Outcome | str] = dict(_saved(jobs, folder, kept))
    if ends:
        note(f"Resuming: {len(ends)} of {len(jobs)} jobs are already in {folder.path}")
    refused = {key: one_line(job.error) for key, job in jobs.items() if job.error}
    for line in dict.fromkeys(
        f"{jobs[key].agent} on {jobs[key].scenario.name}: failed: {refused[key]}" for key in refused
    ):
        note(line)
    ends |= refused
    overall_bar, bars = progress(ALL_JOBS), {key: progress(job.label) for key, job in jobs.items() if key not in ends}
    time_left = TimeLeft({key: jobs[key] for key in bars})
    if steps := sum(jobs[key].options.get("steps", 0) for key in bars if jobs[key].trains):
        note(f"To run: {len(bars):,} jobs, with {steps:,} training steps in all")
    with runner as (submit, watch):
        stopwatch = Stopwatch(runners.WATCH_SECONDS)

        def while_waiting() -> None:
            stopwatch.read()
            watch()

        futures = dict(zip(submit([(jobs[key], bar) for key, bar in bars.items()]), bars, strict=True))
        for future in runners.completed(futures, while_waiting):
            key = futures[future]
            reply = _reply_of(future)
            end = ends[key] = _save_end(reply, key, jobs[key], folder)
            _save_agent(reply, key, jobs[key], folder, kept)
            if folder.write_error:
                for waiting in futures:
                    waiting.cancel()
            if not future.cancelled():
                bars[key](1.0)
                verdict = f"{end.seconds:.0f} s" if isinstance(end, Outcome) else f"failed: {end}"
                time_left.finish(key, end.seconds if isinstance(end, Outcome) else None)
                left = _in_words(time_left.estimate(stopwatch.read()))
                note(f"[{len(ends)}/{len(jobs)}] {jobs[key].label}: {verdict}{left}")
                overall_bar(len(ends) / len(jobs))
    if folder.write_error:
        raise SpectrumError(f"{folder.write_error}. {how_to_resume(jobs, folder, kept)}")
    return ends


def how_to_resume(jobs: dict[str, Job], folder: Folder, kept: KeptAgents) -> str:
    """A sentence for a run that stops short. It counts what the folder holds, and not what has finished."""
    count = len(_saved(jobs, folder, kept))
    return f"{count} of {len(jobs)} jobs are saved in {folder.path}, and the same command resumes from those"


def _saved(jobs: dict[str, Job], folder: Folder, kept: KeptAgents) -> dict[str, Outcome]:
    """The outcomes of the jobs that need not be run again."""
    # Nothing can tell whether code, or a file that it reads, has changed. So it is always scored again.
    found = {key: folder.load(key) for key, job in jobs.items() if job.kind != "code" and not job.error}
    return {
        key: end
        for key, end in found.items()
        if end and jobs[key].is_current(end) and (not jobs[key].keep or kept.holds(key))
    }


def _reply_of(future: Future[Reply]) -> Reply:
    try:
        return future.result()
    except CancelledError:
        return {"error": "it was cancelled"}
    except Exception as error:  # Dask gave up on the job, or its worker lacks the package.
        return {"error": one_line(f"{type(error).__name__}: {error}")}


def _save_end(reply: Reply, key: str, job: Job, folder: Folder) -> Outcome | str:
    """Save a job's outcome or its traceback, and return the outcome or the message for its row."""
    if "outcome" in reply:
        folder.save(key, outcome := Outcome.parse(reply["outcome"]))
        return outcome
    if reply.get("traceback") and (file := folder.save_traceback(key, f"{job.label}\n\n{reply['traceback']}")):
        return f"{reply['error']}. The whole traceback is in the output folder, as {file}"
    return reply["error"]


def _save_agent(reply: Reply, key: str, job: Job, folder: Folder, kept: KeptAgents) -> None:
    if "not_kept" in reply:
        kept.troubles.append(f"{job.row} on {job.scenario.name} was not kept: {reply['not_kept']}.")
    elif "kept" in reply:
        folder.try_to_save(lambda: kept.save(key, job, reply["kept"]))


def _in_words(left: float | None) -> str:
    if left is None:
        return ""
    return f"; about {left / 60:.0f} min left" if left >= 90 else f"; about {left:.0f} s left"
