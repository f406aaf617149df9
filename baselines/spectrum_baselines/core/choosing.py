"""The best choice in every state, given the values of the afterstates. A trace needs it at every step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.compile.branchless import at
from spectrum_envs.core.compile.jit import compiled, kernel
from spectrum_envs.core.fields import Fields, Matrix

Choose = Callable[[Any, Floats, Floats, Floats], None]


class Chooser(NamedTuple):
    choose: Choose
    """A kernel `(parameters, values, worth, choices)` that writes each state's best action value and its choice."""
    parameters: Fields
    width: int
    """The numbers in a choice."""
    work: int
    """About how many multiplications a call takes."""
    continuous: bool = False
    """Whether the best choice changes with every change of the values."""

    @property
    def kind(self) -> Any:
        """The class that compiled code depends on."""
        return type(self.parameters)

    def __call__(self, values: Floats, states: int) -> tuple[Floats, Floats]:
        worth, choices = np.empty(states), np.empty((states, self.width))
        _callable(self.choose, self.kind)(self.parameters, np.ascontiguousarray(values), worth, choices)
        return worth, choices


class _Options(Fields):
    firsts: Floats
    """Where each state's options begin, and where the last one's end."""
    rewards: Floats
    choices: Matrix
    moves: Floats
    """Where each option's `targets` and `chances` begin, likewise."""
    targets: Floats
    chances: Floats


class _CertainOptions(Fields):
    """Each leads to one afterstate. Every state's first option comes first, then every second one, and so on."""

    states: Floats
    choices: Floats
    rewards: Floats
    targets: Floats


def among_options(states: Array, choices: Floats, rewards: Floats, moves: sparse.csr_array) -> Chooser:
    """Tries each of finitely many options. All four have a row an option, and `states` rise."""
    if choices.shape[1] == 1 and (np.diff(moves.indptr) == 1).all() and (moves.data == 1).all():
        return _among_certain(states, choices[:, 0], rewards, moves.indices)
    options = _Options(
        firsts=np.append(0, np.cumsum(np.bincount(states))),
        rewards=rewards,
        choices=choices,
        moves=moves.indptr,
        targets=moves.indices,
        chances=moves.data,
    )
    return Chooser(_try_options, options, choices.shape[1], len(states) + moves.nnz)


def _among_certain(states: Array, choices: Floats, rewards: Floats, targets: Array) -> Chooser:
    order = np.argsort(np.arange(len(states)) - np.searchsorted(states, states), kind="stable")
    options = _CertainOptions(
        states=states[order], choices=choices[order], rewards=rewards[order], targets=targets[order]
    )
    return Chooser(_try_certain_options, options, 1, len(states))


@kernel
def _try_certain_options(p: _CertainOptions, values: Floats, worth: Floats, choices: Floats) -> None:
    states, rewards, targets, offered = p.states, p.rewards, p.targets, p.choices
    for state in range(len(worth)):
        worth[state], choices[state, 0] = rewards[state] + values[at(targets[state])], offered[state]
    for option in range(len(worth), len(states)):
        own, total = at(states[option]), rewards[option] + values[at(targets[option])]
        if total > worth[own]:
            worth[own], choices[own, 0] = total, offered[option]


@kernel
def _try_options(p: _Options, values: Floats, worth: Floats, choices: Floats) -> None:
    firsts, rewards, moves, targets, chances = p.firsts, p.rewards, p.moves, p.targets, p.chances
    for state in range(len(worth)):
        best, chosen = -np.inf, at(0)
        for option in range(at(firsts[state]), at(firsts[state + 1])):
            total = rewards[option]
            for move in range(at(moves[option]), at(moves[option + at(1)])):
                total += chances[move] * values[at(targets[move])]
            best, chosen = max(best, total), at(option) if total > best else chosen
        worth[state] = best
        for i in range(choices.shape[1]):
            choices[state, i] = p.choices[chosen, i]


@functools.cache
def _callable(choose: Choose, kind: Any) -> Choose:
    def choose_once(parameters: Any, values: Floats, worth: Floats, choices: Floats) -> None:
        choose(parameters, values, worth, choices)

    return compiled(choose_once, choose, kind)
