"""Online pricing's agents and scoring."""

from collections.abc import Iterable
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from spectrum_baselines.core.suite import Baseline, Plan, Reference, Suite
from spectrum_baselines.online_pricing.chain import fine_prices, optimal_choices
from spectrum_baselines.online_pricing.known import best_pair, long_run_profit, optimum
from spectrum_baselines.online_pricing.mtp import MTP, Duration, PriceCount
from spectrum_baselines.online_pricing.posterior import PosteriorPricing
from spectrum_baselines.online_pricing.pricer import Pricer, price_list
from spectrum_baselines.online_pricing.schedule import Schedule, refusing
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.online_pricing.family import Drawn
from spectrum_envs.online_pricing.hidden import HiddenPricing
from spectrum_envs.online_pricing.market import OnlinePricing
from spectrum_envs.spot_pricing.demand import Curve

FACES = ("continuous", "discrete")
ShapeCount = Annotated[int, Field(ge=1, le=16_384)]

_FAMILY_SAMPLE = 2000
_DRAWN_PRICES = 1001


class OnlineSuite(Suite[OnlinePricing]):
    unit = "profit per unit time"
    paper_agent = "mtp"

    @property
    def plan(self) -> Plan:
        return Plan(*lane_counts(self.market, 4000, 1024, 256), paired_with_idle=True)

    def reference(self) -> Reference:
        """The long-run optimum; for a drawn demand, its mean over the family."""
        return self._reference

    @cached_property
    def _reference(self) -> Reference:
        market, demand = self.market, self.market.demand
        if not isinstance(demand, Drawn):
            return Reference(optimum(market, demand, fine_prices(demand)))
        lanes = Lanes(market, _FAMILY_SAMPLE)
        lanes.reset(lane_seeds(0, Purpose.SOLVER, _FAMILY_SAMPLE))
        optima = self._optima(lanes.states)
        return Reference(float(optima.mean()), error=float(optima.std(ddof=1)) / _FAMILY_SAMPLE**0.5)

    def episode_references(self, run: Run) -> Floats | None:
        return self._optima(run.states) if isinstance(self.market.demand, Drawn) else None

    def _optima(self, states: Floats) -> Floats:
        curves = map(self.market.curve_in, states)
        return np.array([optimum(self.market, curve, fine_prices(curve, _DRAWN_PRICES)) for curve in curves])

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        """The exact long-run profit of the policies that the lanes ended with, and its share of the optimum."""
        policies = self._final_policies(agent, len(run.states))
        if policies is None:
            return {}
        curves = map(self.market.curve_in, run.states)
        value = float(np.mean([long_run_profit(self.market, *pair) for pair in zip(curves, policies, strict=True)]))
        own = self.episode_references(run)
        best = self.reference().value if own is None else float(own.mean())
        return {"final_value": value} | ({"final_score": value / best} if best > 1e-9 else {})

    def _final_policies(self, agent: Agent, lanes: int) -> Iterable[Floats] | None:
        if isinstance(agent, Pricer):
            return map(agent.final_prices, range(lanes))
        # A tabular learner, which this package cannot import, offers each lane's table of action values.
        values, levels = getattr(agent, "values", None), self.market.levels
        if not (levels and callable(values) and hasattr(agent, "behaviour")):
            return None
        prices = np.append(self.market.prices_of(np.arange(levels)), np.full(levels, np.inf))[::-1]
        return (prices[values(lane)[:-1, ::-1].argmax(axis=1)] for lane in range(lanes))

    def own_baselines(self) -> dict[str, Baseline]:
        baselines = {
            "mtp": Baseline(self._mtp, False, FACES),
            "mtp-global": Baseline(self._mtp_global, False, FACES),
            "posterior-pricing": Baseline(self._posterior, False, FACES),
        }
        demand = self.market.demand
        if isinstance(demand, Drawn):
            return baselines
        return baselines | {
            "optimal": Baseline(lambda: self._optimal(demand), True, FACES),
            "threshold": Baseline(lambda: self._threshold(demand), True, FACES),
        }

    def unfit_baselines(self) -> dict[str, str]:
        remedy = "it must be given the demand, so set a fixed one"
        return dict.fromkeys(("optimal", "threshold"), remedy) if isinstance(self.market.demand, Drawn) else {}

    def idle(self) -> Schedule:
        return refusing(self.market)

    def _mtp(self, window: Duration = 10.0, prices: PriceCount = 10_001) -> MTP:
        return MTP(self.market, window, prices)

    def _mtp_global(self, window: Duration = 10.0, prices: PriceCount = 10_001) -> MTP:
        return MTP(self.market, window, prices, every_threshold=True)

    def _posterior(self, shapes: ShapeCount = 1024, memory: Duration | None = None) -> PosteriorPricing:
        return PosteriorPricing(self.market, shapes, memory)

    def _optimal(self, demand: Curve) -> Schedule:
        market, prices = self.market, offered_prices(self.market, demand)
        choices = optimal_choices(market.channels, market.primary_rate, market.penalty, prices, demand.rate(prices))
        return Schedule(market, prices, choices)

    def _threshold(self, demand: Curve) -> Schedule:
        market, prices = self.market, offered_prices(self.market, demand)
        index, threshold = best_pair(market.channels, market.primary_rate, market.penalty, prices, demand.rate(prices))
        return Schedule(market, prices[[index]], (np.arange(market.channels) >= threshold).astype(int))


def offered_prices(market: HiddenPricing, demand: Curve, count: int = 10_001) -> Floats:
    """The prices that an informed policy chooses from on the market's face."""
    return price_list(market, market.levels) if market.levels else fine_prices(demand, count)


def lane_counts(market: HiddenPricing, steps: int, compiled: int, python: int) -> tuple[int, int]:
    """The usual lanes for compiled and Python agents, fewer where an episode of `steps` has many events."""
    events = steps * (1 + (market.primary_rate + market.channels) / market.clock)
    lanes = int(np.clip(1e8 / events, 16, compiled))
    return lanes, min(lanes, python)
