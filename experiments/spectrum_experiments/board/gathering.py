"""From a run's tables to its results: the overall ranking, the notes, and where it all came from."""

import datetime
import hashlib
from collections.abc import Mapping, Sequence

from spectrum_experiments.board import machine
from spectrum_experiments.board.benchmark import benchmark_notes, rank_benchmark
from spectrum_experiments.board.jobs import Job
from spectrum_experiments.board.planning import Request
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.scoring.results import Ranking, Results
from spectrum_experiments.scoring.summary import overall
from spectrum_experiments.tasks.presets import preset_named


def gather(
    request: Request,
    planned: Sequence[Job],
    ran: Sequence[tuple[str, Job]],
    ends: Mapping[str, Outcome | str],
    rankings: dict[str, Ranking],
    command: str,
    notes: Sequence[str],
) -> Results:
    """`ran` has those of the `planned` jobs for which no row was carried over, each after its key in `ends`."""
    rows = [(name, row) for name, ranking in rankings.items() for row in ranking.rows]
    carried = [(name, row.agent) for name, row in rows if row.carried_from]
    benchmark = None
    if preset_named(request.preset).budgets:
        rankings, benchmark = rank_benchmark(request, planned, rankings)
        notes = [*notes, *benchmark_notes(request, benchmark, [job for _, job in ran])]
    outcomes = {key: end for key, end in ends.items() if isinstance(end, Outcome)}
    jobs = [(key, job.contents, sorted(outcomes[key].sources.values()) if key in outcomes else []) for key, job in ran]
    identity = [request.preset, jobs, carried, list(rankings)]
    return Results(
        command=command,
        preset=request.preset,
        digest=hashlib.sha256(repr(identity).encode()).hexdigest()[:24],
        date=datetime.date.today().isoformat(),
        seed=request.seeds[0],
        training_seeds=tuple(sorted({job.training_seed for job in planned})),
        versions=machine.versions(),
        hardware=machine.hardware(),
        seconds=sum(outcome.seconds for outcome in outcomes.values()),
        notes=(*notes, *_row_notes(rankings)),
        scenarios=rankings,
        overall=tuple(overall(rankings, benchmark)),
        failed=sum(row.error is not None for _, row in rows),
        benchmark=benchmark,
    )


def _row_notes(rankings: dict[str, Ranking]) -> list[str]:
    """Each note once, with the rows that have it."""
    places: dict[str, dict[str, list[str]]] = {}
    for name, ranking in rankings.items():
        for row in ranking.rows:
            for note in row.notes:
                places.setdefault(note, {}).setdefault(name, []).append(row.agent)
    return [
        "; ".join(f"{', '.join(agents)} on {name}" for name, agents in tables.items()) + f": {note}"
        for note, tables in places.items()
    ]
