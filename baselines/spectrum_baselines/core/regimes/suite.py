"""The reference, baselines and scoring plan of a market that moves, from those of its levels."""

import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.regimes.agents import Told, narrowed
from spectrum_baselines.core.regimes.filtering import MAX_ENTRIES, entries_of, regime_filter
from spectrum_baselines.core.regimes.scheduled import MAX_WORK
from spectrum_baselines.core.regimes.stepping import Stepper
from spectrum_baselines.core.regimes.switching import SwitchingListed, SwitchingProcess
from spectrum_baselines.core.regimes.timetable import TOO_MANY_CHANGES, TimetabledProcess
from spectrum_baselines.core.solvers import NoReferenceError, UnsolvedError
from spectrum_baselines.core.suite import Baseline, Exact, Plan, Reference, Suite, episode_length, registered_suite
from spectrum_envs.core import seeds
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.errors import SpectrumError, TooLargeError, unknown
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM, Course
from spectrum_envs.regimes.market import MAX_POINTS, Moving

AVERAGED, FILTER, OPTIMAL = "-averaged", "regime-filter", "optimal"
MAX_OPTIONS = 50_000_000
"""Over all levels, as `Chooser.work` counts them."""
MAX_SWITCHES = 20_000_000
"""Moves from a state of one level to a state of another."""
_LONGEST_LAP = 500_000
"""A longer trace is scored on stretches of it, each from a random sample."""
_FEWEST_LANES, _MOST_LANES, _STRETCH_LANES = 8, 4096, 256
_EPISODES_IN_TAIL, _LONGEST_EPISODE = 20, 10_000_000
_ROUNDING = 1e-8

Process = SwitchingProcess | SwitchingListed | TimetabledProcess


@functools.lru_cache(maxsize=8)  # Each keeps every level's model alive, and one task has a few: by face and by split.
def moving_suite(market: Moving, max_episode_steps: int | None) -> "MovingSuite":
    if max_episode_steps is None:
        return moving_suite(market, market.episode_limit(None))
    return (ToldSuite if market.is_told else MovingSuite)(market, max_episode_steps)


class MovingSuite(Suite[Moving]):
    """Every figure is that of the told market on the scored split. The baselines play either split."""

    why_not_finite = "its arguments move with regimes"

    @property
    def _told(self) -> "ToldSuite":
        told = moving_suite(self.market.scored.told, self.max_episode_steps)
        assert isinstance(told, ToldSuite)
        return told

    @property
    def unit(self) -> str:  # type: ignore[override]
        return registered_suite(self.market.base).unit

    @property
    def paper_agent(self) -> str:
        """The paper's algorithm as someone would deploy it, where the levels have a mean."""
        name, baselines = self._told.usual.paper_agent, self.baselines()
        return next((known for known in (name + AVERAGED, name) if known in baselines), next(iter(baselines)))

    @property
    def plan(self) -> Plan:
        return self._told.plan

    def reference(self) -> Reference:
        return self._told.reference()

    def idle(self) -> Agent:
        return self.agent("idle")

    def idle_value(self) -> float:
        return self._told.idle_value()

    def baselines(self) -> dict[str, Baseline]:
        listed = self._told.listed_baselines
        return {name: one._replace(build=functools.partial(self.agent, name)) for name, one in listed.items()}

    def unfit_baselines(self) -> dict[str, str]:
        return self._told.unfit

    def agent(self, name: str, options: Mapping[str, Any] | None = None) -> Agent:
        if name in self.unfit_baselines():
            raise SpectrumError(f"{name} does not fit this market: {self.unfit_baselines()[name]}")
        if name not in self.baselines():
            raise unknown("baseline", name, self.baselines())
        if name.endswith(AVERAGED) or name == FILTER:
            return narrowed(self.market, [self._told.untold_agent(name, options)], self.market.own_features)
        if isinstance(self, ToldSuite):
            return self.told_agent(name, options)
        agent = Told(functools.partial(_told_agent, name, options, self.max_episode_steps))
        agent.of(self.market.scored)  # A wrong option or face is refused now.
        return agent


def _told_agent(name: str, options: Mapping[str, Any] | None, max_episode_steps: int, market: Moving) -> Agent:
    return moving_suite(market, max_episode_steps).agent(name, options)


class ToldSuite(MovingSuite):
    @property
    def _told(self) -> "ToldSuite":
        return self

    @cached_property
    def levels(self) -> list[Suite[Any]]:
        return [registered_suite(level)(level, self.max_episode_steps) for level in self.market.levels]

    @cached_property
    def usual(self) -> Suite[Any]:
        return registered_suite(self.market.usual)(self.market.usual, self.max_episode_steps)

    @cached_property
    def plan(self) -> Plan:
        """A shift is scored over one episode, and a trace over whole laps."""
        course = self.market.course
        if isinstance(self._process, SwitchingListed):
            return self._default_plan()
        plans = [suite.plan for suite in self.levels]
        lanes, python_lanes = (min(column) for column in list(zip(*plans, strict=True))[:2])
        steps, warmup = max(plan.steps for plan in plans), max(plan.warmup for plan in plans)
        paired = all(plan.paired_with_idle for plan in plans) and self.finite_process is not None
        plan = Plan(lanes, python_lanes, steps, warmup, paired, all(plan.settles for plan in plans))
        if not warmup or course.order == RANDOM:
            return plan
        if course.order == ONCE:
            more = max(steps / (self.max_episode_steps or course.length), 1)
            lanes, python_lanes = (min(int(count * more), _MOST_LANES) for count in plan[:2])
            return Plan(lanes, python_lanes, paired_with_idle=paired)
        if course.length > _LONGEST_LAP:
            return plan._replace(lanes=max(lanes, _STRETCH_LANES), python_lanes=_STRETCH_LANES)
        whole = course.length * math.ceil(steps / course.length)
        lanes, python_lanes = (max(count * steps // whole, _FEWEST_LANES) for count in plan[:2])
        return plan._replace(lanes=lanes, python_lanes=python_lanes, steps=whole)

    def reference(self) -> Reference:
        """It is told the level, and of a trace the future, so it bounds an agent that is not."""
        market, process = self.market, self._process
        market.warn_if_unshifted(self.max_episode_steps)
        steady = len(set(market.levels)) == 1
        if isinstance(process, SpectrumError):
            if steady and not self.levels[0].draws_model:
                return self.levels[0].reference()
            if (bound := self.usual.bound_under(market)) is not None:
                return bound
            raise process
        if reason := self._why_no_optimum:
            raise NoReferenceError(reason)
        if isinstance(process, TimetabledProcess) and process.lasting and process.continuing:
            raise NoReferenceError("a shift is scored over one episode, so give max_episode_steps a positive number")
        known = steady or (market.spec["context"] == "visible" and market.course.order != LOOP)
        nothing_to_earn = abs(process.optimum - self.idle_value()) <= self._rounding
        return Reference(self.idle_value() if nothing_to_earn else process.optimum, "exact" if known else "bound")

    @property
    def finite_process(self) -> Process | None:
        return None if isinstance(self._process, SpectrumError) else self._process

    @property
    def _listed(self) -> ListedProcess | None:
        return self._process if isinstance(self._process, ListedProcess) else None

    def exact(self, policy: TablePolicy) -> Exact | None:
        with suppress(UnsolvedError):  # A policy that is too slow to forget its start still has a simulated value.
            return super().exact(policy)
        return None

    def idle_value(self) -> float:
        return self._idle_value

    @cached_property
    def listed_baselines(self) -> dict[str, Baseline]:
        """`MovingSuite.baselines` says how each is built."""
        listed: dict[str, Baseline] = {}
        for name, baseline in self._shared_baselines.items():
            if name == "random":  # It follows the market's own.
                listed[FILTER] = baseline._replace(informed=True, faces=self._discrete_face)
            listed[name] = baseline
            if baseline.informed and name in self.usual.baselines():
                listed[name + AVERAGED] = baseline
        return {name: baseline for name, baseline in listed.items() if name not in self.unfit}

    @property
    def _discrete_face(self) -> tuple[str, ...]:
        faces = self.market.faces()
        return ("discrete",) if len(faces) > 1 and "discrete" in faces else ()

    @cached_property
    def unfit(self) -> dict[str, str]:
        market, process = self.market, self._process
        unfit = {name: remedy for suite in self.levels for name, remedy in suite.unfit_baselines().items()}
        unfit |= {name + AVERAGED: remedy for name, remedy in unfit.items()}
        if market.why_no_average:
            remedy = f"{market.why_no_average}, so give all levels the same form of it"
            unfit |= {name + AVERAGED: remedy for name in self._shared_baselines}
        if not self._solves:
            unfit[FILTER] = "it needs the optimal action values, which only a market with a finite optimum has"
        elif (entries := entries_of(self._parts)) > MAX_ENTRIES:
            unfit[FILTER] = (
                f"it would hold {entries:,} numbers, and the limit is {MAX_ENTRIES:,}, so use fewer levels, "
                "as with a lower regimes.resolution"
            )
        if self._why_no_optimum:
            unfit[OPTIMAL] = self._why_no_optimum
        elif isinstance(process, TimetabledProcess) and not process.has_room_for_optimal:
            unfit[OPTIMAL] = TOO_MANY_CHANGES
        return unfit

    def told_agent(self, name: str, options: Mapping[str, Any] | None) -> Agent:
        if name == OPTIMAL and self._solves and self.finite_process:
            _refuse_options(name, options)
            return self.finite_process.optimal()
        agents = [suite.agent(name, options) for suite in self.levels]
        return narrowed(self.market, agents, self.market.own_features)

    def untold_agent(self, name: str, options: Mapping[str, Any] | None) -> Agent:
        """It takes the market's own features."""
        if name != FILTER:
            return self.usual.agent(name.removesuffix(AVERAGED), options)
        _refuse_options(name, options)
        if not self.market.layout.mask_size:
            raise SpectrumError(f"{name} cannot play this action face: set actions='discrete'")
        return regime_filter(self.finite_process if self.market.course.order == RANDOM else self._switching_process())

    @cached_property
    def _shared_baselines(self) -> dict[str, Baseline]:
        each = [suite.baselines() for suite in self.levels]
        return {name: baseline for name, baseline in each[0].items() if all(name in others for others in each)}

    @property
    def _solves(self) -> bool:
        return self.finite_process is not None and not self._why_no_optimum

    @property
    def _why_no_optimum(self) -> str:
        order = self.market.course.order
        if order != RANDOM and self.market.layout.constraints:
            return "constraints are solved only for levels in a random order, so use those or leave the limits out"
        return ""

    @cached_property
    def _idle_value(self) -> float:
        """Exact where there is a finite process, and otherwise simulated, unless the levels' own values settle it."""
        market, own = self.market, np.array([suite.idle_value() for suite in self.levels])
        mean, rules = float(market.course.time_shares @ own if np.ptp(own) else own[0]), market.base.regime_rules
        settled = not (np.ptp(own) or rules.constant or rules.usual or market.course.order == ONCE)
        if settled or len(set(market.levels)) == 1 or "idle" not in self._shared_baselines:
            return mean
        idle = self.told_agent("idle", None)
        exact = self.exact(idle) if isinstance(idle, TablePolicy) else None
        value = exact.value if exact else self._simulated(idle)
        return mean if abs(value - mean) <= self._rounding else value

    def _simulated(self, agent: Agent) -> float:
        plan = self.plan
        lane_seeds = seeds.lane_seeds(0, seeds.Purpose.SOLVER, plan.lanes)
        rollout = Rollout(self.market, agent, lane_seeds, 0, 0 if plan.steps else self.max_episode_steps)
        rollout.play(plan.warmup)
        return float(rollout.play(plan.steps or _LONGEST_EPISODE).values.mean())

    @property
    def _rounding(self) -> float:
        """Values that differ by less are equal. They are what is left of far larger terms, such as penalties."""
        terms = self.market.constant * self.market.layout.rate, self.levels[0].idle_value()
        return _ROUNDING * float(np.abs(terms).max())

    @cached_property
    def _process(self) -> Process | TooLargeError:
        """Or else why there is none."""
        try:
            return self._made_process()
        except TooLargeError as error:
            return error.with_traceback(None)

    @cached_property
    def _parts(self) -> list[Any]:
        return [suite.finite_process for suite in self.levels]

    def _switching_process(self) -> SwitchingProcess | SwitchingListed:
        market, first = self.market.trained, self._parts[0]
        moves = first.pairs().moves.nnz if isinstance(first, ListedProcess) else first.wait.triggers.nnz
        switches = int(np.count_nonzero(market.course.switching)) * moves
        _refuse_beyond(MAX_SWITCHES, switches, "moves between levels", "use fewer levels")
        if isinstance(first, ListedProcess):
            return SwitchingListed(market, self._parts).truncated(self.max_episode_steps)
        return SwitchingProcess(market, self._parts)

    def _made_process(self) -> Process:
        market, course, count = self.market, self.market.course, len(self.levels)
        first = self.levels[0].finite_process
        if first is None or not first.can_choose:
            raise NoReferenceError(f"{market.env_id} has no solver for regimes, so compare the agents' values")
        states = first.wait.triggers.shape[1]
        _refuse_beyond(MAX_POINTS, count * states, "states", "use fewer levels or a lower regimes.resolution")
        _refuse_beyond(MAX_OPTIONS, count * first.chooser().work, "options", "use fewer levels or fewer prices")
        if course.order != RANDOM:
            course = self._scored_course(first.continuing)
            work = course.length * Stepper(first, 0.0).work
            _refuse_beyond(MAX_WORK, work, "multiplications in one pass", "use a shorter trace or regimes.durations")
        parts = self._parts
        if not all(part and part.markov and part.wait.triggers.shape == first.wait.triggers.shape for part in parts):
            raise NoReferenceError("the observation and the level are not this market's whole state under regimes")
        if course.order == RANDOM:
            return self._switching_process()
        lasting = course.order == ONCE and not (first.continuing and self.max_episode_steps)
        return TimetabledProcess(market, parts, course, lasting)

    def _scored_course(self, continuing: bool) -> Course:
        course = self.market.course
        if course.order == LOOP:
            return course
        if continuing:
            return course.over(self.max_episode_steps or course.length)
        if ending := self.market.own_ending():
            return course.over(ending.steps)
        tail = _EPISODES_IN_TAIL * episode_length(self.market.levels[-1], self.max_episode_steps)
        return course.over(int(course.starts[-1]) + tail)


def _refuse_options(name: str, options: Mapping[str, Any] | None) -> None:
    if options:
        raise SpectrumError(f"{name} takes no options: leave out {', '.join(options)}")


def _refuse_beyond(limit: float, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise NoReferenceError(f"these regimes have {count:.3g} {what}, and the limit is {limit:.3g}: {remedy}")
