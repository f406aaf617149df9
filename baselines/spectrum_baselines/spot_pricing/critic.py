"""Spot pricing as a `Process`, and what the other markets with such a cell share of it."""

import numpy as np
from scipy import sparse

from spectrum_baselines.core.choosing import Chooser
from spectrum_baselines.core.critic import Features, counted
from spectrum_baselines.core.process import REWARD, Effects, SolvedProcess, Table, Tally, Wait
from spectrum_baselines.spot_pricing.optimal import optimal_prices
from spectrum_baselines.spot_pricing.pricing import price_chooser
from spectrum_baselines.spot_pricing.profit import flows, occupancy
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.spot_pricing.cell import primary_occupancy
from spectrum_envs.spot_pricing.market import SpotPricing


def primary_traffic(busy: Array, channels: int, primary_rate: float, stride: int = 1) -> sparse.csr_array:
    """The rates at which a cell changes between secondary callers.

    `busy` has its busy channels in each afterstate, and one more call leads `stride` afterstates on.
    """
    size = len(busy)
    rates = np.array([busy, primary_rate * (busy < channels)], float).T
    sources, arrives = np.nonzero(rates)
    targets = sources + np.where(arrives, stride, -stride)
    firsts = np.searchsorted(sources, np.arange(size + 1))
    return sparse.csr_array((rates[sources, arrives], targets, firsts), (size, size))


def callers(size: int, clock: float) -> sparse.csr_array:
    """The rates at which each of `size` afterstates becomes the state of the same number."""
    return sparse.csr_array((np.full(size, clock), np.arange(size), np.arange(size + 1)), (size, size))


def price_text(price: float) -> str:
    return f"price {price:.4g}" if price < np.inf else "refuse"


def price_levels(prices: Floats, top_price: float, full: Flags) -> dict[str, Floats]:
    return {f"price ({top_price:.3g} refuses)": np.where(full, np.nan, np.minimum(prices, top_price))}


def _outcomes(states: Array, tally: Tally) -> tuple[Array, Floats]:
    return states[:, None] + [0, 1], np.column_stack([1 - tally["admitted"], tally["admitted"]])


class SpotProcess(SolvedProcess[SpotPricing]):
    """States and afterstates are the busy channels. A choice is a price, which is infinite to refuse.

    A stationary policy's long run is the same for all call lengths, so its regrets add up for all of them.
    """

    step_name = "callers"
    outcome_keys = ("admitted",)
    can_choose = True

    def __init__(self, market: SpotPricing) -> None:
        super().__init__(market)
        self.markov = market.holding.kind == "exponential"

    def tally(self, states: Array, choices: Floats) -> Tally:
        rates, revenue_rates = flows(self.market, choices[:, 0])
        room = (states < self.market.channels) / self.market.layout.rate
        revenues = revenue_rates * room
        return {REWARD: revenues, "revenue": revenues, "admitted": rates * room}

    def effects(self, states: Array, choices: Floats) -> Effects:
        tally = self.tally(states, choices)
        return Effects.of(tally[REWARD], *_outcomes(states, tally), self.market.channels + 1)

    def outcomes(self, states: Array, choices: Floats) -> tuple[Array, Floats]:
        return _outcomes(states, self.tally(states, choices))

    def chooser(self, worth: float = 1.0, multipliers: Floats | None = None) -> Chooser:
        return price_chooser(self.market)

    def waiting(self) -> Wait:
        market, busy = self.market, np.arange(self.market.channels + 1)
        blocked = market.primary_rate * (busy == market.channels)
        return Wait(
            primary_traffic(busy, market.channels, market.primary_rate),
            callers(len(busy), market.layout.rate),
            -market.penalty * (blocked - self.start() @ blocked),
            {"blocked_primaries": blocked},
        )

    def table_occupation(self, table: Table, tally: Tally) -> tuple[Floats, Floats]:
        clock = self.market.layout.rate
        shares = occupancy(self.market.primary_rate + clock * tally["admitted"][:-1])
        return shares, clock * shares

    def start(self) -> Floats:
        return primary_occupancy(self.market.primary_rate, self.market.channels)

    def best_choices(self) -> Floats:
        return np.append(optimal_prices(self.market), np.inf)[:, None]

    def chosen(self, states: Array, actions: Floats) -> Floats:
        return self.market.prices_of(actions)

    def actions_for(self, observations: Observations, choices: Floats) -> Array:
        return self.market.actions_for(choices)

    def state_text(self, features: Features) -> str:
        return f"{counted(features['busy'], 'channel')} busy"

    def choice_text(self, choice: Floats) -> str:
        return price_text(choice[0])

    def axes(self, features: Features) -> dict[str, Array]:
        return {"busy channels": features["busy"]}

    def levels(self, features: Features, choices: Floats) -> dict[str, Floats]:
        return price_levels(choices[:, 0], self.market.top_price, features["busy"] == self.market.channels)
