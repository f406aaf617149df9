"""Daily pricing's agents and scoring."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from spectrum_baselines.core.suite import Baseline, Plan, Reference, Suite
from spectrum_baselines.daily_pricing.amtp import AMTP
from spectrum_baselines.daily_pricing.induction import (
    admission_costs,
    obstacle,
    optimal_schedule,
    optimal_value,
    schedule_value,
)
from spectrum_baselines.online_pricing.chain import fine_prices
from spectrum_baselines.online_pricing.critic import DailyCritic
from spectrum_baselines.online_pricing.episode import MAX_TABLE
from spectrum_baselines.online_pricing.known import best_pair
from spectrum_baselines.online_pricing.mtp import MTP, Duration, PriceCount
from spectrum_baselines.online_pricing.played import played_reference, solver_seeds
from spectrum_baselines.online_pricing.posterior import PosteriorPricing
from spectrum_baselines.online_pricing.schedule import Schedule, refusing
from spectrum_baselines.online_pricing.suite import FACES, ShapeCount, lane_counts, offered_prices
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arguments import Positive
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.rollout import Run
from spectrum_envs.daily_pricing.market import HOUR, DailyPricing

_PAPER_PRICES = 1001
_PAPER_WINDOW = 2.0

Stride = Annotated[int, Field(ge=1, le=100_000)]


class DailySuite(Suite[DailyPricing]):
    unit = "profit per unit time"
    why_not_finite = "its demand is hidden, so that the observation is not its state"
    paper_agent = "amtp"

    @property
    def plan(self) -> Plan:
        return Plan(*lane_counts(self.market, self.market.day, 512, 96), paired_with_idle=True)

    @property
    def hides_fixed_model(self) -> bool:
        return True

    @property
    def inferring_agent(self) -> str:
        return "posterior-pricing"

    @property
    def _steps(self) -> int:
        return min(self.max_episode_steps or self.market.day, self.market.day)

    @property
    def _solvable(self) -> bool:
        return self.market.holding.kind == "exponential" and not obstacle(self.market, self._steps)

    def reference(self) -> Reference:
        return self._reference

    @cached_property
    def _reference(self) -> Reference:
        market = self.market.replace(actions="continuous")
        if market.holding.kind == "exponential":
            return Reference(optimal_value(market, fine_prices(market.demand), self._steps))
        if reason := obstacle(market, market.day, MAX_TABLE):
            raise TooLargeError(reason)
        seeds = solver_seeds(market, self._steps)
        return played_reference(market, DailySuite(market, self.max_episode_steps).agent("optimal"), self._steps, seeds)

    def critic(self, state: Floats | None = None) -> DailyCritic | None:
        return self._critic

    @cached_property
    def _critic(self) -> DailyCritic | None:
        market, prices = self.market, fine_prices(self.market.demand)
        if market.holding.kind != "exponential" or self.unfit_baselines():
            return None
        costs = admission_costs(market, prices, self._steps)[: self._steps]
        return DailyCritic(market, market.demand, prices, costs, self._steps)

    @cached_property
    def _idle_value(self) -> float:
        return self.value_of(self.idle()) if self._solvable else 0.0

    def idle_value(self) -> float:
        """Not 0: the cell lags behind a changing primary rate, and the reward's constant does not.

        Where that cannot be solved, values are counted from what refusing everyone earns.
        """
        return self._idle_value

    def value_of(self, agent: Schedule) -> float:
        return schedule_value(self.market, agent.prices, agent.choices, self._steps)

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        return {"exact_value": self.value_of(agent)} if self._solvable and isinstance(agent, Schedule) else {}

    def own_baselines(self) -> dict[str, Baseline]:
        baselines = {
            "amtp": Baseline(self._amtp, True, FACES),
            "amtp-triggered": Baseline(self._triggered, True, FACES),
            "mtp-restarted": Baseline(self._mtp, False, FACES),
            "posterior-pricing": Baseline(self._posterior, False, FACES),
            "threshold": Baseline(self._threshold, True, FACES),
        }
        return baselines if self.unfit_baselines() else baselines | {"optimal": Baseline(self._optimal, True, FACES)}

    def unfit_baselines(self) -> dict[str, str]:
        reason = obstacle(self.market, self.market.day, MAX_TABLE)
        return {"optimal": reason} if reason else {}

    def idle(self) -> Schedule:
        return refusing(self.market)

    def _amtp(
        self,
        window: Duration = _PAPER_WINDOW,
        prices: PriceCount = _PAPER_PRICES,
        stride: Stride = 10,
        restart: Duration = HOUR,
        heuristics: bool = True,
    ) -> AMTP:
        return AMTP(self.market, window, prices, stride, restart, heuristics)

    def _triggered(
        self,
        window: Duration = _PAPER_WINDOW,
        prices: PriceCount = _PAPER_PRICES,
        stride: Stride = 10,
        restart: Duration | None = None,
        heuristics: bool = True,
        change: Positive | None = 0.02,
        evidence: Positive | None = 4.0,
    ) -> AMTP:
        return AMTP(self.market, window, prices, stride, restart, heuristics, change, evidence)

    def _mtp(
        self, window: Duration = _PAPER_WINDOW, prices: PriceCount = _PAPER_PRICES, restart: Duration = HOUR
    ) -> MTP:
        return MTP(self.market, window, prices, restart=restart)

    def _posterior(self, shapes: ShapeCount = 512, memory: Duration | None = 12.0) -> PosteriorPricing:
        return PosteriorPricing(self.market, shapes, memory)

    def _optimal(self) -> Schedule:
        prices = offered_prices(self.market, self.market.demand)
        return Schedule(self.market, prices, optimal_schedule(self.market, prices, self._steps))

    def _threshold(self) -> Schedule:
        """In each period, the price and threshold that would be best if its rates lasted for ever."""
        market = self.market
        prices = offered_prices(market, market.demand, _PAPER_PRICES)
        rates, busy = market.demand.rate(prices), np.arange(market.channels)
        pairs = [
            best_pair(market.channels, primary_rate, market.penalty, prices, scale * rates)
            for primary_rate, scale in zip(*market.periods, strict=True)
        ]
        return Schedule(market, prices, np.array([np.where(busy < top, index, len(prices)) for index, top in pairs]))
