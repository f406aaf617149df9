"""The task that a learner trains on, made by hand."""

from collections.abc import Callable, Mapping
from typing import Any

from spectrum_envs import SpectrumError
from spectrum_envs.core.errors import shown
from spectrum_experiments.board.algorithms import budget_for
from spectrum_experiments.players.algorithm import checked_budget
from spectrum_experiments.players.checkpoints import checkpoint_player
from spectrum_experiments.players.functions import parameters_of
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.meter import Meter
from spectrum_experiments.players.metered import TrainingTask
from spectrum_experiments.scoring.curves import score_checkpoint
from spectrum_experiments.tasks.scenario import Scenario, Task, resolve


def make_task(
    task: Task,
    *,
    steps: int | None = None,
    seed: int = 0,
    arguments: Mapping[str, Any] | None = None,
    on_checkpoint: Callable[..., object] | None = None,
) -> TrainingTask:
    """The object that `leaderboard` hands to `learn(task, seed)`, in this process. It writes no file.

    From the same `seed` it plays the same episodes as there. It leaves the global random generators as they are,
    while `train` and `leaderboard` seed them before they call `learn`. Its count of steps never starts again, so
    make a new task for each run.

    Args:
        task: A scenario's name, an env id or a scenario file.
        steps: The budget. By default it is what our deep learners get on this scenario in the `full` preset, or on
            another of its market; failing that, 1,000,000.
        seed: The training seed. It also chooses the episodes on which checkpoints are scored.
        arguments: Env arguments to lay over the task's.
        on_checkpoint: Called at each `task.checkpoint` with the steps so far and the agent's score, or its value if
            the task has no reference. Use it to log the score, or raise an exception in it to end a trial early.
            If it has a parameter named `uses`, that gets each constraint's `(use, limit)` by name. Without it,
            checkpoints are checked but not scored.
    """
    if on_checkpoint is not None and not callable(on_checkpoint):
        raise SpectrumError(f"on_checkpoint={shown(on_checkpoint)} is not valid: pass a function of (steps, score)")
    scenario = resolve(task, arguments)

    def report(faced: Scenario, agent: Any, taken: int) -> None:
        if on_checkpoint is None:
            with globals_kept():  # An agent that a job would refuse is refused here too.
                checkpoint_player(faced, agent, seed)
        else:
            value, score, uses = score_checkpoint(faced, agent, seed)
            asks_for_uses = any(parameter.name == "uses" for parameter in parameters_of(on_checkpoint))
            on_checkpoint(taken, value if score is None else score, **({"uses": uses} if asks_for_uses else {}))

    budget = budget_for(scenario, "full") if steps is None else checked_budget(steps)
    return TrainingTask(scenario, Meter(budget, seed, on_checkpoint=report))
