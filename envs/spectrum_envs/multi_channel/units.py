"""Multi-channel admission in natural units."""

from typing import TYPE_CHECKING

import numpy as np

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.scales import Scale, Share
from spectrum_envs.core.units import Amounts, Units, numbers_in, prices_in

if TYPE_CHECKING:
    from spectrum_envs.multi_channel.market import MultiChannelAdmission  # noqa: F401


class MultiChannelUnits(Units["MultiChannelAdmission"]):
    """An offer is the price that the waiting user accepted, or 0. Nobody asks at a top price, which so refuses."""

    def feature_scales(self) -> dict[str, Scale]:
        return {f"offer_{kind}": Share(top) for kind, top in enumerate(self._market.top_prices.tolist())}

    def decode(self, actions: Floats) -> Amounts:
        admit, prices = self._market.decisions_of(actions)
        prices = np.where(prices < self._market.top_prices, prices, np.inf)
        columns = [*np.moveaxis(admit, -1, 0), *np.moveaxis(prices, -1, 0)]
        return dict(zip(self._layout.action_names, columns, strict=True))

    def encode(self, choice: Amounts) -> Array:
        kinds = range(len(self._market.kinds))
        admit = [numbers_in(f"admit_{kind}", choice[f"admit_{kind}"]) for kind in kinds]
        prices = [prices_in(f"price_{kind}", choice[f"price_{kind}"]) for kind in kinds]
        columns = np.stack(np.broadcast_arrays(*admit, *prices), axis=-1)
        return self._market.actions_for(*np.split(columns, 2, axis=-1))
