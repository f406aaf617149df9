"""The cognitive operator's agents and scoring."""

import functools
from collections.abc import Callable
from typing import Literal

import numpy as np

from spectrum_baselines.cmvno.bound import MAX_SLOTS, upper_bound
from spectrum_baselines.cmvno.moving_bound import moving_bound
from spectrum_baselines.cmvno.pmc import controller
from spectrum_baselines.core.suite import Baseline, Plan, Reference, Suite
from spectrum_envs.cmvno.market import CMVNO
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arguments import Positive
from spectrum_envs.core.arrays import Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.errors import within
from spectrum_envs.core.kernel_agent import Behaviour, KernelAgent
from spectrum_envs.core.rollout import Run
from spectrum_envs.regimes.market import Moving

Assignment = Literal["longest-queue", "weighted-rate"]
Technology = int | None
"""The one sensing technology to use; None to choose in each slot."""


class CMVNOSuite(Suite[CMVNO]):
    unit = "profit per slot"
    why_not_finite = "its backlog and channel gains take endlessly many values"

    @property
    def paper_agent(self) -> str:
        return "pmc" if self.market.queues == 1 else "m-pmc"

    @property
    def plan(self) -> Plan:
        lanes = int(np.clip(1024 // (self.market.channels * self.market.queues), 8, 32))
        return Plan(lanes, lanes)

    def reference(self) -> Reference:
        """For the episode's own length: a short one allows more collisions a slot."""
        bound = upper_bound(self.market, self.max_episode_steps or MAX_SLOTS)
        return Reference.sampled_bound(bound.value, bound.error)

    def bound_under(self, moving: Moving) -> Reference:
        bound = moving_bound(moving.canonical, self.max_episode_steps or MAX_SLOTS)
        return Reference.sampled_bound(bound.value, bound.error)

    def own_baselines(self) -> dict[str, Baseline]:
        market = self.market
        held = range(len(market.technologies) if market.sensing_channels else 0)
        builders: dict[str, Callable[..., Agent]] = {
            self.paper_agent: self._pmc if market.queues == 1 else self._multi_queue,
            "pmc-paced": self._paced,
            **{f"pmc-technology-{k}": functools.partial(self._held, [k]) for k in held},
            "lease-only": functools.partial(self._held, []),
        }
        return {name: Baseline(build, True, ("full",)) for name, build in builders.items()}

    def unfit_baselines(self) -> dict[str, str]:
        if self.market.queues == 1:
            return {"m-pmc": "set queues=2 or more, or use pmc"}
        return {"pmc": "set queues=1, or use m-pmc"}

    def idle(self) -> KernelAgent:
        market, discrete = self.market, self.market.actions == "discrete"
        action = np.full(len(market.layout.choices), 0.0 if discrete else -1.0)
        action[: market.queues] = market.price_levels - 1 if discrete else 1.0
        return KernelAgent(Behaviour(_repeat), action)

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        metrics = {"peak_backlog": float(run.state.peak_backlog.max())}
        if self.market.limits.any():
            metrics["worst_collision_ratio"] = float(np.nanmax(collision_ratios(self.market, run).mean(axis=0)))
        return metrics

    def _pmc(self, V: Positive = 100.0, technology: Technology = None) -> KernelAgent:
        return self._multi_queue(V, technology=technology)

    def _multi_queue(
        self, V: Positive = 100.0, assignment: Assignment = "longest-queue", technology: Technology = None
    ) -> KernelAgent:
        held = None if technology is None else [within("technology", technology, 0, len(self.market.technologies) - 1)]
        return controller(self.market, V, held, by_rate=assignment == "weighted-rate")

    def _paced(self, V: Positive = 100.0, assignment: Assignment = "weighted-rate") -> KernelAgent:
        return controller(self.market, V, paced=True, by_rate=assignment == "weighted-rate")

    def _held(self, technologies: list[int], V: Positive = 100.0) -> KernelAgent:
        return controller(self.market, V, technologies)


def collision_ratios(market: CMVNO, run: Run) -> Floats:
    """Collisions per slot since the episode began over the limit, by lane and channel; NaN where the limit is 0."""
    allowed = run.state.slot[:, None] * np.where(market.limits > 0, market.limits, np.nan)
    return run.state.collisions / allowed


@kernel
def _repeat(q: Floats, memory: Floats, rng: Streams, observation: Observations, mask: Flags, action: Floats) -> None:
    for i in range(len(action)):
        action[i] = q[i]
