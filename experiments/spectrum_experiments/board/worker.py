"""The process that runs jobs: requests come in on stdin, and progress and outcomes go out, a JSON line each."""

import base64
import json
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

from spectrum_agents.learner import Progress
from spectrum_envs import SpectrumError
from spectrum_envs.core.seeds import for_agent
from spectrum_experiments.board import forking
from spectrum_experiments.board.code import loaded_sources
from spectrum_experiments.board.failures import describe, one_line, traceback_of
from spectrum_experiments.board.isolation import Reply, runs_users_code
from spectrum_experiments.players import user_code
from spectrum_experiments.players.algorithm import train_algorithm
from spectrum_experiments.players.kept import save_agent
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.lookup import make_player, on_task
from spectrum_experiments.players.training import fit
from spectrum_experiments.scoring.curves import LearningCurve
from spectrum_experiments.scoring.learning_cost import learning_cost
from spectrum_experiments.scoring.losses.explanation import measure_for_row
from spectrum_experiments.scoring.measurement import measure
from spectrum_experiments.scoring.outcome import Outcome
from spectrum_experiments.tasks.origin import Origin
from spectrum_experiments.tasks.scenario import Scenario

MAX_KEPT_BYTES = 256 * 2**20

_TRAINING_SHARE = 0.9
"""How much of a learner's progress bar stands for training. The rest stands for scoring."""


def run(request: dict[str, Any], progress: Progress, stop: Callable[[str], None] = lambda error: None) -> Reply:
    """`request` is from `Job.request`. `stop` fails the job at once, whatever the user's code goes on to do."""
    began = time.time()
    if origin := request.get("origin"):
        Origin.parse(origin).register()
    started, scenario = time.process_time(), Scenario.parse(request["scenario"])
    believed = Scenario.parse(request["believed"]) if request["believed"] else scenario
    training_share = _TRAINING_SHARE if request["kind"] in ("learner", "algorithm") else 0.0
    source, options, seed = request["source"] or request["agent"], request["options"], request["training_seed"]
    curve, face, extras = LearningCurve(request["seed"]), dict[str, Any](), dict[str, Any]()
    on_checkpoint, ledger = (None, None) if request["only_score"] else (curve.add, Ledger(believed))

    def training(share: float) -> None:
        progress(training_share * share)

    def scoring(share: float) -> None:
        progress(training_share + (1 - training_share) * share)

    if request["kind"] == "algorithm":
        sys.path[:0] = map(os.path.abspath, request["folders"])
        pickled = base64.b64decode(request["pickled"])
        learn = pickle.loads(pickled) if pickled else user_code.load(source, for_agent(seed))
        trained = train_algorithm(
            believed, request["agent"], learn, options["steps"], seed, training, stop, on_checkpoint, ledger
        )
        agent, player, face = trained.agent, trained.player, trained.face
        extras = {"steps": trained.steps, "training_seconds": trained.seconds, "metered": trained.metered}
    elif request["kind"] == "learner":
        agent = fit(believed, source, options, seed, training, on_checkpoint, ledger)
        player = make_player(believed, agent, {}, seed, training)
    else:
        agent, player = source, make_player(believed, source, options, seed, training)
    if request["believed"]:
        player = on_task(scenario, player)
    # Play may change the user's agent, so it is saved first. One of ours waits for its curve.
    reply = _kept(agent, scenario.env, face, seed) if request["keep"] and request["kind"] == "algorithm" else {}
    player = player._replace(every_lane=player.every_lane or request["every_lane"])
    if ledger is None:
        measurement = measure(scenario, player, request["seed"], request["episodes"], scoring)
    else:
        measurement, losses, episode_score = measure_for_row(
            scenario, player, request["seed"], request["episodes"], scoring
        )
        extras |= {"losses": losses, "episode_score": episode_score, "learning": learning_cost(believed, ledger)}
    outcome = Outcome.of(player, measurement, time.process_time() - started)
    curve.finish(extras.get("steps", outcome.steps), measurement)
    extras |= {"score_curve": curve.scores, "curve": curve.values or outcome.curve, "use_curves": curve.uses}
    if request["keep"] and request["kind"] == "learner":
        reply = _kept(agent._replace(record=agent.record.replace(curve=extras["curve"])), scenario.env, face, seed)
    extras["sources"] = loaded_sources(began) if runs_users_code(request) else {}
    return reply | {"outcome": outcome.model_copy(update=extras).to_json()}


def _kept(agent: Any, env: str, face: dict[str, Any], seed: int) -> Reply:
    """The saved agent's files go back with the outcome, since the command may be on another machine."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            save_agent(agent, env, face, Path(folder, str(seed)))
        except SpectrumError as error:
            return {"not_kept": one_line(str(error))}
        files = {file.relative_to(folder).as_posix(): file for file in Path(folder).rglob("*") if file.is_file()}
        if sum(file.stat().st_size for file in files.values()) > MAX_KEPT_BYTES:
            return {"not_kept": f"it takes more than {MAX_KEPT_BYTES >> 20} MB: save it from your own code"}
        return {"kept": {name: base64.b64encode(file.read_bytes()).decode() for name, file in files.items()}}


def serve(libraries: list[str]) -> None:
    """Run the jobs that arrive, one at a time, until the command closes the pipe. They all import `libraries`."""
    incoming, outgoing = _private_pipes()

    def send(message: Reply) -> None:
        try:
            outgoing.write(json.dumps(message) + "\n")
        except OSError:  # The command is gone.
            os._exit(1)

    def answer(request: dict[str, Any]) -> None:
        job = os.getpid()
        if runs_users_code(request):
            _hide_from_children([incoming.fileno(), outgoing.fileno()])
        try:
            os.chdir(request.get("working_folder") or os.curdir)
            send(run(request, lambda share: send({"share": share}), lambda text: send({"error": one_line(text)})))
        except BaseException as error:
            if os.getpid() != job:  # A child that the user's code forked ends as it would in a script.
                raise
            send({"error": describe(error), "traceback": traceback_of(error)})

    if "PYTHONBREAKPOINT" not in os.environ:
        sys.breakpointhook = _refuse_breakpoint
    if forking.AVAILABLE:
        forking.import_ahead(libraries)
    for request in map(json.loads, incoming):
        if not (forking.AVAILABLE and runs_users_code(request)):
            answer(request)
        elif (status := forking.call_in_child(answer, request)) is not None:
            send({"error": f"its process ended with status {status}"})


def _refuse_breakpoint(*arguments: Any, **keywords: Any) -> None:
    raise SpectrumError("a job has no terminal for breakpoint(): debug your code with `train` or `evaluate`")


def _private_pipes() -> tuple[TextIO, TextIO]:
    """Move the pipes from and to the command out of reach of code that prints or reads."""
    pipes = os.fdopen(os.dup(0), encoding="utf-8"), os.fdopen(os.dup(1), "w", 1, "utf-8")
    _disconnect([0], inheritable=True)
    os.dup2(2, 1)
    sys.stdout = sys.stderr  # What a buffer held would be lost when the process is killed.
    return pipes


def _hide_from_children(descriptors: list[int]) -> None:
    """A forked child must neither answer for its job, nor keep a pipe open after the job has crashed."""

    def in_child() -> None:
        _disconnect(descriptors, inheritable=False)
        descriptors.clear()  # The child may reuse the numbers before it forks in its turn.

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=in_child)


def _disconnect(descriptors: list[int], inheritable: bool) -> None:
    with open(os.devnull, "r+b") as nowhere:
        for descriptor in descriptors:
            os.dup2(nowhere.fileno(), descriptor, inheritable)


if __name__ == "__main__":
    serve(sys.argv[1:])
