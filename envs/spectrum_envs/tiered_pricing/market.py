"""Spectrum/TieredPricing-v0: its arguments, action faces and picture."""

import itertools
from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.actions import component_for
from spectrum_envs.core.arguments import Positive
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Bars, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.tiered_pricing.dynamics import DYNAMICS, Info, Parameters, State
from spectrum_envs.tiered_pricing.units import TieredUnits

MAX_GROUPS = 10_000
MAX_TIERS = 1_000
MAX_USERS = 1_000_000
MAX_SCALES = 64
MAX_PRICE_LEVELS = 10_001
_MAX_POINTS = 200_000
_MAX_TABLE_WORK = 10_000_000


class TieredPricing(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = ("supply", "tiers", "hidden_types")
    units_type: ClassVar[type] = TieredUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(tops=("top_price", "span"))

    willingness: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=MAX_GROUPS)] = (
        16.0,
        8.0,
        4.0,
        2.0,
        1.0,
    )
    users: Annotated[
        tuple[Annotated[int, Field(ge=0, le=MAX_USERS)], ...], Field(min_length=1, max_length=MAX_GROUPS)
    ] = (2, 3, 5, 10, 80)
    supply: Positive = 100.0
    tiers: Annotated[int, Field(ge=1, le=MAX_TIERS)] = 2
    hidden_types: bool = False
    user_scales: Annotated[
        tuple[Annotated[float, Field(ge=0, le=1000)], ...], Field(min_length=1, max_length=MAX_SCALES)
    ] = (1.0,)
    supply_scales: Annotated[
        tuple[Annotated[float, Field(ge=0.001, le=1000)], ...], Field(min_length=1, max_length=MAX_SCALES)
    ] = (1.0,)
    actions: Literal["continuous", "discrete"] = "continuous"
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 2049

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.users) != self.groups:
            raise SpectrumError(
                f"users={shown(list(self.users))} has {len(self.users)} groups and willingness has {self.groups}: "
                "give one of each a group"
            )
        for name, scales in (("user_scales", self.user_scales), ("supply_scales", self.supply_scales)):
            if any(later < earlier for earlier, later in itertools.pairwise(scales)):
                raise SpectrumError(f"{name}={shown(list(scales))} is out of order: put the smallest first")
        return self

    @property
    def groups(self) -> int:
        return len(self.willingness)

    @property
    def posted(self) -> int:
        """How many prices an action holds."""
        return min(self.tiers, self.groups)

    @property
    def has_cuts(self) -> bool:
        """Whether the action says which groups share a price."""
        return not self.hidden_types and self.tiers < self.groups

    @property
    def ranking(self) -> Array:
        """The groups from the most willing to the least; equal ones in the order given."""
        return np.argsort(-np.array(self.willingness, float), kind="stable")

    @property
    def populations(self) -> Floats:
        """A row a group: the numbers of users that it can have."""
        # Rounding first keeps 1.1 x 100 from becoming 111.
        return np.ceil(np.round(np.outer(self.users, self.user_scales), 6))

    @property
    def supplies(self) -> Floats:
        return self.supply * np.array(self.supply_scales)

    @cached_property
    def top_price(self) -> float:
        return float(max(self.willingness))

    @cached_property
    def span(self) -> float:
        """ln(top price / lowest price). At a lower price, any one group would demand more than any supply."""
        populations = self.populations
        fewest = np.where(populations > 0, populations, max(populations.max(), 1)).min(axis=1)
        return float((np.log(self.top_price / np.array(self.willingness)) + np.log1p(self.supplies[-1] / fewest)).max())

    @property
    def levels(self) -> tuple[int, ...]:
        return (len(self.user_scales),) * self.groups + (len(self.supply_scales),)

    def markets_of(self, observations: Observations) -> tuple[Floats, Floats]:
        """The users of each group and the supply that each row of `observations` stands for."""
        draws = np.rint(observations * (np.array(self.levels) - 1)).astype(int)
        return self.populations[np.arange(self.groups), draws[:, :-1]], self.supplies[draws[:, -1]]

    def offers_of(self, actions: ArrayLike) -> tuple[Floats, Floats]:
        """The prices that actions post, and then their cuts, or with hidden types their caps."""
        numbers = np.asarray(actions, float)
        shares = numbers / (self.price_levels - 1) if self.actions == "discrete" else (numbers + 1) / 2
        prices, rest = self.top_price * np.exp(self.span * (shares[..., : self.posted] - 1)), shares[..., self.posted :]
        if self.hidden_types:
            return prices, np.expm1(self.span * rest)
        if self.actions == "discrete":
            return prices, numbers[..., self.posted :]
        return prices, np.minimum(np.floor(rest * (self.groups + 1)), self.groups)

    def actions_for(self, prices: ArrayLike, rest: ArrayLike = ()) -> Array:
        """The inverse of `offers_of`. Prices round down and caps up, since unsold supply is the greater loss."""
        rest = np.asarray(rest, float)
        first = self._components(1 + np.log(np.asarray(prices, float) / self.top_price) / self.span, -1)
        if self.hidden_types:
            second = self._components(np.log1p(rest) / self.span, 1)
        else:
            second = rest if self.actions == "discrete" else (2 * rest + 1) / (self.groups + 1) - 1
        return np.concatenate([first, second], axis=-1).astype(self.layout.action_space.dtype)

    def _components(self, shares: Floats, direction: int) -> Array:
        shares = np.clip(shares, 0, 1)
        if self.actions == "discrete":
            return direction * np.ceil(direction * shares * (self.price_levels - 1) - 1e-9)
        return component_for(shares, direction)

    def lay_out(self) -> Layout:
        groups, tiers, discrete = self.groups, self.posted, self.actions == "discrete"
        choices = {f"price_{tier}": self.price_levels for tier in range(tiers)}
        if self.hidden_types:
            choices |= {f"cap_{tier}": self.price_levels for tier in range(1, tiers)}
        elif self.has_cuts:
            choices |= {f"cut_{tier}": groups + 1 for tier in range(1, tiers)}
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                hidden_types=self.hidden_types,
                levels=self.price_levels * discrete,
                top_price=self.top_price,
                span=self.span,
                willingness=np.array(self.willingness),
                ranking=self.ranking,
                populations=self.populations,
                supplies=self.supplies,
            ),
            state=State.zeros(
                user_draws=groups, prices=groups, quantities=groups, posted=tiers, caps=tiers, cuts_at=groups + 1
            ),
            info=Info.zeros(),
            streams=int(max(self.levels) > 1),
            action_space=spaces.MultiDiscrete(list(choices.values())) if discrete else box(len(choices)),
            levels=self.levels,
            feature_names=(*(f"users_{group}" for group in range(groups)), "supply"),
            action_names=tuple(choices),
            rate=1.0,
            metrics=(Metric("sold", "sold"), Metric("unmet_demand", "unmet"), Metric("buyers", "buyers")),
        )

    def decision_points(self) -> tuple[Observations, Flags | None] | None:
        layout = self.layout
        width = self.groups * self.posted + layout.mask_size // 8
        if layout.table_size > max(min(_MAX_POINTS, _MAX_TABLE_WORK // width), 1):
            return None
        levels = np.array(self.levels)
        strides = layout.table_size // np.cumprod(levels)
        draws = np.arange(layout.table_size)[:, None] // strides % levels
        masks = np.ones((layout.table_size, layout.mask_size), bool) if layout.mask_size else None
        return (draws / np.maximum(levels - 1, 1)).astype(np.float32), masks

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        order = self.ranking
        draws, willingness = state.user_draws.astype(int), np.array(self.willingness)[order]
        prices, quantities = state.prices[order], state.quantities[order]
        labels = [f"willingness {value:.3g}" if self.groups <= 6 else f"{value:.3g}" for value in willingness]
        users = self.populations[order, draws[order]]
        caption = ""
        if info:
            caption = f"Sold {info['sold']:.4g} units to {info['buyers']:.0f} users."
            if info["unmet"] > 1e-3 * info["sold"]:
                caption += f" They asked for {info['unmet']:.4g} more, so every order was cut."
        panels = (
            Bars(
                "Price of the menu item each group chose" if self.hidden_types else "Price each group was charged",
                labels,
                (prices * (quantities > 0) if self.hidden_types else prices).tolist(),
                self.top_price,
            ),
            Bars("Quantity each user received", labels, quantities.tolist(), max(float(quantities.max()), 1.0)),
            Bars(
                f"Users in the next market, whose supply is {self.supplies[state.supply_draw]:.4g}",
                labels,
                users.tolist(),
                float(self.populations.max()),
            ),
        )
        return Scene("Tiered pricing", panels, caption)


class TieredPricingEnv(MarketEnv):
    """Sell a limited supply to groups of users with logarithmic utility, at no more than `tiers` prices.

    Observation: which of `user_scales` each group drew and which of `supply_scales` the supply drew, from
        0 for the smallest to 1 for the largest. All 0 in a fixed market.
    Action: `Box` or `MultiDiscrete`. `tiers` prices on a logarithmic scale, then `tiers - 1` cuts that split
        the groups, ranked by willingness, into tiers. With a tier for every group there are no cuts. With
        `hidden_types`, caps on the quantity of every menu item but the first take their place.
    Reward: revenue. If demand exceeds supply, every order is cut by the same share.
    Start: a market drawn like any other.
    End: truncated after 100 steps; never terminated.
    Arguments: the fields of `TieredPricing`; see docs/markets/tiered-pricing.md.
    """

    market_type = TieredPricing


class TieredPricingVectorEnv(MarketVectorEnv):
    market_type = TieredPricing
