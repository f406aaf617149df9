"""Spectrum/DailyPricing-v0: its arguments and picture. The kernel is that of online pricing."""

from functools import cached_property
from typing import Any

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.market import Ending, Layout
from spectrum_envs.core.render.scene import Bars, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.daily_pricing.profiles import NAMED, Points, Profile
from spectrum_envs.online_pricing.dynamics import Parameters, State
from spectrum_envs.online_pricing.hidden import HiddenPricing
from spectrum_envs.spot_pricing.demand import Demand, Linear

HOUR = 24
"""Units of time in an hour: a call lasts 2.5 minutes on average."""


class DailyPricing(HiddenPricing):
    demand: Demand = Linear()
    primary_profile: Profile = Points(points=NAMED["business"])
    secondary_profile: Profile = Points(points=NAMED["business"])

    @cached_property
    def periods(self) -> tuple[Floats, Floats]:
        return self.primary_rate * self.primary_profile.factors(), self.secondary_profile.factors()

    @property
    def day(self) -> int:
        """Steps in an episode."""
        return 24 * HOUR * self.clock

    def own_ending(self) -> Ending:
        return Ending(self.day, truncated=True, remedy="play one episode for each day")

    def lay_out(self) -> Layout:
        # Tables ignore the time, and tell primary loads apart in steps of 1/16.
        return self._layout({"time_of_day": self.day + 1, "primary_load": 0}, (1, 17), day=self.day)

    def pay_for_events(self, parameters: Parameters) -> tuple[float, dict[str, Any]]:
        """The constant and the expected penalties follow the primary load, but the observation shows that anyway."""
        if self.as_level:
            return 0.0, {}
        return 0.0, {"channels": self.channels, "penalty": self.penalty, "clock_rate": self.clock}

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        panels, caption = self._cell_view(state, info)
        primary_rates, scales = self.periods
        hours = [str(hour) for hour in range(24)]
        for title, rates in (
            ("Primary rate by hour", primary_rates),
            ("Demand at price 0 by hour, hidden from the agent", scales * self.demand.rate(0.0)),
        ):
            hourly = rates.reshape(24, -1).mean(axis=1).tolist()
            panels.append(Bars(f"{title}: now {rates[state.period]:.3g}", hours, hourly, max(hourly)))
        hour, minute = divmod(int(state.step) * 24 * 60 // self.day, 60)
        return Scene(f"Daily pricing, {hour:02}:{minute:02}", panels, caption)


class DailyPricingEnv(MarketEnv):
    """Sell spare channels through a day in which the primary load and the hidden demand both change.

    Observation: the share of channels that are busy, the last price over the top price, whether a caller
        accepted it, the share of the day that has passed, and primary rate / (primary rate + channels).
    Action: a price, and whether to admit a caller who accepts it. `Discrete(2 * price_levels)` admits in
        its first half and only quotes in its second; `Box(2)` is the price, and admits from 0 upwards.
    Reward: the price of an admitted call, less `penalty` for each blocked primary call and the change in
        the penalties still to come, plus what primary calls alone would cost at the current rate.
    Start: midnight, in the long-run state of a cell that serves only that hour's primary calls.
    End: truncated at the next midnight, after 11,520 steps on the default clock; never terminated.
    Arguments: the fields of `DailyPricing`; see docs/markets/daily-pricing.md.
    """

    market_type = DailyPricing


class DailyPricingVectorEnv(MarketVectorEnv):
    market_type = DailyPricing
