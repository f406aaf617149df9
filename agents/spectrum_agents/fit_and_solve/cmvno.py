"""The cognitive operator: a channel that is used alone shows whether it was idle, and what its gain is worth."""

from typing import Any

import numpy as np

from spectrum_agents.fit_and_solve.cmvno_plan import controller, tuned
from spectrum_agents.fit_and_solve.fit import Belief, Fit, Step, rounded
from spectrum_agents.learner import Task
from spectrum_envs import Agent
from spectrum_envs.cmvno.market import CMVNO, MAX_USER_RATE
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.scales import Squashed

_POOLED = 10
"""What all channels have shown counts as so many slots of each one's own."""
_BINS, _OUTCOMES = 1024, 24
_GAIN = Squashed(1.0)
_BANDS = ("sensing", "leasing")


class _Ratio:
    """A total over another, or else a default."""

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        self.top, self.bottom = np.zeros(shape), np.zeros(shape)

    def add(self, top: Any, bottom: Any) -> None:
        self.top += top
        self.bottom += bottom

    def value(self, default: float) -> Any:
        return np.divide(self.top, self.bottom, out=np.full(self.top.shape, default), where=self.top > 0)[()]

    def chances(self) -> Floats:
        """Along the last axis, each drawn towards that of all."""
        pooled = (self.top.sum(axis=-1, keepdims=True) + 1) / (self.bottom.sum(axis=-1, keepdims=True) + 2)
        return np.asarray((self.top + _POOLED * pooled) / (self.bottom + _POOLED))


class _Law:
    """The values that a feature has taken."""

    def __init__(self) -> None:
        self._bins = _Ratio((_BINS + 1,))

    def add(self, shares: Array) -> None:
        bins = np.rint(shares.ravel() * _BINS).astype(int)
        self._bins.add(np.bincount(bins, shares.ravel(), _BINS + 1), np.bincount(bins, minlength=_BINS + 1))

    def outcomes(self) -> Floats:
        """Evenly spaced quantiles, as the shortest list in which each has its share."""
        running = np.cumsum(self._bins.bottom)
        places = np.searchsorted(running, (np.arange(_OUTCOMES) + 0.5) / _OUTCOMES * running[-1])
        shortest = places[:: np.gcd.reduce(np.unique(places, return_counts=True)[1])]
        return np.asarray(self._bins.value(0.0)[shortest]) if running[-1] else np.ones(1)


class CMVNOFit(Fit[CMVNO]):
    """The compact faces show channels only by their rank, so there all of a band count as its best one."""

    growth = 32

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        market = self.blank
        self._full, self._places = market.actions == "full", {name: i for i, name in enumerate(self.feature_sizes)}
        self._idle_after, self._carried = _Ratio((2, market.sensing_channels)), _Ratio((market.sensing_channels,))
        self._gain_units, self._top_lease, self._mean_squares = _Ratio((2,)), _Ratio(), _Ratio((market.queues,))
        """The first is by band: sensing, and then leasing."""
        self._lease_prices, self._user_rates, self._orders = _Law(), _Law(), np.zeros((3, 3))
        """The last has the sums of products of 1, the users expected and the packets ordered."""
        _, false_alarms, misses = market.technology_rows
        self._technology = int(np.argmin(false_alarms + misses))

    def guesses(self) -> dict[str, Any]:
        calm = max(self.known["top_price"] ** 2 / MAX_USER_RATE, 1.0) * 1.01
        return {"persistence": 0.5 if "was_idle_0" in self.feature_sizes else 0.0, "market_states": [calm]}

    def probes(self, observations: Observations, masks: Flags | None, usual: Array, rng: np.random.Generator) -> Array:
        """One channel alone, for the first queue, at the usual prices."""
        market, choice = self.blank, self.blank.units.choice(usual)
        channels = rng.integers(market.channels, size=len(usual))
        if self._full:
            taken = {f"take_{i}": channels == i for i in range(market.channels)}
        else:
            senses = (channels < market.sensing_channels) & (observations[:, self._places["open_channels"]] > 0)
            taken = {"sensed": senses, "leased": channels >= market.sensing_channels}
        fixed = {name: name.startswith("weight") for name in choice if name.startswith(("weight", "queue_of"))}
        return market.units.action(**choice | taken | fixed | {"technology": self._technology})

    def count(self, step: Step) -> None:
        market, queues, seen = self.blank, self.blank.queues, step.observations.astype(float)
        choice = market.units.choice(step.actions)
        backlogs = Squashed(market.known.backlog_unit).amounts(seen[:, :queues])
        self._lease_prices.add(seen[:, 3 * queues])
        self._user_rates.add(seen[:, 2 * queues : 3 * queues])
        shares = np.column_stack([choice[f"price_{queue}"] for queue in range(queues)]).clip(max=market.top_price)
        users = (seen[:, 2 * queues : 3 * queues] * (1 - shares / market.top_price) ** 2).sum(axis=1)
        terms = np.column_stack([np.ones(len(seen)), users, step.info["admitted"]])
        roomy = terms[backlogs.max(axis=1) < market.buffer / 2]
        self._orders += roomy.T @ roomy
        self._count_lone_channels(step, choice, backlogs.min(axis=1))
        if self._full:
            gains = _GAIN.amounts(self._block(seen, "gain_0_0", queues * market.channels))
            self._mean_squares.add((gains**2).reshape(len(seen), queues, -1).mean(axis=2).sum(axis=0), len(seen))
        if market.markov:
            was, now = (self._block(one, "was_idle_0", market.sensing_channels) for one in (seen, step.following))
            after = np.array([1 - was, was])
            self._idle_after.add((after * now).sum(axis=1), after.sum(axis=1))

    def _count_lone_channels(self, step: Step, choice: dict[str, Any], backlogs: Floats) -> None:
        """With all the power, a channel of gain g carries log2(1 + g x power) packets, if so many are waiting."""
        market, sensing, seen = self.blank, self.blank.sensing_channels, step.observations.astype(float)
        lanes, delivered = np.arange(len(seen)), step.info["delivered"]
        if self._full:
            taken = np.column_stack([choice[f"take_{i}"] for i in range(market.channels)])
            channels, alone = taken.argmax(axis=1), taken.sum(axis=1) == 1
            owners = np.array([choice.get(f"queue_of_{i}", 0 * lanes) for i in range(market.channels)])[channels, lanes]
            features = seen[lanes, self._places["gain_0_0"] + owners * market.channels + channels]
        else:
            channels, alone = np.where(choice["sensed"], 0, sensing), choice["sensed"] + choice["leased"] == 1
            features = seen[lanes, np.where(choice["sensed"], *(self._places[f"{band}_merit_0"] for band in _BANDS))]
        for queue in range(market.queues if market.queues > 1 else 0):
            alone &= choice[f"weight_{queue}"] > 0.999
        alone &= (step.info["invalid_action"] == 0) & (backlogs > 0) & (features > 0)
        leased = alone & (channels >= sensing)
        self._top_lease.add(step.info["cost"] @ leased, seen[:, 3 * market.queues] @ leased)
        tried = alone & ~leased & (choice["technology"] == self._technology)
        carried, tries = (np.bincount(channels[one], minlength=sensing) for one in (tried & (delivered > 0), tried))
        self._carried.add(carried, tries)
        whole = alone & (delivered > 0) & (delivered < 0.999 * backlogs)
        gains, shown = (2 ** delivered[whole] - 1) / market.max_power, _GAIN.amounts(features[whole])
        self._gain_units.add(np.bincount(leased[whole], gains, 2), np.bincount(leased[whole], shown, 2))

    def estimate(self) -> Belief:
        market, top_lease = self.blank, self._top_lease.value(1.0)
        sensing_unit, leasing_unit = self._gain_units.value(0.0)
        unit = float(np.clip(leasing_unit or sensing_unit or 1.0, 1e-3, 1e6))
        max_file, peak_users = self._demand()
        users = np.clip(peak_users * self._user_rates.outcomes(), 1e-3, 0.999 * MAX_USER_RATE)
        estimates = self._activity() | {
            "lease_prices": rounded(top_lease * self._lease_prices.outcomes()),
            "gain_scales": rounded(np.clip(unit * np.sqrt(self._mean_squares.value(2.0) / 2), 1e-3, 1e6)),
            "market_states": rounded(np.clip(market.top_price**2 / users, 1e-9, 1e9)),
            "max_file": max_file,
        }
        scales = {"gain_unit": unit, "top_lease": top_lease, "sensing_unit": sensing_unit or unit}
        return self.belief(estimates, scales=scales)

    def solve(self, belief: Belief) -> tuple[Belief, None]:
        return tuned(belief, self.episode_steps), None

    @classmethod
    def controller(cls, belief: Belief) -> Agent:
        return controller(belief)

    def _activity(self) -> dict[str, Any]:
        if self.blank.markov:
            after_busy, after_idle = self._idle_after.chances().clip(1e-3, 1 - 1e-3)
            persistence = np.where(after_idle == after_busy, 1e-6, after_idle - after_busy)  # 0 has other features.
            return {"idle_probability": rounded(after_busy / (1 - persistence)), "persistence": rounded(persistence)}
        noticed = max(1 - self.blank.technologies[self._technology].false_alarm, 1e-3)
        idle = (self._carried.chances() / noticed).clip(0, 1)
        return {"idle_probability": rounded(idle if self._full or not len(idle) else idle[0])}

    def _demand(self) -> tuple[int, float]:
        """The longest file, from the variance of the orders over their mean, and the most users a slot."""
        (_, users, packets), (_, users_squared, product), (_, _, packets_squared) = self._orders
        if not packets:
            return 1, 1.0
        slope = packets / users
        dispersion = (packets_squared - 2 * slope * product + slope**2 * users_squared) / packets
        max_file = int(np.clip(round((3 * dispersion - 1) / 2), 1, 10**6))
        return max_file, 2 * slope / (max_file + 1)

    def _block(self, observations: Array, first: str, size: int) -> Array:
        return observations[:, self._places[first] : self._places[first] + size]
