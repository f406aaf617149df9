"""Training a user's algorithm, `learn(task, seed)`, and making a player of what it returns."""

import inspect
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.learner import MAX_STEPS, Progress
from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.made_for import MADE_FOR
from spectrum_baselines.core.regimes.suite import MovingSuite
from spectrum_baselines.core.suite import Suite
from spectrum_envs import SpectrumError
from spectrum_envs.core.env_base import MarketEnvBase
from spectrum_envs.core.errors import shown, within
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.market import Market
from spectrum_envs.core.seeds import for_agent
from spectrum_experiments.players.functions import accepts
from spectrum_experiments.players.generators import seed_globals
from spectrum_experiments.players.knowledge import is_truth
from spectrum_experiments.players.ledger import Ledger
from spectrum_experiments.players.lookup import Player, make_player
from spectrum_experiments.players.meter import ONE_PROCESS, FaceArguments, Meter, OnCheckpoint
from spectrum_experiments.players.metered import METERED, TrainingTask
from spectrum_experiments.players.training import fit
from spectrum_experiments.tasks.scenario import Scenario

Algorithm = Callable[[TrainingTask, int], Any]

_STRAYED = (
    "Not metered: while training it played envs that did not come from its task, as gym.make, train and evaluate do."
)
_GIVEN = "Given the model: while training it read the true market, or asked for its finite model or for a plan for it."
_OLDER = "Not metered: its model has learned from more steps than it took on its task."
MARKS = (_STRAYED, _GIVEN, _OLDER)
"""The notes that a learner can earn by how it trains."""


class Trained(NamedTuple):
    player: Player
    steps: int
    seconds: float
    metered: bool
    agent: Any
    """As the algorithm returned it, or as it was trained if that was the name of a built-in learner."""
    face: FaceArguments


def checked_budget(steps: int) -> int:
    return within("steps", steps, 0, MAX_STEPS)


def check_signature(name: str, learn: Any, options: Mapping[str, Any] | None = None) -> None:
    if not callable(learn) or not (accepts(learn, None, None) or accepts(learn, None, None, **(options or {}))):
        found = f"takes {inspect.signature(learn)}" if inspect.isfunction(learn) else f"is {shown(learn)}"
        raise SpectrumError(f"{name} {found}: a learner is a function of (task, seed) that returns an agent")
    if options and not accepts(learn, None, None, **options):
        raise SpectrumError(f"{name}{inspect.signature(learn)} cannot take {dict(options)}: pass keywords that it has")


def train_algorithm(
    scenario: Scenario,
    name: str,
    learn: Algorithm,
    budget: int,
    seed: int,
    progress: Progress,
    stop: Callable[[str], None] = lambda message: None,
    on_checkpoint: OnCheckpoint | None = None,
    ledger: Ledger | None = None,
) -> Trained:
    """`stop` is told at once if the budget is passed."""
    check_signature(name, learn)
    meter, started = Meter(budget, seed, progress, stop, on_checkpoint, ledger=ledger), time.process_time()
    task = TrainingTask(scenario, meter)
    seed_globals(for_agent(seed))
    try:
        with _watching(meter, scenario.market) as earned:
            agent = learn(task, seed)
    except (EOFError, ConnectionError) as error:
        if not _from_subprocess(error):
            raise
        raise SpectrumError(f"a subprocess of {name} failed; {ONE_PROCESS}") from error
    finally:
        meter.require_within_budget()
    if agent is None:
        raise SpectrumError(f"{name} returned None: return the trained agent, in any form that evaluate takes")
    seconds, meter.running = time.process_time() - started - meter.checkpoint_seconds, False
    meter.make_entry()
    faced = scenario.replace(arguments=scenario.arguments | meter.face)
    if isinstance(agent, str) and agent in LEARNERS:
        before = meter.count
        later = on_checkpoint and (lambda on, so_far, steps: on_checkpoint(on, so_far, before + steps))
        agent = fit(faced, agent, {"steps": max(budget - before, 0)}, seed, progress, later, ledger)
    player = make_player(faced, agent, {}, seed, progress)
    if player.record:  # A learner of ours, by name or from a folder, has counted its own steps.
        meter.count += player.record.steps
        seconds += player.record.seconds
        meter.require_within_budget()
    # With no step taken, whatever it knows of a hidden model was written into it.
    hides_model = suite_for(scenario.market, scenario.max_episode_steps).hides_fixed_model
    written = not meter.count and player.outside and hides_model
    doubts = []
    if _STRAYED in earned:
        doubts.append(_STRAYED)
    if _own_count(agent) > meter.count:
        doubts.append(_OLDER)
    player = player._replace(outside=bool(doubts) or written, notes=(*player.notes, *doubts[:1]))
    made = getattr(agent, MADE_FOR, None)
    if _GIVEN in earned or meter.market_was_read or (made and made.informed and is_truth(made.market, scenario.market)):
        player = player._replace(informed=True, known_ahead=False, notes=(*player.notes, _GIVEN))
    elif made:  # A baseline for its own estimates knows no more than any other agent that it might return.
        player = player._replace(informed=hides_model, known_ahead=hides_model)
    return Trained(player, meter.count, seconds, not doubts, agent, meter.face)


def _own_count(agent: Any) -> int:
    """The steps that a stable-baselines3 model, live or in a zip, says that it has learned from."""
    if isinstance(agent, str | os.PathLike) and zipfile.is_zipfile(agent):
        with zipfile.ZipFile(agent) as archive:
            count = json.loads(archive.read("data")).get("num_timesteps")
    else:
        count = getattr(agent, "num_timesteps", None)
    return count if isinstance(count, int) else 0


def _from_subprocess(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__name__", "").startswith("multiprocessing")


@contextmanager
def _watching(meter: Meter, market: Market) -> Iterator[set[str]]:
    """Which of `_STRAYED` and `_GIVEN` the algorithm earns meanwhile. Scoring its checkpoints earns neither."""
    earned = set[str]()

    def plans_for_truth(suite: Suite[Any], name: str, *_: Any, **__: Any) -> bool:
        return suite.baselines()[name].informed and is_truth(suite.market, market)

    watches: list[tuple[type, str, str, Callable[..., bool]]] = [
        (Lanes, "reset", _STRAYED, lambda lanes, *_, **__: not hasattr(lanes, METERED)),
        (Suite, "agent", _GIVEN, plans_for_truth),
        (MovingSuite, "agent", _GIVEN, plans_for_truth),
        (FiniteModel, "__init__", _GIVEN, lambda model, *_, **__: is_truth(model.process.market, market)),
    ]

    def watched(method: Callable[..., Any], note: str, earns: Callable[..., bool]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            result = method(*arguments, **keywords)
            if not meter.in_checkpoint and earns(*arguments, **keywords):
                earned.add(note)
            return result

        return call

    def market_of(env: MarketEnvBase) -> Market:
        """For envs that are not the task's. Those that are tell their meter."""
        if not meter.in_checkpoint and is_truth(env._market, market):
            earned.add(_GIVEN)
        return env._market

    with ExitStack() as undo:
        if "market" not in vars(MarketEnvBase):  # One learner may train another.
            undo.callback(delattr, MarketEnvBase, "market")
            MarketEnvBase.market = property(market_of, lambda env, own: vars(env).update(market=own))  # type: ignore[assignment]
        for kind, name, note, earns in watches:
            undo.callback(setattr, kind, name, getattr(kind, name))
            setattr(kind, name, watched(getattr(kind, name), note, earns))
        yield earned
