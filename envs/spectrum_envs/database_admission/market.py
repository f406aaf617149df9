"""Spectrum/DatabaseAdmission-v0: its arguments, action faces and picture."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.arguments import NonNegative, Positive, one_each
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.market import Ending, Layout, Market, Metric, RegimeRules, box
from spectrum_envs.core.render.scene import Bars, Cells, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.database_admission.dynamics import ADMIT, BOX, DYNAMICS, MENU, Info, Parameters, State
from spectrum_envs.database_admission.units import RULES as RULES
from spectrum_envs.database_admission.units import AdmissionUnits

MAX_SLOTS = 100_000
MAX_STATES = 1_000_000
MAX_PRICE_LEVELS = 201
_SLOTS_DRAWN = 100


class DatabaseAdmission(Market):
    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = ("slots", "heavy_slots", "prices")
    units_type: ClassVar[type] = AdmissionUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(tops=("top_prices",))

    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 100
    light_elasticity: Positive | tuple[Positive, ...] = 1.0
    heavy_elasticity: Positive | tuple[Positive, ...] = 0.5
    heavy_slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 2
    prices: tuple[NonNegative, NonNegative] | None = None
    actions: Literal["discrete", "continuous"] = "discrete"
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 17

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.slots * self.heavy_slots > MAX_STATES:
            raise SpectrumError(
                f"slots={self.slots} with heavy_slots={self.heavy_slots} is too large: "
                f"keep their product within {MAX_STATES}"
            )
        if self.actions not in self.faces():
            raise SpectrumError("actions='continuous' has no prices to set: leave out either actions or prices")
        _ = self.elasticities
        return self

    def faces(self) -> tuple[str, ...]:
        return ("discrete",) if self.prices else super().faces()

    @property
    def elasticities(self) -> Floats:
        """A row a slot: light, then heavy."""
        names = ("light_elasticity", "heavy_elasticity")
        return np.column_stack([one_each(name, getattr(self, name), self.slots, "slot") for name in names])

    @cached_property
    def top_prices(self) -> Floats:
        """The light and heavy prices at which nobody asks in any slot."""
        return 1 / self.elasticities.min(axis=0)

    def offers_of(self, actions: ArrayLike) -> tuple[Floats, Array]:
        """The pair of prices and the index in `RULES` that each action stands for, when the agent sets prices."""
        if self.actions == "discrete":
            levels = self.price_levels
            light, heavy, rules = np.unravel_index(np.asarray(actions).astype(int), (levels, levels, len(RULES)))
            return np.stack([light, heavy], axis=-1) / (levels - 1) * self.top_prices, rules
        numbers = np.clip(np.asarray(actions, float), -1, 1)
        return (numbers[..., :2] + 1) / 2 * self.top_prices, np.digitize(numbers[..., 2], [-1 / 3, 1 / 3], right=True)

    def actions_for(self, prices: ArrayLike, rules: ArrayLike) -> Array:
        """The inverse of `offers_of`: the nearest action to each pair of prices and rule."""
        shares, indices = np.clip(np.asarray(prices) / self.top_prices, 0, 1), np.asarray(rules)
        if self.actions == "discrete":
            levels = np.round(shares * (self.price_levels - 1)).astype(int)
            return (levels[..., 0] * self.price_levels + levels[..., 1]) * len(RULES) + indices
        return np.concatenate([2 * shares - 1, indices[..., None] - 1], axis=-1).astype(np.float32)

    def own_ending(self) -> Ending:
        return Ending(self.slots, truncated=False, remedy="raise slots")

    def lay_out(self) -> Layout:
        face = ADMIT if self.prices else MENU if self.actions == "discrete" else BOX
        choices = 3 if face == ADMIT else self.price_levels**2 * len(RULES)
        menu = np.arange(self.price_levels * (face == MENU))[:, None] / (self.price_levels - 1) * self.top_prices
        light_price, heavy_price = self.prices or self.top_prices
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                face=face,
                slots=self.slots,
                heavy_slots=self.heavy_slots,
                light_price=light_price,
                heavy_price=heavy_price,
                per_light_level=1 / (self.price_levels * len(RULES)),
                elasticities=np.pad(self.elasticities, ((0, 1), (0, 0)), "edge").ravel(),
                light_prices=menu[:, 0],
                heavy_prices=menu[:, 1],
            ),
            state=State.zeros(),
            info=Info.zeros(),
            streams=1,
            action_space=box(3) if face == BOX else spaces.Discrete(choices),
            levels=(self.slots + 1, self.heavy_slots, *((2, 2) if face == ADMIT else ())),
            feature_names=("slot", "held", *(("light_asks", "heavy_asks") if face == ADMIT else ())),
            action_names={ADMIT: ("admit",), MENU: ("offer",), BOX: ("light_price", "heavy_price", "rule")}[face],
            rate=self.slots,
            metrics=(
                Metric("light_users", "admitted_light", scale=self.slots),
                Metric("heavy_users", "admitted_heavy", scale=self.slots),
            ),
        )

    def decision_points(self) -> tuple[Observations, Flags | None]:
        """In the order of an array indexed by slot, slots still held and, at given prices, who is asking."""
        levels = self.layout.levels
        points = np.indices((self.slots, *levels[1:])).reshape(len(levels), -1).T
        observations = (points / np.maximum(np.array(levels) - 1, 1)).astype(np.float32)
        if self.prices:
            slot, held, light, heavy = points.T
            fits = slot + self.heavy_slots <= self.slots
            masks = [np.ones(len(points), bool), (held == 0) & (light == 1), (held == 0) & fits & (heavy == 1)]
            return observations, np.column_stack(masks)
        choices = self.layout.mask_size
        return observations, np.broadcast_to(True, (len(points), choices)) if choices else None

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        slot, held = int(state.slot), int(state.held)
        prices, caption = self.prices or (0.0, 0.0), ""
        if action is not None:
            admitted = (
                "the light user" if info["admitted_light"] else "the heavy user" if info["admitted_heavy"] else "nobody"
            )
            caption = f"Admitted {admitted} in slot {slot}."
            if not self.prices:
                offered, rule = self.offers_of(action[0] if self.actions == "discrete" else action)
                prices, caption = tuple(offered), f"Rule: {RULES[rule]}. {caption}"
        drawn = np.linspace(0, self.slots - 1, min(self.slots, _SLOTS_DRAWN)).round()
        kinds = np.select([drawn < slot, drawn < slot + held], [1, 2], 0).tolist()
        asking = [int(state.light_asks), 2 * int(state.heavy_asks)]
        panels = (
            Cells(f"Slots: {slot} of {self.slots} gone", ("for sale", "gone", "held by a heavy user"), kinds),
            Bars("Prices", ("light", "heavy"), prices, max(*self.top_prices, *prices)),
            Cells("Asking now" if self.prices else "Asked at these prices", ("nobody", "light", "heavy"), asking),
        )
        return Scene("Database admission", panels, caption)


class DatabaseAdmissionEnv(MarketEnv):
    """Sell one channel, slot by slot, to light users who need one slot and heavy users who need several.

    Observation: the share of the slots that are gone, and the slots that a heavy user still holds. With
        `prices`, also whether a light and a heavy user is asking.
    Action: a light price, a heavy price and an admission rule, as one `Discrete` index or as `Box(3)`.
        With `prices`, `Discrete(3)`: admit nobody, the light user or the heavy user.
    Reward: the price that the admitted user pays.
    Start: the first slot, with the channel free.
    End: terminated after the last slot.
    Arguments: the fields of `DatabaseAdmission`; see docs/markets/database-admission.md.
    """

    market_type = DatabaseAdmission


class DatabaseAdmissionVectorEnv(MarketVectorEnv):
    market_type = DatabaseAdmission
