"""Database admission's agents and scoring."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.process import Table
from spectrum_baselines.core.suite import Baseline, Curve, Plan, Reference, Suite
from spectrum_baselines.database_admission.critic import AdmissionProcess, admission_process, admitted
from spectrum_baselines.database_admission.dynamic import optimal_on_grid, optimal_schedule
from spectrum_baselines.database_admission.schedule import Schedule, heavy_fits
from spectrum_baselines.database_admission.static import best_static
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.database_admission.dynamics import LIGHT_ONLY, NOBODY
from spectrum_envs.database_admission.market import RULES, DatabaseAdmission


class AdmissionSuite(Suite[DatabaseAdmission]):
    unit = "expected total revenue"
    paper_agent = "optimal"

    @property
    def plan(self) -> Plan:
        """Every slot is scored whatever the time limit, so that no heavy user pays for slots that never come."""
        lanes = int(np.clip(2e6 / self.market.slots, 32, 16_384))
        return Plan(lanes, max(lanes // 8, 32), steps=self.market.slots)

    @cached_property
    def _optimum(self) -> Schedule:
        return optimal_schedule(self.market)

    @property
    def _on_grid(self) -> bool:
        return self.market.actions == "discrete" and not self.market.prices

    def reference(self) -> Reference:
        return Reference(self._optimum.revenue)

    @cached_property
    def finite_process(self) -> AdmissionProcess:
        return admission_process(self.market)

    def finite_model(self) -> FiniteModel:
        return FiniteModel(self.finite_process)

    def own_baselines(self) -> dict[str, Baseline]:
        given, faces = self.market.prices is not None, self.market.faces()[::-1]
        baselines = {"optimal": Baseline(self._optimal, True, faces)}
        if not given:
            baselines["static"] = Baseline(self._static(None), True, faces)
        for rule in RULES[::-1]:
            baselines[rule] = Baseline(self._static(rule), not given, faces)
        return baselines

    def unfit_baselines(self) -> dict[str, str]:
        return {"static": "leave out prices, or use optimal, which admits best at them"} if self.market.prices else {}

    def idle(self) -> TablePolicy:
        market = self.market
        if market.prices:
            return TablePolicy(market, np.full(len(market.decision_points()[0]), NOBODY))
        return self.policy(
            Schedule(np.tile(market.top_prices, (market.slots, 1)), np.full(market.slots, LIGHT_ONLY), 0.0)
        )

    def policy(self, schedule: Schedule) -> TablePolicy:
        """The agent that follows `schedule`, at the nearest prices on its face."""
        market = self.market
        if not market.prices:
            actions = market.actions_for(schedule.prices, schedule.rules)
            return TablePolicy(market, np.repeat(actions, market.heavy_slots, axis=0))
        return TablePolicy(market, admitted(market, schedule.rules))

    def curve(self, policy: TablePolicy) -> Curve:
        market, slots = self.market, range(1, self.market.slots + 1)
        if market.prices:
            heavy = self.finite_process.free_slots(Table.of(policy))["admitted_heavy"]
            return Curve("slot", "chance that a free slot goes to a heavy user", slots, heavy.tolist())
        weights, actions = policy.weights[:: market.heavy_slots], policy.actions[:: market.heavy_slots]
        prices = market.offers_of(actions[..., 0] if market.actions == "discrete" else actions)[0]
        heavy_price = (weights * prices[..., 1]).sum(axis=1)
        return Curve("slot", "heavy price", slots, np.where(heavy_fits(market), heavy_price, np.nan).tolist())

    def _optimal(self) -> TablePolicy:
        return self.policy(optimal_on_grid(self.market) if self._on_grid else self._optimum)

    def _static(self, rule: str | None) -> Callable[[], TablePolicy]:
        return lambda: self.policy(best_static(self.market, rule, self._on_grid))
