"""Rows that are taken from the published results, because their agent and task have not changed."""

import math
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_baselines.core.lookup import suite_for
from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import unknown
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.joining import joined
from spectrum_experiments.players.training import settings_for
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import Ranking, Results, Row, published, published_names
from spectrum_experiments.scoring.rows import make_row

TOLERANCE = 1e-3
"""How far from its published score a repeated run may end, and a reference from its published value, as a share."""

CHANGED_FILE = Path(__file__).with_name("changed.toml")
CHANGED: dict[str, dict[str, str]] = tomllib.loads(CHANGED_FILE.read_text("utf-8"))


class Carried(NamedTuple):
    row: Row
    """As this run names it."""
    table: Ranking
    """The published one that has it."""
    first: Job
    """The job of its first training seed, as it was run for that table."""

    @property
    def group(self) -> tuple[str, int | str]:
        """One check stands for a group. A benchmark's entrant has the same settings on every task."""
        return self.first.agent, self.first.budget or self.first.scenario.name


def candidates(jobs: Sequence[Job], learners: Sequence[str], seeds: range) -> list[Carried]:
    """The published rows of `learners` that can stand for some of the jobs."""
    boards = sorted((published(name) for name in published_names() if learners), key=_age, reverse=True)
    boards = [one for one in boards if one.seed == seeds[0] and one.training_seeds == tuple(seeds)]
    found: list[Carried] = []
    for name in learners:
        firsts = [job for job in jobs if (job.kind, job.agent, job.training_seed) == ("learner", name, seeds[0])]
        if name not in LEARNERS:
            raise unknown("learner to carry", name, LEARNERS)
        if not firsts:
            raise SpectrumError(
                f"this run trains no row named {name}: add --learner {name}, or leave out --carry {name}"
            )
        own = [one for job in firsts if (one := next(_published_rows(job, boards), None))]
        if not own:
            raise SpectrumError(
                f"no published row of {name} has this run's code, task, budget and seeds: leave out --carry {name}"
            )
        found += own
    return found


def probes(carried: Sequence[Carried]) -> list[Carried]:
    """The rows whose first seed is run again as a check: the cheapest of each group."""
    return list({one.group: one for one in sorted(carried, key=lambda one: -one.row.seconds)}.values())


def confirmed(carried: Sequence[Carried], ends: Sequence[Outcome | str], note: Callable[[str], None]) -> list[Carried]:
    """Those whose check gave the published score. `ends` has the outcome or error of each of their `probes`."""
    changed = set()
    for probe, end in zip(probes(carried), ends, strict=True):
        if trouble := "failed" if isinstance(end, str) else difference(probe, end):
            note(f"{probe.first.label} {trouble}, so the rows that it checks are trained again")
            changed.add(probe.group)
    return [one for one in carried if one.group not in changed]


def stands_for(carried: Sequence[Carried], job: Job) -> bool:
    return any(one.first.scenario.name == job.scenario.name and one.row.agent == job.row for one in carried)


def with_carried(rankings: Mapping[str, Ranking], carried: Sequence[Carried], remedy: str) -> dict[str, Ranking]:
    """`remedy` says what to do if a table's reference is no longer the published one."""
    tables = dict(rankings)
    for name, source in {id(one.table): (one.first.scenario.name, one.table) for one in carried}.values():
        rows = tables[name].rows if name in tables else ()
        if all(row.error is not None for row in rows):  # Nothing was scored here, so only `source` has the reference.
            tables[name] = source.model_copy(update={"rows": rows})
        ours, theirs = tables[name].reference or 0.0, source.reference or 0.0
        if not math.isclose(ours, theirs, rel_tol=TOLERANCE):
            raise SpectrumError(f"the reference of {name} is {ours:.6g}, and {theirs:.6g} was published: {remedy}")
        tables[name] = joined(tables[name], [one.row for one in carried if one.table is source], source)
    return tables


def carrying_notes(carried: Iterable[Carried], checked: bool) -> list[str]:
    check = ", after a repeated run gave the same score" if checked else ""
    agents: dict[str, dict[str, int]] = {}
    for row in (one.row for one in carried):
        counts = agents.setdefault(row.carried_from, {})
        name = row.entrant if row.steps or row.entrant in LEARNERS else "baselines"
        counts[name] = counts.get(name, 0) + 1
    return [
        f"Carried over from results of spectrum-gym {version}{check}: "
        + ", ".join(f"{count} {'row' if count == 1 else 'rows'} of {name}" for name, count in counts.items())
        + "."
        for version, counts in sorted(agents.items())
    ]


def what_is_missing(carried: Sequence[Carried], keep: bool, entered: Sequence[str]) -> list[str]:
    """Published results hold neither agents nor episodes. These notes say what the run asks for and so cannot have."""
    notes = []
    for name in dict.fromkeys(one.row.entrant for one in carried):
        lacks = ["no agent to keep"] * keep
        if name in entered and len(entered) > 1:
            lacks.append("no paired difference from the other entered agents")
        if lacks:
            notes.append(f"A carried row of {name} has {' and '.join(lacks)}: leave out --carry {name} to train it.")
    return notes


def version_numbers(version: str) -> list[int]:
    return [int(part) for part in version.split(".")]


def _age(board: Results) -> tuple[list[int], str]:
    return version_numbers(board.versions["spectrum-gym"]), board.date


def carry(row: Row, board: Results, job: Job) -> Row | None:
    """The board's row as `job` names it, with the version that made it. None if its code has changed since."""
    made_by = row.carried_from or board.versions["spectrum-gym"]
    changes = CHANGED["agents"].get(job.player), CHANGED["scenarios"].get(job.scenario.name)
    if any(version_numbers(made_by) < version_numbers(change) for change in changes if change):
        return None
    return row.model_copy(update={"agent": job.row, "budget": job.budget, "carried_from": made_by})


def _published_rows(job: Job, boards: Iterable[Results]) -> Iterator[Carried]:
    """A benchmark's row also stands for a job of another preset that has its budget and the default settings."""
    plain = job.scenario.replace(learners={})
    settings = settings_for(plain, job.player, job.options)
    entered = job.replace(scenario=plain, budget=settings["steps"], every_lane=True)
    tuned = settings != settings_for(job.scenario, job.player, job.options)
    for board in boards:
        table, first = board.scenarios.get(job.scenario.name), entered if board.benchmark else job
        if not table or (board.benchmark and tuned) or not table.is_of(job.scenario):
            continue
        row = table.row(first.row)
        if row.seed_scores and row.budget == first.budget and (taken := carry(row, board, job)):
            yield Carried(taken, table, first)


def difference(probe: Carried, end: Outcome) -> str:
    """How a repeated run differs from the published one; empty if it does not."""
    job, expected = probe.first, probe.row.seed_scores[0]
    same_lanes = end.model_copy(update={"measurement": end.measurement.first(probe.row.episodes)})
    score = make_row(job.row, [same_lanes], suite_for(job.scenario.market, job.scenario.max_episode_steps)).standing
    return f"scores {score:.4f}, and {expected:.4f} was published" * (abs(score - expected) > TOLERANCE)
