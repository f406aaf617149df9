"""The reference, baselines and scoring plan of a market that moves, from those of its levels."""

import functools
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from spectrum_baselines.core.filtering import MAX_ENTRIES, discrete_face, entries_of, regime_filter
from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.regimes.agents import Told, narrowed
from spectrum_baselines.core.regimes.plans import plan_over
from spectrum_baselines.core.regimes.processes import Process, process_of, switching_process
from spectrum_baselines.core.regimes.switching import SwitchingListed
from spectrum_baselines.core.regimes.timetable import TOO_MANY_CHANGES, TimetabledProcess
from spectrum_baselines.core.solvers import NoReferenceError, UnsolvedError
from spectrum_baselines.core.suite import Baseline, Exact, Plan, Reference, Suite, registered_suite
from spectrum_envs.core import seeds
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.errors import SpectrumError, TooLargeError, unknown
from spectrum_envs.core.registry import BUILT_IN
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.regimes.course import LOOP, ONCE, RANDOM
from spectrum_envs.regimes.market import Moving

AVERAGED, FILTER, OPTIMAL = "-averaged", "regime-filter", "optimal"
_LONGEST_EPISODE = 10_000_000
_ROUNDING = 1e-8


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
        """The paper's algorithm on the mean rates, where the levels have a mean."""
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

    @property
    def hides_something(self) -> bool:
        return self.market.spec["context"] == "hidden" or self._told.usual.hides_something

    @property
    def inferring_agent(self) -> str | None:
        return FILTER if self.hides_something and FILTER in self.baselines() else None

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
        if isinstance(self._process, SwitchingListed):
            return self._default_plan()
        plan = plan_over(self.market.course, [suite.plan for suite in self.levels], self.max_episode_steps)
        return plan._replace(paired_with_idle=plan.paired_with_idle and self.finite_process is not None)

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
                listed[FILTER] = baseline._replace(informed=True, faces=discrete_face(self.market))
            listed[name] = baseline
            if baseline.informed and name in self.usual.baselines():
                listed[name + AVERAGED] = baseline
        return {name: baseline for name, baseline in listed.items() if name not in self.unfit}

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
        elif (entries := entries_of(self._finite.parts)) > MAX_ENTRIES:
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
        if name == OPTIMAL and self._solves:
            _refuse_options(name, options)
            return self._finite.optimal()
        agents = [suite.agent(name, options) for suite in self.levels]
        return narrowed(self.market, agents, self.market.own_features)

    def untold_agent(self, name: str, options: Mapping[str, Any] | None) -> Agent:
        """It takes the market's own features."""
        if name != FILTER:
            return self.usual.agent(name.removesuffix(AVERAGED), options)
        _refuse_options(name, options)
        if not self.market.layout.mask_size:
            raise SpectrumError(f"{name} cannot play this action face: set actions='discrete'")
        if self.market.course.order == RANDOM:
            return regime_filter(self._finite)
        return regime_filter(switching_process(self.market.trained, self._finite.parts, self.max_episode_steps))

    @cached_property
    def _shared_baselines(self) -> dict[str, Baseline]:
        each = [suite.baselines() for suite in self.levels]
        return {name: baseline for name, baseline in each[0].items() if all(name in others for others in each)}

    @property
    def _finite(self) -> Process:
        assert self.finite_process
        return self.finite_process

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
        depends_on_course = np.ptp(own) or rules.constant or rules.usual or market.course.order == ONCE
        settled = market.env_id in BUILT_IN and not depends_on_course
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
            return process_of(self.market, self.levels, self.max_episode_steps)
        except TooLargeError as error:
            return error.with_traceback(None)


def _refuse_options(name: str, options: Mapping[str, Any] | None) -> None:
    if options:
        raise SpectrumError(f"{name} takes no options: leave out {', '.join(options)}")
