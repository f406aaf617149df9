"""Database admission in natural units."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.units import Amounts, Units, places_in, prices_in

if TYPE_CHECKING:
    from spectrum_envs.database_admission.market import DatabaseAdmission  # noqa: F401

RULES = ("light-only", "mixed", "heavy-first")
_ADMITTED = ("nobody", "light", "heavy")
_PRICES = ("light_price", "heavy_price")


class AdmissionUnits(Units["DatabaseAdmission"]):
    """Nobody asks at a top price, so that is how a kind of user is refused."""

    def decode(self, actions: Floats) -> Amounts:
        market = self._market
        if market.prices:
            return {"admit": np.array(_ADMITTED)[actions[..., 0].astype(int)]}
        prices, rules = market.offers_of(actions[..., 0] if market.actions == "discrete" else actions)
        prices = np.where(prices < market.top_prices, prices, np.inf)
        return {name: prices[..., i] for i, name in enumerate(_PRICES)} | {"rule": np.array(RULES)[rules]}

    def encode(self, choice: Amounts) -> Array:
        if self._market.prices:
            return places_in("admit", choice["admit"], _ADMITTED)[..., None]
        prices = [prices_in(name, choice[name]) for name in _PRICES]
        light, heavy, rules = np.broadcast_arrays(*prices, places_in("rule", choice["rule"], RULES))
        actions = np.asarray(self._market.actions_for(np.stack([light, heavy], axis=-1), rules))
        return actions[..., None] if self._market.actions == "discrete" else actions
