"""The long run of a Markov chain that is given by its rates.

`Chain` solves it. `BirthDeath` is its closed form for a chain along a line, and `Classes` splits a chain of which
nothing is known into the part that `Chain` can take and the states that lead there.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.arrays import Array, Flags, Floats
from spectrum_envs.core.errors import TooLargeError

LOST = 1e-6
"""How much of a chain's whole chance rounding may lose."""

_ALWAYS_DIRECT = 800
_MOST_DIRECT = 20_000
_TOLERANCE = 1e-13
_RESTARTS = 4
_MAX_ITERATIONS = 2000


class Chain:
    """Both questions below are solves with one matrix: the generator, with state 0's column given to the gain."""

    def __init__(self, rates: sparse.csr_array, lattice: bool = False, classes: Array | None = None) -> None:
        """The chain has one closed class. Or else `classes` numbers each state's, and the first of each is its state 0.

        A `lattice` has many dimensions and no absorbing state. LU fills in heavily on it, so a large one is solved by
        iteration, for which each row is divided by its state's rate of leaving.
        """
        size = rates.shape[0]
        self._lattice = lattice
        self._class = np.zeros(size, int) if classes is None else classes
        self._firsts = np.zeros(1, int) if classes is None else np.unique(classes, return_index=True)[1]
        states, anchors = np.arange(size, dtype=np.int32), self._firsts[self._class]
        sources, targets = np.repeat(states, np.diff(rates.indptr)), rates.indices
        # A state's rate to itself is left out, since a small rate of leaving would be lost in a sum with it.
        moving = sources != targets
        exits = np.bincount(sources, rates.data * moving, size)
        self._scales = exits if lattice else np.ones(size)
        self._unit = self._scales.mean()

        has_value = states != anchors
        kept = moving & has_value[targets]
        rows = np.concatenate([sources[kept], states[has_value], states])
        columns = np.concatenate([targets[kept], states[has_value], anchors], dtype=np.int32)
        entries = np.concatenate([rates.data[kept], -exits[has_value], np.full(size, -self._unit)])
        entries /= self._scales[rows]
        self._matrix = sparse.csc_array((entries, (rows, columns)), (size, size))

    def shares(self) -> Floats:
        """Each state's share of the time in its class."""
        totals = np.zeros(len(self._class))
        totals[self._firsts] = -1.0
        shares = np.maximum(self._solve(totals, transposed=True) / self._scales, 0.0)
        return shares / np.bincount(self._class, shares)[self._class]

    def gains_and_values(self, reward_rates: Floats) -> tuple[Floats, Floats]:
        """From each state: the long-run reward rate, and how much more is earned in all than from state 0."""
        values = self._solve(-reward_rates / self._scales, transposed=False)
        gains = self._unit * values[self._firsts][self._class]
        values[self._firsts] = 0.0
        return gains, values

    def _solve(self, target: Floats, transposed: bool) -> Floats:
        if not target.any():
            return np.zeros(len(target))
        if not self._lattice:
            return self._factors.solve(target, "T" if transposed else "N")
        size = len(target)
        if size > _ALWAYS_DIRECT:
            solution = _iterated(self._matrix.T if transposed else self._matrix, target)
            if solution is not None:
                return solution
        if size > _MOST_DIRECT:
            raise TooLargeError(
                f"a chain of {size:,} states with rates this far apart cannot be solved: "
                f"bring the rates closer, or keep within {_MOST_DIRECT:,} states; it can still be simulated"
            )
        with suppress(UnsolvedError):
            solution = self._factors.solve(target, "T" if transposed else "N")
            if np.isfinite(solution).all():
                return solution
        raise UnsolvedError.of("this market's chain", "its solution is lost in rounding")

    @cached_property
    def _factors(self) -> Any:
        return factorised(self._matrix)


class BirthDeath(NamedTuple):
    """A chain whose only moves are between neighbours, with a rate each way for each pair. No rate down is 0."""

    ups: Floats
    downs: Floats

    def shares(self) -> Floats:
        """By logarithms, since the products of the rates overflow."""
        with np.errstate(divide="ignore"):
            logs = np.concatenate([[0.0], np.cumsum(np.log(self.ups / self.downs))])
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def drops(self, reward_rates: Floats) -> Floats:
        """Each state's value less that of the next.

        Differences of neighbouring Bellman equations form a diagonally dominant tridiagonal system, which
        stays accurate where the forward recursion for the values does not.
        """
        return solve_banded((1, 1), np.array([-self.ups, self.ups + self.downs, -self.downs]), -np.diff(reward_rates))


class Classes:
    """The closed classes of a chain: the sets of states that it never leaves. Its other states are passing."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self._rates, (sources, targets) = rates, rates.nonzero()
        links = sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), rates.shape)
        _, labels = connected_components(links, connection="strong")
        passing = np.isin(labels, labels[sources[labels[sources] != labels[targets]]])
        self._passing, self._lasting = np.flatnonzero(passing), np.flatnonzero(~passing)
        closed, self._class = np.unique(labels[self._lasting], return_inverse=True)  # That of each lasting state.
        self.count = len(closed)

    def shares(self, start: Floats) -> Floats:
        """The long-run share of time in each state, which with several classes depends on the `start`."""
        shares = np.zeros(len(start))
        shares[self._lasting] = self._own_shares * self._chances(start)[self._class]
        return shares

    def gains_and_values(self, reward_rates: Floats) -> tuple[Floats, Floats]:
        """From each state: the long-run reward rate, and how much more than that rate is earned in all."""
        gains, values, lasting = np.zeros(len(reward_rates)), np.zeros(len(reward_rates)), self._lasting
        gains[lasting], relative = self._chain.gains_and_values(reward_rates[lasting])
        values[lasting] = relative - np.bincount(self._class, self._own_shares * relative)[self._class]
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
    def _chain(self) -> Chain:
        return Chain(self._rates[self._lasting][:, self._lasting], classes=self._class)

    @cached_property
    def _own_shares(self) -> Floats:
        return self._chain.shares()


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
        return splu(matrix.tocsc())
    except RuntimeError:
        raise too_slow() from None


def too_slow() -> UnsolvedError:
    return UnsolvedError(
        "this chain leaves some of its states so seldom that its value is lost in rounding: "
        "round the smallest chances of the model and of the policy to 0"
    )


def _iterated(matrix: sparse.sparray, target: Floats) -> Floats | None:
    """The solution, or None if iteration does not find it."""
    scale, guess = _dot(target, target) ** 0.5, np.full(len(target), 1 / len(target))
    for _ in range(_RESTARTS):
        guess = _bicgstab(matrix, target / scale, guess)
        error = matrix @ guess - target / scale
        if _dot(error, error) <= (100 * _TOLERANCE) ** 2:
            return scale * guess
    return None


@np.errstate(all="ignore")
def _bicgstab(matrix: sparse.sparray, target: Floats, guess: Floats) -> Floats:
    """Van der Vorst's BiCGSTAB, until it converges or breaks down.

    SciPy's takes its dot products from threaded BLAS, which made it ten times slower on a busy machine.
    """
    shadow = residual = direction = target - matrix @ guess
    overlap = _dot(shadow, residual)
    for _ in range(_MAX_ITERATIONS):
        image = matrix @ direction
        stride = overlap / _dot(shadow, image)
        halfway = residual - stride * image
        turn = matrix @ halfway
        weight = _dot(turn, halfway) / _dot(turn, turn)
        if not np.isfinite(stride * weight):
            break
        guess, residual = guess + stride * direction + weight * halfway, halfway - weight * turn
        if _dot(residual, residual) <= _TOLERANCE**2:
            break
        previous, overlap = overlap, _dot(shadow, residual)
        direction = residual + (overlap / previous) * (stride / weight) * (direction - weight * image)
    return guess


def _dot(first: Floats, second: Floats) -> float:
    return np.einsum("i,i", first, second)
