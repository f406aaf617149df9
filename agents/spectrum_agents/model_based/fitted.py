"""Planning by replaying real steps, with the best action's estimated advantage in place of the chosen one's.

Each update lessens the error of

    outputs - gain + V(next) - V - (A(chosen) - A(best))
"""

import math
from typing import NamedTuple

import numpy as np

from spectrum_agents.learner import Task
from spectrum_agents.model_based.network import Layers, Motion, Network, Pass, Scales
from spectrum_agents.model_based.optimiser import Optimiser
from spectrum_agents.model_based.options import Options, Steps, best_allowed, exploration_odds
from spectrum_envs.core.arrays import Array, Flags

WINDOW = 8
"""Errors are taken along this many consecutive steps, as in TD(lambda)."""
_UPDATES, _WINDOWS, _USUAL_RUN = 1024, 64, 2**17
"""Updates, and windows in each, in a run of this many steps. Longer runs get more of both."""
_THOROUGH = 4
"""The first plan and the last make this many times the updates of the others."""
_RECENCY = 0.7
"""A window starts at a uniform share of the stored steps raised to this power, which favours the newer."""
_COOLING = 1.15
"""The step size follows this less the share of the run that is done. It falls to 0 only within the last plan."""
_LEAST_AVERAGING = 0.01
"""What plays is a running mean of the network that learns, over half a plan, but moving at least this far an update."""

_DRIFT_RIDGE, _DRIFT_BATCH = 100, 4096
"""The regression of the drift is shrunk as if by this many steps that moved nothing, and reads this many at a time."""
_SHORTEST_STRETCH, _LONGEST_STRETCH, _GAIN_STEP = 512, 1024, 0.05
"""A stretch with its own gain is an episode, if those are this long, or else the longest. Its gain takes this step."""

_LOG_NOISE_RANGE = (-6, 4)
"""It bounds how much more one state can count than another."""
_NOISE_STEP = 0.02
"""How far running means of the squared error move in an update."""
_NOISE_PUSH, _LEAST_SQUARE, _MOST_SURPRISE = 0.05, 0.01, 100
"""The weight of the noise's own error. A step's relative squared error is raised by the second, and how far that
exceeds the estimate is cut at the third."""
_TINY_NOISE, _TINY_ODDS = 1e-12, 1e-9
"""They prevent a division by 0."""
_FEW_COMPONENTS = 3
"""With more, the value is harder to fit, so the advantages rest more on the rewards that follow."""


class Manner(NamedTuple):
    discount: float
    trace: float
    floor: float
    """No state is taken to be quieter than this multiple of the usual noise."""
    drifts: bool
    """Whether advantages include the drift times the value's gradient."""


MOST_SHARP_COMPONENTS = 2
"""With more, a drift that is the same in all states is too crude, and the sharp fit diverges."""
_SHARP = Manner(discount=0.998, trace=0.7, floor=0.3, drifts=True)
_CAUTIOUS = Manner(discount=0.99, trace=1.0, floor=30.0, drifts=False)


class _Batch:
    """Windows of consecutive steps. Its arrays have a row a step: every window's first, then the second, and so on."""

    def __init__(self, steps: Steps, windows: int, rng: np.random.Generator) -> None:
        self.lanes = rng.integers(steps.lanes, size=windows)
        starts = (rng.random(windows) ** _RECENCY * (steps.count - WINDOW + 1)).astype(int)
        self.times = starts + np.arange(WINDOW + 1)[:, None]
        places = self.times * steps.lanes + self.lanes

        def rows(array: Array, at: Array = places[:-1]) -> Array:
            return array.reshape(len(array) * steps.lanes, -1).take(at.ravel(), axis=0)

        # These two also have the step after each window. The belief is held still, as if the factors were known.
        self.seen, self.beliefs = rows(steps.seen, places), np.tile(rows(steps.beliefs, places[0]), (WINDOW + 1, 1))
        self.allowed, self.best, self.chosen = rows(steps.allowed), rows(steps.best), rows(steps.chosen)
        self.chance, self.paid, self.going = rows(steps.chance), rows(steps.paid), ~rows(steps.ended)
        self.usable = self.going | rows(steps.terminal)

    def by_time(self, array: Array) -> Array:
        return array.reshape(WINDOW, len(self.lanes), -1)

    def traced(self, errors: Array, decay: float) -> Array:
        """Each error plus those that follow it in its window and its episode, ever less of each."""
        sums, going = self.by_time(errors.copy()), self.by_time(self.going)
        for t in range(WINDOW - 2, -1, -1):
            sums[t] += decay * sums[t + 1] * going[t]
        return sums.reshape(errors.shape)


class _Gains:
    """The mean of each output. Where cells, episodes or hours earn `varied` amounts, each stretch has its own."""

    def __init__(self, steps: Steps, unit: Array, episode: int, varied: bool) -> None:
        self._steps, self._unit, self._varied = steps, unit, varied
        self._stretch = episode if _SHORTEST_STRETCH <= episode <= _LONGEST_STRETCH else _LONGEST_STRETCH
        self._common, self._own = np.zeros(len(unit), np.float32), np.zeros((0, len(unit)), np.float32)

    def add_new_stretches(self) -> None:
        steps = self._steps
        for start in range(len(self._own) // steps.lanes * self._stretch, steps.count, self._stretch):
            earned = steps.paid[start : min(start + self._stretch, steps.count)].mean(axis=0) / self._unit
            self._own = np.concatenate([self._own, earned * self._varied])

    def centre(self, errors: Array, weights: Array, batch: _Batch) -> None:
        """Take the gains from `errors`, and move them by what is left."""
        stretches = batch.times[:-1] // self._stretch * self._steps.lanes + batch.lanes
        errors -= self._own[stretches.ravel()] + self._common
        of_windows = batch.by_time(errors * weights).mean(axis=0)
        mean = of_windows.mean(axis=0)
        self._common += mean
        errors -= mean
        self._own[stretches[WINDOW // 2]] += _GAIN_STEP * self._varied * (of_windows - mean)


class Fitted:
    """Its updates are spread over a number of `plans`. Its inputs are the features and the belief."""

    def __init__(self, steps: Steps, options: Options, task: Task, plans: int, rng: np.random.Generator) -> None:
        self._steps, self._options, self._rng = steps, options, rng
        self._manner = _SHARP if options.components <= MOST_SHARP_COMPONENTS else _CAUTIOUS
        self._odds, self._basis = exploration_odds(options), options.flat_basis
        features, terms = len(task.feature_sizes), self._basis.shape[1]
        growth = (task.steps / _USUAL_RUN) ** 0.25
        self._updates, self._windows = math.ceil(_UPDATES * growth**1.5 / plans), math.ceil(_WINDOWS * growth)

        motion = Motion(steps, self._manner.drifts)
        scales = Scales.of(motion, steps.all_paid(), np.array(task.feature_sizes))
        self._live = Network(scales, Layers.untrained(scales, terms, rng), np.zeros((features, terms), np.float32))
        self._mean_layers, self._optimiser = Layers(*map(np.copy, self._live.layers)), Optimiser(self._live)

        # The drift's regression: how many steps of a lane it has read, and its sums over them.
        self._read, self._pace = 0, motion.pace
        self._gram, self._moved = _DRIFT_RIDGE * np.eye(terms), np.zeros((terms, features))

        varied = bool(task.context_size or steps.beliefs.shape[2] or motion.clocks)
        self._gains = _Gains(steps, scales.unit, task.max_episode_steps, varied)
        # The reward's mean squared error, with all steps alike and with each at its weight.
        self._noise, self._weighted_noise = 1.0, 0.0

    def plan(self, prices: Array, done: float) -> Network:
        """`prices` weigh the outputs, and `done` is the share of the run that has been played."""
        steps, optimiser, first, last = self._steps, self._optimiser, not self._read, done == 1
        self._fit_drift()
        self._gains.add_new_stretches()
        prices = (prices * self._live.scales.unit).astype(np.float32)
        continuing = not steps.terminal[: steps.count].any()
        count = self._updates * (_THOROUGH if first or last else 1)
        averaging = min(max(2 / count, _LEAST_AVERAGING), 1)
        for i in range(count):
            gradients = self._gradients(_Batch(steps, self._windows, self._rng), prices, continuing)
            rate = optimiser.rate * (_COOLING - done) * (1 - i / count if last else 1)
            optimiser.step(gradients, rate, self._weighted_noise, WINDOW * self._windows, steps.count * steps.lanes)
            for mean, live in zip(self._mean_layers, self._live.layers, strict=True):
                mean += averaging * (live - mean)
        return Network(self._live.scales, self._mean_layers, self._live.drift)

    def _fit_drift(self) -> None:
        """Regress the features' changes on the chosen terms, with the steps that are new."""
        steps = self._steps
        new, self._read = np.arange(steps.since(self._read), steps.count), steps.added
        for times in np.array_split(new, 1 + len(new) * steps.lanes // _DRIFT_BATCH):
            going = ~steps.ended[times]
            chosen, best, chance = (array[times][going] for array in (steps.chosen, steps.best, steps.chance))
            centred = self._centred_terms(chosen, best, chance[:, None], self._unpacked(steps.allowed[times][going]))
            self._gram += centred.T @ centred
            self._moved += centred.T @ ((steps.seen[times + 1] - steps.seen[times])[going] / self._pace)
        self._live.drift = np.linalg.solve(self._gram, self._moved).T.astype(np.float32)

    def _gradients(self, batch: _Batch, prices: Array, continuing: bool) -> Layers:
        manner, whole = self._manner, self._live.forward(batch.seen, batch.beliefs)
        now = Pass(*(array[: -self._windows] for array in whole))
        later = Pass(*(array[self._windows :] for array in whole))
        centred, departure = self._departures(batch, np.einsum("k,bkj->bj", prices, now.terms))
        errors = batch.paid / self._live.scales.unit + later.values * batch.going - now.values
        errors -= np.einsum("bkj,bj->bk", now.terms, departure)

        # A step counts by the inverse of its state's noise, so that rare penalties do not drown the quiet states.
        noise = np.exp(now.log_noise.clip(*_LOG_NOISE_RANGE))
        weights = 1 / (noise + manner.floor * np.exp(np.log(noise).mean()))
        weights = (weights / weights.mean())[:, None] * batch.usable
        if continuing:
            self._gains.centre(errors, weights, batch)
        noise_push = self._follow_noise((errors * batch.usable)[:, 0] ** 2, noise, weights[:, 0])
        errors = (errors - (1 - manner.discount) * now.values) * batch.usable
        if self._optimiser.wants_curvature:
            self._measure_curvature(now.value_hidden, later.value_hidden * batch.going, weights)

        value_push = batch.traced(errors, manner.trace) * weights
        advantage_errors = batch.traced(errors, max(1 - _FEW_COMPONENTS / self._options.components, 0)) * weights
        terms_push = (advantage_errors[..., None] * centred[:, None]).reshape(len(centred), -1)
        return self._live.backward(now, value_push, np.column_stack([noise_push, terms_push]))

    def _departures(self, batch: _Batch, priced_terms: Array) -> tuple[Array, Array]:
        """The chosen terms less the expected ones, and less those that are now thought best."""
        allowed = self._unpacked(batch.allowed)
        best = best_allowed(priced_terms @ self._basis.T, allowed)
        departure = self._mixed_terms(np.zeros(allowed.shape, np.float32), (batch.chosen, 1), (best, -1))
        centred = self._centred_terms(batch.chosen, batch.best, batch.chance, allowed)
        # Each component's best advantage is overrated by its noise, and the sum of many would drive the values apart.
        return centred, centred + (departure - centred) / self._options.components

    def _follow_noise(self, squares: Array, estimates: Array, weights: Array) -> Array:
        """Take the squared errors into the running means, and return the push on each step's log noise."""
        share = max(_NOISE_STEP, 1 / self._optimiser.updates)
        self._noise += share * (float(squares.mean()) + _TINY_NOISE - self._noise)
        self._weighted_noise += _NOISE_STEP * (float(squares @ weights) / len(squares) - self._weighted_noise)
        surprise = (squares / self._noise + _LEAST_SQUARE) / estimates - 1
        return _NOISE_PUSH * self._noise**0.5 * np.minimum(surprise, _MOST_SURPRISE)

    def _measure_curvature(self, hidden: Array, next_hidden: Array, weights: Array) -> None:
        change = hidden - next_hidden
        curvature = (change * weights).T @ change / 2 + 2 * (1 - self._manner.discount) * (hidden * weights).T @ hidden
        self._optimiser.note_curvature(curvature, self._weighted_noise, self._steps.count * self._steps.lanes)

    def _unpacked(self, allowed: Array) -> Flags:
        exists = self._options.exists
        return np.unpackbits(allowed, axis=-1, count=exists.size).view(bool).reshape(-1, *exists.shape)

    def _centred_terms(self, chosen: Array, best: Array, chance: Array, allowed: Flags) -> Array:
        """The chosen terms less the expected ones. Their mean is 0 in each state, so no misfit biases their effect."""
        odds = self._odds[np.arange(best.shape[1]), best] * allowed
        odds *= -(chance / np.maximum(np.einsum("bkg->bk", odds), _TINY_ODDS))[..., None]
        return self._mixed_terms(odds, (chosen, 1), (best, chance - 1))

    def _mixed_terms(self, shares: Array, *picks: tuple[Array, Array | int]) -> Array:
        """The terms of a mixture of options: their `shares`, and of each pick's options the amount beside them."""
        first = np.arange(shares.shape[0] * shares.shape[1]).reshape(shares.shape[:2]) * shares.shape[2]
        for options, amount in picks:
            shares.reshape(-1)[first + options] += amount
        return shares.reshape(len(shares), len(self._basis)) @ self._basis
