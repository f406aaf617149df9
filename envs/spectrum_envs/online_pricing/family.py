"""The family of demand curves that an episode can draw its own from."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Floats, Streams
from spectrum_envs.core.errors import SpectrumError
from spectrum_envs.core.jit import kernel
from spectrum_envs.core.streams import uniform
from spectrum_envs.spot_pricing.demand import DECAY, POWER, Exponential, Gaussian, Linear, Power, Table, read_table

FORMULA_SIZE = 6

_Scale = Annotated[float, Field(ge=1e-3, le=1e4)]


class Drawn(Arguments):
    """A power, exponential or Gaussian curve, with its shape and both scales drawn at each reset."""

    kind: Literal["drawn"] = "drawn"
    rates: tuple[_Scale, _Scale] = (4.0, 20.0)
    """The range of the demand at price 0."""
    top_prices: tuple[_Scale, _Scale] = (4.0, 10.0)
    """The range of the price at which demand ends."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for name, (low, high) in (("rates", self.rates), ("top_prices", self.top_prices)):
            if low > high:
                raise SpectrumError(f"{name}=[{low:g}, {high:g}] is backwards: put the lower end first")
        return self

    @property
    def top_price(self) -> float:
        return self.top_prices[1]

    def packed(self) -> list[float]:
        return [*self.rates, *self.top_prices]


HiddenDemand = Annotated[
    Linear | Power | Gaussian | Exponential | Table | Drawn, Field(discriminator="kind"), BeforeValidator(read_table)
]


@kernel
def draw_curve(family: Floats, rng: Streams, stream: int, curve: Floats) -> None:
    """Write a member of the packed `family` as a packed curve: half are powers, a quarter each of the others."""
    rate = _log_uniform(family[0], family[1], rng, stream)
    top = family[2] + (family[3] - family[2]) * uniform(rng, stream)
    kind = uniform(rng, stream)
    if kind < 0.5:
        curve[0], curve[1], curve[2], curve[3] = POWER, rate, top, _log_uniform(0.25, 4.0, rng, stream)
        return
    degree = 1.0 if kind < 0.75 else 2.0
    center, fall = 0.6 * top * uniform(rng, stream), _log_uniform(1.0, 5.0, rng, stream)
    height = rate / (1.0 - math.exp(-fall))
    curve[0], curve[1], curve[2] = DECAY, height, fall / (top - center) ** degree
    curve[3], curve[4], curve[5] = degree, height - rate, center


@kernel
def _log_uniform(low: float, high: float, rng: Streams, stream: int) -> float:
    return low * (high / low) ** uniform(rng, stream)
