"""Linear solves on a Markov chain that is given by its rates."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.arrays import Flags, Floats

LOST = 1e-6
"""How much of a chain's whole chance rounding may lose."""


class LongRun(Protocol):
    """A chain with one closed class."""

    def shares(self) -> Floats:
        """The share of time spent in each state."""

    def values(self, reward_rates: Floats) -> Floats:
        """How much more is earned in all by starting in each state than by starting in state 0."""


class DirectChain:
    """A `LongRun` by one factorisation: of the generator, with state 0's column given to the gain."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self._size = rates.shape[0]
        self._factors = factorised(sparse.hstack([-np.ones((self._size, 1)), generator(rates).tocsc()[:, 1:]]))

    def shares(self) -> Floats:
        shares = self._factors.solve(-np.eye(1, self._size)[0], "T").clip(0)
        return shares / shares.sum()

    def values(self, reward_rates: Floats) -> Floats:
        return np.append(0.0, self._factors.solve(-reward_rates)[1:])


class Classes:
    """The closed classes of a chain: the sets of states that it never leaves. Its other states are passing."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self._rates, (sources, targets) = rates, rates.nonzero()
        links = sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), rates.shape)
        _, labels = connected_components(links, connection="strong")
        passing = np.isin(labels, labels[sources[labels[sources] != labels[targets]]])
        self._passing, self._lasting = np.flatnonzero(passing), np.flatnonzero(~passing)
        # Among the lasting states: the first of each class, and the class of each.
        _, self._firsts, self._class = np.unique(labels[self._lasting], return_index=True, return_inverse=True)
        self.count = len(self._firsts)

    def shares(self, start: Floats) -> Floats:
        """The long-run share of time in each state, which with several classes depends on the `start`."""
        shares = np.zeros(len(start))
        shares[self._lasting] = self._own_shares * self._chances(start)[self._class]
        return shares

    def gains_and_values(self, reward_rates: Floats) -> tuple[Floats, Floats]:
        """From each state: the long-run reward rate, and how much more than that rate is earned in all."""
        gains, values, lasting = np.zeros(len(reward_rates)), np.zeros(len(reward_rates)), self._lasting
        solution = self._lasting_factors.solve(-reward_rates[lasting])
        gains[lasting] = solution[self._firsts][self._class]
        solution[self._firsts] = 0.0
        values[lasting] = solution - np.bincount(self._class, self._own_shares * solution)[self._class]
        if len(self._passing):
            solve, entries = self._passing_factors.solve, self._entries
            # The divisor is 1 but for an error of rounding, which the dividend shares.
            gains[self._passing] = solve(entries @ gains[lasting]) / solve(entries.sum(axis=1))
            values[self._passing] = solve((reward_rates - gains)[self._passing] + entries @ values[lasting])
        return gains, values

    def _chances(self, start: Floats) -> Floats:
        """Of ending up in each class."""
        if self.count == 1:
            return start.sum(keepdims=True)
        arrivals = start[self._lasting]
        if len(self._passing):
            arrivals = arrivals + self._passing_factors.solve(start[self._passing], "T") @ self._entries
        if not abs(arrivals.sum() / start.sum() - 1) < LOST:
            raise too_slow()
        return np.bincount(self._class, arrivals).astype(float)

    @cached_property
    def _entries(self) -> sparse.csr_array:
        """The rates from passing states to lasting ones."""
        return self._rates[self._passing][:, self._lasting]

    @cached_property
    def _passing_factors(self) -> Any:
        return factorised(-generator(self._rates)[self._passing][:, self._passing])

    @cached_property
    def _lasting_factors(self) -> Any:
        """As in `DirectChain`, for all classes at once: the column of each one's first state is given to its gain."""
        size = len(self._lasting)
        others = sparse.diags_array(np.isin(np.arange(size), self._firsts, invert=True).astype(float))
        gains = sparse.csr_array((np.ones(size), (np.arange(size), self._firsts[self._class])), (size, size))
        return factorised(generator(self._rates[self._lasting][:, self._lasting]) @ others - gains)

    @cached_property
    def _own_shares(self) -> Floats:
        """Each lasting state's share of the time in its class."""
        totals = np.zeros(len(self._lasting))
        totals[self._firsts] = -1.0
        shares = self._lasting_factors.solve(totals, "T").clip(0)
        return shares / np.bincount(self._class, shares)[self._class]


def reached(rates: sparse.sparray, sources: Flags) -> Flags:
    """The states that the chain can get to from `sources`, those included."""
    size, (tails, heads) = len(sources), rates.nonzero()
    firsts = np.flatnonzero(sources)  # The search begins at an added state that leads to each.
    tails, heads = np.append(tails, np.full(len(firsts), size)), np.append(heads, firsts)
    links = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(links, size, return_predecessors=False)] = True
    return found[:size]


def generator(rates: sparse.csr_array) -> sparse.csr_array:
    """A state's rate to itself is taken out first, since a small rate of leaving would be lost in a sum with it."""
    leaving = rates - sparse.diags_array(rates.diagonal())
    return sparse.csr_array(leaving - sparse.diags_array(leaving.sum(axis=1)))


def factorised(matrix: sparse.sparray) -> Any:
    try:
        return splu(sparse.csc_array(matrix))
    except RuntimeError:
        raise too_slow() from None


def too_slow() -> UnsolvedError:
    return UnsolvedError(
        "this chain leaves some of its states so seldom that its value is lost in rounding: "
        "round the smallest chances of the model and of the policy to 0"
    )
