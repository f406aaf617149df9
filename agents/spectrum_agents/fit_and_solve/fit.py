"""What `fit-and-solve` needs of each market that it plays: how to explore, what to count, and how to plan."""

import statistics
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spectrum_agents.fit_and_solve.markets import FITS
from spectrum_agents.learner import Task
from spectrum_baselines.core.suite import registered_suite
from spectrum_envs import Agent
from spectrum_envs.core.arguments import Arguments
from spectrum_envs.core.arrays import Array, Flags, Floats, Observations
from spectrum_envs.core.market import Market, market_type
from spectrum_envs.core.registry import load_class
from spectrum_envs.core.table import TablePolicy
from spectrum_envs.fleets.family import VARIES

M = TypeVar("M", bound=Market)

_DIGITS = 5
_LEAST_ALIKE = 0.2
"""At least this share of a fleet's cells count as having its typical sizes."""
_LIMITS = ("max_blocking", "max_dropping", "collision_limits")


class Step(NamedTuple):
    """One step of every lane. The observations have the market's own features, and no context."""

    observations: Observations
    actions: Array
    rewards: Floats
    following: Observations
    info: Mapping[str, Floats]

    def of(self, lanes: Flags) -> "Step":
        info = {key: values[lanes] for key, values in self.info.items()}
        return Step(self.observations[lanes], self.actions[lanes], self.rewards[lanes], self.following[lanes], info)


class Belief(Arguments):
    """The steady market that the steps point to."""

    env: str
    known: dict[str, Any]
    estimates: dict[str, Any]
    scales: dict[str, Any] = {}  # noqa: RUF012
    """What the task's actions and features are shares of, as measured, where the estimates would imply another."""
    options: dict[str, Any] = {}  # noqa: RUF012
    """What the paper's algorithm was told besides."""

    def market(self, **changes: Any) -> Any:
        tops = {name: np.array(top) if isinstance(top, list) else top for name, top in self.scales.items()}
        return market_type(self.env).parse(self.known | self.estimates | changes).on_scales(**tops)


class Fit(ABC, Generic[M]):
    """It is handed the task's description and its steps, and never an env."""

    growth = 4
    """It is fitted again each time that the steps have grown by this factor."""

    def __init__(self, task: Task) -> None:
        known = dict(task.known)
        self.env, varies = known.pop("env"), known.pop(VARIES, {})
        typical, self.counted_cells = _typical(varies, task.cells)
        """Features are shares of a cell's sizes, so only the steps of cells with about the known ones are counted."""
        self.known = known | typical
        self.rate, self.episode_steps = task.rate, task.max_episode_steps
        own = len(task.feature_names) - task.context_size
        self.feature_sizes = dict(zip(task.feature_names[:own], task.feature_sizes, strict=False))
        self.blank: M = self.belief(self.guesses()).market()
        """A market with the known arguments and arbitrary rates, which numbers its actions as the task does."""

    def guesses(self) -> dict[str, Any]:
        """The unknown arguments of `blank`, where their defaults would not suit the known ones."""
        return {}

    def belief(self, estimates: Mapping[str, Any], **more: Any) -> Belief:
        return Belief.parse({"env": self.env, "known": self.known, "estimates": estimates} | more)

    @abstractmethod
    def probes(self, observations: Observations, masks: Flags | None, usual: Array, rng: np.random.Generator) -> Array:
        """For each lane, an action to learn from, in place of the `usual` one."""

    @abstractmethod
    def count(self, step: Step) -> None:
        """Add a step to totals whose size does not grow with the steps."""

    @abstractmethod
    def estimate(self) -> Belief:
        """From the steps so far, even if there are none."""

    def solve(self, belief: Belief) -> tuple[Belief, TablePolicy | None]:
        """The belief with its `options`, and the plan for it if that is a table."""
        market = belief.market()
        table = registered_suite(market)(market).agent("optimal")  # `suite_for` would keep every estimate alive.
        assert isinstance(table, TablePolicy)
        return belief, table

    @classmethod
    def controller(cls, belief: Belief) -> Agent | None:
        """The agent of a plan that is no table."""
        return None


def fit_type(env_id: str) -> type[Fit[Any]]:
    return load_class(FITS[env_id], Fit)


def rounded(values: Any) -> Any:
    """A number or nested lists of them, with as many digits as are worth reading."""
    return [rounded(value) for value in values] if np.ndim(values) else float(f"{values:.{_DIGITS}g}")


def _typical(varies: Mapping[str, list[Any]], cells: int) -> tuple[dict[str, Any], Flags]:
    """One value for each argument that varies, and whether each cell is of about those sizes.

    A limit takes its tightest value and an amount its mean. All others are sizes, and take those of the median cell.
    """
    typical, sizes = {}, {}
    for name, values in varies.items():
        if name in _LIMITS and (limits := [value for value in values if value is not None]):
            typical[name] = np.min(np.broadcast_arrays(*limits), axis=0).tolist()
        elif all(isinstance(value, float) for value in values):
            typical[name] = statistics.fmean(values)
        else:
            sizes[name] = values
    if not sizes:
        return typical, np.ones(cells, bool)
    rows = list(zip(*sizes.values(), strict=True))
    median = sorted(rows, key=_by_size)[len(rows) // 2]
    typical |= dict(zip(sizes, median, strict=True))
    if len(rows) != cells:  # They are levels, whose features all mean the same.
        return typical, np.ones(cells, bool)
    gaps = np.array([max(map(_gap, row, median)) for row in rows])
    return typical, gaps <= np.quantile(gaps, _LEAST_ALIKE, method="lower")


def _by_size(row: tuple[Any, ...]) -> list[tuple[int, str]]:
    """Whole numbers sort by their size, and anything else by its text."""
    return [(size, "") if type(size) is int else (0, repr(size)) for size in row]


def _gap(size: Any, usual: Any) -> float:
    return abs(size - usual) / max(usual, 1) if type(size) is type(usual) is int else float(size != usual)
