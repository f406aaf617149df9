"""Policy iteration. A market says how to value a policy, and which policy is the best for given values."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.arrays import Array, Floats

MAX_ROUNDS = 200

V = TypeVar("V")


class CycleError(UnsolvedError):
    """Improvements have led back to an earlier policy, which only rounding can cause."""


def iterate_policy(
    what: str,
    policy: Array,
    evaluate: Callable[[Array], V],
    improve: Callable[[V, Array], Array],
    alike: Callable[[V, V], bool] | None = None,
    rounds: int | None = None,
) -> tuple[Array, V]:
    """The policy that `improve` leaves as it is, and its values.

    Choices from a continuum never quite settle. With those it ends once two evaluations in a row are `alike`.
    """
    rounds, met, values = rounds or MAX_ROUNDS, set(), evaluate(policy)
    for _ in range(rounds):
        better = improve(values, policy)
        if np.array_equal(better, policy):
            return policy, values
        met.add(hash(policy.tobytes()))
        policy, previous, values = better, values, evaluate(better)
        if alike and alike(values, previous):
            return policy, values
        if hash(policy.tobytes()) in met:
            raise CycleError.of(what, "rounding leads policy iteration in a circle")
    raise UnsolvedError.of(what, f"policy iteration did not settle in {rounds} rounds")


def best_options(worth: Floats, firsts: Array, held: Array | None = None, tie: float = 0.0) -> Array:
    """The place in `worth` of each state's first best option. A state's options begin at its entry of `firsts`.

    Options within `tie` of the best count as best, and one that is `held` then stays.
    """
    enough = np.maximum.reduceat(worth, firsts) - tie
    good = worth >= np.repeat(enough, np.diff(firsts, append=len(worth)))
    places = np.flatnonzero(good)
    best = places[np.searchsorted(places, firsts)]
    return best if held is None else np.where(good[held], held, best)
