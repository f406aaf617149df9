"""The cognitive operator in natural units: packets, money, channel gains and collisions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spectrum_envs.cmvno.faces import ALLOWANCE_UNIT, JUST_UNDER_HALF
from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.scales import Count, Flag, Parts, Price, Scale, Share, Squashed
from spectrum_envs.core.units import Units

if TYPE_CHECKING:
    from spectrum_envs.cmvno.market import CMVNO  # noqa: F401


@dataclass(frozen=True)
class _Allowance(Scale):
    """The collisions that are still allowed, which are negative below one half."""

    def amounts(self, shares: Floats) -> Array:
        return np.sign(shares - 0.5) * Squashed(ALLOWANCE_UNIT).amounts(np.abs(2 * shares - 1))

    def shares(self, amounts: Floats) -> Floats:
        half = Squashed(ALLOWANCE_UNIT).shares(np.abs(amounts)) / 2
        return np.where(amounts >= 0, 0.5 + half, np.minimum(0.5 - half, JUST_UNDER_HALF))


class CMVNOUnits(Units["CMVNO"]):
    def feature_scales(self) -> dict[str, Scale]:
        market = self._market
        by_stem: dict[str, Scale] = {
            "backlog": Squashed(market.known.backlog_unit),
            "mean_price": Share(market.top_price),
            "user_rate": Share(market.peak_users),
            "lease_price": Share(market.known.top_lease),
            "open_channels": Count(market.sensing_channels),
            **dict.fromkeys(("mean_allowance", "allowance"), _Allowance()),
            **dict.fromkeys(("sensing_merit", "leasing_merit", "gain"), Squashed(market.gain_unit)),
        }
        return _by_name(self._layout.feature_names, by_stem)

    def action_scales(self) -> dict[str, Scale]:
        market = self._market
        by_stem: dict[str, Scale] = {
            "price": Price(market.top_price),
            "technology": Parts(len(market.technologies)),
            "sensed": Parts(market.sensing_channels + 1),
            "leased": Parts(market.leasing_channels + 1),
            "take": Flag(),
            "weight": Share(),
            "queue_of": Parts(market.queues),
        }
        return _by_name(self._layout.action_names, by_stem)

    def meaning(self) -> dict[str, Any]:
        return {"sensing_channels": self._market.sensing_channels}


def _by_name(names: tuple[str, ...], by_stem: dict[str, Scale]) -> dict[str, Scale]:
    """A name is a stem, perhaps with the numbers of a queue and a channel after it."""
    stems = {name: name.rstrip("0123456789_") for name in names}
    return {name: by_stem[stem] for name, stem in stems.items() if stem in by_stem}
