"""HotSpot as a `Process`, in continuous time.

Departures and releases leave no choice, and lead from state to state. Arrivals and lost channels lead to a
*point*, where one *option*, a feasible action, is chosen and leads on to a state. A policy is each option's chance
at its point. To the `Process`, the points are states, the states are afterstates, and a choice is an option.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spectrum_baselines.core.iteration import best_options, iterate_policy
from spectrum_baselines.core.markov import Chain
from spectrum_baselines.core.process import REWARD, Effects, Process, Tally, Wait
from spectrum_envs.core.arrays import Array, Flags, Floats
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.hotspot.dynamics import ADMIT, FIRST_EVICTION, PASS
from spectrum_envs.hotspot.market import HotSpot
from spectrum_envs.hotspot.states import excess, list_points, list_states

_TIE = 1e-10


class Outcome(NamedTuple):
    profit: float
    """Per unit time, after the lease."""
    blocking: Floats
    """Per class, the share of arrivals that are refused."""
    dropping: Floats
    """Per class, the share of admitted users who are evicted."""

    def excess(self, market: HotSpot) -> float:
        """By how much, in all, the market's limits are exceeded."""
        over = [self.blocking - market.per_class("max_blocking"), self.dropping - market.per_class("max_dropping")]
        return float(np.maximum(over, 0.0).sum())


class Model(Process[HotSpot]):
    lattice = True

    def __init__(self, market: HotSpot) -> None:
        if reason := excess(market):
            raise TooLargeError(
                f"this HotSpot is too large to solve, with {reason}: "
                "use fewer channels or classes, or alike channels; it can still be simulated"
            )
        super().__init__(market)
        self.states, self.points = list_states(market), list_points(market)
        self._codes = self._code(self.states)
        self._change_codes = self._code(self.points.counts[len(self.states) * market.classes :])
        self.passive, self.triggers = self._passive(), self._triggers()
        self.exit_rates = self.passive.sum(axis=1) + self.triggers.sum(axis=1)
        self.fees = self.states[:, : market.classes] @ market.fees
        # The order of each class's admission rate, which in overload is far below its arrival rate.
        self.admission_scales = np.minimum(market.arrival_rates, market.capacity * market.per_class("service_rates"))

        # Options are sorted by point, and then by action.
        self.option_points, self.actions = np.nonzero(self.points.masks)
        self.firsts = np.searchsorted(self.option_points, np.arange(len(self.points.events)))
        arrived = self.points.events[self.option_points, None] == np.arange(market.classes)
        self.blocked = arrived & (self.actions == PASS)[:, None]
        self.admitted = arrived & (self.actions == ADMIT)[:, None]
        self.dropped = np.pad(market.evictions, ((FIRST_EVICTION, 0), (0, 0)))[self.actions]
        self.refunds = self.dropped @ market.refunds
        after = self.points.counts[self.option_points]
        after[:, : market.classes] += self.admitted - self.dropped
        self.targets = np.searchsorted(self._codes, self._code(after))

    def tally(self, states: Array, choices: Floats) -> Tally:
        options = choices[:, 0].astype(int)
        blocked, admitted = self.blocked.take(options, axis=0), self.admitted.take(options, axis=0)
        counts = {"arrived": blocked | admitted, "blocked": blocked, "admitted": admitted}
        counts["dropped"] = self.dropped.take(options, axis=0)
        info = {f"{name}_{k + 1}": column for name, part in counts.items() for k, column in enumerate(part.T)}
        return info | {REWARD: self._rewards(options)}

    def effects(self, states: Array, choices: Floats) -> Effects:
        options = choices[:, 0].astype(int)
        return Effects(self._rewards(options), self._moves(options), self.step_costs.take(options, axis=0))

    def waiting(self) -> Wait:
        """Departures lead to earlier states. A release leads to a later one, and is a step with nothing to choose."""
        moves = self.passive.tocoo()
        release, first_change = moves.col > moves.row, len(self.states) * self.market.classes
        points = first_change + np.searchsorted(self._change_codes, self._codes[moves.col[release]])
        releases = sparse.csr_array((moves.data[release], (moves.row[release], points)), self.triggers.shape)
        departures = self.passive.copy()
        departures.data[release] = 0.0
        departures.eliminate_zeros()
        return Wait(departures, self.triggers + releases, self.fees)

    def start(self) -> Floats:
        from scipy.stats import binom  # Slow to import, and no solver needs it.

        sizes, take, release = self.market.groups
        users, idle = np.split(self.states, [self.market.classes], axis=1)
        empty = binom.pmf(idle, sizes, release / (take + release)).prod(axis=1) * ~users.any(axis=1)
        return empty @ self.wait_in_steps.triggers

    def chosen(self, states: Array, actions: Floats) -> Floats:
        """An infeasible action refuses, or keeps the most users of the earliest classes, as in the env."""
        places = states * self.points.masks.shape[1] + actions[:, 0].astype(int)
        found = np.searchsorted(self._option_places, places)
        return np.where(self.points.masks.take(places), found, self._fallbacks[states])[:, None].astype(float)

    def reach(self) -> Array:
        """Any of the users may leave first."""
        return (self.states[:, : self.market.classes] + 1).prod(axis=1) * np.diff(self.wait.triggers.indptr)

    def metrics(self, totals: Mapping[str, float]) -> dict[str, float]:
        """A policy that admits only in states it never reaches leaves rounding error in `totals`, not users."""
        users = dict(totals)
        for number, scale in enumerate(self.admission_scales, 1):
            if users[f"admitted_{number}"] <= 1e-8 * scale:
                users[f"admitted_{number}"], users[f"arrived_{number}"] = 0.0, users[f"blocked_{number}"]
        return {name: min(share, 1.0) for name, share in super().metrics(users).items()}

    @cached_property
    def limited(self) -> Flags:
        """Whether there is a limit on each class's blocking, and then on its dropping."""
        return np.append(self.market.per_class("max_blocking"), self.market.per_class("max_dropping")) < 1

    @cached_property
    def step_costs(self) -> Floats:
        """A column for each limit and a row for each option. A limit holds when flows @ its column <= 0."""
        if not self.limited.any():
            return np.zeros((len(self.actions), 0))
        blocking, dropping = self.market.per_class("max_blocking"), self.market.per_class("max_dropping")
        costs = [self.blocked - blocking * (self.blocked | self.admitted), self.dropped - dropping * self.admitted]
        return np.ascontiguousarray(np.hstack(costs)[:, self.limited])

    def playing(self, policy: Floats) -> Effects:
        """What the policy does at each point."""
        options = np.flatnonzero(policy)
        points = self.option_points[options]
        return self.effects(points, options[:, None].astype(float)).mixed(points, policy[options], len(self.firsts))

    def flows(self, policy: Floats) -> tuple[Floats, Floats]:
        """The share of time in each state, and the rate at which each option that has a trigger is taken."""
        shares = self.occupation(self.playing(policy))[0]
        return shares, policy * (shares @ self.triggers)[self.option_points]

    def outcome(self, policy: Floats) -> Outcome:
        options, (times, frequencies) = np.flatnonzero(policy), self.occupation(self.playing(policy))
        points = self.option_points[options]
        flows = frequencies[points] * policy[options]
        profit, metrics = self.totalled(self.tally(points, options[:, None].astype(float)), times, flows)
        return Outcome(profit, *np.reshape(list(metrics.values()), (2, -1)))

    def best_policy(self, fees: Floats, charges: Floats, start: Floats | None = None) -> Floats:
        """The best policy, at every point, when each state earns at a rate `fees` and each option costs `charges`."""

        def evaluate(options: Array) -> Floats:
            chain = Chain(self.wait.rates(self._moves(options)), self.lattice)
            return chain.gains_and_values(fees - self.wait.triggers @ charges[options])[1]

        def improve(values: Floats, options: Array) -> Array:
            scores = values[self.targets] - charges
            return best_options(scores, self.firsts, options, _TIE * np.abs(scores).max())

        first = best_options(-charges if start is None else start, self.firsts)
        return self._taking(iterate_policy("this HotSpot", first, evaluate, improve)[0])

    @cached_property
    def _option_places(self) -> Array:
        return np.flatnonzero(self.points.masks)

    @cached_property
    def _fallbacks(self) -> Array:
        ranks = np.append([PASS, ADMIT], FIRST_EVICTION + np.argsort(np.lexsort(self.market.evictions.T[::-1])))
        return best_options(-ranks[self.actions] * 1.0, self.firsts)

    def totals(self, values: Floats) -> Floats:
        """Per point, the sum over its options."""
        return np.add.reduceat(values, self.firsts)

    def greedy(self, scores: Floats) -> Floats:
        """The policy that takes the first option of highest score at each point."""
        return self._taking(best_options(scores, self.firsts))

    def _taking(self, options: Array) -> Floats:
        policy = np.zeros(len(self.actions))
        policy[options] = 1.0
        return policy

    def _rewards(self, options: Array) -> Floats:
        return -self.refunds[options] - self.market.lease / self.market.clock

    def _moves(self, options: Array) -> sparse.csr_array:
        count = len(options)
        stored = np.ones(count), self.targets[options], np.arange(count + 1)
        return sparse.csr_array(stored, (count, len(self.states)))

    def _passive(self) -> sparse.csr_array:
        market, groups = self.market, self.market.groups
        users, idle = np.split(self.states, [market.classes], axis=1)
        rates = np.hstack([users * market.per_class("service_rates"), (groups.sizes - idle) * groups.release_rates])
        moves = np.diag([-1] * market.classes + [1] * len(groups.sizes))
        sources, kinds = np.nonzero(rates)
        targets = np.searchsorted(self._codes, self._code(self.states[sources] + moves[kinds]))
        return sparse.csr_array((rates[sources, kinds], (sources, targets)), (len(self.states),) * 2)

    def _triggers(self) -> sparse.csr_array:
        market, count = self.market, len(self.states)
        arrivals = sparse.hstack([rate * sparse.eye_array(count) for rate in market.arrival_rates])
        rates = self.states[:, market.classes :] * market.groups.take_rates
        sources, groups = np.nonzero(rates)
        left = self.states[sources] - np.eye(self.states.shape[1], dtype=int)[market.classes + groups]
        points = np.searchsorted(self._change_codes, self._code(left))
        takings = sparse.csr_array((rates[sources, groups], (sources, points)), (count, len(self._change_codes)))
        return sparse.hstack([arrivals, takings], format="csr")

    def _code(self, counts: Array) -> Array:
        return np.ravel_multi_index(tuple(counts.T), self.market.layout.levels[:-1])
