"""The `bench` command as a function."""

from collections.abc import Sequence
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_envs.core.errors import unknown, within
from spectrum_experiments.board import machine
from spectrum_experiments.players.training import silently
from spectrum_experiments.speed.counting import counting_rows
from spectrum_experiments.speed.fleets import fleet_rows
from spectrum_experiments.speed.growth import growth_rows
from spectrum_experiments.speed.learning import learning_rows
from spectrum_experiments.speed.processes import compile_rows, memory_rows, solver_rows, startup_rows
from spectrum_experiments.speed.regimes import regime_rows
from spectrum_experiments.speed.rollouts import rollout_rows, training_rows
from spectrum_experiments.speed.scoring import scoring_rows
from spectrum_experiments.speed.stepping import step_rows, vector_rows
from spectrum_experiments.speed.threads import thread_rows

GROUPS = {
    "step": step_rows,
    "vector": vector_rows,
    "threads": thread_rows,
    "rollout": rollout_rows,
    "training": training_rows,
    "counting": counting_rows,
    "learning": learning_rows,
    "scoring": scoring_rows,
    "startup": startup_rows,
    "compile": compile_rows,
    "solvers": solver_rows,
    "growth": growth_rows,
    "memory": memory_rows,
    "fleets": fleet_rows,
    "regimes": regime_rows,
}


def bench(only: Sequence[str] = (), *, repeats: int = 9, progress: Progress = silently) -> dict[str, Any]:
    """Measure speed and memory on this machine, each figure beside a peer where there is one.

    Args:
        only: the groups of rows to measure, by default all: step, vector, threads, rollout, training, counting,
            learning, scoring, startup, compile, solvers, growth, memory, fleets and regimes.
        repeats: how often a row and its peer take turns. Slow rows take fewer turns.
        progress: called after each group with the share that is done.

    Returns:
        hardware: the processor and the system.
        versions: those of Python and the main libraries.
        repeats: as given.
        rows: each has its `group`, its `path` (what was timed), a `figure` in `unit`, and the times `ours` and
            `theirs` (the `peer`'s) in `measured_in`. `met` says whether the figure is within `at_least` and
            `at_most`; a miss is no error.
    """
    names = [only] if isinstance(only, str) else list(only or GROUPS)
    within("repeats", repeats, 1, 1000)
    for name in set(names) - GROUPS.keys():
        raise unknown("group", name, GROUPS)
    rows = []
    for done, name in enumerate(names, 1):
        rows += [{"group": name} | row._asdict() | {"met": row.met} for row in GROUPS[name](repeats)]
        progress(done / len(names))
    return {"hardware": machine.hardware(), "versions": machine.versions(), "repeats": repeats, "rows": rows}
