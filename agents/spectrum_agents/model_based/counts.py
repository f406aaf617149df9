"""Where observations and actions are few: count the transitions, and run relative value iteration on them."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from scipy import sparse

from spectrum_agents.learner import Task
from spectrum_agents.model_based.options import MOST_OPTIONS, Options, Steps
from spectrum_agents.model_based.pooling import Pooling
from spectrum_envs.core.arrays import Array

_MOST_STATES = 2**22
"""Of the grid of features, each point of which has an entry in an array."""
_MOST_POOLED = 2**22
"""Of states x actions^2, since pooling holds a matrix for each state."""
_FEWEST_POOLED_STEPS = 2**19
"""With fewer, a state's own counts cannot rank its prices, and `Fitted` does better."""
_SWEEPS = 120
"""Of value iteration in a plan, which goes on from the last one's values."""
_SWEEP_STEP = 0.9
"""A step short of 1 also converges on a periodic chain."""
_LENT_VISITS, _LEAST_NOISE = 10, 1e-6
"""A state with few visits has too small a sample variance. It is lent that of this many usual ones, which is at least
this share of the mean squared reward."""
_UNTRIED_LOSS = 1e-9
"""It breaks ties in favour of what was tried."""


def countable(space: spaces.Space, sizes: tuple[int, ...]) -> bool:
    few = isinstance(space, spaces.Discrete) and space.n <= MOST_OPTIONS
    return bool(few and 0 < math.prod(sizes) <= _MOST_STATES)


def worth_counting(task: Task, options: Options) -> bool:
    """A scale of actions is counted only if it can be pooled."""
    entries = math.prod(task.feature_sizes) * options.exists.size**2
    poolable = task.steps >= _FEWEST_POOLED_STEPS and entries <= _MOST_POOLED
    return countable(task.action_space, task.feature_sizes) and (poolable or not options.ordered[0])


def state_codes(seen: Array, sizes: Array) -> Array:
    """Each observation's place on the grid of features."""
    levels = np.moveaxis(np.rint(seen * (sizes - 1)).astype(int), -1, 0)
    return np.asarray(np.ravel_multi_index(tuple(levels), tuple(sizes)))


class Table(NamedTuple):
    states: Array
    """The codes of the states that were met, in order."""
    advantages: Array
    """By state, action and output. A last row stands for all other states."""

    def look_up(self, codes: Array) -> Array:
        """The advantages by lane, output and action."""
        rows = np.searchsorted(self.states, codes) % len(self.states)
        return self.advantages[np.where(self.states[rows] == codes, rows, -1)].mT


class Counts:
    """States are numbered as they are met. A terminal step is counted as one to the next episode's start."""

    def __init__(self, steps: Steps, options: Options, sizes: Array) -> None:
        self._steps, self._read, self._sizes = steps, 0, sizes
        self._actions, self._pooled = options.exists.size, options.ordered[0]
        self._numbers = np.full(math.prod(sizes), -1)
        self._values = np.zeros((0, steps.paid.shape[2]))
        self._moves = sparse.csr_array((0, 0))
        """A row for each state and action, and a column for each next state."""
        self._paid = np.zeros((0, steps.paid.shape[2] + 1))
        """The same rows: each output's sum, and that of the squared reward."""

    def plan(self, prices: Array, done: float) -> Table:
        """`prices` weigh the outputs."""
        self._count_new_steps()
        values, (size, outputs) = self._values, self._values.shape
        visits = self._moves.sum(axis=1).reshape(size, -1)
        share = 1 / np.maximum(visits, 1).reshape(-1, 1)
        moves, paid = sparse.csr_array(self._moves.multiply(share)), self._paid * share
        tried, often = visits > 0, visits.sum(axis=1) / visits.sum()
        pooling = _pooling(moves, paid, values[:, 0], visits, often) if self._pooled else None
        for _ in range(_SWEEPS):
            q = (paid[:, :-1] + moves @ values).reshape(size, -1, outputs) - values[:, None]
            q = pooling(q) if pooling else q
            best = q[np.arange(size), np.where(tried, q @ prices, -np.inf).argmax(axis=1)]
            values += _SWEEP_STEP * (best - often @ best)
            values[often == 0] = values[often > 0].mean(axis=0)
        q -= best[:, None]
        # What was never tried, and states never met, get the action's usual advantage.
        usual = (q * visits[..., None]).sum(axis=0) / np.maximum(visits.sum(axis=0), 1)[:, None]
        usual[:, 0] -= _UNTRIED_LOSS
        known = (often > 0)[:, None] if pooling else tried
        q, states = np.where(known[..., None], q, usual), np.flatnonzero(self._numbers >= 0)
        return Table(states, np.concatenate([q[self._numbers[states]], usual[None]]))

    def _count_new_steps(self) -> None:
        steps = self._steps
        new, self._read = slice(steps.since(self._read), steps.count), steps.added
        states = self._numbered(state_codes(steps.seen[new.start : new.stop + 1], self._sizes))
        usable = steps.terminal[new] | ~steps.ended[new]
        pairs = (states[:-1] * self._actions + steps.chosen[new, :, 0])[usable]
        paid = steps.paid[new][usable].astype(float)
        self._moves += sparse.csr_array((np.ones(len(pairs)), (pairs, states[1:][usable])), self._moves.shape)
        self._paid += np.column_stack([np.bincount(pairs, one, len(self._paid)) for one in (*paid.T, paid[:, 0] ** 2)])

    def _numbered(self, codes: Array) -> Array:
        """The states' numbers, once those that are new have been given theirs and their rows."""
        fresh = np.unique(codes[self._numbers[codes] < 0])
        self._numbers[fresh] = len(self._values) + np.arange(len(fresh))
        self._values = np.pad(self._values, ((0, len(fresh)), (0, 0)))
        self._paid = np.pad(self._paid, ((0, len(fresh) * self._actions), (0, 0)))
        self._moves.resize((len(self._paid), len(self._values)))
        return self._numbers[codes]


def _pooling(moves: sparse.csr_array, paid: Array, values: Array, visits: Array, often: Array) -> Pooling:
    """Fitted to the reward plus the next state's value. `moves` and `paid` are means, and `often` is by state."""
    rewards, squares, later = paid[:, 0], paid[:, -1], moves @ values
    variances = (squares - rewards**2 + moves @ values**2 - later**2).reshape(visits.shape)
    freedom = (visits - (visits > 0)).sum(axis=1)
    noise = (visits * variances.clip(0)).sum(axis=1) / np.maximum(freedom, 1)
    usual = often @ noise + _LEAST_NOISE * (squares.mean() or 1.0)
    noise += _LENT_VISITS * usual / np.maximum(visits.sum(axis=1), 1)
    return Pooling((rewards + later).reshape(visits.shape), visits, noise)
