"""The duopoly's agents and scoring."""

from functools import cached_property, lru_cache

import numpy as np

from spectrum_baselines.duopoly.critic import DuopolyProcess
from spectrum_baselines.duopoly.response import Quotes, best_response, monopoly
from spectrum_baselines.toolkit import Baseline, Curve, FiniteModel, Plan, Reference, Suite, TablePolicy
from spectrum_envs.core.arrays import Array
from spectrum_envs.duopoly.market import Duopoly


@lru_cache(maxsize=1)
def _process(market: Duopoly) -> DuopolyProcess:
    """One takes up to 48 MB, too much to keep for each cell of a fleet."""
    return DuopolyProcess(market, Quotes.of_rival(market))


class DuopolySuite(Suite[Duopoly]):
    unit = "profit per unit time"
    paper_agent = "monopoly"

    @property
    def plan(self) -> Plan:
        clock = self.market.clock
        events_per_step = 1 + sum(cell.primary_rate + cell.channels for cell in self.market.cells) / clock
        warmup = int(min(20 * clock, 1e6)) + 1
        steps = max(10_000, 10 * warmup)
        lanes = int(np.clip(7e7 / (steps * events_per_step), 32, 1024))
        return Plan(lanes, min(lanes, 64), steps, warmup, paired_with_idle=True, settles=warmup >= 5 * clock)

    @cached_property
    def _best(self) -> tuple[Array, float]:
        return best_response(self.market)

    def reference(self) -> Reference:
        return Reference(self._best[1])

    @property
    def finite_process(self) -> DuopolyProcess:
        return _process(self.market)

    def finite_model(self) -> FiniteModel:
        return FiniteModel(self.finite_process)

    def own_baselines(self) -> dict[str, Baseline]:
        return {
            "optimal": Baseline(lambda: self.policy(self._best[0]), informed=True),
            "monopoly": Baseline(lambda: self.policy(monopoly(self.market)), informed=True),
            "undercut": Baseline(self._undercut, informed=True),
        }

    def idle(self) -> TablePolicy:
        return self.policy(np.full(self.market.shape, self.market.price_levels))

    def policy(self, choices: Array) -> TablePolicy:
        """The agent that plays this table of discrete actions, on the market's face."""
        return TablePolicy(self.market, self.market.actions_for(choices.ravel()))

    def curve(self, policy: TablePolicy) -> Curve:
        market, rival = self.market, self.market.cells[1]
        rival_busy = min(round(rival.primary_rate), rival.channels)
        prices = Quotes.of(market, policy).chances[:-1, rival_busy] @ np.minimum(market.prices, market.demand.top_price)
        label = f"busy channels, with {rival_busy} of the rival's busy"
        return Curve(label, "price (the top price refuses)", range(len(prices)), prices.tolist())

    def _undercut(self) -> TablePolicy:
        """The monopolist's policy, with each price cut to one step below the rival's where it is not lower."""
        alone, refusal = monopoly(self.market), self.market.price_levels
        below = np.searchsorted(self.market.prices, self.market.rival_prices.T) - 1
        return self.policy(np.where((alone == refusal) | (below < 0), refusal, np.minimum(alone, below)))
