"""The loop: play for a round, plan on all steps so far, and explore a little less."""

import math

import numpy as np

from spectrum_agents.kit.checkpoints import Checkpoints
from spectrum_agents.kit.exploring import Explorer
from spectrum_agents.kit.multipliers import Feedback
from spectrum_agents.learner import Task
from spectrum_agents.model_based.belief import Belief, find_factors
from spectrum_agents.model_based.counts import Counts, worth_counting
from spectrum_agents.model_based.fitted import MOST_SHARP_COMPONENTS, WINDOW, Fitted
from spectrum_agents.model_based.options import Options, Steps, exploration_odds
from spectrum_agents.model_based.policy import Planned, Policy
from spectrum_envs.core.arrays import Array, Flags

_ROUNDS, _FIRST_PLAN = 32, 4
"""Play is random until the first plan, which follows this round."""
_SECOND_LOOK = 14
"""Random play may keep to states that hide the factors, so they are found again here, under a sensible policy."""
_ROUNDS_A_COUNT = 4
"""`Counts` plans once in this many rounds, and `Fitted` in every one."""
_MARGIN, _FEEDBACK, _FLEET_STARTS = 0.25, 0.008, (2.0, 20.0)
"""The `margin`, `gain` and `starts` of the multipliers' `Feedback`."""
_AVERAGED_PARTS = 8
"""Plans and saved agents use the multipliers' running mean, over one part in this many of the run."""

# The chance that a component explores falls to one of these. A few prices need more of it than a few choices do.
_CHOICES_FLOOR, _PRICE_FLOOR = 0.1, 0.3
_COUNTED_PRICE_FLOOR = 0.5
"""Each state learns almost alone."""
_SHARP_FLOOR, _CAUTIOUS_FLOOR = 0.7, 0.4
"""With several components, by the manner of the fit. These are divided by the root of their number."""


def train(task: Task, seed: int) -> Planned:
    """On the task's face as it stands."""
    training = _Training(task, seed)
    length, lanes = training.explorer.length, training.explorer.lanes
    checkpoints = Checkpoints(task.steps, end=length * lanes)
    for round_ in range(_FIRST_PLAN, _ROUNDS + 1):
        while training.steps.added < length * round_ // _ROUNDS:
            training.step()
        training.plan(round_)
        if checkpoints.due(training.steps.added * lanes):
            task.checkpoint(Planned(training.policy.arrays()))
    if task.cells > 1:
        training.policy.feedback.suit_fleet(task, _FLEET_STARTS)
    return Planned(training.policy.arrays())


def _exploration_floor(options: Options, counted: bool) -> float:
    if not options.ordered.any():
        return _CHOICES_FLOOR
    if options.components == 1:
        return _COUNTED_PRICE_FLOOR if counted else _PRICE_FLOOR
    floor = _SHARP_FLOOR if options.components <= MOST_SHARP_COMPONENTS else _CAUTIOUS_FLOOR
    return floor / math.sqrt(options.components)


class _Training:
    def __init__(self, task: Task, seed: int) -> None:
        options, feedback = Options.of(task), Feedback.untrained(task, len(task.constraints), _MARGIN)
        self._task, self._rng, self._odds = task, np.random.default_rng(seed), exploration_odds(options)
        self.policy = Policy(options, np.array(task.feature_sizes), feedback)
        self.explorer = explorer = Explorer(task, seed, feedback)
        self.steps = Steps(explorer.seen, 1 + len(task.constraints), explorer.length, options)
        self._belief, self._chance = Belief(None, options, explorer.lanes), np.ones(explorer.lanes)
        self._planner: Counts | Fitted | None = None

    def step(self) -> None:
        policy, explorer, seen = self.policy, self.explorer, self.explorer.seen
        allowed = policy.options.allowed(explorer.masks(), explorer.lanes)
        if policy.plan:
            best = policy.best(seen, self._belief.mean, explorer.multipliers, allowed)
        else:
            best = (allowed + self._rng.random(allowed.shape)).argmax(axis=2)
        chosen = self._explore(best, allowed)
        paid, ended, terminal = explorer.step(policy.options.played(chosen, self._task.action_space))
        self.steps.add(
            explorer.seen,
            beliefs=self._belief.mean,
            allowed=np.packbits(allowed.reshape(explorer.lanes, -1), axis=1),
            best=best,
            chosen=chosen,
            chance=self._chance,
            paid=paid,
            ended=ended,
            terminal=terminal,
        )
        self._belief.update(seen, chosen, explorer.seen, ended)
        if explorer.multipliers.size:
            mean = policy.feedback.multipliers
            mean += min(_AVERAGED_PARTS / explorer.length, 1) * (explorer.multipliers - mean)

    def plan(self, round_: int) -> None:
        steps, feedback, done = self.steps, self.policy.feedback, round_ / _ROUNDS
        if steps.count < WINDOW or (isinstance(self._planner, Counts) and round_ % _ROUNDS_A_COUNT):
            return
        if self._planner is None or (round_ == _SECOND_LOOK and self.policy.factors):
            self._planner = self._choose_planner(first=round_ == _FIRST_PLAN)
        self.policy.plan = self._planner.plan(np.r_[1.0, -feedback.multipliers], done)
        if self._task.constraints:
            paid = steps.all_paid()
            feedback.set_rates(_FEEDBACK, paid[:, 0].std() or 1.0, (paid[:, 1:] ** 2).mean(axis=0), len(paid))
        counted = isinstance(self._planner, Counts)
        floor = _exploration_floor(self.policy.options, counted)
        self._chance = self.explorer.exploration(floor, done, varied=not counted)

    def _explore(self, best: Array, allowed: Flags) -> Array:
        lanes, components = np.nonzero(self._rng.random(best.shape) < self._chance[:, None])
        totals = (self._odds[components, best[lanes, components]] * allowed[lanes, components]).cumsum(axis=1)
        chosen = best.copy()
        chosen[lanes, components] = (totals > self._rng.random((len(lanes), 1)) * totals[:, -1:]).argmax(axis=1)
        return chosen

    def _choose_planner(self, first: bool) -> Counts | Fitted:
        policy, task = self.policy, self._task
        if not task.context_size:
            policy.factors = find_factors(self.steps, policy.options, stretches=1 if first else 2) or policy.factors
        if policy.factors:
            self._believe_afresh()
        elif worth_counting(task, policy.options):
            return Counts(self.steps, policy.options, policy.sizes)
        return Fitted(self.steps, policy.options, task, _ROUNDS if first else _ROUNDS // 2, self._rng)

    def _believe_afresh(self) -> None:
        """Give the stored steps the beliefs that they would have had under the policy's factors."""
        steps = self.steps
        self._belief = belief = Belief(self.policy.factors, self.policy.options, steps.lanes)
        steps.beliefs = steps.zeros(np.float32, belief.size)
        for t in range(steps.count):
            steps.beliefs[t] = belief.mean
            belief.update(steps.seen[t], steps.chosen[t], steps.seen[t + 1], steps.ended[t])
