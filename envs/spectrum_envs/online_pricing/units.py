"""Online and daily pricing in natural units."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.scales import Scale, Share, Squashed
from spectrum_envs.core.units import Amounts, Units, numbers_in, prices_in

if TYPE_CHECKING:
    from spectrum_envs.online_pricing.hidden import HiddenPricing  # noqa: F401

_HOURS = 24.0


class HiddenUnits(Units["HiddenPricing"]):
    """A price is quoted even to a caller who will not be admitted, in order to learn the demand."""

    defaults: ClassVar[Amounts] = {"admit": True}

    def feature_scales(self) -> dict[str, Scale]:
        return {
            "last_price": Share(self._market.top_price),
            "time_of_day": Share(_HOURS),
            "primary_load": Squashed(self._market.channels),
        }

    def decode(self, actions: Floats) -> Amounts:
        market = self._market
        if market.levels:
            refuses, codes = np.divmod(actions[..., 0], market.levels)
            return {"price": market.prices_of(codes), "admit": refuses == 0}
        return {"price": market.prices_of(actions[..., 0]), "admit": actions[..., 1] >= 0}

    def encode(self, choice: Amounts) -> Array:
        market, prices = self._market, prices_in("price", choice["price"])
        admit = (numbers_in("admit", choice["admit"]) != 0) & (prices <= market.top_price)
        codes, admit = np.broadcast_arrays(market.price_codes(prices), admit)
        if market.levels:
            return np.asarray(codes + market.levels * ~admit)[..., None]
        return np.stack([codes, np.where(admit, 1.0, -1.0)], axis=-1)

    def intended(self, choice: Amounts) -> Amounts:
        """No demand goes on past the top price, so a plan that quotes it means to sell nothing."""
        return choice | {"admit": choice["admit"] & (choice["price"] < self._market.top_price)}

    def meaning(self) -> dict[str, Any]:
        """Agents tell the time by counting steps, and the bands of `history` are shares of the top price."""
        bands = {"max_price": self._market.top_price} if getattr(self._market, "history", 0) else {}
        return {"clock_rate": self._market.clock} | bands
