"""Online pricing's agents and scoring."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from spectrum_baselines.core.suite import Baseline, Plan, Reference, Suite
from spectrum_baselines.online_pricing.chain import fine_prices
from spectrum_baselines.online_pricing.critic import ToldCritic
from spectrum_baselines.online_pricing.episode import (
    MAX_DECISIONS,
    MAX_TABLE,
    closing_choices,
    closing_costs,
    decisions,
    episode_optimum,
)
from spectrum_baselines.online_pricing.known import best_pair, long_run_profit, optimal_choices, optimum
from spectrum_baselines.online_pricing.mtp import MTP, Duration, PriceCount
from spectrum_baselines.online_pricing.played import played_reference, solver_seeds
from spectrum_baselines.online_pricing.posterior import PosteriorPricing
from spectrum_baselines.online_pricing.pricer import Pricer, price_list
from spectrum_baselines.online_pricing.schedule import Countdown, LaneByLane, Schedule, refusing
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.lanes import Lanes
from spectrum_envs.core.rollout import Run
from spectrum_envs.core.seeds import Purpose, lane_seeds
from spectrum_envs.online_pricing.family import Drawn
from spectrum_envs.online_pricing.hidden import HiddenPricing
from spectrum_envs.online_pricing.market import OnlinePricing
from spectrum_envs.spot_pricing.demand import Curve, Linear

FACES = ("continuous", "discrete")
ShapeCount = Annotated[int, Field(ge=1, le=16_384)]

_FAMILY_SAMPLE = 2000
_DRAWN_PRICES = 1001
_MAX_DRAWN_DECISIONS = 2_000_000


class OnlineSuite(Suite[OnlinePricing]):
    unit = "profit per unit time"
    why_not_finite = "its demand is hidden, so that the observation is not its state"
    paper_agent = "mtp"

    @property
    def plan(self) -> Plan:
        return Plan(*lane_counts(self.market, 4000, 1024, 256), paired_with_idle=True)

    @property
    def hides_fixed_model(self) -> bool:
        return not isinstance(self.market.demand, Drawn)

    @property
    def draws_model(self) -> bool:
        return isinstance(self.market.demand, Drawn)

    @property
    def inferring_agent(self) -> str:
        return "posterior-family" if self.draws_model else "posterior-pricing"

    @property
    def _solves_episode(self) -> bool:
        """Otherwise the long-run policy is the best known."""
        return self.max_episode_steps > 0 and self.market.holding.kind == "exponential"

    @property
    def _counts_down(self) -> bool:
        return self._solves_episode and decisions(self.market, self.max_episode_steps) <= MAX_TABLE

    def reference(self) -> Reference:
        """The episode's optimum. With a drawn demand it is a bound, since no agent is told the demand."""
        demand = self.market.demand
        if self._solves_episode:
            needed = decisions(self.market, self.max_episode_steps)
            most = _MAX_DRAWN_DECISIONS if isinstance(demand, Drawn) else MAX_DECISIONS
            if needed > most:
                raise TooLargeError(
                    f"this episode's optimum takes {needed} decisions, and at most {most} can be solved: "
                    "use fewer channels, a lower demand or a lower max_episode_steps"
                )
        return self._family[0] if isinstance(demand, Drawn) else self._known(demand)

    def _known(self, demand: Curve) -> Reference:
        if self.market.holding.kind != "exponential":
            return self._played if self.max_episode_steps else Reference(self._optimum(demand), "best-occupancy")
        # An optimum that is too large for `optimal` to hold is called a bound.
        return Reference(self._optimum(demand), "exact" if self._counts_down or not self.max_episode_steps else "bound")

    @cached_property
    def _played(self) -> Reference:
        market = self.market.replace(actions="continuous")
        seeds = solver_seeds(market, self.max_episode_steps)
        return played_reference(
            market, OnlineSuite(market, self.max_episode_steps).agent("optimal"), self.max_episode_steps, seeds
        )

    @cached_property
    def _family(self) -> tuple[Reference, float]:
        """The reference over a sample of demands, and the factor from a demand's `_optimum` to its own reference."""
        market = self.market.replace(actions="continuous")
        played = self.max_episode_steps > 0 and not self._solves_episode
        count = min(_FAMILY_SAMPLE, MAX_DECISIONS // (decisions(market, self.max_episode_steps * (not played)) or 1))
        seeds = (
            solver_seeds(market, self.max_episode_steps, count)
            if played
            else list(lane_seeds(0, Purpose.SOLVER, count))
        )
        curves = _drawn_curves(market, seeds)
        optima = np.array([self._optimum(curve, _DRAWN_PRICES) for curve in curves])
        mean, error = float(optima.mean()), float(optima.std(ddof=1)) / len(optima) ** 0.5
        if market.holding.kind == "exponential":
            return Reference.sampled_bound(mean, error), 1.0
        if not played:
            return Reference(mean, "best-occupancy", error), 1.0
        prices = price_list(market, _DRAWN_PRICES)
        agent = LaneByLane(market, prices, np.array([optimal_choices(market, curve, prices) for curve in curves]))
        reference = played_reference(market, agent, self.max_episode_steps, seeds)
        return reference, reference.value / mean if mean > 0 else 1.0

    def episode_references(self, run: Run) -> Floats | None:
        if not isinstance(self.market.demand, Drawn):
            return None
        optima = np.array([self._optimum(self.market.curve_in(state), _DRAWN_PRICES) for state in run.states])
        return optima if self.market.holding.kind == "exponential" else optima * self._family[1]

    def critic(self, state: Floats | None = None) -> ToldCritic | None:
        if not self._counts_down:
            return None
        if not isinstance(self.market.demand, Drawn):
            return self._fixed_critic
        return self._told(Linear() if state is None else self.market.curve_in(state), _DRAWN_PRICES)

    @cached_property
    def _fixed_critic(self) -> ToldCritic:
        assert not isinstance(self.market.demand, Drawn)
        return self._told(self.market.demand)

    def _told(self, demand: Curve, count: int = 10_001) -> ToldCritic:
        market, prices, steps = self.market, fine_prices(demand, count), self.max_episode_steps
        return ToldCritic(market, demand, prices, closing_costs(market, demand, prices, steps), steps)

    def _optimum(self, demand: Curve, count: int = 10_001) -> float:
        market, prices = self.market, fine_prices(demand, count)
        if self._solves_episode:
            return episode_optimum(market, demand, prices, self.max_episode_steps)
        return optimum(market, demand, prices)

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        """The exact long-run profit of the policies that the lanes ended with, and its share of the most."""
        policies = self._final_policies(agent, len(run.states))
        if policies is None:
            return {}
        market = self.market
        curves = [market.curve_in(state) for state in run.states]
        value = float(np.mean([long_run_profit(market, *pair) for pair in zip(curves, policies, strict=True)]))
        distinct, count = (curves, _DRAWN_PRICES) if isinstance(market.demand, Drawn) else (curves[:1], 10_001)
        best = float(np.mean([optimum(market, curve, fine_prices(curve, count)) for curve in distinct]))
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
            return baselines | {"posterior-family": Baseline(self._family_posterior, True, FACES)}
        return baselines | {
            "optimal": Baseline(lambda: self._optimal(demand), True, FACES),
            "threshold": Baseline(lambda: self._threshold(demand), True, FACES),
        }

    def unfit_baselines(self) -> dict[str, str]:
        remedy = "it must be given the demand, so set a fixed one"
        if isinstance(self.market.demand, Drawn):
            return dict.fromkeys(("optimal", "threshold"), remedy)
        return {"posterior-family": 'set demand={"kind": "drawn"}, or use optimal'}

    def idle(self) -> Schedule:
        return refusing(self.market)

    def _mtp(self, window: Duration = 10.0, prices: PriceCount = 10_001) -> MTP:
        return MTP(self.market, window, prices)

    def _mtp_global(self, window: Duration = 10.0, prices: PriceCount = 10_001) -> MTP:
        return MTP(self.market, window, prices, every_threshold=True)

    def _posterior(self, shapes: ShapeCount = 1024, memory: Duration | None = None) -> PosteriorPricing:
        return PosteriorPricing(self.market, shapes, memory)

    def _family_posterior(self, shapes: ShapeCount = 1024) -> PosteriorPricing:
        """Given the law that demands are drawn from, and never an episode's own draw."""
        return PosteriorPricing(self.market, _drawn_curves(self.market, lane_seeds(0, Purpose.SOLVER, shapes)), None)

    def _optimal(self, demand: Curve) -> Pricer:
        market, prices = self.market, offered_prices(self.market, demand)
        usual = optimal_choices(market, demand, prices)
        if not self._counts_down:
            return Schedule(market, prices, usual)
        return Countdown(
            market,
            prices,
            usual,
            closing_choices(market, demand, prices, self.max_episode_steps),
            self.max_episode_steps,
        )

    def _threshold(self, demand: Curve) -> Schedule:
        market, prices = self.market, offered_prices(self.market, demand)
        index, threshold = best_pair(market.channels, market.primary_rate, market.penalty, prices, demand.rate(prices))
        return Schedule(market, prices[[index]], (np.arange(market.channels) >= threshold).astype(int))


def _drawn_curves(market: OnlinePricing, seeds: Sequence[int]) -> list[Curve]:
    lanes = Lanes(market, len(seeds))
    lanes.reset(seeds)
    return [market.curve_in(state) for state in lanes.states]


def offered_prices(market: HiddenPricing, demand: Curve, count: int = 10_001) -> Floats:
    """The prices that an informed policy chooses from on the market's face."""
    return price_list(market, market.levels) if market.levels else fine_prices(demand, count)


def lane_counts(market: HiddenPricing, steps: int, compiled: int, python: int) -> tuple[int, int]:
    """The usual lanes for compiled and Python agents, fewer where an episode of `steps` has many events."""
    events = steps * (1 + (market.primary_rate + market.channels) / market.clock)
    lanes = int(np.clip(1e8 / events, 16, compiled))
    return lanes, min(lanes, python)
