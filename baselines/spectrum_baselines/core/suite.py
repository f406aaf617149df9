"""What a market's baselines must define for it to be solved, scored and ranked."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar, get_type_hints

from gymnasium import spaces
from pydantic import create_model

from spectrum_baselines.core.chance import random_agent
from spectrum_baselines.core.critic import Critic
from spectrum_baselines.core.finite import FiniteModel
from spectrum_baselines.core.listed import ListedProcess
from spectrum_baselines.core.process import Exact, SolvedProcess, Table
from spectrum_envs.core import registry
from spectrum_envs.core.agent import Agent
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Floats
from spectrum_envs.core.errors import NoSolverError, SpectrumError, TooLargeError, unknown
from spectrum_envs.core.market import Market
from spectrum_envs.core.rollout import Rollout, Run
from spectrum_envs.core.table import TablePolicy

M = TypeVar("M", bound=Market)

_LONGEST_EPISODE, _DEFAULT_STEPS = 10_000_000, 10_000_000
_CONTINUING_PLAN = 512, 64, 20_000
_SHORTEST_WARMUP, _LONGEST_WARMUP, _DELAYS_A_WARMUP = 2000, 40_000, 5
_MARGIN = 3

ReferenceKind = Literal["exact", "bound", "best-occupancy"]
"""The optimum; an upper bound on it; or the best policy that sees only the occupancy, which memory can beat."""

REFERENCE_NAMES: dict[ReferenceKind, str] = {
    "exact": "optimum",
    "bound": "upper bound",
    "best-occupancy": "best occupancy policy",
}


class Reference(NamedTuple):
    """The value that scores 1."""

    value: float
    kind: ReferenceKind = "exact"
    error: float = 0.0
    """The standard error, if it was found by sampling."""

    @classmethod
    def sampled_bound(cls, mean: float, error: float) -> "Reference":
        """A bound whose estimate is raised by three standard errors, so that an unlucky sample leaves it a bound."""
        return cls(mean + _MARGIN * error, "bound", error)

    @property
    def estimate(self) -> float:
        """The value without that margin."""
        return self.value - _MARGIN * self.error if self.kind == "bound" else self.value


class Plan(NamedTuple):
    """How much play a score rests on. A lane is one independent sample."""

    lanes: int
    python_lanes: int
    """The lanes for agents that are not compiled."""
    steps: int = 0
    """The steps scored on each lane of a continuing task; 0 scores one whole episode instead."""
    warmup: int = 0
    """The fewest steps played before scoring starts."""
    paired_with_idle: bool = False
    """Use `idle`'s play on the same seeds as a control variate, where its reward is noisy."""
    settles: bool = True
    """False where the warm-up ends before the start is forgotten. Such play can beat the long run, so has no score."""


class Baseline(NamedTuple):
    build: Callable[..., Agent]
    """Its annotated keyword arguments, each with a default, are the agent's options."""
    informed: bool
    """Whether it is given the model."""
    faces: tuple[str, ...] = ()
    """The values of `actions` it can play, the best first; empty for all, with the default best."""


class Curve(NamedTuple):
    """A policy as a line to plot. NaN leaves a gap."""

    x_label: str
    y_label: str
    x: Sequence[float]
    y: Sequence[float]


@lru_cache(maxsize=32)
def episode_length(market: Market, max_episode_steps: int) -> int:
    """`max_episode_steps`, or where there is none, how long one episode of random play lasts."""
    if max_episode_steps:
        return max_episode_steps
    rollout = Rollout(market, random_agent(market), [0])
    steps = int(rollout.play(_LONGEST_EPISODE).steps[0])
    if not rollout.lanes.ended[0]:
        raise SpectrumError(
            f"an episode of {market.env_id} did not end in {steps:,} steps: set max_episode_steps, or end it in step"
        )
    return steps


class Suite(Generic[M]):
    """A market's reference, hand-coded agents and scoring rules. Making one must solve nothing.

    Every part is optional. This class itself serves a market that was registered with no suite.
    """

    unit: ClassVar[str] = "reward"
    """What the objective is, such as "profit per unit time"."""
    why_not_finite: ClassVar[str] = "its Suite supplies none"

    def __init__(self, market: M, max_episode_steps: int | None = None, *, limit: int | None = None) -> None:
        self.market = market
        max_episode_steps = limit if max_episode_steps is None else max_episode_steps
        self.max_episode_steps = market.episode_limit(None) if max_episode_steps is None else max_episode_steps
        """The steps after which an episode is truncated; 0 for never."""
        self.limit = self.max_episode_steps  # Its released name.

    @property
    def paper_agent(self) -> str:
        """The baseline that other agents are compared with in pairs."""
        return next(iter(self.baselines()))

    @property
    def plan(self) -> Plan:
        """By default whole episodes, the fewer the longer they are; or long runs, if a finite model is continuing."""
        return self._default_plan()

    def _default_plan(self) -> Plan:
        if self._listed and self._listed.continuing:
            needed = _SHORTEST_WARMUP
            with suppress(SpectrumError):  # `reference` says why there is no best play to wait for.
                needed = max(needed, round(_DELAYS_A_WARMUP * self._listed.solver.delay))
            return Plan(*_CONTINUING_PLAN, min(needed, _LONGEST_WARMUP), settles=needed <= _LONGEST_WARMUP)
        lanes = min(max(_DEFAULT_STEPS // episode_length(self.market, self.max_episode_steps), 32), 4096)
        return Plan(lanes, max(lanes // 16, 32))

    def reference(self) -> Reference:
        """For play as `plan` and `max_episode_steps` have it. A model too large to solve raises `TooLargeError`."""
        if self._listed:
            return Reference(self._listed.optimum)
        if self._supplies_model:
            self.finite_model()  # It says why it is too large.
        raise NoSolverError(
            f"{self.market.env_id} has no solver: register it with a Suite that has a reference() or a finite_model()"
        )

    def bound_under(self, moving: Any) -> Reference | None:
        """A bound for a `Moving` form of this market, where it has no finite process."""
        return None

    def finite_model(self) -> FiniteModel:
        """The market on its `Discrete` face, from `FiniteModel.from_arrays`.

        It serves as the default of `reference`, `exact` and `critic`, and adds the baseline `optimal`.
        """
        raise NoSolverError(
            f"{self.market.env_id} has no finite model, as {self.why_not_finite}: "
            "use spot pricing, database admission, HotSpot, the duopoly, or a market whose Suite has a finite_model()"
        )

    def critic(self, state: Floats | None = None) -> Critic[Any] | None:
        """The optimal action values that `explain` needs, where they are known.

        `state` is a lane's, for a market that draws its model afresh each episode. Without it, such a market's critic
        is that of an arbitrary draw.
        """
        return self.finite_process

    @property
    def finite_process(self) -> SolvedProcess[Any] | None:
        """The description from which `exact` and `critic` follow. By default it is that of `finite_model`."""
        return self._listed

    @property
    def _supplies_model(self) -> bool:
        """Whether it brings a model of this face in place of a solver."""
        kind = type(self)
        has_solver = kind.critic is not Suite.critic or kind.finite_process is not Suite.finite_process
        supplied = kind.finite_model is not Suite.finite_model and not has_solver
        return supplied and isinstance(self.market.layout.action_space, spaces.Discrete)

    @cached_property
    def _listed(self) -> ListedProcess | None:
        if self._supplies_model:
            with suppress(TooLargeError):
                process = self.finite_model().process
                return process.truncated(self.max_episode_steps) if isinstance(process, ListedProcess) else None
        return None

    def own_baselines(self) -> dict[str, Baseline]:
        """Those that fit this market's arguments, besides `random` and `idle`."""
        return {}

    def idle(self) -> Agent:
        """The agent that sells nothing, on any face."""
        raise SpectrumError(f"{self.market.env_id} has no idle agent: give its Suite an idle()")

    @property
    def hides_fixed_model(self) -> bool:
        """Whether the task is to find out something that is the same in every episode, and so can be known ahead."""
        return False

    @property
    def hides_something(self) -> bool:
        """Whether the reference is told something that agents must find out: a demand, a cell or a regime."""
        return self.hides_fixed_model or self.draws_model

    @property
    def inferring_agent(self) -> str | None:
        """The baseline that is best at finding that out as it plays. `explain` sets it beside the user's agent."""
        return None

    def unfit_baselines(self) -> dict[str, str]:
        """The env's other baselines, each with the change of arguments that would make it fit."""
        return {}

    def idle_value(self) -> float:
        return 0.0

    def exact(self, policy: TablePolicy) -> Exact | None:
        process = self.finite_process
        if process is None or process.cuts_short(table := Table.of(policy)):
            return None
        return process.exact(table)

    @property
    def draws_model(self) -> bool:
        """Whether each episode has its own optimum."""
        return False

    def episode_references(self, run: Run) -> Floats | None:
        """Each lane's own optimum, where the model is drawn afresh each episode."""
        return None

    def final_metrics(self, agent: Agent, run: Run) -> dict[str, float]:
        """Metrics that are not ratios of `info` totals, given the agent as the run left it."""
        return {}

    def curve(self, policy: TablePolicy) -> Curve | None:
        """A telling slice of the policy, to draw beside the optimal one."""
        return None

    def baselines(self) -> dict[str, Baseline]:
        common = {"random": Baseline(lambda: random_agent(self.market), informed=False)}
        if type(self).idle is not Suite.idle:
            common["idle"] = Baseline(self.idle, informed=False)
        own = self.own_baselines()
        if "optimal" not in own and self._listed:
            own = own | {"optimal": Baseline(self._listed.optimal, informed=True)}
        return own | common

    def agent(self, name: str, options: Mapping[str, Any] | None = None) -> Agent:
        """The named baseline, playing this market's face."""
        baselines = self.baselines()
        if name in self.unfit_baselines():
            raise SpectrumError(f"{name} does not fit this market: {self.unfit_baselines()[name]}")
        if name not in baselines:
            raise unknown("baseline", name, baselines)
        build, _, faces = baselines[name]
        if faces and self.market.to_json()["actions"] not in faces:
            raise SpectrumError(f"{name} cannot play this action face: set actions={faces[0]!r}")
        if not options:
            return build()
        hints = get_type_hints(getattr(build, "func", build), include_extras=True)
        fields: dict[str, Any] = {
            key: (hints[key], parameter.default) for key, parameter in inspect.signature(build).parameters.items()
        }
        return build(**dict(create_model("Options", __base__=Arguments, **fields).parse(options)))


def registered_suite(market: Market) -> type[Suite[Any]]:
    """The class that the market was registered with, or else the plain one."""
    entry = registry.entry_of(type(market))
    return registry.load_class(entry.suite if entry and entry.suite else Suite, Suite)
