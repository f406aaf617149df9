"""Spectrum/HotSpot-v0: its arguments, spaces and picture."""

from functools import cached_property
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from pydantic import Field, model_validator

from spectrum_envs.core.arguments import NonNegative, Positive, Probability, one_each
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Layout, Market, Metric
from spectrum_envs.core.scene import Bars, Cells, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.hotspot.dynamics import CHANGE, COUNTS, DYNAMICS, FIRST_EVICTION, ROOM, STREAMS, USERS
from spectrum_envs.hotspot.packing import count_evictions, minimal_evictions
from spectrum_envs.hotspot.states import excess, list_points

MAX_CHANNELS = 1000
MAX_BANDWIDTH = 1000
MAX_CLASSES = 16
MAX_EVICTIONS = 100_000
_UNITS_DRAWN = 200

_PER_CLASS = (
    "prices",
    "max_arrival_rates",
    "price_sensitivity",
    "service_rates",
    "reimbursement",
    "max_blocking",
    "max_dropping",
)

Bandwidth = Annotated[int, Field(ge=1, le=MAX_BANDWIDTH)]


class Groups(NamedTuple):
    """Channels with the same means, which need not be told apart. In the order of their first channels."""

    sizes: Array
    take_rates: Floats
    release_rates: Floats


class HotSpot(Market):
    env_id: ClassVar[str] = "Spectrum/HotSpot-v0"

    channels: Annotated[int, Field(ge=1, le=MAX_CHANNELS)] = 3
    channel_capacity: Bandwidth = 5
    bandwidths: Annotated[tuple[Bandwidth, ...], Field(min_length=1, max_length=MAX_CLASSES)] = (1, 2, 3)
    prices: NonNegative | tuple[NonNegative, ...] = (2.0, 1.4, 0.98)
    max_arrival_rates: NonNegative | tuple[NonNegative, ...] = (0.25, 1.0, 0.75)
    price_sensitivity: NonNegative | tuple[NonNegative, ...] = 1.0
    service_rates: Positive | tuple[Positive, ...] = (1.0, 0.5, 0.25)
    mean_idle: Positive | tuple[Positive, ...] = 1.0
    mean_busy: Positive | tuple[Positive, ...] = 0.5
    reimbursement: NonNegative | tuple[NonNegative, ...] = 0.5
    lease_price: NonNegative = 1 / 15
    lease_exponent: Annotated[float, Field(ge=0, le=5)] = 2.5
    max_blocking: Probability | tuple[Probability, ...] | None = None
    max_dropping: Probability | tuple[Probability, ...] | None = None
    actions: Literal["discrete"] = "discrete"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in _PER_CLASS:
            self.per_class(name)
        _ = self.groups
        count = count_evictions(self.bandwidths, self.channel_capacity, self.capacity)
        if count > MAX_EVICTIONS:
            raise SpectrumError(
                f"channel_capacity={self.channel_capacity} with bandwidths={shown(list(self.bandwidths))} allows "
                f"{count:.3g} evictions, and the limit is {MAX_EVICTIONS:,}: use fewer classes or smaller channels"
            )
        return self

    def per_class(self, name: str) -> Floats:
        """The argument `name`, with one entry a class. A limit that is not set is 1."""
        value = getattr(self, name)
        return one_each(name, 1.0 if value is None else value, self.classes, "class in bandwidths")

    @property
    def classes(self) -> int:
        return len(self.bandwidths)

    @property
    def capacity(self) -> int:
        """The bandwidth when every channel is idle."""
        return self.channels * self.channel_capacity

    @property
    def arrival_rates(self) -> Floats:
        decay = self.per_class("price_sensitivity") * self.per_class("prices")
        return self.per_class("max_arrival_rates") * np.exp(-decay)

    @property
    def fees(self) -> Floats:
        """What one user of each class pays per unit time."""
        return self.per_class("prices") * self.bandwidths

    @property
    def refunds(self) -> Floats:
        """What one evicted user of each class is paid."""
        return self.per_class("reimbursement") * self.fees / self.per_class("service_rates")

    @property
    def lease(self) -> float:
        """The channels' cost per unit time."""
        return self.lease_price * self.channels**self.lease_exponent

    @property
    def groups(self) -> Groups:
        means = [one_each(name, getattr(self, name), self.channels, "channel") for name in ("mean_idle", "mean_busy")]
        pairs, firsts, sizes = np.unique(np.column_stack(means), axis=0, return_index=True, return_counts=True)
        order = np.argsort(firsts)
        return Groups(sizes[order], *(1 / pairs[order].T))

    @property
    def clock(self) -> float:
        """Steps per unit of time: arrivals, and channels taken or released."""
        sizes, take, release = self.groups
        return float(self.arrival_rates.sum() + sizes @ (2 / (1 / take + 1 / release)))

    @cached_property
    def evictions(self) -> Array:
        """Row i is how many users of each class action 2 + i evicts."""
        return minimal_evictions(self.bandwidths, self.channel_capacity, self.capacity)

    def lay_out(self) -> Layout:
        groups, clock, most = self.groups, self.clock, self.capacity // np.array(self.bandwidths)
        arrivals = np.cumsum(self.arrival_rates)
        scalars = [self.classes, len(groups.sizes), self.channel_capacity, arrivals[-1], self.lease / clock]
        classes = [np.array(self.bandwidths), arrivals, self.per_class("service_rates"), self.fees, self.refunds]
        tops = np.concatenate([most, groups.sizes, [self.classes]])
        tables = [np.column_stack(classes), np.column_stack(groups), 1 / tops.clip(1), self.evictions]
        numbers = range(1, self.classes + 1)
        return Layout(
            dynamics=DYNAMICS,
            parameters=np.concatenate([scalars, *(table.ravel() for table in tables)]),
            state_size=USERS + len(tops),
            streams=STREAMS,
            action_space=spaces.Discrete(FIRST_EVICTION + len(self.evictions)),
            levels=tuple((tops + 1).tolist()),
            info_keys=("invalid_action", *(f"{count}_{number}" for number in numbers for count in COUNTS)),
            rate=clock,
            metrics=tuple(
                Metric(f"{name}_{number}", f"{total}_{number}", f"{per}_{number}", limit=limit if limit < 1 else None)
                for name, total, per in (("blocking", "blocked", "arrived"), ("dropping", "dropped", "admitted"))
                for number, limit in zip(numbers, self.per_class(f"max_{name}").tolist(), strict=True)
            ),
        )

    def decision_points(self) -> tuple[Observations, Flags] | None:
        if excess(self):
            return None
        counts, events, masks = list_points(self)
        scales = np.maximum(np.array(self.layout.levels) - 1, 1)
        return (np.column_stack([counts, events]) / scales).astype(np.float32), masks

    def scene(self, state: Floats, action: Floats | None, info: dict[str, float]) -> Scene:
        users, idle = np.split(state[USERS:-1].astype(int), [self.classes])
        room, event, names = int(state[ROOM]), int(state[-1]), [f"class {k + 1}" for k in range(self.classes)]
        used = users * self.bandwidths
        # Users who no longer fit are drawn where the primary user has come back.
        ends = np.cumsum([*used, max(room, 0)])
        drawn = np.linspace(0, self.capacity - 1, min(self.capacity, _UNITS_DRAWN)).round()
        units = np.array([*range(2, self.classes + 2), 0, 1])[np.searchsorted(ends, drawn, side="right")]
        channels = np.repeat(np.tile([0, 1], len(idle)), np.column_stack([idle, self.groups.sizes - idle]).ravel())
        if event < self.classes:
            now = f"A {names[event]} user asks for {self.bandwidths[event]}, and {room} is spare."
        elif state[CHANGE] > 0:
            now = "A primary user leaves a channel."
        else:
            now = "A primary user takes a channel back" + (f": {-room} must be freed." if room < 0 else ".")
        panels = (
            Cells(f"Channels: {idle.sum()} of {self.channels} idle", ("idle", "primary user"), channels.tolist()),
            Cells(
                f"Bandwidth: {used.sum()} in use of {used.sum() + room}", ("spare", "primary", *names), units.tolist()
            ),
            Bars("Users", ("primary", *names), (self.channels - idle.sum(), *users), max(self.layout.levels[:-1]) - 1),
        )
        done = [
            f"{verb} {info[f'{count}_{k + 1}']:.0f} of {name}."
            for verb, count in (("Admitted", "admitted"), ("Refused", "blocked"), ("Evicted", "dropped"))
            for k, name in enumerate(names)
            if info.get(f"{count}_{k + 1}")
        ]
        return Scene("HotSpot", panels, " ".join([*done, now]))


class HotSpotEnv(MarketEnv):
    """Admit users of several bandwidths to leased channels, and evict some when a primary user comes back.

    Observation: the users of each class, the idle channels in each group of alike ones, and the event:
        which class is arriving, or 1 when a channel has just been taken or released.
    Action: `Discrete`. 0 refuses or evicts nobody, 1 admits, and 2 + i is row i of `market.evictions`.
    Reward: the fees earned until the next step, less refunds to evicted users and the step's share of the lease.
    Start: no users, and the channels in their long-run state.
    End: truncated after 1,000 steps; never terminated.
    Arguments: the fields of `HotSpot`; see docs/markets/hotspot.md.
    """

    market_type = HotSpot


class HotSpotVectorEnv(MarketVectorEnv):
    market_type = HotSpot
