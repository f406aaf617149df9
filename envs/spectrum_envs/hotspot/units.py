"""A HotSpot in natural units."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from spectrum_envs.core.arrays import Array, Floats
from spectrum_envs.core.errors import SpectrumError, shown
from spectrum_envs.core.units import Amounts, Units, numbers_in
from spectrum_envs.hotspot.dynamics import ADMIT, FIRST_EVICTION, PASS

if TYPE_CHECKING:
    from spectrum_envs.hotspot.market import HotSpot  # noqa: F401


class HotSpotUnits(Units["HotSpot"]):
    """A state also has the `spare` bandwidth, which is negative while an eviction is due."""

    defaults: ClassVar[Amounts] = {"admit": False, "evict": None}

    def state(self, observation: ArrayLike) -> Amounts:
        state = super().state(observation)
        return state | {"spare": sum(state[name] * bandwidth for name, bandwidth in self._bandwidths.items())}

    def decode(self, actions: Floats) -> Amounts:
        numbers = actions[..., 0].astype(int)
        return {"admit": numbers == ADMIT, "evict": self._evicted[numbers]}

    def encode(self, choice: Amounts) -> Array:
        admit = numbers_in("admit", choice["admit"]) != 0
        if choice["evict"] is None:
            return np.where(admit, ADMIT, PASS)[..., None]
        evict, classes = numbers_in("evict", choice["evict"]), self._market.classes
        if evict.shape[-1:] != (classes,):
            raise SpectrumError(f"evict={shown(choice['evict'])} is not valid: pass {classes} numbers, one a class")
        numbers = [self._number_of(users) for users in evict.reshape(-1, classes).tolist()]
        evictions = np.reshape(numbers, evict.shape[:-1])
        if (admit & (evictions != PASS)).any():
            raise SpectrumError("an action cannot both admit and evict: leave out one of the two")
        return np.where(admit, ADMIT, evictions)[..., None]

    def _number_of(self, users: list[float]) -> int:
        if tuple(users) not in self._numbers:
            raise SpectrumError(
                f"evict={shown([int(n) if n.is_integer() else n for n in users])} is never allowed, as some of these "
                "users could always stay: choose among units.allowed(mask)"
            )
        return self._numbers[tuple(users)]

    @cached_property
    def _evicted(self) -> Array:
        """By action, the users of each class that it evicts."""
        return np.pad(self._market.evictions, ((FIRST_EVICTION, 0), (0, 0)))

    @cached_property
    def _numbers(self) -> dict[tuple[Any, ...], int]:
        return {tuple(users): number for number, users in enumerate(self._evicted.tolist()) if number != ADMIT}

    @cached_property
    def _bandwidths(self) -> dict[str, int]:
        """What one more of each count adds to the spare bandwidth."""
        market = self._market
        added = [-width for width in market.bandwidths] + [market.channel_capacity] * len(market.groups.sizes)
        return dict(zip(self.scales, added, strict=False))
