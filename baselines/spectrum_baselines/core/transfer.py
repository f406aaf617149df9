"""An agent that was made for one market, playing another.

It is shown each state, and its choices are carried out, in natural units: a price stays the same amount of money, and
a refusal stays a refusal. *Source* is the market that it was made for, and *target* the one that it plays.
"""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_baselines.core.per_cell import PerCell
from spectrum_baselines.core.regimes.agents import Narrowed, Told, narrowed
from spectrum_baselines.core.translation import Translated, translated_table
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import Market
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.fleets.family import Family, scored
from spectrum_envs.fleets.market import Fleet
from spectrum_envs.regimes.course import RANDOM
from spectrum_envs.regimes.market import Moving

_SAMPLES = 32


class UnfitError(SpectrumError):
    """Says why the agent cannot play the target, as in "it reads a feature which the task does not show"."""


def transferred(agent: Agent, source: Market, target: Market) -> Agent:
    """The agent itself wherever the two markets' observations and actions mean the same."""
    if scored(source) == scored(target):
        return agent
    if isinstance(agent, PerCell) and isinstance(source, Fleet):
        return _cell_by_cell(agent, source, target)
    if isinstance(agent, Told) and isinstance(source, Moving):
        return _level_by_level(agent, source, target)
    if isinstance(agent, Narrowed) and isinstance(source, Moving):  # It never reads the context.
        agent, source = agent.agents[0], source.usual
    if isinstance(source, Fleet) or (isinstance(source, Moving) and source.features):
        return agent if _members_alike(source, target) else _translated(agent, source, target)
    if isinstance(target, Fleet):
        return _checked(PerCell(functools.partial(_translated, agent, source)), target)
    if isinstance(target, Moving):
        return narrowed(target, [_translated(agent, source, target.usual)], target.own_features)
    return _translated(agent, source, target)


def face_for(agent: Agent, source: Market, target: Market, stated: Mapping[str, Any]) -> Market:
    """The target on the agent's own face, but for the `stated` arguments.

    A table of prices moves to the continuous face if the target's grid is another, so that no price is rounded.
    """
    face = {key: value for key, value in source.named_arguments().items() if key in target.face_arguments}
    if face.get("actions") not in target.faces():
        face.pop("actions", None)
    faced = target.replace(**{key: value for key, value in face.items() if key not in stated})
    if isinstance(agent, TablePolicy) and "actions" not in stated and "continuous" in target.faces():
        regridded = not source.units.same_actions(_one_member(faced).units)
        if regridded and _one_member(faced).replace(actions="continuous").decision_points():
            return faced.replace(actions="continuous")
    return faced


def rounds_amounts(source: Market, target: Market) -> bool:
    """Whether some of the source's prices, or other amounts, lie between those that the target has on offer."""
    ours, theirs = _one_member(source).units, _one_member(target).units
    if ours.same_actions(theirs):
        return False
    space = copy.deepcopy(source.layout.action_space)
    space.seed(0)
    wanted = ours.choice([space.sample() for _ in range(_SAMPLES)])
    played = theirs.choice(theirs.action(**wanted))
    pairs = [(wanted[name], played[name]) for name in wanted if wanted[name].dtype.kind == "f"]
    return any((np.isfinite(got) & ~np.isclose(asked, got, rtol=1e-4, atol=1e-6)).any() for asked, got in pairs)


def _one_member(market: Market) -> Market:
    return market.members[0].market if isinstance(market, Family) else market


def _members_alike(source: Family, target: Market) -> bool:
    if not isinstance(target, Family) or target.features != source.features:
        return False
    if len(target.members) != len(source.members):
        return False
    pairs = zip(source.members, target.members, strict=True)
    return all(ours.market.units.same_as(theirs.market.units) for ours, theirs in pairs)


def _cell_by_cell(agent: PerCell, source: Fleet, target: Market) -> Agent:
    """The plan for each cell plays the cell that has its place in the target, in the split that is scored there."""
    if not isinstance(target, Fleet):
        raise UnfitError("it has a plan for each cell of a fleet, and the task is none")
    places = source.splits.get(target.scored.spec["split"], range(0))
    if not places and source.trained_members == target.trained_members:  # Only the cells that are held out are new.
        return agent
    if len(places) != len(target.scored.cells):
        raise UnfitError(f"it has plans for {len(places)} scored cells, and the task has {len(target.scored.cells)}")
    planned = {cell: source.members[place].market for cell, place in zip(target.scored.cells, places, strict=True)}
    return _checked(PerCell(functools.partial(_in_cell, agent, planned)), target)


def _in_cell(agent: PerCell, planned: Mapping[Market, Market], cell: Market) -> Agent:
    return _translated(agent.of(planned[cell]), planned[cell], cell)


def _checked(agent: PerCell, target: Fleet) -> PerCell:
    """A cell that does not fit is refused now, and not half way through scoring."""
    for cell in target.scored.cells:
        agent.of(cell)
    return agent


def _level_by_level(agent: Told, source: Moving, target: Market) -> Agent:
    if not isinstance(target, Moving) or _timetable(source) != _timetable(target):
        raise UnfitError("it is told the regime, and the task's regimes do not follow each other as its own do")
    told = Told(functools.partial(_translated, agent.of(source.scored), source.scored.told))
    told.of(target.scored)
    return told


def _timetable(market: Moving) -> tuple[Any, ...]:
    """What the level and the position that an agent is told stand for."""
    course = market.scored.course
    steps = [] if course.order == RANDOM else course.steps.tolist()
    return course.order, course.levels.tolist(), steps


def _translated(agent: Agent, source: Market, target: Market) -> Agent:
    if reason := source.units.misfit(target.units):
        raise UnfitError(reason)
    if isinstance(agent, TablePolicy) and (points := target.decision_points()):
        return translated_table(agent, source, target, points[0])
    if source.units.same_as(target.units):
        return agent
    if source.layout.action_space != target.layout.action_space:
        raise UnfitError(f"its actions are {source.layout.action_space}, and the task's {target.layout.action_space}")
    return Translated(agent, source, target)
