"""Spot pricing in natural units."""

from typing import TYPE_CHECKING

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.units import Amounts, Units, prices_in

if TYPE_CHECKING:
    from spectrum_envs.spot_pricing.market import SpotPricing  # noqa: F401


class SpotUnits(Units["SpotPricing"]):
    def decode(self, actions: Floats) -> Amounts:
        return {"price": self._market.prices_of(actions[..., 0])}

    def encode(self, choice: Amounts) -> Array:
        return self._market.actions_for(prices_in("price", choice["price"]))[..., None]
