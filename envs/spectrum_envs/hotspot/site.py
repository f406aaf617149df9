"""A HotSpot's arguments, and the rates and evictions that follow from them."""

from functools import cached_property
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from spectrum_envs.core.arguments import NonNegative, Positive, Probability, one_each
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.market import Market
from spectrum_envs.hotspot.packing import count_evictions, minimal_evictions

MAX_CHANNELS = 1000
MAX_BANDWIDTH = 1000
MAX_CLASSES = 16
MAX_EVICTIONS = 100_000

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


class Site(Market):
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
        pairs, firsts, sizes = np.unique(self._means, axis=0, return_index=True, return_counts=True)
        order = np.argsort(firsts)
        return Groups(sizes[order], *(1 / pairs[order].T))

    @property
    def grouping(self) -> Array:
        """For each channel, the first of its group."""
        _, firsts, groups = np.unique(self._means, axis=0, return_index=True, return_inverse=True)
        return firsts[groups.ravel()]

    @property
    def _means(self) -> Floats:
        names = ("mean_idle", "mean_busy")
        return np.column_stack([one_each(name, getattr(self, name), self.channels, "channel") for name in names])

    @property
    def clock(self) -> float:
        """Steps per unit of time: arrivals, and channels taken or released."""
        sizes, take, release = self.groups
        return float(self.arrival_rates.sum() + sizes @ (2 / (1 / take + 1 / release)))

    @cached_property
    def evictions(self) -> Array:
        """Row i is how many users of each class action 2 + i evicts."""
        return minimal_evictions(self.bandwidths, self.channel_capacity, self.capacity)
