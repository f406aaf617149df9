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


class Entries(NamedTuple):
    """A sparse matrix. Its rows are short, so one loop over all entries is far faster than a loop for each row."""

    rows: Array
    columns: Array
    """Both unsigned, which spares a check at each use."""
    numbers: Floats

    @classmethod
    def of(cls, matrix: sparse.sparray, by_row: bool = False) -> Self:
        """Unless they must stand `by_row`, the rows take turns, so that no sum waits for the one before."""
        rows = sparse.csr_array(matrix)
        listed = rows.tocoo()
        turns = np.arange(listed.nnz) - rows.indptr[listed.row]
        order = np.argsort(listed.row if by_row else turns, kind="stable")
        return cls(listed.row[order].astype(np.uint32), listed.col[order].astype(np.uint32), listed.data[order] * 1.0)


class _Factors(NamedTuple):
    """LU factors without their diagonals, and the orders of their rows and columns."""

    lower: Entries
    upper: Entries
    """Each of its rows is divided by its pivot."""
    inverse_pivots: Floats
    row_order: Array
    column_order: Array

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        """A market's afterstates lie along a line or lead one way, so their own order fills in least."""
        found = splu(sparse.csc_array(matrix), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        inverses = 1 / found.U.diagonal()
        lower = Entries.of(sparse.tril(found.L, -1), by_row=True)
        upper = Entries.of(sparse.diags_array(inverses) @ sparse.triu(found.U, 1), by_row=True)
        return cls(lower, upper, inverses, found.perm_r.astype(np.uint32), found.perm_c.astype(np.uint32))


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
        return self.chooser.work + wait.triggers.nnz + len(factors.lower.rows) + len(factors.upper.rows)

    def back(self, following: Floats, into: Values) -> None:
        """Fill in `into` from its last step to its first, given the values of the states of the `following` step."""
        chooser, earnings = self.chooser, self._part.wait_in_steps.earnings.astype(float)
        induct = _induction(chooser.choose, chooser.kind)
        induct(chooser.parameters, *self._backwards, earnings, self._shift, following.copy(), *into)

    def forth(self, moves: Entries, chances: Floats, met: Floats, times: Floats) -> None:
        """Carry the `chances` of the states on through `len(met)` steps of a policy whose `moves` are transposed.

        Each step's chances go into `met`, and the time in each afterstate is added to `times`.
        """
        _carry(moves, *self._forwards, chances, met, times)

    @cached_property
    def _backwards(self) -> tuple[Entries, _Factors]:
        return Entries.of(self._part.wait_in_steps.triggers), _Factors.of(self._part.leaving)

    @cached_property
    def _forwards(self) -> tuple[Entries, _Factors]:
        return Entries.of(self._part.wait_in_steps.triggers.T), _Factors.of(self._part.leaving.T)


@kernel
def add_product(matrix: Entries, vector: Floats, totals: Floats) -> None:
    rows, columns, numbers = matrix
    for i in range(len(numbers)):
        totals[rows[i]] += numbers[i] * vector[columns[i]]


@kernel
def _solve(factors: _Factors, vector: Floats, scratch: Floats) -> None:
    """Replace `vector` with the solution for it."""
    for i in range(len(vector)):
        scratch[factors.row_order[i]] = vector[i]
    rows, columns, numbers = factors.lower
    for i in range(len(numbers)):
        scratch[rows[i]] -= numbers[i] * scratch[columns[i]]
    for i in range(len(vector)):
        scratch[i] *= factors.inverse_pivots[i]
    rows, columns, numbers = factors.upper
    for i in range(len(numbers) - 1, -1, -1):
        scratch[rows[i]] -= numbers[i] * scratch[columns[i]]
    for i in range(len(vector)):
        vector[i] = scratch[factors.column_order[i]]


@functools.cache
def _induction(choose: Choose, kind: Any) -> Callable[..., None]:
    def induct(
        parameters: Any,
        triggers: Entries,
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
                after[i] = earnings[i]
            add_product(triggers, later, after)
            _solve(factors, after, scratch)
            choose(parameters, after, worth, choices[step])
            for i in range(len(worth)):
                worth[i] += shift

    return compiled(induct, choose, kind, distinct=False)


@compiled
def _carry(moves: Entries, triggers: Entries, factors: _Factors, chances: Floats, met: Floats, times: Floats) -> None:
    after, scratch = np.empty(len(times)), np.empty(len(times))
    for step in range(len(met)):
        after[:] = 0.0
        add_product(moves, chances, after)
        _solve(factors, after, scratch)
        for i in range(len(after)):
            after[i] = after[i] if after[i] > _NOTHING else 0.0
            times[i] += after[i]
        for i in range(len(chances)):
            met[step, i], chances[i] = chances[i], 0.0
        add_product(triggers, after, chances)
