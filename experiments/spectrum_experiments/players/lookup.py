"""From whatever names an agent to a `Player`. Each form of agent has one loader, which makes the whole player."""

import inspect
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.extras import require_rl
from spectrum_agents.learner import Progress
from spectrum_agents.saved import AgentRecord, TrainedAgent
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.made_for import MADE_FOR
from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.regimes.suite import AVERAGED
from spectrum_baselines.core.suite import Baseline
from spectrum_baselines.core.transfer import UnfitError, face_for, rounds_amounts, transferred
from spectrum_envs import Agent, SpectrumError
from spectrum_envs.core.errors import shown, unknown
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Briefed
from spectrum_envs.core.seeds import for_agent
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.core.units import Units
from spectrum_envs.fleets.family import base_of, scored
from spectrum_experiments.players import faces, kept, models, user_code
from spectrum_experiments.players.copies import Snapshot
from spectrum_experiments.players.faces import MismatchError as MismatchError
from spectrum_experiments.players.functions import (
    UserFunction,
    accepts,
    mask_parameter,
    parameters_of,
    takes_observation,
)
from spectrum_experiments.players.generators import seed_globals
from spectrum_experiments.players.knowledge import UNITS, answers, asked_for
from spectrum_experiments.players.training import fit
from spectrum_experiments.tasks.scenario import Scenario

AgentLike = str | os.PathLike[str] | Agent | Callable[..., Any]

TUNED = "-tuned"

_KNOWN_AHEAD = (
    "Counted as given the model: what this task hides is the same in every episode, so an agent that was made "
    "beforehand can know it. To be ranked as a learner, play a task that draws it anew, such as online-drawn."
)
_ROUNDED = "{name} was made for other prices or rates than this task has on offer, so its own are rounded to those."
_NO_UNITS = (
    "{env} does not say what its features and actions stand for, so {name} plays them as they are. If they are "
    "shares of an amount in which the two markets differ, it does not do what it planned."
)


class Player(NamedTuple):
    """An agent, the face of the market that it plays, and what scoring needs to know of it."""

    name: str
    market: Market
    agent: Agent
    informed: bool = False
    """Whether it counts as given the model."""
    record: AgentRecord | None = None
    outside: bool = False
    """Whether it is the user's own, made where we cannot see."""
    known_ahead: bool = False
    """Whether it is `informed` only because what the task hides is the same in every episode."""
    notes: tuple[str, ...] = ()
    every_lane: bool = False
    """Whether it plays as many lanes as a compiled agent does."""
    as_stationary: Callable[[], Agent] | None = None
    """For a user's agent that may have no memory: makes the version of it to tabulate, and to check by its play."""
    assume: dict[str, Any] | None = None
    """The changes to the task's arguments that it was made for, as JSON."""
    remake: "Callable[[Scenario], Player] | None" = None
    """For code that asks for `units`, and so needs no converting: makes it for another task."""


class HoldsPlayer:
    """An agent that stands for a player, and is scored as that player is."""

    player: Player


class _Request(NamedTuple):
    """What each loader is told, besides the thing to load."""

    scenario: Scenario
    name: str
    options: Mapping[str, Any]
    seed: int
    outside: bool

    def player(
        self,
        market: Market,
        agent: Agent,
        notes: tuple[str, ...] = (),
        as_stationary: Callable[[], Agent] | None = None,
        record: AgentRecord | None = None,
        briefed: bool = False,
    ) -> Player:
        prepared = self.outside or bool(record and record.steps)
        knows = prepared and suite_for(self.scenario.market, self.scenario.max_episode_steps).hides_fixed_model
        return Player(
            self.name,
            market,
            agent,
            informed=briefed or knows,
            record=record,
            outside=self.outside,
            known_ahead=knows and not briefed,
            notes=(*notes, _KNOWN_AHEAD) if knows else notes,
            every_lane=record is not None,
            as_stationary=as_stationary,
        )

    def again(self, load: "Callable[[_Request, Any], Player]", target: Any) -> Callable[[Scenario], Player]:
        return lambda scenario: load(self._replace(scenario=scenario), target)

    def refuse_options(self, reason: str) -> None:
        if self.options:
            raise SpectrumError(f"{self.name} {reason} and takes no options: leave out {', '.join(self.options)}")


def baselines_of(scenario: Scenario) -> dict[str, Baseline]:
    """The market's, and the paper's algorithm at the scenario's tuned settings if it has any."""
    baselines = suite_for(scenario.market, scenario.max_episode_steps).baselines()
    tuned = {name: baselines[plain] for own, plain in _tuned_names(scenario).items() for name in (plain, own)}
    return tuned | baselines


def is_baseline(scenario: Scenario, agent: object) -> bool:
    """It is one even if it does not fit these arguments."""
    if not isinstance(agent, str):
        return False
    return agent in baselines_of(scenario) or agent in suite_for(scenario.market).unfit_baselines()


def _tuned_names(scenario: Scenario) -> dict[str, str]:
    """Each with the baseline that it tunes. Under regimes there is one that is told, and one that is averaged."""
    if scenario.tuned is None:
        return {}
    suite = suite_for(scenario.market, scenario.max_episode_steps)
    paper = suite.paper_agent.removesuffix(AVERAGED)
    return {paper + TUNED + form: paper + form for form in ("", AVERAGED) if paper + form in suite.baselines()}


def playable_baselines(scenario: Scenario) -> list[str]:
    """All of them, unless the scenario fixes an action face that some cannot play."""
    return [
        name
        for name, baseline in baselines_of(scenario).items()
        if not baseline.faces or scenario.arguments.get("actions", baseline.faces[0]) in baseline.faces
    ]


def make_player(
    scenario: Scenario, agent: AgentLike | TrainedAgent, options: Mapping[str, Any], seed: int, progress: Progress
) -> Player:
    """A learner's name trains it first, with `seed`. The user's own agent finds the global generators seeded."""
    if isinstance(agent, TrainedAgent):
        return trained_player(scenario, agent.record.learner, agent)
    if isinstance(agent, str):  # A Path is never a built-in name: a folder may be called ppo.
        if is_baseline(scenario, agent):
            return _from_baseline(_Request(scenario, agent, options, seed, False), agent)
        if agent in LEARNERS:
            return trained_player(scenario, agent, fit(scenario, agent, options, seed, progress))
    seed_globals(for_agent(seed))
    if isinstance(agent, str | os.PathLike):
        player = _from_text(_Request(scenario, os.fspath(agent), options, seed, True), isinstance(agent, str))
    else:
        agent = models.uncompiled(agent)
        name = getattr(agent, "__name__", type(agent).__name__)
        player = _from_object(_Request(scenario, name, options, seed, True), agent)
    seed_globals(for_agent(seed, 1))  # Its own code may have seeded them too.
    return player


def trained_player(scenario: Scenario, name: str, trained: TrainedAgent) -> Player:
    """For an agent that a learner of ours has trained in this run."""
    return _from_trained(_Request(scenario, name, {}, trained.record.seed, False), trained)


def on_task(scenario: Scenario, player: Player) -> Player:
    """A player that was made for another market, as it plays the scenario's: with its prices in money."""
    source, stationary = player.market, player.as_stationary
    target = face_for(player.agent, source, scenario.market, scenario.arguments)
    if player.remake:
        face = {key: value for key, value in target.named_arguments().items() if key in target.face_arguments}
        remade = player.remake(scenario.replace(arguments=scenario.arguments | face))
        return player._replace(market=remade.market, agent=remade.agent, as_stationary=remade.as_stationary)
    try:
        agent = transferred(player.agent, source, target)
    except UnfitError as error:
        own, true = source.known_arguments(), target.known_arguments()
        differing = ", ".join(name for name in own if name in true and own[name] != true[name]) or "arguments"
        raise MismatchError(
            f"{player.name} was made for other {differing}, and cannot play {scenario.name}, as {error}: "
            "make it for the task's own"
        ) from None
    notes = player.notes
    if base_of(target).units_type is Units and scored(source) != scored(target):
        notes = (*notes, _NO_UNITS.format(env=scenario.env, name=player.name))
    if rounds_amounts(source, target):
        notes = (*notes, _ROUNDED.format(name=player.name))
    moved = player._replace(market=target, agent=agent, notes=notes, as_stationary=None)
    if stationary is None or isinstance(agent, PerCell):
        return moved
    return moved._replace(as_stationary=lambda: transferred(stationary(), source, target))


def _from_text(request: _Request, maybe_built_in: bool) -> Player:
    name, path = request.name, Path(request.name)
    if user_code.is_reference(name):
        return _from_object(request, user_code.load(name, for_agent(request.seed)))
    if not os.path.exists(name):
        if maybe_built_in and not path.suffix and len(path.parts) <= 1:
            raise unknown("agent", name, [*baselines_of(request.scenario), *LEARNERS])
        raise SpectrumError(f"agent {name!r} does not exist: check the path")
    if path.is_dir():
        return _from_trained(request, TrainedAgent.load(path))
    if path.suffix == ".py":
        raise SpectrumError(f"{name} needs the name of the agent in it: pass {name}:NAME")
    if record := kept.read_kept(path):
        faces.require_env(request.scenario, name, record.env)
        request = request._replace(scenario=kept.on_its_face(request.scenario, record))
    if path.suffix == kept.PICKLE and (record or not zipfile.is_zipfile(path)):
        target = kept.load_pickle(path)
        return _from_baseline(request, target) if isinstance(target, str) else _from_object(request, target)
    require_rl(name)
    return _from_model(request, models.from_zip(path))


def _from_object(request: _Request, target: Any) -> Player:
    target = models.uncompiled(target)
    if isinstance(target, HoldsPlayer):
        request.refuse_options("is already loaded")
        faces.require_env(request.scenario, target.player.name, target.player.market.env_id)
        return on_task(request.scenario, target.player)
    if inspect.isclass(target):
        return _from_class(request, target)
    if isinstance(target, Agent) and not (request.options and callable(target)):
        return _from_agent(request, target)
    if model := models.from_object(target):
        return _from_model(request, model)
    if models.is_module(target) and takes_observation(models.forward_of(target), request.options):
        return _from_module(request, target)
    return _from_function(request, target)


def _from_baseline(request: _Request, name: str) -> Player:
    scenario, options = request.scenario, request.options
    baselines, market, plain = baselines_of(scenario), scenario.market, name
    if name in baselines and baselines[name].faces and "actions" not in scenario.arguments:
        market = market.replace(actions=baselines[name].faces[0])
    suite = suite_for(market, scenario.max_episode_steps)
    if name in baselines and name not in suite.baselines():
        plain, options = _tuned_names(scenario)[name], {**(scenario.tuned or {}), **options}
    return Player(request.name, market, suite.agent(plain, options), baselines[name].informed)


def _from_trained(request: _Request, trained: TrainedAgent) -> Player:
    request.refuse_options("is already trained")
    market = faces.market_for_record(request.scenario, request.name, trained.record)
    notes = (*trained.notes(market.layout), *faces.rescaling_notes(request.name, market, trained.record))
    return request.player(market, trained.agent(market.layout), notes, record=trained.record)


def _from_class(request: _Request, kind: type) -> Player:
    """The options go to its constructor."""
    asked = [name for name in asked_for(parameters_of(kind)) if name not in request.options]
    if not accepts(kind, **request.options, **dict.fromkeys(asked)):
        raise SpectrumError(
            f"{request.name}{inspect.signature(kind)} cannot take {dict(request.options)}: "
            "give each argument that it needs, and no other, as --option KEY=JSON"
        )
    told = answers(request.scenario.market, asked)
    player = _from_object(request._replace(options={}), kind(**request.options, **told))
    return player._replace(remake=request.again(_from_class, kind)) if UNITS in asked else player


def _from_agent(request: _Request, agent: Agent) -> Player:
    request.refuse_options("is an object, not a class,")
    if made := getattr(agent, MADE_FOR, None):
        at_home = request.player(made.market, agent, (), _to_check(agent), briefed=made.informed)
        return on_task(request.scenario, at_home)
    return request.player(request.scenario.market, agent, (), _to_check(agent), briefed=isinstance(agent, Briefed))


def _from_model(request: _Request, model: models.Model) -> Player:
    view = faces.view_for_policy(request.scenario, request.name, model.policy)
    agent, notes = model.agent(request.name, request.options, view)
    return request.player(view.market, agent, notes, (lambda: agent) if agent.stationary and not model.stock else None)


def _from_module(request: _Request, module: Any) -> Player:
    """The options go to its `forward`."""
    from spectrum_agents.loading.torch_module import ModuleAgent

    view = faces.view_for_module(request.scenario, request.name, module)
    mask = mask_parameter(models.forward_of(module))
    batched = ModuleAgent(request.name, module, view, request.options, mask.name if mask else None)
    agent = view.playing(batched)
    if agent is batched and batched.wants_one_array():
        return _from_function(request, module)
    return request.player(view.market, agent, (), _to_check(agent))


def _from_function(request: _Request, target: Any) -> Player:
    """The options are its keywords."""
    if not takes_observation(target, request.options):
        raise SpectrumError(
            f"{request.name} is {shown(target)}, with options {dict(request.options)}: pass a function of the "
            "observation, a spectrum_envs.Agent, a stable-baselines3 model or a torch.nn.Module, "
            "and only options that it takes"
        )
    market = request.scenario.market
    function = UserFunction(request.name, target, request.options, market)
    player = request.player(market, function.agent(), function.notes(for_agent(request.seed)), function.as_stationary)
    return player._replace(remake=request.again(_from_function, target)) if UNITS in function.asked else player


def _to_check(agent: Agent) -> Callable[[], Agent] | None:
    """The check plays a copy, so that it leaves no mark on an agent whose `reset` does not clear all its memory."""
    if not agent.stationary or isinstance(agent, TablePolicy):
        return None
    return lambda: agent if isinstance(agent, KernelAgent) else Snapshot(agent).exact_copy()
