"""Evaluates the candidates of a search by Monte Carlo, with common random numbers.

A candidate is a vector: a fixed action, or a policy's weights. All candidates of one trial play episodes from the same
seeds, so that their differences are far less noisy than their values (Ng and Jordan, "PEGASUS: A Policy Search Method
for Large MDPs and POMDPs").
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.learner import BuiltInTask, Snapshot
from spectrum_agents.search.fixed_action import FixedAction
from spectrum_agents.search.small_policy import SmallPolicy
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.rollout import Rollout
from spectrum_envs.core.seeds import Purpose, lane_seeds

AgentFactory = Callable[[Floats], FixedAction | SmallPolicy]
"""Makes the agent that plays a candidate. The candidate begins a lane's memory, so lanes can play different ones."""

_SEEDS = 2**24
_LANES = 16
"""A candidate's short episodes are spread over this many lanes, which is enough to estimate a standard error."""
_MOST_LANES = 8192
_MOST_FLOATS = 2**23
"""These two bound the lanes of a trial, and the memory of those that are played at once."""
_GLANCES = 100
"""How many observations `watch` takes from an episode."""
_LONGEST_EPISODE = 20_000
"""An episode that would never end is cut here."""
_FAIR_TRIAL = 1000


class Results(NamedTuple):
    """A row a candidate and a column a lane. `costs` and `bases` have a last axis for the market's constraints."""

    values: Floats
    costs: Floats
    bases: Floats
    """A constraint bounds the total cost over the total base."""

    @property
    def means(self) -> Floats:
        return self.values.mean(1)

    @property
    def metrics(self) -> Floats:
        return self.costs.sum(1) / np.maximum(self.bases.sum(1), 1e-12)

    @property
    def errors(self) -> Floats:
        """The standard errors of `metrics`; 0 for a single lane."""
        lanes = self.values.shape[1]
        squares = ((self.costs - self.metrics[:, None] * self.bases) ** 2).sum(1) * lanes / max(lanes - 1, 1)
        return np.sqrt(squares) / np.maximum(self.bases.sum(1), 1e-12)


class CandidateEvaluator:
    """Spends a task's steps on trials. Each takes new seeds, which all of its candidates share."""

    def __init__(self, task: BuiltInTask, seed: int) -> None:
        self._task, self.layout, self._checkpoints = task, task.layout, Checkpoints(task.steps)
        self.rng = np.random.default_rng([seed, Purpose.TRAINING])
        self._constraints = self.layout.constraints
        self.limits = np.array([metric.limit for metric in self._constraints], float)
        self.episode = task.time_limit or _LONGEST_EPISODE
        """The most steps that a lane plays before it starts again."""
        self.static = False
        """Whether an action earns the same at every step of every episode, so that one step tells all."""
        self.timed = False
        """Whether episodes are long and a feature tells the time, so that their start says little of the rest."""
        self._unfinished: tuple[AgentFactory, Rollout] | None = None
        self._seeds, self._used = lane_seeds(seed, Purpose.TRAINING, _SEEDS), 0
        self._leader: tuple[AgentFactory, Floats] = functools.partial(FixedAction, self.layout), 0 * self.layout.choices
        self._aside = False

    @property
    def spent(self) -> int:
        return self._task.steps_taken

    @property
    def left(self) -> int:
        return self._task.steps - self.spent

    @property
    def fair_trial(self) -> int:
        """The fewest steps that say much about a candidate. Shorter play misses rare and late costs."""
        return 1 if self.static else min(self.episode, _FAIR_TRIAL)

    @property
    def full_trial(self) -> int:
        """The fewest steps on which to drop a candidate for good."""
        return self.episode if self.timed else self.fair_trial

    @property
    def long(self) -> bool:
        return self.episode >= _FAIR_TRIAL

    def lead(self, make_agent: AgentFactory, candidate: Floats) -> None:
        """From now on, this is what the search would return if it were stopped. Checkpoints hand it over."""
        self._hand_over()
        if not self._aside:
            self._leader = make_agent, candidate

    @contextmanager
    def aside(self, active: bool = True) -> Iterator[None]:
        """What is found meanwhile does not `lead`, since it has not yet been compared with the leader."""
        outer, self._aside = self._aside, self._aside or active
        try:
            yield
        finally:
            self._aside = outer

    def finish(self, make_agent: AgentFactory, candidate: Floats) -> Snapshot:
        self._hand_over()
        return Snapshot(make_agent(candidate).saved(candidate))

    def survey(self, make_agent: AgentFactory, candidates: Floats) -> None:
        """Find out, from play, how long an episode is and whether the market is `timed` or `static`."""
        if (steps := min(self.episode, self.left // 32)) < 1:
            return
        rollout = self._start(make_agent, candidates[:1], 1, restart=False)
        seen = [rollout.lanes.observe()[0]]
        for _ in range(8):
            rollout.play(steps // 8)
            if not rollout.lanes.ended[0]:
                seen.append(rollout.lanes.observe()[0])
        paces = np.diff(seen, axis=0)
        clock = len(paces) > 2 and bool(((paces[0] > 0) & (np.ptp(paces, axis=0) < 0.01 * paces[0])).any())
        if clock:
            rollout.play(min(self.episode, self.left // 10))
        if rollout.lanes.ended[0]:
            self.episode = int(rollout.lanes.elapsed[0])
        self.timed = clock and self.episode > _FAIR_TRIAL
        if (steps := min(self.fair_trial, self.left // (64 * len(candidates)))) > 1:
            first, later = (self.play(make_agent, candidates, effort).values for effort in (1, steps))
            self.static = bool(np.ptp(first) > 0 and np.allclose(first, later, rtol=1e-9, atol=0))

    def watch(self, make_agent: AgentFactory, candidates: Floats, steps: int) -> Floats:
        """Observations from all over an episode, by time and then by candidate, for as many as `steps` allow."""
        candidates = candidates[: max(steps // self.episode, 1)]
        length, agent = min(steps, self.episode), make_agent(candidates[0])
        rollout = self._task.make_rollout(agent, self._fresh(len(candidates)), 0, self.episode, restart=True)
        agent.memory[:] = candidates
        seen = []
        for stretch in np.diff(np.linspace(0, length, min(length, _GLANCES) + 1).astype(int)).tolist():
            seen.append(rollout.lanes.observe())
            rollout.play(stretch)
        return np.array(seen, float)

    def compare(self, entries: Sequence[tuple[AgentFactory, Floats]], effort: int) -> Results:
        """`play`, for candidates that each have their own agent."""
        used, parts = self._used, []
        for make_agent, candidate in entries:
            self._used = used
            parts.append(self.play(make_agent, candidate[None], effort))
        return _joined(parts)

    def play(self, make_agent: AgentFactory, candidates: Floats, effort: int) -> Results:
        """Give each candidate at most `effort` steps: whole episodes, or else the start of one.

        In a `timed` market a part of an episode goes on from where the same agent's last candidates left their lanes.
        """
        assert 0 < effort * len(candidates) <= self.left
        episodes = 0 if self.static else effort // self.episode
        # Short episodes follow one another on a lane. A long one has its own, and so starts with a clear memory.
        each = 1 if self.long else max(-(-episodes // _LANES), 1)
        lanes = min(max(episodes // each, 1), max(_MOST_LANES // len(candidates), _LANES))
        steps = 1 if self.static else min(effort, each * self.episode)
        # Lanes are played a batch at a time, which bounds the memory that they take.
        size = self.layout.state_size + len(self.layout.info_keys) + 2 * candidates.shape[1]
        batch, used, parts = max(_MOST_FLOATS // (size * lanes), 1), self._used, []
        for first in range(0, len(candidates), batch):
            self._used = used
            some = candidates[first : first + batch]
            rollout = (
                self._resume(make_agent, some) if self.timed and not episodes else self._start(make_agent, some, lanes)
            )
            run = rollout.play(steps)
            values = run.values.reshape(-1, lanes)
            terms = np.reshape(
                [run.terms(metric) for metric in self._constraints], (len(self.limits), 2, *values.shape)
            )
            parts.append(Results(values, *np.moveaxis(terms, 0, -1)))
        return _joined(parts)

    def _hand_over(self) -> None:
        """The checkpoints that fell due during the last trials get the leader from before them."""
        make_agent, candidate = self._leader
        for mark in self._checkpoints.reached(self.spent - 1):
            self._task.checkpoint_at(mark, Snapshot(make_agent(candidate).saved(candidate)))

    def _fresh(self, count: int) -> list[int]:
        self._used += count
        return [self._seeds[number % _SEEDS] for number in range(self._used - count, self._used)]

    def _resume(self, make_agent: AgentFactory, candidates: Floats) -> Rollout:
        last, rollout = self._unfinished or (None, None)
        if rollout is None or last is not make_agent or rollout.lanes.count != len(candidates):
            rollout = self._start(make_agent, candidates, 1)
        self._unfinished = make_agent, rollout
        assert isinstance(rollout.agent, KernelAgent)
        rollout.agent.memory[:, : candidates.shape[1]] = candidates
        return rollout

    def _start(self, make_agent: AgentFactory, candidates: Floats, lanes: int, restart: bool = True) -> Rollout:
        """`lanes` lanes for each candidate in turn, on seeds that are new but the same for all of them."""
        seeds, agent, self._unfinished = self._fresh(lanes), make_agent(candidates[0]), None
        rollout = self._task.make_rollout(agent, seeds * len(candidates), self._used % _SEEDS, self.episode, restart)
        agent.memory[:, : candidates.shape[1]] = np.repeat(candidates, lanes, axis=0)
        agent.rngs[:] = np.tile(agent.rngs[:lanes], (len(candidates), 1))
        return rollout


def _joined(parts: list[Results]) -> Results:
    return Results(*map(np.concatenate, zip(*parts, strict=True)))
