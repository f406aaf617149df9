"""Spectrum/Duopoly-v0: its arguments, action faces and picture."""

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.arrays import Array
from spectrum_envs.duopoly.dynamics import DYNAMICS, STREAMS, Events, Info, Operator, Parameters, State
from spectrum_envs.duopoly.units import DuopolyUnits
from spectrum_envs.regimes.course import Course
from spectrum_envs.spot_pricing.cell import primary_occupancy
from spectrum_envs.spot_pricing.demand import Demand, Linear
from spectrum_envs.spot_pricing.penalties import usual_penalties
from spectrum_envs.toolkit import (
    Arguments,
    Bars,
    Cells,
    Flags,
    Floats,
    Layout,
    Market,
    Metric,
    NonNegative,
    Observations,
    RegimeRules,
    Scene,
    SpectrumError,
    box,
)

MAX_CHANNELS = 200
MAX_PRICE_LEVELS = 401
MAX_ENTRIES = 2_000_000
"""Pairs of occupancies times actions."""
MAX_EVENTS_PER_STEP = 1000

Channels = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
Table = tuple[tuple[Annotated[int, Field(ge=0, le=MAX_PRICE_LEVELS)], ...], ...]


class Threshold(Arguments):
    """A rival that asks `price` while fewer than `below` of its channels are busy."""

    price: NonNegative = 6.0
    below: Annotated[int, Field(ge=0, le=MAX_CHANNELS)] = 17


class Cell(NamedTuple):
    channels: int
    primary_rate: float
    penalty: float

    @property
    def usual_penalties(self) -> float:
        """Those paid per unit time with no secondary calls, which profit does not count."""
        return float(primary_occupancy(self.primary_rate, self.channels)[-1]) * self.primary_rate * self.penalty


def _own_penalties(levels: Sequence["Duopoly"], course: Course) -> float | None:
    return usual_penalties([level.cells[0] for level in levels], course)


class Duopoly(Market):
    """Price each secondary caller against a rival's quote. docs/markets/duopoly.md has the spaces and the reward."""

    known_to_seller: ClassVar[tuple[str, ...]] = ("channels", "penalty", "price_levels")
    units_type: ClassVar[type] = DuopolyUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(
        fixed=("rival_scale",), tops=("top_price",), constant=_own_penalties
    )

    channels: Channels | tuple[Channels, Channels] = 20
    primary_rate: NonNegative | tuple[NonNegative, NonNegative] = 8.0
    penalty: NonNegative | tuple[NonNegative, NonNegative] = 100.0
    demand: Demand = Linear()
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 41
    rival: Threshold | Table = Threshold()
    actions: Literal["discrete", "continuous"] = "discrete"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        columns, rows = self.shape
        if rows * columns * (self.price_levels + 1) > MAX_ENTRIES:
            raise SpectrumError(
                f"channels={self.channels} and price_levels={self.price_levels} make over {MAX_ENTRIES:,} pairs of "
                "a state and an action: use fewer of either"
            )
        if isinstance(self.rival, Threshold):
            return self
        if len(self.rival) != rows or any(len(row) != columns for row in self.rival):
            raise SpectrumError(
                f"the rival's table does not fit channels={self.channels}: pass {rows} rows, for 0 to {rows - 1} of "
                f"its own channels busy, of {columns} actions each"
            )
        if (highest := max(map(max, self.rival))) > self.price_levels:
            raise SpectrumError(f"the rival's table has action {highest}: use 0 to {self.price_levels}, which refuses")
        return self

    @property
    def cells(self) -> tuple[Cell, Cell]:
        """The agent's, then the rival's."""
        pairs: list[Any] = [
            value if isinstance(value, tuple) else (value, value)
            for value in (self.channels, self.primary_rate, self.penalty)
        ]
        own, rival = map(Cell, *pairs)
        return own, rival

    @property
    def shape(self) -> tuple[int, int]:
        """That of a table by both occupancies, the agent's first."""
        return self.cells[0].channels + 1, self.cells[1].channels + 1

    @property
    def clock(self) -> float:
        """Steps per unit of time: the demand at price 0, with a floor that keeps each step short."""
        events = sum(cell.primary_rate + cell.channels for cell in self.cells)
        return max(float(self.demand.rate(0.0)), events / MAX_EVENTS_PER_STEP)

    @cached_property
    def top_price(self) -> float:
        """The highest price on offer."""
        return self.demand.top_price

    @property
    def rival_scale(self) -> float | None:
        """The top price that the actions in a rival's table stand for."""
        return None if isinstance(self.rival, Threshold) else self.demand.top_price

    @property
    def prices(self) -> Floats:
        """The price of each choice. The last is infinite, and refuses."""
        return np.append(np.linspace(0, self.top_price, self.price_levels), np.inf)

    @property
    def rival_prices(self) -> Floats:
        """The rival's quotes, by its busy channels and then the agent's."""
        grid = self.prices
        if isinstance(self.rival, Threshold):
            # A price that is on the grid but for rounding must tie with it.
            same = grid[np.isclose(grid, self.rival.price, rtol=1e-9, atol=0)]
            quotes = np.full(self.shape[::-1], np.inf)
            quotes[: self.rival.below] = same[0] if len(same) else self.rival.price
        else:
            quotes = grid[np.array(self.rival)]
        quotes[-1] = np.inf
        return quotes

    def swapped(self) -> Self:
        """The market as the rival sees it. It faces the same `rival`, or none where that table cannot fit."""
        changes = {name: pair[::-1] for name in Cell._fields if isinstance(pair := getattr(self, name), tuple)}
        fits = isinstance(self.rival, Threshold) or self.shape[0] == self.shape[1]
        return self.replace(**changes, rival=self.rival if fits else Threshold(below=0))

    def choices_of(self, actions: ArrayLike) -> Array:
        """The index into `prices` of each valid action on this face."""
        numbers, count = np.asarray(actions, float), self.price_levels + 1
        if self.actions == "continuous":
            numbers = np.minimum((numbers + 1) / 2 * count, count - 1)
        return numbers.astype(int)

    def actions_for(self, choices: ArrayLike) -> Floats:
        numbers = np.asarray(choices, float)
        return numbers if self.actions == "discrete" else (2 * numbers + 1) / (self.price_levels + 1) - 1

    def lay_out(self) -> Layout:
        clock, prices, rival_prices = self.clock, self.prices, self.rival_prices
        own, rival = (
            Operator(
                **cell._asdict(),
                rebate=cell.usual_penalties / clock,
                occupancy=primary_occupancy(cell.primary_rate, cell.channels),
            )
            for cell in self.cells
        )
        *ends, total = accumulate([float(own.channels + rival.channels), own.primary_rate, rival.primary_rate, clock])
        scale = total * 2.0**-53
        first = [bisect_left(range(2**53), end, key=lambda draw: draw * scale) for end in ends]
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                events=Events(scale=scale, own_arrival=first[0], rival_arrival=first[1], caller=first[2]),
                own=own,
                rival=rival,
                clock=clock,
                continuous=self.actions == "continuous",
                prices=prices,
                demands=self.demand.rate(prices),
                rival_prices=rival_prices,
                rival_demands=self.demand.rate(rival_prices),
            ),
            state=State.zeros(),
            info=Info.zeros(),
            streams=STREAMS,
            action_space=spaces.Discrete(len(prices)) if self.actions == "discrete" else box(1),
            levels=self.shape,
            feature_names=("busy", "rival_busy"),
            action_names=("price",),
            rate=clock,
            metrics=(
                Metric("revenue_rate", "revenue", scale=clock),
                Metric("admission_rate", "admitted", scale=clock),
                Metric("primary_blocking", "blocked_primaries", scale=clock / (own.primary_rate or 1)),
            ),
        )

    def pay_for_events(self, parameters: Parameters) -> tuple[float, dict[str, Any]]:
        constant, parameters.own.rebate = parameters.own.rebate, 0.0
        return constant, {}

    def decision_points(self) -> tuple[Observations, Flags | None]:
        busy = np.indices(self.shape).reshape(2, -1).T
        observations = (busy / busy[-1]).astype(np.float32)
        if self.actions == "continuous":
            return observations, None
        masks = np.ones((len(busy), self.price_levels + 1), bool)
        masks[-self.shape[1] :, :-1] = False
        return observations, masks

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        quotes, caption = [np.inf, np.inf], ""
        if action is not None:
            price = np.inf if info["invalid_action"] else float(self.prices[self.choices_of(action[0])])
            quotes = [price, state.rival_price]
            own, rival = (f"asked {quote:.2f}" if quote < np.inf else "refused" for quote in quotes)
            outcome = "the agent" if info["admitted"] else "the rival" if state.rival_admitted else "neither"
            caption = f"The agent {own} and the rival {rival}; the caller chose {outcome}."
            if info["blocked_primaries"]:
                caption += f" The agent's primary calls blocked: {info['blocked_primaries']:.0f}."
        rows = [
            Cells(
                f"{name}'s channels: {busy} of {cell.channels} busy",
                ("free", "agent's calls", "rival's calls"),
                [kind] * busy + [0] * (cell.channels - busy),
            )
            for kind, name, busy, cell in zip(
                (1, 2), ("Agent", "Rival"), (state.busy, state.rival_busy), self.cells, strict=True
            )
        ]
        asked = [quote if quote < np.inf else 0.0 for quote in quotes]
        return Scene("Duopoly", [*rows, Bars("Last quotes", ("agent", "rival"), asked, self.top_price)], caption)
