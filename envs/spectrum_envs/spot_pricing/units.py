"""Spot pricing in natural units."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.units import Amounts, Units, prices_in
from spectrum_envs.spot_pricing.demand import Curve

if TYPE_CHECKING:
    from spectrum_envs.spot_pricing.market import SpotPricing  # noqa: F401

_NOBODY = 1e-9


class SpotUnits(Units["SpotPricing"]):
    def decode(self, actions: Floats) -> Amounts:
        return {"price": self._market.prices_of(actions[..., 0])}

    def encode(self, choice: Amounts) -> Array:
        return self._market.actions_for(prices_in("price", choice["price"]))[..., None]

    def intended(self, choice: Amounts) -> Amounts:
        return unpaid_refused(choice, self._market.demand, self._market.top_price)


def unpaid_refused(choice: Amounts, demand: Curve, top_price: float) -> Amounts:
    """A plan that quotes the top price, where it believes that nobody pays it, means to sell nothing."""
    refuses = (choice["price"] >= top_price) & (demand.rate(top_price) <= _NOBODY * demand.rate(0.0))
    return choice | {"price": np.where(refuses, np.inf, choice["price"])}
