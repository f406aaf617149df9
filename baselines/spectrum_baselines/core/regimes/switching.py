"""Levels that switch at random. The level is then one more part of the state."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from spectrum_baselines.core.finite import MAX_PAIRS
from spectrum_baselines.core.iteration import iterate_policy
from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.markov import Chain
from spectrum_baselines.core.mixtures import Mixture, Play, best_mixture, typical_units
from spectrum_baselines.core.planning import TIE, best_policy
from spectrum_baselines.core.process import Effects, Wait
from spectrum_baselines.core.regimes.stacked import LevelWords, StackedProcess, shifts_of, start_of
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.regimes.market import Moving


class SwitchingProcess(StackedProcess):
    def waiting(self) -> Wait:
        wait = super().waiting()
        return wait._replace(triggers=sparse.csr_array(wait.triggers @ _switches(self.market, self.states)))

    @property
    def multipliers(self) -> Floats:
        return self._mixture.multipliers if self.market.layout.constraints else np.zeros(0)

    def best_choices(self) -> Floats:
        return self._best_at(1.0, self.multipliers)

    @cached_property
    def optimum(self) -> float:
        return float(self._mixture.net[0]) if self.market.layout.constraints else self.objective(self._best_effects)

    def optimal(self) -> TablePolicy:
        """A binding constraint makes it random in some states. Past `MAX_PAIRS`, a discrete face rounds its prices."""
        masks, actions = self.masks, self._actions(self.best)
        if masks is not None and self.market.layout.constraints:
            return TablePolicy(self.market, np.indices(masks.shape)[1], self._mixture.chances(masks.shape[1]))
        if masks is not None and masks.size <= MAX_PAIRS and self.parts[0].chooser().continuous:
            actions = best_policy(self, self.pairs(), self.multipliers, actions.ravel().astype(int)).actions
        return TablePolicy(self.market, actions)

    def _best_at(self, worth: float, multipliers: Floats, first: Floats | None = None) -> Floats:
        """The best choices for `worth * rewards - costs @ multipliers`, by policy iteration."""
        choosers, every = [part.chooser(worth, multipliers) for part in self.parts], np.arange(len(self.observations))

        def greedy(values: Floats) -> Floats:
            by_level = zip(choosers, values.reshape(len(choosers), -1), strict=True)
            return np.concatenate([chooser(own, self.states)[1] for chooser, own in by_level])

        def priced(choices: Floats) -> Effects:
            effects = self.effects(every, choices)
            return effects._replace(rewards=worth * effects.rewards)

        def evaluate(choices: Floats) -> Floats:
            policy = priced(choices)
            if worth:
                return self.gains_and_values(policy, multipliers)[1]
            costs = self.wait.triggers @ (policy.costs @ multipliers)  # What is earned between decisions counts for 0.
            return Chain(self.wait.rates(policy.moves), self.lattice).gains_and_values(-costs)[1]

        def improve(values: Floats, held: Floats) -> Floats:
            better = greedy(values)
            old, new = (priced(choices).worth(values, multipliers) for choices in (held, better))
            return np.where((new > old + 10 * TIE * np.abs(new).max())[:, None], better, held)

        first = greedy(np.zeros(len(self.wait.earnings))) if first is None else first
        return iterate_policy("this market's regimes", first, evaluate, improve)[0]

    @cached_property
    def _mixture(self) -> Mixture:
        every = np.arange(len(self.observations))

        def play(choices: Floats) -> Play:
            policy = self.effects(every, choices)
            times, frequencies = self.occupation(policy)
            terms, earned = np.column_stack([policy.rewards, policy.costs]), np.zeros(1 + policy.costs.shape[1])
            earned[0] = times @ self.wait.earnings
            net, gross = earned + frequencies @ terms, np.abs(earned) + frequencies @ np.abs(terms)
            return Play(self._actions(choices).ravel().astype(int), net, gross, frequencies)

        def best_at(worth: float, multipliers: Floats, guess: Array) -> Play:
            return play(self._best_at(worth, multipliers, self.chosen(every, guess[:, None].astype(float))))

        first = play(self._best_at(1.0, np.zeros(len(self.market.layout.constraints))))
        sizes = np.append(first.gross[0] or 1.0, np.ones(len(first.net) - 1))
        return best_mixture(best_at, first, partial(typical_units, sizes))

    def _actions(self, choices: Floats) -> Array:
        return self.actions_for(self.observations, choices)


class SwitchingListed(LevelWords, ListedProcess):
    """Where the levels list their transitions, so does the whole, and its solver copes with any traps and loops."""

    market: Moving

    def __init__(self, market: Moving, parts: Sequence[Any]) -> None:
        self.parts, pairs = parts, [part.pairs() for part in parts]
        count, width = parts[0].masks.shape
        transitions = sparse.block_diag([own.moves for own in pairs], format="csr") @ _switches(market, count)
        rewards = np.concatenate([own.rewards + shift for own, shift in zip(pairs, shifts_of(market), strict=True)])
        costs = np.concatenate([own.costs for own in pairs])
        shape = len(parts) * count, width
        ListedProcess.__init__(
            self,
            market,
            transitions,
            rewards.reshape(shape),
            start_of(market, parts),
            parts[0].continuing,
            costs.reshape(*shape, costs.shape[1]),
            (),
        )


def _switches(market: Moving, states: int) -> sparse.csr_array:
    """From a level's state to the same state in the level of the next step."""
    return sparse.csr_array(sparse.kron(market.course.switching, sparse.eye_array(states), format="csr"))
