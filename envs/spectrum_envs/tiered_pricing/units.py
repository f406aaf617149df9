"""Tiered pricing in natural units."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.scales import Listed, Scale
from spectrum_envs.core.units import Amounts, Units, prices_in

if TYPE_CHECKING:
    from spectrum_envs.tiered_pricing.market import TieredPricing  # noqa: F401


class TieredUnits(Units["TieredPricing"]):
    """Nobody buys at the top price, which so refuses."""

    def feature_scales(self) -> dict[str, Scale]:
        amounts = [*self._market.populations.tolist(), self._market.supplies.tolist()]
        return {name: Listed(tuple(own)) for name, own in zip(self._layout.feature_names, amounts, strict=True)}

    def decode(self, actions: Floats) -> Amounts:
        prices, rest = self._market.offers_of(actions)
        columns = np.concatenate([np.where(prices < self._market.top_price, prices, np.inf), rest], axis=-1)
        return {name: columns[..., i] for i, name in enumerate(self._layout.action_names)}

    def encode(self, choice: Amounts) -> Array:
        amounts = [prices_in(name, choice[name]) for name in self._layout.action_names]
        prices, rest = np.split(np.stack(np.broadcast_arrays(*amounts), axis=-1), [self._market.posted], axis=-1)
        with np.errstate(divide="ignore"):  # A price of 0 is below the lowest.
            return self._market.actions_for(prices, rest)
