"""One level's steps, compiled: backwards for the optimal values, and forwards for where a policy goes."""

import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spectrum_baselines.core.choosing import Choose, Chooser
from spectrum_baselines.core.process import SolvedProcess
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.jit import compiled, kernel

_NOTHING = 1e-200
"""A smaller chance is dropped, since arithmetic on numbers near the smallest float is a hundred times slower."""


class Rows(NamedTuple):
    """A sparse matrix. Its indices are unsigned, which spares a check at each use."""

    firsts: Array
    columns: Array
    entries: Floats

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        rows = sparse.csr_array(matrix)
        return cls(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(float))


class _Factors(NamedTuple):
    """LU factors without their diagonals, and the orders of their rows and columns."""

    lower: Rows
    upper: Rows
    inverse_pivots: Floats
    row_order: Array
    column_order: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        """A market's afterstates lie along a line or lead one way, so their own order fills in least."""
        found = splu(sparse.csc_array(matrix), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        lower, upper = Rows.of(sparse.tril(found.L, -1)), Rows.of(sparse.triu(found.U, 1))
        return cls(lower, upper, 1 / found.U.diagonal(), found.perm_r.astype(np.uint32), found.perm_c.astype(np.uint32))


class Values(NamedTuple):
    """Optimal ones, with a row for each of some steps."""

    afterstates: Floats
    states: Floats
    choices: Floats

    def rows(self, rows: slice) -> "Values":
        return Values(*(array[rows] for array in self))


class Stepper:
    def __init__(self, part: SolvedProcess[Any], shift: float) -> None:
        """`shift` is added to every reward."""
        self._part, self._shift = part, shift

    @cached_property
    def chooser(self) -> Chooser:
        return self._part.chooser()

    @property
    def work(self) -> int:
        """About how many multiplications a step takes."""
        wait = self._part.wait_in_steps
        factors = self._backwards[1]
        return self.chooser.work + wait.triggers.nnz + len(factors.lower.entries) + len(factors.upper.entries)

    def back(self, following: Floats, into: Values) -> None:
        """Fill in `into` from its last step to its first, given the values of the states of the `following` step."""
        chooser, earnings = self.chooser, self._part.wait_in_steps.earnings.astype(float)
        induct = _induction(chooser.choose, chooser.kind)
        induct(chooser.parameters, *self._backwards, earnings, self._shift, following.copy(), *into)

    def forth(self, moves: Rows, chances: Floats, met: Floats, times: Floats) -> None:
        """Carry the `chances` of the states on through `len(met)` steps of a policy whose `moves` are transposed.

        Each step's chances go into `met`, and the time in each afterstate is added to `times`.
        """
        _carry(moves, *self._forwards, chances, met, times)

    @cached_property
    def _backwards(self) -> tuple[Rows, _Factors]:
        return Rows.of(self._part.wait_in_steps.triggers), _Factors.of(self._part.leaving)

    @cached_property
    def _forwards(self) -> tuple[Rows, _Factors]:
        return Rows.of(self._part.wait_in_steps.triggers.T), _Factors.of(self._part.leaving.T)


@kernel
def row_times(matrix: Rows, row: int, vector: Floats) -> float:
    total = 0.0
    for place in range(np.uint64(matrix.firsts[row]), np.uint64(matrix.firsts[row + 1])):
        total += matrix.entries[place] * vector[matrix.columns[place]]
    return total


@kernel
def _solve(factors: _Factors, vector: Floats, scratch: Floats) -> None:
    """Replace `vector` with the solution for it."""
    size = len(vector)
    for i in range(size):
        scratch[factors.row_order[i]] = vector[i]
    for i in range(size if len(factors.lower.entries) else 0):
        scratch[i] -= row_times(factors.lower, i, scratch)
    for i in range(size - 1, -1, -1):
        scratch[i] = (scratch[i] - row_times(factors.upper, i, scratch)) * factors.inverse_pivots[i]
    for i in range(size):
        vector[i] = scratch[factors.column_order[i]]


@functools.cache
def _induction(choose: Choose, kind: Any) -> Callable[..., None]:
    def induct(
        parameters: Any,
        triggers: Rows,
        factors: _Factors,
        earnings: Floats,
        shift: float,
        following: Floats,
        afterstates: Floats,
        states: Floats,
        choices: Floats,
    ) -> None:
        scratch = np.empty(len(earnings))
        for step in range(len(states) - 1, -1, -1):
            after, worth = afterstates[step], states[step]
            later = states[step + 1] if step + 1 < len(states) else following
            for i in range(len(after)):
                after[i] = earnings[i] + row_times(triggers, i, later)
            _solve(factors, after, scratch)
            choose(parameters, after, worth, choices[step])
            for i in range(len(worth)):
                worth[i] += shift

    return compiled(induct, choose, kind, distinct=False)


@compiled
def _carry(moves: Rows, triggers: Rows, factors: _Factors, chances: Floats, met: Floats, times: Floats) -> None:
    after, scratch = np.empty(len(times)), np.empty(len(times))
    for step in range(len(met)):
        for i in range(len(after)):
            after[i] = row_times(moves, i, chances)
        _solve(factors, after, scratch)
        for i in range(len(after)):
            after[i] = after[i] if after[i] > _NOTHING else 0.0
            times[i] += after[i]
        for i in range(len(chances)):
            met[step, i] = chances[i]
            chances[i] = row_times(triggers, i, after)
