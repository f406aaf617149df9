"""What a market must define. Every face and rollout is built from this alone."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, get_args

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from spectrum_envs.core import registry
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations, Streams
from spectrum_envs.core.compile.jit import kernel
from spectrum_envs.core.compile.views import Block, pack, view
from spectrum_envs.core.errors import SpectrumError, shown, unknown
from spectrum_envs.core.fields import Fields, entry_names
from spectrum_envs.core.render.scene import Scene
from spectrum_envs.core.units import Units

RUNNING, TERMINATED, TRUNCATED = range(3)

COSTS = "costs"
"""The key of `info` that has a number for each constraint, in markets that have any."""

CELL = 0
"""Where a fleet's state has the number of its cell, for compiled loops that serve every market."""

FLEET, REGIMES = "fleet", "regimes"
FAMILIES = {FLEET: "spectrum_envs.fleets.market:Fleet", REGIMES: "spectrum_envs.regimes.market:Moving"}
"""The keywords that every market takes, each with the class of the market that it makes."""

ActionSpace = spaces.Discrete | spaces.MultiDiscrete | spaces.Box


@kernel
def allow_all(p: Any, state: Any, mask: Flags) -> None:
    """The mask of a market in which every action is always feasible."""


@kernel
def carry_nothing(p: Any, state: Any) -> None:
    """The `RegimeRules.carry_over` of a state that holds nothing worked out from the parameters."""


class Dynamics(NamedTuple):
    """A market's four `@kernel` functions. Each works on one lane; `p` is `Layout.parameters`."""

    reset: Callable[[Any, Any, Streams], None]
    """`(p, state, rng)`: fill in the state, which arrives zeroed."""
    step: Callable[[Any, Any, Streams, Floats, Any], tuple[float, int]]
    """`(p, state, rng, action, info) -> (reward, status)`. The action is valid; `info` arrives zeroed."""
    observe: Callable[[Any, Any, Observations], None]
    """`(p, state, observation)`: write every feature, each in [0, 1]."""
    mask: Callable[[Any, Any, Flags], None] = allow_all
    """`(p, state, mask)`: clear the infeasible choices. The mask arrives all True. Discrete faces only."""


class Metric(NamedTuple):
    """`scale` x the total of one `info` key over the total of another, or over the steps.

    With a `limit` it is a constraint: an agent that exceeds it is infeasible.
    """

    name: str
    total: str
    per: str | None = None
    scale: float = 1.0
    limit: float | None = None


class Ending(NamedTuple):
    """How a market ends every episode itself, whatever the time limit."""

    steps: int
    truncated: bool
    remedy: str
    """How to play for longer."""


class RegimeRules(NamedTuple):
    """What `regimes` must know of a market, beyond its layout. Each tuple names attributes of the market."""

    fixed: tuple[str, ...] = ()
    """Those that give the state or the actions their meaning. Levels that differ in one are refused."""
    shown: tuple[str, ...] = ()
    """Those that a feature, a mask or `info` would give away. Hidden levels that differ in one are refused."""
    tops: tuple[str, ...] = ()
    """Cached properties that are the top of an action's or a feature's scale. Every level gets the largest."""
    usual: tuple[str, ...] = ()
    """Cached properties that stand for what the operator expects. Every level gets the averaged market's."""
    mean_times: tuple[str, ...] = ()
    """Arguments that are 1 over a rate. The averaged market has the mean of the rates."""
    outcomes: tuple[str, ...] = ()
    """Arguments that list equally likely outcomes. The averaged market draws from all the levels' lists."""
    carry_over: Callable[[Any, Any], None] = carry_nothing
    """A kernel `(p, state)` that is called with the parameters of a level as it begins."""
    constant: Callable[[Sequence[Any], Any], float | None] | None = None
    """From the levels and their `Course`, the term that is added to every reward; by default the mean of theirs."""


def cost_terms_of(metrics: Sequence[Metric], names: Sequence[str]) -> Floats:
    """The scales of the named constraints, and in a second row their limits. Both are 0 for one that has no limit."""
    terms = {metric.name: (metric.scale, metric.limit) for metric in metrics if metric.limit is not None}
    return np.array([terms.get(name, (0.0, 0.0)) for name in names], float).reshape(-1, 2).T


class AsLevel(NamedTuple):
    """What sets a level of `regimes`, or any market on other scales, apart from the plain one with its arguments."""

    siblings: str
    """A digest of all the levels, on which its scales depend."""
    concealed: frozenset[str]
    """The arguments in which hidden levels differ."""


def _required(name: str) -> Any:
    """A field with no default, which keeps its place after `state_size`."""

    def missing() -> None:
        raise TypeError(f"Layout is missing {name}: pass it by keyword")

    return field(default_factory=missing)


@dataclass(frozen=True)
class Layout:
    """A market as the compiled drivers see it.

    Kernels get `parameters`, `state` and `info` as `Fields`. Each may be a flat array instead: then give the
    parameters as one, `state_size` for `state`, or only `info_keys` for `info`.
    """

    dynamics: Dynamics
    parameters: Any
    state_size: int = 0
    streams: int = _required("streams")
    action_space: ActionSpace = _required("action_space")  # noqa: RUF009
    levels: tuple[int, ...] = _required("levels")
    """Per feature, how many evenly spaced values it takes in [0, 1]; 0 if it is continuous."""
    info_keys: tuple[str, ...] = ()
    """A name for each value of `info`; by default, those of its fields."""
    rate: float = _required("rate")
    """Mean reward per step times this is the objective: steps per unit of time, or per episode."""
    metrics: tuple[Metric, ...] = ()
    bins: tuple[int, ...] | None = None
    """Per feature, the bins of a tabular learner (1 ignores it), where `levels` will not do."""
    state: Fields | None = None
    """One lane's state, from `zeros`."""
    info: Fields | None = None
    """One step's `info`, from `zeros`."""
    feature_names: tuple[str, ...] = ()
    action_names: tuple[str, ...] = ()
    """One for each action component. Both kinds of name are numbered by default."""
    row: Floats = field(init=False, repr=False)
    """What the drivers take in place of `parameters`: their values, and the sizes of every array."""
    blocks: tuple[Block, ...] = field(init=False, repr=False)
    """How the drivers view the parameters, a state and a step's `info`."""

    def __post_init__(self) -> None:
        for name, block in (("state", self.state), ("info", self.info)):
            if block is not None and (not isinstance(block, Fields) or np.asarray(block).any()):
                raise SpectrumError(f"{name}={shown(block)} is not valid: pass the zeros() of a Fields class")
        derived: dict[str, Any] = {
            "feature_names": _names("feature_names", self.feature_names, "feature", len(self.levels)),
            "action_names": _names("action_names", self.action_names, "action", len(self.choices)),
        }
        derived["row"], derived["blocks"] = pack(self.parameters, self.state, self.info)
        if self.state is not None:
            derived["state_size"] = len(np.asarray(self.state))
        if self.info is not None:
            keys = self.info_keys or entry_names(self.info)
            derived["info_keys"] = _names("info_keys", keys, "info", len(np.asarray(self.info)))
        vars(self).update(derived)
        if self.constraints and COSTS in self.info_keys:
            raise SpectrumError(f"info[{COSTS!r}] is filled in from the market's constraints: rename that key of info")

    def named(self, states: Floats) -> Any:
        """One lane's state as its kernels see it, or many lanes' with a leading axis on every field."""
        return view(self.blocks[1], self.row, states)

    @cached_property
    def choices(self) -> Floats:
        """Per action component, the number of choices; 0 if it is continuous."""
        space = self.action_space
        if isinstance(space, spaces.Box):
            return np.zeros(space.shape)
        return np.array(space.nvec if isinstance(space, spaces.MultiDiscrete) else [space.n], dtype=float)

    @cached_property
    def constraints(self) -> tuple[Metric, ...]:
        """The metrics that have a limit."""
        return tuple(metric for metric in self.metrics if metric.limit is not None)

    @property
    def mask_size(self) -> int:
        return int(self.choices.sum())

    @property
    def grid(self) -> tuple[int, ...]:
        return self.bins or self.levels

    @property
    def table_size(self) -> int:
        """The number of states in a table over observations; 0 if there can be none."""
        return math.prod(self.grid)

    cells = table_size  # Its released name.

    @property
    def observation_space(self) -> "spaces.Box[Any]":
        return spaces.Box(0.0, 1.0, (len(self.levels),), np.float32)


def _names(argument: str, given: tuple[str, ...], stem: str, count: int) -> tuple[str, ...]:
    names = tuple(given) or tuple(f"{stem}_{i}" for i in range(count))
    texts = not isinstance(given, str) and all(isinstance(name, str) for name in names)
    if not texts or len(names) != count or len(set(names)) != count:
        raise SpectrumError(f"{argument}={shown(given)} is not valid: pass a tuple of {count} different names")
    return names


def box(size: int) -> spaces.Box:
    """The action space of a continuous face."""
    return spaces.Box(-1.0, 1.0, (size,), np.float32)


class _RegisteredId:
    """The id of the class, or else of the nearest base that has one."""

    def __get__(self, market: object, kind: type) -> str:
        return next((entry.id for base in kind.__mro__ if (entry := registry.entry_of(base))), kind.__name__)


class Market(Arguments):
    """A market's arguments, as fields, and what follows from them."""

    are_keywords: ClassVar[bool] = True
    env_id: ClassVar[_RegisteredId] = _RegisteredId()
    face_arguments: ClassVar[tuple[str, ...]] = ("actions",)
    """Arguments that change how the agent acts or sees, but not the market or its optimum."""
    known_to_seller: ClassVar[tuple[str, ...]] = ()
    """The arguments that any agent may be told: sizes, and the seller's own prices, penalties and limits."""
    units_type: ClassVar[type] = Units
    """The subclass of `Units` that says what its features and actions stand for."""
    regime_rules: ClassVar[RegimeRules] = RegimeRules()

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """With `fleet` or `regimes`, or a key of one as in `fleet.split`, the result is a family of such markets."""
        keywords = [keyword for keyword in FAMILIES if keyword not in cls.model_fields]
        market = super().parse({key: value for key, value in values.items() if head_of(key) not in keywords})
        given = {keyword: found for keyword in keywords if (found := gathered(values, keyword)) is not None}
        if len(given) > 1:
            raise SpectrumError(
                "fleet and regimes cannot be combined: leave one out, and to move one cell, pass its arguments "
                "beside regimes"
            )
        if not given:
            return market
        keyword, found = given.popitem()
        return registry.load_class(FAMILIES[keyword], Market).of(market, found)

    @abstractmethod
    def lay_out(self) -> Layout: ...

    def rates(self, states: Floats) -> Floats | float:
        """`Layout.rate` for the episode that each lane is playing."""
        return self.layout.rate

    def cells_in(self, states: Floats) -> Array:
        """The cell that each lane is playing. A market that is no fleet is its own only cell."""
        return np.zeros(len(states), np.int64)

    @cached_property
    def cost_terms(self) -> Floats:
        """For each cell, the `cost_terms_of` its constraints."""
        return cost_terms_of(self.layout.metrics, [metric.name for metric in self.layout.constraints])[None]

    def pay_for_events(self, parameters: Any) -> tuple[float, dict[str, Any]]:
        """For regimes and common rewards: set to 0 the term of `parameters` that is added to every step's reward.

        Returns that term, and by name the value of each argument that rewards still give away. Hidden levels, and the
        cells of a fleet with `rewards="common"`, must share those.
        """
        return 0.0, {}

    def scene(self, state: Any, action: Floats | None, info: dict[str, float]) -> Scene | None:
        """What to draw, given the last action and its `info`; None and empty after a reset.

        A market that returns None is drawn as a bar for each feature.
        """
        return None

    def framed(self, scene: Scene, state: Any) -> Scene:
        """The scene as it is drawn. A market that moves adds its regime."""
        return scene

    def decision_points(self) -> tuple[Observations, Flags | None] | None:
        """Every observation the agent can meet, with its mask, if the model is finite and small."""
        return None

    @cached_property
    def layout(self) -> Layout:
        return self.lay_out()

    @cached_property
    def units(self) -> Units[Any]:
        """Its observations and actions in natural units."""
        return self.units_type(self)

    def known_arguments(self) -> dict[str, Any]:
        """Those that are `known_to_seller` and those of the face, as JSON."""
        return self.model_dump(mode="json", include={*self.known_to_seller, *self.face_arguments})

    def on_scales(self, **tops: Any) -> Self:
        """A copy whose actions and features are shares of these `RegimeRules.tops`, and not of its own."""
        made = self.parse(self.to_json())
        usual = {name: getattr(made, name) for name in self.regime_rules.tops}
        vars(made).update(usual | tops, as_level=AsLevel(repr(tops), frozenset()))
        return made

    @cached_property
    def canonical(self) -> Self:
        """The same market on its default face: a cache key for solutions that all faces share."""
        usual = self.parse({key: value for key, value in self.to_json().items() if key not in self.face_arguments})
        return self._as_same_level(usual)

    def replace(self, **changes: Any) -> Self:
        return self._as_same_level(super().replace(**changes))

    def _as_same_level(self, made: Self) -> Self:
        """A solver's copy of a level keeps the scales that the level shares with the others."""
        if self.as_level:
            for name in ("as_level", *self.regime_rules.tops, *self.regime_rules.usual):
                vars(made)[name] = getattr(self, name)
        return made

    @cached_property
    def as_level(self) -> "AsLevel | None":
        """None, unless this market is one level of `regimes`."""
        return None

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.to_json() == other.to_json() and self.as_level == other.as_level

    def __hash__(self) -> int:
        return hash(self.model_dump_json())

    def named_arguments(self) -> dict[str, Any]:
        """The value of each keyword of `gym.make`, with no copy made."""
        return dict.fromkeys(FAMILIES) | {name: getattr(self, name) for name in type(self).model_fields}

    def faces(self) -> tuple[str, ...]:
        """The values of `actions` that suit the other arguments, the default first. Empty if it takes none."""
        actions = type(self).model_fields.get("actions")
        if actions is None:
            return ()
        return tuple(sorted(get_args(actions.annotation), key=lambda face: face != actions.default))

    def own_ending(self) -> Ending | None:
        """None unless the market ends every episode after the same number of steps."""
        return None

    def warn_if_unreached(self, limit: int) -> None:
        """A time limit can only shorten an episode. Whoever sets a longer one expects steps that will never come."""
        ending = self.own_ending()
        if ending and limit > ending.steps:
            warnings.warn(
                f"max_episode_steps={limit} has no effect, since {self.env_id} ends each episode itself after "
                f"{ending.steps:,} steps: leave it out, and to play for longer, {ending.remedy}",
                stacklevel=1,
            )

    def env_limit(self, max_episode_steps: object) -> int:
        """`episode_limit` for an env that is being made, which is also warned of a default limit that does not fit."""
        limit = self.episode_limit(max_episode_steps)
        if limit and max_episode_steps is None:
            self.warn_if_unreached(limit)
        return limit

    def episode_limit(self, max_episode_steps: object) -> int:
        """The time limit in steps, 0 for none. As in `gym.make`, None is the id's default and -1 no limit."""
        if max_episode_steps is None:
            return gym.spec(self.env_id).max_episode_steps or 0
        if isinstance(max_episode_steps, int | np.integer) and not isinstance(max_episode_steps, bool):
            steps = int(max_episode_steps)
            if steps == -1 or 0 < steps < 2**62:
                self.warn_if_unreached(steps)
                return max(steps, 0)
        raise SpectrumError(
            f"max_episode_steps={shown(max_episode_steps)} is not valid: "
            "use a positive whole number, or -1 for no limit"
        )


def head_of(key: object) -> str:
    """The keyword that a key such as `fleet.split` belongs to."""
    return str(key).partition(".")[0]


def gathered(arguments: Mapping[str, Any], keyword: str) -> Any:
    """The argument `fleet` or `regimes`, with its keys that were given apart, as in `fleet.split`, laid over it."""
    whole = arguments.get(keyword)
    keys = {key.partition(".")[2]: value for key, value in arguments.items() if str(key).startswith(f"{keyword}.")}
    if keys and keyword == FLEET and isinstance(whole, list | tuple):
        whole = {"cells": whole}
    return {**(whole or {}), **keys} if keys and isinstance(whole, dict | None) else whole


def market_type(env_id: str) -> type[Market]:
    """The class that is registered as `env_id`."""
    if env_id not in registry.MARKETS:
        raise unknown("environment", env_id, registry.MARKETS)
    return registry.load_class(registry.MARKETS[env_id].market, Market)
