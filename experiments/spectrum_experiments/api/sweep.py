"""The `sweep` command as a function: agents' values and scores against one argument."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.learner import Progress
from spectrum_agents.saved import TrainedAgent
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import within
from spectrum_envs.core.io.locks import sole_writer
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.lookup import AgentLike, make_player, playable_baselines
from spectrum_experiments.players.models import STATISTICS
from spectrum_experiments.players.opponents import takes_statistics
from spectrum_experiments.players.training import fit, prepare, silently
from spectrum_experiments.reports import sweep_files
from spectrum_experiments.reports.outputs import refuse_existing
from spectrum_experiments.reports.sweep_points import Point, at, points_of
from spectrum_experiments.scoring.measurement import MAX_EPISODES, measure
from spectrum_experiments.tasks.scenario import Scenario, Task, resolve

MAX_AGENTS = 16


class _Entry(NamedTuple):
    name: str
    agent: AgentLike | TrainedAgent
    options: dict[str, Any]

    @property
    def learns(self) -> bool:
        return isinstance(self.agent, str) and self.agent in LEARNERS


@globals_kept()
def sweep(
    task: Task,
    over: Mapping[str, Any],
    agents: Sequence[AgentLike] | Mapping[str, AgentLike],
    out: str | os.PathLike[str] | None = "sweep",
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    seed: int = 0,
    episodes: int | None = None,
    overwrite: bool = False,
    progress: Progress = silently,
) -> dict[str, Any]:
    """Score each agent at each value of one argument, as in `over={"demand.max_rate": [5, 10, 20]}`.

    Baselines are solved again at each point, and any other agent stays fixed: a learner is trained once, on `task`.
    A baseline called `NAME-tuned` keeps the options that were tuned on `task`.

    A bad value, an argument that all cells or all levels set themselves, an agent that does not fit some point and an
    output that cannot be written are refused before anything is scored. If all of an agent's rows fail, it stops.
    In the picture, values that are not numbers are spaced evenly, and numbers that span a factor of 100 get a
    logarithmic axis. In the CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    If a file cannot be written, the others still are, and the error that names it has the `result`.

    Args:
        task: a scenario's name, an env id or a scenario file.
        over: one argument, perhaps dotted, and up to 200 values for it.
        agents: up to 16, in any form that `evaluate` takes, as a list or by the names to show.
        out: a folder for sweep.csv and sweep.png, the name of either, or None to write nothing.
        arguments: the market's arguments, laid over the task's at every point.
        options: options for every agent, or for one as `NAME.KEY`.
        steps: each learner's training steps, in place of its default.
        seed: the seed of training and of the scored episodes.
        episodes: how many to score at each point, in place of the market's default.
        overwrite: whether to replace files that exist.
        progress: called now and then with the share that is done.

    Returns:
        task: the scenario's name.
        over: the argument that was swept.
        unit: the unit of the values.
        seed: as given.
        agents: the agents' names.
        points: for each value `x` of the argument, its `reference` and that reference's `kind`.
        rows: for each agent and point, its `agent`, its `x`, the figures of `evaluate`, and `error` if it has none.
        files: the paths that were written.
    """
    base = resolve(task, arguments)
    points, entries = points_of(base, over), _entries(agents, options or {}, steps)
    lane_seeds(seed, Purpose.EVALUATION, 1)
    if episodes is not None:
        within("episodes", episodes, 2, MAX_EPISODES)
    files = [] if out is None else sweep_files.paths(Path(out))
    with sole_writer(files[0]) if files else nullcontext():
        refuse_existing(files, overwrite)
        _check(base, points, entries, seed)
        result = sweep_files.write(_swept(base, points, entries, seed, episodes, progress), files, overwrite)
    progress(1.0)
    return result


def _swept(
    base: Scenario, points: list[Point], entries: list[_Entry], seed: int, episodes: int | None, progress: Progress
) -> dict[str, Any]:
    parts, done, reached = len(entries) * len(points) + sum(entry.learns for entry in entries), 0, 0.0

    def advance(share: float) -> None:
        nonlocal reached
        reached = max(reached, (done + share) / parts)
        progress(reached)

    rows: dict[str, list[dict[str, Any]]] = {entry.name: [] for entry in entries}
    # Training comes last, so that a mistake in another agent costs none.
    for learns in sorted({entry.learns for entry in entries}):
        group = [entry for entry in entries if entry.learns == learns]
        for i, entry in enumerate(group if learns else ()):
            group[i] = _Entry(entry.name, fit(base, str(entry.agent), entry.options, seed, advance), {})
            done += 1
        for point in points:
            scenario = point.scenario()
            for entry in group:
                rows[entry.name].append(_row(point.x, scenario, entry, seed, episodes, advance))
                done += 1
            del scenario
        for entry in group:
            if all(row["error"] for row in rows[entry.name]):
                with at(points[0].key, points[0].x):
                    raise SpectrumError(f"{entry.name}: {rows[entry.name][0]['error']}")
    return {
        "task": base.name,
        "over": points[0].key,
        "unit": suite_for(base.market).unit,
        "seed": int(seed),
        "agents": [entry.name for entry in entries],
        "points": [_reference(point, [own[i] for own in rows.values()]) for i, point in enumerate(points)],
        "rows": [row for entry in entries for row in rows[entry.name]],
    }


def _entries(agents: Any, options: Mapping[str, Any], steps: int | None) -> list[_Entry]:
    named = dict(agents) if isinstance(agents, Mapping) else _by_name(agents)
    if not 1 <= len(named) <= MAX_AGENTS:
        raise SpectrumError(f"a sweep of {len(named)} agents is not valid: give --agent from 1 to {MAX_AGENTS} times")
    entries = [_Entry(str(name), agent, {}) for name, agent in named.items()]
    if steps is not None and not any(entry.learns for entry in entries):
        raise SpectrumError(f"steps={steps} has no learner to train: leave it out, or add one such as ppo")
    for entry in entries:
        entry.options.update({"steps": steps} if entry.learns and steps is not None else {})
    for key, value in sorted(options.items(), key=lambda item: "." in item[0]):
        owner, _, option = key.rpartition(".")
        owners = [entry for entry in entries if owner in ("", entry.name)]
        if not owners:
            raise SpectrumError(f"option {key!r} is for no agent of this sweep: use one of {', '.join(named)}")
        if key == STATISTICS:  # Meant for the saved models among the agents. If there is none, it is refused.
            owners = [entry for entry in owners if takes_statistics(entry.agent, 0)] or owners
        for entry in owners:
            entry.options[option] = value
    return entries


def _by_name(agents: Any) -> dict[str, AgentLike]:
    """Each agent once. Those that share a name are numbered."""
    named: dict[str, AgentLike] = {}
    for agent in agents if isinstance(agents, list | tuple) else [agents]:
        agent = os.fspath(agent) if isinstance(agent, os.PathLike) else agent
        name = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
        if not (isinstance(agent, str) and named.get(name) == agent):
            named[f"{name} ({len(named) + 1})" if name in named else name] = agent
    return named


def _check(base: Scenario, points: list[Point], entries: list[_Entry], seed: int) -> None:
    """Refuse an agent that cannot play every point. A baseline is built only to check its options."""
    homes = {one.name: prepare(base, str(one.agent), one.options, seed)[0].layout for one in entries if one.learns}
    samples: dict[str, TrainedAgent] = {}

    def check(scenario: Scenario, entry: _Entry, first: bool) -> None:
        name, options = entry.name, entry.options
        if not entry.learns:
            baseline = isinstance(entry.agent, str) and entry.agent in playable_baselines(scenario)
            if not baseline or (options and first):
                make_player(scenario, entry.agent, options, seed, silently)
            return
        home, away = homes[name], prepare(scenario, str(entry.agent), options, seed)[0].layout
        if (away.observation_space, away.action_space) != (home.observation_space, home.action_space):
            raise SpectrumError(
                f"{entry.agent} is trained once, on {base.name}, whose observations or actions differ from this "
                "point's: sweep an argument that keeps them, or only baselines"
            )
        if (away.levels, away.feature_names) != (home.levels, home.feature_names):
            # Some learners' weights depend on these, and the least training tells.
            if name not in samples:
                samples[name] = fit(base, str(entry.agent), options | {"steps": 1}, seed, silently)
            make_player(scenario, samples[name], {}, seed, silently)

    for point in points:
        with at(point.key, point.x):
            scenario = point.scenario()
            for entry in entries:
                check(scenario, entry, point is points[0])
            del scenario


def _row(
    x: Any, scenario: Scenario, entry: _Entry, seed: int, episodes: int | None, progress: Progress
) -> dict[str, Any]:
    """What `evaluate` gives at the point. One that cannot be solved has an `error`, and costs the others nothing."""
    row: dict[str, Any] = {"x": x, "agent": entry.name}
    try:
        player = make_player(scenario, entry.agent, entry.options, seed, progress)
        found = measure(scenario, player, seed, episodes, progress)
    except SpectrumError as error:
        return dict.fromkeys(sweep_files.ROW_KEYS) | row | {"error": str(error)}
    row |= {
        **found.estimates(),
        "informed": player.informed,
        "worst_tenth_score": found.fleet and found.fleet.worst_tenth_score,
        "error": None,
    }
    whole = found.model_dump(mode="json", include=set(sweep_files.ROW_KEYS)) | row
    return {key: whole[key] for key in sweep_files.ROW_KEYS}


def _reference(point: Point, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Where lanes have references of their own, that of the agent who played the most."""
    row = max(rows, key=lambda row: row["episodes"] or 0)
    return {"x": point.x, "reference": row["reference"], "kind": row["kind"]}
