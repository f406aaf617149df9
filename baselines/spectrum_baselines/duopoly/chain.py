"""Both occupancies as a `Process`, whose options are one side's prices or a cartel's, and its best policy."""

from typing import NamedTuple

import numpy as np

from spectrum_baselines.core.iteration import best_options, iterate_policy
from spectrum_baselines.core.markov import Chain
from spectrum_baselines.core.process import REWARD, Effects, Process, Table, Tally, Wait
from spectrum_baselines.spot_pricing.critic import callers, primary_traffic
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.duopoly.market import Duopoly
from spectrum_envs.spot_pricing.cell import primary_occupancy


class Flows(NamedTuple):
    """Rates by both occupancies, and by option along a third axis."""

    own: Floats
    rival: Floats
    """Secondary calls into each cell."""
    revenue: Floats


class Cells(Process[Duopoly]):
    """States and afterstates are both occupancies, which all lead to two empty cells. A choice is an option."""

    def __init__(self, market: Duopoly, options: Flows, cartel: bool = False) -> None:
        """The first cell's penalties are paid, and by a `cartel` those of both."""
        super().__init__(market)
        self._shape, self._clock, self._paying = market.shape, market.clock, 2 if cartel else 1
        self._options = Flows(*(rates.reshape(-1, rates.shape[2]) for rates in options))

    def tally(self, states: Array, choices: Floats) -> Tally:
        places = states * self._options.own.shape[1] + choices[:, 0].astype(int)
        own, rival, revenue = (rates.take(places) / self._clock for rates in self._options)
        return {REWARD: revenue, "revenue": revenue, "admitted": own, "rival_admitted": rival}

    def effects(self, states: Array, choices: Floats) -> Effects:
        return self._effects_of(states, self.tally(states, choices))

    def table_occupation(self, table: Table, tally: Tally) -> tuple[Floats, Floats]:
        return self.occupation(self._effects_of(np.arange(len(table.weights)), tally))

    def _effects_of(self, states: Array, tally: Tally) -> Effects:
        own, rival = tally["admitted"], tally["rival_admitted"]
        chances = np.column_stack([np.maximum(1 - own - rival, 0), rival, own])
        return Effects.of(tally[REWARD], states[:, None] + [0, 1, self._shape[1]], chances, len(self._options.own))

    def waiting(self) -> Wait:
        cells, occupancies = self.market.cells, np.indices(self._shape).reshape(2, -1)
        traffic, blocked, penalties = [], [], []
        for cell, busy, stride in zip(cells, occupancies, (self._shape[1], 1), strict=True):
            traffic.append(primary_traffic(busy, cell.channels, cell.primary_rate, stride))
            blocked.append(cell.primary_rate * (busy == cell.channels))
            penalties.append(cell.penalty * blocked[-1] - cell.usual_penalties)
        earnings = -np.sum(penalties[: self._paying], axis=0)
        triggers = callers(len(earnings), self._clock)
        return Wait(traffic[0] + traffic[1], triggers, earnings, {"blocked_primaries": blocked[0]})

    def start(self) -> Floats:
        own, rival = (primary_occupancy(cell.primary_rate, cell.channels) for cell in self.market.cells)
        return np.outer(own, rival).ravel()

    def chosen(self, states: Array, actions: Floats) -> Floats:
        return self.market.choices_of(actions).astype(float)

    def best_from(self, start: Array) -> tuple[Array, float]:
        """The best option by both occupancies, and its profit. One of `start` stays unless another is better."""
        own, rival, revenue = self._options
        states = np.arange(len(own))
        firsts, most_revenue, most_calls = states * own.shape[1], revenue.max(), own.max()
        # Where a cell is full these lead anywhere, as no call goes to it.
        own_call, rival_call = np.minimum(states + self._shape[1], states[-1]), np.minimum(states + 1, states[-1])

        def evaluate(options: Array) -> tuple[Floats, Floats]:
            policy = self.effects(states, options[:, None])
            chain = Chain(self.wait.rates(policy.moves))
            return chain.gains_and_values(self.wait.reward_rates(policy.rewards))

        def improve(found: tuple[Floats, Floats], options: Array) -> Array:
            values = found[1]
            worth = revenue + own * (values[own_call] - values)[:, None]
            worth += rival * (values[rival_call] - values)[:, None]
            rounding = 1e-10 * most_revenue + 1e-12 * most_calls * abs(values).max()
            return best_options(worth.ravel(), firsts, firsts + options, rounding) - firsts

        options, (profits, _) = iterate_policy("the best response", start.ravel(), evaluate, improve)
        return options.reshape(self._shape), float(profits[0])
