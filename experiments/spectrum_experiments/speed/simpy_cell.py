"""The spot-pricing cell as a lean SimPy model, with callbacks and no processes. It shares no code with the env."""

import random
from collections.abc import Callable, Sequence

import simpy


class SimPyCell:
    """Secondary callers come at `secondary_rate`, and pay `prices[busy]` if their `valuation` is above it."""

    def __init__(
        self,
        prices: Sequence[float],
        primary_rate: float,
        secondary_rate: float,
        valuation: Callable[[random.Random], float],
        call_length: Callable[[random.Random], float] = lambda rng: rng.expovariate(1.0),
        seed: int = 0,
    ) -> None:
        self._prices, self._primary_rate, self._secondary_rate = list(prices), primary_rate, secondary_rate
        self._valuation, self._call_length = valuation, call_length
        self._rng, self._clock = random.Random(seed), simpy.Environment()
        self._busy, self._revenue, self._blocked = 0, 0.0, 0
        self._after(self._rng.expovariate(primary_rate), self._primary)
        self._after(self._rng.expovariate(secondary_rate), self._secondary)

    def run(self, duration: float) -> tuple[float, float]:
        """Revenue and blocked primary calls, per unit time, over the next `duration`."""
        self._revenue, self._blocked = 0.0, 0
        self._clock.run(self._clock.now + duration)
        return self._revenue / duration, self._blocked / duration

    def _after(self, delay: float, callback: Callable[[object], None]) -> None:
        self._clock.timeout(delay).callbacks.append(callback)

    def _primary(self, event: object) -> None:
        self._after(self._rng.expovariate(self._primary_rate), self._primary)
        if self._busy < len(self._prices):
            self._busy += 1
            self._after(self._call_length(self._rng), self._hang_up)
        else:
            self._blocked += 1

    def _secondary(self, event: object) -> None:
        self._after(self._rng.expovariate(self._secondary_rate), self._secondary)
        if self._busy < len(self._prices) and self._valuation(self._rng) > self._prices[self._busy]:
            self._revenue += self._prices[self._busy]
            self._busy += 1
            self._after(self._call_length(self._rng), self._hang_up)

    def _hang_up(self, event: object) -> None:
        self._busy -= 1
