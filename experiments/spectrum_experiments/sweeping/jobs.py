"""A sweep's baselines and learners as the leaderboard's jobs, which resume, and run on the cores or on Dask."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.io.locks import sole_writer
from spectrum_envs.core.io.stored import write_text
from spectrum_experiments.board.algorithms import algorithm_jobs, budget_for
from spectrum_experiments.board.folder import Folder
from spectrum_experiments.board.jobs import Job, learner_jobs
from spectrum_experiments.board.kept_agents import KeptAgents
from spectrum_experiments.board.reserve import reserved_room
from spectrum_experiments.board.runners import Runner
from spectrum_experiments.board.running import ALL_JOBS, run_jobs
from spectrum_experiments.players.algorithm import MARKS
from spectrum_experiments.players.training import silently
from spectrum_experiments.reports.sweep_points import label
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.sweeping.request import Entry, Request
from spectrum_experiments.tasks.scenario import Scenario

Ends = list[Outcome | str]
"""For one agent at one point, each training seed's outcome or error."""

_RECEIPT = "jobs/sweep.txt"


@contextmanager
def job_folder(path: Path | None) -> Iterator[Folder]:
    """With no `path`, one that is removed afterwards."""
    with nullcontext(path) if path else tempfile.TemporaryDirectory() as place:
        home = Path(place)
        with sole_writer(home / _RECEIPT), reserved_room(home / "jobs") as free_reserve:
            yield Folder(home, None, free_reserve)


def outcomes_of(
    request: Request,
    entries: Sequence[Entry],
    folder: Folder,
    runner: Callable[[], AbstractContextManager[Runner]],
    progress: Progress,
    note: Callable[[str], None],
) -> dict[str, list[Ends]]:
    """By name, for each point. A learner that is held fixed is first trained and kept, and then scored as a file."""
    fixed = [entry for entry in entries if entry.learns and not request.retrain]
    home = request.home.portable()
    trainings = {one.name: _keyed(_training(request, one, home), keep=True, episodes=2) for one in fixed}
    kept = KeptAgents(folder.path, [job for own in trainings.values() for job in own.values()])
    training_share = 0.5 if fixed else 0.0

    def run(groups: Sequence[dict[str, Job]], start: float, end: float) -> dict[str, Outcome | str]:
        def bar(name: str) -> Progress:
            return (lambda share: progress(start + share * (end - start))) if name == ALL_JOBS else silently

        return run_jobs({key: job for own in groups for key, job in own.items()}, folder, kept, runner(), bar, note)

    trained = run(list(trainings.values()), 0.0, training_share) if fixed else {}
    for name, own in trainings.items():
        for key in (key for key in own if isinstance(trained[key], str) or not kept.holds(key)):
            raise SpectrumError(f"{name}: {trained[key] if isinstance(trained[key], str) else kept.troubles[0]}")
    planned: dict[str, list[dict[str, Job]]] = {entry.name: [] for entry in entries}
    for point in request.points:
        scenario = point.scenario().portable()
        believed, where = point.believed(scenario), f"at {point.key}={label(point.x)[:40]}"
        shared = {"believed": believed and believed.portable(), "episodes": request.episodes, "where": where}
        for entry in entries:
            jobs = _at_point(request, entry, scenario, trainings.get(entry.name), kept)
            planned[entry.name].append(_keyed(jobs, **shared))
    ends = run([jobs for own in planned.values() for jobs in own], training_share, 1.0)
    found = {name: [[ends[key] for key in jobs] for jobs in own] for name, own in planned.items()}
    for name, own in trainings.items():
        found[name] = [
            [_as_trained(end, trained[key]) for end, key in zip(row, own, strict=True)] for row in found[name]
        ]
    return found


def _at_point(
    request: Request, entry: Entry, scenario: Scenario, trainings: dict[str, Job] | None, kept: KeptAgents
) -> list[Job]:
    seed = request.seeds[0]
    plain = Job(scenario=scenario, agent=entry.name, kind="baseline", options={}, training_seed=seed, seed=seed)
    if trainings:
        return [
            plain.model_copy(
                update={"kind": "saved", "source": str(kept.path_of(key)), "contents": key}
                | job.model_dump(include={"training_seed", "libraries"})
            )
            for key, job in trainings.items()
        ]
    if entry.learns:
        return _training(request, entry, scenario)
    return [plain.model_copy(update={"source": entry.agent, "options": entry.options})]


def _training(request: Request, entry: Entry, scenario: Scenario) -> list[Job]:
    if entry.is_built_in_learner:
        return list(learner_jobs(scenario, entry.agent, entry.options, request.seeds, entry.name))
    steps = entry.options.get("steps", budget_for(request.base, "full"))
    return list(algorithm_jobs(entry.agent, scenario, steps, request.seeds))


def _keyed(jobs: Sequence[Job], **fields: object) -> dict[str, Job]:
    complete = [job.model_copy(update={"only_score": True, **fields}) for job in jobs]
    return {job.key(): job for job in complete}


def _as_trained(end: Outcome | str, training: Outcome | str) -> Outcome | str:
    """A file does not show what its learner was told, or whether its steps were counted."""
    if isinstance(end, str) or isinstance(training, str):
        return end
    doubts = [note for note in training.measurement.notes if note in MARKS]
    notes = tuple(dict.fromkeys([*doubts, *end.measurement.notes]))
    return end.model_copy(update={"informed": training.informed, "measurement": end.measurement.replace(notes=notes)})


def _receipt(request: Request, files: Sequence[Path]) -> str:
    asked = repr([request.base.to_json(), [(point.key, point.x) for point in request.points], *request[2:]])
    return hashlib.sha256(asked.encode() + b"".join(file.read_bytes() for file in files)).hexdigest()


def wrote_these(request: Request, home: Path, files: Sequence[Path]) -> bool:
    """Whether the `files` are just as this very sweep left them, so that to write them again loses nothing."""
    with suppress(OSError, ValueError):
        return (home / _RECEIPT).read_text() == _receipt(request, files)
    return False


def note_written(request: Request, home: Path, files: Sequence[Path]) -> None:
    with suppress(OSError, SpectrumError):
        write_text(home / _RECEIPT, _receipt(request, files))
