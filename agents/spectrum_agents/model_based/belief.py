"""A few hidden numbers by which episodes differ, and what an episode's transitions say of them.

A step's *move*, the change of each feature and the size of that, is regressed on its *cues*: a constant, the features
and the action's terms. The factors are the ways in which the coefficients differ between episodes.
"""

import itertools
from typing import NamedTuple

import numpy as np

from spectrum_agents.model_based.options import Options, Steps
from spectrum_envs.core.arrays import Array, Flags

_MOST_FACTORS, _MOST_CUES = 4, 32
"""The work of a revision grows with both."""
_FEWEST_LANES, _SHORTEST_STRETCH, _LONGEST_STRETCH = 8, 200, 1000
"""Factors are sought only among this many lanes, in stretches of this many steps."""
_CLEAR_FIRST, _CLEAR_OTHERS = 2, 1.4
"""How many times the largest that noise makes a first factor must be, and then any other."""
_LEAST_CUE_VARIANCE = 1e-8
"""A combination of cues that varies less is redundant."""
_LEAST_NOISE, _LEAST_CHANCE = 1e-4, 1e-3
"""Added to a move's deviation and to the size of a factor of noise, either of which may be 0."""
_MISFIT = 0.3
"""`Factors.misfit`, as a share of the first factor's variance for each cue."""
_REVISION_STEPS, _MEMORY = 48, 4000
"""A belief is revised this often, and forgets over this many steps."""


class Factors(NamedTuple):
    whiten: Array
    """It makes the cues uncorrelated, with a mean square of 1."""
    usual: Array
    """By whitened cue and move, the coefficients of all episodes together."""
    noise: Array
    """The deviation of each move about that fit."""
    loadings: Array
    """By cue, move and factor, what a factor adds to a coefficient."""
    misfit: Array
    """The variance that each coefficient has by itself. Without it, a misfit would pass for unlimited evidence."""


def _cues_and_moves(options: Options, seen: Array, chosen: Array, following: Array) -> tuple[Array, Array]:
    terms, change = options.basis[np.arange(options.components), chosen].sum(axis=-2), following - seen
    cues = np.concatenate([np.ones_like(seen[..., :1]), seen, terms], axis=-1)
    return cues, np.concatenate([change, np.abs(change)], axis=-1)


def _last_stretches(steps: Steps, stretches: int) -> Array | None:
    """The times of the latest stretches in which no lane's episode ends, a column each. None if they are too short."""
    cuts = [0, *(np.flatnonzero(steps.ended[: steps.count].any(axis=1)) + 1), steps.count]
    runs = [(start, end - 1) for start, end in itertools.pairwise(cuts)]
    length = min(max(end - start for start, end in runs), _LONGEST_STRETCH, steps.count // stretches) // 2 * 2
    if length < _SHORTEST_STRETCH:
        return None
    starts = sorted(time for start, end in runs for time in range(end - length, start - 1, -length))
    return np.arange(length + 1)[:, None] + np.array(starts[-stretches:], int)


def find_factors(steps: Steps, options: Options, stretches: int) -> Factors | None:
    """Each lane gets a regression of its own in each of the last `stretches` of unbroken play.

    The factors are the principal components of those, kept where they stand clear of the differences between a
    stretch's two halves, which are noise.
    """
    times = _last_stretches(steps, stretches)
    if times is None or steps.lanes < _FEWEST_LANES or steps.seen.shape[2] + options.basis.shape[2] > _MOST_CUES:
        return None
    length, samples = len(times) - 1, times.shape[1] * steps.lanes
    seen = steps.seen[times].reshape(length + 1, samples, -1).astype(float)
    chosen = steps.chosen[times].reshape(length + 1, samples, -1)
    cues, moves = _cues_and_moves(options, seen[:-1], chosen[:-1], seen[1:])

    def mean_product(left: Array, right: Array) -> Array:
        return np.tensordot(left, right, ((0, 1), (0, 1))) / (length * samples)

    variances, axes = np.linalg.eigh(mean_product(cues, cues))
    kept = variances > _LEAST_CUE_VARIANCE
    whiten = axes[:, kept] / np.sqrt(variances[kept])
    cues = cues @ whiten
    usual = mean_product(cues, moves)
    moves -= cues @ usual
    noise = moves.std(axis=(0, 1)) + _LEAST_NOISE

    halves = zip(np.split(cues, 2), np.split(moves / noise, 2), strict=True)
    first, second = ((x.transpose(1, 2, 0) @ y.swapaxes(0, 1)).reshape(samples, -1) for x, y in halves)
    both, apart = ((one - one.mean(axis=0)) / length / samples**0.5 for one in (first + second, first - second))
    _, sizes, directions = np.linalg.svd(both, full_matrices=False)
    chance = np.linalg.norm(apart, 2) + _LEAST_CHANCE
    if not sizes[0] > _CLEAR_FIRST * chance:
        return None
    found = min(int((sizes > _CLEAR_OTHERS * chance).sum()), _MOST_FACTORS)
    loadings = directions[:found].T * np.sqrt(sizes[:found] ** 2 - chance**2 / 2)
    misfit = np.array(_MISFIT * sizes[0] ** 2 / len(usual))
    return Factors(whiten, usual, noise, loadings.reshape(*usual.shape, found), misfit)


class Belief:
    """The posterior `mean` of each lane's factors. Being a likelihood's, it means the same under any policy."""

    def __init__(self, factors: Factors | None, options: Options, lanes: int) -> None:
        cues, moves, self.size = factors.loadings.shape if factors else (0, 0, 0)
        self._factors, self._options, self._recent = factors, options, list[tuple[Array, Array, Array]]()
        self.mean = np.zeros((lanes, self.size), np.float32)
        self._sums = np.zeros((lanes, cues, cues + moves))
        """Of the cues times themselves, and times the part of the moves that is not usual."""
        self._since = np.zeros((lanes, 1), int)
        """Where among the recent steps each lane's episode began."""

    def update(self, seen: Array, chosen: Array, following: Array, ended: Flags | None = None) -> None:
        if not self._factors:
            return
        self._recent.append((seen, chosen, following))
        if ended is not None and ended.any():
            self._sums[ended], self.mean[ended], self._since[ended] = 0.0, 0.0, len(self._recent)
        if len(self._recent) == _REVISION_STEPS:
            self._add_recent(self._factors)
            self._revise(self._factors)

    def _add_recent(self, factors: Factors) -> None:
        seen, chosen, following = (np.stack(part, axis=1) for part in zip(*self._recent, strict=True))
        cues, moves = _cues_and_moves(self._options, seen, chosen, following)
        cues = cues @ factors.whiten * (np.arange(_REVISION_STEPS) >= self._since)[..., None]
        self._sums *= 1 - _REVISION_STEPS / _MEMORY
        self._sums += cues.mT @ np.concatenate([cues, (moves - cues @ factors.usual) / factors.noise], axis=2)
        self._recent, self._since[:] = [], 0

    def _revise(self, factors: Factors) -> None:
        loadings, cues = factors.loadings, len(factors.loadings)
        trusted = np.linalg.solve(np.eye(cues) + factors.misfit * self._sums[..., :cues], self._sums)
        precision = np.tensordot(trusted[..., :cues], np.einsum("iok,jol->ijkl", loadings, loadings))
        pull = np.tensordot(trusted[..., cues:], loadings)
        self.mean[:] = np.linalg.solve(precision + np.eye(self.size), pull[..., None])[..., 0]
