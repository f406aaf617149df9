"""Playing one agent on the scoring lanes, as a suite's plan says."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from spectrum_agents.learner import Progress
from spectrum_baselines.core.lookup import suite_for
from spectrum_baselines.core.suite import Plan, Reference, Suite
from spectrum_envs import Agent
from spectrum_envs.core import seeds
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Rollout, Run
from spectrum_envs.core.table import TablePolicy, tabulate
from spectrum_experiments.players.training import silently

MAX_EPISODES = 100_000
_WHOLE_EPISODE = 2**62
_TYPICAL_EPISODE = 10_000
_IDLE_NOISE: WeakKeyDictionary[Suite[Any], dict[tuple[int, int, int], Floats]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Trial:
    """The episodes that a scoring seed stands for. Every agent plays the same ones: common random numbers.

    All scoring goes cell by cell. A plain market is its own only cell, and `FleetTrial` has those of a fleet.
    """

    market: Market
    max_episode_steps: int
    """0 for no truncation."""
    seed: int
    most_steps: int = _WHOLE_EPISODE
    """Cuts short what a lane of a continuing task plays after its warm-up. An episode is always played whole."""
    opening: int = 0
    """If positive, only so many steps are played, straight from the reset, whatever the plan says."""

    function_lanes: ClassVar[int] = 8
    """The lanes on which a function's table is checked. It is called lane by lane, so more would only take longer."""

    @property
    def suite(self) -> Suite[Any]:
        return suite_for(self.market, self.max_episode_steps)

    @property
    def cells(self) -> Sequence[Market]:
        return [self.market]

    @property
    def suites(self) -> Sequence[Suite[Any]]:
        """One for each cell."""
        return [self.suite]

    @property
    def scores_whole_episodes(self) -> bool:
        """Otherwise it scores the long run."""
        plan, ending = self.suite.plan, self.market.own_ending()
        return not plan.steps or (ending is not None and not plan.warmup)

    def references(self) -> Sequence[Reference]:
        """One for each cell."""
        return [suite_for(self.market.canonical, self.max_episode_steps).reference()]

    def in_cell(self, agent: Agent, cell: int) -> Agent:
        """The agent as it plays that cell as a market of its own."""
        return agent

    def tables(self, agent: Agent) -> list[TablePolicy] | None:
        """The agent's table in each cell, or None unless it has one in all."""
        tables = []
        for i, cell in enumerate(self.cells):
            if (table := tabulate(cell, self.in_cell(agent, i))) is None:
                return None
            tables.append(table)
        return tables

    def agent_of(self, tables: Sequence[TablePolicy]) -> Agent:
        """The agent that plays each cell by its table."""
        return tables[0]

    def play(
        self, agent: Agent, lanes: range, progress: Progress = silently, cells: Sequence[int] | None = None
    ) -> list[Run]:
        """A run of `lanes` in each of `cells`, by default all."""
        lane_seeds = seeds.lane_seeds(self.seed, seeds.Purpose.EVALUATION, lanes.stop)[lanes.start :]
        return [self.play_seeds(agent, lane_seeds, lanes.start, self.suite.plan, progress)]

    def idle_noise(self, lanes: int) -> Floats:
        """By cell and lane, what selling nothing earned beyond its expectation: a control variate."""
        trial = replace(self, market=self.market.canonical)
        known = _IDLE_NOISE.setdefault(trial.suite, {})
        key = self.seed, lanes, self.most_steps
        if key not in known:
            if len(known) >= 8:
                known.clear()
            runs = zip(trial.play(trial.suite.idle(), range(lanes)), trial.suites, strict=True)
            known[key] = np.array([run.values - suite.idle_value() for run, suite in runs])
        return known[key]

    def play_seeds(
        self, agent: Agent, lane_seeds: Sequence[int], first_lane: int, plan: Plan, progress: Progress = silently
    ) -> Run:
        plan = plan._replace(steps=min(plan.steps, self.most_steps))
        agent_seed = seeds.for_agent(self.seed, first_lane)
        expected, played, due = plan.steps + 2 * plan.warmup or self.max_episode_steps or _TYPICAL_EPISODE, 0, 0.0

        def report(steps: float) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + 0.25
                progress(min(steps / expected, 0.99))

        def tick() -> None:
            nonlocal played
            played += 1
            report(played)

        if self.opening or not plan.steps:
            rollout = Rollout(self.market, agent, lane_seeds, agent_seed, self.opening or self.max_episode_steps)
            return rollout.play(_WHOLE_EPISODE, tick, lambda share: report(share * expected))
        # A continuing task runs on past its time limit, and the warm-up varies with the seed, so that an
        # agent gains nothing by counting down to an end.
        rollout = Rollout(self.market, agent, lane_seeds, agent_seed)
        warmup = plan.warmup + seeds.key(self.seed) % (plan.warmup + 1)
        rollout.play(warmup, tick, lambda share: report(share * warmup))
        return rollout.play(plan.steps, tick, lambda share: report(warmup + share * plan.steps))
