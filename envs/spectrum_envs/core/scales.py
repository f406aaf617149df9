"""How a share in [0, 1], such as a feature, stands for an amount in natural units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spectrum_envs.core.arrays import Array, Floats


class Scale(ABC):
    """Two scales are equal if they give every share the same meaning."""

    is_size: ClassVar[bool] = False
    """Whether it counts things. An agent that was made for another such scale cannot be carried over to this one."""

    @abstractmethod
    def amounts(self, shares: Floats) -> Array: ...

    @abstractmethod
    def shares(self, amounts: Floats) -> Floats:
        """The inverse of `amounts`. An amount off the scale may give a share outside [0, 1], which callers clip."""


@dataclass(frozen=True)
class Share(Scale):
    """An amount between `low` and `top`, in proportion."""

    top: float = 1.0
    low: float = 0.0

    def amounts(self, shares: Floats) -> Array:
        return self.low + shares * (self.top - self.low)

    def shares(self, amounts: Floats) -> Floats:
        return (amounts - self.low) / (self.top - self.low or 1.0)


@dataclass(frozen=True)
class Price(Share):
    """Nobody buys at the `top` price, so quoting it is how a seller refuses. A refusal is an infinite price."""

    def amounts(self, shares: Floats) -> Array:
        return np.where(shares < 1, super().amounts(shares), np.inf)


@dataclass(frozen=True)
class Count(Scale):
    """A whole number from 0 to `top`."""

    top: int
    is_size = True

    def amounts(self, shares: Floats) -> Array:
        return np.rint(shares * self.top).astype(np.int64)

    def shares(self, amounts: Floats) -> Floats:
        return amounts / max(self.top, 1)


@dataclass(frozen=True)
class Parts(Scale):
    """One of `count` choices, each with an equal part of the scale."""

    count: int
    is_size = True

    def amounts(self, shares: Floats) -> Array:
        return np.minimum(shares * self.count, self.count - 1).astype(np.int64)

    def shares(self, amounts: Floats) -> Floats:
        return (amounts + 0.5) / self.count


@dataclass(frozen=True)
class Flag(Scale):
    """True above one half."""

    def amounts(self, shares: Floats) -> Array:
        return shares > 0.5

    def shares(self, amounts: Floats) -> Floats:
        return amounts


@dataclass(frozen=True)
class Listed(Scale):
    """One of the `values`, which are evenly spread over the scale."""

    values: tuple[float, ...]

    def amounts(self, shares: Floats) -> Array:
        return np.array(self.values)[Count(len(self.values) - 1).amounts(shares)]

    def shares(self, amounts: Floats) -> Floats:
        nearest = np.abs(np.subtract.outer(amounts, self.values)).argmin(axis=-1)
        return Count(len(self.values) - 1).shares(nearest)


@dataclass(frozen=True)
class Squashed(Scale):
    """An amount with no top. The `unit` is at one half."""

    unit: float

    def amounts(self, shares: Floats) -> Array:
        return self.unit * shares / np.maximum(1 - shares, 2.0**-25)

    def shares(self, amounts: Floats) -> Floats:
        return amounts / (amounts + self.unit)


@dataclass(frozen=True)
class Logarithmic(Scale):
    """An amount from 0 to `top`, whose share is in proportion to ln(1 + amount)."""

    top: float

    def amounts(self, shares: Floats) -> Array:
        return np.expm1(shares * np.log1p(self.top))

    def shares(self, amounts: Floats) -> Floats:
        return np.log1p(amounts) / np.log1p(self.top)
