"""Spectrum/MultiChannelAdmission-v0: its arguments, action faces and picture."""

from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from spectrum_envs.core.arguments import one_each
from spectrum_envs.core.arrays import Array
from spectrum_envs.core.market import Ending
from spectrum_envs.multi_channel.dynamics import DYNAMICS, LOWEST_SHARE, Info, Need, Parameters, State
from spectrum_envs.multi_channel.occupancy import reachable
from spectrum_envs.multi_channel.units import MultiChannelUnits
from spectrum_envs.toolkit import (
    Arguments,
    Bars,
    Cells,
    Flags,
    Floats,
    Layout,
    Market,
    Metric,
    Observations,
    Positive,
    RegimeRules,
    Scene,
    box,
)

MAX_CHANNELS = 1000
MAX_SLOTS = 10_000
MAX_STAY = 100
MAX_KINDS = 16
MAX_PRICE_LEVELS = 200
MAX_POINTS = 250_000
MAX_TABLE_STATES = 5_000_000
_SLOTS_DRAWN = 100


class Kind(Arguments):
    width: Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
    slots: Annotated[int, Field(ge=1, le=MAX_STAY)]
    elasticity: Positive | tuple[Positive, ...]


class MultiChannelAdmission(Market):
    """Sell interchangeable channels, slot by slot, to kinds of user who need several of them for several slots.

    Observation: the slot, the channels already sold for it and for those after it, and what each kind offers.
    Action: whether to admit each kind's waiting user, then each kind's price for the next slot.
    Reward: the prices that the admitted users pay.
    Start: before the first slot, with every channel free and nobody waiting.
    End: terminated once the last slot's requests are answered, after `slots` + 1 steps.
    Arguments: see docs/markets/multi-channel-admission.md.
    """

    face_arguments: ClassVar[tuple[str, ...]] = ("actions", "price_levels")
    known_to_seller: ClassVar[tuple[str, ...]] = ("channels", "slots")
    units_type: ClassVar[type] = MultiChannelUnits
    regime_rules: ClassVar[RegimeRules] = RegimeRules(fixed=("widths", "lengths"), tops=("top_prices",))

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 3
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 12
    kinds: Annotated[tuple[Kind, ...], Field(min_length=1, max_length=MAX_KINDS)] = (
        Kind(width=1, slots=1, elasticity=1.0),
        Kind(width=1, slots=3, elasticity=0.4),
        Kind(width=2, slots=2, elasticity=0.25),
    )
    actions: Literal["discrete", "continuous"] = "discrete"
    price_levels: Annotated[int, Field(ge=2, le=MAX_PRICE_LEVELS)] = 16

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _ = self.elasticities
        return self

    def known_arguments(self) -> dict[str, Any]:
        """A seller knows what each kind of user needs, but not its elasticity."""
        return super().known_arguments() | {"kinds": [{"width": one.width, "slots": one.slots} for one in self.kinds]}

    @property
    def widths(self) -> Array:
        return np.array([kind.width for kind in self.kinds])

    @property
    def lengths(self) -> Array:
        return np.array([kind.slots for kind in self.kinds])

    @property
    def elasticities(self) -> Floats:
        """A row a slot, a column a kind."""
        named = ((f"kinds[{k}].elasticity", kind.elasticity) for k, kind in enumerate(self.kinds))
        return np.column_stack([one_each(name, value, self.slots, "slot") for name, value in named])

    @cached_property
    def top_prices(self) -> Floats:
        """For each kind, the price at which nobody asks in any slot."""
        return 1 / self.elasticities.min(axis=0)

    @property
    def servable(self) -> Flags:
        """By slot and kind: whether a user would fit into empty channels, and finish by the end."""
        return (np.arange(self.slots)[:, None] + self.lengths <= self.slots) & (self.widths <= self.channels)

    @property
    def slots_seen(self) -> int:
        """How many slots, from the present one on, can already be sold."""
        return max(int(self.lengths.max()) - 1, 1)

    def decisions_of(self, actions: ArrayLike) -> tuple[Flags, Floats]:
        """Whom each action would admit, and the prices that it posts."""
        admit, choices = np.split(np.asarray(actions, float), 2, axis=-1)
        shares = (choices + 1) / (self.price_levels if self.actions == "discrete" else 2)
        return admit > 0, np.clip(shares, LOWEST_SHARE, 1) * self.top_prices

    def actions_for(self, admit: ArrayLike, prices: ArrayLike) -> Array:
        """The inverse of `decisions_of`, at the nearest prices on this face."""
        flags, shares = np.broadcast_arrays(
            np.asarray(admit, bool), np.clip(np.asarray(prices) / self.top_prices, 0, 1)
        )
        if self.actions == "discrete":
            levels = np.maximum(np.round(shares * self.price_levels) - 1, 0)
            return np.concatenate([flags, levels], axis=-1).astype(int)
        return (2 * np.concatenate([flags, shares], axis=-1) - 1).astype(np.float32)

    def own_ending(self) -> Ending:
        return Ending(self.slots + 1, truncated=False, remedy="raise slots")

    def lay_out(self) -> Layout:
        count, seen, steps = len(self.kinds), self.slots_seen, self.slots + 1
        levels, elasticities = self.price_levels if self.actions == "discrete" else 0, self.elasticities
        least = 1 / self.top_prices if self.as_level else elasticities.min(axis=0)
        return Layout(
            dynamics=DYNAMICS,
            parameters=Parameters(
                channels=self.channels,
                slots=self.slots,
                price_levels=levels,
                kinds=[
                    Need(width=kind.width, slots=kind.slots, top_price=top)
                    for kind, top in zip(self.kinds, self.top_prices, strict=True)
                ],
                elasticities=np.pad(elasticities / least, ((0, 1), (0, 0)), "edge"),
            ),
            state=State.zeros(busy=seen, offers=count),
            info=Info.zeros(admitted=count),
            streams=1,
            action_space=spaces.MultiDiscrete([2] * count + [levels] * count) if levels else box(2 * count),
            levels=(steps + 1, *[self.channels + 1] * seen, *[levels and levels + 1] * count),
            feature_names=("slot", *_numbered("busy", seen), *_numbered("offer", count)),
            action_names=(*_numbered("admit", count), *_numbered("price", count)),
            rate=steps,
            metrics=tuple(Metric(f"users_{k}", f"admitted_{k}", scale=steps) for k in range(count)),
        )

    def decision_points(self) -> tuple[Observations, Flags] | None:
        """In lexicographic order. Offers take finitely many values on the discrete face only."""
        return _decision_points(self) if 0 < self.layout.table_size <= MAX_TABLE_STATES else None

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        labels = [f"kind {k} ({kind.width} x {kind.slots})" for k, kind in enumerate(self.kinds)]
        tops, slot, prices, caption = self.top_prices, state.slot, np.zeros(len(labels)), ""
        if action is not None and slot <= self.slots:
            prices = self.decisions_of(action)[1]
        if slot > 1 and info:
            admitted = [f"kind {k}" for k in range(len(labels)) if info[f"admitted_{k}"]]
            caption = f"Admitted in slot {slot - 1}: {', '.join(admitted) or 'nobody'}."
        drawn = np.linspace(1, self.slots, min(self.slots, _SLOTS_DRAWN)).round()
        ahead = ["now", *(f"+{i}" for i in range(1, self.slots_seen))]
        panels = (
            Cells(
                f"Slot {min(slot, self.slots)} of {self.slots}",
                ("to come", "gone", "now"),
                np.select([drawn < slot, drawn == slot], [1, 2], 0).tolist(),
            ),
            Bars(f"Channels already sold, of {self.channels}", ahead, state.busy.tolist(), self.channels),
            Bars("Prices (width x slots)", labels, prices.tolist(), tops.max()),
            Cells("Requests, by kind", ("none", "waiting"), (state.offers > 0).astype(int).tolist()),
        )
        return Scene("Multi-channel admission", panels, caption)


def _numbered(stem: str, count: int) -> list[str]:
    return [f"{stem}_{i}" for i in range(count)]


@lru_cache(maxsize=2)
def _decision_points(market: MultiChannelAdmission) -> tuple[Observations, Flags] | None:
    count, layout = len(market.kinds), market.layout
    occupancies = reachable(market.channels, market.widths, market.lengths, MAX_POINTS // market.slots)
    if occupancies is None:
        return None
    fits = market.servable[:, None] & (occupancies.busy[:, :1] + market.widths <= market.channels)
    offers = np.where(fits, market.price_levels, 1).reshape(-1, count)
    sizes = offers.prod(axis=1)
    if sizes.sum() > MAX_POINTS:
        return None
    owner = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(owner)) - (sizes.cumsum() - sizes)[owner]
    strides = sizes[:, None] // offers.cumprod(axis=1)
    slot, occupancy = np.divmod(owner, len(occupancies.busy))
    points = np.column_stack([slot + 1, occupancies.busy[occupancy], place[:, None] // strides[owner] % offers[owner]])
    points = np.pad(points, ((1, 0), (0, 0)))
    masks = np.ones((len(points), layout.mask_size), bool)
    masks[:, 1 : 2 * count : 2] = points[:, -count:] > 0
    observations = (points / (np.array(layout.levels) - 1)).astype(np.float32)
    observations.flags.writeable = masks.flags.writeable = False
    return observations, masks
