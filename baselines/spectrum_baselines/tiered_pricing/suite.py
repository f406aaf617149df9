"""Tiered pricing's agents and scoring."""

import functools
from collections.abc import Callable

import numpy as np

from spectrum_baselines.core.suite import Baseline, Curve, Plan, Reference, Suite
from spectrum_baselines.tiered_pricing import sales
from spectrum_baselines.tiered_pricing.critic import TieredProcess, orders_of, posting
from spectrum_baselines.tiered_pricing.menu import as_menu
from spectrum_baselines.tiered_pricing.partition import partial
from spectrum_baselines.tiered_pricing.water_filling import complete, single
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.errors import TooLargeError
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.tiered_pricing.market import TieredPricing

Scheme = Callable[[Floats, Floats, Floats], Floats]
"""From ranked willingness, users and supply to the ranked groups' prices, with a row a market."""

_SAMPLING_WORK = 10_000_000
_FEWEST_SAMPLES, _MOST_SAMPLES = 64, 200_000


class Seller(Agent):
    """Solves each market that it is shown, and posts the result."""

    stationary = True

    def __init__(self, market: TieredPricing, scheme: Scheme) -> None:
        self._market, self._scheme, self._order = market, scheme, market.ranking
        self._willingness = np.array(market.willingness)[self._order]

    def act(self, observations: Observations, masks: Flags | None) -> Array:
        users, supply = self._market.markets_of(observations)
        return posting(self._market, self._scheme(self._willingness, users[:, self._order], supply))


class TieredSuite(Suite[TieredPricing]):
    unit = "revenue per market"
    why_not_finite = "an action has several components, so that it has no Discrete face"

    @property
    def paper_agent(self) -> str:
        return "menu" if self.market.hidden_types else "partial" if self.market.has_cuts else "complete"

    @property
    def plan(self) -> Plan:
        market = self.market
        steps = int(np.clip(50_000 // (market.groups * market.posted), 4, 2000))
        return Plan(lanes=1024 if market.layout.streams else 64, python_lanes=64, steps=steps)

    def reference(self) -> Reference:
        return self._reference

    @functools.cached_property
    def _reference(self) -> Reference:
        """The best `tiers` prices. No menu of as many items earns more, and one that earns as much is optimal."""
        market, points = self.market, self.market.decision_points()
        users, supply = market.markets_of(self._sample() if points is None else points[0])
        willingness, users = np.array(market.willingness)[market.ranking], users[:, market.ranking]
        prices = partial(willingness, users, supply, market.tiers)
        best = sales.revenue(sales.at_prices(willingness, prices), users, supply)
        if points is None:
            return Reference.sampled_bound(float(best.mean()), float(best.std(ddof=1)) / len(best) ** 0.5)
        attained = True
        if market.hidden_types:
            chosen = sales.from_menu(willingness, *as_menu(willingness, prices, market.posted))
            attained = bool((sales.revenue(chosen, users, supply) >= best * (1 - 1e-9)).all())
        return Reference(float(best.mean()), "exact" if attained else "bound")

    @functools.cached_property
    def finite_process(self) -> TieredProcess | None:
        process = TieredProcess(self.market)
        return process if process.listing else None

    def _sample(self) -> Observations:
        market, levels = self.market, np.array(self.market.levels)
        count = min(_SAMPLING_WORK // (market.groups * market.posted), _MOST_SAMPLES)
        if count < _FEWEST_SAMPLES:
            raise TooLargeError(
                f"{market.groups} random groups with {market.posted} tiers are too many to solve: "
                f"keep groups x tiers within {_SAMPLING_WORK // _FEWEST_SAMPLES}"
            )
        draws = np.random.default_rng(0).integers(levels, size=(count, len(levels)))
        return (draws / np.maximum(levels - 1, 1)).astype(np.float32)

    def own_baselines(self) -> dict[str, Baseline]:
        market = self.market
        schemes: dict[str, Scheme] = {} if market.hidden_types or market.has_cuts else {"complete": complete}
        schemes["menu" if market.hidden_types else "partial"] = functools.partial(partial, tiers=market.tiers)
        schemes["single"] = single
        return {name: self._baseline(scheme) for name, scheme in schemes.items()}

    def unfit_baselines(self) -> dict[str, str]:
        if self.market.hidden_types:
            return dict.fromkeys(("complete", "partial"), "it must tell the groups apart, so set hidden_types=false")
        remedies = {"menu": "set hidden_types=true"}
        if self.market.has_cuts:
            remedies["complete"] = f"it posts a price for each group, so set tiers={self.market.groups}"
        return remedies

    def _baseline(self, scheme: Scheme) -> Baseline:
        return Baseline(lambda: Seller(self.market, scheme), informed=True)

    def idle(self) -> Seller:
        return Seller(self.market, lambda willingness, users, supply: np.full(users.shape, willingness[0]))

    def curve(self, policy: TablePolicy) -> Curve:
        market = self.market
        willingness = np.array(market.willingness)
        prices = sum(
            weights @ np.minimum(orders_of(self.market, actions).prices, willingness) / len(weights)
            for actions, weights in zip(policy.actions.swapaxes(0, 1), policy.weights.T, strict=True)
        )
        rising = market.ranking[::-1]
        label = "mean price (the willingness if nothing is bought)"
        return Curve("willingness to pay", label, willingness[rising].tolist(), np.asarray(prices)[rising].tolist())
