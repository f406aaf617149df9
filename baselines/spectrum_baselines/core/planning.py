"""The best policy of any `Process` among the actions of its `Discrete` face."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spectrum_baselines.core.markov import too_slow
from spectrum_baselines.core.process import Effects, Process
from spectrum_baselines.core.solvers import UnsolvedError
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
    masks, met = process.masks, set()
    assert masks is not None
    for _ in range(_MAX_ROUNDS):
        policy = pairs.taking(actions)
        gains, values = process.gains_and_values(policy, multipliers)
        ruinous = np.zeros(masks.shape, bool)
        if np.ptp(gains):
            error = TIE * np.abs(gains).max() + _ROUNDING * policy.stake(multipliers)
            ruinous = _ruinous(pairs.moves, masks, gains, policy.moves @ gains, error)
        better = amend(greedy(pairs.worth(values, multipliers), masks & ~ruinous, actions), actions)
        if np.array_equal(better, actions):
            return Solution(actions, values, ruinous)
        met.add(hash(actions.tobytes()))
        if hash(better.tobytes()) in met:  # Only rounding can lead back to an earlier policy.
            raise too_slow()
        actions = better
    raise UnsolvedError.of("this model", f"policy iteration did not settle in {_MAX_ROUNDS} rounds")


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
    best = allowed.max(axis=1)
    stays = allowed[np.arange(len(actions)), actions] >= best - TIE * np.abs(best[np.isfinite(best)]).max()
    return np.where(stays, actions, allowed.argmax(axis=1))
