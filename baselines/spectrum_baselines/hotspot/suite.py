"""HotSpot's agents and scoring."""

from functools import cached_property

import numpy as np

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.suite import Baseline, Curve, Plan, Reference, Suite
from spectrum_baselines.hotspot.critic import HotSpotProcess
from spectrum_baselines.hotspot.heuristics import best_reserves, reservation_policy, sharing_agent, sharing_policy
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.kernel_agent import KernelAgent
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.hotspot.dynamics import ADMIT
from spectrum_envs.hotspot.market import HotSpot
from spectrum_envs.hotspot.packing import spread
from spectrum_envs.hotspot.states import excess


class HotSpotSuite(Suite[HotSpot]):
    unit = "profit per unit time"
    paper_agent = "optimal"

    @property
    def plan(self) -> Plan:
        market = self.market
        _, take, release = market.groups
        slowest = min(market.per_class("service_rates").min(), (take + release).min())
        warmup = int(min(20 * market.clock / slowest, 1e5)) + 1
        steps = max(10_000, 10 * warmup)
        lanes = int(np.clip(1e8 / (steps * (len(market.layout.levels) + market.layout.mask_size / 20)), 32, 2048))
        return Plan(lanes, min(lanes, 64), steps, warmup, settles=bool(warmup >= 5 * market.clock / slowest))

    @cached_property
    def model(self) -> HotSpotProcess:
        return HotSpotProcess(self.market)

    @property
    def finite_process(self) -> HotSpotProcess:
        return self.model

    def finite_model(self) -> FiniteModel:
        return FiniteModel(self.model)

    @cached_property
    def _reservation(self) -> Floats:
        return reservation_policy(self.model, best_reserves(self.model))

    def reference(self) -> Reference:
        return Reference(self.model.outcome(self.model.optimal).profit)

    def own_baselines(self) -> dict[str, Baseline]:
        return {
            "optimal": Baseline(lambda: self.table(self.model.optimal), informed=True),
            "trunk-reservation": Baseline(lambda: self.table(self._reservation), informed=True),
            "complete-sharing": Baseline(lambda: self._sharing(admit=True), informed=False),
        }

    def idle(self) -> KernelAgent:
        return self._sharing(admit=False)

    def idle_value(self) -> float:
        return -self.market.lease

    def table(self, policy: Floats) -> TablePolicy:
        """The agent that plays a policy of `model`."""
        used = np.flatnonzero(policy)
        points, columns = spread(np.bincount(self.model.option_points[used]))
        actions, weights = np.zeros((2, points[-1] + 1, columns.max() + 1))
        actions[points, columns], weights[points, columns] = self.model.actions[used], policy[used]
        return TablePolicy(self.market, actions, weights)

    def curve(self, policy: TablePolicy) -> Curve:
        market, model = self.market, self.model
        widest = int(np.argmax(market.bandwidths))
        users, idle = np.split(model.points.counts, [market.classes], axis=1)
        shown = (model.points.events == widest) & (idle.sum(axis=1) == market.channels)
        wants = (policy.weights * (policy.actions[..., 0] == ADMIT)).sum(axis=1)
        admits = (wants * model.points.masks[:, ADMIT])[shown]
        loads, rows, mixes = np.unique(users[shown] @ market.bandwidths, return_inverse=True, return_counts=True)
        return Curve(
            "bandwidth in use, with every channel idle",
            f"share of user mixes in which class {widest + 1} is admitted",
            loads.tolist(),
            (np.bincount(rows, admits) / mixes).tolist(),
        )

    def _sharing(self, admit: bool) -> KernelAgent:
        return sharing_agent(admit) if excess(self.market) else self.table(sharing_policy(self.model, admit))
