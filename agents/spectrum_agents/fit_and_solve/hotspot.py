"""HotSpot: the rates of arrivals, departures and primary users, by the counts of their events."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from spectrum_agents.fit_and_solve.fit import Belief, Fit, Step, rounded
from spectrum_agents.learner import Task
from spectrum_baselines.hotspot.model import Model
from spectrum_baselines.hotspot.optimal import UnmetLimitsError
from spectrum_baselines.hotspot.suite import HotSpotSuite
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.hotspot.dynamics import ADMIT
from spectrum_envs.hotspot.market import HotSpot

_ROUNDS = 100
_LEAST_ERRORS, _ERRORS, _TIGHTENINGS = 3.0, 3.5, 2
"""A plan should keep each limit by the first number of standard errors. If not, limits are tightened by the second,
which leaves room for the tighter plan to be more sensitive, and at most so many times."""
_GROWTH_UNDER_LIMITS = 64
"""Each plan then takes several linear programs."""
_LIMITS = ("max_blocking", "max_dropping")


class HotSpotFit(Fit[HotSpot]):
    """A *pattern* is the number of idle channels in each group of alike ones. It sets how long a step lasts."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._shape, classes = tuple(self._sizes + 1), self.blank.classes
        Model(self.blank)  # This refuses a site that is too large to solve.
        if self.blank.layout.constraints:
            self.growth = _GROWTH_UNDER_LIMITS
        self._steps = np.zeros(math.prod(self._shape))
        self._stayers = np.zeros((len(self._steps), classes))
        """By pattern, the steps that began in it, and the users of each class who outlasted them."""
        self._events = np.zeros(2 * (classes + len(self._shape)))
        """Arrivals and departures by class, and then takings and releases by group. Rates are in the same order."""

    @property
    def _sizes(self) -> Array:
        """Those of the groups, which the features show. Where cells differ in them, the channels are split evenly."""
        sizes = np.array([size - 1 for name, size in self.feature_sizes.items() if name.startswith("idle_")])
        if sizes.min() < 1:
            return np.array([len(part) for part in np.array_split(range(self.known["channels"]), len(sizes))])
        return sizes

    def guesses(self) -> dict[str, Any]:
        return self._arguments(np.ones(2 * (len(self.known["bandwidths"]) + len(self._sizes))))

    def probes(self, observations: Observations, masks: Flags | None, usual: Array, rng: np.random.Generator) -> Array:
        """Only the lengths of stays need exploring: admit whoever fits."""
        assert masks is not None
        return np.where(masks[:, ADMIT], ADMIT, usual)

    def count(self, step: Step) -> None:
        classes, tops = self.blank.classes, np.array(self.blank.layout.levels) - 1
        before, after = (np.rint(seen * tops).astype(int) for seen in (step.observations, step.following))
        patterns = np.ravel_multi_index(tuple(before[:, classes:-1].T), self._shape)
        added = [step.info[f"admitted_{k}"] - step.info[f"dropped_{k}"] for k in range(1, classes + 1)]
        departures = (before[:, :classes] + np.column_stack(added) - after[:, :classes]).sum(axis=0).clip(0)
        arrivals, changes = np.bincount(after[:, -1], minlength=classes + 1), (after - before)[:, classes:-1]
        self._events += np.concatenate(
            [arrivals[:-1], departures, (changes < 0).sum(axis=0), (changes > 0).sum(axis=0)]
        )
        np.add.at(self._steps, patterns, 1)
        np.add.at(self._stayers, patterns, after[:, :classes])

    def estimate(self) -> Belief:
        return self.belief(self._arguments(self._rates()))

    def solve(self, belief: Belief) -> tuple[Belief, TablePolicy]:
        """Under limits, it plans for tighter ones, by as much of their margins as the estimates leave room for."""
        suite, margins, limits = HotSpotSuite(belief.market()), np.zeros(2 * self.blank.classes), {}
        try:
            policy = suite.model.optimal
        except UnmetLimitsError:
            table = suite.agent("trunk-reservation")  # It exceeds them by as little as it can.
            assert isinstance(table, TablePolicy)
            return belief, table
        allowed = np.concatenate([self.blank.per_class(name) for name in _LIMITS])
        for _ in range(_TIGHTENINGS if self.blank.layout.constraints else 0):
            use = np.append(*suite.model.outcome(policy)[1:])
            errors = self._standard_errors(use, policy)
            if (use + _LEAST_ERRORS * errors <= allowed)[allowed < 1].all():
                break
            margins = np.maximum(margins, _ERRORS * errors)
            for share in (1, 0.5, 0.25):
                tighter = self._limits_less(share * margins)
                with suppress(UnmetLimitsError):
                    policy, limits = HotSpotSuite(belief.market(**tighter)).model.optimal, tighter
                    break
        return belief.replace(options=limits), suite.table(policy)

    def _rates(self) -> Floats:
        """By expectation-maximisation, since the time that a step took is not seen. One event of each kind is added."""
        classes, sizes = self.blank.classes, self._sizes
        idle = np.indices(self._shape).reshape(len(sizes), -1).T
        ready = np.hstack([np.ones((len(idle), classes)), np.zeros((len(idle), classes)), idle, sizes - idle])
        rates, total_time = np.ones(len(self._events)), self._steps.sum() / self.rate
        for _ in range(_ROUNDS):
            lengths = 1 / (ready @ rates)
            lengths *= total_time / max(self._steps @ lengths, 1e-300)
            exposures = (self._steps * lengths) @ ready
            exposures[classes : 2 * classes] = lengths @ self._stayers
            rates = (self._events + 1) / (exposures + len(rates) / self.rate)
        return rates

    def _arguments(self, rates: Floats) -> dict[str, Any]:
        """The arrival rates are those at the site's own prices, which cannot show what other prices would bring."""
        classes, sizes = len(self.known["bandwidths"]), self._sizes
        arrivals, service, takes, releases = np.split(rates, np.cumsum([classes, classes, len(sizes)]))
        idle, busy = rounded(1 / takes), rounded(1 / releases)
        if len(set(zip(idle, busy, strict=True))) < len(sizes):  # Groups with the same means would merge.
            idle = [mean * (1 + 1e-9 * group) for group, mean in enumerate(idle)]
        idle, busy = (np.repeat(means, sizes).tolist() if len(sizes) > 1 else means[0] for means in (idle, busy))
        by_class = {"max_arrival_rates": rounded(arrivals), "price_sensitivity": 0, "service_rates": rounded(service)}
        return by_class | {"mean_idle": idle, "mean_busy": busy}

    def _standard_errors(self, use: Floats, policy: Floats) -> Floats:
        """Of the policy's `use` of each limit, by the delta method: each rate is moved by its own error in turn."""
        moved = self._rates() * (1 + np.diag((self._events + 1) ** -0.5))
        outcomes = [Model(self.belief(self._arguments(one)).market()).outcome(policy) for one in moved]
        return np.asarray(np.linalg.norm([np.append(*outcome[1:]) - use for outcome in outcomes], axis=0))

    def _limits_less(self, margins: Floats) -> dict[str, Any]:
        tighter = {}
        for name, own in zip(_LIMITS, np.split(margins, 2), strict=True):
            limits = self.blank.per_class(name)
            if limits.min() < 1:
                tighter[name] = rounded(np.where(limits < 1, np.maximum(limits - own, limits / 4), 1.0))
        return tighter
