"""The best policy of any `Process` among the actions of its `Discrete` face."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spectrum_baselines.core.iteration import CycleError, best_options, iterate_policy
from spectrum_baselines.core.markov import too_slow
from spectrum_baselines.core.process import Effects, Process
from spectrum_envs.core.arrays import Array, Flags, Floats

_MAX_ROUNDS = 10_000
TIE = 1e-11
"""Values that differ by less than this share are equal."""
_ROUNDING = 1e-14


class Solution(NamedTuple):
    """A policy that is the best from every state."""

    actions: Array
    values: Floats
    """Of the afterstates."""
    ruinous: Flags
    """States by actions: whether it lowers the best long-run reward for good, as a step into a trap does."""


def best_policy(
    process: Process[Any],
    pairs: Effects,
    multipliers: Floats,
    actions: Array,
    amend: Callable[[Array, Array], Array] = lambda better, previous: better,
) -> Solution:
    """Policy iteration from `actions`, for any number of closed classes. `pairs` has a row for each state and action.

    An action is judged first by the long-run reward that it leads to, and then by its value. `amend` may take back
    part of each improvement.
    """
    masks = process.masks
    assert masks is not None

    def evaluate(actions: Array) -> Solution:
        policy = pairs.taking(actions)
        gains, values = process.gains_and_values(policy, multipliers)
        if not np.isfinite(values).all():
            raise too_slow()
        ruinous = np.zeros(masks.shape, bool)
        if np.ptp(gains):
            error = TIE * np.abs(gains).max() + _ROUNDING * policy.stake(multipliers)
            ruinous = _ruinous(pairs.moves, masks, gains, policy.moves @ gains, error)
        return Solution(actions, values, ruinous)

    def improve(found: Solution, actions: Array) -> Array:
        return amend(greedy(pairs.worth(found.values, multipliers), masks & ~found.ruinous, actions), actions)

    try:
        return iterate_policy("this model", actions, evaluate, improve, rounds=_MAX_ROUNDS)[1]
    except CycleError:
        raise too_slow() from None


def _ruinous(moves: sparse.csr_array, masks: Flags, gains: Floats, own: Floats, error: float) -> Flags:
    """Which actions lead to a lower long-run reward than another does, with `own` that of each state.

    Each outcome's change is found before it is weighed, since any chance of a change counts in the long run.
    """
    rows = np.repeat(np.arange(masks.size), np.diff(moves.indptr))
    changes = gains[moves.indices] - own[rows // masks.shape[1]]
    chances = moves.data * (np.abs(changes) > error)
    drifts = np.bincount(rows, chances * changes, masks.size).reshape(masks.shape)
    errors = error * np.bincount(rows, chances, masks.size).reshape(masks.shape)
    return drifts + errors < np.where(masks, drifts - errors, -np.inf).max(axis=1, keepdims=True)


def greedy(worth: Floats, masks: Flags, actions: Array | None = None) -> Array:
    """The best allowed action in each state. One of `actions` stays unless another beats it by more than rounding."""
    allowed = np.where(masks, worth.reshape(masks.shape), -np.inf)
    if actions is None:
        actions = masks.argmax(axis=1)
    best, firsts = allowed.max(axis=1), np.arange(0, masks.size, masks.shape[1])
    return best_options(allowed.ravel(), firsts, firsts + actions, TIE * np.abs(best[np.isfinite(best)]).max()) - firsts
