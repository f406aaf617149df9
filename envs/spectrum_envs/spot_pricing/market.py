"""Spectrum/SpotPricing-v0: its arguments, action faces and picture."""

from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field

from spectrum_envs.core.actions import component_for
from spectrum_envs.core.arguments import NonNegative
from spectrum_envs.core.arrays import Flags, Floats, Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.market import Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.spot_pricing import jumps
from spectrum_envs.spot_pricing.cell import STREAMS, Cell, primary_occupancy
from spectrum_envs.spot_pricing.demand import Demand, Linear
from spectrum_envs.spot_pricing.dynamics import DYNAMICS, Info, Parameters
from spectrum_envs.spot_pricing.holding import CallLength, Holding
from spectrum_envs.spot_pricing.penalties import usual_penalties
from spectrum_envs.spot_pricing.units import SpotUnits

MAX_CHANNELS = 10_000
MAX_PRICE_LEVELS = 100_001
MAX_EVENTS_PER_STEP = 1000
_TOP_QUOTE = np.nextafter(np.float32(1), np.float32(0))  # 1 itself refuses.


class SpotPricing(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = ("channels", "penalty")
    units_type: ClassVar[type] = SpotUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(tops=("top_price",), constant=usual_penalties)

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 20
    primary_rate: NonNegative = 8.0
    penalty: NonNegative = 100.0
    demand: Demand = Linear()
    holding: Holding = CallLength(kind="exponential")
    actions: Literal["discrete", "continuous"] = "discrete"
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 41

    @property
    def clock(self) -> float:
        """Steps per unit of time: the demand at price 0, with a floor that keeps each step short."""
        return max(float(self.demand.rate(0.0)), (self.primary_rate + self.channels) / MAX_EVENTS_PER_STEP)

    @cached_property
    def top_price(self) -> float:
        """The highest price on offer."""
        return self.demand.top_price

    @property
    def price_grid(self) -> Floats:
        """The prices on offer, refusal apart. Empty on the continuous face."""
        return np.linspace(0, self.top_price, self.price_levels if self.actions == "discrete" else 0)

    def prices_of(self, actions: ArrayLike) -> Floats:
        """The price that each action quotes; infinity where it refuses."""
        numbers = np.asarray(actions, float)
        if self.actions == "discrete":
            return np.append(self.price_grid, np.inf)[numbers.astype(int)]
        return np.where(numbers < 1, self.top_price * (numbers + 1) / 2, np.inf)

    def actions_for(self, prices: ArrayLike) -> Floats:
        """The action that stands for each price; one above the top price refuses."""
        share = np.asarray(prices, float) / self.top_price
        if self.actions == "discrete":
            return np.where(share <= 1, np.round(share * (self.price_levels - 1)), self.price_levels)
        action = np.minimum(component_for(np.minimum(share, 1), -1), _TOP_QUOTE)
        return np.where(share <= 1, action.astype(float), 1.0)

    def lay_out(self) -> Layout:
        grid, clock = self.price_grid, self.clock
        occupancy = primary_occupancy(self.primary_rate, self.channels)
        rebate = occupancy[-1] * self.primary_rate * self.penalty / clock
        memoryless = self.holding.kind == "exponential"
        jumping = memoryless and self.channels <= jumps.MAX_CHANNELS
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                channels=self.channels,
                primary_rate=self.primary_rate,
                clock=clock,
                penalty=self.penalty,
                rebate=rebate,
                top_price=self.top_price,
                holding=self.holding.packed(),
                demand=self.demand.packed(),
                demands=self.demand.rate(grid),
                occupancy=occupancy,
                jumps=jumps.jumps_of(self.channels, self.primary_rate, clock) if jumping else jumps.NO_JUMPS,
            ),
            state=Cell.zeros(ends=0 if memoryless else self.channels),
            info=Info.zeros(),
            streams=STREAMS,
            action_space=spaces.Discrete(len(grid) + 1) if len(grid) else box(1),
            levels=(self.channels + 1,),
            feature_names=("busy",),
            action_names=("price",),
            rate=clock,
            metrics=(
                Metric("revenue_rate", "revenue", scale=clock),
                Metric("admission_rate", "admitted", scale=clock),
                Metric("primary_blocking", "blocked_primaries", scale=clock / (self.primary_rate or 1)),
            ),
        )

    def pay_for_events(self, parameters: Parameters) -> tuple[float, dict[str, Any]]:
        constant, parameters.rebate = parameters.rebate, 0.0
        return constant, {}

    def decision_points(self) -> tuple[Observations, Flags | None]:
        observations = (np.arange(self.channels + 1) / self.channels).astype(np.float32)[:, None]
        if self.actions == "continuous":
            return observations, None
        masks = np.ones((self.channels + 1, self.price_levels + 1), bool)
        masks[-1, :-1] = False
        return observations, masks

    def scene(self, state: Cell, action: Floats | None, info: dict[str, float]) -> Scene:
        busy = state.busy
        price = np.inf if action is None or info["invalid_action"] else float(self.prices_of(action[0]))
        caption = ""
        if info:
            outcome = "took it" if info["admitted"] else "declined"
            caption = f"Quoted {price:.2f}; the caller {outcome}." if price < np.inf else "Refused the caller."
            if info["blocked_primaries"]:
                caption += f" Primary calls blocked: {info['blocked_primaries']:.0f}."
        channels = [1] * busy + [0] * (self.channels - busy)
        panels = (
            Cells(f"Channels: {busy} of {self.channels} busy", ("free", "in use"), channels),
            Bars("Last quote", ("price",), (price if price < np.inf else 0.0,), self.top_price),
        )
        return Scene("Spot pricing", panels, caption)


class SpotPricingEnv(MarketEnv):
    """Sell spare channels to secondary callers without crowding out primary ones.

    Observation: the share of channels that are busy as a potential secondary caller arrives.
    Action: `Discrete(price_levels + 1)`, evenly spaced prices from 0 to the top price and then refusal;
        or `Box(1)`, where -1 is price 0, prices rise to the top price, and 1 refuses.
    Reward: the price if the caller takes it, less `penalty` for each primary call blocked before the
        next caller, plus the constant that makes refusing everyone worth 0 on average.
    Start: the long-run state of a cell that serves only primary calls.
    End: truncated after 1,000 steps; never terminated.
    Arguments: the fields of `SpotPricing`; see docs/markets/spot-pricing.md.
    """

    market_type = SpotPricing


class SpotPricingVectorEnv(MarketVectorEnv):
    market_type = SpotPricing
