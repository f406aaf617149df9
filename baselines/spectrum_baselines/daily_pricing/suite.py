"""Daily pricing's agents and scoring."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from spectrum_baselines.core.suite import Baseline, Plan, Reference, Suite
from spectrum_baselines.daily_pricing.amtp import AMTP
from spectrum_baselines.daily_pricing.induction import (
    MAX_TABLE,
    obstacle,
    optimal_schedule,
    optimal_value,
    schedule_value,
)
from spectrum_baselines.online_pricing.chain import fine_prices
from spectrum_baselines.online_pricing.known import best_pair
from spectrum_baselines.online_pricing.mtp import MTP, Duration, PriceCount
from spectrum_baselines.online_pricing.posterior import PosteriorPricing
from spectrum_baselines.online_pricing.schedule import Schedule, refusing
from spectrum_baselines.online_pricing.suite import FACES, ShapeCount, lane_counts, offered_prices
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.rollout import Run
from spectrum_envs.daily_pricing.market import HOUR, DailyPricing

_PAPER_PRICES = 1001
_PAPER_WINDOW = 2.0


class DailySuite(Suite[DailyPricing]):
    unit = "profit per unit time"
    paper_agent = "amtp"

    @property
    def plan(self) -> Plan:
        return Plan(*lane_counts(self.market, self.market.day, 512, 96), paired_with_idle=True)

    @cached_property
    def _optimum(self) -> float:
        return optimal_value(self.market, fine_prices(self.market.demand))

    def reference(self) -> Reference:
        return Reference(self._optimum)

    def episode_references(self, run: Run) -> Floats | None:
        """A day that `max_episode_steps` cuts short has an optimum of its own."""
        steps = int(run.steps[0])
        if steps == self.market.day:
            return None
        return np.full(len(run.steps), optimal_value(self.market, fine_prices(self.market.demand), steps))

    @cached_property
    def _idle_value(self) -> float:
        return 0.0 if obstacle(self.market) else self.value_of(self.idle())

    def idle_value(self) -> float:
        """Not quite 0: the cell lags behind a changing primary rate, and the reward's constant does not."""
        return self._idle_value

    def value_of(self, agent: Schedule) -> float:
        return schedule_value(self.market, agent.prices, agent.choices)

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        solvable = run.steps[0] == self.market.day and not obstacle(self.market)
        return {"exact_value": self.value_of(agent)} if solvable and isinstance(agent, Schedule) else {}

    def own_baselines(self) -> dict[str, Baseline]:
        baselines = {
            "amtp": Baseline(self._amtp, True, FACES),
            "mtp-restarted": Baseline(self._mtp, False, FACES),
            "posterior-pricing": Baseline(self._posterior, False, FACES),
            "threshold": Baseline(self._threshold, True, FACES),
        }
        return baselines if self.unfit_baselines() else baselines | {"optimal": Baseline(self._optimal, True, FACES)}

    def unfit_baselines(self) -> dict[str, str]:
        reason = obstacle(self.market, MAX_TABLE)
        return {"optimal": reason} if reason else {}

    def idle(self) -> Schedule:
        return refusing(self.market)

    def _amtp(
        self,
        window: Duration = _PAPER_WINDOW,
        prices: PriceCount = _PAPER_PRICES,
        stride: Annotated[int, Field(ge=1, le=100_000)] = 10,
        restart: Duration = HOUR,
        heuristics: bool = True,
    ) -> AMTP:
        return AMTP(self.market, window, prices, stride, restart, heuristics)

    def _mtp(
        self, window: Duration = _PAPER_WINDOW, prices: PriceCount = _PAPER_PRICES, restart: Duration = HOUR
    ) -> MTP:
        return MTP(self.market, window, prices, restart=restart)

    def _posterior(self, shapes: ShapeCount = 512, memory: Duration | None = 12.0) -> PosteriorPricing:
        return PosteriorPricing(self.market, shapes, memory)

    def _optimal(self) -> Schedule:
        prices = offered_prices(self.market, self.market.demand)
        return Schedule(self.market, prices, optimal_schedule(self.market, prices))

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
