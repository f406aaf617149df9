"""Spot pricing's agents and scoring."""

from functools import cached_property

import numpy as np

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.suite import Baseline, Curve, Plan, Reference, Suite
from spectrum_baselines.spot_pricing.critic import SpotProcess
from spectrum_baselines.spot_pricing.optimal import optimal_prices
from spectrum_baselines.spot_pricing.profit import profit
from spectrum_baselines.spot_pricing.single_price import best_static, best_threshold
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import NoSolverError
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.spot_pricing.market import SpotPricing


class SpotSuite(Suite[SpotPricing]):
    unit = "profit per unit time"
    paper_agent = "threshold"

    @property
    def plan(self) -> Plan:
        market = self.market
        events_per_step = 1 + (market.primary_rate + market.channels) / market.clock
        # A call under way has (1 + cv^2) / 2 left on average, and no kind's default cv is above 2.
        uneven = market.holding.kind in ("lognormal", "hyper-exponential")
        lingering = max((1 + (market.holding.cv or 2.0) ** 2) / 2, 1.0) if uneven else 1.0
        warmup = int(min(20 * lingering * market.clock, 1e6)) + 1
        steps = max(20_000, 10 * warmup)
        lanes = int(np.clip(2e8 / (steps * events_per_step), 32, 1024))
        return Plan(
            lanes, min(lanes, 64), steps, warmup, paired_with_idle=True, settles=warmup >= 5 * lingering * market.clock
        )

    @cached_property
    def _optimal_prices(self) -> Floats:
        return optimal_prices(self.market)

    def reference(self) -> Reference:
        """Unless calls are exponential, the past tells how soon they will end, which the occupancy does not."""
        memoryless = self.market.holding.kind == "exponential"
        return Reference(profit(self.market, self._optimal_prices), "exact" if memoryless else "best-occupancy")

    @cached_property
    def finite_process(self) -> SpotProcess:
        return SpotProcess(self.market)

    def finite_model(self) -> FiniteModel:
        if not self.finite_process.markov:
            raise NoSolverError(
                f"with {self.market.holding.kind} calls the state includes each call's age, so it is not finite: "
                "set holding='exponential'"
            )
        return FiniteModel(self.finite_process)

    def own_baselines(self) -> dict[str, Baseline]:
        builders = {"optimal": self._optimal, "threshold": self._threshold, "static": self._static}
        return {name: Baseline(build, True, ("continuous", "discrete")) for name, build in builders.items()}

    def idle(self) -> TablePolicy:
        return self.policy(np.full(self.market.channels, np.inf))

    def policy(self, prices: Floats) -> TablePolicy:
        """The agent that quotes `prices[n]`, or the nearest on its face, when n channels are busy."""
        return TablePolicy(self.market, self.market.actions_for(np.append(prices, np.inf)))

    def curve(self, policy: TablePolicy) -> Curve:
        prices = np.minimum(self.market.prices_of(policy.actions[:-1, :, 0]), self.market.demand.top_price)
        mean = (policy.weights[:-1] * prices).sum(axis=1)
        return Curve("busy channels", "price (the top price refuses)", range(len(mean)), mean.tolist())

    def _optimal(self) -> TablePolicy:
        if self.market.actions == "discrete":
            return self.policy(optimal_prices(self.market, self.market.price_grid))
        return self.policy(self._optimal_prices)

    def _threshold(self) -> TablePolicy:
        return self.policy(best_threshold(self.market).prices(self.market.channels))

    def _static(self) -> TablePolicy:
        return self.policy(best_static(self.market).prices(self.market.channels))
