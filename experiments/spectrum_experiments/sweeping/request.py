"""What a sweep is asked to do, with every mistake in it refused before anything is scored."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from spectrum_agents.catalogue import LEARNERS
from spectrum_agents.extras import require_rl
from spectrum_agents.saved import TrainedAgent
from spectrum_envs import SpectrumError
from spectrum_experiments.board import algorithms
from spectrum_experiments.players.assuming import require_trainable
from spectrum_experiments.players.lookup import is_baseline, make_player, playable_baselines
from spectrum_experiments.players.models import STATISTICS
from spectrum_experiments.players.opponents import takes_statistics
from spectrum_experiments.players.training import fit, prepare, silently
from spectrum_experiments.reports.sweep_points import Point, at
from spectrum_experiments.tasks.changes import assumed
from spectrum_experiments.tasks.scenario import Scenario

MAX_AGENTS = 16


class Entry(NamedTuple):
    name: str
    agent: Any
    """In a form that `evaluate` takes, or an `algorithms.Entry` for a learner of the user's."""
    options: dict[str, Any]

    @property
    def is_built_in_learner(self) -> bool:
        return isinstance(self.agent, str) and self.agent in LEARNERS

    @property
    def learns(self) -> bool:
        return self.is_built_in_learner or isinstance(self.agent, algorithms.Entry)


class Request(NamedTuple):
    base: Scenario
    points: list[Point]
    entries: list[Entry]
    assume: dict[str, Any]
    """What is assumed at every point."""
    retrain: bool
    seeds: range
    """The training seeds. The first also chooses the scored episodes."""
    episodes: int | None

    @property
    def home(self) -> Scenario:
        """Where a learner that is held fixed is trained."""
        return assumed(self.base, self.assume) if self.assume else self.base


def entries_of(
    agents: Any, learners: algorithms.Learners, options: Mapping[str, Any], steps: int | None
) -> list[Entry]:
    named = {str(name): agent for name, agent in agents.items()} if isinstance(agents, Mapping) else _by_name(agents)
    for learner in algorithms.entries(learners):
        if learner.name in named:
            raise SpectrumError(f"{learner.name} names both a learner and an agent: enter it once, or rename it")
        named[learner.name] = learner.reference if learner.reference in LEARNERS else learner
    if not 1 <= len(named) <= MAX_AGENTS:
        raise SpectrumError(f"a sweep of {len(named)} agents is not valid: give --agent from 1 to {MAX_AGENTS} times")
    entries = [Entry(name, agent, {}) for name, agent in named.items()]
    for entry in entries:
        entry.options.update({"steps": steps} if entry.learns and steps is not None else {})
    optioned = [entry for entry in entries if not isinstance(entry.agent, algorithms.Entry)]
    for key, value in sorted(options.items(), key=lambda item: "." in item[0]):
        owner, _, option = key.rpartition(".")
        owners = [entry for entry in optioned if owner in ("", entry.name)]
        if not owners:
            remedy = f"use one of {', '.join(one.name for one in optioned)}" if optioned else "use functools.partial"
            raise SpectrumError(f"option {key!r} is for no agent of this sweep that takes options: {remedy}")
        if key == STATISTICS:  # Meant for the saved models among the agents. If there is none, it is refused.
            owners = [entry for entry in owners if takes_statistics(entry.agent, 0)] or owners
        for entry in owners:
            entry.options[option] = value
    return entries


def _by_name(agents: Any) -> dict[str, Any]:
    """Each agent once. Those that share a name are numbered."""
    named: dict[str, Any] = {}
    for agent in agents if isinstance(agents, list | tuple) else [agents]:
        agent = os.fspath(agent) if isinstance(agent, os.PathLike) else agent
        name = agent if isinstance(agent, str) else getattr(agent, "__name__", type(agent).__name__)
        if not (isinstance(agent, str) and named.get(name) == agent):
            named[f"{name} ({len(named) + 1})" if name in named else name] = agent
    return named


def checked_roles(request: Request) -> dict[str, str]:
    """By name, whether an agent is `solved` again at each point, `retrained` there, or held `fixed`.

    An agent that cannot play every point is refused. A baseline is built only to check its options.
    """
    roles, samples = {}, dict[str, TrainedAgent]()
    for point in request.points:
        with at(point.key, point.x):
            scenario = point.scenario()
            believed = point.believed(scenario)
            for entry in request.entries:
                if entry.learns:
                    roles[entry.name] = "retrained" if request.retrain else "fixed"
                    _check_learner(request, entry, scenario, believed, samples)
                    continue
                solved = is_baseline(believed or scenario, entry.agent)
                roles[entry.name] = "solved" if solved else "fixed"
                made_on = believed if solved and believed else scenario
                playable = solved and entry.agent in playable_baselines(made_on)
                if not playable or (entry.options and point is request.points[0]):
                    make_player(made_on, entry.agent, entry.options, request.seeds[0], silently)
            del scenario, believed
    if request.points[0].assume and not any(roles[entry.name] == "solved" or entry.learns for entry in request.entries):
        raise SpectrumError("assume has no baseline or learner to tell: leave it out, or add one by its name")
    return roles


def _check_learner(
    request: Request, entry: Entry, scenario: Scenario, believed: Scenario | None, samples: dict[str, TrainedAgent]
) -> None:
    if not entry.is_built_in_learner:
        return
    name, options, seed = entry.agent, entry.options, request.seeds[0]
    if LEARNERS[name].deep:
        require_rl(name)
    if believed:
        require_trainable(scenario, believed, name, options, seed)
        scenario = believed
    away = prepare(scenario, name, options, seed)[0].layout
    if request.retrain:
        return
    home = prepare(request.home, name, options, seed)[0].layout
    if (away.observation_space, away.action_space) != (home.observation_space, home.action_space):
        raise SpectrumError(
            f"{name} is trained once, on {request.base.name}, whose observations or actions differ from this "
            "point's: pass --retrain, or sweep an argument that keeps them"
        )
    if (away.levels, away.feature_names) != (home.levels, home.feature_names):
        # Some learners' weights depend on these, and the least training tells.
        if entry.name not in samples:
            samples[entry.name] = fit(request.home, name, options | {"steps": 1}, seed, silently)
        try:
            make_player(scenario, samples[entry.name], {}, seed, silently)
        except SpectrumError as error:
            raise SpectrumError(f"{error}. In a sweep, --retrain does that at each point") from None
