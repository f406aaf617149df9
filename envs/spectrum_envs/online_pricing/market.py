"""Spectrum/OnlinePricing-v0: its arguments and picture."""

from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.env import MarketEnv
from spectrum_envs.core.market import Layout, RegimeRules
from spectrum_envs.core.render.scene import Bars, Scene
from spectrum_envs.core.vector import MarketVectorEnv
from spectrum_envs.online_pricing.dynamics import Parameters, State
from spectrum_envs.online_pricing.family import Drawn
from spectrum_envs.online_pricing.hidden import HiddenPricing
from spectrum_envs.spot_pricing.demand import Curve, unpacked
from spectrum_envs.spot_pricing.penalties import usual_penalties

MAX_BANDS = 100


class OnlinePricing(HiddenPricing):
    face_arguments: ClassVar[tuple[str, ...]] = (*HiddenPricing.face_arguments, "history")
    regime_rules: ClassVar[RegimeRules] = HiddenPricing.regime_rules._replace(constant=usual_penalties)

    history: Annotated[int, Field(ge=0, le=MAX_BANDS)] = 0
    """The number of price bands whose record so far is in the observation."""

    @property
    def periods(self) -> tuple[Floats, Floats]:
        return np.array([self.primary_rate]), np.ones(1)

    def curve_in(self, state: State | Floats) -> Curve:
        """The demand of the episode that `state` belongs to. For scoring and drawing, never for agents."""
        if not isinstance(self.demand, Drawn):
            return self.demand
        return unpacked((state if isinstance(state, State) else self.layout.named(state)).drawn)

    def lay_out(self) -> Layout:
        features = {f"{name}_{band}": 0 for band in range(self.history) for name in ("acceptance", "quotes")}
        return self._layout(features, (1, 1) * self.history, bands=self.history)

    def pay_for_events(self, parameters: Parameters) -> tuple[float, dict[str, Any]]:
        """Every call is charged the penalties that it is expected to cause, which the primary load decides."""
        constant, parameters.rebates[0] = float(parameters.rebates[0]), 0.0
        if self.as_level:
            return constant, {}
        return constant, {"channels": self.channels, "primary_rate": self.primary_rate, "penalty": self.penalty}

    def scene(self, state: State, action: Floats | None, info: dict[str, float]) -> Scene:
        panels, caption = self._cell_view(state, info)
        prices = np.linspace(0, self.top_price, 21)
        rates = self.curve_in(state).rate(prices).tolist()
        labels = [f"{price:.3g}" for price in prices]
        panels.append(Bars("Demand at each price, hidden from the agent", labels, rates, self.clock))
        return Scene(f"Online pricing, time {state.step / self.clock:.2f}", panels, caption)


class OnlinePricingEnv(MarketEnv):
    """Learn an unknown demand curve while selling spare channels under it.

    Observation: the share of channels that are busy, the last price over the top price, and whether a
        caller accepted it. With `history`, each price band's acceptance rate and how often it was tried.
    Action: a price, and whether to admit a caller who accepts it. `Discrete(2 * price_levels)` admits in
        its first half and only quotes in its second; `Box(2)` is the price, and admits from 0 upwards.
    Reward: the price of an admitted call, less `penalty` for each blocked primary call and the change in
        the penalties still to come, plus the constant that makes refusing everyone worth 0 on average.
    Start: the long-run state of a cell that serves only primary calls; a `drawn` demand is drawn afresh.
    End: truncated after 4,000 steps, which is 200 units of time; never terminated.
    Arguments: the fields of `OnlinePricing`; see docs/markets/online-pricing.md.
    """

    market_type = OnlinePricing


class OnlinePricingVectorEnv(MarketVectorEnv):
    market_type = OnlinePricing
