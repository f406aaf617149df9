"""The best fixed action that a search finds: the floor that any learner must beat."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from spectrum_agents.learner import BuiltInTask, Learner, Settings, Snapshot
from spectrum_agents.search.evaluator import AgentFactory, CandidateEvaluator
from spectrum_agents.search.evolution import cma_es, successive_halving
from spectrum_agents.search.fixed_action import FixedAction
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.market import Layout

_MOST_SAMPLES = 4096
_MOST_VARIED = 128
_MOST_STARTS = 24
_GENERATIONS = 120
_FEW_COMPONENTS, MANY_COMPONENTS = 5, 8


class Constant(Learner):
    def fits(self, layout: Layout) -> bool:
        return True

    def preference(self, layout: Layout) -> float:
        """A few continuous components, which no grid restricts. Many are searched better as choices."""
        count = len(layout.choices)
        return 0.0 if layout.mask_size else (MANY_COMPONENTS + 0.5 - count)

    def parse(self, settings: Mapping[str, Any]) -> Settings:
        return Settings.parse(settings)

    def learn(self, task: BuiltInTask, settings: Settings, seed: int) -> Snapshot:
        evaluator = CandidateEvaluator(task, seed)
        survey(evaluator)
        return evaluator.finish(functools.partial(FixedAction, task.layout), best_constant(evaluator, evaluator.left))

    def agent(self, layout: Layout, settings: Settings, weights: Mapping[str, Array]) -> KernelAgent:
        point = np.asarray(weights.get("point", ()))
        if point.shape != layout.choices.shape or point.dtype.kind != "f" or not (abs(point) <= 1).all():
            raise SpectrumError("the saved action does not match this market's actions: train a new agent on it")
        return FixedAction(layout, point)


def survey(evaluator: CandidateEvaluator) -> None:
    evaluator.survey(functools.partial(FixedAction, evaluator.layout), _sample(evaluator, 4))


def is_wide(evaluator: CandidateEvaluator) -> bool:
    """Whether the action has too many continuous components for a sample under noise to cover."""
    return not evaluator.static and not evaluator.layout.mask_size and len(evaluator.layout.choices) > _FEW_COMPONENTS


def best_constant(evaluator: CandidateEvaluator, steps: int) -> Floats:
    """The point of a `FixedAction`: the best few of a sample, improved by CMA-ES, then by single components."""
    make_agent, choices = functools.partial(FixedAction, evaluator.layout), evaluator.layout.choices
    trials = steps // evaluator.fair_trial
    if choices.all() and math.prod(map(int, choices)) <= min(max(trials // 4, 64), _MOST_SAMPLES):
        listed = np.array(list(itertools.product(*map(_middles, choices))))
        return successive_halving(evaluator, make_agent, evaluator.rng.permutation(listed), steps)[0]
    end, population = evaluator.spent + steps, 8 + 2 * int(math.log2(len(choices)))
    starts = min(max(trials // (4 * population * _GENERATIONS), 1), _MOST_STARTS if evaluator.static else 3)
    found = [
        successive_halving(evaluator, make_agent, _promising(evaluator, make_agent, steps), steps // 4, keep=starts + 2)
    ]
    generations = min(max(trials // (6 * population * starts), 4), _GENERATIONS)
    share, box = (end - evaluator.spent) * 3 // (5 * starts), np.ones(len(choices))
    origins = [(start, 0.25) for start in found[0][:starts]]
    if is_wide(evaluator):
        # A sample this sparse says little, and its best is often a local optimum: follow the broad trend instead.
        origins[-1] = np.zeros(len(choices)), 0.5
    for later, (start, spread) in enumerate(origins):
        with evaluator.aside(later > 0):
            found.append(cma_es(evaluator, make_agent, start, spread, share, generations, population, box))
    best = successive_halving(
        evaluator, make_agent, _centred(np.concatenate(found[::-1]), choices), (end - evaluator.spent) // 2
    )[0]
    for sweeps in range(4 if choices.any() else 1, 0, -1):
        share = (end - evaluator.spent) // sweeps
        nearby = evaluator.rng.permutation(_neighbours(evaluator, best))[: share // (2 * evaluator.full_trial)]
        best = successive_halving(evaluator, make_agent, np.vstack([best, nearby]), share)[0]
    return best


def _promising(evaluator: CandidateEvaluator, make_agent: AgentFactory, steps: int) -> Floats:
    """As many random actions as can be compared. Where most earn the same, they are sifted from a far larger sample."""
    count = min(max(steps // (12 * evaluator.full_trial), 8), _MOST_SAMPLES)
    sample, brief = _sample(evaluator, count), evaluator.fair_trial // 32
    if brief and not evaluator.timed and steps > 1000 * brief:
        values = evaluator.play(make_agent, _sample(evaluator, 16), brief).means
        if len(evaluator.layout.choices) > MANY_COMPONENTS and (values == np.median(values)).mean() > 0.5:
            many = _sample(evaluator, min(steps // (4 * brief), 4 * _MOST_SAMPLES, _MOST_SAMPLES**2 // len(sample[0])))
            return many[np.argsort(-evaluator.play(make_agent, many, brief).means, kind="stable")[:count]]
    return sample


def _sample(evaluator: CandidateEvaluator, count: int) -> Floats:
    """Points that cover each component evenly, with some at its very ends. The first and last are corners."""
    choices = evaluator.layout.choices
    slices = evaluator.rng.permuted(np.tile(np.arange(count), (len(choices), 1)), axis=1).T
    points = 2 * (slices + evaluator.rng.random(slices.shape)) / count - 1
    points = np.where(choices > 0, points, np.clip(1.1 * points, -1.0, 1.0))
    points[0], points[-1] = 1.0, -1.0
    return _centred(points, choices)


def _middles(choices: float) -> Floats:
    return (2 * np.arange(choices) + 1) / choices - 1


def _centred(points: Floats, choices: Floats) -> Floats:
    """One point for each action: discrete components move to the middle of their part."""
    parts = np.maximum(choices, 1)
    return np.where(choices > 0, (2 * np.minimum((points + 1) * parts // 2, parts - 1) + 1) / parts - 1, points)


def _neighbours(evaluator: CandidateEvaluator, point: Floats) -> Floats:
    """The points that differ in one component: by any other of a few choices, or else by a small step."""
    found, choices = [], evaluator.layout.choices
    for i in evaluator.rng.permutation(len(choices))[:_MOST_VARIED]:
        count = choices[i]
        steps = np.array([-2, -1, 1, 2]) * (2 / count if count else 0.03)
        for value in _middles(count) if 0 < count <= 16 else np.clip(point[i] + steps, -1.0, 1.0):
            found.append(np.where(np.arange(len(point)) == i, value, point))
    return _centred(np.array(found), choices)
