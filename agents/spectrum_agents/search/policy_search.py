"""`policy-search`: direct search over the weights of a small policy, played in the compiled rollouts.

It finds the best constant action, runs CMA-ES from there in each family of policies that suits the spaces, and refines
the winner with an antithetic evolution strategy. `evolution` cites the methods. Weights are in units where an action
component spans [-1, 1] and the features together have a standard deviation of 1.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spectrum_agents.learner import BuiltInTask, Settings, Snapshot
from spectrum_agents.search.constant import MANY_COMPONENTS, Constant, best_constant, is_wide, survey
from spectrum_agents.search.evaluator import AgentFactory, CandidateEvaluator
from spectrum_agents.search.evolution import antithetic_es, best_entry, cma_es, successive_halving
from spectrum_agents.search.fixed_action import FixedAction
from spectrum_agents.search.small_policy import MOST_SCORED, Form, Kind, SmallPolicy
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.market import Layout

# The size of a policy.
_MOST_WEIGHTS = 600
"""The trials that a search needs grow with its weights, and no default budget could fit more than these."""
_KNOT_WEIGHTS, _FEWEST_KNOTS, _MOST_KNOTS = 150, 5, 25
"""Curves add at most this many weights. Fewer knots add little to a bent line; the most give each of 21 levels one."""
_FEW_LEVELS = 5
"""A feature with at most this many values may name a case, such as an event, and so gets a weight for each."""
_BIAS_BOUND, _BEND_BOUND, _WEIGHT_BOUND = 1.5, 1.0, 8.0
"""Far enough to saturate an action. Further out the action no longer changes, and a search would drift for ever."""

# How far a search looks.
_SPREAD = 0.2
"""CMA-ES starts with moves of a tenth of an action's range."""
_SPREADS, _FINE_SPREADS = (0.12, 0.04), (0.06, 0.01)
"""The first and last spread of a refinement. Under heavy noise only wide moves make a visible difference."""
_PROBE_SPREAD, _PROBED, _PROBES = 0.1, 6, 8
"""`_noise` plays this many policies, as far apart as a search's candidates, this many times."""
_WATCHED, _WATCH_SPREAD = 32, 0.3
"""Features are scaled from this many lanes. Half play the best constant; half stray by this, to meet more states."""
_LEAST_DEVIATION = 0.02
"""A feature that hardly varied while it was watched is not magnified beyond this, since it may vary later."""

# What a budget affords.
_QUIET = 10.0
"""Below this `_noise`, small differences between policies can be seen."""
_TRIALS_PER_WEIGHT, _STEPS_PER_NOISE = 200, 10_000
"""What one more weight takes to fit well: trials even without noise, and further steps for each unit of `_noise`."""
_CONSTANT_PARTS, _CONSTANT_TRIALS = 8, 1000
"""The constant is only a starting point, so it gets one part in 8 of the budget, and at most this many trials."""
_EXPLORING, _EXPLORING_MORE = 0.15, 0.3
"""The share for the first CMA-ES runs. Refining does most of the work, unless there are families to tell apart."""
_STOCHASTIC_SHARE, _OTHER_SHARE = 0.6, 0.04
"""Many choices that must fit together are a plateau to any policy but a random one, which then gets the most."""
# The divisors below, such as `steps // 30`, set a few percent aside for measuring and for choosing among results.


class _Policy(NamedTuple):
    form: Form
    weights: Floats
    tied: bool = False
    """Whether to search with all components following the features alike, as several prices may."""


class PolicySearch(Constant):
    def learn(self, task: BuiltInTask, settings: Settings, seed: int) -> Snapshot:
        evaluator = CandidateEvaluator(task, seed)
        survey(evaluator)
        steps = min(evaluator.left // _CONSTANT_PARTS, _CONSTANT_TRIALS * evaluator.full_trial)
        if evaluator.static:  # Nothing changes from step to step, so the constant is likely to be the answer.
            steps = evaluator.left // 2
        point = best_constant(evaluator, 2 * steps if is_wide(evaluator) else steps)
        entries: list[tuple[AgentFactory, Floats]] = [(functools.partial(FixedAction, evaluator.layout), point)]
        if forms := _forms(evaluator, point):
            found = _search(evaluator, forms, point, evaluator.left * 15 // 16)
            entries[:0] = [_entry(evaluator, policy) for policy in found]
        return evaluator.finish(*entries[best_entry(evaluator, entries, evaluator.left)])

    def agent(self, layout: Layout, settings: Settings, weights: Mapping[str, Array]) -> KernelAgent:
        if "point" in weights:
            return super().agent(layout, settings, weights)
        try:
            form = Form(Kind(weights["kind"].item()), *(weights[name].astype(float) for name in Form._fields[1:]))
            matrix, curved = weights["weights"].astype(float), form.knots != 0
            sound = (
                all(array.shape == (len(layout.levels),) for array in form[1:])
                and all((abs(array) < 1e9).all() for array in (*form[1:], matrix))
                and np.isin(form.knots[curved], range(2, _MOST_KNOTS + 1)).all()
                and (form.highs - form.lows > 1e-9)[curved].all()
                and form.slopes[curved].all()
                and matrix.shape == SmallPolicy(layout, form).shape
            )
        except (KeyError, ValueError, TypeError):
            sound = False
        if not sound:
            raise SpectrumError("the saved policy does not match this market's spaces: train a new agent on it")
        return SmallPolicy(layout, form, matrix)


def _search(evaluator: CandidateEvaluator, forms: list[Form], point: Floats, steps: int) -> list[_Policy]:
    """Evolve each form from the best constant, add curves to the best if they can be afforded, and refine it."""
    layout, end = evaluator.layout, evaluator.spent + steps
    starts = [_Policy(form, SmallPolicy(layout, form).imitating(point)) for form in forms]
    noise = _noise(evaluator, starts[0], steps // 30)
    affordable = steps / (noise * _STEPS_PER_NOISE + _TRIALS_PER_WEIGHT * evaluator.fair_trial)
    quiet, rich = noise < _QUIET, affordable > 2 * starts[0].weights.size
    if quiet and rich and not layout.mask_size and len(point) > 1:
        starts.append(starts[0]._replace(tied=True))
    shares = [(_EXPLORING if len(forms) == 1 and not (quiet and rich) else _EXPLORING_MORE) / len(starts)] * len(starts)
    if forms[-1].kind == Kind.STOCHASTIC and len(point) > MANY_COMPONENTS:
        shares = [_OTHER_SHARE] * (len(starts) - 1) + [_STOCHASTIC_SHARE]
    found = []
    for i, (start, share) in enumerate(zip(starts, shares, strict=True)):
        with evaluator.aside(i != shares.index(max(shares))):
            found.append(_evolved(evaluator, start, _SPREAD, int(share * steps)))
    # Under heavy noise the start may win by luck, and it is often a plateau from which refining is slow.
    best = _best(evaluator, found + starts[:quiet], steps // 30)
    curved = _curved(best, layout, affordable)
    if not quiet or best.form.kind == Kind.STOCHASTIC:
        return [_refined(evaluator, curved or best, _SPREADS, end - evaluator.spent), best]
    if rich:
        best = _best(
            evaluator,
            [_evolved(evaluator, curved or best, _SPREAD / 2, (end - evaluator.spent) // 2), best],
            steps // 50,
        )
    return [_refined(evaluator, best, _FINE_SPREADS, end - evaluator.spent), best]


def _best(evaluator: CandidateEvaluator, policies: list[_Policy], steps: int) -> _Policy:
    return policies[best_entry(evaluator, [_entry(evaluator, policy) for policy in policies], steps)]


def _evolved(evaluator: CandidateEvaluator, start: _Policy, spread: float, steps: int) -> _Policy:
    make_agent, weights = _entry(evaluator, start)
    bounds, size, population, generations = _plan(evaluator, start.form, steps)
    # Generations are capped in proportion to the weights: past that, longer trials help more than further moves.
    generations, ties = min(generations, 20 + 5 * size, 400), np.arange(weights.size).reshape(start.weights.shape)
    if start.tied:
        ties[1:] = ties[1:, :1]
    found = cma_es(
        evaluator, make_agent, weights, spread, steps * 14 // 15, generations, population, bounds, ties.ravel()
    )
    return start._replace(weights=successive_halving(evaluator, make_agent, found, steps // 15)[0].reshape(ties.shape))


def _refined(evaluator: CandidateEvaluator, start: _Policy, spreads: tuple[float, float], steps: int) -> _Policy:
    make_agent, weights = _entry(evaluator, start)
    bounds, size, population, generations = _plan(evaluator, start.form, steps)
    # Gradient steps are smaller than those of CMA-ES, so the cap is higher.
    generations, shape = min(generations, 150 + 5 * size, 600), start.weights.shape

    def directions() -> Floats:
        drawn = evaluator.rng.standard_normal((population // 2, *shape))
        if start.tied:  # Half of them still move all components alike.
            drawn[::2] = drawn[::2, :, :1]
        return drawn.reshape(len(drawn), -1)

    found = antithetic_es(evaluator, make_agent, weights, spreads, steps * 19 // 20, generations, directions, bounds)
    return start._replace(weights=successive_halving(evaluator, make_agent, found, steps // 20)[0].reshape(shape))


def _plan(evaluator: CandidateEvaluator, form: Form, steps: int) -> tuple[Floats, int, int, int]:
    """The weights' bounds and how many are free, the population, and the generations that `steps` allow."""
    used = SmallPolicy(evaluator.layout, form).used()
    bounds = np.full(used.shape, _WEIGHT_BOUND)
    bounds[:2] = [[_BIAS_BOUND], [_BEND_BOUND]]
    population = 8 + 2 * int(math.sqrt(used.sum()))  # Above the usual 4 + 3 ln n, to average out noise.
    # Trials of a third of an episode on average, unless that leaves too few generations to get anywhere. A random
    # policy reads no feature, so a short trial tells enough. In a timed market a generation sees only part of the day,
    # so more of them are needed.
    trial = (
        max(evaluator.fair_trial // 4, 1)
        if form.kind == Kind.STOCHASTIC
        else max(evaluator.episode // 3, evaluator.full_trial)
    )
    fewest = min(3 * steps // (population * evaluator.fair_trial), 80 if evaluator.timed else 20)
    generations = max(steps // (population * trial), fewest)
    return (bounds * used).ravel(), int(used.sum()), population, generations


def _noise(evaluator: CandidateEvaluator, policy: _Policy, steps: int) -> float:
    """The variance per step in comparing nearby policies on common random numbers, over the best value squared.

    It is infinite unless the best value differs from 0 by three standard errors.
    """
    if evaluator.static:
        return 0.0
    if (effort := min(steps // (_PROBED * _PROBES), max(evaluator.episode, 1000))) < 1:
        return math.inf
    make_agent, weights = _entry(evaluator, policy)
    moves = (
        evaluator.rng.standard_normal((_PROBED, len(weights)))
        * SmallPolicy(evaluator.layout, policy.form).used().ravel()
    )
    values = np.array(
        [evaluator.play(make_agent, weights + _PROBE_SPREAD * moves, effort).means for _ in range(_PROBES)]
    )
    variance = (values - values.mean(1, keepdims=True)).var(0, ddof=1).mean()
    best = values[:, values.mean(0).argmax()]
    shown = abs(best.mean()) - 3 * best.std(ddof=1) / math.sqrt(len(best))
    return float(variance * effort / shown**2) if shown > 0 else math.inf


def _entry(evaluator: CandidateEvaluator, policy: _Policy) -> tuple[AgentFactory, Floats]:
    agent = SmallPolicy(evaluator.layout, policy.form)
    return lambda weights: agent, policy.weights.ravel()


def _forms(evaluator: CandidateEvaluator, point: Floats) -> list[Form]:
    """The families worth trying on these spaces, with features scaled as they vary in play near `point`."""
    layout, choices, levels = evaluator.layout, evaluator.layout.choices, np.array(evaluator.layout.levels)
    strays = _WATCH_SPREAD * evaluator.rng.standard_normal((_WATCHED, len(point))) * (np.arange(_WATCHED) % 2)[:, None]
    near = np.clip(point + strays, -1, 1)
    seen = evaluator.watch(
        functools.partial(FixedAction, layout), near, min(evaluator.left // 20, _WATCHED * evaluator.episode)
    )
    if not len(seen):
        return []
    hidden = evaluator.long and _hides_something(seen[:, ::2])
    seen = seen.reshape(-1, len(levels))
    varies, nothing = np.ptp(seen, axis=0) > 1e-6, np.zeros(len(levels))
    slopes = varies / np.maximum(seen.std(0), _LEAST_DEVIATION) / math.sqrt(max(varies.sum(), 1))
    # A running mean varies less than its feature, so it gets twice the slope.
    plain = Form(Kind.LEVELS, seen.mean(0), slopes, seen.min(0), seen.max(0), nothing, 2 * slopes * hidden)
    forms = [plain] if varies.any() else []
    if varies.any() and 0 < choices.min() <= MOST_SCORED:
        cases = np.where(varies & (levels > 2) & (levels <= _FEW_LEVELS), levels, 0).astype(float)
        forms.append(plain._replace(kind=Kind.SCORES, lows=nothing, highs=nothing + 1, knots=cases))
    forms = [form for form in forms if SmallPolicy(layout, form).used().sum() <= _MOST_WEIGHTS]
    if len(choices) > 1 and choices.all() and choices.min() <= MOST_SCORED and not evaluator.static:
        forms.append(plain._replace(kind=Kind.STOCHASTIC, slopes=nothing, traces=nothing))
    if not forms and varies.any():
        # Too many weights: keep the features that vary most.
        kept = np.argsort(-seen.std(0), kind="stable")[: max(_MOST_WEIGHTS // len(choices) - 2, 1)]
        forms = [plain._replace(slopes=slopes * np.isin(np.arange(len(levels)), kept), traces=nothing)]
    return forms


def _hides_something(seen: Floats) -> bool:
    """Whether lanes that act alike differ for a whole episode, in a way that no single observation shows.

    This is an analysis of variance over five stretches of time, which takes ten observations a stretch and eight lanes.
    An F ratio above 6 is far beyond chance, and a feature that flickers about as much as lanes differ must be averaged.
    """
    if len(seen) < 50 or seen.shape[1] < 8:
        return False
    stretches = np.array([part.mean(0) for part in np.array_split(seen, 5)])
    between, within = stretches.mean(0).var(0, ddof=1), stretches.var(0, ddof=1).mean(0) / 5
    flicker = np.mean(np.diff(seen, axis=0) ** 2, axis=(0, 1)) / 2
    labelled = (flicker == 0) & (between > 1e-12)
    return bool(not labelled.any() and ((between > 6 * within + 1e-12) & (flicker > between / 2)).any())


def _curved(policy: _Policy, layout: Layout, affordable: float) -> _Policy | None:
    """The same policy in a family with a curve for each feature, if that takes at most `affordable` more weights."""
    form, levels = policy.form, np.array(layout.levels)
    bendable = (form.slopes != 0) & (levels != 2)
    if form.kind != Kind.LEVELS or not bendable.any():
        return None
    weights, columns = int(min(_KNOT_WEIGHTS, affordable)), 1 if policy.tied else policy.weights.shape[1]
    if (each := min(weights // (columns * bendable.sum()), _MOST_KNOTS)) < _FEWEST_KNOTS:
        return None
    values = np.where(levels > 0, np.round((form.highs - form.lows) * (levels - 1)) + 1, each)
    knots = np.where(bendable, np.minimum(values, each), 0.0)
    heights = np.zeros((int(knots.sum()), policy.weights.shape[1]))
    return _Policy(form._replace(knots=knots), np.vstack([policy.weights, heights]), policy.tied)
