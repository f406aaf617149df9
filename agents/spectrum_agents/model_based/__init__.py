"""Model-based control: estimate the market from its steps, plan on the estimate, play the plan, and repeat.

`learn(task, seed)` uses only what any user's task offers, so a copy of this file runs as `--learner copy.py:learn`.
It needs no torch. The file has five parts:

1. The options of an action, and a store of steps.
2. `Counts`: where observations and actions are few, count the transitions and run relative value iteration on them.
3. `Belief`: where episodes differ in a way that no feature shows, infer that from the transitions, never the rewards.
4. `Fitted`: elsewhere, fit how actions move the features, and plan through the gradient of a fitted value.
5. The agent, which keeps constraints by feedback, and the loop that trains it.

Both planners value the reward and each constraint's cost apart. These are their *outputs*, with the reward first.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from spectrum_agents.learner import SavableAgent, Settings, Task, TaskLearner, checkpoint_steps
from spectrum_envs import SpectrumError
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Layout

Weights = dict[str, Array]

# 1. Options and steps ------------------------------------------------------------------------------------------------

GRID = 41  # The options of a continuous action component.
WAVES = 10  # The functions of the action that stand for options that are in order, such as prices.
MOST_UNORDERED, MOST_OPTIONS, MOST_CHOICES = 8, 128, 2048
MOST_BYTES = 2**29  # Of stored steps. Past that, the older half is forgotten.


def choices_of(space: spaces.Space) -> list[int]:
    """The number of choices of each action component; 0 if it is continuous."""
    if isinstance(space, spaces.Box):
        return [0] * space.shape[0]
    return space.nvec.tolist() if isinstance(space, spaces.MultiDiscrete) else [spaces.flatdim(space)]


def options_of(task: Task) -> Weights:
    """Arrays by action component and option. `basis` has a last axis of terms, of which advantages are sums."""
    choices = choices_of(task.action_space)
    # The choices of a `Discrete` face are known to be in order only if another face has one number in their place.
    scales = len(choices) > 1 or any(face.shape == (1,) for face in task.faces.values())
    ordered = [not count or (count > MOST_UNORDERED and scales) for count in choices]
    counts = [min(count or GRID, MOST_OPTIONS) if ordered[k] else count for k, count in enumerate(choices)]
    exists = np.arange(max(counts)) < np.array(counts)[:, None]
    actions, entries, blocks = np.zeros(exists.shape), np.zeros(exists.shape, int), []
    for k, count in enumerate(counts):
        place = np.linspace(0, 1, count)
        actions[k, :count] = (place * (choices[k] - 1)).round() if choices[k] else 2 * place - 1
        entries[k] = sum(choices[:k]) + actions[k] * bool(choices[k])
        if ordered[k]:  # A line, a parabola and cosines. The finer are smaller, and so need more evidence.
            degrees = np.arange(1, min(WAVES, count - 1) + 1)
            terms = np.cos(np.pi * degrees * place[:, None])
            terms[:, 0], terms[:, 1] = place, (place - 0.5) ** 2
            terms = (terms - terms.mean(axis=0)) / terms.std(axis=0) / degrees
        else:
            terms = (np.eye(count) - 1 / count)[:, : count * (count > 1)]
        blocks.append(np.pad(terms[None], ((k, len(counts) - k - 1), (0, max(counts) - count), (0, 0))))
    basis = np.concatenate(blocks, axis=2, dtype=np.float32)
    return {"actions": actions, "entries": entries, "exists": exists, "ordered": np.array(ordered), "basis": basis}


def exploration_odds(w: Weights) -> Array:
    """By component, best option and other option. Where options are in order, half of the odds are near the best."""
    options = np.arange(w["exists"].shape[1])
    distance = 10 * (options[:, None] - options) / w["exists"].sum(axis=1)[:, None, None]
    return (1 + 4 * w["ordered"][:, None, None] * np.exp(-(distance**2) / 2)).astype(np.float32)


class Steps:
    """Arrays by time and lane. A step leads to the next one's observation, unless its episode `ended`."""

    def __init__(self, length: int, lanes: int, w: Weights) -> None:
        features, outputs, (components, options) = len(w["sizes"]), 1 + len(w["multipliers"]), w["exists"].shape
        packed = -(-components * options // 8)
        length = min(length, max(MOST_BYTES // (lanes * (4 * (features + outputs + components + 6) + packed)), 64))
        self.shape = shape = length + 1, lanes
        self.seen, self.beliefs, self.paid = (np.zeros((*shape, n), np.float32) for n in (features, 0, outputs))
        self.allowed = np.zeros((*shape, packed), np.uint8)  # Eight options a byte.
        self.best, self.chosen = np.zeros((2, *shape, components), np.int16)
        self.chance = np.zeros(shape, np.float32)  # That a component explores.
        self.terminal, self.ended = np.zeros((2, *shape), bool)
        self.count = self.planned = 0  # The steps of a lane that are stored, and that a planner has read.

    def forget_older_half(self) -> None:
        older = self.count // 2
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                array[:-older] = array[older:]
        self.count, self.planned = self.count - older, max(self.planned - older, 0)


# 2. Counts, then planning --------------------------------------------------------------------------------------------

MOST_STATES, MOST_POOLED = 2**22, 2**22  # Of the grid of features; of states x actions^2, where actions are pooled.
FEWEST_POOLED_STEPS = 2**19  # With fewer, a state's own counts cannot rank its prices, and `Fitted` does better.
SWEEPS = 120  # Of value iteration in a plan, which goes on from the last one's values.


def countable(space: spaces.Space, sizes: tuple[int, ...]) -> bool:
    few = isinstance(space, spaces.Discrete) and space.n <= MOST_OPTIONS
    return bool(few and 0 < math.prod(sizes) <= MOST_STATES)


def state_codes(seen: Array, sizes: Array) -> Array:
    levels = np.moveaxis(np.rint(seen * (sizes - 1)).astype(int), -1, 0)
    return np.asarray(np.ravel_multi_index(tuple(levels), tuple(sizes)))


def pooling_of(means: Array, visits: Array, noise: Array) -> Callable[[Array], Array]:
    """The function that smooths each state's mean values along its actions, by Gaussian-process regression.

    The prior is a curve that all states share, and for each a curve of its own, as rough as the evidence says, and
    perhaps one cliff, as at a rival's price.
    """
    count, totals = visits.shape[1], visits.sum(axis=1)
    typical, root = np.average(noise, weights=totals), np.sqrt(visits / noise[:, None])
    means = means - ((means * visits).sum(axis=1) / np.maximum(totals, 1))[:, None]
    place = np.linspace(-1, 1, count)
    distance, line = np.abs(place[:, None] - place), np.outer(place, place)
    shapes = np.exp(-(distance**2)), np.exp(-distance)
    curves = [
        typical * (1e3 + slope * line + size * shape)
        for slope, size, shape in itertools.product((1e-3, 0.1, 3), np.logspace(-6, 0, 7), shapes)
    ]
    cliffs = np.stack([np.tri(count), 2 * np.tri(count) * distance], axis=2) * (0.05 * typical) ** 0.5

    def covariance(prior: Array, states: Any = slice(None)) -> Array:
        """Of the means, each in units of its standard error."""
        return np.asarray(root[states, :, None] * prior * root[states, None] + np.eye(count))

    def precision(prior: Array) -> Array:
        return np.asarray(root[:, :, None] * np.linalg.inv(covariance(prior)) * root[:, None])

    def shared(weights: Array, values: Array) -> Array:
        """The common curve of `values`, by state, action and output, whose own parts have the precision `weights`."""
        prior = typical * shapes[0]
        return prior @ np.linalg.solve(weights.sum(axis=0) @ prior + np.eye(count), (weights @ values).sum(axis=0))

    def surprise(priors: Array) -> float:
        """Twice the negative log evidence of the most visited states."""
        states = np.argsort(totals)[-32:]
        matrices, data = covariance(priors[states], states), (root * own)[states, :, None]
        return float(np.linalg.slogdet(matrices)[1].sum() + (data * np.linalg.solve(matrices, data)).sum())

    own = means - shared(precision(curves[-4]), means[..., None]).T
    curve = min(curves[::2], key=lambda smooth: surprise(np.broadcast_to(smooth, (len(means), count, count))))
    for _ in range(2):  # Weigh each place for a cliff given the curve, then choose the curve given the cliffs.
        weights = precision(curve)
        pull = np.einsum("sab,sb,rak->srk", weights, own, cliffs, optimize=True)
        inner = np.tensordot(weights, np.einsum("rak,rbl->abrkl", cliffs, cliffs)) + np.eye(2)
        evidence = (pull * np.linalg.solve(inner, pull[..., None])[..., 0]).sum(axis=2) - np.linalg.slogdet(inner)[1]
        evidence -= np.maximum(evidence.max(axis=1, keepdims=True) - 100, 0)  # Certain enough, and no overflow.
        odds = np.exp(evidence / 2) / count  # Against no cliff.
        shares = np.array([1e-3, 0.03, 0.2, 0.5, 0.8])  # Of the states that have one, which the evidence also chooses.
        share = shares[np.log(1 - shares + shares * odds.sum(axis=1, keepdims=True)).sum(axis=0).argmax()]
        odds *= share >= 0.5  # Rare penalties pass for cliffs in a few states, so most must have one, or none does.
        jumps = np.tensordot(odds / (1 / share - 1 + odds.sum(axis=1, keepdims=True)), cliffs @ cliffs.mT, 1)
        curve = curves[np.argmin([surprise(one + jumps) for one in curves])]
        weights = precision(curve + jumps)
        own = means - shared(weights, means[..., None]).T
    smoothing = (curve + jumps) @ weights
    return lambda values: (common := shared(weights, values)) + smoothing @ (values - common)


class Counts:
    """States are numbered as they are met. A terminal step is counted as one to the next episode's start."""

    def __init__(self, w: Weights) -> None:
        self.w, self.numbers = w, np.full(math.prod(w["sizes"]), -1)
        self.values = np.zeros((0, 1 + len(w["multipliers"])))
        self.moves = sparse.csr_array((0, 0))  # A row for each state and action, a column for each next state.
        self.paid = np.zeros((0, self.values.shape[1] + 1))  # The same rows: each output's sum, and that of reward^2.

    def read(self, steps: Steps) -> None:
        new, actions = slice(steps.planned, steps.count), self.w["exists"].size
        codes = state_codes(steps.seen[steps.planned : steps.count + 1], self.w["sizes"])
        fresh = np.unique(codes[self.numbers[codes] < 0])
        self.numbers[fresh] = len(self.values) + np.arange(len(fresh))
        self.values = np.pad(self.values, ((0, len(fresh)), (0, 0)))
        self.paid = np.pad(self.paid, ((0, len(fresh) * actions), (0, 0)))
        self.moves.resize((len(self.paid), len(self.values)))
        states, usable = self.numbers[codes], steps.terminal[new] | ~steps.ended[new]
        pairs, paid = (states[:-1] * actions + steps.chosen[new, :, 0])[usable], steps.paid[new][usable].astype(float)
        self.moves += sparse.csr_array((np.ones(len(pairs)), (pairs, states[1:][usable])), self.moves.shape)
        self.paid += np.column_stack([np.bincount(pairs, one, len(self.paid)) for one in (*paid.T, paid[:, 0] ** 2)])

    def plan(self, steps: Steps, prices: Array, done: float) -> None:
        self.read(steps)
        values, (size, outputs) = self.values, self.values.shape
        visits = self.moves.sum(axis=1).reshape(size, -1)
        share = 1 / np.maximum(visits, 1).reshape(-1, 1)
        moves, paid = sparse.csr_array(self.moves.multiply(share)), self.paid * share
        tried, often = visits > 0, visits.sum(axis=1) / visits.sum()
        pooling = None
        if self.w["ordered"][0]:
            later = moves @ values[:, 0]
            variances = (paid[:, -1] - paid[:, 0] ** 2 + moves @ values[:, 0] ** 2 - later**2).reshape(size, -1)
            noise = (visits * variances.clip(0)).sum(axis=1) / np.maximum((visits - tried).sum(axis=1), 1)
            # A state with few visits has too small a sample variance, and is lent some.
            noise += 10 * (often @ noise + 1e-6 * (paid[:, -1].mean() or 1.0)) / np.maximum(visits.sum(axis=1), 1)
            pooling = pooling_of((paid[:, 0] + later).reshape(size, -1), visits, noise)
        for _ in range(SWEEPS):
            q = (paid[:, :-1] + moves @ values).reshape(size, -1, outputs) - values[:, None]
            q = q if pooling is None else pooling(q)
            best = q[np.arange(size), np.where(tried, q @ prices, -np.inf).argmax(axis=1)]
            values += 0.9 * (best - often @ best)  # A step short of 1 also converges on a periodic chain.
            values[often == 0] = values[often > 0].mean(axis=0)
        q -= best[:, None]
        # What was never tried, and the last row for states never met, get the action's usual advantage.
        usual = (q * visits[..., None]).sum(axis=0) / np.maximum(visits.sum(axis=0), 1)[:, None]
        usual[:, 0] -= 1e-9
        q = np.where(((often > 0)[:, None] if pooling is not None else tried)[..., None], q, usual)
        self.w["states"] = states = np.flatnonzero(self.numbers >= 0)
        self.w["advantages"] = np.concatenate([q[self.numbers[states]], usual[None]])


# 3. Memory -----------------------------------------------------------------------------------------------------------

MOST_FACTORS, MOST_CUES = 4, 32
BELIEF_STEPS, MEMORY = 48, 4000  # A belief is revised this often, and forgets over this many steps.


def cues_and_moves(w: Weights, seen: Array, chosen: Array, following: Array) -> tuple[Array, Array]:
    """What a step's move is regressed on, and the move: the change of each feature, and the size of that."""
    terms, change = w["basis"][np.arange(chosen.shape[-1]), chosen].sum(axis=-2), following - seen
    cues = np.concatenate([np.ones_like(seen[..., :1]), seen, terms], axis=-1)
    return cues, np.concatenate([change, np.abs(change)], axis=-1)


def find_factors(w: Weights, steps: Steps, stretches: int) -> None:
    """Look for a few hidden numbers by which episodes differ, in the last `stretches` of unbroken play.

    Each lane's stretch gets a regression of its own. The factors are the principal components of those, kept where
    they stand clear of the differences between a stretch's two halves, which are noise.
    """
    cuts = [0, *(np.flatnonzero(steps.ended[: steps.count].any(axis=1)) + 1), steps.count]
    runs = [(start, end - 1) for start, end in itertools.pairwise(cuts)]
    length = min(max(end - start for start, end in runs), 1000, steps.count // stretches) // 2 * 2
    if length < 200 or steps.shape[1] < 8 or len(w["sizes"]) + w["basis"].shape[2] > MOST_CUES:
        return
    starts = sorted(t for start, end in runs for t in range(end - length, start - 1, -length))[-stretches:]
    times = np.arange(length + 1)[:, None] + np.array(starts, int)
    seen, chosen = (one[times].reshape(length + 1, -1, one.shape[2]) for one in (steps.seen, steps.chosen))
    x, y = cues_and_moves(w, seen[:-1].astype(float), chosen[:-1], seen[1:].astype(float))
    samples, count = seen.shape[1], length * seen.shape[1]
    scales, axes = np.linalg.eigh(np.tensordot(x, x, ((0, 1), (0, 1))) / count)
    whiten = axes[:, scales > 1e-8] / np.sqrt(scales[scales > 1e-8])
    x = x @ whiten
    usual = np.tensordot(x, y, ((0, 1), (0, 1))) / count
    y -= x @ usual
    noise = y.std(axis=(0, 1)) + 1e-4
    halves = zip(np.split(x, 2), np.split(y / noise, 2), strict=True)
    first, second = ((cues.transpose(1, 2, 0) @ moves.swapaxes(0, 1)).reshape(samples, -1) for cues, moves in halves)
    both, apart = ((one - one.mean(axis=0)) / length / samples**0.5 for one in (first + second, first - second))
    _, sizes, directions = np.linalg.svd(both, full_matrices=False)
    chance = np.linalg.norm(apart, 2) + 1e-3
    if sizes[0] > 2 * chance:
        found = min(int((sizes > 1.4 * chance).sum()), MOST_FACTORS)
        loadings = directions[:found].T * np.sqrt(sizes[:found] ** 2 - chance**2 / 2)
        w.update(whiten=whiten, usual=usual, noise=noise, loadings=loadings.reshape(*usual.shape, found))
        # The variance that each coefficient has by itself. Without it, a misfit would pass for unlimited evidence.
        w["misfit"] = np.array(0.3 * sizes[0] ** 2 / len(usual))


class Belief:
    """The posterior mean of each lane's factors. Being a likelihood's, it means the same under any policy."""

    def __init__(self, w: Weights, lanes: int) -> None:
        cues, moves, self.size = w["loadings"].shape if "loadings" in w else (0, 0, 0)
        self.w, self.recent = w, list[tuple[Array, Array, Array]]()
        self.sums, self.mean = np.zeros((lanes, cues, cues + moves)), np.zeros((lanes, self.size), np.float32)
        self.since = np.zeros((lanes, 1), int)  # Where in `recent` each lane's episode began.

    def update(self, seen: Array, chosen: Array, following: Array, ended: Array | None = None) -> None:
        if not self.size:
            return
        self.recent.append((seen, chosen, following))
        if ended is not None and ended.any():
            self.sums[ended], self.mean[ended], self.since[ended] = 0.0, 0.0, len(self.recent)
        if len(self.recent) < BELIEF_STEPS:
            return
        w, loadings, cues = self.w, self.w["loadings"], len(self.w["loadings"])
        x, y = cues_and_moves(w, *(np.stack(part, axis=1) for part in zip(*self.recent, strict=True)))
        x = x @ w["whiten"] * (np.arange(BELIEF_STEPS) >= self.since)[..., None]
        self.sums *= 1 - BELIEF_STEPS / MEMORY
        self.sums += x.mT @ np.concatenate([x, (y - x @ w["usual"]) / w["noise"]], axis=2)
        self.recent, self.since[:] = [], 0
        trusted = np.linalg.solve(np.eye(cues) + w["misfit"] * self.sums[..., :cues], self.sums)
        precision = np.tensordot(trusted[..., :cues], np.einsum("iok,jol->ijkl", loadings, loadings))
        pull = np.tensordot(trusted[..., cues:], loadings)
        self.mean[:] = np.linalg.solve(precision + np.eye(self.size), pull[..., None])[..., 0]


# 4. A fitted model ---------------------------------------------------------------------------------------------------

HIDDEN = 48
WINDOW = 8  # Errors are taken along this many consecutive steps, as in TD(lambda).
UPDATES, WINDOWS = 1024, 64  # Updates, and windows in each, in a run of 2^17 steps. Longer runs get more of both.
RATE = 0.008  # The first step size, of which each layer of the value (v) and of the advantages (a) takes a share.
RATE_SHARES = {"v1": 1.0, "v2": 0.7, "a1": 1.0, "a2": 0.1, "a0": 1.0}
PRIORS = {"a2": 0.05, "a0": 0.3}  # The standard deviations of the advantages' weights, before any evidence.
RIDGE = 0.003  # Damps the Newton step of the value's last layer, as a share of the mean curvature.


class Manner(NamedTuple):
    discount: float
    trace: float
    floor: float
    """No state is taken to be quieter than this multiple of the usual noise."""
    drifts: bool
    """Whether advantages include the drift times the value's gradient."""


# With more components, a drift that is the same in all states is too crude, and the sharp fit diverges.
MOST_SHARP_COMPONENTS, SHARP, FALLBACK = 2, Manner(0.998, 0.7, 0.3, True), Manner(0.99, 1.0, 30.0, False)


class Pass(NamedTuple):
    """What the two networks make of a batch. The last six are kept for the gradients."""

    values: Array
    terms: Array
    """By output, the coefficients of the advantage's terms."""
    log_noise: Array
    """The logarithm of the error's variance here, over its mean."""
    v_inputs: Array
    v_hidden: Array
    v_slopes: Array
    a_inputs: Array
    a_hidden: Array
    a_slopes: Array


def squareplus(x: Array) -> tuple[Array, Array]:
    """A smooth ReLU, and its slope."""
    root = np.sqrt(x * x + 1)
    return x + root - 1, x / root + 1


def forward(w: Weights, x: Array) -> Pass:
    """An advantage is the action's drift times the value's gradient, and a network's estimate of the rest.

    The first part is as in Heess and others, "Learning Continuous Control Policies by Stochastic Value Gradients". It
    is fitted to every step of every state at once, and so is known long before rare penalties can rank two prices.
    """
    inputs = x @ w["spread"] + w["shift"]
    ramps = inputs[:, 1 + x.shape[1] :]
    np.minimum(np.maximum(ramps, -0.5), 0.5, out=ramps)
    hidden, slopes = squareplus(inputs @ w["v1"])
    heads = w["v2"] * w["value_unit"]
    gradient = slopes @ (w["v1"][1 : 1 + len(w["pace"])] * w["pace"][:, None] * heads[:, 0]).T
    more = np.concatenate([inputs, np.arcsinh(gradient)], axis=1)
    a_hidden, a_slopes = squareplus(more @ w["a1"])
    out = a_hidden @ w["a2"] + w["a0"]
    terms = out[:, 1:].reshape(len(x), heads.shape[1], -1)
    terms[:, 0] += gradient @ w["drift"]
    return Pass(hidden @ heads, terms, 10 * out[:, 0], inputs, hidden, slopes, more, a_hidden, a_slopes)


class Fitted:
    """Plans by replaying real steps with the best action's estimated advantage in place of the chosen one's.

    Its inputs are the features and the belief. `live` has the weights that learn, and `w` a running mean of them.
    """

    def __init__(self, w: Weights, steps: Steps, task: Task, plans: int, rng: np.random.Generator) -> None:
        n, features, (outputs, terms) = steps.count, len(w["sizes"]), (steps.paid.shape[2], w["basis"].shape[2])
        x = np.concatenate([steps.seen[:n], steps.beliefs[:n]], axis=2).reshape(n * steps.shape[1], -1)
        change = np.diff(steps.seen[: n + 1], axis=0)[~steps.ended[:n]]
        pace = change.std(axis=0, dtype=float) if len(change) else np.zeros(features)
        scale = 1 / np.maximum(x.std(axis=0), 0.2)
        inputs = [(0, 0.0, 1.0), *zip(range(x.shape[1]), scale, -x.mean(axis=0) * scale, strict=True)]
        # Chance smooths the value along most features, but not along a clock, which gets an input for each tick.
        clocks = np.flatnonzero((pace < 1e-5) & change.any(axis=0))
        for i in clocks.tolist():
            ticks = w["sizes"][i] - 1 if 1 < w["sizes"][i] <= 128 else 24
            inputs += [(i, ticks, -tick - 0.5) for tick in range(ticks)]
        feature, slope, w["shift"] = np.array(inputs, np.float32).T.copy()
        w["spread"] = (np.arange(x.shape[1])[:, None] == feature) * slope
        # A gradient says something only of a feature that moves by small steps.
        self.manner = SHARP if len(w["exists"]) <= MOST_SHARP_COMPONENTS else FALLBACK
        gradual = (pace >= 1e-5) & (pace < 0.9 * x[:, :features].std(axis=0))
        self.pace = np.where(gradual & self.manner.drifts, pace, np.inf)
        w["pace"] = np.nan_to_num(scale[:features] * self.pace, posinf=0.0).astype(np.float32)
        paid = steps.paid[:n].reshape(-1, outputs)
        w["unit"] = np.abs(paid - np.median(paid, axis=0)).mean(axis=0)
        w["unit"][w["unit"] == 0] = 1.0
        w["value_unit"] = 4 * np.maximum(paid.std(axis=0) / w["unit"], 1)
        for key, rows in (("v1", len(inputs)), ("a1", len(inputs) + features)):
            w[key] = rng.standard_normal((rows, HIDDEN), np.float32) / math.sqrt(rows)
        columns = 1 + outputs * terms
        for key, shape in (("v2", (HIDDEN, outputs)), ("a2", (HIDDEN, columns)), ("a0", (1, columns))):
            w[key] = np.zeros(shape, np.float32)

        self.w, self.live, self.rng = w, w | {key: w[key].copy() for key in RATE_SHARES}, rng
        self.moments = {key: np.zeros((2, *w[key].shape), np.float32) for key in RATE_SHARES}
        self.odds, self.basis = exploration_odds(w), w["basis"].reshape(w["exists"].size, -1)
        self.gram, self.moved = 100 * np.eye(terms), np.zeros((terms, features))
        growth = (task.steps / 2**17) ** 0.25
        self.each, self.windows = math.ceil(UPDATES * growth**1.5 / plans), math.ceil(WINDOWS * growth)
        self.updates, self.noise, self.typical_noise = 0, 1.0, 0.0
        self.curvature, self.newton = np.zeros((2, HIDDEN, HIDDEN), np.float32)
        # Cells, episodes and hours earn different amounts, so there each stretch of a lane has its own average reward.
        self.varied = bool(task.context_size or steps.beliefs.shape[2] or len(clocks))
        self.stretch = task.max_episode_steps if 512 <= task.max_episode_steps <= 1024 else 1024
        self.gain, self.gains = np.zeros(outputs, np.float32), np.zeros((0, outputs), np.float32)
        steps.planned = 0

    def allowed(self, packed: Array) -> Array:
        exists = self.w["exists"]
        return np.unpackbits(packed, axis=-1, count=exists.size).view(bool).reshape(-1, *exists.shape)

    def terms_of(self, shares: Array, *picks: tuple[Array, Any]) -> Array:
        """The terms of a mixture of options: their `shares`, and of each pick's options the amount beside them."""
        first = np.arange(shares.shape[0] * shares.shape[1]).reshape(shares.shape[:2]) * shares.shape[2]
        for options, amount in picks:
            shares.reshape(-1)[first + options] += amount
        return np.asarray(shares.reshape(len(shares), len(self.basis)) @ self.basis)

    def centred_terms(self, chosen: Array, best: Array, chance: Array, allowed: Array) -> Array:
        """The chosen terms less the expected ones. Their mean is 0 in each state, so no misfit biases their effect."""
        odds = self.odds[np.arange(best.shape[1]), best] * allowed
        odds *= -(chance / np.maximum(np.einsum("bkg->bk", odds), 1e-9))[..., None]
        return self.terms_of(odds, (chosen, 1), (best, chance - 1))

    def plan(self, steps: Steps, prices: Array, done: float) -> None:
        n, lanes = steps.count, steps.shape[1]
        for times in np.array_split(np.arange(steps.planned, n), 1 + (n - steps.planned) * lanes // 4096):
            going = ~steps.ended[times]
            chosen, best, chance = (one[times][going] for one in (steps.chosen, steps.best, steps.chance))
            centred = self.centred_terms(chosen, best, chance[:, None], self.allowed(steps.allowed[times][going]))
            self.gram += centred.T @ centred
            self.moved += centred.T @ ((steps.seen[times + 1] - steps.seen[times])[going] / self.pace)
        self.w["drift"] = self.live["drift"] = np.linalg.solve(self.gram, self.moved).T.astype(np.float32)
        for start in range(len(self.gains) // lanes * self.stretch, n, self.stretch):
            earned = steps.paid[start : min(start + self.stretch, n)].mean(axis=0) / self.w["unit"]
            self.gains = np.concatenate([self.gains, earned * self.varied])

        prices, continuing = (prices * self.w["unit"]).astype(np.float32), not steps.terminal[:n].any()
        count = self.each * (4 if done == 1 or not self.updates else 1) * (n >= WINDOW)
        for i in range(count):
            self.updates += 1
            rate = RATE * min(self.updates / 20, 1) * (1.15 - done) * (1 - i / count if done == 1 else 1)
            for key, gradient in self.gradients(steps, prices, continuing).items():
                live, (mean, square) = self.live[key], self.moments[key]
                if key in PRIORS:
                    weight = self.typical_noise / PRIORS[key] ** 2 * WINDOW * self.windows / (n * lanes)
                    gradient[:, 1:] -= weight * live[:, 1:]
                if key == "v2":  # Values of neighbouring states differ little, which would stall a plain gradient.
                    move = self.newton @ gradient / self.w["value_unit"]
                else:  # Adam.
                    mean += 0.1 * (gradient - mean)
                    square += max(0.01, 1 / self.updates) * (gradient * gradient - square)
                    move = mean / (np.sqrt(square) + 1e-8)
                live += rate * RATE_SHARES[key] * move
                self.w[key] += min(max(2 / count, 0.01), 1) * (live - self.w[key])

    def gradients(self, steps: Steps, prices: Array, continuing: bool) -> Weights:
        """Directions that lessen the error of: outputs - gain + V(next) - V - (A(chosen) - A(best))."""
        w, lanes, size = self.live, steps.shape[1], WINDOW * self.windows
        discount, trace, floor, _ = self.manner
        lane = self.rng.integers(lanes, size=self.windows)
        starts = (self.rng.random(self.windows) ** 0.7 * (steps.count - WINDOW + 1)).astype(int)  # More of the newer.
        at = (starts + np.arange(WINDOW + 1)[:, None]) * lanes + lane

        def rows(array: Array, places: Array = at[:-1]) -> Array:
            return array.reshape(math.prod(steps.shape), -1).take(places.ravel(), axis=0)

        def by_time(array: Array) -> Array:
            return array.reshape(WINDOW, self.windows, -1)

        # The belief is held still through a window, as if the factors were known to be at their mean.
        beliefs = np.tile(rows(steps.beliefs, at[0]), (WINDOW + 1, 1))
        whole = forward(w, np.concatenate([rows(steps.seen, at), beliefs], axis=1))
        now, later = Pass(*(one[:size] for one in whole)), Pass(*(one[self.windows :] for one in whole))
        allowed, chosen, going = self.allowed(rows(steps.allowed)), rows(steps.chosen), ~rows(steps.ended)
        worth = np.einsum("k,bkj->bj", prices, now.terms) @ self.basis.T
        best = np.where(allowed, worth.reshape(allowed.shape), -np.inf).argmax(axis=2)
        departure = self.terms_of(np.zeros(allowed.shape, np.float32), (chosen, 1), (best, -1))
        centred = self.centred_terms(chosen, rows(steps.best), rows(steps.chance), allowed)
        # Each component's best advantage is overrated by its noise, and the sum of many would drive the values apart.
        departure = centred + (departure - centred) / chosen.shape[1]
        errors = rows(steps.paid) / w["unit"] + later.values * going - now.values
        errors -= np.einsum("bkj,bj->bk", now.terms, departure)

        # A step counts by the inverse of its state's noise, so that rare penalties do not drown the quiet states.
        usable, noise = going | rows(steps.terminal), np.exp(now.log_noise.clip(-6, 4))
        weight = 1 / (noise + floor * np.exp(np.log(noise).mean()))
        weight = (weight / weight.mean())[:, None] * usable
        if continuing:
            stretches = at[:-1] // lanes // self.stretch * lanes + lane
            errors -= self.gains[stretches.ravel()] + self.gain
            means = by_time(errors * weight).mean(axis=0)
            self.gain += means.mean(axis=0)
            errors -= means.mean(axis=0)
            self.gains[stretches[WINDOW // 2]] += 0.05 * self.varied * (means - means.mean(axis=0))
        squares = (errors * usable)[:, 0] ** 2
        self.noise += max(0.02, 1 / self.updates) * (float(squares.mean()) + 1e-12 - self.noise)
        self.typical_noise += 0.02 * (float(squares @ weight[:, 0]) / size - self.typical_noise)
        errors = (errors - (1 - discount) * now.values) * usable

        def traced(decay: float) -> Array:
            sums = by_time(errors.copy())
            for t in range(WINDOW - 2, -1, -1):
                sums[t] += decay * sums[t + 1] * by_time(going)[t]
            return np.asarray(sums.reshape(size, -1) * weight)

        if self.updates % 4 == 1:
            change = now.v_hidden - later.v_hidden * going
            curvature = (change * weight).T @ change / 2 + 2 * (1 - discount) * (now.v_hidden * weight).T @ now.v_hidden
            self.curvature += max(0.03, 4 / (self.updates + 3)) * (curvature - self.curvature)
            ridge = (RIDGE + 30 * self.typical_noise / (steps.count * lanes)) * np.trace(self.curvature) / HIDDEN
            self.newton[:] = np.linalg.inv(self.curvature + (ridge + 1e-9) * np.eye(HIDDEN))
        # With many components the value is harder to fit, so the advantages rest more on the rewards that follow.
        v_push, a_push = traced(trace), traced(max(1 - 3 / chosen.shape[1], 0))
        noise_push = 0.05 * self.noise**0.5 * np.minimum((squares / self.noise + 0.01) / noise - 1, 100)
        a_push = np.column_stack([noise_push, (a_push[..., None] * centred[:, None]).reshape(size, -1)])
        return {
            "v2": now.v_hidden.T @ v_push,
            "v1": now.v_inputs.T @ (np.dot(v_push, w["v2"].T) * now.v_slopes),
            "a0": a_push.sum(axis=0, keepdims=True),
            "a2": now.a_hidden.T @ a_push,
            "a1": now.a_inputs.T @ (a_push @ w["a2"].T * now.a_slopes),
        }


# 5. The agent, and its training --------------------------------------------------------------------------------------

ROUNDS, FIRST_PLAN, SECOND_LOOK = 32, 4, 14  # Play is random until the first plan.
MARGIN = 0.25  # A positive cost counts this much more, which leaves room inside each limit.
FEEDBACK = 0.008  # A multiplier's step for a unit of cost, times the cost's variance, over the reward's deviation.
POOLING = 4.0  # In training the lanes share their multipliers, which follow a mean cost and so may move faster.
FLEET_START, FLEET_SPEED = 2.0, 4.0  # A fleet's hardest cell needs more than that mean, and each must find its own.


def tightened(w: Weights, costs: Array) -> Array:
    return np.asarray(costs + w["margin"] * np.maximum(costs, 0))


class Planned(SavableAgent):
    """Plays the options of highest advantage, less each cost's times its Lagrange multiplier.

    The multipliers go on following the costs in each lane, as virtual queues do. That corrects for errors of the
    model, and for the cell of a fleet, as far as the estimated advantages of the costs point the right way.
    """

    def __init__(self, weights: Mapping[str, Array]) -> None:
        self.weights = dict(weights)
        self.stationary = "loadings" not in weights and not weights["multipliers"].size

    def reset(self, observation_space: spaces.Box, action_space: spaces.Space, lanes: int, seed: int) -> None:
        self.space, self.belief = action_space, Belief(self.weights, lanes)
        self.multipliers = np.tile(self.weights["multipliers"], (lanes, 1))
        self.exists = np.tile(self.weights["exists"], (lanes, 1, 1))

    def allowed(self, masks: Array | None) -> Array:
        return self.exists if masks is None else masks[:, self.weights["entries"]] & self.exists

    def best(self, seen: Array, allowed: Array) -> Array:
        w = self.weights
        if "states" in w:
            codes = state_codes(seen, w["sizes"])
            rows = np.searchsorted(w["states"], codes) % len(w["states"])
            outputs = w["advantages"][np.where(w["states"][rows] == codes, rows, -1)].mT
        elif "drift" in w:
            outputs = forward(w, np.concatenate([seen, self.belief.mean], axis=1)).terms * w["unit"][:, None]
        else:
            return np.asarray(allowed.argmax(axis=2))
        worth = outputs[:, 0]
        if self.multipliers.size:
            worth = worth - (self.multipliers[:, None] @ outputs[:, 1:])[:, 0]
        if "drift" in w:
            worth = worth @ w["basis"].reshape(w["exists"].size, -1).T
        return np.asarray(np.where(allowed, worth.reshape(allowed.shape), -np.inf).argmax(axis=2))

    def actions(self, chosen: Array) -> Array:
        actions = self.weights["actions"][np.arange(chosen.shape[1]), chosen]
        return np.asarray(actions, self.space.dtype).reshape(len(chosen), *(self.space.shape or ()))

    def act(self, observations: Array, masks: Array | None) -> Array:
        self.last = np.array(observations), self.best(observations, self.allowed(masks))
        return self.actions(self.last[1])

    def observe(self, observations: Array, rewards: Array, info: dict[str, Array]) -> None:
        self.belief.update(*self.last, np.array(observations))
        if self.multipliers.size:
            ascent = self.weights["feedback"] * tightened(self.weights, info["costs"])
            self.multipliers = np.maximum(self.multipliers + ascent, 0)


def explore(best: Array, allowed: Array, odds: Array, chance: Array, rng: np.random.Generator) -> Array:
    lanes, components = np.nonzero(rng.random(best.shape) < chance[:, None])
    totals = (odds[components, best[lanes, components]] * allowed[lanes, components]).cumsum(axis=1)
    chosen = best.copy()
    chosen[lanes, components] = (totals > rng.random((len(lanes), 1)) * totals[:, -1:]).argmax(axis=1)
    return chosen


def choose_planner(agent: Planned, steps: Steps, task: Task, round_: int, rng: np.random.Generator) -> Counts | Fitted:
    """Also gives the agent its belief, and the stored steps the beliefs that it would have had."""
    w, sizes = agent.weights, task.feature_sizes
    if not task.context_size:
        find_factors(w, steps, 1 if round_ == FIRST_PLAN else 2)
    agent.belief = Belief(w, steps.shape[1])
    steps.beliefs = np.zeros((*steps.shape, agent.belief.size), np.float32)
    for t in range(steps.count if agent.belief.size else 0):
        agent.belief.update(steps.seen[t], steps.chosen[t], steps.seen[t + 1], steps.ended[t])
        steps.beliefs[t + 1] = agent.belief.mean
    poolable = task.steps >= FEWEST_POOLED_STEPS and math.prod(sizes) * w["exists"].size ** 2 <= MOST_POOLED
    if countable(task.action_space, sizes) and (poolable or not w["ordered"][0]) and not agent.belief.size:
        return Counts(w)
    return Fitted(w, steps, task, ROUNDS if round_ == FIRST_PLAN else ROUNDS // 2, rng)


def train(task: Task, seed: int) -> Planned:
    """On the task's face as it stands."""
    rng, constraints = np.random.default_rng(seed), len(task.constraints)
    empty = {"multipliers": np.zeros(constraints), "feedback": np.zeros(constraints)}
    agent = Planned(options_of(task) | empty | {"sizes": np.array(task.feature_sizes)})
    w, planner, marks = agent.weights, None, checkpoint_steps(task.steps)
    doubt = np.clip(2**21 / max(task.steps, 1), 4 if task.cells > 1 else 1, 16)  # Short runs and fleets need more room.
    w["margin"] = np.array(MARGIN * doubt**0.4)
    # Few enough lanes that each sees whole episodes. Where a market ends them itself, a feature counts their steps.
    episode = task.max_episode_steps or max(task.feature_sizes)
    lanes = int(np.clip(task.steps // max(2 * episode, 4096), 1, 256))
    length, env = task.steps // lanes, task.make_vec(lanes, autoreset_mode="Disabled")
    agent.reset(task.observation_space, task.action_space, lanes, seed)
    steps, odds, chance = Steps(length, lanes, w), exploration_odds(w), np.ones(lanes)
    greedy = lanes // 4 if constraints else 0  # These lanes do not explore, and tell what the plan really costs.
    seen = steps.seen[0] = env.reset(seed=seed)[0]
    # The chance that a component explores falls from 1 to this. A few prices need more of it than a few choices do.
    several = (0.7 if len(odds) <= MOST_SHARP_COMPONENTS else 0.4) / math.sqrt(len(odds))
    least = 0.1 if not w["ordered"].any() else 0.3 if len(odds) == 1 else several
    masked, played = not isinstance(task.action_space, spaces.Box), 0

    for round_ in range(FIRST_PLAN, ROUNDS + 1):
        while played < length * round_ // ROUNDS:
            if steps.count + 1 == steps.shape[0]:
                steps.forget_older_half()
            t, allowed = steps.count, agent.allowed(env.action_masks() if masked else None)
            best = agent.best(seen, allowed) if planner else (allowed + rng.random(allowed.shape)).argmax(axis=2)
            chosen = explore(best, allowed, odds, chance, rng)
            following, steps.paid[t, :, 0], terminated, truncated, info = env.step(agent.actions(chosen))
            ended = terminated | truncated
            if constraints:
                costs = steps.paid[t, :, 1:] = tightened(w, info["costs"])
                ascent = POOLING * w["feedback"] * costs[: greedy or None].mean(axis=0)
                agent.multipliers[:] = np.maximum(agent.multipliers[0] + ascent, 0)
                w["multipliers"] += min(8 / length, 1) * (agent.multipliers[0] - w["multipliers"])
            if ended.any():
                following = env.reset(options={"reset_mask": ended})[0]
            agent.belief.update(seen, chosen, following, ended)
            steps.allowed[t] = np.packbits(allowed.reshape(lanes, -1), axis=1)
            steps.best[t], steps.chosen[t], steps.chance[t] = best, chosen, chance
            steps.ended[t], steps.terminal[t] = ended, ended if task.max_episode_steps == 1 else terminated
            steps.seen[t + 1], steps.beliefs[t + 1] = following, agent.belief.mean
            seen, steps.count, played = following, t + 1, played + 1

        if steps.count >= WINDOW and (round_ % 4 == 0 or not isinstance(planner, Counts)):
            # Random play may keep to states that hide the factors, so they are found again under a sensible policy.
            if planner is None or (round_ == SECOND_LOOK and agent.belief.size):
                planner = choose_planner(agent, steps, task, round_, rng)
            planner.plan(steps, np.r_[1.0, -w["multipliers"]], round_ / ROUNDS)
            steps.planned, paid = steps.count, steps.paid[: steps.count].reshape(-1, 1 + constraints)
            if constraints:
                w["feedback"] = FEEDBACK * (paid[:, 0].std() or 1.0) / ((paid[:, 1:] ** 2).mean(axis=0) + 1 / len(paid))
            if isinstance(planner, Counts):
                floor = np.array(0.5 if w["ordered"][0] else least)  # Each state learns almost alone.
            else:  # Some lanes hardly explore, or else exploration would do work that the plan never learns to do.
                floor = np.minimum(least * (np.arange(lanes - greedy) + 0.5) * 2 / (lanes - greedy), 1)
            chance[:greedy], chance[greedy:] = 0, floor + (1 - floor) * max(1 - 2 * round_ / ROUNDS, 0) ** 2
        if marks and marks[0] <= played * lanes and round_ < ROUNDS:
            marks = [mark for mark in marks if mark > played * lanes]
            task.checkpoint(Planned(w))
    if task.cells > 1:
        w.update(multipliers=FLEET_START * w["multipliers"], feedback=FLEET_SPEED * w["feedback"])
    return Planned(w)


def suitability(space: spaces.Space, sizes: tuple[int, ...]) -> int:
    """Counts first; then components of few choices; then continuous ones. A long list may hide several components."""
    if countable(space, sizes):
        return 3
    return 2 if isinstance(space, spaces.MultiDiscrete) and space.nvec.max() <= 64 else isinstance(space, spaces.Box)


def learn(task: Task, seed: int) -> Planned:
    """Train on the face that suits best."""
    faces = [task.with_face(actions=name) for name in task.faces] or [task]
    return train(max(faces, key=lambda face: suitability(face.action_space, face.feature_sizes)), seed)


class ModelBased(TaskLearner):
    """What makes this file the built-in learner `model-based`. A copy can do without it."""

    def fits(self, layout: Layout) -> bool:
        return len(layout.choices) > 1 or layout.mask_size <= MOST_CHOICES

    def preference(self, layout: Layout) -> float:
        return suitability(layout.action_space, layout.levels)

    def parse(self, settings: Mapping[str, Any]) -> Settings:
        return Settings.parse(settings)

    def learn(self, task: Task, settings: Settings, seed: int) -> Planned:
        return train(task, seed)

    def agent(self, layout: Layout, settings: Settings, weights: Mapping[str, Array]) -> Planned:
        try:
            sizes, priced = tuple(weights["sizes"].tolist()), weights["multipliers"].size
            alike = sizes == layout.levels if "states" in weights else len(sizes) == len(layout.levels)
            agent = Planned(weights)
            agent.reset(layout.observation_space, layout.action_space, 1, 0)
            masks = np.ones((1, layout.mask_size), bool) if layout.mask_size else None
            agent.act(np.zeros((1, len(layout.levels)), np.float32), masks)
        except (LookupError, TypeError, ValueError):
            alike = False
        if not alike or priced not in (0, len(layout.constraints)):
            raise SpectrumError(
                "the saved model does not match this market's features, actions or constraints: train a new agent on it"
            )
        return agent
