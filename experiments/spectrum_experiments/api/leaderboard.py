"""The `leaderboard` command as a function."""

import json
import os
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown, within
from spectrum_experiments.board import carrying
from spectrum_experiments.board.algorithms import Learners, entries
from spectrum_experiments.board.benchmark import chosen_tasks, plan_benchmark
from spectrum_experiments.board.folder import open_folder
from spectrum_experiments.board.gathering import gather
from spectrum_experiments.board.kept_agents import AGENTS, KeptAgents
from spectrum_experiments.board.planning import Request, plan
from spectrum_experiments.board.ranking import compare_jobs, rank_jobs
from spectrum_experiments.board.running import how_to_resume, run_jobs, runner_for, training_seeds
from spectrum_experiments.players.training import silently
from spectrum_experiments.reports.files import write_reports
from spectrum_experiments.scoring.results import RESULTS
from spectrum_experiments.tasks.presets import SUPERSEDED, preset_named
from spectrum_experiments.tasks.scenario import Scenario, Task, resolve


def leaderboard(
    preset: str = "quick",
    out: str | os.PathLike[str] = "results",
    *,
    scenarios: Sequence[Task] = (),
    agents: Sequence[str | os.PathLike[str]] = (),
    learners: Learners = (),
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    seeds: int | None = None,
    steps: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float = 300.0,
    keep: bool = False,
    carry: Sequence[str] = (),
    overwrite: bool = False,
    progress: Callable[[str], Progress] = lambda label: silently,
    note: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Train, score and rank agents, and write the reports in `out`.

    A *job* is one agent, scenario and training seed. One that `out` already holds is not run again, unless its market,
    its settings, a module or library that it can import, or a `.toml`, `.yaml`, `.yml`, `.json`, `.ini` or `.cfg` file
    whose path is a string in your code has changed. Other files and environment variables are not watched: after
    changing one, choose another `out`. Code in `agents` is always scored again.

    A run reserves 16 MB of disk, so that the jobs under way are saved if the disk fills. It locks `out` until its
    process ends; on a file system without locks, two runs are not kept apart.
    If a file cannot be written, the others still are, and the error that names it has the `result`.

    Jobs run side by side in the working folder, with the global random generators seeded, so put `task.name` and `seed`
    in the name of any file that you write. A row has the most steps and the mean seconds of its seeds, and fails if one
    of them does.

    A job that runs your code has a new process. On Linux, that is forked from one that has imported torch if your code
    does, so set torch's environment variables before the run. Processes that your code starts are killed when the job
    ends, unless they have left its process group. OpenMP and the BLAS libraries are held to one thread.

    Args:
        preset: `quick`, `full`, `baselines` for no training, `comparison` or a benchmark: `spectrum-gym leaderboard
            --help` names them all. In the last two, only your `agents` and `learners` run if you give any, and they
            join the published rows. Without the extra `[rl]`, a preset's deep learners are left out with a note.
        out: The folder for jobs and reports. In `results.csv`, text that starts like a formula gets a leading `'`.
        scenarios: Names, env ids or scenario files to play in place of the preset's.
        agents: Agents to add, each as a name or path that `evaluate` takes. A saved agent is entered wherever its
            spaces fit, and code everywhere. `{scenario}` and `{seed}` in a path stand for each scenario's name and each
            training seed, and gather many agents into one row. A missing file fails its scenario's row.
        learners: Algorithms to train: functions of `(task, seed)`, `file.py:NAME` or `module:NAME` of one, or built-in
            learners' names, which get the same budget as a function. A dict names their rows. A function of a module is
            imported by each job. Any other is sent whole, with the values of the globals that it uses, up to 16 MB.
        options: Given to each zip and piece of code in `agents`.
        seed: The first training seed. It also chooses the episodes on which all agents are scored.
        seeds: How many training seeds, in place of the preset's number.
        steps: Every learner's budget. In a benchmark, it picks one of the budgets. By default `learners` get the most
            that a built-in deep learner gets on the scenario: in this preset, or else in `full` on any scenario of its
            market, or else 1,000,000.
        workers: How many local processes run jobs; by default one a core, within a container's CPU quota.
        scheduler: The address of a Dask scheduler to run the jobs on. The run is refused if a worker has other
            spectrum-gym code. While there is no worker, it waits for `timeout` and then stops.
        timeout: The seconds without progress after which a job fails. Steps on a learner's task are progress. Time
            while the run is suspended does not count.
        keep: Whether to save each trained agent, up to 256 MB, as `out/agents/ROW/SCENARIO/SEED`. A finished job whose
            agent is not there is run again. An agent that cannot be pickled is scored, and a note says so.
        carry: Built-in learners that have not changed since results were published. Their rows are taken from those
            wherever the task, the settings, the budget and the seeds are the same. As a check, the first seed of each
            such row is run again, or for a benchmark's rows that of the learner's cheapest at each budget. If its
            score differs, the rows that it checks are trained again. A carried row has no agent for `keep`, and no part
            in `comparisons`; a note says so.
        overwrite: Whether to replace the reports in `out`. Otherwise those of a different run move to `out/earlier`.
        progress: Given a label, returns a function to call with the share of that work that is done.
        note: Called with a line of text as each job ends. The line gives the time left once about a quarter of the work
            is done, and nine in ten of the waiting jobs can be judged by three finished ones of the same agent.

    Returns:
        What `results.json` holds.

        format, version: Those of the file.
        command, preset, seed: What was asked for.
        digest: Identifies the set of jobs.
        date, versions, hardware: When it ran, and on which libraries and processor.
        training_seeds: Those that some learner was trained with.
        seconds: The processor time of all jobs, resumed ones included.
        notes: Sentences on what was left out, and on rows that need care.
        scenarios: By name, each scenario's reference and its ranked `rows`.
        overall: Each agent's interquartile mean score over the scenarios that it played.
        failed: The number of rows that failed.
        benchmark: In a benchmark, the ranking at each budget; otherwise None.
        entered: The names of the rows from `learners` and `agents`.
        comparisons: The paired differences between those, by task and overall.
    """
    runner = runner_for(workers, scheduler, timeout, note)
    tasks, names = _as_strings("scenarios", scenarios), _as_strings("agents", agents)
    rules, unchanged = preset_named(preset), _as_strings("carry", carry)
    if not tasks:
        chosen = rules.scenarios()
    elif rules.budgets:
        chosen = chosen_tasks(rules, tasks)
    else:
        chosen = _require_distinct_names([resolve(task) for task in tasks])
    run_seeds = training_seeds(seed, rules.seeds if seeds is None else seeds)
    if steps is not None:
        within("steps", steps, 0, 10**12)
    agent_options, entered = _sendable_options(options or {}), entries(learners)
    own = _require_text([*(entry.name for entry in entered), *names])
    request = Request(
        preset, [scenario.portable() for scenario in chosen], names, agent_options, run_seeds, steps, entered
    )
    planned, notes = plan_benchmark(request) if rules.budgets else plan(request)
    carried = carrying.candidates(planned, unchanged, run_seeds)
    planned = [job.model_copy(update={"keep": keep and job.trains}) for job in planned]
    keyed = [(job.key(), job) for job in planned]  # This refuses some markets, so it comes before the folder is made.

    if rules.closed:
        note(SUPERSEDED)
    with open_folder(Path(out), overwrite) as folder:
        kept = KeptAgents(folder.path, planned)
        if probes := {one.first.key(): one.first for one in carrying.probes(carried)}:
            repeated = run_jobs(probes, folder, kept, runner(), progress, note)
            carried = carrying.confirmed(carried, [repeated[key] for key in probes], note)
        missing = carrying.what_is_missing(carried, keep, own)
        for line in missing:
            note(line)
        keyed = [(key, job) for key, job in keyed if not carrying.stands_for(carried, job)]
        ends = run_jobs(dict(keyed), folder, kept, runner(), progress, note)
        folder.free_reserve()
        if any(job.keep and kept.holds(key) for key, job in keyed):
            note(f"The trained agents are in {folder.path / AGENTS}")
        ended = [(job, ends[key]) for key, job in keyed]
        remedy = "run the same command without --carry, which resumes from the saved jobs"
        rankings = carrying.with_carried(rank_jobs(ended), carried, remedy)
        notes += carrying.carrying_notes(carried, checked=True) + missing
        flags = [
            ("--preset", preset),
            *(("--scenario", task) for task in tasks),
            *(("--agent", name) for name in names),
            *(("--carry", name) for name in unchanged),
        ]
        flags += [("--learner", entry.reference or entry.name) for entry in entered]
        flags += [(flag, str(value)) for flag, value in (("--seeds", seeds), ("--steps", steps)) if value is not None]
        flags += [("--option", f"{key}={json.dumps(value)}") for key, value in agent_options.items()]
        command = ["spectrum-gym", "leaderboard", *(word for flag in flags for word in flag), "--seed", str(seed)]
        results = gather(request, planned, keyed, ends, rankings, shlex.join(command), notes)
        results = results.model_copy(
            update={
                "hardware": results.hardware + ("" if scheduler is None else "; jobs ran on a Dask cluster"),
                "notes": (*results.notes, *dict.fromkeys(kept.troubles)),
                "entered": own,
                "comparisons": compare_jobs(ended, own),
            }
        )
        if place := folder.set_aside(results.digest):
            note(f"The reports of an earlier, different run are now in {place}")
        outputs = write_reports(results, folder.path)
        if folder.path / RESULTS in outputs.written:
            again = ["spectrum-gym", "report", str(folder.path), "--out", str(folder.path), "--overwrite"]
            return outputs.finish(results.to_json(), f"`{shlex.join(again)}` writes the reports again")
        return outputs.finish(results.to_json(), how_to_resume(dict(keyed), folder, kept))


def _as_strings(what: str, values: Any) -> list[str]:
    """One name or path, or several, as a list without repeats. `what` names the argument in an error."""
    values = [values] if isinstance(values, str | os.PathLike) else list(values)
    if not all(isinstance(value, str | os.PathLike) for value in values):
        raise SpectrumError(f"{what}={shown(values)} is not valid: pass names or paths, as the command line takes them")
    return list(dict.fromkeys(map(os.fspath, values)))


def _sendable_options(options: Mapping[str, Any]) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(dict(options), default=os.fspath)))
    except (TypeError, ValueError):
        raise SpectrumError(f"options={shown(options)} cannot be sent to a worker: pass JSON values or paths") from None


def _require_text(names: list[str]) -> tuple[str, ...]:
    """The name of a file may hold bytes that no results file can."""
    for name in names:
        if name.encode(errors="replace").decode() != name:
            raise SpectrumError(f"the name {name!a} is not UTF-8 text, so it cannot name a row: rename it")
    return tuple(names)


def _require_distinct_names(scenarios: list[Scenario]) -> list[Scenario]:
    names = [scenario.name for scenario in scenarios]
    for name in names:
        if names.count(name) > 1:
            raise SpectrumError(f"two scenarios are named {name!r}: give one of the files another `name`")
    return scenarios
