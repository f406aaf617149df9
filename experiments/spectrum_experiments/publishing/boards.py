"""Bringing a published board up to date, by running only its missing and changed rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.extras import require_rl
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown, unknown
from spectrum_envs.core.io.stored import uninterrupted, write_together
from spectrum_experiments.board import carrying, machine, runners
from spectrum_experiments.board.benchmark import plan_benchmark
from spectrum_experiments.board.folder import open_folder
from spectrum_experiments.board.gathering import gather
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.kept_agents import KeptAgents
from spectrum_experiments.board.planning import Request, plan
from spectrum_experiments.board.ranking import rank_jobs
from spectrum_experiments.board.running import how_to_resume, run_jobs
from spectrum_experiments.players.lookup import baselines_of
from spectrum_experiments.players.training import silently
from spectrum_experiments.publishing.recipes import (
    Rows,
    Survey,
    by_table,
    read_boards,
    recipes_file,
    recipes_of,
    survey,
)
from spectrum_experiments.publishing.tables import BOARDS, write_tables
from spectrum_experiments.reports.files import as_json, as_picture
from spectrum_experiments.reports.json_text import json_text
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import Results
from spectrum_experiments.tasks.presets import PRESETS, Preset, preset_named
from spectrum_experiments.tasks.scenario import built_in

JOBS = Path("results/publishing")
"""Within the checkout, where each board's finished jobs are saved."""

_TIMEOUT = 300.0
_DECLARE = f"say in {carrying.CHANGED_FILE.name} which code has changed"

Note = Callable[[str], None]


def publish(name: str, root: Path, workers: int, note: Note, dry_run: bool = False) -> None:
    """`root` is the checkout. Nothing that is published changes until every row is there."""
    preset, folder = preset_named(name), root / BOARDS
    if preset.closed:
        raise SpectrumError(f"{name} is closed, so its results stay as they are: publish a later version")
    if not preset.page:
        raise unknown("board to publish", name, [one.name for one in PRESETS.values() if one.page])
    require_rl("a published board")  # Without it the deep learners are not planned, and their rows would be dropped.
    _check_changes()
    boards, (request, planned) = read_boards(folder), planned_jobs(preset)
    tables = by_table(planned)
    recipes, before = recipes_of(preset, tables), boards.get(preset.name)
    surveys = {task: survey(preset, rows, boards) for task, rows in tables.items()}
    jobs = [job for task, found in surveys.items() for job in _jobs_to_run(tables[task], found)]
    for line in _announcement(tables, surveys, before.results if before else None):
        note(line)
    to_run = sum(len(found.to_run) for found in surveys.values())
    note(f"{preset.name}: {to_run} of {sum(map(len, tables.values()))} rows to run, in {len(jobs)} jobs")
    if dry_run:
        return
    if jobs or before is None or before.recipes != recipes:
        carried = [one for found in surveys.values() for one in found.carried]
        results = _run(request, planned, jobs, carried, root / JOBS / preset.name, workers, note)
        # The recipes vouch for the rows, so they are the last to appear.
        files = {recipes_file(folder, preset.name): json_text(recipes.to_json()).encode()}
        _write(files | {folder / f"{preset.name}.json": as_json(results).encode()}, note)
    else:
        results = before.results
    if preset.picture:
        _write({root / preset.picture: as_picture(results)}, note)
    write_tables(root, note)


def planned_jobs(preset: Preset) -> tuple[Request, list[Job]]:
    """Those of `spectrum-gym leaderboard --preset NAME`."""
    scenarios = [scenario.portable() for scenario in preset.scenarios()]
    request = Request(preset.name, scenarios, (), {}, range(preset.seeds), None)
    jobs, _ = plan_benchmark(request) if preset.budgets else plan(request)
    return request, jobs


def _write(files: Mapping[Path, bytes], note: Note) -> None:
    changed = {path: data for path, data in files.items() if not path.exists() or path.read_bytes() != data}
    with uninterrupted():
        write_together(changed)
    for path in changed:
        note(f"Wrote {path}")


def _check_changes() -> None:
    """A misspelt name would leave rows stale, and a version to come would have them run again every time."""
    ours = machine.versions()["spectrum-gym"]
    baselines = {name for scenario in built_in().values() for name in baselines_of(scenario)}
    known = {"agents": {*LEARNERS, *baselines}, "scenarios": set(built_in())}
    for kind, names in known.items():
        for name, version in carrying.CHANGED[kind].items():
            if name not in names:
                raise unknown(f"name among the {kind} of {carrying.CHANGED_FILE.name}", name, sorted(names))
            said = f"{carrying.CHANGED_FILE.name} has {name} = {shown(version)}"
            if not (isinstance(version, str) and all(part.isdigit() for part in version.split("."))):
                raise SpectrumError(f'{said}, which is no version: write one such as "{ours}"')
            if carrying.version_numbers(version) > carrying.version_numbers(ours):
                raise SpectrumError(f"{said}, and this is version {ours}: raise the version in pyproject.toml")


def _jobs_to_run(rows: Rows, found: Survey) -> list[Job]:
    """A table that gains a row also plays its paper's algorithm, which that row is paired with."""
    if not (found.to_run or found.borrowed):
        return []
    scenario = next(iter(rows.values()))[0].scenario
    paper = suite_for(scenario.market, scenario.max_episode_steps).paper_agent
    return [job for name, jobs in rows.items() if name in found.to_run or name == paper for job in jobs]


def _announcement(tables: Mapping[str, Rows], surveys: Mapping[str, Survey], before: Results | None) -> Iterator[str]:
    for task, found in surveys.items():
        for row, reason in found.to_run.items():
            yield f"Run {row} on {task}: {reason}"
        for row, lender in found.borrowed.items():
            yield f"Take {row} on {task} from {lender}"
        for job in _jobs_to_run(tables[task], found):
            if job.row not in found.to_run:
                yield f"Check {job.row} on {task}, and pair the new rows with it"
    for task, table in before.scenarios.items() if before else ():
        for old in table.rows:
            if old.agent not in tables.get(task, ()):
                yield f"Drop {old.agent} on {task}"


def _run(
    request: Request,
    planned: Sequence[Job],
    jobs: Sequence[Job],
    carried: Sequence[carrying.Carried],
    out: Path,
    workers: int,
    note: Note,
) -> Results:
    keyed = [(job.key(), job) for job in jobs]
    with open_folder(out, overwrite=True) as folder:
        kept = KeptAgents(out, ())
        ends = run_jobs(dict(keyed), folder, kept, runners.local(workers, _TIMEOUT), lambda label: silently, note)
        if failed := [job.label for key, job in keyed if isinstance(ends[key], str)]:
            resume = how_to_resume(dict(keyed), folder, kept)
            raise SpectrumError(f"nothing was published, because these failed: {'; '.join(failed)}. {resume}")
    ended = [(job, ends[key]) for key, job in keyed]
    _check_repeats(ended, carried)
    rankings = carrying.with_carried(rank_jobs(ended), carried, _DECLARE)
    rankings = {scenario.name: rankings[scenario.name] for scenario in request.scenarios}
    command = f"spectrum-gym leaderboard --preset {request.preset} --seed 0"
    return gather(request, planned, keyed, ends, rankings, command, carrying.carrying_notes(carried, checked=False))


def _check_repeats(ended: Sequence[tuple[Job, Outcome | str]], carried: Sequence[carrying.Carried]) -> None:
    scored = {one.first.label: one for one in carried if one.row.seed_scores}
    for job, end in ended:
        repeated = scored.get(job.label)
        if repeated and isinstance(end, Outcome) and (trouble := carrying.difference(repeated, end)):
            raise SpectrumError(f"nothing was published, because {job.label} {trouble}: {_DECLARE}")
