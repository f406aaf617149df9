"""The `Process` of a market that moves: each level's own, one after another."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spectrum_baselines.core.critic import Critic, Features
from spectrum_baselines.core.process import REWARD, Effects, SolvedProcess, Tally, Wait
from spectrum_envs.core.arrays import Array, Floats, Observations
from spectrum_envs.regimes.course import LOOP
from spectrum_envs.regimes.market import Moving

REGIME = "regime"
_LONGEST_LABEL = 24


class LevelWords(Critic[Moving]):
    """Says a state of the told market as its level says it, after the level's name."""

    parts: Sequence[SolvedProcess[Any]]

    def features(self, observations: Observations) -> Features:
        own = self.parts[0].features(observations[:, : self.market.own_features])
        return own | {REGIME: self.market.levels_in(observations)}

    def state_text(self, features: Features) -> str:
        level = features[REGIME]
        return f"{self.market.names[level]}, {self.parts[level].state_text(_own(features))}"

    def choice_text(self, choice: Floats) -> str:
        return self.parts[0].choice_text(choice)

    def axes(self, features: Features) -> dict[str, Array]:
        axes = self.parts[0].axes(_own(features))
        if len(axes) > 1:
            return axes
        named = ", ".join(f"{level} {name}" for level, name in enumerate(self.market.names))
        if self.market.course.order == LOOP:
            return axes | {"level, by rising load": features[REGIME]}
        short = len(named) <= _LONGEST_LABEL and "level 0" not in self.market.names
        return axes | {f"level: {named}" if short else "level": features[REGIME]}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        return self.parts[0].levels(_own(features), choices)


def _own(features: Features) -> Features:
    return {name: values for name, values in features.items() if name != REGIME}


class StackedProcess(LevelWords, SolvedProcess[Moving]):
    """`market` is told its level. A subclass says how the levels follow each other."""

    def __init__(self, market: Moving, parts: Sequence[SolvedProcess[Any]]) -> None:
        super().__init__(market)
        first, self.parts = parts[0], parts
        self.continuing, self.one_class, self.lattice = first.continuing, first.one_class, first.lattice
        self.step_name = first.step_name
        self.afterstates, self.states = first.wait.triggers.shape
        """Those of one level."""
        self.shifts = shifts_of(market)

    def tally(self, states: Array, choices: Floats) -> Tally:
        totals: dict[str, Floats] = {}
        for level, rows in self._by_level(states):
            for key, amounts in self.parts[level].tally(states[rows] % self.states, choices[rows]).items():
                if key not in totals:
                    totals[key] = np.zeros(len(states))
                totals[key][rows] = amounts + self.shifts[level] * (key == REWARD)
        return totals

    def effects(self, states: Array, choices: Floats) -> Effects:
        rewards, moves, costs, order = [], [], [], []
        for level, rows in self._by_level(states):
            own = self.parts[level].effects(states[rows] % self.states, choices[rows])
            stored = own.moves.data, own.moves.indices + level * self.afterstates, own.moves.indptr
            moves.append(sparse.csr_array(stored, (len(rows), len(self.parts) * self.afterstates)))
            rewards.append(own.rewards + self.shifts[level])
            costs.append(own.costs)
            order.append(rows)
        stacked = Effects(np.concatenate(rewards), sparse.vstack(moves, format="csr"), np.concatenate(costs))
        return (
            stacked if (np.diff(states // self.states) >= 0).all() else stacked.rows(np.argsort(np.concatenate(order)))
        )

    def waiting(self) -> Wait:
        """In steps, and with no change of level."""
        waits = [part.wait_in_steps for part in self.parts]
        return Wait(
            sparse.csr_array(sparse.block_diag([wait.passive for wait in waits], format="csr")),
            sparse.csr_array(sparse.block_diag([wait.triggers for wait in waits], format="csr")),
            np.concatenate([wait.earnings for wait in waits]),
            {key: np.concatenate([wait.info[key] for wait in waits]) for key in waits[0].info},
        )

    def start(self) -> Floats:
        return start_of(self.market, self.parts)

    def chosen(self, states: Array, actions: Floats) -> Floats:
        """The levels share their scales, so an action means the same in each."""
        return self.parts[0].chosen(states % self.states, actions)

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.parts[0].actions_for(observations[:, : self.market.own_features], choices)

    def states_of(self, observations: Observations) -> Array:
        own = self.parts[0].states_of(observations[:, : self.market.own_features])
        return np.asarray(self.market.levels_in(observations) * self.states + own)

    def metrics(self, totals: Mapping[str, float]) -> dict[str, float]:
        """A level's own method may allow for rounding. It serves where the metrics do not depend on the clock."""
        metrics, commonest = self.market.layout.metrics, self.parts[int(self.market.course.shares.argmax())]
        if metrics == commonest.market.layout.metrics and all(metric.per for metric in metrics):
            return commonest.metrics(totals)
        return super().metrics(totals)

    def _by_level(self, states: Array) -> Iterator[tuple[int, Array]]:
        levels = states // self.states
        order = np.argsort(levels, kind="stable")
        for level, rows in enumerate(np.split(order, np.cumsum(np.bincount(levels))[:-1])):
            if len(rows):
                yield level, rows


def start_of(market: Moving, parts: Sequence[SolvedProcess[Any]]) -> Floats:
    return np.concatenate([share * part.start() for share, part in zip(market.course.first_shares, parts, strict=True)])


def shifts_of(market: Moving) -> Floats:
    """What each level's reward gains when its own constant gives way to the one that all share."""
    return np.asarray(market.constant - market.prepared.constants)
