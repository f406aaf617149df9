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
_NEARLY_ALL = 0.999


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
        self._full = market.actions == "full"
        self._places = {name: place for place, name in enumerate(self.feature_sizes)}
        self._idle_after = _Ratio((2, market.sensing_channels))
        """How often each channel was idle after a busy slot, and after an idle one, where the features show it."""
        self._carried = _Ratio((market.sensing_channels,))
        """How often each channel carried packets when it was sensed alone."""
        self._gain_units = _Ratio((2,))
        """A gain over what its feature shows, in the sensing band and in the leasing band."""
        self._mean_squares = _Ratio((market.queues,))
        """Of each queue's gains as their features show them."""
        self._top_lease, self._lease_prices, self._user_rates = _Ratio(), _Law(), _Law()
        self._orders = np.zeros((3, 3))
        """The sums of the products of 1, the users expected and the packets ordered."""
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
        weights = {name: 1.0 for name in choice if name.startswith("weight")}
        owners = {name: 0 for name in choice if name.startswith("queue_of")}
        return market.units.action(**choice | taken | weights | owners | {"technology": self._technology})

    def count(self, step: Step) -> None:
        market, queues = self.blank, self.blank.queues
        choice, seen = market.units.choice(step.actions), step.observations.astype(float)
        backlogs = market.units.scales["backlog_0"].amounts(self._block(seen, "backlog_0", queues))
        self._lease_prices.add(self._block(seen, "lease_price", 1))
        self._count_orders(step, choice, backlogs.max(axis=1))
        self._count_lone_channels(step, choice, backlogs.min(axis=1))
        if self._full:
            gains = _GAIN.amounts(self._block(seen, "gain_0_0", queues * market.channels))
            self._mean_squares.add((gains**2).reshape(len(seen), queues, -1).mean(axis=2).sum(axis=0), len(seen))
        if market.markov:
            was, now = (self._block(one, "was_idle_0", market.sensing_channels) for one in (seen, step.following))
            after = np.array([1 - was, was])
            self._idle_after.add((after * now).sum(axis=1), after.sum(axis=1))

    def _count_orders(self, step: Step, choice: dict[str, Any], backlogs: Floats) -> None:
        """Only where the buffers had room for all of them."""
        market = self.blank
        user_rates = self._block(step.observations, "user_rate_0", market.queues).astype(float)
        prices = np.column_stack([choice[f"price_{queue}"] for queue in range(market.queues)])
        users = (user_rates * (1 - prices / market.top_price).clip(0) ** 2).sum(axis=1)
        terms = np.column_stack([np.ones(len(users)), users, step.info["admitted"]])[backlogs < market.buffer / 2]
        self._orders += terms.T @ terms
        self._user_rates.add(user_rates)

    def _count_lone_channels(self, step: Step, choice: dict[str, Any], backlogs: Floats) -> None:
        """With all the power, a channel of gain g carries log2(1 + g x power) packets, if so many are waiting."""
        market, delivered = self.blank, step.info["delivered"]
        alone, channels, features = self._lone_channels(step.observations.astype(float), choice)
        alone &= (step.info["invalid_action"] == 0) & (backlogs > 0) & (features > 0)
        leased = alone & (channels >= market.sensing_channels)
        self._top_lease.add(
            step.info["cost"] @ leased, step.observations[leased, self._places["lease_price"]].sum(dtype=float)
        )
        tried = alone & ~leased & (choice["technology"] == self._technology)
        tries = np.bincount(channels[tried], minlength=market.sensing_channels)
        self._carried.add(np.bincount(channels[tried & (delivered > 0)], minlength=len(tries)), tries)
        filled = alone & (delivered > 0) & (delivered < _NEARLY_ALL * backlogs)
        gains, shown = (2 ** delivered[filled] - 1) / market.max_power, _GAIN.amounts(features[filled])
        self._gain_units.add(np.bincount(leased[filled], gains, 2), np.bincount(leased[filled], shown, 2))

    def _lone_channels(self, seen: Floats, choice: dict[str, Any]) -> tuple[Flags, Array, Floats]:
        """For each lane: whether it took just one channel, which that was, and the feature that shows its gain."""
        market, lanes = self.blank, np.arange(len(seen))
        if self._full:
            taken = np.column_stack([choice[f"take_{i}"] for i in range(market.channels)])
            channels, alone = taken.argmax(axis=1), taken.sum(axis=1) == 1
            owners = np.column_stack([choice.get(f"queue_of_{i}", 0 * lanes) for i in range(market.channels)])
            places = self._places["gain_0_0"] + owners[lanes, channels] * market.channels + channels
        else:
            senses, alone = choice["sensed"] > 0, choice["sensed"] + choice["leased"] == 1
            channels = np.where(senses, 0, market.sensing_channels)
            places = np.where(senses, self._places["sensing_merit_0"], self._places["leasing_merit_0"])
        for weight in (choice[name] for name in choice if name.startswith("weight")):
            alone &= weight > _NEARLY_ALL  # With equal weights, a compact face gives it to the queue of the best gain.
        return alone, channels, seen[lanes, places]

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
