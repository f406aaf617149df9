"""The `sweep` command as a function: agents' values and scores against one argument."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_agents.saved import TrainedAgent
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.io.locks import sole_writer
from spectrum_experiments.api.evaluate import checked_scenario
from spectrum_experiments.board.algorithms import Learners
from spectrum_experiments.board.running import runner_for, training_seeds
from spectrum_experiments.players.algorithm import checked_budget
from spectrum_experiments.players.assuming import assuming_player
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import AgentLike, make_player, on_task
from spectrum_experiments.players.training import fit, silently
from spectrum_experiments.reports import sweep_files
from spectrum_experiments.reports.outputs import refuse_existing
from spectrum_experiments.reports.sweep_points import Point, at, points_of
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.sweeping import jobs
from spectrum_experiments.sweeping.request import Entry, Request, checked_roles, entries_of
from spectrum_experiments.sweeping.rows import row_of
from spectrum_experiments.tasks.changes import checked_assumptions
from spectrum_experiments.tasks.scenario import Scenario, Task


@globals_kept()
def sweep(
    task: Task,
    over: Mapping[str, Any],
    agents: Sequence[AgentLike] | Mapping[str, AgentLike] = (),
    out: str | os.PathLike[str] | None = "sweep",
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    seed: int = 0,
    episodes: int | None = None,
    overwrite: bool = False,
    progress: Progress = silently,
    assume: Mapping[str, Any] | None = None,
    learners: Learners = (),
    retrain: bool = False,
    seeds: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float = 300.0,
    note: Callable[[str], None] = lambda line: None,
) -> dict[str, Any]:
    """Score each agent at each value of one argument, as in `over={"demand.max_rate": [5, 10, 20]}`.

    Baselines are solved again at each point, and one called `NAME-tuned` keeps the options that were tuned on `task`.
    A learner is trained once, on `task`, unless you `retrain` or sweep what it assumes. Any other agent stays fixed.

    With `retrain`, `seeds`, `learners`, `workers` or `scheduler`, baselines and learners run as the jobs of
    `leaderboard` do. They are saved in the folder `out`, or in `NAME-jobs` beside a file, and the same call resumes
    from them. Other agents are scored in this process, and always afresh.

    A bad value, an argument that all cells or all levels set themselves, an agent that does not fit some point and an
    output that cannot be written are refused before anything is scored. If all of an agent's rows fail, it stops.
    In the picture, values that are not numbers are spaced evenly, and numbers that span a factor of 100 get a
    logarithmic axis. In the CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    If a file cannot be written, the others still are, and the error that names it has the `result`.

    Args:
        task: a scenario's name, an env id or a scenario file.
        over: one argument, perhaps dotted, and up to 200 values for it. With `assume.` before its name, the task
            stays as it is and what is assumed changes.
        agents: up to 16 with the `learners`, in any form that `evaluate` takes, as a list or by the names to show.
        out: a folder for sweep.csv and sweep.png; or the name of the CSV, or of the picture as a PNG, PDF or SVG, to
            write the other beside it; or None to write nothing.
        arguments: the market's arguments, laid over the task's at every point.
        options: options for every agent, or for one as `NAME.KEY`.
        steps: each learner's training steps, in place of its default.
        seed: the first training seed. It also chooses the scored episodes.
        episodes: how many to score at each point, in place of the market's default.
        overwrite: whether to replace files that exist. A sweep that runs only jobs may always repeat its own.
        progress: called now and then with the share that is done.
        assume: as in `evaluate`, for the baselines and learners at every point.
        learners: functions of `(task, seed)` to train, as in `leaderboard`.
        retrain: whether to train each learner again at each point.
        seeds: how many training seeds, from `seed` up; by default one.
        workers: as in `leaderboard`.
        scheduler: as in `leaderboard`.
        timeout: as in `leaderboard`.
        note: called with a line of text as each job ends.

    Returns:
        task: the scenario's name.
        over: the argument that was swept.
        unit: the unit of the values.
        seed, assume: as given.
        training_seeds: those that the learners were trained with.
        agents: the agents' names.
        roles: by name, whether the agent was `solved` again at each point, `retrained` there, or held `fixed`.
        points: for each value `x` of the argument, its `reference` and that reference's `kind`.
        rows: for each agent and point, its `agent`, its `x`, the figures of `evaluate`, and `error` if it has none.
            Over several seeds they are means, whose intervals cover the seeds too, and `feasible` is true only if all
            are. `seed_values` and `seed_scores` have each seed's own, exact where they can be.
        files: the paths that were written.
    """
    base = checked_scenario(task, arguments, seed, episodes)
    points = points_of(base, over, assume)
    entries = entries_of(agents, learners, options or {}, steps if steps is None else checked_budget(steps))
    for_learners = {"steps": steps, "seeds": seeds, "retrain": retrain or None}
    for name, value in for_learners.items():
        if value is not None and not any(entry.learns for entry in entries):
            raise SpectrumError(f"{name}={value} has no learner to train: leave it out, or add one such as ppo")
    as_jobs = bool(retrain or learners) or any(value is not None for value in (seeds, workers, scheduler))
    runner = runner_for(workers, scheduler, timeout, note) if as_jobs else None
    run_seeds = training_seeds(seed, 1 if seeds is None else seeds) if as_jobs else range(seed, seed + 1)
    retrain = retrain or points[0].is_assumed
    request = Request(base, points, entries, checked_assumptions(assume), retrain, run_seeds, episodes)
    files, home = ([], None) if out is None else (sweep_files.paths(Path(out)), sweep_files.job_folder(Path(out)))
    with ExitStack() as held:
        if files and home:
            held.enter_context(sole_writer(files[0]))
            overwrite = overwrite or (as_jobs and jobs.wrote_these(request, home, files))
        refuse_existing(files, overwrite)
        roles = checked_roles(request)
        queued = [entry for entry in entries if runner and (entry.learns or roles[entry.name] == "solved")]
        here = [entry for entry in entries if entry.name not in {one.name for one in queued}]
        share = len(here) / len(entries)
        rows = _scored_here(request, here, roles, lambda done: progress(share * done))
        if runner and queued:
            folder = held.enter_context(jobs.job_folder(home))
            ends = jobs.outcomes_of(
                request, queued, folder, runner, lambda done: progress(share + (1 - share) * done), note
            )
            folder.free_reserve()
            rows |= {name: _rows(request, name, own) for name, own in ends.items()}
        result = sweep_files.write(_result(request, roles, rows), files, overwrite)
        if home and not here:
            jobs.note_written(request, home, files)
    progress(1.0)
    return result


def _scored_here(
    request: Request, entries: list[Entry], roles: Mapping[str, str], progress: Progress
) -> dict[str, list[dict[str, Any]]]:
    """A point that cannot be solved has an error, and costs the others nothing."""
    seed, held = request.seeds[0], [entry for entry in entries if entry.learns and not request.retrain]
    parts, done, reached = len(entries) * len(request.points) + len(held), 0, 0.0
    trained: dict[str, TrainedAgent] = {}

    def advance(share: float) -> None:
        nonlocal reached
        reached = max(reached, (done + share) / parts)
        progress(reached)

    def end_at(point: Point, scenario: Scenario, entry: Entry) -> Outcome | str:
        try:
            if entry.name in trained and (believed := point.believed(scenario)):
                player = on_task(scenario, make_player(believed, trained[entry.name], {}, seed, advance))
            elif entry.name in trained:
                player = make_player(scenario, trained[entry.name], {}, seed, advance)
            else:
                assume = None if roles[entry.name] == "fixed" else point.assume
                player = assuming_player(scenario, entry.agent, entry.options, assume, seed, advance)
            return Outcome.of(player, measure(scenario, player, seed, request.episodes, advance))
        except SpectrumError as error:
            return str(error)

    rows: dict[str, list[dict[str, Any]]] = {}
    # Training comes last, so that a mistake in another agent costs none.
    for learns in sorted({entry.learns for entry in entries}):
        group = [entry for entry in entries if entry.learns == learns]
        for entry in held if learns else ():
            trained[entry.name] = fit(request.home, entry.agent, entry.options, seed, advance)
            done += 1
        ends: dict[str, list[jobs.Ends]] = {entry.name: [] for entry in group}
        for point in request.points:
            scenario = point.scenario()
            for entry in group:
                ends[entry.name].append([end_at(point, scenario, entry)])
                done += 1
            del scenario
        rows |= {name: _rows(request, name, own) for name, own in ends.items()}
    return rows


def _rows(request: Request, name: str, ends: Sequence[jobs.Ends]) -> list[dict[str, Any]]:
    rows = [row_of(point.x, name, own) for point, own in zip(request.points, ends, strict=True)]
    if all(row["error"] for row in rows):
        with at(request.points[0].key, request.points[0].x):
            raise SpectrumError(f"{name}: {rows[0]['error']}")
    return rows


def _result(request: Request, roles: dict[str, str], rows: Mapping[str, list[dict[str, Any]]]) -> dict[str, Any]:
    names = [entry.name for entry in request.entries]
    return {
        "task": request.base.name,
        "over": request.points[0].key,
        "unit": suite_for(request.base.market).unit,
        "seed": int(request.seeds[0]),
        "assume": request.assume,
        "training_seeds": list(request.seeds) if any(entry.learns for entry in request.entries) else [],
        "agents": names,
        "roles": roles,
        "points": [_reference(point, [rows[name][i] for name in names]) for i, point in enumerate(request.points)],
        "rows": [row for name in names for row in rows[name]],
    }


def _reference(point: Point, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Where lanes have references of their own, that of the agent who played the most."""
    row = max(rows, key=lambda row: row["episodes"] or 0)
    return {"x": point.x, "reference": row["reference"], "kind": row["kind"]}
