"""A Bayes filter on which of several known models is being played: `regime-filter` and `cell-filter`.

The posterior rests on the states and the sales. The agent plays the action whose optimal value is highest under it, as
if it were to be told the model from the next step on: QMDP, of Littman, Cassandra and Kaelbling, "Learning Policies
for Partially Observable Environments". The kernels call each model a level.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spectrum_baselines.core.process import SolvedProcess
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.fields import Fields, Matrix
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.market import Market
from spectrum_envs.core.table import points_on_grid, state_index

MAX_ENTRIES = 30_000_000
"""Of its action values and its transitions, over all levels."""
_CHANGE_OF_CELL = 1e-4
_FORBIDDEN = -1e300
_RULED_OUT = 1e-9
"""A level with less chance is passed over, which saves most of the work where there are many."""


class _Sparse(Fields):
    firsts: Floats
    columns: Floats
    entries: Floats


class _Model(Fields):
    states: int
    afterstates: int
    actions: int
    grid: Floats
    points: Floats
    """The state at each place of the grid; -1 where only an ended episode can be."""
    flags: Floats
    """Where in `info` the process's `outcome_keys` are."""
    prior: Floats
    switching: Matrix
    values: Matrix
    """A row for each level and state, a column an action."""
    outcomes: _Sparse
    """A row for each level, state and action; a column for each outcome and afterstate."""
    waits: _Sparse
    """A row for each level and afterstate; a column for each next state."""


class _Belief(Fields):
    state: int
    action: int
    chances: Floats
    weighted: Floats
    """By level."""
    worth: Floats
    """By action."""


def discrete_face(market: Market) -> tuple[str, ...]:
    """The `Baseline.faces` of a filter."""
    faces = market.faces()
    return ("discrete",) if len(faces) > 1 and "discrete" in faces else ()


def entries_of(parts: Sequence[SolvedProcess[Any]]) -> int:
    """About how many numbers the agent would hold."""
    first = parts[0]
    return len(parts) * (len(first.observations) * first.market.layout.mask_size + int(first.reach().sum()))


def regime_filter(process: Any) -> KernelAgent:
    """It sees the market's own features. `process` is that of levels that switch at random, on a `Discrete` face.

    For those the posterior is exact. A shift or a trace is taken for the Markov chain that changes level as often as
    its training part does.
    """
    course = process.market.course
    return _filter(process.parts, _action_values(process), course.first_shares, course.switching)


def cell_filter(cells: Sequence[SolvedProcess[Any]]) -> KernelAgent:
    """For a fleet that hides its cell, from the models of some training cells on a `Discrete` face.

    The true cell may be none of them, so no certainty is deserved: the filter allows that now and then it changes.
    """
    prior = np.full(len(cells), 1 / len(cells))
    switching = (1 - _CHANGE_OF_CELL) * np.eye(len(cells)) + _CHANGE_OF_CELL * prior
    return _filter(cells, np.concatenate([_action_values(cell) for cell in cells]), prior, switching)


def _action_values(process: SolvedProcess[Any]) -> Floats:
    assert process.masks is not None
    values = process.pairs().worth(process.values, process.multipliers).reshape(process.masks.shape)
    return np.where(process.masks, values, _FORBIDDEN)


def _filter(parts: Sequence[SolvedProcess[Any]], values: Floats, prior: Floats, switching: Floats) -> KernelAgent:
    first, layout = parts[0], parts[0].market.layout
    model = _Model(
        states=len(first.observations),
        afterstates=len(first.wait.earnings),
        actions=layout.mask_size,
        grid=np.array(layout.grid),
        points=points_on_grid(first.observations, layout, missing=-1.0),
        flags=np.array([layout.info_keys.index(key) for key in first.outcome_keys], float),
        prior=prior,
        switching=switching,
        values=values,
        outcomes=_stacked([_outcomes(part) for part in parts]),
        waits=_stacked([part.next_states()[0] for part in parts]),
    )
    belief = _Belief.zeros(chances=len(parts), weighted=len(parts), worth=layout.mask_size)
    belief.chances[:] = prior
    return KernelAgent(Behaviour(_act, _learn), model, belief)


def _outcomes(part: SolvedProcess[Any]) -> sparse.csr_array:
    if not part.outcome_keys:
        return part.pairs().moves
    targets, chances = part.outcomes(*part.every_decision())
    size, (rows, kinds) = len(part.wait.earnings), np.nonzero(chances * (targets < len(part.wait.earnings)))
    places = rows, kinds * size + targets[rows, kinds]
    return sparse.csr_array((chances[rows, kinds], places), (len(targets), size * targets.shape[1]))


def _stacked(matrices: list[sparse.csr_array]) -> _Sparse:
    whole = sparse.csr_array(sparse.vstack(matrices, format="csr"))
    whole.sort_indices()
    return _Sparse(firsts=whole.indptr, columns=whole.indices, entries=whole.data)


@kernel
def _entry(matrix: _Sparse, row: int, column: int) -> float:
    low, end = int(matrix.firsts[row]), int(matrix.firsts[row + 1])
    high = end
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if matrix.columns[middle] < column else (low, middle)
    return matrix.entries[low] if low < end and matrix.columns[low] == column else 0.0


@kernel
def _act(q: _Model, belief: _Belief, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    state, worth, best = max(int(q.points[state_index(observation, q.grid)]), 0), belief.worth, 0
    worth[:] = 0.0
    for level in range(len(q.prior)):
        chance, values = belief.chances[level], q.values[level * q.states + state]
        for i in range(len(worth) if chance > _RULED_OUT else 0):
            worth[i] += chance * values[i]
    for i in range(len(worth)):
        best = i if worth[i] > worth[best] else best
    belief.state, belief.action, action[0] = state, best, best


@kernel
def _learn(q: _Model, belief: _Belief, observation: Observations, reward: float, info: Floats) -> None:
    """A step that no level can explain ended the episode, or began one."""
    following, outcome, total = int(q.points[state_index(observation, q.grid)]), 0, 0.0
    for i in range(len(q.flags)):
        outcome += (i + 1) * int(info[int(q.flags[i])])
    for level in range(len(q.prior)):
        row, likelihood = (level * q.states + belief.state) * q.actions + belief.action, 0.0
        first, end = int(q.outcomes.firsts[row]), int(q.outcomes.firsts[row + 1])
        for place in range(first, end if belief.chances[level] > _RULED_OUT else first):
            kind, afterstate = divmod(int(q.outcomes.columns[place]), q.afterstates)
            if kind == outcome:
                likelihood += q.outcomes.entries[place] * _entry(q.waits, level * q.afterstates + afterstate, following)
        belief.weighted[level] = belief.chances[level] * likelihood
        total += belief.weighted[level]
    chances = belief.chances
    for level in range(len(chances)):
        chances[level] = 0.0 if total > 0 else q.prior[level]
    for before in range(len(chances)):
        weight, switches = belief.weighted[before] / total if total > 0 else 0.0, q.switching[before]
        for level in range(len(chances) if weight > 0 else 0):
            chances[level] += weight * switches[level]
