"""The optimum of a model that is listed as arrays, whatever its traps, loops and states that are never met."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from spectrum_baselines.core import endings
from spectrum_baselines.core.markov import Classes, reached, too_slow
from spectrum_baselines.core.mixtures import LoopError, Mixture, Play, best_mixture, typical_units
from spectrum_baselines.core.planning import TIE, Solution, best_policy, greedy
from spectrum_baselines.core.process import Effects, Process
from spectrum_baselines.core.solvers import UnsolvedError
from spectrum_envs.core.arrays import Array, Flags, Floats

_SAME = 1e-7
_LONGEST_STAY = 1e9
"""In steps. A value of so many rewards hides the difference between two actions."""


class ListedSolver:
    """`pairs` has a row for each state and action of `process`, and leads straight to states."""

    def __init__(self, process: Process[Any], pairs: Effects, masks: Flags) -> None:
        self._process, self._pairs, self._masks = process, pairs, masks

    @cached_property
    def mixture(self) -> Mixture:
        """The best play from the start, within the constraints."""
        if self._pairs.costs.size:
            sizes = [np.median(np.abs(term[term != 0])) if term.any() else 1.0 for term in _terms(self._pairs).T]
            return best_mixture(
                self._best_play, self._play(self._first_actions), partial(typical_units, np.array(sizes))
            )
        return Mixture([self._play(self.solution.actions)], np.ones(1), self.multipliers)

    @property
    def multipliers(self) -> Floats:
        return self.mixture.multipliers if self._pairs.costs.size else np.zeros(0)

    @cached_property
    def solution(self) -> Solution:
        """With costs charged at `multipliers`."""
        guess = self.mixture.plays[0].actions if self._pairs.costs.size else self._first_actions
        solution = self._solve(1.0, self.multipliers, guess)
        if not self._process.continuing:
            self._refuse_free_loops(solution.values)
        return solution

    @cached_property
    def stationary(self) -> Floats | None:
        """The chances of a stationary policy that does as well as `mixture`; or else None."""
        mixture = self.mixture
        chances = mixture.chances(self._masks.shape[1])
        if len(mixture.plays) == 1:
            return chances
        policy = self._pairs.drawing(chances)
        net = self._process.frequencies(policy) @ _terms(policy)
        if (np.abs(net - mixture.net) <= _SAME * mixture.gross).all():
            return chances
        for play in mixture.plays:
            if play.loops:
                raise LoopError.at(int(play.frequencies.argmax()))
        return None

    @cached_property
    def met(self) -> Flags:
        """The states that some policy can reach from the start."""
        return reached(self._pairs.drawing(self._masks.astype(float)).moves, self._process.start() > 0)

    @cached_property
    def delay(self) -> float:
        """At least so many steps pass before the best play shows its long run, in a continuing task."""
        if self.stationary is not None:
            return self._delay(self._pairs.drawing(self.stationary))
        return max(self._delay(self._pairs.taking(play.actions)) for play in self.mixture.plays)

    def _delay(self, policy: Effects) -> float:
        """How many steps' worth of reward, or of a cost, a policy gains or loses by its start."""
        classes, start = Classes(policy.moves), self._process.start()
        terms = [term / np.abs(term).max() for term in _terms(policy).T if term.any()]
        return max((float(abs(start @ classes.gains_and_values(term)[1])) for term in terms), default=0.0)

    def _play(self, actions: Array) -> Play:
        policy = self._pairs.taking(actions)
        frequencies = self._process.frequencies(policy)
        return Play(actions, frequencies @ _terms(policy), frequencies @ np.abs(_terms(policy)), frequencies)

    def _best_play(self, worth: float, multipliers: Floats, guess: Array) -> Play:
        return self._play(self._solve(worth, multipliers, guess).actions)

    def _solve(self, worth: float, multipliers: Floats, guess: Array) -> Solution:
        process = self._process
        pairs = self._pairs if process.continuing else self._ending_pairs
        pairs = pairs._replace(rewards=worth * pairs.rewards)
        if process.continuing:
            solution = best_policy(process, pairs, multipliers, guess)
        else:
            guess = endings.made_to_end(pairs, self._masks, guess)[0]
            solution = best_policy(process, pairs, multipliers, guess, self._without_loops)
        if not np.abs(solution.values).max() <= _LONGEST_STAY * pairs.taking(solution.actions).stake(multipliers):
            raise too_slow()
        return solution

    @cached_property
    def _first_actions(self) -> Array:
        actions = greedy(self._pairs.rewards, self._masks)
        return actions if self._process.continuing else endings.made_to_end(self._ending_pairs, self._masks, actions)[0]

    @cached_property
    def _ending_pairs(self) -> Effects:
        """A state from which no episode can end is harmless if it is never met. It is then made a last state."""
        stuck = endings.made_to_end(self._pairs, self._masks, self._masks.argmax(axis=1))[1]
        if not stuck.any():
            return self._pairs
        if (stuck & self.met).any():
            raise UnsolvedError(
                f"this model has no optimum, as no policy ends the episode from state {(stuck & self.met).argmax()}: "
                "let the transitions add up to less than 1 where it ends, or pass continuing=True"
            )
        return endings.ended_at(self._pairs, np.repeat(stuck, self._masks.shape[1]))

    def _without_loops(self, better: Array, previous: Array) -> Array:
        """An improvement that stops ending the episode has found a loop that pays. One that is never met is ignored."""
        policy = self._ending_pairs.taking(better)
        stuck = endings.endless(policy.moves)
        if not stuck.any() or not (looping := stuck & self.met).any():
            return np.where(stuck, previous, better)
        shares = np.zeros(len(stuck))
        shares[looping] = Classes(sparse.csr_array(policy.moves[looping][:, looping])).shares(np.ones(looping.sum()))
        shares /= shares.sum()
        error = LoopError.at(int(shares.argmax()))
        error.loop = Play(better, shares @ _terms(policy), shares @ np.abs(_terms(policy)), shares, loops=True)
        raise error

    def _refuse_free_loops(self, values: Floats) -> None:
        """Waiting for nothing beats every way to end an episode that has a value below 0."""
        losing = values < -TIE * np.abs(values).max()
        free = (self._pairs.rewards >= 0) & (self._pairs.costs <= 0).all(axis=1)
        lingering = endings.can_linger(self._pairs, free.reshape(self._masks.shape) & self._masks & losing[:, None])
        if lingering.any() and (lingering & self.met).any():
            raise LoopError.at(int((lingering & self.met).argmax()))


def _terms(policy: Effects) -> Floats:
    return np.column_stack([policy.rewards, policy.costs])
