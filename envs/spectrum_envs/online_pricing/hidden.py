"""What online and daily pricing share: a spot-pricing cell whose operator does not know the demand."""

from abc import abstractmethod
from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.actions import component_for
from spectrum_envs.core.arguments import NonNegative, Positive
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Bars, Cells
from spectrum_envs.online_pricing.dynamics import DYNAMICS, STREAMS, Info, Parameters, State
from spectrum_envs.online_pricing.family import Drawn, Family, HiddenDemand
from spectrum_envs.online_pricing.units import HiddenUnits
from spectrum_envs.spot_pricing.cell import Cell, primary_occupancy
from spectrum_envs.spot_pricing.demand import Linear, Shape
from spectrum_envs.spot_pricing.holding import CallLength, Holding
from spectrum_envs.spot_pricing.market import MAX_CHANNELS, MAX_EVENTS_PER_STEP, MAX_PRICE_LEVELS

MAX_CLOCK = 20 * 2**10
_USUAL_CLOCK = 20


class Forecast(NamedTuple):
    """The primary load that the operator expects, and the terms of the reward that follow from it, by period."""

    primary_rates: Floats
    rebates: Floats
    liabilities: Floats


class HiddenPricing(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = ("channels", "penalty", "max_price", "clock_rate")
    units_type: ClassVar[type] = HiddenUnits
    # Liabilities cancel over an episode only if every level has the same.
    regime_rules: ClassVar[RegimeRules] = RegimeRules(
        fixed=("demand_family",), tops=("top_price", "clock"), usual=("forecast",)
    )

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 20
    primary_rate: NonNegative = 8.0
    penalty: NonNegative = 100.0
    demand: HiddenDemand = Linear()
    holding: Holding = CallLength(kind="exponential")
    max_price: Positive | None = None
    """The highest price on offer; by default, where the demand or its family ends."""
    clock_rate: Annotated[int, Field(ge=1, le=MAX_CLOCK)] | None = None
    """Steps per unit of time; by default 20, doubled until it is above the demand."""
    actions: Literal["discrete", "continuous"] = "discrete"
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 41

    @property
    @abstractmethod
    def periods(self) -> tuple[Floats, Floats]:
        """Each period's primary rate, and the factor on its demand."""

    @model_validator(mode="after")
    def _covers_the_demand(self) -> Self:
        if self.top_price < self.demand.top_price:
            raise SpectrumError(
                f"max_price={self.top_price:g} is below {self.demand.top_price:g}, where the demand ends: "
                "raise it, or leave it out"
            )
        needed = self._slowest_clock()
        if needed > MAX_CLOCK:
            raise SpectrumError(
                f"these rates need {needed:g} steps per unit of time, and the limit is {MAX_CLOCK}: "
                "lower the demand or primary_rate"
            )
        if self.clock < needed:
            raise SpectrumError(f"clock_rate={self.clock} is too slow for these rates: use {np.ceil(needed):g} or more")
        return self

    def _slowest_clock(self) -> float:
        """Every caller needs a tick, and a step must stay short."""
        primary_rates, scales = self.periods
        most = self.demand.rates[1] if isinstance(self.demand, Drawn) else float(self.demand.rate(0.0))
        return float(max(most * scales.max(), (primary_rates.max() + self.channels) / MAX_EVENTS_PER_STEP))

    @cached_property
    def clock(self) -> int:
        """Steps per unit of time."""
        doublings = max(int(np.ceil(np.log2(self._slowest_clock() / _USUAL_CLOCK))), 0)
        return self.clock_rate or _USUAL_CLOCK * 2**doublings

    @cached_property
    def top_price(self) -> float:
        return self.max_price or self.demand.top_price

    @property
    def demand_family(self) -> Drawn | None:
        """What each episode draws its demand from, if it does."""
        return self.demand if isinstance(self.demand, Drawn) else None

    @cached_property
    def forecast(self) -> Forecast:
        rates = self.periods[0]
        blocking, liabilities = _liabilities(rates, self.channels)
        return Forecast(rates, blocking * rates * self.penalty / self.clock, self.penalty * liabilities)

    @property
    def levels(self) -> int:
        """The number of prices on the discrete face; 0 on the continuous one."""
        return self.price_levels if self.actions == "discrete" else 0

    def price_codes(self, prices: ArrayLike) -> Floats:
        """The first component of the action that admits at each price, or at the nearest on this face."""
        share = np.clip(np.asarray(prices, float) / self.top_price, 0, 1)
        if self.levels:
            return np.round(share * (self.levels - 1))
        return component_for(share, -1).astype(float)

    def prices_of(self, codes: ArrayLike) -> Floats:
        """The inverse of `price_codes`."""
        numbers = np.asarray(codes, float)
        return self.top_price * (numbers / (self.levels - 1) if self.levels else (numbers + 1) / 2)

    def _layout(self, features: dict[str, int], bins: tuple[int, ...], bands: int = 0, day: int = 0) -> Layout:
        """`features` (each one's levels, by name) and `bins` describe what follows the three that both markets have."""
        primary_rates, scales = self.periods
        demand, no_curve = self.demand, Shape.zeros(prices=0, rates=0)
        cell = Cell.zeros(ends=0 if self.holding.kind == "exponential" else self.channels)
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                channels=self.channels,
                clock=self.clock,
                penalty=self.penalty,
                top_price=self.top_price,
                levels=self.levels,
                day=day,
                period_steps=day // len(primary_rates),
                holding=self.holding.packed(),
                drawn=isinstance(demand, Drawn),
                family=demand.packed() if isinstance(demand, Drawn) else Family.zeros(),
                demand=no_curve if isinstance(demand, Drawn) else demand.packed(),
                occupancy=primary_occupancy(primary_rates[0], self.channels),
                primary_rates=primary_rates,
                demand_scales=scales,
                shown_rates=self.forecast.primary_rates,
                rebates=self.forecast.rebates,
                liabilities=self.forecast.liabilities,
            ),
            state=State.zeros(cell=cell, drawn=no_curve, bands=bands),
            info=Info.zeros(),
            streams=STREAMS,
            action_space=spaces.Discrete(2 * self.levels) if self.levels else box(2),
            levels=(self.channels + 1, 0, 2, *features.values()),
            bins=(self.channels + 1, 1, 1, *bins),
            feature_names=("busy", "last_price", "last_accepted", *features),
            action_names=("price_and_admit",) if self.levels else ("price", "admit"),
            rate=self.clock,
            metrics=(
                Metric("revenue_rate", "revenue", scale=self.clock),
                Metric("admission_rate", "admitted", scale=self.clock),
                Metric("primary_blocking", "blocked_primaries", scale=self.clock / (self.primary_rate or 1)),
            ),
        )

    def _cell_view(self, state: State, info: dict[str, float]) -> tuple[list[Bars | Cells], str]:
        """The panels and the caption that both markets show."""
        busy, price = state.cell.busy, self.top_price * state.last_share
        caption = ""
        if info:
            outcome = "a caller took it and was admitted" if info["admitted"] else "a caller took it and was refused"
            caption = f"Quoted {price:.2f}; {outcome if info['accepted'] else 'nobody took it'}."
            if info["blocked_primaries"]:
                caption += f" Primary calls blocked: {info['blocked_primaries']:.0f}."
        channels = [1] * busy + [0] * (self.channels - busy)
        return [
            Cells(f"Channels: {busy} of {self.channels} busy", ("free", "in use"), channels),
            Bars("Last quote", ("price",), (price,), self.top_price),
        ], caption


def _liabilities(primary_rates: Floats, channels: int) -> tuple[Floats, Floats]:
    """For each rate: Erlang's blocking, and by occupancy the primary calls still to be blocked, beyond the mean.

    A call that joins n others blocks B(channels) / B(n) primary calls, if no more secondary ones follow.
    """
    steps = np.log(np.maximum(primary_rates, 1e-300))[:, None] - np.log(np.arange(1, channels + 1))
    weights = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    totals = np.logaddexp.accumulate(weights, axis=1)
    blocking = weights - totals
    owed = np.pad(np.cumsum(np.exp(blocking[:, -1:] - blocking[:, :-1]), axis=1), ((0, 0), (1, 0)))
    return np.exp(blocking[:, -1]), owed - (np.exp(weights - totals[:, -1:]) * owed).sum(axis=1, keepdims=True)
