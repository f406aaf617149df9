"""Whether episodes end, from the graph of their moves. A factorisation cannot tell: rounding hides a zero pivot.

In each `moves`, decisions lead straight to states, and what a row lacks of 1 is its chance of ending the episode.
"""

import numpy as np
from scipy import sparse

from spectrum_baselines.core.markov import reached
from spectrum_baselines.core.process import Effects
from spectrum_envs.core.arrays import Array, Flags, Floats

_ROUNDING = 1e-13
_SELDOM = 1e-4
"""A time limit that cuts so few episodes short is ignored."""


def ending_chances(moves: sparse.csr_array) -> Floats:
    missing = 1 - moves.sum(axis=1)
    return np.where(missing > _ROUNDING, missing, 0.0)


def endless(moves: sparse.csr_array) -> Flags:
    """The states from which a policy never ends the episode."""
    return ~reached(moves.T, ending_chances(moves) > 0)


def ended_at(effects: Effects, rows: Flags) -> Effects:
    """The same, with those rows ending the episode."""
    return effects._replace(moves=sparse.csr_array(sparse.diags_array(np.where(rows, 0.0, 1.0)) @ effects.moves))


def outlasts(moves: sparse.csr_array, start: Floats, steps: int) -> bool:
    """Whether a policy's episodes may be longer than `steps`."""
    if (endless(moves) & reached(moves, start > 0)).any():
        return True
    running, onward = start, moves.T
    for _ in range(steps):
        running = onward @ running
        if running.sum() <= _SELDOM:
            return False
    return True


def best_within(pairs: Effects, masks: Flags, multipliers: Floats, steps: int) -> Floats:
    """From each state, the most that a player who counts its steps can earn in so many, by backward induction."""
    values = np.zeros(len(masks))
    for _ in range(steps):
        longer = np.where(masks, pairs.worth(values, multipliers).reshape(masks.shape), -np.inf).max(axis=1)
        if np.allclose(longer, values, rtol=1e-12, atol=0):
            break
        values = longer
    return values


def made_to_end(pairs: Effects, masks: Flags, actions: Array) -> tuple[Array, Flags]:
    """`actions`, changed where they never end the episode; and the states from which no policy ends it."""
    while (stuck := endless(pairs.taking(actions).moves)).any():
        ways_out = ending_chances(pairs.moves) + pairs.moves @ ~stuck > 0
        ways_out = ways_out.reshape(masks.shape) & masks & stuck[:, None]
        if not ways_out.any():
            break
        actions = np.where(ways_out.any(axis=1), ways_out.argmax(axis=1), actions)
    return actions, stuck


def can_linger(pairs: Effects, masks: Flags) -> Flags:
    """The states from which the actions in `masks` can keep an episode going for ever."""
    rows = np.flatnonzero(masks)
    rows = rows[ending_chances(pairs.moves[rows]) == 0]
    while True:
        inside = np.bincount(rows // masks.shape[1], minlength=len(masks)) > 0
        leaving = pairs.moves[rows] @ ~inside > 0
        if not leaving.any():
            return inside
        rows = rows[~leaving]
