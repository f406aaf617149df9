"""The `train` command as a function."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from spectrum_agents.learner import Progress
from spectrum_agents.saved import RECORD, WEIGHTS, TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_envs.core.io.locks import lock_file, sole_writer
from spectrum_envs.core.seeds import for_agent
from spectrum_experiments.api.evaluate import checked_scenario, evaluation
from spectrum_experiments.board.algorithms import budget_for
from spectrum_experiments.board.reserve import RESERVE, reserved_room
from spectrum_experiments.players import user_code
from spectrum_experiments.players.algorithm import Algorithm, Trained, check_signature, checked_budget, train_algorithm
from spectrum_experiments.players.generators import globals_kept
from spectrum_experiments.players.kept import save_agent
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.training import fit, prepare, silently
from spectrum_experiments.reports.outputs import Outputs
from spectrum_experiments.scoring.curves import LearningCurve
from spectrum_experiments.scoring.learning_cost import learning_cost
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.tasks.scenario import Scenario, Task

_TRAINING_SHARE = 0.9
"""How much of the progress bar stands for training a user's function. The rest stands for scoring."""


@globals_kept()
def train(
    task: Task,
    agent: str | Algorithm,
    out: str | os.PathLike[str] | None = None,
    *,
    arguments: Mapping[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress = silently,
) -> dict[str, Any]:
    """Train a built-in learner and save it, or train and score your own `learn(task, seed)`.

    Your function runs in this process, so breakpoints work and its exceptions reach you. It meets the same episodes,
    and the same state of the global random generators, as in a `leaderboard` job with that seed. If its agent
    cannot be saved, it is scored all the same, and the error has the `result`.

    Training holds 16 MB of disk in `out`, so that the agent has room even if the disk fills meanwhile.

    Args:
        task: A scenario's name, an env id or a scenario file.
        agent: A built-in learner's name, a function of `(task, seed)`, or `file.py:NAME` or `module:NAME` of one.
        out: The folder to save the agent in. A built-in learner needs one. Without it, nothing is written.
        arguments: Env arguments to lay over the task's.
        options: A built-in learner's settings, or keywords for your function.
        steps: The budget. For your function the default is that of `make_task`.
        seed: The training seed. It also chooses the episodes on which the agent and its checkpoints are scored.
        overwrite: Whether `out` may already hold files.
        progress: Called now and then with the share of the work that is done.

    Returns:
        For a built-in learner, what its `agent.json` holds, and any `notes`. For your function, the keys of
        `evaluate`, and `steps`, `seconds`, `score_curve`, `face`, `metered` and `saved`. Both have what learning cost:
        `training_score`, `training_costs`, `training_uses`, `regret_curve`, `cost_curves` and `use_curves`.

        format, version: Those of `agent.json`.
        learner, settings, seed: What was trained, with every setting.
        env, arguments: The market, with every argument, on the face that it was trained on.
        observation_space, action_space: That face's spaces, as text.
        steps: The steps that training took.
        seconds: Its processor time, without that of scoring checkpoints.
        curve: `[steps, value]` points: the objective of the policy as it would have been returned at that step.
        estimates: Present only for `fit-and-solve`: the arguments that it estimated, by name, and under
            `options` any that it chose for the paper's algorithm.
        notes: For a built-in learner, present only if its settings chose another trainer than the usual one.
        score_curve: `[steps, score]` points, one for each `task.checkpoint` and the last for the returned agent.
            Empty if there was no checkpoint, or the task has no reference.
        face: The face arguments that your function trained with.
        metered: False if it took steps that the task did not count.
        saved: The path to give to `evaluate`, or None without `out`. Opening a zip or a pickle can run code.
        training_score: The score of the steps that were played in training, exploration included. On a fleet or a
            trace it is against the optimum of the training split. None if no step was played, or there is no reference.
        training_costs: By constraint, the mean of `info["costs"]` over those steps. Above 0, training broke the limit.
        training_uses: By constraint, `[use, limit]`: its metric over those steps, such as the share of users who were
            evicted, and the most that it may be. On a fleet both are means over the cells as they were played.
        regret_curve: At most 32 `[steps, total so far]` points: the reward that the reference earns on average in as
            many steps, less the reward that was earned. Empty where there is no `training_score`.
        cost_curves: By constraint, points at the same steps with the total of `info["costs"]` so far.
        use_curves: By constraint, a `[steps, use, limit]` point for each point of the learning curve. On a fleet the
            use and the limit are those of the tightest scored cell.
    """
    scenario, folder = checked_scenario(task, arguments, seed, None), None if out is None else Path(out)
    if not isinstance(agent, str) or user_code.is_reference(agent):
        budget = budget_for(scenario, "full") if steps is None else checked_budget(steps)
        with nullcontext(lambda: None) if folder is None else _reserved(folder, overwrite) as free_reserve:
            return _train_function(scenario, agent, options or {}, budget, seed, folder, free_reserve, progress)
    if agent.endswith(".py"):
        raise SpectrumError(f"{agent} needs the name of the function in it: pass {agent}:NAME")
    options = dict(options or {}) | ({} if steps is None else {"steps": steps})
    market, _ = prepare(scenario, agent, options, seed)
    if folder is None:
        raise SpectrumError(f"train needs a folder to save {agent} in: pass --out, or use evaluate to only score it")
    with _reserved(folder, overwrite) as free_reserve:
        curve, ledger = LearningCurve(seed), Ledger(scenario)
        trained = fit(scenario, agent, options, seed, progress, curve.add, ledger)
        curve.finish_briefly(scenario, trained, trained.record.steps)
        trained = trained._replace(record=trained.record.replace(curve=curve.values))
        free_reserve()
        trained.save(folder)
    notes = list(trained.notes(market.layout))
    return trained.record.to_json() | _learning(scenario, curve, ledger) | ({"notes": notes} if notes else {})


def _learning(scenario: Scenario, curve: LearningCurve, ledger: Ledger) -> dict[str, Any]:
    uses = {name: [list(point) for point in points] for name, points in curve.uses.items()}
    return learning_cost(scenario, ledger).to_json() | {"use_curves": uses}


def _train_function(
    scenario: Scenario,
    agent: str | Algorithm,
    options: Mapping[str, Any],
    budget: int,
    seed: int,
    folder: Path | None,
    free_reserve: Callable[[], None],
    progress: Progress,
) -> dict[str, Any]:
    name = agent if isinstance(agent, str) else getattr(getattr(agent, "func", agent), "__name__", type(agent).__name__)
    learn = user_code.load(agent, for_agent(seed)) if isinstance(agent, str) else agent
    check_signature(name, learn, options)
    curve, ledger, learn = LearningCurve(seed), Ledger(scenario), functools.partial(learn, **options)

    def training(share: float) -> None:
        progress(_TRAINING_SHARE * share)

    trained = train_algorithm(scenario, name, learn, budget, seed, training, on_checkpoint=curve.add, ledger=ledger)
    outputs, saved = Outputs(), None
    if folder:  # Before it is scored, since play may change it.
        free_reserve()
        with outputs.attempt(str(folder)):
            saved = _save(trained, scenario, folder)
    player = trained.player._replace(name=name)
    found = measure(scenario, player, seed, None, lambda share: progress(1 - (1 - _TRAINING_SHARE) * (1 - share)))
    curve.finish(trained.steps, found)
    result = evaluation(scenario, player, found) | {
        "steps": trained.steps,
        "seconds": trained.seconds,
        "score_curve": [list(point) for point in curve.scores],
        "face": trained.face,
        "metered": trained.metered,
        "saved": saved and str(saved),
    }
    return outputs.finish(result | _learning(scenario, curve, ledger))


def _save(trained: Trained, scenario: Scenario, folder: Path) -> Path:
    if isinstance(trained.agent, TrainedAgent):
        trained.agent.save(folder)
        return folder
    saved = save_agent(trained.agent, scenario.env, trained.face, folder / "agent")
    for name in (RECORD, WEIGHTS):  # An overwritten agent of ours would still be what the folder opens as.
        (folder / name).unlink(missing_ok=True)
    return saved


@contextmanager
def _reserved(folder: Path, overwrite: bool) -> Iterator[Callable[[], None]]:
    """Keep other runs out of the folder, and fail now, not after training, if the agent could not be saved."""
    if folder.exists() and not folder.is_dir():
        raise SpectrumError(f"{folder} is a file: choose a folder for --out")
    with sole_writer(folder / RECORD):
        if set(folder.iterdir()) - {lock_file(folder / RECORD), folder / RESERVE} and not overwrite:
            holds = "already holds an agent" if (folder / RECORD).exists() else "is not empty"
            raise SpectrumError(f"{folder} {holds}: choose another --out, or pass --overwrite")
        with reserved_room(folder) as free_reserve:
            yield free_reserve
