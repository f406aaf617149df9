"""The duopoly in natural units."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.units import Amounts, Units, prices_in
from spectrum_envs.spot_pricing.units import unpaid_refused

if TYPE_CHECKING:
    from spectrum_envs.duopoly.market import Duopoly  # noqa: F401


class DuopolyUnits(Units["Duopoly"]):
    """A price between two on the grid rounds down, so that one which undercuts the rival still does."""

    def decode(self, actions: Floats) -> Amounts:
        return {"price": self._market.prices[self._market.choices_of(actions[..., 0])]}

    def encode(self, choice: Amounts) -> Array:
        shares, levels = prices_in("price", choice["price"]) / self._market.top_price, self._market.price_levels
        return self._market.actions_for(np.where(shares <= 1, np.floor(shares * (levels - 1) + 1e-9), levels))[
            ..., None
        ]

    def intended(self, choice: Amounts) -> Amounts:
        return unpaid_refused(choice, self._market.demand, self._market.top_price)

    def meaning(self) -> dict[str, Any]:
        return {}

    def same_actions(self, other: Units[Any]) -> bool:
        """The continuous face has a grid of prices too, which its space does not show."""
        return super().same_actions(other) and self._market.price_levels == other._market.price_levels
